"""GCV and CV as criteria for λ, with their derivatives.

Write Σ for C⁻¹ and S_k for a weighted penalty. A unit rise in its log weight changes Σ by -ΣS_kΣ
and the coefficients β by -ΣS_kβ, from which all the derivatives follow.
"""

from abc import abstractmethod

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.solver import validation
from mixedsmooth.solver.line_search import Along, Slopes, SmoothnessCriterion
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.spectrum import Spectrum
from mixedsmooth.solver.system import Solution

_CLUSTERS_PER_COLUMN = 5


class PredictionError(SmoothnessCriterion):
    """A criterion that estimates the error of prediction, and needs no likelihood."""

    def margin(self, solution: Solution) -> float:
        return 1e-9 * self(solution)

    def derivatives(self, solution: Solution) -> tuple[float, Slopes]:
        """Return N times the criterion's logarithm, and the derivatives of that."""
        (value, slopes), rows = self._with_slopes(solution), solution.system.n_rows
        logarithm = np.log(value) if 0 < value < np.inf else np.inf
        return rows * logarithm, Slopes(rows * slopes.gradient, rows * slopes.hessian)

    @abstractmethod
    def _with_slopes(self, solution: Solution) -> tuple[float, Slopes]:
        """Return the criterion, and the derivatives of its logarithm."""


class Gcv(PredictionError):
    """Generalised cross-validation."""

    has_spectral_form = True

    def __call__(self, solution: Solution) -> float:
        return validation.gcv(map_of(solution))

    def along(self, solution: Solution, index: int, positions: Floats) -> Floats:
        fit, spectrum = map_of(solution), Spectrum(solution, index, positions)
        left = fit.rank - spectrum.edf
        squares = validation.per_row(fit, 1.0) * spectrum.residual_squares
        return np.where(left < 0.5, np.inf, squares * (fit.rank / np.maximum(left, 0.5)) ** 2)

    def _with_slopes(self, solution: Solution) -> tuple[float, Slopes]:
        fit, moves = map_of(solution), _Moves(solution)
        squares = _of_logarithm(fit.residual_squares, moves.of_residual_squares())
        in_edf = moves.of_trace(moves.around_gram)
        left = _of_logarithm(fit.rank - fit.edf, Slopes(-in_edf.gradient, -in_edf.hessian))
        slopes = Slopes(squares.gradient - 2 * left.gradient, squares.hessian - 2 * left.hessian)
        return validation.gcv(fit), slopes


class Cv(PredictionError):
    """Leave-one-cluster-out cross-validation.

    The gradient is exact. The Hessian is that of r'Ṽ⁻¹r + 2 tr(ΣM), the criterion to first order
    in each cluster's leverage, with M the clusters' products of scores.
    """

    def __call__(self, solution: Solution) -> float:
        return validation.cv(map_of(solution))

    def guide(self, solution: Solution) -> Along | None:
        """Return the first-order criterion, if the clusters are many beside the columns."""
        fit = map_of(solution)
        if fit.n_clusters < _CLUSTERS_PER_COLUMN * solution.system.n_mean:
            return None
        products = fit.sum(validation.score_products)

        def along(near: Solution, index: int, positions: Floats) -> Floats:
            spectrum = Spectrum(near, index, positions)
            squares = spectrum.residual_squares + 2 * spectrum.trace_with(products)
            return fit.rank * np.log(np.maximum(squares, 1e-300))

        return along

    def _with_slopes(self, solution: Solution) -> tuple[float, Slopes]:
        fit, moves = map_of(solution), _Moves(solution)
        squares, total, products = fit.sum(validation.left_out_sums)
        trace = moves.of_trace(moves.inverse @ products @ moves.inverse)
        gradient = 2 * (trace.gradient - total @ moves.in_coefficients)
        hessian = moves.of_residual_squares().hessian + 2 * trace.hessian
        return validation.per_row(fit, squares), _of_logarithm(squares, Slopes(gradient, hessian))


class _Moves:
    """How a solution moves with each log weight.

    Attributes
    ----------
    inverse, around_gram : Σ and ΣW'Ṽ⁻¹WΣ, for the mean's columns
    in_coefficients : the derivatives of β, as columns
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._penalties = solution, solution.system.penalties
        self.inverse = inverse = solution.bread(np.eye(solution.system.n_mean))
        self.around_gram = inverse - inverse @ solution.penalty_times(inverse)
        self._pulls = solution.each_penalty_times(solution.mean_coefficients)
        self.in_coefficients = -inverse @ self._pulls

    def _own_rows(self, matrix: Floats) -> list[Floats]:
        """Return each S_k times a matrix, on that penalty's own rows."""
        pairs = zip(self._solution.weights, self._penalties, strict=True)
        return [weight * (penalty.matrix @ matrix[penalty.columns]) for weight, penalty in pairs]

    def of_residual_squares(self) -> Slopes:
        """Return the derivatives of r'Ṽ⁻¹r."""
        pulls, moves = self._pulls, self.in_coefficients
        score = pulls.sum(axis=1)  # W'Ṽ⁻¹r
        gradient, cross = (
            -2 * score @ moves,
            self._solution.each_penalty_times(self.inverse @ score).T @ moves,
        )
        hessian = 2 * (pulls.T @ self.around_gram @ pulls + cross + cross.T + np.diag(gradient))
        return Slopes(gradient, hessian)

    def of_trace(self, around: Floats) -> Slopes:
        """Return the derivatives of tr(ΣM) for a symmetric M that is held, given ΣMΣ."""
        columns = [penalty.columns for penalty in self._penalties]
        first, second = self._own_rows(self.inverse), self._own_rows(around)
        gradient = -np.array(
            [np.trace(rows[:, own]) for rows, own in zip(second, columns, strict=True)]
        )
        hessian = np.diag(2 * gradient)
        for j, k in zip(*np.tril_indices(len(columns)), strict=True):
            hessian[j, k] += 2 * np.einsum(
                "ab,ba->", first[j][:, columns[k]], second[k][:, columns[j]]
            )
            hessian[k, j] = hessian[j, k]
        return Slopes(gradient, hessian)


def _of_logarithm(value: float, slopes: Slopes) -> Slopes:
    gradient = slopes.gradient / (value or np.inf)
    return Slopes(gradient, slopes.hessian / (value or np.inf) - np.outer(gradient, gradient))
