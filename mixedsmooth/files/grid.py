"""Finding the table among a sheet's rows: its header, and the rows that are observations."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from mixedsmooth.exceptions import InputError

# "None" and "null" are not among them, since they are often levels of a factor.
MISSING = frozenset(["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "."])
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[-\d.,/: ]*([eE][-+]?\d+)?")
_SEARCHED = 200  # rows


class Row(NamedTuple):
    """The cells of one row, and the line of the file on which it starts."""

    line: int
    cells: list[str]


def tidy(cell: str) -> str:
    """Strip a cell of outer and invisible spaces, and of the ="..." with which Excel marks text."""
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\xa0", " ")).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _filled(row: Row) -> list[str]:
    return [cell for cell in map(tidy, row.cells) if cell not in MISSING]


def _has_number(row: Row) -> bool:
    return any(map(_NUMERIC.fullmatch, _filled(row)))


def is_table(rows: Sequence[Row]) -> bool:
    """Say whether the rows hold a table of data, as a sheet of notes does not."""
    return sum(len(_filled(row)) > 1 and _has_number(row) for row in rows[:_SEARCHED]) > 1


class Columns(NamedTuple):
    """A table's names, its cells column by column, and the line of each observation."""

    names: list[str]
    cells: list[Sequence[str]]
    lines: list[int]


def columns_of(rows: Sequence[Row], header: int | None, may_name_rows: bool) -> Columns:
    """Find the header and the observations, and arrange their cells by column.

    `header` is the line of the names, if that is known. With `may_name_rows`, each row may begin
    with a name that has no place in the header, as in the files that R writes.
    """
    rows = [row for row in rows if "".join(row.cells).strip()]
    if not rows:
        raise InputError("it is empty")
    lines = [row.line for row in rows]
    if header is not None and header not in lines:
        raise InputError(f"line {header}, given as its header, is blank or past its end")
    start = _header_of(rows[:_SEARCHED]) if header is None else lines.index(header)
    names = [" ".join(tidy(cell).split()) for cell in rows[start].cells]
    names[0] = names[0].removeprefix("# ")
    body = _observations(rows[start + 1 :], rows[start].cells)
    if may_name_rows and body and all(len(row.cells) == len(names) + 1 for row in body):
        are_distinct = len({row.cells[0] for row in body}) == len(body)
        if are_distinct and any(row.cells[-1].strip() for row in body):
            names.insert(0, "")
    named = max((place for place, name in enumerate(names, 1) if name), default=0)
    for row in body:
        if len(row.cells) == len(names):
            continue
        # Padding a short row would put its values in the wrong columns, whichever one it lacks.
        if len(row.cells) < named or "".join(row.cells[len(names) :]).strip():
            raise InputError(
                f"line {row.line} has {len(row.cells)} fields, where the header on line "
                f"{lines[start]} has {len(names)}. Correct that line, or give the header's line"
            )
        row.cells[:] = (row.cells + [""] * len(names))[: len(names)]
    columns = [[row.cells[place] for row in body] for place in range(len(names))]
    kept = [place for place, name in enumerate(names) if name or "".join(columns[place]).strip()]
    names = [names[place] or f"Unnamed: {place}" for place in kept]
    return Columns(names, [columns[place] for place in kept], [row.line for row in body])


def _header_of(rows: Sequence[Row]) -> int:
    """Find the fullest row of text above the first full row of data. Titles have fewer cells."""
    counts = [len(_filled(row)) for row in rows]
    numeric = [place for place, row in enumerate(rows) if _has_number(row)]
    if not numeric:
        return counts.index(max(counts))
    first_data = max(numeric, key=counts.__getitem__)
    texts = [place for place in reversed(range(first_data)) if place not in numeric]
    best = max(texts, key=counts.__getitem__, default=None)
    if best is not None and 2 * counts[best] > counts[first_data]:
        return best
    # Some names are numbers, such as years, or there are none.
    start = next(place for place, count in enumerate(counts) if count >= counts[first_data])
    kinds = [[bool(_NUMERIC.fullmatch(tidy(c))) for c in row.cells] for row in rows[start:][:2]]
    if kinds[0] == kinds[-1]:
        raise InputError(
            f"line {rows[start].line} looks like data, and no line above it names the columns. Add "
            "their names, or give the header's line"
        )
    return start


def _observations(rows: Sequence[Row], header: list[str]) -> list[Row]:
    """Drop comments, closing notes, and the repeated headers of files that were joined."""
    body = [row for row in rows if row.cells != header and not _is_comment(row, len(header))]
    while body and len(header) > 1 and _is_note(body[-1], len(header)):
        body.pop()
    return body


def _is_comment(row: Row, width: int) -> bool:
    first = row.cells[0]
    return first[:1] == "#" and first not in MISSING and (first[1:2] == " " or _is_note(row, width))


def _is_note(row: Row, width: int) -> bool:
    """Say whether the row is a sentence alone on its line, which commas may have split."""
    cells = _filled(row)
    is_alone = len(cells) == 1 or len(row.cells) < width
    is_prose = bool(cells) and bool(re.search(r"^#|[^\W\d]{2}.* |:|\d+ [^\W\d]", cells[0]))
    return is_alone and is_prose and cells[0] == tidy(row.cells[0]) and not _has_number(row)
