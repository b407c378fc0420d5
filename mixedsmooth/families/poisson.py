"""The Poisson family, and what the other families of counts share with it."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.family import Chances, Family, RowDerivatives
from mixedsmooth.families.links import Log, PositiveIdentity, PositiveLink, SquareRoot
from mixedsmooth.families.parameter import Values


class Poisson(Family):
    """The Poisson distribution, whose variance is the mean over the weight."""

    name, wanted, measure = "poisson", "a count, zero or more", "probability"
    links: ClassVar[tuple[PositiveLink, ...]] = (Log(), PositiveIdentity(), SquareRoot())
    is_exponential = is_orthogonal = is_count = has_case_weights = True
    has_error_variance, zero_parts = False, ("zero", "hurdle")
    link: PositiveLink

    @property
    def is_canonical(self) -> bool:
        return not (self.has_error_variance or self.link.is_bounded)

    @property
    def is_log_concave(self) -> bool:
        return not self.link.is_bounded

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        # Measured from the saturated fit, so that large counts keep their digits.
        mean, gap = self.mean(eta), self.link.log_mean(eta) - np.log(np.where(y > 0, y, 1.0))
        in_log_mean = weights * (y * gap - (mean - y)), weights * (y - mean), weights * mean
        return RowDerivatives(*self.link.chained(eta, in_log_mean))

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        return None if self.link.is_bounded else (rows.information, rows.information)

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        return weights * (special.xlogy(y, y) - y - special.gammaln(y + 1))

    def quasi_likelihood(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> float:
        saturated = weights @ (special.xlogy(y, y) - y)  # which the usual Σ(y log μ - μ) includes
        return super().quasi_likelihood(y, weights, eta, values) + float(saturated)

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return weights * self.mean(eta) * self.link.log_rate(eta) ** 2

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return self.mean(eta) / weights

    def _up_to(self, count: Floats, eta: Floats, values: Values) -> Floats:
        """Return P(Y ≤ count)."""
        return special.pdtr(count, np.maximum(self.mean(eta), 0.0))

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
