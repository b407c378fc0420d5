"""Python values as JSON and arrays, and back.

Text, whole numbers, finite numbers, lists and most dicts are plain JSON. Anything else is an object
whose "@" names one of a closed set of types, so reading a file never imports or calls what it says.
"""

import dataclasses
import datetime
import decimal
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import ContrastsRegistry
from scipy import sparse

from mixedsmooth.covariance import COVARIANCES
from mixedsmooth.covariance.base import Dependence
from mixedsmooth.exceptions import InputError
from mixedsmooth.records import KINDS, Record, Recorded
from mixedsmooth.saving.archive import CONTENTS, array_bytes, array_from
from mixedsmooth.saving.columns import column_from, column_record, index_from, index_record

_TYPE = "@"
_CONTRASTS = {
    name: getattr(ContrastsRegistry, name)
    for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
}


def members_of(contents: Record) -> dict[str, bytes]:
    """Return the members of the zip that holds those contents."""
    files: dict[bytes, str] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, np.bool_ | np.number | np.str_) and value.dtype.kind != "m":
            value = value.item()
        if type(value) in (str, int, bool, type(None)):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {_TYPE: "float", "text": repr(value)}
        if type(value) is list:
            return [*map(encoded, value)]
        if isinstance(value, Mapping) and all(type(key) is str and key != _TYPE for key in value):
            return {key: encoded(item) for key, item in value.items()}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            file = files.setdefault(array_bytes(value), f"arrays/{len(files)}.npy")
            return {_TYPE: "array", "file": file}
        kind, fields = _taken_apart(value)
        return {_TYPE: kind} | encoded(fields)

    try:
        text = json.dumps(encoded(contents), allow_nan=False, separators=(",", ":"))
    except TypeError as error:
        raise InputError(f"This fit cannot be saved: {error}.") from error
    return {CONTENTS: text.encode()} | {file: data for data, file in files.items()}


def contents_of(members: Mapping[str, bytes]) -> Record:
    """Return the contents that some members hold."""

    def decoded(fields: Record) -> Any:
        if (kind := fields.pop(_TYPE, None)) is None:
            return fields
        return array_from(members[fields["file"]]) if kind == "array" else _MAKERS[kind](fields)

    return json.loads(members[CONTENTS], object_hook=decoded)


def _taken_apart(value: Any) -> tuple[str, Record]:
    """Return the name of a value's type, and its fields. `_MAKERS` puts it together again."""
    match value:
        case tuple():
            return "tuple", {"items": [*value]}
        case set() | frozenset():
            return "set", {"items": sorted(value, key=repr)}
        case range():
            return "range", {"items": [value.start, value.stop, value.step]}
        case Mapping():
            return "dict", {"keys": [*value], "values": [*value.values()]}
        case np.ndarray():
            return "objects", {"shape": [*value.shape], "items": [*value.ravel()]}
        case _ if sparse.issparse(value):
            matrix = value if value.format == "csc" else value.tocsr()
            parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
            return matrix.format, parts | {"shape": [*matrix.shape]}
        case Recorded() if value.recorded_as:
            return "record", {"kind": value.recorded_as, "fields": value.record()}
        case Recorded():
            raise TypeError(
                f"{type(value).__name__} has no record. Give the class a kind and its recorded "
                "attributes, as the manual's page on adding a smoother shows"
            )
        case Dependence():
            return "covariance", _covariance_record(value)
    return _pandas_record(value) or _scalar_record(value) or _contrasts_record(value)


def _pandas_record(value: Any) -> tuple[str, Record] | None:
    match value:
        case pd.Index():
            return "index", index_record(value)
        case pd.Series():
            return "series", column_record(value) | {"index": value.index, "name": value.name}
        case pd.DataFrame():
            columns = [column_record(column) for _, column in value.items()]
            return "frame", {"columns": columns, "names": value.columns, "index": value.index}
        case pd.CategoricalDtype():
            return "levels", {"levels": value.categories, "is_ordered": bool(value.ordered)}
        case pd.Interval():
            return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
        case pd.Period():
            return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
        case _ if value is pd.NA or value is pd.NaT:
            return "missing", {"is_time": value is pd.NaT}
    return None


def _scalar_record(value: Any) -> tuple[str, Record] | None:
    match value:
        case datetime.datetime() | datetime.timedelta() | np.datetime64() | np.timedelta64():
            return "time", column_record(pd.Index([value]))
        case datetime.date():
            return "date", {"text": value.isoformat()}
        case datetime.time():
            return "time of day", {"text": value.isoformat()}
        case decimal.Decimal():
            return "decimal", {"text": str(value)}
        case bytes():
            return "bytes", {"text": value.hex()}
    return None


def _contrasts_record(value: Any) -> tuple[str, Record]:
    """Return a factor's contrasts, which is the last kind of value that a fit may hold."""
    for name, kind in _CONTRASTS.items():
        if value is kind:
            return "contrasts", {"name": name, "options": None}
        if type(value) is kind and name == "custom":
            options = {"contrasts": value.contrasts, "names": value.contrast_names}
            return "contrasts", {"name": name, "options": options}
        if type(value) is kind:
            given = [
                f.name for f in dataclasses.fields(kind) if vars(value)[f.name] is not f.default
            ]
            return "contrasts", {"name": name, "options": {key: vars(value)[key] for key in given}}
    raise TypeError(
        f"its data or formula hold {value!r:.60}, and a file cannot hold a {type(value).__name__}. "
        "Convert that to text or numbers before the fit"
    )


def _contrasts_from(fields: Record) -> Any:
    kind = _CONTRASTS[fields["name"]]
    return kind if fields["options"] is None else kind(**fields["options"])


def _covariance_record(covariance: Any) -> Record:
    names = [name for name, kind in COVARIANCES.items() if kind is type(covariance)]
    if not (names and dataclasses.is_dataclass(covariance)):
        raise TypeError(
            f"the covariance {type(covariance).__name__} is not a dataclass in COVARIANCES, so no "
            "file could name it. Put @COVARIANCES.add above the class, and fit again"
        )
    given = [field.name for field in dataclasses.fields(covariance) if field.init]
    return {"name": names[0], "options": {name: getattr(covariance, name) for name in given}}


def supplied(registry: Mapping[str, Any], name: str, what: str) -> Any:
    """Return the class of that name, or refuse a file that needs an extension which is not here."""
    if name not in registry:
        raise InputError(
            f"This fit needs the {what} {name!r}, which is an extension. Import the module that "
            "defines it, and load the file again."
        )
    return registry[name]


def _objects(fields: Record) -> np.ndarray:
    return pd.Series(fields["items"]).to_numpy().reshape(fields["shape"])


def _frame(fields: Record) -> pd.DataFrame:
    columns = {place: column_from(column) for place, column in enumerate(fields["columns"])}
    frame = pd.DataFrame(columns, index=range(len(fields["index"])))
    return frame.set_axis(fields["index"]).set_axis(fields["names"], axis=1)


def _sparse(kind: Any) -> Callable[[Record], Any]:
    def make(fields: Record) -> Any:
        matrix = kind((fields["data"], fields["indices"], fields["indptr"]), tuple(fields["shape"]))
        matrix.check_format()  # compiled loops take its indices on trust
        return matrix

    return make


_MAKERS: dict[str, Callable[[Record], Any]] = {
    "float": lambda fields: float(fields["text"]),
    "tuple": lambda fields: tuple(fields["items"]),
    "set": lambda fields: frozenset(fields["items"]),
    "range": lambda fields: range(*fields["items"]),
    "dict": lambda fields: dict(zip(fields["keys"], fields["values"], strict=True)),
    "objects": _objects,
    "csr": _sparse(sparse.csr_array),
    "csc": _sparse(sparse.csc_array),
    "record": lambda fields: supplied(KINDS, fields["kind"], "basis").restored(fields["fields"]),
    "covariance": lambda fields: supplied(COVARIANCES, fields["name"], "covariance")(
        **fields["options"]
    ),
    "index": index_from,
    "series": lambda fields: pd.Series(column_from(fields), fields["index"], name=fields["name"]),
    "frame": _frame,
    "levels": lambda fields: pd.CategoricalDtype(fields["levels"], fields["is_ordered"]),
    "interval": lambda fields: pd.Interval(**fields),
    "period": lambda fields: pd.Period(**fields),
    "missing": lambda fields: pd.NaT if fields["is_time"] else pd.NA,
    "time": lambda fields: column_from(fields)[0],
    "date": lambda fields: datetime.date.fromisoformat(fields["text"]),
    "time of day": lambda fields: datetime.time.fromisoformat(fields["text"]),
    "decimal": lambda fields: decimal.Decimal(fields["text"]),
    "bytes": lambda fields: bytes.fromhex(fields["text"]),
    "contrasts": _contrasts_from,
}
