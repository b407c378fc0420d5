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


def require_valid(fit: Estimate, kind: str) -> None:
    if kind not in fit.error_kinds and kind != "bootstrap":
        others = " or ".join([*map(repr, fit.error_kinds), "the bootstrap"])
        raise InputError(f"This estimator has no valid {kind} standard errors. Use {others}.")


def choose_kind(estimate: Estimate, se: str) -> tuple[str, list[MixedSmoothWarning]]:
    """The kind of standard error that `se` asks for, and any warning about it."""
    fit, marginal = estimate.map, estimate.marginal
    clusters, count = marginal.clusters, fit.n_clusters
    if estimate.error_kinds != KINDS:
        require_valid(estimate, kind := "robust" if se == "auto" else se)
        _require_possible(fit, kind)
        note = (
            f"With only {count} clusters, the sandwich's standard errors tend to be too "
            "small. Compare them with bootstrap()."
        )
        return kind, [MixedSmoothWarning(note)] * (kind == "robust" and count < _FEW_CLUSTERS)
    unclustered = clusters.labels is None and clusters.sizes.max() == 1
    if se == "auto" and (estimate.engine.trusts_model() or unclustered or count == 1):
        return "model", []
    if se != "auto":
        _require_possible(fit, se)
    if se in ("model", "jackknife"):
        return se, []
    wants_jackknife = se == "auto" and count < _MANY_CLUSTERS
    if obstacle := why_not_left_out(fit):
        note = (
            f"The standard errors are the plain sandwich, but {obstacle}. That cluster's residuals "
            "cannot show the error, so those standard errors are far too small, and there is no "
            "jackknife. Merge the rare level with another, or use se='model'."
        )
        return "robust", [MixedSmoothWarning(note)]
    return "jackknife" if wants_jackknife else "robust", []


def _require_possible(fit: LinearMap, kind: str) -> None:
    check = {"robust": why_no_other_clusters, "jackknife": why_not_left_out}.get(kind)
    if check and (obstacle := check(fit)):
        raise InputError(f"There are no {kind} standard errors, because {obstacle}. Use 'model'.")


class Uncertainty:
    """The map's own covariance for "model"; otherwise Σ A_i e_i e_i' A_i' over the clusters.

    For "robust" e is the residual. For "jackknife" it is the residual with the cluster left out,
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
        fit = self._fit
        if (own := fit.special_covariance(self.kind)) is not None:
            return own.__matmul__
        direct = fit.model_covariance if self.kind == "model" else fit.sandwich(self._errors)
        if (route := fit.nuisance) is None:
            return direct
        (cross, own), moves = self._nuisance, route.on_coefficients
        return lambda m: direct(m) + cross @ (moves.T @ m) + moves @ ((cross + moves @ own).T @ m)

    @cached_property
    def _nuisance(self) -> tuple[Floats, Floats]:
        """The covariance of its quantities with the direct errors, and with each other."""
        route = self._fit.nuisance
        assert route
        if self.kind == "model":
            assert route.covariance is not None
            return np.zeros(route.on_coefficients.shape), route.covariance
        by_row = self._errors[:, None] * route.influence[self._clusters.codes]
        return self._fit.coefficients(by_row), route.influence.T @ route.influence

    def of_params(self, rows: Sparse) -> Floats:
        """`of_coefficients`, bordered by the parameters that the second route shows."""
        covariance, route = self.of_coefficients(rows), self._fit.nuisance
        if route is None or not route.shown:
            return covariance
        (cross, own), shown = self._nuisance, [place for place, _ in route.shown.values()]
        border = rows @ (cross + route.on_coefficients @ own)[:, shown]
        return np.block([[covariance, border], [border.T, own[np.ix_(shown, shown)]]])

    def _times_with_bias(self, matrix: Floats) -> Floats:
        """A sandwich misses the smoothing bias, which matters for a curve."""
        product = self._times(matrix)
        return product if self.kind == "model" else product + self._fit.bias_covariance(matrix)

    def of_coefficients(self, rows: Sparse) -> Floats:
        """The covariance of `rows` times the coefficients."""
        covariance = rows @ self._times(rows.T.toarray())
        return (covariance + covariance.T) / 2

    @cached_property
    def _whole(self) -> Floats:
        return np.ascontiguousarray(self._times_with_bias(np.eye(self._fit.design.shape[1])))

    def variances(self, rows: Floats | Sparse, on_residuals: Floats | None = None) -> Floats:
        """Of points on a curve: `rows` times the coefficients, plus `on_residuals`' times r."""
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
        """The whole matrix that has `variances` on its diagonal."""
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
        """For a sandwich, each cluster's part in the error of each point."""
        direct = self._clusters.indicator(self._errors) @ self._weights(rows, on_residuals)
        if (route := self._fit.nuisance) is None:
            return direct
        return direct + route.influence @ self._moves(rows, on_residuals)

    def _moves(self, rows: Floats | Sparse, on_residuals: Floats | None) -> Floats:
        """Of each point, with each quantity of the second route."""
        route = self._fit.nuisance
        assert route
        moves = (rows @ route.on_coefficients).T
        if on_residuals is None:
            return moves
        residuals = -(self._fit.design @ route.on_coefficients)
        return (
            moves + (residuals + (0.0 if route.on_rows is None else route.on_rows)).T @ on_residuals
        )

    def _halves(self, rows: Floats | Sparse, on_residuals: Floats) -> tuple[Floats, Floats]:
        """Two matrices whose inner product is the covariance of those points."""
        if self.kind == "model":
            weights = self._weights(rows, on_residuals)
            spread = self._fit.covariance.times(weights)
            if self._fit.nuisance is None:
                return weights, spread
            moves = self._moves(rows, on_residuals)
            return np.vstack([weights, moves]), np.vstack([spread, self._nuisance[1] @ moves])
        scores = self.by_cluster(rows, on_residuals)
        return scores, scores

    def critical_value(self, level: float) -> float:
        require_share("level", level, 0.95)
        if self.degrees_of_freedom is None:
            return float(-special.ndtri((1 - level) / 2))
        return float(-special.stdtrit(self.degrees_of_freedom, (1 - level) / 2))

    def p_values(self, statistics: Floats) -> Floats:
        if self.degrees_of_freedom is None:
            return 2 * special.ndtr(-np.abs(statistics))
        return 2 * special.stdtr(self.degrees_of_freedom, -np.abs(statistics))


class Resampled(Uncertainty):
    """From a bootstrap, which gives the covariance of the params alone. It is NaN without one."""

    def __init__(self, fit: Estimate, covariance: Floats | None) -> None:
        super().__init__(fit.map, "bootstrap")
        self._given = (
            np.full((len(fit.named()[0]),) * 2, np.nan) if covariance is None else covariance
        )

    def of_params(self, rows: Sparse) -> Floats:
        return self._given

    @cached_property
    def _errors(self) -> Floats:
        raise InputError(
            "The bootstrap gives standard errors for params, and for curve() and difference() with "
            "no derivative. It has none for this."
        )
