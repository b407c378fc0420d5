"""The data frames in an .rds file or an R workspace."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.files.labelled import with_labels
from mixedsmooth.files.notes import Note

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}


class _Classed(NamedTuple):
    """An R object that has a class, with its attributes."""

    value: Any
    attributes: Mapping[str, Any]

    def inherits(self, name: str) -> bool:
        return name in list(self.attributes["class"])


class _AnyClass(dict[str, Any]):
    """Constructors for rdata that keep every class's attributes, where its own drop most."""

    def get(self, name: str, default: Any = None) -> Any:
        return _Classed


def is_r_data(data: bytes) -> bool:
    """Say whether data, once unpacked, begin as R's `saveRDS` or `save` writes them."""
    return bool(re.match(rb"RD[AXB][23]\r?\n|[XB]\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n", data))


def frames_of(data: bytes, encoding: str | None) -> dict[str, tuple[pd.DataFrame, list[Note]]]:
    """Return each data frame by its name, with the notes on it."""
    import rdata

    parsed = rdata.parser.parse_data(data)
    encoding = encoding or parsed.extra.encoding or "utf-8"
    convert = partial(
        rdata.conversion.convert, constructor_dict=_AnyClass(), default_encoding=encoding
    )
    kinds, node = rdata.parser.RObjectType, parsed.object
    objects: dict[str, Any] = {}
    if node.info.type != kinds.LIST:
        whole = convert(node)
        objects = whole if isinstance(whole, dict) else {"data": whole}
    while node.info.type == kinds.LIST:  # a workspace, whose functions and fits may not convert
        if node.value[0].info.type == kinds.VEC and _is_data_frame(convert, node.value[0]):
            objects[convert(node.tag)] = convert(node.value[0])
        node = node.value[1]
    frames = {str(name): value for name, value in objects.items() if isinstance(value, _Classed)}
    return {name: _frame(table) for name, table in frames.items() if table.inherits("data.frame")}


def _is_data_frame(convert: Callable[[Any], Any], node: Any) -> bool:
    attribute = node.attributes
    while attribute is not None and attribute.tag is not None:
        if convert(attribute.tag) == "class":
            return "data.frame" in convert(attribute.value[0]).tolist()
        attribute = attribute.value[1]
    return False


def _frame(table: _Classed) -> tuple[pd.DataFrame, list[Note]]:
    columns, notes = {}, []
    names = [str(name) for name in table.attributes["names"]]
    for name, column in table.value.items():
        values = column.value if isinstance(column, _Classed) else column
        if not hasattr(values, "shape") or values.shape[1:] not in ((), (1,)):
            notes.append(Note(f"Column {str(name)!r} was skipped, since it is a list or a matrix."))
            continue
        series = _series(np.ravel(getattr(values, "values", values))).rename(str(name))
        columns[str(name)] = (
            _typed(series, column, notes) if isinstance(column, _Classed) else series
        )
    kept = [name for name in names if name in columns]  # a name that repeats must still do so
    for name in (name for name, count in Counter(kept).items() if count > 1):
        text = (
            f"The file repeats the name {name!r}, and each such column holds the last one's values."
        )
        notes.append(Note(text, name, warns=True))
    return pd.DataFrame(columns)[kept], notes


def _series(values: Any) -> pd.Series:
    """Return an R vector, whose missing integers and booleans rdata has masked."""
    if values.dtype.kind in "UO":
        return pd.Series([_text(value) for value in values.tolist()])
    series = pd.Series(
        np.ma.getdata(values).astype(np.int64 if values.dtype.kind == "i" else values.dtype)
    )
    return series.mask(np.ma.getmaskarray(values)) if np.ma.is_masked(values) else series


def _text(value: Any) -> Any:
    if isinstance(value, bytes):  # which rdata could not decode
        raise InputError("its text is not in the encoding that it declares. Give its encoding")
    return np.nan if value is None else str(value)


def _typed(column: pd.Series, source: _Classed, notes: list[Note]) -> pd.Series:
    about = source.attributes
    if source.inherits("factor"):
        levels = _series(np.ravel(about["levels"]))
        labels = column.map(dict(enumerate(levels, 1)))
        return pd.Series(pd.Categorical(labels, levels.dropna(), source.inherits("ordered")))
    if source.inherits("Date"):
        return pd.to_datetime(column, unit="D")
    if source.inherits("POSIXct"):
        zone = next(iter(about.get("tzone", ())), "") or "UTC"
        return pd.to_datetime(column, unit="s", utc=True).dt.tz_convert(str(zone))
    if source.inherits("difftime"):
        return pd.to_timedelta(column * _SECONDS[about["units"][0]], unit="s")
    if source.inherits("integer64"):  # which bit64 keeps in the bits of a double
        whole = pd.Series(column.to_numpy().view(np.int64), dtype="Int64")
        return whole.mask(whole == np.iinfo(np.int64).min)
    if "na_values" in about or "na_range" in about:  # as haven keeps SPSS's
        codes = np.asarray(about.get("na_values", []))
        is_missing = column.isin(codes) | (
            "na_range" in about and column.between(*about["na_range"])
        )
        listed = enumerate_few(column[is_missing].unique().tolist())
        notes.append(Note(f"In column {column.name!r}, {listed} is missing.", str(column.name)))
        column = column.mask(is_missing)
    if (labels := about.get("labels")) is not None:
        names = map(str, labels.coords[labels.dims[0]].values) if hasattr(labels, "coords") else ()
        return with_labels(
            column, dict(zip(np.asarray(labels).tolist(), names, strict=False)), notes
        )
    return column
