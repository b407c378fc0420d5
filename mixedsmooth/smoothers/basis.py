"""What the design needs of a basis for one curve."""

import math
from abc import ABC, abstractmethod

import numpy as np

from mixedsmooth.arrays import Floats, Sparse


class Basis(ABC):
    """Functions of t that, with the polynomials of degree below `order`, span the curve.

    `is_fixed` says whether their coefficients are fixed effects, estimated by plain least squares.
    """

    order: int
    degree: int
    size: int
    is_fixed = True

    @abstractmethod
    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        """The functions or their derivatives at `t`, of shape (len(t), size)."""


class Polynomials:
    """The powers of t below `order`: standardised and, after the constant, centred over `t`."""

    def __init__(self, t: Floats, order: int) -> None:
        self.order = order
        self.centre = float(t.mean())
        self.spread = float(t.std())
        self._means = np.zeros(order)
        self._means[1:] = self.evaluate(t)[:, 1:].mean(axis=0)

    def evaluate(self, t: Floats, derivative: int = 0) -> Floats:
        x = (t - self.centre) / self.spread
        values = np.zeros((len(t), self.order))
        for power in range(derivative, self.order):
            values[:, power] = math.perm(power, derivative) * x ** (power - derivative)
        return values / self.spread**derivative if derivative else values - self._means
