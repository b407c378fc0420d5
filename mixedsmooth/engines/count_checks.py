"""Whether counts vary more, or have more zeros, than their fitted family allows.

Each row is compared with its distribution at its predicted random effects. Those have been fitted
to it, so beside a random term the checks err towards finding nothing.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.solver.linear_map import LinearMap

_OVERDISPERSED, _MORE_ZEROS = 1.3, 1.1  # ratios under which the excess matters little
_BEYOND_CHANCE = 3.0  # standard errors
_LARGEST_SQUARE = 100.0  # so that one outlier cannot hide the rest, by swelling the error


class Check(NamedTuple):
    """A total beside what the family expects, their gap in standard errors, and any remedy."""

    observed: float
    expected: float
    statistic: float
    remedy: str


def count_sums(fit: LinearMap, working: WorkingModel) -> Floats:
    """Return a line for the squared Pearson residuals, and one for the zeros.

    Each has the observed and the expected total, their gap, and that gap's variance.
    """
    engine: Any = working.engine
    model, family, eta, sums = engine.model, engine.model.family, working.eta, np.zeros((2, 4))
    y, weights = model.outcome, model.rows.weights
    if not (family.is_count or family.overdispersion_remedy(y)):
        return sums
    if model.random:
        eta = eta + fit.covariance.random_part(working.scores_for_effects(fit))
    eta, values = (
        family.link.inside(eta[: len(y)]),
        engine.values_given(eta.reshape(-1, len(y))[1:]),
    )
    variances = np.maximum(family.variance(weights, eta, values), 1e-300)
    squares = (y - family.expectation(eta, values)) ** 2 / variances
    excess = np.minimum(squares, _LARGEST_SQUARE) - 1
    sums[0] = squares.sum(), len(y), excess.sum(), excess @ excess
    if family.is_count and np.all(weights == 1):
        chances, zeros = family.chances(0 * y, weights, eta, values)[1], np.sum(y == 0)
        sums[1] = zeros, chances.sum(), zeros - chances.sum(), chances @ (1 - chances)
    return sums


def count_checks(fit: Any) -> dict[str, Check]:
    """Return those of the checks of "dispersion" and "zeros" that suit an `Estimate`."""
    family, sums = fit.model.family, fit.map.sum(count_sums, fit.working)
    statistics = sums[:, 2] / np.sqrt(np.maximum(sums[:, 3], 1e-300))
    is_spread, has_zeros = (statistics > _BEYOND_CHANCE) & (
        sums[:, 0] > np.array([_OVERDISPERSED, _MORE_ZEROS]) * sums[:, 1]
    )
    wider = family.overdispersion_remedy(fit.model.outcome) or "dispersion=, or a richer mean"
    more_zeros = (
        "more terms for the zeros"
        if {"zero", "hurdle"} & {*family.parts}
        else "zero='1' or hurdle='1'"
    )
    if is_spread and not family.has_error_variance:  # which may account for the zeros too
        more_zeros = f"{wider} and, if they are still too many, {more_zeros}"
    remedies = wider * bool(is_spread), more_zeros * bool(has_zeros)
    lines = zip(["dispersion", "zeros"], sums, statistics, remedies, strict=True)
    return {name: Check(own[0], own[1], z, remedy) for name, own, z, remedy in lines if own[3]}


def count_warnings(fit: Any) -> Iterator[MixedSmoothWarning]:
    """Warn of overdispersion that makes standard errors too small, and of too many zeros."""
    family, checks = fit.model.family, count_checks(fit)
    spread, zeros = checks.get("dispersion"), checks.get("zeros")
    excess = ""
    if zeros and zeros.remedy:
        excess = (
            f" It has {zeros.observed:,.0f} zeros, where the fit expects {zeros.expected:,.0f}. "
            f"For those, try {zeros.remedy}."
        )
    if spread and spread.remedy and not family.has_error_variance:
        yield MixedSmoothWarning(
            f"The response varies {spread.observed / spread.expected:.2g} times as much as a "
            f"{family.name} one, so model-based standard errors are too small, and chosen curves "
            f"too rough. Use {spread.remedy}, or se='robust'.{excess}"
        )
    elif excess:
        yield MixedSmoothWarning(f"The response has too many zeros for this fit.{excess}")
