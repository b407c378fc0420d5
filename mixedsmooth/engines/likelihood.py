"""Newton's method on an engine's likelihood, in its parameters and some log λ all together."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.engines.engine import Iterate
from mixedsmooth.solver.newton import minimise
from mixedsmooth.solver.spline_variances import SplineVariances, hyperprior

_EXACT = 1e-6  # in standard errors
_TINY, _NEARBY, _FAR = 1e-3, 0.3, 5.0  # steps in the working parameters
# A fit with a maximum needs a fraction of these, so that one with none can end promptly.
_PIRLS_STEPS, _MOST_FAILURES = 40, 8
_LEAST_GAIN_IF_TIED = 1e-7


def maximise(start: Iterate, free: Ints, to_fixed: Sparse | None) -> Iterate:
    """Climb from `start`, and from any better peak, holding the weights that are not `free`.

    `to_fixed` is None for REML. For ML it picks out the fixed effects, which are not integrated.
    """
    best, value = climb(start, free, to_fixed)
    moved = np.abs(best.engine.parameters - start.engine.parameters).max(initial=0.0)
    if best.failure and value < np.inf and len(free) and moved > _FAR:
        # The splines' working parameters were scaled for the variances at the start.
        best, value = climb(replace(best, failure=None), free, to_fixed)
    for _ in range(3):
        try:
            if (origin := best.engine.better_start(best, free, to_fixed)) is None or origin.failure:
                break
            rival, rival_value = climb(origin, free, to_fixed)
        except np.linalg.LinAlgError:  # the other start is not a valid covariance
            break
        if rival_value >= value:
            break
        best, value = rival, rival_value
    return best


def searched_value(iterate: Iterate, to_fixed: Sparse | None) -> float:
    """Return what a climb minimises: -2 log likelihood, and any `hyperprior`."""
    cost = hyperprior(iterate.solution.system, iterate.solution.finite_log_weights)[0]
    return iterate.engine.likelihood(iterate, to_fixed).value + cost


def climb(start: Iterate, free: Ints, to_fixed: Sparse | None) -> tuple[Iterate, float]:
    """Climb, and again for as long as what the engine holds meanwhile is out of date."""
    best, value = _climb_once(start, free, to_fixed)
    for _ in range(start.engine.most_renewals):
        if best.failure or not (renewed := best.engine.renewed(best, to_fixed)):
            return best, value
        best, value = _climb_once(renewed, free, to_fixed)
    return replace(best, failure=best.failure or best.engine.never_renewed), value


def _climb_once(start: Iterate, free: Ints, to_fixed: Sparse | None) -> tuple[Iterate, float]:
    """Run Newton's method from `start`, and return where it ends and the criterion there."""
    engine, objective = start.engine, Objective(start, free, to_fixed)
    least_gain = engine.least_gain * max(len(objective.box) / 10, 1)  # a sum over the parameters
    if start.solution.system.tied:  # the curve hardly depends on the weights where it is straight
        least_gain = max(least_gain, _LEAST_GAIN_IF_TIED)
    limits = engine.noise(start), engine.most_iterations, least_gain
    try:
        minimum = minimise(objective, objective.box, *limits, takes_last_step=True)
    except _Stuck:
        return replace(
            objective.latest, failure=objective.latest.failure or engine.no_maximum
        ), np.inf
    point, count = minimum.point, objective.count
    if not minimum.converged and len(held := objective.splines.cornered(point.position[count:])):
        log_weights = point.iterate.solution.log_weights.copy()
        log_weights[held] = np.inf
        return _climb_once(
            objective.refit(point.iterate, point.position[:count], log_weights),
            np.setdiff1d(free, held),
            to_fixed,
        )
    information = point.likelihood.derivatives[1][:count, :count] if count else None
    best, end = point.iterate, minimum.ahead if minimum.is_short else point.position
    weights = objective.splines.with_limits(end[count:])
    if best.slack or minimum.is_short:
        best = objective.refit(best, end[:count], weights, slack=_EXACT)
    best = replace(best, solution=best.solution.at(weights), information=information)
    return replace(
        best, failure=best.failure if minimum.converged else engine.no_maximum
    ), point.value


class Objective:
    """The likelihood as a function of one vector: the engine's parameters, then the splines'.

    `latest` is the last iterate that the search accepted, from which each trial starts.
    """

    def __init__(self, start: Iterate, free: Ints, to_fixed: Sparse | None) -> None:
        self.latest, self.to_fixed, self._failures = start, to_fixed, 0
        box, self.splines = start.engine.box, SplineVariances(start.solution, free)
        within = np.clip(start.engine.parameters, box.lower, box.upper)
        self.count, self.box = len(box), replace(box, start=within) + self.splines.box
        self._slopes = np.zeros((len(start.coefficients), self.count))
        self._accepted: tuple[Floats, Floats] | None = None

    def __call__(self, position: Floats) -> "_Point":
        log_weights, slack = self.splines.log_weights(position[self.count :]), self._slack(position)
        iterate = self.refit(
            self.latest, position[: self.count], log_weights, slack=slack, most_steps=_PIRLS_STEPS
        )
        if not iterate.failure:
            return _Point(self, position, iterate)
        self._failures += 1
        if self._accepted is None:  # then there is no better iterate to report
            self.latest, self._failures = iterate, _MOST_FAILURES
        if self._failures >= _MOST_FAILURES:
            raise _Stuck
        raise np.linalg.LinAlgError(iterate.failure)

    def refit(
        self, start: Iterate, parameters: Floats, log_weights: Floats, **control: Any
    ) -> Iterate:
        """Fit at other parameters, from where earlier fits suggest the coefficients will go."""
        if not (step := parameters - start.engine.parameters).any():
            return start.engine.refit(start, log_weights, **control)
        start.solution.equations.release()
        engine = start.engine.with_parameters(parameters)
        if engine.is_linear:
            return engine.refit(start, log_weights)
        held = start.solution.at(log_weights)
        change = self._slopes @ step * (np.abs(step).max() < _NEARBY)
        moved = engine.refit(replace(start, solution=held), log_weights, change=change, **control)
        if not moved.failure and np.abs(step).max() > _TINY:  # Broyden's update
            missed = moved.solution.mean_coefficients - held.mean_coefficients - self._slopes @ step
            self._slopes += np.outer(missed, step / (step @ step))
        return moved

    def _slack(self, position: Floats) -> float:
        """Return by how many standard errors a trial's coefficients may be off."""
        share, length = self.latest.engine.slack, 1.0 if len(position) else 0.0
        if share and self._accepted:
            step = position - self._accepted[0]
            length = min(float(np.sqrt(abs(step @ self._accepted[1] @ step) / 2)), 1.0)
        return max(share * length, _EXACT) if share else 0.0

    def accept(self, point: "_Point", hessian: Floats) -> None:
        """Make a point the one from which later trials start."""
        self.latest, self._accepted = point.iterate, (point.position, hessian)


class _Point:
    """The likelihood at one position of an `Objective`, as `minimise` takes it."""

    def __init__(self, objective: Objective, position: Floats, iterate: Iterate) -> None:
        self._objective, self.position, self.iterate = objective, position, iterate
        self.likelihood = iterate.engine.likelihood(iterate, objective.to_fixed)
        cost, *self._of_prior = objective.splines.hyperprior(position[objective.count :])
        self.value = self.likelihood.value + cost

    def derivatives(self) -> tuple[Floats, Floats]:
        """Accept this point as the latest, and return the gradient and the approximate Hessian."""
        objective, count = self._objective, self._objective.count
        gradient, information, curvature = self.likelihood.derivatives
        used = np.append(np.arange(count), count + objective.splines.free)
        chain = np.append(np.ones(count), objective.splines.chain(self.position[count:]))
        hessian = (information + curvature)[used][:, used] * np.outer(chain, chain)
        gradient = chain * gradient[used]
        gradient[count:] += self._of_prior[0]
        hessian[count:, count:] += self._of_prior[1]
        objective.accept(self, hessian)
        return gradient, hessian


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
