"""The one refinement of knots: a curve gets enough that many more would hardly move it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.gaussian import Problem
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.smoothness import rougher
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.system import Equations, Solution

_IF_SERIAL = 1.3  # serial errors have less fine detail than the pilot assumed, which frees a curve


@dataclass(frozen=True)
class Refinement:
    """A design with more knots for the curves that need them, and where to start its fit."""

    design: Design
    log_weights: Floats


def first_design(problem: Problem, request: Request) -> Design:
    """Knots for the degrees of freedom that the pilot found, or that the user fixed."""
    design, bases = problem.design, {}
    freer = _IF_SERIAL if problem.layout.marginal.errors.order is not None else 1
    for curve in dict.fromkeys(part.curve for part in design.penalised if part.curve.is_refined):
        edf = request.edf.get(curve.label, freer * problem.edf[design.penalties_of(curve)].sum())
        # A fixed lam may make the curve much straighter than the pilot's.
        is_sure = curve.label not in request.lam
        bases[curve] = curve.first_basis.for_edf(curve.distinct, edf, is_sure)
    return design.with_bases(bases)


def has_run_out(curve: Curve, basis: Basis) -> bool:
    """Say whether the curve might want more knots than it can be given."""
    return curve.is_refined and basis.has_run_out(curve.distinct)


def _growing(design: Design, solution: Solution) -> list[tuple[Curve, Basis, float]]:
    """List each curve that could have more knots, with its basis and penalised edf."""
    return [
        (curve, basis, float(solution.penalised_edf[design.penalties_of(curve)].sum()))
        for curve, basis in design.bases.items()
        if curve.is_refined and basis.penalties and not has_run_out(curve, basis)
    ]


def outgrown(design: Design, solution: Solution) -> Refinement | None:
    """Give more knots to the curves that have too few for their degrees of freedom, if any has."""
    bases = {
        curve: larger
        for curve, basis, edf in _growing(design, solution)
        if (larger := basis.outgrown(curve.distinct, edf))
    }
    return Refinement(design.with_bases(bases), solution.log_weights) if bases else None


def refine(
    problem: Problem, request: Request, design: Design, solution: Solution
) -> Refinement | None:
    """Give more knots to the curves that need them, or return None if none does."""
    if finer := outgrown(design, solution):
        return finer
    choices = {
        curve: basis.finer(curve.distinct, edf) for curve, basis, edf in _growing(design, solution)
    }
    # The curves that have only one way to grow share a trial.
    trials = [{curve: bases[0] for curve, bases in choices.items() if len(bases) == 1}]
    trials += [{curve: basis} for curve, bases in choices.items() if bases[1:] for basis in bases]
    outcomes = (_try_bases(problem, request, design, solution, trial) for trial in trials if trial)
    return next(filter(None, outcomes), None)


def _try_bases(
    problem: Problem,
    request: Request,
    design: Design,
    solution: Solution,
    bases: Mapping[Curve, Basis],
) -> Refinement | None:
    """Keep those of `bases` that move their curve, which costs one pass over the rows."""
    fine, known = design.with_bases(bases), solution.equations
    equations = Equations(problem.system(fine), known.parameters, known.known_covariance)
    # A feature too sharp for the old knots shows only at a smaller λ.
    trial = Solution(equations, solution.log_weights)
    trial = trial if problem.is_exact else rougher(trial, fine, request, set(bases))
    moved = [curve for curve in bases if _has_moved(curve, design, solution, fine, trial)]
    if not moved:
        return None
    if len(moved) < len(bases):
        fine = design.with_bases({curve: bases[curve] for curve in moved})
    return Refinement(fine, trial.log_weights)


def _has_moved(curve: Curve, coarse: Design, old: Solution, fine: Design, new: Solution) -> bool:
    t = fine.bases[curve].check_points(curve.distinct)
    rows = fine.curve_rows(curve, t, 0, centered=True)
    before = coarse.curve_rows(curve, t, 0, centered=True) @ old.coefficients[: coarse.size]
    change = rows @ new.coefficients[: fine.size] - before
    variances = np.einsum("ij,ji->i", rows, new.bread(rows.T))
    # Centring pins a nearly straight curve at one point, where any move would look large.
    return fine.bases[curve].has_moved(
        change / np.sqrt(np.maximum(variances, np.median(variances) / 4))
    )
