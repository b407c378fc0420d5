"""The model of a Dask frame: that of its schema sample, with knots and centring from every row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.data.tally import Tally
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.curves import Curve, Smooth, inner_products
from mixedsmooth.model.model import Model
from mixedsmooth.model.reading import FormulaColumns
from mixedsmooth.model.response import require_usable_rows, usable_rows
from mixedsmooth.model.specification import Specification
from mixedsmooth.partitioned.partitions import Partitions
from mixedsmooth.partitioned.refusals import cluster_columns, require_rowwise
from mixedsmooth.partitioned.schema_sample import SchemaSampler, together
from mixedsmooth.smoothers.basis import Basis, Polynomials

# Past this many distinct values, a sample of them places the knots.
MOST_DISTINCT = 2**20


def model_of(specification: Specification, data: Any, backend: Any) -> "PartitionedModel":
    """Shuffle the rows into the backend's partitions, and code the model on a sample of them."""
    reading = FormulaColumns(specification, data.columns)
    keys = cluster_columns(reading)
    partitions = backend.partitions = Partitions(data, reading.columns, keys)
    frame, tally = SchemaSampler(reading, keys).of(partitions)
    require_usable_rows(tally.rows, tally.dropped, tally.missing, specification)
    if tally.clusters == 1:
        raise InputError(
            "All the rows are one cluster, which Dask cannot share out. Use compute()."
        )
    while True:  # grow the sample until it aliases only the columns that all the rows do
        model = PartitionedModel(specification, frame, backend, tally)
        if model.fixed.is_kept.all():
            return model
        grown = together([frame, partitions.reduce(partial(_unseen, model.light()), together)])
        if len(grown) == len(frame):
            return model
        frame = grown


class PartitionedModel(Model):
    """A model whose rows are those of `frame`, the schema sample, but whose `tally` counts all."""

    def __init__(
        self, specification: Specification, frame: pd.DataFrame, backend: Any, tally: Tally
    ) -> None:
        self.frame, self.tally = frame, tally
        super().__init__(replace(specification, missing="drop"), frame, backend)
        require_rowwise(self)

    def _curves_of(self, smooth: Smooth) -> list[Curve]:
        return smooth.learn(self.table, self.tally.clusters, partial(_PartitionedCurve, self))

    def light(self) -> Model:
        """Return this model on one row, which is cheap to send to the workers."""
        model = self.on(self.frame[:1])
        assert model
        vars(model).update(frame=None, backend=None)
        return model


class _PartitionedCurve(Curve):
    """A curve that takes its distinct values and its centring from every partition."""

    def __init__(self, model: PartitionedModel, *arguments: Any) -> None:
        self._partitions = model.backend.partitions
        memory = model.table.memory
        self._read = partial(usable_rows, inputs=model.inputs, weights=model.weights, memory=memory)
        super().__init__(*arguments)

    def _distinct(self, of_all_levels: bool = False) -> Floats:
        fold, start = self.term.fold, self.t.min()

        def some(t: Floats, by: Floats) -> Floats:
            return fewer_values([fold(t[by != 0], start)])

        return distinct_values(self._reduce(some, fewer_values, of_all_levels))

    def _polynomials(self) -> Polynomials:
        polynomials = self.first_basis.null_space(self.distinct)
        totals = self._reduce(lambda t, _: polynomials.evaluate(t).sum(axis=0), sum)
        polynomials.centre_on(totals / totals[0])
        return polynomials

    def products(self, polynomials: Polynomials, basis: Basis) -> Floats:
        return self._reduce(lambda t, _: inner_products(polynomials, basis, t), sum)

    def _reduce(
        self,
        function: Callable[[Floats, Floats], Floats],
        combine: Any,
        of_all_levels: bool = False,
    ) -> Floats:
        """Apply `function` to each partition's t and multiplier, and combine the results."""
        read, smooth, level = self._read, self.smooth, self.level

        def on_partition(frame: pd.DataFrame) -> Floats | None:
            if not len(table := read(frame)):
                return None
            t, by = smooth.encode(table)
            if level is None:
                return function(t, by)
            is_used = of_all_levels | (by == level)
            return function(t[is_used], np.ones(np.sum(is_used)))

        return self._partitions.reduce(on_partition, combine)


def _unseen(model: Model, frame: pd.DataFrame) -> pd.DataFrame | None:
    """Return a row of the partition for each column that is aliased in the sample but not here."""
    if (local := model.on(frame)) is None:
        return None
    rows, columns = model.fixed.breaches(local.fixed.raw, np.flatnonzero(~model.fixed.is_kept))
    return frame[local.table.used].iloc[rows[np.unique(columns, return_index=True)[1]]]


def fewer_values(parts: Sequence[Floats], most: int | None = None) -> Floats:
    """Return the distinct points or, past `most`, the extremes and those with the least hashes.

    The choice does not depend on how the points were split into `parts`.
    """
    points, most = np.concatenate(parts), most or MOST_DISTINCT
    points = np.unique(points, axis=0 if points.ndim == 2 else None)
    if len(points) <= most:
        return points
    hashes = pd.util.hash_pandas_object(pd.DataFrame(points + 0.0), index=False).to_numpy()
    ends = np.ravel([points.argmin(axis=0), points.argmax(axis=0)])
    return points[np.union1d(np.argpartition(hashes, most)[:most], ends)]
