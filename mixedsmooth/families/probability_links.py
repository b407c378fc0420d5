"""Link functions for a probability."""

import math
from abc import abstractmethod

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.families.links import Link, Taylor, bounded_exp
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.elementary import exp_of_minus, log_one_plus


class ProbabilityLink(Link):
    """A link for a probability, written in logarithms so that both tails keep their digits."""

    @abstractmethod
    def log_event(self, eta: Floats) -> Taylor:
        """Return log μ, its derivative in η, and minus its second derivative."""

    def log_no_event(self, eta: Floats) -> Taylor:
        """Return log(1 - μ), its derivative in -η, and minus its second derivative."""
        return self.log_event(-eta)

    def both(self, eta: Floats) -> tuple[Taylor, Taylor]:
        """Return `log_event` and `log_no_event`."""
        return self.log_event(eta), self.log_no_event(eta)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(self.log_event(eta)[0])

    def derivative(self, eta: Floats) -> Floats:
        log_mean, rate, _ = self.log_event(eta)
        return np.exp(log_mean) * rate


class Logit(ProbabilityLink):
    """The logit link, under which η is the log odds."""

    name = "logit"

    def __call__(self, mean: float) -> float:
        return float(special.logit(mean))

    def log_event(self, eta: Floats) -> Taylor:
        rest = special.expit(-eta)
        return special.log_expit(eta), rest, rest * special.expit(eta)

    def both(self, eta: Floats) -> tuple[Taylor, Taylor]:
        parts = _both_logits(np.require(eta, float, ["C", "W"]).ravel())
        log_event, log_rest, event, rest, product = parts.reshape(5, *eta.shape)
        return (log_event, rest, product), (log_rest, event, product)


class Probit(ProbabilityLink):
    """The probit link, under which η is the normal quantile of μ."""

    name, gives_log_ratios = "probit", False

    def __call__(self, mean: float) -> float:
        return float(special.ndtri(mean))

    def log_event(self, eta: Floats) -> Taylor:
        ratio = math.sqrt(2 / math.pi) / special.erfcx(-np.minimum(eta, 30.0) / math.sqrt(2))
        return special.log_ndtr(eta), ratio, ratio * (eta + ratio)


class CLogLog(ProbabilityLink):
    """The complementary log-log link: η is the log of the cumulative hazard, -log(1 - μ)."""

    name = "cloglog"

    def __call__(self, mean: float) -> float:
        return math.log(-math.log1p(-mean))

    def log_event(self, eta: Floats) -> Taylor:
        hazard = bounded_exp(eta)
        ratio = 1 / special.exprel(np.minimum(hazard, 600.0))
        return np.log(-np.expm1(-hazard)), ratio, ratio * np.maximum(hazard + ratio - 1, 0.0)

    def log_no_event(self, eta: Floats) -> Taylor:
        hazard = bounded_exp(eta)
        return -hazard, hazard, hazard


class LogProbability(ProbabilityLink):
    """The log link for a probability, under which a difference in η is a log risk ratio."""

    name, bounds = "log", (-math.inf, 0.0)

    def __call__(self, mean: float) -> float:
        return math.log(mean)

    def inverse(self, eta: Floats) -> Floats:
        return bounded_exp(eta)

    derivative = inverse

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        return bounded_exp(eta + variance / 2)

    def log_event(self, eta: Floats) -> Taylor:
        return eta, np.ones(eta.shape), np.zeros(eta.shape)

    def log_no_event(self, eta: Floats) -> Taylor:
        rest = -np.expm1(eta)
        odds = bounded_exp(eta) / rest
        return np.log(rest), odds, odds / rest


class Risk(ProbabilityLink):
    """The identity link for a probability, under which a difference in η is one of risks."""

    name, gives_log_ratios, bounds = "identity", False, (0.0, 1.0)

    def __call__(self, mean: float) -> float:
        return mean

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def derivative(self, eta: Floats) -> Floats:
        return np.ones(np.shape(eta))

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        return eta

    def unit(self, y: Floats) -> float:
        return float(min(np.mean(y), 1 - np.mean(y))) / 2

    def log_event(self, eta: Floats) -> Taylor:
        return np.log(eta), 1 / eta, eta**-2

    def log_no_event(self, eta: Floats) -> Taylor:
        return self.log_event(1 - eta)


@compiled
def _both_logits(eta: Floats) -> Floats:
    """Return log μ, log(1 - μ), μ, 1 - μ and their product, with one exponential for them all."""
    parts = np.empty((5, len(eta)))
    log_event, log_rest, event, rest, product = parts[0], parts[1], parts[2], parts[3], parts[4]
    # A loop runs on several rows at once only if it writes to few arrays.
    for row in range(len(eta)):
        product[row] = exp_of_minus(abs(eta[row]))
    for row in range(len(eta)):
        log_larger = -log_one_plus(product[row])
        log_event[row] = log_larger + min(eta[row], 0.0)
        log_rest[row] = log_larger - max(eta[row], 0.0)
    for row in range(len(eta)):
        larger = 1 / (1 + product[row])
        event[row] = larger if eta[row] > 0 else product[row] * larger
        rest[row] = product[row] * larger if eta[row] > 0 else larger
    for row in range(len(eta)):
        product[row] = event[row] * rest[row]
    return parts
