"""The blocks W_i F W_i' of a design, which link each cluster to itself alone."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.layout import LARGEST_DENSE
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg import blocks, few_columns
from mixedsmooth.linalg.threads import by_batch

# Takes a vector v and Ṽ⁻¹v, and gives each cluster's block of a hat matrix times its part of v.
ClusterHat: TypeAlias = Callable[[Floats, Floats], Floats]


class ClusterProjection:
    """An operator that multiplies a vector by the blocks W_i F W_i'. `middle` is F, dense."""

    def __init__(
        self, design: Sparse, clusters: Groups, middle: Floats, is_symmetric: bool = False
    ) -> None:
        transposed = None if is_symmetric else np.ascontiguousarray(middle.T)
        self._middle, size = np.ascontiguousarray(middle), len(middle)
        is_small = (clusters.sizes <= LARGEST_DENSE)[clusters.codes]
        batches = list(clusters.batches(is_small))
        projected = by_batch(
            lambda rows: few_columns.project(design, rows, self._middle, transposed), batches
        )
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
            product[self._large, 0] = self._apart @ (scores @ self._middle.T).ravel()
        return product[:, 0]
