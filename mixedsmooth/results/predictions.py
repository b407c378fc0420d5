"""The second layer of `Result`: fitted values, predictions, curves and tests."""

from functools import cached_property
from typing import Any

import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.links import Identity
from mixedsmooth.inference.wald import Outcome
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.options import require_choice
from mixedsmooth.progress_bar import showing
from mixedsmooth.results import hypotheses, lookup
from mixedsmooth.results.bootstrap import Bootstrap, resample
from mixedsmooth.results.coefficients import Coefficients, needs_rows
from mixedsmooth.results.curve_tables import CurveTables, interval
from mixedsmooth.results.new_data import NewData, fitted_means


class Predictions(Coefficients):
    def _mean(self, conditional: bool) -> Floats:
        return fitted_means(self._fit, conditional)

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's mean with the random effects at zero: for a Gaussian, the population mean."""
        return self._by_row(self._mean(conditional=False), "fitted")

    @property
    def resid(self) -> pd.Series:
        self._fit.require("response", "resid")
        fit = self._fit
        if fit.predictor.link == Identity() and not fit.engine.is_conditional:
            return self._by_row(fit.map.residuals, "residual")  # these have kept all their digits
        return self._by_row(fit.model.outcome - self._mean(conditional=False), "residual")

    @property
    def fittedvalues_conditional(self) -> pd.Series:
        """`fittedvalues` with the predicted random effects."""
        return self._by_row(self._mean(conditional=True), "fitted")

    @property
    def resid_conditional(self) -> pd.Series:
        return self.resid - (self._mean(conditional=True) - self._mean(conditional=False))

    def predict(
        self, data: Any, *, random_effects: bool = False, scale: str = "response"
    ) -> pd.Series:
        """The mean for each row of `data`; NaN where a value that it needs is missing.

        With `random_effects`, levels that the fit saw get their BLUPs, and new ones zero.
        `scale` may be "link", or "marginal" for the mean averaged over the other random effects.
        For a Gaussian response all three are the same.
        """
        require_choice("scale", scale, ["response", "link", "marginal"])
        return NewData(self._fit, data, random_effects, scale=scale).mean()

    def predict_interval(
        self, data: Any, *, level: float = 0.95, kind: str = "mean", random_effects: bool = False
    ) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` for each row of `data`.

        `kind="observation"` is for a new response: it adds the error variance, and that of the
        random terms unless `random_effects` conditions on a known level.
        """
        require_choice("kind", kind, ["mean", "observation"])
        if self._fit.design.fixed.within:
            raise InputError(
                "This model compares rows only within a cluster, so a row's mean has no interval. "
                "Use conf_int(), curve() or test()."
            )
        spread = self._uncertainty()
        critical = spread.critical_value(level)
        new = NewData(self._fit, data, random_effects, kind == "observation", "link")
        table, link = interval(new.mean(), new.variance(spread), critical), self._fit.predictor.link
        table["se"] *= link.derivative(table["estimate"].to_numpy())
        ends = ["estimate", "lower", "upper"]
        table[ends] = link.inverse(table[ends].to_numpy())
        return table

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
    ) -> pd.DataFrame:
        """A smooth term, or its derivative, with a band: `estimate`, `se`, `lower`, `upper`.

        `at` defaults to 200 points across the data. Where another term carries its level, the
        curve sums to zero over its rows, and `centered=False` adds that level back.

        A "simultaneous" `band` covers all of `at` at once. For a surface, `at` holds pairs.

        `refine` gives a local polynomial through the partial residuals instead. It is True or a
        bandwidth, and the one used is the frame's `attrs["bandwidth"]`.
        """
        curves = [lookup.find_curve(self._fit, term)]
        return self._tables.table(curves, at, derivative, level, band, centered, refine)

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
    ) -> pd.DataFrame:
        """One group's curve less another's, in the form and with the options of `curve`.

        Each is named by its label or by its level alone. The groups' main effects are included,
        unless `centered`. `at` defaults to points across the range that both have data in.
        """
        curves = self._tables.pair(term, reference)
        return self._tables.table(curves, at, derivative, level, band, centered, refine)

    @cached_property
    def _tables(self) -> CurveTables:
        return CurveTables(self._fit, self._uncertainty(), self._replicates)

    def test(self, hypothesis: Any, *, null: str = "zero") -> Outcome:
        """`statistic`, `df`, `pvalue` and `method`, using the fit's kind of standard error.

        Parameters
        ----------
        hypothesis : a term, such as "arm" or "s(t)"; equations, such as "x1 = 2 * x2"; a list of
            either, to test together; or a matrix R or a pair (R, q), for R params = q
        null : for curves, "zero", "constant" or "straight". A centred curve is zero if it is flat.
        """
        with one_thread():
            return hypotheses.outcome_of(self._fit, hypothesis, null, self._uncertainty())

    @needs_rows
    def bootstrap(
        self, n: int = 500, *, seed: int | None = None, jobs: int = 1, progress: bool | str = "auto"
    ) -> Bootstrap:
        """Refits to `n` samples of the clusters, in `jobs` processes, holding `smoothing`.

        The result has `params`, `bse`, `cov_params()`, `conf_int()` and `curve()`. Replicates that
        cannot be fitted are counted in `failed`, with a warning.
        """
        with showing(progress):
            return resample(self._fit, n, seed, jobs)
