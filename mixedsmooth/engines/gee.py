"""Generalised estimating equations, with the working covariance estimated by moments."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.held import HeldErrors
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.moments import least_misfit, misfit_sums
from mixedsmooth.engines.pirls import POISSON, FamilyEngine, Iterate, WorkingModel
from mixedsmooth.model.model import Model


class Residuals:
    """The sums that a GEE needs of its rows at one η."""

    def __init__(self, engine: "GeeEngine", eta: Floats) -> None:
        self._engine, self._eta = engine, eta

    @cached_property
    def _pearson(self) -> Floats:
        return self._engine.pearson(self._eta)[0]

    @cached_property
    def _misfit(self) -> Callable[[Floats], Floats]:
        return misfit_sums(self._engine.errors, self._pearson)

    def deviance(self, alpha: float) -> float:
        """Half of it, under independence."""
        family, y, prior = self._engine.family, self._engine.y, self._engine.prior
        return -family.expand(y, prior, self._eta, alpha)[0].sum() - family.constant(
            y, prior, alpha
        )

    def squares(self) -> float:
        return float(self._pearson @ self._pearson)

    def misfit(self, parameters: Floats) -> Floats:
        return self._misfit(parameters)


class GeeEngine(FamilyEngine):
    """The covariance stays as it is until the next `fit_moments`."""

    def __init__(
        self, model: Model, covariance: Covariance, frame: pd.DataFrame, eta: Floats
    ) -> None:
        super().__init__(model)
        self._alpha = 1.0
        self.errors = self.bound(covariance, frame, self.pearson(eta)[0])
        if len(self.errors.box):
            self._require_small("a random term, or fix rho and scale")
        self._moments = self.errors.box.start
        self._layout = Layout(CovarianceModel(self.errors, [], model.clusters))

    def _require_small(self, remedy: str) -> None:
        self.errors.groups.require_small("This GEE", f"Use {remedy}.", self.model.clusters)

    @property
    def dispersion(self) -> float:
        return self._alpha if self.family.dispersion == "alpha" else 1.0

    def correlation(self) -> MarginalCovariance:
        return MarginalCovariance(self._layout, self._moments)

    def independent(self) -> "GeeEngine | None":
        """The same under working independence, unless it is that already."""
        if self.errors.groups.sizes.max() == 1:
            return None
        other = copy.copy(self)
        other.errors = self.bound(Independence(scale=1.0), None, self.y)
        other._moments = np.empty(0)
        other._layout = Layout(CovarianceModel(other.errors, [], self.model.clusters))
        return other

    def on(self, model: Model) -> "GeeEngine":
        """With the same covariance, for other clusters."""
        other = GeeEngine.__new__(GeeEngine)
        vars(other).update(vars(self), model=model, y=model.outcome, prior=model.rows.weights)
        unweighted = replace(model.rows, weights=np.ones(len(model.outcome)))
        other.errors = self.errors.on(unweighted, model.clusters)
        other._layout = Layout(CovarianceModel(other.errors, [], model.clusters))
        return other

    def fit_moments(self, residuals: Residuals) -> float:
        """Update the covariance, and return how far it moved."""
        before = np.append(self._moments, np.log(self._alpha + 1e-3))
        if self.family.dispersion == "alpha":
            found = minimize_scalar(
                lambda log_alpha: residuals.deviance(np.exp(log_alpha)),
                bounds=(-12, 8),
                method="bounded",
                options={"xatol": 1e-7},
            )
            self._alpha = float(np.exp(found.x))
        if len(box := replace(self.errors.box, start=self._moments)):
            rows = self.model.tally.rows
            self._moments = least_misfit(residuals.misfit, box, rows, residuals.squares() / rows)
        return float(np.abs(np.append(self._moments, np.log(self._alpha + 1e-3)) - before).max())

    def _residuals(self, working: WorkingModel) -> Residuals:
        return Residuals(self, working.eta)

    def estimate(self, found: Iterate) -> tuple[float, Floats]:
        return self.fit_moments(self._residuals(found.working)), np.zeros(len(found.coefficients))

    def final(self, working: WorkingModel) -> WorkingModel:
        return working

    def at(self, eta: Floats) -> WorkingModel:
        (residuals, roots), own = self.pearson(eta), self._moments
        named = self.errors.components(own)
        named |= {"alpha": self._alpha} if self.family.dispersion == "alpha" else {}
        limits = self.errors.limits(own) + [POISSON] * (self._alpha < 1e-5)
        errors = HeldErrors(self.errors, own, roots**2, named, limits)
        errors.why_no_likelihood, errors.is_by_moments = "a GEE has no likelihood", True
        response = eta - self.model.offset + residuals / roots
        return WorkingModel(eta, response, roots**2, self._layout.with_errors(errors), np.empty(0))

    def shifted(self, eta: Floats, units: Groups, shifts: Floats) -> Floats:
        self._require_small("s() or local()")
        before = self.pearson(eta)[0]
        residuals, roots = self.pearson(eta + shifts[:, None])
        weighted = np.empty(residuals.shape)
        for rows in self.errors.groups.batches():
            inverse = self.errors.inverses(self._moments, rows)[0]
            weighted[:, rows] = np.einsum("njk,nk->nj", inverse, before[rows]) + np.einsum(
                "njk,snk->snj", inverse * units.together(rows), residuals[:, rows] - before[rows]
            )
        return roots * weighted
