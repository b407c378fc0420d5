"""The variances, dispersion and λ of a model with a likelihood, by Laplace's approximation.

With the random effects integrated out, and the coefficients at the penalised maximum of what is
left, the criterion is the deviance, plus the penalty, plus log|C| - log|penalty|₊. ML takes C's
random block alone, as it does for a Gaussian model.
"""

import contextlib
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.engines.laplace import LaplaceEngine
from mixedsmooth.engines.likelihood import SplineVariances
from mixedsmooth.engines.pirls import Engine, Iterate, pirls, solve
from mixedsmooth.solver.newton import minimise
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.system import Solution

_STEP = 1e-3
_MOST_FOR_HESSIAN = 10
_FOLLOWED = 1e-6  # what scoring may leave of the change in η over that step
# The differences leave the gradient a little short of exact. The criterion can then rise by this
# much on the way to where it is zero.
_NOISE = 1e-5
# A fit with a maximum needs a fraction of these, so that one with none can end promptly.
_MOST_STEPS, _MOST_FAILURES, _MOST_ITERATIONS = 40, 8, 60
_NO_MAXIMUM = (
    "the likelihood has no maximum that could be found. A curve or a random term may all but "
    "separate the outcomes: simplify it, or fix its edf"
)


class _Stuck(Exception):
    """The search keeps meeting points at which scoring does not settle."""


def criterion(found: Iterate, to_fixed: Sparse | None) -> float:
    logdets = Likelihood(found.solution, to_fixed).logdets
    return found.penalised_deviance + logdets - found.working.logdet


class _Objective:
    """Of one vector: the engine's parameters, then the `free` splines' variances."""

    def __init__(self, engine: Engine, start: Iterate, free: Ints, to_fixed: Sparse | None) -> None:
        self.engine, self.to_fixed, self.latest, self._failures = engine, to_fixed, start, 0
        self.position = np.empty(0)
        self.splines, self.count = SplineVariances(start.solution, free), len(engine.box)
        self.box = replace(engine.box, start=engine.parameters) + self.splines.box

    def _at(self, position: Floats) -> tuple[Engine, Floats]:
        """The engine there, and the log weights."""
        parameters, own = np.split(position, [self.count])
        return self.engine.with_parameters(parameters), self.splines.log_weights(own)

    def scored(self, position: Floats, settled: float | None = None) -> Iterate:
        (engine, log_weights), latest = self._at(position), self.latest.solution
        start = Solution(latest.equations, log_weights).coefficients[: latest.system.n_mean]
        found = pirls(engine, latest.system, log_weights, start, settled, _MOST_STEPS)
        self._failures += bool(found.failure)
        if self._failures > _MOST_FAILURES:
            raise _Stuck
        return found

    def __call__(self, position: Floats) -> "_Point":
        if (found := self.scored(position)).failure:
            raise np.linalg.LinAlgError(found.failure)
        return _Point(self, position, found)

    def value(self, position: Floats, coefficients: Floats) -> float:
        """The criterion at coefficients that need not be the best."""
        (engine, log_weights), system = self._at(position), self.latest.solution.system
        working = engine.at_coefficients(system, coefficients)
        solution = solve(system, working, log_weights)
        return criterion(Iterate(coefficients, working, solution), self.to_fixed)


class _Point:
    def __init__(self, objective: _Objective, position: Floats, found: Iterate) -> None:
        self._objective, self.position, self.found = objective, position, found
        self.value = criterion(found, objective.to_fixed)

    def derivatives(self) -> tuple[Floats, Floats]:
        """By differences, with the coefficients following each parameter along a line."""
        objective, found, units = self._objective, self.found, np.eye(len(self.position))
        objective.latest, objective.position = found, self.position
        ahead = [objective.scored(self.position + _STEP * unit, _FOLLOWED) for unit in units]
        moves = np.array([own.coefficients - found.coefficients for own in ahead])

        def rise(steps: Floats) -> float:
            moved = self.position + _STEP * steps, found.coefficients + steps @ moves
            return objective.value(*moved) - self.value

        others = np.where(self.position - _STEP < objective.box.lower, 2.0, -1.0)
        first, second = (np.array([*map(rise, own)]) for own in (units, np.diag(others)))
        bends = np.diag(2 * (first - second / others) / (1 - others))
        # With many parameters, the optimiser learns the other entries from its steps.
        for j, k in combinations(range(len(units) * (len(units) <= _MOST_FOR_HESSIAN)), 2):
            bends[j, k] = bends[k, j] = rise(units[j] + units[k]) - first[j] - first[k]
        return (first - bends.diagonal() / 2) / _STEP, bends / _STEP**2


def maximise_laplace(
    engine: Engine, start: Iterate, free: Ints, to_fixed: Sparse | None
) -> Iterate:
    """From `start`, holding the weights that are not `free`. It updates the engine's parameters."""
    objective = _Objective(engine, start, free, to_fixed)
    try:
        found = minimise(objective, objective.box, _NOISE, _MOST_ITERATIONS)
    except _Stuck:
        engine.parameters = (
            objective.position[: objective.count] if len(objective.position) else engine.parameters
        )
        return replace(objective.latest, failure=_NO_MAXIMUM)
    point, position = found.point, found.point.position.copy()
    for part, limit in engine.near_limits(position[: objective.count]):
        position[part] = limit
    if not np.array_equal(position, point.position):
        with contextlib.suppress(np.linalg.LinAlgError, _Stuck):
            at_limit = objective(position)
            point = at_limit if at_limit.value < point.value + 10 * _NOISE else point

    engine.parameters, best = point.position[: objective.count], point.found
    log_weights = best.solution.log_weights.copy()
    log_weights[objective.splines.straight(point.position[objective.count :])] = np.inf
    failure = None if found.converged else _NO_MAXIMUM
    if isinstance(engine, LaplaceEngine) and engine.has_run_off():
        failure = "a variance is running off to infinity, as when few levels have both outcomes"
    return replace(best, solution=Solution(best.solution.equations, log_weights), failure=failure)


def with_fixed_at_maximum(engine: Engine, found: Iterate, to_fixed: Sparse) -> Iterate:
    """For ML, as lme4 has it: the fixed effects also allow for the splines' determinant.

    That moves them by hundredths of a standard error, so one step of Newton's method is enough.
    """
    solution = found.solution

    def moved(step: Floats) -> Iterate:
        coefficients = found.coefficients + step
        working = engine.at_coefficients(solution.system, coefficients)
        return Iterate(coefficients, working, solve(solution.system, working, solution.log_weights))

    # Each of these raises the penalised deviance by one, with the splines at their best.
    directions = solution.bread(to_fixed.T.toarray())
    directions = solve_triangular(
        np.linalg.cholesky(to_fixed @ directions), directions.T, lower=True
    )
    before = criterion(found, to_fixed)
    rises = np.array([criterion(moved(_STEP * own), to_fixed) - before for own in directions])
    return moved(-(rises / _STEP - _STEP) @ directions / 2)


def observed_covariance(engine: LaplaceEngine, eta: Floats, solution: Solution) -> list[Floats]:
    """Of the coefficients, from the likelihood's own curvature in them and in its parameters.

    The working model's is a few percent out, and misses that a larger variance means larger
    coefficients. The last one holds the parameters. There is none unless the curvature is that
    of a maximum.
    """
    system, parameters = solution.system, engine.parameters
    design, size = system.mean_design, system.n_mean
    centre = engine.integral(eta)[0]
    hessian = np.zeros((size + len(parameters),) * 2)
    columns = design.tocsc()
    for index in range(size):
        column = columns[:, [index]].toarray()[:, 0]
        step = 1e-5 / (np.abs(column).max() or 1.0)
        moved = engine.integral(eta + step * column)[0]
        hessian[:size, index] = design.T @ (centre.slopes - moved.slopes) / step
    for weight, penalty in zip(solution.weights, system.penalties, strict=True):
        hessian[penalty.columns, penalty.columns] += weight * penalty.matrix.toarray()

    def both_ways(direction: Floats) -> tuple[Floats, float]:
        up, down = (
            engine.with_parameters(parameters + h * direction).integral(eta)[0]
            for h in (_STEP, -_STEP)
        )
        bend = (2 * centre.value - up.value - down.value) / _STEP**2
        return design.T @ (down.slopes - up.slopes) / (2 * _STEP), bend

    units, own = np.eye(len(parameters)), hessian[size:, size:]
    for index, unit in enumerate(units):
        hessian[:size, size + index], own[index, index] = both_ways(unit)
        hessian[size + index, :size] = hessian[:size, size + index]
        for other in range(index):
            shared = both_ways(unit + units[other])[1] - own[index, index] - own[other, other]
            own[index, other] = own[other, index] = shared / 2
    # A parameter at its bound, or a flat one, is taken as known.
    is_free = np.append(np.ones(size, dtype=bool), own.diagonal() > 0.1)
    found = []
    for kept in (is_free, np.arange(len(hessian)) < size):
        try:
            block = hessian[np.ix_(kept, kept)]
            undone = solve_triangular(
                np.linalg.cholesky((block + block.T) / 2), np.eye(len(block)), lower=True
            )
        except np.linalg.LinAlgError:
            continue
        found.append(undone[:, :size].T @ undone[:, :size])
    return found
