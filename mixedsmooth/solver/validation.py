"""GCV and leave-one-cluster-out CV. Both weight by R⁻¹, where R is Ṽ scaled to determinant one."""

from functools import singledispatch

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.solver.deletion import Deletion
from mixedsmooth.solver.linear_map import LinearMap


def per_row(fit: LinearMap, squares: float) -> float:
    """From e'Ṽ⁻¹e to e'R⁻¹e / N."""
    return float(np.exp(fit.logdet / fit.rank) * squares / fit.rank)


def gcv(fit: LinearMap) -> float:
    """N r'R⁻¹r / (N - edf)². Infinite for a fit that leaves no residual degrees of freedom."""
    left = fit.rank - fit.edf
    return np.inf if left < 0.5 else per_row(fit, fit.residual_squares) * (fit.rank / left) ** 2


def mean_square(fit: LinearMap, errors: Floats) -> float:
    """e'R⁻¹e / N."""
    return per_row(fit, float(errors @ fit.covariance.solve(errors)))


@singledispatch
def cv(fit: LinearMap) -> float:
    """The mean square of each cluster's residuals from the fit without it."""
    left_out, failed = Deletion(fit).residuals()
    return np.inf if failed.any() else mean_square(fit, left_out)
