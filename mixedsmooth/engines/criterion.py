"""The engine for any criterion, and so for matched sets, after Lin and Carroll (2006, JRSS B).

The working model's precision is the criterion's curvature in η. The criterion's parameters take
Newton steps on their profiled equations, with (A.15) for how the fit follows them, and their
covariance is that of Result 5. Matched sets have the conditional likelihood, equation (1).
"""

from contextlib import suppress
from dataclasses import replace
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import helmert

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.curved import CurvedErrors
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.criteria.bound import BoundCriterion, CriterionDerivatives
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.engine import ENGINES, MARGINAL_ONLY, Iterate, WorkingModel
from mixedsmooth.engines.pirls import PirlsEngine
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.step_control import LONGEST_STEP, StepControl
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record
from mixedsmooth.solver.linear_map import LinearMap, NuisanceCorrection
from mixedsmooth.solver.penalised_map import PenalisedMap, map_of
from mixedsmooth.solver.system import Solution

# For each batch of clusters, the eigenvalues and eigenvectors of their curvatures.
Spectra: TypeAlias = list[tuple[Floats, Floats]]

_FLAT = 1e-7  # an eigenvalue of a cluster's curvature, beside its largest
_ROUNDING = 1e-13  # the same, where the derivatives are exact and the criterion concave
_LARGEST_RESIDUAL = 100.0  # in units of η
_FAR = 10.0  # standard errors

_SLIPS = (
    "Try other starting values. Check that value is to be maximised, and is not a loss; that "
    "estimating functions fall as eta rises; and that the data determine every parameter"
)


@ENGINES.add
class CriterionEngine(PirlsEngine):
    """The engine for the criterion of the model's family, or of another `family` if one is given.

    Attributes
    ----------
    free : the places of the parameters that are not held
    """

    name, is_concave = "criterion", False
    refusals = MappingProxyType({**PirlsEngine.refusals, **MARGINAL_ONLY})

    def __init__(self, model: Model, family: Any = None) -> None:
        super().__init__(model, model.offset)
        family = family or model.family
        self.bound: BoundCriterion = family.bound
        self._held, self.names = family.held, list(family.criterion.parameters)
        self._influence = family.influence or {}
        self.parameters = np.array([*{**family.criterion.parameters, **self._held}.values()], float)
        self.free = np.flatnonzero([name not in self._held for name in self.names])
        self.can_profile = self.bound.has_value or not len(self.free)
        no_errors = CurvedErrors(model.clusters, [], [], {})
        self._plain_layout = Layout(CovarianceModel(no_errors, [], model.clusters))
        if not self.is_concave:  # a jackknife needs that
            kinds = ("robust",) if self._influence else ("model", "robust")
            self.error_kinds = kinds if self.bound.has_value else ()
            for name in set(self.names) & set(model.fixed.terms.names):
                raise InputError(
                    f"{name!r} names both a coefficient and a parameter. Rename the parameter."
                )

    @property
    def unit(self) -> float:  # type: ignore[override]
        """A change in η that matters, which the criterion learns as the fit goes on."""
        return self.bound.scale

    def at(self, eta: Floats) -> WorkingModel:
        return self._working(eta, self.bound.expand(eta, self.parameters), not self.is_concave)

    def reported(self, eta: Floats) -> WorkingModel:
        local = self.bound.expand(eta, self.parameters)
        return replace(self._working(eta, local, not self.bound.has_value), is_reported=True)

    def _working(self, eta: Floats, local: CriterionDerivatives, must_climb: bool) -> WorkingModel:
        """Return the working model for the criterion's `local` derivatives at η."""
        if self.bound.has_value and not np.isfinite(local.value):
            raise np.linalg.LinAlgError("the criterion is not finite")
        residuals, weights = np.empty((2, len(eta)))
        spectra, logdet = [], 0.0
        for batch, curvature in zip(self.bound.batches, local.curvatures, strict=True):
            scores = local.scores[batch.rows]
            values, vectors, residuals[batch.rows] = self._spectrum(curvature, scores, must_climb)
            weights[batch.rows] = np.einsum("njk,nk->nj", vectors**2, abs(values))
            spectra.append((values, vectors))
            logdet -= float(np.log(abs(values[values != 0])).sum())
        response = eta - self.model.offset + residuals
        working = WorkingModel(self, eta, response, weights, *self._layout(spectra))
        return replace(working, deviance=-2 * local.value, logdet=logdet, expansion=local)

    def _spectrum(self, curvature: Floats, scores: Floats, must_climb: bool) -> tuple[Floats, ...]:
        """Return the curvatures' eigenvalues kept off zero, their vectors and working residuals."""
        size, is_level_free = scores.shape[1], self.model.fixed.within is not None
        basis = helmert(size).T if is_level_free else np.eye(size)
        projected = basis.T @ (curvature + curvature.swapaxes(1, 2)) @ basis / 2
        values, vectors = np.linalg.eigh(projected)
        vectors = basis @ vectors
        along = np.einsum("nj,njk->nk", scores, vectors)
        flat = _ROUNDING if self.is_concave else _FLAT
        least = flat * np.abs(values).max(axis=1, keepdims=True, initial=0.0)
        least = np.maximum(least, _ROUNDING / 10 / self.unit**2)
        if must_climb:  # a positive curvature, which asks for no wild step
            values = np.maximum(abs(values), abs(along) / (_LARGEST_RESIDUAL * self.unit))
        values = np.where(abs(values) < least, least, values)
        residuals = np.einsum("njk,nk->nj", vectors, along / values)
        if is_level_free:
            values = np.pad(values, ((0, 0), (0, 1)))
            vectors = np.pad(vectors, ((0, 0), (0, 0), (0, 1)))
        return values, vectors, residuals

    def _layout(self, spectra: Spectra) -> tuple[Layout, Floats]:
        """Return the layout and the parameters of the working model's covariance."""
        errors = self._errors(spectra, self._held)
        if not self.has_likelihood:
            errors.why_no_likelihood = "a criterion need not be a whole log likelihood"
        return self._plain_layout.with_errors(errors), np.empty(0)

    def _errors(
        self, spectra: Spectra, named: dict[str, float], less: Floats | None = None
    ) -> CurvedErrors:
        batches = [batch.rows for batch in self.bound.batches]
        return CurvedErrors(self.model.clusters, batches, spectra, named, less)

    def step_control(self) -> StepControl:
        # With a value, any step can be tried. Differences leave some noise in a gradient.
        return StepControl(1e-8, np.inf if self.bound.has_value else LONGEST_STEP)

    def newton_step(self, iterate: Iterate, delay: int) -> Floats | None:
        working, solution = iterate.working, iterate.solution
        if self.is_concave or not self.bound.has_value or working.expansion is None:
            return None
        truer = self._working(working.eta, working.expansion, must_climb=False)
        with suppress(np.linalg.LinAlgError):  # then this is not near a maximum
            solution = truer.solve(solution.system, solution.log_weights)
            return solution.mean_coefficients - iterate.coefficients
        return None

    def update(self, iterate: Iterate, trial: Solution, request: Request) -> tuple[Iterate, float]:
        """Take one step of Newton's method, shortened until it is an improvement."""
        bound, eta = self.bound, iterate.working.eta
        if not self.has_likelihood:
            bound.learn_units(eta, self.parameters, decades=2)
        if not len(self.free):
            return super().update(iterate, trial, request)
        working = self.reported(eta)
        expansion = working.expansion
        assert expansion
        coupling = Coupling(expansion, _steadiest_map(iterate.solution, working), profiles=False)
        step, size = self.newton(coupling)
        distance = float(np.abs(size).max())
        norms = np.maximum(np.linalg.norm(expansion.parameter_scores[:, self.free], axis=0), 1e-300)
        # How the coefficients follow the parameters is known only nearby.
        followed = step if distance <= _FAR else 0 * step

        def merit(share: float) -> float:
            change, parameters = share * coupling.moves @ followed, self.parameters + share * step
            if bound.has_value:  # the penalty's gradient balances the scores
                return bound.value(eta + change, parameters) - expansion.scores @ change
            totals = bound.gradient(eta + change, parameters)[1].sum(axis=0)
            return -float(np.sum((totals[self.free] / norms) ** 2))

        before = merit(0.0)
        least = before - 1e-9 * (len(eta) + abs(before))
        share = next((0.5**k for k in range(60) if np.inf > merit(0.5**k) >= least), 0.0)
        # Far from the end, as from a poor start, Newton's length is no guide.
        if distance > _FAR:
            for factor in (0.5, 2.0):
                while 0 < share < 1e3 and np.inf > merit(factor * share) > merit(share):
                    share *= factor
            bound.learn_units(eta, self.parameters + share * step, decades=2)
        engine = self.with_parameters(self.parameters + share * step)
        change = share * coupling.on_coefficients @ followed
        return engine.refit(iterate, trial.log_weights, change), distance

    def newton(self, coupling: "Coupling", shift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Return Newton's step in the parameters, as it stands and in standard errors.

        `shift` is added to their equations.
        """
        free, (step, size) = self.free, np.zeros((2, len(self.parameters)))
        totals = coupling.scores.sum(axis=0)[free] + shift
        sizes = np.sqrt(np.maximum(abs(coupling.jacobian.diagonal()[free]), 1e-300))
        jacobian = coupling.jacobian[np.ix_(free, free)] / np.outer(sizes, sizes)
        if self.bound.has_value:  # uphill, wherever it is
            values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
            jacobian = -vectors * np.maximum(abs(values), 1e-8) @ vectors.T
        size[free] = -np.linalg.lstsq(jacobian, totals / sizes, rcond=1e-10)[0]
        step[free] = size[free] / sizes
        return step, size

    def is_free(self) -> Bools:
        return np.isin(np.arange(len(self.parameters)), self.free)

    def components(self, working: WorkingModel, parameters: Floats) -> dict[str, float]:
        return super().components(working, working.parameters)

    def linear_map(self, working: WorkingModel, solution: Solution, failed: bool) -> LinearMap:
        fit = map_of(solution)
        fit.nuisance = self.nuisance(working, fit, profiles=False, failed=failed)
        return fit

    def nuisance(
        self, working: WorkingModel, fit: LinearMap, profiles: bool, failed: bool
    ) -> NuisanceCorrection | None:
        """Apply Result 5 and section 4 of Lin and Carroll (2006), with every term of the map.

        Raises `LinAlgError` unless the data determine the parameters, at a maximum.
        """
        if failed:
            return None if self.is_concave else self._unknown_errors(fit)
        if not self.bound.is_smooth:
            raise np.linalg.LinAlgError(
                "the criterion has no steady second derivative in eta, as an absolute value has "
                "none. Round off its corners"
            )
        if not self.names:
            return None
        assert working.expansion
        coupling, free = Coupling(working.expansion, fit, profiles), self.free
        influence = np.zeros(coupling.scores.shape)
        for name, values in self._influence.items():
            influence[:, self.names.index(name)] = values
        through_fit = fit.weights(fit.design.T @ coupling.by_eta)
        terms = coupling.scores + self.model.clusters.indicator(fit.residuals) @ through_fit
        terms += influence @ coupling.jacobian.T
        jacobian = coupling.jacobian[np.ix_(free, free)]
        alone = working.expansion.corner.diagonal()[free]
        require_determined(jacobian, alone, self.bound.has_value)
        covariance = np.zeros(coupling.jacobian.shape)
        covariance[np.ix_(free, free)] = inverse = -np.linalg.inv(jacobian)
        influence[:, free] = terms[:, free] @ inverse.T
        covariance = (covariance + covariance.T) / 2
        moves, shown = coupling.on_coefficients, self._shown()
        return NuisanceCorrection(moves, influence, coupling.on_rows, covariance, shown)

    def _unknown_errors(self, fit: LinearMap) -> NuisanceCorrection:
        """Show where the parameters stopped, and leave no standard error."""
        count, clusters = len(self.names) + 1, len(self.model.clusters)
        influence, covariance = (np.full((size, count), np.nan) for size in (clusters, count))
        moves = np.zeros((fit.design.shape[1], count))
        return NuisanceCorrection(moves, influence, None, covariance, self._shown())

    def _shown(self) -> dict[str, tuple[int, float]]:
        """Return, by name, the place and the estimate of each parameter that users see."""
        return {self.names[k]: (int(k), float(self.parameters[k])) for k in self.free}

    def _explain(self, iterate: Iterate) -> str | None:
        if self.is_concave or not iterate.failure:
            return super()._explain(iterate)
        cause = iterate.failure if iterate.heading is None else "some of eta runs off to infinity"
        return f"{cause}. {_SLIPS}"

    def _method(self, method: str) -> str:
        if self.has_likelihood or "ML" not in method:
            return super()._method(method)
        return "the criterion less a penalty" if self.model.fixed.has_penalties else "the criterion"

    def for_bandwidth(self, model: Model, working: WorkingModel) -> WorkingModel:
        """Return a working model whose weights are all positive, as a bandwidth search needs."""
        return self.restarted(model, working.eta).at(working.eta)

    def pilot_select(self, select: str) -> str:
        """Prefer CV, as REML would take the scale of a criterion that is no likelihood as given."""
        return "cv" if self.prefers_cv() else super().pilot_select(select)

    def shifted(self, eta: Floats, units: Groups, shifts: Floats) -> Floats:
        return self.bound.shifted(eta, self.parameters, units, shifts)

    def record(self, working: WorkingModel) -> Record:
        bound = self.bound
        learnt = {"units": bound.units, "scale": bound.scale, "is_smooth": bound.is_smooth}
        return super().record(working) | learnt

    def _working_of(self, record: Record) -> WorkingModel:
        bound = self.bound
        bound.units, bound.scale, bound.is_smooth = (
            record[k] for k in ("units", "scale", "is_smooth")
        )
        return super()._working_of(record)

    @classmethod
    def restored(cls, model: Model, record: Record) -> WorkingModel:
        return cls(model)._working_of(record)


def _steadiest_map(solution: Solution, working: WorkingModel) -> PenalisedMap:
    """Use the true curvature of `working` if it is that of a maximum, as it gives a better step."""
    with suppress(np.linalg.LinAlgError):
        solution = working.solve(solution.system, solution.log_weights)
    return PenalisedMap(solution)


@ENGINES.add
class MatchedEngine(CriterionEngine):
    """The engine for the conditional likelihood of matched sets, which has no extra parameters."""

    name = "matched sets"
    has_likelihood = is_concave = True

    def trusts_model(self) -> bool:
        return True


class Coupling:
    """How the fit at fixed parameters depends on them, and they on it.

    Their equations are the sums of `parameter_scores`. Profiling adds the rows' scores along the
    direction in which each parameter moves the fit.

    Attributes
    ----------
    on_rows, on_coefficients, moves : the derivatives of the working response, the coefficients
        and η, with a column for each parameter
    scores, by_eta, jacobian : the equations' terms by cluster, and their derivatives
    """

    def __init__(self, expansion: CriterionDerivatives, fit: LinearMap, profiles: bool) -> None:
        covariance = fit.covariance
        self.on_rows = covariance.times(expansion.across)
        self.on_coefficients = fit.coefficients(self.on_rows)
        self.moves = fit.design @ self.on_coefficients
        self.scores, self.by_eta = expansion.parameter_scores, expansion.back
        self.jacobian = expansion.corner
        if profiles:
            self.scores = self.scores + covariance.clusters.indicator(expansion.scores) @ self.moves
            self.by_eta = self.by_eta - covariance.solve(self.moves)
            self.jacobian = self.jacobian + self.moves.T @ expansion.across
        self.jacobian = self.jacobian + self.by_eta.T @ self.moves


def require_determined(jacobian: Floats, alone: Floats, is_maximum: bool) -> None:
    """Raise `LinAlgError` if the Jacobian is singular or, given `is_maximum`, not that of a peak.

    `alone` is its diagonal before the coefficients take their share.
    """
    sizes = np.sqrt(np.maximum(abs(alone), 1e-300))
    scaled = -jacobian / np.outer(sizes, sizes)
    values = np.linalg.eigvalsh(scaled + scaled.T) if is_maximum else np.linalg.svd(scaled).S
    if values.min(initial=1.0) < 1e-6:
        raise np.linalg.LinAlgError("the criterion is flat in its parameters, or has no maximum")
