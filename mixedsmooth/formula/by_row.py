"""A value for each of some rows, as part of an expression gives it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Ints


@dataclass(frozen=True)
class ByRow:
    """A value for each of the rows at the sorted `places`.

    Attributes
    ----------
    undefined : the places where arithmetic gave no value, as log(-1) does. Others are missing.
    coding, basis : the options of a factor, and those of a matrix
    """

    data: Any
    places: Ints
    undefined: Ints = field(default_factory=lambda: np.arange(0))
    coding: dict[str, Any] | None = None
    basis: dict[str, Any] = field(default_factory=dict)

    def at(self, places: Ints) -> Any:
        """Return the values at some of its places."""
        if len(places) == len(self.places):
            return self.data
        return taken(self.data, np.searchsorted(self.places, places))

    def with_gaps(self, places: Ints) -> Any:
        """Return the values at any places, with NaN where there is none."""
        if np.ndim(self.data) > 1 and np.isin(places, self.places).all():
            return self.at(places)
        values = as_pandas(self.data, self.places)
        if np.array_equal(places, self.places):
            return values
        return (values.astype(float) if kind_of(values) == "b" else values).reindex(places)

    def without_gaps(self) -> "ByRow":
        """Return it less the rows whose values are NaN."""
        if np.ndim(self.data) > 1 or not (is_gap := np.asarray(pd.isna(self.data))).any():
            return self
        kept = np.flatnonzero(~is_gap)
        return replace(self, data=taken(self.data, kept), places=self.places[kept])

    def as_if_defined(self) -> "ByRow":
        """Return it with some value, it matters not which, in each row where it is undefined."""
        if not len(self.undefined):
            return self
        places = np.union1d(self.places, self.undefined)
        if not len(self.places):
            return ByRow(pd.Series(1.0, places), places)
        nearest = np.searchsorted(self.places, places).clip(max=len(self.places) - 1)
        return ByRow(aligned(taken(self.data, nearest), places), places)


def aligned(values: Any, places: Ints) -> Any:
    """Label some values by their places. A grouped window's come in the order of the groups."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return np.asarray(values) if isinstance(values, list) else values
    if values.index.nlevels > 1:
        labels = values.index.get_level_values(-1)
        values = values.set_axis(labels).loc[places] if labels.isin(places).all() else values
    return values.set_axis(places)


def is_array(value: Any) -> bool:
    """Say whether a value could have an entry for each row."""
    kinds = pd.Series | pd.DataFrame | pd.Categorical | pd.Index | list
    return isinstance(value, kinds) or (isinstance(value, np.ndarray) and value.ndim > 0)


def kind_of(values: Any) -> str:
    """Return NumPy's letter for the type of an array. Categoricals and all else have "-"."""
    dtype = getattr(values, "dtype", None)
    return "-" if dtype is None or isinstance(dtype, pd.CategoricalDtype) else dtype.kind


def common(first: Ints, second: Ints) -> Ints:
    """Return the places that are in both."""
    return first if np.array_equal(first, second) else np.intersect1d(first, second, True)


def taken(values: Any, rows: Ints) -> Any:
    """Return some rows of an array of any kind, by position."""
    return values.iloc[rows] if isinstance(values, pd.Series | pd.DataFrame) else values[rows]


def as_pandas(values: Any, places: Ints) -> Any:
    """Return an array as a Series or a frame, indexed by its places."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return values
    return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values, places)
