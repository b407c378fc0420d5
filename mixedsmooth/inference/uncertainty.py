"""The covariance of the coefficients: from the model, by the sandwich, or by the jackknife."""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from mixedsmooth.arrays import Floats, Sparse, as_dense
from mixedsmooth.estimation.deletion import Deletion, why_no_other_clusters, why_not_left_out
from mixedsmooth.estimation.system import Solution
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, require_number

KINDS = ("model", "robust", "jackknife")
# With fewer clusters than this, the plain sandwich is noticeably too small.
_MANY_CLUSTERS = 50


def choose_kind(solution: Solution, se: str) -> tuple[str, list[MixedSmoothWarning]]:
    """The kind of standard error that `se` asks for, and any warning about it."""
    if se != "auto":
        _require_possible(solution, se)
        return se, []
    marginal = solution.system.layout.marginal
    clusters = marginal.clusters
    unclustered = clusters.labels is None and clusters.sizes.max() == 1
    if marginal.terms or unclustered or len(clusters) == 1:
        return "model", []
    if len(clusters) >= _MANY_CLUSTERS:
        return "robust", []
    if obstacle := why_not_left_out(solution):
        note = (
            f"There is no jackknife, because {obstacle}. The standard errors are the plain "
            f"sandwich, which is too small with {len(clusters)} clusters, above all for that "
            "coefficient."
        )
        return "robust", [MixedSmoothWarning(note)]
    return "jackknife", []


def _require_possible(solution: Solution, kind: str) -> None:
    check = {"robust": why_no_other_clusters, "jackknife": why_not_left_out}.get(kind)
    if check and (obstacle := check(solution)):
        raise InputError(f"There are no {kind} standard errors, because {obstacle}. Use 'model'.")


class Uncertainty:
    """C⁻¹ for "model"; otherwise Σ A_i e_i e_i' A_i' over the clusters.

    For "robust" e is the residual. For "jackknife" it is the residual with the cluster left out,
    which makes A_i e_i the change in the coefficients without that cluster.
    """

    def __init__(self, solution: Solution, kind: str) -> None:
        _require_possible(solution, kind)
        self._solution, self.kind = solution, kind
        self._clusters = solution.system.layout.marginal.clusters
        self.degrees_of_freedom = len(self._clusters) - 1 if kind == "jackknife" else None

    @cached_property
    def _scores(self) -> Sparse:
        """One row for each cluster: W_i'Ṽ_i⁻¹e_i."""
        solution, count = self._solution, len(self._clusters)
        weighted = solution.weighted_residuals
        if self.kind == "jackknife":
            left_out = Deletion(solution).residuals()
            weighted = solution.equations.whiten(left_out) * np.sqrt((count - 1) / count)
        summing = (self._clusters.indicator() @ sparse.diags_array(weighted)).tocsr()
        return summing @ solution.system.mean_design

    def _times(self, matrix: Floats, with_bias: bool) -> Floats:
        solution = self._solution
        solved = solution.bread(matrix)
        if self.kind == "model":
            return solved
        if matrix.shape[1] > 32:
            filling = (self._scores.T @ self._scores) @ solved
        else:
            filling = self._scores.T @ (self._scores @ solved)
        # The sandwich misses the smoothing bias. Under the prior its variance is C⁻¹ penalty C⁻¹.
        for weight, penalty in zip(solution.weights, solution.system.penalties, strict=True):
            if with_bias:
                filling[penalty.columns] += weight * (
                    penalty.basis.penalty @ solved[penalty.columns]
                )
        return solution.bread(filling)

    def of_coefficients(self, rows: Sparse) -> Floats:
        """The covariance of `rows` times the coefficients."""
        covariance = rows @ self._times(rows.T.toarray(), with_bias=False)
        return (covariance + covariance.T) / 2

    @cached_property
    def _whole(self) -> Floats:
        return np.ascontiguousarray(self._times(np.eye(self._solution.system.n_mean), True))

    def variances(self, rows: Floats | Sparse) -> Floats:
        """Of `rows` times the coefficients, as points on a curve: smoothing bias included."""
        count, size = rows.shape
        variances, step = np.empty(count), max(1, 2**21 // size)
        for start in range(0, count, step):
            part = rows[start : start + step]
            dense = as_dense(part)
            product = part @ self._whole if count > size else self._times(dense.T, True).T
            variances[start : start + step] = np.einsum("ij,ij->i", dense, product)
        return np.maximum(variances, 0.0)

    def critical_value(self, level: float) -> float:
        require_number("level", level, lambda value: 0 < value < 1, "between 0 and 1, such as 0.95")
        if self.degrees_of_freedom is None:
            return float(-special.ndtri((1 - level) / 2))
        return float(-special.stdtrit(self.degrees_of_freedom, (1 - level) / 2))

    def p_values(self, statistics: Floats) -> Floats:
        if self.degrees_of_freedom is None:
            return 2 * special.ndtr(-np.abs(statistics))
        return 2 * special.stdtr(self.degrees_of_freedom, -np.abs(statistics))
