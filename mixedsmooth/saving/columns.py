"""Pandas' columns, indexes and times as plain records, which no release of pandas can outdate."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.records import Record


def column_record(column: Any) -> Record:
    """Return the values of a Series or of an Index with one level."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {"levels": dtype, "codes": np.asarray(column.array.codes)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return {"numbers": column.to_numpy()}
    if isinstance(dtype, np.dtype | pd.DatetimeTZDtype) and dtype.kind in "mM":
        times = pd.Index(column)
        zone = getattr(times, "tz", None)
        plain = (times if zone is None else times.tz_convert(None)).to_numpy()
        return {"ticks": plain.view(np.int64), "unit": str(plain.dtype), "zone": zone_name(zone)}
    values = column.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(values, skipna=False) != "string":  # where 1 and True would merge
        return {"values": values.tolist(), "codes": None, "dtype": str(dtype)}
    codes, distinct = pd.factorize(values)
    return {"values": distinct.tolist(), "codes": codes, "dtype": str(dtype)}


def column_from(record: Record) -> pd.Index:
    """Return the values of a `column_record`."""
    if "levels" in record:
        return pd.Index(pd.Categorical.from_codes(record["codes"], dtype=record["levels"]))
    if "numbers" in record:
        return pd.Index(record["numbers"])
    if "ticks" in record:
        times, zone = pd.Index(record["ticks"].view(record["unit"])), zone_from(record["zone"])
        return times if zone is None else times.tz_localize("UTC").tz_convert(zone)
    values = pd.Index(record["values"], dtype=object, tupleize_cols=False)
    values = values if record["codes"] is None else values[record["codes"]]
    try:
        return values.astype(record["dtype"])
    except (TypeError, ImportError, NotImplementedError):  # such as Arrow's, without pyarrow
        return values.infer_objects()


def index_record(index: pd.Index) -> Record:
    """Return an index of any kind, with its names."""
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step], "name": index.name}
    if isinstance(index, pd.MultiIndex):
        return {"each": [index.get_level_values(level) for level in range(index.nlevels)]}
    return column_record(index) | {"name": index.name}


def index_from(record: Record) -> pd.Index:
    """Return the index of an `index_record`."""
    if "range" in record:
        return pd.RangeIndex(*record["range"], name=record["name"])
    if "each" in record:
        return pd.MultiIndex.from_arrays(record["each"])
    return column_from(record).set_names([record["name"]])


def zone_name(zone: Any) -> str | float | None:
    """Return a time zone's name in the tz database, or else its fixed offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    if path := re.search(r"zoneinfo/([^']+)'", repr(zone)):  # dateutil's
        return path[1]
    raise TypeError(f"the time zone {zone!r} has no name. Convert to one that has, such as UTC")


def zone_from(name: str | float | None) -> Any:
    """Return what pandas takes for the time zone of a `zone_name`."""
    if name is None or isinstance(name, str):
        return name
    return datetime.timezone(datetime.timedelta(seconds=name)) if name else "UTC"
