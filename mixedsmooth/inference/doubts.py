"""Warnings that some coefficients' tests cannot be trusted, each with its cause and a remedy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import enumerate_few
from mixedsmooth.inference.choice import safer_tests
from mixedsmooth.inference.reference import Reference
from mixedsmooth.linalg.symmetric import root_of
from mixedsmooth.solver.deletion import why_not_left_out

# A fit with this many clusters, or levels, leaves the checks until its tests are asked for.
_FOR_SANDWICH, _FOR_ONE_VARIANCE, _FOR_SEVERAL, _FOR_LINK = 100, 8, 16, 10
_FEWEST_DF = 4.0
_LEAST_SHARE = 0.85  # of the variance, below which a standard error is 8% too small
_VANISHED = 1e-10


def is_checked_at_once(fit: Estimate, kind: str) -> bool:
    """Say whether the clusters are so few that the fit itself should look for trouble."""
    return fit.map.n_clusters < _FOR_SANDWICH if kind != "model" else bool(_few_levels(fit))


def _few_levels(fit: Estimate) -> tuple[str, int] | None:
    """Return a grouping and its number of levels, if they are few for its variances."""
    for term in fit.marginal.terms:
        enough = _FOR_ONE_VARIANCE if fit.engine.is_linear else _FOR_LINK
        count = fit.model.tally.levels[term.levels.name]
        if count < (_FOR_SEVERAL if len(term.box) > 1 else enough):
            return term.levels.name, count
    return None


def about_tests(fit: Estimate, reference: Reference, covariance: Floats) -> Iterator[str]:
    """Yield the warnings, given the `covariance` of the params."""
    names, kind = fit.design.parametric()[0], reference.uncertainty.kind
    if not names or fit.has_diverged or fit.engine.is_exact or not fit.is_least_squares:
        return
    if kind == "model":
        yield from _about_variances(fit, reference, np.array(names))
    elif np.isfinite(covariance).all():
        yield from _about_sandwich(fit, reference, np.array(names), covariance)


def _about_variances(fit: Estimate, reference: Reference, names: Any) -> Iterator[str]:
    """Warn of the coefficients whose errors come mostly from a grouping with few levels."""
    if reference.name == "Kenward-Roger" or not (few := _few_levels(fit)):
        return
    grouping, count = few
    # At a bound the df are too many, and that has a warning of its own.
    if len(which := names[(reference.of_params < 2 * count) & _is_slope(fit, names)]):
        remedy = safer_tests(fit) or "a fixed factor in its place"
        yield (
            f"With only {count} levels of {grouping}, the tests of {_listed(which)} rest on poorly "
            "estimated variances. Unless the design is balanced and Gaussian, they may reject too "
            f"often. Check them with {remedy}."
        )


def _about_sandwich(
    fit: Estimate, reference: Reference, names: Any, covariance: Floats
) -> Iterator[str]:
    rows, kind = fit.design.parametric()[1], reference.uncertainty.kind
    by_model = rows @ fit.map.model_covariance(rows.T.toarray())
    is_zero = covariance.diagonal() < _VANISHED * by_model.diagonal()
    if is_zero.any():
        yield (
            f"The sandwich is zero for {_listed(names[is_zero])}, because the clusters' residuals "
            "say nothing of it. Those standard errors and p-values are wrong. Use se='model'."
        )
    elif root_of(covariance, _VANISHED).shape[1] < len(names):
        yield (
            f"The sandwich is singular: {fit.map.n_clusters} clusters do not show the error in "
            f"every combination of the {len(names)} coefficients, so some contrasts would look "
            "exact. Use se='model', or fewer terms."
        )
    if reference.name and fit.model.backend.has_thin_sample:
        yield (
            "With so many coefficients, the degrees of freedom come from a thin sample of the "
            "clusters. Those of a level with under 50 clusters may be too many. Merge rare levels, "
            "or fit in memory."
        )
    is_open = ~is_zero & _is_slope(fit, names)
    is_small = is_open & (reference.expected_shares() < _LEAST_SHARE)
    if kind == "robust" and is_small.any() and why_not_left_out(fit.map):
        return  # which has a warning of its own
    if is_small.any():
        remedy = "se='model', or merge rare levels" if kind == "cr2" else "se='cr2'"
        yield (
            f"Too few clusters bear on {_listed(names[is_small])} for this sandwich, whose "
            f"standard errors are then too small. Use {remedy}."
        )
    if len(which := names[is_open & ~is_small & (reference.of_params < _FEWEST_DF)]):
        remedy = "se='model' with a covariance that suits the data, or merge rare levels"
        remedy = "fewer terms, or Exchangeable or AR1" if kind == "windmeijer" else remedy
        yield (
            f"Too few clusters bear on {_listed(which)}: the sandwich has under {_FEWEST_DF:g} "
            f"degrees of freedom, where its tests may not hold their level. Use {remedy}."
        )


def _is_slope(fit: Estimate, names: Any) -> Bools:
    fixed = fit.design.fixed
    return ~np.isin(names, [*fixed.terms.intercepts, *fixed.thresholds])


def _listed(names: Any) -> str:
    return enumerate_few(names.tolist(), 4)
