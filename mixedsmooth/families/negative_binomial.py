"""The negative binomial family, for counts that vary more than Poisson ones."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.families.family import Parameter, RowDerivatives, Values
from mixedsmooth.families.gamma import spread_about_mean
from mixedsmooth.families.poisson import Poisson
from mixedsmooth.families.response_model import ResponseModel

_POISSON = "alpha is at its bound, zero: the counts vary no more than Poisson ones."


class NegativeBinomial(Poisson):
    """The negative binomial distribution, whose variance is μ + αμ²."""

    name, has_error_variance = "negative_binomial", True

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        start = spread_about_mean(y, self.mean(eta))
        lower, upper, negligible = 1e-6 / max(y.mean(), 1), math.exp(10), 1e-3 / y.mean()
        return [Parameter("alpha", start, lower, upper, negligible=negligible, at_lower=_POISSON)]

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        alpha, mean = values["alpha"], self.mean(eta)
        inflation, excess = 1 + alpha * mean, np.log1p(alpha * mean) - np.log1p(alpha * y)
        loglik = y * (_log_odds(y, alpha) - _log_odds(mean, alpha)) - excess / alpha
        information = weights * mean * (1 + alpha * y) / inflation**2
        return RowDerivatives(weights * loglik, weights * (y - mean) / inflation, information)

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        share = 1 / (1 + values["alpha"] * self.mean(eta))
        return rows.information * (2 * share - 1), rows.information * (1 - 6 * share * (1 - share))

    def constant(self, y: Floats, weights: Floats, values: Values) -> float:
        # As a correction to Poisson's, it stays smooth to the last digit as α goes to zero.
        size = np.array([1 / values["alpha"]])
        extra = _stirling_error(size + y) - _stirling_error(size) - np.log1p(y / size) / 2
        return super().constant(y, weights, values) + float(weights @ extra)

    def quasi_likelihood(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> float:
        """Return the whole log likelihood, since fits differ in α."""
        loglik = self.in_mean(y, weights, eta, values).loglik.sum()
        return float(loglik) + self.constant(y, weights, values)

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        mean = self.mean(eta)
        return weights * mean / (1 + values["alpha"] * mean)

    def _up_to(self, count: Floats, eta: Floats, values: Values) -> Floats:
        alpha = values["alpha"]
        return special.betainc(1 / alpha, count + 1, 1 / (1 + alpha * self.mean(eta)))

    def contains(self, other: ResponseModel) -> bool:
        return other in (self, Poisson(self.link))


def _log_odds(mean: Floats, alpha: float) -> Floats:
    """Return log(1 + 1/αμ), in which form large counts keep their digits."""
    return np.log1p(1 / (alpha * np.maximum(mean, 1e-100)))


def _stirling_error(x: Floats) -> Floats:
    """Return the error of Stirling's formula for log Γ(x)."""
    direct = special.gammaln(x) - (x - 0.5) * np.log(x) + x - math.log(2 * math.pi) / 2
    square = x**-2
    return np.where(x < 40, direct, (1 / 12 - square * (1 / 360 - square / 1260)) / x)
