"""The LU factor of a banded matrix that need not be symmetric, by dense blocks."""

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse

_SINGULAR = 1e12  # a condition number


class BlockTridiagonal:
    """The factor of a sparse matrix A with no entry more than `width` from its diagonal.

    Cut into blocks of that width, A is tridiagonal. Elimination leaves a pivot S_k for each block.
    It raises `LinAlgError` if one is singular.
    """

    def __init__(self, matrix: Sparse, width: int) -> None:
        self._size, self._width = matrix.shape[0], width
        self._count = -(-self._size // width)
        self._below, pivots, self._above = self._blocks(matrix).transpose(1, 0, 2, 3)
        padding = np.arange(self._size - (self._count - 1) * width, width)
        pivots[-1, padding, padding] = 1.0
        self._inverses = inverses = np.empty(pivots.shape)
        for k, pivot in enumerate(pivots):
            if k:
                pivot -= self._below[k] @ inverses[k - 1] @ self._above[k - 1]
            inverses[k] = np.linalg.inv(pivot)
            if not np.linalg.norm(pivot, 1) * np.linalg.norm(inverses[k], 1) < _SINGULAR:
                raise np.linalg.LinAlgError("the equations are singular")

    def _blocks(self, matrix: Sparse) -> Floats:
        """Return the blocks left of, on and right of the diagonal, as (count, 3, width, width)."""
        entries, width = matrix.tocoo(), self._width
        (block, row), (other, column) = np.divmod(entries.row, width), np.divmod(entries.col, width)
        blocks = np.zeros((self._count, 3, width, width))
        blocks[block, other - block + 1, row, column] = entries.data
        return blocks

    def solve(self, right: Floats, is_transposed: bool = False) -> Floats:
        """Return the inverse of A, or of its transpose, times a vector or a matrix."""
        inverses, below, above = self._inverses, self._below[1:], self._above[:-1]
        if is_transposed:
            inverses, below, above = (m.transpose(0, 2, 1) for m in (inverses, above, below))
        x = np.zeros((self._count * self._width, right.size // len(right)))
        x[: self._size] = right.reshape(self._size, -1)
        parts = x.reshape(self._count, self._width, -1)
        for k in range(self._count):
            parts[k] = inverses[k] @ (parts[k] - below[k - 1] @ parts[k - 1] if k else parts[k])
        for k in range(self._count - 2, -1, -1):
            parts[k] -= inverses[k] @ (above[k] @ parts[k + 1])
        return x[: self._size].reshape(right.shape)

    def near_diagonal(self, other: Sparse, reach: int) -> Sparse:
        """Return the entries of A⁻¹ times a matrix as narrow as A, within `reach` of the diagonal.

        The forward sweep needs three blocks of each column, and the backward one starts from the
        diagonal block of A⁻¹ that lies next below, so the cost is linear.
        """
        count, width, inverses = self._count, self._width, self._inverses
        right, product = self._blocks(other), np.zeros((count, 3, width, width))
        diagonal = inverses.copy()  # of A⁻¹
        for k in range(count - 2, -1, -1):
            through = self._above[k] @ diagonal[k + 1] @ self._below[k + 1]
            diagonal[k] += inverses[k] @ through @ inverses[k]
        for column in range(count):
            blocks = range(max(column - 1, 0), min(column + 2, count))
            swept = {k: right[k, column - k + 1] for k in blocks}
            for k in blocks[1:]:
                swept[k] = swept[k] - self._below[k] @ (inverses[k - 1] @ swept[k - 1])
            solved = diagonal[blocks[-1]] @ swept[blocks[-1]]
            product[blocks[-1], column - blocks[-1] + 1] = solved
            for k in reversed(blocks[:-1]):
                solved = inverses[k] @ (swept[k] - self._above[k] @ solved)
                product[k, column - k + 1] = solved
        rows = np.arange(self._size)[:, None]
        columns = rows + np.arange(-reach, reach + 1)
        is_inside = (columns >= 0) & (columns < self._size)
        block = rows // width
        values = product[block, columns // width - block + 1, rows % width, columns % width]
        starts = np.concatenate([[0], np.cumsum(is_inside.sum(axis=1))])
        return sparse.csr_array((values[is_inside], columns[is_inside], starts), other.shape)
