"""The second layer of `Result`: fitted values, predictions, curves and tests."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.exceptions import InputError
from mixedsmooth.families.links import Identity
from mixedsmooth.inference.scales import Scale
from mixedsmooth.inference.wald import Outcome
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.options import require_choice, require_share
from mixedsmooth.progress_bar import showing
from mixedsmooth.quiet import keeping_filters
from mixedsmooth.results import hypotheses, lookup
from mixedsmooth.results.bootstrap import Bootstrap, resample
from mixedsmooth.results.coefficients import Coefficients, needs_rows
from mixedsmooth.results.curve_tables import CurveOptions, CurveTables
from mixedsmooth.results.new_data import NewData, fitted_means


class Predictions(Coefficients):
    """The members of `Result` that evaluate the fitted mean and make inferences about it."""

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's fitted mean, with the random effects at zero.

        Returns
        -------
        Series
            The means on the scale of the response. For a Gaussian response they are the population
            means; lme4's `fitted` corresponds to `fittedvalues_conditional`.
        """
        return self._by_row(fitted_means(self._fit, conditional=False), "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`.

        Returns
        -------
        Series
            Each row's residual, which still contains its random effects.
        """
        self._fit.require("response", "resid")
        fit = self._fit
        if fit.predictor.link == Identity() and not fit.engine.is_conditional:
            return self._by_row(fit.map.residuals, "residual")  # these have kept all their digits
        return self._by_row(fit.model.outcome - fitted_means(fit, conditional=False), "residual")

    @property
    def fittedvalues_conditional(self) -> pd.Series:
        """Each row's fitted mean, with the predicted random effects.

        Returns
        -------
        Series
            The means on the scale of the response.
        """
        return self._by_row(fitted_means(self._fit, conditional=True), "fitted")

    @property
    def resid_conditional(self) -> pd.Series:
        """The response less `fittedvalues_conditional`.

        Returns
        -------
        Series
            Each row's residual, with its predicted random effects taken out.
        """
        conditional = fitted_means(self._fit, conditional=True)
        return self.resid - (conditional - fitted_means(self._fit, conditional=False))

    def predict(
        self,
        data: Any = None,
        *,
        random_effects: bool = False,
        scale: str = "response",
        part: str | None = None,
    ) -> pd.Series:
        """Predict the mean of new rows.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The new rows, by default the fit's own. Only the columns that are needed are read.
        random_effects : bool, default False
            If True, levels that the fit saw get their BLUPs, and new ones zero. By default every
            random effect is zero.
        scale : {"response", "link", "marginal"}, default "response"
            "response" gives the mean and "link" the linear predictor. "marginal" gives the mean
            averaged over the random effects that it does not condition on. For a Gaussian
            response all three are the same. An ordinal response's mean is its expected category.
        part : {"mean", "zero", "hurdle", "dispersion"}, optional
            One linear predictor of a fit that has several: the mean of the family without its
            zeros' part, the chance of that part's zero, or the dispersion. By default it is the
            response's overall mean, or with `scale="link"` the η of "mean".

        Returns
        -------
        Series
            The predictions, indexed like `data`. A row that lacks a needed value gets NaN.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.simulate("cohort", 100, seed=0)
        >>> fit = ms.fit("y ~ x1 + x2 + s(t) + (1 | id)", data)
        >>> new = {"id": [0, 0], "t": [2.0, 6.0], "x1": [0.0, 0.0], "x2": [0.0, 0.0]}
        >>> fit.predict(new).round(1).tolist()
        [1.1, 1.8]
        >>> fit.predict(new, random_effects=True).round(1).tolist()
        [1.6, 2.3]
        """
        fit, wanted = self._fit, Scale(self._fit, scale, part)
        is_plain = not (fit.design.fixed.within or fit.design.fixed.thresholds)
        if data is None and wanted.name != "marginal" and is_plain:
            eta = fit.predictors(random_effects)[[*wanted.places]]  # with no rows to code again
            return self._by_row(wanted.values(eta, np.zeros_like), "estimate")
        with keeping_filters():
            return NewData(fit, data, random_effects, wanted).mean()

    def probabilities(
        self, data: Any = None, *, random_effects: bool = False, scale: str = "response"
    ) -> pd.DataFrame:
        """Predict the chance of each category of an ordinal response.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The new rows, by default the fit's own.
        random_effects : bool, default False
            Whether to predict for each row's own cluster, and not with the effects at zero.
        scale : {"response", "marginal"}, default "response"
            "marginal" averages the chances over the random effects that are not conditioned on.

        Returns
        -------
        DataFrame
            A column for each category, indexed like `data`. Each row adds up to one.

        Notes
        -----
        The model is P(Y ≤ k) = F(threshold_k - η), so a positive coefficient favours the higher
        categories. The thresholds, named as `low|middle` is, take the intercept's place in
        `params`. They count as one in `edf`, and each counts in `aic`. In the expected category
        that `predict` gives, increasing whole numbers stand for themselves, and any other labels
        for 1, 2 and so on.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.read("examples/data/macs_cd4_percent.csv")
        >>> data["grade"] = 1 + (data["cd4_percent"] < 29) + 1 * (data["cd4_percent"] < 14)
        >>> fit = ms.fit("grade ~ s(time) + (1 | id)", data, family="ordinal")
        >>> fit.probabilities({"time": [1, 5]}, scale="marginal").round(1).to_numpy().tolist()
        [[0.7, 0.3, 0.0], [0.3, 0.5, 0.2]]
        """
        if not self._fit.model.family.has_categories:
            raise InputError("probabilities() is for family='ordinal'. Use predict().")
        require_choice("scale", scale, ["response", "marginal"])
        with keeping_filters():
            return NewData(self._fit, data, random_effects, Scale(self._fit, scale)).probabilities()

    def predict_interval(
        self,
        data: Any = None,
        *,
        level: float = 0.95,
        kind: str = "mean",
        random_effects: bool = False,
        scale: str = "response",
        part: str | None = None,
    ) -> pd.DataFrame:
        """Predict new rows, with confidence or prediction intervals.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The new rows, by default the fit's own. An observation's interval also needs the columns
            that its variance depends on, such as the weights.
        level : float, default 0.95
            The confidence level of each interval.
        kind : {"mean", "observation"}, default "mean"
            "observation" is for a new Gaussian response. It adds the error variance, and that of
            the random terms unless `random_effects` conditions on a known level.
        random_effects : bool, default False
            Whether to predict for each row's own cluster, and not with the effects at zero.
        scale : {"response", "link", "marginal"}, default "response"
            The scale, as for `predict`. A marginal mean's error includes that of the variances.
        part : {"mean", "zero", "hurdle", "dispersion"}, optional
            One linear predictor of a fit that has several, as for `predict`.

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `lower` and `upper`, indexed like `data`. Under a link,
            the interval is that of the linear predictor, carried back to the response's scale.

        Raises
        ------
        InputError
            If the model compares rows only within a cluster, as matched sets do.

        Notes
        -----
        With `random_effects`, a cluster that the fit never saw has the full variance of its
        effects. A new row's error is taken as independent of the fitted rows' errors, even under
        `AR1` or `Spatial`: predictions use a cluster's random effects, and not its neighbours'
        residuals. A kernel's intervals allow nothing for its bias.
        """
        require_choice("kind", kind, ["mean", "observation"])
        wanted = Scale(self._fit, scale, part)
        require_share("level", level, 0.95)
        if self._fit.design.fixed.within:
            raise InputError(
                "This model compares rows only within a cluster, so a row's mean has no interval. "
                "Use conf_int(), curve() or test()."
            )
        with keeping_filters():
            new = NewData(
                self._fit, data, random_effects, wanted, observation=kind == "observation"
            )
            return new.intervals(self._reference, level)

    def curve(
        self,
        term: str | None = None,
        at: Any = None,
        *,
        derivative: int = 0,
        level: float = 0.95,
        band: str = "pointwise",
        centered: bool = True,
        refine: bool | float = False,
        smoothing_error: bool = False,
        bias_correction: bool = True,
    ) -> pd.DataFrame:
        """Evaluate a smooth term, or its derivative, with a confidence band.

        Parameters
        ----------
        term : str, optional
            The curve's label as `summary()` prints it, such as "s(t)" or "s(t, by=arm)[b]". It
            may be left out when the model has one curve.
        at : array_like, optional
            The points to evaluate, by default 200 across the data. For a surface they are pairs,
            or a frame with a column for each variable, and by default a grid of 30 by 30.
        derivative : int, default 0
            The order of the derivative; 0 gives the curve itself.
        level : float, default 0.95
            The confidence level of the band.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            Whether the band covers the curve at each point, or at all the points at once.
        centered : bool, default True
            Where another term, such as the intercept, carries the curve's level, the curve sums
            to zero over its rows. False adds that level back.
        refine : bool or float, default False
            True gives a local polynomial through the partial residuals instead, at a bandwidth
            chosen by cross-validation. A number is the bandwidth to use.
        smoothing_error : bool, default False
            Whether to widen the band, and `se`, for the error in each estimated λ.
        bias_correction : bool, default True
            Whether the band of a `sur` or `local` curve allows for its smoothing bias. It is then
            that of the fit of one degree higher, and so is not centred on the estimate.

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `lower` and `upper`, on the scale of the linear predictor
            and indexed by `at`. With `refine`, `attrs["bandwidth"]` holds the bandwidth used, and
            `attrs["efficient"]` says whether it smoothed the pseudo-observations.

        Notes
        -----
        `centered=False` adds the intercept and a factor `by`'s main effect, or a numeric `by`'s
        coefficient. With the default contrasts, that is the mean with other numbers at zero, other
        factors at their reference level and other curves at their average. In a formula with
        nothing else to carry the level, such as `0 + x + s(t)`, the curve is never centred.

        The band of a centred curve leaves out the error in its level, so a straight line's closes
        to a point. Bands widen in gaps between the observed times. Beyond the data a spline of
        order p goes on as a polynomial of degree p - 1, and its derivatives are reliable up to that
        order. A simultaneous band multiplies the same errors by a larger number, found by seeded
        simulation. `smoothing_error` matters most for a curve that is fitted nearly straight, and a
        fit with a bandwidth refuses it.

        `refine` is for any term but a surface or a cyclic curve. Its Epanechnikov polynomial has
        the degree of `piecewise`, or else 1, and curves in one variable that share rows are
        refitted together. Each cluster is weighted by the inverse covariance of its rows in the
        window, so with strong correlation the curve is a little jagged. Where low clusters drop
        out, that curve follows the fit under independence. So `refine=True` also smooths the
        pseudo-observations, and returns that curve if a test like Hausman's, on model-based errors,
        finds the two apart at the 5% level and somewhere by over a standard error. A number always
        gives the papers' estimator. Neither band allows for bias.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.simulate("cohort", 100, seed=0)
        >>> fit = ms.fit("y ~ x1 + x2 + s(t) + (1 | id)", data)
        >>> fit.curve("s(t)", at=[6], centered=False).loc[6].round(2).to_dict()
        {'estimate': 1.76, 'se': 0.12, 'lower': 1.51, 'upper': 2.0}
        """
        curves = [lookup.find_curve(self._fit, term)]
        options = level, band, centered, refine, smoothing_error, bias_correction, derivative
        return self._tables.table(curves, at, CurveOptions(*options))

    def difference(
        self,
        term: Any,
        reference: Any,
        at: Any = None,
        *,
        derivative: int = 0,
        level: float = 0.95,
        band: str = "pointwise",
        centered: bool = False,
        refine: bool | float = False,
        smoothing_error: bool = False,
        bias_correction: bool = True,
    ) -> pd.DataFrame:
        """Evaluate one group's curve less another's, with a confidence band.

        Parameters
        ----------
        term : str or level
            The first curve, by its label, such as "s(t, by=arm)[b]", or by its level alone, "b".
        reference : str or level
            The curve to subtract, named in the same way.
        at : array_like, optional
            The points to evaluate, by default 200 across the range that both have data in.
        derivative : int, default 0
            The order of the derivative; 0 gives the difference itself.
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

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `lower` and `upper`, indexed by `at`.

        Notes
        -----
        If the default form has a simultaneous band that excludes zero anywhere, equal curves are
        rejected. Other terms that depend on the group, such as `arm:age`, are taken as zero, with a
        warning.

        Examples
        --------
        Smokers' CD4 percentage less that of non-smokers, at one year and at five:

        >>> import mixedsmooth as ms
        >>> data = ms.read("examples/data/macs_cd4_percent.csv")
        >>> fit = ms.fit("cd4_percent ~ s(time, by=C(smoker)) + (1 | id)", data)
        >>> fit.difference(1, 0, at=[1, 5])[["estimate", "se"]].round(1).to_dict("list")
        {'estimate': [1.7, 1.8], 'se': [1.2, 1.5]}
        """
        curves = self._tables.pair(term, reference)
        options = level, band, centered, refine, smoothing_error, bias_correction, derivative
        return self._tables.table(curves, at, CurveOptions(*options))

    @cached_property
    def _tables(self) -> CurveTables:
        return CurveTables(self._fit, self._reference, self._df, self._replicates)

    def test(self, hypothesis: Any, *, null: str = "zero") -> Outcome:
        """Test a hypothesis about coefficients or curves, with the fit's `se` and `df`.

        Coefficients get a Wald test. A penalised curve gets a test that does not depend on the
        smoothness that the data chose for it.

        Parameters
        ----------
        hypothesis : str, list of str, array_like or tuple
            A term, such as "arm" or "s(t)"; equations, such as "x1 = 2 * x2"; a list of either,
            to test together; or a matrix R or a pair (R, q), for R params = q.
        null : {"zero", "constant", "straight", "parallel", "equal"}, default "zero"
            The shape of a curve under the null hypothesis. A centred curve is zero if it is flat.
            The curves of a factor's levels are parallel if they differ only by constants.

        Returns
        -------
        Outcome
            A named tuple of `statistic`, `df`, `pvalue` and `method`, which names the test.

        Raises
        ------
        InputError
            If the hypothesis cannot be read, or mixes curves with coefficients.

        Notes
        -----
        For coefficients, `statistic` is Wald's chi-square, and `method` names the F that it is
        referred to. A curve's likelihood ratio holds the covariance and the other curves' λ. Its
        `df` describes the best alternative, and is not that of a chi-square. A kernel or
        `piecewise` is tested through a spline. For `bspline` with model-based errors, and under
        `QIF`, the test is Wald's.

        With a sandwich, a curve is tested on the clusters' scores under the null. That keeps the
        size with few clusters but gives up power there, most of all for several levels together.
        "parallel" and "equal" lose less. Curves that overlap, as `s(t) + s(t, by=arm)` do in their
        slope, cannot be tested one by one, except for straightness.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.simulate("cohort", 100, seed=0)
        >>> fit = ms.fit("y ~ x1 + x2 + s(t) + (1 | id)", data)
        >>> round(fit.test("x1 = 0.5").pvalue, 1)
        0.6
        >>> bool(fit.test("s(t)", null="straight").pvalue < 0.001)
        True
        """
        with one_thread():
            return hypotheses.outcome_of(self._fit, hypothesis, null, self._reference).outcome

    @needs_rows
    def bootstrap(
        self, n: int = 500, *, seed: int | None = None, jobs: int = 1, progress: bool | str = "auto"
    ) -> Bootstrap:
        """Refit the model to samples of the clusters, drawn with replacement.

        Each refit holds `smoothing`, since a repeated cluster would predict itself and so ask for
        too rough a curve.

        Parameters
        ----------
        n : int, default 500
            The number of replicates.
        seed : int, optional
            The seed of the draws. By default it is a fresh one, which the result's `seed` keeps.
        jobs : int, default 1
            The number of processes, or -1 for one on each core. It does not change the answer.
        progress : bool or "auto", default "auto"
            Whether to show a bar. "auto" does after two seconds, at a terminal or in a notebook.

        Returns
        -------
        Bootstrap
            The replicates, with `params`, `bse`, `cov_params()`, `conf_int()` and `curve()`. Those
            that cannot be fitted are counted in `failed`, with a warning.

        Raises
        ------
        InputError
            If the fit did not converge, or its clusters cannot be resampled.

        Notes
        -----
        A cluster that is drawn twice counts as two. Curves stay centred over the original rows, and
        `scale(x)` or `poly(x, 2)` keeps its coding. The curves' errors are interpolated from 200
        points, or 30 by 30.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.simulate("cohort", 100, seed=0)
        >>> fit = ms.fit("y ~ x1 + x2 + bspline(t)", data, cluster="id")
        >>> replicates = fit.bootstrap(10, seed=0)  # take 500 or more for intervals
        >>> replicates.bse[["x1", "x2"]].round(2).to_dict()
        {'x1': 0.03, 'x2': 0.05}
        """
        with keeping_filters(), showing(progress):
            return resample(self._fit, n, seed, jobs)
