"""Converting whatever the user gives as data to a pandas frame, and finding its columns by name."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.data.wide import how_to_reshape
from mixedsmooth.exceptions import InputError, enumerate_few, suggest
from mixedsmooth.files.arrow import as_categorical, with_declared_order
from mixedsmooth.files.formats import DOUBTS, LOOK_ALIKES, NOTES, File
from mixedsmooth.files.notes import Note


def _is_from(data: Any, package: str) -> bool:
    """Say whether the data's class comes from a package, without importing that package."""
    return type(data).__module__.startswith(package)


def is_dask(data: Any) -> bool:
    """Say whether the data are a Dask frame."""
    return _is_from(data, "dask") and type(data).__name__ == "DataFrame"


def as_frame(data: Any) -> pd.DataFrame:
    """Convert a path, a dict, a single row, a Polars frame or an Arrow table to a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return File(data).frame()
    if isinstance(data, pd.Series):  # one row of a frame
        data = data.to_dict()
    if isinstance(data, Mapping):
        try:
            one_row = all(np.ndim(value) == 0 for value in data.values())
            return pd.DataFrame([data] if one_row else dict(data))
        except (ValueError, TypeError) as error:
            raise InputError(f"The dict of columns does not make a table: {error}.") from error
    kind = type(data).__name__
    if _is_from(data, "polars") and kind == "DataFrame":
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    if _is_from(data, "pyarrow") and kind in ("Table", "RecordBatch"):
        # Arrow's own integers stay exact beside a null, where floats could merge long ids.
        frame = data.to_pandas(integer_object_nulls=True, date_as_object=False)
        return with_declared_order(frame, data.schema)
    if _is_from(data, "polars") and kind == "LazyFrame":
        raise InputError("data is a lazy Polars frame. Bring it into memory with collect().")
    if is_dask(data):
        raise InputError(
            "Only fit() takes a Dask frame. Bring this one into memory with compute()."
        )
    raise InputError(
        "data must be a pandas or Polars frame, an Arrow table, a dict of columns or a file's "
        f"path, not {type(data).__module__}.{kind}. Convert it to one of those."
    )


def _from_polars(column: Any) -> pd.Series:
    """Convert a Polars column to pandas.

    Polars' `to_pandas` orders a Categorical by the order of the rows.
    """
    kind = column.dtype.base_type().__name__
    if kind in ("Enum", "Categorical"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=kind == "Enum"))
    if kind == "Datetime" and (zone := column.dtype.time_zone):
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    if column.dtype.is_nested() or (column.dtype.is_integer() and column.has_nulls()):
        return pd.Series(column.to_list(), dtype=object)
    values = column.to_numpy()
    return pd.Series(values.astype("datetime64[s]") if kind == "Date" else values)


def labels_for(frame: pd.DataFrame, name: str) -> list[Any]:
    """List the columns that a name means. A file's header may differ from it in letter case."""
    if frame.columns.inferred_type == "string" and frame.columns.is_unique and name in frame:
        return [name]
    exact = [label for label in frame.columns if label == name]
    if exact or LOOK_ALIKES not in frame.attrs:
        return exact
    return [label for label in frame.columns if str(label).casefold() == name.casefold()]


def column_of(frame: pd.DataFrame, name: str, is_fitted: bool = False) -> pd.Series:
    """Return the one column that a name means. The series keeps the frame's spelling of it.

    If the model `is_fitted` already, a missing column must be added, and no other can be chosen.
    """
    labels = labels_for(frame, name)
    if not labels:
        if name in frame.index.names:
            raise InputError(f"{name!r} is in the index, not a column. Use data.reset_index().")
        guesses = [note[0] for note in frame.attrs.get(NOTES, ()) if "header_line" in note[0]]
        need, remedy = (", which the model needs", "Add it.") if is_fitted else ("", "")
        hints = [suggest(name, frame.columns, remedy), how_to_reshape(name, frame.columns)]
        sentences = [f"The data have no column {name!r}{need}.", *hints, *guesses]
        raise InputError(" ".join(filter(None, sentences)))
    if len(labels) > 1:
        raise InputError(
            f"The data have {len(labels)} columns named {enumerate_few([*dict.fromkeys(labels)])}. "
            "Rename all but one."
        )
    if doubt := frame.attrs.get(DOUBTS, {}).get(labels[0]):
        raise InputError(doubt)
    return as_categorical(frame[labels[0]])


def reading_notes(frame: pd.DataFrame, names: list[str]) -> list[Note]:
    """Return the notes on the file that a frame came from, and on the named columns in it."""
    notes = [Note(*fields) for fields in frame.attrs.get(NOTES, ())]
    used = {None, *(label for name in names for label in labels_for(frame, name))} if notes else ()
    return [*{note.text: note for note in notes if note.column in used}.values()]


def look_alikes(frame: pd.DataFrame, column: pd.Series) -> list[str]:
    """Return two spellings in the column's file that were read as one number, if there are any."""
    is_as_read = column.dtype.kind in "if"
    return frame.attrs.get(LOOK_ALIKES, {}).get(column.name, []) if is_as_read else []
