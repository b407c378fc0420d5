"""Generalised least squares at a covariance that is smoothed from residuals.

This is the efficient estimator in section 3.1 of Cheng, Honda and Li (2015, arXiv:1501.00538).
"""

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
from mixedsmooth.smoothers.windowed import require_bandwidth

_MOST_ROUNDS = 50
_UNSETTLED = f"the covariance was still changing after {_MOST_ROUNDS} rounds. Use iterate=False"
_SETTLED = 1e-4  # of the largest variance


@COVARIANCES.add
@dataclass(frozen=True, repr=False)
class Nonparametric(ClusterEstimator):
    """Smooth functions of time for the variance and the covariance, estimated from residuals.

    The mean is fitted under independence, the squares and products of its residuals are smoothed,
    and the mean is fitted again with that covariance held. It needs a Gaussian response and
    `cluster`, and allows no random term. `Result.covariance_function` gives the functions.

    Parameters
    ----------
    time : str
        The column of times. Dates and durations count in days.
    h_mean : float, optional
        The half-width of the Epanechnikov window in which the curves in `time` are re-estimated.
        By default it is chosen by leaving out one cluster at a time.
    h_variance : float, optional
        The half-width of the window that smooths the squared residuals. By default it is chosen by
        leaving out one cluster at a time.
    h_covariance : float, optional
        The half-width of the window that smooths the products of two residuals of a cluster. By
        default it is chosen by five-fold cross-validation over clusters.
    min_eigenvalue : float, default 0
        Components of the covariance with no more variance than this, in the response's units, are
        dropped. The default keeps those with a positive variance.
    residuals : {"local", "spline"}, default "local"
        "local" re-estimates the curves in `time` by local lines before taking residuals. "spline"
        keeps those of the first fit, which is the paper's crude variant.
    iterate : bool, default False
        Whether to repeat, at the same bandwidths and with the coefficients that the last
        covariance gave, until it settles. By default the covariance is estimated once.

    Raises
    ------
    InputError
        If an option has an invalid value.

    Notes
    -----
    The paper takes twice `h_mean` for `h_covariance`. Four things are added to its recipe:

    - Its blocks can be indefinite. So σ²(t) is raised where it must be to keep the white noise,
      σ²(t) - σ(t, t), at 10% of it. Where there is less noise than that, model-based errors are too
      large. The default is the sandwich, and the summary says how often the floor is reached.
    - A local line through the squares can dip below zero. It is kept above a quarter of their mean
      in a window 0.4 times as wide.
    - A window for the products widens until its plane is at least as precise as a single product.
    - Where no cluster spans two times, the surface is filled in so as to leave the rest alone when
      negative eigenvalues are dropped. If that is over a tenth of it, six components are kept at
      most.

    The functions are computed at each distinct time or, past 200, on a grid. They are linear in
    between, and level beyond the data. Standard errors take them as known, so the fit warns with
    under 30 clusters. It also warns of negative correlation, which a smooth surface cannot hold.
    `variance_components` has the bandwidths, the mean of σ(t, t) as `scale`, and the mean white
    noise as `nugget`.

    References
    ----------
    Cheng, Honda and Li (2015). Efficient estimation in semivarying coefficient models for
    longitudinal/clustered data. arXiv:1501.00538. Section 3.1.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("lin_wang_welsh_carroll", seed=0)
    >>> errors = ms.Nonparametric("t", h_mean=0.5, h_variance=2.0, h_covariance=2.0)
    >>> fit = ms.fit("y ~ bspline(t)", data, cluster="id", covariance=errors)
    >>> fit.variance_components[["scale", "nugget"]].round(2).to_dict()  # truly 0.6 and 0.4
    {'scale': 0.66, 'nugget': 0.39}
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
                require_bandwidth(option, h)
        wanted = "zero or a positive number"
        require_number("min_eigenvalue", self.min_eigenvalue, lambda x: 0 <= x < math.inf, wanted)
        require_choice("residuals", self.residuals, ["local", "spline"])
        require_flag("iterate", self.iterate)

    def estimate(self, model: Model, request: Request, fit_mean: FitMean) -> Estimate:
        """Smooth the residuals of a fit under independence, and refit at that covariance."""
        self.require_suits(model)
        steps, splines, fixed = SmoothingSteps(model, self), model.with_stand_ins(), model.fixed
        # Local lines replace the curves in time, so a rough fit of those will do.
        is_rough = self.residuals == "local" and fixed.curves_in(self.time) == fixed.curves
        rough = replace(request, select="reml" if is_rough else "auto")
        smoothed = steps.after(fit_mean(splines.with_covariance(Independence()), rough))
        is_settled = not self.iterate
        for _ in range(_MOST_ROUNDS if self.iterate else 0):
            old = smoothed.at_nodes()
            smoothed = steps.after(fit_mean(splines.with_covariance(smoothed), rough))
            new = smoothed.at_nodes()
            if is_settled := np.abs(new - old).max() < _SETTLED * new.max():
                break
        fit = fit_mean(model.with_covariance(smoothed), request)
        return fit if is_settled else replace(fit, failure=_UNSETTLED)

    def columns(self) -> tuple[str, ...]:
        return (self.time,)

    def variance_columns(self) -> tuple[str, ...]:
        return (self.time,)

    def includes_intercept(self) -> bool:
        return True
