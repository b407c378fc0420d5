"""Warnings that some coefficients' tests cannot be trusted, each with its cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import enumerate_few
from mixedsmooth.inference.reference import Reference
from mixedsmooth.linalg.symmetric import root_of
from mixedsmooth.solver.deletion import why_not_left_out

# A fit with more clusters, or levels, than these leaves the checks until its tests are asked for.
_FOR_SANDWICH, _FOR_GAUSSIAN, _FOR_LINK = 100, 8, 10
_FEWEST_DF = 4.0
_LEAST_SHARE = 0.8  # of the variance; with less, a 5% test rejects over 8% of the time
_VANISHED = 1e-10


def is_checked_at_once(fit: Estimate, kind: str) -> bool:
    """Say whether the clusters are so few that the fit itself should look for trouble."""
    if kind != "model":
        return fit.map.n_clusters < _FOR_SANDWICH
    return _fewest_levels(fit) < (_FOR_GAUSSIAN if fit.engine.is_linear else _FOR_LINK)


def _fewest_levels(fit: Estimate) -> float:
    return min(fit.model.tally.levels.values(), default=np.inf)


def about_tests(fit: Estimate, reference: Reference, covariance: Floats) -> Iterator[str]:
    """Yield the warnings, given the `covariance` of the params."""
    (names, rows), kind = fit.design.parametric(), reference.uncertainty.kind
    if not names or fit.has_diverged or fit.engine.is_exact or kind == "bootstrap":
        return
    df, covariance = reference.of_params[: len(names)], covariance[: len(names), : len(names)]
    is_open = np.array(names) != "Intercept"  # those that a warning may still be about

    def named(is_doubtful: Bools) -> str:
        chosen = is_doubtful & is_open
        is_open[chosen] = False
        return enumerate_few(np.array(names)[chosen].tolist(), 4)

    if kind == "model":
        if is_checked_at_once(fit, kind) and (which := named(df < 2 * _FEWEST_DF - 2)):
            remedy = "df='kenward-roger'" if fit.engine.is_linear else "more levels"
            yield (
                f"With only {_fewest_levels(fit)} levels in a grouping, the tests of {which} rest "
                "on a variance that has few degrees of freedom. Unless the design is balanced and "
                f"Gaussian, their p-values are rough. A safer test needs {remedy}."
            )
        return
    if "jackknife" not in fit.error_kinds or not np.isfinite(covariance).all():
        return
    by_model, count = rows @ fit.map.model_covariance(rows.T.toarray()), fit.map.n_clusters
    is_open[:] = True
    if which := named(covariance.diagonal() < _VANISHED * by_model.diagonal()):
        yield (
            f"The sandwich is zero for {which}, because the clusters' residuals say nothing of it. "
            "Those standard errors and p-values are wrong. Use se='model'."
        )
    elif root_of(covariance, _VANISHED).shape[1] < len(names):
        yield (
            f"The sandwich is singular: {count} clusters do not show the error in every "
            f"combination of the {len(names)} coefficients, so some contrasts would look exact. "
            "Use se='model', or fewer terms."
        )
    is_open &= np.array(names) != "Intercept"
    is_small = reference.expected_shares() < _LEAST_SHARE
    if kind == "robust" and is_small.any() and why_not_left_out(fit.map):
        return  # which has a warning of its own
    if which := named(is_small):
        remedy = "se='model', or merge rare levels" if kind == "cr2" else "se='cr2'"
        yield (
            f"Too few clusters bear on {which} for this sandwich, which is expected to be over a "
            f"tenth too small there. Use {remedy}."
        )
    if which := named(df < _FEWEST_DF):
        yield (
            f"Too few clusters bear on {which}: the sandwich has under {_FEWEST_DF:g} degrees of "
            "freedom, where its tests may not hold their level. Use se='model' with a covariance "
            "that suits the data, or merge rare levels."
        )
