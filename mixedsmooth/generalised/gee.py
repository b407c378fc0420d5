"""Generalised estimating equations, with the working covariance estimated by moments."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.covariance.base import Box, Covariance, Errors
from mixedsmooth.covariance.held import HeldErrors
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import Marginal
from mixedsmooth.covariance.total import Total
from mixedsmooth.data.groups import Groups
from mixedsmooth.estimation.newton import minimise
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.model import Model
from mixedsmooth.generalised.working import POISSON, FamilyEngine, Scored, Working
from mixedsmooth.linalg.threads import by_batch

_LARGEST_BLOCK = 5_000
_SQUARES_FIRST = 1e4  # the weight of a squared residual beside a product


class Misfit:
    """The sum of squares between a structure's blocks and the products of the residuals.

    The squares weigh so much more that they alone set the variances, as in Liang and Zeger's
    estimates, and the products then set the correlations.
    """

    def __init__(self, parameters: Floats, sums: Floats) -> None:
        self.parameters, self.value = parameters, float(sums[0, 0])
        self._gradient, self._hessian = 2 * sums[0, 1:], 2 * sums[1:, 1:]

    def derivatives(self) -> tuple[Floats, Floats]:
        return self._gradient, self._hessian


def misfit_sums(errors: Errors, batches: list[Ints], residuals: Floats, at: Floats) -> Floats:
    """The inner products of the gaps and then their derivatives, as `Misfit` weighs them."""

    def of_batch(rows: Ints) -> Floats:
        (blocks, changes), own = errors.blocks(at, rows), residuals[rows]
        gaps = np.array([blocks - np.einsum("nj,nk->njk", own, own), *changes])
        np.einsum("anjj->anj", gaps)[:] *= np.sqrt(_SQUARES_FIRST)
        return gaps.reshape(len(gaps), -1) @ gaps.reshape(len(gaps), -1).T

    return np.sum(by_batch(of_batch, batches), axis=0)


def least_misfit(sums: Callable[[Floats], Floats], box: Box, rows: int, variance: float) -> Floats:
    """The parameters, for residuals with that mean square."""
    noise = 1e-12 * _SQUARES_FIRST * rows
    return minimise(lambda at: Misfit(at, sums(at) / variance**2), box, noise).point.parameters


class Gee(FamilyEngine):
    """The covariance stays as it is until the next `fit_moments`."""

    def __init__(
        self, model: Model, covariance: Covariance, frame: pd.DataFrame, eta: Floats
    ) -> None:
        super().__init__(model)
        self._alpha = 1.0
        self._errors = self.bound(covariance, frame, self.pearson(eta)[0])
        if len(self._errors.box):
            self._require_small("a random term, or fix rho and scale")
        self._moments = self._errors.box.start
        self._layout = Layout(Marginal(self._errors, [], model.clusters))

    def _require_small(self, remedy: str) -> None:
        groups = self._errors.groups
        if groups.sizes.max() > _LARGEST_BLOCK:
            row = groups.first_rows[np.argmax(groups.sizes)]
            raise InputError(
                f"This GEE uses every pair of the {groups.sizes.max():,} rows of "
                f"{self.model.clusters.describe(row)}; the limit is {_LARGEST_BLOCK:,} rows. "
                f"Use {remedy}."
            )

    @property
    def dispersion(self) -> float:
        return self._alpha if self.family.dispersion == "alpha" else 1.0

    def correlation(self) -> Total:
        return Total(self._layout, self._moments)

    def independent(self) -> "Gee | None":
        """The same under working independence, unless it is that already."""
        if self._errors.groups.sizes.max() == 1:
            return None
        other = copy.copy(self)
        other._errors = self.bound(Independence(scale=1.0), None, self.y)
        other._moments = np.empty(0)
        other._layout = Layout(Marginal(other._errors, [], self.model.clusters))
        return other

    def _best_alpha(self, eta: Floats) -> float:
        """The negative binomial's, by its likelihood under independence."""

        def deviance(log_alpha: float) -> float:
            alpha, family = np.exp(log_alpha), self.family
            value = family.expand(self.y, self.prior, eta, alpha)[0].sum()
            return -value - family.constant(self.y, self.prior, alpha)

        found = minimize_scalar(
            deviance, bounds=(-12, 8), method="bounded", options={"xatol": 1e-7}
        )
        return float(np.exp(found.x))

    def fit_moments(self, eta: Floats) -> float:
        """Update the covariance from the residuals at `eta`, and return how far it moved."""
        before = np.append(self._moments, np.log(self._alpha + 1e-3))
        if self.family.dispersion == "alpha":
            self._alpha = self._best_alpha(eta)
        residuals, box = self.pearson(eta)[0], replace(self._errors.box, start=self._moments)
        if len(box):
            sums = partial(misfit_sums, self._errors, [*self._errors.groups.batches()], residuals)
            self._moments = least_misfit(sums, box, len(residuals), np.mean(residuals**2))
        return float(np.abs(np.append(self._moments, np.log(self._alpha + 1e-3)) - before).max())

    def estimate(self, found: Scored) -> tuple[float, Floats]:
        return self.fit_moments(found.working.eta), np.zeros(len(found.coefficients))

    def at(self, eta: Floats) -> Working:
        (residuals, roots), own = self.pearson(eta), self._moments
        named = self._errors.components(own)
        named |= {"alpha": self._alpha} if self.family.dispersion == "alpha" else {}
        limits = self._errors.limits(own) + [POISSON] * (self._alpha < 1e-5)
        errors = HeldErrors(self._errors, own, roots**2, named, limits)
        errors.why_no_likelihood, errors.is_by_moments = "a GEE has no likelihood", True
        response = eta - self.model.offset + residuals / roots
        return Working(eta, response, roots**2, self._layout.with_errors(errors), np.empty(0))

    def shifted(self, eta: Floats, units: Groups, shifts: Floats) -> Floats:
        self._require_small("s() or local()")
        before = self.pearson(eta)[0]
        residuals, roots = self.pearson(eta + shifts[:, None])
        weighted = np.empty(residuals.shape)
        for rows in self._errors.groups.batches():
            inverse = self._errors.inverses(self._moments, rows)[0]
            weighted[:, rows] = np.einsum("njk,nk->nj", inverse, before[rows]) + np.einsum(
                "njk,snk->snj", inverse * units.together(rows), residuals[:, rows] - before[rows]
            )
        return roots * weighted
