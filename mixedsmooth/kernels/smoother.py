"""What a kernel estimator provides: S, which maps the responses to the curves at their nodes."""

from abc import ABC, abstractmethod

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks
from mixedsmooth.covariance.cluster_blocks import ClusterHat, ClusterProjection
from mixedsmooth.covariance.marginal import Diagonal, MarginalCovariance
from mixedsmooth.kernels.joint import JointWindow
from mixedsmooth.kernels.local_polynomial import Window


class Smoother(ABC):
    """The map S from the responses to the curves at their nodes.

    `columns` is B, the nodes' basis on the rows for each curve in turn. The papers' 𝒮 is BS. The
    argument `which` numbers the curves, of which there may be only one.
    """

    window: Window
    columns: Sparse
    _joint: JointWindow | None = None  # if the window can stretch for some of the curves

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

    @abstractmethod
    def traces(self) -> Floats:
        """Return the diagonal of SB."""

    @abstractmethod
    def cluster_hat(self) -> ClusterHat:
        """Return the product with each cluster's block of BS."""

    @abstractmethod
    def rough_variances(self, nodes: Ints) -> Floats:
        """Return variances at some nodes, perhaps ignoring correlation, to judge a grid by."""

    def place(self, t: Floats, which: int) -> tuple[Floats, Floats]:
        """Return the centre of the window for each of `t`, and its bandwidths (below, above)."""
        return self._joint.place(t, which) if self._joint else self.window.place(t)

    def widened(self) -> Floats:
        """Return the values of t at which the window is wider than h."""
        return (self._joint or self.window).widened()

    def largest_total(self) -> float:
        """Return the largest sum of the weights' sizes at any node, if it can be far above one."""
        return 1.0


class OnScores(Smoother):
    """A smoother S = T B'V⁻¹, for a working covariance V. `_map` is T, and `_gram` is B'V⁻¹B."""

    _map: Floats
    _gram: Floats | Sparse
    _working: MarginalCovariance | Diagonal

    @abstractmethod
    def _from_scores(self, t: Floats, derivative: int, which: int) -> Floats:
        """Return the matrix that takes B'V⁻¹y to a curve at `t`."""

    def _scores(self, responses: Floats) -> Floats:
        return self.columns.T @ self._working.solve(responses)

    def apply(self, responses: Floats) -> Floats:
        return self._map @ self._scores(responses)

    def transposed(self, contrasts: Floats) -> Floats:
        return self._working.solve(self.columns @ (self._map.T @ contrasts))

    def weights(self, t: Floats, derivative: int, which: int) -> Floats:
        return self._working.solve(self.columns @ self._from_scores(t, derivative, which).T)

    def traces(self) -> Floats:
        return (self._gram * self._map).sum(axis=1)

    def cluster_hat(self) -> ClusterHat:
        working = self._working
        project = ClusterProjection(self.columns, working.clusters, self._map)
        if isinstance(working, Diagonal):
            return lambda values, weighted: project(working.solve(values))
        return lambda values, weighted: project(weighted)

    def rough_variances(self, nodes: Ints) -> Floats:
        return np.einsum("ab,ab->a", self._map[nodes] @ self._gram, self._map[nodes])
