"""The whole estimate: smoothness and covariance, on knots refined until the curves settle."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.estimation.pilot import Problem
from mixedsmooth.estimation.request import Request
from mixedsmooth.estimation.selection import Selection, match_edf, select
from mixedsmooth.estimation.system import Equations, Solution
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.curves import Curve
from mixedsmooth.formula.design import Design, Penalised
from mixedsmooth.smoothers.knots import by_resolution
from mixedsmooth.smoothers.spline import SmoothingSpline

_KNOTS_PER_DF = 5
_FEWEST_KNOTS = 30
_MOST_KNOTS = 2_500
SETTLED = 0.02  # of the curve's standard error


@dataclass(frozen=True)
class Estimate:
    """Only `solution` holds a factor, and it is rebuilt after pickling.

    Attributes
    ----------
    failure : why the fit did not converge, if it did not
    unsettled : for each curve that ran out of knots, its last move in standard errors
    """

    problem: Problem
    request: Request
    design: Design
    parameters: Floats
    log_weights: Floats
    failure: str | None
    identified: bool
    unsettled: dict[str, float] = field(default_factory=dict)

    @cached_property
    def solution(self) -> Solution:
        equations = Equations(self.problem.system(self.design), self.parameters)
        return Solution(equations, self.log_weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "solution"}

    @cached_property
    def coefficients(self) -> Floats:
        coefficients = self.solution.coefficients[: self.design.size].copy()
        coefficients[: self.design.n_fixed] += self.problem.baseline
        for part, log_weight in zip(self.design.penalised, self.log_weights, strict=True):
            if log_weight == np.inf:
                coefficients[part.columns] = 0.0
        return coefficients

    @property
    def edf_terms(self) -> dict[str, float]:
        fixed = self.design.fixed
        shares = {term: float(fixed.is_kept[own].sum()) for term, own in fixed.terms.slices.items()}
        shares |= {curve.label: fixed.unpenalised_edf(curve) for curve in fixed.curves}
        for part, edf in zip(self.design.penalised, self.solution.penalised_edf, strict=True):
            shares[part.curve.label] += edf
        return {
            term: share for term, share in shares.items() if share or term not in fixed.terms.slices
        }

    @property
    def smoothing(self) -> dict[str, float]:
        """λ by label."""
        return {
            part.curve.label: self.request.lam.get(
                part.curve.label, float(np.exp(log_weight) / _weight_of_one(self.problem, part))
            )
            for part, log_weight in zip(self.design.penalised, self.log_weights, strict=True)
        }


def _weight_of_one(problem: Problem, part: Penalised) -> float:
    """The penalty's weight when λ is 1."""
    return len(problem.model.clusters) * part.basis.unit


def estimate(problem: Problem, request: Request) -> Estimate:
    counts = {
        part.curve: _enough_knots(max(edf, request.edf.get(part.curve.label, 0)), _FEWEST_KNOTS)
        for part, edf in zip(problem.design.penalised, problem.edf, strict=True)
        if part.curve.term.is_refined(part.curve.distinct)
    }
    design = _with_knots(problem.design, counts)
    parameters = problem.layout.marginal.box.start
    selection = _fit(problem, request, design, parameters, problem.log_weights)

    moves = dict.fromkeys(counts, np.inf)
    while growing := [c for c in moves if counts[c] < min(len(c.distinct), _MOST_KNOTS)]:
        coarse, solution = design, selection.solution
        for part, edf in zip(design.penalised, solution.penalised_edf, strict=True):
            if part.curve in growing:
                counts[part.curve] = _enough_knots(edf, 2 * counts[part.curve])
        design = _with_knots(coarse, {curve: counts[curve] for curve in growing})
        earlier = solution.coefficients[: coarse.size]
        start = (solution.equations.parameters, solution.log_weights)
        del solution, selection  # each holds a block for every cluster
        selection = _fit(problem, request, design, *start)
        for curve in growing:
            moves[curve] = _movement(curve, coarse, earlier, design, selection.solution)
        moves = {curve: move for curve, move in moves.items() if move >= SETTLED}

    solution = selection.solution
    result = Estimate(
        problem,
        request,
        design,
        solution.equations.parameters,
        solution.log_weights,
        selection.failure,
        selection.identified,
        {curve.label: move for curve, move in moves.items() if counts[curve] < len(curve.distinct)},
    )
    vars(result)["solution"] = solution
    return result


def by_maximum_likelihood(fitted: Estimate) -> Estimate:
    if fitted.request.select == "ml":
        return fitted
    return estimate(fitted.problem, replace(fitted.request, select="ml"))


def _enough_knots(edf: float, at_least: int) -> int:
    # Rounded up to a multiple of ten, so that rounding error in edf seldom changes the knots.
    return min(max(10 * int(np.ceil(_KNOTS_PER_DF * (edf + 1) / 10)), at_least), _MOST_KNOTS)


def _with_knots(design: Design, counts: dict[Curve, int]) -> Design:
    if not counts:
        return design
    bases = dict(design.bases)
    for curve, count in counts.items():
        order = curve.first_basis.order
        bases[curve] = SmoothingSpline(by_resolution(curve.distinct, count, order), order)
    return Design(design.fixed, bases)


def _fit(
    problem: Problem, request: Request, design: Design, parameters: Floats, log_weights: Floats
) -> Selection:
    log_weights = log_weights.copy()
    for index, part in enumerate(design.penalised):
        if part.curve.label in request.lam:
            log_weights[index] = np.log(request.lam[part.curve.label])
            log_weights[index] += np.log(_weight_of_one(problem, part))
    if problem.is_exact:
        parameters = parameters.copy()
        parameters[problem.layout.marginal.error_slice.stop :] = 0.0
    try:
        start = Solution(Equations(problem.system(design), parameters), log_weights)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"The model cannot be fitted in floating point: {error}. A fixed lam may be far too "
            "small, or a fixed rho, scale or nugget may make the covariance singular."
        ) from error
    if problem.is_exact:
        return Selection(match_edf(start, design, request), None, True)
    return select(start, design, request)


def _movement(curve: Curve, coarse: Design, earlier: Floats, fine: Design, new: Solution) -> float:
    """The largest change in the curve, in standard errors, at the new knots and between them."""
    part = fine.penalised_part(curve)
    assert part is not None
    knots = part.basis.knots
    t = np.concatenate([knots, (knots[1:] + knots[:-1]) / 2])
    rows = fine.curve_rows(curve, t, 0, centered=True)
    change = rows @ new.coefficients[: fine.size] - coarse.curve_rows(curve, t, 0, True) @ earlier
    variances = np.einsum("ij,ji->i", rows, new.bread(rows.T))
    # Centring pins a nearly straight curve at one point, where any move would look large.
    return float(np.max(np.abs(change) / np.sqrt(np.maximum(variances, np.median(variances) / 4))))
