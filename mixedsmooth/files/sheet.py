"""Rows of text cells, as a text file or a workbook's sheet holds them."""

import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from mixedsmooth.files.notes import Note

# "None" and "null" are not among them, since they are often levels of a factor.
MISSING = frozenset(["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "."])
_HEAD = 200  # rows


def tidy(cell: str) -> str:
    """Strip a cell of outer and invisible spaces, and of the ="..." with which Excel marks text."""
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\xa0", " ")).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


class Row(NamedTuple):
    """The cells of one row, and the line of the file on which it starts."""

    line: int
    cells: list[str]

    def is_blank(self) -> bool:
        """Say whether it holds nothing but spaces."""
        return not "".join(self.cells).strip()


class Block(NamedTuple):
    """Whole lines of UTF-8 text, which may be clean enough for pandas to read as they are.

    If they have yet to be checked for rows that are not data, `header` is the header's own line.
    If they are all the rest of a file, `file` is its path and the number of lines above them.
    """

    data: memoryview
    separator: str
    header: str = ""
    file: tuple[Path, int] | None = None


class Sheet:
    """Some rows, and any `notes` on them, each with the place of its column."""

    separator = ""

    def __init__(self, rows: list[Row]) -> None:
        self._rows = rows
        self.notes: list[tuple[int, Note]] = []

    def rows(self) -> Iterator[Row]:
        """Yield every row."""
        return iter(self._rows)

    def head(self, first: int = 1) -> list[Row]:
        """Return the first few rows that are not blank, from the line `first`."""
        return [*islice((r for r in self.rows() if r.line >= first and not r.is_blank()), _HEAD)]

    def tail(self) -> list[Row]:
        """Return the last few rows of a long text, if they can be found without the others."""
        return []

    def rows_after(self, first: Row, place: int) -> Iterator[Row]:
        """Yield the rows of a long text that begin `place` bytes or more after the `first` does."""
        return iter(())

    def block(self, header: Row, first: Row, end: Row | None) -> Block | None:
        """Return the text from one row up to another or to the end, unless it is padded."""
        return None
