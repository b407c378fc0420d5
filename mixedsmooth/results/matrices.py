"""The third layer of `Result`: degrees of freedom, criteria, influence and matrices."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.inference import hat, mixed_model
from mixedsmooth.inference.influence import influence
from mixedsmooth.kernels import bridge
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.results import criterion_paths, lookup
from mixedsmooth.results.coefficients import needs_rows
from mixedsmooth.results.covariance_view import CovarianceFunction
from mixedsmooth.results.predictions import Predictions
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.solver import validation
from mixedsmooth.solver.deletion import why_not_left_out


class Matrices(Predictions):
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
        self._fit.require("response", "gcv")
        return validation.gcv(self._fit.map)

    @property
    def cv(self) -> float:
        """The R⁻¹-weighted mean square of the residuals with each cluster left out in turn."""

        def compute() -> float:
            self._fit.require("response", "cv")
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
        """The criterion that chooses a term's λ or h, indexed by that, with the covariance held.

        For REML and ML it is -2 log likelihood, less its value at the fit.
        """
        labels = criterion_paths.tuned_labels(self._fit, term)
        if len(labels) > 1:
            raise InputError(f"Name one of {enumerate_few(labels)}.")
        with one_thread():
            return criterion_paths.criterion_path(self._fit, labels[0])

    @needs_rows
    def influence(self) -> pd.DataFrame:
        """For each cluster: its `rows`, `leverage` and `cooks_distance`; and as `change(name)`,
        each coefficient without it less that with it.

        The covariance and smoothness are held. That is exact for Gaussian least squares, and
        approximate for a kernel or under a link.
        """
        with one_thread():
            found = self._once("influence", lambda: influence(self._fit))
        model, names = self._fit.model, self._fit.design.parametric()[0]
        clusters, leverage = model.clusters, self.leverage().to_numpy()
        columns = {"rows": clusters.sizes, "leverage": np.bincount(clusters.codes, leverage)}
        columns["cooks_distance"] = found.distances
        columns |= dict(zip((f"change({name})" for name in names), found.changes.T, strict=True))
        is_labelled = clusters.labels is not None
        index = clusters.labels if is_labelled else model.table.index[clusters.first_rows]
        return pd.DataFrame(columns, index=pd.Index(index, copy=True), copy=True)

    # Between splines and kernels

    @needs_rows
    def equivalent_bandwidth(self, at: Any = None, term: str | None = None) -> pd.Series:
        """A spline's local bandwidth, for Silverman's kernel; or a kernel's own, once widened."""
        curve = lookup.find_curve(self._fit, term)
        t, index = lookup.points([curve], at)
        return pd.Series(bridge.equivalent_bandwidth(self._fit, curve, t), index, name="h")

    @cached_property
    def _pseudo(self) -> tuple[Floats, Floats]:
        return bridge.pseudo_observations(self._fit)

    @property
    @needs_rows
    def pseudo_observations(self) -> pd.Series:
        """The values that an ordinary smoother, with `pseudo_weights`, turns into this curve."""
        return self._by_row(self._pseudo[0], "pseudo_observation")

    @property
    @needs_rows
    def pseudo_weights(self) -> pd.Series:
        """The diagonal of Ṽ⁻¹. Rows of a cluster at one t share their block's sum equally."""
        return self._by_row(self._pseudo[1], "weight")

    # Matrices

    @needs_rows
    def hat_matrix(self, random_effects: bool = False) -> Floats:
        """The dense H with fitted = H(y - offset) + offset. Refused past 2 GiB."""
        return hat.hat_matrix(self._fit.map, random_effects)

    @needs_rows
    def hat_operator(self, random_effects: bool = False) -> LinearOperator:
        """H and its transpose as a SciPy `LinearOperator`, at any size."""
        return hat.hat_operator(self._fit.map, random_effects)

    def leverage(self, random_effects: bool = False) -> pd.Series:
        """The diagonal of H, without forming it."""
        key = ("leverage", bool(random_effects))
        return self._by_row(
            self._once(key, lambda: self._fit.map.leverage(random_effects)), "leverage"
        )

    @needs_rows
    def smoother_matrix(self, term: str | None = None, at: Any = None) -> Floats:
        """Maps y less the other terms to the uncentred curve at `at`: by default, at each row."""
        curve = lookup.find_curve(self._fit, term)
        t = curve.t if at is None else lookup.points([curve], at)[0]
        return mixed_model.smoother_matrix(self._fit, curve, t)

    @needs_rows
    def covariance_matrix(self) -> Sparse:
        """The sparse covariance of the response: errors and random terms together."""
        return self._fit.marginal.matrix(self._fit.parameters)

    def covariance_function(self) -> CovarianceFunction:
        """What `Nonparametric` estimated: the variance, the surface and its eigenfunctions."""
        return CovarianceFunction(self._fit)

    def penalty_matrix(self, term: str | None = None) -> pd.DataFrame:
        """Ψ, labelled by the knots: θ'Ψθ is the roughness of the curve with values θ there."""
        curve = lookup.find_curve(self._fit, term)
        basis = self._fit.design.bases[curve]
        if not isinstance(basis, SmoothingSpline):
            count = {1: "a penalty of its own", 2: "two penalties"}.get(
                len(basis.penalties), "several"
            )
            has = f"{count}; see as_mixed_model()" if basis.penalties else "no penalty"
            raise InputError(f"penalty_matrix() is for s(), and {curve.label} has {has}.")
        knots = lookup.labels(curve.smooth.variable, basis.knots)
        return pd.DataFrame(basis.penalty_on_values(), index=knots, columns=knots)

    @needs_rows
    def as_mixed_model(self, random_effects: bool = False) -> mixed_model.MixedModel:
        """`X`, `Z`, `G` and `R` of the mixed model whose BLUP is `fittedvalues`.

        Z holds the splines, and R is `covariance_matrix()`. With `random_effects`, the random
        terms move from R to Z, and the BLUP is `fittedvalues_conditional`.
        """
        return mixed_model.mixed_model(
            mixed_model.least_squares(self._fit, "mixed model", needs_likelihood=False),
            random_effects,
        )
