"""The cumulative link model for ordered categories (McCullagh 1980, JRSS B).

P(Y ≤ k) is F(τ_k - η). In a fit, η keeps its intercept and the threshold nearest the median is held
at zero, so the parameters are the gaps between neighbours. Users see τ_k less the intercept.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.families.binomial import logit_derivatives, require_mixed_groups
from mixedsmooth.families.family import Average, Chances, Family, RowDerivatives
from mixedsmooth.families.links import Between, Link
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.families.probability_links import CLogLog, Logit, ProbabilityLink, Probit
from mixedsmooth.families.response_model import ResponseModel
from mixedsmooth.records import Record

_MOST_CATEGORIES = 101
_LONG_GAP = 4  # numbers that no row has, between two categories
_WIDEST_GAP = 60.0
_SEPARATED = (
    "there is separation. The terms tell some categories apart without error, so the thresholds "
    "are infinitely far apart. Merge those categories, or simplify the terms"
)


@dataclass(frozen=True)
class Ordinal(Family):
    """The distribution of a category, which says between which thresholds η plus an error lies.

    Attributes
    ----------
    categories, scores : every category, and the number that stands for it in the response
    is_chosen : for each of those, whether any row has it. The rest get no threshold.
    anchor : the place of the threshold that is held at zero
    """

    name, links, measure = "ordinal", (Logit(), Probit(), CLogLog()), "probability"
    wanted = "a whole number, or an ordered categorical"
    has_categories = has_case_weights = is_log_concave = True
    has_plain_mean = has_error_variance = has_kernels = fits_partitions = False
    why_no_gee = "its categories have no variance function"
    link: ProbabilityLink
    categories: tuple[Any, ...] = field(default=(), compare=False)
    scores: tuple[float, ...] = field(default=(), compare=False)
    is_chosen: tuple[bool, ...] = field(default=(), compare=False)
    anchor: int = field(default=0, compare=False)

    # The categories and their thresholds

    def bind(self, model: Any) -> ResponseModel:
        super().bind(model)
        y, chosen = model.outcome, np.unique(model.outcome)
        if len(chosen) > _MOST_CATEGORIES:
            raise InputError(
                f"{model.response_name} has {len(chosen):,} categories; the limit is "
                f"{_MOST_CATEGORIES}. Merge some, or use a family for counts or measurements."
            )
        require_mixed_groups(model, "two categories")
        scores = model.scores or {int(score): score for score in chosen}
        bound = replace(self, categories=(*scores,), scores=(*scores.values(),))
        bound = replace(bound, is_chosen=(*np.isin(bound.scores, chosen),))
        shares = bound._cumulative_shares(y, model.rows.weights)
        return replace(bound, anchor=int(np.argmin(np.abs(shares - 0.5))) if len(shares) else 0)

    def record(self) -> Record:
        learnt = ("categories", "scores", "is_chosen", "anchor")
        return {name: getattr(self, name) for name in learnt}

    def is_in_range(self, y: Floats) -> Bools:
        return y == np.rint(y)

    def notes(self, response: str) -> Iterator[str]:
        pairs = zip(self.categories, self.is_chosen, strict=True)
        unchosen = [category for category, is_chosen in pairs if not is_chosen]
        steps = np.diff(self.scores).astype(int)
        if self.categories == self.scores and (step := int(np.gcd.reduce(steps))):
            for low, high in pairwise(self.categories):
                gap = range(int(low) + step, int(high), step)
                unchosen += gap if len(gap) < _LONG_GAP else []
                if len(gap) >= _LONG_GAP:
                    yield (
                        f"The categories of {response} jump from {low} to {high}. If one is a "
                        "code for a missing value, replace it with NaN."
                    )
        numbers = pd.to_numeric(pd.Index(self.categories, dtype=object), errors="coerce")
        if not numbers.hasnans and numbers.tolist() != [*self.scores]:
            yield (
                f"The categories of {response} are not increasing whole numbers, so its "
                "predictions and means count them as 1, 2 and so on, in their order."
            )
        if unchosen:
            yield (
                f"No row of {response} has the category {enumerate_few(unchosen)}, which so has "
                "no threshold and a probability of zero."
            )

    @property
    def _chosen_scores(self) -> Floats:
        return np.compress(self.is_chosen, self.scores)

    def _places(self, y: Floats) -> Ints:
        return np.searchsorted(self._chosen_scores, y)

    def _cumulative_shares(self, y: Floats, weights: Floats) -> Floats:
        return np.cumsum(np.bincount(self._places(y), weights))[:-1] / weights.sum()

    @property
    def _labels(self) -> list[str]:
        pairs = zip(self.categories, self.is_chosen, strict=True)
        return [str(category) for category, is_chosen in pairs if is_chosen]

    @property
    def threshold_names(self) -> list[str]:
        return [f"{low}|{high}" for low, high in pairwise(self._labels)]

    @property
    def _gap_names(self) -> list[str]:
        return [f"The width of category {label}" for label in self._labels[1:-1]]

    def level(self, y: Floats, weights: Floats) -> float:
        return -self.link(self._cumulative_shares(y, weights)[self.anchor])

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        gaps = np.diff([*map(self.link, self._cumulative_shares(y, weights))])
        pairs = zip(self._gap_names, gaps, strict=True)
        return [Parameter(name, gap, 1e-9, _WIDEST_GAP, diverged=_SEPARATED) for name, gap in pairs]

    def components(self, values: Values) -> dict[str, float]:
        return {}

    def thresholds(self, values: Values) -> Floats:
        thresholds = np.cumsum([0.0, *(values[name] for name in self._gap_names)])
        return thresholds - thresholds[self.anchor]

    # The likelihood

    def _of_category(
        self, places: Ints, eta: Floats, values: Values
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return log P, its derivatives in the upper and the lower threshold, and the information.

        P is F(a) - F(b). That is F(a){1 - F(b)}(1 - ρ), for the ratio ρ of the odds of F at b and
        at a, in which form neither tail loses digits.
        """
        thresholds = self.thresholds(values)
        has_upper, has_lower = places < len(thresholds), places > 0
        upper, lower = (thresholds.take(index, mode="clip") for index in (places, places - 1))
        if self.link == Logit():  # then ρ is free of η, and the rest is two binary responses
            ratio = np.where(has_upper & has_lower, lower - upper, -np.inf)
            share = -np.expm1(ratio)
            odds = np.exp(ratio) / share
            below = logit_derivatives(np.ones(len(places)), 1.0 * has_upper, upper - eta)
            above = logit_derivatives(np.zeros(len(places)), 1.0 * has_lower, lower - eta)
            loglik, information = below[0] + above[0] + np.log(share), below[2] + above[2]
            return loglik, below.score + odds, above.score - odds, information
        (high, not_high), (low, not_low) = self.link.both(upper - eta), self.link.both(lower - eta)
        ratio = low[0] - not_low[0] - high[0] + not_high[0]
        ratio = np.where(has_upper & has_lower, ratio, -np.inf)
        share = np.maximum(-np.expm1(ratio), 1e-100)
        odds, high_slope, low_slope = (
            np.exp(ratio) / share,
            high[1] + not_high[1],
            low[1] + not_low[1],
        )
        bend = high[2] - not_high[2] - low[2] + not_low[2] + (high_slope - low_slope) ** 2 / share
        return (
            has_upper * high[0] + has_lower * not_low[0] + np.log(share),
            has_upper * high[1] + odds * high_slope,
            -(has_lower * not_low[1] + odds * low_slope),
            has_upper * high[2] + has_lower * not_low[2] + odds * bend,
        )

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        loglik, in_upper, in_lower, information = self._of_category(self._places(y), eta, values)
        score = -weights * (in_upper + in_lower)
        return RowDerivatives(weights * loglik, score, weights * information)

    def parameter_scores(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, average: Average
    ) -> dict[str, Floats]:
        """A gap moves every threshold that lies beyond it from the anchor."""
        places, scores = self._places(y), {}
        in_upper, in_lower = map(average, self._of_category(places, eta, values)[1:3])
        for place, name in enumerate(self._gap_names, 1):
            raised = (places >= place) * in_upper + (places > place) * in_lower
            moved = raised - (in_upper + in_lower) * (place <= self.anchor)
            scores[name] = weights * values[name] * moved
        return scores

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        total = np.zeros(eta.shape)
        for place in range(len(self._labels)):
            places = np.full(eta.shape[-1], place)
            loglik, in_upper, in_lower, _ = self._of_category(places, eta, values)
            total += np.exp(loglik) * (in_upper + in_lower) ** 2
        return weights * total

    # The distribution

    def _up_to(self, eta: Floats, values: Values) -> Floats:
        """Return P(Y ≤ k) for all but the last category, along a new first axis."""
        return self.link.inverse(np.subtract.outer(self.thresholds(values), eta))

    def probabilities(self, eta: Floats, values: Values) -> Floats:
        """Return each row's chance of every one of the `categories`, which come first."""
        chances = np.zeros((len(self.categories), len(eta)))
        for place, category in enumerate(np.flatnonzero(self.is_chosen)):
            chances[category] = np.exp(self._of_category(np.full(len(eta), place), eta, values)[0])
        return chances

    @property
    def mean_link(self) -> Link:
        return Between(*self._chosen_scores[[0, -1]])

    def expectation(self, eta: Floats, values: Values) -> Floats:
        scores = self._chosen_scores
        return scores[-1] - np.tensordot(np.diff(scores), self._up_to(eta, values), 1)

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        gaps = np.subtract.outer(self.scores, self.expectation(eta, values))
        return np.sum(self.probabilities(eta, values) * gaps**2, axis=0) / weights

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        places, thresholds = self._places(y), self.thresholds(values)
        below, up_to = (
            self.link.inverse(thresholds.take(index, mode="clip") - eta)
            for index in (places - 1, places)
        )
        return below * (places > 0), np.where(places < len(thresholds), up_to, 1.0)
