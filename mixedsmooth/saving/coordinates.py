"""The coefficients of a fit that is saved without its rows.

A spline keeps its own. A kernel has no basis, and reads the responses at every new point. So it is
kept as a fine table of its values, and their errors as those of a coarser one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.kernels.off_nodes import OffNodes
from mixedsmooth.model.curves import Curve
from mixedsmooth.records import RecordedArguments
from mixedsmooth.saving.saved_model import no_rows
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.bspline import intervals_of

_OF_CURVE, _OF_MEANS = 200, 100
_FINE, _COARSE, _FEWEST = 4_001, 1_000, 40  # points: on each curve, on all, and on each at least
_IN_BANDWIDTH = 15  # points of the coarse table
_MOST_WEIGHTS = 2**24  # of the rows in all those points


class Tabulated(RecordedArguments, Basis, kind="table"):
    """A kernel's curve, as straight lines between `points`.

    Its last `order` coefficients are those of the nearest polynomial, which only centring uses.
    """

    is_fixed, recorded = False, ("points", "order", "degree", "label", "description")

    def __init__(
        self, points: Floats, order: int, degree: int, label: str, description: str
    ) -> None:
        self.points, self.order, self.degree = points, order, degree
        self.size, self.label, self.description = len(points) + order, label, description

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        if derivative:
            raise no_rows(f"The derivative of the kernel {self.label}")
        low, high = self.points[[0, -1]]
        if np.any(np.abs(t - t.clip(low, high)) > 1e-9 * (high - low)):
            raise no_rows(f"The kernel {self.label}, beyond the range of its data,")
        values = interpolation(self.points, t)
        values.resize((len(t), self.size))
        return values

    def describe(self) -> str:
        return self.description


def interpolation(points: Floats, t: Floats) -> Sparse:
    """Return the matrix that interpolates linearly from sorted `points` to `t`."""
    below = intervals_of(points, t)
    share = ((t - points[below]) / np.diff(points)[below]).clip(0, 1)
    columns = (below[:, None] + np.arange(2)).astype(np.int32).ravel()
    starts = np.arange(0, len(columns) + 1, 2, dtype=np.int32)
    entries = np.column_stack([1 - share, share]).ravel()
    return sparse.csr_array((entries, columns, starts), (len(t), len(points)))


class Grid(NamedTuple):
    """The `points` at which a kernel's errors are kept. So many of them are `even`ly spaced."""

    points: Floats
    even: int

    def interpolation(self, t: Floats) -> Sparse:
        """Return the matrix that interpolates to `t`, with the bend that the even points show."""
        points, below = self.points, intervals_of(self.points, t)
        even, step = np.linspace(points[0], points[-1], self.even, retstep=True)
        differences = sparse.diags_array(
            [1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(self.even - 2, self.even)
        )
        bends = interpolation(even[1:-1], t) @ differences @ interpolation(points, even) / step**2
        sags = sparse.diags_array((t - points[below]) * (points[below + 1] - t) / 2)
        return interpolation(points, t) - sags @ bends


class Estimates(NamedTuple):
    """Those that stand for the coefficients in a covariance and its degrees of freedom.

    Each is a row times the fit's coefficients, plus `on_residuals`' times r. `grids` has one for
    each of a kernel's curves.
    """

    rows: Floats
    on_residuals: Floats | None
    grids: list[Grid]


class Coordinates:
    """The saved `coefficients` of a fit, and the `bases` of its curves with their projections."""

    def __init__(self, fit: Estimate) -> None:
        self._fit, design = fit, fit.design
        self._kernels = [curve for curve in design.fixed.curves if fit.is_kernel(curve)]
        self.bases = {
            curve: (design.bases[curve], design.projections[curve]) for curve in design.bases
        }
        for curve in self._kernels:
            nodes = design.bases[curve]
            even = np.linspace(nodes.values[0], nodes.values[-1], _FINE)
            points = _merged([nodes.values, *self._default_grids(curve), even])
            table = Tabulated(points, nodes.order, nodes.degree, curve.label, nodes.describe())
            self.bases[curve] = table, np.eye(nodes.order, table.size, k=len(points))

    def _default_grids(self, curve: Curve) -> list[Floats]:
        """Return the points that `curve` and `means` take by default."""
        nodes = self._fit.design.bases[curve].values
        of_curve = np.linspace(curve.distinct[0], curve.distinct[-1], _OF_CURVE)
        return [of_curve, np.linspace(nodes[0], nodes[-1], _OF_MEANS)]

    def coefficients(self, fit: Estimate) -> Floats:
        """Return those of the fit, or of its fit of a higher degree."""
        if not self._kernels:
            return fit.coefficients
        parts = [fit.coefficients[: fit.design.n_fixed]]
        for curve in self._kernels:
            at_nodes = fit.coefficients[fit.design.columns_of(curve)]
            parts += [self.values(fit, curve, self.bases[curve][0].points)]
            parts += [fit.design.projections[curve] @ at_nodes]
        return np.concatenate(parts)

    @staticmethod
    def values(fit: Estimate, curve: Curve, t: Floats) -> Floats:
        """Return a kernel's curve at `t`, less its share of the fixed columns."""
        at_nodes = fit.coefficients[fit.design.columns_of(curve)]
        off_nodes = OffNodes(fit, len(t), [(curve, t, np.ones(len(t)))])
        return fit.design.bases[curve].evaluate(t) @ at_nodes + off_nodes.values()

    def estimates(self, fit: Estimate) -> Estimates:
        """Return the coefficients or, for a kernel, the fixed ones and points on its curves."""
        design, count = fit.design, fit.map.design.shape[0]
        if not self._kernels:
            return Estimates(np.eye(design.size), None, [])
        each = max(min(_MOST_WEIGHTS // count, _COARSE) // len(self._kernels), _FEWEST)
        grids = [self._grid(curve, each) for curve in self._kernels]
        rows, weights = [np.eye(design.n_fixed, design.size)], [np.zeros((count, design.n_fixed))]
        for curve, (t, _) in zip(self._kernels, grids, strict=True):
            at_nodes = np.vstack(
                [design.bases[curve].evaluate(t).toarray(), design.projections[curve]]
            )
            rows.append(np.zeros((len(at_nodes), design.size)))
            weights.append(np.zeros((count, len(at_nodes))))
            rows[-1][:, design.columns_of(curve)] = at_nodes
            off_nodes = OffNodes(fit, len(t), [(curve, t, np.ones(len(t)))])
            if len(off := np.flatnonzero(off_nodes.is_off)):
                rows[-1][off], weights[-1][:, off] = off_nodes.completed(rows[-1][off], off)
        is_off = any(block.any() for block in weights)
        return Estimates(np.vstack(rows), np.hstack(weights) if is_off else None, grids)

    def _grid(self, curve: Curve, most: int) -> Grid:
        """Return about `most` points: enough for the window, and those most often asked for."""
        nodes, h = self._fit.design.bases[curve].values, self._fit.smoothing[curve.label]
        cells = _OF_CURVE - 1  # so that the even points include those of `curve`
        cells *= max(min(math.ceil(_IN_BANDWIDTH * np.ptp(nodes) / h / cells), most // cells), 1)
        even = min(cells + 1, most)
        points = np.linspace(nodes[0], nodes[-1], even)
        for wanted in [*([nodes] if len(nodes) <= _OF_MEANS else []), *self._default_grids(curve)]:
            if len(more := _merged([points, wanted])) <= most:
                points = more
        return Grid(points, even)


def _merged(parts: Sequence[Floats]) -> Floats:
    """Return the sorted points of all the parts, with any that differ only by rounding as one."""
    points = np.unique(np.concatenate(parts))
    return points[np.diff(points, prepend=-np.inf) > 1e-10 * np.ptp(points)]


def loadings(
    n_fixed: int, tables: Sequence[Tabulated], grids: Sequence[tuple[Floats, int]]
) -> Sparse:
    """Return the matrix that takes the errors of some `Estimates` to the saved coefficients'."""
    blocks = [sparse.eye_array(n_fixed)]
    for table, grid in zip(tables, grids, strict=True):
        blocks += [Grid(*grid).interpolation(table.points), sparse.eye_array(table.order)]
    return sparse.csr_array(sparse.block_diag(blocks))
