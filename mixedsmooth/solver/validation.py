"""GCV and leave-one-cluster-out CV. Both weight by R⁻¹, where R is Ṽ scaled to determinant one."""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.solver.deletion import Deletion
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.system import Solution


def gcv(fit: LinearMap) -> float:
    """Return N r'R⁻¹r / (N - edf)², or infinity if no residual degrees of freedom are left."""
    left = fit.rank - fit.edf
    return np.inf if left < 0.5 else per_row(fit, fit.residual_squares) * (fit.rank / left) ** 2


def cv(fit: LinearMap) -> float:
    """Return the mean square of each cluster's residuals from the fit without it."""
    return per_row(fit, fit.sum(left_out_squares))


def left_out_squares(fit: LinearMap) -> float:
    """Return e'Ṽ⁻¹e for the left-out residuals e, or infinity if some cluster has none."""
    left_out, failed = Deletion(fit).residuals()
    return np.inf if failed.any() else float(left_out @ fit.covariance.solve(left_out))


def mean_square(fit: LinearMap, errors: Floats) -> float:
    """Return e'R⁻¹e / N for the errors e."""
    return per_row(fit, float(errors @ fit.covariance.solve(errors)))


def per_row(fit: LinearMap, squares: float) -> float:
    """Convert the sum of squares e'Ṽ⁻¹e to e'R⁻¹e / N."""
    return float(np.exp(fit.logdet / fit.rank) * squares / fit.rank)


def nearly_interpolates(solution: Solution) -> bool:
    """Say whether the penalised curves of a solution come close to interpolating the data."""
    spare = solution.system.n_rows - solution.system.n_fixed
    return is_interpolating(solution.penalised_edf.sum(), spare)


def is_interpolating(edf: float, spare_rows: float) -> bool:
    """Say whether the edf takes up most of the rows that the fixed columns leave spare."""
    return bool(edf > 0.8 * spare_rows)
