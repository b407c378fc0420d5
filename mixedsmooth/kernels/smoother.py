"""What a kernel estimator provides: S, which maps the responses to the curves at their nodes."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.kernels.joint import JointWindow
from mixedsmooth.kernels.node_sums import NodeSums
from mixedsmooth.kernels.nodes import Nodes


class Smoother(ABC):
    """The map S from the responses to the curves at their nodes.

    `columns` is B, the nodes' basis on the rows for each curve in turn. The papers' 𝒮 is BS. The
    argument `which` numbers the curves, of which there may be only one.
    """

    joint: JointWindow
    sums: NodeSums
    columns: Sparse

    @abstractmethod
    def apply(self, responses: Floats) -> Floats:
        """Return S times a vector or a matrix."""

    @abstractmethod
    def transposed(self, contrasts: Floats) -> Floats:
        """Return S' times a vector or a matrix."""

    @abstractmethod
    def weights(self, t: Floats, derivative: int, which: int) -> Floats:
        """Return each row's weight in a curve at any `t`, as (rows, points)."""

    def values(self, t: Floats, derivative: int, which: int, response: Floats) -> Floats:
        """Return a curve, or its derivative, at any `t`."""
        parts = chunks(len(t), len(response))
        return np.concatenate([response @ self.weights(t[p], derivative, which) for p in parts])

    @property
    def is_sparse(self) -> bool:
        """Whether each point's weights stay within its window."""
        return False

    def sparse_weights(self, t: Floats, which: int) -> Sparse:
        """Return the transpose of a curve's `weights` as a sparse matrix, if it `is_sparse`."""
        parts = chunks(len(t), self.joint.count * self.columns.shape[0])
        return sparse.vstack([sparse.csr_array(self.weights(t[p], 0, which).T) for p in parts])

    @abstractmethod
    def traces(self) -> Floats:
        """Return each curve's part in the trace of SB."""

    @abstractmethod
    def leverage(self) -> Floats:
        """Return the diagonal of BS."""

    def leverage_error(self) -> float:
        """Return the relative error in `leverage`, `traces` and `own_cluster`, if they have any."""
        return 0.0

    @abstractmethod
    def own_cluster(self, values: Floats, is_transposed: bool = False) -> Floats:
        """Return each cluster's block of BS, or its transpose, times a vector or a matrix."""

    def rough_variances(self, t: Floats, which: int) -> Floats:
        """Return a curve's variance at any `t`, as it would be if the units were independent."""
        local = self.joint.on_scores(t, 0)[which :: self.joint.count]
        return np.abs((local @ self.sums.within_units).multiply(local).sum(axis=1))

    def moves_on(self, coarse: Nodes, t: Floats, response: Floats, curves: Floats) -> Floats:
        """Return how far the curves would move on a `coarse` subset of their nodes.

        `curves` is S times `response`. The result has a row for each curve, and a column for each
        node and then each of `t`, which no nodes cover.
        """
        nodes = self.joint.window.values
        curves = curves.reshape(-1, len(nodes))
        moves = curves[:, np.searchsorted(nodes, coarse.values)] @ coarse.evaluate(nodes).T - curves
        return np.pad(moves, ((0, 0), (0, len(t))))

    def for_variances(self) -> Self:
        """Return this smoother, or a quicker one that has four good digits."""
        return self

    def largest_total(self) -> float:
        """Return the largest sum of the weights' sizes at any node, if it can be far above one."""
        return 1.0
