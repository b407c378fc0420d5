"""The likelihood with the random effects integrated out, and its gradient in the linear predictor.

The effects b are standard normal, and Z holds their columns. At their mode, s and w are the rows'
scores and observed information, and D = I + Z'WZ.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.families.family import RowDerivatives
from mixedsmooth.families.normal import hermite_rule
from mixedsmooth.linalg import blocks
from mixedsmooth.linalg.cholesky import Analysis, Factor
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.pattern import Pattern, as_index, stored
from mixedsmooth.linalg.threads import in_threads
from mixedsmooth.linalg.window import on_pattern

# From η to the rows' log likelihoods and their derivatives.
RowLikelihood: TypeAlias = Callable[[Floats], RowDerivatives]
# From the rows' information w and a vector v to D⁻¹v.
Solver: TypeAlias = Callable[[Floats, Floats], Floats]
_MOST_STEPS = 200
_ROWS_FOR_THREADS = 50_000


def integrator_for(loadings: Sparse, nodes: int, unit: float) -> "Integrator":
    """Return the integrator for random effects whose Z has the pattern of `loadings`."""
    if not loadings.nnz:
        return Integrator(0, unit)
    rows, effects = loadings.shape
    return Quadrature(effects, unit, nodes) if loadings.nnz == rows else Laplace(effects, unit)


class Integral(NamedTuple):
    """The integrated log likelihood `value`, and its `gradient` in the linear predictor.

    The rest is at the effects' mode, where the predictor is `eta`.
    """

    value: float
    gradient: Floats
    eta: Floats
    rows: RowDerivatives
    logdet: float  # of D


class Integrator:
    """The integral over `size` random effects. This base class serves a model that has none.

    Each search for the mode starts from the last. `unit` is a change in η that matters.
    """

    def __init__(self, size: int, unit: float) -> None:
        self._mode, self._unit = np.zeros(size), unit

    def __call__(self, likelihood: RowLikelihood, eta: Floats, loadings: Sparse) -> Integral:
        rows = likelihood(eta)
        return Integral(float(rows.loglik.sum()), rows.score, eta, rows, 0.0)

    def _find_mode(
        self, likelihood: RowLikelihood, eta: Floats, loadings: Sparse, solve: Solver
    ) -> tuple[Floats, RowDerivatives]:
        """Find the effects' mode by Newton's method. Raises `LinAlgError` if there is none."""

        def at(mode: Floats) -> tuple[float, Floats, RowDerivatives]:
            rows = likelihood(eta + loadings @ mode)
            return rows.loglik.sum() - mode @ mode / 2, mode, rows

        value, mode, rows = at(self._mode)
        for _ in range(_MOST_STEPS):
            try:
                step = solve(rows.information, loadings.T @ rows.score - mode)
            except np.linalg.LinAlgError:  # the likelihood is not concave here
                step = solve(np.abs(rows.information), loadings.T @ rows.score - mode)
            size = np.abs(loadings @ step).max() / self._unit
            step, least = step * min(1.0, 4 / (size or 1)), value - 1e-9 * (1 + abs(value))
            while not (trial := at(mode + step))[0] >= least and np.abs(step).max() > 1e-12:
                step /= 2
            value, mode, rows = trial
            if max(size, np.abs(step).max()) < 1e-7:  # and what is left is its square
                self._mode = mode
                return mode, rows
        raise np.linalg.LinAlgError("the random effects have no mode")

    def _information_derivative(self, likelihood: RowLikelihood, eta: Floats) -> Floats:
        """Return the derivative in η of each row's information, by a central difference."""
        step = 1e-4 * self._unit
        change = likelihood(eta + step).information - likelihood(eta - step).information
        return change / (2 * step)


class Quadrature(Integrator):
    """Adaptive Gauss-Hermite quadrature, for one effect a level. One node is Laplace's method."""

    def __init__(self, levels: int, unit: float, nodes: int) -> None:
        super().__init__(levels, unit)
        self._nodes, masses = hermite_rule(nodes)
        self._log_masses = np.log(masses) + self._nodes**2 / 2  # the integrand has its own density

    def __call__(self, likelihood: RowLikelihood, eta: Floats, loadings: Sparse) -> Integral:
        """Integrate. The gradient has a direct term, and one for each way that the nodes move.

        The direct term is the posterior mean of the rows' scores. The nodes are the mode plus
        multiples of precision^(-1/2). The precision follows η through the rows' information w, and
        the mode changes by -wz/precision for a unit change in a row's η.
        """
        codes, z = as_index(loadings.indices), loadings.data
        posterior = self.posterior(likelihood, eta, loadings)
        integrals, mode, precision, at_mode, rows, offsets, shares, slopes, scores = posterior
        # Each `by_` is a derivative of the log integral.
        by_node = shares * (slopes - mode - offsets)
        by_precision = -(1 + np.sum(by_node * offsets, axis=0)) / (2 * precision)
        by_information = by_precision.take(codes) * z**2
        through_w = by_information * self._information_derivative(likelihood, at_mode)
        by_mode = by_node.sum(axis=0) + _totals(codes, len(mode), z * through_w)
        gradient = _moved(through_w, rows.information * z, -by_mode / precision, codes)
        for score, share in zip(scores, shares, strict=True):
            gradient = _moved(gradient, score, share, codes)
        logdet = float(np.log(precision).sum())
        return Integral(float(integrals.sum()), gradient, at_mode, rows, logdet)

    def posterior(self, likelihood: RowLikelihood, eta: Floats, loadings: Sparse) -> "Posterior":
        """Place the nodes around each level's mode, and weigh them."""
        codes, z = as_index(loadings.indices), loadings.data
        total = partial(_totals, codes, loadings.shape[1])

        def precision_of(information: Floats) -> Floats:
            if (precision := 1 + total(information * z**2)).min() <= 0:
                raise np.linalg.LinAlgError("a random effect is not at a maximum")
            return precision

        mode, rows = self._find_mode(likelihood, eta, loadings, lambda w, v: v / precision_of(w))
        at_mode, precision = _moved(eta, z, mode, codes), precision_of(rows.information)
        offsets = np.outer(self._nodes, precision**-0.5)

        def at_node(offset: Floats) -> tuple[Floats, Floats, Floats]:
            loglik, score, _ = likelihood(_moved(at_mode, z, offset, codes))
            return total(loglik), total(z * score), score

        each = in_threads if len(eta) > _ROWS_FOR_THREADS else map
        logliks, level_scores, scores = zip(*each(at_node, list(offsets)), strict=True)
        logs = np.array(logliks) - (mode + offsets) ** 2 / 2 + self._log_masses[:, None]
        shares = np.exp(logs - logs.max(axis=0))
        integrals = logs.max(axis=0) + np.log(shares.sum(axis=0) / np.sqrt(precision))
        shares /= shares.sum(axis=0)
        slopes = np.array(level_scores)
        return Posterior(integrals, mode, precision, at_mode, rows, offsets, shares, slopes, scores)


class Posterior(NamedTuple):
    """The distribution of each level's effect given the data, on the nodes of a quadrature.

    Attributes
    ----------
    log_integrals, mode, precision : by level
    eta, rows : the predictor and the rows' derivatives, at the mode
    offsets, shares, slopes : by node and level, its distance from the mode, its posterior
        probability, and the likelihood's derivative in the effect there
    scores : by node, the rows' scores there
    """

    log_integrals: Floats
    mode: Floats
    precision: Floats
    eta: Floats
    rows: RowDerivatives
    offsets: Floats
    shares: Floats
    slopes: Floats
    scores: Sequence[Floats]


class Laplace(Integrator):
    """Laplace's approximation, for any random terms."""

    _analysis: tuple[Pattern, Analysis] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_analysis": None}  # it may hold a factor

    def __call__(self, likelihood: RowLikelihood, eta: Floats, loadings: Sparse) -> Integral:
        def solve(information: Floats, right: Floats) -> Floats:
            return self._factor(loadings, information)[1].solve(right)

        mode, rows = self._find_mode(likelihood, eta, loadings, solve)
        (pattern, factor), at_mode = self._factor(loadings, rows.information), eta + loadings @ mode
        inverse = on_pattern(pattern, factor.inverse)
        variances = blocks.project(loadings, _each_row(loadings), inverse)
        # log|D| moves with η directly, and through the mode.
        direct = variances.ravel() * self._information_derivative(likelihood, at_mode) / 2
        through_mode = rows.information * (loadings @ factor.solve(loadings.T @ direct))
        value = float(rows.loglik.sum() - (mode @ mode + factor.logdet) / 2)
        return Integral(value, rows.score - direct + through_mode, at_mode, rows, factor.logdet)

    def _factor(self, loadings: Sparse, weights: Floats) -> tuple[Pattern, Factor]:
        """Return the pattern of D, and its factor for those weights."""
        if self._analysis is None:
            pattern = Pattern.covering(loadings.shape[1], stored(loadings).T @ stored(loadings))
            self._analysis = pattern, Analysis(pattern)
        pattern, analysis = self._analysis
        target = on_pattern(pattern, np.zeros(len(pattern)))
        blocks.add_gram(loadings, _each_row(loadings), weights[:, None, None].copy(), target)
        target.data[pattern.diagonal] += 1.0
        return pattern, analysis.factor(target.data)


def _each_row(loadings: Sparse) -> Ints:
    return np.arange(loadings.shape[0], dtype=np.int32)[:, None]


@compiled
def _totals(codes: Ints, count: int, values: Floats) -> Floats:
    """Add up the values of each of `count` levels."""
    totals = np.zeros(count)
    for row in range(len(codes)):
        totals[np.uint32(codes[row])] += values[row]
    return totals


@compiled
def _moved(start: Floats, rates: Floats, by_level: Floats, codes: Ints) -> Floats:
    """Return start + rates * by_level[codes], with no temporary arrays."""
    moved = np.empty(len(start))
    for row in range(len(start)):
        moved[row] = start[row] + rates[row] * by_level[np.uint32(codes[row])]
    return moved
