"""Passes over a batch of dense blocks of one size.

`rows` has shape (blocks, size) and names each block's rows of the design W. The blocks
themselves have shape (blocks, size, size).
"""

import numpy as np
from scipy.linalg import lapack

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg import by_rows
from mixedsmooth.linalg.compiled import compiled, inlined
from mixedsmooth.linalg.threads import dense_threads
from mixedsmooth.linalg.window import (
    Compressed,
    add_multiple,
    add_window,
    clear,
    compressed,
    entries,
    open_window,
    read_window,
    workspace,
)

_LAPACK_FROM = 40


def invert(blocks: Floats) -> tuple[Floats, float]:
    """Return the blocks' inverses and the sum of their log determinants.

    Raise `LinAlgError` unless every block is positive definite.
    """
    inverses = np.empty(blocks.shape)
    if blocks.shape[1] < _LAPACK_FROM:
        logdet = _invert_small(np.require(blocks, float, ["C", "W"]), inverses)
    else:
        logdet = 0.0
        for block, inverse in zip(blocks, inverses, strict=True):
            with dense_threads(len(block)):
                triangle, failed = lapack.dpotrf(block.T, lower=True)
                logdet += np.nan if failed else 2 * np.log(triangle.diagonal()).sum()
                lower, _ = lapack.dpotri(triangle, lower=True, overwrite_c=True)
            np.add(lower, lower.T, out=inverse)
            np.fill_diagonal(inverse, lower.diagonal())
    if not np.isfinite(logdet):
        raise np.linalg.LinAlgError("a covariance block is not positive definite")
    return inverses, logdet


def multiply(rows: Ints, blocks: Floats, matrix: Floats, out: Floats) -> None:
    """Write each block times its rows of `matrix` to the same rows of `out`."""
    if rows.shape[1] < _LAPACK_FROM:
        _multiply_small(rows, blocks, np.require(matrix, float, ["C", "W"]), out)
    else:
        out[rows] = blocks @ matrix[rows]


def add_gram(design: Sparse, rows: Ints, precision: Floats, target: Compressed) -> None:
    """Add Σ W_i' precision_i W_i to `target`."""
    if rows.shape[1] == 1:
        by_rows.add_gram(compressed(design), rows.ravel(), precision.ravel(), target)
    else:
        _add_gram(compressed(design), rows, precision, target, *_workspace(design, rows))


def project(design: Sparse, rows: Ints, middle: Compressed) -> Floats:
    """Return the blocks W_i middle W_i'."""
    return weighted_product(design, rows, middle, precision=np.empty((0, 0, 0)), out=np.empty(0))


def weighted_product(
    design: Sparse, rows: Ints, middle: Compressed, precision: Floats, out: Floats
) -> Floats:
    """Return the blocks W_i middle W_i', and write precision_i W_i middle to `out`.

    `out` has a place for each of the design's stored entries. If it is empty, nothing is written.
    """
    return _project(compressed(design), rows, middle, precision, out, *_workspace(design, rows))


def _workspace(design: Sparse, rows: Ints) -> tuple[Ints, Ints, Floats]:
    return workspace(design, rows.ravel(), np.arange(0, rows.size + 1, rows.shape[1]))


@inlined
def _are_equal(blocks: Floats, first: int, second: int) -> bool:
    for row in range(blocks.shape[1]):
        for column in range(row + 1):
            if blocks[first, row, column] != blocks[second, row, column]:
                return False
    return True


@compiled
def _invert_small(blocks: Floats, inverses: Floats) -> float:
    size = blocks.shape[1]
    triangle = np.zeros((size, size))
    inverted = np.zeros((size, size))  # the triangle's inverse
    logdet, share = 0.0, 0.0
    for index in range(len(blocks)):
        if index and _are_equal(blocks, index - 1, index):  # as with scheduled visits
            for row in range(size):
                for column in range(size):
                    inverses[index, row, column] = inverses[index - 1, row, column]
            logdet += share
            continue
        share = 0.0
        for row in range(size):
            pivot = blocks[index, row, row]
            for column in range(row):
                value = blocks[index, row, column]
                for k in range(column):
                    value -= triangle[row, k] * triangle[column, k]
                value *= inverted[column, column]
                triangle[row, column] = value
                pivot -= value * value
            if not pivot > 0.0:
                return np.nan
            share += np.log(pivot)
            inverted[row, row] = 1.0 / np.sqrt(pivot)
            for column in range(row):
                value = 0.0
                for k in range(column, row):
                    value -= triangle[row, k] * inverted[k, column]
                inverted[row, column] = value * inverted[row, row]
        for row in range(size):
            for column in range(row + 1):
                value = 0.0
                for k in range(row, size):
                    value += inverted[k, row] * inverted[k, column]
                inverses[index, row, column] = inverses[index, column, row] = value
        logdet += share
    return logdet


@compiled
def _multiply_small(rows: Ints, blocks: Floats, matrix: Floats, out: Floats) -> None:
    size = rows.shape[1]
    gathered = np.empty(size)
    for index in range(len(rows)):
        for column in range(matrix.shape[1]):
            for k in range(size):
                gathered[k] = matrix[np.uint32(rows[index, k]), column]
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += blocks[index, j, k] * gathered[k]
                out[np.uint32(rows[index, j]), column] = total


@compiled
def _add_gram(
    design: Compressed,
    rows: Ints,
    precision: Floats,
    target: Compressed,
    slot: Ints,
    active: Ints,
    half: Floats,
) -> None:
    _, indices, data = design
    size = rows.shape[1]
    weighted = np.empty(size * int(np.sqrt(len(half)) + 1))
    for index in range(len(rows)):
        width = open_window(design, rows[index], slot, active)
        clear(half, width * width)
        clear(weighted, size * width)
        # Row j of `weighted` takes the rows up to j, with half weight on the diagonal.
        for j in range(size):
            row = rows[index, j]
            for entry in entries(design, row):
                place, value = slot[np.uint32(indices[entry])], data[entry]
                weighted[j * width + place] += 0.5 * precision[index, j, j] * value
                for later in range(j + 1, size):
                    weighted[np.uint32(later * width + place)] += precision[index, j, later] * value
            for entry in entries(design, row):
                at = slot[np.uint32(indices[entry])] * width
                add_multiple(half, at, data[entry], weighted, j * width, width)
        add_window(half, active, width, target)


@compiled
def _project(
    design: Compressed,
    rows: Ints,
    middle: Compressed,
    precision: Floats,
    out: Floats,
    slot: Ints,
    active: Ints,
    window: Floats,
) -> Floats:
    _, indices, data = design
    size = rows.shape[1]
    projected = np.zeros((len(rows), size, size))
    product = np.empty(size * int(np.sqrt(len(window)) + 1))  # W_i middle
    for index in range(len(rows)):
        width = open_window(design, rows[index], slot, active)
        read_window(middle, active, width, window)
        clear(product, size * width)
        for j in range(size - 1, -1, -1):
            row = rows[index, j]
            for entry in entries(design, row):
                start = slot[np.uint32(indices[entry])] * width
                add_multiple(product, j * width, data[entry], window, start, width)
            for entry in entries(design, row):
                place, value = slot[np.uint32(indices[entry])], data[entry]
                for later in range(j, size):
                    projected[index, j, later] += value * product[np.uint32(later * width + place)]
            for later in range(j + 1, size):
                projected[index, later, j] = projected[index, j, later]
        for j in range(size if len(out) else 0):
            row = rows[index, j]
            for entry in entries(design, row):
                place, total = slot[np.uint32(indices[entry])], 0.0
                for other in range(size):
                    total += precision[index, j, other] * product[other * width + place]
                out[entry] = total
    return projected
