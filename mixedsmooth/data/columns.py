"""One plain type for each column: boolean, int64, float64, dates, durations or categorical."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.exceptions import InputError

_DAY = pd.Timedelta(days=1)
_LARGEST = 1e100
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T].+)?"


def is_missing(column: pd.Series) -> Bools:
    """Mark the rows that hold a null of any kind, or blank text."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "bif":
        return np.isnan(column.to_numpy())
    missing = column.isna().to_numpy(dtype=bool)
    if types.is_float_dtype(column.dtype):  # a nullable column can hold NaN beside its nulls
        return missing | np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if types.is_object_dtype(column.dtype) or types.is_string_dtype(column.dtype):
        try:
            distinct = column.unique()
        except TypeError as error:
            raise _unusable(column) from error
        if blanks := [text for text in distinct if isinstance(text, str) and not text.strip()]:
            return missing | column.isin(blanks).to_numpy(dtype=bool)
    return missing


def plain(column: pd.Series) -> pd.Series:
    """Convert a column with no missing values to its plain type."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if isinstance(dtype, np.dtype | pd.DatetimeTZDtype) and dtype.kind in "mM":
        return column
    if dtype in (np.dtype("int64"), np.dtype("float64")):
        return _finite(column)
    kind = {"b": "boolean", "i": "integer", "u": "integer", "f": "floating"}.get(dtype.kind)
    if kind is None:
        column = column.astype(object)
        kind = types.infer_dtype(column)
    if kind == "boolean":
        return column.astype(bool)
    if kind == "integer":
        fits = int(column.min()) >= -(2**63) and int(column.max()) < 2**63
        return column.astype("int64" if fits else "category")
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return _finite(column.astype("float64"))
    if kind in ("date", "datetime", "datetime64"):
        zoned = getattr(column.iloc[0], "tzinfo", None) is not None
        return pd.to_datetime(column, utc=zoned)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if kind == "complex":
        raise _unusable(column)
    labels = column.astype(str).astype("category")
    if labels.cat.categories.str.fullmatch(_ISO_DATE).all():
        with contextlib.suppress(ValueError):
            return pd.to_datetime(column, format="ISO8601")
    return labels


def is_labels(column: pd.Series) -> bool:
    """Say whether the column is categorical."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def parse_numbers(labels: pd.Series) -> Floats:
    """Return a categorical column's rows as numbers, with NaN where the label is not one."""
    levels = pd.to_numeric(labels.cat.categories.astype(str), errors="coerce")
    return levels.to_numpy(dtype=float, na_value=np.nan)[labels.cat.codes.to_numpy()]


def as_numbers(column: pd.Series, role: str) -> Floats:
    """Return as floats a plain column that is not dates or durations. Messages name its `role`."""
    if not is_labels(column):
        return column.to_numpy(dtype=float, copy=True)
    values = parse_numbers(column)
    if not np.isfinite(values).all():
        culprit = str(column.iloc[int(np.argmin(np.isfinite(values)))])
        hint = " Dates need pd.to_datetime." if re.match(r"\d+[-/.]\w+[-/.]\d", culprit) else ""
        raise InputError(
            f"Column {column.name!r} must be numeric as {role}, but holds {culprit!r}. "
            f"Correct that value, or mark it as missing.{hint}"
        )
    return values


def _finite(column: pd.Series) -> pd.Series:
    """Return the column, refusing a value that is infinite or too large to compute with."""
    values = column.to_numpy()
    if len(values) and values.min() > -_LARGEST and values.max() < _LARGEST:
        return column
    if count := int(np.isinf(values).sum()):
        raise InputError(
            f"Column {column.name!r} has an infinite value in {count} of its rows. "
            "Correct them, or mark them as missing."
        )
    for value in values[np.abs(values) >= _LARGEST][:1]:
        raise InputError(
            f"Column {column.name!r} holds {value:g}, which is too large to compute with. Change "
            "its units or, if that stands for a missing value, mark it as one."
        )
    return column


def _unusable(column: pd.Series) -> InputError:
    wanted = "one real number, date or label in each row"
    return InputError(f"Column {column.name!r} must hold {wanted}.")


@dataclass(frozen=True)
class Clock:
    """The conversion of dates or durations to elapsed days, and back."""

    origin: Any  # the earliest date, or a zero duration

    @classmethod
    def for_each(cls, columns: Mapping[str, pd.Series]) -> dict[str, "Clock | None"]:
        """Return a clock for each column of dates or durations, and None for the others.

        Dates share one origin, so that a formula can subtract one column from another.
        """
        dates = [column for column in columns.values() if column.dtype.kind == "M"]
        starts = [pd.to_datetime(column.min(), utc=True) for column in dates]
        clocks: dict[str, Clock | None] = dict.fromkeys(columns)
        for name, column in columns.items():
            if column.dtype.kind == "M":
                clocks[name] = cls(min(starts).tz_convert(column.dt.tz))
            elif column.dtype.kind == "m":
                clocks[name] = cls(pd.Timedelta(0))
        return clocks

    def days(self, column: pd.Series) -> Floats:
        """Return the days since the origin, refusing a column of another kind than the fit's."""
        dated = isinstance(self.origin, pd.Timestamp)
        wanted = "dates" if dated else "durations"
        if is_labels(column):
            try:
                text = column.astype(str)
                column = pd.to_datetime(text, format="ISO8601") if dated else pd.to_timedelta(text)
            except ValueError as error:
                example = "2020-03-31" if dated else "'3 days'"
                raise InputError(
                    f"{column.name!r} must hold {wanted}, or text such as {example} in every row."
                ) from error
        if column.dtype.kind != ("M" if dated else "m"):
            raise InputError(f"{column.name!r} held {wanted} in the fit, so it must here too.")
        if dated and (column.dt.tz is None) != (self.origin.tz is None):
            zone = "no time zone" if self.origin.tz is None else f"the time zone {self.origin.tz}"
            raise InputError(f"{column.name!r} had {zone} in the fit. Give these dates the same.")
        return ((column - self.origin) / _DAY).to_numpy(dtype=float, copy=True)

    def display(self, days: Floats) -> pd.Index:
        """Turn elapsed days back into dates or durations."""
        return self.origin + pd.to_timedelta(days, unit="D").round("us")


def merge_close(values: Floats) -> Floats:
    """Make equal the values that differ only by rounding, such as 0.1 + 0.2 and 0.3."""
    distinct, position = np.unique(values, return_inverse=True)
    return distinct[np.maximum.accumulate(_is_new(distinct) * np.arange(len(distinct)))][position]


def rank_of_values(values: Floats) -> Ints:
    """Return each value's place among the `distinct_values`."""
    distinct, position = np.unique(values, return_inverse=True)
    return (np.cumsum(_is_new(distinct)) - 1)[position]


def distinct_values(values: Floats) -> Floats:
    """Return the sorted values or points. Values that differ only by rounding count as one."""
    if values.ndim > 1:
        ordered = values[np.lexsort(values.T[::-1])]
        return ordered[np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))[: len(values)]]
    distinct = np.unique(values)
    return distinct[_is_new(distinct)]


def _is_new(ordered: Floats) -> Bools:
    """Mark the sorted values that exceed the one before by more than rounding."""
    low, high = ordered[0], ordered[-1]
    tolerance = max(1e-11 * (high - low), 4 * np.spacing(max(abs(low), abs(high))))
    return np.concatenate([[True], np.diff(ordered) > tolerance])


def core_span(t: Floats) -> float:
    """Return the range of t, as it would be without a few values far from the rest."""
    low, high = np.quantile(t, [0.02, 0.98], method="nearest")
    whole = float(np.ptp(t))
    return min(1.25 * float(high - low), whole) if high - low > 1e-9 * whole else whole
