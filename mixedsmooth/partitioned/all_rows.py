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
from mixedsmooth.model.response import require_rows, usable_rows
from mixedsmooth.model.specification import Specification
from mixedsmooth.partitioned.partitions import Partitions
from mixedsmooth.partitioned.refusals import cluster_columns, require_rowwise
from mixedsmooth.partitioned.schema_sample import SchemaSampler, together
from mixedsmooth.smoothers.basis import Basis, Polynomials

# Past this many distinct values, a sample of them places the knots.
MOST_DISTINCT = 2**20


def fewer_values(parts: Sequence[Floats], most: int | None = None) -> Floats:
    """The distinct points with the smallest hashes, and the extremes, however they were split."""
    points, most = np.concatenate(parts), most or MOST_DISTINCT
    points = np.unique(points, axis=0 if points.ndim == 2 else None)
    if len(points) <= most:
        return points
    hashes = pd.util.hash_pandas_object(pd.DataFrame(points + 0.0), index=False).to_numpy()
    ends = np.ravel([points.argmin(axis=0), points.argmax(axis=0)])
    return points[np.union1d(np.argpartition(hashes, most)[:most], ends)]


class _PartitionedCurve(Curve):
    def __init__(self, model: "PartitionedModel", *arguments: Any) -> None:
        self._partitions, table = model.backend.partitions, model.table
        self._read = partial(
            usable_rows, names=table.names, weights=model.specification.weights, clocks=table.clocks
        )
        super().__init__(*arguments)

    def _reduce(self, function: Callable[[Floats, Floats], Floats], combine: Any) -> Floats:
        """`function` takes a partition's t and multiplier."""
        read, smooth, level = self._read, self.smooth, self.level

        def of(frame: pd.DataFrame) -> Floats | None:
            if not len(table := read(frame)):
                return None
            t, by = smooth.encode(table)
            return (
                function(t, by)
                if level is None
                else function(t[by == level], by[by == level] * 0 + 1)
            )

        return self._partitions.reduce(of, combine)

    def _distinct(self) -> Floats:
        fold, start = self.term.fold, self.t.min()
        points = self._reduce(lambda t, by: fewer_values([fold(t[by != 0], start)]), fewer_values)
        return distinct_values(points)

    def _polynomials(self) -> Polynomials:
        polynomials = self.first_basis.null_space(self.distinct)
        totals = self._reduce(lambda t, _: polynomials.evaluate(t).sum(axis=0), sum)
        polynomials.centre_on(totals / totals[0])
        return polynomials

    def products(self, polynomials: Polynomials, basis: Basis) -> Floats:
        return self._reduce(lambda t, _: inner_products(polynomials, basis, t), sum)


class PartitionedModel(Model):
    """Its rows are those of `frame`, the schema sample. Its `tally` counts them all."""

    def __init__(
        self, specification: Specification, frame: pd.DataFrame, backend: Any, tally: Tally
    ) -> None:
        self.frame, self.tally = frame, tally
        super().__init__(replace(specification, missing="drop"), frame, backend)
        require_rowwise(self)

    def _curves_of(self, smooth: Smooth) -> list[Curve]:
        return smooth.learn(self.table, self.tally.clusters, partial(_PartitionedCurve, self))

    def light(self) -> Model:
        """For one row, and so cheap to send to the workers."""
        model = self.on(self.frame[:1])
        assert model
        vars(model).update(frame=None, backend=None)
        return model


def _unseen(model: Model, frame: pd.DataFrame) -> pd.DataFrame | None:
    """Rows that give a column of its own to one that the schema sample found aliased."""
    if (own := model.on(frame)) is None:
        return None
    rows, columns = model.fixed.breaches(own.fixed.raw, np.flatnonzero(~model.fixed.is_kept))
    return frame[own.table.used].iloc[rows[np.unique(columns, return_index=True)[1]]]


def model_of(specification: Specification, data: Any, backend: Any) -> PartitionedModel:
    """Shuffle the rows into the backend's partitions, and code the model on a sample of them."""
    reading, weights = FormulaColumns(specification, data.columns), specification.weights
    keys = cluster_columns(reading)
    partitions = backend.partitions = Partitions(data, reading.columns, keys)
    groupings = [*dict.fromkeys(spec.grouping for spec, _ in reading.effects)]
    survey = SchemaSampler(
        reading.columns, keys, groupings, specification.covariance, weights, reading.cells()
    )
    frame, tally = survey.of(partitions)
    require_rows(tally.rows, tally.dropped, tally.missing, weights, specification.missing)
    if tally.clusters == 1:
        raise InputError(
            "All the rows are one cluster, which Dask cannot share out. Use compute()."
        )
    while True:
        model = PartitionedModel(specification, frame, backend, tally)
        if model.fixed.is_kept.all():
            return model
        grown = together([frame, partitions.reduce(partial(_unseen, model.light()), together)])
        if len(grown) == len(frame):
            return model
        frame = grown
