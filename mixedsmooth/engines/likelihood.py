"""Newton's method on an engine's likelihood, in its parameters and some log λ all together."""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.box import Box
from mixedsmooth.engines.engine import Engine, Iterate
from mixedsmooth.solver.line_search import WeightRanges
from mixedsmooth.solver.newton import minimise
from mixedsmooth.solver.system import Solution

_ZERO_VARIANCE = 1e-25
_STEP = 1e-3  # of a difference, in a working parameter
_FOLLOWED = 1e-6  # what PIRLS may leave of the change in η over that step
_MOST_FOR_HESSIAN = 10
# A fit with a maximum needs a fraction of these, so that one with none can end promptly.
_PIRLS_STEPS, _MOST_FAILURES = 40, 8


def maximise(start: Iterate, free: Ints, to_fixed: Sparse | None) -> Iterate:
    """Climb from `start`, and from any better peak, holding the weights that are not `free`.

    `to_fixed` is None for REML. For ML it picks out the fixed effects, which are not integrated.
    """
    best, value = _climb(start, free, to_fixed)
    for _ in range(3):
        try:
            if (origin := best.engine.better_start(best, free, to_fixed)) is None or origin.failure:
                break
            rival, rival_value = _climb(origin, free, to_fixed)
        except np.linalg.LinAlgError:  # the other start is not a valid covariance
            break
        if rival_value >= value:
            break
        best, value = rival, rival_value
    return best


def _climb(start: Iterate, free: Ints, to_fixed: Sparse | None) -> tuple[Iterate, float]:
    """Run Newton's method from `start`, and return where it ends and the criterion there."""
    engine, objective = start.engine, Objective(start, free, to_fixed)
    try:
        minimum = minimise(objective, objective.box, engine.noise(start), engine.most_iterations)
    except _Stuck:
        return replace(objective.latest, failure=engine.no_maximum), np.inf
    point, count = minimum.point, objective.count
    best, exact = point.iterate, (point.likelihood.derivatives if count else None)
    if len(straight := objective.splines.straight(point.position[count:])):
        log_weights = best.solution.log_weights.copy()
        log_weights[straight] = np.inf
        best = replace(best, solution=Solution(best.solution.equations, log_weights))
    failure = None if minimum.converged else engine.no_maximum
    information = exact[1][:count, :count] if exact else None
    return replace(best, failure=failure, information=information), point.value


class Objective:
    """The likelihood as a function of one vector: the engine's parameters, then the splines'.

    `latest` is the last iterate that the search accepted, from which each trial starts.
    """

    def __init__(self, start: Iterate, free: Ints, to_fixed: Sparse | None) -> None:
        self.latest, self.to_fixed, self._failures = start, to_fixed, 0
        box, self.splines = start.engine.box, SplineVariances(start.solution, free)
        within = np.clip(start.engine.parameters, box.lower, box.upper)
        self.count, self.box = len(box), replace(box, start=within) + self.splines.box

    def __call__(self, position: Floats) -> "_Point":
        if (iterate := self.fit(position)).failure:
            raise np.linalg.LinAlgError(iterate.failure)
        return _Point(self, position, iterate)

    def fit(self, position: Floats, settled: float | None = None) -> Iterate:
        """Fit the coefficients at a position."""
        engine, log_weights = self.split(position)
        if not np.array_equal(engine.parameters, self.latest.engine.parameters):
            # It holds a block for every cluster, which is seldom needed again.
            self.latest.solution.equations.known_covariance = None
        iterate = engine.refit(self.latest, log_weights, settled=settled, most_steps=_PIRLS_STEPS)
        if iterate.failure:
            self._failures += 1
        if self._failures > _MOST_FAILURES:
            raise _Stuck
        return iterate

    def split(self, position: Floats) -> tuple[Engine, Floats]:
        """Return the engine at a position, and the log weights."""
        engine = self.latest.engine.with_parameters(position[: self.count])
        return engine, self.splines.log_weights(position[self.count :])


class _Point:
    """The likelihood at one position of an `Objective`, as `minimise` takes it."""

    def __init__(self, objective: Objective, position: Floats, iterate: Iterate) -> None:
        self._objective, self.position, self.iterate = objective, position, iterate
        self.likelihood = iterate.engine.likelihood(iterate, objective.to_fixed)
        self.value = self.likelihood.value

    def derivatives(self) -> tuple[Floats, Floats]:
        """Accept this point as the latest, and return the gradient and the approximate Hessian."""
        objective, count = self._objective, self._objective.count
        objective.latest = self.iterate
        if (exact := self.likelihood.derivatives) is None:
            return self._by_differences()
        gradient, information, curvature = exact
        used = np.append(np.arange(count), count + objective.splines.free)
        chain = np.append(np.ones(count), objective.splines.chain(self.position[count:]))
        hessian = (information + curvature)[np.ix_(used, used)]
        return chain * gradient[used], hessian * np.outer(chain, chain)

    def _by_differences(self) -> tuple[Floats, Floats]:
        """Difference the likelihood, with the coefficients following each parameter in a line."""
        objective, here, units = self._objective, self.iterate, np.eye(len(self.position))
        ahead = [objective.fit(self.position + _STEP * unit, _FOLLOWED) for unit in units]
        moves = np.array([iterate.coefficients - here.coefficients for iterate in ahead])

        def rise(steps: Floats) -> float:
            engine, log_weights = objective.split(self.position + _STEP * steps)
            moved = here.at(engine, here.coefficients + steps @ moves, log_weights)
            return engine.likelihood(moved, objective.to_fixed).value - self.value

        others = np.where(self.position - _STEP < objective.box.lower, 2.0, -1.0)
        first, second = (np.array([*map(rise, steps)]) for steps in (units, np.diag(others)))
        hessian = np.diag(2 * (first - second / others) / (1 - others))
        # With many parameters, the optimiser learns the other entries from its steps.
        for j, k in combinations(range(len(units)), 2) if len(units) <= _MOST_FOR_HESSIAN else ():
            hessian[j, k] = hessian[k, j] = rise(units[j] + units[k]) - first[j] - first[k]
        return (first - hessian.diagonal() / 2) / _STEP, hessian / _STEP**2


class SplineVariances:
    """Working parameters for the `free` penalties of a solution, whose other weights are held.

    A penalty's parameter is log(1 + τ/τ₀), with τ the inverse of its weight and τ₀ the value
    that gives it about one degree of freedom. A straight line is then the bound at zero, which
    Newton's method reaches in a step, and not a point at infinity.
    """

    def __init__(self, start: Solution, free: Ints) -> None:
        self._held, self.free = start.log_weights, free
        self._knee, self._least, self.box = np.empty(0), np.empty(0), Box.empty()
        if len(free):
            ranges = WeightRanges(start.equations)
            self._knee = knee = ranges.stiff[free]
            self._least = np.maximum(np.exp(knee - start.equations.rigid[free]), _ZERO_VARIANCE)
            here = np.log1p(np.maximum(np.exp(knee - start.log_weights[free]) - self._least, 0.0))
            self.box = Box(here, np.zeros(len(free)), np.maximum(knee - ranges.floor[free], 1.0))

    def log_weights(self, position: Floats) -> Floats:
        """Return every penalty's log weight."""
        log_weights = self._held.copy()
        log_weights[self.free] = self._knee - np.log(np.expm1(position) + self._least)
        return log_weights

    def chain(self, position: Floats) -> Floats:
        """Return the derivative of each free log weight in its parameter."""
        return -np.exp(position) / (np.expm1(position) + self._least)

    def straight(self, position: Floats) -> Ints:
        """Return the places of the penalties whose λ is infinite."""
        return self.free[position <= _ZERO_VARIANCE]


class _Stuck(Exception):
    """The search keeps meeting points at which PIRLS does not settle."""


def onto_limits(best: Iterate, to_fixed: Sparse | None) -> Iterate:
    """Make exact any variance that is zero, or correlation ±1, to within the likelihood's noise."""
    for part, limit in list(best.engine.near_limits(best)):
        engine, parameters = best.engine, best.engine.parameters.copy()
        parameters[part] = limit
        with suppress(np.linalg.LinAlgError):
            moved = engine.with_parameters(parameters).refit(best, best.solution.log_weights)
            value = engine.likelihood(moved, to_fixed).value
            loss = value - engine.likelihood(best, to_fixed).value
            if not moved.failure and loss < 10 * engine.noise(best):
                best = replace(moved, failure=best.failure, information=best.information)
    return best
