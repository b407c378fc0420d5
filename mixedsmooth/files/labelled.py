"""Stata, SPSS and SAS files, whose numeric codes may have labels or stand for missing values."""

import datetime
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.files.notes import Note
from mixedsmooth.files.workbooks import in_days

_SAS_DATA = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_SAS_TRANSPORT = b"HEADER RECORD*******LIB"
_SAS_OWN_FORMATS = re.compile(
    r"[DEFZ]?|BEST.?|COMMAX?|NUMX|DOLLAR|EURO|PERCENT|YEAR|HOUR|TOD|HHMM|"
    r"(DATE|DT|TIME|YY|MM|DD|MON|WEEKD|WORDD|NL|[BE]8601|IS8601).*"
)


def is_stata(data: bytes) -> bool:
    """Say whether the data begin as a .dta file does."""
    return data.startswith(b"<stata_dta>") or (b"f" <= data[:1] <= b"s" and data[2:4] == b"\1\0")


def is_spss(data: bytes) -> bool:
    """Say whether the data begin as a .sav or .zsav file does."""
    return data.startswith((b"$FL2", b"$FL3"))


def is_sas(data: bytes) -> bool:
    """Say whether the data begin as a .sas7bdat or .xpt file does."""
    return data.startswith((_SAS_DATA, _SAS_TRANSPORT))


def with_labels(column: pd.Series, labels: Mapping[Any, str], notes: list[Note]) -> pd.Series:
    """Return a column as a factor in the order of its codes, if every one has a label."""
    name, codes = str(column.name), sorted(column.dropna().unique().tolist())
    named = [labels[code] for code in codes if code in labels]
    if len(named) < len(codes) or not codes:
        if named:  # a measurement may have a label for a special value, and is not a factor
            pairs = [
                f"{code:g}={labels[code]}" for code in codes if code in labels and code != str(code)
            ]
            text = (
                f"Column {name!r} keeps its codes, since only some have a label: "
                f"{enumerate_few(pairs or named, 4)}. For a factor, write C({name})."
            )
            notes.append(Note(text, name))
        return column
    if shared := [label for label, count in Counter(named).items() if count > 1]:
        text = f"Several codes of {name!r} share the label {enumerate_few(shared)}, and are merged."
        notes.append(Note(text, name, warns=True))
    notes.append(Note(f"Column {name!r} was read by its value labels, as a factor.", name))
    return pd.Series(pd.Categorical(column.map(labels), [*dict.fromkeys(named)]), column.index)


def from_stata(data: bytes, notes: list[Note]) -> pd.DataFrame:
    """Read a Stata file with pandas."""
    with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
        frame, label_sets = reader.read(), list(reader.value_labels().values())
    for name, labels in _stata_labels(data, frame, list(frame), label_sets) if label_sets else ():
        frame[name] = with_labels(frame[name], labels, notes)
    for name in frame:
        if frame[name].dtype == np.float32:  # so that what was typed as 0.1 is 0.1 again
            frame[name] = frame[name].to_numpy().astype(str).astype(float)
    return frame


def _stata_labels(
    data: bytes, codes: pd.DataFrame, names: list[str], label_sets: list[Any]
) -> Iterator[tuple[str, Mapping[Any, str]]]:
    """Yield the labels of those of the named columns that have any.

    pandas does not say which set is whose, and fails on all the columns if one repeats a label. So
    that one is found by halving.
    """
    try:
        frame = pd.read_stata(io.BytesIO(data), order_categoricals=False, columns=names)
    except ValueError:
        for half in (names[: len(names) // 2], names[len(names) // 2 :]) if names[1:] else ():
            yield from _stata_labels(data, codes, half, label_sets)
        if not names[1:]:
            yield (
                names[0],
                _repeating_labels(codes[names[0]].dropna().unique().tolist(), label_sets),
            )
        return
    for name in frame.select_dtypes("category"):
        is_first = ~codes[name].duplicated() & codes[name].notna()
        pairs = zip(codes[name][is_first].tolist(), frame[name][is_first], strict=True)
        yield name, {code: label for code, label in pairs if isinstance(label, str)}


def _repeating_labels(codes: list[Any], label_sets: list[Any]) -> Mapping[Any, str]:
    """Return the set that gives two of the codes one label. If several do, the codes stay apart."""
    used = [{code: own[code] for code in codes if code in own} for own in label_sets]
    used = [own for own in used if len(set(own.values())) < len(own)] or [{}]
    if all(own == used[0] for own in used) or all(len(own) < len(codes) for own in used):
        return used[0]
    return {code: f"{code:g}" for code in codes}


def from_spss(data: bytes, encoding: str | None, notes: list[Note]) -> pd.DataFrame:
    """Read an SPSS file. The codes that it declares to be missing are."""
    import pyreadstat

    frame, about = _read(pyreadstat.read_sav, data, encoding)
    declared = _read(pyreadstat.read_sav, data, encoding, user_missing=True, metadataonly=True)[1]
    for name, ranges in declared.missing_ranges.items():
        codes = [" to ".join(dict.fromkeys(map(str, own.values()))) for own in ranges]
        notes.append(
            Note(f"In column {name!r}, the file marks {', '.join(codes)} as missing.", name)
        )
    return _converted(frame, about.variable_value_labels, notes)


def from_sas(data: bytes, path: Path, encoding: str | None, notes: list[Note]) -> pd.DataFrame:
    """Read a SAS file, with the value labels of any catalogue beside it."""
    import pyreadstat

    reader = pyreadstat.read_xport if data.startswith(_SAS_TRANSPORT) else pyreadstat.read_sas7bdat
    if data.startswith(_SAS_TRANSPORT) and data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("it holds several data sets. Export each to a file of its own")
    if data.startswith(_SAS_TRANSPORT) and len(data) % 80:  # it does not say how many rows it has
        raise ValueError("it ends within a record")
    frame, about = _read(reader, data, encoding)
    folder, stem = path.expanduser().parent, path.name.partition(".")[0]
    paths = [own for name in (stem, "formats") if (own := folder / f"{name}.sas7bcat").is_file()]
    catalogue = pyreadstat.read_sas7bcat(str(paths[0]), encoding)[1].value_labels if paths else {}
    catalogue, labels = {_format_name(kind): own for kind, own in catalogue.items()}, {}
    for name, kind in about.original_variable_types.items():
        if (key := _format_name(kind or "")) in catalogue:
            labels[name] = catalogue[key]
        elif frame[name].dtype.kind == "f" and not _SAS_OWN_FORMATS.fullmatch(key):
            text = (
                f"Column {name!r} has the SAS format {key}, but no formats.sas7bcat beside the "
                f"file gives its labels, so it keeps its codes. For a factor, write C({name})."
            )
            notes.append(Note(text, name, warns=True))
    return _converted(frame, labels, notes)


def _format_name(kind: str) -> str:
    return kind.upper().rstrip("0123456789.")  # which give its width


def _read(reader: Callable[..., Any], data: bytes, encoding: str | None, **options: bool) -> Any:
    return reader(io.BytesIO(data), encoding=encoding, dates_as_pandas_datetime=True, **options)


def _converted(frame: pd.DataFrame, labels: Mapping[str, Any], notes: list[Note]) -> pd.DataFrame:
    for name in frame:
        column = frame[name]
        if isinstance(next(iter(column.dropna()), None), datetime.time):
            column = column.map(in_days, na_action="ignore").astype(float)
            notes.append(Note(f"The times of day in column {name!r} count in days.", name))
        elif column.dtype.kind == "O":
            column = column.mask(column == "")
        frame[name] = with_labels(column, labels[name], notes) if name in labels else column
    return frame
