"""Entries of a sparse matrix's inverse on its own pattern, by the Takahashi recursion.

With LL' the matrix and S its inverse, a set of columns J with rows R below them gives

    S[R, J] = -S[R, R] L[R, J] L[J, J]⁻¹
    S[J, J] = (L[J, J] L[J, J]')⁻¹ - (L[R, J] L[J, J]⁻¹)' S[R, J].

S[R, R] lies on the pattern of L, so one sweep from the last column needs nothing else.
"""

import numpy as np
from scipy.linalg import blas, lapack

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.pattern import Pattern, as_index, find, find_all
from mixedsmooth.linalg.window import compressed

# Below this many multiplications a supernode is not worth the calls to LAPACK.
_DENSE_WORK = 50_000


class SelectedInverse:
    """The plan for one pattern and ordering. Call it with each numeric factor."""

    def __init__(self, pattern: Pattern, permutation: Ints) -> None:
        rank = as_index(np.argsort(permutation))
        first, second = rank[pattern.rows], rank[pattern.indices]
        rows, columns = np.maximum(first, second), np.minimum(first, second)
        by_row = np.argsort(rows, kind="stable")
        row_starts = np.searchsorted(rows[by_row], np.arange(pattern.size + 1))
        self._indptr, self._indices = _factor_pattern(row_starts, columns[by_row])
        self._wanted = find_all(self._indptr, self._indices, columns, rows)
        self._supernodes = self._dense_supernodes()

    def _dense_supernodes(self) -> list[tuple[int, int]]:
        """List, last first, the runs of columns with shared rows that are worth making dense."""
        heights = np.diff(self._indptr).astype(np.int64)
        following = np.arange(1, len(heights))
        parents = self._indices[self._indptr[:-2] + 1]
        continues = (heights[:-1] == heights[1:] + 1) & (parents == following)
        starts = np.concatenate([[0], following[~continues]])
        stops = np.append(starts[1:], len(heights))
        widths = stops - starts
        dense = (widths > 1) & (widths * heights[starts] ** 2 > _DENSE_WORK)
        return list(zip(starts[dense].tolist(), stops[dense].tolist(), strict=True))[::-1]

    def __call__(self, triangle: Sparse) -> Floats:
        indptr, indices = self._indptr, self._indices
        # The factor's values are overwritten by the inverse's, from the last column back.
        values = _onto_pattern(*compressed(triangle), indptr, indices)
        done = len(indptr) - 1
        for start, stop in self._supernodes:
            _invert_columns(indptr, indices, values, stop, done)
            self._invert_supernode(values, start, stop)
            done = start
        _invert_columns(indptr, indices, values, 0, done)
        return values[self._wanted]

    def _invert_supernode(self, values: Floats, start: int, stop: int) -> None:
        """Take the recursion's step for the columns from `start` to `stop` together, by LAPACK."""
        indptr, width = self._indptr, stop - start
        below = self._indices[indptr[start] + width : indptr[start + 1]]
        stored = ~np.tri(width, width + len(below), k=-1, dtype=bool)
        transposed = np.zeros(stored.shape)
        transposed[stored] = values[indptr[start] : indptr[stop]]
        panel = transposed.T
        corner, _ = lapack.dpotri(panel[:width], lower=True)
        if len(below):
            ratio = blas.dtrsm(1.0, panel[:width], panel[width:], side=1, lower=True)
            side = blas.dgemm(-1.0, _gather(indptr, self._indices, values, below).T, ratio)
            corner -= blas.dgemm(1.0, ratio, side, trans_a=True)
            panel[width:] = side
        panel[:width] = corner
        values[indptr[start] : indptr[stop]] = transposed[stored]


@compiled
def _factor_pattern(row_starts: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """Return the CSC pattern of L.

    A row of L holds the paths up the elimination tree from the matrix's entries in that row.
    """
    size = len(row_starts) - 1
    parent = np.full(size, -1, np.int32)
    indptr = np.zeros(size + 1, np.int32)
    indices = np.empty(0, np.int32)
    filled = np.zeros(size, np.int32)
    for sweep in range(2):  # the first counts, the second writes
        visited = np.full(size, -1, np.int32)
        for row in range(size):
            for entry in range(row_starts[row], row_starts[row + 1]):
                column = columns[entry]
                while visited[column] != row:
                    visited[column] = row
                    if sweep:
                        indices[indptr[column] + filled[column]] = row
                    filled[column] += 1
                    if column < row:
                        if parent[column] < 0:
                            parent[column] = row
                        column = parent[column]
        if not sweep:
            for column in range(size):
                indptr[column + 1] = indptr[column] + filled[column]
                filled[column] = 0
            indices = np.empty(indptr[size], np.int32)
    return indptr, indices


@compiled
def _onto_pattern(
    source_indptr: Ints, source_indices: Ints, source: Floats, indptr: Ints, indices: Ints
) -> Floats:
    """Copy a back end's factor, which may have added or dropped zeros, onto the pattern of L."""
    values = np.empty(len(indices))
    dense = np.zeros(len(indptr) - 1)
    for column in range(len(dense)):
        for entry in range(source_indptr[column], source_indptr[column + 1]):
            dense[source_indices[entry]] = source[entry]
        for entry in range(indptr[column], indptr[column + 1]):
            values[entry] = dense[indices[entry]]
        for entry in range(source_indptr[column], source_indptr[column + 1]):
            dense[source_indices[entry]] = 0.0
    return values


@compiled
def _gather(indptr: Ints, indices: Ints, values: Floats, rows: Ints) -> Floats:
    block = np.empty((len(rows), len(rows)))
    for a in range(len(rows)):
        position, stop = indptr[rows[a]], indptr[rows[a] + 1]
        for b in range(a, len(rows)):
            position = find(indices, position, stop, rows[b])
            block[a, b] = block[b, a] = values[position]
    return block


@compiled
def _invert_columns(indptr: Ints, indices: Ints, values: Floats, start: int, stop: int) -> None:
    """Take the recursion's step for each column from `stop - 1` back to `start`."""
    side = np.empty(len(indptr))
    for column in range(stop - 1, start - 1, -1):
        first, count = indptr[column] + 1, indptr[column + 1] - indptr[column] - 1
        pivot = values[first - 1]
        for a in range(count):
            side[a] = 0.0
        for a in range(count):
            row = indices[first + a]
            position, end = indptr[row], indptr[row + 1]
            side[a] -= values[position] * values[first + a]
            for b in range(a + 1, count):
                position = find(indices, position, end, indices[first + b])
                side[a] -= values[position] * values[first + b]
                side[b] -= values[position] * values[first + a]
        corner = 1.0
        for a in range(count):
            corner -= side[a] * values[first + a]
            values[first + a] = side[a] / pivot
        values[first - 1] = corner / (pivot * pivot)
