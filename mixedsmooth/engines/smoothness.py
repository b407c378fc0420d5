"""The one search for λ, together with the engine's parameters, on one set of knots."""

from dataclasses import replace

import numpy as np

from mixedsmooth.engines.engine import Iterate
from mixedsmooth.engines.likelihood import maximise, onto_limits
from mixedsmooth.engines.request import CRITERIA, Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.design import Design
from mixedsmooth.solver.line_search import LIKELIHOOD_MARGIN, Line, polish, rescan
from mixedsmooth.solver.system import Solution

_MOST_ROUNDS = 100
_ROUNDS_WITH_SCANS, _ROUNDS_BEFORE_HOLDING = 20, 40
_NEARLY_SETTLED = 0.02  # in degrees of freedom, and in the working parameters
_FAR = 30.0  # a move in the parameters after which the last scan says nothing
_UNSETTLED = (
    f"the smoothness and the parameters were still changing after {_MOST_ROUNDS} rounds. "
    "Fix lam, or leave edf out and let select='reml' choose it"
)


def choose_smoothness(iterate: Iterate, request: Request) -> Iterate:
    """Find every λ and the engine's parameters.

    The likelihood sets all that it can at once, which by REML or ML is everything. Any λ that
    GCV, CV or a fixed edf sets is found on the working model, in turn with the rest.
    """
    design, engine = iterate.design, iterate.engine
    if engine.is_exact:
        return replace(iterate, solution=match_edf(iterate.solution, design, request))
    by_likelihood, to_fixed = engine.by_likelihood(request, design), request.to_fixed(design)
    by_criterion = np.setdiff1d(request.free(design), by_likelihood)
    criterion, scans, moved = request.criterion(design), 0, np.inf
    for round_ in range(_MOST_ROUNDS):
        if iterate.failure:
            break
        if round_ == _ROUNDS_BEFORE_HOLDING:  # two values of λ can each favour the other's weights
            by_criterion = by_criterion[:0]
        solution = iterate.solution
        # A grid over each λ at the start, and again once the working model has nearly settled.
        if len(by_criterion) and (scans == 0 or (scans == 1 and moved < _NEARLY_SETTLED)):
            margin = scan_margin(request, solution) if scans else 0.0
            solution = rescan(solution, by_criterion, criterion, margin)
            has_jumped = solution is not iterate.solution and round_ < _ROUNDS_WITH_SCANS
            scans = 1 if has_jumped else scans + 1
        solution = match_edf(polish(solution, by_criterion, criterion), design, request)
        moved, is_scanned = (
            edf_moved(iterate.solution, solution),
            scans == 2 or not len(by_criterion),
        )
        if engine.has_likelihood and round_ and is_scanned and moved < engine.tolerance:
            if solution is not iterate.solution:
                iterate = replace(
                    iterate.engine.refit(iterate, solution.log_weights),
                    information=iterate.information,
                )
            break
        iterate, shift = iterate.engine.update(iterate, solution, request)
        moved = max(moved, shift)
        if shift >= _FAR and round_ <= _ROUNDS_WITH_SCANS:
            scans = 0
        if engine.has_likelihood and not iterate.failure:
            iterate = maximise(iterate, by_likelihood, to_fixed)
        elif is_scanned and moved < engine.tolerance:
            break
    else:
        iterate = replace(iterate, failure=iterate.failure or _UNSETTLED)
    if len(by_criterion) and not iterate.failure and criterion(iterate.solution) == np.inf:
        failure = f"{request.select.upper()} has no minimum short of interpolating the data"
        iterate = replace(iterate, failure=failure)
    return iterate if iterate.heading is not None else onto_limits(iterate, to_fixed)


def scan_margin(request: Request, solution: Solution) -> float:
    """Return the amount by which a point of a grid must beat `solution` to take its place."""
    if request.select in CRITERIA:
        return 1e-9 * CRITERIA[request.select](solution)
    return LIKELIHOOD_MARGIN


def edf_moved(before: Solution, after: Solution) -> float:
    """Return the largest change in any penalty's degrees of freedom."""
    if before is after:
        return 0.0
    return float(np.max(np.abs(before.penalised_edf - after.penalised_edf), initial=0.0))


def match_edf(solution: Solution, design: Design, request: Request) -> Solution:
    """One sweep over the curves whose degrees of freedom are fixed."""
    for index, part in enumerate(design.penalised):
        label = part.label
        if label in request.edf:
            least = design.fixed.unpenalised_edf(part.curve)
            line = Line(solution, index)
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
