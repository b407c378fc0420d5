"""Choosing the covariance parameters and every penalty's weight, for one set of knots."""

from dataclasses import dataclass

import numpy as np

from mixedsmooth.engines.likelihood import (
    LIKELIHOOD_MARGIN,
    is_identified,
    maximise,
    onto_limits,
    quick_criterion,
    rescaled,
)
from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.solver import validation
from mixedsmooth.solver.line_search import Line, SmoothnessCriterion, WeightRanges, polish, rescan
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.system import Solution

CRITERIA: dict[str, SmoothnessCriterion] = {
    "gcv": lambda solution: validation.gcv(map_of(solution)),
    "cv": lambda solution: validation.cv(map_of(solution)),
}
_SETTLED = 1e-6  # degrees of freedom
_MOST_ROUNDS = 100


@dataclass(frozen=True)
class Selection:
    solution: Solution
    failure: str | None  # why it did not converge
    identified: bool


def select(start: Solution, design: Design, request: Request) -> Selection:
    """The likelihood sets what it can. The rest alternates with it until nothing moves."""
    labels = [part.label for part in design.penalised]
    free = np.flatnonzero([request.is_free(label) for label in labels])
    criterion = CRITERIA.get(request.select)
    by_likelihood, by_criterion = (free[:0], free) if criterion else (free, free[:0])
    to_fixed = request.to_fixed(design)

    movable = np.flatnonzero([label not in request.lam for label in labels])

    solution = match_edf(start, design, request)
    scans, failure = 0, None
    for round_ in range(_MOST_ROUNDS):
        if len(movable) > len(by_likelihood):
            # With λ held, a new scale would change the curves. This sets it and leaves them.
            solution = rescaled(solution, Likelihood(solution, to_fixed).best_scale, movable)
        maximum = maximise(solution, by_likelihood, to_fixed)
        solution = before = maximum.likelihood.solution
        if round_ and not maximum.converged:
            break
        if criterion and len(by_criterion):
            if round_ == 0:
                solution = rescan(solution, by_criterion, criterion, 0.0)
            solution = polish(solution, by_criterion, criterion)
        solution = match_edf(solution, design, request)
        if solution is before or edf_moved(before, solution) < _SETTLED:
            # The covariance has changed since the first scan, and the best basin may have too.
            if criterion and scans < 2:
                scans += 1
                settled = solution
                solution = rescan(settled, by_criterion, criterion, 1e-9 * criterion(settled))
                if solution is not settled:
                    continue
            break
    else:
        failure = (
            f"the smoothness and the covariance were still changing after {_MOST_ROUNDS} rounds. "
            "Fix lam, or leave edf out and let select='reml' choose it"
        )
    if criterion and len(by_criterion) and criterion(solution) == np.inf:
        failure = f"{request.select.upper()} has no minimum short of interpolating the data"
    if not maximum.converged:
        failure = (
            "the likelihood has no maximum that could be found. The covariance may be too rich "
            "for the data, or fit them exactly: simplify it, or fix some of its parameters"
        )
    solution = onto_limits(solution, to_fixed)
    at_limit = solution.system.layout.marginal.limits(solution.equations.parameters)
    return Selection(solution, failure, bool(at_limit) or is_identified(maximum.likelihood))


def rougher(solution: Solution, design: Design, request: Request, curves: set[Curve]) -> Solution:
    """Lower the weights of `curves` where a grid finds that better, with the covariance held."""
    chosen = [p.curve in curves and request.is_free(p.label) for p in design.penalised]
    if request.select in CRITERIA:
        criterion = CRITERIA[request.select]
        margin = 1e-9 * criterion(solution)
    else:
        criterion = quick_criterion(request.to_fixed(design))
        margin = LIKELIHOOD_MARGIN
    return rescan(solution, np.flatnonzero(chosen), criterion, margin, only_lower=True)


def edf_moved(before: Solution, after: Solution) -> float:
    return float(np.max(np.abs(before.penalised_edf - after.penalised_edf), initial=0.0))


def match_edf(solution: Solution, design: Design, request: Request) -> Solution:
    """One sweep over the curves whose degrees of freedom are fixed."""
    for index, part in enumerate(design.penalised):
        label = part.label
        if label in request.edf:
            least = design.fixed.unpenalised_edf(part.curve)
            line = Line(solution, index, WeightRanges(solution.equations))
            wanted = request.edf[label] - least
            position = line.with_edf(wanted) if 0 <= wanted < part.basis.size else None
            if position is None:
                raise InputError(
                    f"{label} cannot have edf={request.edf[label]:g}. It must be at least {least}, "
                    f"and below what its {part.basis.order + part.basis.size} knots and the other "
                    f"terms allow, which is at most {least + part.basis.size}."
                )
            solution = line.at(position)
    return solution
