"""Passes of a sparse design W over long groups, whose precision has the generators of `series`.

A running sum is then a row of W's width. Only the columns that it has not died away in are visited.
"""

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.compiled import compiled, inlined
from mixedsmooth.linalg.series import DIED_AWAY, rank_of
from mixedsmooth.linalg.window import (
    Compressed,
    add_window,
    clear,
    compressed,
    entries,
    open_window,
    read_window,
    workspace,
)

_RUN, _GAP = 64, 4  # rows that share their spans, and idle columns that a span takes in


def add_gram(
    design: Sparse, rows: Ints, starts: Ints, precision: Floats, target: Compressed
) -> None:
    """Add W' precision W to `target`."""
    room = workspace(design, rows, starts)
    _add_gram(compressed(design), rows, starts, precision, rank_of(precision), target, *room)


def weighted_product(
    design: Sparse, rows: Ints, starts: Ints, middle: Compressed, precision: Floats, out: Floats
) -> None:
    """Add precision W middle to `out` at the design's stored entries."""
    room = workspace(design, rows, starts)
    _spread(compressed(design), rows, starts, middle, precision, rank_of(precision), out, *room)


def trace_derivatives(
    design: Sparse, rows: Ints, starts: Ints, middle: Compressed, precision: Floats, changes: Floats
) -> Floats:
    """Differentiate tr(precision W middle W') along each of the `changes` to the generators."""
    matrix, rank, room = compressed(design), rank_of(precision), workspace(design, rows, starts)
    return _trace_derivatives(matrix, rows, starts, middle, precision, rank, changes, *room)


@compiled
def _live_spans(design: Compressed, rows: Ints, slot: Ints, sums: Floats, spans: Ints) -> int:
    """List the (start, length) of the stretches of the window that `rows` touch or `sums` reach.

    Along a series in time that is a few columns of a spline, however many knots it has.
    """
    is_live = np.zeros(sums.shape[1], np.bool_)
    for which in range(len(sums)):
        for place in range(len(is_live)):
            sums[which, place] *= abs(sums[which, place]) > DIED_AWAY
            is_live[place] |= sums[which, place] != 0.0
    for row in rows:
        for entry in entries(design, row):
            is_live[slot[np.uint32(design.indices[entry])]] = True
    count = 0
    for place in range(len(is_live)):
        if is_live[place]:
            if not count or place > spans[count - 1, 0] + spans[count - 1, 1] + _GAP:
                spans[count, 0] = place
                count += 1
            spans[count - 1, 1] = place + 1 - spans[count - 1, 0]
    return count


@inlined
def _places(spans: Ints, span: int) -> range:
    return range(np.uint64(spans[span, 0]), np.uint64(spans[span, 0] + spans[span, 1]))


@inlined
def _add_row(design: Compressed, row: int, slot: Ints, weight: float, sums: Floats, k: int) -> None:
    for entry in entries(design, row):
        sums[k, np.uint32(slot[np.uint32(design.indices[entry])])] += weight * design.data[entry]


@inlined
def _put(out: Floats, k: int, factor: float, sums: Floats, m: int, spans: Ints, count: int) -> None:
    """Set line k of `out` to a multiple of line m of `sums`, on the spans only."""
    for span in range(count):
        for place in _places(spans, span):
            out[k, place] = factor * sums[m, place]


@inlined
def _add(out: Floats, k: int, factor: float, sums: Floats, m: int, spans: Ints, count: int) -> None:
    for span in range(count):
        for place in _places(spans, span):
            out[k, place] += factor * sums[m, place]


@inlined
def _read(
    weighted: Floats, vectors: Floats, j: int, r: int, sums: Floats, spans: Ints, count: int
) -> None:
    """Write to `weighted` row j's vector, left or right, times the running sums."""
    _put(weighted, 0, vectors[0, j], sums, 0, spans, count)
    for a in range(1, r):
        _add(weighted, 0, vectors[a, j], sums, a, spans, count)


@inlined
def _decay(
    sums: Floats, k: int, decays: Floats, j: int, r: int, spare: Floats, spans: Ints, count: int
) -> None:
    """Multiply the r running sums from line k by row j's matrix in `decays`, of shape (r, r, ·)."""
    if r == 1:
        decay = decays[0, 0, j]
        for span in range(count):
            for place in _places(spans, span):
                sums[k, place] *= decay
    else:
        for a in range(r):
            _put(spare, a, decays[a, 0, j], sums, k, spans, count)
            for b in range(1, r):
                _add(spare, a, decays[a, b, j], sums, k + b, spans, count)
        for a in range(r):
            _put(sums, k + a, 1.0, spare, a, spans, count)


@inlined
def _parts(generators: Floats, r: int) -> tuple[Floats, Floats, Floats]:
    """Return left, decay and right."""
    decays = generators[1 + r : 1 + r + r * r].reshape(r, r, generators.shape[1])
    return generators[1 : 1 + r], decays, generators[1 + r + r * r :]


@compiled
def _add_gram(
    design: Compressed,
    rows: Ints,
    starts: Ints,
    precision: Floats,
    rank: int | None,
    target: Compressed,
    slot: Ints,
    active: Ints,
    half: Floats,
) -> None:
    r = 1 if rank is None else rank
    left, decays, right = _parts(precision, r)
    spans, weighted = np.empty((len(slot), 2), np.int64), np.empty((r, len(slot)))
    for group in range(len(starts) - 1):
        start, stop = starts[group], starts[group + 1]
        width = open_window(design, rows[start:stop], slot, active)
        clear(half, width * width)
        running = np.zeros((r, width))
        for first in range(start, stop, _RUN):
            count = _live_spans(design, rows[first : min(first + _RUN, stop)], slot, running, spans)
            for j in range(first, min(first + _RUN, stop)):
                _read(weighted, left, j, r, running, spans, count)
                _add_row(design, rows[j], slot, 0.5 * precision[0, j], weighted, 0)
                for entry in entries(design, rows[j]):
                    at = np.uint64(slot[np.uint32(design.indices[entry])] * width)
                    value = design.data[entry]
                    for span in range(count):
                        for place in _places(spans, span):
                            half[at + place] += value * weighted[0, place]
                _decay(running, 0, decays, j, r, weighted, spans, count)
                for a in range(r):
                    _add_row(design, rows[j], slot, right[a, j], running, a)
        add_window(half, active, width, target)


@inlined
def _row_product(
    design: Compressed,
    row: int,
    slot: Ints,
    window: Floats,
    spans: Ints,
    count: int,
    product: Floats,
) -> None:
    """Write to `product` the design's row times the window, on the spans only."""
    for span in range(count):
        for place in _places(spans, span):
            product[place] = 0.0
    for entry in entries(design, row):
        at = np.uint64(slot[np.uint32(design.indices[entry])] * len(product))
        value = design.data[entry]
        for span in range(count):
            for place in _places(spans, span):
                product[place] += value * window[at + place]


@inlined
def _dot(sums: Floats, k: int, other: Floats, at: int, spans: Ints, count: int) -> float:
    total = 0.0
    for span in range(count):
        for place in _places(spans, span):
            total += sums[k, place] * other[np.uint64(at) + place]
    return total


@compiled
def _spread(
    design: Compressed,
    rows: Ints,
    starts: Ints,
    middle: Compressed,
    precision: Floats,
    rank: int | None,
    out: Floats,
    slot: Ints,
    active: Ints,
    window: Floats,
) -> None:
    r = 1 if rank is None else rank
    left, forward, right = _parts(precision, r)
    transposed = np.ascontiguousarray(forward.transpose(1, 0, 2))
    spans, weighted = np.empty((len(slot), 2), np.int64), np.empty((r, len(slot)))
    for group in range(len(starts) - 1):
        start, stop = starts[group], starts[group + 1]
        width = open_window(design, rows[start:stop], slot, active)
        read_window(middle, active, width, window)
        for backward in range(2):
            reads, writes = (right, left) if backward else (left, right)
            decays, running = transposed if backward else forward, np.zeros((r, width))
            for done in range(0, stop - start, _RUN):
                length = min(_RUN, stop - start - done)
                first = stop - done - length if backward else start + done
                count = _live_spans(design, rows[first : first + length], slot, running, spans)
                for step in range(length):
                    j = first + length - 1 - step if backward else first + step
                    _read(weighted, reads, j, r, running, spans, count)
                    _add_row(design, rows[j], slot, 0.5 * precision[0, j], weighted, 0)
                    for entry in entries(design, rows[j]):
                        at = slot[np.uint32(design.indices[entry])] * width
                        out[entry] += _dot(weighted, 0, window, at, spans, count)
                    _decay(running, 0, decays, j, r, weighted, spans, count)
                    for a in range(r):
                        _add_row(design, rows[j], slot, writes[a, j], running, a)


@compiled
def _trace_derivatives(
    design: Compressed,
    rows: Ints,
    starts: Ints,
    middle: Compressed,
    precision: Floats,
    rank: int | None,
    changes: Floats,
    slot: Ints,
    active: Ints,
    window: Floats,
) -> Floats:
    r = 1 if rank is None else rank
    left, decays, right = _parts(precision, r)
    totals, spans = np.zeros(len(changes)), np.empty((len(slot), 2), np.int64)
    last, spare, below = len(changes) * r, np.empty((r, len(slot))), np.empty(r)
    for group in range(len(starts) - 1):
        start, stop = starts[group], starts[group + 1]
        width = open_window(design, rows[start:stop], slot, active)
        read_window(middle, active, width, window)
        # The running sums come last, after their derivatives.
        sums, product = np.zeros((last + r, width)), np.empty(width)
        for first in range(start, stop, _RUN):
            count = _live_spans(design, rows[first : min(first + _RUN, stop)], slot, sums, spans)
            for j in range(first, min(first + _RUN, stop)):
                _row_product(design, rows[j], slot, window, spans, count, product)
                diagonal = 0.0
                for entry in entries(design, rows[j]):
                    diagonal += design.data[entry] * product[slot[np.uint32(design.indices[entry])]]
                for a in range(r):
                    below[a] = _dot(sums, last + a, product, 0, spans, count)
                for k in range(len(changes)):
                    totals[k] += changes[k, 0, j] * diagonal
                    for a in range(r):
                        moved = left[a, j] * _dot(sums, k * r + a, product, 0, spans, count)
                        totals[k] += 2.0 * (changes[k, 1 + a, j] * below[a] + moved)
                    _decay(sums, k * r, decays, j, r, spare, spans, count)
                    for a in range(r):
                        for b in range(r):
                            change = changes[k, 1 + r + a * r + b, j]
                            _add(sums, k * r + a, change, sums, last + b, spans, count)
                        change = changes[k, 1 + r + r * r + a, j]
                        _add_row(design, rows[j], slot, change, sums, k * r + a)
                _decay(sums, last, decays, j, r, spare, spans, count)
                for a in range(r):
                    _add_row(design, rows[j], slot, right[a, j], sums, last + a)
    return totals
