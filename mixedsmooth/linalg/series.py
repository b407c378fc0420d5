"""Passes over long groups of rows, in time linear in their length.

AR(1), ARMA and exchangeable covariances are semiseparable: below the diagonal, entry (j, l) is
left[j]' · decay[j-1] ⋯ decay[l+1] · right[l]. Each decay is a square matrix, whose size r is the
rank: one, unless the errors are ARMA. The inverse has the same form, and a product with such a
matrix is r running sums in each direction.

`generators` has shape ((r + 1)², rows). It holds the diagonal, left, decay row by row, and right.
The groups lie end to end, group i taking places `starts[i]` to `starts[i + 1]`.
"""

import math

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


def _rank(generators: Floats) -> int | None:
    """Return the rank, or None for one, for which the loops then have a version of their own."""
    return None if len(generators) == 4 else math.isqrt(len(generators)) - 1


def powers(generators: Floats) -> Floats:
    """Return, as a column, the power of a row's deviation that each generator carries."""
    rank = _rank(generators) or 1
    return np.repeat([2.0, 1.0, 0.0, 1.0], [1, rank, rank**2, rank])[:, None]


def scaled(generators: Floats, deviations: Floats) -> Floats:
    """Return the generators of the matrix with each row and column times its deviation."""
    rank, product = _rank(generators) or 1, generators.copy()
    product[0] *= deviations**2
    product[1 : 1 + rank] *= deviations
    product[-rank:] *= deviations
    return product


def multiply(generators: Floats, starts: Ints, matrix: Floats) -> Floats:
    """Return the semiseparable matrix times `matrix`, which has shape (rows, columns)."""
    return _multiply(generators, _rank(generators), starts, matrix)


def invert(generators: Floats, starts: Ints) -> tuple[Floats, float]:
    """Return the inverse's generators and the matrix's log determinant.

    Raise `LinAlgError` unless the matrix is positive definite.
    """
    inverse, pivots = _invert(generators, _rank(generators), starts)
    if not np.all(pivots > 0):
        raise np.linalg.LinAlgError("a covariance block is not positive definite")
    return inverse, float(np.log(pivots).sum())


def invert_derivative(generators: Floats, change: Floats, starts: Ints) -> tuple[Floats, float]:
    """Differentiate both results of `invert` as the generators move along `change`."""
    inverse, pivots = _invert(generators + 1j * _STEP * change, _rank(generators), starts)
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
    room = workspace(design, rows, starts)
    _add_gram(compressed(design), rows, starts, precision, _rank(precision), target, *room)


def weighted_product(
    design: Sparse, rows: Ints, starts: Ints, middle: Compressed, precision: Floats, out: Floats
) -> None:
    """Add precision W middle to `out` at the design's stored entries."""
    room = workspace(design, rows, starts)
    _spread(compressed(design), rows, starts, middle, precision, _rank(precision), out, *room)


def trace_derivatives(
    design: Sparse, rows: Ints, starts: Ints, middle: Compressed, precision: Floats, changes: Floats
) -> Floats:
    """Differentiate tr(precision W middle W') along each of the `changes` to the generators."""
    matrix, rank, room = compressed(design), _rank(precision), workspace(design, rows, starts)
    return _trace_derivatives(matrix, rows, starts, middle, precision, rank, changes, *room)


def unit_shares(generators: Floats, starts: Ints, units: Ints, count: int) -> Floats:
    """Return each row's diagonal entry, plus twice its entries at earlier rows of the same unit."""
    if rank := _rank(generators):
        return _shares_by_steps(generators, rank, starts, units, count)
    return _shares_by_logs(generators, starts, units, count)


@compiled
def _multiply(generators: Floats, rank: int | None, starts: Ints, matrix: Floats) -> Floats:
    r, columns = 1 if rank is None else rank, matrix.shape[1]
    left, decay, right = 1, 1 + r, 1 + r + r * r
    product = np.empty_like(matrix)
    sums, before = np.zeros((columns, r), matrix.dtype), np.zeros(r, matrix.dtype)
    for backward in range(2):
        reads, writes, down, across = (right, left, 1, r) if backward else (left, right, r, 1)
        for group in range(len(starts) - 1):
            sums[:] = 0.0
            for step in range(starts[group + 1] - starts[group]):
                j = starts[group + 1] - 1 - step if backward else starts[group] + step
                for c in range(columns):
                    total = product[j, c] if backward else generators[0, j] * matrix[j, c]
                    for a in range(r):
                        before[a] = sums[c, a]
                        total += generators[reads + a, j] * before[a]
                    product[j, c] = total
                    for a in range(r):
                        total = generators[writes + a, j] * matrix[j, c]
                        for b in range(r):
                            total += generators[decay + a * down + b * across, j] * before[b]
                        sums[c, a] = total
    return product


@compiled
def _shares_by_steps(generators: Floats, r: int, starts: Ints, units: Ints, count: int) -> Floats:
    """Carry a unit's running sums from its last row to its next, unless they die away first."""
    left, decay, right = 1, 1 + r, 1 + r + r * r
    shares, running, last = generators[0].copy(), np.zeros((count, r)), np.full(count, -1)
    before = np.empty(r)
    for group in range(len(starts) - 1):
        for j in range(starts[group], starts[group + 1]):
            sums, since = running[units[j]], last[units[j]]
            if since <= starts[group]:
                sums[:], since = 0.0, j
            for step in range(since, j + 1):
                before[:], size = sums, 0.0
                for a in range(r):
                    sums[a] = 0.0
                    for b in range(r):
                        sums[a] += generators[decay + a * r + b, step] * before[b]
                    size += abs(before[a])
                if size < _DIED_AWAY:
                    break
            for a in range(r):
                shares[j] += 2.0 * generators[left + a, j] * before[a]
                sums[a] += generators[right + a, j]
            last[units[j]] = j + 1
    return shares


@compiled
def _shares_by_logs(generators: Floats, starts: Ints, units: Ints, count: int) -> Floats:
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
def _invert(generators: Floats, rank: int | None, starts: Ints) -> tuple[Floats, Floats]:
    """Factor as LDL' going forward, which is a Kalman filter, and invert coming back."""
    r = 1 if rank is None else rank
    left, decay, right = 1, 1 + r, 1 + r + r * r
    inverse, pivots = np.empty_like(generators), np.empty_like(generators[0])
    # Going forward `state` is the variance explained, and coming back the later rows' information.
    state, half = np.zeros((r, r), generators.dtype), np.zeros((r, r), generators.dtype)
    zero = 0.0 * generators[0, 0]
    for group in range(len(starts) - 1):
        state[:] = 0.0
        for j in range(starts[group], starts[group + 1]):
            pivot = generators[0, j]
            for a in range(r):
                for b in range(r):
                    pivot -= generators[left + a, j] * generators[left + b, j] * state[a, b]
                    half[a, b] = zero
                    for c in range(r):
                        half[a, b] += generators[decay + a * r + c, j] * state[c, b]
            pivots[j] = pivot
            for a in range(r):
                gain = generators[right + a, j]
                for b in range(r):
                    gain -= half[a, b] * generators[left + b, j]
                inverse[right + a, j] = gain = gain / pivot
                for b in range(r):
                    at = decay + a * r + b
                    inverse[at, j] = generators[at, j] - gain * generators[left + b, j]
                for b in range(a + 1):
                    total = gain * inverse[right + b, j] * pivot
                    for c in range(r):
                        total += half[a, c] * generators[decay + b * r + c, j]
                    state[a, b] = state[b, a] = total
        state[:] = 0.0
        for j in range(starts[group + 1] - 1, starts[group] - 1, -1):
            diagonal = precision = 1.0 / pivots[j]
            for a in range(r):
                for b in range(r):
                    diagonal += inverse[right + a, j] * inverse[right + b, j] * state[a, b]
                    half[a, b] = zero
                    for c in range(r):
                        half[a, b] += inverse[decay + c * r + a, j] * state[c, b]
            inverse[0, j] = diagonal
            for a in range(r):
                weighted = generators[left + a, j] * precision
                inverse[left + a, j] = -weighted
                for b in range(r):
                    inverse[left + a, j] += half[a, b] * inverse[right + b, j]
                for b in range(a + 1):
                    total = weighted * generators[left + b, j]
                    for c in range(r):
                        total += half[a, c] * inverse[decay + c * r + b, j]
                    state[a, b] = state[b, a] = total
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
