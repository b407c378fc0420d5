"""All that the seemingly unrelated kernel needs of the rows, for any bandwidth.

B interpolates from the nodes to the rows. The scores are s = B'Ṽ⁻¹y, and M is B'Ṽ⁻¹B. D is the part
of M that links each unit to itself, and the coupling C = M - D is the rest.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.marginal import Diagonal, MarginalCovariance
from mixedsmooth.covariance.within_clusters import WithinClusters
from mixedsmooth.kernels.moments import Moments
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.support import Support
from mixedsmooth.linalg import by_rows
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.window import compressed, on_pattern

_ROUNDING = 1e-12
_CUTS = 8  # places along t at which the coupling's reach is measured


class Band(NamedTuple):
    """The matrix M, when Ṽ⁻¹ links no columns of B that are more than `reach` apart."""

    gram: Sparse
    reach: int


class NodeSums:
    """The sums at the nodes under a `working` covariance, whose units have those `precisions`.

    Its vectors go node by node, with each node's curves together, which keeps K banded. `columns`
    go curve by curve. Without `has_level`, M takes a constant to zero.
    """

    def __init__(
        self,
        support: Support,
        nodes: Nodes,
        columns: Sparse,
        working: MarginalCovariance | Diagonal,
        precisions: Floats,
        has_level: bool = True,
    ) -> None:
        if not has_level:  # a unit has no precision if its cluster has no other value of t
            least = 1e-10 * precisions.mean()
            precisions = np.where(np.abs(precisions) < least, least, precisions)
        self.nodes, self.columns, self.working, self.has_level = nodes, columns, working, has_level
        self.count, self.size = support.count, columns.shape[1]
        self.moments = Moments(support, nodes, precisions, columns if support.is_plain else None)
        order = self.by_node(np.arange(self.size))
        self.basis = columns if self.count == 1 else columns[:, order].sorted_indices()

    def lumped(self) -> "NodeSums":
        """Return the sums for one curve with D diagonal, so that C takes in the interpolation too.

        The equations then undo part of the smoothing that a coarse grid adds.
        """
        other = copy.copy(self)
        other.moments, other.within_units = (
            copy.copy(self.moments),
            sparse.diags_array(self.within_units.sum(axis=1)).tocsr(),
        )
        other.moments.tilted = 0 * self.moments.tilted
        return other

    def by_node(self, values: Floats) -> Floats:
        """Reorder values that go curve by curve."""
        by_curve = values.reshape(self.count, self.nodes.size, -1)
        return by_curve.swapaxes(0, 1).reshape(values.shape)

    def by_curve(self, values: Floats) -> Floats:
        """Reorder values that go node by node."""
        return values.reshape(self.nodes.size, self.count, -1).swapaxes(0, 1).reshape(values.shape)

    def from_subset(self, coarse: Nodes) -> Sparse:
        """Return J, which interpolates every curve from some of the nodes to them all."""
        between = coarse.evaluate(self.nodes.values)
        return sparse.kron(between, sparse.eye_array(self.count), "csr")

    def scores(self, responses: Floats) -> Floats:
        """Return B'Ṽ⁻¹ times a vector or a matrix."""
        return self.basis.T @ self.working.solve(responses)

    def on_rows(self, weights: Floats) -> Floats:
        """Return Ṽ⁻¹B times some weights on the scores, which gives those on the responses."""
        return self.working.solve(self.basis @ weights)

    @cached_property
    def within_units(self) -> Sparse:
        """The matrix D."""
        below = [sparse.eye_array(self.size, k=-k) for k in range(2 * self.count)]
        pattern, basis = Pattern.covering(self.size, *below), compressed(self.basis)
        target = on_pattern(pattern, np.zeros(len(pattern)))
        by_rows.add_gram(basis, by_rows.every_row(basis), self.moments.precisions, target)
        return sparse.csr_array(pattern.unpack(target.data)).sorted_indices()

    @property
    def weighted_basis(self) -> Sparse:
        """The rows of B times their shares of their units' precisions."""
        weighted = self.basis.copy()
        weighted.data *= np.repeat(self.moments.precisions, np.diff(weighted.indptr))
        return weighted

    def coupled(self, curves: Floats) -> Floats:
        """Return C times a vector or a matrix, by a pass over the rows."""
        return self.scores(self.basis @ curves) - self.within_units @ curves

    @cached_property
    def within(self) -> WithinClusters:
        """The matrix B, cluster by cluster."""
        return WithinClusters(self.basis, self.working.clusters)

    @cached_property
    def is_coupled(self) -> bool:
        """Whether C has any entry. It has none if the units are independent."""
        probe = np.random.default_rng(0).standard_normal(self.size)
        return not _is_rounding(self.coupled(probe), self.within_units @ probe).all()

    @cached_property
    def gram(self) -> Floats:
        """The matrix M, dense."""
        return self.working.gram(self.basis)

    def band(self, widest: int) -> Band | None:
        """Return M if its entries lie within `widest` of the diagonal."""
        return self._band if self._reach <= widest else None

    @cached_property
    def _reach(self) -> int:
        """How far apart the columns are that Ṽ⁻¹ links, from how far it reaches past some cuts."""
        places = np.arange(self.size)[:, None]
        cuts = np.linspace(0, self.size, _CUTS + 2).astype(int)[1:-1]
        probes = np.random.default_rng(0).uniform(1, 2, (self.size, 1)) * (places < cuts)
        is_reached = ~_is_rounding(self.coupled(probes), self.within_units.diagonal()[:, None])
        seen = 2 * int(np.max((places - cuts + 1) * is_reached))
        return min(seen, self.within.span()) + 2 * self.count

    @cached_property
    def _band(self) -> Band | None:
        whole, transposed = sparse.csr_array((self.size, self.size)), self.basis.T.tocsr()
        for part in self.within.weighted(self.working.solve, self._reach):
            whole += transposed @ part
        entries = whole.tocoo()
        entries.data[np.abs(entries.row - entries.col) > self._reach] = 0.0
        entries.eliminate_zeros()
        gram, probe = sparse.csr_array(entries), np.random.default_rng(0).standard_normal(self.size)
        missed = gram @ probe - self.scores(self.basis @ probe)
        return Band(gram, self._reach) if _is_rounding(missed, gram.diagonal()).all() else None


def _is_rounding(values: Floats, beside: Floats) -> Floats:
    return np.abs(values) <= _ROUNDING * np.abs(beside).max()
