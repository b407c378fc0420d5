"""The linear negative binomial family, whose variance is a constant multiple of its mean."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.families.family import Average, RowDerivatives
from mixedsmooth.families.negative_binomial import NegativeBinomial, size_information
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.families.poisson import Poisson
from mixedsmooth.families.stirling import log_rising


class LinearNegativeBinomial(NegativeBinomial):
    """The negative binomial distribution of size μ/α, whose variance is μ(1 + α)."""

    name = "negative_binomial_1"
    is_exponential = is_orthogonal = is_log_concave = False

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        (alpha,) = super().parameters(y, weights, eta)
        start, upper = alpha.start * y.mean(), math.exp(10) * max(y.mean(), 1)
        return [replace(alpha, start=start, lower=1e-6, upper=upper, negligible=1e-3)]

    def _size(self, eta: Floats, values: Values) -> Floats:
        return self.mean(eta) / values["alpha"]

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        size, log_inflation = self._size(eta, values), np.log1p(values["alpha"])
        rising, slope, bend = log_rising(size, y)
        rate = size * log_inflation
        gap = eta + (1 - log_inflation - np.log(np.where(y > 0, y, 1.0)))
        loglik = y * gap - rate + rising
        return RowDerivatives(
            weights * loglik, weights * (y - rate + slope), weights * (rate + bend)
        )

    def parameter_scores(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, average: Average
    ) -> dict[str, Floats]:
        alpha, size = values["alpha"], self._size(eta, values)
        of_size = size * np.log1p(alpha) - log_rising(size, y)[1]
        return {"alpha": weights * average(of_size - alpha * (y + size) / (1 + alpha))}

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> None:
        return None

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        return Poisson.constant(self, y, weights, values)

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        about_size = self.dispersion_information(weights, eta, values)[1]
        return weights * self.mean(eta) / (1 + values["alpha"]) + about_size

    def dispersion_information(
        self, weights: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        about_size = weights * size_information(self.mean(eta), self._size(eta, values))
        return -about_size, about_size

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return self.mean(eta) * (1 + values["alpha"]) / weights
