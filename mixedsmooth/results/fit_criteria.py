"""The fourth layer of `Result`: degrees of freedom, criteria, influence and checks."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.count_checks import count_checks
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.inference import mixed_model
from mixedsmooth.inference.influence import influence
from mixedsmooth.inference.qic import qic
from mixedsmooth.inference.residuals import quantile_residuals
from mixedsmooth.inference.traces import variance_trace
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.options import require_flag, require_number
from mixedsmooth.pipeline import fit_mean
from mixedsmooth.progress_bar import showing
from mixedsmooth.results import criterion_paths
from mixedsmooth.results.coefficients import needs_rows
from mixedsmooth.results.smoothing_path import smoothing_path
from mixedsmooth.results.tables import Tables
from mixedsmooth.solver import validation
from mixedsmooth.solver.deletion import why_not_left_out


class FitCriteria(Tables):
    """The members of `Result` that measure the fit, with λ, h and Ṽ held."""

    @property
    def edf(self) -> float:
        """The effective degrees of freedom.

        Returns
        -------
        float
            The trace of the hat matrix.
        """
        return float(self.edf_terms.sum())

    @property
    def edf_terms(self) -> pd.Series:
        """Each term's share of `edf`.

        Returns
        -------
        Series
            The shares by term. A centred curve's constant is counted under `Intercept`.
        """
        return pd.Series(self._fit.edf_terms, dtype=float, name="edf")

    @property
    def edf_conditional(self) -> float:
        """The effective degrees of freedom, counting the random effects.

        Returns
        -------
        float
            The trace of the hat matrix that includes the BLUPs.
        """
        fit = self._fit
        return float((self._leverage(True) if fit.of_mean is fit else fit.map.leverage(True)).sum())

    @needs_rows
    def degrees_of_freedom(self) -> pd.Series:
        """Return the degrees of freedom of the hat matrix H, by each of their definitions.

        They are all the number of columns for least squares, and differ for a smoother.

        Returns
        -------
        Series
            `trace` is tr H, which is `edf`. `variance` is tr(HṼH'Ṽ⁻¹), the total variance of the
            fitted values relative to the response's. `test` is twice the first less the second,
            and `residual` is `nobs` less that: the expectation of r'Ṽ⁻¹r if there is no bias.

        References
        ----------
        Hastie and Tibshirani (1990). Generalized additive models. Section 3.5.
        """
        fit = self._fit.of_mean
        with one_thread():
            variance = self._once(
                "variance df", lambda: variance_trace(fit.map, fit.design.n_fixed)
            )
        trace = float(pd.Series(fit.edf_terms).sum())
        test = 2 * trace - variance
        kinds = {
            "trace": trace,
            "variance": variance,
            "test": test,
            "residual": self.nobs - test,
        }
        return pd.Series(kinds, name="df")

    @property
    def gcv(self) -> float:
        """The generalised cross-validation criterion.

        Returns
        -------
        float
            N r'R⁻¹r / (N - edf)², where R is the covariance scaled to determinant one.
        """
        self._fit.require("response", "gcv")
        self._fit.require("prediction error", "gcv")
        return self._fit.recalled("gcv", lambda: validation.gcv(self._fit.map))

    @property
    def cv(self) -> float:
        """The leave-one-cluster-out cross-validation criterion.

        Returns
        -------
        float
            The R⁻¹-weighted mean square of the residuals with each cluster left out in turn.
        """

        def compute() -> float:
            self._fit.require("response", "cv")
            self._fit.require("prediction error", "cv")
            if obstacle := why_not_left_out(self._fit.map):
                raise InputError(f"There is no cv, because {obstacle}. Use gcv.")
            return validation.cv(self._fit.map)

        return self._once("cv", lambda: self._fit.recalled("cv", compute))

    @property
    def llf(self) -> float:
        """The log likelihood of `as_mixed_model()`.

        Returns
        -------
        float
            The restricted log likelihood, unless the fit had `select="ml"`.
        """

        def compute() -> float:
            return mixed_model.log_likelihood(mixed_model.require_mixed_model(self._fit, "llf"))

        return float(self._fit.recalled("llf", compute))

    @property
    def aic(self) -> float:
        """The marginal AIC of `as_mixed_model()`, in which each estimated λ counts once.

        Returns
        -------
        float
            The AIC by maximum likelihood, from a refit if this fit was not by ML.

        Notes
        -----
        It is -2 log likelihood, plus 2 for each fixed coefficient, estimated covariance parameter
        and estimated λ. A curve's polynomial counts as fixed, and a λ held by `lam`, `edf` or
        `smoothing` not at all. So it is like that of the `lme` part of mgcv's `gamm`, and unlike
        that of `gam`.
        """
        fit = mixed_model.require_mixed_model(self._fit, "aic")
        return self._once("aic", lambda: mixed_model.aic(fit))

    @property
    def bic(self) -> float:
        """The marginal BIC, which is `aic` with log(`nobs`) in place of 2 for each parameter.

        Returns
        -------
        float
            The BIC by maximum likelihood, from a refit if this fit was not by ML.
        """
        fit = mixed_model.require_mixed_model(self._fit, "bic")
        return float(self.aic + (np.log(self.nobs) - 2) * mixed_model.count_parameters(fit))

    @property
    @needs_rows
    def qic(self) -> float:
        """The quasi-likelihood information criterion of a GEE, as geepack has it.

        Returns
        -------
        float
            -2Q + 2 tr(ΩV). Q is the quasi-likelihood under independence at a scale of one, Ω is the
            information under independence at the estimated scale, and V is the plain sandwich.

        References
        ----------
        Pan (2001). Akaike's information criterion in generalized estimating equations. Biometrics.
        """
        return self._once("qic", lambda: qic(self._fit))

    def smoothing_criterion(self, term: str | None = None) -> pd.Series:
        """Return the criterion that chooses a term's λ or h, over a range of values.

        Parameters
        ----------
        term : str, optional
            A label of `smoothing`. It may be left out when only one has a criterion.

        Returns
        -------
        Series
            The criterion, indexed by λ or h, with the covariance and the other terms' λ held. For
            REML and ML it is -2 log likelihood, less its value at the fit.
        """
        labels = criterion_paths.tuned_labels(self._fit, term)
        if len(labels) > 1:
            raise InputError(f"Name one of {enumerate_few(labels)}.")
        with one_thread():
            return criterion_paths.criterion_path(self._fit, labels[0])

    @needs_rows
    def smoothing_path(self, term: str | None = None, values: Any = None) -> pd.DataFrame:
        """Return the degrees of freedom and every criterion, along one term's λ or h.

        The covariance and the other terms' smoothness are held, and under a link so is the
        working model, except that `reml` is then Laplace's approximation at each λ.

        Parameters
        ----------
        term : str, optional
            A label of `smoothing`. It may be left out when the model has one λ or h.
        values : array_like, optional
            The values of λ or h. By default there are about fifteen, with the fit's own among them.

        Returns
        -------
        DataFrame
            The whole model's `edf`, `gcv` and `cv`, indexed by `lam` or `h`. `cv` is NaN where some
            cluster cannot be left out. Along a λ of a fit that has a likelihood, `reml` is -2 log
            restricted likelihood.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.simulate("cohort", 100, seed=0)
        >>> fit = ms.fit("y ~ x1 + x2 + s(t) + (1 | id)", data)
        >>> path = fit.smoothing_path()
        >>> bool(path["reml"].idxmin() == fit.smoothing["s(t)"])
        True
        """
        with one_thread(), showing("auto"):
            return smoothing_path(self._fit, term, values)

    @needs_rows
    def influence(self, *, refits: int | None = None) -> pd.DataFrame:
        """Measure how the fit changes when each cluster is left out.

        The covariance and smoothness are held, except that a mixed model under a link estimates its
        variances again. For Gaussian least squares a formula is exact. For a kernel or under a
        link, the most influential clusters are refitted, and the formula approximates the rest.

        Parameters
        ----------
        refits : int, optional
            How many clusters to refit where the formula is not exact. By default it is every one in
            a study of a few hundred, and fewer in a larger one or if the formula proves close.

        Returns
        -------
        DataFrame
            For each cluster: its `rows`, `leverage` and `cooks_distance`; and as `change(name)`,
            each coefficient without it less that with it. `attrs["approximate"]` counts the
            clusters whose figures are approximations.

        Notes
        -----
        `cooks_distance` is d'Ṽ⁻¹d / edf, for the change d in the fitted values. R's `dfbeta` has
        the opposite sign to `change`. The formula can be a third out where it is not exact. So
        clusters are refitted from the most influential down, until a million rows have been fitted
        or five show it to be close. The plots and the report refit five.

        A cluster that the model cannot do without gets NaN. There is no influence with one cluster,
        `QIF`, `measurement_error` or a criterion of your own.
        """
        if refits is not None:
            require_number("refits", refits, lambda n: n >= 0 and n % 1 == 0, "a count")
            refits = int(refits)
        with one_thread(), showing("auto"):
            key = "influence", refits
            deletion = self._once(key, lambda: influence(self._fit, fit_mean, refits))
        model, names = self._fit.model, self._fit.design.parametric()[0]
        clusters, leverage = model.clusters, self._leverage(False)
        columns = {"rows": clusters.sizes, "leverage": np.bincount(clusters.codes, leverage)}
        columns["cooks_distance"] = deletion.distances
        columns |= {f"change({name})": deletion.changes[:, j] for j, name in enumerate(names)}
        labels = clusters.labels
        index = model.table.index[clusters.first_rows] if labels is None else labels
        table = pd.DataFrame(columns, index=index.copy(deep=True), copy=True)
        table.attrs["approximate"] = int(np.sum(~deletion.is_exact))
        return table

    @needs_rows
    def quantile_residuals(self, *, seed: int = 0, random_effects: bool = False) -> pd.Series:
        """Return residuals that are standard normal if the fitted distribution is right.

        Each is the normal quantile of the chance of a response below the row's own. Where that
        response has a probability, as a count does, the chance is drawn at random across it.

        Parameters
        ----------
        seed : int, default 0
            The seed of those draws.
        random_effects : bool, default False
            By default the random effects are integrated out, so a cluster's residuals are
            correlated. True takes them as predicted, which leaves the residuals a little too small.

        Returns
        -------
        Series
            Each row's residual.

        Raises
        ------
        InputError
            If the fit gives the response no distribution, as most GEEs do not.

        References
        ----------
        Dunn and Smyth (1996). Randomized quantile residuals. JCGS.
        """
        require_number("seed", seed, lambda s: s >= 0 and s % 1 == 0, "a whole number from 0")
        require_flag("random_effects", random_effects)
        self._fit.require("response", "quantile residuals")
        return self._by_row(quantile_residuals(self._fit, int(seed), random_effects), "residual")

    def check_counts(self) -> pd.DataFrame:
        """Check whether counts vary more, or have more zeros, than the fitted family allows.

        Each row is judged at its predicted random effects, so beside a random term the checks err
        towards finding nothing.

        Returns
        -------
        DataFrame
            A row "dispersion" for the total of the squared Pearson residuals, and a row "zeros".
            Each has the `observed` and `expected` total, their `ratio`, and a one-sided `pvalue`.
            `advice` names what to try if the excess is both clear and large enough to matter.

        Notes
        -----
        Every fit of counts runs these checks. It warns of an excess of three standard errors that
        is also over 30% for the spread, or 10% for the zeros. Beside a random term the zeros must
        also exceed those expected of the population. A curve can hide overdispersion by following
        it, so a very rough one has a warning too.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> import numpy as np
        >>> data = ms.simulate("cohort", 100, seed=0)
        >>> data["visits"] = np.random.default_rng(0).poisson(np.exp(data["x1"] / 2))
        >>> checks = ms.fit("visits ~ x1", data, family="poisson").check_counts()
        >>> checks["ratio"].round(1).to_dict()
        {'dispersion': 0.9, 'zeros': 1.0}
        """
        checks = count_checks(self._fit) if self._fit.engine.is_conditional else {}
        if not checks:
            raise InputError(
                "check_counts() is for counts or shares of several trials, in a fit that is not a "
                "GEE. Use plot_diagnostics()."
            )
        rows = [(o, e, o / e, special.ndtr(-z), advice) for o, e, z, advice in checks.values()]
        return pd.DataFrame(rows, [*checks], ["observed", "expected", "ratio", "pvalue", "advice"])

    def _leverage(self, random_effects: bool) -> Floats:
        key = ("leverage", bool(random_effects))
        return self._once(key, lambda: self._fit.of_mean.map.leverage(random_effects))
