"""GCV and leave-one-cluster-out CV. Both weight by R⁻¹, where R is Ṽ scaled to determinant one."""

import numpy as np

from mixedsmooth.estimation.deletion import Deletion
from mixedsmooth.estimation.system import Solution


def _mean_variance(solution: Solution) -> float:
    return float(np.exp(solution.equations.covariance_logdet / len(solution.system.response)))


def gcv(solution: Solution) -> float:
    """N r'R⁻¹r / (N - edf)². Infinite for a fit that leaves no residual degrees of freedom."""
    rows = len(solution.system.response)
    left = rows - solution.edf
    if left < 0.5:
        return np.inf
    return rows * _mean_variance(solution) * solution.residual_squares / left**2


def cv(solution: Solution) -> float:
    """e'R⁻¹e / N, where e holds each cluster's residuals from the fit without it."""
    left_out = Deletion(solution).residuals()
    squares = left_out @ solution.equations.whiten(left_out)
    return float(_mean_variance(solution) * squares / len(left_out))
