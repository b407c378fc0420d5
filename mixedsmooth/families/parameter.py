"""A family's own parameters, such as a dispersion or a power."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.box import Box
from mixedsmooth.families.links import Link, Log

# The value of each of a family's parameters, by name. One that has a formula is an array by row.
Values: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Parameter:
    """One of a family's parameters. It is estimated on its `link` scale.

    Attributes
    ----------
    is_dispersion : whether it only multiplies the variance, as a GEE's working covariance does
    negligible, vast : an estimate below the first is tried at `lower`, and one above the second at
        `upper`
    at_lower, at_upper : the warning for an estimate at that bound, if the plain one would not do
    diverged : why there is no fit, if an estimate at `upper` means that
    vanished : what it means if a formula takes it to zero, where that limit is a model too
    """

    name: str
    start: float
    lower: float
    upper: float
    link: Link = field(default_factory=Log)
    is_dispersion: bool = False
    negligible: float = 0.0
    vast: float = math.inf
    at_lower: str = ""
    at_upper: str = ""
    diverged: str = ""
    vanished: str = ""

    @property
    def box(self) -> Box:
        """The start and the bounds, on the link's scale."""
        return Box.of([self.link(self.start)], self.link(self.lower), self.link(self.upper))

    def limits(self, value: float) -> list[str]:
        """Return a sentence if that estimate is at a bound."""
        plain = f"{self.name} is at its bound, {value:.4g}."
        if self.link(value) < self.link(self.lower) + 0.01:
            return [self.at_lower or plain]
        return [self.at_upper or plain] if self.is_at_upper(value) and not self.diverged else []

    def is_at_upper(self, value: float) -> bool:
        """Say whether an estimate is at its upper bound."""
        return self.link(value) > self.link(self.upper) - 0.01

    def near_limits(self, value: float) -> Iterator[Floats]:
        """Yield any bound that an estimate has all but reached, on the link's scale."""
        if self.negligible and value < self.negligible:
            yield self.box.lower
        if value > self.vast:
            yield self.box.upper


def values_at(values: Values, rows: Any) -> Values:
    """Return the values for some of the rows."""
    return {name: value[rows] if np.ndim(value) else value for name, value in values.items()}
