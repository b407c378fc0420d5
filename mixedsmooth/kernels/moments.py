"""What the local fits need of the rows' t, multipliers and precisions, summed at the nodes."""

import copy
from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Sparse
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.support import Support
from mixedsmooth.linalg.column_basis import whitening


class Moments:
    """The multipliers' weighted cross-products at each node, which every bandwidth shares.

    `basis` interpolates from the nodes to the rows, if the caller has that already.

    Attributes
    ----------
    whitening, whitened : the matrix that makes the multipliers orthonormal, and the result
    products, tilted : (nodes, curves²), the second times the rows' distances from the node
    mass, row_mass : the total precision at each node and each row
    is_seen : (nodes, curves), where each curve has data
    """

    def __init__(
        self, support: Support, nodes: Nodes, precisions: Floats, basis: Sparse | None = None
    ) -> None:
        self.support, self.nodes, multipliers = support, nodes, support.multipliers
        self.precisions = precisions
        self.whitening = whitening(multipliers * np.sqrt(np.abs(precisions))[:, None])
        self.whitened = whitened = multipliers @ self.whitening
        self.row_mass = precisions * np.sum(whitened**2, axis=1)
        basis = nodes.evaluate(support.t) if basis is None else basis
        leaning = _leaning(basis, support.t, nodes)

        def cross_products(matrix: Sparse) -> Floats:
            return np.hstack([matrix @ (whitened * (z * precisions)[:, None]) for z in whitened.T])

        self.products, self.tilted = cross_products(basis.T), cross_products(leaning.T)
        self.mass, self._basis = basis.T @ self.row_mass, basis

    @cached_property
    def is_seen(self) -> Bools:
        """Where each curve has data, as (nodes, curves)."""
        return self._basis.T @ np.abs(self.support.multipliers) > 0

    def on(self, coarse: Nodes) -> "Moments":
        """Return the moments at a subset of the nodes, with no pass over the rows."""
        other, between = copy.copy(self), coarse.evaluate(self.nodes.values)
        other.nodes, other.mass = coarse, between.T @ self.mass
        other.products = between.T @ self.products
        other.tilted = between.T @ self.tilted
        other.tilted += _leaning(between, self.nodes.values, coarse).T @ self.products
        other.is_seen = between.T @ self.is_seen > 0
        return other


def _leaning(basis: Sparse, t: Floats, nodes: Nodes) -> Sparse:
    """Return each entry of the basis times the distance of its t from its node."""
    leaning = copy.copy(basis)
    distances = np.repeat(t, np.diff(basis.indptr)) - nodes.values[basis.indices]
    leaning.data = basis.data * (0.0 if nodes.is_exact else distances)
    return leaning
