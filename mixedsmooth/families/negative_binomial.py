"""The negative binomial family, for counts that vary more than Poisson ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.families.family import Average, RowDerivatives
from mixedsmooth.families.gamma import spread_about_mean
from mixedsmooth.families.links import Log
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.families.poisson import Poisson
from mixedsmooth.families.probability_links import Logit
from mixedsmooth.families.response_model import ResponseModel
from mixedsmooth.families.stirling import stirling

_POISSON = "alpha is at its bound, zero: the counts vary no more than Poisson ones."
_VANISHED = "alpha is zero, so that the counts vary no more than Poisson ones"
# A double exponential rule for an integral against exp(-u) over the positive u.
_STEPS = np.arange(-7, 11) * 0.35
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_MASSES = 0.35 * _NODES * (1 + np.exp(-_STEPS)) * np.exp(-_NODES)
_NEARLY_NORMAL = 300.0  # a size past which two moments hold all the information


class NegativeBinomial(Poisson):
    """The negative binomial distribution, whose variance is μ + αμ²."""

    name, links, dispersion, has_error_variance = "negative_binomial", (Log(),), "alpha", True

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        start = spread_about_mean(y, self.mean(eta))
        lower, upper, negligible = 1e-6 / max(y.mean(), 1), math.exp(10), 1e-3 / y.mean()
        alpha = Parameter("alpha", start, lower, upper, negligible=negligible)
        return [replace(alpha, at_lower=_POISSON, vanished=_VANISHED)]

    def _terms(self, y: Floats, eta: Floats, alpha: Any) -> tuple[Floats, Floats, Floats, Floats]:
        """Return log(1 + 1/αμ), log{(1 + αμ)/(1 + αy)}/α, 1/(1 + αμ) and μ/(1 + αμ).

        In these terms, large counts keep their digits.
        """
        (log_share, rest, _), (log_rest, share, _) = Logit().both(eta + np.log(alpha))
        return -log_share, (log_rest + np.log1p(alpha * y)) / -alpha, rest, share / alpha

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        alpha = values["alpha"]
        log_odds, excess, rest, shrunk = self._terms(y, eta, alpha)
        loglik = y * (np.log1p(1 / (alpha * np.maximum(y, 1e-100))) - log_odds) - excess
        information = weights * (1 + alpha * y) * shrunk * rest
        return RowDerivatives(weights * loglik, weights * (y * rest - shrunk), information)

    def parameter_scores(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, average: Average
    ) -> dict[str, Floats]:
        _, excess, rest, shrunk = self._terms(y, eta, values["alpha"])
        return {"alpha": weights * average(y * rest - shrunk + excess)}

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        share = 1 / (1 + values["alpha"] * self.mean(eta))
        return rows.information * (2 * share - 1), rows.information * (1 - 6 * share * (1 - share))

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        # As a correction to Poisson's, it stays smooth to the last digit as α goes to zero.
        size = 1 / values["alpha"]
        extra = stirling(size + y)[0] - stirling(size)[0] - np.log1p(y / size) / 2
        return super().constant(y, weights, values) + weights * extra

    def quasi_likelihood(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> float:
        """Return the whole log likelihood, since fits differ in α."""
        loglik = self.derivatives(y, weights, eta, values).loglik
        return float(np.sum(loglik + self.constant(y, weights, values)))

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        mean = self.mean(eta)
        return weights * mean / (1 + values["alpha"] * mean)

    def dispersion_information(
        self, weights: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        about_size = size_information(self.mean(eta), self._size(eta, values))
        return np.zeros(eta.shape), weights * about_size

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        mean = self.mean(eta)
        return mean * (1 + values["alpha"] * mean) / weights

    def _size(self, eta: Floats, values: Values) -> Floats:
        """Return r, for which the variance is μ + μ²/r."""
        return 1 / values["alpha"]

    def _up_to(self, count: Floats, eta: Floats, values: Values) -> Floats:
        size = self._size(eta, values)
        return special.betainc(size, count + 1, size / (size + self.mean(eta)))

    def contains(self, other: ResponseModel, kind: type | None = None) -> bool:
        return super().contains(other) or super().contains(other, Poisson)


def size_information(mean: Floats, size: Floats) -> Floats:
    """Return the expected information about log r, with the mean held, to about four digits.

    It is r² times E{ψ'(r) - ψ'(r + Y)} - μ/r(r + μ). The integral for ψ' turns that expectation
    into one over the generating function, whose cost does not grow with the counts.
    """
    exact = np.zeros(mean.shape)
    for node, mass in zip(_NODES, _MASSES, strict=True):
        t = node / size
        fall = -np.expm1(-t)
        lost = -np.expm1(-size * np.log1p(mean * fall / size))
        exact += mass * size * (t / fall * lost + np.expm1(-mean * t))
    by_moments = (mean / (size + mean)) ** 2 * size / (size + 1) / 2
    share = 1 / (1 + np.minimum(size / _NEARLY_NORMAL, 1e50) ** 4)
    return share * np.maximum(exact, 0.0) + (1 - share) * by_moments
