"""GCV and CV as criteria for λ, with their derivatives.

Write Σ for C⁻¹ and S_k for a weighted penalty. A unit rise in its log weight changes Σ by -ΣS_kΣ
and the coefficients β by -ΣS_kβ, from which all the derivatives follow.
"""

from abc import abstractmethod
from functools import partial

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg import few_columns
from mixedsmooth.solver import validation
from mixedsmooth.solver.deletion import Deletion
from mixedsmooth.solver.line_search import Along, Slopes, SmoothnessCriterion
from mixedsmooth.solver.penalised_map import (
    PenalisedMap,
    has_many_clusters,
    has_small_clusters,
    map_of,
)
from mixedsmooth.solver.spectrum import Spectrum
from mixedsmooth.solver.system import Solution

_STEP = 0.02  # in a log weight
_HOPELESS = 3.0  # times the least so far: rougher curves then only add to the variance


class PredictionError(SmoothnessCriterion):
    """A criterion that estimates the error of prediction, and needs no likelihood."""

    tempting_power = 1.4

    def margin(self, solution: Solution) -> float:
        fit = map_of(solution)
        return 1e-9 * validation.per_row(fit, fit.residual_squares)

    def derivatives(self, solution: Solution) -> tuple[float, Slopes]:
        """Return N times the criterion's logarithm, and the derivatives of that."""
        find = self._by_differences if solution.system.has_many_knots else self._with_slopes
        (value, slopes), rows = find(solution), solution.system.n_rows
        logarithm = np.log(value) if 0 < value < np.inf else np.inf
        return rows * logarithm, Slopes(rows * slopes.gradient, rows * slopes.hessian)

    def _by_differences(self, solution: Solution) -> tuple[float, Slopes]:
        """Do as `_with_slopes` does with no dense matrix, and take the Hessian as diagonal."""
        value, origin = self(solution), solution.finite_log_weights
        steps = _STEP * np.eye(len(origin))
        above, below = (
            np.log([self(solution.at(origin + s)) / value for s in way * steps]) for way in (1, -1)
        )
        gradient = (above - below) / (2 * _STEP)
        return value, Slopes(gradient, np.diag((above + below) / _STEP**2 + gradient))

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

    The gradient is exact. With many clusters the Hessian is that of r'Ṽ⁻¹r + 2 tr(ΣM), which is CV
    to first order in each one's leverage, with M the clusters' products of scores.
    """

    def is_hopeless(self, value: float, least: float) -> bool:
        return value > _HOPELESS * least

    def __call__(self, solution: Solution) -> float:
        return validation.cv(map_of(solution))

    def guide(self, solution: Solution) -> Along | None:
        """Return the first-order criterion for many clusters, or CV itself for few small ones."""
        fit = map_of(solution)
        if not has_many_clusters(fit):
            return _left_out_along if has_small_clusters(fit) else None
        products = fit.sum(validation.score_products)

        def along(near: Solution, index: int, positions: Floats) -> Floats:
            spectrum = Spectrum(near, index, positions)
            squares = spectrum.residual_squares + 2 * spectrum.trace_with(products)
            return fit.rank * np.log(np.maximum(squares, 1e-300))

        return along

    def _with_slopes(self, solution: Solution) -> tuple[float, Slopes]:
        if not has_many_clusters(fit := map_of(solution)):
            squares, *slopes = fit.sum(_left_out_derivatives)
            return validation.per_row(fit, squares), _of_logarithm(squares, Slopes(*slopes))
        moves = _Moves(solution)
        squares, total, products = fit.sum(validation.left_out_sums)
        trace = moves.of_trace(moves.inverse @ products @ moves.inverse)
        gradient = 2 * (trace.gradient - total @ moves.in_coefficients)
        hessian = moves.of_residual_squares().hessian + 2 * trace.hessian
        return validation.per_row(fit, squares), _of_logarithm(squares, Slopes(gradient, hessian))


def _left_out_along(solution: Solution, index: int, positions: Floats) -> Floats:
    fit = map_of(solution)
    squares = fit.sum(_left_out_after, *Spectrum(solution, index, positions).changes)
    return fit.rank * np.log(np.where(squares > 0, squares, np.inf))


def _left_out_after(
    fit: PenalisedMap, directions: Floats, shrinkages: Floats, moves: Floats
) -> Floats:
    """Return e'Ṽ⁻¹e after each of a spectrum's `changes`. V_i⁻¹e_i is (V_i - W_iΣW_i')⁻¹r_i."""
    solution, squares = fit.solution, np.zeros(len(moves))
    inverse = np.ascontiguousarray(solution.mean_inverse)
    for rows in fit.marginal.clusters.all_batches:
        covariance = fit.marginal.blocks(solution.equations.parameters, rows)
        left = covariance - few_columns.project(fit.design, rows, inverse)
        columns = (fit.design[rows.ravel()] @ directions).reshape(*rows.shape, -1)
        residuals = fit.residuals[rows, None] + columns @ moves.T
        for place, shrinkage in enumerate(shrinkages):
            blocks = left + columns * shrinkage @ columns.swapaxes(1, 2)
            weighted = np.linalg.solve(blocks, residuals[..., place, None])
            squares[place] += np.vdot(weighted, covariance @ weighted)
    return squares


def _left_out_derivatives(fit: PenalisedMap) -> tuple[float, Floats, Floats]:
    """Return e'Ṽ⁻¹e for the left-out residuals e, with its exact gradient and Hessian.

    Without cluster i, Σ_i and β_i take the place of Σ and β, and W_iΣ_i is (I - H_ii)⁻¹W_iΣ. So
    e_i moves by d_k = W_iΣ_iS_kβ_i, and d_k by δ_jk d_k - W_iΣ_i(S_jΣ_iS_k + S_kΣ_iS_j)β_i.
    """
    solution, deletion, solve = fit.solution, Deletion(fit), fit.covariance.solve
    inverse, penalties = solution.mean_inverse, solution.system.penalties
    no_value = np.inf, np.zeros(len(penalties)), np.zeros((len(penalties),) * 2)
    has_blocks = has_small_clusters(fit) and fit.marginal.clusters.sizes.max() > 1
    if has_blocks and fit.deletion_blocks is None:  # some cluster all but determines its own fit
        return no_value
    left_out, failed = deletion.residuals()
    if failed.any():
        return no_value
    # These have a row for each cluster: β_i, and Σ_iW_i'Ṽ⁻¹e_i.
    coefficients = solution.mean_coefficients - fit.cluster_scores(left_out) @ inverse
    adjoints = fit.cluster_scores(deletion.solve(left_out)[0]) @ inverse
    own_predictions = partial(few_columns.times_own, fit.design, fit.marginal.clusters.codes)

    def penalised(by_cluster: Floats) -> list[Floats]:
        pairs = zip(solution.weights, penalties, strict=True)
        return [weight * (p.matrix @ by_cluster[:, p.columns].T).T for weight, p in pairs]

    pulls, moves, returns = penalised(coefficients), [], []
    cross = np.empty((len(penalties),) * 2)
    for j, (penalty, pulled) in enumerate(zip(penalties, penalised(adjoints), strict=True)):
        moves.append(deletion.solve(own_predictions(pulls[j] @ inverse[penalty.columns]))[0])
        back = pulled @ inverse[penalty.columns]
        returns.append(own_predictions(back))
        cross[j] = [
            np.vdot(back[:, p.columns], pull) for p, pull in zip(penalties, pulls, strict=True)
        ]
    weighted = solve(np.transpose(moves))
    gradient, cross = 2 * left_out @ weighted, cross + np.array(returns) @ weighted
    # The diagonal has the gradient twice, once from δ_jk d_k and once as `Slopes` asks.
    hessian = 2 * (np.array(moves) @ weighted - cross - cross.T + np.diag(gradient))
    return float(left_out @ solve(left_out)), gradient, hessian


class _Moves:
    """How a solution moves with each log weight.

    Attributes
    ----------
    inverse, around_gram : Σ and ΣW'Ṽ⁻¹WΣ, for the mean's columns
    in_coefficients : the derivatives of β, as columns
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._penalties = solution, solution.system.penalties
        self.inverse = inverse = solution.mean_inverse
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
            [np.trace(rows[:, block]) for rows, block in zip(second, columns, strict=True)]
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
