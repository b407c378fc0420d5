"""Having pandas' parser read clean blocks of text, with a check of what it would pass over."""

import io
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Bools, Ints
from mixedsmooth.files.sheet import Block
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.threads import in_threads
from mixedsmooth.quiet import ignoring

_PIECE = 2**22  # bytes
_QUOTE, _NEWLINE, _RETURN, _SPACE, _ZERO, _NINE, _HASH, _EQUALS = b'"\n\r 09#='
# Before pandas 3.1, the default could be wrong in a number's last digit.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _IS_OLD else {}


class Unclean(Exception):
    """Some row is blank, ragged, a comment or a header, or has a misplaced quotation mark.

    If it is known, `place` is the number of bytes before the first such row.
    """

    def __init__(self, place: int | None = None) -> None:
        self.place = place


class Stream(io.BufferedIOBase):
    """Bytes as a file to read. `io.BytesIO` would first copy them all."""

    def __init__(self, data: Any) -> None:
        self._rest = memoryview(data)

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        end = len(self._rest) if size is None or size < 0 else size
        taken, self._rest = self._rest[:end], self._rest[end:]
        return bytes(taken)

    read1 = read


class Spelling(NamedTuple):
    """How the cells of each column are written, which their values do not show.

    Attributes
    ----------
    is_padded, has_codes, has_accents : whether some cell has outer spaces, a leading zero, or a
        character that is not ASCII
    lengths : each cell's bytes within any quotes, made negative if the last is a zero
    """

    is_padded: Bools
    has_codes: Bools
    has_accents: Bools
    lengths: Ints


def spelling_of(blocks: list[Block], width: int) -> Spelling:
    """Pass over blocks whose rows should all have `width` cells. Raise `Unclean` if they do not."""

    def scan(block: Block) -> tuple[int, Bools, Ints]:
        text = np.frombuffer(block.data, np.uint8)
        header = np.frombuffer(block.header.encode().translate(None, b'" '), np.uint8)
        signs = np.zeros((3, width), bool)
        lengths = np.zeros((width, np.count_nonzero(text == _NEWLINE)), np.int8)
        rows = _scan(text, ord(block.separator), header, signs, lengths)
        return rows, signs, lengths[:, :rows]

    pieces = _pieces(blocks)
    counts, signs, lengths = zip(*in_threads(scan, pieces), strict=True)
    for number, rows in enumerate(counts):
        if rows < 0:
            raise Unclean(sum(len(piece.data) for piece in pieces[:number]) + ~rows)
    is_padded, has_codes, has_accents = np.any(signs, axis=0)
    return Spelling(is_padded, has_codes, has_accents, np.hstack(lengths))


def parse(blocks: list[Block], width: int, codes: list[int], **options: Any) -> list[pd.DataFrame]:
    """Read clean blocks in parts, with `codes` as text and some `options` of `pandas.read_csv`."""
    options |= {"sep": blocks[0].separator, "names": range(width), "skip_blank_lines": False}
    # Where pandas keeps text in Arrow, it is quicker to ask for that.
    is_arrow = not _IS_OLD and getattr(pd.Series([""]).dtype, "storage", "") == "pyarrow"
    options.setdefault("dtype", dict.fromkeys(codes, "large_string[pyarrow]" if is_arrow else str))

    def read(block: Block) -> pd.DataFrame:
        source, above = block.file or (Stream(block.data), 0)
        with ignoring(pd.errors.DtypeWarning):  # such a column is read again
            part = pd.read_csv(source, skiprows=above, compression=None, **_EXACT, **options)
        return part.astype(dict.fromkeys(codes, str)) if is_arrow and codes else part

    # pandas is quickest when it shares a file among the cores itself.
    return [*in_threads(read, blocks if blocks[0].file and not _IS_OLD else _pieces(blocks))]


def _pieces(blocks: list[Block]) -> list[Block]:
    """Cut the text after newlines that are outside any quotes."""
    pieces = []
    for data, separator, header, _ in blocks:
        text, length = np.frombuffer(data, np.uint8), min(_PIECE, len(data) // 4 + 2**16)
        start, end = 0, length
        while start < len(text):
            end = min(end + bytes(data[end : end + 2**16]).find(b"\n") + 1, len(text))
            is_open = text[end - 1] != _NEWLINE or np.count_nonzero(text[start:end] == _QUOTE) % 2
            if is_open and end < len(text):
                end += (end - start) // 8 + 1
            else:
                pieces.append(Block(data[start:end], separator, header))
                start, end = end, end + length
    return pieces


@compiled
def _scan(text: Any, separator: int, header: Any, signs: Bools, lengths: Ints) -> int:
    """Fill in how the cells are spelt, and count the rows. At an unclean row, return ~its start."""
    is_padded, has_codes, has_accents = signs[0], signs[1], signs[2]
    row = at = 0
    width, size, is_unchecked = len(lengths), len(text), len(header) > 0
    ends_cell = np.zeros(256, np.bool_)
    ends_cell[separator] = ends_cell[_NEWLINE] = ends_cell[_RETURN] = True
    while at < size:
        row_start = at
        if is_unchecked:
            same, ahead = 0, at
            while same < len(header) and ahead < size:
                if text[ahead] == header[same]:
                    same += 1
                elif text[ahead] != _QUOTE and text[ahead] != _SPACE:
                    break
                ahead += 1
            if same == len(header) or text[at] == _SPACE != separator:
                return ~row_start
        is_blank = is_unchecked
        for column in range(width):
            start, bits = at, 0  # which is within the text, since that ends in a newline
            if text[at] == _QUOTE:
                start = at = at + 1
                while at < size - 1 and (text[at] != _QUOTE or text[at + 1] == _QUOTE):
                    bits |= text[at]
                    at += 2 if text[at] == _QUOTE else 1
                end, at = at, at + 1
            else:
                while not ends_cell[text[np.uintp(at)]]:  # unsigned, which spares a check
                    bits |= text[np.uintp(at)]
                    at += 1
                end = at
            if at < size - 1 and text[at] == _RETURN and text[at + 1] == _NEWLINE:
                at += 1
            if at >= size or text[at] != (separator if column < width - 1 else _NEWLINE):
                return ~row_start
            at += 1
            if end > start:
                first, last = text[start], text[end - 1]
                is_digit_next = _ZERO <= text[start + 1] <= _NINE
                lengths[column, row] = min(end - start, 127) * (-1 if last == _ZERO else 1)
                has_codes[column] |= (first == _ZERO) & is_digit_next
                has_accents[column] |= bits > 127
                if first <= _SPACE or last <= _SPACE or first in (_EQUALS, _HASH):
                    is_comment = column == 0 and first == _HASH and not is_digit_next
                    if is_unchecked and (is_comment or _QUOTE in text[start:end]):
                        return ~row_start
                    is_padded[column] |= first != _HASH or last <= _SPACE
                is_blank &= first <= _SPACE
        if is_blank:
            return ~row_start
        row += 1
    return row
