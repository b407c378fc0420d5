"""Sufficient statistics, for one grouping's random effects and errors whose variances keep ratio.

A level's columns Z are QR, with Q orthonormal under the rows' weights. Its data enter the
likelihood through U = Q'W and u = Q'y, whose covariance is M = sI + RGR' for the errors' scale s,
and through their contrasts within the level, whose covariance is sI. The contrasts' cross-products
are taken once, so a later step has one row for each effect, however many the level has.
"""

from typing import Any, NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.linalg import blocks, by_levels, by_rows
from mixedsmooth.linalg.assembly import crossprod, csr_from
from mixedsmooth.linalg.elementary import sum_of_logs
from mixedsmooth.linalg.elimination import Elimination, Levels
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.threads import in_threads
from mixedsmooth.linalg.window import Compressed, compressed, on_pattern
from mixedsmooth.progress_bar import tick
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.strata import LEAST_UNEXPLAINED, WIDEST_RATIO
from mixedsmooth.solver.sums import Derivatives, Products, Sums
from mixedsmooth.solver.system import Equations, Solution, System


class LevelSums(Sums):
    """The sums for a `system` whose layout `has_level_sums`.

    Where they would lose digits, it passes over the rows instead.
    """

    def __init__(self, system: System) -> None:
        tick()
        self._marginal, self._pattern = system.layout.marginal, system.pattern
        runs = [*in_threads(lambda levels: _reduced(system, levels), system.layout.eliminated)]
        self._between = [between for between, _ in runs]
        self._within = Products(*_added([within for _, within in runs]))
        self._contrasts = system.n_rows - sum(run.response.size for run in self._between)
        self._first_variance = self._variance(self._marginal.box.start)[0]
        self._latest: tuple[bytes, list[_Whitened]] = (b"", [])
        marginal = self._marginal
        self._terms = [
            *zip(marginal.terms, marginal.term_slices, marginal.effect_slices, strict=True)
        ]

    def products(self, equations: Equations) -> Products:
        parameters = equations.parameters
        if not (runs := self._whitened(parameters)):
            return super().products(equations)
        scale, within = self._scale(parameters), self._within
        contrasts = (within.gram / scale, within.right / scale, within.response_squares / scale)
        logdet = within.logdet + equations.system.n_rows * np.log(scale)
        shares = in_threads(lambda run: run.products(self._pattern), runs)
        return Products(*_added([(*contrasts, logdet), *shares]))

    def residual_squares(self, solution: Solution) -> float:
        if not (runs := self._if_accurate(solution)):
            return super().residual_squares(solution)
        between = sum(np.sum(run.residuals(solution.coefficients) ** 2) for run in runs)
        return float(between + self._within_residuals(solution)[1])

    def derivatives(self, likelihood: Likelihood) -> Derivatives:
        solution = likelihood.solution
        if not (runs := self._if_accurate(solution)):
            return super().derivatives(likelihood)
        parameters, inverse = solution.equations.parameters, likelihood.inverse
        (rates, changes), count = self._changes(parameters), len(parameters)
        arguments = solution.coefficients, on_pattern(self._pattern, inverse), rates, changes
        shares = in_threads(lambda run: run.derivatives(*arguments), runs)
        in_scale, in_effects, squares, cross = _added([*shares])
        scores, residual_squares = self._within_residuals(solution)
        taken = self._pattern.product_diagonal(self._within.gram, inverse).sum()
        in_scale += self._contrasts - taken / self._scale(parameters) - residual_squares
        curvature = np.zeros((count, count))
        for term, part, effects in self._terms:
            curvature[part, part] = term.triangle.curvature(in_effects[effects, effects])
        return Derivatives(
            in_scale * rates + changes.reshape(count, -1) @ in_effects.ravel(),
            curvature,
            squares + residual_squares * np.outer(rates, rates),
            cross + np.outer(scores, rates),
        )

    def expected_information(self, likelihood: Likelihood) -> tuple[Floats, Floats] | None:
        pattern, parameters = self._pattern, likelihood.solution.equations.parameters
        if not (pattern.is_complete and (runs := self._if_accurate(likelihood.solution))):
            return None
        (rates, changes), inverse = self._changes(parameters), likelihood.inverse
        arguments = pattern, on_pattern(pattern, inverse), rates, changes
        traces, grams = _added([*in_threads(lambda run: run.expected(*arguments), runs)])
        within, middle = self._within.gram / self._scale(parameters), pattern.dense(inverse)
        taken = pattern.product_diagonal(within, inverse).sum()
        traces += (self._contrasts - 2 * taken) * np.outer(rates, rates)
        in_gram = -np.array([*map(pattern.dense, grams + np.outer(rates, within))])
        solved = middle @ in_gram
        return traces + np.einsum("jab,kba->jk", solved, solved, optimize=True), in_gram

    def _changes(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return each parameter's derivative of log s, and of G."""
        size, count = self._marginal.effect_slices[-1].stop, len(parameters)
        rates, changes = np.zeros(count), np.zeros((count, size, size))
        rates[self._marginal.error_slice] = self._variance(parameters)[1]
        for term, part, effects in self._terms:
            changes[part, effects, effects] = [*term.triangle.derivatives(parameters[part])]
        return rates, changes

    def _variance(self, parameters: Floats) -> tuple[float, list[float]]:
        """Return the first row's error variance, and the derivatives of its logarithm."""
        marginal, first = self._marginal, np.zeros(1, np.int32)
        variance, changes = marginal.errors.variances(parameters[marginal.error_slice], first)
        return variance[0], [change[0] / variance[0] for change in changes]

    def _scale(self, parameters: Floats) -> float:
        return self._variance(parameters)[0] / self._first_variance

    def _whitened(self, parameters: Floats) -> list["_Whitened"]:
        """Return the runs at these parameters, or none if the effects dwarf the errors."""
        latest = self._latest
        if latest[0] != parameters.tobytes():
            size, scale = self._marginal.effect_slices[-1].stop, self._scale(parameters)
            root = np.zeros((size, size))
            for term, part, effects in self._terms:
                root[effects, effects] = term.root(parameters[part])
            largest = max(
                np.abs(run.roots.reshape(-1, len(root)) @ root).max() for run in self._between
            )
            is_safe = largest**2 < WIDEST_RATIO * scale < np.inf
            runs = [_Whitened(run, root, scale) for run in self._between] if is_safe else []
            self._latest = latest = parameters.tobytes(), runs
        return latest[1]

    def _if_accurate(self, solution: Solution) -> list["_Whitened"]:
        """Do as `_whitened` does, but return none if the fit is too close for a difference."""
        equations = solution.equations
        is_close = solution.quick_squares < LEAST_UNEXPLAINED * equations.response_squares
        return [] if is_close else self._whitened(equations.parameters)

    def _within_residuals(self, solution: Solution) -> tuple[Floats, float]:
        """Return the contrasts' shares of W'Ṽ⁻¹r and r'Ṽ⁻¹r."""
        within, coefficients = self._within, solution.coefficients
        scores = within.right - self._pattern.times(within.gram[None], coefficients)[0]
        squares = within.response_squares - (scores + within.right) @ coefficients
        scale = self._scale(solution.equations.parameters)
        return scores / scale, float(squares / scale)


class _Between(NamedTuple):
    """U, u and R for a run of levels. A level's rows of U all store the same columns."""

    design: Sparse
    response: Floats
    roots: Floats


def split_by_level(
    marginal: CovarianceModel, levels: Levels, response: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return the rows' weights at the errors' starting variances, then Q, R, u and y - Qu."""
    rows, starts = levels
    weights = 1 / marginal.errors.variances(marginal.errors.box.start, rows)[0]
    columns = np.hstack([term.columns.take(rows, axis=0) for term in marginal.terms])
    return weights, *by_levels.gram_schmidt(starts, weights, columns, response[rows])


def _reduced(system: System, levels: Levels) -> tuple[_Between, Products]:
    """Return what some levels hold between and within them, at the errors' starting variances."""
    (rows, starts), design, pattern = levels, compressed(system.mean_design), system.pattern
    weights, basis, roots, response, left = split_by_level(
        system.layout.marginal, levels, system.response
    )
    totals = by_rows.level_totals(design, pattern.size, rows, starts, weights[:, None] * basis)
    gram = on_pattern(pattern, np.zeros(len(pattern)))
    by_rows.add_gram(design, rows, weights, gram)
    by_rows.add_gram(totals, by_rows.every_row(totals), np.full(response.size, -1.0), gram)
    right = by_rows.transposed_times(design, pattern.size, rows, weights * left)
    within = Products(gram.data, right, float(weights @ left**2), -sum_of_logs(weights))
    return _Between(csr_from(*totals[::-1], pattern.size), response, roots), within


class _Whitened:
    """A run of levels with each one's K, where K'K is M⁻¹ at that `root` of G and that `scale`."""

    def __init__(self, run: _Between, root: Floats, scale: float) -> None:
        count, size = run.response.shape
        loadings = np.ascontiguousarray((run.roots @ root).swapaxes(1, 2)).reshape(-1, size)
        levels = Levels(by_rows.every_row(compressed(run.design)), size * np.arange(count + 1))
        factors = Elimination(levels, loadings, np.full(len(loadings), 1 / scale))
        self._run, self._scale, self._logdet = run, scale, factors.logdet
        self._whitening = factors.inverse_roots / np.sqrt(scale)

    def _design(self) -> Compressed:
        """Return KU."""
        design = compressed(self._run.design)
        return design._replace(data=by_levels.triangles_times(design, self._whitening))

    def products(self, pattern: Pattern) -> Products:
        """Return its share of the cross-products, and of log|M/s|."""
        design, gram = self._design(), on_pattern(pattern, np.zeros(len(pattern)))
        rows = by_rows.every_row(design)
        response = np.einsum("nab,nb->na", self._whitening, self._run.response).ravel()
        by_rows.add_gram(design, rows, np.ones(len(rows)), gram)
        right = by_rows.transposed_times(design, pattern.size, rows, response)
        return Products(gram.data, right, response @ response, self._logdet)

    def residuals(self, coefficients: Floats) -> Floats:
        """Return K(u - Uβ), with a row for each level."""
        design, response, _ = self._run
        residuals = response - (design @ coefficients).reshape(response.shape)
        return np.einsum("nab,nb->na", self._whitening, residuals)

    def derivatives(
        self, coefficients: Floats, inverse: Compressed, rates: Floats, changes: Floats
    ) -> tuple[float, Floats, Floats, Floats]:
        """Return its shares of the derivatives in log s and in G, and of `squares` and `cross`.

        `inverse` is C⁻¹. `rates` and `changes` are each parameter's derivatives of log s and of G.
        """
        (design, response, roots), whitening = self._run, self._whitening
        (count, size), transposed = response.shape, whitening.swapaxes(1, 2)
        precision = transposed @ whitening
        weighted = np.einsum("nba,nb->na", whitening, self.residuals(coefficients))
        # The criterion's derivative in M is M⁻¹ - M⁻¹(UC⁻¹U' + rr')M⁻¹.
        projected = by_levels.project(compressed(design), size, inverse)
        scores = (
            precision - precision @ projected @ precision - weighted[:, :, None] * weighted[:, None]
        )
        in_scale = self._scale * np.einsum("naa->", scores)
        in_effects = roots.reshape(-1, size).T @ (scores @ roots).reshape(-1, size)
        # A parameter's direction is ∂M M⁻¹r.
        pulls = np.einsum("nab,na->nb", roots, weighted) @ changes.T.reshape(size, -1)
        directions = (
            roots @ pulls.reshape(count, size, -1) + self._scale * weighted[..., None] * rates
        )
        solved = (precision @ directions).reshape(count * size, -1)
        squares = directions.reshape(solved.shape).T @ solved
        return in_scale, in_effects, squares, crossprod(design, solved)

    def expected(
        self, pattern: Pattern, inverse: Compressed, rates: Floats, changes: Floats
    ) -> tuple[Floats, Floats]:
        """Return its shares of tr((M⁻¹ - 2M⁻¹UC⁻¹U'M⁻¹)M_jM⁻¹M_k), and of each U'M⁻¹M_jM⁻¹U."""
        (count, size), whitening = self._run.response.shape, self._whitening
        white, loadings = self._design(), whitening @ self._run.roots
        # Each parameter's derivative of M, whitened on both sides.
        moved = np.einsum("nab,jbc,ndc->jnad", loadings, changes, loadings, optimize=True)
        moved += self._scale * rates[:, None, None, None] * (whitening @ whitening.swapaxes(1, 2))
        left = (np.eye(size) - 2 * by_levels.project(white, size, inverse)) @ moved
        traces = left.reshape(len(rates), -1) @ moved.reshape(len(rates), -1).T
        matrix, grams = csr_from(*white[::-1], pattern.size), np.zeros((len(rates), len(pattern)))
        rows = np.arange(count * size, dtype=np.int32).reshape(count, size)
        for change, gram in zip(moved, grams, strict=True):
            blocks.add_gram(matrix, rows, np.ascontiguousarray(change), on_pattern(pattern, gram))
        return traces, grams


def _added(shares: list[Any]) -> list[Any]:
    return [sum(parts[1:], parts[0]) for parts in zip(*shares, strict=True)]
