"""Penalised least squares: smoothness and covariance, on knots refined until the curves settle."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.gaussian import Problem
from mixedsmooth.engines.refinement import first_design, refine
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.smoothness import CRITERIA, Selection, match_edf, select
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.design import Design, Penalised
from mixedsmooth.solver.line_search import Line, WeightRanges
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.system import Equations, Solution

_LOG_2PI = float(np.log(2 * np.pi))


@dataclass(frozen=True)
class PenalisedEstimate(Estimate):
    @cached_property
    def solution(self) -> Solution:
        equations = Equations(self.problem.system(self.design), self.parameters)
        return Solution(equations, self.log_weights)

    @cached_property
    def map(self) -> LinearMap:
        return map_of(self.solution)

    @cached_property
    def coefficients(self) -> Floats:
        coefficients = self.solution.coefficients[: self.design.size].copy()
        coefficients[: self.design.n_fixed] += self.problem.baseline
        for penalty, weight in zip(self.solution.system.penalties, self.log_weights, strict=True):
            if weight == np.inf and penalty.basis.has_exact_limits:
                coefficients[penalty.columns][penalty.bites] = 0.0
        return coefficients

    def by_maximum_likelihood(self) -> "PenalisedEstimate":
        return estimate(self.problem, replace(self.request, select="ml"))

    def deviance(self) -> float:
        """-2 log likelihood, restricted unless the fit was by ML, less the constant of REML."""
        return self._deviance_at(self.solution)

    def _deviance_at(self, solution: Solution) -> float:
        to_fixed = self.request.to_fixed(self.design)
        return Likelihood(solution, to_fixed).value + self.problem.model.tally.rows * _LOG_2PI

    def criterion_by_lambda(self, label: str) -> dict[float, float]:
        """With all else held. A likelihood's is measured from its value at this fit."""
        index = [part.label for part in self.design.penalised].index(label)
        line = Line(self.solution, index, WeightRanges(self.solution.equations))
        unit, values = _weight_of_one(self.problem, self.design.penalised[index]), {}
        criterion = CRITERIA.get(self.request.select, self._deviance_at)
        origin = 0.0 if self.request.select in CRITERIA else criterion(self.solution)
        for position in line.grid():
            lam = self.smoothing[label] if position == line.position else np.exp(position) / unit
            with suppress(np.linalg.LinAlgError):
                values[float(lam)] = criterion(line.at(position)) - origin
        return values

    def _edf_beyond_fixed(self) -> dict[str, float]:
        shares, design = self.solution.penalised_edf, self.design
        return {c.label: float(shares[design.penalties_of(c)].sum()) for c in design.fixed.curves}

    def _tuning(self) -> dict[str, float]:
        return {
            part.label: self.request.lam.get(
                part.label, float(np.exp(log_weight) / _weight_of_one(self.problem, part))
            )
            for part, log_weight in zip(self.design.penalised, self.log_weights, strict=True)
        }


def _weight_of_one(problem: Problem, part: Penalised) -> float:
    """The penalty's weight when λ is 1."""
    return problem.model.tally.clusters * part.basis.units[part.place]


def estimate(problem: Problem, request: Request) -> PenalisedEstimate:
    design, parameters = first_design(problem, request), problem.layout.marginal.box.start
    selection = _fit(problem, request, design, parameters, problem.log_weights)
    while not selection.failure and (finer := refine(problem, request, design, selection.solution)):
        design, parameters = finer.design, selection.solution.equations.parameters
        del selection  # it holds a block for every cluster
        selection = _fit(problem, request, design, parameters, finer.log_weights)

    solution = selection.solution
    result = PenalisedEstimate(
        problem,
        request,
        design,
        solution.equations.parameters,
        solution.log_weights,
        selection.failure,
        selection.identified,
    )
    vars(result)["solution"] = solution
    return result


def with_held(problem: Problem, request: Request, design: Design, log_weights: Floats) -> Floats:
    """The log weights, with each λ that is fixed put in."""
    log_weights = log_weights.copy()
    for index, part in enumerate(design.penalised):
        if part.label in request.lam:
            log_weights[index] = np.log(request.lam[part.label])
            log_weights[index] += np.log(_weight_of_one(problem, part))
    return log_weights


def _fit(
    problem: Problem, request: Request, design: Design, parameters: Floats, log_weights: Floats
) -> Selection:
    log_weights = with_held(problem, request, design, log_weights)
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
