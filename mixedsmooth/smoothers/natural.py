"""The natural spline of order p: degree 2p - 1 between the knots, p - 1 beyond them."""

import math

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.smoothers import bspline


class NaturalBSplines:
    """One compactly supported natural spline for each knot.

    A natural spline's p-th derivative has zeros for its first and last p - 1 B-spline
    coefficients. That fixes as many outer coefficients of the spline itself, and leaves the
    middle ones free. The outer ones are found by integrating back down, which never divides by
    a short interval.
    """

    def __init__(self, knots: Floats, order: int) -> None:
        self.knots, self.order = knots, order
        self._degree = 2 * order - 1
        outer = order - 1
        widths = [bspline.widths(knots, self._degree - taken) for taken in range(self._degree)]

        middles = [sparse.eye_array(len(knots), format="csr")]
        for over in widths[:order]:
            middles.append(bspline.differenced(middles[-1], over[outer : len(over) - outer]))

        head = tail = np.zeros((outer, len(knots)))
        # `_coefficients[r]` maps ours to the B-spline coefficients of the r-th derivative.
        self._coefficients = [_stack(head, middles[order], tail)]
        for middle, over in zip(middles[order - 1 :: -1], widths[order - 1 :: -1], strict=True):
            first, last = middle[[0, -1]].toarray()
            head = first - np.cumsum((over[:outer, None] * head)[::-1], axis=0)[::-1]
            tail = last + np.cumsum(over[len(over) - outer :, None] * tail, axis=0)
            self._coefficients.insert(0, _stack(head, middle, tail))
        for over in widths[order:]:
            self._coefficients.append(bspline.differenced(self._coefficients[-1], over))

    def evaluate(self, x: Floats, derivative: int) -> Sparse:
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
        values = bspline.design(self.knots, self._degree - derivative, x)
        return values @ self._coefficients[derivative]


def _stack(head: Floats, middle: Sparse, tail: Floats) -> Sparse:
    return sparse.vstack([sparse.csr_array(head), middle, sparse.csr_array(tail)], format="csr")
