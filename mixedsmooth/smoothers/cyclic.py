"""The smoothing spline on a circle, whose penalty leaves only the constant free."""

import math

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.records import Record
from mixedsmooth.smoothers import bspline
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.smoothers.wiener import IntegratedWiener

# Knots farther than this from a point say nothing more of the prior's variance there.
_REACH = 12


def phases(t: Floats, start: float, period: float) -> Floats:
    """Return `t` moved by whole periods into the one that begins at `start`."""
    offsets = np.mod(t - start, period)
    rounding = 1e-11 * period + 4 * np.spacing(np.abs(t).max(initial=abs(start)))
    return start + np.where(np.minimum(offsets, period - offsets) < rounding, 0.0, offsets)


def _continued(x: Floats, count: int) -> Floats:
    """Extend knots from 0 to 1, which are one point, by `count` of the circle's on each side."""
    laps, places = np.divmod(np.arange(-count, len(x) + count), len(x) - 1)
    return laps + x[places]


class _PeriodicBSplines:
    """One B-spline centred on each `kept` knot of `x`, whose last is the first again."""

    def __init__(self, x: Floats, order: int, kept: Ints) -> None:
        self._degree = 2 * order - 1
        self._knots = _continued(x, self._degree)
        count = len(x) - 1 + self._degree
        centres = (np.arange(count) - order + 1) % (len(x) - 1)
        self._wrapped = sparse.csr_array((np.ones(count), (np.arange(count), centres)))[:, kept]

    def evaluate(self, x: Floats, derivative: int) -> Sparse:
        """Return the functions or their derivatives at `x`, which lies between 0 and 1."""
        knots, coefficients = self._knots, self._wrapped
        for degree in range(self._degree, self._degree - derivative, -1):
            knots = knots[1:-1]
            over = (knots[degree:] - knots[:-degree]) / degree
            coefficients = bspline.differenced(coefficients, over)
        return bspline.design(knots, self._degree - derivative, x) @ coefficients


class CyclicSpline(SmoothingSpline, kind="cyclic spline"):
    """The penalised part of a periodic spline, on sorted `knots` that span less than `period`."""

    def __init__(
        self,
        knots: Floats,
        order: int,
        period: float,
        edf: float = 0.0,
        nested: list[Ints] | None = None,
    ) -> None:
        self.knots, self.order, self.roughness_order = knots, 1, order
        self.period = self._span = period
        # Cutting the circle in its widest gap keeps every clump of knots in one piece.
        self._start = knots[np.argmax(np.diff(knots, prepend=knots[-1] - period))]
        self._x = np.append(np.sort(self._standard(knots)), 1.0)
        self._prior = IntegratedWiener(_continued(self._x, _REACH), order)
        self._stack(_PeriodicBSplines, nested or self._nested(edf), np.array([0, len(knots)]))

    def record(self) -> Record:
        return super().record() | {"order": self.roughness_order, "period": self.period}

    def with_knots(self, knots: Floats, edf: float) -> "CyclicSpline":
        return CyclicSpline(knots, self.roughness_order, self.period, edf)

    def _standard(self, t: Floats) -> Floats:
        return np.clip(np.mod(t - self._start, self.period) / self.period, 0, math.nextafter(1, 0))

    def penalty_on_values(self) -> Floats:
        values = np.column_stack([np.ones(len(self.knots)), self.evaluate(self.knots).toarray()])
        coefficients = np.linalg.inv(values)[1:]
        psi = coefficients.T @ (self.penalty @ coefficients)
        return self.units[0] * (psi + psi.T) / 2

    def _reaches(self, t: Floats) -> Bools:
        return np.ones(len(t), dtype=bool)

    def describe(self) -> str:
        return f"{super().describe()}, cyclic"
