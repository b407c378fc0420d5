"""Link functions g, with g(μ) = η."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.families.normal import trapezium_rule

# A function's value, its first derivative, and minus its second.
Taylor: TypeAlias = tuple[Floats, Floats, Floats]
_LARGEST = 100.0  # of η inside an exponential


def bounded_exp(eta: Floats) -> Floats:
    """Return exp(η), kept far enough from overflow that its square is finite too."""
    return np.exp(np.clip(eta, -_LARGEST, _LARGEST))


@dataclass(frozen=True)
class Link(ABC):
    """A link function, whose `name` is what `link=` calls it.

    It `gives_log_ratios` if exp of a difference in η can mean something, such as an odds ratio.
    """

    name: ClassVar[str]
    gives_log_ratios: ClassVar[bool] = True

    @abstractmethod
    def __call__(self, mean: float) -> float:
        """Return the η at which the mean is `mean`."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """Return the mean at `eta`."""

    @abstractmethod
    def derivative(self, eta: Floats) -> Floats:
        """Return the derivative of the mean in η."""

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        """Return the mean, averaged over a normal effect with that `variance` added to η."""
        # With steps of at most 0.3 in η, this is exact to about ten digits.
        deviation = np.sqrt(variance)
        rule = zip(*trapezium_rule(8, 33 + int(54 * deviation.max(initial=0.0))), strict=True)
        return sum((mass * self.inverse(eta + deviation * x) for x, mass in rule), 0 * eta)

    def unit(self, y: Floats) -> float:
        """Return a change in η that matters, for that response."""
        return 1.0


class Identity(Link):
    """The identity link, η = μ."""

    name = "identity"

    def __call__(self, mean: float) -> float:
        return mean

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def derivative(self, eta: Floats) -> Floats:
        return np.ones(np.shape(eta))

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        return eta

    def unit(self, y: Floats) -> float:
        return float(np.std(y))


class Log(Link):
    """The log link, η = log μ."""

    name = "log"

    def __call__(self, mean: float) -> float:
        return math.log(mean)

    def inverse(self, eta: Floats) -> Floats:
        return bounded_exp(eta)

    derivative = inverse

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        return bounded_exp(eta + variance / 2)


class ProbabilityLink(Link):
    """A link for a probability, written in logarithms so that both tails keep their digits."""

    @abstractmethod
    def log_event(self, eta: Floats) -> Taylor:
        """Return log μ, its derivative in η, and minus its second derivative."""

    def log_no_event(self, eta: Floats) -> Taylor:
        """Return log(1 - μ), its derivative in -η, and minus its second derivative."""
        return self.log_event(-eta)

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
