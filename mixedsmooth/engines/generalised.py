"""Splines and unpenalised terms for any engine: scoring, in turn with the other parameters."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.criterion import CriterionEngine
from mixedsmooth.engines.curvature import (
    criterion,
    maximise_laplace,
    observed_covariance,
    with_fixed_at_maximum,
)
from mixedsmooth.engines.gaussian import Problem
from mixedsmooth.engines.gee import GeeEngine
from mixedsmooth.engines.laplace import LaplaceEngine
from mixedsmooth.engines.likelihood import quick_criterion
from mixedsmooth.engines.penalised import PenalisedEstimate, with_held
from mixedsmooth.engines.pirls import Engine, Iterate, WorkingModel, pirls, solve
from mixedsmooth.engines.refinement import first_design, outgrown, refine
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.smoothness import CRITERIA, edf_moved, match_edf
from mixedsmooth.engines.step_control import SEPARATION
from mixedsmooth.exceptions import enumerate_few
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.solver.line_search import polish, rescan
from mixedsmooth.solver.penalised_map import PenalisedMap, map_of
from mixedsmooth.solver.system import Solution

_FIRST_EDF = 5.0
_MOST_ROUNDS = 80
_SETTLED = 1e-5  # in degrees of freedom, and in the working parameters
_NEARLY_SETTLED = 0.02
_ONLY_A_START = 1e-3  # in η, and far below the pace of separated rows
_FAR = 30.0  # a move in the parameters after which the last grid says nothing
_SLIPS = (
    "Try other starting values. Check that value is to be maximised, and is not a loss; that "
    "estimating functions fall as eta rises; and that the data determine every parameter"
)


def working_problem(model: Model, working: WorkingModel, design: Design | None = None) -> Problem:
    design = design or Design(model.fixed)
    count, model = len(design.penalised), model.with_response(working.response + model.offset)
    guesses = np.full(count, np.inf), np.full(count, _FIRST_EDF)
    return Problem(
        model,
        design,
        working.layout,
        np.zeros(design.n_fixed),
        working.response,
        False,
        *guesses,
        working.source,
    )


class _MixedMap(PenalisedMap):
    """The working model's, except that its covariance is the likelihood's."""

    def __init__(self, solution: Solution, engine: LaplaceEngine, eta: Floats) -> None:
        super().__init__(solution)
        self._engine, self._eta = engine, eta

    @cached_property
    def _observed(self) -> list[Floats]:
        with one_thread():
            return observed_covariance(self._engine, self._eta, self._solution)

    def own_covariance(self, kind: str) -> Floats | None:
        return self._observed[0] if kind == "model" and self._observed else None

    def _bread(self, matrix: Floats) -> Floats:
        return self._observed[-1] @ matrix if self._observed else super()._bread(matrix)


@dataclass(frozen=True)
class GeneralisedEstimate(PenalisedEstimate):
    """The working model at convergence. `criterion` is Laplace's, if there is a likelihood."""

    engine: Engine
    working: WorkingModel
    criterion: float

    @property
    def eta(self) -> Floats:
        return self.working.eta

    @cached_property
    def map(self) -> PenalisedMap:
        if isinstance(self.engine, LaplaceEngine) and self.engine.count and not self.failure:
            return _MixedMap(self.solution, self.engine, self.eta)
        fit, engine = map_of(self.solution), self.engine
        if self.failure:
            fit.nuisance = engine.failed_nuisance(fit)
        else:
            fit.nuisance = engine.nuisance(self.working, fit, profiles=False)
        return fit

    @property
    def n_parameters(self) -> int:
        return len(self.engine.box)

    @property
    def error_kinds(self) -> tuple[str, ...]:
        return self.engine.error_kinds

    def deviance(self) -> float:
        return self.criterion

    def _deviance_at(self, solution: Solution) -> float:
        if not self.engine.has_likelihood:
            return super()._deviance_at(solution)
        if (found := _rescored(self.engine, solution)).failure:
            return np.inf
        return criterion(found, self.request.to_fixed(self.design))

    def by_maximum_likelihood(self) -> "GeneralisedEstimate":
        request = replace(self.request, select="ml")
        return estimate_penalised(self.problem.model, copy.copy(self.engine), request, self.eta)

    def for_choosing(self) -> "GeneralisedEstimate":
        """With a working model whose weights are all positive."""
        if not isinstance(self.engine, CriterionEngine):
            return self
        working = self.engine.at(self.eta)
        return replace(self, problem=working_problem(self.problem.model, working), working=working)


def estimate_penalised(
    model: Model, engine: Engine, request: Request, eta: Floats
) -> GeneralisedEstimate:
    """From the linear predictor `eta`. Raises `LinAlgError` if some working model is singular."""
    problem = working_problem(model, engine.at(eta))
    design = first_design(problem, request)
    start = np.zeros(design.size)
    start[: design.n_fixed] = model.fixed.basis.least_squares(
        model.fixed.matrix, eta - model.offset
    )
    log_weights = with_held(problem, request, design, problem.log_weights)
    # Under separation a working correlation can still give the equations a root, by chance.
    if isinstance(engine, GeeEngine) and (plain := engine.independent()):
        system = working_problem(model, plain.at(eta), problem.design).system(design)
        found = pirls(plain, system, log_weights, start, _ONLY_A_START)
        if found.failure == SEPARATION:
            return _as_estimate(problem, plain, request, design, found, _explained(found, design))
        start = found.coefficients
        engine.estimate(found)
    found = pirls(engine, problem.system(design), log_weights, start)
    # Settling is costly, so the working model first says roughly how many knots it will need.
    if not found.failure and (finer := outgrown(design, _roughly(found, design, request))):
        design, system = finer.design, working_problem(model, found.working).system(finer.design)
        found = _rescored(engine, solve(system, found.working, finer.log_weights))
    found = _settle(engine, found, design, request)
    while not found.failure:
        problem = working_problem(model, found.working, problem.design)
        if not (finer := refine(problem, request, design, found.solution)):
            break
        design, system = finer.design, problem.system(finer.design)
        found = _rescored(engine, solve(system, found.working, finer.log_weights))
        found = _settle(engine, found, design, request)

    failure = _explained(found, design)
    if failure and model.criterion and not model.is_matched:
        failure = failure if found.heading is None else "some of eta runs off to infinity"
        failure += f". {_SLIPS}"
    fit = _as_estimate(problem, engine, request, design, found, failure)
    try:
        fit.map  # noqa: B018
    except np.linalg.LinAlgError as error:
        return _as_estimate(problem, engine, request, design, found, f"{error}. {_SLIPS}")
    return fit


def _roughly(found: Iterate, design: Design, request: Request) -> Solution:
    free = [request.is_free(p.label) and p.curve.is_refined for p in design.penalised]
    return rescan(found.solution, np.flatnonzero(free), quick_criterion(None), 0.0)


def _as_estimate(
    problem: Problem,
    engine: Engine,
    request: Request,
    design: Design,
    found: Iterate,
    failure: str | None,
) -> GeneralisedEstimate:
    to_fixed = request.to_fixed(design)
    is_moved = bool(
        to_fixed is not None and problem.model.random and design.penalised and not failure
    )
    found = with_fixed_at_maximum(engine, found, to_fixed) if is_moved else found
    value, system = criterion(found, to_fixed), found.solution.system
    if not failure:
        found = replace(found, working=engine.final(found.working))
    if is_moved:
        found = replace(found, solution=solve(system, found.working, found.solution.log_weights))
    working = _at_rest(found) if failure or is_moved else found.working
    return GeneralisedEstimate(
        working_problem(problem.model, working, problem.design),
        request,
        design,
        working.parameters,
        found.solution.log_weights,
        failure,
        True,
        engine,
        working,
        value,
        modal_scores=working.effect_scores,
    )


def _at_rest(found: Iterate) -> WorkingModel:
    """The working model with its response moved, so that its solution is `coefficients`."""
    system, working = found.solution.system, found.working
    step = found.solution.coefficients[: system.n_mean] - found.coefficients
    return replace(working, response=working.response - system.mean_design @ step)


def _rescored(engine: Engine, solution: Solution, change: Floats | float = 0.0) -> Iterate:
    system, start = solution.system, solution.coefficients[: solution.system.n_mean]
    return pirls(engine, system, solution.log_weights, start + change)


def _settle(engine: Engine, found: Iterate, design: Design, request: Request) -> Iterate:
    """The likelihood sets what it can. The working model sets the rest, in turn with it."""
    free = np.flatnonzero([request.is_free(part.label) for part in design.penalised])
    to_fixed = request.to_fixed(design)
    on_working = CRITERIA.get(request.select) or quick_criterion(to_fixed)
    by_likelihood = engine.has_likelihood and request.select not in CRITERIA
    scans, moved = 0, np.inf
    for round_ in range(_MOST_ROUNDS):
        if found.failure:
            return found
        solution = before = found.solution
        # Two values of λ can each favour the other's weights, so in the end one is held.
        free = free if round_ < _MOST_ROUNDS // 2 else free[:0]
        # A grid over each λ, at the start and once more when the weights have nearly settled.
        if not scans or (moved < _NEARLY_SETTLED and scans == 1):
            margin = 1e-6 * on_working(solution) if request.select in CRITERIA else 1.0
            solution, scans = rescan(solution, free, on_working, margin * scans), scans + 1
        if len(free) and not by_likelihood:
            solution = polish(solution, free, on_working)
        solution = match_edf(solution, design, request)
        moved = edf_moved(before, solution)
        if engine.has_likelihood and scans == 2 and moved < _SETTLED:
            return found
        in_parameters, change = engine.estimate(found)
        scans *= in_parameters < _FAR or round_ > _MOST_ROUNDS // 4
        found, moved = _rescored(engine, solution, change), max(moved, in_parameters)
        if engine.has_likelihood and not found.failure:
            found = maximise_laplace(engine, found, free if by_likelihood else free[:0], to_fixed)
            moved *= not by_likelihood or bool(request.edf)
        elif scans == 2 and moved < _SETTLED:
            return found
    failure = f"the smoothness and the parameters were still changing after {_MOST_ROUNDS} rounds"
    return replace(found, failure=failure)


def _explained(found: Iterate, design: Design) -> str | None:
    if found.heading is None:
        return found.failure
    # Name the terms whose columns do most of the moving.
    fixed, moves = design.fixed, design.to_raw @ found.heading
    terms = {
        **fixed.terms.slices,
        **{c.label: own for c, own in zip(fixed.curves, fixed.of_curve, strict=True)},
    }
    sizes = {name: np.abs(fixed.raw[:, own] @ moves[own]).max() for name, own in terms.items()}
    names = [name for name, size in sizes.items() if size > 0.1 * max(sizes.values())]
    names = [name for name in names if name != "Intercept"] or names
    return (
        f"there is separation. Through {enumerate_few(names)}, the fitted mean of some rows goes "
        "to the edge of its range, so the estimates there are infinite and their standard errors "
        "mean nothing. Merge rare levels, or simplify those terms"
    )
