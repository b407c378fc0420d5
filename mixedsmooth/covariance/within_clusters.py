"""Products with a sparse design B, and a matrix T between its columns, within each cluster.

A cluster touches few of the columns. Its block B_i T B_i' needs T only there, and one product with
Ṽ⁻¹ gives a column of Ṽ⁻¹B for every cluster at once. T may be dense or sparse, and need not be
symmetric.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg.compiled import compiled, inlined
from mixedsmooth.linalg.threads import in_threads, parcels
from mixedsmooth.linalg.window import Compressed, compressed, entries

Solve: TypeAlias = Callable[[Floats], Floats]

_LIGHT = 30_000  # rows that repay a thread


class Touched(NamedTuple):
    """The columns that each cluster touches.

    Attributes
    ----------
    rows, row_starts : the rows in the order of their clusters, and where each cluster starts
    columns, starts : each cluster's columns in order, one cluster after another
    places : for each stored entry of the design, its column's place among its cluster's
    """

    rows: Ints
    row_starts: Ints
    columns: Ints
    starts: Ints
    places: Ints


class WithinClusters:
    """The `design` B, seen one of the `clusters` at a time.

    Each row's entries must be in order. The methods that take `solve`, which multiplies by Ṽ⁻¹,
    cost a product for each column that the largest cluster touches. If Ṽ⁻¹ links no columns that
    are further apart than `reach`, they cost at most twice that many.
    """

    def __init__(self, design: Sparse, clusters: Groups) -> None:
        self.design, self._compressed = design, compressed(design)
        runs = clusters.runs
        self._touched = Touched(*runs, *_touch(self._compressed, *runs, design.shape[1]))
        self._parcels = [(run.start, run.stop) for run in parcels(clusters.sizes, _LIGHT)]

    def span(self) -> int:
        """Return the greatest distance between two columns that one cluster touches."""
        columns, starts = self._touched.columns, np.unique(self._touched.starts)
        return int(np.max(columns[starts[1:] - 1] - columns[starts[:-1]]))

    def times(self, middle: Floats | Sparse, values: Floats) -> Floats:
        """Return each cluster's B_i T B_i' times its part of a vector or a matrix."""
        matrix = np.ascontiguousarray(values.reshape(len(values), -1).T)
        product = np.zeros(matrix.shape)
        self._each(_project, _as_compressed(middle), matrix, product)
        return product.T.reshape(values.shape)

    def by_entry(self, middle: Floats | Sparse, solve: Solve, reach: int | None = None) -> Sparse:
        """Return B times Ṽ⁻¹BT', entry by entry.

        Its rows sum to the diagonal of BTB'Ṽ⁻¹, and its columns to that of TB'Ṽ⁻¹B.
        """
        values, design = np.zeros(self.design.nnz), self.design
        for solved, first, stride in self._solved(solve, reach):
            self._each(_add_by_entry, _as_compressed(middle), solved, first, stride, values)
        return sparse.csr_array((values * design.data, design.indices, design.indptr), design.shape)

    def weighted(self, solve: Solve, reach: int | None = None) -> Iterator[Sparse]:
        """Yield sparse matrices whose sum is Ṽ⁻¹B."""
        for solved, first, stride in self._solved(solve, reach):
            columns = np.zeros(solved.shape, np.int32)
            self._each(_name_columns, solved, first, stride, columns)
            starts = np.arange(0, solved.size + 1, solved.shape[1])
            part = sparse.csr_array((solved.ravel(), columns.ravel(), starts), self.design.shape)
            part.eliminate_zeros()
            yield part

    def cross_product(self, left: Sparse, solve: Solve) -> Floats:
        """Return A'Ṽ⁻¹B as a dense matrix, for another design A."""
        product, parts = np.zeros((left.shape[1], self.design.shape[1])), compressed(left)
        for solved, first, _ in self._solved(solve, None):
            _add_cross_product(self._touched, parts, solved, first, product)
        return product

    def _solved(self, solve: Solve, reach: int | None) -> Iterator[tuple[Floats, int, int]]:
        """Yield Ṽ⁻¹ times some probes, the first one's number, and how many there are in all.

        Probe c holds each cluster's column c, and then every `stride`-th of its columns.
        """
        widest, count = int(np.diff(self._touched.starts).max()), self.design.shape[0]
        stride = widest if reach is None else min(widest, 2 * reach + 1)
        for part in chunks(stride, count):
            probes = np.zeros((count, part.stop - part.start))
            self._each(_fill_probes, part.start, stride, probes)
            yield np.ascontiguousarray(solve(probes)), part.start, stride

    def _each(self, work: Callable[..., None], *arguments: object) -> None:
        shared = self._compressed, self._touched
        list(in_threads(lambda ends: work(*shared, *ends, *arguments), self._parcels))


def _as_compressed(middle: Floats | Sparse) -> Compressed:
    """Return T for compiled code. A dense one has no indices."""
    if not isinstance(middle, np.ndarray):
        return compressed(middle.tocsr())
    starts = np.arange(0, middle.size + 1, middle.shape[1], dtype=np.int32)
    return Compressed(starts, starts[:0], np.ascontiguousarray(middle).ravel())


@compiled
def _multiply(
    middle: Compressed, columns: Ints, rows: Ints, ends: Ints, values: Floats, out: Floats
) -> None:
    """Add to `out` some products of T's rows with stretches of `values`, which lie at `columns`.

    Product i has the row `rows[i]`, and `ends[i]` holds the stretch's start and stop in `columns`,
    and its start in `values`.
    """
    indptr, indices, data = middle
    for which in range(len(rows)):
        low, high, shift = ends[which, 0], ends[which, 1], ends[which, 2] - ends[which, 0]
        start, stop, total = indptr[rows[which]], indptr[rows[which] + 1], 0.0
        if not len(indices):
            for k in range(low, high):
                total += (
                    data[np.uint32(start + columns[np.uint64(k)])] * values[np.uint64(k + shift)]
                )
        elif start < stop:
            first, last, place, above = indices[start], indices[stop - 1], start, high
            while low < above:  # bisect for the first column that the row reaches
                half = (low + above) >> 1
                low, above = (half + 1, above) if columns[half] < first else (low, half)
            while low < high and columns[low] <= last:
                if stop - start > last - first:  # the row has no gaps
                    place = start + columns[low] - first
                while indices[place] < columns[low]:
                    place += 1
                if indices[place] == columns[low]:
                    total += data[place] * values[low + shift]
                low += 1
        out[which] += total


@compiled
def _touch(design: Compressed, rows: Ints, row_starts: Ints, size: int) -> tuple[Ints, Ints, Ints]:
    columns, places = np.empty((2, len(design.data)), np.int32)
    starts, slot = np.zeros(len(row_starts), np.int64), np.full(size, -1)
    for cluster in range(len(row_starts) - 1):
        first = stop = starts[cluster]
        members = rows[row_starts[cluster] : row_starts[cluster + 1]]
        for row in members:
            for entry in entries(design, row):
                if slot[design.indices[entry]] < first:
                    slot[design.indices[entry]], columns[stop] = stop, design.indices[entry]
                    stop += 1
        _sort(columns[first:stop])
        for place in range(first, stop):
            slot[columns[place]] = place
        for row in members:
            for entry in entries(design, row):
                places[entry] = slot[design.indices[entry]] - first
        starts[cluster + 1] = stop
    return columns[: starts[-1]], starts, places


@inlined
def _sort(values: Ints) -> None:
    """Sort in place by Shell's method, which for a few values is quicker than NumPy's."""
    gap = 1
    while 9 * gap < len(values):
        gap = 3 * gap + 1
    while gap:
        for place in range(gap, len(values)):
            value = values[place]
            while place >= gap and values[place - gap] > value:
                values[place] = values[place - gap]
                place -= gap
            values[place] = value
        gap //= 3


@compiled
def _project(
    design: Compressed,
    touched: Touched,
    low: int,
    high: int,
    middle: Compressed,
    vectors: Floats,
    products: Floats,
) -> None:
    (rows, row_starts, columns, starts, places), origin = touched, touched.starts[low]
    ends = np.empty((starts[high] - origin, 3), np.int32)
    for cluster in range(low, high):
        for k in range(starts[cluster] - origin, starts[cluster + 1] - origin):
            ends[k, 0], ends[k, 1] = starts[cluster], starts[cluster + 1]
            ends[k, 2] = starts[cluster] - origin
    for which in range(len(vectors)):
        scores, smoothed = np.zeros(len(ends)), np.zeros(len(ends))
        for cluster in range(low, high):
            for index in range(row_starts[cluster], row_starts[cluster + 1]):
                for entry in entries(design, rows[index]):
                    place = starts[cluster] - origin + places[entry]
                    scores[place] += design.data[entry] * vectors[which, rows[index]]
        _multiply(middle, columns, columns[origin : starts[high]], ends, scores, smoothed)
        for cluster in range(low, high):
            for index in range(row_starts[cluster], row_starts[cluster + 1]):
                for entry in entries(design, rows[index]):
                    place = starts[cluster] - origin + places[entry]
                    products[which, rows[index]] += design.data[entry] * smoothed[place]


@compiled
def _fill_probes(
    design: Compressed,
    touched: Touched,
    low: int,
    high: int,
    first: int,
    stride: int,
    probes: Floats,
) -> None:
    for row in touched.rows[touched.row_starts[low] : touched.row_starts[high]]:
        for entry in entries(design, row):
            probe = touched.places[entry] % stride - first
            if 0 <= probe < probes.shape[1]:
                probes[row, probe] += design.data[entry]


@inlined
def _reached(column: int, width: int, stride: int) -> int:
    """Return the first of the `stride` places, among a cluster's `width`, that reach `own`."""
    return max(min(column - stride // 2, width - stride), 0)


@compiled
def _add_by_entry(
    design: Compressed,
    touched: Touched,
    low: int,
    high: int,
    middle: Compressed,
    solved: Floats,
    first: int,
    stride: int,
    values: Floats,
) -> None:
    (rows, row_starts, columns, starts, places), count = touched, solved.shape[1]
    room = np.sum(design.indptr[rows[row_starts[low] : row_starts[high]] + 1])
    room -= np.sum(design.indptr[rows[row_starts[low] : row_starts[high]]])
    ends, taken, filled = np.empty((2 * room, 3), np.int32), np.empty(2 * room, np.int32), 0
    for cluster in range(low, high):
        width = starts[cluster + 1] - starts[cluster]
        for index in range(row_starts[cluster], row_starts[cluster + 1]):
            row = rows[index]
            for entry in entries(design, row):
                lowest = _reached(places[design.indptr[row]], width, stride)
                # The probes in hand stand for a stretch of places, in this turn or the next.
                for turn in range(lowest // stride, lowest // stride + 2):
                    begin = max(turn * stride + first, lowest)
                    stop = min(turn * stride + first + count, lowest + stride, width)
                    if begin < stop:
                        ends[filled, 0], ends[filled, 1] = (
                            starts[cluster] + begin,
                            starts[cluster] + stop,
                        )
                        ends[filled, 2] = row * count + begin - turn * stride - first
                        taken[filled] = entry
                        filled += 1
    products = np.zeros(filled)
    _multiply(middle, columns, design.indices[taken[:filled]], ends, solved.ravel(), products)
    for which in range(filled):
        values[taken[which]] += products[which]


@compiled
def _add_cross_product(
    touched: Touched, left: Compressed, solved: Floats, first: int, product: Floats
) -> None:
    for cluster in range(len(touched.starts) - 1):
        columns = touched.columns[touched.starts[cluster] : touched.starts[cluster + 1]]
        columns = columns[first : first + solved.shape[1]]
        for row in touched.rows[touched.row_starts[cluster] : touched.row_starts[cluster + 1]]:
            for entry in entries(left, row):
                product_row, value = product[np.uint32(left.indices[entry])], left.data[entry]
                for probe in range(len(columns)):
                    product_row[np.uint32(columns[probe])] += value * solved[row, probe]


@compiled
def _name_columns(
    design: Compressed,
    touched: Touched,
    low: int,
    high: int,
    solved: Floats,
    first: int,
    stride: int,
    columns: Ints,
) -> None:
    rows, row_starts, touched_columns, starts, places = touched
    for cluster in range(low, high):
        width = starts[cluster + 1] - starts[cluster]
        for row in rows[row_starts[cluster] : row_starts[cluster + 1]]:
            lowest = _reached(places[min(design.indptr[row], len(places) - 1)], width, stride)
            for probe in range(min(solved.shape[1], width - first)):
                place = lowest + (first + probe - lowest) % stride
                columns[row, probe] = touched_columns[starts[cluster] + place]
