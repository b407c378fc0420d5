"""The gamma family."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.families.family import Chances, Family, Parameter, RowDerivatives, Values
from mixedsmooth.families.links import bounded_exp


class Gamma(Family):
    """The gamma distribution, whose variance is the scale times μ², over the weight."""

    name, wanted = "gamma", "positive"
    is_exponential = is_log_concave = is_orthogonal = True

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        start = spread_about_mean(y, self.mean(eta))
        return [Parameter("scale", start, math.exp(-25), math.exp(10), is_dispersion=True)]

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        shape, gap = weights / values["scale"], np.log(y) - eta
        ratio = bounded_exp(gap)
        return RowDerivatives(shape * (gap - ratio + 1), shape * (ratio - 1), shape * ratio)

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        return -rows.information, rows.information

    def constant(self, y: Floats, weights: Floats, values: Values) -> float:
        shape = weights / values["scale"]
        return float(np.sum(shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y)))

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return weights / values["scale"] * np.ones(eta.shape)

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return self.mean(eta) ** 2 * values["scale"] / weights

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        shape = weights / values["scale"]
        share = special.gammainc(shape, y * shape / self.mean(eta))
        return share, share

    def is_in_range(self, y: Floats) -> Bools:
        return y > 0


def spread_about_mean(y: Floats, mean: Floats) -> float:
    """Guess the squared coefficient of variation, as a start for a dispersion."""
    return float(np.clip(np.log1p(np.var(y / mean)), 1e-4, 2.0))
