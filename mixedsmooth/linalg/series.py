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
    add_multiple,
    add_window,
    clear,
    compressed,
    open_window,
    read_window,
    workspace,
)

# f(x + ih·d) = f(x) + ih·f'(x)d to rounding for so small an h: the recursions are differentiated
# exactly by running them on complex numbers.
_STEP = 1e-40


def invert(generators: Floats, starts: Ints) -> tuple[Floats, float]:
    """The inverse's generators and the log-determinant. Raises `LinAlgError` if indefinite."""
    inverse, pivots = _invert(generators, starts)
    if not np.all(pivots > 0):
        raise np.linalg.LinAlgError("a covariance block is not positive definite")
    return inverse, float(np.log(pivots).sum())


def invert_derivative(generators: Floats, change: Floats, starts: Ints) -> tuple[Floats, float]:
    """The derivatives of both results of `invert` as the generators move along `change`."""
    inverse, pivots = _invert(generators + 1j * _STEP * change, starts)
    return inverse.imag / _STEP, float((pivots.imag / pivots.real).sum() / _STEP)


def multiply_derivative(generators: Floats, change: Floats, starts: Ints, vector: Floats) -> Floats:
    """The matrix's derivative along `change`, times a vector."""
    moved = generators + 1j * _STEP * change
    return multiply(moved, starts, vector[:, None].astype(complex))[:, 0].imag / _STEP


def add_gram(
    design: Sparse, rows: Ints, starts: Ints, precision: Floats, target: Compressed
) -> None:
    """Add W' precision W to `target`."""
    _add_gram(compressed(design), rows, starts, precision, target, *workspace(design, rows, starts))


def spread(
    design: Sparse, rows: Ints, starts: Ints, middle: Compressed, precision: Floats, out: Floats
) -> None:
    """Add precision W middle to `out` at the design's stored entries."""
    room = workspace(design, rows, starts)
    _spread(compressed(design), rows, starts, middle, precision, out, *room)


def trace_derivatives(
    design: Sparse, rows: Ints, starts: Ints, middle: Compressed, precision: Floats, changes: Floats
) -> Floats:
    """Derivatives of tr(precision W middle W') along each of `changes` to the generators."""
    room = workspace(design, rows, starts)
    return _trace_derivatives(compressed(design), rows, starts, middle, precision, changes, *room)


@compiled
def multiply(generators: Floats, starts: Ints, matrix: Floats) -> Floats:
    """The product with `matrix`, of shape (rows, columns)."""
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
    """Each row's diagonal entry, plus twice its entries at earlier rows of the same unit."""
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
    """LDL' going forward, which is a scalar Kalman filter; the inverse coming back."""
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
    indptr, indices, data = design
    running = np.empty(len(slot))
    for group in range(len(starts) - 1):
        width = open_window(design, rows[starts[group] : starts[group + 1]], slot, active)
        clear(half, width * width)
        clear(running, width)
        for j in range(starts[group], starts[group + 1]):
            first, last = indptr[rows[j]], indptr[rows[j] + 1]
            for entry in range(first, last):
                at = slot[indices[entry]] * width
                add_multiple(half, at, precision[1, j] * data[entry], running, 0, width)
                own = 0.5 * precision[0, j] * data[entry]
                for other in range(first, last):
                    half[at + slot[indices[other]]] += own * data[other]
            decay = precision[2, j]
            for place in range(np.uint64(width)):
                value = decay * running[place]
                running[place] = value if abs(value) > 1e-200 else 0.0  # denormals are slow
            for entry in range(first, last):
                running[slot[indices[entry]]] += precision[3, j] * data[entry]
        add_window(half, active, width, target)


@inlined
def _row_product(
    design: Compressed, row: int, slot: Ints, window: Floats, width: int, product: Floats
) -> None:
    clear(product, width)
    for entry in range(design.indptr[row], design.indptr[row + 1]):
        start = slot[design.indices[entry]] * width
        add_multiple(product, 0, design.data[entry], window, start, width)


@inlined
def _advance(running: Floats, at: int, decay: float, weight: float, term: Floats, n: int) -> None:
    first = np.uint64(at)
    for place in range(np.uint64(n)):
        running[first + place] = decay * running[first + place] + weight * term[place]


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
    product, running = np.empty(len(slot)), np.empty(len(slot))
    for group in range(len(starts) - 1):
        start, stop = starts[group], starts[group + 1]
        width = open_window(design, rows[start:stop], slot, active)
        read_window(middle, active, width, window)
        for backward in range(2):
            reads, writes = (3, 1) if backward else (1, 3)
            clear(running, width)
            for step in range(stop - start):
                j = stop - 1 - step if backward else start + step
                _row_product(design, rows[j], slot, window, width, product)
                for entry in range(design.indptr[rows[j]], design.indptr[rows[j] + 1]):
                    place = slot[design.indices[entry]]
                    out[entry] += 0.5 * precision[0, j] * product[place]
                    out[entry] += precision[reads, j] * running[place]
                _advance(running, 0, precision[2, j], precision[writes, j], product, width)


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
    totals = np.zeros(len(changes))
    product, running = np.empty(len(slot)), np.empty(len(slot))
    moved = np.empty(len(changes) * len(slot))  # the derivatives of `running`, end to end
    for group in range(len(starts) - 1):
        width = open_window(design, rows[starts[group] : starts[group + 1]], slot, active)
        read_window(middle, active, width, window)
        clear(running, width)
        clear(moved, len(changes) * width)
        for j in range(starts[group], starts[group + 1]):
            _row_product(design, rows[j], slot, window, width, product)
            for k in range(len(changes)):
                total = 0.0
                for entry in range(design.indptr[rows[j]], design.indptr[rows[j] + 1]):
                    place = slot[design.indices[entry]]
                    below = changes[k, 1, j] * running[place]
                    below += precision[1, j] * moved[k * width + place]
                    total += design.data[entry] * (changes[k, 0, j] * product[place] + 2.0 * below)
                totals[k] += total
                _advance(moved, k * width, precision[2, j], changes[k, 3, j], product, width)
                add_multiple(moved, k * width, changes[k, 2, j], running, 0, width)
            _advance(running, 0, precision[2, j], precision[3, j], product, width)
    return totals
