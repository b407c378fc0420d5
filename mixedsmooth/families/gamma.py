"""The gamma family."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.families.family import Chances, Family, RowDerivatives
from mixedsmooth.families.links import Inverse, Log, PositiveIdentity, PositiveLink, bounded_exp
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.families.stirling import stirling


class Gamma(Family):
    """The gamma distribution, whose variance is the scale times μ², over the weight."""

    name, wanted, links = "gamma", "positive", (Log(), Inverse(), PositiveIdentity())
    dispersion, zero_parts = "scale", ("hurdle",)
    is_exponential = is_orthogonal = True
    link: PositiveLink

    @property
    def is_log_concave(self) -> bool:
        return self.link != PositiveIdentity()

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        start = spread_about_mean(y, self.mean(eta))
        return [Parameter("scale", start, math.exp(-25), math.exp(10), is_dispersion=True)]

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        shape, gap = weights / values["scale"], np.log(y) - self.link.log_mean(eta)
        ratio = bounded_exp(gap)
        in_log_mean = shape * (gap - ratio + 1), shape * (ratio - 1), shape * ratio
        return RowDerivatives(*self.link.chained(eta, in_log_mean))

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        return None if self.link.is_bounded else (-rows.information, rows.information)

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        shape = weights / values["scale"]
        return np.log(shape / (2 * np.pi)) / 2 - stirling(shape)[0] - np.log(y)

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return weights / values["scale"] * self.link.log_rate(eta) ** 2 * np.ones(eta.shape)

    def dispersion_information(
        self, weights: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        return np.zeros(eta.shape), 0.5 + stirling(weights / values["scale"])[2]

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return self.mean(eta) ** 2 * values["scale"] / weights

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        shape = weights / values["scale"]
        share = special.gammainc(shape, y * shape / np.maximum(self.mean(eta), 1e-100))
        return share, share

    def is_in_range(self, y: Floats) -> Bools:
        return y > 0

    def remedy_for(self, response: float) -> str:
        return "For exact zeros, add hurdle='1', or use family='tweedie'." if response == 0 else ""


def spread_about_mean(y: Floats, mean: Floats) -> float:
    """Guess the squared coefficient of variation, as a start for a dispersion."""
    return float(np.clip(np.log1p(np.var(y / mean)), 1e-4, 2.0))
