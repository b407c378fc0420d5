"""V₀⁻¹ at given parameters: the passes over the data that every estimator is built from."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg import blocks, series
from mixedsmooth.linalg.cholesky import Analysis, Factor
from mixedsmooth.linalg.pattern import Pattern, stored
from mixedsmooth.linalg.window import Compressed, on_pattern


@dataclass(frozen=True)
class Slopes:
    """Derivatives of log|V₀| + tr(V₀⁻¹(W middle W' + rr')) with W, `middle` and r held.

    Attributes
    ----------
    errors : with respect to the errors' working parameters
    directions : (rows, those parameters), ∂V₀ V₀⁻¹r for each
    terms : for each random term, with respect to LL' in the folded clusters
    spread : V₀⁻¹W middle at W's stored entries, in the loose rows
    """

    errors: Floats
    directions: Floats
    terms: list[Floats]
    spread: Floats


class Precision:
    """The inverse of the block-diagonal part of Ṽ. Raises `LinAlgError` if it has none."""

    def __init__(self, layout: Layout, parameters: Floats) -> None:
        self.layout, self.parameters = layout, parameters
        marginal = layout.marginal
        self._errors, self._own = marginal.errors, parameters[marginal.error_slice]
        inverted = [blocks.invert(marginal.blocks(parameters, rows)) for rows in layout.folded]
        inverted += [self._errors.inverses(self._own, rows) for rows in layout.plain]
        inverses = [inverse for inverse, _ in inverted]
        self._batches = list(zip(layout.folded + layout.plain, inverses, strict=True))
        self.logdet = float(sum(logdet for _, logdet in inverted))
        if layout.series:
            generators, _ = self._errors.series(self._own, *layout.series)
            self._series, logdet = series.invert(generators, layout.series[1])
            self.logdet += logdet

    def times(self, values: Floats) -> Floats:
        """The product with a vector or a matrix."""
        matrix = values.reshape(len(values), -1)
        product = np.zeros(matrix.shape)
        for rows, inverse in self._batches:
            blocks.multiply(rows, inverse, matrix, product)
        if self.layout.series:
            rows, starts = self.layout.series
            product[rows] = series.multiply(
                self._series, starts, np.ascontiguousarray(matrix[rows])
            )
        return product.reshape(values.shape)

    def gram(self, design: Sparse, pattern: Pattern) -> Floats:
        """W'V₀⁻¹W on `pattern`."""
        target = on_pattern(pattern, np.zeros(len(pattern)))
        for rows, inverse in self._batches:
            blocks.add_gram(design, rows, inverse, target)
        if self.layout.series:
            series.add_gram(design, *self.layout.series, self._series, target)
        return target.data

    def factor_effects(self, columns: Sparse, *also: Sparse) -> tuple[Pattern, Factor]:
        """I + Z'V₀⁻¹Z for random `columns`. Its pattern links those in each row of `also`, too."""
        touched = sparse.vstack([self.layout.touched(columns), *map(stored, also)])
        pattern = Pattern.covering(columns.shape[1], touched.T @ touched)
        values = self.gram(columns, pattern)
        values[pattern.diagonal] += 1.0
        return pattern, Analysis(pattern).factor(values)

    def unit_sums(self, units: Groups) -> Floats:
        """1'V₀⁻¹1 over the rows of each unit."""
        by_row = np.zeros(len(units.codes))
        for rows, inverse in self._batches:
            by_row[rows] = np.sum(inverse * units.together(rows), axis=2)
        if self.layout.series:
            rows, starts = self.layout.series
            by_row[rows] = series.unit_shares(self._series, starts, units.codes[rows], len(units))
        return np.bincount(units.codes, by_row)

    def spread(self, design: Sparse, middle: Compressed) -> Floats:
        """V₀⁻¹W middle at W's stored entries. Row by row against W, it gives the leverages."""
        out = np.zeros(design.nnz)
        for rows, inverse in self._batches:
            blocks.spread(design, rows, middle, inverse, out)
        if self.layout.series:
            series.spread(design, *self.layout.series, middle, self._series, out)
        return out

    def folded_leverage(self, design: Sparse, middle: Compressed) -> Floats:
        """What the folded random effects add to each row's leverage: diag(ZGZ'P)."""
        added = np.zeros(design.shape[0])
        for rows, inverse in self._batches[: len(self.layout.folded)]:
            random = self.layout.marginal.random_blocks(self.parameters, rows)
            residual = inverse - inverse @ blocks.project(design, rows, middle) @ inverse
            added[rows] = np.einsum("njk,njk->nj", random, residual)
        return added

    def slopes(self, design: Sparse, middle: Compressed, weighted: Floats) -> Slopes:
        """`weighted` is V₀⁻¹r. Each block contributes ⟨V⁻¹ - V⁻¹W middle W'V⁻¹ - uu', ∂V⟩."""
        layout, marginal = self.layout, self.layout.marginal
        slopes = Slopes(
            np.zeros(len(self._own)),
            np.zeros((len(weighted), len(self._own))),
            [np.zeros((len(term.names),) * 2) for term in marginal.terms],
            np.zeros(design.nnz if len(layout.loose) else 0),
        )
        for place, (rows, inverse) in enumerate(self._batches):
            is_folded = place < len(layout.folded)
            if is_folded:
                projected = blocks.project(design, rows, middle)
            else:
                projected = blocks.spread(design, rows, middle, inverse, slopes.spread)
            own = weighted[rows]
            score = inverse - inverse @ projected @ inverse - np.einsum("nj,nk->njk", own, own)
            for index, change in enumerate(self._errors.blocks(self._own, rows)[1]):
                slopes.errors[index] += np.einsum("njk,njk->", score, change)
                slopes.directions[rows, index] = np.einsum("njk,nk->nj", change, own)
            for term, total in zip(marginal.terms if is_folded else (), slopes.terms, strict=False):
                total += term.contract(score, rows)
        if layout.series:
            self._add_series_slopes(design, middle, weighted, slopes)
        return slopes

    def _add_series_slopes(
        self, design: Sparse, middle: Compressed, weighted: Floats, slopes: Slopes
    ) -> None:
        assert self.layout.series
        rows, starts = self.layout.series
        own = weighted[rows]
        generators, changes = self._errors.series(self._own, rows, starts)
        of_inverse = np.empty((len(self._own), *generators.shape))
        for index, change in enumerate(changes):
            of_inverse[index], of_logdet = series.invert_derivative(generators, change, starts)
            direction = series.multiply_derivative(generators, change, starts, own)
            slopes.errors[index] += of_logdet - own @ direction
            slopes.directions[rows, index] = direction
        slopes.errors[:] += series.trace_derivatives(
            design, rows, starts, middle, self._series, of_inverse
        )
        if len(slopes.spread):
            series.spread(design, rows, starts, middle, self._series, slopes.spread)
