"""GCV and leave-one-cluster-out CV. Both weight by R⁻¹, where R is Ṽ scaled to determinant one."""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.solver.deletion import Deletion
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.system import Solution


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


def cv(fit: LinearMap) -> float:
    """Return the mean square of each cluster's residuals from the fit without it."""
    return per_row(fit, fit.sum(left_out_squares))


def left_out_squares(fit: LinearMap) -> float:
    """Return e'Ṽ⁻¹e for those residuals, or infinity if some cluster has none."""
    left_out, failed = Deletion(fit).residuals()
    return np.inf if failed.any() else float(left_out @ fit.covariance.solve(left_out))


def is_interpolating(edf: float, spare_rows: float) -> bool:
    return bool(edf > 0.8 * spare_rows)


def nearly_interpolates(solution: Solution) -> bool:
    spare = solution.system.n_rows - solution.system.n_fixed
    return is_interpolating(solution.penalised_edf.sum(), spare)
