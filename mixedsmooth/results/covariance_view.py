"""What `Nonparametric` estimated, as labelled tables and a picture."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.estimators.smoothed import SmoothedErrors
from mixedsmooth.exceptions import InputError, require_room
from mixedsmooth.model.variable import Variable
from mixedsmooth.results import lookup
from mixedsmooth.results.plots.covariance_plots import plot_covariance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_POINTS = 100


class CovarianceFunction:
    """The variance and covariance of errors with a weight of one, as the fit used them.

    `Result.covariance_function` makes one, for a fit with a `Nonparametric` covariance.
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
        """Evaluate the variance function σ²(t), which is the surface's diagonal plus white noise.

        Parameters
        ----------
        at : array_like, optional
            The times to evaluate, by default 100 across the data.

        Returns
        -------
        Series
            The variances, indexed by time.
        """
        t, index = self._points(at)
        return pd.Series(self._functions.variance_at(t), index, name="variance")

    def surface(self, at: Any = None) -> pd.DataFrame:
        """Evaluate the covariance σ(s, t) between two different rows of a cluster.

        Parameters
        ----------
        at : array_like, optional
            The times to evaluate, by default 100 across the data.

        Returns
        -------
        DataFrame
            A square frame, labelled by time. It is NaN where no cluster has times near both.
        """
        t, index = self._points(at)
        require_room(len(t) ** 2, "The surface", "Give fewer points in at=.")
        functions, nodes = self._functions, self._functions.nodes
        nearest = np.rint(np.interp(t, nodes, np.arange(len(nodes)))).astype(int)
        is_observed = functions.is_observed[np.ix_(nearest, nearest)]
        return pd.DataFrame(np.where(is_observed, functions.surface_at(t), np.nan), index, index)

    @property
    def eigenvalues(self) -> pd.Series:
        """The eigenvalues of the covariance surface.

        Returns
        -------
        Series
            The variance of each component, averaged over the rows. They are numbered from one.
        """
        values = self._functions.eigenvalues
        index = pd.RangeIndex(1, len(values) + 1, name="component")
        return pd.Series(values, index, name="eigenvalue", copy=True)

    def eigenfunctions(self, at: Any = None) -> pd.DataFrame:
        """Evaluate the surface's eigenfunctions, which are orthonormal over the times of the rows.

        Parameters
        ----------
        at : array_like, optional
            The times to evaluate, by default 100 across the data.

        Returns
        -------
        DataFrame
            A row for each time, and a column for each of `eigenvalues`.
        """
        t, index = self._points(at)
        return pd.DataFrame(self._functions.eigenfunctions_at(t), index, self.eigenvalues.index)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the variance, the surface and the leading eigenfunctions.

        Parameters
        ----------
        ax : sequence of Axes or Figure, optional
            Three axes, or a figure to add them to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return plot_covariance(
            self.variance(), self.surface(), self.eigenvalues, self.eigenfunctions(), ax
        )
