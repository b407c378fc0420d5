"""What a kernel estimator provides: S, which maps the responses to the curve at its nodes."""

from abc import ABC, abstractmethod

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks
from mixedsmooth.covariance.own_cluster import OwnHat
from mixedsmooth.smoothers.local_polynomial import Window


class Smoother(ABC):
    """`columns` is B, the nodes' basis on the rows. The papers' 𝒮 is BS."""

    window: Window
    columns: Sparse

    @abstractmethod
    def apply(self, responses: Floats) -> Floats:
        """S times a vector or a matrix."""

    @abstractmethod
    def transposed(self, contrasts: Floats) -> Floats:
        """S' times a vector or a matrix."""

    @abstractmethod
    def weights(self, t: Floats, derivative: int) -> Floats:
        """Each row's weight in the curve at any `t`, as (rows, points)."""

    def values(self, t: Floats, derivative: int, response: Floats) -> Floats:
        """The curve at any `t`."""
        parts = chunks(len(t), len(response))
        return np.concatenate([response @ self.weights(t[part], derivative) for part in parts])

    @abstractmethod
    def trace(self) -> float:
        """Of BS."""

    @abstractmethod
    def own_hat(self) -> OwnHat:
        """The product with each cluster's block of BS."""

    @abstractmethod
    def rough_variances(self, nodes: Ints) -> Floats:
        """At some nodes, perhaps ignoring the correlation: good enough to judge a grid by."""
