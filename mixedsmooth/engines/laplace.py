"""A family with a likelihood: a generalised additive model, with or without random terms.

The random effects are integrated out by quadrature or by Laplace's approximation, and so are the
penalised coefficients, as in Wood (2011, JRSS B). The coefficients maximise that likelihood less
the penalty, using its exact gradient, so this is not PQL.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack

from mixedsmooth.arrays import Bools, Floats, Sparse
from mixedsmooth.box import Box
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.held import HeldErrors
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.approximate_likelihood import IntegratedLikelihood
from mixedsmooth.engines.curvature import (
    ObservedCurvature,
    exact_information,
    joint_meat,
    observed_information,
)
from mixedsmooth.engines.engine import MARGINAL_ONLY, Iterate, WorkingModel
from mixedsmooth.engines.family_engine import LEAST_WEIGHT, FamilyEngine
from mixedsmooth.engines.integrals import Laplace
from mixedsmooth.engines.integrator import Integral, Integrator
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.row_likelihood import RowLikelihood
from mixedsmooth.engines.step_control import StepControl
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.families.family import Family, Values
from mixedsmooth.linalg.elementary import sum_of_logs
from mixedsmooth.model.model import Model, covariance_on, random_terms
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.system import Solution

_LARGEST_DEVIATION = 12.0  # of an effect on η, beyond which the integrals cannot be trusted
_OVERDISPERSED, _FAR_OUT = 1.3, 10.0
_MOST_COLUMNS = 1_000  # for a step with a dense Hessian


class LaplaceEngine(FamilyEngine):
    """The engine for a generalised mixed or additive model. `nodes` is the quadrature's size."""

    has_likelihood = is_conditional = True
    slack = 0.1

    def __init__(self, model: Model, nodes: int) -> None:
        super().__init__(model, model.covariance.scale)
        y, prior, self.nodes = model.outcome, model.rows.weights, nodes
        values = self._with_held({parameter.name: parameter.start for parameter in self.estimated})
        # An effect on the scale of η is of the order of its unit, whatever the data.
        signs = np.where(self.family.in_mean(y, prior, self.eta, values).score > 0, 1.0, -1.0)
        errors = self._unweighted(Independence(scale=1.0), signs)
        marginal = CovarianceModel(errors, random_terms(model, self.unit * signs), model.clusters)
        widest = np.full(len(marginal.box), np.inf)
        for coded, part in zip(model.random, marginal.term_slices, strict=True):
            widest[part] = np.inf if coded.curve else _LARGEST_DEVIATION
            if model.absorbs(coded):  # then the data say nothing of its variance
                widest[part] = 0.0
        # Rows that say little about η, as binary ones do, show little of a variance in their signs.
        information = self.family.information(prior, self.eta, values).mean() * self.unit**2
        start = marginal.box.start / np.sqrt(np.clip(information, 0.2, 1))
        lower = np.maximum(marginal.box.lower, -widest)
        upper = np.minimum(marginal.box.upper, widest)
        self._set_covariance(marginal, Box(np.clip(start, lower, upper), lower, upper))
        self._meet_rows()
        if model.random:
            self.refusals = {**self.refusals, **MARGINAL_ONLY}

    def _meet_rows(self) -> None:
        model = self.model
        self._constants: dict[str, Any] = {}
        self.integrator = Integrator(self._layout, model.outcome, model.rows.weights)

    def on(self, model: Model) -> Self:
        self.family.require_possible(model)
        unweighted = replace(model.rows, weights=np.ones(len(model.outcome)))
        marginal = covariance_on(self.marginal, model, unweighted)
        layout = Layout(marginal, may_invert=False)
        other = self._with(model=model, eta=None, marginal=marginal, _layout=layout)
        other._meet_rows()
        return other

    def start(self, request: Request) -> Iterate:
        """Start by Laplace's approximation, which is near enough and much quicker."""
        if self.nodes == 1:
            return super().start(request)
        rough = self._with(nodes=1).start(request)
        if rough.failure:
            return super().start(request)
        return replace(rough, working=replace(rough.working, engine=self), slack=None)

    def at(self, eta: Floats) -> WorkingModel:
        return self._working(eta, self.integral(eta), is_observed=self.family.is_log_concave)

    def reported(self, eta: Floats) -> WorkingModel:
        working = self._working(eta, self.integral(eta), is_observed=False)
        self.integrator.release()
        return replace(working, integral=None, is_reported=True)

    def _final(self, working: WorkingModel) -> WorkingModel:
        if self.family.is_canonical:
            return working
        final = self._working(working.eta, working.integral, is_observed=False)
        return replace(final, predictor=working.predictor, is_reported=True)

    def _working(self, eta: Floats, integral: Integral, is_observed: bool) -> WorkingModel:
        """Weight the rows by their observed or their expected information, at the effects' mode."""
        prior, values = self.model.rows.weights, self.values
        if is_observed:
            weights = integral.at_mode(lambda part: part.rows.information)
        else:
            weights = integral.at_mode(lambda part: part.likelihood.expected(part.eta))
        weights = np.maximum(weights, LEAST_WEIGHT * prior)
        limits = self._family_limits(values)
        errors = HeldErrors(self.marginal.errors, np.empty(0), weights, values, limits)
        layout, parameters = self._layout.with_errors(errors), self.parameters[: self.count]
        logdet = integral.logdet - sum_of_logs(weights)
        if not self.family.is_log_concave:  # then the integral's determinant has other weights
            logdet = MarginalCovariance(layout, parameters).logdet
        # Ṽ times the likelihood's gradient, so that the working model has the same one.
        residuals = integral.gradient / weights + integral.at_mode(Laplace.random_part)
        deviance = -2 * (integral.value + self._constant())
        response, scores = (
            eta - self.model.offset + residuals,
            integral.at_mode(lambda part: part.rows.score),
        )
        return WorkingModel(
            self,
            eta,
            response,
            weights,
            layout,
            parameters,
            deviance,
            logdet,
            scores,
            integral=integral,
        )

    def _constant(self) -> float:
        """Return the part of the log likelihood that is free of η, which is kept for its values."""
        if self._constants.get("values") != (values := self.values):
            constant = self.family.constant(self.model.outcome, self.model.rows.weights, values)
            self._constants = {"values": values, "constant": constant}
        return self._constants["constant"]

    def integral(self, eta: Floats) -> Integral:
        """Return the likelihood with the random effects integrated out."""
        data = self.model.outcome, self.model.rows.weights
        likelihood = RowLikelihood(self.family, *data, self.values, self.unit, (*self.estimated,))
        return self.integrator(likelihood, eta, self.parameters, self.nodes)

    def in_parameters(self, derivatives: Sequence[Floats]) -> Floats:
        """Take derivatives in each L, and in the family's parameters, to those in `parameters`."""
        pairs = zip(self.marginal.terms, derivatives, strict=False)
        return np.concatenate([*(term.triangle.entries(d) for term, d in pairs), derivatives[-1]])

    def needs_care(self, eta: Floats, change: Floats, weights: Floats) -> Bools | bool:
        """Let a row come back from far past the edge in one step, which the deviance judges."""
        is_far_out = (weights < 1e-3) & (np.abs(eta) > _FAR_OUT * self.unit)
        return super().needs_care(eta, change, weights) & ~is_far_out

    def newton_step(self, iterate: Iterate, is_slow: bool) -> Floats | None:
        """Use the integral's own curvature, which huge variances take far from the working one."""
        solution, size = iterate.solution, iterate.design.size
        if not (
            is_slow and self.count and self.integrator.has_information and size <= _MOST_COLUMNS
        ):
            return None
        information = map_of(solution).sum(exact_information, iterate.working)
        root, failed = lapack.dpotrf(information + solution.penalty_times(np.eye(size)))
        if failed:
            return None
        step = lapack.dpotrs(
            root, solution.times(solution.mean_coefficients - iterate.coefficients)
        )[0]
        change, weights = iterate.design.matrix @ step / self.unit, iterate.working.weights
        at_risk = self.needs_care(iterate.working.eta, change, weights * self.unit**2)
        return StepControl().plain(step, change, weights, at_risk)

    def likelihood(self, iterate: Iterate, to_fixed: Sparse | None) -> IntegratedLikelihood:
        return IntegratedLikelihood(iterate, to_fixed)

    def finish(self, iterate: Iterate, request: Request) -> tuple[Iterate, float | None]:
        to_fixed, is_moved = request.to_fixed(iterate.design), False
        if (
            to_fixed is not None
            and self.model.random
            and iterate.design.penalised
            and not iterate.failure
        ):
            iterate, is_moved = self._with_fixed_at_maximum(iterate, to_fixed), True
        last, value = self._reported(iterate, request, is_moved)
        self.integrator.release()
        return replace(last, working=replace(last.working, integral=None)), value

    def _with_fixed_at_maximum(self, iterate: Iterate, to_fixed: Sparse) -> Iterate:
        """Let the fixed effects allow for the splines' determinant too, as lme4 does for ML.

        That moves them by hundredths of a standard error, so one step of Newton's method is enough.
        """
        # Each of these moves one fixed effect, with the splines at their best.
        directions = iterate.solution.bread(to_fixed.T.toarray())
        gradient = self.likelihood(iterate, to_fixed).in_coefficients @ directions
        step = -directions @ np.linalg.solve(to_fixed @ directions, gradient)
        moved = iterate.at(self, iterate.coefficients + step, iterate.solution.log_weights)
        return replace(moved, information=iterate.information)

    def near_limits(self, iterate: Iterate) -> Iterator[tuple[slice, Floats]]:
        yield from self.marginal.near_limits(self.parameters[: self.count])
        for place, parameter in enumerate(self.estimated, self.count):
            if parameter.negligible and self.values[parameter.name] < parameter.negligible:
                yield slice(place, place + 1), parameter.box.lower

    def _explain(self, iterate: Iterate) -> str | None:
        if iterate.heading is None and _LARGEST_DEVIATION in abs(self.parameters[: self.count]):
            return "a variance is running off to infinity, as when few levels have both outcomes"
        return super()._explain(iterate)

    def _needs_curvature(self, failed: bool) -> bool:
        return not (failed or (self.family.is_orthogonal and not self.count))

    def linear_map(self, working: WorkingModel, solution: Solution, failed: bool) -> LinearMap:
        fit = map_of(solution)
        if self._needs_curvature(failed):
            fit.find_joint = ObservedCurvature(working)
        return fit

    def last_sums(self, working: WorkingModel, failed: bool) -> list[tuple[Any, ...]]:
        tasks: list[tuple[Any, ...]] = [(_pearson_sums, working, self.family, self.values)]
        if self._needs_curvature(failed):
            tasks += [(observed_information, working)]
            tasks += [(joint_meat, working, kind) for kind in ("robust", "jackknife")]
        return tasks

    def _method(self, method: str) -> str:
        if self.nodes == 1:
            return super()._method(method)
        return f"{method}, with {self.nodes} adaptive quadrature nodes"

    def warnings(self, fit: Any) -> Iterator[MixedSmoothWarning]:
        """Warn of overdispersion, under which a family with no dispersion understates errors."""
        if not (remedy := self.family.overdispersion_remedy(self.model.outcome)):
            return
        squares, excess, excess_squares = fit.map.sum(
            _pearson_sums, fit.working, self.family, self.values
        )
        dispersion = squares / self.model.tally.rows
        if dispersion > _OVERDISPERSED and excess > 3 * np.sqrt(excess_squares):
            yield MixedSmoothWarning(
                f"The response varies {dispersion:.2g} times as much as a {self.family.name} "
                "one, so model-based standard errors are too small, and chosen curves too rough. "
                f"Use {remedy}, or se='robust'."
            )


def _pearson_sums(fit: LinearMap, working: WorkingModel, family: Family, values: Values) -> Floats:
    """Return the sum of the squared Pearson residuals, and two sums that test their excess."""
    model, eta = working.engine.model, working.eta
    if model.random:
        eta = eta + fit.covariance.random_part(working.scores_for_effects(fit))
    rows = family.in_mean(model.outcome, model.rows.weights, eta, values)
    squares = rows.score**2 / np.maximum(rows.information, 1e-300)
    excess = np.minimum(squares, 100.0) - 1
    return np.array([squares.sum(), excess.sum(), excess @ excess])
