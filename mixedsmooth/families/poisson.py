"""The Poisson family, and what the other families of counts share with it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.family import Chances, Family, RowDerivatives, Values


class Poisson(Family):
    """The Poisson distribution, whose variance is the mean over the weight."""

    name, wanted, measure = "poisson", "a count, zero or more", "probability"
    is_exponential = is_log_concave = is_orthogonal = True
    has_error_variance = False

    @property
    def is_canonical(self) -> bool:
        return not self.has_error_variance

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        # Measured from the saturated fit, so that large counts keep their digits.
        mean, gap = self.mean(eta), eta - np.log(np.where(y > 0, y, 1.0))
        loglik = weights * (y * gap - (mean - y))
        return RowDerivatives(loglik, weights * (y - mean), weights * mean)

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        return rows.information, rows.information

    def constant(self, y: Floats, weights: Floats, values: Values) -> float:
        return float(weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))

    def quasi_likelihood(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> float:
        saturated = weights @ (special.xlogy(y, y) - y)  # which the usual Σ(y log μ - μ) includes
        return super().quasi_likelihood(y, weights, eta, values) + float(saturated)

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return weights * self.mean(eta)

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return self.mean(eta) ** 2 / self.information(weights, eta, values)

    def _up_to(self, count: Floats, eta: Floats, values: Values) -> Floats:
        """Return P(Y ≤ count)."""
        return special.pdtr(count, self.mean(eta))

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        if np.any(weights != 1):
            return None
        return count_chances(lambda count: self._up_to(count, eta, values), y)

    def is_in_range(self, y: Floats) -> Bools:
        return y >= 0

    def require_possible(self, model: Any) -> None:
        require_whole(model, model.outcome, "For a rate, use an offset")

    def overdispersion_remedy(self, y: Floats) -> str | None:
        return None if self.has_error_variance else "family='negative_binomial'"


def require_whole(model: Any, counts: Floats, remedy: str) -> None:
    """Refuse a `Model` whose `counts` of events are not whole numbers."""
    for row in np.flatnonzero(np.abs(counts - np.rint(counts)) > 0.01)[:1]:
        raise InputError(
            f"{model.response_name} is {model.outcome[row]:g} at the row labelled "
            f"{model.table.index[row]}, which is not a whole number of events. {remedy}. A GEE, "
            "with cluster=, takes any value in range."
        )


def count_chances(up_to: Callable[[Floats], Floats], counts: Floats) -> Chances:
    """Return the `chances` of counts, from their distribution function."""
    counts = np.rint(counts)
    return np.where(counts > 0, up_to(np.maximum(counts - 1, 0)), 0.0), up_to(counts)
