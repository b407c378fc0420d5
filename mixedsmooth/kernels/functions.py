"""Kernel functions of u = (t - t₀)/h."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats

_EDGE = 1 + 1e-9  # a value on the edge of a flat window is inside it, whatever the rounding


@dataclass(frozen=True)
class Kernel:
    """A kernel, which integrates to one.

    Attributes
    ----------
    roughness, second_moment : ∫K² and ∫u²K
    reach : the half-width of a compact kernel that smooths about as much
    tail : values nearer than this carry enough weight to rest a fit on
    support : values farther than this carry none
    """

    function: Callable[[Floats], Floats]
    roughness: float
    second_moment: float
    reach: float = 1.0
    tail: float = 1 - 1e-6
    support: float = 1.01

    @property
    def is_signed(self) -> bool:
        """Whether the kernel takes negative values."""
        return self.second_moment == 0


def _epanechnikov(u: Floats) -> Floats:
    return 0.75 * np.maximum(1 - u * u, 0.0)


def _biweight(u: Floats) -> Floats:
    return 15 / 16 * np.maximum(1 - u * u, 0.0) ** 2


def _triangular(u: Floats) -> Floats:
    return np.maximum(1 - np.abs(u), 0.0)


def _uniform(u: Floats) -> Floats:
    return 0.5 * (np.abs(u) <= _EDGE)


def _decay(exponent: Floats) -> Floats:
    """Return exp(-exponent), made zero far below rounding error to keep products sparse."""
    return np.exp(-np.minimum(exponent, 60.0)) * (exponent < 60.0)


def _gaussian(u: Floats) -> Floats:
    return _decay(u * u / 2) / math.sqrt(2 * math.pi)


def _laplace(u: Floats) -> Floats:
    return _decay(np.abs(u)) / 2


def _silverman(u: Floats) -> Floats:
    distance = np.abs(u) / math.sqrt(2)
    return _decay(distance) * np.sin(distance + math.pi / 4) / 2


KERNELS = {
    "epanechnikov": Kernel(_epanechnikov, 3 / 5, 1 / 5),
    "biweight": Kernel(_biweight, 5 / 7, 1 / 7),
    "triangular": Kernel(_triangular, 2 / 3, 1 / 6),
    "uniform": Kernel(_uniform, 1 / 2, 1 / 3, tail=_EDGE),
    "gaussian": Kernel(_gaussian, 0.5 / math.sqrt(math.pi), 1.0, reach=2.2, tail=4.5, support=11.0),
    "laplace": Kernel(_laplace, 1 / 4, 2.0, reach=3.0, tail=10.0, support=60.0),
    "silverman": Kernel(_silverman, 3 / (8 * math.sqrt(2)), 0.0, reach=2.5, tail=2.5, support=85.0),
}
