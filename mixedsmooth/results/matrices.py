"""The fourth layer of `Result`: degrees of freedom, criteria, influence and matrices."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.inference import hat, mixed_model
from mixedsmooth.inference.influence import influence
from mixedsmooth.inference.qic import qic
from mixedsmooth.kernels import bridge
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.results import criterion_paths, lookup
from mixedsmooth.results.coefficients import needs_rows
from mixedsmooth.results.covariance_view import CovarianceFunction
from mixedsmooth.results.tables import Tables
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.solver import validation
from mixedsmooth.solver.deletion import why_not_left_out


class Matrices(Tables):
    """The members of `Result` that view the fit as a linear smoother, with λ, h and Ṽ held.

    Under a link, the matrices are those of the working linear model at convergence.
    """

    # Degrees of freedom and criteria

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
        return float(self.leverage(random_effects=True).sum())

    @property
    def gcv(self) -> float:
        """The generalised cross-validation criterion.

        Returns
        -------
        float
            N r'R⁻¹r / (N - edf)², where R is the covariance scaled to determinant one.
        """
        self._fit.require("response", "gcv")
        return validation.gcv(self._fit.map)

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
            if obstacle := why_not_left_out(self._fit.map):
                raise InputError(f"There is no cv, because {obstacle}. Use gcv.")
            return validation.cv(self._fit.map)

        return self._once("cv", compute)

    @property
    def llf(self) -> float:
        """The log likelihood of `as_mixed_model()`.

        Returns
        -------
        float
            The restricted log likelihood, unless the fit had `select="ml"`.
        """
        return float(mixed_model.log_likelihood(mixed_model.require_mixed_model(self._fit, "llf")))

    @property
    def aic(self) -> float:
        """The marginal AIC of `as_mixed_model()`, in which each estimated λ counts once.

        Returns
        -------
        float
            The AIC by maximum likelihood, from a refit if this fit was not by ML.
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
    def influence(self) -> pd.DataFrame:
        """Measure how the fit changes when each cluster is left out.

        The covariance and smoothness are held, and nothing is refitted. That is exact for Gaussian
        least squares, and approximate for a kernel or under a link.

        Returns
        -------
        DataFrame
            For each cluster: its `rows`, `leverage` and `cooks_distance`; and as `change(name)`,
            each coefficient without it less that with it.
        """
        with one_thread():
            deletion = self._once("influence", lambda: influence(self._fit))
        model, names = self._fit.model, self._fit.design.parametric()[0]
        clusters, leverage = model.clusters, self.leverage().to_numpy()
        columns = {"rows": clusters.sizes, "leverage": np.bincount(clusters.codes, leverage)}
        columns["cooks_distance"] = deletion.distances
        columns |= {f"change({name})": deletion.changes[:, j] for j, name in enumerate(names)}
        is_labelled = clusters.labels is not None
        index = clusters.labels if is_labelled else model.table.index[clusters.first_rows]
        return pd.DataFrame(columns, index=pd.Index(index, copy=True), copy=True)

    # Between splines and kernels

    @needs_rows
    def equivalent_bandwidth(self, at: Any = None, term: str | None = None) -> pd.Series:
        """Return the local bandwidth at which a kernel smooths as much as the curve does.

        Parameters
        ----------
        at : array_like, optional
            The points to evaluate, by default 200 across the data.
        term : str, optional
            The curve's label as `summary()` prints it, such as "s(t)" or "s(t, by=arm)[b]". It
            may be left out when the model has one curve.

        Returns
        -------
        Series
            The bandwidths, indexed by `at`: a spline's for Silverman's kernel, or a kernel term's
            own after any widening.

        References
        ----------
        Lin, Wang, Welsh and Carroll (2004). Equivalent kernels of smoothing splines in
        nonparametric regression for clustered/longitudinal data. Biometrika.
        """
        curve = lookup.find_curve(self._fit, term)
        t, index = lookup.points([curve], at)
        return pd.Series(bridge.equivalent_bandwidth(self._fit, curve, t), index, name="h")

    @cached_property
    def _pseudo(self) -> tuple[Floats, Floats]:
        return bridge.pseudo_observations(self._fit)

    @property
    @needs_rows
    def pseudo_observations(self) -> pd.Series:
        """The values that an ordinary smoother, with `pseudo_weights`, turns into this curve.

        Returns
        -------
        Series
            A value for each row. The model must have one curve, by `s` or `sur`.

        References
        ----------
        Lin, Wang, Welsh and Carroll (2004). Equivalent kernels of smoothing splines in
        nonparametric regression for clustered/longitudinal data. Biometrika, equation (13).
        """
        return self._by_row(self._pseudo[0], "pseudo_observation")

    @property
    @needs_rows
    def pseudo_weights(self) -> pd.Series:
        """The weights of the `pseudo_observations`.

        Returns
        -------
        Series
            The diagonal of Ṽ⁻¹. Rows of a cluster at one t share their block's sum equally.
        """
        return self._by_row(self._pseudo[1], "weight")

    # Matrices

    @needs_rows
    def hat_matrix(self, random_effects: bool = False) -> Floats:
        """Return the hat matrix H, for which fitted = H(y - offset) + offset.

        Parameters
        ----------
        random_effects : bool, default False
            Whether H includes the BLUPs, and so gives `fittedvalues_conditional`.

        Returns
        -------
        ndarray
            The dense matrix, of shape (nobs, nobs).

        Raises
        ------
        InputError
            If it would take over 2 GiB. `hat_operator` and `leverage` work at any size.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.simulate("cohort", 100, seed=0)
        >>> fit = ms.fit("y ~ x1 + x2 + s(t) + (1 | id)", data)
        >>> hat = fit.hat_matrix()
        >>> bool(abs(hat @ data["y"] - fit.fittedvalues).max() < 1e-6)
        True
        >>> round(float(hat.trace()), 1), round(fit.edf, 1)
        (18.5, 18.5)
        """
        return hat.hat_matrix(self._fit.map, random_effects)

    @needs_rows
    def hat_operator(self, random_effects: bool = False) -> LinearOperator:
        """Return the hat matrix H as an operator, which needs no dense matrix.

        Parameters
        ----------
        random_effects : bool, default False
            Whether H includes the BLUPs, and so gives `fittedvalues_conditional`.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It multiplies by H or by its transpose, at any size.
        """
        return hat.hat_operator(self._fit.map, random_effects)

    def leverage(self, random_effects: bool = False) -> pd.Series:
        """Return the diagonal of the hat matrix H, without forming H.

        Parameters
        ----------
        random_effects : bool, default False
            Whether H includes the BLUPs, and so gives `fittedvalues_conditional`.

        Returns
        -------
        Series
            Each row's leverage.
        """
        key = ("leverage", bool(random_effects))
        diagonal = self._once(key, lambda: self._fit.map.leverage(random_effects))
        return self._by_row(diagonal, "leverage")

    @needs_rows
    def smoother_matrix(self, term: str | None = None, at: Any = None) -> Floats:
        """Return the matrix that maps y, less the other terms, to the uncentred curve.

        Parameters
        ----------
        term : str, optional
            The curve's label as `summary()` prints it, such as "s(t)" or "s(t, by=arm)[b]". It
            may be left out when the model has one curve.
        at : array_like, optional
            The points at which to give the curve, by default those of the rows.

        Returns
        -------
        ndarray
            The weights, with a row for each point and a column for each row of the data.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> data = ms.simulate("cohort", 100, seed=0)
        >>> fit = ms.fit("y ~ x1 + x2 + s(t) + (1 | id)", data)
        >>> weights = fit.smoother_matrix("s(t)", at=[6])[0]
        >>> partial = data["y"] - data[["x1", "x2"]] @ fit.params[["x1", "x2"]]
        >>> round(float(weights.sum()), 2), round(float(weights @ partial), 2)
        (1.0, 1.76)
        """
        curve = lookup.find_curve(self._fit, term)
        t = curve.t if at is None else lookup.points([curve], at)[0]
        return mixed_model.smoother_matrix(self._fit, curve, t)

    @needs_rows
    def covariance_matrix(self) -> Sparse:
        """Return Ṽ, the covariance of the response from the errors and random terms together.

        Returns
        -------
        scipy.sparse.sparray
            The sparse matrix, of shape (nobs, nobs).
        """
        return self._fit.marginal.matrix(self._fit.parameters)

    def covariance_function(self) -> CovarianceFunction:
        """Return the covariance function that `Nonparametric` estimated.

        Returns
        -------
        CovarianceFunction
            It has `variance()`, `surface()`, `eigenvalues`, `eigenfunctions()` and `plot()`.
        """
        return CovarianceFunction(self._fit)

    def penalty_matrix(self, term: str | None = None) -> pd.DataFrame:
        """Return the roughness penalty Ψ of a smoothing spline, `s()`.

        Parameters
        ----------
        term : str, optional
            The curve's label as `summary()` prints it, such as "s(t)" or "s(t, by=arm)[b]". It
            may be left out when the model has one curve.

        Returns
        -------
        DataFrame
            Ψ, labelled by the knots: θ'Ψθ is the roughness of the curve with values θ there.
        """
        curve = lookup.find_curve(self._fit, term)
        basis = self._fit.design.bases[curve]
        if not isinstance(basis, SmoothingSpline):
            count = len(basis.penalties)
            amount = {1: "a penalty of its own", 2: "two penalties"}.get(count, "several")
            has = f"{amount}; see as_mixed_model()" if count else "no penalty"
            raise InputError(f"penalty_matrix() is for s(), and {curve.label} has {has}.")
        knots = lookup.labels(curve.smooth.variable, basis.knots)
        return pd.DataFrame(basis.penalty_on_values(), index=knots, columns=knots)

    @needs_rows
    def as_mixed_model(self, random_effects: bool = False) -> mixed_model.MixedModel:
        """Return the matrices of the mixed model whose BLUP is `fittedvalues`.

        Parameters
        ----------
        random_effects : bool, default False
            By default Z holds the splines, and R is `covariance_matrix()`. If True, the random
            terms move from R to Z, and the BLUP is `fittedvalues_conditional`.

        Returns
        -------
        MixedModel
            A named tuple of `X`, `Z`, `G` and `R`, for y - offset = Xβ + Zb + e, where b has
            covariance G and e has covariance R.
        """
        fit = mixed_model.require_mixed_model(self._fit, "mixed model", needs_likelihood=False)
        return mixed_model.mixed_model(fit, random_effects)
