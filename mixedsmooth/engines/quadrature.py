"""Adaptive Gauss-Hermite quadrature for one effect in each level, with its exact derivatives.

The nodes are the mode m plus multiples of P^(-1/2), where P is the level's D. So a derivative has
a direct term, which is a posterior mean, and one for each way that the nodes move.
"""

from functools import cache, cached_property

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.engines.effects import Effects
from mixedsmooth.engines.integrals import Laplace, LowRank
from mixedsmooth.engines.row_likelihood import RowLikelihood
from mixedsmooth.families.normal import hermite_rule
from mixedsmooth.linalg.compiled import compiled


@cache
def _rule(count: int) -> tuple[Floats, Floats]:
    """Return the nodes, and the logs of their masses for an integrand with its own density."""
    nodes, masses = hermite_rule(count)
    return nodes, np.log(masses) + nodes**2 / 2


class Quadrature(Laplace):
    """The integral by that many `nodes`. One node would give Laplace's approximation.

    Attributes
    ----------
    log_integrals, precision : by level
    offsets, shares, pulls : by node and level, its distance from the mode, its posterior
        probability, and the log density's derivative in the effect there
    at_nodes : the rows' derivatives by node, if it `keeps_nodes`, which take much memory
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        eta: Floats,
        effects: Effects,
        loadings: Floats,
        start: Floats,
        nodes: int,
        keeps_nodes: bool = False,
    ) -> None:
        super().__init__(likelihood, eta, effects, loadings, start)
        (standard, log_masses), starts = _rule(nodes), effects.levels.starts
        self._z, deviations = loadings[:, 0].copy(), self.curvature.inner.inverse_roots[:, 0, 0]
        self.precision, self.offsets = deviations**-2, np.outer(standard, deviations)
        at_nodes, normals = likelihood(self._predictors()), self.mode + self.offsets
        logliks, scores, _ = at_nodes
        logs = _totals(starts, logliks, np.ones(len(eta))) - normals**2 / 2 + log_masses[:, None]
        self.shares = np.exp(logs - (largest := logs.max(axis=0)))
        self.log_integrals = largest + np.log(self.shares.sum(axis=0) * deviations)
        self.shares /= self.shares.sum(axis=0)
        self.pulls = _totals(starts, scores, self._z) - normals
        self._mean_score = self._mean(scores)
        self._mean_product = self._mean(scores, normals)
        # The log integral's derivatives in m and log P^(-1/2), which are zero if it is exact.
        self._by_mode = np.einsum("kn,kn->n", self.shares, self.pulls)
        self._by_spread = 1 + np.einsum("kn,kn,kn->n", self.shares, self.pulls, self.offsets)
        self._by_precision = (-self._by_spread / (2 * self.precision))[effects.codes]
        self._moving = self.through_mode(self._by_precision * self._z**2, 0.0, self._by_mode)
        if keeps_nodes:
            self.at_nodes = at_nodes

    def _predictors(self) -> Floats:
        return _moved(self.effects.levels.starts, self.eta, self._z, self.offsets)

    def _mean(self, values: Floats, factors: Floats | float = 1.0) -> Floats:
        """Return the posterior mean of `values` by node and row, times `factors` by level."""
        return _weighted_sum(self.effects.levels.starts, values, self.shares * factors)

    @property
    def value(self) -> float:
        return float(self.log_integrals.sum())

    @cached_property
    def gradient(self) -> Floats:
        return self._mean_score + self._moving.eta

    def loading_gradient(self) -> Floats:
        direct = self._mean_product + 2 * self._by_precision * self.rows.information * self._z
        return direct[:, None] + self.in_loadings(self._moving)

    def information(self) -> LowRank:
        """Return the information's posterior mean less the score's variance, as the nodes move."""
        z, codes, starts = self._z, self.effects.codes, self.effects.levels.starts
        (_, scores, weights), offsets = self.likelihood(self._predictors()), self.offsets
        in_mode = -self.rows.information * z / self.precision[codes]
        in_spread = self.through_mode(-self.curvature.variances / 2).eta
        extra = (self._by_mode / self.precision)[codes] * self.slopes[0] * z
        total = self._of_log_determinant(self._by_spread, extra)

        precisions = self.shares * (1 + _totals(starts, weights, z**2))
        plain, once, twice = (np.sum(precisions * offsets**power, axis=0) for power in range(3))
        mean_weight = self._mean(weights)
        with_mode = z * mean_weight + plain[codes] * in_mode / 2 + once[codes] * in_spread
        with_spread = z * self._mean(weights, offsets)
        with_spread += (twice + 1 - self._by_spread)[codes] * in_spread / 2
        self._add_product(total, with_mode, in_mode)
        self._add_product(total, with_spread, in_spread)

        at_nodes = scores + self.pulls[:, codes] * (in_mode + offsets[:, codes] * in_spread)
        total.vectors.extend(at_nodes - self._mean(at_nodes))
        total.multiples.extend(-self.shares)
        return total._replace(diagonal=total.diagonal + mean_weight)


@compiled
def _moved(starts: Ints, eta: Floats, z: Floats, offsets: Floats) -> Floats:
    """Return η + z times its level's offset, for each node."""
    moved = np.empty((len(offsets), len(eta)))
    for node in range(len(offsets)):
        for level in range(len(starts) - 1):
            for row in range(np.uint64(starts[level]), np.uint64(starts[level + 1])):
                moved[node, row] = eta[row] + z[row] * offsets[node, level]
    return moved


@compiled
def _totals(starts: Ints, values: Floats, factors: Floats) -> Floats:
    """Add up each level's `values` times the rows' `factors`, for each node."""
    totals = np.zeros((len(values), len(starts) - 1))
    for level in range(len(starts) - 1):
        for row in range(np.uint64(starts[level]), np.uint64(starts[level + 1])):
            for node in range(len(values)):
                totals[node, level] += factors[row] * values[node, row]
    return totals


@compiled
def _weighted_sum(starts: Ints, values: Floats, weights: Floats) -> Floats:
    """Add up each row's `values` over the nodes, with its level's `weights`."""
    sums = np.empty(values.shape[1])
    for level in range(len(starts) - 1):
        for row in range(np.uint64(starts[level]), np.uint64(starts[level + 1])):
            total = 0.0
            for node in range(len(values)):
                total += weights[node, level] * values[node, row]
            sums[row] = total
    return sums
