"""Generalised estimating equations (Liang and Zeger 1986, Biometrika), with penalised curves.

The working covariance is estimated by moments, and λ by cross-validation of the working model.

The variances are fitted by least squares to the Pearson residuals' squares, and the correlations to
their products, with no correction for degrees of freedom. With no deviance to lower, a long step is
halved until the estimating function shrinks.
"""

from collections.abc import Callable
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Errors
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.held import HeldErrors
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.engine import ENGINES, Iterate, WorkingModel
from mixedsmooth.engines.family_engine import FamilyEngine, named_values
from mixedsmooth.engines.moments import least_misfit, misfit_scores, misfit_sums
from mixedsmooth.engines.pirls import PirlsEngine
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.rough_fit import independent_errors
from mixedsmooth.engines.step_control import (
    SEPARATION,
    UNSETTLED,
    StepControl,
)
from mixedsmooth.engines.working_search import edf_moved
from mixedsmooth.linalg.elementary import sum_of_logs
from mixedsmooth.linalg.symmetric import inverse_root
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.system import Solution

_KEEPING_PACE, _EXACT = 0.02, 1e-7
_MOST_RETREATS, _PATIENCE = 4, 30
_RUN_AWAY = 100.0  # times the scale of the fit under independence


@ENGINES.add
class GeeEngine(FamilyEngine):
    """The engine for a GEE, whose working covariance has the scale: the dispersion stays at one."""

    name = "gee"
    refusals = MappingProxyType({k: v for k, v in PirlsEngine.refusals.items() if k != "iterate"})
    _is_first = False  # whether it is the engine for the first fit, under independence
    _scale_seen, _largest_scale = 0.0, np.inf  # mean squares of the Pearson residuals
    _rounds = 0  # of estimating the moments

    def __init__(self, model: Model) -> None:
        super().__init__(model, scale=1.0)
        self.parameters = np.array([p.link(p.start) for p in self.estimated])
        errors = self._unweighted(model.covariance, self.pearson(self.eta)[0])
        self._set_covariance(CovarianceModel(errors, [], model.clusters), errors.box)
        if len(errors.box):
            self._require_small("a random term, or fix rho and scale")

    @property
    def _has_deviance(self) -> bool:
        """Whether the estimating function is the gradient of a deviance."""
        return self._is_first and self.family.is_exponential

    def _for_first_fit(self) -> Self:
        ones = np.ones(len(self.model.outcome))
        errors = independent_errors(self.model.observed(ones, ones)).errors
        plain = self._with_errors(errors, self.model, np.empty(0))
        return plain._with(eta=self.eta, _is_first=True)

    def pearson(self, eta: Floats, rows: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """A GEE takes only the family's mean and variance, whatever its score may be."""
        if self.family.is_exponential:  # then the score gives the same, and keeps a tail's digits
            return super().pearson(eta, rows)
        y, prior = self.model.outcome[rows], self.model.rows.weights[rows]
        self._require_inside(eta)
        deviations = np.sqrt(self.family.variance(prior, eta, self.values))
        rates = self.family.link.derivative(eta) / deviations
        return np.sign(rates) * (y - self.family.mean(eta)) / deviations, np.abs(rates)

    def at(self, eta: Floats) -> WorkingModel:
        (residuals, roots), structure = self.pearson(eta), self.marginal.errors
        moments, values = self.parameters[: self.count], self.values
        named = structure.components(moments) | {p.name: values[p.name] for p in self.estimated}
        limits = self.marginal.limits(moments) + self._family_limits(values)
        errors = HeldErrors(structure, moments, roots**2, named, limits)
        errors.why_no_likelihood = "a GEE has no likelihood"
        response = eta - self.model.offset + residuals / roots
        layout = self._layout.with_errors(errors)
        working = WorkingModel(self, eta, response, roots**2, layout, np.empty(0))
        if not self._has_deviance:
            return working
        rows = self.family.derivatives(self.model.outcome, self.model.rows.weights, eta, values)
        return replace(working, deviance=-2 * rows.loglik.sum(), logdet=-2 * sum_of_logs(roots))

    @property
    def has_unknown_scale(self) -> bool:
        family = self.family  # a binary response has only the variance that its mean gives it
        return family.has_error_variance or bool(family.overdispersion_remedy(self.model.outcome))

    def start(self, request: Request) -> Iterate:
        """Fit the curves under independence first, so that the moments come from a fair fit.

        A working correlation can also hide separation, by giving the equations a root by chance.
        """
        rough = PirlsEngine.start(self._for_first_fit(), request)
        if rough.failure == SEPARATION:
            return rough
        engine, log_weights = self.with_moments(rough.working), rough.solution.log_weights.copy()
        scale = self.model.backend.summed(rough.working, _pearson_squares)() / self.model.tally.rows
        if self.model.covariance.correlates_rows():
            engine._largest_scale = _RUN_AWAY * (
                scale if self.family.has_error_variance else max(scale, 1)
            )
        if self.count and self.has_unknown_scale:  # keep the curves as the scale changes
            log_weights[request.free(rough.design)] -= np.log(max(scale, 1e-100))
        # The correlated equations may have no root at that λ, so they wait for the search.
        return engine._iterate_at(rough.design, log_weights, rough.coefficients)

    def update(self, iterate: Iterate, trial: Solution, request: Request) -> tuple[Iterate, float]:
        """Refit with new moments. If the equations have no root, try again with freer curves.

        A curve that is too stiff leaves large residuals, which a correlation spreads to other rows.
        """
        engine, start = self.with_moments(iterate.working), replace(iterate, solution=trial)
        if engine._scale_seen > self._largest_scale:  # a rising correlation is feeding on misfit
            return replace(iterate, failure=UNSETTLED), np.inf
        shift = np.abs(engine._position() - self._position()).max(initial=0.0)
        # While λ and the moments are still moving, the coefficients need only keep pace.
        pace = max(shift, edf_moved(iterate.solution, trial), iterate.slack is None)
        slack = max(_KEEPING_PACE * min(pace, 1.0), _EXACT)
        first = engine.refit(start, trial.log_weights, slack=slack)
        free, log_weights = request.free(iterate.design), trial.log_weights.copy()
        has_no_root = first.failure and first.heading is None
        for _ in range(_MOST_RETREATS if has_no_root and len(free) else 0):
            log_weights[free] = np.minimum(log_weights, trial.equations.ranges.stiff)[free] - 2
            if not (moved := engine.refit(start, log_weights.copy(), slack=slack)).failure:
                return moved, max(shift, 1.0)
        return first, max(shift, 1.0 if iterate.slack is None else iterate.slack)

    def covariance_to_hold(self, working: WorkingModel) -> Sparse:
        return self.marginal.matrix(self.parameters[: self.count])

    def step_control(self) -> StepControl:
        return StepControl() if self._has_deviance else StepControl(patience=_PATIENCE)

    def needs_care(self, eta: Floats, change: Floats, weights: Floats) -> Bools | bool:
        """Also mark any row with a large residual, since no deviance will hold it back."""
        return super().needs_care(eta, change, weights) | (np.abs(self.pearson(eta)[0]) > 1)

    def _explain(self, iterate: Iterate) -> str | None:
        is_correlated = self.model.covariance.correlates_rows()
        if (
            is_correlated
            and iterate.heading is None
            and (iterate.failure or "").startswith(UNSETTLED)
        ):
            return (
                "the estimating equations seem to have no solution with this working correlation, "
                "as when the mean fits some rows badly. Make the mean more flexible, or use "
                "Independence()"
            )
        failure = super()._explain(iterate)
        if is_correlated and iterate.heading is not None and self._rounds:
            return (
                f"{failure}. But a first fit under independence did not run off, so the working "
                "correlation may be the cause: try a simpler one"
            )
        return failure

    def with_moments(self, working: WorkingModel) -> Self:
        """Return the engine with its parameters estimated at a working model's η."""
        backend, parameters, count = self.model.backend, self.parameters.copy(), self.count
        if self.estimated:  # by the likelihood under independence, with any dispersion free
            loss = backend.summed(replace(working, engine=self), _negative_loglik)
            box = sum((parameter.box for parameter in self.estimated + self.held), Box.empty())
            start = np.append(parameters[count:], box.start[len(self.estimated) :])
            parameters[count:] = _minimum(loss, replace(box, start=start))[: len(self.estimated)]
        variance = 0.0
        if count:
            working = replace(working, engine=self.with_parameters(parameters))
            rows = self.model.tally.rows
            variance = backend.summed(working, _pearson_squares)() / rows
            box = replace(self.marginal.box, start=parameters[:count])
            # Along a ridge, as of a nugget and a faint field, they would wander for ever.
            misfit, may_stay = backend.summed(working, _misfit), self._rounds > _PATIENCE
            parameters[:count] = least_misfit(misfit, box, rows, variance, may_stay)
        return self._with(parameters=parameters, _scale_seen=variance, _rounds=self._rounds + 1)

    def _position(self) -> Floats:
        """Return the parameters, on a scale where all negligible values of one are alike."""
        family = [p.link(self.values[p.name] + p.negligible) for p in self.estimated]
        return np.append(self.parameters[: self.count], family)

    def _final(self, working: WorkingModel) -> WorkingModel:
        return working

    def _require_small(self, remedy: str) -> None:
        self.marginal.errors.groups.require_small("This GEE", f"Use {remedy}.", self.model.clusters)

    def _with_errors(self, errors: Errors, model: Model, moments: Floats) -> Self:
        other = self._with(model=model, eta=None)
        other._set_covariance(CovarianceModel(errors, [], model.clusters), errors.box)
        return other.with_parameters(np.append(moments, self.parameters[self.count :]))

    def on(self, model: Model) -> Self:
        unweighted = replace(model.rows, weights=np.ones(len(model.outcome)))
        errors = self.marginal.errors.on(unweighted, model.clusters)
        return self._with_errors(errors, model, self.parameters[: self.count])

    def shifted(self, eta: Floats, units: Groups, shifts: Floats) -> Floats:
        self._require_small("s() or local()")
        before, errors = self.pearson(eta)[0], self.marginal.errors
        residuals, roots = self.pearson(eta + shifts[:, None])
        weighted = np.empty(residuals.shape)
        for rows in errors.groups.batches():
            inverse = errors.inverses(self.parameters[: self.count], rows)[0]
            within, changes = inverse * units.together(rows), residuals[:, rows] - before[rows]
            weighted[:, rows] = np.einsum("njk,nk->nj", inverse, before[rows])
            weighted[:, rows] += np.einsum("njk,snk->snj", within, changes)
        return roots * weighted

    def under_independence(self, eta: Floats) -> tuple[float, Floats, Floats]:
        y, prior, (residuals, roots) = (
            self.model.outcome,
            self.model.rows.weights,
            self.pearson(eta),
        )
        return self.family.quasi_likelihood(y, prior, eta, self.values), residuals**2, roots**2

    def last_sums(self, working: WorkingModel, failed: bool) -> list[tuple[Any, ...]]:
        return [(_moment_sums, working)] if self.count else []

    def parameter_covariance(self, fit: Any) -> Floats:
        """Return the sandwich of the moment equations. The family's parameters count as known."""
        covariance = np.zeros((len(self.parameters),) * 2)
        if self.count:
            hessian, meat = fit.map.sum(_moment_sums, fit.working)
            is_free = self.is_free()[: self.count]  # one at its bound solves no equation
            root = inverse_root(hessian * np.outer(is_free, is_free), 1e-13)
            covariance[: self.count, : self.count] = root @ (root.T @ meat @ root) @ root.T
        return covariance

    def _method(self, method: str) -> str:
        return "GEE, covariance by moments"

    def heading(self) -> dict[str, str]:
        return super().heading() | {"Working": repr(self.model.specification.covariance)}

    def record(self, working: WorkingModel) -> Record:
        return super().record(working) | {"is_first": self._is_first}

    @classmethod
    def restored(cls, model: Model, record: Record) -> WorkingModel:
        engine = cls(model)
        return (engine._for_first_fit() if record["is_first"] else engine)._working_of(record)


def _negative_loglik(engine: GeeEngine, eta: Floats) -> Callable[[Floats], float]:
    family, y, prior = engine.family, engine.model.outcome, engine.model.rows.weights

    def at(estimates: Floats) -> float:
        values = named_values(engine.estimated + engine.held, estimates)
        loglik = family.derivatives(y, prior, eta, values).loglik
        return -np.sum(loglik + family.constant(y, prior, values))

    return at


def _pearson_squares(engine: GeeEngine, eta: Floats) -> Callable[[], float]:
    return lambda: float(np.sum(engine.pearson(eta)[0] ** 2))


def _misfit(engine: GeeEngine, eta: Floats) -> Callable[[Floats], Floats]:
    return misfit_sums(engine.marginal.errors, engine.pearson(eta)[0])


def _moment_sums(fit: LinearMap, working: WorkingModel) -> tuple[Floats, Floats]:
    engine: Any = working.engine
    errors, moments = engine.marginal.errors, engine.parameters[: engine.count]
    residuals = engine.pearson(working.eta)[0]
    scores = engine.model.clusters.indicator() @ misfit_scores(errors, residuals, moments)
    return misfit_sums(errors, residuals)(moments)[1:, 1:], scores.T @ scores


def _minimum(loss: Callable[[Floats], float], box: Box) -> Floats:
    """Minimise `loss` within the box, with no derivatives."""
    bounds, options = np.column_stack([box.lower, box.upper]), {"xatol": 1e-7}
    if len(box) > 1:
        return minimize(loss, box.start, method="Nelder-Mead", bounds=bounds, options=options).x
    best = minimize_scalar(lambda x: loss(np.array([x])), bounds=bounds[0], options=options)
    return np.array([best.x])
