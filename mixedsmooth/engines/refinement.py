"""The one refinement of knots: a curve gets enough that many more would hardly move it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.engines.engine import Iterate
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.smoothness import scan_margin
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.line_search import rescan
from mixedsmooth.solver.system import Equations, Solution

_IF_SERIAL = 1.3  # serial errors have less fine detail than a rough fit saw, which frees a curve


class Refinement(NamedTuple):
    """A design with more knots for the curves that need them, and where to start its fit."""

    design: Design
    log_weights: Floats


def first_design(design: Design, edf: Floats, request: Request, layout: Layout) -> Design:
    """Choose knots for each penalty's guessed `edf`, or for the edf that the user fixed."""
    freer = 1 if layout.marginal.errors.order is None else _IF_SERIAL
    bases = {}
    for curve in dict.fromkeys(part.curve for part in design.penalised if part.curve.is_refined):
        guess = request.edf.get(curve.label, freer * edf[design.penalties_of(curve)].sum())
        # A fixed lam may make the curve much straighter than the rough fit's.
        is_sure = curve.label not in request.lam
        bases[curve] = curve.first_basis.for_edf(curve.distinct, guess, is_sure)
    return design.with_bases(bases)


def add_knots(iterate: Iterate, request: Request) -> Refinement | None:
    """Give more knots to the curves that need them, or return None if none does."""
    design, solution = iterate.design, iterate.solution
    if finer := outgrown(design, solution):
        return finer
    growing = _growing(design, solution)
    choices = {curve: basis.finer(curve.distinct, edf) for curve, basis, edf in growing}
    # The curves that have only one way to grow share a trial.
    trials = [{curve: bases[0] for curve, bases in choices.items() if len(bases) == 1}]
    trials += [{curve: basis} for curve, bases in choices.items() if bases[1:] for basis in bases]
    outcomes = (_try_bases(iterate, request, trial) for trial in trials if trial)
    return next(filter(None, outcomes), None)


def outgrown(design: Design, solution: Solution) -> Refinement | None:
    """Give more knots to the curves that have too few for their degrees of freedom, if any has."""
    growing = _growing(design, solution)
    larger = {curve: basis.outgrown(curve.distinct, edf) for curve, basis, edf in growing}
    bases = {curve: basis for curve, basis in larger.items() if basis}
    return Refinement(design.with_bases(bases), solution.log_weights) if bases else None


def _growing(design: Design, solution: Solution) -> Iterator[tuple[Curve, Basis, float]]:
    """Yield each curve that could have more knots, with its basis and penalised edf."""
    for curve, basis in design.bases.items():
        if curve.is_refined and basis.penalties and not has_run_out(curve, basis):
            yield curve, basis, float(solution.penalised_edf[design.penalties_of(curve)].sum())


def has_run_out(curve: Curve, basis: Basis) -> bool:
    """Say whether the curve might want more knots than it can be given."""
    return curve.is_refined and basis.has_run_out(curve.distinct)


def _try_bases(iterate: Iterate, request: Request, bases: dict[Curve, Basis]) -> Refinement | None:
    """Keep those of `bases` that move their curve, which costs one pass over the rows."""
    design, solution = iterate.design, iterate.solution
    fine, known = design.with_bases(bases), solution.equations
    equations = Equations(iterate.working.system(fine), known.parameters, known.known_covariance)
    trial = Solution(equations, solution.log_weights)
    if not iterate.engine.is_exact:  # a feature too sharp for the old knots shows at a smaller λ
        free = np.array([k for k in request.free(fine) if fine.penalised[k].curve in bases])
        margin = scan_margin(request, trial)
        trial = rescan(trial, free, request.criterion(fine), margin, only_lower=True)
    moved = [curve for curve in bases if _has_moved(curve, design, solution, fine, trial)]
    if not moved:
        return None
    if len(moved) < len(bases):
        fine = design.with_bases({curve: bases[curve] for curve in moved})
    return Refinement(fine, trial.log_weights)


def _has_moved(curve: Curve, coarse: Design, old: Solution, fine: Design, new: Solution) -> bool:
    """Say whether the finer knots move the curve by enough of its standard error to matter."""
    t = fine.bases[curve].check_points(curve.distinct)
    rows = fine.curve_rows(curve, t, 0, centered=True)
    before = coarse.curve_rows(curve, t, 0, centered=True) @ old.mean_coefficients
    variances = np.einsum("ij,ji->i", rows, new.bread(rows.T))
    # Centring pins a nearly straight curve at one point, where any move would look large.
    errors = np.sqrt(np.maximum(variances, np.median(variances) / 4))
    return fine.bases[curve].has_moved((rows @ new.mean_coefficients - before) / errors)
