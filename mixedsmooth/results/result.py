"""The result of a fit: what is printed and drawn, on top of four other layers.

`params` and `bse` are in coefficients.py, `curve` in predictions.py, `anova` and `means` in
tables.py, and the rest in matrices.py.
"""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mixedsmooth.files.writing import require_writable, whole_file
from mixedsmooth.inference.influence import why_no_influence
from mixedsmooth.results import criterion_paths, lookup
from mixedsmooth.results.coefficients import needs_rows
from mixedsmooth.results.curve_tables import CurveOptions
from mixedsmooth.results.matrices import Matrices
from mixedsmooth.results.plots import (
    coefficient_plots,
    correlation_plots,
    criterion_plots,
    curve_plots,
    diagnostics,
    effect_plots,
    rootogram,
    subject_plots,
    weight_plots,
)
from mixedsmooth.results.plots.overlays import Overlays
from mixedsmooth.results.report import report
from mixedsmooth.results.sections import Summary
from mixedsmooth.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Matrices):
    """A fitted model, made by `mixedsmooth.fit` or `fit_criterion`. It cannot be changed.

    Anything with an entry for each row is in the order of the data, less the `dropped` rows.
    Fitted values, matrices and degrees of freedom have the random effects at zero and counted in
    the covariance, unless they are `_conditional` or are given `random_effects=True`.

    A member that has no meaning for a fit, such as `llf` for a GEE, raises `InputError` and says
    what to use instead.
    """

    def summary(self) -> Summary:
        """Summarise the coefficients, smooth terms, variances and warnings.

        Returns
        -------
        Summary
            A string that prints as text at a console, and shows as tables in a notebook.
        """
        return self._once("summary", lambda: summarise(self, self._fit, self._all_notes))

    @property
    def _all_notes(self) -> tuple[str, ...]:
        return (*self._notes, *self._doubts, *self._reading_notes)

    @property
    def _reading_notes(self) -> list[str]:
        return [note.text for note in self._fit.model.file_notes if not note.warns]

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as one self-contained HTML file.

        It gives the model in words, the tests and estimates, the curves, the checks and the
        warnings. The checks name the most influential clusters and plot each row's residual, so
        treat the page as you would the data.

        Parameters
        ----------
        path : str or path
            The file to write.

        Returns
        -------
        None
            The page is only written.
        """
        require_writable(path)
        page = self._page()
        with whole_file(path) as file:
            file.write(page)

    def _page(self) -> bytes:
        return report(self, self._fit, [*self._notes, *self._doubts], self._reading_notes)

    def plot(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        band: str = "pointwise",
        centered: bool = True,
        refine: bool | float = False,
        smoothing_error: bool = False,
        bias_correction: bool = True,
        residuals: bool = False,
        trajectories: bool | int = False,
        ax: Any = None,
    ) -> "Figure":
        """Draw each curve with its band and a rug of the data, and each surface as a map.

        Each title gives the scale, and a note beneath gives the kind of band and where the other
        terms stand. For a curve at covariates of your choice, use `means(...).plot()`.

        Parameters
        ----------
        term : str, optional
            The label of the term to draw, such as "s(t)". By default every one is drawn.
        level : float, default 0.95
            The confidence level of the band.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            Whether the band covers the curve at each point, or at all the points at once.
        centered : bool, default True
            Whether each curve sums to zero over its rows. False adds its level back, which puts
            every other column of the design, any offset and the random effects at zero.
        refine : bool or float, default False
            Whether to use second-stage local polynomials, or their bandwidth, as in `curve`.
        smoothing_error : bool, default False
            Whether to widen the band, and `se`, for the error in each estimated λ.
        bias_correction : bool, default True
            Whether the band of a `sur` or `local` curve allows for its smoothing bias. It is then
            that of the fit of one degree higher, and so is not centred on the estimate.
        residuals : bool, default False
            Whether to add the partial residuals: the curve plus `resid`; or under a link, plus
            the working residual times the root of its relative precision.
        trajectories : bool or int, default False
            True adds a line for each of 30 subjects, and a number for that many. With random terms
            it is the subject's predicted curve; without, it joins the subject's partial residuals.
        ax : Axes, sequence of Axes or Figure, optional
            One axes for all the curves, one for each, or a figure to add them to. By default a new
            figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.simulate("cohort", 100, seed=0)
        >>> fit = ms.fit("y ~ x1 + x2 + s(t) + (1 | id)", data)
        >>> figure = fit.plot(band="simultaneous", residuals=True)
        >>> [(axis.get_xlabel(), axis.get_ylabel()) for axis in figure.axes]
        [('t', 's(t)')]
        """
        curves = lookup.find_curves(self._fit, term)
        options = CurveOptions(level, band, centered, refine, smoothing_error, bias_correction)
        tables = [self._tables.table([curve], None, options) for curve in curves]
        overlays = Overlays(self._fit, curves, centered, residuals, trajectories)
        return curve_plots.plot_curves(
            self._fit, curves, tables, options, bool(self._replicates), overlays, ax
        )

    def plot_coefficients(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        exponentiate: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Draw the coefficients with their confidence intervals, as `table` gives them.

        Those of `zero=`, `hurdle=` or `dispersion=` are on another scale, so get their own panel.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms, such as "arm", or the coefficients, such as "arm[T.b]", in the order to draw
            them. By default they are all but the intercepts and any thresholds.
        level : float, default 0.95
            The confidence level of each interval.
        exponentiate : bool, default False
            Whether to draw exp of each, such as an odds ratio, on a logarithmic axis.
        ax : Axes, sequence of Axes or Figure, optional
            One axes for each panel, or a figure to add them to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.read("examples/data/macs_cd4_percent.csv")
        >>> fit = ms.fit("cd4_percent ~ smoker + age + s(time) + (1 | id)", data)
        >>> [name.get_text() for name in fit.plot_coefficients().axes[0].get_yticklabels()]
        ['smoker', 'age']
        """
        names = coefficient_plots.chosen_coefficients(self._fit, self._named[0], terms)
        table = self.table(level, exponentiate).loc[names]
        return coefficient_plots.plot_coefficients(self._fit, table, level, exponentiate, ax)

    @needs_rows
    def plot_random_effects(
        self, grouping: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> "Figure":
        """Draw the `random_effects` in order, with intervals, in a panel for each effect.

        An interval comes from the effect's variance given the data, with the coefficients and the
        variance components taken as known, as in lme4's `condVar`. Up to 40 levels are named.

        Parameters
        ----------
        grouping : str, optional
            The grouping whose effects to draw, such as "id". By default every one is drawn.
        level : float, default 0.95
            The probability of each interval.
        ax : Axes, sequence of Axes or Figure, optional
            One axes for each effect, or a figure to add them to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.read("examples/data/macs_cd4_percent.csv")
        >>> fit = ms.fit("cd4_percent ~ s(time) + (1 + time | id)", data)
        >>> [axis.get_title() for axis in fit.plot_random_effects().axes]
        ['Intercept', 'time']
        """
        return effect_plots.plot_random_effects(self._fit, grouping, level, ax)

    @needs_rows
    def plot_subjects(
        self, subjects: int | Sequence[Any] = 12, *, time: str | None = None, ax: Any = None
    ) -> "Figure":
        """Draw a panel for each of some subjects: its observations, and two predicted curves.

        Both curves are on the response's scale, at the subject's covariates. One has the subject's
        predicted random effects, and the other has them at zero. If another covariate changes
        within a subject, the curves join the predictions at its rows. A subject is a level of the
        finest grouping of a random term that has several rows; of crossed ones, it is the first.

        Parameters
        ----------
        subjects : int or list, default 12
            How many to draw, from a fixed random sample, or a list of their ids. The limit is 48.
        time : str, optional
            The covariate along the x axis. By default it is that of a random slope or of a curve,
            if that changes within a subject, or else the only one that does.
        ax : Axes, sequence of Axes or Figure, optional
            One axes for each subject, or a figure to add them to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        Raises
        ------
        InputError
            If no random term gives a subject predictions of its own, as in a GEE.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.read("examples/data/macs_cd4_percent.csv")
        >>> fit = ms.fit("cd4_percent ~ s(time) + (1 + time | id)", data)
        >>> [axis.get_title() for axis in fit.plot_subjects([1022, 1049]).axes]
        ['id = 1022', 'id = 1049']
        """
        return subject_plots.plot_subjects(self._fit, subjects, time, ax)

    @needs_rows
    def plot_diagnostics(self, *, time: str | None = None, ax: Any = None) -> "Figure":
        """Draw the residuals, their normal plot, their variogram, and each cluster's influence.

        Parameters
        ----------
        time : str, optional
            The model's column by which the variogram measures lags. By default it is the
            covariance's time, or else the first curve's variable that changes within a subject.
        ax : sequence of Axes or Figure, optional
            Four axes, or a figure to add them to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        self._fit.require("response", "residuals to plot")
        table = why_no_influence(self._fit) or self.influence(refits=diagnostics.REFITS)
        return diagnostics.plot_diagnostics(self._fit, table, time, ax)

    @needs_rows
    def plot_autocorrelation(
        self, time: str | None = None, *, data: Any = None, ax: Any = None
    ) -> "Figure":
        """Draw the correlation of a subject's residuals by lag, under that of the fitted model.

        Times in equal steps give the first 24 lags, and any others give bins of lags. With no
        clusters, the rows are taken as one series.

        Parameters
        ----------
        time : str, optional
            The column by which to measure lags. By default it is the covariance's, or else the
            first curve's variable that changes within a subject.
        data : DataFrame, optional
            The data that were fitted, to read such a column from if the model does not use it.
        ax : Axes or Figure, optional
            The axes to draw on, or a figure to add one to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return correlation_plots.plot_autocorrelation(self._fit, time, data, ax)

    @needs_rows
    def plot_variogram(
        self, coordinates: str | Sequence[str] | None = None, *, data: Any = None, ax: Any = None
    ) -> "Figure":
        """Draw half the squared difference of two residuals by their distance, and the model's.

        The residuals are standardised. With no clusters, the rows are taken as one field.

        Parameters
        ----------
        coordinates : str or list of str, optional
            The column of times, or the columns that place a row. By default they are the
            covariance's, or else those of the first curve that change within a subject.
        data : DataFrame, optional
            The data that were fitted, to read such a column from if the model does not use it.
        ax : Axes or Figure, optional
            The axes to draw on, or a figure to add one to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return correlation_plots.plot_variogram(self._fit, coordinates, data, ax)

    @needs_rows
    def plot_rootogram(self, *, ax: Any = None) -> "Figure":
        """Draw how many rows have each count, hanging from how many the fit expects.

        Both are on the scale of their square roots, with any random effects integrated out. A bar
        that ends below zero is a count that the fit gives too seldom.

        Parameters
        ----------
        ax : Axes or Figure, optional
            The axes to draw on, or a figure to add one to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        References
        ----------
        Kleiber and Zeileis (2016). Visualizing count data regressions using rootograms. The
        American Statistician.
        """
        return rootogram.plot_rootogram(self._fit, ax)

    def plot_criterion(self, term: str | None = None, *, ax: Any = None) -> "Figure":
        """Draw `smoothing_criterion` for each term, with the value used marked.

        Parameters
        ----------
        term : str, optional
            The label of the term to draw. By default it is every one that has a criterion.
        ax : Axes, sequence of Axes or Figure, optional
            One axes for each term, or a figure to add them to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        labels = criterion_paths.tuned_labels(self._fit, term)
        paths = {label: self.smoothing_criterion(label) for label in labels}
        return criterion_plots.plot_criteria(paths, self._fit.smoothing, ax)

    def plot_difference(
        self,
        term: Any,
        reference: Any,
        *,
        level: float = 0.95,
        band: str = "pointwise",
        centered: bool = False,
        refine: bool | float = False,
        smoothing_error: bool = False,
        bias_correction: bool = True,
        ax: Any = None,
    ) -> "Figure":
        """Draw the `difference` of two groups' curves, with its band and a line at zero.

        Bars mark the stretches in which the band excludes zero, and a note gives their ends.

        Parameters
        ----------
        term : str or level
            The first curve, by its label, such as "s(t, by=arm)[b]", or by its level alone, "b".
        reference : str or level
            The curve to subtract, named in the same way.
        level : float, default 0.95
            The confidence level of the band.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            Whether the band covers the curve at each point, or at all the points at once.
        centered : bool, default False
            Whether to compare the centred curves, which leaves out the groups' main effects.
        refine : bool or float, default False
            Whether to use second-stage local polynomials, or their bandwidth, as in `curve`.
        smoothing_error : bool, default False
            Whether to widen the band, and `se`, for the error in each estimated λ.
        bias_correction : bool, default True
            Whether the band of a `sur` or `local` curve allows for its smoothing bias. It is then
            that of the fit of one degree higher, and so is not centred on the estimate.
        ax : Axes or Figure, optional
            The axes to draw on, or a figure to add one to. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        curves = self._tables.pair(term, reference)
        options = CurveOptions(level, band, centered, refine, smoothing_error, bias_correction)
        table = self._tables.table(curves, None, options)
        return curve_plots.plot_difference(
            self._fit, curves, table, options, bool(self._replicates), ax
        )

    @needs_rows
    def plot_weights(self, at: Any, term: str | None = None, *, ax: Any = None) -> "Figure":
        """Draw each row's weight in the curve at some points.

        With correlated rows, the weights reach beyond the window to the rest of each cluster.

        Parameters
        ----------
        at : float or array_like
            Up to 12 points on the curve, each of which gets a panel.
        term : str, optional
            The curve's label as `summary()` prints it, such as "s(t)" or "s(t, by=arm)[b]". It
            may be left out when the model has one curve.
        ax : Axes, sequence of Axes or Figure, optional
            One axes for all the points, one for each, or a figure to add them to. By default a new
            figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return weight_plots.plot_weights(
            self._fit.of_mean, lookup.find_mean_curve(self._fit, term), at, ax
        )
