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
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(others))
    for mark, others in _THOUSANDS.items()
}


def are_codes(cells: Sequence[str]) -> bool:
    return any(map(_CODE.fullmatch, cells))


def are_whole(cells: Sequence[str]) -> bool:
    return all(map(_WHOLE.fullmatch, cells))


def readings(cells: Sequence[str]) -> dict[str, Floats]:
    """The numbers, by each decimal mark under which every cell is one."""
    text = "\n".join(cells)  # one long translation is many times quicker
    return {
        mark: np.array([*map(float, text.translate(_TO_PLAIN[mark]).split())])
        for mark, pattern in _NUMBER.items()
        if all(map(pattern.fullmatch, cells))
    }
