"""The elimination of one grouping's random effects, level by level, for independent errors.

A level's rows have the weights W, and the columns Z for effects that are standard normal. With
D = I + Z'WZ = LL' and K = ZL⁻ᵀ, the inverse of W⁻¹ + ZZ' is W - WKK'W. So a pass costs time linear
in a level's rows, however many they are.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks
from mixedsmooth.linalg import by_rows
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.elementary import sum_of_logs
from mixedsmooth.linalg.window import Compressed, compressed, entries

# Past this size of D, the difference W - WKK'W loses too many digits, and is avoided.
_STIFF = 1e7


class Levels(NamedTuple):
    """Some rows in the order of their levels, and where each level starts among them."""

    rows: Ints
    starts: Ints


class Elimination:
    """The factors of D for some `levels`. Raises `LinAlgError` unless each is positive definite.

    Every array with an entry for each row, given or returned, is in the order of `levels.rows`.

    Attributes
    ----------
    inverse_roots, whitened : L⁻¹ for each level, and K
    logdet : the sum of every log|D|
    """

    def __init__(self, levels: Levels, loadings: Floats, weights: Floats) -> None:
        self.levels, self.weights, self.effects = levels, weights, loadings.shape[1]
        self.inverse_roots, self.whitened, pivots = _factor(levels.starts, loadings, weights)
        if pivots.size and not 0 < pivots.min() <= pivots.max() < np.inf:
            raise np.linalg.LinAlgError("a random effect is not at a maximum")
        self.logdet = sum_of_logs(pivots.ravel())
        self._is_stiff = pivots.max(initial=0.0) > _STIFF

    def times(self, matrix: Floats) -> Floats:
        """Return (W - WKK'W) times a matrix."""
        if not self.effects:
            return self.weights[:, None] * matrix
        parts = self.levels.starts, self.weights, self.whitened, self.inverse_roots
        return _times(*parts, np.ascontiguousarray(matrix), self._is_stiff)

    def totals(self, design: Sparse, weights: Floats | None = None) -> Compressed:
        """Return T = K'WA, a few rows for each level, for a design A. `weights` replace WK."""
        if weights is None:
            weights = self.weights[:, None] * self.whitened
        return by_rows.level_totals(compressed(design), design.shape[1], *self.levels, weights)

    def solve(self, vector: Floats) -> Floats:
        """Return D⁻¹ times a vector that has the effects of each level in turn."""
        return _solve(self.inverse_roots, vector)

    def inverse_times_loadings(self) -> Floats:
        """Return D⁻¹z for each row z of Z."""
        return _to_effects(self.levels.starts, self.inverse_roots, self.whitened)

    def add_gram(self, design: Sparse, target: Compressed) -> None:
        """Add A'WA - T'T to `target`."""
        if self._is_stiff and self.weights.min() > 0:
            self._add_squares(design, target)
            return
        by_rows.add_gram(compressed(design), self.levels.rows, self.weights, target)
        if self.effects:
            totals = self.totals(design)
            rows = by_rows.every_row(totals)
            by_rows.add_gram(totals, rows, np.full(len(rows), -1.0), target)

    def _add_squares(self, design: Sparse, target: Compressed) -> None:
        """Add the same as sums of squares: of A less its fit KT, and of that fit's effects."""
        codes = np.repeat(np.arange(len(self.inverse_roots)), np.diff(self.levels.starts))
        effects = self.totals(design, self.weights[:, None] * self.inverse_times_loadings())
        rows = by_rows.every_row(effects)
        by_rows.add_gram(effects, rows, np.ones(len(rows)), target)
        totals = sparse.csr_array(self.totals(design)[::-1], (len(rows), design.shape[1]))
        places = (codes[:, None] * self.effects + np.arange(self.effects)).ravel()
        starts = self.effects * np.arange(len(codes) + 1)
        whitened = sparse.csr_array((self.whitened.ravel(), places, starts))
        for part in chunks(len(codes), int(np.diff(totals.indptr).max())):
            left = design[self.levels.rows[part]] - whitened[part] @ totals
            left.sort_indices()
            rows = np.arange(left.shape[0], dtype=np.int32)
            by_rows.add_gram(compressed(left), rows, self.weights[part], target)

    def inverse_times_rows(
        self, design: Sparse, middle: Compressed, out: Floats
    ) -> tuple[Floats, Floats]:
        """Multiply each row [z, a] of [Z, A] by the inverse of their joint normal equations.

        `middle` is that inverse's block for A. The products' parts for A go to `out`, at A's stored
        entries. Return their parts for Z, and each product's inner product with its row.
        """
        matrix = compressed(design)
        by_rows.times_symmetric(matrix, self.levels.rows, middle, out)
        if not self.effects:
            return self.whitened, _row_products(matrix, self.levels.rows, out)
        totals = self.totals(design)
        moved = np.empty(len(totals.data))
        by_rows.times_symmetric(totals, by_rows.every_row(totals), middle, moved)
        factors, width = (self.whitened, self.inverse_roots), design.shape[1]
        return _joint_products(matrix, self.levels, *factors, totals, moved, width, out)


@compiled
def _factor(starts: Ints, loadings: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return L⁻¹, K, and the squares of L's diagonal."""
    levels, size = len(starts) - 1, loadings.shape[1]
    inverses, whitened = np.zeros((levels, size, size)), np.empty(loadings.shape)
    pivots, root = np.ones((levels, size)), np.empty((size, size))
    for level in range(levels if size else 0):
        first, stop = np.uint64(starts[level]), np.uint64(starts[level + 1])
        if size == 1:  # the usual case, which is quicker with no loops over the effects
            value = 1.0
            for row in range(first, stop):
                value += weights[row] * loadings[row, 0] ** 2
            pivots[level, 0], inverses[level, 0, 0] = value, (scale := 1 / np.sqrt(value))
            for row in range(first, stop):
                whitened[row, 0] = scale * loadings[row, 0]
            continue
        for a in range(size):
            for b in range(a + 1):
                value = 1.0 if a == b else 0.0
                for row in range(first, stop):
                    value += weights[row] * loadings[row, a] * loadings[row, b]
                for k in range(b):
                    value -= root[a, k] * root[b, k]
                if a > b:
                    root[a, b] = value * inverses[level, b, b]
                else:
                    pivots[level, a], inverses[level, a, a] = value, 1 / np.sqrt(value)
            for b in range(a):
                value = 0.0
                for k in range(b, a):
                    value -= root[a, k] * inverses[level, k, b]
                inverses[level, a, b] = value * inverses[level, a, a]
            for row in range(first, stop):
                value = 0.0
                for b in range(a + 1):
                    value += inverses[level, a, b] * loadings[row, b]
                whitened[row, a] = value
    return inverses, whitened, pivots


@compiled
def _solve(inverses: Floats, vector: Floats) -> Floats:
    size, solved = inverses.shape[1], np.zeros(len(vector))
    for level in range(len(inverses)):
        for a in range(size):
            value = 0.0
            for b in range(a + 1):
                value += inverses[level, a, b] * vector[level * size + b]
            for b in range(a + 1):
                solved[level * size + b] += inverses[level, a, b] * value
    return solved


@compiled
def _to_effects(starts: Ints, inverses: Floats, whitened: Floats) -> Floats:
    size, products = whitened.shape[1], np.zeros(whitened.shape)
    for level in range(len(inverses)):
        for a in range(size):
            for b in range(a, size):
                factor = inverses[level, b, a]
                for row in range(np.uint64(starts[level]), np.uint64(starts[level + 1])):
                    products[row, a] += factor * whitened[row, b]
    return products


@compiled
def _times(
    starts: Ints,
    weights: Floats,
    whitened: Floats,
    inverses: Floats,
    matrix: Floats,
    is_stiff: bool,
) -> Floats:
    size, product = whitened.shape[1], np.empty(matrix.shape)
    totals, errors = np.empty(size), np.empty(size)
    for level in range(len(starts) - 1):
        rows = range(np.uint64(starts[level]), np.uint64(starts[level + 1]))
        for column in range(matrix.shape[1]):
            for a in range(size):
                total = 0.0
                for row in rows:
                    total += whitened[row, a] * weights[row] * matrix[row, column]
                totals[a] = total
            for row in rows:
                value = matrix[row, column]
                for a in range(size):
                    value -= whitened[row, a] * totals[a]
                product[row, column] = weights[row] * value
            if not is_stiff:
                continue
            # Z' times the product should be the effects, L⁻ᵀ times the totals. Make it so.
            for a in range(size):
                error = 0.0
                for b in range(a + 1):
                    for k in range(b, size):
                        error += inverses[level, a, b] * inverses[level, k, b] * totals[k]
                for row in rows:
                    error -= whitened[row, a] * product[row, column]
                errors[a] = error
            for row in rows:
                for a in range(size):
                    product[row, column] += weights[row] * whitened[row, a] * errors[a]
    return product


@compiled
def _row_products(matrix: Compressed, rows: Ints, values: Floats) -> Floats:
    products = np.zeros(len(rows))
    for index in range(len(rows)):
        for entry in entries(matrix, rows[index]):
            products[index] += matrix.data[entry] * values[entry]
    return products


@compiled
def _joint_products(
    matrix: Compressed,
    levels: Levels,
    whitened: Floats,
    inverses: Floats,
    totals: Compressed,
    moved: Floats,
    columns: int,
    out: Floats,
) -> tuple[Floats, Floats]:
    """Take Σa in `out` to Σ(a - T'k), and find L⁻ᵀ(k - TΣ(a - T'k)). `moved` holds TΣ."""
    rows, starts = levels
    size, slot = whitened.shape[1], np.zeros(columns, np.uint32)
    in_effects, squares = np.zeros(whitened.shape), np.empty(len(rows))
    between, left = np.empty((size, size)), np.empty(size)
    for level in range(len(starts) - 1):
        first = np.uint64(totals.indptr[level * size])
        width = np.uint64(totals.indptr[level * size + 1]) - first
        for place in range(width):
            slot[np.uint32(totals.indices[first + place])] = place
        for a in range(size):
            for b in range(size):
                value, one, other = 0.0, first + np.uint64(a) * width, first + np.uint64(b) * width
                for place in range(width):
                    value += moved[one + place] * totals.data[other + place]
                between[a, b] = value
        for index in range(starts[level], starts[level + 1]):
            square = 0.0
            for a in range(size):
                value, loading, at = (
                    whitened[index, a],
                    whitened[index, a],
                    first + np.uint64(a) * width,
                )
                for b in range(size):
                    value += between[a, b] * whitened[index, b]
                for entry in entries(matrix, rows[index]):
                    through = moved[at + slot[np.uint32(matrix.indices[entry])]]
                    value -= through * matrix.data[entry]
                    out[entry] -= through * loading
                square += value * loading
                left[a] = value
            for a in range(size):
                for b in range(a, size):
                    in_effects[index, a] += inverses[level, b, a] * left[b]
            for entry in entries(matrix, rows[index]):
                square += matrix.data[entry] * out[entry]
            squares[index] = square
    return in_effects, squares
