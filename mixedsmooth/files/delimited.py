"""The separator and the rows of a text file."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import groupby, islice
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from mixedsmooth.exceptions import InputError
from mixedsmooth.files.blocks import Stream
from mixedsmooth.files.encodings import Bytes
from mixedsmooth.files.sheet import Block, Row, Sheet
from mixedsmooth.linalg.threads import in_threads

# A comma comes last, because the others' files may have one in every number.
_SEPARATORS = ("\t", ";", "|", ",")
_EXCELS_HINT = re.compile(rb'(?i)(?:\xef\xbb\xbf)?"?sep=([^\r\n"]{1,3}?)"?[;,\t]*(?=[\r\n])')
_SAMPLE = 200  # rows
_PADDING = (b"  ", b"\n ", b" \n")
_LONG, _TAIL = 2**18, 100  # bytes, and lines


class Delimited(Sheet):
    """Text in UTF-8, whose cells lie between separators. It may be the very bytes at `path`."""

    def __init__(self, data: Bytes, path: Path | None) -> None:
        super().__init__([])
        if hint := _EXCELS_HINT.match(data):
            data, self.separator = data[hint.end() :], hint[1].decode()[0]
            path = None
        else:
            self.separator = _separator(data)
        self._data, self._path, self._tail_start = data, path, len(data)

    def rows(self) -> Iterator[Row]:
        return _rows(self._data, self.separator)

    def tail(self) -> list[Row]:
        data, end = self._data, len(self._data)
        for lines in range(2 * _TAIL):  # go back past any newline within quotes
            if (end := data.rfind(b"\n", 0, end)) < _LONG:
                break
            if lines >= _TAIL and not data[end:].count(b'"') % 2:
                self._tail_start = end + 1
                return [*self._rows_from(end + 1)]
        return []

    def rows_after(self, first: Row, place: int) -> Iterator[Row]:
        return self._rows_from(self._line_starts(first)[-1] + place)

    def _rows_from(self, start: int) -> Iterator[Row]:
        parts = np.array_split(memoryview(self._data)[:start], 32)
        above = sum(in_threads(lambda part: np.count_nonzero(part == ord("\n")), parts))
        return _rows(memoryview(self._data)[start:], self.separator, int(above))

    def _line_starts(self, last: Row) -> list[int]:
        starts = [0]
        for _ in range(last.line - 1):
            starts.append(self._data.find(b"\n", starts[-1]) + 1)
        return starts

    def block(self, header: Row, first: Row, end: Row | None) -> Block | None:
        data, starts = self._data, self._line_starts(first)
        above, stop = data[: starts[-1]], self._tail_start if end else len(data)
        is_padded = self.separator == " " and any(data.find(padding) >= 0 for padding in _PADDING)
        if is_padded or re.search(b"\r(?!\n)", above) or not self.separator.isascii():
            return None
        names = data[starts[header.line - 1] : starts[header.line]].decode().strip("\ufeff\r\n")
        is_plain = not any(line.count(b'"') % 2 for line in above.splitlines())
        file = (self._path, first.line - 1) if self._path and is_plain and not end else None
        text = memoryview(data)[starts[-1] : stop]
        return Block(text, self.separator, names, file) if text[-1:] == b"\n" else None


def _separator(data: Bytes) -> str:
    """Choose the separator that gives the longest run of equally wide rows."""

    def longest_run(separator: str) -> int:
        try:
            rows = [row.cells for row in islice(_rows(data, separator, strict=False), _SAMPLE)]
        except InputError:
            return 0
        widths = (len(cells) for cells in rows if "".join(cells).strip())
        return max((len([*run]) for width, run in groupby(widths) if width > 1), default=0)

    runs = {separator: longest_run(separator) for separator in _SEPARATORS}
    best = max(runs, key=runs.__getitem__)
    return " " if runs[best] < min(2, longest_run(" ")) else best


def _rows(
    data: Bytes | memoryview, separator: str, above: int = 0, strict: bool = True
) -> Iterator[Row]:
    """Yield the rows of some text, which has that many lines `above` it."""
    lines = io.TextIOWrapper(cast(BinaryIO, Stream(data)), "utf-8-sig")
    padded = f'" +(?=[{re.escape(separator)}\\n]|$)'
    source = (re.sub(padded, '"', line) if '" ' in line else line for line in lines)
    if separator == " ":
        source = (line.strip(" ").rstrip("\n ") for line in lines)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)
    line = above + 1
    try:
        for cells in reader:
            yield Row(line, cells)
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"a quotation mark on line {line} is not closed where its field ends ({error}). "
            'Close it, or write it twice: ""'
        ) from error
