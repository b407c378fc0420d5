"""The blocks W_i F W_i' of a design, which link each cluster to itself alone."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import LARGEST_DENSE
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg import blocks, few_columns
from mixedsmooth.linalg.threads import by_batch

# Takes a vector v and Ṽ⁻¹v, and gives each cluster's block of a hat matrix times its part of v.
ClusterHat: TypeAlias = Callable[[Floats, Floats], Floats]

_MOST_INFLATION = 1e7  # of a residual when its cluster is left out, past which digits are lost


class LowRank(NamedTuple):
    """A part LR' of a hat matrix, where `left` and `right` have few columns."""

    left: Floats
    right: Floats
    clusters: Groups

    @property
    def by_entry(self) -> Floats:
        """Each column's part in the diagonal of LR'."""
        return self.left * self.right

    def diagonal(self) -> Floats:
        """Return the diagonal of LR'."""
        return np.einsum("nq,nq->n", self.left, self.right)

    def own_cluster(self, values: Floats, is_transposed: bool = False) -> Floats:
        """Return each cluster's block of LR', or of its transpose, times a vector or a matrix."""
        if values.ndim > 1:
            return np.column_stack([self.own_cluster(column, is_transposed) for column in values.T])
        left, right = (self.right, self.left) if is_transposed else (self.left, self.right)
        sums = self.clusters.indicator(values) @ right
        return np.einsum("nq,nq->n", left, sums[self.clusters.codes])


class ClusterProjection:
    """An operator that multiplies a vector by the blocks W_i F W_i', for a symmetric `middle` F."""

    def __init__(self, design: Sparse, clusters: Groups, middle: Floats) -> None:
        self._middle, size = np.ascontiguousarray(middle), len(middle)
        is_small = (clusters.sizes <= LARGEST_DENSE)[clusters.codes]
        batches = list(clusters.batches(is_small))
        projected = by_batch(lambda rows: few_columns.project(design, rows, self._middle), batches)
        self._small = list(zip(batches, projected, strict=True))
        self._large = np.flatnonzero(~is_small)
        if len(self._large):
            # Each large cluster gets its own copy of the columns.
            large = design[self._large]
            _, codes = np.unique(clusters.codes[self._large], return_inverse=True)
            columns = large.indices + np.repeat(codes, np.diff(large.indptr)) * size
            shape = (len(self._large), (codes.max() + 1) * size)
            self._apart = sparse.csr_array((large.data, columns, large.indptr), shape=shape)

    def __call__(self, vector: Floats) -> Floats:
        product = np.empty((len(vector), 1))
        for rows, projected in self._small:
            blocks.multiply(rows, projected, vector[:, None], product)
        if len(self._large):
            scores = (self._apart.T @ vector[self._large]).reshape(-1, len(self._middle))
            product[self._large, 0] = self._apart @ (scores @ self._middle).ravel()
        return product[:, 0]


class DeletionBlocks:
    """The inverse of I - H_ii for every small cluster. It is V_i(V_i - W_i F W_i')⁻¹.

    `middle` is F = C⁻¹, dense. Raises `LinAlgError` if some cluster all but determines its own fit.
    """

    def __init__(
        self, design: Sparse, middle: Floats, marginal: CovarianceModel, parameters: Floats
    ) -> None:
        middle = np.ascontiguousarray(middle)

        def of_batch(rows: Ints) -> Floats:
            covariance = marginal.blocks(parameters, rows)
            inverse = blocks.invert(covariance - few_columns.project(design, rows, middle))[0]
            if np.einsum("njj,njj->nj", inverse, covariance).max() > _MOST_INFLATION:
                raise np.linalg.LinAlgError("a cluster's residuals have almost no variance")
            return covariance @ inverse

        self._batches = marginal.clusters.all_batches
        self._inverses = by_batch(of_batch, self._batches)

    def solve(self, values: Floats) -> Floats:
        """Return each cluster's inverse times its part of a vector or a matrix."""
        matrix = np.require(values.reshape(len(values), -1), float, ["C", "W"])
        solved = np.empty(matrix.shape)
        for rows, inverses in zip(self._batches, self._inverses, strict=True):
            blocks.multiply(rows, inverses, matrix, solved)
        return solved.reshape(values.shape)
