"""The one refinement of knots: a curve gets enough that many more would hardly move it.

A search starts on few knots. A curve whose knots are not the fit's to choose, as when it has one at
each distinct value, gets them all once λ has been found on those few.

Past 200 distinct values a spline starts with about five knots for each degree of freedom of a pilot
fit, spaced as its local bandwidth is. It doubles them while that moves it anywhere by 2% of its
standard error. A surface starts with 8 knots each way, or `ti` with up to 16, and each direction
gets half as many again while that moves it by a tenth, in root mean square. `tp` starts with 1.7
functions for each degree of freedom, and grows likewise until the move is under a fifth. An
adaptive curve starts with 49 knots, and adds them where its λ(t) calls for them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.engine import Iterate
from mixedsmooth.engines.knot_checks import hiding_detail, moves_on
from mixedsmooth.engines.request import Request
from mixedsmooth.linalg import few_columns
from mixedsmooth.linalg.assembly import crossprod, dense_if_full
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.model.fixed import FixedPart
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.knots import MOST_KNOTS
from mixedsmooth.solver.line_search import rescan, roughen_stretches
from mixedsmooth.solver.reml import HeldLikelihood
from mixedsmooth.solver.system import Equations, Solution

_IF_SERIAL = 1.3  # serial errors have less fine detail than a rough fit saw, which frees a curve
_CROWDED = 0.75  # degrees of freedom for each function, past which they cannot be foreseen
_FEW_COLUMNS = 300  # with which a search is no quicker for starting on fewer


class Refinement(NamedTuple):
    """A design with more knots for the curves that need them, and where to start its fit.

    `equations` are those of the present working model on that design, if a trial has made them.
    """

    design: Design
    log_weights: Floats
    equations: Equations | None = None


def coarse_design(fixed: FixedPart) -> Design:
    """Return the design on which a search starts."""
    design = Design(fixed)
    if design.size - design.n_fixed <= _FEW_COLUMNS:
        return design
    return design.with_bases({c: c.first_basis.coarser() for c in fixed.curves if not c.is_refined})


def with_detail(model: Model, design: Design, solution: Solution) -> Design:
    """Return the design with many knots for each curve that a rough fit could not follow."""
    edf = {curve: _edf_of(curve, design, solution) for curve in design.bases}
    can_grow = [
        c for c, basis in design.bases.items() if c.is_refined or basis is not c.first_basis
    ]
    crowded = [curve for curve in can_grow if edf[curve] > _CROWDED * design.bases[curve].size]
    bases = {}
    for curve in {
        *crowded,
        *hiding_detail(model, design, solution, can_grow, HeldLikelihood.tempting_power),
    }:
        bases[curve] = curve.first_basis
        if curve.is_refined or curve.first_basis.size > MOST_KNOTS:  # too many for a rough fit
            start = curve.first_basis if curve.is_refined else design.bases[curve]
            bases[curve] = start.detailed(curve.distinct, edf[curve])
    return design.with_bases(bases)


def first_design(design: Design, edf: Floats, request: Request, is_serial: bool = False) -> Design:
    """Choose knots for each penalty's guessed `edf`, or for the edf that the user fixed."""
    freer = _IF_SERIAL if is_serial else 1
    bases = {}
    for curve in dict.fromkeys(part.curve for part in design.penalised):
        guess = request.edf.get(curve.label, freer * edf[design.penalties_of(curve)].sum())
        if curve.is_refined:
            # A fixed lam may make the curve much straighter than the rough fit's.
            is_sure = curve.label not in request.lam
            bases[curve] = curve.first_basis.for_edf(curve.distinct, guess, is_sure)
        elif not all(map(request.is_free, curve.penalty_labels)):
            bases[curve] = curve.first_basis
    return design.with_bases(bases)


def add_knots(iterate: Iterate, request: Request) -> Refinement | None:
    """Give more knots to the curves that need them, or return None if none does."""
    design, solution = iterate.design, iterate.solution
    if finer := outgrown(design, solution):
        return finer
    given = [curve for curve in design.bases if not curve.is_refined]
    if short := [curve for curve in given if design.bases[curve].size < curve.first_basis.size]:
        whole = {c: c.first_basis.arranged_for(_edf_of(c, design, solution)) for c in short}
        return Refinement(design.with_bases(whole), solution.log_weights)
    choices = _worth_trying(iterate, request)
    # The curves that have only one way to grow share a trial.
    trials = [{curve: bases[0] for curve, bases in choices.items() if len(bases) == 1}]
    trials += [{curve: basis} for curve, bases in choices.items() if bases[1:] for basis in bases]
    outcomes = (_try_bases(iterate, request, trial) for trial in trials if trial)
    return next(filter(None, outcomes), None)


def _worth_trying(iterate: Iterate, request: Request) -> dict[Curve, Sequence[Basis]]:
    """Return the finer bases of each curve, less any that a quick check finds would not move it."""
    model, design, solution = iterate.engine.model, iterate.design, iterate.solution
    growing = {curve: (basis, edf) for curve, basis, edf in _growing(design, solution)}
    choices = {curve: basis.finer(curve.distinct, edf) for curve, (basis, edf) in growing.items()}
    splines = [c for c, bases in choices.items() if bases and bases[0].equivalent_order]
    for (curve, basis), move in moves_on(model, design, solution, choices).items():
        errors = _standard_errors(curve, basis.check_points(curve.distinct), design, solution)
        if not basis.has_moved(move / errors):
            choices[curve] = [other for other in choices[curve] if other is not basis]
    chosen = [curve for curve in splines if request.is_free(curve.label)]
    tempting = request.criterion(design).tempting_power
    for curve in hiding_detail(
        model, design, solution, [] if iterate.engine.is_exact else chosen, tempting
    ):
        basis, edf = growing[curve]
        choices[curve] = [basis.detailed(curve.distinct, edf)]
    return choices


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
            log_weights = solution.finite_log_weights[design.penalties_of(curve)]
            yield curve, basis.at_weights(log_weights), _edf_of(curve, design, solution)


def _edf_of(curve: Curve, design: Design, solution: Solution) -> float:
    return float(solution.penalised_edf[design.penalties_of(curve)].sum())


def has_run_out(curve: Curve, basis: Basis) -> bool:
    """Say whether the curve might want more knots than it can be given."""
    return curve.is_refined and basis.has_run_out(curve.distinct)


def _try_bases(iterate: Iterate, request: Request, bases: dict[Curve, Basis]) -> Refinement | None:
    """Keep those of `bases` that move their curve, which costs one pass over the rows."""
    design, solution = iterate.design, iterate.solution
    fine, known = design.with_bases(bases), solution.equations
    equations = Equations(iterate.working.system(fine), known.parameters, known.known_covariance)
    equations.take_limits(known.limiting_edf)
    trial = Solution(equations, solution.log_weights)
    if not iterate.engine.is_exact:  # a feature too sharp for the old knots shows at a smaller λ
        free = np.array([k for k in request.free(fine) if fine.penalised[k].curve in bases])
        criterion = request.criterion(fine)
        rougher = rescan(trial, free, criterion, criterion.margin(trial), only_lower=True)
        rougher = roughen_stretches(rougher, free, criterion)
        if rougher is not trial and iterate.engine.is_promising(iterate, rougher, fine, request):
            trial = rougher
    moved = [curve for curve in bases if _has_moved(curve, design, solution, fine, trial)]
    if not moved:
        return None
    if len(moved) < len(bases):
        return Refinement(design.with_bases({c: bases[c] for c in moved}), trial.log_weights)
    return Refinement(fine, trial.log_weights, equations)


def _has_moved(curve: Curve, coarse: Design, old: Solution, fine: Design, new: Solution) -> bool:
    """Say whether the finer knots move the curve by enough of its standard error to matter."""
    t = fine.bases[curve].check_points(curve.distinct)
    before, after = (
        design.bases[curve].evaluate(t) @ fit.coefficients[design.columns_of(curve)]
        for design, fit in [(coarse, old), (fine, new)]
    )
    polynomials = np.linalg.qr(curve.polynomials.evaluate(t)).Q  # which the fit takes up
    move = after - before - polynomials @ (polynomials.T @ (after - before))
    return fine.bases[curve].has_moved(move / _standard_errors(curve, t, fine, new))


def _standard_errors(curve: Curve, t: Floats, design: Design, solution: Solution) -> Floats:
    """Return the standard errors of the curve centred over `t`, as a yardstick for a move."""
    (to_powers, is_own), part = design.to_polynomials(curve), design.penalised_part(curve)
    assert part is not None
    with_powers = solution.bread(to_powers.T)
    cross = with_powers[part.columns]
    covariance = np.block(
        [[to_powers @ with_powers, cross.T], [cross, solution.block_inverse(part)]]
    )
    is_own[0] = False
    removed = np.linalg.qr(curve.polynomials.evaluate(t)[:, ~is_own]).Q
    functions = design.curve_functions(curve, t, 0)
    if isinstance(dense := dense_if_full(functions), np.ndarray):
        variances = np.einsum("ij,ij->i", dense @ covariance, dense)
    else:
        singly = np.arange(len(t), dtype=np.int32)[:, None]
        variances = few_columns.project(functions, singly, covariance).ravel()
    projections = crossprod(functions, removed)
    with_removed = covariance @ projections
    taken = 2 * (functions @ with_removed) - removed @ (projections.T @ with_removed)
    variances -= np.einsum("ij,ij->i", taken, removed)
    # Centring pins a nearly straight curve at one point, where any move would look large.
    return np.sqrt(np.maximum(variances, np.median(variances) / 4))
