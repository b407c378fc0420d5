"""The distribution to which an estimate over its standard error is referred."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.options import require_share


class JointReference(NamedTuple):
    """A reference under which `scale` times Wald's statistic over q is F on q and `df`."""

    df: float
    scale: float
    name: str


class Reference:
    """The large-sample reference for estimates with that `uncertainty`.

    It is normal, or Student's if the uncertainty has degrees of freedom, as the jackknife does. As
    in `Uncertainty`, an estimate is a row times the coefficients, plus `on_residuals`' times r.
    """

    name = ""

    def __init__(self, fit: Estimate, uncertainty: Uncertainty) -> None:
        self._fit: Any = fit
        self.uncertainty = uncertainty

    @cached_property
    def of_params(self) -> Floats:
        """The degrees of freedom of each of the params."""
        rows = self._fit.design.parametric()[1].toarray()
        return self.of_each(np.pad(rows, ((0, len(self._fit.named()[0]) - len(rows)), (0, 0))))

    def of_each(self, rows: Floats | Sparse, on_residuals: Floats | None = None) -> Floats:
        """Return each estimate's degrees of freedom, which are infinite for a normal reference."""
        return np.full(rows.shape[0], self.uncertainty.df)

    def joint(
        self, rows: Floats, on_residuals: Floats | None, covariance: Floats
    ) -> JointReference:
        """Return the reference for Wald's test of some estimates, which have that `covariance`."""
        count, clusters, df = len(rows), self.uncertainty.n_clusters, self.uncertainty.df
        # Hotelling's reference allows for the noise in a sandwich, which grows with each
        # constraint.
        if df < np.inf:
            return JointReference(df + 1 - count, (df + 1 - count) / df, "Hotelling's")
        if self.uncertainty.kind == "model" or count == 1:
            return JointReference(np.inf, 1.0, "")
        return JointReference(clusters - count, (clusters - count) / clusters, "Hotelling's")

    def expected_shares(self) -> Floats:
        """Return the mean of each coefficient's estimated variance over its true one, if known."""
        return np.ones(len(self._fit.design.parametric()[0]))

    def for_scores(self, equations: Any, directions: Floats) -> float:
        """Return the degrees of freedom of the model's variance for some scores of a null fit.

        Each score is that of the design of those `equations` times one of the `directions`.
        """
        return np.inf


def critical_values(level: float, df: Floats | float) -> Floats:
    """Return the multiples of a standard error that give two-sided intervals at that level."""
    require_share("level", level, 0.95)
    return -special.stdtrit(df, (1 - level) / 2)


def p_values(statistics: Floats, df: Floats | float) -> Floats:
    """Return the two-sided p-values of estimates divided by their standard errors."""
    return 2 * special.stdtr(df, -np.abs(statistics))


def f_tail(ratio: Floats | float, count: float, df: float) -> Floats:
    """Return the chance that F on `count` and `df` exceeds `ratio`. `df` may be infinite."""
    return special.chdtrc(count, count * ratio) if df == np.inf else special.fdtrc(count, df, ratio)


def f_with_tail(pvalue: float, count: float, df: float) -> float:
    """Return the ratio whose `f_tail` is that p-value."""
    if df == np.inf:
        return float(special.chdtri(count, pvalue) / count)
    return float(df / count * (1 / special.betaincinv(df / 2, count / 2, pvalue) - 1))


def degrees_of_freedom(variances: Floats, noises: Floats) -> Floats:
    """Return Satterthwaite's 2ν²/Var ν̂, given each estimated variance ν and Var ν̂.

    Past ten billion it counts as infinite, since the noise may then be only rounding error.
    """
    squares = 2 * variances**2
    df = np.divide(
        squares, noises, out=np.full(len(noises), np.inf), where=noises > 1e-10 * squares
    )
    return np.where(variances > 0, df, np.inf)
