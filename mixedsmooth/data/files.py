"""Reading a plain CSV file."""

import csv
import os
import re
from typing import TextIO

import pandas as pd

from mixedsmooth.exceptions import InputError

LOOK_ALIKES = "mixedsmooth.look_alikes"  # a key of the frame's attrs

# pandas would also read "None" and "null" as missing, but they are often levels of a factor.
_MISSING = ["", "NA", "N/A", "NaN", "nan", "."]
# A float would merge such ids: 007 with 7, or two numbers of more than 15 digits.
_CODE = r"0\d+|\d{16,}"
_TOTAL = r"(grand )?(total|sum|mean|average)s?:?"


def read_csv(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A comma-separated UTF-8 file whose first line names the columns."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            text = pd.read_csv(file, header=None, dtype=str, na_filter=False)
            if text.iloc[:, -1].eq("").any():
                file.seek(0)
                _refuse_short_rows(file, text.shape[1])
    except OSError as error:
        raise InputError(f"Cannot read {os.fspath(path)!r}: {error.strerror}.") from error
    except (ValueError, csv.Error) as error:
        raise InputError(
            f"Cannot read {os.fspath(path)!r} as a comma-separated UTF-8 file "
            f"({str(error).strip()}). Save it in that form."
        ) from error
    names = [name.strip() for name in text.iloc[0]]
    if len(names) == 1 and any(separator in names[0] for separator in ";\t"):
        raise InputError(
            f"{os.fspath(path)!r} is not separated by commas: its header is {names[0][:60]!r}. "
            "Save it as comma-separated values with decimal points."
        )
    body = text.iloc[1:].apply(lambda column: column.str.strip())
    body = body[body.ne("").any(axis=1)].reset_index(drop=True)
    _refuse_totals(body, path)
    columns = [_typed(body[place]) for place in body]
    frame = pd.concat(columns, axis=1).set_axis(names, axis=1)
    pairs = zip(names, map(_look_alikes, (body[place] for place in body), columns), strict=True)
    frame.attrs[LOOK_ALIKES] = {name: pair for name, pair in pairs if pair}
    return frame


def _refuse_short_rows(file: TextIO, width: int) -> None:
    """pandas would pad them at the end, whichever field was left out."""
    reader = csv.reader(file)
    for fields in reader:
        if len(fields) < width and "".join(fields).strip():
            raise ValueError(f"line {reader.line_num} has {len(fields)} fields, not {width}")


def _look_alikes(text: pd.Series, typed: pd.Series) -> list[str]:
    """Two spellings of one number, such as 1.1 and 1.10, which as ids may be two subjects."""
    numbers = typed[~text.duplicated()].dropna()
    twins = numbers[numbers.duplicated(keep=False)].sort_values(kind="stable")
    return text[twins.index[:2]].tolist() if typed.dtype.kind == "f" else []


def _refuse_totals(body: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """A spreadsheet's closing row of totals would be fitted as one more subject."""
    for place, label in body.iloc[-1].items() if len(body) else ():
        if re.fullmatch(_TOTAL, label, re.IGNORECASE) and body[place].eq(label).sum() == 1:
            raise InputError(
                f"The last row of {os.fspath(path)!r} is labelled {label!r}, so it seems to "
                "summarise the others. Delete it, or relabel it if it is an observation."
            )


def _typed(text: pd.Series) -> pd.Series:
    text = text.mask(text.isin(_MISSING))
    distinct = text.dropna().drop_duplicates()
    if distinct.str.fullmatch(_CODE).any():
        return text
    if len(distinct) and distinct.str.lower().isin(["true", "false"]).all():
        return text.str.lower().map({"true": True, "false": False})
    try:
        numbers = text.astype(float)
    except ValueError:
        return text
    return numbers.astype("int64") if text.str.fullmatch(r"-?\d+", na=False).all() else numbers
