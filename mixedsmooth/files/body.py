"""A table's observations as a frame.

In a long table, the head and the tail say what each column holds, and pandas' parser reads the
rest. Only a column that comes out otherwise, or that may hide something, is looked at cell by cell.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.files.blocks import Spelling, Unclean, parse, spelling_of
from mixedsmooth.files.cells import Column, marks_of, orders_of
from mixedsmooth.files.grid import Grid
from mixedsmooth.files.sheet import MISSING, Block, Row, Sheet, tidy
from mixedsmooth.files.totals import refuse_totals
from mixedsmooth.linalg.threads import in_threads
from mixedsmooth.quiet import keeping_filters

_SAMPLE = 100  # rows from each end
_FEW = 5_000  # rows, which are looked at cell by cell
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")


class Body:
    """The observations of a sheet whose layout is `grid`.

    Attributes
    ----------
    frame : their table
    columns : by its place in the sheet, what was found in each column of the frame
    """

    def __init__(
        self, sheet: Sheet, grid: Grid, decimal: str | None, date_order: str | None
    ) -> None:
        self._grid, self._separator = grid, sheet.separator
        self._decimal, self._date_order = decimal, date_order
        self._parsed: dict[int, pd.Series] = {}
        try:
            last = self._read_clean(sheet)
        except Unclean:
            last = self._read_by_rows(sheet)
        self.frame = self._typed()
        refuse_totals(last, self.columns.keys(), self.frame)

    def _read_clean(self, sheet: Sheet) -> list[Row]:
        """Read a long file in which only the tail need be split in Python. Return that."""
        grid, rows = self._grid, sheet.tail()
        if not (grid.head and rows and grid.head[-1].line < rows[0].line):
            raise Unclean
        head = [row for row in grid.head[:_SAMPLE] if len(row.cells) == len(grid.names)]
        tail = [*grid.observations(rows)]
        if tail == rows and (whole := sheet.block(grid.header, grid.head[0], None)):
            self._read_blocks(head + tail, [whole])
        elif tail and (block := sheet.block(grid.header, grid.head[0], rows[0])):
            self._read_blocks(head + tail, [block, _written(tail, block.separator)])
        else:
            raise Unclean
        return tail

    def _read_by_rows(self, sheet: Sheet) -> list[Row]:
        """Read any table, by first writing a long one afresh. Return its last rows."""
        first = self._grid.head[0].line if self._grid.head else np.inf
        rows = self._grid.observations(row for row in sheet.rows() if row.line >= first)
        head = tail = [*islice(rows, _FEW)]
        blocks = []
        while batch := [*islice(rows, _FEW)]:
            blocks.append(_written(batch))
            tail = tail[-_SAMPLE:] + batch
        if blocks:
            data = b"".join(block.data for block in (_written(head), *blocks))
            self._read_blocks(head[:_SAMPLE] + tail[-_SAMPLE:], [Block(memoryview(data), "\t")])
        else:
            self.columns = self._columns_of(head)
        return tail

    def _columns_of(self, rows: Sequence[Row]) -> dict[int, Column]:
        cells = ([row.cells[place] for row in rows] for place in range(len(self._grid.names)))
        return {k: self._column(k, pd.Series(own, dtype=object)) for k, own in enumerate(cells)}

    def _column(self, place: int, cells: pd.Series) -> Column:
        return Column(self._grid.names[place] or f"Unnamed: {place}", cells, self._date_order)

    def _conventions(self) -> tuple[list[list[str]], list[str]]:
        every = list(self.columns.values())
        return marks_of(every, self._separator, self._decimal), orders_of(every)

    def _typed(self) -> pd.DataFrame:
        names = self._grid.names
        self.columns = {
            k: own for k, own in self.columns.items() if names[k] or own.values or any(own.gaps)
        }
        marks, orders = self._conventions()
        typed = {
            place: self._parsed[place] if place in self._parsed else column.typed(own, orders)
            for (place, column), own in zip(self.columns.items(), marks, strict=True)
        }
        labels = [column.name for column in self.columns.values()]
        return pd.DataFrame(typed, copy=False).set_axis(labels, axis=1)

    def _read_blocks(self, sample: list[Row], blocks: list[Block]) -> None:
        """Have pandas read the blocks, and look closely at any column that belies its `sample`."""
        spelling = spelling_of(blocks, len(self._grid.names))
        columns = self.columns = self._columns_of(sample)
        marks, orders = self._conventions()
        mark = "," if [","] in marks and blocks[0].separator != "," else "."
        gaps = {k: {"", "NA", *own.gaps} if own.numbers else MISSING for k, own in columns.items()}
        codes = [
            k for k, own in columns.items() if "".join(own.values).isdigit() > bool(own.numbers)
        ]
        options = {"decimal": mark, "na_values": gaps, "dtype": dict.fromkeys(codes, str)}
        pieces = parse(blocks, len(columns), keep_default_na=False, **options)

        def confirmed(place: int) -> pd.Series | None:
            column, own = columns[place], marks[place]
            is_settled = column.usable(own) == [mark] or (self._separator == "," and "." in own)
            with keeping_filters():
                return _as_parsed(
                    place, pieces, spelling, column, column.typed(own, orders), is_settled
                )

        parsed = zip(columns, in_threads(confirmed, [*columns]), strict=True)
        self._parsed = {place: column for place, column in parsed if column is not None}
        if doubtful := [place for place in columns if place not in self._parsed]:
            pieces = parse(blocks, len(columns), usecols=doubtful, dtype=object, na_filter=False)
            for place in doubtful:
                columns[place] = self._column(place, pd.concat(own[place] for own in pieces))


def _written(rows: Iterable[Row], separator: str = "\t") -> Block:
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(row.cells for row in rows)
    return Block(memoryview(text.getvalue().encode()), separator)


def _as_parsed(
    place: int,
    pieces: list[pd.DataFrame],
    spelling: Spelling,
    sample: Column,
    expected: pd.Series,
    is_settled: bool,
) -> pd.Series | None:
    """Return a column if pandas read it as `expected`. Its decimal mark may not be settled."""
    if not spelling.lengths[place].any():
        return pd.Series(np.nan, range(spelling.lengths.shape[1]))
    if sample.doubt or not sample.values or spelling.is_padded[place]:
        return None
    # A part that is all missing has come as floats, whatever the others are.
    parts, lengths = [piece[place] for piece in pieces], spelling.lengths[place]
    filled = [own for own in parts if own.dtype.kind != "f" or not own.isna().all()]
    kinds, kind = set(map(infer_dtype, filled)), infer_dtype(expected)
    if kinds == {"string"}:
        parts = [own.astype(filled[0].dtype) for own in parts]
    column = pd.concat(parts, ignore_index=True)
    if {kind, *kinds} <= {"integer", "floating"}:
        sample.look_alikes = sample.look_alikes or _look_alikes(column.to_numpy(), lengths)
        is_exact = np.abs(lengths).max() < 16 or -1e15 < column.min() <= column.max() < 1e15
        is_right = (
            is_exact and not spelling.has_codes[place] and (is_settled or kinds == {"integer"})
        )
    elif kinds == {"string"} and expected.dtype.kind == "M":
        is_alike = np.isin(np.abs(lengths), [0, 2, *map(len, sample.values)], kind="table").all()
        return (
            _times(column, expected)
            if is_alike and all(map(_ISO.fullmatch, sample.values))
            else None
        )
    else:
        is_right = kinds == {kind} and (kind == "string" or column.dtype == bool)
        if is_right and kind == "string" and not spelling.is_ascii:
            is_right = all(tidy(label) == label for label in column.dropna().unique().tolist())
    return column if is_right else None


def _times(text: pd.Series, expected: pd.Series) -> pd.Series | None:
    """Convert ISO times, few of which repeat, if every one is possible."""
    with suppress(ValueError):
        try:
            return text.astype("timestamp[us][pyarrow]").astype(expected.dtype)  # ten times as fast
        except (ImportError, TypeError):
            return pd.to_datetime(text, format="ISO8601").astype(expected.dtype)
    return None


def _look_alikes(numbers: Floats, lengths: Ints) -> list[str]:
    """Return two spellings of one fraction, such as 1.1 and 1.10, if there are any."""
    with_zero = numbers[lengths < 0] if numbers.dtype.kind == "f" else numbers[:0]
    if not len(with_zero := pd.unique(with_zero[with_zero > np.floor(with_zero)])):
        return []
    cells = pd.DataFrame({"value": numbers, "length": np.abs(lengths)})
    cells = cells[cells["value"].isin(with_zero)].drop_duplicates()
    twins = cells[cells["value"] == cells["value"][cells["value"].duplicated()].min()]
    return [str(value).ljust(length, "0") for value, length in twins[:2].itertuples(index=False)]
