"""The covariance of the coefficients: from the model, by the sandwich, or by the jackknife."""

from functools import cached_property

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats, Sparse, as_dense, chunks
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.options import require_share
from mixedsmooth.solver.deletion import Deletion, why_no_other_clusters, why_not_left_out
from mixedsmooth.solver.linear_map import LinearMap, Product

KINDS = ("model", "robust", "jackknife")
# With fewer clusters than this, the plain sandwich is noticeably too small.
_MANY_CLUSTERS = 50
_FEW_CLUSTERS = 30


class Uncertainty:
    """The covariance of the coefficients, and of the estimates that are linear in them.

    For "model" it is the map's own. Otherwise it is Σ A_i e_i e_i' A_i' over the clusters. For
    "robust" e is the residual. For "jackknife" it is the residual with the cluster left out,
    which makes A_i e_i the change in the coefficients without that cluster.
    """

    def __init__(self, fit: LinearMap, kind: str) -> None:
        _require_possible(fit, kind)
        self._fit, self.kind, self.shape = fit, kind, fit.design.shape
        self._clusters, self.n_clusters = fit.marginal.clusters, fit.n_clusters
        self.degrees_of_freedom = self.n_clusters - 1 if kind == "jackknife" else None

    @cached_property
    def _errors(self) -> Floats:
        if self.kind == "robust":
            return self._fit.residuals
        return Deletion(self._fit).residuals()[0] * np.sqrt(1 - 1 / len(self._clusters))

    @cached_property
    def _times(self) -> Product:
        """The function that multiplies a matrix by the covariance of the coefficients."""
        fit = self._fit
        if (special_covariance := fit.special_covariance(self.kind)) is not None:
            return special_covariance.__matmul__
        direct = fit.model_covariance if self.kind == "model" else fit.sandwich(self._errors)
        if fit.nuisance is None:
            return direct
        (cross, inner), jacobian = self._nuisance_covariances, fit.nuisance.on_coefficients
        border = cross + jacobian @ inner
        return lambda m: direct(m) + cross @ (jacobian.T @ m) + jacobian @ (border.T @ m)

    @cached_property
    def _nuisance_covariances(self) -> tuple[Floats, Floats]:
        """The covariance of the nuisance estimates with the direct errors, and with each other."""
        nuisance = self._fit.nuisance
        assert nuisance
        if self.kind == "model":
            assert nuisance.covariance is not None
            return np.zeros(nuisance.on_coefficients.shape), nuisance.covariance
        by_row = self._errors[:, None] * nuisance.influence[self._clusters.codes]
        return self._fit.coefficients(by_row), nuisance.influence.T @ nuisance.influence

    def of_params(self, rows: Sparse) -> Floats:
        """Return `of_coefficients`, bordered by the nuisance parameters that users see."""
        covariance, nuisance = self.of_coefficients(rows), self._fit.nuisance
        if nuisance is None or not nuisance.shown:
            return covariance
        cross, inner = self._nuisance_covariances
        shown = [place for place, _ in nuisance.shown.values()]
        border = rows @ (cross + nuisance.on_coefficients @ inner)[:, shown]
        return np.block([[covariance, border], [border.T, inner[np.ix_(shown, shown)]]])

    def _times_with_bias(self, matrix: Floats) -> Floats:
        """Multiply by the covariance for a curve, adding the bias that a sandwich misses."""
        product = self._times(matrix)
        return product if self.kind == "model" else product + self._fit.bias_covariance(matrix)

    def of_coefficients(self, rows: Sparse) -> Floats:
        """Return the covariance of `rows` times the coefficients."""
        covariance = rows @ self._times(rows.T.toarray())
        return (covariance + covariance.T) / 2

    @cached_property
    def _whole(self) -> Floats:
        return np.ascontiguousarray(self._times_with_bias(np.eye(self._fit.design.shape[1])))

    def variances(self, rows: Floats | Sparse, on_residuals: Floats | None = None) -> Floats:
        """Return the variances of `rows` times the coefficients, plus `on_residuals`' times r."""
        if on_residuals is not None:
            return np.einsum("nq,nq->q", *self._halves(rows, on_residuals))
        count, size = rows.shape
        variances = np.empty(count)
        for part in chunks(count, size):
            dense = as_dense(rows[part])
            is_known = count > size or "_whole" in vars(self)
            product = rows[part] @ self._whole if is_known else self._times_with_bias(dense.T).T
            variances[part] = np.einsum("ij,ij->i", dense, product)
        return np.maximum(variances, 0.0)

    def covariance(self, rows: Floats, on_residuals: Floats | None = None) -> Floats:
        """Return the whole matrix that has `variances` on its diagonal."""
        if on_residuals is None:
            return rows @ self._times_with_bias(rows.T)
        left, right = self._halves(rows, on_residuals)
        return left.T @ right

    def _weights(self, rows: Floats | Sparse, on_residuals: Floats | None) -> Floats:
        if on_residuals is None:
            return self._fit.weights(as_dense(rows).T)
        contrasts = as_dense(rows).T - self._fit.design.T @ on_residuals
        return on_residuals + self._fit.weights(contrasts)

    def by_cluster(self, rows: Floats | Sparse, on_residuals: Floats | None) -> Floats:
        """Return each cluster's part in the error of each point, for a sandwich."""
        direct = self._clusters.indicator(self._errors) @ self._weights(rows, on_residuals)
        if self._fit.nuisance is None:
            return direct
        return direct + self._fit.nuisance.influence @ self._jacobian(rows, on_residuals)

    def _jacobian(self, rows: Floats | Sparse, on_residuals: Floats | None) -> Floats:
        """Return the derivative of each point in each nuisance parameter."""
        nuisance = self._fit.nuisance
        assert nuisance
        jacobian = (rows @ nuisance.on_coefficients).T
        if on_residuals is None:
            return jacobian
        of_response = 0.0 if nuisance.on_rows is None else nuisance.on_rows
        of_residuals = of_response - self._fit.design @ nuisance.on_coefficients
        return jacobian + of_residuals.T @ on_residuals

    def _halves(self, rows: Floats | Sparse, on_residuals: Floats) -> tuple[Floats, Floats]:
        """Return two matrices whose inner product is the covariance of those points."""
        if self.kind != "model":
            scores = self.by_cluster(rows, on_residuals)
            return scores, scores
        weights = self._weights(rows, on_residuals)
        product = self._fit.covariance.times(weights)
        if self._fit.nuisance is None:
            return weights, product
        jacobian, inner = self._jacobian(rows, on_residuals), self._nuisance_covariances[1]
        return np.vstack([weights, jacobian]), np.vstack([product, inner @ jacobian])

    def critical_value(self, level: float) -> float:
        """Return the two-sided critical value: Student's for the jackknife, or else normal."""
        require_share("level", level, 0.95)
        if self.degrees_of_freedom is None:
            return float(-special.ndtri((1 - level) / 2))
        return float(-special.stdtrit(self.degrees_of_freedom, (1 - level) / 2))

    def p_values(self, statistics: Floats) -> Floats:
        """Return the two-sided p-values of estimates divided by their standard errors."""
        if self.degrees_of_freedom is None:
            return 2 * special.ndtr(-np.abs(statistics))
        return 2 * special.stdtr(self.degrees_of_freedom, -np.abs(statistics))


class Resampled(Uncertainty):
    """A bootstrap's covariance, which is of the params alone. It is NaN if none is given."""

    def __init__(self, fit: Estimate, covariance: Floats | None) -> None:
        super().__init__(fit.map, "bootstrap")
        if covariance is None:
            covariance = np.full((len(fit.named()[0]),) * 2, np.nan)
        self._given = covariance

    def of_params(self, rows: Sparse) -> Floats:
        return self._given

    @cached_property
    def _errors(self) -> Floats:
        raise InputError(
            "The bootstrap gives standard errors for params, and for curve() and difference() with "
            "no derivative. It has none for this."
        )


def choose_kind(estimate: Estimate, se: str) -> tuple[str, list[MixedSmoothWarning]]:
    """Return the kind of standard error that `se` asks for, and any warning about it."""
    fit, marginal = estimate.map, estimate.marginal
    clusters, count = marginal.clusters, fit.n_clusters
    if estimate.error_kinds != KINDS:
        kind = "robust" if se == "auto" else se
        require_valid(estimate, kind)
        _require_possible(fit, kind)
        note = (
            f"With only {count} clusters, the sandwich's standard errors tend to be too "
            "small. Compare them with bootstrap()."
        )
        is_doubtful = kind == "robust" and count < _FEW_CLUSTERS
        return kind, [MixedSmoothWarning(note)] if is_doubtful else []
    unclustered = clusters.labels is None and clusters.sizes.max() == 1
    if se == "auto" and (estimate.engine.trusts_model() or unclustered or count == 1):
        return "model", []
    _require_possible(fit, se)
    if se in ("model", "jackknife"):
        return se, []
    if obstacle := why_not_left_out(fit):
        note = (
            f"The standard errors are the plain sandwich, but {obstacle}. That cluster's residuals "
            "cannot show the error, so those standard errors are far too small, and there is no "
            "jackknife. Merge the rare level with another, or use se='model'."
        )
        return "robust", [MixedSmoothWarning(note)]
    return "jackknife" if se == "auto" and count < _MANY_CLUSTERS else "robust", []


def require_valid(fit: Estimate, kind: str) -> None:
    """Refuse a kind of standard error that is not valid for the fit's estimator."""
    if kind not in fit.error_kinds and kind != "bootstrap":
        others = " or ".join([*map(repr, fit.error_kinds), "the bootstrap"])
        raise InputError(f"This estimator has no valid {kind} standard errors. Use {others}.")


def _require_possible(fit: LinearMap, kind: str) -> None:
    check = {"robust": why_no_other_clusters, "jackknife": why_not_left_out}.get(kind)
    if check and (obstacle := check(fit)):
        raise InputError(f"There are no {kind} standard errors, because {obstacle}. Use 'model'.")
