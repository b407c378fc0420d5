"""The Poisson family."""

from typing import Any

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.families.family import (
    Chances,
    Family,
    RowDerivatives,
    Values,
    count_chances,
    require_whole,
)


class Poisson(Family):
    """The variance is the mean over the weight."""

    name, wanted, measure = "poisson", "a count, zero or more", "probability"
    is_log_concave = is_orthogonal = True
    has_error_variance = False

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        # Measured from the saturated fit, so that large counts keep their digits.
        mean, gap = self.mean(eta), eta - np.log(np.where(y > 0, y, 1.0))
        return RowDerivatives(
            weights * (y * gap - (mean - y)), weights * (y - mean), weights * mean
        )

    def constant(self, y: Floats, weights: Floats, values: Values) -> float:
        return float(weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return weights * self.mean(eta)

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return self.mean(eta) ** 2 / self.information(weights, eta, values)

    def _up_to(self, count: Floats, eta: Floats, values: Values) -> Floats:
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
