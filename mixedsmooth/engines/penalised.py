"""A fit of splines and unpenalised terms by any engine, on knots refined until they settle.

Every such fit takes the same steps, and the engine decides what each of them does:

1. `engine.start` chooses the first knots and λ, and fits the coefficients there. That is one
   solution for a Gaussian model (gaussian.py), and PIRLS for any other (pirls.py). The working
   models of PIRLS come from laplace.py for a mixed model, or from gee.py or criterion.py.
2. `choose_smoothness` finds λ and the variances (smoothness.py). By REML or ML it leaves them all
   to Newton's method (likelihood.py), which calls `engine.refit` at each trial.
3. `add_knots` serves the curves that need more (refinement.py), and step 2 is taken again.
4. `engine.finish` gives the working model to report, from which inference follows.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.engine import Engine, Iterate, WorkingModel
from mixedsmooth.engines.estimate import ESTIMATES, Estimate
from mixedsmooth.engines.parameter_error import (
    ParameterError,
    from_observed_information,
    in_closed_form,
    with_gram_changes,
)
from mixedsmooth.engines.refinement import add_knots, has_run_out
from mixedsmooth.engines.request import CRITERIA, SELECTORS, Request, unit_weight
from mixedsmooth.engines.smoothness import choose_smoothness
from mixedsmooth.exceptions import BoundaryWarning, ConvergenceWarning, MixedSmoothWarning
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record
from mixedsmooth.smoothers.term import SmoothTerm
from mixedsmooth.solver.line_search import Line
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.system import Equations, Solution

# Variance inflation past this leaves fewer than about four good digits.
_ILL_CONDITIONED = 1e12
# With this many in every grouping, the average information is close to the observed.
_MANY_LEVELS = 1_000
_NEARLY_EXACT = 1e-3  # in standard errors
_STEP = 1e-5  # of a central difference in a working parameter


def fit_penalised(engine: Engine, request: Request) -> "PenalisedEstimate":
    """Search for the smoothness, and again by any fallback if that fails or is in doubt."""
    start = engine.start(request)
    iterate = choose_smoothness(start, request)
    if not (iterate.doubt and request.fallback):
        iterate = _refined(iterate, request)
    if (iterate.failure or iterate.doubt) and request.fallback and not start.failure:
        note = (
            f"Smoothness was chosen by {SELECTORS[request.fallback]} of the working model, because "
            f"{SELECTORS[request.select]} did not settle on a fit."
        )
        other = replace(request.with_note(note), select=request.fallback)
        second = _refined(choose_smoothness(start, other), other)
        if iterate.failure or not second.failure:
            iterate, request = second, other
        else:
            iterate = _refined(iterate, request)
    if iterate.doubt and not iterate.failure:
        request = request.with_note(
            f"Smoothness by {SELECTORS[request.select]} {iterate.doubt}. Compare the fit with one "
            "by another select, or whose edf is fixed."
        )
    try:
        return PenalisedEstimate.of(iterate, request)
    except np.linalg.LinAlgError as error:  # the data do not determine the engine's parameters
        return PenalisedEstimate.of(replace(iterate, failure=str(error)), request)


def _refined(iterate: Iterate, request: Request) -> Iterate:
    """Choose the smoothness again on more knots, for as long as they matter."""
    while not iterate.failure and (finer := add_knots(iterate, request)):
        moved = replace(iterate.engine.on_design(iterate, *finer), doubt=iterate.doubt)
        iterate = choose_smoothness(moved, request, is_resumed=True)
    return iterate


def fit_pilot(engine: Engine, request: Request) -> "PenalisedEstimate":
    """Fit the spline that stands in for a term with a bandwidth, to give it a covariance."""
    return fit_penalised(
        engine, replace(request, select=engine.pilot_select(request.select), fallback=None)
    )


@ESTIMATES.add
@dataclass(frozen=True)
class PenalisedEstimate(Estimate):
    """A finished penalised fit, which is the solution of its last working model.

    `criterion` is Laplace's approximation to -2 log likelihood, if the engine used that.
    """

    name = "penalised"
    criterion: float | None

    @classmethod
    def of(cls, iterate: Iterate, request: Request) -> "PenalisedEstimate":
        """Finish an iterate. Raises `LinAlgError` if it has no linear map."""
        last, criterion = iterate.engine.finish(iterate, request)
        working, design, log_weights = last.working, last.design, last.solution.log_weights
        fit = cls(working, request, design, log_weights, last.failure, last.information, criterion)
        vars(fit)["solution"] = last.solution  # fills the cached property
        fit.map  # noqa: B018
        return fit

    def record(self) -> Record:
        landmarks = self.solution.equations.limiting_edf if self.design.penalised else None
        return super().record() | {"criterion": self.criterion, "limiting_edf": landmarks}

    @classmethod
    def restored(cls, model: Model, record: Record) -> Estimate:
        fit = cls(**cls._fields_of(model, record), criterion=record["criterion"])
        if record["limiting_edf"] is not None:  # which the search carried over from other knots
            fit.solution.equations.take_limits(record["limiting_edf"])
        return fit

    @cached_property
    def solution(self) -> Solution:
        """The solution of the last working model."""
        equations = Equations(self.working.system(self.design), self.parameters)
        return Solution(equations, self.log_weights)

    @property
    def iterate(self) -> Iterate:
        """The fit as an iterate, from which a search can go on."""
        return Iterate(self.working, self.design, self.solution, self.solution.mean_coefficients)

    @cached_property
    def map(self) -> LinearMap:
        fit = self.engine.linear_map(self.working, self.solution, bool(self.failure))
        if len(self.design.fixed.thresholds) > 1:
            at, moves = self.engine.parameters, _STEP * np.eye(len(self.engine.parameters))
            changes = [self.thresholds(at + move) - self.thresholds(at - move) for move in moves]
            fit.threshold_slopes = np.transpose(changes) / (2 * _STEP)
        return fit

    @cached_property
    def coefficients(self) -> Floats:
        coefficients = self.solution.mean_coefficients.copy()
        coefficients[: self.design.n_fixed] += self.working.baseline
        for penalty, weight in zip(self.design.penalised, self.log_weights, strict=True):
            if weight == np.inf and penalty.basis.has_exact_limits:
                coefficients[penalty.columns][penalty.is_penalised] = 0.0
        return coefficients

    @cached_property
    def parameter_error(self) -> ParameterError:
        return self.model.backend.kept("parameter error", self._find_parameter_error)

    def _find_parameter_error(self, may_average: bool = True) -> ParameterError:
        """Use the observed information, unless it is slow to find and the average will do."""
        working, solution, root = self.working, self.solution, self._error_root()
        if not (self.engine.is_linear and root.size):
            return with_gram_changes(working, solution, root)
        likelihood = Likelihood(solution, self.request.to_fixed(self.design))
        if not self.failure and (error := in_closed_form(likelihood)):
            return error
        if may_average and self._is_average_enough:
            return with_gram_changes(working, solution, root)
        return from_observed_information(working, likelihood, root)

    @cached_property
    def _is_average_enough(self) -> bool:
        """Whether the levels are so many that differences would take long and change little."""
        levels = [*self.model.tally.levels.values()] or [self.model.tally.clusters]
        return min(levels) >= _MANY_LEVELS and not self.solution.system.sums.is_quick

    @cached_property
    def parameter_root(self) -> Floats:
        if not (self.engine.is_linear and self._is_average_enough):
            return self.parameter_error.root
        exact = partial(self._find_parameter_error, may_average=False)
        return self.model.backend.kept("parameter error", exact).root

    @property
    def of_mean(self) -> Estimate:
        return self._of_mean if len(self.design.fixed.terms) > 1 else self

    @cached_property
    def _of_mean(self) -> Estimate:
        working = self.engine.of_mean(self.working, self.solution.residuals)
        bases = {c: basis for c, basis in self.design.bases.items() if not c.smooth.place}
        log_weights = self.log_weights[[part.curve in bases for part in self.design.penalised]]
        design = Design(working.engine.model.fixed, bases)
        return replace(self, working=working, design=design, log_weights=log_weights)

    def by_maximum_likelihood(self) -> "PenalisedEstimate":
        """Fit the same model by ML."""
        engine = self.engine.restarted(self.model, self.working.eta)
        return fit_penalised(engine, replace(self.request, select="ml"))

    def at_parameters(self, parameters: Floats, like: Any) -> Self:
        """Return the fit at another covariance. Each penalty keeps its edf, unless λ is fixed."""
        moved = super().at_parameters(parameters, like)
        solution = moved.solution
        for index, part in enumerate(self.design.penalised):
            if part.label not in self.request.lam:
                line = Line(solution, index)
                position = line.with_edf(like.solution.penalised_edf[index])
                solution = solution if position is None else line.at(position)
        moved = replace(moved, log_weights=solution.log_weights)
        vars(moved)["solution"] = solution
        return moved

    def deviance(self) -> float:
        """Return -2 log likelihood, restricted unless the fit was by ML, less REML's constant."""
        if self.criterion is not None:
            return self.criterion
        return self._deviance_at(self.solution) + self.model.tally.rows * np.log(2 * np.pi)

    def restricted_constant(self) -> float:
        """Return what REML's `deviance` lacks, for the fixed effects as users see them."""
        fixed = self.design.fixed
        return 2 * fixed.log_volume() - np.sum(fixed.basis_places == 0) * np.log(2 * np.pi)

    def _deviance_at(self, solution: Solution) -> float:
        to_fixed = self.request.to_fixed(self.design)
        if not self.engine.has_likelihood:
            return Likelihood(solution, to_fixed).value
        control = {"slack": _NEARLY_EXACT} if self.engine.slack else {}  # which it allows for
        start = replace(self.iterate, solution=solution)
        iterate = self.engine.refit(start, solution.log_weights, **control)
        return np.inf if iterate.failure else self.engine.likelihood(iterate, to_fixed).value

    def smoothness_around(self, label: str) -> Floats:
        """For a λ, each step changes the degrees of freedom by about a quarter."""
        if (index := self._place_of(label)) is None:
            return super().smoothness_around(label)
        part, fitted = self.design.penalised[index], self.smoothing[label]
        stiff = np.exp(self.solution.equations.ranges.stiff[index]) / unit_weight(self.model, part)
        steps = np.exp(part.basis.roughness_order * np.arange(-6, 9) / 2)
        return np.unique(np.append(min(fitted, stiff) * steps, fitted))

    def at_smoothness(self, label: str, value: float) -> tuple[LinearMap, float | None]:
        if (index := self._place_of(label)) is None:
            term = next(c.term for c in self.design.fixed.curves if c.label == label).holding(value)
            return self.with_term(self.working, self.map.covariance, label, term), None
        design, log_weights = self.design, self.log_weights.copy()
        curve = design.penalised[index].curve
        if value != self.smoothing[label]:
            log_weights[index] = np.log(value * unit_weight(self.model, design.penalised[index]))
        solution = self.solution.at(log_weights)
        while value < self.smoothing[label] and curve.term.is_refined(curve.distinct):
            edf = solution.penalised_edf[design.penalties_of(curve)].sum()
            basis = design.bases[curve].at_weights(log_weights[design.penalties_of(curve)])
            basis = basis.outgrown(curve.distinct, edf)
            if basis is None or basis.size <= design.bases[curve].size:
                break
            design = design.with_bases({curve: basis})
            equations = Equations(self.working.system(design), self.parameters, self.map.covariance)
            solution = Solution(equations, log_weights)
        if self.why_no_likelihood or self.why_not("llf"):
            return map_of(solution), None
        moved = replace(self, design=design, request=replace(self.request, select="reml"))
        vars(moved)["solution"] = solution
        constant = self.model.tally.rows * np.log(2 * np.pi) if self.criterion is None else 0.0
        return map_of(solution), moved._deviance_at(
            solution
        ) + constant + self.restricted_constant()

    def with_term(
        self, working: WorkingModel, covariance: MarginalCovariance, label: str, term: SmoothTerm
    ) -> LinearMap:
        """Return the map of a working model with an unpenalised `term` in place of one curve."""
        design, model = self.design, self.model.with_terms({label: term})
        bases = {curve: basis for curve, basis in design.bases.items() if curve.label != label}
        log_weights = self.log_weights[[part.curve.label != label for part in design.penalised]]
        system = working.engine.with_terms(model, working).system(Design(model.fixed, bases))
        return map_of(Solution(Equations(system, working.parameters, covariance), log_weights))

    def _place_of(self, label: str) -> int | None:
        labels = [part.label for part in self.design.penalised]
        return labels.index(label) if label in labels else None

    def criterion_by_lambda(self, label: str) -> dict[float, float]:
        """Return the criterion along one λ. A likelihood's is measured from its value here."""
        index = [part.label for part in self.design.penalised].index(label)
        system = self.working.system(self.design)  # with none of the search's landmarks
        solution = Solution(Equations(system, self.parameters), self.log_weights)
        line, values = Line(solution, index), {}
        unit = unit_weight(self.model, self.design.penalised[index])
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
        pairs = zip(self.design.penalised, np.exp(self.log_weights), strict=True)
        lam = {part.label: float(weight / unit_weight(self.model, part)) for part, weight in pairs}
        return lam | dict(self.request.lam)

    def warnings(self, checks_variance: bool = True) -> Iterator[MixedSmoothWarning]:
        for curve in dict.fromkeys(part.curve for part in self.design.penalised):
            is_infinite = self.log_weights[self.design.penalties_of(curve)] == np.inf
            is_infinite &= [*map(self.request.is_free, curve.penalty_labels)]
            for shape in self.design.bases[curve].limits(is_infinite):
                yield BoundaryWarning(
                    f"{curve.label} is {shape}: lambda is at its bound, infinity."
                )
        for curve, basis in self.design.bases.items():
            if has_run_out(curve, basis):
                yield MixedSmoothWarning(
                    f"{curve.label} has as many knots as knots='auto' allows, and more might still "
                    f"move it. {basis.remedy_for_few_knots}."
                )
        if self.solution.variance_inflation > _ILL_CONDITIONED:
            yield ConvergenceWarning(
                "The equations are so ill-conditioned that rounding error may reach the printed "
                "digits. Use fewer knots, a lower order, or a larger lam."
            )
