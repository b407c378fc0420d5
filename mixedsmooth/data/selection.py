"""Some columns of a frame at some of its rows, each in its plain type."""

import copy
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.data.columns import as_numbers, is_labels, plain
from mixedsmooth.data.times import Clock
from mixedsmooth.exceptions import InputError

_WITH_GAPS = {"b": "boolean", "i": "Int64"}


class Selection:
    """The `chosen` rows of the `raw` columns, whose missing values `gaps` marks.

    New rows take the fit's `clocks`, and its `labels` stay labels even if they look like dates.

    Attributes
    ----------
    declared : dict
        The levels of each column that was categorical in the frame, and not merely text.
    clocks : dict
        How each column of dates or durations becomes days. New data take the fit's.
    """

    def __init__(
        self,
        raw: Mapping[str, pd.Series],
        gaps: Mapping[str, Bools],
        chosen: Bools,
        clocks: Mapping[str, Clock | None] | None = None,
        labels: Collection[str] = (),
    ) -> None:
        rows = slice(None) if chosen.all() else np.flatnonzero(chosen)
        self._count, self._columns = int(chosen.sum()), {}
        for name, column in raw.items() if self._count else ():
            values = pd.Series(column.array[rows], dtype=column.dtype, name=name, copy=True)
            self._columns[name] = _plain_beside_gaps(values, gaps[name][rows], name in labels)
        self.declared = {name: column.dtype for name, column in raw.items() if is_labels(column)}
        detected = Clock.for_each(self._columns)
        self.clocks = detected if clocks is None else {name: clocks[name] for name in detected}
        for name, clock in detected.items():
            if clock and not self.clocks[name] and name not in labels:
                raise InputError(f"{name!r} holds dates or durations, but did not in the fit.")

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> pd.Series:
        return self._columns[name]

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return list(self._columns)

    def is_labels(self, name: str) -> bool:
        """Say whether a column is categorical, and does not stand for dates or durations."""
        return is_labels(self[name]) and not self.clocks.get(name)

    def numbers(self, name: str, role: str) -> Floats:
        """Return a column as floats, with dates and durations in days. Messages name its `role`."""
        clock = self.clocks.get(name)
        return clock.days(self[name]) if clock else as_numbers(self[name], role)

    def operand(self, name: str, as_labels: bool | None = None) -> pd.Series:
        """Return a column as a term sees it, indexed by the places of the rows that have a value.

        It holds booleans, floats, or labels with all the levels that were declared. New rows are
        `as_labels` if the fit's were.
        """
        column = self[name].dropna() if self[name].hasnans else self[name]
        if self.is_labels(name) if as_labels is None else as_labels:
            declared, column = self.declared.get(name), column.astype("category")
            return column if declared is None else column.cat.set_categories(declared.categories)
        if column.dtype.kind == "b":
            return column.astype(bool)
        if column.dtype.kind == "i" and column.abs().max() >= 2**53:  # floats would merge such ids
            return column.astype(np.int64)
        clock = self.clocks[name] if len(column) else None
        values = clock.days(column) if clock else as_numbers(column, "it was in the fit")
        return pd.Series(values, column.index, name=name)

    def subset(self, places: Ints) -> "Selection":
        """Return the same columns at some of these rows."""
        other = copy.copy(self)
        other._count = len(places)
        other._columns = {
            k: column.iloc[places].reset_index(drop=True) for k, column in self._columns.items()
        }
        return other

    def describe(self, name: str, row: int) -> str:
        """Name a column and its value at `row`, for a message."""
        return f"{name} = {self[name].iloc[row]}"


def _plain_beside_gaps(column: pd.Series, gaps: Bools, as_labels: bool) -> pd.Series:
    if gaps.all():
        return pd.Series(np.nan, column.index, name=column.name)
    values = plain(column[~gaps] if gaps.any() else column, as_labels)
    if not gaps.any():
        return values
    return values.astype(_WITH_GAPS.get(values.dtype.kind, values.dtype)).reindex(column.index)
