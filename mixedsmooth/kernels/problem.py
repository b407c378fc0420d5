"""A kernel term at a given covariance: its linear map for any bandwidth and nodes."""

import math
from abc import ABC, abstractmethod
from functools import cache, partial
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.marginal import Diagonal, MarginalCovariance
from mixedsmooth.kernels.functions import KERNELS
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.node_sums import NodeSums
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.profile import Parametric, Profile
from mixedsmooth.kernels.smoother import Smoother
from mixedsmooth.kernels.support import Support
from mixedsmooth.linalg.assembly import side_by_side
from mixedsmooth.smoothers.basis import SETTLED

EXACT_UP_TO = 2_000
_SEARCHED_EXACTLY_UP_TO = 400
_CELLS_PER_WINDOW = 32
_CHECKS = 8  # stretches of t, in each of which the grid's worst point is judged
_MOST_WEIGHTS = 2**25  # in the local fits at all the nodes
# A grid's error falls at least as the power 3/2 of its spacing, and is under half the move that
# every other node would make.
_RATE, _ERROR_PER_MOVE = 1.5, 0.5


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
        self._last: tuple[tuple[Nodes, bool], Sparse, NodeSums] | None = None
        self._nodes = cache(partial(support.nodes, term.degree))  # by the number of cells

    def closely(self, h: float, is_noiseless: bool) -> tuple[Nodes, Profile, float]:
        """Fit exactly, or on a grid that is made finer until its error is slight.

        Return the nodes, the fit, and that error in standard errors.
        """
        if len(self.support.distinct) <= min(EXACT_UP_TO, 2 * EXACT_UP_TO // self.support.count):
            return self._nodes(None), self.at(h, self._nodes(None)), 0.0
        # With many rows the standard errors are small, and more nodes cost little beside them.
        wanted = max(self._cells(h, _CELLS_PER_WINDOW), 2 * math.sqrt(len(self.support.t)))
        cells = self._affordable(h, wanted)
        while True:
            fit = self.at(h, nodes := self._nodes(cells))
            error = 0.0 if nodes.is_exact or is_noiseless else self._grid_error(fit, nodes, cells)
            if error < SETTLED:
                return nodes, fit, error
            finer = self._affordable(h, cells * min(1.3 * (error / SETTLED) ** (1 / _RATE), 8))
            if finer < 1.25 * cells:
                return nodes, fit, error
            cells = finer
            del fit

    def roughly(self, h: float, per_window: int = 6) -> Profile:
        """Return the fit on a grid that, by default, is fine enough to compare bandwidths by."""
        if len(self.support.distinct) <= _SEARCHED_EXACTLY_UP_TO // self.support.count:
            return self.at(h, self._nodes(None))
        cells = 2 ** math.ceil(math.log2(self._cells(h, per_window)))  # neighbours share a grid
        return self.at(h, self._nodes(self._affordable(h, cells)), is_coarse=True)

    def at(self, h: float, nodes: Nodes, is_coarse: bool = False) -> Profile:
        """Return the linear map. Raises `LinAlgError` if the estimator has no solution there."""
        if self._last is None or self._last[0] != (nodes, is_coarse):
            self._last = None  # frees the old matrices first
            columns = self.support.columns(nodes)
            sums = NodeSums(self.support, nodes, columns, *self._working(), self.has_level)
            sums = sums.lumped() if is_coarse and self.support.is_plain else sums
            self._last = (nodes, is_coarse), side_by_side([self.parametric.matrix, columns]), sums
        _, design, sums = self._last
        smoother = self._smoother(self.window(h, nodes), sums)
        return Profile(self.parametric, smoother, design, self.covariance, self.term.backfits)

    def window(self, h: float, nodes: Nodes) -> Window:
        """Return the term's window of bandwidth `h` over those nodes."""
        return Window(self.kernel, h, self.term.degree, nodes.values)

    @abstractmethod
    def _working(self) -> tuple[MarginalCovariance | Diagonal, Floats]:
        """Return the curve's working covariance, and each row's share of its unit's precision."""

    @abstractmethod
    def _smoother(self, window: Window, sums: NodeSums) -> Smoother:
        """Return the smoother in that window."""

    @abstractmethod
    def ordinary_data(self, fit: Profile) -> tuple[Floats, Floats, Floats]:
        """Return t, the responses and their weights, for the ordinary smoother behind this one."""

    def _cells(self, h: float, per_window: int) -> int:
        reach = self._narrowest(h) * self.kernel.reach
        return max(round(per_window * np.ptp(self.support.distinct) / reach), 64)

    def _narrowest(self, h: float) -> float:
        return h

    def _affordable(self, h: float, wanted: float) -> int:
        """Return the `wanted` number of cells, or fewer if windows would hold too many nodes."""
        cells, reach = math.ceil(wanted), h * self.kernel.support
        each = self.support.count ** (1 if self.support.is_separate else 2)
        while True:
            values = self._nodes(cells).values
            held = np.searchsorted(values, values + reach) - np.searchsorted(values, values - reach)
            if each * held.sum() <= _MOST_WEIGHTS:
                return cells
            cells = cells * 4 // 5

    def _grid_error(self, fit: Profile, nodes: Nodes, cells: int) -> float:
        """Estimate the grid's largest error in standard errors, from its every other node.

        Rough variances are too small if anything, so true ones are found only where those fail.
        """
        smoother, even = (
            fit.smoother.for_variances(),
            np.linspace(nodes.values[0], nodes.values[-1], 300),
        )
        gaps, coarse = even[~nodes.covers(even)], nodes.thinned(cells // 2)
        moves = smoother.moves_on(coarse, gaps, fit.partial_residuals, fit.at_nodes)
        t, some = np.append(nodes.values, gaps), nodes.values[:: max(nodes.size // 300, 1)]
        largest = 0.0
        for which, multiplier in enumerate(self.support.multipliers.T):
            observed = self.support.t[multiplier != 0]
            errors = (
                _ERROR_PER_MOVE
                * np.abs(moves[which])
                * ((observed.min() <= t) & (t <= observed.max()))
            )
            variances = np.interp(t, some, smoother.rough_variances(some, which))
            parts = np.array_split(np.arange(len(t)), min(_CHECKS, len(t)))
            worst = np.array([p[np.argmax(errors[p] ** 2 / variances[p])] for p in parts])
            if len(doubtful := worst[errors[worst] ** 2 >= SETTLED**2 * variances[worst]]):
                weights = smoother.weights(t[doubtful], 0, which)
                variances[doubtful] = np.einsum("nq,nq->q", weights, self.covariance.times(weights))
            largest = max(largest, float(np.max(errors[worst] / np.sqrt(np.abs(variances[worst])))))
        return largest


def undersmoothing(clusters: int) -> float:
    """Return the factor that takes a bandwidth of order n^(-1/5) to one of order n^(-1/3)."""
    return clusters ** (-2 / 15)
