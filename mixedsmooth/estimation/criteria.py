"""GCV and leave-one-cluster-out CV. Both weight by R⁻¹, where R is Ṽ scaled to determinant one."""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.total import Total
from mixedsmooth.estimation.deletion import Deletion
from mixedsmooth.estimation.linear_map import LinearMap


def _mean_variance(covariance: Total) -> float:
    return float(np.exp(covariance.logdet / covariance.rank))


def gcv(fit: LinearMap) -> float:
    """N r'R⁻¹r / (N - edf)². Infinite for a fit that leaves no residual degrees of freedom."""
    rows = fit.covariance.rank
    left = rows - fit.edf
    if left < 0.5:
        return np.inf
    return rows * _mean_variance(fit.covariance) * fit.residual_squares / left**2


def mean_square(covariance: Total, errors: Floats) -> float:
    """e'R⁻¹e / N."""
    return float(
        _mean_variance(covariance) * (errors @ covariance.whiten(errors)) / covariance.rank
    )


def cv(fit: LinearMap) -> float:
    """The mean square of each cluster's residuals from the fit without it."""
    left_out, failed = Deletion(fit).residuals()
    return np.inf if failed.any() else mean_square(fit.covariance, left_out)
