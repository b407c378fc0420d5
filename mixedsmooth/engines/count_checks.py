"""Whether counts vary more, or have more zeros, than their fitted family allows.

Each row is compared with its distribution at its predicted random effects. Those have been fitted
to it, so the check of spread errs towards finding nothing. They are also shrunk, which in small
clusters expects too few zeros. So the zeros must exceed the population's expectation as well.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.families.normal import hermite_rule
from mixedsmooth.families.parameter import Values
from mixedsmooth.solver.linear_map import LinearMap

_OVERDISPERSED, _MORE_ZEROS = 1.3, 1.1  # ratios under which the excess matters little
_BEYOND_CHANCE = 3.0  # standard errors
_LARGEST_SQUARE = 100.0  # so that one outlier cannot hide the rest, by swelling the error
_ROUGH_EDF, _ROWS_FOR_EDF = 20, 10  # a rough curve has more edf, and fewer rows for each
_NODES = 20


class Check(NamedTuple):
    """A total beside what the family expects, their gap in standard errors, and any remedy."""

    observed: float
    expected: float
    statistic: float
    remedy: str


def _predictors(working: WorkingModel, eta: Floats) -> tuple[Floats, Values]:
    """Return the mean's η, and the family's parameters in each row."""
    engine: Any = working.engine
    each = eta.reshape(-1, len(engine.model.outcome))
    return engine.model.family.link.inside(each[0]), engine.values_given(each[1:])


def _zero_sums(model: Any, chances: Floats) -> Floats:
    cases = model.rows.weights
    observed, expected = cases @ (model.outcome == 0), cases @ chances
    return np.array([observed, expected, observed - expected, cases @ (chances * (1 - chances))])


def _chance_of_zero(family: Any, eta: Floats, values: Values) -> Floats:
    return family.chances(np.zeros(len(eta)), np.ones(len(eta)), eta, values)[1]


def count_sums(fit: LinearMap, working: WorkingModel) -> Floats:
    """Return a line for the squared Pearson residuals, and one for the zeros.

    Each has the observed and the expected total, their gap, and that gap's variance.
    """
    model: Any = working.engine.model
    family, y, eta, sums = model.family, model.outcome, working.eta, np.zeros((2, 4))
    if not (family.is_count or family.overdispersion_remedy(y)):
        return sums
    if model.random:
        eta = eta + fit.covariance.random_part(working.scores_for_effects(fit))
    eta, values = _predictors(working, eta)
    # A count's weight is its number of cases, and a share's is its number of trials.
    ones, weights = np.ones(len(y)), model.rows.weights
    cases, trials = (weights, ones) if family.is_count else (ones, weights)
    variances = np.maximum(family.variance(trials, eta, values), 1e-300)
    squares = (y - family.expectation(eta, values)) ** 2 / variances
    excess = np.minimum(squares, _LARGEST_SQUARE) - 1
    sums[0] = cases @ squares, cases.sum(), cases @ excess, cases @ excess**2
    if family.is_count:
        sums[1] = _zero_sums(model, _chance_of_zero(family, eta, values))
    return sums


def population_zero_sums(fit: LinearMap, working: WorkingModel) -> Floats:
    """Return the line of `count_sums` for the zeros, with the random effects integrated out."""
    model: Any = working.engine.model
    family, (eta, values) = model.family, _predictors(working, working.eta)
    variances = working.layout.marginal.random_variances(working.parameters)
    deviations = np.sqrt(variances[: len(eta)])  # the mean's rows come first
    chances = np.zeros(len(eta))
    for x, mass in zip(*hermite_rule(_NODES), strict=True):
        chances += mass * _chance_of_zero(family, family.link.inside(eta + x * deviations), values)
    return _zero_sums(model, chances)


def _statistics(sums: Floats) -> Floats:
    return sums[:, 2] / np.sqrt(np.maximum(sums[:, 3], 1e-300))


def _are_excessive(sums: Floats) -> Bools:
    matters = sums[:, 0] > np.array([_OVERDISPERSED, _MORE_ZEROS]) * sums[:, 1]
    return matters & (_statistics(sums) > _BEYOND_CHANCE)


def _rough_curve(fit: Any) -> str | None:
    """Return a curve so rough that it may be following the spread that the family lacks."""
    if not fit.model.family.overdispersion_remedy(fit.model.outcome):
        return None
    chosen = (curve.label for curve in fit.design.fixed.curves if fit.was_chosen(curve.label))
    most = max(_ROUGH_EDF, fit.model.tally.rows / _ROWS_FOR_EDF)
    return next((label for label in chosen if fit.edf_terms[label] > most), None)


def count_checks(fit: Any, only_remedies: bool = False) -> dict[str, Check]:
    """Return those of the checks of "dispersion" and "zeros" that suit an `Estimate`.

    If `only_remedies` are wanted, the figures of a check that finds nothing are left rough.
    """
    family, sums = fit.model.family, fit.map.sum(count_sums, fit.working).copy()
    if fit.model.random and family.is_count and (_are_excessive(sums)[1] or not only_remedies):
        population = fit.map.sum(population_zero_sums, fit.working)
        sums[1] = population if population[1] > sums[1, 1] else sums[1]
    is_spread, has_zeros = _are_excessive(sums)
    wider = family.overdispersion_remedy(fit.model.outcome) or "dispersion=, or a richer mean"
    more_zeros = (
        "more terms for the zeros"
        if {"zero", "hurdle"} & {*family.parts}
        else "zero='1' or hurdle='1'"
    )
    if is_spread and not family.has_error_variance:  # which may account for the zeros too
        more_zeros = f"{wider} and, if they are still too many, {more_zeros}"
    remedies = wider if is_spread or _rough_curve(fit) else "", more_zeros if has_zeros else ""
    lines = zip(["dispersion", "zeros"], sums, _statistics(sums), remedies, strict=True)
    return {name: Check(sums[0], sums[1], z, remedy) for name, sums, z, remedy in lines if sums[3]}


def count_warnings(fit: Any) -> Iterator[MixedSmoothWarning]:
    """Warn of overdispersion that makes standard errors too small, and of too many zeros."""
    family, checks = fit.model.family, count_checks(fit, only_remedies=True)
    spread, zeros = checks.get("dispersion"), checks.get("zeros")
    excess = ""
    if zeros and zeros.remedy:
        excess = (
            f" It has {zeros.observed:,.0f} zeros, where the fit expects {zeros.expected:,.0f}. "
            f"For those, try {zeros.remedy}."
        )
    if spread and (label := _rough_curve(fit)):
        yield MixedSmoothWarning(
            f"{label} has {fit.edf_terms[label]:.0f} degrees of freedom, and may be following a "
            f"response that varies more than a {family.name} one. Try {spread.remedy}, or fix its "
            f"edf.{excess}"
        )
    elif spread and spread.remedy and not family.has_error_variance:
        yield MixedSmoothWarning(
            f"The response varies {spread.observed / spread.expected:.2g} times as much as a "
            f"{family.name} one, so model-based standard errors are too small, and chosen curves "
            f"too rough. Use {spread.remedy}, or se='robust'.{excess}"
        )
    elif excess:
        yield MixedSmoothWarning(f"The response has too many zeros for this fit.{excess}")
