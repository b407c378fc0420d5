"""The binomial family, for a binary response or a share of some trials."""

import math
from typing import Any

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.family import Chances, Family, RowDerivatives
from mixedsmooth.families.parameter import Values
from mixedsmooth.families.poisson import count_chances, require_whole
from mixedsmooth.families.probability_links import (
    CLogLog,
    Logit,
    LogProbability,
    ProbabilityLink,
    Probit,
    Risk,
)
from mixedsmooth.families.response_model import ResponseModel
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.elementary import exp_of_minus, log_one_plus


class Binomial(Family):
    """The binomial distribution of a share of successes, whose weight is the number of trials."""

    name, measure, zero_parts = "binomial", "probability", ("zero",)
    links = (Logit(), Probit(), CLogLog(), LogProbability(), Risk())
    wanted = (
        "between 0 and 1. For counts of successes, give their share, with the trials as weights"
    )
    is_exponential = is_orthogonal = True
    has_error_variance, has_trials = False, True
    link: ProbabilityLink

    @property
    def is_canonical(self) -> bool:
        return self.link == Logit()

    @property
    def is_log_concave(self) -> bool:
        return not self.link.is_bounded  # at whose edge the expected information holds a fit back

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        if self.link == Logit():
            return logit_derivatives(y, weights, eta)
        events, others = weights * y, weights * (1 - y)
        (a, b, c), (d, e, f) = self.link.log_event(eta), self.link.log_no_event(eta)
        loglik = events * a + others * d
        return RowDerivatives(loglik, events * b - others * e, events * c + others * f)

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        if self.link != Logit():
            return None
        mean, information = y - rows.score / weights, rows.information
        return information * (1 - 2 * mean), information * (1 - 6 * information / weights)

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        is_mixed, ways = (y > 0) & (y < 1), np.zeros(len(y))  # otherwise there is one way
        y, weights = y[is_mixed], weights[is_mixed]
        ways[is_mixed] = -special.betaln(weights * y + 1, weights * (1 - y) + 1) - np.log1p(weights)
        return ways

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        if self.link == Logit():
            small = np.exp(-np.abs(eta))
            return weights * small / (1 + small) ** 2
        return weights * self.link.log_event(eta)[1] * self.link.log_no_event(eta)[1]

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return np.exp(self.link.log_event(eta)[0] + self.link.log_no_event(eta)[0]) / weights

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        if not np.allclose([weights, y * weights], np.rint([weights, y * weights]), 0, 0.01):
            return None
        trials, mean = np.rint(weights).astype(int), np.clip(self.mean(eta), 0, 1)
        if np.all(trials == 1):
            return binary_chances(y, mean)
        return count_chances(lambda k: special.bdtr(k, trials, mean), y * weights)

    def chances_from_mean(self, y: Floats, weights: Floats, eta: Floats) -> Chances:
        return self.chances(y, weights, eta, {}) if np.all(weights == 1) else None

    def is_in_range(self, y: Floats) -> Bools:
        return (y >= 0) & (y <= 1)

    def require_possible(self, model: Any) -> None:
        y = model.outcome
        successes = np.where((y == 0) | (y == 1), y, y * model.rows.weights)
        require_whole(model, successes, "Give the trials as weights")

    def overdispersion_remedy(self, y: Floats) -> str | None:
        return None if np.isin(y, [0, 1]).all() else "a random intercept for each row"

    def bind(self, model: Any) -> ResponseModel:
        super().bind(model)
        require_mixed_groups(model, "both outcomes", among=[0, 1])
        return self


def require_mixed_groups(model: Any, wanted: str, among: Any = None) -> None:
    """Refuse a grouping in which each group has one response, that being `among` any given.

    Nothing would then bound the likeness of a group's rows.
    """
    y = model.outcome
    groupings = [term.levels for term in model.random if (term.matrix == 1).all(axis=0).any()]
    if model.covariance.includes_intercept() and model.clusters.sizes.max() > 1:
        groupings.append(model.clusters)
    for groups in groupings if np.ptp(y) else ():
        firsts = y[groups.first_rows]
        if np.array_equal(y, firsts[groups.codes]) and (not among or np.isin(firsts, among).all()):
            raise InputError(
                f"No level of {groups.name!r} has {wanted} of {model.response_name}, so the "
                "variation between them cannot be estimated. Leave out that random term or "
                f"correlation; for robust errors, give cluster={groups.name!r}."
            )


def binary_chances(y: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Return P(Y < y) and P(Y ≤ y) for a binary response."""
    return (1 - mean) * y, 1 - mean * (1 - y)


def logit_derivatives(y: Floats, weights: Floats, eta: Floats) -> RowDerivatives:
    """Return the derivatives under the logit link, with one exponential for both outcomes."""
    if not y.shape == weights.shape == eta.shape[-1:]:
        y, weights, eta = map(np.array, np.broadcast_arrays(y, weights, eta))
    flat = [np.require(array, float, ["C", "W"]).ravel() for array in (y, weights, eta)]
    return RowDerivatives(*_logit_parts(*flat).reshape(3, *eta.shape))


@compiled
def _logit_parts(y: Floats, weights: Floats, eta: Floats) -> Floats:
    """Return the derivatives for each of some sets of η, which lie end to end."""
    parts = np.empty((3, len(eta)))
    for start in range(0, len(eta), max(len(y), 1)):
        run = slice(start, start + len(y))
        predictors, loglik, score, information = (
            eta[run],
            parts[0, run],
            parts[1, run],
            parts[2, run],
        )
        for row in range(len(y)):
            small = exp_of_minus(abs(predictors[row]))
            larger = 1 / (1 + small)
            smaller = small * larger
            # The share of the trials that had the less likely outcome, and that outcome's side.
            side = math.copysign(1.0, -predictors[row])
            surprises = (1 - side) / 2 + side * y[row]
            loglik[row] = -weights[row] * (log_one_plus(small) + surprises * abs(predictors[row]))
            score[row] = weights[row] * side * (surprises - smaller)
            information[row] = weights[row] * smaller * larger
    return parts
