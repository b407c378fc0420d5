"""V₀⁻¹ at given parameters: the passes over the data that every estimator is built from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias, TypeVar, cast

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg import blocks, by_rows, few_columns, series, series_passes
from mixedsmooth.linalg.cholesky import Analysis, Factor
from mixedsmooth.linalg.elementary import sum_of_logs
from mixedsmooth.linalg.elimination import Elimination, Levels
from mixedsmooth.linalg.pattern import Pattern, stored
from mixedsmooth.linalg.threads import in_threads, parcels
from mixedsmooth.linalg.window import Compressed, compressed, on_pattern
from mixedsmooth.progress_bar import tick

T = TypeVar("T")

_MOST_DENSE = 2**20  # entries
_LARGE_BLOCK = 200  # rows
_LIGHT = 50_000  # rows that repay a thread, in a pass that does little with each


@dataclass(frozen=True)
class Gradients:
    """The derivatives of log|V₀| + tr(V₀⁻¹(W middle W' + rr')), with W, `middle` and r held.

    Attributes
    ----------
    errors : with respect to the errors' working parameters
    directions : (rows, those parameters), ∂V₀ V₀⁻¹r for each
    terms : for each random term, with respect to LL' in the folded clusters
    weighted_product : V₀⁻¹W middle at W's stored entries, in the loose rows
    in_eliminated : (rows, effects), half the derivatives of the first two terms, without rr', in
        the eliminated effects' loadings
    leverage : the diagonal of the hat matrix with every random effect, in the eliminated rows
    """

    errors: Floats
    directions: Floats
    terms: list[Floats]
    weighted_product: Floats
    in_eliminated: Floats
    leverage: Floats


class _Batch:
    """Small blocks of V₀ of one size, with their dense inverses."""

    def __init__(self, marginal: CovarianceModel, phi: Floats, rows: Ints, folded: bool) -> None:
        self.rows, self.is_folded, self._marginal, self._parameters = rows, folded, marginal, phi
        self._errors, self._phi = marginal.errors, phi[marginal.error_slice]
        self._terms = marginal.terms if folded else ()
        if folded:
            self.inverse, self.logdet = blocks.invert(marginal.blocks(phi, rows))
        else:
            self.inverse, self.logdet = self._errors.inverses(self._phi, rows)

    def multiply(self, matrix: Floats, out: Floats) -> None:
        """Write its rows of V₀⁻¹ times `matrix` to `out`."""
        blocks.multiply(self.rows, self.inverse, matrix, out)

    def add_gram(self, design: Sparse, target: Compressed, half: Floats | None) -> None:
        """Add its share of W'V₀⁻¹W to `target` or, where that is quicker, to the dense `half`."""
        if half is not None and self.rows.shape[1] > 1:
            few_columns.add_half_gram(design, self.rows, self.inverse, half)
        else:
            blocks.add_gram(design, self.rows, self.inverse, target)

    def diagonal(self, out: Floats) -> None:
        """Write its rows of the diagonal of V₀⁻¹ to `out`."""
        out[self.rows] = np.einsum("njj->nj", self.inverse)

    def unit_shares(self, units: Groups, out: Floats) -> None:
        """Write to `out` its rows' shares of 1'V₀⁻¹1 over their units."""
        out[self.rows] = np.einsum("njk,njk->nj", self.inverse, units.together(self.rows))

    def weighted_product(self, design: Sparse, middle: Compressed, out: Floats) -> None:
        """Add its rows of V₀⁻¹W middle to `out`, at W's stored entries."""
        blocks.weighted_product(design, self.rows, middle, self.inverse, out)

    def add_leverage(self, design: Sparse, middle: Compressed, out: Floats) -> None:
        """Write to `out` what its random effects add to each row's leverage: diag(ZGZ'P)."""
        if self.is_folded:
            rows, inverse = self.rows, self.inverse
            random = self._marginal.random_blocks(self._parameters, rows)
            residual = inverse - inverse @ blocks.project(design, rows, middle) @ inverse
            out[rows] = np.einsum("njk,njk->nj", random, residual)

    def gradients(
        self, design: Sparse, middle: Compressed, dense: Floats | None, u: Floats, out: Gradients
    ) -> list[Floats]:
        """Return its shares of `errors` and then of `terms`, and write its other rows to `out`.

        `dense` is `middle` again, if that is small, and `u` is V₀⁻¹r.
        """
        rows, inverse, weighted = self.rows, self.inverse, u[self.rows]
        score = inverse - self._through_mean(design, middle, dense, out)
        score -= np.einsum("nj,nk->njk", weighted, weighted)
        errors, out.directions[rows] = self._errors.contract(self._phi, rows, score, weighted)
        return [errors, *(term.contract(score, rows) for term in self._terms)]

    def _through_mean(
        self, design: Sparse, middle: Compressed, dense: Floats | None, out: Gradients
    ) -> Floats:
        """Return its blocks of V₀⁻¹W middle W'V₀⁻¹, and write any `weighted_product` to `out`."""
        rows, inverse = self.rows, self.inverse
        if len(out.weighted_product) and not self.is_folded:
            projected = blocks.weighted_product(design, rows, middle, inverse, out.weighted_product)
        elif dense is None:
            projected = blocks.project(design, rows, middle)
        elif rows.shape[1] > max(len(dense), _LARGE_BLOCK):  # then the columns are the short way
            solved = inverse @ design[rows.ravel()].toarray().reshape(*rows.shape, -1)
            return solved @ dense @ solved.swapaxes(1, 2)
        else:
            projected = few_columns.project(design, rows, dense)
        return inverse @ projected @ inverse


class _Series:
    """Long blocks of V₀, with the generators of their inverse. Its methods match `_Batch`'s."""

    def __init__(self, marginal: CovarianceModel, phi: Floats, rows: Ints, starts: Ints) -> None:
        self.rows, self._starts = rows, starts
        self._errors, self._phi = marginal.errors, phi[marginal.error_slice]
        generators, _ = self._errors.series(self._phi, rows, starts)
        self.inverse, self.logdet = series.invert(generators, starts)

    def multiply(self, matrix: Floats, out: Floats) -> None:
        """Write its rows of V₀⁻¹ times `matrix` to `out`."""
        out[self.rows] = series.multiply(self.inverse, self._starts, matrix[self.rows])

    def add_gram(self, design: Sparse, target: Compressed, half: Floats | None) -> None:
        """Add its share of W'V₀⁻¹W to `target`."""
        series_passes.add_gram(design, self.rows, self._starts, self.inverse, target)

    def diagonal(self, out: Floats) -> None:
        """Write its rows of the diagonal of V₀⁻¹ to `out`."""
        out[self.rows] = self.inverse[0]

    def unit_shares(self, units: Groups, out: Floats) -> None:
        """Write to `out` its rows' shares of 1'V₀⁻¹1 over their units."""
        present, codes = np.unique(units.codes[self.rows], return_inverse=True)
        out[self.rows] = series.unit_shares(self.inverse, self._starts, codes, len(present))

    def weighted_product(self, design: Sparse, middle: Compressed, out: Floats) -> None:
        """Add its rows of V₀⁻¹W middle to `out`, at W's stored entries."""
        series_passes.weighted_product(design, self.rows, self._starts, middle, self.inverse, out)

    def add_leverage(self, design: Sparse, middle: Compressed, out: Floats) -> None:
        """Leave `out` as it is, since these blocks hold no random effects."""

    def gradients(
        self, design: Sparse, middle: Compressed, dense: Floats | None, u: Floats, out: Gradients
    ) -> list[Floats]:
        """Return its share of `errors`, and write its other rows to `out`. `u` is V₀⁻¹r."""
        rows, starts, weighted = self.rows, self._starts, u[self.rows]
        generators, changes = self._errors.series(self._phi, rows, starts)
        errors, of_inverse = np.empty(len(self._phi)), np.empty((len(self._phi), *generators.shape))
        for index, change in enumerate(changes):
            of_inverse[index], of_logdet = series.invert_derivative(generators, change, starts)
            direction = series.multiply_derivative(generators, change, starts, weighted)
            errors[index] = of_logdet - weighted @ direction
            out.directions[rows, index] = direction
        if len(out.weighted_product):
            self.weighted_product(design, middle, out.weighted_product)
        traces = series_passes.trace_derivatives(
            design, rows, starts, middle, self.inverse, of_inverse
        )
        return [errors + traces]


class _Eliminated:
    """Independent errors with one grouping's effects, or none. Its methods match `_Batch`'s."""

    def __init__(self, layout: Layout, phi: Floats, levels: Levels) -> None:
        marginal, self.rows = layout.marginal, levels.rows
        self._errors, self._phi = marginal.errors, phi[marginal.error_slice]
        variances = self._errors.variances(self._phi, self.rows)[0]
        if not 0 < variances.min() <= variances.max() < np.inf:
            raise np.linalg.LinAlgError("a covariance block is not positive definite")
        self._loadings = marginal.row_loadings(phi, layout.inner, self.rows)
        self._factors = Elimination(levels, self._loadings, 1 / variances)
        self.logdet = sum_of_logs(variances) + self._factors.logdet

    def multiply(self, matrix: Floats, out: Floats) -> None:
        """Write its rows of V₀⁻¹ times `matrix` to `out`."""
        out[self.rows] = self._factors.times(matrix.take(self.rows, axis=0))

    def add_gram(self, design: Sparse, target: Compressed, half: Floats | None) -> None:
        """Add its share of W'V₀⁻¹W to `target`."""
        self._factors.add_gram(design, target)

    def diagonal(self, out: Floats) -> None:
        """Write its rows of the diagonal of V₀⁻¹ to `out`."""
        weights, whitened = self._factors.weights, self._factors.whitened
        out[self.rows] = weights * (1 - weights * np.einsum("nq,nq->n", whitened, whitened))

    def unit_shares(self, units: Groups, out: Floats) -> None:
        """Write to `out` its rows' shares of 1'V₀⁻¹1 over their units."""
        weights, sizes = self._factors.weights, np.diff(self._factors.levels.starts)
        levels = Groups(np.repeat(np.arange(len(sizes)), sizes))
        cells = Groups(units.codes[self.rows]).split_by(levels)
        weighted = weights[:, None] * self._factors.whitened
        totals = (cells.indicator() @ weighted)[cells.codes]
        out[self.rows] = weights - np.einsum("nq,nq->n", weighted, totals)

    def weighted_product(
        self, design: Sparse, middle: Compressed, out: Floats
    ) -> tuple[Floats, Floats]:
        """Write its rows of V₀⁻¹W middle to `out`, and return `in_eliminated` and `leverage`."""
        weights = self._factors.weights
        in_effects, squares = self._factors.inverse_times_rows(design, middle, out)
        by_rows.scale(compressed(design), self.rows, weights, out)
        return weights[:, None] * in_effects, weights * squares

    def add_leverage(self, design: Sparse, middle: Compressed, out: Floats) -> None:
        """Write to `out` what its random effects add to each row's leverage: diag(ZGZ'P)."""
        if self._factors.effects:
            in_effects = self.weighted_product(design, middle, np.empty(design.nnz))[0]
            out[self.rows] = np.einsum("nq,nq->n", in_effects, self._loadings)

    def gradients(
        self, design: Sparse, middle: Compressed, dense: Floats | None, u: Floats, out: Gradients
    ) -> list[Floats]:
        """Return its share of `errors`, and write its other rows to `out`. `u` is V₀⁻¹r."""
        rows, weighted = self.rows, u[self.rows]
        out.in_eliminated[rows], leverage = self.weighted_product(
            design, middle, out.weighted_product
        )
        out.leverage[rows], errors = leverage, np.empty(len(self._phi))
        score = self._factors.weights * (1 - leverage) - weighted**2
        for index, change in enumerate(self._errors.variances(self._phi, rows)[1]):
            errors[index], out.directions[rows, index] = score @ change, change * weighted
        return [errors]


_Part: TypeAlias = _Batch | _Series | _Eliminated


class Precision:
    """The inverse of V₀, the block-diagonal part of Ṽ. It raises `LinAlgError` if there is none.

    Its parts have no row in common, so threads can write their rows of one array.
    """

    def __init__(self, layout: Layout, parameters: Floats) -> None:
        self.layout, self.parameters = layout, parameters
        marginal = layout.marginal
        plans: list[Callable[[], _Part]] = []
        plans += [partial(_Batch, marginal, parameters, rows, True) for rows in layout.folded]
        plans += [partial(_Batch, marginal, parameters, rows, False) for rows in layout.plain]
        plans += [partial(_Series, marginal, parameters, *levels) for levels in layout.series]
        plans += [partial(_Eliminated, layout, parameters, levels) for levels in layout.eliminated]
        self._sizes = [rows.size for rows in layout.folded + layout.plain]
        self._sizes += [len(rows) for rows, _ in layout.series + layout.eliminated]
        runs = [plans[run] for run in parcels(self._sizes, _LIGHT if layout.eliminated else 0)]
        inverted = in_threads(lambda run: [plan() for plan in run], runs)
        self._parts = [part for run in inverted for part in run]
        self.logdet = float(sum(part.logdet for part in self._parts))

    def _runs(self, work: Callable[[list[_Part]], T], overhead: int = 0) -> Iterator[T]:
        tick()
        return in_threads(work, [self._parts[run] for run in parcels(self._sizes, overhead)])

    def _each(self, work: Callable[[_Part], T], overhead: int = 0) -> list[T]:
        runs = self._runs(lambda run: [*map(work, run)], overhead)
        return [result for run in runs for result in run]

    def _is_small(self, pattern: Pattern) -> bool:
        """Say whether a matrix on `pattern` is best held dense, for passes over dense blocks."""
        if self.layout.eliminated:
            return False
        return pattern.is_complete and pattern.size**2 <= min(30 * sum(self._sizes), _MOST_DENSE)

    def times(self, values: Floats) -> Floats:
        """Return V₀⁻¹ times a vector or a matrix."""
        matrix = np.require(values.reshape(len(values), -1), float, ["C", "W"])
        product = np.zeros(matrix.shape)
        overhead = _LIGHT // max(matrix.shape[1], 1)
        self._each(lambda part: part.multiply(matrix, product), overhead)
        return product.reshape(values.shape)

    def gram(self, design: Sparse, pattern: Pattern) -> Floats:
        """Return the entries of W'V₀⁻¹W on `pattern`."""
        design.sum_duplicates()  # which also puts each row's columns in order

        def work(run: list[_Part]) -> Floats:
            target = on_pattern(pattern, np.zeros(len(pattern)))
            half = np.zeros((pattern.size,) * 2) if self._is_small(pattern) else None
            for part in run:
                part.add_gram(design, target, half)
            return target.data if half is None else target.data + few_columns.doubled(half)

        return sum(self._runs(work, overhead=len(pattern) // 10), np.zeros(len(pattern)))

    def factor_effects(self, columns: Sparse, *also: Sparse) -> tuple[Pattern, Factor]:
        """Return the pattern and the factor of I + Z'V₀⁻¹Z, where Z is the random `columns`.

        The pattern also links the columns in each row of `also`.
        """
        touched = sparse.vstack([self.layout.touched(columns), *map(stored, also)])
        pattern = Pattern.covering(columns.shape[1], touched.T @ touched)
        values = self.gram(columns, pattern)
        values[pattern.diagonal] += 1.0
        return pattern, Analysis(pattern).factor(values)

    def diagonal(self) -> Floats:
        """Return the diagonal of V₀⁻¹."""
        diagonal = np.zeros(len(self.layout.marginal.clusters.codes))
        for part in self._parts:
            part.diagonal(diagonal)
        return diagonal

    def _dense_inverses(self) -> list[tuple[Ints, Floats]]:
        """Return each batch with its blocks of Ṽ⁻¹, if errors in dense blocks are all of Ṽ."""
        if self.layout.marginal.terms or len(self.layout.plain) < len(self._parts):
            return []
        return [(part.rows, cast(_Batch, part).inverse) for part in self._parts]

    def errors_information(self, u: Floats) -> Floats | None:
        """Return `Errors.information`, if there are such blocks."""
        errors, inverses = self.layout.marginal.errors, self._dense_inverses()
        return errors.information(self.parameters, inverses, u) if inverses else None

    def expected_information(self, design: Sparse, middle: Floats) -> tuple[Floats, Floats] | None:
        """Return `Errors.expected_information`, if there are such blocks."""
        errors, inverses = self.layout.marginal.errors, self._dense_inverses()
        return (
            errors.expected_information(self.parameters, inverses, design, middle)
            if inverses
            else None
        )

    def unit_sums(self, units: Groups) -> Floats:
        """Return 1'V₀⁻¹1 over the rows of each unit."""
        by_row = np.zeros(len(units.codes))
        self._each(lambda part: part.unit_shares(units, by_row))
        return np.bincount(units.codes, by_row)

    def weighted_product(self, design: Sparse, middle: Compressed) -> Floats:
        """Return V₀⁻¹W middle at W's stored entries. Row by row against W, it gives leverages."""
        out = np.zeros(design.nnz)
        self._each(lambda part: part.weighted_product(design, middle, out))
        return out

    def folded_leverage(self, design: Sparse, middle: Compressed) -> Floats:
        """Return what the random effects within V₀ add to each row's leverage."""
        added = np.zeros(design.shape[0])
        self._each(lambda part: part.add_leverage(design, middle, added))
        return added

    def gradients(
        self, design: Sparse, pattern: Pattern, values: Floats, weighted: Floats
    ) -> Gradients:
        """Return the `Gradients`, to which each block adds ⟨V⁻¹ - V⁻¹W middle W'V⁻¹ - uu', ∂V⟩.

        `values` are the entries of `middle` on `pattern`, and `weighted` is u = V₀⁻¹r.
        """
        middle = on_pattern(pattern, values)
        dense = pattern.dense(values) if self._is_small(pattern) else None
        layout, rows, count = self.layout, len(weighted), len(self.layout.marginal.errors.box)
        out = Gradients(
            errors=np.zeros(count),
            directions=np.zeros((rows, count)),
            terms=[np.zeros((len(term.names),) * 2) for term in layout.marginal.terms],
            weighted_product=np.zeros(design.nnz if len(layout.loose) or layout.eliminated else 0),
            in_eliminated=np.zeros((rows, layout.marginal.effects(layout.inner))),
            leverage=np.zeros(rows if layout.eliminated else 0),
        )
        for shares in self._each(lambda part: part.gradients(design, middle, dense, weighted, out)):
            for total, share in zip([out.errors, *out.terms], shares, strict=False):
                total += share
        return out
