"""The interaction of two variables without their main effects, as in Wood (2006, Biometrics).

It is the tensor product of two centred margins. So at any value of one variable, it averages zero
over the observed points' values of the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.assembly import csr_from
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.window import Compressed, compressed, entries
from mixedsmooth.smoothers.basis import Basis, Polynomials
from mixedsmooth.smoothers.knots import at_quantiles
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.smoothers.tensor import Margin, Tensor, TensorSpline

_POINTS_PER_INTERVAL = 3


class Product(Polynomials, kind="product"):
    """The constant, and the product of two variables that are each less their `centres`."""

    names = ("constant", "product term")
    is_centred, recorded = False, ("order", "_centre", "_deviation")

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


class CentredMargin(Margin, kind="centred margin"):
    """A line and a spline in one variable, each of whose functions averages zero over some values.

    `mean` is the average of those values, and `spline_means` that of each B-spline. A saved fit
    keeps no more of them, so only a margin that was made `over` them can change its knots.
    """

    free, recorded = 1, ("spline", "mean", "spline_means")
    values: Floats

    def __init__(self, spline: SmoothingSpline, mean: float, spline_means: Floats) -> None:
        self.mean, self.spline_means = mean, spline_means
        # Each function is a multiple of a B-spline and of the one before it, which cancel on
        # average. That keeps it local. The first B-spline has the constant before it.
        before = np.append(1.0, spline_means[:-1])
        self._weights = np.array([before, -spline_means]) / np.hypot(before, spline_means)
        super().__init__(spline)

    @classmethod
    def over(cls, knots: Floats, values: Floats) -> "CentredMargin":
        """Return the margin on those knots that is centred over `values`."""
        spline = SmoothingSpline(knots, 2)
        functions = spline.evaluate(values)
        means = np.bincount(functions.indices, functions.data) / len(values)
        margin = cls(spline, float(values.mean()), means)
        margin.values = values
        return margin

    def with_knots(self, knots: Floats) -> Margin:
        return self.over(knots, self.values)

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


class InteractionSpline(TensorSpline, kind="interaction"):
    """The penalised part of an interaction, on two of `CentredMargin`."""

    margins: Sequence[CentredMargin]

    def null_space(self, t: Floats) -> Polynomials:
        return Product(t, np.array([margin.mean for margin in self.margins]))

    def centred_over(self, distinct: Floats) -> Basis:
        margins = [*map(CentredMargin.over, self.knots, distinct.T)]
        return InteractionSpline(margins, self.penalty_names)

    def grid(self, distinct: Floats) -> list[Floats]:
        return [
            at_quantiles(knots, _POINTS_PER_INTERVAL * (len(knots) - 1) + 1) for knots in self.knots
        ]


@dataclass(frozen=True, eq=False)
class Interaction(Tensor):
    """The term ti(t, u): the part of a surface that s(t) + s(u) leaves out.

    At any t it averages zero over the u of the distinct points, those of all the levels of any
    `by`, and the other way about. So beside those curves its test is of additivity.
    `null="straight"` means a plane, which excludes tu too. Its options are those of `te`.
    """

    name, pools_levels = "ti", True  # or the levels' interactions would differ by main effects

    def _first_count(self, points: int) -> int:
        return max(super()._first_count(points), min(round(1.1 * points**0.25), 16))

    def surface(self, knots: list[Floats], distinct: Floats, names: list[str]) -> TensorSpline:
        return InteractionSpline([*map(CentredMargin.over, knots, distinct.T)], names)
