"""Conventional kernel GEE with a working correlation, whose weights stay inside the window.

At each point it solves G'W(y - Gα) = 0 for one of three matrices W:

symmetric    K^½ Ṽ⁻¹ K^½, equation (8) of Lin and Carroll (2001)
asymmetric   Ṽ⁻¹ K, their (9)
within       K^½ V⁻¹ K^½, with V the covariance of the rows in the window: Chen and Jin's (8)
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks
from mixedsmooth.covariance.own_cluster import OwnHat
from mixedsmooth.covariance.total import Total
from mixedsmooth.exceptions import require_room
from mixedsmooth.smoothers.local_polynomial import Window
from mixedsmooth.smoothers.smoother import Smoother


def _along_rows(product: Callable[[Floats], Floats], stack: Floats) -> Floats:
    return product(stack.reshape(-1, stack.shape[-1]).T).T.reshape(stack.shape)


def symmetric(covariance: Total, kernel: Floats, design: Floats) -> Floats:
    roots = np.sqrt(kernel)[:, None]
    return roots * _along_rows(covariance.whiten, roots * design)


def asymmetric(covariance: Total, kernel: Floats, design: Floats) -> Floats:
    return kernel[:, None] * _along_rows(covariance.whiten, design)


def within(covariance: Total, kernel: Floats, design: Floats) -> Floats:
    pairs = zip(kernel[:, None], design[:, None], strict=True)
    return np.concatenate([symmetric(covariance.within(k[0] > 0), k, g) for k, g in pairs])


def local_weights(
    window: Window,
    t: Floats,
    derivative: int,
    rows_t: Floats,
    multiplier: Floats,
    covariance: Total,
    weighting: Callable[[Total, Floats, Floats], Floats],
) -> Floats:
    """As (rows, points), for responses whose mean is `multiplier` times the curve at `rows_t`."""

    def left(kernel: Floats, design: Floats) -> Floats:
        return multiplier * weighting(covariance, kernel, multiplier * design)

    weights = window.weights(t, derivative, rows_t, multiplier**2 / covariance.diagonal, left)
    return np.divide(weights, multiplier, out=weights, where=multiplier != 0).T


class Conventional(Smoother):
    """Holds S' as a sparse matrix. Raises `LinAlgError` if some local fit has no solution."""

    def __init__(
        self, columns: Sparse, window: Window, t: Floats, covariance: Total, is_symmetric: bool
    ) -> None:
        self.columns, self.window, self._t, self._covariance = columns, window, t, covariance
        self._weighting = symmetric if is_symmetric else asymmetric
        parts, stored = [], 0
        for part in chunks(len(window.values), len(t)):
            parts.append(sparse.csc_array(self.weights(window.values[part], 0)))
            stored += parts[-1].nnz
            require_room(
                1.5 * stored * len(window.values) / part.stop,  # values and indices
                "The weights of local() with a working correlation",
                "Use weighting='independence', or sur().",
            )
        self._weights = sparse.hstack(parts, format="csc")

    def weights(self, t: Floats, derivative: int) -> Floats:
        ones, covariance = np.ones(len(self._t)), self._covariance
        return local_weights(self.window, t, derivative, self._t, ones, covariance, self._weighting)

    def apply(self, responses: Floats) -> Floats:
        return self._weights.T @ responses

    def transposed(self, contrasts: Floats) -> Floats:
        return self._weights @ contrasts

    def trace(self) -> float:
        return float(self.columns.multiply(self._weights).sum())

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

    def own_hat(self) -> OwnHat:
        basis, weights = self._by_cluster
        return lambda values, weighted: basis @ (weights @ values)

    def largest_total(self) -> float:
        """Of the weights' sizes at any node. Asymmetric weighting has nothing to bound it."""
        return float(abs(self._weights).sum(axis=0).max())

    def rough_variances(self, nodes: Ints) -> Floats:
        return self._weights[:, nodes].power(2).T @ self._covariance.diagonal
