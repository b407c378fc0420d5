"""Kernel curves where their nodes do not give them: between exact ones, beyond, derivatives."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse, as_dense, chunks
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.model.curves import Curve

# Curves, each with t and its multiplier at some points.
Inputs: TypeAlias = Iterable[tuple[Curve, Floats, Floats]]


class OffNodes:
    """What the design's rows lack at points where they hold zeros for a kernel's curves.

    Curves among the `inputs` that no kernel estimates add nothing.
    """

    def __init__(self, fit: Estimate, count: int, inputs: Inputs, derivative: int = 0) -> None:
        self._fit, self._derivative = fit, derivative
        parts = [(fit.kernel_curve(curve), t, multiplier) for curve, t, multiplier in inputs]
        self._parts = [(kernel, t, multiplier) for kernel, t, multiplier in parts if kernel]
        self.is_off = np.zeros(count, dtype=bool)
        for kernel, t, _ in self._parts[:1]:  # they share their nodes and their t
            self.is_off = ~kernel.nodes.covers(t, derivative)

    def values(self) -> Floats:
        """Return the kernel curves' part of the mean off the nodes, and zero elsewhere."""
        values, off = np.zeros(len(self.is_off)), self.is_off
        if off.any():
            for kernel, t, multiplier in self._parts:
                values[off] += multiplier[off] * kernel.values(t[off], self._derivative)
        return values

    def completed(self, rows: Floats | Sparse, places: Ints) -> tuple[Floats, Floats]:
        """Return the `rows` of the points at `places` made whole, and their weights on r."""
        weights = self.is_off[places] * sum(
            multiplier[places] * kernel.weights(t[places], self._derivative)
            for kernel, t, multiplier in self._parts
        )
        # The smoother's input is the residual plus the curves at their nodes.
        whole, columns = as_dense(rows).copy(), self._parts[0][0].fit.smoother.columns
        whole[:, self._fit.design.n_fixed :] += (columns.T @ weights).T
        return whole, weights

    def variances(
        self, variances_of: Callable[..., Floats], rows: Floats | Sparse, part: slice
    ) -> Floats:
        """Return the variance of `rows` times the coefficients plus `values`, for that `part`."""
        off = self.is_off[part]
        if not off.any():
            return variances_of(rows)
        variances = np.empty(len(off))
        variances[~off] = variances_of(rows[np.flatnonzero(~off)])
        for some in chunks(int(off.sum()), len(self._fit.working.response)):
            at = np.flatnonzero(off)[some]
            variances[at] = variances_of(*self.completed(rows[at], (part.start or 0) + at))
        return variances
