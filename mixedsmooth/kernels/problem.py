"""A kernel term at a given covariance: its linear map for any bandwidth and nodes."""

import math
from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.marginal import Diagonal, MarginalCovariance
from mixedsmooth.data.columns import rank_of_values
from mixedsmooth.data.groups import Groups
from mixedsmooth.kernels.functions import KERNELS
from mixedsmooth.kernels.joint import JointWindow, Moments
from mixedsmooth.kernels.local import Conventional, Independent
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.profile import Parametric, Profile
from mixedsmooth.kernels.smoother import Smoother
from mixedsmooth.kernels.support import Support
from mixedsmooth.kernels.sur import NodeSums, Unrelated
from mixedsmooth.kernels.term import KernelTerm, Local, Sur
from mixedsmooth.linalg.assembly import side_by_side
from mixedsmooth.smoothers.basis import SETTLED
from mixedsmooth.solver.linear_map import LinearMap

EXACT_UP_TO = 2_000
_SEARCHED_EXACTLY_UP_TO = 400
_MOST_CELLS = 4_096  # that hold data, over all the curves


def undersmoothing(clusters: int) -> float:
    """What takes a bandwidth of order n^(-1/5) to one of order n^(-1/3)."""
    return clusters ** (-2 / 15)


def units_of(t: Floats, clusters: Groups, ties: bool = True) -> Groups:
    """The rows of a cluster that share a value of t or, without `ties`, each row."""
    if not ties:
        return Groups.each_row(len(t))
    return clusters.split_by(Groups(rank_of_values(t)))


def pseudo_residuals(fit: LinearMap, units: Groups, precisions: Floats) -> Floats:
    """D⁻¹E'Ṽ⁻¹r at each row: what takes the curve to its pseudo-observations."""
    return (np.bincount(units.codes, fit.weighted_residuals) / units.sizes)[
        units.codes
    ] / precisions


class KernelProblem:
    def __init__(
        self,
        support: Support,
        term: KernelTerm,
        parametric: Parametric,
        covariance: MarginalCovariance,
    ) -> None:
        self.support, self.term, self.parametric = support, term, parametric
        self.covariance, self.kernel = covariance, KERNELS[term.kernel]
        self._last: tuple[Nodes, Sparse, Sparse, NodeSums | Moments] | None = None
        self._nodes: dict[int | None, Nodes] = {}

    @cached_property
    def _units(self) -> Groups | None:
        """None for `local`, which smooths the rows as they are."""
        if isinstance(self.term, Sur):
            return units_of(self.support.t, self.covariance.clusters, self.term.ties)
        return None

    @cached_property
    def _precisions(self) -> Floats:
        if self._units is None:
            return 1 / self.covariance.diagonal
        return self.covariance.unit_precisions(self._units)

    def ordinary_data(self, fit: Profile) -> tuple[Floats, Floats, Floats]:
        """t, the responses and their weights, for the ordinary smoother that underlies this one."""
        if (units := self._units) is None:
            return self.support.t, fit.partial_residuals, self._precisions
        values = fit.smoother.columns @ fit.at_nodes + pseudo_residuals(
            fit, units, self._precisions
        )
        rows = units.first_rows
        return self.support.t[rows], values[rows], self._precisions[rows] * units.sizes

    def _first_bandwidth(self, h: float) -> float | None:
        step = self.term.one_step if isinstance(self.term, Sur) else False
        return h * undersmoothing(len(self.covariance.clusters)) if step is True else step or None

    def _cells(self, h: float, per_window: int) -> int:
        reach = min(h, self._first_bandwidth(h) or h) * self.kernel.reach
        return max(round(per_window * np.ptp(self.support.distinct) / reach), 64)

    @cached_property
    def _most_cells(self) -> int:
        """Empty cells cost nothing, so data with gaps or a long tail can have more."""
        distinct = self.support.distinct
        most = cells = _MOST_CELLS // self.support.count
        place = (distinct - distinct[0]) / np.ptp(distinct) * (1 - 1e-9)
        while cells < 2**24 and np.count_nonzero(np.diff(np.floor(2 * cells * place))) < most:
            cells *= 2
        return cells

    def nodes(self, cells: int | None) -> Nodes:
        if cells not in self._nodes:
            self._nodes[cells] = self.support.nodes(self.term.degree, cells)
        return self._nodes[cells]

    def at(self, h: float, nodes: Nodes) -> Profile:
        """Raises `LinAlgError` if the estimator has no solution there."""
        if self._last is None or self._last[0] is not nodes:
            self._last = None  # frees the old matrices first
            self._last = (nodes, *self._on(nodes))
        _, columns, design, sums = self._last
        window = Window(self.kernel, h, self.term.degree, nodes.values)
        smoother: Smoother
        if isinstance(sums, Moments):
            assert isinstance(self.term, Local)
            joint, weighting = JointWindow(window, sums), self.term.weighting
            if weighting == "independence":
                smoother = Independent(columns, joint, Diagonal(self.covariance))
            else:
                smoother = Conventional(columns, joint, self.covariance, weighting == "symmetric")
        else:
            narrow = self._first_bandwidth(h)
            first = Window(self.kernel, narrow, self.term.degree, nodes.values) if narrow else None
            smoother = Unrelated(sums, window, first)
        backfit = isinstance(self.term, Sur) and self.term.algorithm == "backfit"
        return Profile(self.parametric, smoother, design, self.covariance, backfit)

    def _on(self, nodes: Nodes) -> tuple[Sparse, Sparse, NodeSums | Moments]:
        support, term = self.support, self.term
        columns = support.columns(nodes)
        design = side_by_side([self.parametric.matrix, columns])
        if isinstance(term, Local) and (term.weighting != "independence" or not support.is_plain):
            return columns, design, Moments(support, nodes, self._precisions)
        working = self.covariance if isinstance(term, Sur) else Diagonal(self.covariance)
        has_level = not self.covariance.marginal.errors.n_absorbed
        return columns, design, NodeSums(columns, working, columns.T @ self._precisions, has_level)

    def roughly(self, h: float, per_window: int = 6) -> Profile:
        """By default, close enough to compare bandwidths by."""
        if len(self.support.distinct) <= _SEARCHED_EXACTLY_UP_TO // self.support.count:
            return self.at(h, self.nodes(None))
        cells = 2 ** math.ceil(math.log2(self._cells(h, per_window)))  # neighbours share a grid
        return self.at(h, self.nodes(min(cells, self._most_cells // 2)))

    def closely(self, h: float, is_noiseless: bool) -> tuple[Nodes, Profile, float]:
        """Exactly, or on a grid halved until the curves settle. The number is their last move."""
        if len(self.support.distinct) <= min(EXACT_UP_TO, _MOST_CELLS // self.support.count):
            return self.nodes(None), self.at(h, self.nodes(None)), 0.0
        cells = min(self._cells(h, 22), self._most_cells // 2)
        nodes = self.nodes(cells)
        fit, move = self.at(h, nodes), 0.0 if is_noiseless else np.inf
        while move >= SETTLED and 1.5 * cells <= self._most_cells and not nodes.is_exact:
            cells = min(2 * cells, self._most_cells)
            coarse, nodes = nodes, self.nodes(cells)
            points = [self._points_to_compare(nodes, own) for own in self.support.multipliers.T]
            before = [_curve(fit, coarse, t, which) for which, t in enumerate(points)]
            del fit
            fit, move = self.at(h, nodes), 0.0
            some = np.unique(np.linspace(0, nodes.size - 1, 300).astype(int))
            for which, t in enumerate(points):
                variances = fit.smoother.rough_variances(which * nodes.size + some)
                errors = np.sqrt(np.interp(t, nodes.values[some], variances))
                move = max(move, np.max(abs(_curve(fit, nodes, t, which) - before[which]) / errors))
        return nodes, fit, 0.0 if nodes.is_exact else float(move)

    def _points_to_compare(self, nodes: Nodes, multiplier: Floats) -> Floats:
        """The nodes within one curve's range, and some points in the gaps between them."""
        own = self.support.t[multiplier != 0]
        even = np.linspace(own.min(), own.max(), 300)
        inside = nodes.values[(even[0] <= nodes.values) & (nodes.values <= even[-1])]
        return np.concatenate([inside, even[[0, -1]], even[~nodes.covers(even)]])


def _curve(fit: Profile, nodes: Nodes, t: Floats, which: int) -> Floats:
    values, off = nodes.evaluate(t) @ fit.at_nodes.reshape(-1, nodes.size)[which], ~nodes.covers(t)
    if off.any():
        values[off] = fit.smoother.values(t[off], 0, which, fit.partial_residuals)
    return values
