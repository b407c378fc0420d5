"""The fixed sparsity pattern of a symmetric matrix, whose values are then one flat array."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.compiled import compiled, inlined

LARGEST_MADE_DENSE = 3_000


@inlined
def find(indices: Ints, start: int, stop: int, target: int) -> int:
    """Return the position of `target`, which must be there, in the sorted `indices[start:stop]`."""
    guess = start + target - indices[start]  # right whenever the run has no gaps
    if guess < stop and indices[guess] == target:
        return guess
    while start < stop:
        middle = (start + stop) >> 1
        if indices[middle] < target:
            start = middle + 1
        else:
            stop = middle
    return start


@compiled
def find_all(indptr: Ints, indices: Ints, major: Ints, minor: Ints) -> Ints:
    """Return the positions of many entries of a compressed sparse matrix."""
    positions = np.empty(len(major), np.int64)
    for entry in range(len(major)):
        line = major[entry]
        positions[entry] = find(indices, indptr[line], indptr[line + 1], minor[entry])
    return positions


@compiled
def add_at(values: Floats, places: Ints, factor: float, entries: Floats) -> None:
    """Add a multiple of some entries to the flat values at their places."""
    for entry in range(len(places)):
        values[np.uint64(places[entry])] += factor * entries[entry]


@compiled
def _symmetric_products(indptr: Ints, indices: Ints, values: Floats, vector: Floats) -> Floats:
    products = np.zeros((len(values), len(vector)))
    for which in range(len(values)):
        for row in range(len(vector)):
            diagonal = np.uint32(indptr[row + 1] - 1)
            total = values[which, diagonal] * vector[row]
            for entry in range(np.uint32(indptr[row]), diagonal):
                column = np.uint32(indices[entry])
                total += values[which, entry] * vector[column]
                products[which, column] += values[which, entry] * vector[row]
            products[which, row] += total
    return products


@compiled
def _fill(indptr: Ints, indices: Ints, values: Floats, matrix: Floats) -> None:
    for row in range(len(matrix)):
        for entry in range(indptr[row], indptr[row + 1]):
            matrix[row, indices[entry]] = matrix[indices[entry], row] = values[entry]


@compiled
def _block(diagonal: Ints, values: Floats) -> Floats:
    block = np.empty((len(diagonal), len(diagonal)))
    for row in range(len(diagonal)):
        for column in range(row + 1):
            block[row, column] = block[column, row] = values[diagonal[row] - row + column]
    return block


@compiled
def _counting(size: int) -> Ints:
    indices, place = np.empty(size * (size + 1) // 2, np.int32), 0
    for row in range(size):
        for column in range(row + 1):
            indices[place] = column
            place += 1
    return indices


def as_index(values: Ints) -> Ints:
    """Convert indices to the one integer type of the compiled loops, so that each compiles once."""
    values = np.ascontiguousarray(values, np.int32)
    return values if values.flags.writeable else values.copy()


def stored(matrix: Sparse) -> Sparse:
    """Return a CSR matrix that is true at every stored entry, even one that holds a zero."""
    entries = np.ones(matrix.nnz, dtype=bool)
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def lower_entries(matrix: Sparse, corner: int = 0) -> tuple[Ints, Ints, Floats]:
    """Return the rows, columns and values of the entries stored on or below the diagonal.

    The rows and columns are numbered from `corner`.
    """
    matrix = matrix.tocsr()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    is_lower = matrix.indices <= rows
    return corner + rows[is_lower], corner + matrix.indices[is_lower], matrix.data[is_lower]


class Pattern:
    """The lower triangle of a symmetric matrix, stored by rows, diagonal included."""

    def __init__(self, indptr: Ints, indices: Ints) -> None:
        self.indptr = as_index(indptr)
        self.indices = as_index(indices)
        self.size = len(indptr) - 1
        self.diagonal = self.indptr[1:] - 1

    @classmethod
    def complete(cls, size: int) -> "Pattern":
        """Return the pattern that holds every entry."""
        return cls(as_index(np.arange(size + 1).cumsum()), _counting(size))

    @classmethod
    def covering(cls, size: int, *matrices: Sparse) -> "Pattern":
        """Return the pattern that holds every stored entry of `matrices`, each placed top left."""
        return cls.of_entries(size, [*map(lower_entries, matrices)])

    @classmethod
    def of_entries(cls, size: int, entries: list[tuple[Ints, Ints, Floats]]) -> "Pattern":
        """Return the pattern that holds the diagonal and some results of `lower_entries`."""
        keys = [np.arange(size) * (size + 1)] + [row * size + column for row, column, _ in entries]
        ordered = np.sort(np.concatenate(keys))
        rows, columns = np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], max(size, 1))
        return cls(np.searchsorted(rows, np.arange(size + 1)), columns)

    @cached_property
    def is_complete(self) -> bool:
        """Whether the pattern holds every entry of the lower triangle."""
        return 2 * len(self) == self.size * (self.size + 1)

    def filled_in(self) -> "Pattern":
        """Return the complete pattern if this is so full that its factor would be, or else this."""
        is_full = self.size <= LARGEST_MADE_DENSE and len(self) > 0.08 * self.size**2
        return Pattern.complete(self.size) if is_full else self

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def rows(self) -> Ints:
        """The row of each entry."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        """Return the positions in the flat array of some entries of the lower triangle."""
        if self.is_complete:
            return self.indptr[rows] + columns
        return find_all(self.indptr, self.indices, as_index(rows), as_index(columns))

    def pack(self, matrix: Sparse) -> Floats:
        """Return the flat values of a symmetric sparse matrix that the pattern covers."""
        rows, columns, entries = lower_entries(matrix)
        values = np.zeros(len(self))
        values[self.locate(rows, columns)] = entries
        return values

    def unpack(self, values: Floats) -> Sparse:
        """Return the whole symmetric sparse matrix that has these flat values."""
        lower = sparse.csr_array((values, self.indices, self.indptr), (self.size, self.size))
        return lower + sparse.tril(lower, k=-1).T

    def dense(self, values: Floats) -> Floats:
        """Return the whole symmetric matrix that has these flat values, as a dense array."""
        matrix = np.zeros((self.size, self.size))
        _fill(self.indptr, self.indices, values, matrix)
        return matrix

    def block(self, values: Floats, columns: slice) -> Floats:
        """Return a dense block on the diagonal, all of which the pattern must hold."""
        return _block(self.diagonal[columns], values)

    def times(self, values: Floats, vector: Floats) -> Floats:
        """Multiply `vector` by each of the matrices whose flat values are the rows of `values`."""
        if self.is_complete and self.size > 30:
            return np.array([blas.dspmv(self.size, 1.0, packed, vector) for packed in values])
        return _symmetric_products(self.indptr, self.indices, values, vector)

    def product_diagonal(self, left: Floats, right: Floats) -> Floats:
        """Return the diagonal of a product of two symmetric matrices, one zero off the pattern."""
        return self.times((left * right)[None], np.ones(self.size))[0]
