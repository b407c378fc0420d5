"""A GEE's working covariance, as the least-squares fit to the products of the Pearson residuals.

The squares weigh so much more than the other products that they alone set the variances, as in
the estimates of Liang and Zeger (1986, Biometrika), and the rest then set the correlations.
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


def least_misfit(
    sums: Callable[[Floats], Floats], box: Box, rows: int, variance: float, may_stay: bool = False
) -> Floats:
    """Return the parameters that fit best, for residuals whose mean square is `variance`.

    If they `may_stay` at the start they do, unless a move gains far more than rounding error.
    """
    noise = 1e-12 * _SQUARES_FIRST * rows
    best = minimise(lambda at: _Misfit(at, sums(at) / variance**2), box, noise).point
    if may_stay and sums(box.start)[0, 0] / variance**2 - best.value < 100 * noise:
        return box.start
    return best.parameters


class _Misfit:
    """The misfit at some parameters, as `minimise` takes it."""

    def __init__(self, parameters: Floats, sums: Floats) -> None:
        self.parameters, self.value = parameters, float(sums[0, 0])
        self._gradient, self._hessian = 2 * sums[0, 1:], 2 * sums[1:, 1:]

    def derivatives(self) -> tuple[Floats, Floats]:
        """Return the gradient and the Gauss-Newton approximation to the Hessian."""
        return self._gradient, self._hessian


def misfit_sums(errors: Errors, residuals: Floats) -> Callable[[Floats], Floats]:
    """Return the function from the parameters to the sums that a Gauss-Newton step needs.

    They are the weighted inner products among the gaps, which are the covariance's blocks less
    the residuals' products, and the gaps' derivatives.
    """
    if errors.is_uniform:
        return _uniform_sums(errors, residuals)
    batches = [*errors.groups.batches()]

    def of_batch(at: Floats, rows: Ints) -> Floats:
        (blocks, changes), pearson = errors.blocks(at, rows), residuals[rows]
        gaps = np.array([blocks - np.einsum("nj,nk->njk", pearson, pearson), *changes])
        np.einsum("anjj->anj", gaps)[:] *= np.sqrt(_SQUARES_FIRST)
        return gaps.reshape(len(gaps), -1) @ gaps.reshape(len(gaps), -1).T

    return lambda at: np.sum(by_batch(partial(of_batch, at), batches), axis=0)


def misfit_scores(errors: Errors, residuals: Floats, parameters: Floats) -> Floats:
    """Return each row's share of half the misfit's gradient, as (rows, parameters)."""
    scores = np.empty((len(residuals), len(parameters)))
    for rows in errors.groups.batches():
        (blocks, changes), pearson = errors.blocks(parameters, rows), residuals[rows]
        gaps = blocks - np.einsum("nj,nk->njk", pearson, pearson)
        np.einsum("njj->nj", gaps)[:] *= _SQUARES_FIRST
        for place, change in enumerate(changes):
            scores[rows, place] = np.sum(gaps * change, axis=2)
    return scores


def _uniform_sums(errors: Errors, residuals: Floats) -> Callable[[Floats], Floats]:
    """Find the same sums, but for a constant, from the mean square and the mean product alone."""
    groups, squares = errors.groups, residuals @ residuals
    totals, pairs = np.bincount(groups.codes, residuals), groups.sizes @ (groups.sizes - 1)
    means = np.array([squares / len(residuals), (totals @ totals - squares) / max(pairs, 1)])
    weights, to_entries = np.array([_SQUARES_FIRST * len(residuals), pairs]), np.tri(2)

    def sums(at: Floats) -> Floats:
        parts, jacobian = errors.uniform_parts(at)
        gaps = np.vstack([parts @ to_entries - means, jacobian @ to_entries])
        return (gaps * weights) @ gaps.T

    return sums
