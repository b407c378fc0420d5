"""Telling a header, a row of units and a note from an observation, by the rows around them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mixedsmooth.exceptions import InputError
from mixedsmooth.files.sheet import MISSING, Row, tidy

_NUMERIC = re.compile(r"[-+−]?[.,]?\d[-\d.,/: ]*([eE][-+]?\d+)?")
# What stands in for a measurement.
_READING = re.compile(
    r"[<>≤≥~]=? ?\S+( \S+)?|n\.?[dat]\.?|[bu]?l?lo[dq]|b[lq][lqd]|tnd|neg(ative)?|pos(itive)?|"
    r"undetect\w*|not (done|\w+ed)|below \w+( \w+)?|trace|missing|unknown|refused|null|nat|"
    r"\.[a-z]|#\w\S*[!?]",
    re.IGNORECASE,
)
_RANGE = re.compile(r"\d+ ?[-/] ?\d+")  # of a scale, as in 0-100
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°^²³].*|[kcdmµμunp]?(g|l|m|s|mol|pa|hz|iu|u|j|v)|mm ?hg|bpm|kcal|lbs?|"
    r"num(ber|eric)?|integer|"
    r"(sec(ond)?|min(ute)?|h|hr|hour|d|day|wk|week|mo|month|yr|year|unit|point|cell|count)s?",
    re.IGNORECASE,
)
_USUAL_NAME = re.compile(
    r"(.*[^a-z]|)(id|subject|patient|name|site|time|visit|date|age|sex|arm|group|treatment|dose|"
    r"score|weight|height|outcome)([^a-z].*|)|[txy]\d*",
    re.IGNORECASE,
)
_PROSE = re.compile(r"^#|[^\W\d]{2}.* |:|\d+ [^\W\d]")
_CAPTION = re.compile(
    r".*([:=].*| by)|n|(note|source|export|created|printed|generated|version).*", re.I
)
_COMPARED = 50  # rows


def _filled(row: Row) -> dict[int, str]:
    return {place: cell for place, cell in enumerate(map(tidy, row.cells)) if cell not in MISSING}


def _is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell)) and not _RANGE.fullmatch(cell)


def _has_number(row: Row) -> bool:
    return any(_NUMERIC.fullmatch(tidy(cell)) for cell in row.cells)


class _Cell(NamedTuple):
    """A cell, whether the other rows have numbers in its column, and whether it is like theirs."""

    text: str
    is_among_numbers: bool
    fits: bool


def _compared(row: Row, others: Sequence[Row]) -> list[_Cell]:
    others, cells = ([*filter(_has_number, others)] or others)[:_COMPARED], []
    for place, text in _filled(row).items():
        column = [tidy(other.cells[place]) for other in others if place < len(other.cells)]
        words = [text for text in column if text not in MISSING and not _NUMERIC.fullmatch(text)]
        count = sum(map(bool, map(_NUMERIC.fullmatch, column)))
        is_numeric = count > sum(not _READING.fullmatch(word) for word in words)
        is_value = _is_number(text) or _READING.fullmatch(text)
        cells.append(
            _Cell(text, is_numeric, _shape(text) in map(_shape, column) or bool(count and is_value))
        )
    return cells


def _shape(cell: str) -> str:
    """Return a label less its number, so that P01 is like P02."""
    return re.sub(r"\d+", "0", cell)


def is_table(rows: Sequence[Row]) -> bool:
    """Say whether the rows hold a table of data, as a sheet of notes does not."""
    return sum(len(_filled(row)) > 1 and _has_number(row) for row in rows) > 1


def header_of(rows: Sequence[Row]) -> int:
    """Find the first full row of text above the data, unless a later one shows it to be a title."""
    numeric = [place for place, row in enumerate(rows) if _has_number(row)]
    counts = [len(_filled(row)) for row in rows]
    if not numeric:
        return counts.index(max(counts))
    by_fullness = sorted(numeric, key=counts.__getitem__, reverse=True)
    # The fullest rows may have a calculation beside them, so a more usual one is tried too.
    for count in (counts[by_fullness[0]], counts[by_fullness[len(numeric) // 4]]):
        first_data = next(place for place in numeric if counts[place] >= count)
        best = None
        for place in (place for place in range(first_data) if place not in numeric):
            if best is None or 2 * counts[best] <= count:
                best = place if best is None or counts[place] >= counts[best] else best
            elif counts[place] >= counts[best] and _replaces(rows[best], rows[place:]):
                best = place
        least = count // 2 + 1 if count == counts[by_fullness[0]] else max(count, 2)
        if best is not None and counts[best] >= least:
            return best
    # Some names are numbers, such as years, or there are none.
    start = next(place for place, count in enumerate(counts) if count >= counts[by_fullness[0]])
    kinds = [[bool(_NUMERIC.fullmatch(tidy(c))) for c in row.cells] for row in rows[start:][:2]]
    if kinds[0] == kinds[-1]:
        raise InputError(
            f"line {rows[start].line} looks like data, and no line above it names the columns. Add "
            "their names, or give the header's line"
        )
    return start


def _replaces(header: Row, rows: Sequence[Row]) -> bool:
    """Say whether the first of `rows` names the columns, so that `header` is only a title."""
    row, cells = rows[0], _compared(rows[0], rows[1:])
    measured = [cell for cell in cells if cell.is_among_numbers]
    lead = _likeness_to_names(row) - _likeness_to_names(header)
    is_data = 2 * sum(cell.fits for cell in cells) >= len(cells) or "NA" in row.cells
    if (is_data or (measured and all(cell.fits for cell in measured))) and lead <= 0.5:
        return False
    is_apart = row.line - header.line > rows[1].line - row.line
    is_fuller = len(cells) > len(_filled(header)) + (not header.cells[0].strip())
    has_units = 2 * sum(bool(_UNIT.fullmatch(cell.text)) for cell in measured) > len(measured)
    return is_apart or is_fuller or lead > (0.5 if has_units else 0)


def _likeness_to_names(row: Row) -> float:
    cells = _filled(row).values()
    usual = sum(bool(_USUAL_NAME.fullmatch(cell)) for cell in cells)
    return (sum(map(str.isidentifier, set(cells))) + 2 * usual) / max(len(cells), 1)


def is_units(row: Row, header: Row, below: Sequence[Row]) -> bool:
    """Say whether a row under the header holds units or descriptions, and is no observation."""
    if any(map(_is_number, _filled(row).values())):
        return False
    names = _filled(header).values()
    cells = [cell for cell in _compared(row, below) if cell.text not in names]
    words = [cell.text for cell in cells if cell.is_among_numbers]
    if not words or any(cell.fits for cell in cells):
        return False
    return any(map(_UNIT.fullmatch, words)) or len(set(words)) > 1 or 0 not in _filled(row)


def is_comment(row: Row, width: int) -> bool:
    """Say whether a row is a line of prose that begins with #."""
    first = row.cells[0].strip()
    is_alone = len(_filled(row)) == 1 or len(row.cells) < width
    is_prose = first[1:2] == " " or (is_alone and not _has_number(row))
    return first[:1] == "#" and first not in MISSING and is_prose


def is_note(row: Row, above: Sequence[Row], width: int, is_apart: bool) -> bool:
    """Say whether the last row is a note on the table. `is_apart` if a blank line comes before."""
    cells = _compared(row, above)
    if not cells or cells[0].fits or _NUMERIC.fullmatch(cells[0].text):
        return False
    is_ragged, is_misplaced = len(row.cells) != width, cells[0].is_among_numbers
    if any(cell.fits for cell in cells):  # as in "Exported, 2024-01-05"
        is_sparse = is_ragged or is_apart or 2 * len(cells) <= width + 1
        return is_sparse and bool(_CAPTION.fullmatch(cells[0].text))
    is_prose = any(_PROSE.search(cell.text) for cell in cells)
    if is_misplaced or (is_prose and (is_ragged or [*_filled(row)] == [0])):
        return True
    if 4 * sum(len(_filled(earlier)) <= len(cells) for earlier in above) > len(above) > 8:
        return False  # the table has many rows as empty
    is_odd = is_ragged or any(cell.is_among_numbers for cell in cells)
    return (is_odd and is_prose) or (is_apart and (is_odd or len(cells) == 1))
