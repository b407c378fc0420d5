"""Conventional kernel GEE, whose weights stay inside the window, for one curve or several.

At each point it solves G'W(y - Gα) = 0 for one of four matrices W:

independence K over the diagonal of Ṽ
symmetric    K^½ Ṽ⁻¹ K^½, equation (8) of Lin and Carroll (2001)
asymmetric   Ṽ⁻¹ K, their (9)
within       K^½ V⁻¹ K^½, with V the covariance of the rows in the window: Chen and Jin's (8)
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks
from mixedsmooth.covariance.cluster_blocks import ClusterHat
from mixedsmooth.covariance.marginal import Diagonal, MarginalCovariance
from mixedsmooth.exceptions import require_room
from mixedsmooth.kernels.joint import JointWindow, Moments
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.problem import KernelProblem
from mixedsmooth.kernels.profile import Profile
from mixedsmooth.kernels.smoother import OnScores, Smoother
from mixedsmooth.kernels.sur import NodeSums, SurSmoother


def _along_rows(product: Callable[[Floats], Floats], stack: Floats) -> Floats:
    return product(stack.reshape(-1, stack.shape[-1]).T).T.reshape(stack.shape)


def symmetric(covariance: MarginalCovariance, kernel: Floats, design: Floats) -> Floats:
    roots = np.sqrt(kernel)[:, None]
    return roots * _along_rows(covariance.solve, roots * design)


def asymmetric(covariance: MarginalCovariance, kernel: Floats, design: Floats) -> Floats:
    return kernel[:, None] * _along_rows(covariance.solve, design)


def within(covariance: MarginalCovariance, kernel: Floats, design: Floats) -> Floats:
    pairs = zip(kernel[:, None], design[:, None], strict=True)
    return np.concatenate([symmetric(covariance.within(k[0] > 0), k, g) for k, g in pairs])


class _Joint(Smoother):
    _joint: JointWindow

    def place(self, t: Floats, which: int) -> tuple[Floats, Floats]:
        return self._joint.place(t, which)

    def widened(self) -> Floats:
        return self._joint.widened()


class Independent(_Joint, OnScores):
    """Raises `LinAlgError` if some local fit has no solution."""

    def __init__(self, columns: Sparse, joint: JointWindow, working: Diagonal) -> None:
        self.columns, self._joint, self._working = columns, joint, working
        self.window = joint.window
        self._gram = columns.T @ sparse.diags_array(working.precisions) @ columns
        self._map = joint.on_scores(self.window.values, 0).reshape(self._gram.shape)

    def _from_scores(self, t: Floats, derivative: int, which: int) -> Floats:
        return self._joint.on_scores(t, derivative)[which]

    def values(self, t: Floats, derivative: int, which: int, response: Floats) -> Floats:
        scores = self._scores(response)
        parts = chunks(len(t), self._joint.count * len(scores))
        return np.concatenate([self._from_scores(t[p], derivative, which) @ scores for p in parts])


class Conventional(_Joint):
    """Holds S' as a sparse matrix. Raises `LinAlgError` if some local fit has no solution."""

    def __init__(
        self,
        columns: Sparse,
        joint: JointWindow,
        covariance: MarginalCovariance,
        is_symmetric: bool,
    ) -> None:
        self.columns, self._joint, self._covariance = columns, joint, covariance
        self.window, nodes = joint.window, joint.window.values
        self._weighting = partial(symmetric if is_symmetric else asymmetric, covariance)
        parts, stored = [], 0
        for part in chunks(len(nodes), joint.count * columns.shape[0]):
            weights = joint.on_rows(nodes[part], 0, self._weighting)
            parts.append([sparse.csc_array(own.T) for own in weights])
            stored += sum(own.nnz for own in parts[-1])
            require_room(
                1.5 * stored * len(nodes) / part.stop,  # values and indices
                "The weights of local() with a working correlation",
                "Use weighting='independence', or sur().",
            )
        self._weights = sparse.hstack([*chain(*zip(*parts, strict=True))], format="csc")

    def weights(self, t: Floats, derivative: int, which: int) -> Floats:
        return self._joint.on_rows(t, derivative, self._weighting)[which].T

    def apply(self, responses: Floats) -> Floats:
        return self._weights.T @ responses

    def transposed(self, contrasts: Floats) -> Floats:
        return self._weights @ contrasts

    def traces(self) -> Floats:
        return self.columns.multiply(self._weights).sum(axis=0)

    @cached_property
    def _by_cluster(self) -> tuple[Sparse, Sparse]:
        """B and S with a copy of each node for every cluster that has a row beside it."""
        codes, size = self._covariance.clusters.codes, self.columns.shape[1]
        basis, weights = self.columns.tocoo(), self._weights.tocoo()
        keys, own = np.unique(codes[basis.row] * size + basis.col, return_inverse=True)
        wanted = codes[weights.row] * size + weights.col
        place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        kept, shape = keys[place] == wanted, (len(codes), len(keys))
        return (
            sparse.csr_array((basis.data, (basis.row, own)), shape),
            sparse.csr_array((weights.data[kept], (weights.row[kept], place[kept])), shape).T,
        )

    def cluster_hat(self) -> ClusterHat:
        basis, weights = self._by_cluster
        return lambda values, weighted: basis @ (weights @ values)

    def largest_total(self) -> float:
        """Asymmetric weighting has nothing to bound it."""
        sizes = abs(self._weights).T @ abs(self.columns).sum(axis=1)
        return float(sizes.max()) if self._joint.count == 1 else 1.0

    def rough_variances(self, nodes: Ints) -> Floats:
        return self._weights[:, nodes].power(2).T @ self._covariance.diagonal


class LocalProblem(KernelProblem):
    """Conventional kernel GEE, for any bandwidth and nodes."""

    @property
    def _is_ordinary(self) -> bool:
        """Whether it is one ordinary local polynomial, which `SurSmoother` gives most quickly."""
        return self.term.weighting == "independence" and self.support.is_plain

    def _shared(self, nodes: Nodes, columns: Sparse) -> NodeSums | Moments:
        working = Diagonal(self.covariance)
        if not self._is_ordinary:
            return Moments(self.support, nodes, working.precisions)
        has_level = not self.covariance.marginal.errors.n_absorbed
        return NodeSums(columns, working, columns.T @ working.precisions, has_level)

    def _smoother(self, window: Window, columns: Sparse, shared: Any) -> Smoother:
        if self._is_ordinary:
            return SurSmoother(shared, window)
        joint, weighting = JointWindow(window, shared), self.term.weighting
        if weighting == "independence":
            return Independent(columns, joint, Diagonal(self.covariance))
        return Conventional(columns, joint, self.covariance, weighting == "symmetric")

    def ordinary_data(self, fit: Profile) -> tuple[Floats, Floats, Floats]:
        return self.support.t, fit.partial_residuals, 1 / self.covariance.diagonal
