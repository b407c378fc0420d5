"""Student's t family, for a response with outliers (Lange, Little and Taylor 1989, JASA)."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.families.family import Chances, Family, RowDerivatives
from mixedsmooth.families.gaussian import Gaussian
from mixedsmooth.families.links import Identity
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.families.response_model import ResponseModel
from mixedsmooth.families.stirling import log_rising

_QUARTILE = 0.6745  # of the standard normal
_NORMAL = "df is at its bound, infinity: the tails are no heavier than those of family='gaussian'."
_CAUCHY = (
    "df is at its bound, one: the tails are so heavy that the response has no mean, and the fit "
    "describes its median. Look for wrong values, or for many equal ones."
)
_TIES = "scale is at its bound, zero: the fit passes exactly through many rows, as with ties."


class StudentT(Family):
    """The distribution of η + T√(scale/weight), where T is Student's t on `df`."""

    name, links, dispersion = "student_t", (Identity(),), "scale"
    variance_names = ("scale",)
    why_no_gee = "a GEE would use only its mean and variance, and so not resist outliers"

    def level(self, y: Floats, weights: Floats) -> float:
        return float(np.median(y))

    def unit(self, y: Floats) -> float:
        return float(np.median(np.abs(y - np.median(y))) / _QUARTILE or np.std(y))

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        scale = self.unit(np.sqrt(weights) * (y - eta)) ** 2 or 1.0
        return [
            Parameter(
                "scale", scale, 1e-12 * scale, 1e8 * scale, is_dispersion=True, at_lower=_TIES
            ),
            Parameter("df", 10.0, 1.0, 1e7, vast=300.0, at_lower=_CAUCHY, at_upper=_NORMAL),
        ]

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        df, residuals = values["df"], y - eta
        precision = weights / (df * values["scale"])
        squares = precision * residuals**2
        weight = (df + 1) * precision / (1 + squares)
        information = weight * (1 - squares) / (1 + squares)
        return RowDerivatives(-(df + 1) / 2 * np.log1p(squares), weight * residuals, information)

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        of_df = log_rising(np.array(values["df"] / 2), 0.5)[0]
        return of_df + np.log(weights / (2 * np.pi * values["scale"])) / 2

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        df = values["df"]
        return (df + 1) / (df + 3) * weights / values["scale"] * np.ones(eta.shape)

    def dispersion_information(
        self, weights: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        return np.zeros(eta.shape), np.full(eta.shape, values["df"] / (values["df"] + 3) / 2)

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        df = values["df"]
        return np.full(eta.shape, df / (df - 2) if df > 2 else np.inf) * values["scale"] / weights

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        share = special.stdtr(values["df"], (y - eta) * np.sqrt(weights / values["scale"]))
        return share, share

    def contains(self, other: ResponseModel, kind: type | None = None) -> bool:
        return super().contains(other) or super().contains(other, Gaussian)
