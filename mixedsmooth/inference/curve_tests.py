"""Tests that curves are zero, constant or straight, or that a factor's are parallel or equal.

A Wald test of the fitted curve would ignore that the data chose its smoothness. So these start
from the fit without the curve, at the same covariance. What the null excludes has an unpenalised
part, which gives a chi-square, and a penalised part, which gives a likelihood ratio for its
variance. The hypothesis is about the true curve, so a spline serves for a kernel or for bins.

With a sandwich, each total is standardised by the spread of the clusters' own scores under the
null, given the totals before it, and at most half as many components as clusters are kept. For
"parallel" and "equal", the null fit has one all but unpenalised curve for all the levels. The
scores' spread then comes from the real fit's left-out residuals, which a true difference does not
swell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse, special

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.estimators.quadratic import QuadraticEstimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.fit_warnings import require_whole_difference
from mixedsmooth.inference.likelihood_ratio import LikelihoodRatio
from mixedsmooth.inference.null_fit import COMPARISONS, SHAPES, NullFit, constraints, have_one_basis
from mixedsmooth.inference.reference import Reference, f_tail
from mixedsmooth.inference.wald import FTest, Outcome, too_few_clusters, wald, wald_method
from mixedsmooth.model.curves import Curve
from mixedsmooth.quiet import warn
from mixedsmooth.solver.deletion import Deletion
from mixedsmooth.solver.penalised_map import PenalisedMap, map_of

NULLS = (*SHAPES, *COMPARISONS)
_LEAST_SHARED = 0.6  # of a surface's range, which one common basis must then serve
_MOST_SPENT = 1 / 3  # of the rows, in degrees of freedom
_LEADING = 3  # components, whose degrees of freedom stand for those of the rest


def against_null(fit: Estimate, curves: Sequence[Curve], null: str, reference: Reference) -> FTest:
    """Test that all the `curves` obey `null`, by cluster scores unless the errors are "model"."""
    compute = partial(_against_null, fit, curves, null, reference)
    outcome, *as_ratio = fit.recalled(question_about(curves, null), compute)
    return FTest(Outcome(*outcome), *as_ratio)


def question_about(curves: Sequence[Curve], null: str) -> str:
    """Return the words for a test, by which a fit saved without its rows keeps the outcome."""
    return f"The test of {', '.join(curve.label for curve in curves)} with null={null!r}"


def _against_null(fit: Estimate, curves: Sequence[Curve], null: str, reference: Reference) -> FTest:
    _require_testable(fit, curves, null)
    if isinstance(fit, QuadraticEstimate):  # it has no penalty, and no likelihood to start from
        return _by_wald(fit, curves, null, reference)
    base, is_robust = NullFit(fit, curves, null), reference.uncertainty.kind != "model"
    is_unpenalised = base.design is fit.design and all(c.first_basis.is_fixed for c in curves)
    if is_unpenalised and fit.engine.is_linear and not is_robust:
        return _by_wald(fit, curves, null, reference)
    tested = [curve for curve in base.design.fixed.curves if curve.label in base.edf]
    rows, size = constraints(base.design, tested, null), base.design.size
    solved = base.solution.solve(rows.T)
    mixes = np.linalg.inv(np.linalg.cholesky(rows @ solved[:size]))
    fixed, on_fixed = mixes @ rows @ base.coefficients, solved @ mixes.T
    sizes, scores, on_rest = base.penalised_scores(tested)
    if not len(fixed) + len(sizes):
        raise _nothing_to_test(curves)
    if not is_robust:
        parts = on_fixed, on_rest[:, :_LEADING]
        df = [reference.for_scores(base.solution.equations, part) for part in parts]
        return _from_scores(float(fixed @ fixed), len(fixed), sizes, scores, *df)
    on_fixed, on_rest = on_fixed[:size], on_rest[:size]
    directions = np.hstack([on_fixed, on_rest])
    errors = _left_out_residuals(fit) if base.has_common_curve else None
    by_cluster = map_of(base.solution).sum(_cluster_scores, on_fixed @ fixed, directions, errors)
    square, scores = _studentised(by_cluster, len(fixed))
    test = _from_scores(square, len(fixed), sizes, scores, np.inf, np.inf)
    method = (
        f"{test.outcome.method} of cluster scores" if len(scores) else "cluster score chi-square"
    )
    return test._replace(outcome=test.outcome._replace(method=method))


def _from_scores(
    square: float, count: int, sizes: Floats, scores: Floats, fixed_df: float, scores_df: float
) -> FTest:
    """Combine a chi-square on `count` df with the likelihood ratio of some standardised scores.

    Their variances were estimated on `fixed_df` and `scores_df`. For the p-value, the chi-square
    and each score are first replaced by what would be as extreme if those variances were known.
    """
    tail = float(f_tail(square / count, count, fixed_df)) if count else 1.0
    if not len(scores):
        method = wald_method("Satterthwaite's", count, fixed_df)
        return FTest(Outcome(square, count, tail, method), square / count, fixed_df)
    ratio, method = LikelihoodRatio(sizes[: len(scores)]), "restricted likelihood ratio"
    statistic, edf = ratio.statistic(scores)
    known = square
    if fixed_df < np.inf:  # past underflow, the limit of the same transformation
        far = fixed_df * np.log1p(square / fixed_df)
        known = float(special.chdtri(count, tail)) if tail > 1e-300 else far
    if scores_df < np.inf:  # Wallace's (1959) normal deviate for Student's t
        scores = np.sqrt(max(scores_df - 0.5, 0.5) * np.log1p(scores**2 / scores_df))
    pvalue, df = ratio.tail(known + ratio.statistic(scores)[0], count), min(fixed_df, scores_df)
    method += ", on Satterthwaite's df" if df < np.inf else ""
    total, freedom = square + statistic, count + edf
    return FTest(Outcome(total, freedom, pvalue, method), total / freedom if total else 0.0, df)


def _by_wald(fit: Estimate, curves: Sequence[Curve], null: str, reference: Reference) -> FTest:
    """Test unpenalised curves by their coefficients."""
    if null == "straight" and (steps := [c.label for c in curves if not c.first_basis.degree]):
        raise InputError(f"{steps[0]} is made of steps, so it has no line. Raise its degree.")
    if null in COMPARISONS and not have_one_basis(curves):
        raise InputError(
            f"The levels of {curves[0].smooth.label} have different knots, so QIF cannot test that "
            f"they are {null}. Use a working covariance, or difference()."
        )
    if not len(rows := constraints(fit.design, curves, null)):
        raise _nothing_to_test(curves)
    covariance = reference.uncertainty.of_coefficients(sparse.csr_array(rows))
    return wald(rows @ fit.coefficients, covariance, reference, rows)


def _nothing_to_test(curves: Sequence[Curve]) -> InputError:
    return InputError(f"The other terms leave nothing of {curves[0].label} to test.")


def _require_levels(fit: Estimate, curves: Sequence[Curve], null: str) -> None:
    smooth = curves[0].smooth
    if len(curves) < 2 or any(curve.smooth is not smooth for curve in curves):
        raise InputError(
            f"null={null!r} compares the curves of one factor's levels. Name a term such as "
            "'s(t, by=arm)', or a list of some of its curves."
        )
    lows, highs = ([end(c.distinct, axis=0) for c in curves] for end in (np.min, np.max))
    shared = (np.min(highs, axis=0) - np.max(lows, axis=0)) / np.ptp([*lows, *highs], axis=0)
    if np.min(shared) <= (_LEAST_SHARED if smooth.variables[1:] else 0):
        raise InputError(
            f"The levels of {smooth.label} were seen over ranges that overlap too little to test "
            f"that they are {null}. Fit the rows in the range that they share."
        )
    if fit.map.edf > _MOST_SPENT * fit.model.tally.rows and fit.engine.is_linear:
        message = (
            f"The fit spends {fit.map.edf:.0f} degrees of freedom on {fit.model.tally.rows:,} "
            f"rows, so its variance may be too small, and null={null!r} be rejected too readily."
        )
        warn(message, stacklevel=7)
    if null == "equal":
        require_whole_difference(fit, curves[0], "null='parallel'")


def chance_of_ratio(fit: Estimate, curve: Curve, statistic: float) -> float:
    """Return the p-value of a restricted likelihood ratio of a spline to its polynomials."""
    sizes = NullFit(fit, [curve], "zero").penalised_scores([curve])[0]
    return LikelihoodRatio(sizes).tail(statistic, 0) if len(sizes) else 1.0


def _require_testable(fit: Estimate, curves: Sequence[Curve], null: str) -> None:
    if not fit.is_least_squares:
        raise InputError(
            "A curve has no test under measurement error or a criterion of your own. See whether "
            "its band='simultaneous' holds the null."
        )
    if fit.has_diverged:
        raise InputError("The fit did not converge, so no curve can be tested.")
    if fit.engine.is_exact:
        raise InputError("The terms fit the response exactly, so no curve can be tested.")
    if null in COMPARISONS:
        _require_levels(fit, curves, null)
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


@dataclass(frozen=True)
class _Scores:
    """The scores of `count` clusters and then a column of ones, as the R of their QR factors."""

    count: int
    triangle: Floats

    def __add__(self, other: "_Scores") -> "_Scores":
        stacked = np.vstack([self.triangle, other.triangle])
        return _Scores(self.count + other.count, np.asarray(np.linalg.qr(stacked, mode="r")))


def _left_out_residuals(fit: Estimate) -> Floats:
    """Return the real fit's residuals with each cluster left out, or its own if that must be."""
    errors, lacking = Deletion(fit.map).residuals()
    return np.where(lacking[fit.map.marginal.clusters.codes], fit.map.residuals, errors)


def _cluster_scores(
    fit: PenalisedMap, removed: Floats, directions: Floats, errors: Floats | None
) -> _Scores:
    """Return the scores along some directions, once the coefficients `removed` leave the fit.

    Given `errors`, their spread about their mean is that of those. A real difference between many
    levels would swell the null's own residuals, and so hide itself.
    """
    scores = fit.cluster_scores(fit.residuals + fit.design @ removed) @ directions
    if errors is not None:
        spread = fit.cluster_scores(errors) @ directions
        scores = scores.mean(axis=0) + spread - spread.mean(axis=0)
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
