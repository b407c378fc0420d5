"""The beta family, for a proportion that is not a share of trials (Ferrari and Cribari-Neto 2004).

With the shapes a = μφ and b = (1 - μ)φ, the log density is one function of a plus the same of b.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.families.family import Chances, Family, RowDerivatives
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.families.probability_links import CLogLog, Logit, ProbabilityLink, Probit
from mixedsmooth.families.stirling import stirling, stirling_at
from mixedsmooth.linalg.compiled import compiled

_EXACT = "precision is at its bound, infinity: the model all but fits every proportion exactly."


class Beta(Family):
    """The beta distribution, whose variance is μ(1 - μ)/(1 + φ) for the precision φ."""

    name, links = "beta", (Logit(), Probit(), CLogLog())
    wanted, dispersion = "strictly between 0 and 1", "precision"
    zero_parts, has_case_weights = ("hurdle",), True
    link: ProbabilityLink

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        mean = self.mean(eta)
        start = max(np.mean(mean * (1 - mean)) / max(np.mean((y - mean) ** 2), 1e-10) - 1, 0.5)
        return [Parameter("precision", start, 1e-4, 1e12, at_upper=_EXACT)]

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        precision, total = values["precision"] * np.ones(len(y)), np.zeros((3, eta.size))
        shares = (1.0, y, np.log(y)), (-1.0, 1 - y, np.log1p(-y))
        for (sign, share, log_share), link in zip(shares, self.link.both(eta), strict=True):
            logs, rates, bends = map(np.ravel, link)
            _add_shape(sign, share, log_share, precision, 1.0 * weights, logs, rates, bends, total)
        return RowDerivatives(*total.reshape(3, *eta.shape))

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        precision = values["precision"]
        of_precision = np.log(precision / (2 * np.pi)) / 2 + stirling(precision)[0]
        return weights * (of_precision - np.log(y) - np.log1p(-y))

    def _shapes(self, eta: Floats, values: Values) -> list[tuple[Floats, Floats]]:
        """Return a and b, each with the size of its logarithm's derivative in η."""
        return [(values["precision"] * np.exp(log), rate) for log, rate, _ in self.link.both(eta)]

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        (a, rate), (b, other_rate) = self._shapes(eta, values)
        return weights * ((a + _excess(a)) * rate**2 + (b + _excess(b)) * other_rate**2)

    def dispersion_information(
        self, weights: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        (a, rate), (b, other_rate) = self._shapes(eta, values)
        of_a, of_b = weights * _excess(a), weights * _excess(b)
        return of_a * rate - of_b * other_rate, of_a + of_b - weights * _excess(a + b)

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        (log_mean, _, _), (log_rest, _, _) = self.link.both(eta)
        return np.exp(log_mean + log_rest) / (1 + values["precision"]) / weights

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        (a, _), (b, _) = self._shapes(eta, values)
        share = special.betainc(a, b, y)
        return share, share

    def is_in_range(self, y: Floats) -> Bools:
        return (y > 0) & (y < 1)

    def remedy_for(self, response: float) -> str:
        if response == 0:
            return "For exact zeros, add hurdle='1'. For a share of trials, use family='binomial'."
        if response == 1:
            return (
                "For exact ones, fit one less the response with hurdle='1'. If there are zeros "
                "too, or it is a share of trials, use family='binomial' with cluster=."
            )
        return "For a percentage, divide by 100." if 1 < response <= 100 else ""


def _excess(shape: Floats) -> Floats:
    """Return x²ψ'(x) - x, which falls from one to a half."""
    return 0.5 + stirling(np.maximum(shape, 1e-100))[2]


@compiled
def _add_shape(
    sign: float,
    share: Floats,
    log_share: Floats,
    precision: Floats,
    weights: Floats,
    log_means: Floats,
    rates: Floats,
    bends: Floats,
    total: Floats,
) -> None:
    """Add one shape's part in the derivatives, for some sets of η that lie end to end."""
    log_precision = np.log(precision)
    for start in range(0, len(log_means), max(len(share), 1)):
        for row in range(len(share)):
            log_mean, rate = max(log_means[start + row], -200.0), rates[start + row]
            shape = precision[row] * math.exp(log_mean)
            error, first, second = stirling_at(shape, log_precision[row] + log_mean)
            gap = shape * (log_share[row] - log_mean)
            value = gap + (shape - precision[row] * share[row]) + log_mean / 2 - error
            slope, bend = gap + 0.5 - first, shape - gap + first + second
            total[0, start + row] += weights[row] * value
            total[1, start + row] += weights[row] * sign * slope * rate
            total[2, start + row] += weights[row] * (bend * rate**2 + slope * bends[start + row])
