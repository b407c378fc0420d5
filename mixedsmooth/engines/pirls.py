"""Penalised iteratively reweighted least squares, for every model that is not linear.

Each step is the penalised fit of a working linear model whose response is η + Ṽs, for the rows'
scores s. So the Gaussian solver, and all that follows from it, serve as they stand.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from types import MappingProxyType
from typing import Any, Self, cast

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.approximate_likelihood import ApproximateLikelihood
from mixedsmooth.engines.engine import NO_PSEUDO_OBSERVATIONS, Engine, Iterate, WorkingModel
from mixedsmooth.engines.refinement import coarse_design, first_design, outgrown
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.step_control import (
    MOST_STEPS,
    NEARLY_LINEAR,
    SEPARATION,
    StepControl,
    unsettled,
)
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record
from mixedsmooth.solver.line_search import LIKELIHOOD_MARGIN, near_misses, rescan
from mixedsmooth.solver.linear_map import LinearMap, NuisanceCorrection
from mixedsmooth.solver.reml import HeldLikelihood
from mixedsmooth.solver.system import Equations, Solution

_FIRST_EDF = 5.0
_SCAN_MARGIN = 1.0  # the working model's likelihood is only a rough guide to the true one
_PLAUSIBLE = 5.0  # by which a start may be worse than the best so far, and yet be worth a search
ROUGHLY = 1.0  # standard errors, for a fit that is only a start
_MOST_FIRST_SCANS, _MOST_SHORTENINGS = 4, 3
_FEW_STEPS, _MOST_HALVINGS, _MOST_DAMPINGS = 8, 40, 6


class PirlsEngine(Engine):
    """An engine whose coefficients are found by `pirls`, starting from `eta`.

    `free` places a criterion's estimated parameters.
    """

    tolerance, most_iterations, least_gain = 1e-5, 60, 3e-9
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
        if Design(model.fixed).places.all():
            raise InputError("The formula has no term for the mean that can be estimated. Add one.")

    def default_likelihood(self) -> str:
        """Prefer ML with nothing to integrate out or estimate, when REML changes only the value."""
        has_more = len(self.box) or self.model.fixed.has_penalties
        has_more |= "dispersion" in self.model.family.parts
        return "ml" if self.has_likelihood and not has_more else "reml"

    @property
    def has_unknown_scale(self) -> bool:
        """Whether the first working models may be out by a constant factor."""
        return not self.has_likelihood

    def start(self, request: Request) -> Iterate:
        """Fit with each free λ infinite, and then at the λ that each working model suggests."""
        model, design = self.model, coarse_design(self.model.fixed)
        design = first_design(design, np.full(len(design.penalised), _FIRST_EDF), request)
        coefficients = np.pad(model.least_squares(self.eta), (0, design.size - design.n_fixed))
        log_weights = request.with_held(model, design, np.full(len(design.penalised), np.inf))
        iterate = pirls(self._iterate_at(design, log_weights, coefficients), ROUGHLY)
        free = request.free(design)
        # A small scale would reward a curve for separating the outcomes.
        least = 0.0 if model.family.has_error_variance else 1.0
        criterion = HeldLikelihood(None, self.has_unknown_scale, model.tally.rows / 3, least)
        for _ in range(0 if iterate.failure else _MOST_FIRST_SCANS):
            iterate = iterate.engine.renewed(iterate, request.to_fixed(design)) or iterate
            best = rescan(iterate.solution, free, criterion, _SCAN_MARGIN)
            if best is iterate.solution or not (moved := _towards(iterate, best, criterion)):
                break
            iterate = moved
        if not iterate.failure and (finer := outgrown(iterate.design, iterate.solution)):
            moved = iterate.engine.on_design(iterate, *finer)
            iterate = iterate if moved.failure else moved
        return iterate

    def first_working(self) -> WorkingModel:
        return self.at_coefficients(None, self.model.least_squares(self.eta))

    def _iterate_at(self, design: Design, log_weights: Floats, coefficients: Floats) -> Iterate:
        """Return the iterate at those coefficients of a design that has no system yet."""
        working = self.at_coefficients(design, coefficients)
        equations = Equations(working.system(design), working.parameters)
        return Iterate(working, design, Solution(equations, log_weights), coefficients)

    def refit(
        self, iterate: Iterate, log_weights: Floats, change: Floats | None = None, **control: Any
    ) -> Iterate:
        """Go on from the iterate's coefficients, plus any `change` for new parameters."""
        solution = iterate.solution.at(log_weights)
        if self is iterate.engine and iterate.slack is not None:
            return pirls(
                Iterate(iterate.working, iterate.design, solution, iterate.coefficients), **control
            )
        # With new parameters there is no deviance to beat. Only a short step is taken on trust.
        step = solution.mean_coefficients - iterate.coefficients
        is_short = np.abs(iterate.design.matrix @ step / self.units).max() < NEARLY_LINEAR
        start = iterate.coefficients + is_short * step + (0.0 if change is None else change)
        try:
            moved = iterate.at(self, start, log_weights)
        except np.linalg.LinAlgError:
            if not self.model.family.link.is_bounded:
                raise
            moved = iterate.at(self, iterate.coefficients, log_weights)
        return pirls(moved, **control)

    def on_design(
        self, iterate: Iterate, design: Design, log_weights: Floats, equations: Equations | None
    ) -> Iterate:
        start = design.carried_from(iterate.design, iterate.coefficients)
        iterate.solution.equations.release()
        moved = self._iterate_at(design, log_weights, start)
        moved.solution.equations.take_limits(iterate.solution.equations.limiting_edf)
        return pirls(moved, slack=ROUGHLY)

    def likelihood(self, iterate: Iterate, to_fixed: Sparse | None) -> ApproximateLikelihood:
        return ApproximateLikelihood(iterate, to_fixed)

    def noise(self, iterate: Iterate) -> float:
        """Return how far the value may rise on the way, as PIRLS is not run to its very end."""
        return 1e-5

    def better_start(self, best: Iterate, free: Ints, to_fixed: Sparse | None) -> Iterate | None:
        """Scan the working model. It underrates rough curves, so refit its nearest misses too."""
        if best.failure:
            return None
        criterion = HeldLikelihood(to_fixed)
        if (other := rescan(best.solution, free, criterion, _SCAN_MARGIN)) is not best.solution:
            rival = self.refit(best, other.log_weights, slack=ROUGHLY)
            if _excess(rival, best, to_fixed) < _PLAUSIBLE:
                return rival
        for log_weights in near_misses(best.solution, free, criterion, _SCAN_MARGIN):
            rival = self.refit(best, log_weights, slack=self.slack)
            if _excess(rival, best, to_fixed) < -LIKELIHOOD_MARGIN:
                return rival
        return None

    def is_promising(self, now: Iterate, trial: Solution, design: Design, request: Request) -> bool:
        """Refit there, since a row of tiny weight can tempt a working model to interpolate."""
        if not len(self.by_likelihood(request, design)):
            return True
        rival = self.on_design(now, design, trial.log_weights, None)
        return _excess(rival, now, request.to_fixed(now.design)) < _PLAUSIBLE

    def finish(self, iterate: Iterate, request: Request) -> tuple[Iterate, float | None]:
        return self._reported(iterate, request, is_moved=False)

    def _reported(
        self, iterate: Iterate, request: Request, is_moved: bool
    ) -> tuple[Iterate, float]:
        """Do as `finish` does, keeping coefficients that were moved off the solution."""
        design, failure, solution = iterate.design, self._explain(iterate), iterate.solution
        value = ApproximateLikelihood(iterate, request.to_fixed(design)).value
        working = iterate.working if failure else self._final(iterate.working)
        if working is not iterate.working:
            solution = working.solve(solution.system, solution.log_weights)
        if failure or is_moved:  # move the response, so that its solution is these coefficients
            step = solution.mean_coefficients - iterate.coefficients
            working = working.without_step(design.matrix, step)
            solution = working.solve(iterate.solution.system, solution.log_weights)
        return replace(iterate, working=working, solution=solution, failure=failure), value

    def _final(self, working: WorkingModel) -> WorkingModel:
        """Return the working model to report, given the last one of PIRLS."""
        return self.reported(working.eta)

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
        names = [name for name in names if name not in fixed.terms.intercepts] or names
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

    def newton_step(self, iterate: Iterate, delay: int) -> Floats | None:
        """Return a step by the true curvature, if that is worth its cost.

        `delay` is by how many steps PIRLS has overrun the few that are usually enough.
        """
        return None

    def restarted(self, model: Model, eta: Floats) -> Self:
        return self._with(model=model, eta=eta)

    def record(self, working: WorkingModel) -> Record:
        is_moved = working.held_back is not None
        return super().record(working) | {
            "eta": working.eta,
            "is_reported": working.is_reported,
            "moved": {"response": working.response, "held_back": working.held_back}
            if is_moved
            else {},
        }

    def _working_of(self, record: Record) -> WorkingModel:
        """Return its working model at the parameters and the η of a `record`."""
        engine = self.with_parameters(record["parameters"])
        working = (engine.reported if record["is_reported"] else engine.at)(record["eta"])
        return replace(working, integral=None, **record["moved"])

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


def _towards(now: Iterate, best: Solution, criterion: HeldLikelihood) -> Iterate | None:
    """Refit at the weights of `best`, or part of the way if the true likelihood gets worse.

    A row that the present curve fits badly can lead a working model far astray.
    """
    scale = criterion.scale(best)

    def value(iterate: Iterate) -> float:
        logdets = iterate.solution.logdets - iterate.working.logdet
        return iterate.penalised_deviance / scale + logdets

    origin = np.minimum(now.solution.log_weights, best.equations.ranges.stiff + 2)
    for _ in range(_MOST_SHORTENINGS):
        moved = now.engine.refit(replace(now, solution=best), best.log_weights, slack=ROUGHLY)
        if not (moved.failure or value(moved) > value(now)):
            return moved
        is_lower = best.log_weights < origin
        if not is_lower.any():
            break
        best = best.at(np.where(is_lower, (origin + best.log_weights) / 2, best.log_weights))
    return None


def _excess(rival: Iterate, best: Iterate, to_fixed: Sparse | None) -> float:
    """Return by how much a rival's -2 log likelihood is the greater. It may have other knots."""
    if rival.failure:
        return np.inf
    to_beat = best.engine.likelihood(best, to_fixed).value
    is_ml = to_fixed is not None and to_fixed.shape[0] == best.design.n_fixed
    rivals_fixed = rival.design.to_fixed if is_ml else rival.design.to_parts
    return rival.engine.likelihood(rival, rivals_fixed).value - to_beat


def pirls(now: Iterate, slack: float = 0.0, most_steps: int = MOST_STEPS) -> Iterate:
    """Iterate from `now`, halving any step that makes the fit worse.

    It may stop with `slack` standard errors still to go, once the steps are short.
    """
    engine, design = cast(PirlsEngine, now.engine), now.design
    control, units = engine.step_control(), engine.units
    has_deviance = np.isfinite(now.working.deviance)
    for _ in range(most_steps):
        step = now.solution.mean_coefficients - now.coefficients
        change, weights = design.matrix @ step / units, now.working.weights * units**2
        is_over = control.is_over(change, weights)
        if control.failure:
            return replace(now, failure=control.failure, heading=step)
        if is_over or (control.is_short and slack and step @ now.solution.times(step) < slack**2):
            return replace(now, slack=0.0 if is_over else slack)
        if control.is_stuck:
            break
        at_risk = engine.needs_care(now.working.eta, change, weights)
        plain = control.plain(step, change, weights, at_risk)
        # Take the first of these that does no harm: a bolder step, the plain one, or its halves.
        bolder = [
            engine.newton_step(now, control.steps - _FEW_STEPS),
            control.mixed(step, change, weights, now.solution.times if has_deviance else None),
        ]
        halves = (plain / 2**halvings for halvings in range(_MOST_HALVINGS))
        trials = chain((bold for bold in bolder if bold is not None), halves)
        try:
            moved = (
                _first_better(now, trials)
                if has_deviance
                else _damped(now, trials, plain, control.is_short)
            )
        except np.linalg.LinAlgError:  # the weights of the rows that a column rests on are gone
            return replace(now, failure=SEPARATION, heading=step)
        if moved is None:
            return replace(now, failure="no step improves the fit, though it is not at its best")
        control.took(moved.coefficients - now.coefficients)
        now = moved
    return replace(now, failure=unsettled(control.steps))


def _first_better(now: Iterate, steps: Iterable[Floats]) -> Iterate | None:
    """Take the first of the steps that does not raise the penalised deviance, if there is one."""
    before = now.penalised_deviance
    for moved in _with_working_models(now, steps):
        if moved.penalised_deviance <= before + 1e-9 * (len(now.working.eta) + abs(before)):
            return _solved(moved)
    return None


def _damped(now: Iterate, steps: Iterable[Floats], plain: Floats, is_short: bool) -> Iterate | None:
    """Take the first step that shrinks the estimating function U, by the present U'C⁻¹U.

    Scoring need not shrink it at all. So a short step is taken as it is, and if a few halvings
    fail, so is the `plain` one.
    """

    def size(iterate: Iterate) -> float:
        function = iterate.solution.times(iterate.solution.mean_coefficients - iterate.coefficients)
        return float(function @ now.solution.bread(function))

    for moved in _with_working_models(now, islice(steps, _MOST_DAMPINGS)):
        with suppress(np.linalg.LinAlgError):
            moved = _solved(moved)
            if is_short or size(moved) <= size(now):
                return moved
    return next(map(_solved, _with_working_models(now, chain([plain], steps))), None)


def _with_working_models(now: Iterate, steps: Iterable[Floats]) -> Iterator[Iterate]:
    """Yield the iterate after each step that has a working model. Its solution is the old one."""
    for step in steps:
        try:
            working = now.engine.at_coefficients(now.design, now.coefficients + step)
        except np.linalg.LinAlgError:
            continue
        yield replace(now, coefficients=now.coefficients + step, working=working)


def _solved(moved: Iterate) -> Iterate:
    old = moved.solution
    old.equations.release()
    return replace(moved, solution=moved.working.solve(old.system, old.log_weights))
