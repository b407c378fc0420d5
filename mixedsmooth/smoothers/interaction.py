"""The interaction of two variables without their main effects, as in Wood (2006, Biometrics).

It is the tensor product of two centred margins. So at any value of one variable, it averages zero
over the observed points' values of the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.assembly import csr_from
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.window import Compressed, compressed, entries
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

    @cached_property
    def _weights(self) -> Floats:
        """The multiples of each B-spline and of the one before it, which cancel on average.

        That keeps the functions local. The first B-spline has the constant before it.
        """
        values = self.spline.evaluate(self._values)
        means = np.bincount(values.indices, values.data) / len(self._values)
        before = np.append(1.0, means[:-1])
        return np.array([before, -means]) / np.hypot(before, means)

    def _penalty(self) -> Floats:
        mixes = np.diag(self._weights[0]) + np.diag(self._weights[1, 1:], 1)
        return np.pad(mixes.T @ self.spline.penalty.toarray() @ mixes, (1, 0))

    def evaluate(self, t: Floats) -> Sparse:
        """Return the centred line and the centred B-splines at `t`."""
        line, values = (t - self.mean) / self.span, self.spline.evaluate(t)
        values.sort_indices()
        return csr_from(*_centred(line, compressed(values), self._weights), self.spline.size + 1)


@compiled
def _centred(line: Floats, values: Compressed, weights: Floats) -> tuple[Floats, Ints, Ints]:
    """Return the entries, columns and row starts of `CentredMargin.evaluate`."""
    room, size = 2 * (len(line) + len(values.data)), weights.shape[1]
    data, indices = np.empty(room), np.empty(room, np.int32)
    starts, count = np.zeros(len(line) + 1, np.int32), 0
    for row in range(len(line)):
        data[count], data[count + 1] = line[row], weights[1, 0]
        indices[count], indices[count + 1], count = 0, 1, count + 2
        for entry in entries(values, row):
            for later in range(min(2, size - values.indices[entry])):
                function = values.indices[entry] + later
                if indices[count - 1] <= function:
                    data[count], indices[count], count = 0.0, function + 1, count + 1
                data[count - 1] += weights[later, function] * values.data[entry]
        starts[row + 1] = count
    return data[:count], indices[:count], starts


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
