"""A GEE's working covariance, as the least-squares fit to the products of the Pearson residuals.

The squares weigh so much more than the other products that they alone set the variances, as in
Liang and Zeger's estimates, and the rest then set the correlations.
"""

from collections.abc import Callable

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.covariance.base import Box, Errors
from mixedsmooth.estimation.newton import minimise
from mixedsmooth.linalg.threads import by_batch

_SQUARES_FIRST = 1e4  # the weight of a squared residual beside a product


class _Misfit:
    def __init__(self, parameters: Floats, sums: Floats) -> None:
        self.parameters, self.value = parameters, float(sums[0, 0])
        self._gradient, self._hessian = 2 * sums[0, 1:], 2 * sums[1:, 1:]

    def derivatives(self) -> tuple[Floats, Floats]:
        return self._gradient, self._hessian


def misfit_sums(errors: Errors, batches: list[Ints], residuals: Floats, at: Floats) -> Floats:
    """The weighted inner products among the blocks' gaps and then their derivatives."""

    def of_batch(rows: Ints) -> Floats:
        (blocks, changes), own = errors.blocks(at, rows), residuals[rows]
        gaps = np.array([blocks - np.einsum("nj,nk->njk", own, own), *changes])
        np.einsum("anjj->anj", gaps)[:] *= np.sqrt(_SQUARES_FIRST)
        return gaps.reshape(len(gaps), -1) @ gaps.reshape(len(gaps), -1).T

    return np.sum(by_batch(of_batch, batches), axis=0)


def least_misfit(sums: Callable[[Floats], Floats], box: Box, rows: int, variance: float) -> Floats:
    """The parameters, for residuals with that mean square."""
    noise = 1e-12 * _SQUARES_FIRST * rows
    return minimise(lambda at: _Misfit(at, sums(at) / variance**2), box, noise).point.parameters
