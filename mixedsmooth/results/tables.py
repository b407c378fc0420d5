"""The third layer of `Result`: the tables that a paper reports."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mixedsmooth.exceptions import InputError, MixedSmoothWarning, enumerate_few
from mixedsmooth.families.links import Identity
from mixedsmooth.inference.adjusted_means import Averager
from mixedsmooth.inference.scales import Scale
from mixedsmooth.inference.variance_intervals import Component, ignores_clusters, variance_intervals
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.options import (
    require_choice,
    require_column_name,
    require_flag,
    require_number,
    require_share,
)
from mixedsmooth.results import hypotheses
from mixedsmooth.results.estimates import Estimates, Meaning
from mixedsmooth.results.plots.mean_captions import about_means
from mixedsmooth.results.predictions import Predictions
from mixedsmooth.results.reference_grid import ReferenceGrid
from mixedsmooth.results.wald_tables import exponentiated, require_logarithms

_PARTS = {
    "zero": "chance of an extra zero in ",
    "hurdle": "chance of a zero in ",
    "dispersion": "dispersion of ",
}


class Tables(Predictions):
    """The members of `Result` that tabulate coefficients, terms, variances and adjusted means."""

    def table(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients, with their tests and intervals.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of each interval.
        exponentiate : bool, default False
            Whether to report exp of each estimate and its limits, such as an odds ratio. Its `se`
            is then by the delta method, and its test is unchanged.

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `df`, `statistic`, `pvalue`, `lower` and `upper`, with a
            row for each of `params`. `df` is infinite for a normal reference.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.read("examples/data/macs_cd4_percent.csv")
        >>> fit = ms.fit("cd4_percent ~ smoker + s(time) + (1 + time | id)", data)
        >>> fit.table().loc["smoker", ["estimate", "se", "df"]].round(1).to_dict()
        {'estimate': 1.9, 'se': 1.1, 'df': 277.3}
        """
        require_flag("exponentiate", exponentiate)
        if exponentiate:
            require_logarithms(self._fit.predictor.link)
        table = self._table(level)
        self._warn_of_tests()
        return exponentiated(table) if exponentiate else table

    def anova(self, type: int = 3) -> pd.DataFrame:
        """Test each term but the intercept.

        Parameters
        ----------
        type : {3, 2}, default 3
            Type 3 is Wald's test under sum-to-zero coding, whatever coding the formula has, and
            with any number that the term interacts with at zero. Type 2 tests each term after all
            that do not contain it.

        Returns
        -------
        DataFrame
            For each term: the F `statistic`, its `df` and `df_denominator`, and the `pvalue`. A
            smooth term has the p-value of `test`, and the F that would have that p-value.

        Notes
        -----
        Centre a number that a term interacts with. A boolean is averaged over its two values. With
        empty cells a term is tested on the part that is estimable, so number a nested factor's
        levels afresh within each parent. Under HTZ or Kenward-Roger, `statistic` is the scaled F.

        A penalised curve's own statistic is a likelihood ratio, which `test` gives. For
        `s(t, by=arm)` the null is that every arm's curve is flat, so for arm by time use `test`
        with `null="parallel"`. With `meet`, that test is in a row named `arm`.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.read("examples/data/macs_cd4_percent.csv")
        >>> fit = ms.fit("cd4_percent ~ C(smoker) * time + (1 + time | id)", data)
        >>> fit.anova()["statistic"].round(1).to_dict()
        {'C(smoker)': 3.5, 'time': 153.8, 'C(smoker):time': 0.3}
        """
        require_number("type", type, lambda number: number in (2, 3), "2 or 3")
        self._warn_of_tests()
        with one_thread():
            return hypotheses.analysis_of_variance(self._fit, type == 2, self._reference)

    def variance_table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the variance components, with their standard errors and intervals.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of each interval.

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `lower` and `upper`, with a row for each of
            `variance_components`. An interval stays inside its parameter's range. One that is fixed
            has an `se` of zero, and one at a bound has NaN, with a warning.

        Notes
        -----
        The intervals are Wald's, for the log of a variance and Fisher's z of a correlation. The
        errors are the likelihood's whatever the `se`, or for a GEE under a link a sandwich. A GEE's
        `alpha` has none.
        """
        require_share("level", level, 0.95)
        self._fit.require("variance_table")
        with one_thread():
            components = variance_intervals(self._fit, level)
        table = pd.DataFrame([*components.values()], [*components], Component._fields, float)
        if ignores_clusters(self._fit):
            message = (
                "These intervals take the rows as independent, whatever the se, so they are too "
                "narrow if a cluster's rows are correlated. Add a random term or a covariance."
            )
            warnings.warn(message, MixedSmoothWarning, stacklevel=2)
        if lacking := table.index[table["se"].isna()].tolist():
            message = (
                f"There is no interval for {enumerate_few(lacking)}, being at a bound or estimated "
                "with no standard error. To test a variance, compare() fits with and without it."
            )
            warnings.warn(message, MixedSmoothWarning, stacklevel=2)
        return table

    def means(
        self,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        average: str = "balanced",
        scale: str = "response",
        part: str | None = None,
    ) -> Estimates:
        """Return adjusted means, for each combination of the values of some columns.

        Parameters
        ----------
        by : str or list of str, optional
            The columns of the data whose values get a row each, with the first changing slowest. A
            factor takes all its levels, and a number 100 points across its range. By default there
            is one row.
        at : dict, optional
            A value, or a list of them, by column. For a column of `by` they replace those above.
            Any other column is held at its value, or averaged over its list.
        average : {"balanced", "observed"}, default "balanced"
            "balanced" weights the other factors' levels equally, holds the other numbers at their
            means, and averages on the link's scale. "observed" sets the columns of `by` in every
            fitted row, and averages the predictions on `scale`, which is standardisation.
        scale : {"response", "link", "marginal"}, default "response"
            The scale of the means, as for `predict`.
        part : {"mean", "zero", "hurdle", "dispersion"}, optional
            One linear predictor of a fit that has several, as for `predict`.

        Returns
        -------
        Estimates
            The means, with `table()`, `contrast()` and `plot()`.

        Notes
        -----
        A boolean, and a column that stands alone in `C()`, count as factors. "balanced" puts an
        offset's column at its mean too. That leaves one level of a term such as `I(t > 2)`, with a
        warning. Under "observed" each row counts once, and the error is that for these rows'
        covariates.

        Errors come by the delta method, and for "marginal" include the variances'. A mean that the
        data cannot estimate, as over an empty cell, is NaN with a warning. Matched sets have
        contrasts on the link's scale, and no means. A bootstrap's errors do not reach to means.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.read("examples/data/macs_cd4_percent.csv")
        >>> fit = ms.fit("cd4_percent ~ age + C(smoker) + s(time) + (1 | id)", data)
        >>> fit.means("smoker", at={"time": 2}).table()["estimate"].round(1).to_dict()
        {0: 28.4, 1: 30.5}
        """
        return self._estimates(None, by, at, average, scale, part)

    def slopes(
        self,
        variable: str,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        average: str = "balanced",
        scale: str = "response",
        part: str | None = None,
    ) -> Estimates:
        """Return the derivatives of the adjusted `means` in a numeric column.

        Parameters
        ----------
        variable : str
            The column, which may also be in `by` or `at`. A slope in dates is per day.
        by : str or list of str, optional
            The columns of the data whose values get a row each, with the first changing slowest. A
            factor takes all its levels, and a number 100 points across its range. By default there
            is one row.
        at : dict, optional
            A value, or a list of them, by column. For a column of `by` they replace those above.
            Any other column is held at its value, or averaged over its list.
        average : {"balanced", "observed"}, default "balanced"
            "balanced" weights the other factors' levels equally, holds the other numbers at their
            means, and averages on the link's scale. "observed" sets the columns of `by` in every
            fitted row, and averages the predictions on `scale`, which is standardisation.
        scale : {"response", "link", "marginal"}, default "response"
            The scale of the means, as for `predict`.
        part : {"mean", "zero", "hurdle", "dispersion"}, optional
            One linear predictor of a fit that has several, as for `predict`.

        Returns
        -------
        Estimates
            The slopes, with `table()`, `contrast()` and `plot()`.

        Notes
        -----
        The derivative is through every term that reads the column. Where the mean jumps it is the
        slope on the right, and where the data end it is that within them. For a kernel it differs a
        little from `curve(derivative=1)`, which is the local polynomial's own slope.
        """
        require_column_name("variable", variable)
        return self._estimates(variable, by, at, average, scale, part)

    def _estimates(
        self, slope_of: str | None, by: Any, at: Any, average: str, scale: str, part: str | None
    ) -> Estimates:
        require_choice("average", average, ["balanced", "observed"])
        fit, wanted = self._fit, Scale(self._fit, scale, part)
        link = wanted.link
        if scale != "link" and fit.model.family.columns_for_mean(fit.model.clusters):
            raise InputError("Matched sets have no mean. For log odds ratios, use scale='link'.")
        is_plain = link == Identity() and not fit.design.fixed.within
        scale = wanted.name
        with one_thread():
            grid = ReferenceGrid(fit, by, at, needs_effects=scale == "marginal")
            if slope_of is not None:
                grid.require_column(slope_of)
                if grid.is_factor(slope_of):
                    raise InputError(
                        f"{slope_of!r} is a factor, so it has no slope. Use means() and contrast()."
                    )
            grid.warn_of_gaps(average)
            if average == "balanced":
                grid.warn_of_cuts()
            estimates = Averager(fit, wanted, average == "observed")(grid.parts(average), slope_of)
        kind = "plain" if is_plain else "link" if scale == "link" else "response"
        what = _PARTS.get(wanted.of, "" if kind != "response" else "mean of ")
        label = (f"{link.name} of " if kind == "link" else "") + what + fit.model.response_name
        meaning = Meaning(
            label if slope_of is None else f"slope of {label} in {slope_of}",
            kind,
            Identity() if scale == "link" or slope_of is not None else link,
            frozenset(name for name in grid.axes if not grid.is_factor(name)),
            link,
            tuple(about_means(fit, grid, average, wanted)),
        )
        return Estimates(fit, self._reference, estimates, grid.axes, meaning)
