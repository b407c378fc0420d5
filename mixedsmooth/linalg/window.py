"""Compiled helpers that give a group of rows a small dense window on a large sparse matrix.

A cluster touches few of a design's columns. Its share of a cross-product is built densely on
those alone, so that the sparse pattern is searched once for each pair of them.
"""

from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.compiled import compiled, inlined
from mixedsmooth.linalg.pattern import Pattern, as_index, find

_FEW_COLUMNS = 80  # for each row of a group


class Compressed(NamedTuple):
    """A CSR matrix in the form that compiled code takes."""

    indptr: Ints
    indices: Ints
    data: Floats


def compressed(matrix: Sparse) -> Compressed:
    """Return the arrays of a CSR or CSC matrix, in the form that compiled code takes."""
    return Compressed(as_index(matrix.indptr), as_index(matrix.indices), matrix.data)


def on_pattern(pattern: Pattern, values: Floats) -> Compressed:
    """Return the lower triangle with these flat values, in the form that compiled code takes."""
    return Compressed(pattern.indptr, pattern.indices, values)


@inlined
def entries(design: Compressed, row: int) -> range:
    """Return the positions of a row's entries, unsigned to spare the test for a negative index."""
    return range(np.uint32(design.indptr[row]), np.uint32(design.indptr[row + 1]))


@compiled
def open_window(design: Compressed, rows: Ints, slot: Ints, active: Ints) -> int:
    """List in `active`, sorted, the columns that `rows` touch, and note each one's `slot`."""
    width = 0
    length = design.indptr[rows[0] + 1] - design.indptr[rows[0]] if len(rows) else 0
    if length == len(slot):  # the first row is full
        for place in range(np.uint32(length)):
            active[place] = slot[place] = place
        return length
    # With few columns beside the entries, marking and sweeping is quicker than sorting.
    if len(slot) <= max(_FEW_COLUMNS, 8 * length) * len(rows):
        slot[:] = 0
        for row in rows:
            for entry in entries(design, row):
                slot[np.uint32(design.indices[entry])] = 1
        for place in range(np.uint32(len(slot))):
            is_touched = slot[place]
            active[np.uint32(width)], slot[place] = place, width
            width += is_touched
        return width
    for row in rows:
        for entry in entries(design, row):
            column = design.indices[entry]
            if slot[column] >= width or active[slot[column]] != column:
                slot[column] = width
                active[width] = column
                width += 1
    # Insertion sort: the columns arrive nearly in order, and the window costs width² anyway.
    for place in range(1, width):
        column = active[place]
        while place and active[place - 1] > column:
            active[place] = active[place - 1]
            place -= 1
        active[place] = column
    for place in range(width):
        slot[active[place]] = place
    return width


@compiled
def add_window(half: Floats, active: Ints, width: int, target: Compressed) -> None:
    """Add `half` and its transpose, flat and row by row, to the symmetric `target`."""
    for a in range(width):
        position, stop = target.indptr[active[a]], target.indptr[active[a] + 1]
        if stop - position > active[a]:  # the row has no gaps
            for b in range(np.uint32(a + 1)):
                both = half[np.uint32(a * width + b)] + half[np.uint32(b * width + a)]
                target.data[np.uint32(position + active[b])] += both
            continue
        for b in range(a + 1):
            position = find(target.indices, position, stop, active[b])
            target.data[position] += half[a * width + b] + half[b * width + a]


@compiled
def read_window(source: Compressed, active: Ints, width: int, window: Floats) -> None:
    """Copy the active rows and columns of the symmetric `source` into `window`."""
    for a in range(width):
        position, stop = source.indptr[active[a]], source.indptr[active[a] + 1]
        if stop - position > active[a]:  # the row has no gaps
            for b in range(np.uint32(a + 1)):
                value = source.data[np.uint32(position + active[b])]
                window[np.uint32(a * width + b)] = window[np.uint32(b * width + a)] = value
            continue
        for b in range(a + 1):
            position = find(source.indices, position, stop, active[b])
            window[a * width + b] = window[b * width + a] = source.data[position]


@inlined
def add_multiple(
    target: Floats, at: int, factor: float, source: Floats, start: int, n: int
) -> None:
    """Add `factor * source[start : start + n]` to `target[at : at + n]`."""
    # Unsigned offsets spare the test for negative indices, which would stop vectorisation.
    first, second = np.uint64(at), np.uint64(start)
    for offset in range(np.uint64(n)):
        target[first + offset] += factor * source[second + offset]


@inlined
def clear(target: Floats, n: int) -> None:
    """Set the first `n` entries of `target` to zero."""
    for offset in range(np.uint64(n)):
        target[offset] = 0.0


def workspace(design: Sparse, rows: Ints, starts: Ints) -> tuple[Ints, Ints, Floats]:
    """Allocate `slot`, `active` and a flat window wide enough for each group of the `rows`.

    Group i is `rows[starts[i] : starts[i + 1]]`.
    """
    slot, active = np.zeros((2, design.shape[1]), np.int32)
    width = _widest(compressed(design), rows, starts, slot, active)
    return slot, active, np.empty(width * width)


@compiled
def _widest(design: Compressed, rows: Ints, starts: Ints, slot: Ints, active: Ints) -> int:
    if len(slot) <= 1024:  # a window this size is cheaper to allocate than to measure
        return len(slot)
    widest = 0
    for group in range(len(starts) - 1):
        members = rows[starts[group] : starts[group + 1]]
        widest = max(widest, open_window(design, members, slot, active))
    return widest
