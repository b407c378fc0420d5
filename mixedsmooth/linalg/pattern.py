"""The fixed sparsity pattern of a symmetric matrix, whose values are then one flat array."""

from functools import cached_property

import numpy as np
from numba import njit
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse


@njit(cache=True, nogil=True, inline="always")
def find(indices: Ints, start: int, stop: int, target: int) -> int:
    """Position of `target`, which must be there, in the sorted `indices[start:stop]`."""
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


@njit(cache=True, nogil=True)
def find_all(indptr: Ints, indices: Ints, major: Ints, minor: Ints) -> Ints:
    """`find` for many entries of a compressed sparse matrix."""
    positions = np.empty(len(major), np.int64)
    for entry in range(len(major)):
        line = major[entry]
        positions[entry] = find(indices, indptr[line], indptr[line + 1], minor[entry])
    return positions


def as_index(values: Ints) -> Ints:
    """One integer type for every kernel, so that each is compiled once."""
    return np.require(values, np.int32, ["C", "W"])


def stored(matrix: Sparse) -> Sparse:
    """True at every stored entry of a CSR matrix, even one that holds a zero."""
    entries = np.ones(matrix.nnz, dtype=bool)
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


class Pattern:
    """The lower triangle of a symmetric matrix, stored by rows, diagonal included."""

    def __init__(self, indptr: Ints, indices: Ints) -> None:
        self.indptr = as_index(indptr)
        self.indices = as_index(indices)
        self.size = len(indptr) - 1
        self.diagonal = self.indptr[1:] - 1

    @classmethod
    def complete(cls, size: int) -> "Pattern":
        indptr = np.concatenate([[0], np.cumsum(np.arange(1, size + 1))])
        return cls(indptr, np.arange(indptr[-1]) - np.repeat(indptr[:-1], np.diff(indptr)))

    @classmethod
    def covering(cls, size: int, *matrices: Sparse) -> "Pattern":
        """The pattern that holds every stored entry of `matrices`, each placed top left."""
        union = sparse.eye_array(size, dtype=bool, format="csr")
        for matrix in matrices:
            lower = sparse.tril(matrix, format="coo")
            entries = np.ones(lower.nnz, dtype=bool)
            union = union + sparse.csr_array((entries, (lower.row, lower.col)), shape=union.shape)
        union.sort_indices()
        return cls(union.indptr, union.indices)

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def rows(self) -> Ints:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        """Positions in the flat array of entries of the lower triangle."""
        return find_all(self.indptr, self.indices, as_index(rows), as_index(columns))

    def pack(self, matrix: Sparse) -> Floats:
        """The flat values of a symmetric sparse matrix that the pattern covers."""
        lower = sparse.tril(matrix, format="coo")
        values = np.zeros(len(self))
        values[self.locate(lower.row, lower.col)] = lower.data
        return values

    def unpack(self, values: Floats) -> Sparse:
        """The whole symmetric matrix that has these flat values."""
        lower = sparse.csr_array((values, self.indices, self.indptr), (self.size, self.size))
        return lower + sparse.tril(lower, k=-1).T

    def product_diagonal(self, left: Floats, right: Floats) -> Floats:
        """The diagonal of a product of two symmetric matrices, one of them zero elsewhere."""
        terms = left * right
        by_row = np.bincount(self.rows, terms, self.size)
        return by_row + np.bincount(self.indices, terms, self.size) - terms[self.diagonal]
