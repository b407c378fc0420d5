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
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.options import require_choice

# A function's value, its slope, and its curvature with the sign changed.
RowDerivatives: TypeAlias = tuple[Floats, Floats, Floats]
Chances: TypeAlias = tuple[Floats, Floats] | None

_LARGEST = 100.0  # of η inside an exponential


def _exp(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -_LARGEST, _LARGEST))


def binary_chances(y: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """P(Y < y) and P(Y ≤ y)."""
    return (1 - mean) * y, 1 - mean * (1 - y)


def _steps(up_to: Callable[[Floats], Floats], counts: Floats) -> Chances:
    counts = np.rint(counts)
    return np.where(counts > 0, up_to(np.maximum(counts - 1, 0)), 0.0), up_to(counts)


def hermite_rule(count: int) -> tuple[Floats, Floats]:
    """Nodes, and log weights for an integrand that includes its own normal density."""
    nodes, masses = special.roots_hermitenorm(count)
    return nodes, np.log(masses / masses.sum()) + nodes**2 / 2


def _logistic(eta: Floats) -> RowDerivatives:
    rest = special.expit(-eta)
    return special.log_expit(eta), rest, rest * special.expit(eta)


def _expand_logit(y: Floats, weights: Floats, eta: Floats) -> RowDerivatives:
    """One exponential serves both outcomes. NumPy's is quicker than a compiled loop's."""
    if not y.shape == weights.shape == eta.shape:
        y, weights, eta = map(np.array, np.broadcast_arrays(y, weights, eta))
    shape = eta.shape
    y, weights, eta = (np.require(own, float, ["C", "W"]).ravel() for own in (y, weights, eta))
    small = np.exp(-np.abs(eta))
    value, score, information = _logit_parts(y, weights, eta, small, np.log(1 + small)).reshape(
        3, *shape
    )
    return value, score, information


@compiled
def _logit_parts(y: Floats, weights: Floats, eta: Floats, small: Floats, logs: Floats) -> Floats:
    parts = np.empty((3, len(eta)))
    for row in range(len(eta)):
        larger = 1 / (1 + small[row])
        smaller = small[row] * larger
        # The share of the trials that had the less likely outcome, and that outcome's side.
        side = math.copysign(1.0, -eta[row])
        surprises = (1 - side) / 2 + side * y[row]
        parts[0, row] = -weights[row] * (logs[row] + surprises * abs(eta[row]))
        parts[1, row] = weights[row] * side * (surprises - smaller)
        parts[2, row] = weights[row] * smaller * larger
    return parts


def _normal(eta: Floats) -> RowDerivatives:
    ratio = math.sqrt(2 / math.pi) / special.erfcx(-np.minimum(eta, 30.0) / math.sqrt(2))
    return special.log_ndtr(eta), ratio, ratio * (eta + ratio)


def _hazard(eta: Floats) -> RowDerivatives:
    rate = _exp(eta)
    ratio = 1 / special.exprel(np.minimum(rate, 600.0))
    return np.log(-np.expm1(-rate)), ratio, ratio * np.maximum(rate + ratio - 1, 0.0)


def _survival(minus_eta: Floats) -> RowDerivatives:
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
    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> RowDerivatives:
        """Each row's log likelihood less `constant`, its score, and its observed information."""

    @abstractmethod
    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float: ...

    @abstractmethod
    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        """The expected one."""

    @abstractmethod
    def variance(self, weights: Floats, eta: Floats, dispersion: float) -> Floats: ...

    @abstractmethod
    def chances(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Chances:
        """P(Y < y) and P(Y ≤ y). None if the weights leave the rows with no distribution."""


class Binomial(Family):
    name, links = "binomial", ("logit", "probit", "cloglog")
    wanted = (
        "between 0 and 1. For counts of successes, give their share, with the trials as weights"
    )

    def _sides(self, eta: Floats) -> tuple[RowDerivatives, RowDerivatives]:
        """log P(event) in η, and log P(no event) in -η."""
        sides: dict[str, tuple[Callable[[Floats], RowDerivatives], ...]] = {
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

    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> RowDerivatives:
        if self.link == "logit":
            return _expand_logit(y, weights, eta)
        events, others = weights * y, weights * (1 - y)
        (a, b, c), (d, e, f) = self._sides(eta)
        return events * a + others * d, events * b - others * e, events * c + others * f

    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float:
        is_mixed = (y > 0) & (y < 1)  # otherwise there is one way
        y, weights = y[is_mixed], weights[is_mixed]
        ways = -special.betaln(weights * y + 1, weights * (1 - y) + 1) - np.log1p(weights)
        return float(ways.sum())

    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        if self.link == "logit":
            small = np.exp(-np.abs(eta))
            return weights * small / (1 + small) ** 2
        event, none = self._sides(eta)
        return weights * event[1] * none[1]

    def variance(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        event, none = self._sides(eta)
        return np.exp(event[0] + none[0]) / weights

    def chances(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Chances:
        if not np.allclose([weights, y * weights], np.rint([weights, y * weights]), 0, 0.01):
            return None
        trials, mean = np.rint(weights).astype(int), self.mean(eta)
        if np.all(trials == 1):
            return binary_chances(y, mean)
        return _steps(lambda k: special.bdtr(k, trials, mean), y * weights)


class Poisson(Family):
    name, wanted = "poisson", "a count, zero or more"

    def is_in_range(self, y: Floats) -> Bools:
        return y >= 0

    def counts(self, y: Floats, weights: Floats) -> Floats:
        return y

    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> RowDerivatives:
        # Measured from the saturated fit, so that large counts keep their digits.
        mean, gap = _exp(eta), eta - np.log(np.where(y > 0, y, 1.0))
        return weights * (y * gap - (mean - y)), weights * (y - mean), weights * mean

    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float:
        return float(weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))

    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        return weights * _exp(eta)

    def variance(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        return _exp(eta) ** 2 / self.information(weights, eta, dispersion)

    def _up_to(self, count: Floats, eta: Floats, dispersion: float) -> Floats:
        return special.pdtr(count, _exp(eta))

    def chances(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Chances:
        if np.any(weights != 1):
            return None
        return _steps(lambda count: self._up_to(count, eta, dispersion), y)


def _log_odds(mean: Floats, alpha: float) -> Floats:
    """log(1 + 1/αμ), in which form large counts keep their digits."""
    return np.log1p(1 / (alpha * np.maximum(mean, 1e-100)))


def _stirling_error(x: Floats) -> Floats:
    """What Stirling's formula leaves of log Γ(x)."""
    direct = special.gammaln(x) - (x - 0.5) * np.log(x) + x - math.log(2 * math.pi) / 2
    square = x**-2
    return np.where(x < 40, direct, (1 / 12 - square * (1 / 360 - square / 1260)) / x)


class NegativeBinomial(Poisson):
    """The variance is μ + αμ²."""

    name, dispersion = "negative_binomial", "alpha"

    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> RowDerivatives:
        mean, spread, own = _exp(eta), 1 + dispersion * _exp(eta), 1 + dispersion * y
        excess = np.log1p(dispersion * mean) - np.log1p(dispersion * y)
        value = y * (_log_odds(y, dispersion) - _log_odds(mean, dispersion)) - excess / dispersion
        return weights * value, weights * (y - mean) / spread, weights * mean * own / spread**2

    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float:
        # As a correction to Poisson's, it stays smooth to the last digit as α goes to zero.
        size = np.array([1 / dispersion])
        extra = _stirling_error(size + y) - _stirling_error(size) - np.log1p(dispersion * y) / 2
        return super().constant(y, weights, dispersion) + float(weights @ extra)

    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        return weights * _exp(eta) / (1 + dispersion * _exp(eta))

    def _up_to(self, count: Floats, eta: Floats, dispersion: float) -> Floats:
        return special.betainc(1 / dispersion, count + 1, 1 / (1 + dispersion * _exp(eta)))


class Gamma(Family):
    """The variance is the scale times μ², over the weight."""

    name, dispersion, wanted = "gamma", "scale", "positive"

    def is_in_range(self, y: Floats) -> Bools:
        return y > 0

    def expand(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> RowDerivatives:
        shape, gap = weights / dispersion, np.log(y) - eta
        ratio = _exp(gap)
        return shape * (gap - ratio + 1), shape * (ratio - 1), shape * ratio

    def constant(self, y: Floats, weights: Floats, dispersion: float) -> float:
        shape = weights / dispersion
        return float(np.sum(shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y)))

    def information(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        return weights / dispersion * np.ones(eta.shape)

    def variance(self, weights: Floats, eta: Floats, dispersion: float) -> Floats:
        return _exp(eta) ** 2 * dispersion / weights

    def chances(self, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Chances:
        share = special.gammainc(weights / dispersion, y * weights / dispersion / _exp(eta))
        return share, share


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
