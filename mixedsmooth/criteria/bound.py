"""A criterion bound to all the data."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.criteria.batch import Batch
from mixedsmooth.criteria.protocol import Clusters, Criterion, supplies
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table

_LARGEST_CLUSTER = 2_000
_EVERY = 12  # powers of ten, each way


@dataclass(frozen=True)
class CriterionDerivatives:
    """The criterion and its derivatives at one point. `value` is NaN if it has none.

    Attributes
    ----------
    scores, parameter_scores : in η for each row, and in the parameters for each cluster
    curvatures : for each batch, the derivatives of `scores` in η, with the sign changed
    across, back : (rows, parameters), of `scores` in the parameters and of `parameter_scores` in η
    corner : of the sum of `parameter_scores` in the parameters
    """

    value: float
    scores: Floats
    parameter_scores: Floats
    curvatures: list[Floats]
    across: Floats
    back: Floats
    corner: Floats


class BoundCriterion:
    """A criterion on all the clusters. It finds the scales of η and the parameters by trial.

    `extra` holds columns for the criterion that are not the table's.

    Attributes
    ----------
    units : the distances in η and in each parameter over which the criterion is near a parabola
    scale : a change in η that matters
    is_smooth : whether there was a unit of η to find, the last time
    """

    def __init__(
        self,
        criterion: Criterion,
        y: Floats,
        table: Table,
        clusters: Groups,
        extra: Mapping[str, Floats] | None = None,
    ) -> None:
        clusters.require_small("This model", "Use smaller clusters.", most=_LARGEST_CLUSTER)
        self.criterion, self.clusters = criterion, clusters
        self.has_value = supplies(criterion, "value")
        columns = {name: _values(table, name) for name in criterion.columns} | dict(extra or {})
        key = Groups.of(table, [criterion.order]).codes if criterion.order else np.arange(len(y))
        self.batches = []
        for rows in clusters.batches():
            rows = np.take_along_axis(rows, np.argsort(key[rows], kind="stable"), axis=1)
            data = {name: _frozen(values[rows]) for name, values in columns.items()}
            self.batches.append(Batch(criterion, rows, Clusters(_frozen(y[rows]), data)))
        self.units = np.ones(1 + len(criterion.parameters))
        self.scale, self.is_smooth = 1.0, True

    def value(self, eta: Floats, parameters: Floats) -> float:
        """Return the criterion summed over the clusters, or NaN if it has no value."""
        if not self.has_value:
            return np.nan
        return float(sum(b.call("value", eta[b.rows], parameters).sum() for b in self.batches))

    def gradient(self, eta: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the scores in η for each row, and in the parameters for each cluster."""
        scores, by_cluster = np.empty(len(eta)), np.empty((len(self.clusters), len(parameters)))
        for batch in self.batches:
            gradient = batch.gradient(eta[batch.rows], parameters, self.units)
            codes = self.clusters.codes[batch.rows[:, 0]]
            scores[batch.rows], by_cluster[codes] = np.split(gradient, [batch.size], axis=1)
        return scores, by_cluster

    def expand(self, eta: Floats, parameters: Floats) -> CriterionDerivatives:
        """Return the criterion and its derivatives, or raise `LinAlgError` if any is not finite."""
        scores, by_cluster = self.gradient(eta, parameters)
        across, back = np.empty((2, len(eta), len(parameters)))
        curvatures, corner = [], np.zeros((len(parameters),) * 2)
        for batch in self.batches:
            hessian, size = batch.hessian(eta[batch.rows], parameters, self.units), batch.size
            curvatures.append(-hessian[:, :size, :size])
            across[batch.rows] = hessian[:, :size, size:]
            back[batch.rows] = hessian[:, size:, :size].transpose(0, 2, 1)
            corner += hessian[:, size:, size:].sum(axis=0)
        if not all(np.isfinite(a).all() for a in (scores, by_cluster, across, corner, *curvatures)):
            raise np.linalg.LinAlgError("the criterion or a derivative is not finite")
        value = self.value(eta, parameters)
        return CriterionDerivatives(value, scores, by_cluster, curvatures, across, back, corner)

    def learn_units(self, eta: Floats, parameters: Floats, decades: int = _EVERY) -> None:
        """Update `units`, searching `decades` powers of ten on each side of the last ones."""
        batch = max(self.batches, key=lambda batch: batch.rows.size * min(batch.size, 2))
        self.units = self.units.copy()
        for place in range(len(self.units)):
            sizes = batch.unit_of(place, eta[batch.rows], parameters, self.units[place], decades)
            if not sizes and decades < _EVERY:
                sizes = batch.unit_of(place, eta[batch.rows], parameters, 1.0, _EVERY)
            if sizes:
                self.units[place] = sizes[0]
            if place == 0:
                self.is_smooth = sizes is not None
                self.scale = min(sizes) if sizes else self.scale

    def shifted(self, eta: Floats, parameters: Floats, units: Groups, shifts: Floats) -> Floats:
        """Return each row's equal share of its unit's score as each shift moves that unit alone."""
        scores = np.empty((len(shifts), len(units)))
        for batch in self.batches:
            codes = units.codes[batch.rows]
            # Each cluster's first unit, then its second, and so on, for each shift.
            turns = np.unique(np.sort(codes, axis=1), axis=1).T
            which, turn = np.divmod(np.arange(len(shifts) * len(turns)), len(turns))
            for part in chunks(len(which), 2**9 * codes.size):
                moving = turns[turn[part]]
                chosen = codes == moving[:, :, None]
                moved = eta[batch.rows] + shifts[which[part], None, None] * chosen
                flat = chosen.reshape(-1, batch.size), moved.reshape(-1, batch.size)
                sums = batch.score_of(*flat, parameters, self.units[0])
                scores[which[part, None], moving] = sums.reshape(moving.shape)
        return (scores / units.sizes)[:, units.codes]


def _values(table: Table, name: str) -> Floats:
    return table[name].to_numpy() if table.is_labels(name) else table.numbers(name, "a column")


def _frozen(values: Floats) -> Floats:
    values.flags.writeable = False
    return values
