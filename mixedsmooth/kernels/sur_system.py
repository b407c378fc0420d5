"""The system (I + KC)θ = Ks of the seemingly unrelated kernel, and its factors.

K is banded. C is sparse, but links every two times that a cluster shares. The solution is θ = Ts.
With a `last` step at another bandwidth, T is K_last(I - CT). A curve with no level sums to zero,
and misses its local fits by a free constant, which takes the place of its mean among the unknowns.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.cluster_blocks import LowRank
from mixedsmooth.covariance.within_clusters import Solve, WithinClusters
from mixedsmooth.kernels.node_sums import Band, NodeSums
from mixedsmooth.linalg import few_columns
from mixedsmooth.linalg.block_tridiagonal import BlockTridiagonal
from mixedsmooth.linalg.dense_lu import DenseLU

DENSE_UP_TO = 2_500  # unknowns
_LARGEST_BAND = 2**23  # unknowns times the width of the band
_FEW_SERIES = 64
EXACTLY, FOR_VARIANCES = 1e-11, 1e-4  # tolerances, for a system that is solved by iteration
LEVERAGE_ERROR = 0.01  # the most that such a system may have without a warning


def factored(sums: NodeSums, first: Sparse, last: Sparse | None) -> "SurSystem | None":
    """Return the system for the local fits K, unless its factor would be too large.

    Raises `LinAlgError` if it has no solution.
    """
    if not sums.is_coupled:
        return Uncoupled(sums, first, last)
    if sums.size <= DENSE_UP_TO:
        return Dense(sums, first, last)
    room = min(_LARGEST_BAND // sums.size, sums.size // 4) - (width := _width(first))
    band = sums.band(room) if last is None and sums.has_level else None
    if band and (sums.within.span() <= band.reach or len(sums.working.clusters) <= _FEW_SERIES):
        return Banded(sums, first, band, width + band.reach)
    return None


@dataclass(frozen=True, eq=False)
class Projected:
    """A part BTB'Ṽ⁻¹ of the smoother. The `middle` T need be right only where clusters meet it."""

    within: WithinClusters
    middle: Floats | Sparse
    solve: Solve
    reach: int | None = None

    @cached_property
    def by_entry(self) -> Sparse:
        """A matrix whose rows sum to the leverages, and whose columns to the diagonal of TM."""
        return self.within.by_entry(self.middle, self.solve, self.reach)

    @cached_property
    def _transposed(self) -> Floats | Sparse:
        return (
            self.middle.T.copy() if isinstance(self.middle, np.ndarray) else self.middle.T.tocsr()
        )

    def diagonal(self) -> Floats:
        """Return the leverages."""
        return self.by_entry.sum(axis=1)

    def own_cluster(self, values: Floats, is_transposed: bool = False) -> Floats:
        """Return each cluster's block, or its transpose, times a vector or a matrix."""
        if is_transposed:
            return self.solve(self.within.times(self._transposed, values))
        return self.within.times(self.middle, self.solve(values))


class SurSystem(ABC):
    """The equations for the local fits `first`, and then perhaps one step with those `last`.

    Its methods take a vector or a matrix.
    """

    def __init__(self, sums: NodeSums, first: Sparse, last: Sparse | None) -> None:
        self.sums, self.first, self.last = sums, first, last

    @abstractmethod
    def solve(self, right: Floats, is_transposed: bool, tolerance: float = EXACTLY) -> Floats:
        """Multiply by the inverse of I + KC, or by that of its transpose."""

    def coupled(self, curves: Floats) -> Floats:
        """Multiply by C."""
        return self.sums.coupled(curves)

    def less_level(self, curves: Floats, times: int = 1) -> Floats:
        """Take the mean from a curve with no level. Twice that takes the free constant too."""
        return curves if self.sums.has_level else curves - times * curves.mean(axis=0)

    def times(self, scores: Floats, tolerance: float) -> Floats:
        """Multiply by T."""
        if self.last is not None:
            return self.last @ self.pseudo(scores, tolerance)
        return self.less_level(self.solve(self.first @ scores, False, tolerance))

    def transposed(self, contrasts: Floats, tolerance: float) -> Floats:
        """Multiply by the transpose of T."""
        if self.last is not None:
            return self.through_pseudo(self.last.T @ contrasts, tolerance)
        return self.first.T @ self.solve(self.less_level(contrasts), True, tolerance)

    def pseudo(self, scores: Floats, tolerance: float) -> Floats:
        """Return s - Cθ, from which the local fit at any point gives the curve there."""
        solved = self.solve(self.first @ scores, False, tolerance)
        return scores - self.coupled(self.less_level(solved, 2))

    def through_pseudo(self, weights: Floats, tolerance: float) -> Floats:
        """Return the weights on s, given those on s - Cθ."""
        solved = self.solve(self.less_level(self.coupled(weights), 2), True, tolerance)
        return weights - self.first.T @ solved

    @cached_property
    @abstractmethod
    def pieces(self) -> list[Projected | LowRank]:
        """The parts whose sum is the smoother BS, between any two rows of a cluster."""

    def own_cluster(self, values: Floats, is_transposed: bool) -> Floats:
        """Multiply by each cluster's block of BS, or by its transpose."""
        first, *others = (piece.own_cluster(values, is_transposed) for piece in self.pieces)
        return sum(others, first)

    def leverage_error(self) -> float:
        """Return the relative error of the `pieces`."""
        return 0.0

    def traces(self) -> Floats:
        """Return each curve's part in the trace of TM."""
        return np.sum([self._by_curve(piece.by_entry.sum(axis=0)) for piece in self.pieces], axis=0)

    def _whole(
        self, middle: Floats | Sparse, reach: int | None = None
    ) -> list[Projected | LowRank]:
        return [Projected(self.sums.within, middle, self.sums.working.solve, reach)]

    def _by_curve(self, values: Floats) -> Floats:
        return np.reshape(values, (-1, self.sums.count)).sum(axis=0)


class Uncoupled(SurSystem):
    """The system when the units are independent. T is then K, the ordinary local polynomial."""

    def __init__(self, sums: NodeSums, first: Sparse, last: Sparse | None) -> None:
        super().__init__(sums, first if last is None else last, None)

    def solve(self, right: Floats, is_transposed: bool, tolerance: float = EXACTLY) -> Floats:
        return right

    def coupled(self, curves: Floats) -> Floats:
        return np.zeros(curves.shape)

    @cached_property
    def pieces(self) -> list[Projected | LowRank]:
        return self._whole(self.first, 2 * self.sums.count)

    def traces(self) -> Floats:
        return self._by_curve(self.first.multiply(self.sums.within_units).sum(axis=1))


class Dense(SurSystem):
    """The system as a dense matrix, factored by LAPACK."""

    def __init__(self, sums: NodeSums, first: Sparse, last: Sparse | None) -> None:
        super().__init__(sums, first, last)
        self._coupling = sums.gram - sums.within_units.toarray()
        system = _banded_times(first, self._coupling)
        self._factor = DenseLU(system if sums.has_level else system + 1 / sums.size)

    def solve(self, right: Floats, is_transposed: bool, tolerance: float = EXACTLY) -> Floats:
        return self._factor.solve(right, is_transposed)

    def coupled(self, curves: Floats) -> Floats:
        return self._coupling @ curves

    @cached_property
    def _middle(self) -> Floats:
        whole = self.less_level(self._factor.solve(self.first.toarray(order="F")))
        if self.last is not None:
            whole = self.last.toarray() - _banded_times(self.last, self._coupling) @ whole
        return np.ascontiguousarray(whole)

    @cached_property
    def pieces(self) -> list[Projected | LowRank]:
        return self._whole(self._middle)

    def traces(self) -> Floats:
        return self._by_curve(np.einsum("uv,uv->u", self._middle, self.sums.gram))


class Banded(SurSystem):
    """The system when Ṽ⁻¹ links only nearby times, so that its factor is banded too."""

    def __init__(self, sums: NodeSums, first: Sparse, band: Band, width: int) -> None:
        super().__init__(sums, first, None)
        self._band, self._coupling = band, band.gram - sums.within_units
        self._factor = BlockTridiagonal(sparse.eye_array(sums.size) + first @ self._coupling, width)

    def solve(self, right: Floats, is_transposed: bool, tolerance: float = EXACTLY) -> Floats:
        return self._factor.solve(right, is_transposed)

    def coupled(self, curves: Floats) -> Floats:
        return self._coupling @ curves

    @cached_property
    def _middle(self) -> Sparse:
        return self._factor.near_diagonal(self.first, self._band.reach)

    @cached_property
    def pieces(self) -> list[Projected | LowRank]:
        return self._whole(self._middle, self._band.reach)

    def own_cluster(self, values: Floats, is_transposed: bool) -> Floats:
        """A long series meets T outside the band, so each of those has a solution of its own."""
        sums, clusters = self.sums, self.sums.working.clusters
        if sums.within.span() <= self._band.reach:
            return super().own_cluster(values, is_transposed)
        if values.ndim > 1:
            return np.column_stack([self.own_cluster(column, is_transposed) for column in values.T])
        weighted = values if is_transposed else sums.working.solve(values)
        scores = (clusters.indicator(weighted) @ sums.basis).T.toarray()
        curves = (self.transposed if is_transposed else self.times)(scores, EXACTLY)
        product = few_columns.times_own(sums.basis, clusters.codes, curves.T)
        return sums.working.solve(product) if is_transposed else product

    def traces(self) -> Floats:
        return self._by_curve(self._middle.multiply(self._band.gram).sum(axis=1))


def _banded_times(banded: Sparse, matrix: Floats) -> Floats:
    """Multiply a few rows at a time, each time by the stretch of `matrix` that they meet."""
    product = np.empty((banded.shape[0], matrix.shape[1]))
    for start in range(0, len(product), 128):
        rows = banded[start : start + 128]
        near = slice(rows.indices.min(), rows.indices.max() + 1)
        product[start : start + 128] = rows.toarray()[:, near] @ matrix[near]
    return product


def _width(banded: Sparse) -> int:
    """Return the greatest distance of an entry from the diagonal."""
    rows, (indices, starts) = np.arange(banded.shape[0]), (banded.indices, banded.indptr)
    return int(max(np.max(rows - indices[starts[:-1]]), np.max(indices[starts[1:] - 1] - rows)))
