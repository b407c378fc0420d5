"""V₀⁻¹ at given parameters: the passes over the data that every estimator is built from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg import blocks, few_columns, series
from mixedsmooth.linalg.cholesky import Analysis, Factor
from mixedsmooth.linalg.pattern import Pattern, stored
from mixedsmooth.linalg.threads import in_threads, parcels
from mixedsmooth.linalg.window import Compressed, on_pattern
from mixedsmooth.progress_bar import tick

T = TypeVar("T")

_MOST_DENSE = 2**20  # entries


@dataclass(frozen=True)
class Gradients:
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


@dataclass(frozen=True)
class _Batch:
    rows: Ints
    inverse: Floats
    is_folded: bool


@dataclass(frozen=True)
class _Series:
    """Some long groups, with the generators of their inverse."""

    rows: Ints
    starts: Ints
    inverse: Floats


class Precision:
    """The inverse of the block-diagonal part of Ṽ. Raises `LinAlgError` if it has none.

    Its parts have no row in common, so threads can write their rows of one array.
    """

    def __init__(self, layout: Layout, parameters: Floats) -> None:
        self.layout, self.parameters = layout, parameters
        marginal = layout.marginal
        self._errors, self._own = marginal.errors, parameters[marginal.error_slice]
        parts = [(rows, None, True) for rows in layout.folded]
        parts += [(rows, None, False) for rows in layout.plain]
        parts += [(rows, starts, False) for rows, starts in layout.series]
        self._sizes = [rows.size for rows, _, _ in parts]
        runs = [parts[run] for run in parcels(self._sizes)]
        done = in_threads(lambda run: [self._invert(*part) for part in run], runs)
        inverted = [pair for run in done for pair in run]
        self._parts = [part for part, _ in inverted]
        self.logdet = float(sum(logdet for _, logdet in inverted))

    def _invert(
        self, rows: Ints, starts: Ints | None, is_folded: bool
    ) -> tuple[_Batch | _Series, float]:
        if starts is not None:
            inverse, logdet = series.invert(self._errors.series(self._own, rows, starts)[0], starts)
            return _Series(rows, starts, inverse), logdet
        if is_folded:
            inverse, logdet = blocks.invert(self.layout.marginal.blocks(self.parameters, rows))
        else:
            inverse, logdet = self._errors.inverses(self._own, rows)
        return _Batch(rows, inverse, is_folded), logdet

    def _runs(self, work: Callable[[list[_Batch | _Series]], T], overhead: int = 0) -> Iterator[T]:
        tick()
        return in_threads(work, [self._parts[run] for run in parcels(self._sizes, overhead)])

    def _each(self, work: Callable[[_Batch | _Series], T], overhead: int = 0) -> list[T]:
        return [own for run in self._runs(lambda run: [*map(work, run)], overhead) for own in run]

    def _is_small(self, pattern: Pattern) -> bool:
        """Whether it is best held as a dense matrix."""
        return pattern.is_complete and pattern.size**2 <= min(30 * sum(self._sizes), _MOST_DENSE)

    def times(self, values: Floats) -> Floats:
        """The product with a vector or a matrix."""
        matrix = np.require(values.reshape(len(values), -1), float, ["C", "W"])
        product = np.zeros(matrix.shape)

        def work(part: _Batch | _Series) -> None:
            if isinstance(part, _Batch):
                blocks.multiply(part.rows, part.inverse, matrix, product)
            else:
                product[part.rows] = series.multiply(part.inverse, part.starts, matrix[part.rows])

        self._each(work, overhead=50_000 // max(matrix.shape[1], 1))
        return product.reshape(values.shape)

    def gram(self, design: Sparse, pattern: Pattern) -> Floats:
        """W'V₀⁻¹W on `pattern`."""

        def work(run: list[_Batch | _Series]) -> Floats:
            target = on_pattern(pattern, np.zeros(len(pattern)))
            half = np.zeros((pattern.size,) * 2) if self._is_small(pattern) else None
            for part in run:
                if half is not None and isinstance(part, _Batch) and part.rows.shape[1] > 1:
                    few_columns.add_half_gram(design, part.rows, part.inverse, half)
                elif isinstance(part, _Batch):
                    blocks.add_gram(design, part.rows, part.inverse, target)
                else:
                    series.add_gram(design, part.rows, part.starts, part.inverse, target)
            return target.data if half is None else target.data + few_columns.doubled(half)

        return sum(self._runs(work, overhead=len(pattern) // 10), np.zeros(len(pattern)))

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

        def work(part: _Batch | _Series) -> None:
            if isinstance(part, _Batch):
                by_row[part.rows] = np.einsum(
                    "njk,njk->nj", part.inverse, units.together(part.rows)
                )
            else:
                own, codes = np.unique(units.codes[part.rows], return_inverse=True)
                by_row[part.rows] = series.unit_shares(part.inverse, part.starts, codes, len(own))

        self._each(work)
        return np.bincount(units.codes, by_row)

    def spread(self, design: Sparse, middle: Compressed) -> Floats:
        """V₀⁻¹W middle at W's stored entries. Row by row against W, it gives the leverages."""
        out = np.zeros(design.nnz)

        def work(part: _Batch | _Series) -> None:
            if isinstance(part, _Batch):
                blocks.spread(design, part.rows, middle, part.inverse, out)
            else:
                series.spread(design, part.rows, part.starts, middle, part.inverse, out)

        self._each(work)
        return out

    def folded_leverage(self, design: Sparse, middle: Compressed) -> Floats:
        """What the folded random effects add to each row's leverage: diag(ZGZ'P)."""
        added = np.zeros(design.shape[0])

        def work(part: _Batch | _Series) -> None:
            if isinstance(part, _Batch) and part.is_folded:
                rows, inverse = part.rows, part.inverse
                random = self.layout.marginal.random_blocks(self.parameters, rows)
                residual = inverse - inverse @ blocks.project(design, rows, middle) @ inverse
                added[rows] = np.einsum("njk,njk->nj", random, residual)

        self._each(work)
        return added

    def gradients(
        self, design: Sparse, pattern: Pattern, values: Floats, weighted: Floats
    ) -> Gradients:
        """Each block contributes ⟨V⁻¹ - V⁻¹W middle W'V⁻¹ - uu', ∂V⟩.

        `values` are those of `middle`, and `weighted` is u = V₀⁻¹r.
        """
        middle = on_pattern(pattern, values)
        dense = pattern.dense(values) if self._is_small(pattern) else None
        slopes = Gradients(
            np.zeros(len(self._own)),
            np.zeros((len(weighted), len(self._own))),
            [np.zeros((len(term.names),) * 2) for term in self.layout.marginal.terms],
            np.zeros(design.nnz if len(self.layout.loose) else 0),
        )

        def work(part: _Batch | _Series) -> list[Floats]:
            if isinstance(part, _Series):
                return [self._series_slopes(part, design, middle, weighted[part.rows], slopes)]
            if len(slopes.spread) and not part.is_folded:
                projected = blocks.spread(design, part.rows, middle, part.inverse, slopes.spread)
            elif dense is None:
                projected = blocks.project(design, part.rows, middle)
            else:
                projected = few_columns.project(design, part.rows, dense)
            return self._batch_slopes(part, projected, weighted[part.rows], slopes)

        for shares in self._each(work):
            for total, share in zip([slopes.errors, *slopes.terms], shares, strict=False):
                total += share
        return slopes

    def _batch_slopes(
        self, batch: _Batch, projected: Floats, weighted: Floats, out: Gradients
    ) -> list[Floats]:
        """Its shares of `errors` and then of `terms`. Its rows of the rest go to `out`."""
        rows, inverse = batch.rows, batch.inverse
        score = inverse - inverse @ projected @ inverse
        score -= np.einsum("nj,nk->njk", weighted, weighted)
        errors = np.empty(len(self._own))
        for index, change in enumerate(self._errors.blocks(self._own, rows)[1]):
            errors[index] = np.einsum("njk,njk->", score, change)
            out.directions[rows, index] = np.einsum("njk,nk->nj", change, weighted)
        terms = self.layout.marginal.terms if batch.is_folded else ()
        return [errors, *(term.contract(score, rows) for term in terms)]

    def _series_slopes(
        self, part: _Series, design: Sparse, middle: Compressed, weighted: Floats, out: Gradients
    ) -> Floats:
        rows, starts, errors = part.rows, part.starts, np.empty(len(self._own))
        generators, changes = self._errors.series(self._own, rows, starts)
        of_inverse = np.empty((len(self._own), *generators.shape))
        for index, change in enumerate(changes):
            of_inverse[index], of_logdet = series.invert_derivative(generators, change, starts)
            direction = series.multiply_derivative(generators, change, starts, weighted)
            errors[index] = of_logdet - weighted @ direction
            out.directions[rows, index] = direction
        if len(out.spread):
            series.spread(design, rows, starts, middle, part.inverse, out.spread)
        traces = series.trace_derivatives(design, rows, starts, middle, part.inverse, of_inverse)
        return errors + traces
