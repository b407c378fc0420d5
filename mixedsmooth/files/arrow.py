"""Arrow's tables and Parquet files, whose dictionaries are often in the order of the rows."""

import io
from typing import Any

import pandas as pd

from mixedsmooth.files.notes import Note


def from_parquet(data: bytes, notes: list[Note]) -> pd.DataFrame:
    """Read a Parquet file, with any named index as columns."""
    from pyarrow import parquet, types

    frame, schema = pd.read_parquet(io.BytesIO(data)), parquet.read_schema(io.BytesIO(data))
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    declared = _pandas_categoricals(schema)
    for name in (name for name in frame.columns.unique() if frame[name].ndim == 1):
        column = frame[name]
        if column.dtype.kind == "f" and column.abs().max() >= 2**53 and name in schema.names:
            if types.is_integer(schema.field(name).type):  # floats would merge long ids
                exact = parquet.read_table(io.BytesIO(data), columns=[name])[name]
                frame[name] = pd.array(exact.to_pylist())
        elif name in declared and column.dtype != "category":
            frame[name] = pd.Categorical(column.convert_dtypes())
            text = f"Column {name!r} is a factor of numbers, whose order Parquet does not keep."
            notes.append(Note(text, name))
    return with_declared_order(frame, schema)


def with_declared_order(frame: pd.DataFrame, schema: Any) -> pd.DataFrame:
    """Sort the levels of each factor, unless it is ordered or pandas wrote down their order."""
    declared = _pandas_categoricals(schema)
    for place, (name, column) in enumerate(frame.items()):
        if column.dtype == "category" and not column.cat.ordered and str(name) not in declared:
            frame.isetitem(
                place, column.cat.reorder_categories(column.cat.categories.sort_values())
            )
    return frame


def as_categorical(column: pd.Series) -> pd.Series:
    """Return a column that pandas holds as an ordered Arrow dictionary in pandas' own type."""
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    if not getattr(kind, "ordered", False):
        return column
    import pyarrow as pa

    return pa.array(column).to_pandas().set_axis(column.index).rename(column.name)


def _pandas_categoricals(schema: Any) -> set[str]:
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {str(column["name"]) for column in columns if column["pandas_type"] == "categorical"}
