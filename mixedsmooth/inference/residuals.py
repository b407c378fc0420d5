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


class Residuals:
    """For a Gaussian model or a GEE, whose Ṽ is the covariance of its residuals."""

    def __init__(self, fit: Estimate) -> None:
        self._fit, self._model, self._marginal = fit, fit.model, fit.residual_covariance
        self._family = cast(Family, fit.model.family)
        self._each = np.arange(len(self._model.outcome))[:, None]

    def _errors(self, rows: Ints) -> Floats:
        errors, own = self._marginal.errors, self._fit.parameters[self._marginal.error_slice]
        return errors.blocks(own, rows)[0] * errors.groups.together(rows)

    def _random(self, rows: Ints) -> Floats:
        if not self._marginal.terms:
            return np.zeros((*rows.shape, rows.shape[1]))
        return self._marginal.random_blocks(self._fit.parameters, rows)

    @cached_property
    def deviations(self) -> Floats:
        return np.sqrt((self._errors(self._each) + self._random(self._each)).ravel())

    @cached_property
    def pearson(self) -> Floats:
        """Each has mean zero and variance one."""
        return self._fit.map.residuals / self.deviations

    def correlations(self, pairs: Ints) -> Floats:
        """Of two different rows of a cluster."""
        return self._covariances(pairs) / self.deviations[pairs].prod(axis=1)

    def _covariances(self, pairs: Ints) -> Floats:
        return (self._errors(pairs) + self._random(pairs))[:, 0, 1]

    def chances(self) -> tuple[Floats, Floats] | None:
        """P(Y < y) and P(Y ≤ y), for a response whose distribution the model gives."""
        family, y, weights = self._family, self._model.outcome, self._model.rows.weights
        return family.chances_from_mean(y, weights, self._fit.eta(conditional=False))


class MixedResiduals(Residuals):
    """For a family with a likelihood. Any random effects are integrated out of η."""

    def __init__(self, fit: Estimate) -> None:
        super().__init__(fit)
        self._eta, self._values = (
            fit.eta(conditional=False),
            self._marginal.components(fit.parameters),
        )
        self._spread = np.sqrt(self._random(self._each).ravel())
        self._rule = [*zip(*hermite_rule(24), strict=True)] if self._spread.any() else [(0.0, 1.0)]
        self._means = self._averaged(self._eta, self._spread)

    def _averaged(self, eta: Floats, spread: Floats) -> Floats:
        """Coarser than `Link.averaged`, since a pair's covariance calls it at every node."""
        return np.sum([mass * self._family.mean(eta + x * spread) for x, mass in self._rule], 0)

    @cached_property
    def deviations(self) -> Floats:
        family, variances = self._family, np.zeros(len(self._eta))
        for x, mass in self._rule:
            eta = self._eta + x * self._spread
            within = family.variance(self._model.rows.weights, eta, self._values)
            variances += mass * (within + (family.mean(eta) - self._means) ** 2)
        return np.sqrt(variances)

    @cached_property
    def pearson(self) -> Floats:
        gaps, deviations = self._model.outcome - self._means, self.deviations
        return np.divide(gaps, deviations, out=np.zeros(len(gaps)), where=deviations > 0)

    def _covariances(self, pairs: Ints) -> Floats:
        """The second row's effect is a part that follows the first's, and an independent rest."""
        (first, second), shared = pairs.T, self._random(pairs)[:, 0, 1]
        following = shared / np.where(self._spread[first] > 0, self._spread[first], 1.0)
        rest = np.sqrt(np.maximum(self._spread[second] ** 2 - following**2, 0.0))
        total = np.zeros(len(pairs))
        for x, mass in self._rule:
            own = self._family.mean(self._eta[first] + x * self._spread[first]) - self._means[first]
            total += mass * own * self._averaged(self._eta[second] + x * following, rest)
        return total

    def chances(self) -> tuple[Floats, Floats] | None:
        family, y, weights = self._family, self._model.outcome, self._model.rows.weights
        # The more that a row says of its η, the nearer the integrand is to a step.
        sharpness = self._spread * np.sqrt(family.information(weights, self._eta, self._values))
        reach = int(np.clip(16 * sharpness.max(), 12, 120)) * bool(self._spread.any())
        total = np.zeros((2, len(y)))
        for x, mass in zip(*trapezium_rule(6, 2 * reach + 1), strict=True):
            own = family.chances(y, weights, self._eta + x * self._spread, self._values)
            if own is None:
                return None
            total += mass * np.array(own)
        return total[0], total[1]


def residuals_of(fit: Estimate) -> Residuals:
    return MixedResiduals(fit) if fit.engine.is_conditional else Residuals(fit)


def normal_scores(below: Floats, up_to: Floats) -> Floats:
    """Randomised quantile residuals (Dunn and Smyth 1996), the same at every call."""
    shares = below + np.random.default_rng(_SEED).random(len(below)) * (up_to - below)
    return special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12))
