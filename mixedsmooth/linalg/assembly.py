"""Building sparse matrices with one copy. SciPy's general routes cost a small fit half its time."""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.pattern import as_index
from mixedsmooth.linalg.window import Compressed, compressed, entries


def csr_from(data: Floats, indices: Ints, indptr: Ints, width: int) -> Sparse:
    """Return the CSR matrix of those arrays, which are trusted to be valid, with 32-bit indices."""
    matrix = copy.copy(_empty(len(indptr) - 1, width))
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def crossprod(matrix: Sparse, values: Floats) -> Floats:
    """Return a CSR matrix's transpose times a vector or a matrix, sparing SciPy's checks."""
    transposed = copy.copy(_empty(*matrix.shape, is_transposed=True))
    transposed.data, transposed.indices = matrix.data, matrix.indices
    transposed.indptr = matrix.indptr
    return transposed @ values


@lru_cache(maxsize=512)
def _empty(height: int, width: int, is_transposed: bool = False) -> Sparse:
    """Return a matrix of that shape to copy, since SciPy's checks cost more than most uses."""
    matrix = (
        sparse.csc_array((width, height)) if is_transposed else sparse.csr_array((height, width))
    )
    matrix.indptr = matrix.indptr[:1].copy()
    return matrix


def dense_if_full(matrix: Sparse) -> Floats | Sparse:
    """Make a sparse matrix dense if half of its entries are stored. They may share memory."""
    if not sparse.issparse(matrix) or 2 * matrix.nnz < math.prod(matrix.shape):
        return matrix
    if (
        matrix.nnz == math.prod(matrix.shape)
        and matrix.format == "csc"
        and matrix.has_canonical_format
    ):
        return matrix.data.reshape(matrix.shape, order="F")
    return matrix.toarray()


def from_dense(matrix: Floats) -> Sparse:
    """Convert a dense matrix to CSR. The result's transpose is CSC, at no cost."""
    matrix = np.require(matrix, float, ["C", "W"])
    out = _with_entries(len(matrix), matrix.size + 1)
    _nonzeros(matrix, out)
    return _trimmed(out, matrix.shape[1])


def taken_over(matrix: Floats) -> Sparse:
    """Do as `from_dense` does, but keep the array itself, zeros and all, if they are few."""
    (height, width), some = matrix.shape, matrix.ravel()[:: 1 + matrix.size // 10_007]
    if np.count_nonzero(some) <= 0.95 * len(some) or matrix.size >= 2**31:
        return from_dense(matrix)
    indices = np.tile(np.arange(width, dtype=np.int32), height)
    return csr_from(matrix.ravel(), indices, width * np.arange(height + 1, dtype=np.int32), width)


def _with_entries(rows: int, room: int) -> Compressed:
    """Make room for a matrix. NumPy's large arrays are quicker to fill than a compiled loop's."""
    return Compressed(np.zeros(rows + 1, np.int32), np.empty(room, np.int32), np.empty(room))


def _trimmed(parts: Compressed, width: int) -> Sparse:
    data, indices = parts.data[: parts.indptr[-1]], parts.indices[: parts.indptr[-1]]
    if 2 * len(data) < len(parts.data):
        data, indices = data.copy(), indices.copy()
    return csr_from(data, indices, parts.indptr, width)


@compiled
def _nonzeros(matrix: Floats, out: Compressed) -> None:
    count = np.uint64(0)
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            out.data[count], out.indices[count] = matrix[row, column], column
            count += np.uint64(matrix[row, column] != 0.0)
        out.indptr[row + 1] = count


def row_kronecker(left: Sparse, right: Sparse, kept: Ints) -> Sparse:
    """Return the Kronecker product of each pair of rows, at the `kept` columns."""
    places = np.full(left.shape[1] * right.shape[1], -1, np.int32)
    places[kept] = np.arange(len(kept))
    room = int(np.diff(left.indptr).astype(np.int64) @ np.diff(right.indptr))
    out = _with_entries(left.shape[0], room + 1)
    _row_kronecker(compressed(left), compressed(right), places.reshape(left.shape[1], -1), out)
    return _trimmed(out, len(kept))


@compiled
def _row_kronecker(left: Compressed, right: Compressed, places: Ints, out: Compressed) -> None:
    count = np.uint64(0)
    for row in range(len(left.indptr) - 1):
        for first in entries(left, row):
            line = places[np.uint32(left.indices[first])]
            for second in entries(right, row):
                out.indices[count] = place = line[np.uint32(right.indices[second])]
                out.data[count] = left.data[first] * right.data[second]
                count += np.uint64(place >= 0)
        out.indptr[row + 1] = count


def at_rows(matrix: Sparse, rows: Ints, factors: Floats, height: int) -> Sparse:
    """Place a matrix's rows at those increasing `rows` of a taller one, each times its factor."""
    lengths, indptr = np.diff(matrix.indptr), np.zeros(height + 1, np.int32)
    indptr[rows + 1] = lengths
    data = matrix.data * np.repeat(factors, lengths)
    return csr_from(data, as_index(matrix.indices), np.cumsum(indptr, out=indptr), matrix.shape[1])


def row_range(matrix: Sparse, rows: slice) -> Sparse:
    """Return a run of consecutive rows of a CSR matrix."""
    start, stop, _ = rows.indices(matrix.shape[0])
    if stop - start == matrix.shape[0]:
        return matrix
    indptr = matrix.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return csr_from(
        matrix.data[entries], matrix.indices[entries], indptr - indptr[0], matrix.shape[1]
    )


def stacked(parts: Iterable[Sparse], count: int) -> Sparse:
    """Put `count` CSR matrices one under another. Each can be freed before the next is made."""
    data, indices, pointers, filled = np.empty(0), np.empty(0, np.int32), [np.zeros(1, np.int32)], 0
    for place, part in enumerate(parts):
        if count == 1:
            return part
        stop = filled + int(part.nnz)
        if stop >= 2**31:
            raise InputError("The design has over 2³¹ entries. Give the data as a Dask frame.")
        if stop > len(data):  # memory that is never written to costs nothing
            room = stop + int(1.5 * part.nnz) * (count - place - 1)
            data, indices = _with_room(data[:filled], room), _with_room(indices[:filled], room)
        data[filled:stop], indices[filled:stop] = part.data, part.indices
        pointers.append(as_index(part.indptr[1:] + filled))
        filled = stop
    return csr_from(data[:filled], indices[:filled], np.concatenate(pointers), part.shape[1])


def _with_room(values: Floats, size: int) -> Floats:
    larger = np.empty(size, values.dtype)
    larger[: len(values)] = values
    return larger


def columns_together(parts: Sequence[Sparse]) -> Sparse:
    """Put matrices side by side, as a CSC matrix."""
    return stacked((part.tocsc().T for part in parts), len(parts)).T


def side_by_side(parts: Sequence[Sparse]) -> Sparse:
    """Put matrices side by side, as a CSR matrix."""
    parts = [part.tocsr() for part in parts]
    if len(parts) == 1:
        return parts[0]
    indptr = as_index(reduce(np.add, (part.indptr for part in parts)))
    whole = Compressed(indptr[:-1].copy(), np.empty(indptr[-1], np.int32), np.empty(indptr[-1]))
    width = 0
    for part in parts:
        _append(compressed(part), width, whole)
        width += int(part.shape[1])
    return csr_from(whole.data, whole.indices, indptr, width)


@compiled
def _append(part: Compressed, first_column: int, whole: Compressed) -> None:
    """Append each row of `part` to that of `whole`, whose `indptr` tracks where rows go on."""
    for row in range(len(whole.indptr)):
        at = np.uint32(whole.indptr[row])
        for entry in range(np.uint32(part.indptr[row]), np.uint32(part.indptr[row + 1])):
            whole.indices[at] = part.indices[entry] + first_column
            whole.data[at] = part.data[entry]
            at += np.uint32(1)
        whole.indptr[row] = at
