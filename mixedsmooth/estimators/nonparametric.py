"""The efficient estimator of Cheng, Honda and Li, section 3.1: GLS at a smoothed covariance."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from mixedsmooth.covariance import COVARIANCES
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.request import Request
from mixedsmooth.estimators.covariance_functions import SmoothingSteps
from mixedsmooth.estimators.estimator import ClusterEstimator, FitMean
from mixedsmooth.estimators.smoothed import BANDWIDTHS
from mixedsmooth.model.model import Model
from mixedsmooth.options import require_choice, require_column_name, require_flag, require_number

_MOST_ROUNDS = 50
_SETTLED = 1e-4  # of the largest variance


@COVARIANCES.add
@dataclass(frozen=True, repr=False)
class Nonparametric(ClusterEstimator):
    """Smooth functions of time for the variance and the covariance, estimated from residuals.

    Parameters
    ----------
    time : the column of times; dates and durations count in days
    h_mean, h_variance, h_covariance : the half-widths of the Epanechnikov windows that smooth the
        mean, the squared residuals and their products. None chooses by cross-validation.
    min_eigenvalue : components of the covariance with no more variance than this are dropped
    residuals : "local" re-estimates the curves in `time` by local lines; "spline" does not
    iterate : repeat, with the coefficients that the last covariance gave, until it settles
    """

    time: str
    _: KW_ONLY
    h_mean: float | None = None
    h_variance: float | None = None
    h_covariance: float | None = None
    min_eigenvalue: float = 0
    residuals: str = "local"
    iterate: bool = False

    def __post_init__(self) -> None:
        require_column_name("time", self.time)
        for option in BANDWIDTHS:
            if (h := getattr(self, option)) is not None:
                require_number(option, h, lambda value: 0 < value < math.inf, "a positive number")
        wanted = "zero or a positive number"
        require_number("min_eigenvalue", self.min_eigenvalue, lambda x: 0 <= x < math.inf, wanted)
        require_choice("residuals", self.residuals, ["local", "spline"])
        require_flag("iterate", self.iterate)

    def columns(self) -> tuple[str, ...]:
        return (self.time,)

    def variance_columns(self) -> tuple[str, ...]:
        return (self.time,)

    def includes_intercept(self) -> bool:
        return True

    def estimate(self, model: Model, request: Request, fit_mean: FitMean) -> Estimate:
        """Smooth the residuals of a fit under independence, and refit at that covariance."""
        self.require_suits(model)
        steps, splines, fixed = SmoothingSteps(model, self), model.with_stand_ins(), model.fixed
        # Local lines replace the curves in time, so a rough fit of those will do.
        is_rough = self.residuals == "local" and fixed.curves_in(self.time) == fixed.curves
        rough = replace(request, select="reml" if is_rough else "auto")
        smoothed, failure = (
            steps.after(fit_mean(splines.with_covariance(Independence()), rough)),
            None,
        )
        for _ in range(_MOST_ROUNDS if self.iterate else 0):
            last, smoothed = (
                smoothed,
                steps.after(fit_mean(splines.with_covariance(smoothed), rough)),
            )
            old, new = (
                each.surface_at(each.nodes) + np.diag(each.noise) for each in (last, smoothed)
            )
            if np.abs(new - old).max() < _SETTLED * new.max():
                break
        else:
            failure = (
                f"the covariance was still changing after {_MOST_ROUNDS} rounds. Use iterate=False"
            )
        fit = fit_mean(model.with_covariance(smoothed), request)
        return replace(fit, failure=failure) if self.iterate and failure else fit
