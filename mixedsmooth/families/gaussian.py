"""The Gaussian family."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.family import Chances, Family, RowDerivatives
from mixedsmooth.families.links import Identity, Log
from mixedsmooth.families.parameter import Parameter, Values


class Gaussian(Family):
    """The normal distribution, whose variance is the scale over the weight."""

    name, links, variance_names = "gaussian", (Identity(), Log()), ("scale", "nugget")
    is_exponential = is_orthogonal = has_normal_residuals = True
    dispersion = "scale"

    @property
    def _is_linear(self) -> bool:
        return self == Gaussian(Identity())

    @property
    def is_quadratic(self) -> bool:
        return self.link == Identity()

    is_log_concave = is_quadratic

    @property
    def label(self) -> str:
        return self.name if self._is_linear else super().label

    def heading(self, covariance: str) -> dict[str, str]:
        linear = {"Errors": f"Gaussian, {covariance}"}
        return linear if self._is_linear else super().heading(covariance)

    def require_linear(self, refusal: InputError) -> None:
        if not self._is_linear:
            raise refusal

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        scale = float(np.mean(weights * (y - self.mean(eta)) ** 2)) or 1.0
        return [Parameter("scale", scale, 1e-11 * scale, 1e11 * scale, is_dispersion=True)]

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        precision, residuals = weights / values["scale"], y - self.mean(eta)
        rates = self.link.derivative(eta)
        score = precision * residuals * rates
        information = precision * rates**2 - (0.0 if self.is_quadratic else score)
        return RowDerivatives(-precision * residuals**2 / 2, score, information)

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        return np.log(weights / (2 * np.pi * values["scale"])) / 2

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return weights / values["scale"] * self.link.derivative(eta) ** 2

    def dispersion_information(
        self, weights: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        return np.zeros(eta.shape), np.full(eta.shape, 0.5)

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return values["scale"] / weights * np.ones(eta.shape)

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        share = special.ndtr((y - self.mean(eta)) * np.sqrt(weights / values["scale"]))
        return share, share
