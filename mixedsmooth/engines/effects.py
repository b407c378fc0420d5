"""The random effects of some whole clusters: their columns Z, and the factor of D = I + Z'WZ.

The effects are standard normal. Those of the largest grouping, the inner ones, come first and are
eliminated level by level. That leaves a smaller matrix to factor for any others, the outer ones.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg.cholesky import Analysis
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.elimination import Elimination, Levels
from mixedsmooth.linalg.pattern import Pattern, as_index, stored
from mixedsmooth.linalg.threads import parcels, row_parcels
from mixedsmooth.linalg.window import on_pattern

_PARCEL_ROWS = 8_000


class Effects:
    """Where each row's effects lie, for rows in the order of their clusters and inner levels.

    `starts` and `cluster_starts` say where each of those begins. Each level has `count` effects.
    `outer` has each outer term's level for each row, and that term's number of effects.

    Attributes
    ----------
    places : (rows, a row's effects), the columns of Z's entries, whose values are the loadings
    clusters : the cluster of each effect
    """

    def __init__(
        self,
        starts: Ints,
        cluster_starts: Ints,
        count: int,
        outer: Sequence[tuple[Ints, int]] = (),
    ) -> None:
        self.levels = Levels(np.arange(starts[-1], dtype=np.int32), starts)
        self.codes = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self.cluster_starts, self.count = cluster_starts, count
        self.n_inner = self.size = (len(starts) - 1) * count
        places = [self.codes[:, None] * count + np.arange(count)]
        for codes, width in outer:
            present, numbers = np.unique(codes, return_inverse=True)
            places.append(self.size + numbers[:, None] * width + np.arange(width))
            self.size += len(present) * width
        self.places = as_index(np.hstack(places))
        self.row_clusters = np.repeat(np.arange(len(cluster_starts) - 1), np.diff(cluster_starts))
        self.clusters = np.empty(self.size, dtype=np.int64)
        self.clusters[self.places] = self.row_clusters[:, None]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "analysis"}

    @property
    def has_outer(self) -> bool:
        """Whether there is more than one grouping."""
        return self.size > self.n_inner

    def times(self, loadings: Floats, effects: Floats) -> Floats:
        """Return Z times a vector."""
        return _times(self.places, loadings, effects)

    def transposed_times(self, loadings: Floats, values: Floats) -> Floats:
        """Return Z' times a vector."""
        return _transposed_times(self.places, loadings, values, self.size)

    def level_totals(self, values: Floats) -> Floats:
        """Add up the rows of each inner level, along the first axis."""
        return np.add.reduceat(values, self.levels.starts[:-1])

    def outer_columns(self, loadings: Floats) -> Sparse:
        """Return the outer effects' columns of Z."""
        places, rows = self.places[:, self.count :] - self.n_inner, len(self.places)
        starts = np.arange(rows + 1, dtype=np.int32) * places.shape[1]
        parts = loadings[:, self.count :].ravel(), places.ravel(), starts
        return sparse.csr_array(parts, shape=(rows, self.size - self.n_inner))

    @cached_property
    def analysis(self) -> Analysis:
        """The analysed pattern that is left for the outer effects."""
        columns = stored(self.outer_columns(np.ones(self.places.shape)))
        touched, size = stored(Groups(self.codes).indicator().tocsr()) @ columns, columns.shape[1]
        pattern = Pattern.covering(size, touched.T @ touched)
        return Analysis(pattern.filled_in())


def cluster_parcels(layout: Layout) -> Iterator[tuple[Ints, Effects]]:
    """Cut the rows into runs of whole clusters, and yield each run's rows and effects."""
    marginal = layout.marginal
    if not marginal.terms:
        for run in row_parcels(len(marginal.clusters.codes)):
            rows = np.arange(len(marginal.clusters.codes), dtype=np.int32)[run]
            yield rows, Effects(np.array([0, len(rows)]), np.array([0, len(rows)]), 0)
        return
    levels, clusters = marginal.terms[layout.inner[0]].levels, marginal.clusters
    rows = levels.runs[0]
    rows = rows[np.argsort(clusters.codes[rows], kind="stable")]
    cluster_starts = np.append(0, np.cumsum(clusters.sizes))
    for run in parcels(clusters.sizes, _PARCEL_ROWS):
        edges = cluster_starts[run.start : run.stop + 1]
        parcel_rows = rows[edges[0] : edges[-1]]
        starts = np.flatnonzero(np.diff(levels.codes[parcel_rows], prepend=-1, append=-1))
        outer = [(term.levels.codes[parcel_rows], len(term.names)) for term in layout.outer_terms]
        yield parcel_rows, Effects(starts, edges - edges[0], marginal.effects(layout.inner), outer)


class Curvature:
    """The factor of D for some loadings and weights. Raises `LinAlgError` if there is none."""

    def __init__(self, effects: Effects, loadings: Floats, weights: Floats) -> None:
        self._effects, self._loadings, self._weights = effects, loadings, weights
        inner = np.ascontiguousarray(loadings[:, : effects.count])
        self.inner = Elimination(effects.levels, inner, weights)
        self.logdet = self.inner.logdet
        if effects.has_outer:
            self._columns, pattern = effects.outer_columns(loadings), effects.analysis.pattern
            left = on_pattern(pattern, np.zeros(len(pattern)))
            self.inner.add_gram(self._columns, left)
            left.data[pattern.diagonal] += 1.0
            self._outer = effects.analysis.factor(left.data)
            self.logdet += self._outer.logdet

    def solve(self, vector: Floats) -> Floats:
        """Return D⁻¹ times a vector."""
        effects, count = self._effects, self._effects.n_inner
        inner = self.inner.solve(vector[:count])
        if not effects.has_outer:
            return inner

        def gram_times(values: Floats) -> Floats:
            weighted = self._weights * effects.times(self._loadings, values)
            return effects.transposed_times(self._loadings, weighted)

        coupled = gram_times(np.pad(inner, (0, effects.size - count)))[count:]
        outer = self._outer.solve(vector[count:] - coupled)
        coupled = gram_times(np.pad(outer, (count, 0)))[:count]
        return np.append(inner - self.inner.solve(coupled), outer)

    @cached_property
    def inverse_times_rows(self) -> Floats:
        """D⁻¹z for each row z of Z, at that row's own effects."""
        if not self._effects.has_outer:
            return self.inner.inverse_times_loadings()
        middle = on_pattern(self._effects.analysis.pattern, self._outer.inverse)
        outer = np.empty(self._columns.nnz)
        inner = self.inner.inverse_times_rows(self._columns, middle, outer)[0]
        return np.hstack([inner, outer.reshape(len(inner), -1)])

    @cached_property
    def variances(self) -> Floats:
        """The value of h = z'D⁻¹z in each row: the variance of its effects' sum, given the data."""
        return np.einsum("nk,nk->n", self._loadings, self.inverse_times_rows)


@compiled
def _times(places: Ints, loadings: Floats, effects: Floats) -> Floats:
    product = np.zeros(len(places))
    for k in range(places.shape[1]):
        for row in range(len(places)):
            product[row] += loadings[row, k] * effects[np.uint32(places[row, k])]
    return product


@compiled
def _transposed_times(places: Ints, loadings: Floats, values: Floats, size: int) -> Floats:
    product = np.zeros(size)
    for row in range(len(places)):
        for k in range(places.shape[1]):
            product[np.uint32(places[row, k])] += loadings[row, k] * values[row]
    return product
