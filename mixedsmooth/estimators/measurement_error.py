"""Slopes corrected for known measurement error: (22) and (23) of Lin and Carroll (2006, JRSS B).

The errors add G = ΣE(U'V⁻¹U) to the slopes' normal equations, and the correction takes it away
again. That is a change of low rank to the linear map of any estimator.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.cluster_blocks import ClusterHat, LowRank
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.covariance.mismeasured import Inflated
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.engine import NO_PSEUDO_OBSERVATIONS
from mixedsmooth.engines.estimate import ESTIMATES, Estimate
from mixedsmooth.engines.gaussian import refit_covariance
from mixedsmooth.engines.request import Request
from mixedsmooth.estimators.covariate_errors import Mismeasured, mismeasured
from mixedsmooth.estimators.estimator import Estimator, FitMean
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, enumerate_few, require_room
from mixedsmooth.kernels.profile import KernelCurve
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record
from mixedsmooth.solver.linear_map import LinearMap, NuisanceCorrection
from mixedsmooth.solver.system import Equations, System

_MOST_ROUNDS = 200
_SETTLED = 1e-6  # in the working parameters
_LEAST_LEFT = 1e-3  # of the residual variance, for the response's own errors


@dataclass(frozen=True, eq=False)
class MeasurementError(Estimator):
    """The estimator for covariates whose errors have that `covariance`, from `as_covariance`."""

    covariance: pd.DataFrame

    def estimate(self, model: Model, request: Request, fit_mean: FitMean) -> Estimate:
        """Find the slopes and Ṽ in turn. Each curve keeps the naive fit's bandwidth or edf."""
        errors = mismeasured(model, self.covariance)
        fit = CorrectedEstimate.of(naive := fit_mean(model, request), errors)
        for _ in range(_MOST_ROUNDS):
            if not len(fit.parameters) or naive.engine.is_exact:
                return fit
            parameters, converged = _covariance_of(fit)
            moved = np.abs(parameters - fit.parameters).max()
            fit = CorrectedEstimate.of(fit.plain.at_parameters(parameters, naive), errors)
            if not converged:
                break
            if moved < _SETTLED:
                return fit
        return replace(fit, failure="the corrected slopes and the covariance did not settle")


def _covariance_of(fit: "CorrectedEstimate") -> tuple[Floats, bool]:
    """Estimate Ṽ's parameters by ML from the residuals, and say whether that converged.

    The covariates' errors are a known part of the residuals' covariance.
    """
    residuals, to_fixed = fit.map.residuals, sparse.eye_array(1, format="csr")
    system = System(sparse.csr_array(np.ones((len(residuals), 1))), [], fit.inflated, residuals)
    best = refit_covariance(fit.working, Equations(system, fit.parameters), to_fixed)
    whole = best.solution.equations.covariance
    try:
        rows = Groups.each_row(len(residuals))
        precisions = whole.unit_precisions(rows)
        without_noise = MarginalCovariance(fit.working.layout, whole.parameters)
        least = float(np.min(precisions / without_noise.unit_precisions(rows)))
    except np.linalg.LinAlgError:
        least = 0.0
    if least < _LEAST_LEFT:
        raise InputError(
            f"The measurement_error of {enumerate_few(fit.errors.names)} accounts for all of some "
            "variation in the residuals, and leaves none for the response's own errors. Check its "
            "size, simplify the covariance, or fix its scale."
        )
    return whole.parameters, not best.failure


@ESTIMATES.add
@dataclass(frozen=True)
class CorrectedEstimate(Estimate):
    """A corrected fit. `plain` is the uncorrected one at the same covariance and smoothness."""

    refusals: ClassVar[Mapping[str, str]] = {
        "pseudo-observations": NO_PSEUDO_OBSERVATIONS,
        "smoothing_path": "With measurement_error, no criterion judges the smoothness. See the "
        "smoothing_path() of the fit without it.",
        "comparison by gcv": "Its residuals hold the covariates' errors.",
    }
    name = "corrected"
    why_no_likelihood = "the correction for measurement error has none"
    error_kinds = ("robust",)
    plain: Estimate
    errors: Mismeasured

    @classmethod
    def of(cls, plain: Estimate, errors: Mismeasured) -> "CorrectedEstimate":
        """Return the correction of the fit `plain` for those errors."""
        shared = {field.name: getattr(plain, field.name) for field in fields(Estimate)}
        return cls(**shared, plain=plain, errors=errors)

    def record(self) -> Record:
        return {"estimate": self.name, "plain": self.plain.record(), "failure": self.failure}

    @classmethod
    def restored(cls, model: Model, record: Record) -> Estimate:
        plain = ESTIMATES[record["plain"]["estimate"]].restored(model, record["plain"])
        errors = mismeasured(model, model.specification.measurement_error)
        return replace(cls.of(plain, errors), failure=record["failure"])

    @cached_property
    def map(self) -> "CorrectedMap":
        return CorrectedMap(self.plain, self.errors)

    @cached_property
    def coefficients(self) -> Floats:
        return self.plain.coefficients + self.map.change

    @cached_property
    def inflated(self) -> Layout:
        """The layout of the residuals' covariance, which includes the covariates' errors."""
        marginal = self.marginal
        errors = Inflated(marginal.errors, self.errors.noises, self.map.slopes, marginal.clusters)
        if not errors.has_series:
            what = "The covariance of a cluster with its measurement errors"
            require_room(10.0 * errors.groups.sizes.max() ** 2, what, "Use smaller clusters.")
        return Layout(CovarianceModel(errors, marginal.terms, marginal.clusters))

    @property
    def residual_covariance(self) -> CovarianceModel:
        return self.inflated.marginal

    @cached_property
    def effect_scores(self) -> Floats:
        return MarginalCovariance(self.inflated, self.parameters).solve(self.map.residuals)

    def kernel_curve(self, curve: Curve) -> KernelCurve | None:
        if (plain := self.plain.kernel_curve(curve)) is None:
            return None
        smoother, at_nodes = plain.fit.smoother, self.coefficients[self.design.n_fixed :]
        response = self.map.residuals + smoother.columns @ at_nodes
        return replace(plain, solve=partial(smoother.values, response=response))

    def of_higher_degree(self) -> Estimate | str | None:
        higher = self.plain.of_higher_degree()
        return self.of(higher, self.errors) if isinstance(higher, Estimate) else higher

    @property
    def edf_terms(self) -> dict[str, float]:
        added = dict(zip(self.errors.names, self.map.added_edf, strict=True))
        return {term: edf + added.get(term, 0.0) for term, edf in self.plain.edf_terms.items()}

    @property
    def smoothing(self) -> dict[str, float]:
        return self.plain.smoothing

    def describe(self) -> str:
        before = f", smoothness by {self._how_chosen()} before the correction"
        return "corrected least squares" + (before if self._how_chosen() else "")

    def heading(self) -> dict[str, str]:
        notes = {name: f" (one error for each {unit})" for name, unit in self.errors.shared.items()}
        names = [name + notes.get(name, "") for name in self.errors.names]
        return super().heading() | {"Corrects": f"the measurement error of {', '.join(names)}"}

    def warnings(self, checks_variance: bool = True) -> Iterator[MixedSmoothWarning]:
        # The plain fit's residuals hold the covariates' errors, so their variance is no check.
        return self.plain.warnings(checks_variance=False)


class CorrectedMap(LinearMap):
    """The corrected fit, whose coefficients are the plain ones plus `_gain` times their slopes."""

    def __init__(self, plain: Estimate, errors: Mismeasured) -> None:
        base, (names, rows) = plain.map, plain.design.parametric()
        self._base, self.design, self.covariance = base, base.design, base.covariance
        self._rows = rows[[names.index(name) for name in errors.names]].toarray()
        traces = np.sum([noise.traces(base.covariance) for noise in errors.noises], axis=0)
        pushed, excess = base.for_scores(self._rows), traces.sum(axis=0)
        # The share of the information about the slopes that is only their errors.
        if np.linalg.eigvals(self._rows @ pushed @ excess).real.max() > 0.999:
            raise InputError(
                f"The measurement_error of {enumerate_few(errors.names)} is as large as all the "
                "variation that the other terms leave in it, so there is no corrected slope. "
                "Check that it is a variance, in the covariate's units."
            )
        pushed = pushed @ np.linalg.inv(np.eye(len(excess)) - excess @ self._rows @ pushed)
        self._gain = pushed @ excess
        self.change = self._gain @ (self._rows @ plain.coefficients)
        self.slopes = self._rows @ (plain.coefficients + self.change)
        self.nuisance = NuisanceCorrection(pushed, traces @ self.slopes)

    def error_warnings(self, kind: str) -> list[str]:
        """Warn if the correction is noticeably too large.

        G counts all of the errors, but the other terms absorb about their share of the rows.
        """
        share = (self._base.edf - len(self._rows)) / len(self.residuals)
        scores = self.covariance.clusters.indicator(self.residuals) @ self.weights(self._rows.T)
        if np.all(share * abs(self._rows @ self.change) <= np.linalg.norm(scores, axis=0) / 2):
            return []
        return [
            f"The other terms use {share:.0%} of the rows' degrees of freedom, so the correction "
            "for measurement error is too large by about that share. Use fewer terms, or a random "
            "effect in place of a large factor."
        ]

    def coefficients(self, responses: Floats) -> Floats:
        plain = self._base.coefficients(responses)
        return plain + self._gain @ (self._rows @ plain)

    def weights(self, contrasts: Floats) -> Floats:
        return self._base.weights(contrasts + self._rows.T @ (self._gain.T @ contrasts))

    @cached_property
    def _added(self) -> LowRank:
        """The change in H."""
        weights = self._base.weights(self._rows.T)
        return LowRank(self.design @ self._gain, weights, self.covariance.clusters)

    def cluster_hat(self) -> ClusterHat:
        plain = self._base.cluster_hat()
        return lambda values, weighted: plain(values, weighted) + self._added.own_cluster(values)

    def leverage(self, random_effects: bool) -> Floats:
        leverage = self._base.leverage(random_effects) + self._added.diagonal()
        if random_effects:
            leverage -= self.covariance.through_effects(
                partial(self._added.own_cluster, is_transposed=True)
            )
        return leverage

    @property
    def added_edf(self) -> Floats:
        """The degrees of freedom that the correction adds to each covariate."""
        return self._added.by_entry.sum(axis=0)

    @property
    def edf(self) -> float:
        return self._base.edf + float(self.added_edf.sum())

    @cached_property
    def residuals(self) -> Floats:
        return self._base.residuals - self.design @ self.change

    def bias_covariance(self, matrix: Floats) -> Floats:
        plain = self._base.bias_covariance(matrix + self._rows.T @ (self._gain.T @ matrix))
        return plain + self._gain @ (self._rows @ plain)
