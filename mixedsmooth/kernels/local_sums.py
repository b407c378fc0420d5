"""The local polynomial fits at many points, each to the run of nodes within its window."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.compiled import compiled


class Runs(NamedTuple):
    """For each point, the kernel's values at a run of nodes, in one flat array.

    Point i has `kernel[starts[i] : starts[i + 1]]`, at the nodes from `first[i]` on.
    """

    first: Ints
    starts: Ints
    kernel: Floats


class LocalSums(NamedTuple):
    """The normal equations of each point's local fit, in the powers of (x - `middle`)/`scale`.

    `equations` is G'WG transposed, as (points, curves × powers, curves × powers).
    """

    runs: Runs
    middle: Floats
    scale: Floats
    equations: Floats

    def spread(
        self, values: Floats, points: Ints, mixes: Floats, lowest: Ints, count: int
    ) -> Sparse:
        """Return a row of weights for each of the `points`: the kernel times a polynomial.

        `mixes` holds the polynomials' coefficients, as (rows, curves, powers), for the curves from
        `lowest` on. The columns are the nodes at those `values`, each with its `count` curves.
        """
        arrays = _spread(*self[:3], values, points, np.ascontiguousarray(mixes), lowest, count)
        return sparse.csr_array(arrays, (len(points), count * len(values)))


@compiled
def scaled_offsets(
    values: Floats, centres: Floats, widths: Floats, first: Ints, starts: Ints
) -> Floats:
    """Return (x - centre)/h along each point's run, where h is its width below or above."""
    offsets = np.empty(starts[-1])
    for point in range(len(centres)):
        for place in range(starts[point + 1] - starts[point]):
            offset = values[first[point] + place] - centres[point]
            offsets[starts[point] + place] = offset / widths[int(offset >= 0), point]
    return offsets


@compiled
def standardise(runs: Runs, values: Floats, mass: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean and the spread of x in each window, and its signed over its total weight.

    Standardising within each window keeps a one-sided or very wide one well conditioned.
    """
    first, starts, kernel = runs
    middle, scale, balance = np.empty((3, len(first)))
    for point in range(len(first)):
        near = slice(first[point], first[point] + starts[point + 1] - starts[point])
        x, masses, window = values[near], mass[near], kernel[starts[point] : starts[point + 1]]
        total = signed = moment = square = 0.0
        for place in range(len(x)):
            weight = window[place] * masses[place]
            total, signed = total + abs(weight), signed + weight
            moment += abs(weight) * (x[place] - x[0])
        centre = x[0] + moment / total if total else 0.0
        for place in range(len(x)):
            square += abs(window[place] * masses[place]) * (x[place] - centre) ** 2
        middle[point], balance[point] = centre, signed / total
        scale[point] = np.sqrt(square / total) if square > 0 else 1.0
    return middle, scale, balance


@compiled
def power_sums(
    runs: Runs, middle: Floats, scale: Floats, values: Floats, columns: Floats, powers: int
) -> Floats:
    """Return each window's sums of the kernel times the `columns` times each power of x."""
    first, starts, kernel = runs
    sums = np.zeros((len(first), powers, columns.shape[1]))
    for point in range(len(first)):
        point_sums, shrink = sums[point], 1 / scale[point]
        for place in range(starts[point + 1] - starts[point]):
            node = np.uint64(first[point] + place)
            weight, x = kernel[starts[point] + place], (values[node] - middle[point]) * shrink
            for power in range(powers):
                for column in range(columns.shape[1]):
                    point_sums[power, column] += weight * columns[node, column]
                weight *= x
    return sums


@compiled
def _spread(
    runs: Runs,
    middle: Floats,
    scale: Floats,
    values: Floats,
    points: Ints,
    mixes: Floats,
    lowest: Ints,
    count: int,
) -> tuple[Floats, Ints, Ints]:
    first, starts, kernel = runs
    room = np.sum(starts[points + 1] - starts[points]) * mixes.shape[1]
    weights, columns = np.empty(room), np.empty(room, np.int32)
    ends, filled = np.zeros(len(points) + 1, np.int32), 0
    for row, point in enumerate(points):
        shrink = 1 / scale[point]
        for place in range(starts[point + 1] - starts[point]):
            node, height = first[point] + place, kernel[starts[point] + place]
            x = (values[node] - middle[point]) * shrink
            for curve in range(mixes.shape[1] if height else 0):
                polynomial = 0.0
                for power in range(mixes.shape[2] - 1, -1, -1):
                    polynomial = polynomial * x + mixes[row, curve, power]
                weights[filled] = height * polynomial
                columns[filled] = node * count + lowest[row] + curve
                filled += 1
        ends[row + 1] = filled
    return weights[:filled], columns[:filled], ends
