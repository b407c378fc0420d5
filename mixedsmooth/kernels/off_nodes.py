"""Kernel curves where their nodes do not give them: between exact ones, beyond, derivatives."""

from collections.abc import Callable, Iterable

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse, as_dense, chunks
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.model.curves import Curve


class OffNodes:
    """The design's rows hold zeros for a kernel's curves at such points. This adds what they lack.

    `inputs` holds curves, each with t and its multiplier at the points. Other kinds add nothing.
    """

    def __init__(
        self,
        fit: Estimate,
        count: int,
        inputs: Iterable[tuple[Curve, Floats, Floats]],
        derivative: int = 0,
    ) -> None:
        self._fit, self._derivative = fit, derivative
        found = [(fit.kernel_curve(curve), t, multiplier) for curve, t, multiplier in inputs]
        self._parts = [(kernel, t, multiplier) for kernel, t, multiplier in found if kernel]
        self.is_off = np.zeros(count, dtype=bool)
        for kernel, t, _ in self._parts[:1]:  # they share their nodes and their t
            self.is_off = ~kernel.nodes.covers(t, derivative)

    def values(self) -> Floats:
        values, off = np.zeros(len(self.is_off)), self.is_off
        for kernel, t, multiplier in self._parts if off.any() else ():
            values[off] += multiplier[off] * kernel.values(t[off], self._derivative)
        return values

    def completed(self, rows: Floats | Sparse, places: Ints) -> tuple[Floats, Floats]:
        """For the points at `places`, their `rows` made whole and their weights on r."""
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
        """Of `rows` times the coefficients, plus `values`, for that `part` of the points."""
        off = self.is_off[part]
        if not off.any():
            return variances_of(rows)
        variances = np.empty(len(off))
        variances[~off] = variances_of(rows[np.flatnonzero(~off)])
        for some in chunks(int(off.sum()), len(self._fit.working.response)):
            own = np.flatnonzero(off)[some]
            variances[own] = variances_of(*self.completed(rows[own], (part.start or 0) + own))
        return variances
