"""One correlation between any two rows of a cluster."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Errors, Observed, WithDerivatives
from mixedsmooth.covariance.correlation import Correlation
from mixedsmooth.covariance.scaled import ScaledErrors, check_variance_options
from mixedsmooth.exceptions import InputError
from mixedsmooth.options import require_number

# How near singular the largest block may come: the log of its eigenvalues' ratio.
_LIMIT, _MOST_POSITIVE = 14.0, 25.0


@dataclass(frozen=True, repr=False)
class Exchangeable(Covariance):
    """Errors with one correlation between any two rows of a cluster.

    Unlike a random intercept, this allows the correlation to be negative.

    Parameters
    ----------
    rho : float, optional
        The correlation. It must be above -1/(m - 1), where m is the size of the largest cluster.
        By default it is estimated.
    variance : str, optional
        A formula for the log variance, such as "sex" or "t + I(t**2)". By default the variance is
        constant.
    scale : float, optional
        The error variance where the `variance` terms are zero. By default it is estimated.
    power : bool or float, optional
        Makes the error's standard deviation proportional to |fitted value|^power. True estimates
        the power, and a number fixes it.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("lin_wang_welsh_carroll", 200, seed=0)
    >>> fit = ms.fit("y ~ s(t)", data, cluster="id", covariance=ms.Exchangeable())
    >>> fit.variance_components.round(2).to_dict()
    {'scale': 0.93, 'rho': 0.61}
    """

    fits_partitions = is_stationary = True
    rho: float | None = None
    _: KW_ONLY
    variance: str | None = None
    scale: float | None = None
    power: bool | float | None = None

    def __post_init__(self) -> None:
        check_variance_options(self)
        if isinstance(self.rho, str):
            raise InputError(f"Exchangeable takes no column. Give cluster={self.rho!r} to fit.")
        if self.rho is not None:
            require_number("rho", self.rho, lambda rho: abs(rho) < 1, "between -1 and 1")

    def includes_intercept(self) -> bool:
        return self.rho is None

    def estimates_variance(self) -> bool:
        return self.scale is None

    def bind(self, observed: Observed) -> Errors:
        return ScaledErrors(observed, _Constant(self.rho, observed), self.scale)


class _Constant(Correlation):
    """One correlation, whose parameter is the log ratio of the largest block's two eigenvalues."""

    has_links = is_constant = True

    def __init__(self, rho: float | None, observed: Observed) -> None:
        self.groups = clusters = observed.clusters
        self._rho = rho
        self._largest = largest = int(clusters.sizes.max())
        if rho is not None:
            if 1 + (largest - 1) * rho <= 0:
                row = clusters.first_rows[np.argmax(clusters.sizes)]
                raise InputError(
                    f"rho={rho} is not a correlation for the {largest} rows of "
                    f"{clusters.describe(row)}. It must be above {-1 / (largest - 1):.4g}."
                )
            return
        if largest == 1 or len(clusters) == 1:
            cause = "every cluster has one row" if largest == 1 else "there is only one cluster"
            raise InputError(
                f"Exchangeable cannot estimate rho, because {cause}. Check cluster=, or use "
                "Independence()."
            )
        residuals = observed.residuals * np.sqrt(observed.rows.weights)
        products = np.sum(np.bincount(clusters.codes, residuals) ** 2) - residuals @ residuals
        pairs = clusters.sizes @ (clusters.sizes - 1)
        guess = float(np.clip(products / pairs / np.mean(residuals**2), 0, 0.9))
        start = math.log((1 + (largest - 1) * guess) / (1 - guess))
        self.box = Box.of([start], -_LIMIT, _MOST_POSITIVE)

    def constant(self, parameters: Floats) -> tuple[float, list[float]]:
        if self._rho is not None:
            return self._rho, []
        excess = math.expm1(parameters[0])
        total = excess + self._largest
        return excess / total, [self._largest * (excess + 1) / total**2]

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        rho, changes = self.constant(parameters)
        identity = np.eye(rows.shape[1])
        return identity + rho * (1 - identity), (change * (1 - identity) for change in changes)

    def links(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        rho, changes = self.constant(parameters)
        ones = np.ones(len(rows))
        derivatives = (np.outer([0.0, change, 0.0, 0.0], ones) for change in changes)
        return np.outer([1.0, rho, 1.0, 1.0], ones), derivatives

    def components(self, parameters: Floats) -> dict[str, float]:
        return {"rho": self.constant(parameters)[0]}
