"""A kernel curve where its nodes do not give it: between exact ones, beyond them, derivatives."""

import numpy as np

from mixedsmooth.arrays import Floats, Sparse, as_dense, chunks
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.estimation.kernel import KernelEstimate
from mixedsmooth.formula.curves import Curve
from mixedsmooth.inference.uncertainty import Uncertainty


class OffNodes:
    """The design's rows hold zeros for the curve at such points. This adds what they lack.

    For any other kind of curve it adds nothing.
    """

    def __init__(self, fit: Estimate, curve: Curve | None, t: Floats, derivative: int = 0) -> None:
        self._t, self._derivative = t, derivative
        self._fit = fit if isinstance(fit, KernelEstimate) and curve is fit.curve else None
        self._off = ~self._fit.nodes.covers(t, derivative) if self._fit else np.zeros(len(t), bool)

    def values(self) -> Floats:
        values = np.zeros(len(self._t))
        if self._fit and self._off.any():
            fit, t = self._fit.map, self._t[self._off]
            values[self._off] = fit.smoother.values(t, self._derivative, fit.partial_residuals)
        return values

    def variances(self, spread: Uncertainty, rows: Floats | Sparse, part: slice) -> Floats:
        """Of `rows` times the coefficients, plus `values`, for that `part` of the points."""
        off, t = self._off[part], self._t[part]
        if self._fit is None or not off.any():
            return spread.variances(rows)
        variances, smoother = np.empty(len(t)), self._fit.map.smoother
        variances[~off] = spread.variances(rows[np.flatnonzero(~off)])
        for some in chunks(int(off.sum()), smoother.columns.shape[0]):
            places = np.flatnonzero(off)[some]
            # The smoother's input is the residual plus the curve at its nodes.
            weights, own = smoother.weights(t[places], self._derivative), as_dense(rows[places])
            own[:, self._fit.design.n_fixed :] += (smoother.columns.T @ weights).T
            variances[places] = spread.variances(own, weights)
        return variances
