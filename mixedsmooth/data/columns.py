"""One plain type for each column: boolean, int64, float64, dates, durations or categorical."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.data.times import ISO_DATE, iso_dates, require_one_kind
from mixedsmooth.exceptions import InputError, enumerate_few

_LARGEST = 1e100
_UNLIKE = 25.0  # a ratio of two coordinates' spreads, which suggests that their units differ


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


def plain(column: pd.Series, keeps_text: bool = False) -> pd.Series:
    """Convert a column with no missing values to its plain type. ISO text may become dates."""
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
        has_zone = column.map(lambda time: getattr(time, "tzinfo", None) is not None)
        require_one_kind(column, has_zone)
        return pd.to_datetime(column, utc=bool(has_zone.any()))
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if kind == "complex":
        raise _unusable(column)
    labels = column.astype(str).astype("category")
    if keeps_text or not labels.cat.categories.str.fullmatch(ISO_DATE).all():
        return labels
    try:
        return iso_dates(column.astype(str))
    except InputError:
        raise
    except ValueError:  # such as a 30 February, which is refused unless it only names a group
        return labels


def plain_values(values: pd.Series) -> pd.Series:
    """Convert what an expression gives to booleans, integers, floats or labels."""
    if is_labels(values) or (isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"):
        return values
    kind = types.infer_dtype(values.astype(object))
    if kind == "complex":
        raise ValueError("it gives complex numbers")
    if kind in ("boolean", "integer") and not values.hasnans:
        return values.astype(bool if kind == "boolean" else np.int64)
    is_text = kind == "string" or (kind.startswith("mixed") and str in map(type, values))
    return (
        values.map(str, na_action="ignore").astype("category") if is_text else values.astype(float)
    )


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
        culprits = column[~np.isfinite(values)].astype(str).unique().tolist()
        raise InputError(
            f"Column {column.name!r} must be numeric as {role}, but holds "
            f"{enumerate_few(culprits, 4)}. {remedy_for_text(culprits[0])}"
        )
    return values


def remedy_for_text(value: str) -> str:
    """Say how to mend a value of text that stands among numbers."""
    if re.match(r"\d+[-/.]\w+[-/.]\d", value):
        return "Convert dates with pd.to_datetime, and correct any that are impossible."
    if re.fullmatch(r"[-+]?[\d.]*,\d+", value):
        return "For decimal commas, give decimal=',' when you read the file, or write points."
    if re.match(r"[<>≤≥]", value):
        return "Give a value past a limit of detection a number, or mark it as missing."
    return "Correct such values, or mark them as missing."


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
        ordered = values.take(np.argsort(values[:, 0]), axis=0)
        if np.all(ordered[1:, 0] > ordered[:-1, 0]):  # then the first column alone orders them
            return ordered
        ordered = values[np.lexsort(values.T[::-1])]
        return ordered[np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))[: len(values)]]
    distinct = np.unique(values)
    return distinct[_is_new(distinct)]


def _is_new(ordered: Floats) -> Bools:
    """Mark the sorted values that exceed the one before by more than rounding."""
    low, high = ordered[0], ordered[-1]
    tolerance = max(1e-11 * (high - low), 4 * np.spacing(max(abs(low), abs(high))))
    return np.concatenate([[True], np.diff(ordered) > tolerance])


def doubts_about_units(who: str, spreads: Floats, remedy: str) -> tuple[str, ...]:
    """Return a warning if coordinates that should share a unit have very different `spreads`."""
    if not 0 < _UNLIKE * spreads.min() < spreads.max():
        return ()
    return (
        f"{who} takes its coordinates to be in one unit, but one is spread "
        f"{spreads.max() / spreads.min():,.0f} times as widely as another. If their units differ, "
        f"{remedy}.",
    )


def core_span(t: Floats) -> float:
    """Return the range of t, as it would be without a few values far from the rest."""
    low, high = np.quantile(t, [0.02, 0.98], method="nearest")
    whole = float(np.ptp(t))
    return min(1.25 * float(high - low), whole) if high - low > 1e-9 * whole else whole
