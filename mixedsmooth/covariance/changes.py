"""The derivatives of Ṽ in its parameters, as operators that form no matrix of rows by rows."""

from collections.abc import Iterator

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks, places_within
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.covariance.random_term import by_level
from mixedsmooth.linalg import blocks, series

_FEWEST_PROBES, _MOST_WORK = 512, 2**26  # the second is in rows times probes


class CovarianceChanges:
    """The derivative Ṽ_k of a covariance in each of its `count` working parameters.

    If it `is_linear`, a random term's parameters are the entries of G instead. Those still have a
    derivative where a variance is zero.
    """

    def __init__(self, covariance: MarginalCovariance, is_linear: bool = False) -> None:
        self._covariance, marginal = covariance, covariance.marginal
        self.count, self._phi = len(marginal.box), covariance.parameters[marginal.error_slice]
        self._terms: list[tuple[Sparse, Floats]] = []
        for term, parameters in marginal.each_term(covariance.parameters):
            at = term.triangle.entries(np.eye(len(term.names))) if is_linear else parameters
            columns = by_level(term.columns, term.levels.codes, len(term.levels))
            self._terms.append((columns, np.array([*term.triangle.derivatives(at)])))

    def times(self, matrices: Floats) -> Floats:
        """Return each Ṽ_k times one matrix, or times the k-th of a stack of matrices."""
        marginal, shape = self._covariance.marginal, (self.count, *matrices.shape[-2:])
        matrices, products = np.broadcast_to(matrices, shape), np.empty(shape)
        self._errors_times(matrices, products)
        for (columns, changes), part in zip(self._terms, marginal.term_slices, strict=True):
            for place, change in enumerate(changes, part.start):
                products[place] = columns @ _within_levels(change, columns.T @ matrices[place])
        return products

    def _errors_times(self, matrices: Floats, products: Floats) -> None:
        if not len(self._phi):
            return
        layout, errors = self._covariance.error_layout, self._covariance.marginal.errors
        matrices = np.array(matrices[: len(self._phi)], order="C")
        for rows in layout.plain:
            for place, change in enumerate(errors.blocks(self._phi, rows)[1]):
                blocks.multiply(rows, change, matrices[place], products[place])
        for rows, starts in layout.series:
            generators, changes = errors.series(self._phi, rows, starts)
            for place, change in enumerate(changes):
                columns = matrices[place, rows]
                products[place, rows] = series.multiply_derivative(
                    generators, change, starts, columns
                )

    def solved(self, matrices: Floats) -> Floats:
        """Return Ṽ⁻¹ times each of a stack of matrices."""
        return np.array([self._covariance.solve(matrix) for matrix in matrices])

    def traces(self) -> Floats:
        """Return tr(Ṽ⁻¹Ṽ_jṼ⁻¹Ṽ_k) for each pair of parameters.

        Each trace is taken over the rows, or over one term's effects if a cluster has fewer of
        those. With over 8,192 rows, and over 512 of both in a cluster, it is an estimate.
        """
        covariance, marginal = self._covariance, self._covariance.marginal
        rows, clusters = len(marginal.clusters.codes), marginal.tied_groups.codes
        owners = [clusters]
        owners += [clusters[t.levels.first_rows].repeat(len(t.names)) for t in marginal.terms]
        parts = [marginal.error_slice, *marginal.term_slices]
        traces = np.zeros((self.count, self.count))
        # The source with fewer probes comes later, and overwrites the pairs that it shares.
        for source in np.argsort([-np.bincount(owner).max() for owner in owners]):
            part = parts[source]
            total = np.zeros((self.count, part.stop - part.start))
            for probes in _probes(owners[source], rows, self.count) if total.size else ():
                if source:
                    columns, changes = self._terms[source - 1]
                    moved = np.array([columns @ _within_levels(g, probes) for g in changes])
                    probes = columns @ probes
                else:
                    moved = self.times(probes)[part]
                left = self.times(covariance.solve(probes))
                total += np.tensordot(left, self.solved(moved), ([1, 2], [1, 2]))
            traces[:, part], traces[part] = total, total.T
        return (traces + traces.T) / 2


def _within_levels(matrix: Floats, effects: Floats) -> Floats:
    """Multiply each level's rows of `effects` by a small matrix."""
    return (matrix @ effects.reshape(-1, len(matrix), effects.shape[1])).reshape(effects.shape)


def _probes(owners: Ints, rows: int, count: int) -> Iterator[Floats]:
    """Yield columns whose outer products add up to the identity within each owner's items.

    Clusters are independent, so one column serves an item from each. Items that must share a
    column within a cluster get seeded signs, under which their products all but cancel.
    """
    places = places_within(owners) % max(_FEWEST_PROBES, _MOST_WORK // rows)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(owners))
    for part in chunks(places.max() + 1, rows * count):
        yield signs[:, None] * (places[:, None] == np.arange(part.start, part.stop))
