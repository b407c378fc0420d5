"""Partial autocorrelations, which give a stationary series whatever their values in (-1, 1).

The recursion is Durbin and Levinson's. Jones (1980, Technometrics) made it the parameters of ARMA.
"""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg.series import STEP


def stepped(parameters: Floats) -> Floats:
    """Return the parameters as a row, and then a row with a complex step in each of them."""
    return parameters + 1j * STEP * np.eye(len(parameters) + 1, len(parameters), -1)


def with_slopes(values: Floats) -> Floats:
    """Turn a function's values at `stepped` parameters into its value and its derivatives."""
    return np.concatenate([values[:1].real, values[1:].imag / STEP])


def from_partials(partials: Floats) -> tuple[Floats, Floats]:
    """Return the autoregression's coefficients and its autocorrelations from lag one, by row."""
    coefficients, correlations = np.zeros((2, *partials.shape), partials.dtype)
    unexplained = 1.0
    for lag, partial in enumerate(partials.T):
        earlier = coefficients[:, :lag]
        predicted = np.sum(earlier[:, ::-1] * correlations[:, :lag], axis=1)
        correlations[:, lag] = predicted + partial * unexplained
        coefficients[:, :lag] = earlier - partial[:, None] * earlier[:, ::-1]
        coefficients[:, lag], unexplained = partial, unexplained * (1 - partial**2)
    return coefficients, correlations


def nearest_partials(correlations: Floats, most: float) -> Floats:
    """Return partials within ±`most` that come near some autocorrelations, which may have gaps."""
    partials = np.zeros(len(correlations))
    for lag in np.flatnonzero(np.isfinite(correlations)):
        predicted = from_partials(partials[None, : lag + 1])[1][0, lag]
        gap = (correlations[lag] - predicted) / np.prod(1 - partials**2)
        partials[lag] = np.clip(gap, -most, most)
    return partials
