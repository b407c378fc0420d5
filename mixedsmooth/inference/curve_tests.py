"""Tests that curves are zero, constant or straight.

A Wald test of the fitted curve would ignore that the data chose its smoothness. So these start
from the fit without the curve, at the same covariance. What the null excludes has an unpenalised
part, which gives a chi-square, and a penalised part, which gives a likelihood ratio for its
variance. The hypothesis is about the true curve, so a spline serves for a kernel or for bins.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.penalised import PenalisedEstimate
from mixedsmooth.estimators.quadratic import QuadraticEstimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.likelihood_ratio import LikelihoodRatio
from mixedsmooth.inference.uncertainty import KINDS, Uncertainty
from mixedsmooth.inference.wald import Outcome, too_few_clusters, wald
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.basis import Basis, PenalisedBasis, principal_components
from mixedsmooth.smoothers.knots import by_resolution
from mixedsmooth.smoothers.spline_term import Spline
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.penalised_map import PenalisedMap, map_of
from mixedsmooth.solver.system import Equations, Solution

NULLS = ("zero", "constant", "straight")
_FEWEST_COMPONENTS = 20
_MOST_COMPONENTS = 400


def against_null(
    fit: Estimate, curves: Sequence[Curve], null: str, uncertainty: Uncertainty
) -> Outcome:
    """Test that all the `curves` obey `null`, by cluster scores unless the errors are "model"."""
    _require_testable(fit, curves, null)
    if isinstance(fit, QuadraticEstimate):  # it has no penalty, and no likelihood to start from
        if null == "straight" and (steps := [c.label for c in curves if not c.first_basis.degree]):
            raise InputError(f"{steps[0]} is made of steps, so it has no line. Raise its degree.")
        rows = _constraints(fit.design, curves, null)
        covariance = uncertainty.of_coefficients(sparse.csr_array(rows))
        return wald(rows @ fit.coefficients, covariance, uncertainty)
    base = _NullFit(fit, curves, null)
    tested = [curve for curve in base.design.fixed.curves if curve.label in base.edf]
    rows = _constraints(base.design, tested, null)
    solved = base.solution.bread(rows.T)
    mixes = np.linalg.inv(np.linalg.cholesky(rows @ solved))
    fixed, on_fixed = mixes @ rows @ base.coefficients, solved @ mixes.T
    sizes, scores, on_rest = base.penalised_scores(tested)
    if not len(fixed) + len(sizes):
        raise InputError(f"The other terms leave nothing of {curves[0].label} to test.")
    count, square, is_robust = len(fixed), float(fixed @ fixed), uncertainty.kind != "model"
    if is_robust:
        directions = np.hstack([on_fixed, on_rest])
        by_cluster = map_of(base.solution).sum(_cluster_scores, on_fixed @ fixed, directions)
        square, scores = _studentised(by_cluster, count)
    if not len(scores):
        method = "cluster score chi-square" if is_robust else "Wald chi-square"
        return Outcome(square, count, float(special.chdtrc(count, square)), method)
    ratio = LikelihoodRatio(sizes[: len(scores)])
    statistic, edf = ratio.statistic(scores)
    method = "restricted likelihood ratio" + (" of cluster scores" if is_robust else "")
    return Outcome(square + statistic, count + edf, ratio.tail(square + statistic, count), method)


def chance_of_ratio(fit: Estimate, curve: Curve, statistic: float) -> float:
    """Return the p-value of a restricted likelihood ratio of a spline to its polynomials."""
    sizes = _NullFit(fit, [curve], "zero").penalised_scores([curve])[0]
    return LikelihoodRatio(sizes).tail(statistic, 0) if len(sizes) else 1.0


def _require_testable(fit: Estimate, curves: Sequence[Curve], null: str) -> None:
    if fit.error_kinds != KINDS:
        raise InputError(
            "A curve has no test under measurement error or a criterion of your own. See whether "
            "its band='simultaneous' holds the null."
        )
    if fit.has_diverged:
        raise InputError("The fit did not converge, so no curve can be tested.")
    if fit.engine.is_exact:
        raise InputError("The terms fit the response exactly, so no curve can be tested.")
    for loser, others in fit.design.fixed.overlaps():
        tested = [curve for curve in (loser, *others) if curve in curves]
        is_only_line = not loser.first_basis.is_fixed and loser.first_basis.order < 3
        # All a factor's levels together say how they differ from the common curve.
        siblings = {curve for curve in (loser, *others) if curve.smooth is loser.smooth}
        are_all_levels = loser.level is not None and siblings <= set(tested)
        if tested and not are_all_levels and not (null == "straight" and is_only_line):
            raise InputError(
                f"{loser.label} and {others[0].label} overlap, so the data cannot say which has "
                f"their common part, and {tested[0].label} has no test. Leave one out."
            )
    for curve in curves if null == "straight" else ():
        if curve.term.period:
            raise InputError(f"{curve.label} is cyclic, so it has no line. Use null='constant'.")
        if len(curve.distinct) < 3:
            raise InputError(f"{curve.label} has two values of t, so it is straight anyway.")


class _NullFit:
    """A least-squares fit in which the tested curves have no penalised part.

    `edf` is what they had in the real fit, by label.
    """

    def __init__(self, fit: Estimate, curves: Sequence[Curve], null: str) -> None:
        """Refit at the same covariance, with an infinite λ for each of the `curves`."""
        edf, design, working = fit.edf_terms, fit.design, fit.working
        stand_ins = {
            curve.label: _stand_in(curve, edf[curve.label], curve in curves)
            for curve in design.fixed.curves
            if fit.kernel_curve(curve) or (curve in curves and _needs_spline(curve, null))
        }
        if isinstance(fit, PenalisedEstimate) and not stand_ins:
            model, equations = fit.model, fit.solution.equations
        else:
            fit.model.backend.require_rows(f"This test of {curves[0].label}", "Use null='constant'")
            model = fit.model.with_terms(stand_ins)
            bases = {c: basis for c, basis in design.bases.items() if c.label not in stand_ins}
            design, working = Design(model.fixed, bases), fit.engine.with_terms(model, working)
            equations = Equations(working.system(design), fit.parameters, fit.map.covariance)

        tested = {curve.label: edf[curve.label] for curve in curves}
        held = dict(zip((p.label for p in fit.design.penalised), fit.log_weights, strict=True))
        if stand_ins.keys() - tested.keys():  # those are all but unpenalised
            slack = zip(design.penalised, equations.ranges.slack, strict=True)
            held |= {part.label: weight for part, weight in slack if part.label in stand_ins}
        weights = [np.inf if p.curve.label in tested else held[p.label] for p in design.penalised]
        self.design, self.edf, self._model, self._map = design, tested, model, fit.map
        self.solution = Solution(equations, np.array(weights))
        self.coefficients = self.solution.coefficients[: design.size].copy()
        self.coefficients[: design.n_fixed] += working.baseline

    def _directions(self, curves: Sequence[Curve]) -> Floats:
        """Return the coefficients of the curves' leading components, scaled by the prior."""
        design, equations = self.design, self.solution.equations
        directions = [np.empty((equations.design.shape[1], 0))]
        for curve in curves:
            if part := design.penalised_part(curve):
                basis: PenalisedBasis = part.basis
                which = design.fixed.curves.index(curve)
                gram, cross = self._map.sum(curve_gram, self._model, which, basis)
                gram = gram - cross @ design.projections[curve]
                count = max(_FEWEST_COMPONENTS * len(basis.units), round(2 * self.edf[curve.label]))
                count = min(count, _MOST_COMPONENTS // len(curves))
                mixes = principal_components(basis, gram, count)
                directions.append(np.zeros((len(directions[0]), mixes.shape[1])))
                directions[-1][part.columns] = mixes
        return np.hstack(directions)

    def penalised_scores(self, curves: Sequence[Curve]) -> tuple[Floats, Floats, Floats]:
        """Return μ and w of `LikelihoodRatio`, and the coefficients of the column each w tests."""
        solution, directions = self.solution, self._directions(curves)
        gram, right = solution.equations.gram_matrix, solution.equations.right
        if not directions.shape[1]:
            return np.empty(0), np.empty(0), directions[: self.design.size]
        weighted = gram @ directions
        rest = directions - solution.factor.solve(weighted)
        sizes, turn = np.linalg.eigh(weighted.T @ rest)
        # What the other terms absorb leaves only rounding error.
        whole = np.einsum("jk,jk->k", directions @ turn, weighted @ turn)
        kept = np.flatnonzero((sizes > 1e-12 * sizes[-1]) & (sizes > 1e-8 * whole))[::-1]
        turn = turn[:, kept] / np.sqrt(sizes[kept])
        scores = (right @ directions - solution.coefficients @ weighted) @ turn
        return sizes[kept], scores, rest[: self.design.size] @ turn


def curve_gram(fit: LinearMap, model: Model, which: int, basis: Basis) -> tuple[Floats, Floats]:
    """Return B'B and B'P over a curve's rows, for a basis B and the curve's polynomials P."""
    curve = model.fixed.curves[which]
    values = basis.evaluate(curve.used_t)
    return (values.T @ values).toarray(), values.T @ curve.polynomials.evaluate(curve.used_t)


def _stand_in(curve: Curve, edf: float, is_tested: bool) -> Spline:
    """Return a spline for the curve, with room for a good deal more than its `edf`."""
    order = min(2, len(curve.distinct) - 1)
    count = max(2 * _FEWEST_COMPONENTS, 3 * edf) if is_tested else 1.5 * edf + 3
    knots = by_resolution(curve.distinct, min(round(count), 2 * _MOST_COMPONENTS), order)
    return Spline(curve.term.variable, order=order, knots=knots)


def _needs_spline(curve: Curve, null: str) -> bool:
    basis = curve.first_basis
    has_line = basis.order > 1 or (basis.is_fixed and basis.degree > 0)
    return curve.term.has_bandwidth or (null == "straight" and not has_line)


def _constraints(design: Design, curves: Sequence[Curve], null: str) -> Floats:
    """Return independent contrasts that are zero if the curves' unpenalised parts obey `null`."""
    parts = []
    for curve in curves:
        basis, t = design.bases[curve], curve.distinct[:: 1 + len(curve.distinct) // 20_000]
        count = basis.order + basis.size if basis.is_fixed else basis.order
        values = design.curve_functions(curve, t, 0)[:, :count].toarray()
        line = np.column_stack([np.ones(len(t)), (t - t.mean(axis=0)) / t.std(axis=0)])
        allowed = np.linalg.qr(line[:, : {"zero": 0, "constant": 1, "straight": 3}[null]]).Q
        excluded = _row_basis(values - allowed @ (allowed.T @ values), values)
        to_curve = design.to_curve(curve, centered=True)[:count, : design.n_fixed].toarray()
        parts.append(_row_basis(excluded @ to_curve, to_curve))
    on_fixed = _row_basis(np.vstack(parts), np.ones(1))
    return np.pad(on_fixed, ((0, 0), (0, design.size - design.n_fixed)))


def _row_basis(matrix: Floats, source: Floats) -> Floats:
    """Return a basis for the rows, less the directions that are rounding error beside `source`."""
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[sizes > 1e-10 * np.linalg.norm(source)]


@dataclass(frozen=True)
class _Scores:
    """The scores of `count` clusters and then a column of ones, as the R of their QR factors."""

    count: int
    triangle: Floats

    def __add__(self, other: "_Scores") -> "_Scores":
        stacked = np.vstack([self.triangle, other.triangle])
        return _Scores(self.count + other.count, np.asarray(np.linalg.qr(stacked, mode="r")))


def _cluster_scores(fit: PenalisedMap, removed: Floats, directions: Floats) -> _Scores:
    """Return the scores along some directions, once the coefficients `removed` leave the fit."""
    scores = fit.cluster_scores(fit.residuals + fit.design @ removed) @ directions
    with_ones = np.column_stack([scores, np.ones(len(scores))])
    return _Scores(len(scores), np.asarray(np.linalg.qr(with_ones, mode="r")))


def _studentised(scores: "_Scores", fixed: int) -> tuple[float, Floats]:
    """Turn the first `fixed` columns of cluster scores into a chi-square, and the rest normal.

    Each column's total is judged by its own variance, given the columns before it: Roy's step-down.
    The first few go together, as Hotelling's F. Too many columns for the clusters are left out.
    """
    count = scores.count
    if fixed >= count - 1:
        raise too_few_clusters(fixed + 1, count)
    used = min(max(fixed + 1, count // 2), scores.triangle.shape[1] - 1)
    triangle, totals = scores.triangle[:used, :used], scores.triangle[:used, -1]
    sizes = np.linalg.norm(triangle, axis=0)
    explained = (totals * (np.abs(triangle.diagonal()) > 1e-8 * sizes)) ** 2
    left = np.maximum(count - np.cumsum(explained), 1e-12)
    freedom = count - 1 - np.arange(len(left))
    tails = special.stdtr(freedom, -np.sqrt(explained * freedom / left))[fixed:]
    square = 0.0
    if fixed:
        ratio = (count - left[fixed - 1]) / left[fixed - 1] * (count - fixed) / fixed
        square = special.chdtri(fixed, max(special.fdtrc(fixed, count - fixed, ratio), 1e-300))
    return float(square), special.ndtri(np.maximum(tails, 1e-300))
