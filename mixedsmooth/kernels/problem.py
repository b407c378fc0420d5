"""A kernel term at a given covariance: its linear map for any bandwidth and nodes."""

import math
from abc import ABC, abstractmethod
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.kernels.functions import KERNELS
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.profile import Parametric, Profile
from mixedsmooth.kernels.smoother import Smoother
from mixedsmooth.kernels.support import Support
from mixedsmooth.linalg.assembly import side_by_side
from mixedsmooth.smoothers.basis import SETTLED

EXACT_UP_TO = 2_000
_SEARCHED_EXACTLY_UP_TO = 400
_MOST_CELLS = 4_096  # that hold data, over all the curves


class KernelProblem(ABC):
    """A kernel term at a given covariance. `sur` and `local` each supply their `Smoother`.

    `has_level` is false if the data determine the curve only up to a constant.
    """

    def __init__(
        self, support: Support, term: Any, parametric: Parametric, covariance: MarginalCovariance
    ) -> None:
        self.support, self.term, self.parametric = support, term, parametric
        self.covariance, self.kernel = covariance, KERNELS[term.kernel]
        self.has_level = not covariance.marginal.errors.n_absorbed
        self._last: tuple[Nodes, Sparse, Sparse, Any] | None = None
        self._nodes = cache(partial(support.nodes, term.degree))  # by the number of cells

    def closely(self, h: float, is_noiseless: bool) -> tuple[Nodes, Profile, float]:
        """Fit exactly, or on a grid that is halved until the curves settle.

        Return the nodes, the fit, and the curves' last move in standard errors.
        """
        if len(self.support.distinct) <= min(EXACT_UP_TO, _MOST_CELLS // self.support.count):
            return self._nodes(None), self.at(h, self._nodes(None)), 0.0
        cells = min(self._cells(h, 22), self._most_cells // 2)
        nodes = self._nodes(cells)
        fit, move = self.at(h, nodes), 0.0 if is_noiseless else np.inf
        while move >= SETTLED and 1.5 * cells <= self._most_cells and not nodes.is_exact:
            cells = min(2 * cells, self._most_cells)
            coarse, nodes = nodes, self._nodes(cells)
            points = [self._points_to_compare(nodes, z) for z in self.support.multipliers.T]
            before = [_curve(fit, coarse, t, which) for which, t in enumerate(points)]
            del fit
            fit, move = self.at(h, nodes), 0.0
            some = np.unique(np.linspace(0, nodes.size - 1, 300).astype(int))
            for which, t in enumerate(points):
                variances = fit.smoother.rough_variances(which * nodes.size + some)
                errors = np.sqrt(np.interp(t, nodes.values[some], variances))
                move = max(move, np.max(abs(_curve(fit, nodes, t, which) - before[which]) / errors))
        return nodes, fit, 0.0 if nodes.is_exact else float(move)

    def roughly(self, h: float, per_window: int = 6) -> Profile:
        """Return the fit on a grid that, by default, is fine enough to compare bandwidths by."""
        if len(self.support.distinct) <= _SEARCHED_EXACTLY_UP_TO // self.support.count:
            return self.at(h, self._nodes(None))
        cells = 2 ** math.ceil(math.log2(self._cells(h, per_window)))  # neighbours share a grid
        return self.at(h, self._nodes(min(cells, self._most_cells // 2)))

    def at(self, h: float, nodes: Nodes) -> Profile:
        """Return the linear map. Raises `LinAlgError` if the estimator has no solution there."""
        if self._last is None or self._last[0] is not nodes:
            self._last = None  # frees the old matrices first
            columns = self.support.columns(nodes)
            design = side_by_side([self.parametric.matrix, columns])
            self._last = nodes, columns, design, self._shared(nodes, columns)
        _, columns, design, shared = self._last
        smoother = self._smoother(self.window(h, nodes), columns, shared)
        return Profile(self.parametric, smoother, design, self.covariance, self.term.backfits)

    def window(self, h: float, nodes: Nodes) -> Window:
        """Return the term's window of bandwidth `h` over those nodes."""
        return Window(self.kernel, h, self.term.degree, nodes.values)

    @abstractmethod
    def _shared(self, nodes: Nodes, columns: Sparse) -> Any:
        """Return the sums at those nodes that every bandwidth shares."""

    @abstractmethod
    def _smoother(self, window: Window, columns: Sparse, shared: Any) -> Smoother:
        """Return the smoother in that window."""

    @abstractmethod
    def ordinary_data(self, fit: Profile) -> tuple[Floats, Floats, Floats]:
        """Return t, the responses and their weights, for the ordinary smoother behind this one."""

    def _cells(self, h: float, per_window: int) -> int:
        reach = self._narrowest(h) * self.kernel.reach
        return max(round(per_window * np.ptp(self.support.distinct) / reach), 64)

    def _narrowest(self, h: float) -> float:
        return h

    @cached_property
    def _most_cells(self) -> int:
        """The finest grid allowed. Empty cells cost nothing, so gaps or a long tail allow more."""
        distinct = self.support.distinct
        most = cells = _MOST_CELLS // self.support.count
        place = (distinct - distinct[0]) / np.ptp(distinct) * (1 - 1e-9)
        while cells < 2**24 and np.count_nonzero(np.diff(np.floor(2 * cells * place))) < most:
            cells *= 2
        return cells

    def _points_to_compare(self, nodes: Nodes, multiplier: Floats) -> Floats:
        """Return the nodes within one curve's range, and some points in the gaps between them."""
        t = self.support.t[multiplier != 0]
        even = np.linspace(t.min(), t.max(), 300)
        inside = nodes.values[(even[0] <= nodes.values) & (nodes.values <= even[-1])]
        return np.concatenate([inside, even[[0, -1]], even[~nodes.covers(even)]])


def _curve(fit: Profile, nodes: Nodes, t: Floats, which: int) -> Floats:
    """Return curve `which` at `t`, through the nodes where they cover it."""
    values, off = nodes.evaluate(t) @ fit.at_nodes.reshape(-1, nodes.size)[which], ~nodes.covers(t)
    if off.any():
        values[off] = fit.smoother.values(t[off], 0, which, fit.partial_residuals)
    return values


def undersmoothing(clusters: int) -> float:
    """Return the factor that takes a bandwidth of order n^(-1/5) to one of order n^(-1/3)."""
    return clusters ** (-2 / 15)
