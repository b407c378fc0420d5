"""Building sparse matrices with one copy. SciPy's general routes cost a small fit half its time."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.pattern import as_index
from mixedsmooth.linalg.window import Compressed, compressed


def dense_if_full(matrix: Sparse) -> Floats | Sparse:
    is_full = sparse.issparse(matrix) and 2 * matrix.nnz >= matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if is_full else matrix


def from_dense(matrix: Floats) -> Sparse:
    """By rows. Its transpose is by columns, at no cost."""
    return sparse.csr_array(_nonzeros(np.require(matrix, float, ["C", "W"])), shape=matrix.shape)


@compiled
def _nonzeros(matrix: Floats) -> tuple[Floats, Ints, Ints]:
    count = 0
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            count += matrix[row, column] != 0.0
    data, indices = np.empty(count + 1), np.empty(count + 1, np.int32)
    indptr, count = np.zeros(len(matrix) + 1, np.int32), 0
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            data[count], indices[count] = matrix[row, column], column
            count += matrix[row, column] != 0.0
        indptr[row + 1] = count
    return data[:count], indices[:count], indptr


def row_range(matrix: Sparse, rows: slice) -> Sparse:
    """Those rows of a CSR matrix."""
    start, stop, _ = rows.indices(matrix.shape[0])
    if stop - start == matrix.shape[0]:
        return matrix
    indptr = matrix.indptr[start : stop + 1]
    own = slice(indptr[0], indptr[-1])
    parts = (matrix.data[own], matrix.indices[own], indptr - indptr[0])
    return sparse.csr_array(parts, shape=(stop - start, matrix.shape[1]))


def stacked(parts: Sequence[Sparse]) -> Sparse:
    """CSR matrices, one under another."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(part.nnz for part in parts)])
    pointers = (as_index(own.indptr[1:] + at) for own, at in zip(parts, starts, strict=False))
    indptr = np.concatenate([np.zeros(1, np.int32), *pointers])
    data = np.concatenate([part.data for part in parts])
    indices = np.concatenate([part.indices for part in parts])
    return sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, parts[0].shape[1]))


def columns_together(parts: Sequence[Sparse]) -> Sparse:
    """Side by side, and stored by columns."""
    return stacked([part.tocsc().T for part in parts]).T


def side_by_side(parts: Sequence[Sparse]) -> Sparse:
    """Stored by rows."""
    parts = [part.tocsr() for part in parts]
    if len(parts) == 1:
        return parts[0]
    indptr = as_index(reduce(np.add, (part.indptr for part in parts)))
    whole = Compressed(indptr[:-1].copy(), np.empty(indptr[-1], np.int32), np.empty(indptr[-1]))
    width = 0
    for part in parts:
        _append(compressed(part), width, whole)
        width += int(part.shape[1])
    return sparse.csr_array((whole.data, whole.indices, indptr), shape=(len(indptr) - 1, width))


@compiled
def _append(part: Compressed, first_column: int, whole: Compressed) -> None:
    """`whole.indptr` says where each row goes on, and is moved along."""
    for row in range(len(whole.indptr)):
        at = np.uint32(whole.indptr[row])
        for entry in range(np.uint32(part.indptr[row]), np.uint32(part.indptr[row + 1])):
            whole.indices[at] = part.indices[entry] + first_column
            whole.data[at] = part.data[entry]
            at += np.uint32(1)
        whole.indptr[row] = at
