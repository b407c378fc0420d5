"""The natural spline of order p: degree 2p - 1 between the knots, p - 1 beyond them."""

import math

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.smoothers import bspline


class NaturalBSplines:
    """One compactly supported natural spline for each `kept` knot.

    A natural spline's p-th derivative has zeros for its first and last p - 1 B-spline
    coefficients. That fixes as many outer coefficients of the spline itself, and leaves the
    middle ones free. The outer ones are found by integrating back down, which never divides by
    a short interval.
    """

    def __init__(self, knots: Floats, order: int, kept: Ints) -> None:
        self.knots, self.order = knots, order
        self._places = np.full(len(knots), -1)
        self._places[kept] = np.arange(len(kept))
        self._degree = 2 * order - 1
        outer = order - 1
        widths = [bspline.widths(knots, self._degree - taken) for taken in range(self._degree)]

        middles = [bspline.identity_band(len(knots), 2 * order)]
        for over in widths[:order]:
            middles.append(bspline.differenced(middles[-1], over[outer : len(over) - outer]))

        head = tail = np.zeros((outer, 2 * order))
        # `_coefficients[r]` is the band of the r-th derivatives.
        self._coefficients = [np.concatenate([head, middles[order], tail])]
        for middle, over in zip(middles[order - 1 :: -1], widths[order - 1 :: -1], strict=True):
            head = middle[0] - np.cumsum((over[:outer, None] * head)[::-1], axis=0)[::-1]
            tail = middle[-1] + np.cumsum(over[len(over) - outer :, None] * tail, axis=0)
            self._coefficients.insert(0, np.concatenate([head, middle, tail]))
        for over in widths[order:]:
            self._coefficients.append(bspline.differenced(self._coefficients[-1], over))

    def evaluate(self, x: Floats, derivative: int) -> Sparse:
        """Return the functions or their derivatives at `x`, as polynomials beyond the knots."""
        inside = np.clip(x, self.knots[0], self.knots[-1])
        values = self._within(inside, derivative)
        beyond = x - inside
        if not beyond.any():
            return values
        if derivative >= self.order:
            return sparse.diags_array(1.0 * (beyond == 0)) @ values
        for step in range(1, self.order - derivative):
            taylor = sparse.diags_array(beyond**step / math.factorial(step))
            values = values + taylor @ self._within(inside, derivative + step)
        return values

    def _within(self, x: Floats, derivative: int) -> Sparse:
        degree, band = self._degree - derivative, self._coefficients[derivative]
        padded = bspline.clamped(self.knots, degree)
        return bspline.evaluate_band(padded, degree, band, x, self._places, self.order - 1)
