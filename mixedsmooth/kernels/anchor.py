"""The seemingly unrelated kernel, with the drift of its level removed.

Equation (A.21) holds the level only weakly when clusters are large and strongly correlated, and so
magnifies its smoothing bias. With L the polynomials in t of the kernel's degree, the anchored
smoother is 𝒮 + L(L'Ṽ⁻¹L)⁻¹L'Ṽ⁻¹(I - 𝒮). Its residuals are orthogonal to L, as a spline's are to
its own polynomials. It is still a linear map, from which the standard errors follow.
"""

import copy
from typing import Any, Self

import numpy as np
from numpy.polynomial import legendre

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.cluster_blocks import LowRank
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.smoother import Smoother


class Anchored(Smoother):
    """A `plain` seemingly unrelated smoother, plus the GLS polynomials through its residuals."""

    def __init__(self, plain: Any, covariance: MarginalCovariance) -> None:
        self._plain, self.joint, self.columns = plain, plain.joint, plain.columns
        self.sums, self._covariance, self._has_level = plain.sums, covariance, plain.sums.has_level
        nodes, count = self.joint.window.values, self.joint.count
        self._at_nodes = np.vstack([self._polynomials(nodes, 0, which) for which in range(count)])
        on_rows = self.columns @ self._at_nodes
        weighted = covariance.solve(on_rows)
        # The weights of the GLS polynomials on any response, and then on that of the smoother.
        self._gls = np.linalg.solve(on_rows.T @ weighted, weighted.T).T
        self._added = self._gls - plain.transposed(self.columns.T @ self._gls)
        self._low_rank = LowRank(on_rows, self._added, covariance.clusters)

    def _polynomials(self, t: Floats, derivative: int, which: int) -> Floats:
        """Return the columns of L for curve `which` at `t`. With no level, they sum to zero."""
        window = self.joint.window
        middle, half = window.values[[0, -1]].mean(), np.ptp(window.values) / 2
        series = np.eye(window.degree + 1)
        if not self._has_level:
            series[0] -= legendre.legvander((window.values - middle) / half, window.degree).mean(0)
            series = series[:, 1:]
        polynomials = legendre.legval((t - middle) / half, legendre.legder(series, derivative)).T
        return np.kron(np.eye(self.joint.count)[which], polynomials / half**derivative)

    def apply(self, responses: Floats) -> Floats:
        return self._plain.apply(responses) + self._at_nodes @ (self._added.T @ responses)

    def transposed(self, contrasts: Floats) -> Floats:
        return self._plain.transposed(contrasts) + self._added @ (self._at_nodes.T @ contrasts)

    def weights(self, t: Floats, derivative: int, which: int) -> Floats:
        added = self._added @ self._polynomials(t, derivative, which).T
        return self._plain.weights(t, derivative, which) + added

    def values(self, t: Floats, derivative: int, which: int, response: Floats) -> Floats:
        added = self._polynomials(t, derivative, which) @ (response @ self._added)
        return self._plain.values(t, derivative, which, response) + added

    def traces(self) -> Floats:
        shares = self._low_rank.by_entry.sum(axis=0)
        return self._plain.traces() + shares.reshape(self.joint.count, -1).sum(axis=1)

    def leverage(self) -> Floats:
        return self._plain.leverage() + self._low_rank.diagonal()

    def leverage_error(self) -> float:
        return self._plain.leverage_error()

    def own_cluster(self, values: Floats, is_transposed: bool = False) -> Floats:
        added = self._low_rank.own_cluster(values, is_transposed)
        return self._plain.own_cluster(values, is_transposed) + added

    def moves_on(self, coarse: Nodes, t: Floats, response: Floats, curves: Floats) -> Floats:
        moves, size = (
            self._plain.moves_on(coarse, t, response, curves),
            len(self.joint.moments.mass),
        )
        moves[:, :size] = self._anchored(moves[:, :size].ravel(), 0.0).reshape(len(moves), -1)
        return moves

    def for_variances(self) -> Self:
        other = copy.copy(self)
        other._plain = self._plain.for_variances()
        return other

    def _anchored(self, step: Floats, residuals: Floats | float) -> Floats:
        """Add to a step in the curves the GLS polynomials through the residuals that it leaves."""
        return step + self._at_nodes @ (self._gls.T @ (residuals - self.columns @ step))

    def carried(self, changes: Floats, residuals: Floats | None = None) -> Floats:
        """Carry the changes as the plain smoother does, and then anchor the curves."""
        step = self._plain.carried(changes)
        return self._anchored(step, 0.0 if residuals is None else residuals)

    def beyond_local_fits(self, t: Floats, derivative: int, which: int, misses: Floats) -> Floats:
        """Return the curve less its local fit at any `t`, given how those miss it at the nodes.

        Under a link the curve solves θ = its local fits + KMLγ, where Lγ is the anchor's part.
        """
        anchor = -self._at_nodes @ (self._gls.T @ (self.columns @ self._plain.carried(misses)))
        scores = self.columns.T @ self._covariance.solve(self.columns @ anchor)
        misses = misses + self._plain.local_fits(self.joint.window.values, 0, which, scores).mean()
        constant = self._plain.beyond_local_fits(t, derivative, which, misses)
        return self._plain.local_fits(t, derivative, which, scores) + constant
