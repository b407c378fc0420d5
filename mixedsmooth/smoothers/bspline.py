"""Unpenalised B-splines on evenly spaced knots."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.smoothers.basis import Basis


def clamped(knots: Floats, degree: int) -> Floats:
    return np.pad(knots, degree, mode="edge")


def design(knots: Floats, degree: int, x: Floats) -> Sparse:
    """The B-splines on `knots` at `x`. Beyond the ends, the outer pieces carry on."""
    size = len(knots) + degree - 1
    if not len(x):
        return sparse.csr_array((0, size))
    return BSpline.design_matrix(x, clamped(knots, degree), degree, extrapolate=True)


def widths(knots: Floats, degree: int) -> Floats:
    """Differences of a spline's coefficients, over these, are those of its derivative."""
    padded = clamped(knots, degree - 1)
    return (padded[degree:] - padded[:-degree]) / degree


def differenced(coefficients: Sparse, over: Floats) -> Sparse:
    """Differences of successive rows, each divided by an entry of `over`."""
    shape = (len(over), len(over) + 1)
    steps = sparse.diags_array([-1 / over, 1 / over], offsets=[0, 1], shape=shape, format="csr")
    return steps @ coefficients


class EvenBSplines(Basis):
    """`df` B-splines over [low, high], less the first, whose place the constant takes."""

    order = 1

    def __init__(self, low: float, high: float, df: int, degree: int) -> None:
        self.degree = degree
        self.size = df - 1
        self._low, self._span = low, high - low
        self._knots = np.linspace(0, 1, df - degree + 1)

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        coefficients = sparse.eye_array(self.size + 1, self.size, k=-1, format="csr")
        for taken in range(derivative):
            coefficients = differenced(coefficients, widths(self._knots, self.degree - taken))
        values = design(self._knots, self.degree - derivative, (t - self._low) / self._span)
        return values @ (coefficients / self._span**derivative)
