"""The cluster bootstrap of a fit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.model.curves import Curve
from mixedsmooth.options import require_choice, require_flag, require_number, require_share
from mixedsmooth.progress_bar import counted
from mixedsmooth.records import Record
from mixedsmooth.results import lookup
from mixedsmooth.results.resampling import Resampler, curve_values

_RECORDED = ("n", "seed", "failed", "failures", "params", "_points", "_errors")


def _is_whole(value: float) -> bool:
    return float(value).is_integer()


def require_options(n: Any, seed: Any, jobs: Any) -> None:
    """Refuse a number of replicates, a seed or a number of processes that cannot be used."""
    wanted = "a whole number from 2"
    require_number("The number of replicates", n, lambda n: _is_whole(n) and n > 1, wanted)
    if seed is not None:
        require_number("seed", seed, lambda s: _is_whole(s) and s >= 0, "a whole number from 0")
    wanted = "a number of processes, or -1 for one on each core"
    require_number("jobs", jobs, lambda jobs: _is_whole(jobs) and (jobs > 0 or jobs == -1), wanted)


class Bootstrap:
    """Refits to clusters drawn with replacement, at the fit's own smoothness.

    `Result.bootstrap` makes one.

    Attributes
    ----------
    params : DataFrame
        The coefficients, with a row for each replicate that could be fitted.
    n : int
        The number of replicates tried.
    failed : int
        The number that could not be fitted.
    failures : Series
        The count for each cause of failure.
    seed : int
        The seed that gives the same replicates again, for any `jobs`.
    """

    def __init__(self, fit: Estimate, n: int, seed: int | None, jobs: int) -> None:
        from joblib import Parallel, delayed

        require_options(n, seed, jobs)
        self._fit, self.n = fit, int(n)
        self._points = {c.label: lookup.points([c], None)[0] for c in fit.design.fixed.curves}
        sequence = np.random.SeedSequence(None if seed is None else int(seed))
        self.seed, resampler = sequence.entropy, Resampler(fit, self._points)
        tasks = (delayed(resampler)(stream) for stream in sequence.spawn(self.n))
        refits = [*counted(Parallel(int(jobs), return_as="generator")(tasks), self.n, "Bootstrap")]

        kept = {place: refit for place, refit in enumerate(refits) if not isinstance(refit, str)}
        causes = pd.Series([refit for refit in refits if isinstance(refit, str)], dtype=object)
        self.failed, self.failures = len(causes), causes.value_counts()
        if len(kept) < 2:
            raise InputError(f"There is no bootstrap. {self._about_failures()}")
        params = np.array([refit.params for refit in kept.values()])
        self._errors = {}
        for curve in fit.design.fixed.curves:
            errors = np.array([refit.curves[curve.label] for refit in kept.values()])
            errors -= curve_values(fit, curve, self._points[curve.label])
            self._errors[curve.label] = errors
            self._recentre(curve, errors, params)
        self.params = pd.DataFrame(params, pd.Index(list(kept), name="replicate"), fit.named()[0])

    def _record(self) -> Record:
        return {name.removeprefix("_"): getattr(self, name) for name in _RECORDED}

    @classmethod
    def _restored(cls, fit: Estimate, record: Record) -> "Bootstrap":
        bootstrap = cls.__new__(cls)
        vars(bootstrap).update({name: record[name.removeprefix("_")] for name in _RECORDED})
        bootstrap._fit = fit
        return bootstrap

    def _recentre(self, curve: Curve, errors: Floats, params: Floats) -> None:
        """Move each replicate's centring from its own rows to the fit's, in place."""
        fixed = self._fit.design.fixed
        constant = fixed.of_curve[fixed.curves.index(curve)][0]
        if fixed.is_kept[constant] or curve.meet is not None:
            return
        rows = curve.used_t[np.lexsort(curve.used_t.reshape(len(curve.used_t), -1).T)]
        ends = curve.distinct.min(axis=0), curve.distinct.max(axis=0)
        sample = np.clip(rows[:: 1 + len(rows) // 5_000], *ends)
        means = self._interpolate(curve, errors[:, :-1], sample).mean(axis=1)
        errors[:, :-1] -= means[:, None]
        errors[:, -1] += means
        carriers = self._fit.design.carriers(curve)
        params[:, : len(carriers)] += np.outer(means, carriers)

    def _about_failures(self) -> str:
        return (
            f"{self.failed:,} of the {self.n:,} bootstrap replicates failed and were left out, "
            f"most often for this cause: {self.failures.index[0].rstrip('.')}."
        )

    def _warnings(self) -> list[MixedSmoothWarning]:
        return [MixedSmoothWarning(self._about_failures())] if self.failed else []

    def __repr__(self) -> str:
        estimate = pd.Series(self._fit.named()[1], self.params.columns, name="estimate")
        table = pd.concat([estimate, self.bse, self.conf_int()], axis=1)
        heading = f"Cluster bootstrap of {self.n:,} replicates, with 95% percentile intervals"
        lines = [heading, table.to_string(float_format="{:.4g}".format)]
        return "\n".join(lines + [str(warning) for warning in self._warnings()])

    @property
    def bse(self) -> pd.Series:
        """The bootstrap standard errors of the coefficients.

        Returns
        -------
        Series
            The standard deviation of each column of `params`.
        """
        return self.params.std().rename("se")

    def cov_params(self) -> pd.DataFrame:
        """Return the bootstrap covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
            The sample covariance of the columns of `params`.
        """
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level, so the default gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns `lower` and `upper`, with a row for each coefficient.
        """
        require_share("alpha", alpha, 0.05)
        ends = self.params.quantile([alpha / 2, 1 - alpha / 2])
        return ends.T.set_axis(["lower", "upper"], axis=1)

    def curve(
        self,
        term: str | None = None,
        at: Any = None,
        *,
        level: float = 0.95,
        band: str = "pointwise",
        centered: bool = True,
    ) -> pd.DataFrame:
        """Evaluate the fit's curve with a bootstrap band, which allows for no smoothing bias.

        Parameters
        ----------
        term : str, optional
            The curve's label as `summary()` prints it, such as "s(t)" or "s(t, by=arm)[b]". It
            may be left out when the model has one curve.
        at : array_like, optional
            Points within the range of the data, by default 200 across it. A surface takes pairs.
        level : float, default 0.95
            The confidence level of the band.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            A pointwise band holds the replicates' percentiles. A simultaneous one is the estimate
            plus or minus a multiple of their standard deviation.
        centered : bool, default True
            Whether the curve sums to zero over the fit's rows. False adds its level back.

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `lower` and `upper`, indexed by `at`.
        """
        return self._table([lookup.find_curve(self._fit, term)], at, level, band, centered)

    def _table(
        self, curves: list[Curve], at: Any, level: float, band: str, centered: bool
    ) -> pd.DataFrame:
        """Return one curve, or the first of two less the second, with its band."""
        require_choice("band", band, ["pointwise", "simultaneous"])
        require_flag("centered", centered)
        require_share("level", level, 0.95)
        lookup.require_level(self._fit, curves, centered)
        t, index = lookup.points(curves, at)
        parts = [self._draws(curve, t, centered) for curve in curves]
        draws = parts[0] - sum(parts[1:])
        estimate, errors = draws[0], draws[1:] - draws[0]
        se = errors.std(axis=0, ddof=1)
        lower, upper = np.quantile(errors, [(1 - level) / 2, (1 + level) / 2], axis=0)
        if band == "simultaneous":
            upper = se * np.quantile(np.max(abs(errors) / np.maximum(se, 1e-300), axis=1), level)
            lower = -upper
        columns = {"estimate": estimate, "se": se}
        return pd.DataFrame(columns | {"lower": estimate + lower, "upper": estimate + upper}, index)

    def _draws(self, curve: Curve, t: Floats, centered: bool) -> Floats:
        """Return the curve at `t`, with a row for the fit and then one for each replicate."""
        values, errors = curve_values(self._fit, curve, t), self._errors[curve.label]
        estimate = values[:-1] if centered else values[:-1] + values[-1]
        errors = errors[:, :-1] if centered else errors[:, :-1] + errors[:, -1:]
        return np.vstack([estimate, estimate + self._interpolate(curve, errors, t)])

    def _interpolate(self, curve: Curve, errors: Floats, t: Floats) -> Floats:
        """Interpolate the replicates' `errors` from the curve's grid to `t`."""
        grid = self._points[curve.label]
        axes = [np.unique(axis) for axis in grid.reshape(len(grid), -1).T]
        places = curve.term.fold(t, grid.min()).reshape(len(t), -1)
        ends = np.array([axis[[0, -1]] for axis in axes]).T
        inside = np.clip(places, *ends)
        if np.any(abs(places - inside) > 1e-9 * np.diff(ends, axis=0)):
            raise InputError(f"The bootstrap has {curve.label} only within the range of its data.")
        return RegularGridInterpolator(axes, errors.T.reshape(*map(len, axes), -1))(inside).T


def resample(fit: Estimate, n: int, seed: int | None, jobs: int) -> Bootstrap:
    """Bootstrap a fit that converged, and warn of any replicates that failed."""
    if fit.failure:
        raise InputError(f"There is no bootstrap of a fit that did not converge: {fit.failure}.")
    bootstrap = Bootstrap(fit, n, seed, jobs)
    for warning in bootstrap._warnings():
        warnings.warn(warning, stacklevel=4)
    return bootstrap
