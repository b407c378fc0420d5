"""How many knots a curve needs: enough that many more would hardly move it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.engines.gaussian import Problem
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.smoothness import rougher
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.knots import by_resolution
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.smoothers.tensor import TensorSpline
from mixedsmooth.solver.system import Equations, Solution

SETTLED = 0.02  # of the curve's standard error
_SURFACE_SETTLED = 0.1  # the same, as a root mean square over the data

_KNOTS_PER_DF = 5
_FEWEST_PER_DF = 4  # below this, edf itself is off by over a quarter of a percent
_IF_SERIAL = 1.3  # serial errors have less fine detail than the pilot assumed, which frees a curve
_FEWEST_KNOTS = 30
_MOST_KNOTS = 2_500
_MOST_IN_A_SURFACE = 1_000


@dataclass(frozen=True)
class Refinement:
    """A design with more knots for the curves that need them, and where to start its fit."""

    design: Design
    log_weights: Floats


def first_design(problem: Problem, request: Request) -> Design:
    """Knots for the degrees of freedom that the pilot found, or that the user fixed."""
    bases, is_serial = {}, problem.layout.marginal.errors.order is not None
    for part, pilot_edf in zip(problem.design.penalised, problem.edf, strict=True):
        curve = part.curve
        if curve.is_refined and not curve.is_surface:
            edf = request.edf.get(curve.label, pilot_edf * (_IF_SERIAL if is_serial else 1))
            # A fixed lam may make the curve much straighter than the pilot's.
            expected = 0.0 if curve.label in request.lam else edf
            bases[curve] = _spline(curve, _enough_knots(edf, _FEWEST_KNOTS), expected)
    return _with_bases(problem.design, bases)


def _is_approximate(curve: Curve, basis: Basis) -> bool:
    if not curve.is_refined:
        return False
    if isinstance(basis, TensorSpline):
        return bool(_margins_to_refine(curve, basis))
    return basis.order + basis.size < len(curve.distinct)


def has_run_out(curve: Curve, basis: Basis) -> bool:
    # Knots are placed on values of t, so a few of those asked for can coincide.
    most = _MOST_IN_A_SURFACE / 1.5 if curve.is_surface else 0.9 * _MOST_KNOTS
    return _is_approximate(curve, basis) and basis.order + basis.size > most


def _growing(design: Design, solution: Solution) -> list[tuple[Curve, Basis, float]]:
    return [
        (curve, basis, float(solution.penalised_edf[design.penalties_of(curve)].sum()))
        for curve, basis in design.bases.items()
        if _is_approximate(curve, basis) and not has_run_out(curve, basis)
    ]


def outgrown(design: Design, solution: Solution) -> Refinement | None:
    """More knots for the splines that have too few for their degrees of freedom, if any has."""
    bases = {
        curve: _spline(curve, _enough_knots(edf, len(basis.knots) * 5 // 4), edf)
        for curve, basis, edf in _growing(design, solution)
        if isinstance(basis, SmoothingSpline) and len(basis.knots) < _FEWEST_PER_DF * edf
    }
    return Refinement(_with_bases(design, bases), solution.log_weights) if bases else None


def refine(
    problem: Problem, request: Request, design: Design, solution: Solution
) -> Refinement | None:
    """More knots for the curves that need them, or None if none does."""
    if finer := outgrown(design, solution):
        return finer
    growing = _growing(design, solution)
    splines = [(c, len(b.knots), edf) for c, b, edf in growing if isinstance(b, SmoothingSpline)]
    trials = [{c: _spline(c, _enough_knots(edf, 2 * count), edf) for c, count, edf in splines}]
    # One margin at a time, because a surface is often much rougher one way than the other.
    for curve, basis, _ in growing:
        if isinstance(basis, TensorSpline):
            trials += [{curve: finer} for finer in _finer_surfaces(curve, basis)]
    found = (_try_bases(problem, request, design, solution, trial) for trial in trials if trial)
    return next(filter(None, found), None)


def _try_bases(
    problem: Problem,
    request: Request,
    design: Design,
    solution: Solution,
    bases: Mapping[Curve, Basis],
) -> Refinement | None:
    """With the covariance held, this costs one pass over the data."""
    fine, known = _with_bases(design, bases), solution.equations
    equations = Equations(problem.system(fine), known.parameters, known.known_covariance)
    # A feature too sharp for the old knots shows only at a smaller λ.
    trial = Solution(equations, solution.log_weights)
    trial = trial if problem.is_exact else rougher(trial, fine, request, set(bases))
    moved = [curve for curve in bases if _has_moved(curve, design, solution, fine, trial)]
    if not moved:
        return None
    if len(moved) < len(bases):
        fine = _with_bases(design, {curve: bases[curve] for curve in moved})
    return Refinement(fine, trial.log_weights)


def _enough_knots(edf: float, at_least: int) -> int:
    # Rounded up to a multiple of ten, so that rounding error in edf seldom changes the knots.
    return min(max(10 * int(np.ceil(_KNOTS_PER_DF * (edf + 1) / 10)), at_least), _MOST_KNOTS)


def _spline(curve: Curve, count: int, edf: float) -> Basis:
    first = curve.first_basis
    assert isinstance(first, SmoothingSpline)
    return first.with_knots(by_resolution(curve.distinct, count, first.roughness_order), edf)


def _margins_to_refine(curve: Curve, basis: TensorSpline) -> dict[int, Floats]:
    """Half as many knots again, for each margin that has the values for them."""
    finer = {
        place: by_resolution(distinct_values(values), len(knots) * 3 // 2, 2)
        for place, (knots, values) in enumerate(zip(basis.knots, curve.distinct.T, strict=True))
    }
    return {place: own for place, own in finer.items() if len(own) > len(basis.knots[place])}


def _finer_surfaces(curve: Curve, basis: TensorSpline) -> list[Basis]:
    """The margin with fewer knots comes first."""
    margins = sorted(_margins_to_refine(curve, basis).items(), key=lambda item: len(item[1]))
    first, second = basis.knots
    return [TensorSpline((first, own) if place else (own, second)) for place, own in margins]


def _with_bases(design: Design, bases: Mapping[Curve, Basis]) -> Design:
    return Design(design.fixed, design.bases | dict(bases)) if bases else design


def _has_moved(curve: Curve, coarse: Design, old: Solution, fine: Design, new: Solution) -> bool:
    """A spline is judged at the new knots and between them, and a surface at its data."""
    basis = fine.bases[curve]
    t = curve.distinct[:: 1 + len(curve.distinct) // 1_000]
    if isinstance(basis, SmoothingSpline):
        t = np.concatenate([basis.knots, (basis.knots[1:] + basis.knots[:-1]) / 2])
    rows = fine.curve_rows(curve, t, 0, centered=True)
    before = coarse.curve_rows(curve, t, 0, centered=True) @ old.coefficients[: coarse.size]
    change = rows @ new.coefficients[: fine.size] - before
    variances = np.einsum("ij,ji->i", rows, new.bread(rows.T))
    # Centring pins a nearly straight curve at one point, where any move would look large.
    squares = change**2 / np.maximum(variances, np.median(variances) / 4)
    if curve.is_surface:
        return bool(squares.mean() >= _SURFACE_SETTLED**2)
    return bool(squares.max() >= SETTLED**2)
