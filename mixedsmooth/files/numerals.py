"""Numbers as they are written with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence

import numpy as np

from mixedsmooth.arrays import Floats

# A float would merge such ids: 007 with 7, or two numbers of more than 15 digits.
_CODE = re.compile(r"0\d+|\d{16,}")
_WHOLE = re.compile(r"[-+]?\d+")
_THOUSANDS = {".": ", '’\u202f\u2009", ",": ". '’\u202f\u2009"}
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?((\d+|[1-9]\d{{0,2}}([{others}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"(e[-+−]?\d+)?|[-+−]?inf(inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, others in _THOUSANDS.items()
}


def are_codes(cells: Sequence[str]) -> bool:
    """Say whether any cell has a leading zero, or more digits than a float can hold."""
    return any(map(_CODE.fullmatch, cells))


def are_whole(cells: Sequence[str]) -> bool:
    """Say whether every cell is written as a whole number."""
    return all(map(_WHOLE.fullmatch, cells))


def is_plain(cell: str, number: float) -> bool:
    """Say whether Python would read the cell as that number."""
    try:
        return float(cell) == number
    except ValueError:
        return False


def readings(cells: Sequence[str]) -> dict[str, Floats]:
    """Return the numbers under each decimal mark that makes every cell a number."""
    text = "\n".join(cells)  # one long translation is many times quicker
    by_mark = {}
    for mark, pattern in _NUMBER.items():
        if all(map(pattern.fullmatch, cells)):
            to_plain = str.maketrans(f"{mark}−", ".-", _THOUSANDS[mark])
            by_mark[mark] = np.array([*map(float, text.translate(to_plain).split())])
    return by_mark
