"""Conventional kernel GEE, whose weights stay inside the window, for one curve or several.

At each point it solves G'W(y - Gα) = 0 for one of four matrices W:

independence K over the diagonal of Ṽ
symmetric    K^½ Ṽ⁻¹ K^½, equation (8) of Lin and Carroll (2001, JASA)
asymmetric   Ṽ⁻¹ K, their (9)
within       K^½ V⁻¹ K^½, with V the covariance of the rows in the window: equation (8) of Chen
             and Jin (2006, JASA)
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import chain

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.covariance.marginal import Diagonal, MarginalCovariance
from mixedsmooth.exceptions import require_room
from mixedsmooth.kernels.joint import JointWindow
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.node_sums import NodeSums
from mixedsmooth.kernels.problem import KernelProblem
from mixedsmooth.kernels.profile import Profile
from mixedsmooth.kernels.smoother import Smoother
from mixedsmooth.kernels.sur import SurSmoother


class LocalProblem(KernelProblem):
    """Conventional kernel GEE, for any bandwidth and nodes."""

    def _working(self) -> tuple[Diagonal, Floats]:
        working = Diagonal(self.covariance)
        return working, working.precisions

    def _smoother(self, window: Window, sums: NodeSums) -> Smoother:
        if self.term.weighting == "independence":  # which is `sur` with no coupling
            return SurSmoother(sums, window)
        return Conventional(sums, window, self.covariance, self.term.weighting)

    def ordinary_data(self, fit: Profile) -> tuple[Floats, Floats, Floats]:
        return self.support.t, fit.partial_residuals, 1 / self.covariance.diagonal


class Conventional(Smoother):
    """The smoother under symmetric or asymmetric weighting, which holds S' as a sparse matrix.

    It raises `LinAlgError` if some local fit has no solution.
    """

    def __init__(
        self, sums: NodeSums, window: Window, covariance: MarginalCovariance, weighting: str
    ) -> None:
        self.sums, self.columns, self._covariance = sums, sums.columns, covariance
        self.joint = joint = JointWindow(window, sums.moments)
        self._weighting = partial(symmetric if weighting == "symmetric" else asymmetric, covariance)
        nodes = joint.window.values
        parts, stored = [], 0
        for part in chunks(len(nodes), joint.count * self.columns.shape[0]):
            weights = joint.on_rows(nodes[part], 0, self._weighting)
            parts.append([sparse.csc_array(block.T) for block in weights])
            stored += sum(block.nnz for block in parts[-1])
            require_room(
                1.5 * stored * len(nodes) / part.stop,  # values and indices
                "The weights of local() with a working correlation",
                "Use weighting='independence', or sur().",
            )
        self._weights = sparse.hstack([*chain(*zip(*parts, strict=True))], format="csc")

    def weights(self, t: Floats, derivative: int, which: int) -> Floats:
        return self.joint.on_rows(t, derivative, self._weighting)[which].T

    @property
    def is_sparse(self) -> bool:
        return True

    def apply(self, responses: Floats) -> Floats:
        return self._weights.T @ responses

    def transposed(self, contrasts: Floats) -> Floats:
        return self._weights @ contrasts

    def traces(self) -> Floats:
        shares = self.columns.multiply(self._weights).sum(axis=0)
        return shares.reshape(self.joint.count, -1).sum(axis=1)

    def leverage(self) -> Floats:
        return self.columns.multiply(self._weights).sum(axis=1)

    @cached_property
    def _by_cluster(self) -> tuple[Sparse, Sparse]:
        """The matrices B and S, with a copy of each node for every cluster with a row beside it."""
        codes, size = self._covariance.clusters.codes, self.columns.shape[1]
        basis, weights = self.columns.tocoo(), self._weights.tocoo()
        keys, copies = np.unique(codes[basis.row] * size + basis.col, return_inverse=True)
        wanted = codes[weights.row] * size + weights.col
        place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        kept, shape = keys[place] == wanted, (len(codes), len(keys))
        left = sparse.csr_array((basis.data, (basis.row, copies)), shape)
        right = sparse.csr_array((weights.data[kept], (weights.row[kept], place[kept])), shape)
        return left, right.T

    def own_cluster(self, values: Floats, is_transposed: bool = False) -> Floats:
        basis, weights = self._by_cluster
        return weights.T @ (basis.T @ values) if is_transposed else basis @ (weights @ values)

    def largest_total(self) -> float:
        """Return the largest sum of the weights' sizes, which asymmetric weighting cannot bound."""
        sizes = abs(self._weights).T @ abs(self.columns).sum(axis=1)
        return float(sizes.max()) if self.joint.count == 1 else 1.0


def symmetric(covariance: MarginalCovariance, kernel: Floats, design: Floats) -> Floats:
    """Return G'W at each point, for W = K^½ Ṽ⁻¹ K^½."""
    roots = np.sqrt(kernel)[:, None]
    return roots * _along_rows(covariance.solve, roots * design)


def asymmetric(covariance: MarginalCovariance, kernel: Floats, design: Floats) -> Floats:
    """Return G'W at each point, for W = Ṽ⁻¹ K."""
    return kernel[:, None] * _along_rows(covariance.solve, design)


def within(covariance: MarginalCovariance, kernel: Floats, design: Floats) -> Floats:
    """Return G'W at each point, for W = K^½ V⁻¹ K^½ with V the covariance inside the window."""
    pairs = zip(kernel[:, None], design[:, None], strict=True)
    return np.concatenate([symmetric(covariance.within(k[0] > 0), k, g) for k, g in pairs])


def _along_rows(product: Callable[[Floats], Floats], stack: Floats) -> Floats:
    return product(stack.reshape(-1, stack.shape[-1]).T).T.reshape(stack.shape)
