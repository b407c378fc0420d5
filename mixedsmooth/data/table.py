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
    """The coding of each formula, by its text. In a frame's attrs, it codes that frame alike."""

    def __deepcopy__(self, memo: object) -> "Codings":
        return self  # pandas would copy it for every column that is read


class Table:
    """The complete rows of some columns of a frame, each column in its plain type.

    Attributes
    ----------
    used : array of bool
        Which of the frame's rows are here.
    index, dropped : pandas.Index
        The frame's index at the rows that are here, and at those that are not.
    missing_counts : dict
        How many rows lack each column.
    excluded : int
        How many rows `exclude` marked.
    declared_factors : set
        The columns that were categorical in the frame, and not merely text.
    look_alikes : dict
        For each of a file's columns, two spellings that were read as one number.
    clocks : dict
        How each column of dates or durations becomes days. New data take the fit's.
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
        detected = Clock.for_each(self._columns)
        self.clocks = detected if clocks is None else {name: clocks[name] for name in detected}
        for name, clock in detected.items():
            if clock and not self.clocks[name]:
                raise InputError(f"{name!r} holds dates or durations, but did not in the fit.")

    def __len__(self) -> int:
        return len(self.index)

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return list(self._columns)

    def __getitem__(self, name: str) -> pd.Series:
        return self._columns[name]

    def as_frame(self) -> pd.DataFrame:
        """Return the table as a frame, with dates as days so that any subset keeps their origin."""
        days = {name: clock.days(self[name]) for name, clock in self.clocks.items() if clock}
        return pd.DataFrame(self._columns | days)

    def as_given(self) -> pd.DataFrame:
        """Return the table as a frame with the data's own index, and its dates as dates."""
        return pd.DataFrame(self._columns, index=range(len(self))).set_axis(self.index.copy())

    def is_labels(self, name: str) -> bool:
        """Say whether a column is categorical, and does not stand for dates or durations."""
        return is_labels(self[name]) and not self.clocks[name]

    def numbers(self, name: str, role: str) -> Floats:
        """Return a column as floats, with dates and durations in days. Messages name its `role`."""
        clock = self.clocks[name]
        return clock.days(self[name]) if clock else as_numbers(self[name], role)

    def describe(self, name: str, row: int) -> str:
        """Name a column and its value at `row`, for a message."""
        return f"{name} = {self[name].iloc[row]}"
