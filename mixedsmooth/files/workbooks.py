"""Excel's sheets, with every cell as text so that numbers and dates typed as text are found too."""

import datetime
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from typing import Any

from mixedsmooth.exceptions import require_room
from mixedsmooth.files.notes import Note
from mixedsmooth.files.sheet import Row, Sheet

_OLD, _NEW = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_MERGED_DOWN = rb'mergeCell ref="[A-Z]+(\d+):[A-Z]+(?!\1")\d'
_FORMULA = rb"<(\w+:)?f[ >/]"
_UNCALCULATED = (
    "{count:,} of the workbook's cells in column {letter} hold a formula with no stored value, and "
    "so count as missing. Open it in a spreadsheet and save it again, which calculates them."
)


def is_workbook(data: bytes) -> bool:
    """Say whether the data begin as an .xls or .xlsx file does."""
    return data.startswith((_OLD, _NEW))


def sheets_of(data: bytes) -> dict[str, Sheet]:
    """Return each sheet by its name, with the longest first."""
    sheets = _from_xls(data) if data.startswith(_OLD) else _from_xlsx(data)
    return dict(sorted(sheets.items(), key=lambda item: -len([*item[1].rows()])))


def _from_xlsx(data: bytes) -> dict[str, Sheet]:
    import openpyxl

    def load(**options: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(data), keep_links=False, **options))

    # A reading for merged cells or for formulas costs as much again, so look before making one.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    has_merged, has_formulas, is_stale = (
        any(re.search(pattern, part) for part in parts)
        for pattern in (_MERGED_DOWN, _FORMULA, b'fullCalcOnLoad="1"')
    )
    merged: dict[str, list[Any]] = {}
    formulas: dict[str, set[tuple[int, int]]] = {}
    if has_merged:
        with load(data_only=True) as book:
            merged = {sheet.title: [r.bounds for r in sheet.merged_cells.ranges] for sheet in book}
    if has_formulas:
        with load(read_only=True) as book:
            for sheet in book:
                formulas[sheet.title] = {
                    (c.row, c.column) for c in _cells(sheet) if c.data_type == "f"
                }
    with load(read_only=True, data_only=True) as book:
        return {
            sheet.title: _xlsx_sheet(
                sheet, merged.get(sheet.title, []), formulas.get(sheet.title), is_stale
            )
            for sheet in book
        }


def _cells(sheet: Any) -> Iterable[Any]:
    sheet.reset_dimensions()  # which some programs write wrongly
    return (cell for row in sheet.iter_rows() for cell in row if hasattr(cell, "row"))


def _xlsx_sheet(
    sheet: Any, merged: list[Any], formulas: set[tuple[int, int]] | None, is_stale: bool
) -> Sheet:
    from openpyxl.utils import get_column_letter
    from openpyxl.utils.datetime import to_excel

    texts, results = {}, {}
    for cell in _cells(sheet):
        place, value = (cell.row, cell.column), cell.value
        if isinstance(value, datetime.datetime) and _is_duration(cell.number_format):
            value = to_excel(value, sheet.parent.epoch)
        if formulas and place in formulas and cell.data_type == "n":
            results[place] = value
        if value is not None:
            texts[place] = "NA" if cell.data_type == "e" else _as_text(value)
    # Some programs store a zero for every formula, and ask the spreadsheet to calculate them.
    are_zeros = is_stale and len(results) == len(formulas or ()) and not any(results.values())
    uncalculated = [place for place, value in results.items() if value is None or are_zeros]
    result = _sheet(texts | dict.fromkeys(uncalculated, ""), merged)
    for column, count in Counter(column for _, column in uncalculated).items():
        text = _UNCALCULATED.format(count=count, letter=get_column_letter(column))
        result.notes.append((column - 1, Note(text, warns=True)))
    return result


def _from_xls(data: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())

    def text_of(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value >= 1:
            pattern = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if not _is_duration(pattern or "d"):
                return _as_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return "NA"
        return _as_text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    sheets = {}
    for sheet in book.sheets():
        rows = enumerate(sheet.get_rows(), 1)
        texts = {(i, j): text_of(cell) for i, row in rows for j, cell in enumerate(row, 1)}
        merged = [(left + 1, top + 1, right, end) for top, end, left, right in sheet.merged_cells]
        sheets[sheet.name] = _sheet(texts, merged)
    return sheets


def _sheet(texts: dict[tuple[int, int], str], merged: list[Any]) -> Sheet:
    """Arrange cells given by row and column. `merged` holds left, top, right and bottom."""
    texts = {place: text for place, text in texts.items() if text}
    lines, filled = sorted({line for line, _ in texts}), set()
    width = max((column for _, column in texts), default=0)
    require_room(8 * len(lines) * width, "its sheet", "Clear any cells far from the table")
    rows = {line: [""] * width for line in lines}
    for left, top, _, bottom in merged:
        if bottom > top and (top, left) in texts:  # as an id is, beside its visits
            filled.add(left)
            texts |= {
                (line, left): texts[top, left] for line in range(top, bottom + 1) if line in rows
            }
    for (line, column), text in texts.items():
        rows[line][column - 1] = text
    gaps = [Row(line + 1, [""] * width) for line in lines[:-1] if line + 1 not in rows]
    sheet = Sheet(sorted([*map(Row, rows, rows.values()), *gaps]))
    note = Note("The value of a merged cell was given to each of its rows.")
    sheet.notes += [(column - 1, note) for column in sorted(filled)]
    return sheet


def _is_duration(pattern: str) -> bool:
    """Say whether a cell's format shows hours or seconds, and no day or year."""
    letters = re.sub(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]', "", pattern.lower())
    return bool(re.search(r"[hs]|\[m", letters)) and not re.search("[dy]", letters)


def _in_days(value: Any) -> Any:
    """Return a duration or a time of day as a number of days, and anything else as it is."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    return value / datetime.timedelta(days=1) if isinstance(value, datetime.timedelta) else value


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    # A last zero keeps 1.234 from being read as thousands.
    text = str(value := _in_days(value))
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." else text
