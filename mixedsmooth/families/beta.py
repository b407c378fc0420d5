"""The beta family, for a proportion that is not a share of trials (Ferrari and Cribari-Neto 2004).

With the shapes a = μφ and b = (1 - μ)φ, the log density is one function of a plus the same of b.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.families.family import Average, Chances, Family, RowDerivatives
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.families.probability_links import CLogLog, Logit, ProbabilityLink, Probit
from mixedsmooth.families.stirling import stirling, stirling_at
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.elementary import exp_of_minus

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

    def _totals(self, y: Floats, eta: Floats, values: Values) -> Floats:
        """Return the `derivatives` for a weight of one, and then the score of log φ."""
        precision, totals = values["precision"] * np.ones(len(y)), np.zeros((4, *eta.shape))
        shares = (1.0, y, np.log(y)), (-1.0, 1 - y, np.log1p(-y))
        by_set, log_precision = totals.reshape(4, -1, len(y)), np.log(precision)
        for place, line in enumerate(eta.reshape(-1, len(y))):
            for (sign, share, log_share), link in zip(shares, self.link.both(line), strict=True):
                parts = _of_shape(precision * share, log_share, precision, log_precision, *link)
                parts[1] *= sign
                by_set[:, place] += parts
        return totals

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        totals = self._totals(y, eta, values)[:3]
        totals *= weights
        return RowDerivatives(*totals)

    def parameter_scores(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, average: Average
    ) -> dict[str, Floats]:
        return {"precision": weights * average(self._totals(y, eta, values)[3])}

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
def _of_shape(
    saturated: Floats,
    log_share: Floats,
    precision: Floats,
    log_precision: Floats,
    log_mean: Floats,
    rate: Floats,
    bend: Floats,
) -> Floats:
    """Return one shape's part in the totals. It would be `saturated` if its mean were its share."""
    parts, shape = np.empty((4, len(rate))), np.empty(len(rate))
    loglik, score, information, in_precision = parts[0], parts[1], parts[2], parts[3]
    for row in range(len(rate)):
        shape[row] = precision[row] * exp_of_minus(-log_mean[row])
    for row in range(len(rate)):
        log_shape = log_precision[row] + max(log_mean[row], -700.0)
        loglik[row], score[row], information[row] = stirling_at(shape[row], log_shape)
    for row in range(len(rate)):
        error, first, second = loglik[row], score[row], information[row]
        gap, excess = shape[row] * (log_share[row] - log_mean[row]), shape[row] - saturated[row]
        slope = gap + 0.5 - first  # in the log of the mean
        loglik[row], score[row] = gap + excess + log_mean[row] / 2 - error, slope * rate[row]
        information[row] = (shape[row] - gap + first + second) * rate[row] ** 2 + slope * bend[row]
        in_precision[row] = gap + excess - first
    return parts
