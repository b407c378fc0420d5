"""Residuals about the population mean, on scales where the model says what to expect of them."""

from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.binomial import binary_chances
from mixedsmooth.families.family import Chances, Family
from mixedsmooth.families.normal import hermite_rule, trapezium_rule
from mixedsmooth.families.parameter import values_at

_SEED = 8_502_731_964  # a common one could repeat the draws of a simulated covariate


def require_residuals(fit: Estimate) -> None:
    """Refuse a fit that passes through every row."""
    if fit.engine.is_exact:
        raise InputError("The model fits every row exactly, which leaves no residuals to check.")


def residuals_of(fit: Estimate, conditional: bool = False) -> "Residuals":
    """Return the kind of residuals that suits the fit's engine."""
    return (MixedResiduals if fit.engine.is_conditional else Residuals)(fit, conditional)


class Residuals:
    """The residuals of a Gaussian model or a GEE, whose covariance is Ṽ.

    If they are `conditional`, the random effects are taken to be their predictions.
    """

    def __init__(self, fit: Estimate, conditional: bool) -> None:
        self._fit, self._model, self._marginal = fit, fit.model, fit.residual_covariance
        self._family, self._is_conditional = cast(Family, fit.model.family), conditional
        self._each = np.arange(len(self._model.outcome))[:, None]

    def _errors(self, rows: Ints) -> Floats:
        errors, parameters = self._marginal.errors, self._fit.parameters[self._marginal.error_slice]
        return errors.blocks(parameters, rows)[0] * errors.groups.together(rows)

    def _random(self, rows: Ints) -> Floats:
        if self._is_conditional or not self._marginal.terms:
            return np.zeros((*rows.shape, rows.shape[1]))
        return self._marginal.random_blocks(self._fit.parameters, rows)

    @cached_property
    def deviations(self) -> Floats:
        """The standard deviation of each row's response, under the model."""
        return np.sqrt((self._errors(self._each) + self._random(self._each)).ravel())

    @cached_property
    def pearson(self) -> Floats:
        """The Pearson residuals, each with mean zero and variance one."""
        residuals = self._fit.map.residuals
        if self._is_conditional:
            residuals = residuals - self._fit.map.covariance.random_part(self._fit.effect_scores)
        return residuals / self.deviations

    def correlations(self, pairs: Ints) -> Floats:
        """Return the model's correlation for each pair of different rows of a cluster."""
        return self._covariances(pairs) / self.deviations[pairs].prod(axis=1)

    def _covariances(self, pairs: Ints) -> Floats:
        return (self._errors(pairs) + self._random(pairs))[:, 0, 1]

    def chances(self) -> Chances:
        """Return P(Y < y) and P(Y ≤ y), or None if the model gives no distribution."""
        family, y, weights = self._family, self._model.outcome, self._model.rows.weights
        return family.chances_from_mean(y, weights, self._fit.eta(conditional=False))


class MixedResiduals(Residuals):
    """The residuals of a family with a likelihood, with any random effects integrated out."""

    def __init__(self, fit: Estimate, conditional: bool) -> None:
        super().__init__(fit, conditional)
        predictors = fit.predictors(conditional)
        self._eta, self._values = predictors[0], fit.engine.values_given(predictors[1:])
        self._sd = np.sqrt(self._random(self._each).ravel())  # of the random part of η
        self._rule = [*zip(*hermite_rule(24), strict=True)] if self._sd.any() else [(0.0, 1.0)]

    def _mean_at(self, rows: Ints | slice, shifts: Floats) -> Floats:
        eta = self._family.link.inside(self._eta[rows] + shifts)
        return self._family.expectation(eta, values_at(self._values, rows))

    def _averaged(self, rows: Ints | slice, shifts: Floats, sd: Floats) -> Floats:
        """Return the mean, averaged over a normal effect on η with that standard deviation.

        The rule is coarser than `Link.averaged`, since a pair's covariance calls it at every node.
        """
        return np.sum([mass * self._mean_at(rows, shifts + x * sd) for x, mass in self._rule], 0)

    @cached_property
    def _means(self) -> Floats:
        return self._averaged(slice(None), np.zeros(1), self._sd)

    @cached_property
    def deviations(self) -> Floats:
        family, variances = self._family, np.zeros(len(self._eta))
        for x, mass in self._rule:
            eta = family.link.inside(self._eta + x * self._sd)
            within = family.variance(self._model.rows.weights, eta, self._values)
            variances += mass * (
                within + (family.expectation(eta, self._values) - self._means) ** 2
            )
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
        has_rest, total = np.any(rest > 1e-6 * self._sd[second]), np.zeros(len(pairs))
        for x, mass in self._rule:
            gap = self._mean_at(first, x * self._sd[first]) - self._means[first]
            shifts = x * following
            other = (
                self._averaged(second, shifts, rest) if has_rest else self._mean_at(second, shifts)
            )
            total += mass * gap * other
        return total

    def chances(self) -> Chances:
        return self.chances_at(self._model.outcome, slice(None))

    def chances_at(self, y: Floats, rows: Ints | slice) -> Chances:
        """Return the `chances` that some rows would have with the responses `y`."""
        family, weights, values = (
            self._family,
            self._model.rows.weights[rows],
            values_at(self._values, rows),
        )
        eta, sd, inside = self._eta[rows], self._sd[rows], self._family.link.inside
        # The more that a row says of its η, the nearer the integrand is to a step.
        sharpness = sd * np.sqrt(family.information(weights, inside(eta), values))
        reach = int(np.clip(16 * sharpness.max(), 12, 120)) if sd.any() else 0
        total = np.zeros((2, len(y)))
        for x, mass in zip(*trapezium_rule(6, 2 * reach + 1), strict=True):
            chances = family.chances(y, weights, inside(eta + x * sd), values)
            if chances is None:
                return None
            total += mass * np.array(chances)
        return total[0], total[1]


def quantile_residuals(fit: Estimate, seed: int, conditional: bool) -> Floats:
    """Return each row's quantile residual, which for a linear model is its standardised one."""
    model = fit.model
    if fit.why_not("variogram"):  # matched sets, whose rows have only their chances of being cases
        means = model.family.mean(fit.eta(False), model.clusters, model.outcome)
        return normal_scores(*binary_chances(model.outcome, means), seed)
    require_residuals(fit)
    residuals = residuals_of(fit, conditional)
    if chances := residuals.chances():
        return normal_scores(*chances, seed)
    if model.family.is_quadratic:
        return residuals.pearson
    cause = "these weights leave" if fit.engine.is_conditional else "a GEE leaves"
    raise InputError(
        f"There are no quantile residuals, because {cause} the response no distribution. "
        "plot_diagnostics() draws the standardised ones."
    )


def normal_scores(below: Floats, up_to: Floats, seed: int = 0) -> Floats:
    """Return randomised quantile residuals (Dunn and Smyth 1996, JCGS), which a `seed` repeats."""
    shares = below + np.random.default_rng(_SEED + seed).random(len(below)) * (up_to - below)
    return special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12))
