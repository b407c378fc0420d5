"""Sufficient statistics, for rows with one variance and one correlation within every cluster.

Such a covariance has the strata of an analysis of variance for its eigenspaces: the contrasts
within clusters, and the totals of the clusters of each size. Given each stratum's cross-products,
every later step costs nothing for the rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg import by_rows
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.threads import in_threads, parcels
from mixedsmooth.linalg.window import compressed, on_pattern
from mixedsmooth.progress_bar import tick
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.sums import Derivatives, Products, Sums
from mixedsmooth.solver.system import Equations, Solution, System

_MOST_ENTRIES = 2**24
_BATCH_ROWS = 10_000
# Residual sums of squares are differences here. A closer fit than this loses too many digits.
LEAST_UNEXPLAINED = 1e-3
# So is the Gram matrix within clusters, whose rounding error grows with the variances' ratio.
WIDEST_RATIO = 1e4


@dataclass(frozen=True)
class Stratum:
    """The cross-products of the design and the response, projected on `count` dimensions."""

    count: int
    gram: Floats
    right: Floats
    squares: float

    def __add__(self, other: "Stratum") -> "Stratum":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Stratum(*(left + right for left, right in pairs))


def stratify(
    design: Sparse, response: Floats, groups: Groups, pattern: Pattern
) -> dict[int, Stratum]:
    """Return the strata by size of cluster, with 0 for the contrasts within clusters."""
    design.sum_duplicates()
    matrix, width = compressed(design), design.shape[1]

    def stratum(count: int, gram: Floats, rows: Ints, projected: Floats) -> Stratum:
        right = by_rows.transposed_times(matrix, width, rows, projected)
        return Stratum(count, gram, right, float(projected @ projected))

    def of_batch(batch: Ints) -> dict[int, Stratum]:
        (count, size), rows = batch.shape, batch.ravel()
        values, whole, between = response[rows], *np.zeros((2, len(pattern)))
        by_rows.add_gram(matrix, rows, np.ones(len(rows)), on_pattern(pattern, whole))
        if size == 1:
            return {1: stratum(count, whole, rows, values)}
        starts = np.arange(0, len(rows) + 1, size)
        totals = by_rows.level_totals(matrix, width, rows, starts, np.ones((len(rows), 1)))
        shares = np.full(count, 1 / size)
        by_rows.add_gram(totals, by_rows.every_row(totals), shares, on_pattern(pattern, between))
        means = np.repeat(values.reshape(count, size).sum(axis=1) / size, size)
        within = stratum(len(rows) - count, whole - between, rows, values - means)
        return {0: within, size: stratum(count, between, rows, means)}

    tick()
    batches = [*groups.batches(most_rows=_BATCH_ROWS)]
    runs = [batches[run] for run in parcels([rows.size for rows in batches], len(pattern) // 100)]
    total: dict[int, Stratum] = {}
    for part in in_threads(lambda run: add_up([*map(of_batch, run)]), runs):
        total = add_up([total, part])
    return total


def add_up(parts: list[dict[int, Stratum]]) -> dict[int, Stratum]:
    """Add the strata of several sets of clusters, size by size."""
    total: dict[int, Stratum] = {}
    for part in parts:
        for size, stratum in part.items():
            total[size] = total[size] + stratum if size in total else stratum
    return total


def has_room(sizes: int, pattern: Pattern) -> bool:
    """Say whether the strata for that many sizes of cluster fit in memory."""
    return sizes == 1 or sizes * len(pattern) <= _MOST_ENTRIES


class Strata(Sums):
    """The sums for a `system` whose covariance `is_uniform`.

    Where they would lose digits, it asks the sums that the system had before.
    """

    is_quick = True

    def __init__(self, strata: dict[int, Stratum], system: System) -> None:
        self._marginal, self._pattern = system.layout.marginal, system.pattern
        self._fallback = system.sums
        self._sizes = np.array(sorted(strata))
        self._latest: tuple[bytes, Floats, Floats] | None = None
        columns = zip(*(vars(strata[size]).values() for size in self._sizes), strict=True)
        self._counts, self._grams, self._rights, self._squares = map(np.array, columns)

    def products(self, equations: Equations) -> Products:
        variances = self._variances(equations.parameters)[0]
        if not np.all((variances > 0) & (variances < np.inf)):
            raise np.linalg.LinAlgError("a covariance block is not positive definite")
        if variances.max() > WIDEST_RATIO * variances.min():
            return self._fallback.products(equations)
        weights = 1 / variances
        sums = (weights @ self._grams, weights @ self._rights, float(weights @ self._squares))
        return Products(*sums, float(self._counts @ np.log(variances)))

    def residual_squares(self, solution: Solution) -> float:
        if (residuals := self._residuals(solution)) is None:
            return self._fallback.residual_squares(solution)
        return float(residuals[1] @ (1 / self._variances(solution.equations.parameters)[0]))

    def derivatives(self, likelihood: Likelihood) -> Derivatives:
        if (residuals := self._residuals(likelihood.solution)) is None:
            return self._fallback.derivatives(likelihood)
        (scores, squares), parameters = residuals, likelihood.solution.equations.parameters
        variances, jacobian = self._variances(parameters)
        both_triangles = 2 * likelihood.inverse
        both_triangles[self._pattern.diagonal] /= 2
        expected_squares = self._grams @ both_triangles + squares
        by_variance = (self._counts - expected_squares / variances) / variances
        curvature = np.zeros(len(parameters))
        for term, part in zip(self._marginal.terms, self._marginal.term_slices, strict=True):
            curvature[part] = 2 * term.columns[0, 0] ** 2 * (self._sizes @ by_variance)
        rates = jacobian / variances
        outer, cross = (rates * squares / variances) @ rates.T, scores.T @ (rates / variances).T
        return Derivatives(jacobian @ by_variance, np.diag(curvature), outer, cross)

    def linear_map(self, solution: Solution) -> Any:
        return self._fallback.linear_map(solution)

    def require_rows(self) -> None:
        self._fallback.require_rows()

    def _variances(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return each stratum's variance, and their derivatives with a row for each parameter."""
        latest = self._latest
        if latest is None or latest[0] != parameters.tobytes():
            values, jacobian = self._marginal.uniform_parts(parameters)
            mixes = np.array([np.ones(len(self._sizes)), self._sizes])
            self._latest = latest = parameters.tobytes(), values @ mixes, jacobian @ mixes
        return latest[1:]

    def _residuals(self, solution: Solution) -> tuple[Floats, Floats] | None:
        """Return W'r and r'r in each stratum, or None if they would have too few good digits."""
        coefficients = solution.coefficients
        scores = self._rights - self._pattern.times(self._grams, coefficients)
        squares = self._squares - (scores + self._rights) @ coefficients
        weights = 1 / self._variances(solution.equations.parameters)[0]
        is_accurate = weights @ squares > LEAST_UNEXPLAINED * (weights @ self._squares)
        is_accurate &= weights.max() <= WIDEST_RATIO * weights.min()
        return (scores, squares) if is_accurate else None
