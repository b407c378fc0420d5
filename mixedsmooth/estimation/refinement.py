"""How many knots a curve needs: enough that twice as many would hardly move it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.estimation.pilot import Problem
from mixedsmooth.estimation.request import Request
from mixedsmooth.estimation.selection import rougher
from mixedsmooth.estimation.system import Equations, Solution
from mixedsmooth.formula.curves import Curve
from mixedsmooth.formula.design import Design, Penalised
from mixedsmooth.smoothers.knots import by_resolution
from mixedsmooth.smoothers.spline import SmoothingSpline

SETTLED = 0.02  # of the curve's standard error
_KNOTS_PER_DF = 5
_FEWEST_PER_DF = 4  # below this, edf itself is off by over a quarter of a percent
_FEWEST_KNOTS = 30
_MOST_KNOTS = 2_500


@dataclass(frozen=True)
class Refinement:
    """A design with more knots for the curves that need them, and where to start its fit."""

    design: Design
    log_weights: Floats


def first_design(problem: Problem, request: Request) -> Design:
    """Knots for the degrees of freedom that the pilot found, or that the user fixed."""
    bases = {}
    for part, pilot_edf in zip(problem.design.penalised, problem.edf, strict=True):
        curve = part.curve
        if curve.term.is_refined(curve.distinct):
            edf = request.edf.get(curve.label, pilot_edf)
            # A fixed lam may make the curve much straighter than the pilot's.
            expected = 0.0 if curve.label in request.lam else edf
            bases[curve] = _basis(curve, _enough_knots(edf, _FEWEST_KNOTS), expected)
    return _with_bases(problem.design, bases)


def _is_approximate(part: Penalised) -> bool:
    distinct = part.curve.distinct
    return part.curve.term.is_refined(distinct) and len(part.basis.knots) < len(distinct)


def has_run_out(part: Penalised) -> bool:
    # Knots are placed on values of t, so a few of those asked for can coincide.
    return _is_approximate(part) and len(part.basis.knots) > 0.9 * _MOST_KNOTS


def refine(
    problem: Problem, request: Request, design: Design, solution: Solution
) -> Refinement | None:
    """More knots for the curves that need them, or None if none does."""
    growing = [
        (part.curve, len(part.basis.knots), edf)
        for part, edf in zip(design.penalised, solution.penalised_edf, strict=True)
        if _is_approximate(part) and not has_run_out(part)
    ]
    bases = {
        curve: _basis(curve, _enough_knots(edf, count + count // 4), edf)
        for curve, count, edf in growing
        if count < _FEWEST_PER_DF * edf
    }
    if bases:
        return Refinement(_with_bases(design, bases), solution.log_weights)
    bases = {c: _basis(c, _enough_knots(edf, 2 * count), edf) for c, count, edf in growing}
    return _try_bases(problem, request, design, solution, bases) if bases else None


def _try_bases(
    problem: Problem,
    request: Request,
    design: Design,
    solution: Solution,
    bases: Mapping[Curve, SmoothingSpline],
) -> Refinement | None:
    """With the covariance held, this costs one pass over the data."""
    fine, known = _with_bases(design, bases), solution.equations
    equations = Equations(problem.system(fine), known.parameters, known.covariance)
    # A feature too sharp for the old knots shows only at a smaller λ.
    trial = Solution(equations, solution.log_weights)
    trial = trial if problem.is_exact else rougher(trial, fine, request, set(bases))
    moved = [c for c in bases if _movement(c, design, solution, fine, trial) >= SETTLED]
    if not moved:
        return None
    if len(moved) < len(bases):
        fine = _with_bases(design, {curve: bases[curve] for curve in moved})
    return Refinement(fine, trial.log_weights)


def _enough_knots(edf: float, at_least: int) -> int:
    # Rounded up to a multiple of ten, so that rounding error in edf seldom changes the knots.
    return min(max(10 * int(np.ceil(_KNOTS_PER_DF * (edf + 1) / 10)), at_least), _MOST_KNOTS)


def _basis(curve: Curve, count: int, edf: float) -> SmoothingSpline:
    order = curve.first_basis.order
    return SmoothingSpline(by_resolution(curve.distinct, count, order), order, edf)


def _with_bases(design: Design, bases: Mapping[Curve, SmoothingSpline]) -> Design:
    return Design(design.fixed, design.bases | dict(bases)) if bases else design


def _movement(curve: Curve, coarse: Design, old: Solution, fine: Design, new: Solution) -> float:
    """The largest change in the curve, in standard errors, at the new knots and between them."""
    part = fine.penalised_part(curve)
    assert part is not None
    knots = part.basis.knots
    t = np.concatenate([knots, (knots[1:] + knots[:-1]) / 2])
    rows = fine.curve_rows(curve, t, 0, centered=True)
    before = coarse.curve_rows(curve, t, 0, centered=True) @ old.coefficients[: coarse.size]
    change = rows @ new.coefficients[: fine.size] - before
    variances = np.einsum("ij,ji->i", rows, new.bread(rows.T))
    # Centring pins a nearly straight curve at one point, where any move would look large.
    return float(np.max(np.abs(change) / np.sqrt(np.maximum(variances, np.median(variances) / 4))))
