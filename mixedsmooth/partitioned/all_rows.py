"""The model of a Dask frame: that of its skeleton, with knots and centring from every row."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.data.tally import Tally
from mixedsmooth.exceptions import InputError
from mixedsmooth.families import Family
from mixedsmooth.model.curves import Curve, Smooth, inner_products
from mixedsmooth.model.model import Model
from mixedsmooth.model.reading import Reading
from mixedsmooth.model.response import require_rows, usable_rows
from mixedsmooth.partitioned.partitions import Partitions
from mixedsmooth.partitioned.refusals import cluster_columns, require_rowwise
from mixedsmooth.partitioned.schema_sample import Survey, together
from mixedsmooth.smoothers.basis import Basis, Polynomials

# Past this many distinct values, a sample of them places the knots.
MOST_DISTINCT = 2**20


def thinned(parts: Sequence[Floats], most: int | None = None) -> Floats:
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
        self._partitions, table = model.partitions, model.table
        self._read = partial(
            usable_rows, names=table.names, weights=model.weights_column, clocks=table.clocks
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
        points = self._reduce(lambda t, by: thinned([fold(t[by != 0], start)]), thinned)
        return distinct_values(points)

    def _polynomials(self) -> Polynomials:
        polynomials = self.first_basis.null_space(self.distinct)
        totals = self._reduce(lambda t, _: polynomials.evaluate(t).sum(axis=0), sum)
        polynomials.centre_on(totals / totals[0])
        return polynomials

    def products(self, polynomials: Polynomials, basis: Basis) -> Floats:
        return self._reduce(lambda t, _: inner_products(polynomials, basis, t), sum)


class PartitionedModel(Model):
    """Its rows are those of `frame`, the skeleton. Its `tally` counts them all."""

    def __init__(
        self, partitions: Partitions, tally: Tally, frame: pd.DataFrame, **options: Any
    ) -> None:
        self.partitions, self.frame, self.tally = partitions, frame, tally
        super().__init__(frame=frame, missing="drop", **options)
        require_rowwise(self)

    def _curves_of(self, smooth: Smooth) -> list[Curve]:
        return smooth.learn(self.table, self.tally.clusters, partial(_PartitionedCurve, self))

    def light(self) -> Model:
        """For one row, and so cheap to send to the workers."""
        model = self.on(self.frame[:1])
        assert model
        vars(model)["frame"] = None
        return model


def _unseen(model: Model, frame: pd.DataFrame) -> pd.DataFrame | None:
    """Rows that give a column of its own to one that the skeleton found aliased."""
    if (own := model.on(frame)) is None:
        return None
    rows, columns = model.fixed.breaches(own.fixed.raw, np.flatnonzero(~model.fixed.is_kept))
    return frame[own.table.used].iloc[rows[np.unique(columns, return_index=True)[1]]]


def model_of(
    data: Any,
    formula: str,
    cluster: str | None,
    covariance: Covariance,
    weights: str | None,
    missing: str,
    family: Family | None,
) -> PartitionedModel:
    options: dict[str, Any] = {"cluster": cluster, "covariance": covariance, "weights": weights}
    reading = Reading(formula, data.columns, **options)
    keys = cluster_columns(reading, cluster, covariance, family)
    partitions = Partitions(data, reading.columns, keys)
    groupings = [*dict.fromkeys(spec.grouping for spec, _ in reading.effects)]
    frame, tally = Survey(
        reading.columns, keys, groupings, covariance, weights, reading.cells()
    ).of(partitions)
    require_rows(tally.rows, tally.dropped, tally.missing, weights, missing)
    if tally.clusters == 1:
        raise InputError(
            "All the rows are one cluster, which Dask cannot share out. Use compute()."
        )
    while True:
        model = PartitionedModel(
            partitions, tally, frame, formula=formula, family=family, **options
        )
        if model.fixed.is_kept.all():
            return model
        grown = together([frame, partitions.reduce(partial(_unseen, model.light()), together)])
        if len(grown) == len(frame):
            return model
        frame = grown
