"""The fifth layer of `Result`: the fit as matrices."""

import warnings
from functools import cached_property
from typing import Any

import pandas as pd
from scipy.sparse.linalg import LinearOperator

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, require_room
from mixedsmooth.inference import hat, mixed_model
from mixedsmooth.inference.curve_smoother import CurveSmoother, smoother_of
from mixedsmooth.kernels import bridge
from mixedsmooth.options import require_flag
from mixedsmooth.results import lookup
from mixedsmooth.results.coefficients import needs_rows
from mixedsmooth.results.covariance_view import CovarianceFunction
from mixedsmooth.results.fit_criteria import FitCriteria
from mixedsmooth.results.new_data import design_at
from mixedsmooth.smoothers.spline import SmoothingSpline

_MOST_ROUNDING = 1e-3


class Matrices(FitCriteria):
    """The members of `Result` that view the fit as a linear smoother, with λ, h and Ṽ held.

    Under a link, the matrices are those of the working linear model at convergence. With `zero`,
    `hurdle` or `dispersion` they are the mean's, with those held too.
    """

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

        Notes
        -----
        A spline's is {λ/η(t)}^(1/2p), where nη is the density of t with each unit weighted by its
        precision. At that h, `sur` with the "silverman" kernel behaves like a cubic spline, and
        with "laplace" like one of order 1. It is constant beyond the data.

        References
        ----------
        Lin, Wang, Welsh and Carroll (2004). Equivalent kernels of smoothing splines in
        nonparametric regression for clustered/longitudinal data. Biometrika.
        """
        curve = lookup.find_mean_curve(self._fit, term)
        t, index = lookup.points([curve], at)
        return pd.Series(bridge.equivalent_bandwidth(self._fit.of_mean, curve, t), index, name="h")

    @cached_property
    def _pseudo(self) -> tuple[Floats, Floats]:
        return bridge.pseudo_observations(self._fit.of_mean)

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

        Notes
        -----
        Under a link, every matrix is that of the working linear model at convergence. H then maps
        the working response to η, and Ṽ is that response's covariance. In a GLM or a GEE the
        working response is η + (y - μ)/μ′. In general it is η + Ṽs, where s is the derivative in η
        of the log likelihood with any random effects integrated out. A kernel's H is the
        linearisation of its equations, and gives η only nearly. With `zero`, `hurdle` or
        `dispersion`, H is the mean's with the other parts held.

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
        return hat.hat_matrix(self._fit.of_mean.map, random_effects)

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
        return hat.hat_operator(self._fit.of_mean.map, random_effects)

    @needs_rows
    def hat_rows(self, rows: Any, random_effects: bool = False) -> Floats:
        """Return some rows of the hat matrix H, without forming H.

        Parameters
        ----------
        rows : int or array_like of int
            Their positions among the fitted rows, as `fittedvalues.iloc` takes them.
        random_effects : bool, default False
            Whether H includes the BLUPs, and so gives `fittedvalues_conditional`.

        Returns
        -------
        ndarray
            For each of `rows`, the weight of every response in its fitted value.
        """
        require_flag("random_effects", random_effects)
        return hat.hat_rows(
            self._fit.of_mean.map, lookup.positions(rows, self.nobs), random_effects
        )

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
        return self._by_row(self._leverage(random_effects), "leverage")

    @needs_rows
    def smoother_matrix(
        self, term: str | None = None, at: Any = None, *, sparse: bool = False
    ) -> Floats | Sparse:
        """Return the matrix that maps y, less the other terms, to the uncentred curve.

        Parameters
        ----------
        term : str, optional
            The curve's label as `summary()` prints it, such as "s(t)" or "s(t, by=arm)[b]". It
            may be left out when the model has one curve.
        at : array_like, optional
            The points at which to give the curve, by default those of the rows.
        sparse : bool, default False
            Whether to return a sparse array. That is for a smoother whose weights stay within a
            window: `local`, or with independent rows `sur` and `piecewise`.

        Returns
        -------
        ndarray or scipy.sparse.csr_array
            The weights, with a row for each point and a column for each row of the data.

        Raises
        ------
        InputError
            If it would take over 2 GiB, or is not sparse. `smoother_operator` works at any size.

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
        require_flag("sparse", sparse)
        return self._smoother(term, at).matrix(sparse)

    @needs_rows
    def smoother_operator(self, term: str | None = None, at: Any = None) -> LinearOperator:
        """Return `smoother_matrix` as an operator, which needs no dense matrix.

        Parameters
        ----------
        term : str, optional
            The curve's label as `summary()` prints it, such as "s(t)" or "s(t, by=arm)[b]". It
            may be left out when the model has one curve.
        at : array_like, optional
            The points at which to give the curve, by default those of the rows.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It multiplies by the smoother or by its transpose, at any size.
        """
        return self._smoother(term, at).operator()

    def _smoother(self, term: str | None, at: Any) -> CurveSmoother:
        curve = lookup.find_mean_curve(self._fit, term)
        return smoother_of(
            self._fit.of_mean, curve, curve.t if at is None else lookup.points([curve], at)[0]
        )

    def design_matrix(self, data: Any = None) -> Sparse:
        """Return the design W, for which η = W times the coefficients, plus any offset.

        Its columns are the fit's own basis, which is chosen for accuracy and not to be read.
        `penalised_system()` has their coefficients.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The rows, by default the fit's own. A row that lacks a needed value starts with NaN.

        Returns
        -------
        scipy.sparse.csr_array
            A row for each row of `data`, and a column for each coefficient.
        """
        return design_at(self._fit.of_mean, data)

    @needs_rows
    def penalised_system(self) -> mixed_model.PenalisedSystem:
        """Return the normal equations of the fit, C θ = W'Ṽ⁻¹(y - offset).

        Returns
        -------
        PenalisedSystem
            A named tuple of the sparse `design` W, `penalty` and `matrix` C = W'Ṽ⁻¹W + penalty, and
            the `coefficients` θ. A very large weight stands for an infinite λ.
        """
        fit = mixed_model.require_mixed_model(
            self._fit.of_mean, "penalised system", needs_likelihood=False
        )
        return mixed_model.penalised_system(fit)

    @needs_rows
    def covariance_matrix(self) -> Sparse:
        """Return Ṽ, the covariance of the response from the errors and random terms together.

        Returns
        -------
        scipy.sparse.sparray
            The sparse matrix, of shape (nobs, nobs).
        """
        return self._fit.of_mean.marginal.matrix(self._fit.of_mean.parameters)

    def covariance_function(self) -> CovarianceFunction:
        """Return the covariance function that `Nonparametric` estimated.

        Returns
        -------
        CovarianceFunction
            It has `variance()`, `surface()`, `eigenvalues`, `eigenfunctions()` and `plot()`.
        """
        return CovarianceFunction(self._fit.of_mean)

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

        Notes
        -----
        It warns where close knots or a high order let rounding error swamp that roughness.
        """
        curve = lookup.find_curve(self._fit, term)
        basis = self._fit.design.bases[curve]
        if not isinstance(basis, SmoothingSpline):
            count = len(basis.penalties)
            amount = {1: "a penalty of its own", 2: "two penalties"}.get(
                count, f"{count} penalties"
            )
            has = f"{amount}; see as_mixed_model()" if count else "no penalty"
            raise InputError(f"penalty_matrix() is for a plain s(), and {curve.label} has {has}.")
        require_room(
            3 * basis.size**2,
            f"The dense Ψ of {curve.label}",
            "penalised_system() has a sparse one.",
        )
        knots = lookup.labels(curve.smooth.variable, basis.knots)
        if basis.rounding_in(psi := basis.penalty_on_values()) > _MOST_ROUNDING:
            message = (
                f"The knots of {curve.label} are so close, for its order, that rounding error can "
                "swamp θ'Ψθ for a smooth curve. penalised_system() has an accurate penalty."
            )
            warnings.warn(message, MixedSmoothWarning, stacklevel=2)
        return pd.DataFrame(psi, index=knots, columns=knots)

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
        fit = mixed_model.require_mixed_model(
            self._fit.of_mean, "mixed model", needs_likelihood=False
        )
        return mixed_model.mixed_model(fit, random_effects)
