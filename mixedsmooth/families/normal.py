"""Rules for an expectation over a standard normal."""

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats


def hermite_rule(count: int) -> tuple[Floats, Floats]:
    """Return the nodes and masses of the Gauss-Hermite rule, which suits a smooth integrand."""
    nodes, masses = special.roots_hermitenorm(count)
    return nodes, masses / masses.sum()


def trapezium_rule(reach: float, count: int) -> tuple[Floats, Floats]:
    """Return even nodes between ±`reach` and their masses, which suit an integrand like a step."""
    nodes = np.linspace(-reach, reach, count)
    return nodes, special.softmax(-(nodes**2) / 2)
