"""What the design needs of a basis for one curve."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import eigh

from mixedsmooth.arrays import Floats, Sparse


class Polynomials:
    """The powers of t below `order`: standardised and, after the constant, centred over `t`."""

    names: tuple[str, ...] = ("constant", "linear part", "quadratic part", "cubic part")

    def __init__(self, t: Floats, order: int) -> None:
        self.order = order
        self._centre, self._spread = t.mean(axis=0), t.std(axis=0)
        self._means = np.zeros(order)
        self._means[1:] = self.evaluate(t)[:, 1:].mean(axis=0)

    def centre_on(self, means: Floats) -> None:
        """Move the centring to other rows, over which the functions now have these means."""
        self._means[1:] += means[1:]

    def powers(self, t: Floats) -> Floats:
        """The same span in the user's own units and origin."""
        powers = np.ones((self.order, len(t)))
        for power in range(1, self.order):
            powers[power] = powers[power - 1] * t
        return powers.T

    def log_scales(self) -> Floats:
        """How much larger each of `powers` is than its standardised form."""
        return np.log(self.powers(self._spread[None])[0])

    def evaluate(self, t: Floats, derivative: int = 0) -> Floats:
        values = self.powers((t - self._centre) / self._spread)
        if not derivative:
            return values - self._means
        factors = [math.perm(power, derivative) for power in range(self.order)]
        return np.roll(values, derivative, axis=1) * factors / self._spread**derivative


class Basis(ABC):
    """Functions of t that, with `order` polynomials, span the curve.

    `is_fixed` says whether their coefficients are fixed effects, estimated by plain least squares.
    """

    order: int
    degree: int
    size: int
    is_fixed = True

    @abstractmethod
    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        """The functions or their derivatives at `t`, of shape (len(t), size)."""

    def polynomials(self, t: Floats) -> Polynomials:
        return Polynomials(t, self.order)


class PenalisedBasis(Basis):
    """A basis with one penalty for each direction. Their weighted sum is positive definite.

    Attributes
    ----------
    roughness_order : the derivative that is penalised
    units : what takes each penalty's quadratic form to the roughness in the user's units
    """

    is_fixed = False
    roughness_order: int
    units: tuple[float, ...]

    @property
    @abstractmethod
    def penalties(self) -> tuple[Sparse, ...]: ...

    @abstractmethod
    def log_determinant(self, log_weights: Floats) -> float:
        """Of the weighted sum of the penalties."""

    @abstractmethod
    def independent(self, log_weights: Floats) -> tuple[Floats, Floats]:
        """Combinations of the functions that the prior makes independent, and their variances."""

    def split(self, log_weights: Floats, coefficients: Floats) -> list[Floats]:
        """The parts of a vector or matrix that each penalty answers for: S⁻¹S_k times it."""
        return [coefficients]


def principal_components(basis: PenalisedBasis, gram: Floats, count: int | None = None) -> Floats:
    """Combinations of the functions with independent, standard normal coefficients in the prior.

    They are orthogonal under `gram`, largest first, and leave out any that it does not see. A
    surface is taken to be equally smooth in both directions.
    """
    mixes, variances = basis.independent(np.zeros(len(basis.units)))
    mixes = mixes * np.sqrt(variances)
    wanted = [basis.size - min(count or basis.size, basis.size), basis.size - 1]
    sizes, turn = eigh(mixes.T @ gram @ mixes, subset_by_index=wanted)
    return (mixes @ turn)[:, sizes > 1e-13 * sizes[-1]][:, ::-1]
