"""Uncorrelated errors."""

from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.covariance.base import Covariance, Errors, Observed, WithDerivatives
from mixedsmooth.covariance.correlation import Correlation
from mixedsmooth.covariance.scaled import ScaledErrors, check_variance_options
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table


@dataclass(frozen=True, kw_only=True, repr=False)
class Independence(Covariance):
    """Errors that are uncorrelated, and whose variance may depend on the covariates.

    Parameters
    ----------
    variance : str, optional
        A formula for the log variance: "sex" gives each group a variance of its own, and
        "t + I(t**2)" a smooth change. By default the variance is constant.
    scale : float, optional
        The error variance where the `variance` terms are zero. By default it is estimated.
    power : bool or float, optional
        Makes the error's standard deviation proportional to |fitted value|^power. True estimates
        the power, and a number fixes it.

    Notes
    -----
    `power`, here and in the other classes, is for a Gaussian response of one sign. `scale` and any
    `nugget` are then those at a fitted value of 1. The fitted values include the random effects.
    They are held while the rest is estimated, and then renewed until they settle, as in nlme. The
    likelihood and the standard errors take them as known, so compare two means by `test`, and not
    by `aic` or a likelihood ratio. A new observation's variance is that at its own prediction.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("chen_jin", seed=0)
    >>> errors = ms.Independence(variance="C(visit)")
    >>> fit = ms.fit("y ~ x1 + s(t) + (1 | id)", data, covariance=errors)
    >>> round(float(fit.variance_components["log_variance(C(visit)[T.1])"]), 1)
    1.6
    """

    fits_partitions = is_stationary = True
    variance: str | None = None
    scale: float | None = None
    power: bool | float | None = None

    def __post_init__(self) -> None:
        check_variance_options(self)

    def default_clusters(self, table: Table) -> Groups:
        return Groups.each_row(len(table))

    def correlates_rows(self) -> bool:
        return False

    def estimates_variance(self) -> bool:
        return self.scale is None

    def bind(self, observed: Observed) -> Errors:
        return ScaledErrors(observed, _Identity(len(observed.residuals)), self.scale)


class _Identity(Correlation):
    """The correlation of independent rows."""

    has_links = is_constant = True

    def __init__(self, rows: int) -> None:
        self.groups = Groups.each_row(rows)

    def on(self, table: Table, clusters: Groups) -> Correlation:
        return _Identity(len(table))

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        return np.eye(rows.shape[1]), iter(())

    def links(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        return np.outer([1.0, 0.0, 0.0, 1.0], np.ones(len(rows))), iter(())

    def components(self, parameters: Floats) -> dict[str, float]:
        return {}
