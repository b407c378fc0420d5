"""Penalised iteratively reweighted least squares, for every model that is not linear.

Each step is the penalised fit of a working linear model whose response is η + Ṽs, for the rows'
scores s. So the Gaussian solver, and all that follows from it, serve as they stand.
"""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.engine import NO_PSEUDO_OBSERVATIONS, Engine, Iterate, WorkingModel
from mixedsmooth.engines.refinement import first_design, outgrown
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.step_control import MOST_STEPS, SEPARATION, UNSETTLED, StepControl
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.solver.line_search import rescan
from mixedsmooth.solver.linear_map import LinearMap, NuisanceCorrection
from mixedsmooth.solver.reml import Likelihood, quick_criterion
from mixedsmooth.solver.system import System

_FIRST_EDF = 5.0
_SCAN_MARGIN = 1.0  # the working model's likelihood is only a rough guide to the true one
_STEP = 1e-3  # of a difference, in standard errors


class PirlsEngine(Engine):
    """An engine whose coefficients are found by `pirls`, starting from `eta`.

    `unit` is a change in η that matters, and `free` places a criterion's estimated parameters.
    """

    unit, tolerance, most_iterations = 1.0, 1e-5, 60
    rounds_before_holding = 40
    free: Ints = np.empty(0, dtype=int)
    no_maximum = (
        "the likelihood has no maximum that could be found. A curve or a random term may all but "
        "separate the outcomes: simplify it, or fix its edf"
    )
    no_solution = (
        "A working correlation may be singular, an offset or a count far too large, or a "
        "criterion's start far off"
    )
    refusals: Mapping[str, str] = MappingProxyType(
        {
            "pseudo-observations": NO_PSEUDO_OBSERVATIONS,
            "comparison by gcv": "Its gcv is that of its own working response.",
            "one_step": "one_step of {} is for a Gaussian response. Leave it out.",
            "iterate": "iterate=True of {} is for a Gaussian model or a GEE. Leave it out.",
        }
    )

    def __init__(self, model: Model, eta: Floats) -> None:
        super().__init__(model)
        self.eta = eta
        if not Design(model.fixed).size:
            raise InputError("The formula has no term for the mean that can be estimated. Add one.")

    def default_likelihood(self) -> str:
        """Prefer ML with nothing to integrate out or estimate, when REML changes only the value."""
        has_more = len(self.box) or self.model.fixed.has_penalties
        return "ml" if self.has_likelihood and not has_more else "reml"

    def start(self, request: Request) -> Iterate:
        working, design = self.first_working(), Design(self.model.fixed)
        first_edf = np.full(len(design.penalised), _FIRST_EDF)
        design = first_design(design, first_edf, request, working.layout)
        penalties = design.penalised
        coefficients = np.pad(self.model.least_squares(self.eta), (0, design.size - design.n_fixed))
        log_weights = request.with_held(self.model, design, np.full(len(penalties), np.inf))
        iterate = self._first_fit(design, working.system(design), log_weights, coefficients)
        if iterate.failure:
            return iterate
        # The search is costly, so the working model first says roughly how many knots it needs.
        refined = np.array([k for k in request.free(design) if penalties[k].curve.is_refined])
        if finer := outgrown(design, rescan(iterate.solution, refined, quick_criterion(None), 0.0)):
            iterate = iterate.engine.on_design(iterate, *finer)
        free, to_fixed = self.by_likelihood(request, design), request.to_fixed(iterate.design)
        return _scan(iterate, free, to_fixed, 0.0) or iterate

    def first_working(self) -> WorkingModel:
        return self.at_coefficients(None, self.model.least_squares(self.eta))

    def _first_fit(
        self, design: Design, system: System, log_weights: Floats, coefficients: Floats
    ) -> Iterate:
        """Fit the coefficients for the first time, with each free λ infinite."""
        return pirls(self, design, system, log_weights, coefficients)

    def refit(
        self, iterate: Iterate, log_weights: Floats, change: Floats | float = 0.0, **control: Any
    ) -> Iterate:
        """Start from the last working model's solution at those weights, plus any `change`."""
        start = iterate.solution.at(log_weights).mean_coefficients + change
        return pirls(self, iterate.design, iterate.solution.system, log_weights, start, **control)

    def likelihood(self, iterate: Iterate, to_fixed: Sparse | None) -> "LaplaceApproximation":
        logdets = Likelihood(iterate.solution, to_fixed).logdets
        return LaplaceApproximation(iterate.penalised_deviance + logdets - iterate.working.logdet)

    def noise(self, iterate: Iterate) -> float:
        """Return how far the value may rise on the way, as a differenced gradient is inexact."""
        return 1e-5

    def better_start(self, best: Iterate, free: Ints, to_fixed: Sparse | None) -> Iterate | None:
        return _scan(best, free, to_fixed, _SCAN_MARGIN)

    def finish(self, iterate: Iterate, request: Request) -> tuple[Iterate, float | None]:
        design, failure = iterate.design, self._explain(iterate)
        to_fixed = request.to_fixed(design)
        is_moved = to_fixed is not None and self.model.random and design.penalised and not failure
        if is_moved:
            iterate = _with_fixed_at_maximum(iterate, to_fixed)
        value, solution = self.likelihood(iterate, to_fixed).value, iterate.solution
        working = iterate.working if failure else self._final(iterate.working)
        if working is not iterate.working:
            solution = working.solve(solution.system, solution.log_weights)
        if failure or is_moved:  # move the response, so that its solution is these coefficients
            step = solution.mean_coefficients - iterate.coefficients
            working = replace(working, response=working.response - design.matrix @ step)
            solution = working.solve(iterate.solution.system, solution.log_weights)
        return replace(iterate, working=working, solution=solution, failure=failure), value

    def _final(self, working: WorkingModel) -> WorkingModel:
        """Return the working model to report, given the last one of PIRLS."""
        return self.reported(working.eta)

    def reported(self, eta: Floats) -> WorkingModel:
        """Return the working model whose weights the standard errors and edf should have."""
        return self.at(eta)

    def _explain(self, iterate: Iterate) -> str | None:
        """Return the failure in words that say what to do about it."""
        if iterate.heading is None:
            return iterate.failure
        # Name the terms whose columns do most of the moving.
        fixed, moves = iterate.design.fixed, iterate.design.to_raw @ iterate.heading
        labels = [curve.label for curve in fixed.curves]
        terms = fixed.terms.slices | dict(zip(labels, fixed.of_curve, strict=True))
        sizes = {name: abs(fixed.raw[:, part] @ moves[part]).max() for name, part in terms.items()}
        names = [name for name, size in sizes.items() if size > 0.1 * max(sizes.values())]
        names = [name for name in names if name != "Intercept"] or names
        return (
            f"there is separation. Through {enumerate_few(names)}, the fitted mean of some rows "
            "goes to the edge of its range, so the estimates there are infinite and their standard "
            "errors mean nothing. Merge rare levels, or simplify those terms"
        )

    def step_control(self) -> StepControl:
        """Return the rules for one run of PIRLS."""
        return StepControl()

    def needs_care(self, eta: Floats, change: Floats, weights: Floats) -> Bools | bool:
        """Mark the rows in which a long step could do harm."""
        return True

    def newton_step(self, iterate: Iterate) -> Floats | None:
        """Return a step by the true curvature, if the working model's was changed."""
        return None

    def restarted(self, model: Model, eta: Floats) -> Self:
        return self._with(model=model, eta=eta)

    def has_diverged(self, failure: str | None) -> bool:
        return bool(failure)

    def describe(self, method: str, smoothness: str) -> str:
        method = self._method(method)
        return method if smoothness in method else f"{method}, smoothness by {smoothness}"

    def _method(self, method: str) -> str:
        """Return the summary's name for the method, with how any integral was found."""
        is_laplace = "ML" in method and (self.model.random or self.model.fixed.has_penalties)
        return f"{method}, by Laplace's approximation" if is_laplace else method

    def shifted(self, eta: Floats, units: Groups, shifts: Floats) -> Floats:
        """Return, for each shift, each row's score when only its own unit's η moves that far."""
        raise TypeError(f"{type(self).__name__} has no seemingly unrelated kernel")

    def nuisance(
        self, working: WorkingModel, fit: LinearMap, profiles: bool, failed: bool
    ) -> NuisanceCorrection | None:
        """Return how the error in the parameters reaches the coefficients, where that counts."""
        return None


def pirls(
    engine: PirlsEngine,
    design: Design,
    system: System,
    log_weights: Floats,
    coefficients: Floats,
    settled: float | None = None,
    most_steps: int = MOST_STEPS,
) -> Iterate:
    """Iterate from `coefficients`, halving any step that raises the penalised deviance.

    Raises `LinAlgError` only if the first working model has no solution.
    """
    control = engine.step_control()
    control.settled = settled or control.settled
    working = engine.at_coefficients(design, coefficients)
    now = Iterate(working, design, working.solve(system, log_weights), coefficients)
    for _ in range(most_steps):
        step = now.solution.mean_coefficients - now.coefficients
        change, weights = design.matrix @ step / engine.unit, now.working.weights * engine.unit**2
        if control.is_over(change, weights):
            if control.failure:
                return replace(now, failure=control.failure, heading=step)
            return replace(now, coefficients=now.coefficients + step)
        at_risk = engine.needs_care(now.working.eta, change, weights)
        plain = control.plain(step, change, weights, at_risk)
        # Take the first of these that does no harm: a bolder step, the plain one, or its halves.
        bolder = [engine.newton_step(now), control.mixed(step, change, weights)]
        trials = [bold for bold in bolder if bold is not None]
        trials += [plain / 2**halvings for halvings in range(40)]
        moved = next(filter(None, (_attempt(now, trial) for trial in trials)), None)
        if moved is None:
            return replace(now, failure="no step improves the fit, though it is not at its best")
        control.took(moved.coefficients - now.coefficients)
        try:
            now = replace(moved, solution=moved.working.solve(system, log_weights))
        except np.linalg.LinAlgError:  # the weights of the rows that a column rests on are gone
            return replace(now, failure=SEPARATION, heading=step)
    return replace(now, failure=UNSETTLED)


def _attempt(now: Iterate, step: Floats) -> Iterate | None:
    """Return the iterate moved by `step`, but for its solution, or None if that is worse."""
    try:
        working = now.engine.at_coefficients(now.design, now.coefficients + step)
    except np.linalg.LinAlgError:
        return None
    moved = replace(now, coefficients=now.coefficients + step, working=working)
    before = now.penalised_deviance
    slack = 1e-9 * (len(working.eta) + abs(before))
    return None if moved.penalised_deviance > before + slack else moved


def _scan(iterate: Iterate, free: Ints, to_fixed: Sparse | None, margin: float) -> Iterate | None:
    """Refit at the best λ of a grid on the working model, if that is better by `margin`."""
    if iterate.failure:
        return None
    best = rescan(iterate.solution, free, quick_criterion(to_fixed), margin)
    return None if best is iterate.solution else iterate.engine.refit(iterate, best.log_weights)


class LaplaceApproximation(NamedTuple):
    """The penalised deviance, plus log|C| - log|penalty|₊. ML takes C's random block alone."""

    value: float
    derivatives: None = None


def _with_fixed_at_maximum(iterate: Iterate, to_fixed: Sparse) -> Iterate:
    """Let the fixed effects allow for the splines' determinant too, as lme4 does for ML.

    That moves them by hundredths of a standard error, so one step of Newton's method is enough.
    """
    engine, solution = iterate.engine, iterate.solution

    def moved(step: Floats) -> Iterate:
        return iterate.at(engine, iterate.coefficients + step, solution.log_weights)

    # Each of these raises the penalised deviance by one, with the splines at their best.
    directions = solution.bread(to_fixed.T.toarray())
    root = np.linalg.cholesky(to_fixed @ directions)
    directions = solve_triangular(root, directions.T, lower=True)
    before = engine.likelihood(iterate, to_fixed).value
    after = np.array([engine.likelihood(moved(_STEP * d), to_fixed).value for d in directions])
    return moved(-((after - before) / _STEP - _STEP) @ directions / 2)
