"""The interaction of two variables without their main effects, as in Wood (2006, Biometrics).

It is the tensor product of two centred margins. So at any value of one variable, it averages zero
over the observed points' values of the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.smoothers.basis import Basis, Polynomials
from mixedsmooth.smoothers.knots import at_quantiles
from mixedsmooth.smoothers.tensor import Margin, Tensor, TensorSpline

_POINTS_PER_INTERVAL = 3


class Product(Polynomials):
    """The constant, and the product of two variables that are each less their `centres`."""

    names = ("constant", "product term")
    is_centred = False

    def __init__(self, t: Floats, centres: Floats) -> None:
        self.order, self._centre, self._deviation = 2, centres, t.std(axis=0)

    def centre_on(self, means: Floats) -> None:
        """Leave the product as it is, since its margins are what is centred."""

    def powers(self, t: Floats) -> Floats:
        return np.column_stack([np.ones(len(t)), (t - self._centre).prod(axis=1)])

    def log_scales(self) -> Floats:
        return np.array([0.0, np.log(self._deviation).sum()])

    def evaluate(self, t: Floats, derivative: int = 0) -> Floats:
        return self.powers(t) / [1.0, self._deviation.prod()]


class CentredMargin(Margin):
    """A line and a spline in one variable, each of whose functions averages zero over `values`."""

    free = 1

    def __init__(self, knots: Floats, values: Floats) -> None:
        self._values, self.mean = values, float(values.mean())
        super().__init__(knots)

    def with_knots(self, knots: Floats) -> Margin:
        return CentredMargin(knots, self._values)

    def _combinations(self) -> Sparse:
        """Centre each B-spline by its neighbour and not by the constant, which keeps it local."""
        values, count = self.spline.evaluate(self._values), len(self._values)
        of_line = (self.mean - self.centre) / self.span
        means = np.append([1.0, of_line], np.bincount(values.indices, values.data) / count)
        own = np.arange(1, len(means))
        others = np.where(own > 2, own - 1, 0)
        sizes = np.hypot(means[own], means[others])
        entries = np.append(means[others] / sizes, -means[own] / sizes)
        entries[[0, len(own)]] = 1.0, -means[1]
        places = np.append(own, others), np.tile(own - 1, 2)
        return sparse.csr_array((entries, places))


class InteractionSpline(TensorSpline):
    """The penalised part of an interaction, on two of `CentredMargin`."""

    margins: Sequence[CentredMargin]

    def null_space(self, t: Floats) -> Polynomials:
        return Product(t, np.array([margin.mean for margin in self.margins]))

    def centred_over(self, distinct: Floats) -> Basis:
        return InteractionSpline([*map(CentredMargin, self.knots, distinct.T)], self.penalty_names)

    def grid(self, distinct: Floats) -> list[Floats]:
        return [
            at_quantiles(knots, _POINTS_PER_INTERVAL * (len(knots) - 1) + 1) for knots in self.knots
        ]


@dataclass(frozen=True, eq=False)
class Interaction(Tensor):
    """The term ti(): the part of a surface that s(t) + s(u) leaves out."""

    name, pools_levels = "ti", True  # or the levels' interactions would differ by main effects

    def _first_count(self, points: int) -> int:
        return max(super()._first_count(points), min(round(1.1 * points**0.25), 16))

    def surface(self, knots: list[Floats], distinct: Floats, names: list[str]) -> TensorSpline:
        return InteractionSpline([*map(CentredMargin, knots, distinct.T)], names)
