"""The Gaussian family."""

from collections.abc import Sequence

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.family import Family, Parameter, RowDerivatives, Values
from mixedsmooth.families.links import Identity


class Gaussian(Family):
    """The normal distribution, whose variance is the scale over the weight."""

    name, links, variance_names = "gaussian", (Identity(),), ("scale", "nugget")
    is_exponential = is_log_concave = is_orthogonal = has_normal_residuals = True
    label = "gaussian"

    def heading(self, covariance: str) -> dict[str, str]:
        return {"Errors": f"Gaussian, {covariance}"}

    def require_linear(self, refusal: InputError) -> None:
        if self.link != Identity():
            raise refusal

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        scale = float(np.mean(weights * (y - eta) ** 2))
        return [Parameter("scale", scale, 1e-11 * scale, 1e11 * scale, is_dispersion=True)]

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        precision = self.information(weights, eta, values)
        loglik = (np.log(precision / (2 * np.pi)) - precision * (y - eta) ** 2) / 2
        return RowDerivatives(loglik, precision * (y - eta), precision)

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return weights / values["scale"] * np.ones(eta.shape)

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return 1 / self.information(weights, eta, values)
