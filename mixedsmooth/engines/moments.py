"""A GEE's working covariance, as the least-squares fit to the products of the Pearson residuals.

The squares weigh so much more than the other products that they alone set the variances, as in
Liang and Zeger's estimates, and the rest then set the correlations.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Errors
from mixedsmooth.linalg.threads import by_batch
from mixedsmooth.solver.newton import minimise

_SQUARES_FIRST = 1e4  # the weight of a squared residual beside a product


class _Misfit:
    def __init__(self, parameters: Floats, sums: Floats) -> None:
        self.parameters, self.value = parameters, float(sums[0, 0])
        self._gradient, self._hessian = 2 * sums[0, 1:], 2 * sums[1:, 1:]

    def derivatives(self) -> tuple[Floats, Floats]:
        return self._gradient, self._hessian


def misfit_sums(errors: Errors, residuals: Floats) -> Callable[[Floats], Floats]:
    """At given parameters, the weighted inner products among the blocks' gaps and their slopes."""
    if errors.is_uniform:
        return _uniform_sums(errors, residuals)
    batches = [*errors.groups.batches()]

    def of_batch(at: Floats, rows: Ints) -> Floats:
        (blocks, changes), own = errors.blocks(at, rows), residuals[rows]
        gaps = np.array([blocks - np.einsum("nj,nk->njk", own, own), *changes])
        np.einsum("anjj->anj", gaps)[:] *= np.sqrt(_SQUARES_FIRST)
        return gaps.reshape(len(gaps), -1) @ gaps.reshape(len(gaps), -1).T

    return lambda at: np.sum(by_batch(partial(of_batch, at), batches), axis=0)


def _uniform_sums(errors: Errors, residuals: Floats) -> Callable[[Floats], Floats]:
    """The mean square and the mean product stand for them all, but for a constant."""
    groups, squares = errors.groups, residuals @ residuals
    totals, pairs = np.bincount(groups.codes, residuals), groups.sizes @ (groups.sizes - 1)
    means = np.array([squares / len(residuals), (totals @ totals - squares) / max(pairs, 1)])
    weights, to_entries = np.array([_SQUARES_FIRST * len(residuals), pairs]), np.tri(2)

    def sums(at: Floats) -> Floats:
        parts, slopes = errors.uniform_parts(at)
        gaps = np.vstack([parts @ to_entries - means, slopes @ to_entries])
        return (gaps * weights) @ gaps.T

    return sums


def least_misfit(sums: Callable[[Floats], Floats], box: Box, rows: int, variance: float) -> Floats:
    """The parameters, for residuals with that mean square."""
    noise = 1e-12 * _SQUARES_FIRST * rows
    return minimise(lambda at: _Misfit(at, sums(at) / variance**2), box, noise).point.parameters
