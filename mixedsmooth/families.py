"""The distributions of a response that is not Gaussian, as functions of the linear predictor η.

Every log likelihood here is concave in η, so Newton's weights are positive.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.exceptions import require_choice

# A function's value, its slope, and its curvature with the sign changed.
Expansion: TypeAlias = tuple[Floats, Floats, Floats]

_LARGEST = 100.0  # of η inside an exponential


def _exp(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -_LARGEST, _LARGEST))


def _logistic(eta: Floats) -> Expansion:
    rest = special.expit(-eta)
    return special.log_expit(eta), rest, rest * special.expit(eta)


def _normal(eta: Floats) -> Expansion:
    ratio = math.sqrt(2 / math.pi) / special.erfcx(-np.minimum(eta, 30.0) / math.sqrt(2))
    return special.log_ndtr(eta), ratio, ratio * (eta + ratio)


def _hazard(eta: Floats) -> Expansion:
    rate = _exp(eta)
    ratio = 1 / special.exprel(np.minimum(rate, 600.0))
    return np.log(-np.expm1(-rate)), ratio, ratio * np.maximum(rate + ratio - 1, 0.0)


def _survival(minus_eta: Floats) -> Expansion:
    rate = _exp(-minus_eta)
    return -rate, rate, rate


@dataclass(frozen=True)
class Family(ABC):
    """`weights` are the prior ones. A family with a `dispersion` parameter names it.

    Attributes
    ----------
    wanted : what the response must be, for a message
    """

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)
    dispersion: ClassVar[str | None] = None
    wanted: ClassVar[str]
    link: str

    def mean(self, eta: Floats) -> Floats:
        return _exp(eta)

    def slope(self, eta: Floats) -> Floats:
        """Of the mean."""
        return _exp(eta)

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        """The mean, over a normal effect added to η."""
        return _exp(eta + variance / 2)

    def predictor(self, mean: float) -> float:
        return math.log(mean)

    @abstractmethod
    def is_in_range(self, y: Floats) -> Bools: ...

    def counts(self, y: Floats, weights: Floats) -> Floats | None:
        """What the likelihood needs to be whole numbers."""
        return None

    @abstractmethod
    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Expansion:
        """Each row's log likelihood less `constant`, its score, and its observed information."""

    @abstractmethod
    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float: ...

    @abstractmethod
    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        """The expected one."""


class Binomial(Family):
    name, links = "binomial", ("logit", "probit", "cloglog")
    wanted = (
        "between 0 and 1. For counts of successes, give their share, with the trials as weights"
    )

    def _sides(self, eta: Floats) -> tuple[Expansion, Expansion]:
        """log P(event) in η, and log P(no event) in -η."""
        sides: dict[str, tuple[Callable[[Floats], Expansion], ...]] = {
            "logit": (_logistic, _logistic),
            "probit": (_normal, _normal),
            "cloglog": (_hazard, _survival),
        }
        event, none = sides[self.link]
        return event(eta), none(-eta)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(self._sides(eta)[0][0])

    def slope(self, eta: Floats) -> Floats:
        log_mean, rate, _ = self._sides(eta)[0]
        return np.exp(log_mean) * rate

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        # The trapezium rule, with steps of at most 0.3 in η, is exact to about ten digits.
        deviation = np.sqrt(variance)
        nodes = np.linspace(-8, 8, 33 + int(54 * deviation.max(initial=0.0)))
        masses = special.softmax(-(nodes**2) / 2)
        parts = (
            mass * self.mean(eta + deviation * x) for x, mass in zip(nodes, masses, strict=True)
        )
        return sum(parts, np.zeros(len(eta)))

    def predictor(self, mean: float) -> float:
        if self.link == "cloglog":
            return math.log(-math.log1p(-mean))
        return float((special.logit if self.link == "logit" else special.ndtri)(mean))

    def is_in_range(self, y: Floats) -> Bools:
        return (y >= 0) & (y <= 1)

    def counts(self, y: Floats, weights: Floats) -> Floats:
        return np.where((y == 0) | (y == 1), y, y * weights)

    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Expansion:
        events, others = weights * y, weights * (1 - y)
        if self.link == "logit":  # one exponential serves both sides
            small = np.exp(-np.abs(eta))
            larger = 1 / (1 + small)
            smaller, is_likely = small * larger, eta > 0
            value = weights * np.log(larger) - np.where(is_likely, others, -events) * eta
            score = np.where(is_likely, weights * smaller - others, events - weights * smaller)
            return value, score, weights * smaller * larger
        (a, b, c), (d, e, f) = self._sides(eta)
        return events * a + others * d, events * b - others * e, events * c + others * f

    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float:
        ways = -special.betaln(weights * y + 1, weights * (1 - y) + 1) - np.log1p(weights)
        return float(ways.sum())

    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        event, none = self._sides(eta)
        return weights * event[1] * none[1]


class Poisson(Family):
    name, wanted = "poisson", "a count, zero or more"

    def is_in_range(self, y: Floats) -> Bools:
        return y >= 0

    def counts(self, y: Floats, weights: Floats) -> Floats:
        return y

    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Expansion:
        # Measured from the saturated fit, so that large counts keep their digits.
        mean, gap = _exp(eta), eta - np.log(np.where(y > 0, y, 1.0))
        return weights * (y * gap - (mean - y)), weights * (y - mean), weights * mean

    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float:
        return float(weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))

    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        return weights * _exp(eta)


def _log_odds(mean: Floats, alpha: float) -> Floats:
    """log(1 + 1/αμ), in which form large counts keep their digits."""
    return np.log1p(1 / (alpha * np.maximum(mean, 1e-100)))


class NegativeBinomial(Poisson):
    """The variance is μ + αμ²."""

    name, dispersion = "negative_binomial", "alpha"

    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Expansion:
        mean, spread, own = _exp(eta), 1 + dispersion * _exp(eta), 1 + dispersion * y
        excess = np.log1p(dispersion * mean) - np.log1p(dispersion * y)
        value = y * (_log_odds(y, dispersion) - _log_odds(mean, dispersion)) - excess / dispersion
        return weights * value, weights * (y - mean) / spread, weights * mean * own / spread**2

    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float:
        size, some = 1 / dispersion, np.maximum(y, 1e-300)
        ways = np.where(y > 0, -special.betaln(size, some) - np.log(some), 0.0)
        saturated = -y * _log_odds(y, dispersion) - size * np.log1p(dispersion * y)
        return float(weights @ (ways + saturated))

    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        return weights * _exp(eta) / (1 + dispersion * _exp(eta))


class Gamma(Family):
    """The variance is the scale times μ², over the weight."""

    name, dispersion, wanted = "gamma", "scale", "positive"

    def is_in_range(self, y: Floats) -> Bools:
        return y > 0

    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Expansion:
        shape, gap = weights / dispersion, np.log(y) - eta
        ratio = _exp(gap)
        return shape * (gap - ratio + 1), shape * (ratio - 1), shape * ratio

    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float:
        shape = weights / dispersion
        return float(np.sum(shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y)))

    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        return weights / dispersion * np.ones(eta.shape)


FAMILIES: dict[str, type[Family]] = {
    kind.name: kind for kind in (Binomial, Poisson, Gamma, NegativeBinomial)
}


MATCHED = "conditional_logistic"


def family_named(name: str, link: str | None) -> Family | None:
    """None for the Gaussian, and for matched sets, whose rows have no distribution of their own."""
    others = {"gaussian": ("identity",), MATCHED: ("logit",)}
    require_choice("family", name, ["gaussian", *FAMILIES, MATCHED])
    links = FAMILIES[name].links if name in FAMILIES else others[name]
    require_choice(f"For family={name!r}, link", links[0] if link is None else link, links)
    return FAMILIES[name](link or links[0]) if name in FAMILIES else None
