"""Passes over single rows of a sparse matrix A, whose columns must be in order in each row.

Where the rows are nearly full, a run of them is made dense and handed to BLAS.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.linalg.compiled import compiled, inlined
from mixedsmooth.linalg.pattern import find
from mixedsmooth.linalg.threads import in_threads
from mixedsmooth.linalg.window import Compressed, entries, open_window

# BLAS is so much quicker for each product that it wins from about this share of full rows.
_DENSE_FROM = 0.3
_WIDE = 128  # columns
_FEWEST_FOR_BLAS = 12  # columns
_DENSE_ENTRIES = 2**16  # in a run, which then stays in the processor's cache


def add_gram(matrix: Compressed, rows: Ints, weights: Floats, target: Compressed) -> None:
    """Add Σ w_j a_j a_j' over `rows` to the symmetric `target`. `weights` has one for each."""
    size = len(target.indptr) - 1
    if not _suits_blas(matrix, rows, target):
        (_add_whole_gram if _is_complete(target) else _add_gram)(matrix, rows, weights, target)
        return
    gram = np.zeros((size, size), order="F")
    for sign in (1.0, -1.0):
        signed = np.flatnonzero(sign * weights > 0)
        for run in _runs(len(signed), size):
            dense = _dense(matrix, rows[signed[run]], np.sqrt(sign * weights[signed[run]]), size)
            gram = blas.dsyrk(sign, dense.T, 1.0, gram, overwrite_c=True)
    if not np.isfinite(weights).all():
        gram[:] = np.nan
    target.data[:] += lapack.dtrttp(gram)[0]


def times_symmetric(matrix: Compressed, rows: Ints, middle: Compressed, out: Floats) -> None:
    """Write A times `middle` to `out`, at the stored entries of those `rows` of A."""
    size = len(middle.indptr) - 1
    if not _suits_blas(matrix, rows, middle):
        _times_symmetric(matrix, rows, middle, out)
        return
    whole = lapack.dtpttr(size, middle.data)[0]
    for run in _runs(len(rows), size):
        dense = _dense(matrix, rows[run], np.ones(len(rows[run])), size)
        _keep_stored(matrix, rows[run], blas.dsymm(1.0, whole, dense.T).T, out)


def _is_complete(symmetric: Compressed) -> bool:
    return 2 * len(symmetric.data) == len(symmetric.indptr) * (len(symmetric.indptr) - 1)


def _suits_blas(matrix: Compressed, rows: Ints, symmetric: Compressed) -> bool:
    size = len(symmetric.indptr) - 1
    if size < _FEWEST_FOR_BLAS or not _is_complete(symmetric):
        return False
    return _mean_square_length(matrix.indptr, rows) > (_DENSE_FROM * size + 5) ** 2


def _runs(count: int, size: int) -> list[slice]:
    step = max(_DENSE_ENTRIES // size, 256)
    return [slice(start, start + step) for start in range(0, count, step)]


@compiled
def _mean_square_length(indptr: Ints, rows: Ints) -> float:
    total = 0.0
    for row in rows:
        total += float(indptr[np.uint32(row + 1)] - indptr[np.uint32(row)]) ** 2
    return total / max(len(rows), 1)


@compiled
def _dense(matrix: Compressed, rows: Ints, factors: Floats, size: int) -> Floats:
    dense = np.zeros((len(rows), size))
    for index in range(len(rows)):
        for entry in entries(matrix, rows[index]):
            dense[index, np.uint32(matrix.indices[entry])] = factors[index] * matrix.data[entry]
    return dense


@compiled
def _keep_stored(matrix: Compressed, rows: Ints, dense: Floats, out: Floats) -> None:
    for index in range(len(rows)):
        for entry in entries(matrix, rows[index]):
            out[entry] = dense[index, np.uint32(matrix.indices[entry])]


@inlined
def _start(symmetric: Compressed, column: int) -> Any:
    return np.uint64(symmetric.indptr[np.uint32(column)])


@inlined
def _line(symmetric: Compressed, column: int) -> tuple[Any, Any, bool]:
    """Return where a row of the lower triangle starts and stops, and whether it has no gaps."""
    start, stop = symmetric.indptr[np.uint32(column)], symmetric.indptr[np.uint32(column + 1)]
    return np.int64(start), np.int64(stop), stop - start > column


@compiled
def _add_whole_gram(matrix: Compressed, rows: Ints, weights: Floats, target: Compressed) -> None:
    """Serve a complete pattern. Four of its rows at a time are three times as fast."""
    (indptr, indices, data), values, one = matrix, target.data, np.uint64(1)
    for index in range(len(rows)):
        first, weight = np.uint64(indptr[np.uint32(rows[index])]), weights[index]
        stop = np.uint64(indptr[np.uint32(rows[index] + 1)])
        while stop >= first + np.uint64(4):
            d, c, b, a = stop - one, stop - np.uint64(2), stop - np.uint64(3), stop - np.uint64(4)
            at_a, at_b = _start(target, indices[a]), _start(target, indices[b])
            at_c, at_d = _start(target, indices[c]), _start(target, indices[d])
            of_a, of_b, of_c, of_d = (
                weight * data[a],
                weight * data[b],
                weight * data[c],
                weight * data[d],
            )
            for other in range(first, b):
                column, value = np.uint64(indices[other]), data[other]
                values[at_a + column] += of_a * value
                values[at_b + column] += of_b * value
                values[at_c + column] += of_c * value
                values[at_d + column] += of_d * value
            values[at_b + np.uint64(indices[b])] += of_b * data[b]
            values[at_c + np.uint64(indices[b])] += of_c * data[b]
            values[at_d + np.uint64(indices[b])] += of_d * data[b]
            values[at_c + np.uint64(indices[c])] += of_c * data[c]
            values[at_d + np.uint64(indices[c])] += of_d * data[c]
            values[at_d + np.uint64(indices[d])] += of_d * data[d]
            stop = a
        for entry in range(first, stop):
            at, value = _start(target, indices[entry]), weight * data[entry]
            for other in range(first, entry + one):
                values[at + np.uint64(indices[other])] += value * data[other]


@compiled
def _add_gram(matrix: Compressed, rows: Ints, weights: Floats, target: Compressed) -> None:
    indptr, indices, data = matrix
    values = target.data
    for index in range(len(rows)):
        first = np.uint64(indptr[np.uint32(rows[index])])
        for entry in range(first, np.uint64(indptr[np.uint32(rows[index] + 1)])):
            value = weights[index] * data[entry]
            start, stop, is_whole = _line(target, indices[entry])
            if is_whole:
                for other in range(first, entry + np.uint64(1)):
                    values[np.uint64(start + indices[other])] += value * data[other]
                continue
            for other in range(first, entry + np.uint64(1)):
                start = find(target.indices, start, stop, indices[other])
                values[start] += value * data[other]


@compiled
def _times_symmetric(matrix: Compressed, rows: Ints, middle: Compressed, out: Floats) -> None:
    indptr, indices, data = matrix
    values = middle.data
    for row in rows:
        first = np.uint64(indptr[np.uint32(row)])
        for entry in range(first, np.uint64(indptr[np.uint32(row + 1)])):
            start, stop, is_whole = _line(middle, indices[entry])
            total, diagonal = values[stop - 1] * data[entry], data[entry]
            if is_whole:
                for other in range(first, entry):
                    value = values[np.uint64(start + indices[other])]
                    total += value * data[other]
                    out[other] += value * diagonal
            else:
                for other in range(first, entry):
                    start = find(middle.indices, start, stop, indices[other])
                    total += values[start] * data[other]
                    out[other] += values[start] * diagonal
            out[entry] = total


@compiled
def level_totals(
    matrix: Compressed, size: int, rows: Ints, starts: Ints, weights: Floats
) -> Compressed:
    """Return Σ u_jc a_j' as a row for each level and each column c of the `weights` u.

    Level i is `rows[starts[i] : starts[i + 1]]`. All its rows of the result store the same columns.
    """
    levels, count, room = len(starts) - 1, weights.shape[1], 0
    for level in range(levels):
        stored = 0
        for row in rows[starts[level] : starts[level + 1]]:
            stored += matrix.indptr[np.uint32(row + 1)] - matrix.indptr[np.uint32(row)]
        room += count * min(stored, size)
    indptr, indices = np.zeros(levels * count + 1, np.int32), np.empty(room, np.int32)
    data, slot, active = np.zeros(room), np.zeros(size, np.int32), np.zeros(size + 1, np.int32)
    for level in range(levels):
        width = open_window(matrix, rows[starts[level] : starts[level + 1]], slot, active)
        for column in range(count):
            at = np.uint64(indptr[level * count + column])
            indptr[level * count + column + 1] = at + width
            for offset in range(width):
                indices[at + np.uint64(offset)] = active[offset]
            for index in range(starts[level], starts[level + 1]):
                weight = weights[index, column]
                for entry in entries(matrix, rows[index]):
                    place = np.uint64(slot[np.uint32(matrix.indices[entry])])
                    data[at + place] += weight * matrix.data[entry]
    return Compressed(indptr, indices[: indptr[-1]], data[: indptr[-1]])


def every_row(matrix: Compressed) -> Ints:
    """Return the numbers of all the rows."""
    return np.arange(len(matrix.indptr) - 1, dtype=np.int32)


@compiled
def transposed_times(matrix: Compressed, size: int, rows: Ints, values: Floats) -> Floats:
    """Return A'v, for a vector v that has `values` at `rows` and is zero elsewhere."""
    out = np.zeros(size)
    for index in range(len(rows)):
        for entry in entries(matrix, rows[index]):
            out[np.uint32(matrix.indices[entry])] += values[index] * matrix.data[entry]
    return out


@compiled
def scale(matrix: Compressed, rows: Ints, factors: Floats, values: Floats) -> None:
    """Multiply the `values` at the stored entries of each of `rows` by that row's factor."""
    for index in range(len(rows)):
        for entry in entries(matrix, rows[index]):
            values[entry] *= factors[index]


def symmetric_product(left: Floats, right: Floats) -> Floats:
    """Return left'right, which must be symmetric. A wide one takes only its lower blocks."""
    size = left.shape[1]
    if size <= _WIDE:
        return left.T @ right
    product, stops = np.zeros((size, size)), range(size, 0, -_WIDE)

    def fill(stop: int) -> None:
        band = slice(max(stop - _WIDE, 0), stop)
        product[band, :stop] = left[:, band].T @ right[:, :stop]

    [*in_threads(fill, stops)]
    return np.tril(product) + np.tril(product, -1).T
