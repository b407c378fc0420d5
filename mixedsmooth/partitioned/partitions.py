"""A Dask frame with each cluster in one partition. This is the only importer of Dask."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import futures_of

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.data.frames import column_of
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.progress_bar import tick

PartitionTask = Callable[[pd.DataFrame], Any]

# Each row carries its cluster's hash, its place in the user's frame, and its label there.
KEY, PLACE, LABEL = "mixedsmooth key", "mixedsmooth place", "mixedsmooth label"

_MOST_ROWS = 250_000  # in a partition; a pass needs some 700 bytes for each
_FAN_IN = 8
_PLACES = 2**36  # for each of the user's partitions


class Partitions:
    """The `columns` of `data`, shuffled by `keys` and kept on the cluster. A copy has no rows.

    Dask remembers how each partition was made, and makes it again if its worker is lost.
    """

    def __init__(self, data: Any, columns: Sequence[str], keys: Sequence[str]) -> None:
        for name in columns:
            column_of(data._meta, name)
        self._given = data = data[list(columns)]
        for name in columns:  # every partition must order the levels alike
            if isinstance(data[name].dtype, pd.CategoricalDtype) and not data[name].cat.known:
                data = data.assign(**{name: _with_known_levels(data[name])})
        data = data.optimize()  # which may merge partitions
        self._divisions, self._index_names = data.divisions, list(data._meta.index.names)
        tag = dask.delayed(_tagged, pure=False)
        parts = [tag(part, number, keys) for number, part in enumerate(data.to_delayed())]
        frame = dd.from_delayed(parts, _tagged(data._meta, 0, keys), verify_meta=False)
        if keys:
            count = max(len(parts), math.ceil(len(data) / _MOST_ROWS))
            frame = frame.shuffle(KEY, ignore_index=True, npartitions=count)
        self._frame = frame.map_partitions(_in_order, meta=_in_order(frame._meta)).persist()
        self._held: list[Any] | None = self._frame.to_delayed()

    def reduce(self, function: PartitionTask, combine: Callable[..., Any]) -> Any:
        """Apply `function` to each partition, and merge the results up a tree.

        `combine` takes a list of results. None stands for a partition with nothing to give.
        """

        def merged(*results: Any) -> Any:
            present = [result for result in results if result is not None]
            return combine(present) if present else None

        tick()
        results, merge = [*map(_lazy(function), self._parts)], _lazy(merged)
        while len(results) > _FAN_IN:
            results = [merge(*results[k : k + _FAN_IN]) for k in range(0, len(results), _FAN_IN)]
        return _unless_failed(merge(*results).compute())

    def sum(self, function: PartitionTask) -> Any:
        """Return the total of `function` over the partitions. Tuples add up entry by entry."""
        return self.reduce(function, _sum)

    def frames(self, function: PartitionTask, empty: pd.DataFrame) -> Any:
        """Return the results as a lazy frame. `empty` gives their columns, and stands for None."""

        def checked(result: Any) -> pd.DataFrame:
            return empty if result is None else _unless_failed(result)

        parts = map(dask.delayed(checked, pure=False), map(_lazy(function), self._parts))
        return dd.from_delayed([*parts], empty, verify_meta=False)

    def by_row(
        self, function: Callable[[pd.DataFrame], tuple[Any, Floats] | None], name: str
    ) -> Any:
        """Return a lazy Series in the user's order and partitions.

        `function` returns which of a partition's rows have values, and those values.
        """

        def with_places(frame: pd.DataFrame) -> pd.DataFrame:
            rows, values = (len(frame) and function(frame)) or (slice(0), np.empty(0))
            return frame[[PLACE]].iloc[rows].assign(**{name: values}).reset_index()

        self._require_rows()
        empty = with_places(self._frame._meta)
        divisions = [number * _PLACES for number in range(len(self._divisions))]
        placed = self.frames(with_places, empty).set_index(PLACE, divisions=divisions)
        relabel = dask.delayed(_relabelled, pure=False)
        parts = [relabel(part, name, self._index_names) for part in placed.to_delayed()]
        meta = _relabelled(empty, name, self._index_names)
        known = self._divisions if self._divisions[0] is not None else None
        return dd.from_delayed(parts, meta, divisions=known, verify_meta=False)

    @property
    def given(self) -> Any:
        """The columns as they came. Dask knows how to line up what is made from them alone."""
        self._require_rows()
        return self._given

    @cached_property
    def has_repeated_labels(self) -> bool:
        """Whether any label occurs twice in the user's index."""
        labels = self._frame.map_partitions(_label_hashes, meta=(None, "uint64"))
        return bool(self._parts and labels.nunique().compute() < len(self._frame))

    @property
    def _parts(self) -> Any:
        self._require_rows()
        if any(future.client.status != "running" for future in futures_of(self._frame)[:1]):
            raise InputError(
                "This needs the rows that the fit kept on a Dask cluster, whose Client has closed. "
                "Compute it while that is open."
            )
        return self._held

    def _require_rows(self) -> None:
        if self._held is None:
            raise InputError("A pickled fit to a Dask frame has no rows. Use predict().")

    def __getstate__(self) -> dict[str, Any]:
        return {"_held": None}


def each_partition(data: Any, function: Callable[[pd.DataFrame], pd.Series], name: str) -> Any:
    """Return a lazy Series of floats with the partitions of `data`, from `function` of each."""

    def checked(frame: pd.DataFrame, task: _Guarded) -> pd.Series:
        return _unless_failed(task(frame))

    task = dask.delayed(_Guarded(function), pure=False, traverse=False)
    return data.map_partitions(checked, task, meta=pd.Series([], data._meta.index, float, name))


def _with_known_levels(column: Any) -> Any:
    """Set the levels in order of appearance, as compute() does. Dask's as_known() mixes them."""
    first, *rest = dask.compute(*(part.cat.categories for part in column.to_delayed()))
    return column.cat.set_categories(first.append(rest).unique())


def _tagged(frame: pd.DataFrame, number: int, keys: Sequence[str]) -> pd.DataFrame:
    """Add the columns `KEY`, `PLACE` and `LABEL` to the user's partition of that `number`."""
    places = number * _PLACES + np.arange(len(frame))
    columns = {name: _hashes(frame[name]) for name in keys}
    hashes = pd.util.hash_pandas_object(pd.DataFrame(columns or {PLACE: places}), index=False)
    tags = {KEY: hashes.to_numpy(np.uint32), PLACE: places}
    for level, name in enumerate(_labels(frame.index.nlevels)):
        tags[name] = frame.index.get_level_values(level).array
    return frame.reset_index(drop=True).assign(**tags)


def _labels(levels: int) -> list[str]:
    """Name the columns that hold the levels of the user's index."""
    return [f"{LABEL} {level}" for level in range(levels)]


def _hashes(column: pd.Series) -> Ints:
    """Return hashes that agree for equal values, whatever type each partition holds them in."""
    codes, values = pd.factorize(column)
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if values.dtype.kind in "mM":
        values = pd.Index(values.as_unit("s").asi8)
    is_numeric = values.dtype.kind in "biuf"
    numbers = values.to_numpy(float) if is_numeric else np.array([*map(_as_float, values.tolist())])
    hashes, is_text = pd.util.hash_array(numbers + 0.0), np.isnan(numbers)
    hashes[is_text] = pd.util.hash_array(np.array([*map(str, values[is_text])], dtype=object))
    return np.append(hashes, np.uint64(0))[codes]  # a missing value has the code -1


def _label_hashes(frame: pd.DataFrame) -> pd.Series:
    return pd.util.hash_pandas_object(frame.index).reset_index(drop=True)


def _as_float(value: Any) -> float:
    """Return the nearest float, or NaN. How `pd.to_numeric` rounds depends on the other values."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Restore the user's order. A shuffle's order of arrival would show in the last digits."""
    return frame.sort_values(PLACE).set_index([name for name in frame if name.startswith(LABEL)])


def _lazy(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a delayed `function` that goes to the workers once, however many tasks call it."""
    shared = dask.delayed(_Guarded(function), pure=False, traverse=False)
    return partial(dask.delayed(operator.call, pure=False), shared)


class _Guarded:
    """A function whose arguments are hidden from Dask, which would search them and hash them.

    A refusal is returned and not raised, since a worker would log it as a crash.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        for failure in (argument for argument in arguments if isinstance(argument, Exception)):
            return failure
        try:
            with one_thread(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                return self._function(*arguments)
        except (InputError, np.linalg.LinAlgError) as error:
            return error


def _unless_failed(result: Any) -> Any:
    """Return the result of a `_Guarded` function, or raise the refusal that it returned."""
    if isinstance(result, Exception):
        raise result
    return result


def _sum(results: Sequence[Any]) -> Any:
    if isinstance(results[0], tuple):
        return tuple(_sum(entries) for entries in zip(*results, strict=True))
    return reduce(operator.add, results)


def _relabelled(frame: pd.DataFrame, name: str, index_names: list[Any]) -> pd.Series:
    return frame.set_index(_labels(len(index_names)))[name].rename_axis(index_names)
