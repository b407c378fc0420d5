"""The covariance of the coefficients: from the model, by the sandwich, or by the jackknife."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse, as_dense, chunks
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.solver.linear_map import LinearMap, Product
from mixedsmooth.solver.sandwiches import SANDWICHES, Sandwich

_LARGEST_WHOLE = 2**25  # entries
NOT_BY_BOOTSTRAP = (
    "The bootstrap gives standard errors for params, and for curve() and difference() with no "
    "derivative. It has none for this."
)


class Uncertainty:
    """The covariance of the coefficients, and of the estimates that are linear in them.

    For "model" it is the map's own. Any other `kind` is one of the `SANDWICHES`.
    """

    def __init__(self, fit: LinearMap, kind: str) -> None:
        self._fit, self.kind, self.shape = fit, kind, fit.design.shape
        self._clusters, self.n_clusters = fit.marginal.clusters, fit.n_clusters
        self.is_by_weights, self.df = fit.is_by_weights, float(fit.error_df(kind))
        self.sandwich = SANDWICHES.get(kind, Sandwich)(fit)
        if kind in SANDWICHES and (obstacle := self.sandwich.obstacle()):
            raise InputError(
                f"There are no {kind} standard errors, because {obstacle}. Use 'model'."
            )

    @cached_property
    def _errors(self) -> Floats:
        return self.sandwich.residuals() * np.sqrt(self.sandwich.multiple)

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
        slopes = self._fit.threshold_slopes
        if slopes is not None and (joint := self._fit.joint_covariance(self.kind)) is not None:
            slopes = np.pad(slopes, ((0, rows.shape[0] - len(slopes)), (0, 0)))
            whole = np.hstack([rows.toarray(), slopes])
            covariance = whole @ joint @ whole.T
            return (covariance + covariance.T) / 2
        if nuisance is None or not nuisance.shown:
            return covariance
        cross, inner = self._nuisance_covariances
        shown = [place for place, _ in nuisance.shown.values()]
        border = rows @ (cross + nuisance.on_coefficients @ inner)[:, shown]
        return np.block([[covariance, border], [border.T, inner[np.ix_(shown, shown)]]])

    def times_with_bias(self, matrix: Floats) -> Floats:
        """Multiply by the covariance for a curve, adding the bias that a sandwich misses."""
        product = self._times(matrix)
        return product if self.kind == "model" else product + self._fit.bias_covariance(matrix)

    def of_coefficients(self, rows: Sparse) -> Floats:
        """Return the covariance of `rows` times the coefficients."""
        if self.is_by_weights:
            covariance = self.covariance(rows.toarray())
        else:
            covariance = rows @ self._times(rows.T.toarray())
        return (covariance + covariance.T) / 2

    @cached_property
    def _whole(self) -> Floats:
        return np.ascontiguousarray(self.times_with_bias(np.eye(self.shape[1])))

    def variances(self, rows: Floats | Sparse, on_residuals: Floats | None = None) -> Floats:
        """Return the variances of `rows` times the coefficients, plus `on_residuals`' times r."""
        if on_residuals is not None:
            return np.einsum("nq,nq->q", *self._halves(rows, on_residuals))
        count, size = rows.shape
        variances = np.empty(count)
        if self._takes_weights(count):
            for part in chunks(count, max(self.shape)):
                variances[part] = np.einsum("nq,nq->q", *self._halves(rows[part], None))
            return np.maximum(variances, 0.0)
        for part in chunks(count, size):
            dense = as_dense(rows[part])
            is_known = (count > size and size**2 <= _LARGEST_WHOLE) or "_whole" in vars(self)
            product = rows[part] @ self._whole if is_known else self.times_with_bias(dense.T).T
            variances[part] = np.einsum("ij,ij->i", dense, product)
        return np.maximum(variances, 0.0)

    def covariance(self, rows: Floats, on_residuals: Floats | None = None) -> Floats:
        """Return the whole matrix that has `variances` on its diagonal."""
        if on_residuals is None and not self._takes_weights(len(rows)):
            return rows @ self.times_with_bias(rows.T)
        left, right = self._halves(rows, on_residuals)
        return left.T @ right

    def _takes_weights(self, count: int) -> bool:
        """Say whether so many variances are best had from weights, and not the whole matrix."""
        size = self.shape[1]
        return self.is_by_weights and (count <= size or size**2 > _LARGEST_WHOLE)

    def widened(self, root: Floats) -> "Uncertainty":
        """Return this covariance of the coefficients, plus `root` times its transpose."""
        other, times = copy.copy(self), self._times
        vars(other).pop("_whole", None)
        vars(other)["_times"] = lambda matrix: times(matrix) + root @ (root.T @ matrix)
        return other

    def weights(self, rows: Floats | Sparse, on_residuals: Floats | None) -> Floats:
        """Return the weight of each row of the data in each point, as columns."""
        fit = self._fit.for_variances()
        if on_residuals is None:
            return fit.weights(as_dense(rows).T)
        return on_residuals + fit.weights(as_dense(rows).T - fit.design.T @ on_residuals)

    def by_cluster(self, rows: Floats | Sparse, on_residuals: Floats | None) -> Floats:
        """Return each cluster's part in the error of each point, for a sandwich."""
        direct = self._clusters.indicator(self._errors) @ self.weights(rows, on_residuals)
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

    def _halves(self, rows: Floats | Sparse, on_residuals: Floats | None) -> tuple[Floats, Floats]:
        """Return two matrices whose inner product is the covariance of those points."""
        if self.kind != "model":
            scores = self.by_cluster(rows, on_residuals)
            return scores, scores
        weights = self.weights(rows, on_residuals)
        product = self._fit.covariance.times(weights)
        if self._fit.nuisance is None:
            return weights, product
        jacobian, inner = self._jacobian(rows, on_residuals), self._nuisance_covariances[1]
        return np.vstack([weights, jacobian]), np.vstack([product, inner @ jacobian])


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
        raise InputError(NOT_BY_BOOTSTRAP)


def covariance_under(fit: Estimate, under: Any) -> Floats:
    """Return the covariance that the params would have if the response's were `under`."""
    fit.model.backend.require_rows("cov_params(under=)", "Leave out under")
    if fit.map.nuisance or fit.design.fixed.thresholds or fit.model.family.parts:
        raise InputError(
            "This fit's errors do not all come through the response, so it has no "
            "cov_params(under=). Use kind='robust'."
        )
    count = fit.map.design.shape[0]
    try:
        matrix = (
            sparse.csr_array(under, dtype=float)
            if sparse.issparse(under)
            else np.asarray(under, float)
        )
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (count, count):
        raise InputError(
            f"under must be a matrix with a row and a column for each of the {count:,} fitted "
            "rows, such as another fit's covariance_matrix()."
        )
    if isinstance(under, pd.DataFrame) and _is_reordered(under.index, fit.model.table.index):
        raise InputError(
            "under has the fitted rows' labels in another order. Put it in the order of "
            "fittedvalues, or give an array, which is taken by position."
        )
    probe = np.random.default_rng(0).uniform(1, 2, count)
    product = matrix @ probe
    if not np.abs(product - probe @ matrix).max() <= 1e-8 * np.abs(product).max() < np.inf:
        raise InputError("under must be symmetric and finite, as a covariance is.")
    weights = fit.map.weights(fit.design.parametric()[1].T.toarray())
    covariance = weights.T @ (matrix @ weights)
    if np.any(covariance.diagonal() < 0):
        raise InputError("under gives a coefficient a negative variance, so it is no covariance.")
    return (covariance + covariance.T) / 2


def _is_reordered(labels: pd.Index, expected: pd.Index) -> bool:
    return not labels.equals(expected) and bool(labels.isin(expected).all())
