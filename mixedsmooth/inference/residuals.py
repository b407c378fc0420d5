"""Residuals about the population mean, on scales where the model says what to expect of them."""

from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.families.family import Family
from mixedsmooth.families.normal import hermite_rule, trapezium_rule

_SEED = 8_502_731_964  # a common one could repeat the draws of a simulated covariate


def residuals_of(fit: Estimate) -> "Residuals":
    """Return the kind of residuals that suits the fit's engine."""
    return MixedResiduals(fit) if fit.engine.is_conditional else Residuals(fit)


class Residuals:
    """The residuals of a Gaussian model or a GEE, whose covariance is Ṽ."""

    def __init__(self, fit: Estimate) -> None:
        self._fit, self._model, self._marginal = fit, fit.model, fit.residual_covariance
        self._family = cast(Family, fit.model.family)
        self._each = np.arange(len(self._model.outcome))[:, None]

    def _errors(self, rows: Ints) -> Floats:
        errors, parameters = self._marginal.errors, self._fit.parameters[self._marginal.error_slice]
        return errors.blocks(parameters, rows)[0] * errors.groups.together(rows)

    def _random(self, rows: Ints) -> Floats:
        if not self._marginal.terms:
            return np.zeros((*rows.shape, rows.shape[1]))
        return self._marginal.random_blocks(self._fit.parameters, rows)

    @cached_property
    def deviations(self) -> Floats:
        """The standard deviation of each row's response, under the model."""
        return np.sqrt((self._errors(self._each) + self._random(self._each)).ravel())

    @cached_property
    def pearson(self) -> Floats:
        """The Pearson residuals, each with mean zero and variance one."""
        return self._fit.map.residuals / self.deviations

    def correlations(self, pairs: Ints) -> Floats:
        """Return the model's correlation for each pair of different rows of a cluster."""
        return self._covariances(pairs) / self.deviations[pairs].prod(axis=1)

    def _covariances(self, pairs: Ints) -> Floats:
        return (self._errors(pairs) + self._random(pairs))[:, 0, 1]

    def chances(self) -> tuple[Floats, Floats] | None:
        """Return P(Y < y) and P(Y ≤ y), or None if the model gives no distribution."""
        family, y, weights = self._family, self._model.outcome, self._model.rows.weights
        return family.chances_from_mean(y, weights, self._fit.eta(conditional=False))


class MixedResiduals(Residuals):
    """The residuals of a family with a likelihood, with any random effects integrated out."""

    def __init__(self, fit: Estimate) -> None:
        super().__init__(fit)
        self._eta = fit.eta(conditional=False)
        self._values = self._marginal.components(fit.parameters)
        self._sd = np.sqrt(self._random(self._each).ravel())  # of the random part of η
        self._rule = [*zip(*hermite_rule(24), strict=True)] if self._sd.any() else [(0.0, 1.0)]
        self._means = self._averaged(self._eta, self._sd)

    def _averaged(self, eta: Floats, sd: Floats) -> Floats:
        """Return the mean, averaged over a normal effect on η with that standard deviation.

        The rule is coarser than `Link.averaged`, since a pair's covariance calls it at every node.
        """
        return np.sum([mass * self._family.mean(eta + x * sd) for x, mass in self._rule], 0)

    @cached_property
    def deviations(self) -> Floats:
        family, variances = self._family, np.zeros(len(self._eta))
        for x, mass in self._rule:
            eta = self._eta + x * self._sd
            within = family.variance(self._model.rows.weights, eta, self._values)
            variances += mass * (within + (family.mean(eta) - self._means) ** 2)
        return np.sqrt(variances)

    @cached_property
    def pearson(self) -> Floats:
        gaps, deviations = self._model.outcome - self._means, self.deviations
        return np.divide(gaps, deviations, out=np.zeros(len(gaps)), where=deviations > 0)

    def _covariances(self, pairs: Ints) -> Floats:
        """Split the second row's effect into a part that follows the first's, and the rest.

        The rest is independent of the first's, so each pair's covariance is a double integral.
        """
        (first, second), shared = pairs.T, self._random(pairs)[:, 0, 1]
        following = shared / np.where(self._sd[first] > 0, self._sd[first], 1.0)
        rest = np.sqrt(np.maximum(self._sd[second] ** 2 - following**2, 0.0))
        total = np.zeros(len(pairs))
        for x, mass in self._rule:
            gap = self._family.mean(self._eta[first] + x * self._sd[first]) - self._means[first]
            total += mass * gap * self._averaged(self._eta[second] + x * following, rest)
        return total

    def chances(self) -> tuple[Floats, Floats] | None:
        family, y, weights = self._family, self._model.outcome, self._model.rows.weights
        # The more that a row says of its η, the nearer the integrand is to a step.
        sharpness = self._sd * np.sqrt(family.information(weights, self._eta, self._values))
        reach = int(np.clip(16 * sharpness.max(), 12, 120)) if self._sd.any() else 0
        total = np.zeros((2, len(y)))
        for x, mass in zip(*trapezium_rule(6, 2 * reach + 1), strict=True):
            chances = family.chances(y, weights, self._eta + x * self._sd, self._values)
            if chances is None:
                return None
            total += mass * np.array(chances)
        return total[0], total[1]


def normal_scores(below: Floats, up_to: Floats) -> Floats:
    """Return randomised quantile residuals (Dunn and Smyth 1996, JCGS), the same at every call."""
    shares = below + np.random.default_rng(_SEED).random(len(below)) * (up_to - below)
    return special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12))
