"""What a user must know about a fit before trusting it."""

from collections.abc import Iterator

import numpy as np

from mixedsmooth.estimation.deletion import why_not_left_out
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.estimation.maximise import nearly_interpolates
from mixedsmooth.estimation.refinement import has_run_out
from mixedsmooth.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    MixedSmoothWarning,
    enumerate_few,
)

_LIMIT_SHAPES = {1: "a constant", 2: "a straight line", 3: "a parabola"}
# Variance inflation past this leaves fewer than about four good digits.
_ILL_CONDITIONED = 1e12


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
    yield from _about_curves(fit)
    if fit.solution.variance_inflation > _ILL_CONDITIONED:
        yield ConvergenceWarning(
            "The equations are so ill-conditioned that rounding error may reach the printed "
            "digits. Use fewer knots, a lower order, or a larger lam."
        )


def _about_curves(fit: Estimate) -> Iterator[MixedSmoothWarning]:
    chosen = [
        (part, log_weight)
        for part, log_weight in zip(fit.design.penalised, fit.log_weights, strict=True)
        if fit.request.is_free(part.curve.label)
    ]
    for part, log_weight in chosen:
        if log_weight == np.inf:
            shape = _LIMIT_SHAPES[part.basis.order]
            yield BoundaryWarning(
                f"{part.curve.label} is {shape}: lambda is at its bound, infinity."
            )
    for part in filter(has_run_out, fit.design.penalised):
        yield MixedSmoothWarning(
            f"{part.curve.label} has as many knots as knots='auto' allows, and more might still "
            "move it. Try a higher order, or give knots=."
        )
    if chosen and nearly_interpolates(fit.solution):
        yield MixedSmoothWarning(
            "The curves all but interpolate the data. If the errors are correlated, give a "
            "covariance; otherwise fix edf."
        )
    if chosen and fit.request.select != "cv" and (correlation := _ignored_correlation(fit)):
        yield MixedSmoothWarning(
            f"Residuals within clusters are correlated (about {correlation:.2f}) but were fitted "
            f"as independent, so the curve chosen by {fit.request.select.upper()} is likely too "
            "rough. Add a random term or a covariance"
            + ("." if why_not_left_out(fit.map) else ", or use select='cv'.")
        )


def _ignored_correlation(fit: Estimate) -> float:
    """The correlation of residuals next to each other in t, if it is plain and unmodelled."""
    marginal = fit.problem.layout.marginal
    clusters = marginal.clusters
    if marginal.terms or marginal.errors.groups.sizes.max() > 1 or clusters.sizes.max() == 1:
        return 0.0
    solution = fit.solution
    standard = np.sign(solution.residuals) * np.sqrt(
        np.abs(solution.residuals * solution.weighted_residuals)
    )
    rows, _ = clusters.ordered(np.ones(len(standard), dtype=bool), fit.design.penalised[0].curve.t)
    neighbours = clusters.codes[rows[1:]] == clusters.codes[rows[:-1]]
    products = (standard[rows[1:]] * standard[rows[:-1]])[neighbours]
    correlation = float(products.mean() / np.mean(standard**2))
    is_plain = correlation > 0.1 and products.sum() > 3.5 * np.linalg.norm(products)
    return correlation if is_plain else 0.0
