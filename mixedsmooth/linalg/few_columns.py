"""The passes of `blocks`, for a design so narrow that its cross-products can be a dense matrix.

They then need no window. Each row need meet only the columns that its block has touched so far.
"""

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.compiled import compiled, inlined
from mixedsmooth.linalg.window import Compressed, compressed, entries

# Up to this many columns, the processor sweeps them all faster than it picks out the touched ones.
_SWEPT = 200


def add_half_gram(design: Sparse, rows: Ints, precision: Floats, half: Floats) -> None:
    """Add to `half` a matrix whose sum with its transpose is Σ W_i' precision_i W_i."""
    _add_half_gram(compressed(design), rows, precision, half)


def products_of_totals(
    design: Sparse, rows: Ints, starts: Ints, left: Floats, right: Floats
) -> Floats:
    """Return the symmetric part of Σ W_i' left_i right_i' W_i, over runs of `rows`."""
    half = _half_of_products(compressed(design), rows, starts, left, right, design.shape[1])
    return (half + half.T) / 2


def times_own(design: Sparse, codes: Ints, coefficients: Floats) -> Floats:
    """Return each row times the row of `coefficients` that its code picks."""
    return _times_own(compressed(design), codes, np.ascontiguousarray(coefficients))


@compiled
def _times_own(design: Compressed, codes: Ints, coefficients: Floats) -> Floats:
    products = np.zeros(len(codes))
    for row in range(len(codes)):
        for entry in entries(design, row):
            products[row] += design.data[entry] * coefficients[codes[row], design.indices[entry]]
    return products


def project(design: Sparse, rows: Ints, middle: Floats) -> Floats:
    """Return the blocks W_i middle W_i', for a symmetric `middle`."""
    return _project_lower(compressed(design), rows, middle)


@compiled
def doubled(half: Floats) -> Floats:
    """Return the sum of `half` and its transpose, as values on the complete pattern."""
    values, place = np.empty(len(half) * (len(half) + 1) // 2), 0
    for row in range(len(half)):
        for column in range(row + 1):
            values[place] = half[row, column] + half[column, row]
            place += 1
    return values


@inlined
def _touch(design: Compressed, row: int, slot: Ints, active: Ints, width: int) -> int:
    """Add the row's new columns to the first `width` of `active`, and note their places from 1."""
    for entry in entries(design, row):
        column = np.uint32(design.indices[entry])
        if not slot[column]:
            active[width] = column
            width += 1
            slot[column] = width
    return width


@compiled
def _add_half_gram(design: Compressed, rows: Ints, precision: Floats, half: Floats) -> None:
    _, indices, data = design
    size = rows.shape[1]
    slot, active = np.zeros(len(half), np.uint32), np.zeros(len(half), np.uint32)
    weighted = np.zeros((size, len(half) + 1))  # row j takes the rows up to j, itself by half
    for index in range(len(rows)):
        width = 0
        for j in range(size):
            width = _touch(design, rows[index, j], slot, active, width)
            for entry in entries(design, rows[index, j]):
                place, value = slot[np.uint32(indices[entry])], data[entry]
                weighted[j, place] += 0.5 * precision[index, j, j] * value
                for later in range(np.uint32(j + 1), np.uint32(size)):
                    weighted[later, place] += precision[index, j, later] * value
            for entry in entries(design, rows[index, j]):
                column, value = np.uint32(indices[entry]), data[entry]
                for k in range(width):
                    half[column, active[k]] += value * weighted[j, k + 1]
            for k in range(width):
                weighted[j, k + 1] = 0.0
        for k in range(width):
            slot[active[k]] = 0


@compiled
def _half_of_products(
    design: Compressed, rows: Ints, starts: Ints, left: Floats, right: Floats, size: int
) -> Floats:
    slot, active = np.zeros(size, np.uint32), np.zeros(size, np.uint32)
    half, first, second = np.zeros((size, size)), np.zeros(size + 1), np.zeros(size + 1)
    for group in range(len(starts) - 1):
        width = 0
        for row in rows[starts[group] : starts[group + 1]]:
            width = _touch(design, row, slot, active, width)
            for entry in entries(design, row):
                place = slot[np.uint32(design.indices[entry])]
                first[place] += left[row] * design.data[entry]
                second[place] += right[row] * design.data[entry]
        for k in range(width):
            column, a, b = active[k], first[k + 1], second[k + 1]
            for other in range(k):
                half[column, active[other]] += a * second[other + 1] + b * first[other + 1]
            half[column, column] += a * b
        for k in range(width):
            slot[active[k]], first[k + 1], second[k + 1] = 0, 0.0, 0.0
    return half


@inlined
def _row_times(design: Compressed, row: int, matrix: Floats, product: Floats) -> None:
    """Write a row of the design times `matrix` to `product`, four entries at a time."""
    (indptr, indices, data), every = design, range(np.uint64(len(product)))
    for k in every:
        product[k] = 0.0
    stop = indptr[row] + (indptr[row + 1] - indptr[row]) // 4 * 4
    for at in range(indptr[row], stop, 4):
        a, b = np.uint32(indices[at]), np.uint32(indices[at + 1])
        c, d = np.uint32(indices[at + 2]), np.uint32(indices[at + 3])
        of_a, of_b, of_c, of_d = data[at], data[at + 1], data[at + 2], data[at + 3]
        for k in every:
            product[k] += (of_a * matrix[a, k] + of_b * matrix[b, k]) + (
                of_c * matrix[c, k] + of_d * matrix[d, k]
            )
    for at in range(stop, indptr[row + 1]):
        a, of_a = np.uint32(indices[at]), data[at]
        for k in every:
            product[k] += of_a * matrix[a, k]


@compiled
def _project_lower(design: Compressed, rows: Ints, middle: Floats) -> Floats:
    """Return the lower triangles of the blocks W_i middle W_i', mirrored above the diagonal."""
    _, indices, data = design
    size = rows.shape[1]
    projected, product = np.empty((len(rows), size, size)), np.zeros(len(middle))
    slot, active = np.zeros(len(middle), np.uint32), np.zeros(len(middle), np.uint32)
    for index in range(len(rows)):
        width = 0
        for j in range(size):
            if len(middle) <= _SWEPT:
                _row_times(design, rows[index, j], middle, product)
            else:
                width = _touch(design, rows[index, j], slot, active, width)
                for k in range(width):
                    column, total = active[k], 0.0
                    for entry in entries(design, rows[index, j]):
                        total += data[entry] * middle[np.uint32(indices[entry]), column]
                    product[column] = total
            for other in range(j + 1):
                total = 0.0
                for entry in entries(design, rows[index, other]):
                    total += product[np.uint32(indices[entry])] * data[entry]
                projected[index, j, other] = projected[index, other, j] = total
        for k in range(width):
            slot[active[k]] = 0
    return projected
