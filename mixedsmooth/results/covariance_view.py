"""What `Nonparametric` estimated, as labelled tables and a picture."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.estimators.smoothed import SmoothedErrors
from mixedsmooth.exceptions import InputError, require_room
from mixedsmooth.model.codings import Variable
from mixedsmooth.results import lookup, plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_POINTS = 100


class CovarianceFunction:
    """The variance and covariance of errors with a weight of one, as the fit used them.

    `at` holds times, and defaults to 100 across the data.
    """

    def __init__(self, fit: Estimate) -> None:
        errors, model = fit.marginal.errors, fit.model
        if not isinstance(errors, SmoothedErrors):
            raise InputError(
                f"covariance_function() is for Nonparametric, and this fit has "
                f"{model.specification.covariance}. See variance_components and "
                "covariance_matrix()."
            )
        self._functions = errors.functions
        self._time = Variable(f"`{errors.functions.spec.time}`", "the time", set())
        self._time.learn(model.table)

    def __repr__(self) -> str:
        return f"<covariance function of {self._time.name!r}, of rank {len(self.eigenvalues)}>"

    def _points(self, at: Any) -> tuple[Floats, pd.Index]:
        if at is not None:
            return lookup.values_of(self._time, at)
        t = np.linspace(self._functions.nodes[0], self._functions.nodes[-1], _DEFAULT_POINTS)
        return t, lookup.labels(self._time, t)

    def variance(self, at: Any = None) -> pd.Series:
        """σ²(t): the surface's diagonal plus white noise."""
        t, index = self._points(at)
        return pd.Series(self._functions.variance_at(t), index, name="variance")

    def surface(self, at: Any = None) -> pd.DataFrame:
        """σ(s, t), between two different rows. NaN where no cluster has times near both."""
        (t, index), own = self._points(at), self._functions
        require_room(len(t) ** 2, "The surface", "Give fewer points in at=.")
        nearest = np.rint(np.interp(t, own.nodes, np.arange(len(own.nodes)))).astype(int)
        surface = np.where(own.is_observed[np.ix_(nearest, nearest)], own.surface_at(t), np.nan)
        return pd.DataFrame(surface, index, index)

    @property
    def eigenvalues(self) -> pd.Series:
        """The variance of each of the surface's components, averaged over the rows."""
        values = self._functions.eigenvalues
        index = pd.RangeIndex(1, len(values) + 1, name="component")
        return pd.Series(values, index, name="eigenvalue", copy=True)

    def eigenfunctions(self, at: Any = None) -> pd.DataFrame:
        """A column for each eigenvalue. They are orthonormal over the times of the rows."""
        t, index = self._points(at)
        return pd.DataFrame(self._functions.eigenfunctions_at(t), index, self.eigenvalues.index)

    def plot(self, *, ax: Any = None) -> "Figure":
        """The variance, the surface and the leading eigenfunctions. `ax` holds three axes."""
        tables = self.variance(), self.surface(), self.eigenvalues, self.eigenfunctions()
        return plots.plot_covariance(*tables, ax)
