"""Passes over long groups of rows, in time linear in their length.

AR(1), with or without a nugget, and exchangeable covariances are semiseparable: below the
diagonal, entry (j, l) is left[j] · decay[j-1] ⋯ decay[l+1] · right[l]. So are their inverses,
and a product with such a matrix is one running sum in each direction.

`generators` has shape (4, rows) and holds the diagonal, left, decay and right. The groups lie end
to end, group i taking places `starts[i]` to `starts[i + 1]`.
"""

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.compiled import compiled, inlined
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

# f(x + ih·d) = f(x) + ih·f'(x)d to rounding for so small an h: the recursions are differentiated
# exactly by running them on complex numbers.
_STEP = 1e-40
_DIED_AWAY = 1e-100  # a running sum that is taken for zero
_RUN, _GAP = 64, 4  # rows that share their spans, and idle columns that a span takes in


def invert(generators: Floats, starts: Ints) -> tuple[Floats, float]:
    """Return the inverse's generators and the matrix's log determinant.

    Raise `LinAlgError` unless the matrix is positive definite.
    """
    inverse, pivots = _invert(generators, starts)
    if not np.all(pivots > 0):
        raise np.linalg.LinAlgError("a covariance block is not positive definite")
    return inverse, float(np.log(pivots).sum())


def invert_derivative(generators: Floats, change: Floats, starts: Ints) -> tuple[Floats, float]:
    """Differentiate both results of `invert` as the generators move along `change`."""
    inverse, pivots = _invert(generators + 1j * _STEP * change, starts)
    return inverse.imag / _STEP, float((pivots.imag / pivots.real).sum() / _STEP)


def multiply_derivative(generators: Floats, change: Floats, starts: Ints, values: Floats) -> Floats:
    """Return the matrix's derivative along `change`, times a vector or a matrix."""
    moved, matrix = generators + 1j * _STEP * change, values.reshape(len(values), -1)
    product = multiply(moved, starts, np.ascontiguousarray(matrix, complex))
    return product.imag.reshape(values.shape) / _STEP


def add_gram(
    design: Sparse, rows: Ints, starts: Ints, precision: Floats, target: Compressed
) -> None:
    """Add W' precision W to `target`."""
    _add_gram(compressed(design), rows, starts, precision, target, *workspace(design, rows, starts))


def weighted_product(
    design: Sparse, rows: Ints, starts: Ints, middle: Compressed, precision: Floats, out: Floats
) -> None:
    """Add precision W middle to `out` at the design's stored entries."""
    room = workspace(design, rows, starts)
    _spread(compressed(design), rows, starts, middle, precision, out, *room)


def trace_derivatives(
    design: Sparse, rows: Ints, starts: Ints, middle: Compressed, precision: Floats, changes: Floats
) -> Floats:
    """Differentiate tr(precision W middle W') along each of the `changes` to the generators."""
    room = workspace(design, rows, starts)
    return _trace_derivatives(compressed(design), rows, starts, middle, precision, changes, *room)


@compiled
def multiply(generators: Floats, starts: Ints, matrix: Floats) -> Floats:
    """Return the semiseparable matrix times `matrix`, which has shape (rows, columns)."""
    diagonal, left, decay, right = generators[0], generators[1], generators[2], generators[3]
    product = np.empty_like(matrix)
    for group in range(len(starts) - 1):
        forward = np.zeros(matrix.shape[1], matrix.dtype)
        backward = np.zeros(matrix.shape[1], matrix.dtype)
        for j in range(starts[group], starts[group + 1]):
            for c in range(len(forward)):
                product[j, c] = diagonal[j] * matrix[j, c] + left[j] * forward[c]
                forward[c] = decay[j] * forward[c] + right[j] * matrix[j, c]
        for j in range(starts[group + 1] - 1, starts[group] - 1, -1):
            for c in range(len(backward)):
                product[j, c] += right[j] * backward[c]
                backward[c] = decay[j] * backward[c] + left[j] * matrix[j, c]
    return product


@compiled
def unit_shares(generators: Floats, starts: Ints, units: Ints, count: int) -> Floats:
    """Return each row's diagonal entry, plus twice its entries at earlier rows of the same unit."""
    diagonal, left, decay, right = generators[0], generators[1], generators[2], generators[3]
    shares = diagonal.copy()
    # A unit's running sum is decayed only when next met, by the product of the decays since.
    running, last = np.zeros(count), np.full(count, -1)
    logs, signs = np.zeros(len(units) + 1), np.ones(len(units) + 1)
    for group in range(len(starts) - 1):
        logs[starts[group]] = 0.0
        for j in range(starts[group], starts[group + 1]):
            unit, carried = units[j], 0.0
            if last[unit] > starts[group]:
                since = last[unit]
                carried = running[unit] * signs[j] * signs[since] * np.exp(logs[j] - logs[since])
            shares[j] += 2.0 * left[j] * carried
            running[unit], last[unit] = decay[j] * carried + right[j], j + 1
            logs[j + 1] = logs[j] + np.log(max(abs(decay[j]), 1e-30))
            signs[j + 1] = -signs[j] if decay[j] < 0 else signs[j]
    return shares


@compiled
def _invert(generators: Floats, starts: Ints) -> tuple[Floats, Floats]:
    """Factor as LDL' going forward, which is a scalar Kalman filter, and invert coming back."""
    diagonal, left, decay, right = generators[0], generators[1], generators[2], generators[3]
    inverse = np.empty_like(generators)
    pivots = np.empty_like(diagonal)
    for group in range(len(starts) - 1):
        explained = 0.0 * diagonal[0]
        for j in range(starts[group], starts[group + 1]):
            pivots[j] = diagonal[j] - left[j] * left[j] * explained
            gain = (right[j] - decay[j] * left[j] * explained) / pivots[j]
            explained = decay[j] * decay[j] * explained + gain * gain * pivots[j]
            inverse[2, j] = decay[j] - gain * left[j]
            inverse[3, j] = gain
        later = 0.0 * diagonal[0]
        for j in range(starts[group + 1] - 1, starts[group] - 1, -1):
            carry, gain = inverse[2, j], inverse[3, j]
            inverse[0, j] = 1.0 / pivots[j] + gain * gain * later
            inverse[1, j] = gain * carry * later - left[j] / pivots[j]
            later = left[j] * left[j] / pivots[j] + carry * carry * later
    return inverse, pivots


@compiled
def _live_spans(design: Compressed, rows: Ints, slot: Ints, sums: Floats, spans: Ints) -> int:
    """List the (start, length) of the stretches of the window that `rows` touch or `sums` reach.

    Along a series in time that is a few columns of a spline, however many knots it has.
    """
    is_live = np.zeros(sums.shape[1], np.bool_)
    for which in range(len(sums)):
        for place in range(len(is_live)):
            sums[which, place] *= abs(sums[which, place]) > _DIED_AWAY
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
def _decay(sums: Floats, k: int, decay: float, spans: Ints, count: int) -> None:
    for span in range(count):
        for place in _places(spans, span):
            sums[k, place] *= decay


@compiled
def _add_gram(
    design: Compressed,
    rows: Ints,
    starts: Ints,
    precision: Floats,
    target: Compressed,
    slot: Ints,
    active: Ints,
    half: Floats,
) -> None:
    spans, weighted = np.empty((len(slot), 2), np.int64), np.empty((1, len(slot)))
    for group in range(len(starts) - 1):
        start, stop = starts[group], starts[group + 1]
        width = open_window(design, rows[start:stop], slot, active)
        clear(half, width * width)
        running = np.zeros((1, width))
        for first in range(start, stop, _RUN):
            count = _live_spans(design, rows[first : min(first + _RUN, stop)], slot, running, spans)
            for j in range(first, min(first + _RUN, stop)):
                for span in range(count):
                    for place in _places(spans, span):
                        weighted[0, place] = precision[1, j] * running[0, place]
                _add_row(design, rows[j], slot, 0.5 * precision[0, j], weighted, 0)
                for entry in entries(design, rows[j]):
                    at = np.uint64(slot[np.uint32(design.indices[entry])] * width)
                    value = design.data[entry]
                    for span in range(count):
                        for place in _places(spans, span):
                            half[at + place] += value * weighted[0, place]
                _decay(running, 0, precision[2, j], spans, count)
                _add_row(design, rows[j], slot, precision[3, j], running, 0)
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
    out: Floats,
    slot: Ints,
    active: Ints,
    window: Floats,
) -> None:
    spans, weighted = np.empty((len(slot), 2), np.int64), np.empty((1, len(slot)))
    for group in range(len(starts) - 1):
        start, stop = starts[group], starts[group + 1]
        width = open_window(design, rows[start:stop], slot, active)
        read_window(middle, active, width, window)
        for backward in range(2):
            reads, writes = (3, 1) if backward else (1, 3)
            running = np.zeros((1, width))
            for done in range(0, stop - start, _RUN):
                length = min(_RUN, stop - start - done)
                first = stop - done - length if backward else start + done
                count = _live_spans(design, rows[first : first + length], slot, running, spans)
                for step in range(length):
                    j = first + length - 1 - step if backward else first + step
                    for span in range(count):
                        for place in _places(spans, span):
                            weighted[0, place] = precision[reads, j] * running[0, place]
                    _add_row(design, rows[j], slot, 0.5 * precision[0, j], weighted, 0)
                    for entry in entries(design, rows[j]):
                        at = slot[np.uint32(design.indices[entry])] * width
                        out[entry] += _dot(weighted, 0, window, at, spans, count)
                    _decay(running, 0, precision[2, j], spans, count)
                    _add_row(design, rows[j], slot, precision[writes, j], running, 0)


@compiled
def _trace_derivatives(
    design: Compressed,
    rows: Ints,
    starts: Ints,
    middle: Compressed,
    precision: Floats,
    changes: Floats,
    slot: Ints,
    active: Ints,
    window: Floats,
) -> Floats:
    totals, spans, last = np.zeros(len(changes)), np.empty((len(slot), 2), np.int64), len(changes)
    for group in range(len(starts) - 1):
        start, stop = starts[group], starts[group + 1]
        width = open_window(design, rows[start:stop], slot, active)
        read_window(middle, active, width, window)
        # The running sum comes last, after its derivatives.
        sums, product = np.zeros((last + 1, width)), np.empty(width)
        for first in range(start, stop, _RUN):
            count = _live_spans(design, rows[first : min(first + _RUN, stop)], slot, sums, spans)
            for j in range(first, min(first + _RUN, stop)):
                _row_product(design, rows[j], slot, window, spans, count, product)
                diag, below = 0.0, _dot(sums, last, product, 0, spans, count)
                for entry in entries(design, rows[j]):
                    diag += design.data[entry] * product[slot[np.uint32(design.indices[entry])]]
                for k in range(last):
                    moved = precision[1, j] * _dot(sums, k, product, 0, spans, count)
                    totals[k] += changes[k, 0, j] * diag + 2.0 * (changes[k, 1, j] * below + moved)
                    decay, change = precision[2, j], changes[k, 2, j]
                    for span in range(count):
                        for place in _places(spans, span):
                            sums[k, place] = decay * sums[k, place] + change * sums[last, place]
                    _add_row(design, rows[j], slot, changes[k, 3, j], sums, k)
                _decay(sums, last, precision[2, j], spans, count)
                _add_row(design, rows[j], slot, precision[3, j], sums, last)
    return totals
