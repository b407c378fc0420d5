"""Compiled passes over the levels of a grouping, each of which has a few effects."""

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.linalg import by_rows
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.window import Compressed, add_multiple, entries

_ROUNDING = 1e-12  # of a column's length in a level


@compiled
def gram_schmidt(
    starts: Ints, weights: Floats, columns: Floats, response: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return Q, R, u = Q'Wy and y - Qu, where each level's columns are QR and Q'WQ = I.

    A column that adds nothing to the earlier ones is zero in Q.
    """
    count, size = len(starts) - 1, columns.shape[1]
    basis, roots = np.empty((len(columns), size + 1)), np.zeros((count, size, size + 1))
    for level in range(count):
        rows = range(starts[level], starts[level + 1])
        for a in range(size + 1):
            before = after = 0.0
            for row in rows:
                basis[row, a] = columns[row, a] if a < size else response[row]
                before += weights[row] * basis[row, a] ** 2
            for turn in range(2 * a):  # a second round restores what rounding lost
                b, overlap = turn % a, 0.0
                for row in rows:
                    overlap += weights[row] * basis[row, b] * basis[row, a]
                for row in rows:
                    basis[row, a] -= overlap * basis[row, b]
                roots[level, b, a] += overlap
            if a < size:
                for row in rows:
                    after += weights[row] * basis[row, a] ** 2
                length = np.sqrt(after) if after > _ROUNDING**2 * before else 0.0
                roots[level, a, a], factor = length, 1 / length if length else 0.0
                for row in rows:
                    basis[row, a] *= factor
    return (
        basis[:, :size].copy(),
        roots[:, :, :size].copy(),
        roots[:, :, size].copy(),
        basis[:, size].copy(),
    )


@compiled
def triangles_times(totals: Compressed, triangles: Floats) -> Floats:
    """Return the entries of each level's lower triangle times its rows of `totals`."""
    size, mixed = triangles.shape[1], np.zeros(len(totals.data))
    for level in range(len(triangles)):
        first = totals.indptr[level * size]
        width = totals.indptr[level * size + 1] - first
        for a in range(size):
            for b in range(a + 1):
                add_multiple(
                    mixed,
                    first + a * width,
                    triangles[level, a, b],
                    totals.data,
                    first + b * width,
                    width,
                )
    return mixed


def project(totals: Compressed, size: int, middle: Compressed) -> Floats:
    """Return A middle A' for each level's `size` rows A of `totals`."""
    moved = np.empty(len(totals.data))
    by_rows.times_symmetric(totals, by_rows.every_row(totals), middle, moved)
    return _products(totals, moved, size)


@compiled
def _products(totals: Compressed, moved: Floats, size: int) -> Floats:
    """Return AB' for each level's rows A of `totals`, where `moved` holds the entries of B."""
    blocks = np.zeros(((len(totals.indptr) - 1) // size, size, size))
    for level in range(len(blocks)):
        for a in range(size):
            for b in range(a + 1):
                total, other = 0.0, np.uint32(totals.indptr[level * size + b])
                for entry in entries(totals, level * size + a):
                    total += totals.data[entry] * moved[other]
                    other += np.uint32(1)
                blocks[level, a, b] = blocks[level, b, a] = total
    return blocks
