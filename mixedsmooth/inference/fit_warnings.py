"""What a user must know about a fit before trusting it."""

from collections.abc import Iterator, Sequence
from functools import singledispatch

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import core_span
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.likelihood import is_interpolating
from mixedsmooth.engines.penalised import PenalisedEstimate
from mixedsmooth.engines.refinement import has_run_out
from mixedsmooth.engines.request import SELECTORS
from mixedsmooth.estimators.measurement_error import CorrectedEstimate
from mixedsmooth.estimators.qif import QuadraticEstimate
from mixedsmooth.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    MixedSmoothWarning,
    SparseDataWarning,
    enumerate_few,
)
from mixedsmooth.kernels.fitting import KernelEstimate
from mixedsmooth.kernels.local import Conventional
from mixedsmooth.kernels.term import Local, Sur
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.level_curves import LevelCurves
from mixedsmooth.smoothers.basis import SETTLED
from mixedsmooth.solver.deletion import why_not_left_out
from mixedsmooth.solver.linear_map import LinearMap

_AT_END = {
    "largest": "The curve is nearly one polynomial",
    "smallest": "The data may want no smoothing at all",
}
# Variance inflation past this leaves fewer than about four good digits.
_ILL_CONDITIONED = 1e12
_ABSORBED = 0.01
_MISFIT = 2.0
_UNSTABLE = 6.0
_OVERDISPERSED = 1.3


def cautions(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    problem, aliased = fit.problem, fit.design.fixed.aliased
    marginal = problem.layout.marginal
    if fit.failure:
        yield ConvergenceWarning(f"The fit did not converge: {fit.failure}.")
    if aliased:
        yield MixedSmoothWarning(
            f"Dropped as aliased, being combinations of other columns: {enumerate_few(aliased)}."
        )
    yield from map(MixedSmoothWarning, [*fit.design.fixed.cautions(), *marginal.errors.cautions])
    if problem.is_exact:
        yield BoundaryWarning(
            "The unpenalised terms fit the response exactly. Every estimated variance is at its "
            "bound, zero, to rounding, and no correlation or likelihood has a meaning."
        )
    else:
        yield from map(BoundaryWarning, marginal.limits(fit.parameters))
    if not fit.identified:
        yield MixedSmoothWarning(
            "The data do not identify every covariance parameter: other values of "
            "variance_components fit equally well. Simplify the random terms or the covariance."
        )
    yield from _about_bandwidths(fit)
    plain = fit.plain if isinstance(fit, CorrectedEstimate) else fit
    if fit.failure and not problem.model.is_gaussian:
        return  # the working model is then no guide
    if isinstance(plain, KernelEstimate):
        yield from _about_kernel(plain, plain is not fit)
    elif isinstance(plain, PenalisedEstimate):
        yield from _about_splines(plain)
    elif isinstance(fit, QuadraticEstimate) and not fit.is_minimum:
        yield MixedSmoothWarning(
            "The QIF criterion has no minimum near the estimate, because some coefficient rests on "
            "few clusters. This fit solves the same equations with the scores' weights held."
        )
    yield from _about_roughness(fit)
    yield from _about_dispersion(fit)
    yield from _about_groups(fit)
    yield from _about_level_curves(fit)


def about_points(fit: Estimate, curve: Curve, t: Floats) -> Iterator[MixedSmoothWarning]:
    """Where an unpenalised curve is asked for at points that the data do not hold down."""
    if fit.design.fixed.has_dropped_functions(curve):
        yield MixedSmoothWarning(
            f"The data do not determine all of {curve.label}, so parts of this curve and its "
            "band are arbitrary. Lower its df, or use s()."
        )
    basis = fit.design.bases[curve]
    if basis.degree and (extents := basis.extents(t)) is not None:
        low, high = extents.T
        is_far = np.maximum(low - t, t - high) > high - low
        is_far &= (curve.distinct[0] < t) & (t < curve.distinct[-1])
        if is_far.any():
            yield SparseDataWarning(
                f"Near {curve.smooth.variable.describe(t[np.argmax(is_far)])}, {curve.label} "
                "carries a bin's polynomial far past its data. Use refine=True for the curve "
                "between visits."
            )


def _about_splines(fit: PenalisedEstimate) -> Iterator[MixedSmoothWarning]:
    for part, log_weight in zip(fit.design.penalised, fit.log_weights, strict=True):
        if log_weight == np.inf and fit.request.is_free(part.label):
            shape = part.basis.describe_limit([*part.basis.penalties][part.place])
            yield BoundaryWarning(
                f"{part.curve.label} is {shape}: lambda is at its bound, infinity."
            )
    for curve, basis in fit.design.bases.items():
        if has_run_out(curve, basis):
            yield MixedSmoothWarning(
                f"{curve.label} has as many knots as knots='auto' allows, and more might still "
                f"move it. {basis.remedy_for_few_knots}."
            )
    if fit.solution.variance_inflation > _ILL_CONDITIONED:
        yield ConvergenceWarning(
            "The equations are so ill-conditioned that rounding error may reach the printed "
            "digits. Use fewer knots, a lower order, or a larger lam."
        )


def _about_bandwidths(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    for label, search in fit.searches.items():
        is_first = label == next(name for name, own in fit.searches.items() if own is search)
        if search.end and is_first:
            yield BoundaryWarning(
                f"The best bandwidth for {label}, {search.best:.4g}, is at the end of the range "
                f"searched: the {search.end}. {_AT_END[search.end]}. See smoothing_criterion()."
            )
    for curve, basis in fit.design.bases.items():
        if curve.label in fit.searches and np.ptp(curve.distinct) > 5 * core_span(curve.own):
            far = curve.distinct[np.argmax(np.abs(curve.distinct - np.median(curve.own)))]
            yield SparseDataWarning(
                f"A few values, such as {curve.smooth.variable.describe(far)}, lie far from the "
                f"rest and can dictate the bandwidth of {curve.label}. Check them, or transform "
                "the column."
            )
        yield from basis.warnings(curve.label)


def _about_kernel(fit: KernelEstimate, is_corrected: bool) -> Iterator[MixedSmoothWarning]:
    label, term, variable = fit.curves[0].smooth.label, fit.term, fit.curves[0].smooth.variable
    if len(widened := fit.map.smoother.widened()):
        yield SparseDataWarning(
            f"The window of {label} was widened beyond h={fit.h:.4g} where the data have gaps, "
            f"first near {variable.describe(widened[0])}. See equivalent_bandwidth()."
        )
    if fit.last_move >= SETTLED:
        yield MixedSmoothWarning(
            f"{label} is solved on the finest grid allowed, and halving it last moved the curve by "
            f"{fit.last_move:.0%} of its standard error. Use a larger h or a smoother kernel."
        )
    if isinstance(term, Sur) and (shift := _drift(fit)) and fit.map.covariance.is_correlated():
        remedy = (
            "a smaller h"
            if term.one_step or not fit.problem.model.is_gaussian
            else "one_step=True, a smaller h"
        )
        yield MixedSmoothWarning(
            f"{label} has drifted about {shift:.2g} from the level of the data, because strong "
            "correlation or large clusters magnify its smoothing error. Intercept, the uncentred "
            f"curve and predictions are off by that much. Use {remedy}, or s({term.variable})."
        )
    smoother = fit.map.smoother
    if isinstance(smoother, Conventional) and (total := smoother.largest_total()) > _UNSTABLE:
        yield MixedSmoothWarning(
            f"Some local fits of {label} are nearly singular: their weights add up to {total:.0f} "
            "in size, where about 1 is usual. Use degree=0, another weighting, or sur()."
        )
    if fit.map.least_share < _ABSORBED:
        yield MixedSmoothWarning(
            f"Some parametric term is nearly a function of {variable.name}, so it can hardly be "
            f"told from {label}. Its coefficient rests on smoothing bias: leave it out."
        )
    excess = fit.map.residual_squares / max(len(fit.problem.response) - fit.map.edf, 1.0)
    is_estimated = fit.map.covariance.marginal.has_free_scale and not is_corrected
    if excess > _MISFIT and is_estimated and not fit.problem.is_exact:
        yield MixedSmoothWarning(
            f"The residuals of {label} have {excess:.2g} times the variance that was estimated "
            "from its pilot spline, so model-based standard errors are too small. Either h is too "
            "large, or there are too few rows for this covariance."
        )
    has_slopes = fit.parametric.to_fixed.shape[1] > 0
    is_exposed = isinstance(term, Local) and has_slopes and not term.undersmooth
    if is_exposed and fit.map.covariance.is_correlated():
        other = "s()" if any(c.smooth.by for c in fit.curves) else f"sur({term.variable})"
        yield MixedSmoothWarning(
            f"With correlated rows, {label} biases the slopes unless the curve is undersmoothed. "
            f"Use {other}, which has no such bias, or undersmooth=True."
        )


def _drift(fit: KernelEstimate) -> float:
    """The size of the GLS line through the residuals, if it exceeds its standard error.

    For a spline that line is zero. The kernel's equations hold it only weakly.
    """
    if fit.problem.is_exact or fit.design.fixed.within:
        return 0.0
    line = fit.curves[0].polynomials.evaluate(fit.curves[0].t)[:, :2]
    weighted = fit.map.covariance.solve(line)
    scores = weighted.T @ fit.map.residuals
    coefficients = np.linalg.solve(line.T @ weighted, scores)
    return float(np.sqrt(np.mean((line @ coefficients) ** 2))) if scores @ coefficients > 1 else 0.0


def _about_dispersion(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    """A likelihood with no dispersion parameter gives errors that are too small for such data."""
    model, family = fit.problem.model, fit.problem.model.family
    if not family or family.dispersion or fit.problem.layout.marginal.errors.is_by_moments:
        return
    if family.name == "binomial" and np.isin(model.outcome, [0, 1]).all():
        return
    eta = fit.predictor(conditional=True)
    scores, weights = family.expand(model.outcome, model.rows.weights, eta, 1.0)[1:]
    squares = scores**2 / np.maximum(weights, 1e-300)
    excess = np.minimum(squares, 100.0) - 1
    if squares.mean() > _OVERDISPERSED and excess.sum() > 3 * np.linalg.norm(excess):
        remedy = "family='negative_binomial'" if family.name == "poisson" else "a random intercept"
        yield MixedSmoothWarning(
            f"The response varies {squares.mean():.2g} times as much as a {family.name} one, so "
            f"model-based standard errors are too small, and chosen curves too rough. Use {remedy}"
            ", or se='robust'."
        )


def _about_groups(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    """Each level's curve is centred over its own rows, so main effects also compare those rows."""
    design = fit.design
    for first in (curve for curve in design.fixed.curves if curve.level == 0):
        others = [c for c in design.fixed.curves if c.smooth is first.smooth and c.level]
        if not others:
            continue
        coefficients = design.to_curve(first, centered=True) @ fit.coefficients
        totals = [c.products(first.polynomials, design.bases[first])[0] for c in others]
        shifts = [own @ coefficients / own[0] for own in totals]
        contrasts = np.transpose([design.level(curve) for curve in others] - design.level(first))
        variances = np.sum(contrasts * fit.map.model_covariance(contrasts), axis=0)
        if (
            np.any((np.square(shifts) > 4 * variances) & (variances > 0))
            and not fit.problem.is_exact
        ):
            yield MixedSmoothWarning(
                f"The groups of {first.smooth.label} were seen at different values of "
                f"{first.smooth.variable.name}, and each curve is centred over its own rows. So "
                "their main effects do not compare like with like. Use difference()."
            )


def _about_level_curves(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    """Where a typical level's data outweigh the prior on most components, it wants more."""
    marginal = fit.problem.layout.marginal
    terms = zip(fit.problem.model.random, marginal.each_term(fit.parameters), strict=True)
    for own, (term, parameters) in terms:
        if isinstance(own.terms, LevelCurves) and own.terms.is_approximate:
            random = marginal.loadings(fit.parameters).power(2).sum(axis=1)
            noise = np.maximum(fit.map.covariance.diagonal - random, 1e-300)
            signal = np.sum((term.columns * parameters[0]) ** 2 / noise[:, None], axis=0)
            if np.mean(signal / (signal + len(term.levels))) > 0.6:
                yield MixedSmoothWarning(
                    f"The curves of ({own.curve} | {term.levels.name}) are rough enough to use "
                    "most of their knots, and more might move them. Give it more with knots=."
                )


def _about_roughness(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    chosen = [curve for curve in fit.design.fixed.curves if fit.was_chosen(curve.label)]
    if not chosen:
        return
    others = fit.map.edf - sum(fit.edf_terms[curve.label] for curve in chosen)
    if is_interpolating(fit.map.edf - others, fit.problem.model.tally.rows - others):
        yield MixedSmoothWarning(
            "The curves all but interpolate the data. If the errors are correlated, give a "
            "covariance; otherwise fix edf or h."
        )
    if fit.request.select != "cv" and (correlation := _ignored_correlation(fit, chosen[0])):
        yield MixedSmoothWarning(
            f"Residuals within clusters are correlated (about {correlation:.2f}) but were fitted "
            f"as independent, so the curve chosen by {SELECTORS[fit.request.select]} is likely "
            "too rough. Add a random term or a covariance"
            + ("." if why_not_left_out(fit.map) else ", or use select='cv'.")
        )


def _ignored_correlation(fit: Estimate, curve: Curve) -> float:
    """The correlation of residuals next to each other in t, if it is plain and unmodelled."""
    marginal = fit.problem.layout.marginal
    if (
        marginal.terms
        or marginal.errors.groups.sizes.max() > 1
        or marginal.clusters.sizes.max() == 1
    ):
        return 0.0
    curves = fit.design.fixed.curves
    total, squares, pairs, variance = neighbour_sums(fit.map, curves, curves.index(curve))
    if not total > 3.5 * np.sqrt(squares):
        return 0.0
    correlation = float(total / pairs / (variance / fit.problem.model.tally.rows))
    return correlation if correlation > 0.1 else 0.0


@singledispatch
def neighbour_sums(fit: LinearMap, curves: Sequence[Curve], which: int) -> Floats:
    """Of the products of neighbours, their squares, their number, and the residuals' squares."""
    clusters, curve = fit.marginal.clusters, curves[which]
    standard = np.sign(fit.residuals) * np.sqrt(np.abs(fit.residuals * fit.weighted_residuals))
    along = curve.t.reshape(len(standard), -1)[:, 0]
    rows, _ = clusters.ordered(np.ones(len(standard), dtype=bool), along)
    neighbours = clusters.codes[rows[1:]] == clusters.codes[rows[:-1]]
    products = (standard[rows[1:]] * standard[rows[:-1]])[neighbours]
    return np.array([products.sum(), products @ products, len(products), standard @ standard])
