"""The rows and columns that a model uses."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.data.columns import Clock, as_numbers, is_labels, is_missing, plain
from mixedsmooth.data.frames import column_of, look_alikes
from mixedsmooth.exceptions import InputError

CODINGS = "mixedsmooth.codings"


class Codings(dict[str, Any]):
    """How each formula was coded, by its text. In a frame's attrs, it codes that frame alike."""

    def __deepcopy__(self, memo: object) -> "Codings":
        return self  # pandas would copy it for every column that is read


class Table:
    """The complete rows of some columns of a frame, each column in its plain type.

    Attributes
    ----------
    used : which of the frame's rows are here
    index, dropped : the frame's index at the rows that are here, and at those that are not
    missing_counts, excluded : how many rows lack each column, and how many `exclude` marked
    declared_factors : the columns that were categorical in the frame, and not merely text
    look_alikes : for a file's columns, two spellings that were read as one number
    clocks : how each column of dates or durations becomes days. New data take the fit's.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        names: Iterable[str],
        *,
        exclude: Bools | None = None,
        clocks: Mapping[str, Clock | None] | None = None,
    ) -> None:
        raw = {name: column_of(frame, name) for name in names}
        gaps = {name: is_missing(column) for name, column in raw.items()}
        self.missing_counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
        self.used: Bools = np.ones(len(frame), dtype=bool) if exclude is None else ~exclude
        self.excluded = int(np.sum(~self.used))
        for gap in gaps.values():
            self.used &= ~gap
        rows = slice(None) if self.used.all() else np.flatnonzero(self.used)
        self.index, self.dropped = frame.index[rows].copy(deep=True), frame.index[~self.used]
        self._columns = {
            name: plain(pd.Series(column.array[rows], dtype=column.dtype, name=name, copy=True))
            for name, column in raw.items()
            if self.used.any()
        }
        self.declared_factors = {name for name, column in raw.items() if is_labels(column)}
        self.look_alikes = {name: look_alikes(frame, column) for name, column in raw.items()}
        self.codings = Codings(frame.attrs.get(CODINGS, {}))
        own = Clock.for_each(self._columns)
        self.clocks = own if clocks is None else {name: clocks[name] for name in own}
        for name, clock in own.items():
            if clock and not self.clocks[name]:
                raise InputError(f"{name!r} holds dates or durations, but did not in the fit.")

    def __len__(self) -> int:
        return len(self.index)

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    def __getitem__(self, name: str) -> pd.Series:
        return self._columns[name]

    def as_frame(self) -> pd.DataFrame:
        """With dates as days, so that any subset of it keeps their origin."""
        return pd.DataFrame(
            {k: self.numbers(k, "") if self.clocks[k] else own for k, own in self._columns.items()}
        )

    def is_labels(self, name: str) -> bool:
        return is_labels(self[name]) and not self.clocks[name]

    def numbers(self, name: str, role: str) -> Floats:
        """A column as floats, dates and durations in days. `role` is for the error message."""
        clock = self.clocks[name]
        return clock.days(self[name]) if clock else as_numbers(self[name], role)

    def describe(self, name: str, row: int) -> str:
        return f"{name} = {self[name].iloc[row]}"
