"""Some rows' log likelihoods as functions of η, with the derivatives that the integrals need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.families.family import Family, Parameter, RowDerivatives, Values

_STEP = 1e-4  # of a central difference, in η's unit or on a parameter's link scale


@dataclass(frozen=True)
class RowLikelihood:
    """A family at the `values` of its parameters, for the responses `y` with those `weights`.

    `unit` is a change in η that matters. `estimated` lists the parameters that are not held.
    """

    family: Family
    y: Floats
    weights: Floats
    values: Values
    unit: float
    estimated: tuple[Parameter, ...] = ()

    def __call__(self, eta: Floats) -> RowDerivatives:
        return self.family.in_mean(self.y, self.weights, eta, self.values)

    def constant(self) -> float:
        """Return the part of the log likelihood that is free of η."""
        return self.family.constant(self.y, self.weights, self.values)

    def expected(self, eta: Floats) -> Floats:
        """Return the expected information."""
        return self.family.information(self.weights, eta, self.values)

    def expected_slope(self, eta: Floats) -> Floats:
        """Return the expected information's derivative in η."""
        step = _STEP * self.unit
        return (self.expected(eta + step) - self.expected(eta - step)) / (2 * step)

    def information_slopes(self, eta: Floats, rows: RowDerivatives) -> tuple[Floats, Floats]:
        """Return w' and w'', the observed information's derivatives in η, given its `rows`."""
        if slopes := self.family.information_slopes(self.y, self.weights, eta, self.values, rows):
            return slopes
        step = _STEP * self.unit
        above, here, below = (self(eta + h).information for h in (step, 0.0, -step))
        return (above - below) / (2 * step), (above - 2 * here + below) / step**2

    def in_parameters(self, function: Callable[["RowLikelihood"], Any]) -> Floats:
        """Differentiate a sum over the rows in each estimated parameter, on its link's scale."""
        slopes = []
        for parameter in self.estimated:
            here = parameter.link(self.values[parameter.name])
            moved = [float(parameter.link.inverse(np.array(here + h))) for h in (_STEP, -_STEP)]
            above, below = (replace(self, values={**self.values, parameter.name: v}) for v in moved)
            slopes.append(np.sum(function(above) - function(below)) / (2 * _STEP))
        return np.array(slopes)
