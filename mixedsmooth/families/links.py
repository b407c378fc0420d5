"""Link functions g, with g(μ) = η. Those for a probability are in probability_links.py."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.exceptions import InputError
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

    Attributes
    ----------
    gives_log_ratios : whether exp of a difference in η can mean something, such as an odds ratio
    bounds : between which η must lie for the mean to be in its range
    """

    name: ClassVar[str]
    gives_log_ratios: ClassVar[bool] = True
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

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
        deviation = np.sqrt(variance)
        rule = rule_for_means(deviation)
        return sum((mass * self.inverse(eta + deviation * x) for x, mass in rule), 0 * eta)

    def unit(self, y: Floats) -> float:
        """Return a change in η that matters, for that response."""
        return 1.0

    @property
    def is_bounded(self) -> bool:
        """Whether some values of η put the mean out of its range."""
        return self.bounds != Link.bounds

    def admits(self, eta: Floats, margin: float = 0.0) -> Bools:
        """Mark the values of η that are more than `margin` inside the bounds."""
        return (self.bounds[0] + margin < eta) & (eta < self.bounds[1] - margin)

    def inside(self, eta: Floats) -> Floats:
        """Return η, with any value that is past a bound moved to just within it."""
        low, high = self.bounds
        return (
            np.clip(eta, low + 1e-30, high - 1e-30 - 1e-16 * (high == 1))
            if self.is_bounded
            else eta
        )


def rule_for_means(deviations: Floats) -> list[tuple[float, float]]:
    """Return normal nodes and their masses, for a mean over effects with those deviations."""
    # With steps of at most 0.3 in η, this is exact to about ten digits.
    return [*zip(*trapezium_rule(8, 33 + int(54 * deviations.max(initial=0.0))), strict=True)]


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


class PositiveLink(Link):
    """A link for a positive mean, through which a family that is written in log μ can pass."""

    @abstractmethod
    def log_mean(self, eta: Floats) -> Floats:
        """Return log μ."""

    @abstractmethod
    def log_rate(self, eta: Floats) -> Floats | float:
        """Return the derivative of log μ in η."""

    @abstractmethod
    def chained(self, eta: Floats, in_log_mean: Taylor) -> Taylor:
        """Take a function's derivatives in log μ to those in η."""


class Log(PositiveLink):
    """The log link, η = log μ."""

    name = "log"

    def __call__(self, mean: float) -> float:
        return math.log(mean)

    def inverse(self, eta: Floats) -> Floats:
        return bounded_exp(eta)

    derivative = inverse

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        return bounded_exp(eta + variance / 2)

    def log_mean(self, eta: Floats) -> Floats:
        return eta

    def log_rate(self, eta: Floats) -> float:
        return 1.0

    def chained(self, eta: Floats, in_log_mean: Taylor) -> Taylor:
        return in_log_mean


class Power(PositiveLink):
    """A link under which μ is a `power` of η, which must then be positive."""

    power: ClassVar[int]
    gives_log_ratios, bounds = False, (0.0, math.inf)

    def __call__(self, mean: float) -> float:
        return mean ** (1 / self.power)

    def inverse(self, eta: Floats) -> Floats:
        return eta ** float(self.power)

    def derivative(self, eta: Floats) -> Floats:
        return self.power * eta ** (self.power - 1.0)

    def unit(self, y: Floats) -> float:
        mean = float(np.mean(y))
        return self(mean) * min(float(np.std(y)) / mean, 1.0) / abs(self.power)

    def log_mean(self, eta: Floats) -> Floats:
        return self.power * np.log(eta)

    def log_rate(self, eta: Floats) -> Floats:
        return self.power / eta

    def chained(self, eta: Floats, in_log_mean: Taylor) -> Taylor:
        (value, slope, bend), rate = in_log_mean, self.log_rate(eta)
        return value, slope * rate, rate * (bend * rate + slope / eta)


class PositiveIdentity(Power):
    """The identity link for a positive mean."""

    name, power = "identity", 1

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        return eta


class SquareRoot(Power):
    """The square-root link, η = √μ."""

    name, power = "sqrt", 2

    def inverse(self, eta: Floats) -> Floats:
        return np.maximum(eta, 0.0) ** 2  # so that an interval's ends stay in order

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        return self.inverse(eta) + variance


class Inverse(Power):
    """The inverse link, η = 1/μ."""

    name, power = "inverse", -1

    def inverse(self, eta: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return 1 / np.maximum(eta, 0.0)

    def averaged(self, eta: Floats, variance: Floats) -> Floats:
        if np.any(variance):
            raise InputError(
                "Under the inverse link there is no marginal mean, because 1/η has none when η is "
                "normal. Use scale='response', or the log link."
            )
        return self.inverse(eta)


@dataclass(frozen=True)
class Between(Link):
    """The logit of the share of the way from `low` to `high`."""

    name, gives_log_ratios = "scaled logit", False
    low: float
    high: float

    def __call__(self, mean: float) -> float:
        return float(special.logit(np.clip((mean - self.low) / (self.high - self.low), 0, 1)))

    def inverse(self, eta: Floats) -> Floats:
        return self.low + (self.high - self.low) * special.expit(eta)

    def derivative(self, eta: Floats) -> Floats:
        return (self.high - self.low) * special.expit(eta) * special.expit(-eta)
