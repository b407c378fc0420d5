"""Reading a plain CSV file."""

import os
import re

import pandas as pd

from mixedsmooth.exceptions import InputError

# pandas would also read "None" and "null" as missing, but they are often levels of a factor.
_MISSING = ["", "NA", "N/A", "NaN", "nan", "."]
# A float would merge such ids: 007 with 7, or two numbers of more than 15 digits.
_CODE = r"0\d+|\d{16,}"
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T].+)?"
_TOTAL = r"(grand )?(total|sum|mean|average)s?:?"


def read_csv(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A comma-separated UTF-8 file whose first line names the columns."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            text = pd.read_csv(file, header=None, dtype=str, na_filter=False)
    except OSError as error:
        raise InputError(f"Cannot read {os.fspath(path)!r}: {error.strerror}.") from error
    except ValueError as error:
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
    return pd.concat([_typed(body[place]) for place in body], axis=1).set_axis(names, axis=1)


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
        if len(distinct) and distinct.str.fullmatch(_ISO_DATE).all():
            return pd.to_datetime(text, format="ISO8601")
        numbers = text.astype(float)
    except ValueError:
        return text
    return numbers.astype("int64") if text.str.fullmatch(r"-?\d+", na=False).all() else numbers
