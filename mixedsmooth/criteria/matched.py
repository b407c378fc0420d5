"""The conditional logistic likelihood of matched sets, with any number of cases in each.

It is equation (1) of Lin and Carroll (2006, JRSS B).
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.criteria.protocol import Clusters, Criterion
from mixedsmooth.data.groups import Groups


class Conditioned:
    """Independent events with log odds `eta`, of shape (sets, rows), given each set's total.

    A constant in a set changes nothing, so one is added that makes its total likely. The sums over
    all the ways to reach it are then probabilities, and cannot overflow.

    Attributes
    ----------
    ahead : for each row and each count among the rows before it, the chance of reaching the total
    """

    def __init__(self, eta: Floats, totals: Floats) -> None:
        size, totals = eta.shape[1], np.rint(totals).astype(int)
        ranked = np.sort(eta, axis=1)
        sets = np.arange(len(eta))
        shift = -(ranked[sets, np.maximum(size - totals - 1, 0)] + ranked[sets, -totals]) / 2
        for _ in range(50):
            chances = special.expit(eta + shift[:, None])
            excess = chances.sum(axis=1) - totals
            if not np.abs(excess).max() > 1:
                break
            shift -= np.clip(excess / (1 + np.sum(chances * (1 - chances), axis=1)), -1, 1)
        self.eta = eta + shift[:, None]
        self._event, self._none = special.expit(self.eta).T, special.expit(-self.eta).T
        self.ahead = np.zeros((size + 1, len(eta), totals.max() + 2))
        self.ahead[size, sets, totals] = 1.0
        for row in reversed(range(size)):
            self.ahead[row] = self._none[row, :, None] * self.ahead[row + 1]
            self.ahead[row, :, :-1] += self._event[row, :, None] * self.ahead[row + 1, :, 1:]
        self.chance = self.ahead[0, :, 0]

    def moments(self, pairs: bool) -> tuple[Floats, Floats]:
        """Return each row's chance of being a case and, with `pairs`, each pair's (lower half)."""
        size, sets = self._event.shape
        tracked = size if pairs else 0
        singles, both = np.empty((sets, size)), np.zeros((sets, size, tracked))
        # The counts so far: first with no condition, then with each earlier row a case.
        behind = np.zeros((1 + tracked, *self.ahead.shape[1:]))
        behind[0, :, 0] = 1 / self.chance
        for row in range(size):
            known = behind[: row + 1]
            as_case = self._event[row, :, None] * known[:, :, :-1]
            chances = np.einsum("jna,na->nj", as_case, self.ahead[row + 1, :, 1:])
            singles[:, row] = chances[:, 0]
            known *= self._none[row, :, None]
            known[:, :, 1:] += as_case
            if pairs:
                both[:, row, :row], behind[row + 1, :, 1:] = chances[:, 1:], as_case[0]
        return singles, both


def case_chances(eta: Floats, sets: Groups, totals: Floats) -> Floats:
    """Return each row's chance of being a case, given the number of cases in its set."""
    chances = np.empty(len(eta))
    for rows in sets.batches():
        chances[rows] = Conditioned(eta[rows], totals[sets.codes[rows[:, 0]]]).moments(False)[0]
    return chances


class ConditionalLogistic(Criterion):
    """The log probability that a set's cases are the observed ones, given how many there are."""

    def value(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        given = Conditioned(eta, data.y.sum(axis=1))
        observed = special.log_expit(np.where(data.y > 0, given.eta, -given.eta)).sum(axis=1)
        return observed - np.log(given.chance)

    def gradient(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        return data.y - Conditioned(eta, data.y.sum(axis=1)).moments(pairs=False)[0]

    def hessian(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        singles, both = Conditioned(eta, data.y.sum(axis=1)).moments(pairs=True)
        hessian = np.tril(singles[:, :, None] * singles[:, None], -1) - both
        hessian += hessian.transpose(0, 2, 1)
        np.einsum("njj->nj", hessian)[:] = -hessian.sum(axis=2)
        return hessian
