"""The result of a fit. This last layer adds what is printed and drawn."""

import os
from typing import TYPE_CHECKING, Any

from mixedsmooth.exceptions import InputError
from mixedsmooth.files.writing import require_writable, whole_file
from mixedsmooth.inference import mixed_model
from mixedsmooth.inference.influence import why_no_influence
from mixedsmooth.kernels import bridge
from mixedsmooth.results import criterion_paths, diagnostics, lookup, plots
from mixedsmooth.results.coefficients import needs_rows
from mixedsmooth.results.matrices import Matrices
from mixedsmooth.results.overlays import Overlays
from mixedsmooth.results.report import report
from mixedsmooth.results.sections import Summary
from mixedsmooth.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Matrices):
    """A fitted model, made by `mixedsmooth.fit`. It cannot be changed.

    Anything with an entry for each row is in the order of the data, less the `dropped` rows.
    Fitted values, matrices and degrees of freedom have the random effects at zero and counted in
    the covariance, unless they are `_conditional` or are given `random_effects=True`.
    """

    def summary(self) -> Summary:
        """The coefficients, smooth terms, variances and notes: text, or tables in a notebook."""
        return self._once("summary", lambda: summarise(self, self._fit, self._se, self._notes))

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the summary, the curves and the diagnostics as one self-contained HTML file."""
        require_writable(path)
        page = self._page()
        with whole_file(path) as file:
            file.write(page)

    def _page(self) -> bytes:
        return report(
            self, self._fit.model.specification.formula, bool(self._fit.design.fixed.curves)
        )

    def plot(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        band: str = "pointwise",
        centered: bool = True,
        refine: bool | float = False,
        residuals: bool = False,
        trajectories: bool | int = False,
        ax: Any = None,
    ) -> "Figure":
        """Each curve, or `term` alone, with its band and a rug of the data. Returns the figure.

        Parameters
        ----------
        residuals : adds the partial residuals: the curve plus `resid`; or under a link, plus
            the working residual times the root of its relative precision
        trajectories : adds a line for 30 subjects, or for this many. With random terms it is the
            subject's predicted curve; without, it joins the subject's partial residuals.
        ax : a Matplotlib axes for all the curves, or one for each, or a figure to add them to
        """
        curves = lookup.find_curves(self._fit, term)
        tables = [self._tables.table([c], None, 0, level, band, centered, refine) for c in curves]
        overlays = Overlays(self._fit, curves, centered, residuals, trajectories)
        return plots.plot_curves(curves, tables, overlays, ax)

    @needs_rows
    def plot_diagnostics(self, *, time: str | None = None, ax: Any = None) -> "Figure":
        """The residuals, their normal plot, their variogram, and each cluster's influence.

        `time` is the model's column by which the variogram measures lags. By default it is the
        covariance's, or a curve's. `ax` holds four axes, or is a figure. Returns the figure.
        """
        self._fit.require("response", "residuals to plot")
        table = why_no_influence(self._fit) or self.influence()
        return diagnostics.plot_diagnostics(self._fit, table, time, ax)

    def plot_criterion(self, term: str | None = None, *, ax: Any = None) -> "Figure":
        """`smoothing_criterion` for each term, with the value used marked. Returns the figure."""
        labels = criterion_paths.tuned_labels(self._fit, term)
        paths = {label: self.smoothing_criterion(label) for label in labels}
        return diagnostics.plot_criteria(paths, self._fit.smoothing, ax)

    def plot_difference(
        self,
        term: Any,
        reference: Any,
        *,
        level: float = 0.95,
        band: str = "pointwise",
        centered: bool = False,
        refine: bool | float = False,
        ax: Any = None,
    ) -> "Figure":
        """`difference`, with a line at zero. Returns the figure."""
        curves = self._tables.pair(term, reference)
        table = self._tables.table(curves, None, 0, level, band, centered, refine)
        return plots.plot_difference(curves, table, ax)

    @needs_rows
    def plot_weights(self, at: Any, term: str | None = None, *, ax: Any = None) -> "Figure":
        """Each row's weight in the curve at each of `at`. Returns the figure.

        With correlated rows, the weights reach beyond the window to the rest of each cluster.
        """
        curve = lookup.find_curve(self._fit, term)
        if len(curve.variables) > 1:
            raise InputError("plot_weights is for a curve. For a surface, see smoother_matrix().")
        t = lookup.points([curve], at)[0]
        if len(t) > plots.MOST_PANELS:
            raise InputError(f"plot_weights takes up to {plots.MOST_PANELS} points in at.")
        weights = mixed_model.smoother_matrix(self._fit, curve, t)
        windows, clusters = (
            bridge.windows(self._fit, curve, t),
            self._fit.map.covariance.clusters,
        )
        return plots.plot_weights(curve, t, weights, windows, clusters.codes, ax)
