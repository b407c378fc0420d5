"""Products and inverses for long groups of rows, in time linear in their length.

AR(1), ARMA and exchangeable covariances are semiseparable: below the diagonal, entry (j, l) is
left[j]' · decay[j-1] ⋯ decay[l+1] · right[l]. Each decay is a square matrix, whose size r is the
rank: one, unless the errors are ARMA. The inverse has the same form, and a product with such a
matrix is r running sums in each direction.

`generators` has shape ((r + 1)², rows). It holds the diagonal, left, decay row by row, and right.
The groups lie end to end, group i taking places `starts[i]` to `starts[i + 1]`.
"""

import math

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.linalg.compiled import compiled

# f(x + ih·d) = f(x) + ih·f'(x)d to rounding for so small an h: the recursions are differentiated
# exactly by running them on complex numbers.
STEP = 1e-40
DIED_AWAY = 1e-100  # a running sum that is taken for zero


def rank_of(generators: Floats) -> int | None:
    """Return the rank, or None for one, for which the loops then have a version of their own."""
    return None if len(generators) == 4 else math.isqrt(len(generators)) - 1


def powers(generators: Floats) -> Floats:
    """Return, as a column, the power of a row's deviation that each generator carries."""
    rank = rank_of(generators) or 1
    return np.repeat([2.0, 1.0, 0.0, 1.0], [1, rank, rank**2, rank])[:, None]


def scaled(generators: Floats, deviations: Floats) -> Floats:
    """Return the generators of the matrix with each row and column times its deviation."""
    rank, product = rank_of(generators) or 1, generators.copy()
    product[0] *= deviations**2
    product[1 : 1 + rank] *= deviations
    product[-rank:] *= deviations
    return product


def multiply(generators: Floats, starts: Ints, matrix: Floats) -> Floats:
    """Return the semiseparable matrix times `matrix`, which has shape (rows, columns)."""
    return _multiply(generators, rank_of(generators), starts, matrix)


def invert(generators: Floats, starts: Ints) -> tuple[Floats, float]:
    """Return the inverse's generators and the matrix's log determinant.

    Raise `LinAlgError` unless the matrix is positive definite.
    """
    inverse, pivots = _invert(generators, rank_of(generators), starts)
    if not np.all(pivots > 0):
        raise np.linalg.LinAlgError("a covariance block is not positive definite")
    return inverse, float(np.log(pivots).sum())


def invert_derivative(generators: Floats, change: Floats, starts: Ints) -> tuple[Floats, float]:
    """Differentiate both results of `invert` as the generators move along `change`."""
    inverse, pivots = _invert(generators + 1j * STEP * change, rank_of(generators), starts)
    return inverse.imag / STEP, float((pivots.imag / pivots.real).sum() / STEP)


def multiply_derivative(generators: Floats, change: Floats, starts: Ints, values: Floats) -> Floats:
    """Return the matrix's derivative along `change`, times a vector or a matrix."""
    moved, matrix = generators + 1j * STEP * change, values.reshape(len(values), -1)
    product = multiply(moved, starts, np.ascontiguousarray(matrix, complex))
    return product.imag.reshape(values.shape) / STEP


def unit_shares(generators: Floats, starts: Ints, units: Ints, count: int) -> Floats:
    """Return each row's diagonal entry, plus twice its entries at earlier rows of the same unit."""
    if rank := rank_of(generators):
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
                if size < DIED_AWAY:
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
