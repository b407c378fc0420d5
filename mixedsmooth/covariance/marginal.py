"""Ṽ at given parameters, as an operator: products with it and its inverse, in linear time."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse, chunks, places_within
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.precision import Precision
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg import blocks, series
from mixedsmooth.linalg.cholesky import Factor
from mixedsmooth.linalg.pattern import Pattern


class MarginalCovariance:
    """The operator Ṽ of the errors and random terms. It raises `LinAlgError` if Ṽ has no inverse.

    Ṽ = V₀ + ZZ', where Z holds the layout's loose random effects. Woodbury's identity gives the
    inverse from that of V₀ and a factor of I + Z'V₀⁻¹Z.
    """

    def __init__(self, layout: Layout, parameters: Floats) -> None:
        self.layout, self.parameters = layout, parameters
        self.marginal, self.clusters = layout.marginal, layout.marginal.clusters
        self.precision = Precision(layout, parameters)

    def within(self, chosen: Bools) -> "MarginalCovariance":
        """Return the covariance of the `chosen` rows alone, whose `solve` gives the others zero."""
        return MarginalCovariance(Layout(self.marginal, chosen=chosen), self.parameters)

    @cached_property
    def _loose(self) -> tuple[Sparse, Factor]:
        columns = self.layout.random_columns()
        columns.sort_indices()
        columns.data = self.layout.random_values(self.parameters).ravel()
        return columns, self.precision.factor_effects(columns)[1]

    def solve(self, values: Floats) -> Floats:
        """Return Ṽ⁻¹ times a vector or a matrix."""
        weighted = self.precision.times(values)
        if not len(self.layout.loose):
            return weighted
        columns, factor = self._loose
        return weighted - self.precision.times(columns @ factor.solve(columns.T @ weighted))

    @property
    def logdet(self) -> float:
        """The log determinant of Ṽ."""
        return self.precision.logdet + (self._loose[1].logdet if len(self.layout.loose) else 0.0)

    @cached_property
    def _loadings(self) -> Sparse:
        return self.marginal.loadings(self.parameters)

    def random_part(self, values: Floats) -> Floats:
        """Return ZGZ' times a vector or a matrix. Given Ṽ⁻¹r, that is Z times the BLUPs."""
        return self._loadings @ (self._loadings.T @ values)

    @cached_property
    def error_layout(self) -> Layout:
        """The layout of the errors alone, in dense blocks and series."""
        layout = Layout(self.marginal, fold=False)
        layout.plain += [rows[:, None] for rows, _ in layout.eliminated]
        return layout

    @cached_property
    def _errors(self) -> tuple[Layout, list[Floats], list[Floats]]:
        """That layout, with its dense blocks and its series' generators."""
        layout, errors = self.error_layout, self.marginal.errors
        phi = self.parameters[self.marginal.error_slice]
        generators = [errors.series(phi, rows, starts)[0] for rows, starts in layout.series]
        return layout, [errors.blocks(phi, rows)[0] for rows in layout.plain], generators

    def times(self, matrix: Floats) -> Floats:
        """Return Ṽ times a matrix."""
        layout, dense, generators = self._errors
        product = np.empty(matrix.shape)
        for rows, batch in zip(layout.plain, dense, strict=True):
            blocks.multiply(rows, batch, matrix, product)
        for (rows, starts), run in zip(layout.series, generators, strict=True):
            product[rows] = series.multiply(run, starts, np.ascontiguousarray(matrix[rows]))
        return product + self.random_part(matrix)

    @cached_property
    def diagonal(self) -> Floats:
        """The marginal variance of each row."""
        layout, dense, generators = self._errors
        variances = self._loadings.power(2).sum(axis=1).astype(float)
        for rows, batch in zip(layout.plain, dense, strict=True):
            variances[rows] += np.einsum("njj->nj", batch)
        for (rows, _), run in zip(layout.series, generators, strict=True):
            variances[rows] += run[0]
        return variances

    def is_correlated(self) -> bool:
        """Say whether Ṽ has any entry off its diagonal, judging by one product."""
        probe = np.random.default_rng(0).uniform(1, 2, len(self.diagonal))
        return not np.allclose(self.times(probe[:, None])[:, 0], probe * self.diagonal, 1e-9, 0)

    def _probes(self, columns: Sparse) -> Iterator[tuple[Floats, Ints]]:
        """Yield sets of random columns with at most one from each cluster, as matrices of ones.

        Clusters are independent, so one product with such a set does the work of a product with
        each of its columns. The second result gives, by cluster and set, that column or -1.
        """
        entries = columns.tocoo()
        owner = np.zeros(columns.shape[1], dtype=np.int64)
        owner[entries.col] = self.clusters.codes[entries.row]
        place = places_within(owner)
        for part in chunks(place.max(initial=-1) + 1, max(columns.shape)):
            probes = place[:, None] == np.arange(part.start, part.stop)
            members = np.full((len(self.clusters), probes.shape[1]), -1)
            column, index = np.nonzero(probes)
            members[owner[column], index] = column
            yield probes.astype(float), members

    def shrinkage(self) -> Floats:
        """Return diag(ZGZ'Ṽ⁻¹): each row's leverage on the BLUPs if the mean were known."""
        return self.through_effects(lambda values: values)

    def through_effects(self, transposed: Callable[[Floats], Floats]) -> Floats:
        """Return diag(ZGZ'Ṽ⁻¹H), given the product with the transposed blocks H_ii'."""
        total = np.zeros(len(self.clusters.codes))
        for probes, _ in self._probes(self._loadings):
            columns = self._loadings @ probes
            total += np.einsum("nc,nc->n", columns, transposed(self.solve(columns)))
        return total

    @cached_property
    def _weighted_loose(self) -> Sparse:
        """The product V₀⁻¹Z for the loose random effects."""
        columns = self._loose[0]
        total = sparse.csr_array(columns.shape)
        for probes, members in self._probes(columns):
            values = self.precision.times(columns @ probes)
            rows, index = np.nonzero(values)
            places = (rows, members[self.clusters.codes[rows], index])
            total += sparse.csr_array((values[rows, index], places), shape=columns.shape)
        return total

    def gram(self, design: Sparse) -> Floats:
        """Return W'Ṽ⁻¹W as a dense matrix."""
        size = design.shape[1]
        pattern = Pattern.complete(size)
        gram = pattern.dense(self.precision.gram(design, pattern))
        if len(self.layout.loose):
            cross = (self._weighted_loose.T @ design).tocsc()
            for part in chunks(size, cross.shape[0]):
                gram[:, part] -= cross.T @ self._loose[1].solve(cross[:, part].toarray())
        return gram

    def unit_precisions(self, units: Groups) -> Floats:
        """Return each row's equal share of 1'Ṽ⁻¹1 over its unit, a set of rows in one cluster."""
        totals = self.precision.unit_sums(units)
        if len(self.layout.loose):
            (columns, factor), summed = self._loose, units.indicator() @ self._weighted_loose
            for probes, _ in self._probes(columns):
                totals -= np.einsum("uc,uc->u", summed @ probes, summed @ factor.solve(probes))
        return (totals / units.sizes)[units.codes]


class Diagonal:
    """Working independence: the variances of a `MarginalCovariance`, without its correlations."""

    def __init__(self, total: MarginalCovariance) -> None:
        self.clusters = total.clusters
        self.precisions = 1 / total.diagonal

    def solve(self, values: Floats) -> Floats:
        """Divide each row of a vector or a matrix by its variance."""
        return (values.T * self.precisions).T

    def gram(self, design: Sparse) -> Floats:
        """Return W'D⁻¹W as a dense matrix, where D is the diagonal of Ṽ."""
        return (design.T @ sparse.diags_array(self.precisions) @ design).toarray()
