"""Stata, SPSS and SAS files, whose numeric codes may have labels or stand for missing values."""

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

_SAS_DATA = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_SAS_TRANSPORT = b"HEADER RECORD*******LIB"
_SAS_NUMBERS = r"[DEFZ]?|BEST.?|COMMAX?|NUMX|DOLLAR|EURO|PERCENT|NLNUM"
# The formats of durations in seconds, and of dates in seconds or in days since an origin.
_SAS_TIMES = {
    "durations": r"TIME(AMPM)?|NLTIME|TOD|HHMM|HOUR|MMSS|([BE]|IS)8601T[MZ]",
    "seconds": r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT(DATE|MONYY|WKDATX|YEAR)|([BE]|IS)8601D[TNXZ]",
    "days": (
        r"DATE|NLDATE|([BE]|IS)8601DA|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|"
        r"YEAR|QTR|MONTH|MONNAME|DAY|DOWNAME|JULIAN|(WEEK|WORD)DAT[EX]"
    ),
}
_SPSS_TIMES = {"durations": r"[DM]?TIME", "seconds": r"[AEJS]?DATE|DATETIME|YMDHMS|(MO|Q|WK)YR"}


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
        frame, label_sets = reader.read(), reader.value_labels()
    for name, labels in _stata_labels(data, frame, list(frame), label_sets) if label_sets else ():
        frame[name] = with_labels(frame[name], labels, notes)
    for name in frame:
        if frame[name].dtype == np.float32:  # so that what was typed as 0.1 is 0.1 again
            frame[name] = frame[name].to_numpy().astype(str).astype(float)
    return frame


def _stata_labels(
    data: bytes, codes: pd.DataFrame, names: list[str], label_sets: Mapping[str, Any]
) -> Iterator[tuple[str, Mapping[Any, str]]]:
    """Yield the labels of those of the named columns that have any.

    pandas does not say which set is whose, and fails on all the columns if one repeats a label. So
    that one is found by halving.
    """
    try:
        frame = pd.read_stata(io.BytesIO(data), order_categoricals=False, columns=names)
    except ValueError as error:
        for half in (names[: len(names) // 2], names[len(names) // 2 :]) if names[1:] else ():
            yield from _stata_labels(data, codes, half, label_sets)
        if not names[1:]:
            yield names[0], _repeating_labels(codes[names[0]], label_sets, str(error).splitlines())
        return
    for name in frame.select_dtypes("category"):
        is_first = ~codes[name].duplicated() & codes[name].notna()
        pairs = zip(codes[name][is_first].tolist(), frame[name][is_first], strict=True)
        yield name, {code: label for code, label in pairs if isinstance(label, str)}


def _repeating_labels(
    column: pd.Series, label_sets: Mapping[str, Any], listed: list[str]
) -> Mapping[Any, str]:
    """Return the set that repeats the labels which pandas has `listed`, for codes of this column.

    If several do, it is the one named after the column, or else the codes are their own labels.
    """
    codes, possible = column.dropna().unique().tolist(), {}
    for name, every in label_sets.items():
        labels = {code: every[code] for code in codes if code in every}
        repeated = {label for label, count in Counter(labels.values()).items() if count > 1}
        if repeated and repeated <= {*listed, *map(str.strip, listed)}:
            possible[name] = labels
    first, *others = (
        [possible[column.name]] if column.name in possible else possible.values() or [{}]
    )
    if all(labels == first for labels in others) or all(
        len(labels) < len(codes) for labels in (first, *others)
    ):
        return first
    return {code: f"code {code:g}" for code in codes}


def from_spss(data: bytes, encoding: str | None, notes: list[Note]) -> pd.DataFrame:
    """Read an SPSS file. The codes that it declares to be missing are."""
    import pyreadstat

    frame, about = _read(pyreadstat.read_sav, data, encoding)
    declared = _read(pyreadstat.read_sav, data, encoding, user_missing=True, metadataonly=True)[1]
    for name, ranges in declared.missing_ranges.items():
        codes = [" to ".join(dict.fromkeys(map(str, bounds.values()))) for bounds in ranges]
        notes.append(
            Note(f"In column {name!r}, the file marks {', '.join(codes)} as missing.", name)
        )
    for name, kind in about.original_variable_types.items():
        frame[name] = _timed(frame[name], kind, _SPSS_TIMES, "1582-10-14", notes)
    return _labelled(frame, about.variable_value_labels, notes)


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
    paths = [
        beside for name in (stem, "formats") if (beside := folder / f"{name}.sas7bcat").is_file()
    ]
    catalogue = pyreadstat.read_sas7bcat(str(paths[0]), encoding)[1].value_labels if paths else {}
    catalogue, labels = {_format_name(kind): labels for kind, labels in catalogue.items()}, {}
    for name, kind in about.original_variable_types.items():
        if (key := _format_name(kind)) in catalogue:
            labels[name] = catalogue[key]
        elif any(re.fullmatch(pattern, key) for pattern in _SAS_TIMES.values()):
            frame[name] = _timed(frame[name], kind, _SAS_TIMES, "1960-01-01", notes)
        elif frame[name].dtype.kind == "f" and not re.fullmatch(_SAS_NUMBERS, key):
            text = (
                f"Column {name!r} has the SAS format {key}, but no formats.sas7bcat beside the "
                f"file gives its labels, so it keeps its codes. For a factor, write C({name})."
            )
            notes.append(Note(text, name, warns=True))
    return _labelled(frame, labels, notes)


def _format_name(kind: str | None) -> str:
    return (kind or "").upper().rstrip("0123456789.")  # which give its width


def _read(reader: Callable[..., Any], data: bytes, encoding: str | None, **options: bool) -> Any:
    # pyreadstat would take 30 hours for six in the morning, and leave some dates as numbers.
    return reader(io.BytesIO(data), encoding=encoding, disable_datetime_conversion=True, **options)


def _timed(
    column: pd.Series, kind: str | None, formats: Mapping[str, str], origin: str, notes: list[Note]
) -> pd.Series:
    """Return a column as dates or as a number of days, if its format is among those `formats`."""
    meanings = [
        key for key, pattern in formats.items() if re.fullmatch(pattern, _format_name(kind))
    ]
    if not meanings or column.dtype.kind != "f":
        return column
    if meanings[0] == "durations":
        notes.append(Note(f"The times in column {column.name!r} count in days.", str(column.name)))
        return column / 86_400
    microseconds = np.rint(column.to_numpy() * (86_400 if meanings[0] == "days" else 1) * 1e6)
    return pd.Series(np.datetime64(origin, "us") + microseconds.astype("timedelta64[us]"))


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Any], notes: list[Note]) -> pd.DataFrame:
    for name, column in frame.items():
        column = column.mask(column == "") if column.dtype.kind == "O" else column
        is_coded = name in labels and column.dtype.kind != "M"
        frame[name] = with_labels(column, labels[name], notes) if is_coded else column
    return frame
