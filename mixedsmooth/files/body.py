"""A table's observations as a frame.

In a long table, the head and the tail say what each column holds, and pandas' parser reads the
rest. Only a column that comes out otherwise, or that may hide something, is looked at cell by cell.
"""

import csv
import io
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mixedsmooth.files.blocks import Unclean, parse, spelling_of
from mixedsmooth.files.cells import Column, marks_of, orders_of
from mixedsmooth.files.grid import Grid
from mixedsmooth.files.parsed import Parsed, are_iso
from mixedsmooth.files.sheet import MISSING, Block, Row, Sheet
from mixedsmooth.files.totals import refuse_totals
from mixedsmooth.linalg.threads import in_threads
from mixedsmooth.quiet import keeping_filters

_SAMPLE = 100  # rows from each end
_FEW = 5_000  # rows, which are looked at cell by cell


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
        except Unclean as unclean:
            if unclean.place is not None:  # a ragged row is refused without reading those above it
                next(grid.observations(sheet.rows_after(grid.head[0], unclean.place)), None)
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
        if len(tail) < _SAMPLE // 4:  # then there may be notes further up
            raise Unclean
        if tail == rows and (whole := sheet.block(grid.header, grid.head[0], None)):
            self._read_blocks(head + tail, [whole])
        elif block := sheet.block(grid.header, grid.head[0], rows[0]):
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
        while batch := [*islice(rows, _SAMPLE)]:  # more would keep the garbage collector busy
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
        return {k: self._column(k, pd.Series(texts, dtype=object)) for k, texts in enumerate(cells)}

    def _column(self, place: int, cells: pd.Series) -> Column:
        return Column(self._grid.names[place] or f"Unnamed: {place}", cells, self._date_order)

    def _conventions(self) -> tuple[list[list[str]], list[str]]:
        every = list(self.columns.values())
        return marks_of(every, self._separator, self._decimal), orders_of(every)

    def _typed(self) -> pd.DataFrame:
        names = self._grid.names
        self.columns = {
            k: column
            for k, column in self.columns.items()
            if names[k] or column.values or any(column.gaps)
        }
        marks, orders = self._conventions()
        typed = {
            place: self._parsed[place] if place in self._parsed else column.typed(mark, orders)
            for (place, column), mark in zip(self.columns.items(), marks, strict=True)
        }
        labels = [column.name for column in self.columns.values()]
        return pd.DataFrame(typed, copy=False).set_axis(labels, axis=1)

    def _read_blocks(self, sample: list[Row], blocks: list[Block]) -> None:
        """Have pandas read the blocks, and look closely at any column that belies its `sample`."""
        spelling = spelling_of(blocks, len(self._grid.names))
        columns = self.columns = self._columns_of(sample)
        marks, orders = self._conventions()
        mark = "," if [","] in marks and blocks[0].separator != "," else "."
        gaps = {
            k: {"", "NA", *column.gaps} if column.numbers else MISSING
            for k, column in columns.items()
        }
        codes = [
            k
            for k, column in columns.items()
            if "".join(column.values).isdigit() and not column.numbers
        ]
        # pandas cannot convert these, so it keeps every cell of theirs as it is.
        spelt = [k for k, column in columns.items() if column.dates and not are_iso(column.values)]
        gaps |= dict.fromkeys(spelt, frozenset())
        options = {"decimal": mark, "na_values": gaps, "keep_default_na": False}
        pieces = parse(blocks, len(columns), codes, **options)
        parts = [[piece[place] for piece in pieces] for place in columns]  # which threads cannot do

        def confirmed(place: int) -> pd.Series | None:
            column, possible = columns[place], marks[place]
            is_settled = column.usable(possible) == [mark] or (
                self._separator == "," and "." in possible
            )
            parsed = Parsed(parts[place], *(each[place] for each in spelling))
            with keeping_filters():
                return parsed.confirmed(column, column.typed(possible, orders), is_settled)

        others = [place for place in columns if place not in spelt]
        confirmations = zip(others, in_threads(confirmed, others), strict=True)
        self._parsed = {place: column for place, column in confirmations if column is not None}
        spelt = [k for k in spelt if {*map(infer_dtype, parts[k])} == {"string"}]
        if doubtful := [k for k in columns if k not in self._parsed and k not in spelt]:
            pieces = parse(
                blocks, len(columns), [], usecols=doubtful, dtype=object, na_filter=False
            )
            for place in doubtful:
                parts[place] = [piece[place] for piece in pieces]
        for place in spelt + doubtful:
            columns[place] = self._column(place, pd.concat(parts[place]))


def _written(rows: Iterable[Row], separator: str = "\t") -> Block:
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(row.cells for row in rows)
    return Block(memoryview(text.getvalue().encode()), separator)
