"""GCV and leave-one-cluster-out CV. Both weight by R⁻¹, where R is Ṽ scaled to determinant one."""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg import few_columns
from mixedsmooth.solver.deletion import Deletion
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.system import Solution

MOST_OF_THE_ROWS = 0.8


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


def left_out_sums(fit: LinearMap) -> tuple[float, Floats, Floats]:
    """Return `left_out_squares`, and the two sums over the clusters that its gradient needs.

    Let g_i be the cluster's score at e_i, and a_i its score at (I - H_ii)⁻¹e_i. The sums are those
    of a_i and of the symmetric part of g_i a_i'.
    """
    deletion, covariance = Deletion(fit), fit.covariance
    left_out, failed = deletion.residuals()
    weighted, again = covariance.solve(left_out), covariance.solve(deletion.solve(left_out)[0])
    products = few_columns.products_of_totals(
        fit.design, *covariance.clusters.runs, weighted, again
    )
    return np.inf if failed.any() else float(left_out @ weighted), fit.design.T @ again, products


def score_products(fit: LinearMap) -> Floats:
    """Return the sum of the outer products of the clusters' scores."""
    runs, weighted = fit.marginal.clusters.runs, fit.weighted_residuals
    return few_columns.products_of_totals(fit.design, *runs, weighted, weighted)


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
    return bool(edf > MOST_OF_THE_ROWS * spare_rows)
