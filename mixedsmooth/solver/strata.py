"""Sufficient statistics, for rows with one variance and one correlation within every cluster.

Such a covariance has the strata of an analysis of variance for its eigenspaces: the contrasts
within clusters, and the totals of the clusters of each size. Given each stratum's cross-products,
every later step costs nothing for the rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg import blocks, few_columns
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.threads import in_threads, parcels
from mixedsmooth.linalg.window import on_pattern
from mixedsmooth.progress_bar import tick
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.system import Derivatives, Equations, Products, Solution, Sums, System

_MOST_ENTRIES = 2**23
# Residual sums of squares are differences here. A closer fit than this loses too many digits.
LEAST_UNEXPLAINED = 1e-3
# So is the Gram matrix within clusters, whose rounding error grows with the variances' ratio.
_WIDEST_RATIO = 1e4


@dataclass(frozen=True)
class Stratum:
    """The cross-products of the design and the response, projected on `count` dimensions."""

    count: int
    gram: Floats
    right: Floats
    squares: float

    def __add__(self, other: "Stratum") -> "Stratum":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Stratum(*(own + its for own, its in pairs))


def has_room(sizes: int, pattern: Pattern) -> bool:
    return pattern.is_complete and sizes * len(pattern) <= _MOST_ENTRIES


def add_up(parts: list[dict[int, Stratum]]) -> dict[int, Stratum]:
    total: dict[int, Stratum] = {}
    for part in parts:
        total |= {size: total[size] + own if size in total else own for size, own in part.items()}
    return total


def stratify(design: Sparse, response: Floats, batches: list[Ints]) -> dict[int, Stratum]:
    """By the size of the clusters, with 0 for the contrasts within them. `batches` holds them."""
    pattern = Pattern.complete(design.shape[1])

    def of_batch(rows: Ints) -> dict[int, Stratum]:
        count, size = rows.shape
        whole = on_pattern(pattern, np.zeros(len(pattern)))
        blocks.add_gram(design, rows.reshape(-1, 1), np.ones((rows.size, 1, 1)), whole)
        values = response[rows].ravel()
        means = np.repeat(values.reshape(rows.shape).sum(axis=1) / size, size)

        def stratum(count: int, gram: Floats, projected: Floats) -> Stratum:
            right = blocks.transposed_times(design, rows.ravel(), projected)
            return Stratum(count, gram, right, float(projected @ projected))

        if size == 1:
            return {1: stratum(count, whole.data, values)}
        gram = few_columns.gram_of_totals(design, rows) / size
        within = stratum(rows.size - count, whole.data - gram, values - means)
        return {0: within, size: stratum(count, gram, means)}

    tick()
    runs = [batches[run] for run in parcels([rows.size for rows in batches], len(pattern) // 4)]
    total: dict[int, Stratum] = {}
    for part in in_threads(lambda run: add_up([*map(of_batch, run)]), runs):
        total = add_up([total, part])
    return total


class Strata(Sums):
    """The sums for a `system` whose covariance `is_uniform`.

    Where they would lose digits, it asks the sums that the system had before.
    """

    def __init__(self, strata: dict[int, Stratum], system: System) -> None:
        self._marginal, self._pattern, self._rows = (
            system.layout.marginal,
            system.pattern,
            system.sums,
        )
        self._sizes = np.array(sorted(strata))
        self._latest: tuple[bytes, Floats, Floats] | None = None
        columns = zip(*(vars(strata[size]).values() for size in self._sizes), strict=True)
        self._counts, self._grams, self._rights, self._squares = map(np.array, columns)

    def _variances(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Of each stratum, and their derivatives as (parameters, strata)."""
        latest = self._latest
        if latest is None or latest[0] != parameters.tobytes():
            values, slopes = self._marginal.uniform_parts(parameters)
            mixes = np.array([np.ones(len(self._sizes)), self._sizes])
            self._latest = latest = parameters.tobytes(), values @ mixes, slopes @ mixes
        return latest[1:]

    def products(self, equations: Equations) -> Products:
        variances = self._variances(equations.parameters)[0]
        if not np.all((variances > 0) & (variances < np.inf)):
            raise np.linalg.LinAlgError("a covariance block is not positive definite")
        if variances.max() > _WIDEST_RATIO * variances.min():
            return self._rows.products(equations)
        weights = 1 / variances
        sums = (weights @ self._grams, weights @ self._rights, float(weights @ self._squares))
        return Products(*sums, float(self._counts @ np.log(variances)))

    def _residuals(self, solution: Solution) -> tuple[Floats, Floats] | None:
        """W'r and r'r in each stratum."""
        coefficients = solution.coefficients
        scores = self._rights - self._pattern.times(self._grams, coefficients)
        squares = self._squares - (scores + self._rights) @ coefficients
        weights = 1 / self._variances(solution.equations.parameters)[0]
        is_accurate = weights @ squares > LEAST_UNEXPLAINED * (weights @ self._squares)
        is_accurate &= weights.max() <= _WIDEST_RATIO * weights.min()
        return (scores, squares) if is_accurate else None

    def residual_squares(self, solution: Solution) -> float:
        if (residuals := self._residuals(solution)) is None:
            return self._rows.residual_squares(solution)
        return float(residuals[1] @ (1 / self._variances(solution.equations.parameters)[0]))

    def derivatives(self, likelihood: Likelihood) -> Derivatives:
        if (residuals := self._residuals(likelihood.solution)) is None:
            return self._rows.derivatives(likelihood)
        (scores, squares), parameters = residuals, likelihood.solution.equations.parameters
        variances, slopes = self._variances(parameters)
        both_triangles = 2 * likelihood.inverse
        both_triangles[self._pattern.diagonal] /= 2
        by_variance = (
            self._counts - (self._grams @ both_triangles + squares) / variances
        ) / variances
        bends = np.zeros(len(parameters))
        for term, part in zip(self._marginal.terms, self._marginal.term_slices, strict=True):
            bends[part] = 2 * term.columns[0, 0] ** 2 * (self._sizes @ by_variance)
        rates = slopes / variances
        return Derivatives(
            slopes @ by_variance,
            np.diag(bends),
            (rates * squares / variances) @ rates.T,
            scores.T @ (rates / variances).T,
        )

    def linear_map(self, solution: Solution) -> Any:
        return self._rows.linear_map(solution)

    def require_rows(self) -> None:
        self._rows.require_rows()
