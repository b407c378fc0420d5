"""The variance that a spline's prior keeps away from the knots.

The smoothing spline of order p is the posterior mean of a Wiener process integrated p - 1 times.
Even with its values at every knot known, that process is uncertain between them and beyond them.
No basis function carries this part, so C⁻¹ omits it.

A linear functional that ignores polynomials is ∫k(u)θ^(p)(u)du for its Peano kernel k, and has
variance ∫k². The values at the knots reveal the functionals whose kernels are B-splines of degree
p - 1. So the variance left is the squared distance of k from their span.
"""

import math
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.linalg import blocks
from mixedsmooth.linalg.cholesky import Analysis
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.window import Compressed, on_pattern
from mixedsmooth.smoothers import bspline

_legendre = cache(np.polynomial.legendre.leggauss)


def gauss_rule(breaks: Floats, count: int) -> tuple[Floats, Floats]:
    """Return Gauss nodes and weights, `count` to each interval along the last axis of `breaks`."""
    nodes, weights = _legendre(count)
    halves, shape = np.diff(breaks)[..., None] / 2, (*breaks.shape[:-1], -1)
    points = breaks[..., :-1, None] + halves * (1 + nodes)
    return points.reshape(shape), (halves * weights).reshape(shape)


class IntegratedWiener:
    """The prior of the smoothing spline of that `order`, given its values at the `knots`."""

    def __init__(self, knots: Floats, order: int) -> None:
        self._knots, self._order = knots, order

    def splines(self, u: Floats) -> Sparse:
        """Return the B-splines that represent the p-th derivative of a natural spline, at `u`."""
        knots, order = self._knots, self._order
        inside = sparse.diags_array(1.0 * ((knots[0] <= u) & (u <= knots[-1])))
        splines = bspline.design(bspline.clamped(knots, order - 1), order - 1, u)
        return inside @ splines[:, order - 1 : len(knots) - 1]

    def gram(self) -> Sparse:
        """Return the integrals of the products of `splines`."""
        nodes, weights = gauss_rule(self._knots, self._order)
        splines = self.splines(nodes)
        return splines.T @ sparse.diags_array(weights) @ splines

    @cached_property
    def _inverse_gram(self) -> Compressed:
        gram = self.gram()
        size = gram.shape[0]
        band = [sparse.eye_array(size, k=-offset) for offset in range(min(2 * self._order, size))]
        pattern = Pattern.covering(size, *band)
        return on_pattern(pattern, Analysis(pattern).factor(pattern.pack(gram)).inverse)

    def variance(self, x: Floats, derivative: int) -> Floats:
        """Return the variance of the process or a derivative at `x`, given its values at the knots.

        Derivatives of order p or more do not exist, and are given zero.
        """
        variance = np.zeros(len(x))
        for part in chunks(len(x) if derivative < self._order else 0, 64):
            nodes, weights, kernel = self._peano(x[part], derivative)
            count, width = nodes.shape
            sums = ((weights * kernel).ravel(), np.arange(nodes.size), np.arange(count + 1) * width)
            overlaps = sparse.csr_array(sums) @ self.splines(nodes.ravel())
            rows = np.arange(count, dtype=np.int32)[:, None]
            revealed = blocks.project(overlaps, rows, self._inverse_gram).ravel()
            variance[part] = np.sum(weights * kernel**2, axis=1) - revealed
        return np.maximum(variance, 0.0)

    def _peano(self, x: Floats, derivative: int) -> tuple[Floats, Floats, Floats]:
        """Return a Gauss rule and, on it, the kernel of θ(x) less its fit through p near knots."""
        order, knots = self._order, self._knots
        first = np.clip(np.searchsorted(knots, x, side="right") - 1, 0, len(knots) - order)
        offsets = knots[first[:, None] + np.arange(order)] - x[:, None]
        nodes, weights = gauss_rule(np.sort(np.column_stack([offsets, 0 * x])), order)

        lower = order - 1 - derivative
        terms, places = [(-nodes) ** lower / math.factorial(lower)], [0 * nodes]
        for index in range(order):
            offset, others = offsets[:, [index]], np.delete(offsets, index, axis=1)
            # The derivative at x of the Lagrange polynomial, from its coefficient of that power.
            top = sum(
                np.prod(-others[:, list(some)], axis=1)
                for some in combinations(range(order - 1), lower)
            )
            lagrange = math.factorial(derivative) * top / (offset - others).prod(axis=1)
            power = (offset - nodes) ** (order - 1) / math.factorial(order - 1)
            terms.append(-lagrange[:, None] * power)
            places.append(offset + 0 * nodes)
        # All the terms sum to zero, so either side of a node gives the kernel. Take the one that
        # cancels less.
        is_above = np.array(places) > nodes
        above, below = np.array(terms) * is_above, np.array(terms) * ~is_above
        is_safer = np.abs(above).sum(axis=0) <= np.abs(below).sum(axis=0)
        return nodes + x[:, None], weights, np.where(is_safer, above.sum(0), -below.sum(0))
