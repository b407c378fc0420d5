"""REML or ML estimates of the covariance parameters and some penalty weights, all together."""

from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.base import Box
from mixedsmooth.estimation.likelihood import Likelihood
from mixedsmooth.estimation.newton import minimise
from mixedsmooth.estimation.search import Criterion, WeightRanges, rescan
from mixedsmooth.estimation.system import Equations, Solution

LIKELIHOOD_MARGIN = 1e-3  # by which a point of a grid must beat the optimum in hand
_ZERO_VARIANCE = 1e-25


@dataclass(frozen=True)
class Maximum:
    likelihood: Likelihood
    converged: bool


class Objective:
    """The criterion as a function of one vector: covariance parameters, then the `free` splines.

    A spline's parameter is log(1 + τ/τ₀), with τ the inverse of its weight and τ₀ the value
    that gives it about one degree of freedom. A straight line is then the bound at zero, which
    Newton's method reaches in a step, and not a point at infinity.
    """

    def __init__(self, start: Solution, free: Ints, to_fixed: Sparse | None) -> None:
        self._system, self._to_fixed = start.system, to_fixed
        self._held, self.free = start.log_weights, free
        self._first: Equations | None = start.equations
        box = start.system.layout.marginal.box
        self.box = Box(
            np.clip(start.equations.parameters, box.lower, box.upper), box.lower, box.upper
        )
        self.count = len(box)
        self._knee = np.empty(0)
        if len(free):
            ranges = WeightRanges(start.equations)
            self._knee = ranges.stiff[free]
            self.box += Box(
                np.logaddexp(0, self._knee - start.log_weights[free]),
                np.zeros(len(free)),
                np.maximum(self._knee - ranges.floor[free], 1.0),
            )

    def __call__(self, position: Floats) -> "_Point":
        parameters = position[: self.count]
        equations, self._first = self._first, None
        if equations is None or not np.array_equal(equations.parameters, parameters):
            equations = Equations(self._system, parameters)
        variances = np.maximum(np.expm1(position[self.count :]), _ZERO_VARIANCE)
        log_weights = self._held.copy()
        log_weights[self.free] = self._knee - np.log(variances)
        return _Point(self, Likelihood(Solution(equations, log_weights), self._to_fixed), variances)


class _Point:
    def __init__(self, objective: Objective, likelihood: Likelihood, variances: Floats) -> None:
        self.likelihood, self.value = likelihood, likelihood.value
        self.straight = objective.free[variances <= _ZERO_VARIANCE]
        self._used = np.append(np.arange(objective.count), objective.count + objective.free)
        self._chain = np.append(np.ones(objective.count), -(1 + variances) / variances)

    def derivatives(self) -> tuple[Floats, Floats]:
        gradient, information, curvature = self.likelihood.derivatives
        hessian = (information + curvature)[np.ix_(self._used, self._used)]
        return self._chain * gradient[self._used], hessian * np.outer(self._chain, self._chain)


def noise_of(solution: Solution) -> float:
    """Changes in the criterion smaller than this may be rounding error."""
    return 1e-7 + 1e-12 * len(solution.system.response)


def quick_criterion(to_fixed: Sparse | None) -> Criterion:
    return lambda solution: Likelihood(solution, to_fixed).quick_value


def maximise(start: Solution, free: Ints, to_fixed: Sparse | None) -> Maximum:
    """From `start`, holding the weights that are not `free`. `to_fixed` as for `Likelihood`."""
    noise = noise_of(start)
    # The likelihood can have several peaks in λ. A grid finds a better one with no pass.
    for _ in range(4):
        objective = Objective(start, free, to_fixed)
        minimum = minimise(objective, objective.box, noise)
        likelihood = minimum.point.likelihood
        start = rescan(likelihood.solution, free, quick_criterion(to_fixed), LIKELIHOOD_MARGIN)
        if start is likelihood.solution:
            break
    if len(minimum.point.straight):
        log_weights = likelihood.solution.log_weights.copy()
        log_weights[minimum.point.straight] = np.inf
        likelihood = Likelihood(Solution(likelihood.solution.equations, log_weights), to_fixed)
    return Maximum(likelihood, minimum.converged)


def onto_limits(solution: Solution, to_fixed: Sparse | None) -> Solution:
    """Make exact any variance that is zero, or correlation ±1, to within the criterion's noise."""
    system = solution.system
    for part, limit in list(system.layout.marginal.near_limits(solution.equations.parameters)):
        parameters = solution.equations.parameters.copy()
        parameters[part] = limit
        try:
            moved = Solution(Equations(system, parameters), solution.log_weights)
        except np.linalg.LinAlgError:
            continue
        loss = Likelihood(moved, to_fixed).value - Likelihood(solution, to_fixed).value
        if loss < 10 * noise_of(solution):
            solution = moved
    return solution


def is_identified(likelihood: Likelihood) -> bool:
    """Whether the data say something about every combination of the covariance parameters."""
    count = len(likelihood.system.layout.marginal.box)
    if not count:
        return True
    information = likelihood.derivatives[1][:count, :count]
    sizes = information.diagonal()
    if sizes.min() < 1e-14:
        return False
    return bool(np.linalg.eigvalsh(information / np.sqrt(np.outer(sizes, sizes)))[0] > 1e-9)
