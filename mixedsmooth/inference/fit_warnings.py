"""What a user must know about a fit before trusting it."""

from collections.abc import Iterator

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import core_span
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.request import SELECTORS
from mixedsmooth.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    MixedSmoothWarning,
    SparseDataWarning,
    enumerate_few,
)
from mixedsmooth.inference.choice import safer_tests
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.quiet import warn
from mixedsmooth.solver.deletion import why_not_left_out
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.validation import is_interpolating

_AT_END = {
    "largest": "The curve is nearly one polynomial",
    "smallest": "The data may want no smoothing at all",
}


def fit_warnings(fit: Estimate, df: str) -> Iterator[MixedSmoothWarning]:
    """Yield the warnings that any estimator can have, and then its own and its engine's."""
    marginal, aliased = fit.marginal, fit.design.fixed.aliased
    if fit.failure:
        yield ConvergenceWarning(f"The fit did not converge: {fit.failure}.")
    if aliased:
        yield MixedSmoothWarning(
            f"Dropped as aliased, being combinations of other columns: {enumerate_few(aliased)}."
        )
    yield from map(MixedSmoothWarning, [*fit.model.notes(), *fit.design.fixed.notes()])
    yield from map(MixedSmoothWarning, marginal.errors.notes)
    groupings, limits = (
        [term.levels for term in marginal.terms],
        marginal.limits(fit.parameters, fit.information),
    )
    yield from map(
        MixedSmoothWarning,
        fit.model.covariance.doubts(marginal.errors, groupings, marginal.clusters),
    )
    if fit.engine.is_exact:
        yield BoundaryWarning(
            "The unpenalised terms fit the response exactly. Every estimated variance is at its "
            "bound, zero, to rounding, and no correlation or likelihood has a meaning."
        )
    else:
        yield from (BoundaryWarning(note + _about_tests(fit, note, df)) for note in limits)
    if absorbed := [term.written for term in fit.model.random if fit.model.absorbs(term)]:
        yield MixedSmoothWarning(
            f"The data do not identify the variance of {enumerate_few(absorbed)}, because the "
            "fixed effects already include each level's. Leave out one or the other."
        )
    elif not (_is_identified(fit.information) or limits):
        yield MixedSmoothWarning(
            "The data do not identify every covariance parameter: other values of "
            "variance_components fit equally well. Simplify the random terms or the covariance."
        )
    yield from _about_bandwidths(fit)
    if fit.has_diverged:
        return
    yield from fit.warnings()
    yield from _about_roughness(fit)
    yield from fit.engine.warnings(fit)
    yield from _about_groups(fit)
    yield from _about_level_curves(fit)


def about_points(fit: Estimate, curve: Curve, t: Floats) -> Iterator[MixedSmoothWarning]:
    """Warn if an unpenalised curve is wanted at points that the data do not hold down."""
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


def require_whole_difference(fit: Estimate, curve: Curve, instead: str) -> None:
    """Check that a factor's curves and its main effect hold all the difference between levels."""
    fixed, smooth = fit.design.fixed, curve.smooth
    if smooth.levels is None:
        return
    if not fixed.is_kept[fixed.main_effect(curve)].all():
        raise InputError(
            f"The main effect of {smooth.levels.name} was dropped as aliased, so another term "
            f"holds part of the difference. Leave that term out, or use {instead}."
        )
    if others := fixed.others_reading(smooth):
        message = (
            f"This difference leaves out {enumerate_few(others)}, so it holds where those are "
            "zero. Centre their covariates, or use means() and its contrast()."
        )
        warn(message, stacklevel=4)


def _about_tests(fit: Estimate, note: str, df: str) -> str:
    """Return what the `note` about a bound means for the tests, if it is a random term's."""
    terms = fit.marginal.each_term(fit.parameters)
    if df == "kenward-roger" or not any(
        note in term.limits(parameters) for term, parameters in terms
    ):
        return ""
    remedy = f" With {option} they are safer." if (option := safer_tests(fit)) else ""
    return f" Taking it as known can make p-values too small.{remedy}"


def _is_identified(information: Floats | None) -> bool:
    """Say whether the data bear on every combination of the covariance parameters."""
    if information is None:
        return True
    if (sizes := information.diagonal()).min() < 1e-14:
        return False
    return bool(np.linalg.eigvalsh(information / np.sqrt(np.outer(sizes, sizes)))[0] > 1e-9)


def _about_bandwidths(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    for label, search in fit.searches.items():
        is_first = label == next(name for name, other in fit.searches.items() if other is search)
        if search.end and is_first:
            yield BoundaryWarning(
                f"The best bandwidth for {label}, {search.best:.4g}, is at the end of the range "
                f"searched: the {search.end}. {_AT_END[search.end]}. See smoothing_criterion()."
            )
    for curve, basis in fit.design.bases.items():
        if curve.label in fit.searches and np.ptp(curve.distinct) > 5 * core_span(curve.used_t):
            far = curve.distinct[np.argmax(np.abs(curve.distinct - np.median(curve.used_t)))]
            yield SparseDataWarning(
                f"A few values, such as {curve.smooth.variable.describe(far)}, lie far from the "
                f"rest and can dictate the bandwidth of {curve.label}. Check them, or transform "
                "the column."
            )
        yield from basis.warnings(curve.label)


def _about_groups(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    """Warn if main effects mislead, each level's curve being centred over different times."""
    design = fit.design
    for first in (
        curve for curve in design.fixed.curves if curve.level == 0 and curve.meet is None
    ):
        others = [c for c in design.fixed.curves if c.smooth is first.smooth and c.level]
        if not (others and first.polynomials.is_centred):
            continue
        coefficients = design.to_curve(first, centered=True) @ fit.coefficients
        totals = [c.products(first.polynomials, design.bases[first])[0] for c in others]
        shifts = [total @ coefficients / total[0] for total in totals]
        contrasts = np.transpose([design.level(curve) for curve in others] - design.level(first))
        variances = np.sum(contrasts * fit.map.model_covariance(contrasts), axis=0)
        is_shifted = (np.square(shifts) > 4 * variances) & (variances > 0)
        if is_shifted.any() and not fit.engine.is_exact:
            yield MixedSmoothWarning(
                f"The groups of {first.smooth.label} were seen at different values of "
                f"{' and '.join(v.name for v in first.variables)}, and each curve is centred over "
                "its own rows. So their main effects do not compare like with like. Use "
                "difference()."
            )


def _about_level_curves(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    """Ask for more knots if a typical level's data outweigh the prior on most components."""
    marginal = fit.marginal
    terms = zip(fit.model.random, marginal.each_term(fit.parameters), strict=True)
    for columns, (term, parameters) in terms:
        if columns.terms.is_approximate:
            random = marginal.random_variances(fit.parameters)
            noise = np.maximum(fit.map.covariance.diagonal - random, 1e-300)
            signal = np.sum((term.columns * parameters[0]) ** 2 / noise[:, None], axis=0)
            if np.mean(signal / (signal + len(term.levels))) > 0.6:
                yield MixedSmoothWarning(
                    f"The curves of ({columns.curve} | {term.levels.name}) are rough enough to use "
                    "most of their knots, and more might move them. Give it more with knots=."
                )


def _about_roughness(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    chosen = [curve for curve in fit.design.fixed.curves if fit.was_chosen(curve.label)]
    if not chosen:
        return
    edf = fit.edf_terms
    others = fit.map.edf - sum(edf[curve.label] for curve in chosen)
    if is_interpolating(fit.map.edf - others, fit.model.tally.rows - others):
        yield MixedSmoothWarning(
            "The curves all but interpolate the data. If the errors are correlated, give a "
            "covariance; otherwise fix edf or h."
        )
    if fit.request.select != "cv" and (correlation := _ignored_correlation(fit, chosen[0])):
        yield MixedSmoothWarning(
            f"Residuals within clusters are correlated (about {correlation:.2f}) but were fitted "
            f"as independent, so the curve chosen by {SELECTORS[fit.request.select]} is likely "
            "too rough. Add a random term or a covariance"
            + (
                "."
                if fit.request.fallback
                or fit.why_not("prediction error")
                or why_not_left_out(fit.map)
                else ", or use select='cv'."
            )
        )


def _ignored_correlation(fit: Estimate, curve: Curve) -> float:
    """Return the correlation of residuals adjacent in t if it is plain and unmodelled, or zero."""
    marginal = fit.marginal
    is_modelled = marginal.terms or marginal.errors.groups.sizes.max() > 1
    if is_modelled or fit.model.clusters.sizes.max() == 1:
        return 0.0
    curves = fit.design.fixed.curves
    total, squares, pairs, variance = fit.map.sum(neighbour_sums, fit.model, curves.index(curve))
    if not total > 3.5 * np.sqrt(squares):
        return 0.0
    correlation = float(total / pairs / (variance / fit.model.tally.rows))
    return correlation if correlation > 0.1 else 0.0


def neighbour_sums(fit: LinearMap, model: Model, which: int) -> Floats:
    """Return four sums that test the residuals for serial correlation along curve `which`.

    They are the total of the products of neighbours in a cluster, the total of those products'
    squares, their number, and the total of the squared residuals. All use standardised residuals.
    """
    clusters, curve = model.clusters, model.fixed.curves[which]
    standard = np.sign(fit.residuals) * np.sqrt(np.abs(fit.residuals * fit.weighted_residuals))
    standard = standard.reshape(-1, len(curve.t))[curve.smooth.place]
    along = curve.t.reshape(len(standard), -1)[:, 0]
    rows, _ = clusters.ordered(np.ones(len(standard), dtype=bool), along)
    neighbours = clusters.codes[rows[1:]] == clusters.codes[rows[:-1]]
    products = (standard[rows[1:]] * standard[rows[:-1]])[neighbours]
    return np.array([products.sum(), products @ products, len(products), standard @ standard])
