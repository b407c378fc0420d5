"""A family with a likelihood: a generalised additive model, with or without random terms.

The random effects are integrated out by quadrature or by Laplace's approximation, and so are the
penalised coefficients, as in Wood (2011, JRSS B). The coefficients maximise that likelihood less
the penalty, using its exact gradient, so this is not PQL.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.box import Box
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.held import HeldErrors
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.approximate_likelihood import IntegratedLikelihood
from mixedsmooth.engines.count_checks import count_sums, count_warnings, population_zero_sums
from mixedsmooth.engines.curvature import (
    ObservedCurvature,
    exact_information,
    joint_meat,
    observed_information,
)
from mixedsmooth.engines.engine import ENGINES, MARGINAL_ONLY, Iterate, WorkingModel
from mixedsmooth.engines.family_engine import FamilyEngine
from mixedsmooth.engines.integrals import Laplace
from mixedsmooth.engines.integrator import Integral, Integrator
from mixedsmooth.engines.parts import for_all_predictors
from mixedsmooth.engines.pirls import PirlsEngine
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.restraint import Restraint
from mixedsmooth.engines.row_likelihood import LEAST_WEIGHT, RowLikelihood
from mixedsmooth.engines.step_control import StepControl
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.linalg.elementary import sum_of_logs
from mixedsmooth.model.model import Model, covariance_on, random_terms
from mixedsmooth.records import Record
from mixedsmooth.solver.coupling import coupled, uncoupled_scores, weights_of
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.system import Solution

_LARGEST_DEVIATION = 12.0  # of an effect on η, beyond which the integrals cannot be trusted
_FAR_OUT = 10.0
_WIDER = 3.0  # times the first standard deviations, for a second start
_SAME_RESTRAINT = 0.003  # in standard errors
_MOST_CORRECTIONS, _CORRECTED, _FAR_MOVE = 12, 1e-5, 1.0
_NO_REFINE = (
    "refine smooths one linear predictor with all else known, and this fit has more. Leave it out."
)
_NO_PREDICTION_ERROR = (
    "A model with zero=, hurdle= or dispersion= has no {}. Use REML, or compare fits by aic."
)
_TORN = 1.2
_SEVERAL_MODES = (
    "the random effects of some clusters have more than one mode, so the approximation to their "
    "integral jumps"
)
_MOST_COLUMNS = 1_000  # for a step with a dense Hessian


@ENGINES.add
class LaplaceEngine(FamilyEngine):
    """The engine for a generalised mixed or additive model. `nodes` is the quadrature's size."""

    name = "laplace"
    has_likelihood = is_conditional = True
    slack = 0.1
    restraint: Restraint | None = None

    def __init__(self, model: Model, nodes: int) -> None:
        super().__init__(model, model.covariance.scale)
        y, prior, self.nodes = model.outcome, model.rows.weights, nodes
        eta, *part_eta = self.family.link.inside(self.eta[: len(y)]), *self._part_eta(self.eta)
        values = self._with_held({parameter.name: parameter.start for parameter in self.estimated})
        values |= self.parts.values(np.array(part_eta))
        # An effect on the scale of η is of the order of its unit, whatever the data.
        signs = np.where(self.family.derivatives(y, prior, eta, values).score > 0, 1.0, -1.0)
        errors = self._unweighted(Independence(scale=1.0), signs)
        marginal = CovarianceModel(errors, random_terms(model, self.unit * signs), model.clusters)
        widest = np.full(len(marginal.box), np.inf)
        for coded, part in zip(model.random, marginal.term_slices, strict=True):
            widest[part] = np.inf if coded.curve else _LARGEST_DEVIATION
            if model.absorbs(coded):  # then the data say nothing of its variance
                widest[part] = 0.0
        # Rows that say little about η, as binary ones do, show little of a variance in their signs.
        information = self.family.information(prior, eta, values).mean() * self.unit**2
        start = marginal.box.start / np.sqrt(np.clip(information, 0.2, 1))
        lower = np.maximum(marginal.box.lower, -widest)
        upper = np.minimum(marginal.box.upper, widest)
        self._set_covariance(marginal, Box(np.clip(start, lower, upper), lower, upper))
        self._meet_rows()
        if model.random:
            self.refusals = {**self.refusals, **MARGINAL_ONLY}
        if self.parts or not self.family.has_kernels:
            self.refusals = {**self.refusals, "refine": _NO_REFINE}
        if self.parts:
            self.refusals = {**self.refusals, "prediction error": _NO_PREDICTION_ERROR}

    @property
    def weighs_by_observed(self) -> bool:
        """Whether PIRLS has the observed information for its weights, and not the expected."""
        return self.family.is_log_concave and not self.parts

    def prefers_cv(self) -> bool:
        return max(self.model.tally.sizes) > 1 and not (self.model.random or self.parts)

    def _part_eta(self, eta: Floats) -> Floats:
        return eta.reshape(1 + len(self.parts), -1)[1:]

    def _meet_rows(self) -> None:
        model = self.model
        self._constants: dict[str, Any] = {}
        self.integrator = Integrator(self._layout, model.outcome, model.rows.weights)
        self._working_layout = self._layout
        if self.parts:
            self._working_layout = Layout(
                for_all_predictors(self.marginal, model), may_invert=False
            )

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
        rough = PirlsEngine.start(self._with(nodes=1), request)
        if rough.failure and self.nodes > 1:
            return super().start(request)
        if self.nodes == 1:
            return self._with_wider_effects(rough) or rough
        engine = rough.engine._with(nodes=self.nodes)
        return replace(rough, working=replace(rough.working, engine=engine), slack=None)

    def better_start(self, best: Iterate, free: Ints, to_fixed: Sparse | None) -> Iterate | None:
        return self._with_wider_effects(best) or super().better_start(best, free, to_fixed)

    def _with_wider_effects(self, failed: Iterate) -> Iterate | None:
        """Try larger variances, since small ones can leave a cluster torn between two modes."""
        if not self._may_be_torn(failed):
            return None
        wider = failed.engine.parameters.copy()
        wider[: self.count] *= _WIDER
        engine = failed.engine.with_parameters(np.clip(wider, self.box.lower, self.box.upper))
        with suppress(np.linalg.LinAlgError):
            moved = engine.refit(replace(failed, failure=None), failed.solution.log_weights)
            return None if moved.failure else moved
        return None

    def _may_be_torn(self, iterate: Iterate) -> bool:
        """Say whether a failure may come of some cluster's effects having several modes."""
        is_concave = self.family.is_log_concave or not self.count
        if is_concave or not iterate.failure or iterate.heading is not None:
            return False
        return not self._collapse(iterate.working)

    def renewed(self, iterate: Iterate, to_fixed: Sparse | None) -> Iterate | None:
        """Hold the present leverages in a `Restraint`, for a dispersion that could collapse."""
        may_collapse = "dispersion" in self.family.parts and not self.parts.strengths[-1]
        if not may_collapse or to_fixed is None or to_fixed.shape[0] == iterate.design.size:
            return None
        eta, restraint = iterate.working.eta, Restraint.at(iterate, to_fixed)
        change = iterate.design.matrix.T @ (restraint.pull(eta) - self.restraint_pull(eta))
        if change @ iterate.solution.bread(change) < _SAME_RESTRAINT**2:
            return None
        engine = self._with(restraint=restraint)
        return iterate.at(engine, iterate.coefficients, iterate.solution.log_weights)

    def restraint_pull(self, eta: Floats) -> Floats | float:
        """Return the derivative of what any `restraint` takes from the log likelihood."""
        return self.restraint.pull(eta) if self.restraint else 0.0

    def restarted(self, model: Model, eta: Floats) -> Self:
        return super().restarted(model, eta)._with(restraint=None)

    def at(self, eta: Floats) -> WorkingModel:
        return self._working(eta, self.integral(eta), self.weighs_by_observed)

    def reported(self, eta: Floats) -> WorkingModel:
        working = self._working(eta, self.integral(eta), is_observed=False, is_reported=True)
        self.integrator.release()
        return replace(working, integral=None)

    def _final(self, working: WorkingModel) -> WorkingModel:
        if self.family.is_canonical:
            return working
        final = self._working(working.eta, working.integral, is_observed=False, is_reported=True)
        return replace(final, predictor=working.predictor)

    def _working(
        self, eta: Floats, integral: Integral, is_observed: bool, is_reported: bool = False
    ) -> WorkingModel:
        """Weight the rows by their observed or their expected information, at the effects' mode."""
        factors, others = None, (0, len(eta) - len(self.model.outcome))
        if is_observed:
            weights = integral.at_mode(lambda run: run.rows.information)
            weights = np.maximum(weights, LEAST_WEIGHT * self.model.rows.weights)
        else:
            factors = integral.at_mode(lambda run: run.likelihood.factors(run.eta))
            if is_reported and "dispersion" in self.family.parts and self.count:
                # A row says that much less of its dispersion for the effects that it must pay for.
                leverage = factors[0, 0] * integral.at_mode(lambda run: run.curvature.variances)
                factors[-1, -1] *= np.clip(1 - leverage, 0.05, 1.0)
            weights, factors = weights_of(factors), factors if self.parts else None
        layout, parameters = (
            self._weighted(self._working_layout, weights),
            self.parameters[: self.count],
        )
        logdet = integral.logdet - sum_of_logs(weights)
        if not self.weighs_by_observed:  # then the integral's determinant has other weights
            logdet = MarginalCovariance(layout, parameters).logdet
        # Ṽ times the likelihood's gradient, so that the working model has the same one.
        residuals = uncoupled_scores(factors, integral.gradient) / weights
        residuals += np.pad(integral.at_mode(Laplace.random_part), others)
        response = coupled(factors, eta - self.model.offset) + residuals
        deviance = -2 * (integral.value + self._constant(eta))
        if self.restraint:  # this share of the determinant is moved into the deviance
            share = 2 * self.restraint.loss(eta)
            deviance, logdet = deviance + share, logdet + share
        scores = np.pad(integral.at_mode(lambda run: run.rows.score), others)
        fields = eta, response, weights, layout, parameters, deviance, logdet, scores
        return WorkingModel(
            self, *fields, integral=integral, is_reported=is_reported, factors=factors
        )

    def _weighted(self, layout: Layout, weights: Floats) -> Layout:
        named, limits = self.family.components(self.values), self._family_limits(self.values)
        errors = HeldErrors(layout.marginal.errors, np.empty(0), weights, named, limits)
        return layout.with_errors(errors)

    def of_mean(self, working: WorkingModel, residuals: Floats) -> WorkingModel:
        model, rows = self.model.of_mean(), slice(len(self.model.outcome))
        eta, weights = working.eta[rows], working.weights[rows]
        response, layout = (
            eta - model.offset + residuals[rows],
            self._weighted(self._layout, weights),
        )
        return WorkingModel(
            self._with(model=model), eta, response, weights, layout, working.parameters
        )

    def _constant(self, eta: Floats) -> float:
        """Return the part of the log likelihood that is free of the mean's η, less any tether's."""
        if self.parts:
            tethers = self.parts.tether_loss(self._part_eta(eta))
            return float(self._likelihood(eta).constant().sum()) - tethers
        if self._constants.get("values") != (values := self.values):  # it is kept for its values
            self._constants = {"values": values, "constant": self._likelihood(eta).constant().sum()}
        return self._constants["constant"]

    def _likelihood(self, eta: Floats) -> RowLikelihood:
        data, part_eta = (self.model.outcome, self.model.rows.weights), self._part_eta(eta)
        values, estimated = self.values_given(part_eta), (*self.estimated,)
        return RowLikelihood(self.family, *data, values, self.unit, estimated, self.parts, part_eta)

    def integral(self, eta: Floats) -> Integral:
        """Return the likelihood with the random effects integrated out."""
        mean_eta = eta[: len(self.model.outcome)]
        integral = self.integrator(self._likelihood(eta), mean_eta, self.parameters, self.nodes)
        if self.restraint:
            integral.gradient -= self.restraint.pull(eta)
        return integral

    def in_parameters(self, derivatives: Sequence[Floats]) -> Floats:
        """Take derivatives in each L, and in the family's parameters, to those in `parameters`."""
        pairs = zip(self.marginal.terms, derivatives, strict=False)
        return np.concatenate([*(term.triangle.entries(d) for term, d in pairs), derivatives[-1]])

    def needs_care(self, eta: Floats, change: Floats, weights: Floats) -> Bools | bool:
        """Let a row come back from far past the edge in one step, which the deviance judges."""
        is_far_out = (weights < 1e-3) & (np.abs(eta) > _FAR_OUT * self.unit)
        is_at_risk = super().needs_care(eta, change, weights) & ~is_far_out
        is_at_risk[len(self.model.outcome) :] = True
        return is_at_risk

    def newton_step(self, iterate: Iterate, delay: int) -> Floats | None:
        """Use the integral's own curvature, which huge variances take far from the working one."""
        solution, size = iterate.solution, iterate.design.size
        is_possible = self.integrator.has_information and size <= _MOST_COLUMNS
        # Each column of a part costs an integral, as a step of PIRLS does.
        is_slow = delay > np.count_nonzero(iterate.design.places)
        if not (is_slow and is_possible and (self.count or not self.weighs_by_observed)):
            return None
        information = map_of(solution).sum(exact_information, iterate.working)
        root, failed = lapack.dpotrf(information + solution.penalty_times(np.eye(size)))
        if failed:
            return None
        step = lapack.dpotrs(
            root, solution.times(solution.mean_coefficients - iterate.coefficients)
        )[0]
        change, weights = iterate.design.matrix @ step / self.units, iterate.working.weights
        at_risk = self.needs_care(iterate.working.eta, change, weights * self.units**2)
        return StepControl().plain(step, change, weights, at_risk)

    def likelihood(self, iterate: Iterate, to_fixed: Sparse | None) -> IntegratedLikelihood:
        return IntegratedLikelihood(iterate, to_fixed)

    def finish(self, iterate: Iterate, request: Request) -> tuple[Iterate, float | None]:
        to_fixed, design, moved = request.to_fixed(iterate.design), iterate.design, iterate
        is_wanted = self.model.random and design.penalised if request.select == "ml" else self.parts
        if to_fixed is not None and is_wanted and not iterate.failure:
            moved = self._with_fixed_at_maximum(iterate, to_fixed)
        last, value = self._reported(moved, request, is_moved=moved is not iterate)
        self.integrator.release()
        value -= 2 * self.parts.tether_loss(self._part_eta(last.working.eta))
        return replace(last, working=replace(last.working, integral=None)), value

    def _with_fixed_at_maximum(self, iterate: Iterate, to_fixed: Sparse) -> Iterate:
        """Let the coefficients that are not integrated out allow for the determinant of the rest.

        So does lme4 for ML, where that moves them by hundredths of a standard error, and one step
        of Newton's method is enough. For a dispersion it is REML's whole correction.
        """
        moved, likelihood = iterate, self.likelihood(iterate, to_fixed)
        for _ in range(_MOST_CORRECTIONS if self.parts else 1):
            solution = moved.solution
            # Each of these moves one fixed effect, with the other coefficients at their best.
            directions = solution.bread(to_fixed.T.toarray())
            step = solution.mean_coefficients - moved.coefficients
            pull = (likelihood.in_coefficients + solution.times(step)) @ directions
            step -= directions @ np.linalg.solve(to_fixed @ directions, pull)
            if self.parts and np.abs(moved.design.matrix @ step / self.units).max() > _FAR_MOVE:
                break  # a part is near its limit, where the data hardly hold it
            moved = moved.at(self, moved.coefficients + step, solution.log_weights)
            if not self.parts or step @ solution.times(step) < _CORRECTED:
                break
            likelihood = self.likelihood(moved, to_fixed)
        return iterate if moved is iterate else replace(moved, information=iterate.information)

    def near_limits(self, iterate: Iterate) -> Iterator[tuple[slice, Floats]]:
        yield from self.marginal.near_limits(self.parameters[: self.count])
        for place, parameter in enumerate(self.estimated, self.count):
            for limit in parameter.near_limits(self.values[parameter.name]):
                yield slice(place, place + 1), limit

    def _explain(self, iterate: Iterate) -> str | None:
        if iterate.heading is None and _LARGEST_DEVIATION in abs(self.parameters[: self.count]):
            return "a variance is running off to infinity, as when few levels have both outcomes"
        if self._may_be_torn(iterate) and self._is_nearly_torn(iterate.working):
            return f"{_SEVERAL_MODES}. Use {self._remedy_for_modes}"
        return super()._explain(iterate)

    @property
    def _remedy_for_modes(self) -> str:
        if self.family.link.is_bounded:
            return f"the {self.family.links[0].name} link, or a GEE"
        other = ", or hurdle= for zero=" if "zero" in self.family.parts else ""
        return f"one random intercept, with a larger quadrature{other}"

    def _is_nearly_torn(self, working: WorkingModel) -> bool:
        """Say whether some row's effects are known less well at their mode than with no data."""

        def excess(run: Laplace) -> Floats:
            return run.curvature.variances - _TORN * np.sum(run.loadings**2, axis=1)

        return bool(working.integral.at_mode(excess).max() > 0)

    def _needs_curvature(self, failed: bool) -> bool:
        return not (failed or (self.family.is_orthogonal and not (self.count or self.parts)))

    def linear_map(self, working: WorkingModel, solution: Solution, failed: bool) -> LinearMap:
        fit = map_of(solution)
        if self._needs_curvature(failed):
            fit.find_joint = ObservedCurvature(working)
        return fit

    def last_sums(self, working: WorkingModel, failed: bool) -> list[tuple[Any, ...]]:
        tasks: list[tuple[Any, ...]] = [(count_sums, working)]
        if self.model.random and self.family.is_count:
            tasks += [(population_zero_sums, working)]
        if self._needs_curvature(failed):
            tasks += [(observed_information, working)]
            tasks += [(joint_meat, working, kind) for kind in ("robust", "jackknife")]
        return tasks

    def _method(self, method: str) -> str:
        if self.family.is_quadratic and not self.model.fixed.has_penalties:
            return method
        if self.nodes == 1:
            return super()._method(method)
        return f"{method}, with {self.nodes} adaptive quadrature nodes"

    def warnings(self, fit: Any) -> Iterator[MixedSmoothWarning]:
        yield from self.parts.warnings(fit) if self.parts else ()
        yield from count_warnings(fit)

    def record(self, working: WorkingModel) -> Record:
        chosen = {"nodes": self.nodes, "restraint": self.restraint, "modes": self.integrator.modes}
        return super().record(working) | chosen

    @classmethod
    def restored(cls, model: Model, record: Record) -> WorkingModel:
        engine = cls(model, record["nodes"])._with(restraint=record["restraint"])
        engine.integrator.modes = record["modes"]  # where there are several, this finds the same
        working = engine._working_of(record)
        engine.integrator.release()
        return working
