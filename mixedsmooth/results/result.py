"""The result of a fit: labelled views of one estimate."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.estimation import validation
from mixedsmooth.estimation.deletion import why_not_left_out
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference import bridge, hat, mixed_model, prediction
from mixedsmooth.inference.resampling import Call
from mixedsmooth.inference.uncertainty import KINDS, Resampled, Uncertainty, require_valid
from mixedsmooth.inference.wald import Outcome
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.options import require_choice, require_share
from mixedsmooth.progress_bar import showing
from mixedsmooth.results import hypotheses, lookup, plots, summary
from mixedsmooth.results.bootstrap import Bootstrap, resample
from mixedsmooth.results.covariance_view import CovarianceFunction
from mixedsmooth.results.curve_tables import CurveTables, interval
from mixedsmooth.results.new_data import NewData, fitted_means
from mixedsmooth.smoothers.spline import SmoothingSpline

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A fitted model, made by `mixedsmooth.fit`. It cannot be changed.

    Anything with an entry for each row is in the order of the data, less the `dropped` rows.
    Fitted values, matrices and degrees of freedom have the random effects at zero and counted in
    the covariance, unless they are `_conditional` or are given `random_effects=True`.
    """

    _fit: Estimate
    _se: str
    _notes: tuple[str, ...]
    _backend: str
    _call: Call
    _replicates: Bootstrap | None
    _cache: dict[object, Any]

    def __init__(
        self,
        fit: Estimate,
        se: str,
        notes: tuple[str, ...],
        backend: str,
        call: Call,
        replicates: Bootstrap | None = None,
    ) -> None:
        vars(self).update(_fit=fit, _se=se, _notes=notes, _backend=backend, _cache={})
        vars(self).update(_call=call, _replicates=replicates)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A fit cannot be changed, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A fit cannot be changed, so {name!r} cannot be deleted.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (
            self._fit,
            self._se,
            self._notes,
            self._backend,
            self._call,
            self._replicates,
        )

    def __repr__(self) -> str:
        return f"<mixedsmooth fit of {self._fit.problem.model.formula!r} to {self.nobs:,} rows>"

    def _once(self, key: object, compute: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        index = self._fit.problem.model.table.index.copy()
        return pd.Series(values, index=index, name=name, copy=True)

    # The data and the fit's state

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.problem.model.tally.rows

    @property
    def n_clusters(self) -> int:
        return self._fit.problem.model.tally.clusters

    @property
    def dropped(self) -> pd.Index:
        """The index of the rows left out for a missing value or a weight of zero."""
        return self._fit.problem.model.table.dropped.copy()

    @property
    def converged(self) -> bool:
        return self._fit.failure is None

    @property
    def backend(self) -> str:
        """What factored the equations: "cholmod" or "scipy"."""
        return self._backend

    # Coefficients

    @cached_property
    def _named(self) -> tuple[list[str], Floats]:
        return self._fit.named()

    def _uncertainty(self, kind: str | None = None) -> Uncertainty:
        kind = self._se if kind is None else kind
        require_choice("kind", kind, list(dict.fromkeys(["auto", *KINDS, self._se])))
        kind = self._se if kind == "auto" else kind
        require_valid(self._fit, kind)
        if kind == "bootstrap":
            given = self._replicates.cov_params().to_numpy() if self._replicates else None
            return Resampled(self._fit, given)
        return self._once(kind, lambda: Uncertainty(self._fit.map, kind))

    @property
    def params(self) -> pd.Series:
        """The parametric coefficients by column name, and then a criterion's own parameters."""
        return pd.Series(self._named[1], index=self._named[0], name="estimate", copy=True)

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of `params`: "model", "robust" or "jackknife". By default, the fit's."""
        names, spread, design = self._named[0], self._uncertainty(kind), self._fit.design
        matrix = self._once(("cov", spread.kind), lambda: spread.of_params(design.parametric()[1]))
        return pd.DataFrame(matrix, index=names, columns=names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        covariance = self.cov_params()
        errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        return pd.Series(errors, index=covariance.index, name="se")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values: normal, or t on clusters less one for the jackknife."""
        return pd.Series(self._uncertainty().p_values(self.params / self.bse), name="p")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for `params`, as columns `lower` and `upper`."""
        require_share("alpha", alpha, 0.05)
        margin = self._uncertainty().critical_value(1 - alpha) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @property
    def smoothing(self) -> pd.Series:
        """λ or h by term. λ is infinite where a spline is its unpenalised polynomial."""
        return pd.Series(self._fit.smoothing, dtype=float, name="smoothing")

    @property
    def variance_components(self) -> pd.Series:
        """The parameters of the random terms and of the errors' covariance, fixed ones too."""
        components = self._fit.problem.layout.marginal.components(self._fit.parameters)
        return pd.Series(components, dtype=float, name="variance_components")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The BLUPs: for each grouping, a frame with a row for each level."""
        parts: dict[str, list[pd.DataFrame]] = {}
        effects = prediction.random_effects(self._fit)
        for own, values in zip(self._fit.problem.model.random, effects, strict=True):
            frame = pd.DataFrame(values, index=own.levels.labels, columns=own.names)
            parts.setdefault(own.levels.name, []).append(frame)
        return {name: pd.concat(frames, axis=1) for name, frames in parts.items()}

    # Fitted values and predictions

    def _mean(self, conditional: bool) -> Floats:
        return fitted_means(self._fit, conditional)

    def _require_response(self, member: str) -> None:
        model = self._fit.problem.model
        if model.criterion and not model.is_matched:
            raise InputError(
                f"A fit by a criterion of your own has no {member}, because only the criterion "
                "knows how η bears on the response. fittedvalues gives η."
            )

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's mean with the random effects at zero: for a Gaussian, the population mean."""
        return self._by_row(self._mean(conditional=False), "fitted")

    @property
    def resid(self) -> pd.Series:
        self._require_response("resid")
        fit, model = self._fit, self._fit.problem.model
        residuals = fit.map.residuals if model.is_gaussian else model.outcome - self._mean(False)
        return self._by_row(residuals, "residual")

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
        table = interval(new.mean(), new.variance(spread), critical)
        if family := self._fit.problem.model.family:
            table["se"] *= family.slope(table["estimate"].to_numpy())
            ends = ["estimate", "lower", "upper"]
            table[ends] = family.mean(table[ends].to_numpy())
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

    def bootstrap(
        self, n: int = 500, *, seed: int | None = None, jobs: int = 1, progress: bool | str = "auto"
    ) -> Bootstrap:
        """Refits to `n` samples of the clusters, in `jobs` processes, holding `smoothing`.

        The result has `params`, `bse`, `cov_params()`, `conf_int()` and `curve()`. Replicates that
        cannot be fitted are counted in `failed`, with a warning.
        """
        with showing(progress):
            return resample(self._fit, self._call, n, seed, jobs)

    # Degrees of freedom and criteria

    @property
    def edf(self) -> float:
        """The trace of the hat matrix."""
        return float(self.edf_terms.sum())

    @property
    def edf_terms(self) -> pd.Series:
        """Each term's share of `edf`. A centred curve's constant is counted under `Intercept`."""
        return pd.Series(self._fit.edf_terms, dtype=float, name="edf")

    @property
    def edf_conditional(self) -> float:
        """The trace of the hat matrix that includes the BLUPs."""
        return float(self.leverage(random_effects=True).sum())

    @property
    def gcv(self) -> float:
        """N r'R⁻¹r / (N - edf)², where R is the covariance scaled to determinant one."""
        self._require_response("gcv")
        return validation.gcv(self._fit.map)

    @property
    def cv(self) -> float:
        """The R⁻¹-weighted mean square of the residuals with each cluster left out in turn."""

        def compute() -> float:
            self._require_response("cv")
            if obstacle := why_not_left_out(self._fit.map):
                raise InputError(f"There is no cv, because {obstacle}. Use gcv.")
            return validation.cv(self._fit.map)

        return self._once("cv", compute)

    @property
    def llf(self) -> float:
        """The log likelihood of `as_mixed_model()`: restricted, unless `select="ml"`."""
        return float(mixed_model.log_likelihood(mixed_model.least_squares(self._fit, "llf")))

    @property
    def aic(self) -> float:
        """The AIC of `as_mixed_model()` by maximum likelihood, refitting if this fit was not."""
        fit = mixed_model.least_squares(self._fit, "aic")
        return self._once("aic", lambda: mixed_model.aic(fit))

    def smoothing_criterion(self, term: str | None = None) -> pd.Series:
        """The criterion that chose a term's bandwidth, at each bandwidth tried."""
        label = lookup.find_curve(self._fit, term).label
        if label not in self._fit.searches:
            raise InputError(
                f"No bandwidth was chosen for {label}. That is for sur(), local() or "
                "piecewise() without h."
            )
        search = self._fit.searches[label]
        return pd.Series(search.values, name=search.select).rename_axis("h")

    # Between splines and kernels

    def equivalent_bandwidth(self, at: Any = None, term: str | None = None) -> pd.Series:
        """A spline's local bandwidth, for Silverman's kernel; or a kernel's own, once widened."""
        curve = lookup.find_curve(self._fit, term)
        t, index = lookup.points([curve], at)
        return pd.Series(bridge.equivalent_bandwidth(self._fit, curve, t), index, name="h")

    @cached_property
    def _pseudo(self) -> tuple[Floats, Floats]:
        return bridge.pseudo_observations(self._fit)

    @property
    def pseudo_observations(self) -> pd.Series:
        """The values that an ordinary smoother, with `pseudo_weights`, turns into this curve."""
        return self._by_row(self._pseudo[0], "pseudo_observation")

    @property
    def pseudo_weights(self) -> pd.Series:
        """The diagonal of Ṽ⁻¹. Rows of a cluster at one t share their block's sum equally."""
        return self._by_row(self._pseudo[1], "weight")

    # Matrices

    def hat_matrix(self, random_effects: bool = False) -> Floats:
        """The dense H with fitted = H(y - offset) + offset. Refused past 2 GiB."""
        return hat.hat_matrix(self._fit.map, random_effects)

    def hat_operator(self, random_effects: bool = False) -> LinearOperator:
        """H and its transpose as a SciPy `LinearOperator`, at any size."""
        return hat.hat_operator(self._fit.map, random_effects)

    def leverage(self, random_effects: bool = False) -> pd.Series:
        """The diagonal of H, without forming it."""
        key = ("leverage", bool(random_effects))
        return self._by_row(
            self._once(key, lambda: self._fit.map.leverage(random_effects)), "leverage"
        )

    def smoother_matrix(self, term: str | None = None, at: Any = None) -> Floats:
        """Maps y less the other terms to the uncentred curve at `at`: by default, at each row."""
        curve = lookup.find_curve(self._fit, term)
        t = curve.t if at is None else lookup.points([curve], at)[0]
        return mixed_model.smoother_matrix(self._fit, curve, t)

    def covariance_matrix(self) -> Sparse:
        """The sparse covariance of the response: errors and random terms together."""
        return self._fit.problem.layout.marginal.matrix(self._fit.parameters)

    def covariance_function(self) -> CovarianceFunction:
        """What `Nonparametric` estimated: the variance, the surface and its eigenfunctions."""
        return CovarianceFunction(self._fit)

    def penalty_matrix(self, term: str | None = None) -> pd.DataFrame:
        """Ψ, labelled by the knots: θ'Ψθ is the roughness of the curve with values θ there."""
        curve = lookup.find_curve(self._fit, term)
        basis = self._fit.design.bases[curve]
        if not isinstance(basis, SmoothingSpline):
            has = "two penalties; see as_mixed_model()" if curve.is_surface else "no penalty"
            raise InputError(f"penalty_matrix() is for s(), and {curve.label} has {has}.")
        knots = lookup.labels(curve.smooth.variable, basis.knots)
        return pd.DataFrame(basis.penalty_on_values(), index=knots, columns=knots)

    def as_mixed_model(self, random_effects: bool = False) -> mixed_model.MixedModel:
        """`X`, `Z`, `G` and `R` of the mixed model whose BLUP is `fittedvalues`.

        Z holds the splines, and R is `covariance_matrix()`. With `random_effects`, the random
        terms move from R to Z, and the BLUP is `fittedvalues_conditional`.
        """
        return mixed_model.mixed_model(
            mixed_model.least_squares(self._fit, "mixed model", needs_likelihood=False),
            random_effects,
        )

    # Presentation

    def summary(self) -> summary.Summary:
        """The coefficients, smooth terms, variance components and notes, as text."""
        return summary.summarise(self, self._fit, self._se, self._notes)

    def plot(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        band: str = "pointwise",
        centered: bool = True,
        refine: bool | float = False,
        ax: Any = None,
    ) -> "Figure":
        """Each curve, or `term` alone, with its band and a rug of the data. A surface is a map.

        `ax` is a Matplotlib axes for all the curves, or one for each. Returns the figure.
        """
        curves = lookup.find_curves(self._fit, term)
        tables = [self._tables.table([c], None, 0, level, band, centered, refine) for c in curves]
        return plots.plot_curves(curves, tables, ax)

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

    def plot_weights(self, at: Any, term: str | None = None, *, ax: Any = None) -> "Figure":
        """Each row's weight in the curve at each of `at`. Returns the figure.

        With correlated rows, the weights reach beyond the window to the rest of each cluster.
        """
        curve = lookup.find_curve(self._fit, term)
        if curve.is_surface:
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
