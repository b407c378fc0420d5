"""The covariance of the coefficients and its degrees of freedom, with no rows to take them from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, require_room
from mixedsmooth.inference.bell_mccaffrey import BellMcCaffrey, BiasAdjusted, ScoreWeights
from mixedsmooth.inference.kenward_roger import KenwardRoger
from mixedsmooth.inference.reference import Reference
from mixedsmooth.inference.satterthwaite import Satterthwaite, df_from_matrices
from mixedsmooth.inference.uncertainty import NOT_BY_BOOTSTRAP, Uncertainty
from mixedsmooth.records import Record
from mixedsmooth.saving.cluster_weights import cluster_weights, score_weights_of
from mixedsmooth.saving.coordinates import Coordinates, loadings
from mixedsmooth.saving.saved_model import no_rows
from mixedsmooth.solver.linear_map import Product

_OF_SANDWICH = {kind.name: kind for kind in (BellMcCaffrey, BiasAdjusted)}


def errors_record(fit: Estimate, reference: Any, coordinates: Coordinates) -> Record:
    """Return all that a `SavedMap` and `saved_reference` need."""
    uncertainty, size, kind = reference.uncertainty, fit.design.size, reference.uncertainty.kind
    record = {
        "kind": kind,
        "df": uncertainty.df,
        "rows": uncertainty.shape[0],
        "is_symmetric": fit.map.is_symmetric,
        "has_nuisance": fit.map.nuisance is not None,
        "of_params": uncertainty.of_params(fit.design.parametric()[1]),
        "reference": reference.name,
        "df_of_params": reference.of_params,
    }
    if kind == "bootstrap":
        return record | {"grids": []}
    if not any(map(fit.is_kernel, fit.design.fixed.curves)):
        advice = "Save the fit with its rows, or use fewer knots."
        require_room((3 + len(fit.engine.parameters)) * size**2, "Its covariances", advice)
    estimates = coordinates.estimates(fit)
    rows, on_residuals, grids = estimates
    joint = fit.map.joint_covariance(kind)
    record |= {
        "grids": grids,
        "covariance": _packed(uncertainty.covariance(rows, on_residuals)),
        "by_model": None if grids or kind == "model" else _packed(fit.map.model_covariance(rows)),
        "with_parameters": None if joint is None else joint[:, size:],
    }
    if reference.name in _OF_SANDWICH:
        return record | {"clusters": cluster_weights(fit, reference, estimates)}
    has_changes = reference.name and (
        fit.parameter_error.root.size or reference.name == KenwardRoger.name
    )
    matrices = reference.variance_matrices(rows, on_residuals) if has_changes else []
    return record | {"variance_matrices": [*map(_packed, matrices)]}


def _packed(matrix: Floats) -> Floats:
    """Return the lower triangle of a symmetric matrix, row by row."""
    return ((matrix + matrix.T) / 2)[np.tril_indices(len(matrix))]


def _unpacked(entries: Floats) -> Floats:
    size = int(np.sqrt(2 * len(entries)))
    matrix, lower = np.empty((size, size)), np.tril_indices(size)
    matrix[lower] = matrix.T[lower] = entries
    return matrix


class SavedMap:
    """What inference asks of a `LinearMap` besides its weights, from an `errors_record`.

    `loadings` takes the errors of the estimates that the record has to the coefficients'.
    """

    def __init__(self, fit: Any, record: Record, column_means: Floats) -> None:
        self._record, self._design, self._means = record, fit.design, column_means
        self.n_clusters, self.is_symmetric = fit.model.tally.clusters, record["is_symmetric"]
        self.nuisance = record["has_nuisance"]
        grids, design = record["grids"], fit.design
        tables = [basis for basis in design.bases.values() if grids and not basis.is_fixed]
        self.loadings = loadings(design.n_fixed if grids else design.size, tables, grids)

    def product_with(self, name: str) -> Product:
        """Return the product with one of the record's covariances."""
        if self._record["kind"] == "bootstrap":
            raise InputError(NOT_BY_BOOTSTRAP)
        matrix = _unpacked(self._record[name])
        return lambda right: self.loadings @ (matrix @ (self.loadings.T @ right))

    @cached_property
    def model_covariance(self) -> Product:
        """The product with the coefficients' covariance under the model, for a sandwich's tests.

        For a kernel they need only its rank.
        """
        if self._record["grids"]:
            return lambda right: self.loadings @ (self.loadings.T @ right)
        return self.product_with("covariance" if self._record["kind"] == "model" else "by_model")

    def joint_covariance(self, kind: str) -> Floats | None:
        """Return that of the coefficients and the parameters, if the two are correlated."""
        if (border := self._record.get("with_parameters")) is None:
            return None
        size = self._design.size
        return np.hstack(
            [np.vstack([_unpacked(self._record["covariance"]), border[:size].T]), border]
        )

    def absorbed(self, combinations: Sparse, totals: Floats) -> Floats:
        """Do as `LinearMap.absorbed` does, for the rows of the saved clusters."""
        if self.is_symmetric:
            return self.model_covariance(totals.T).T / 2
        return combinations @ self._record["clusters"]["absorbed"]

    def sum(self, task: Any, *arguments: Any) -> Floats:
        """Return the one sum that balanced means take, `column_totals`, as if of one row."""
        return np.array([self._means, np.ones(len(self._means))])


class SavedUncertainty(Uncertainty):
    """The covariance in an `errors_record`. Any smoothing bias is already part of it."""

    def __init__(self, fit: SavedMap, size: int, record: Record) -> None:
        self._map, self._record, self.kind, self.df = fit, record, record["kind"], record["df"]
        self.shape, self.n_clusters, self.is_by_weights = (
            (record["rows"], size),
            fit.n_clusters,
            False,
        )
        if matrices := [*map(_unpacked, record.get("variance_matrices", ()))]:
            self.plain, self.changes = (
                matrices[0],
                np.reshape(matrices[1:], (-1, *matrices[0].shape)),
            )

    @cached_property
    def _times(self) -> Product:
        return self._map.product_with("covariance")

    def times_with_bias(self, matrix: Floats) -> Floats:
        return self._times(matrix)

    def of_params(self, rows: Sparse) -> Floats:
        return self._record["of_params"]

    def weights(self, rows: Floats | Sparse, on_residuals: Floats | None) -> NoReturn:
        raise no_rows("A weight for each row")


class _SavedSatterthwaite(Satterthwaite):
    uncertainty: SavedUncertainty

    def of_each(self, rows: Floats | Sparse, on_residuals: Floats | None = None) -> Floats:
        if not hasattr(self.uncertainty, "changes"):  # the fit estimated no variance
            return np.full(rows.shape[0], np.inf)
        loaded = rows @ self._fit.map.loadings
        return df_from_matrices(loaded, self.uncertainty.plain, self.uncertainty.changes)


@dataclass(frozen=True)
class _ThroughLoadings:
    """The `ScoreWeights` of the coefficients, given those of the estimates that stand for them."""

    scores: ScoreWeights
    loadings: Sparse

    def __matmul__(self, mixes: Floats) -> ScoreWeights:
        return self.scores @ (self.loadings.T @ mixes)


def saved_reference(fit: Any, record: Record) -> Reference:
    """Return the reference of an `errors_record`, for the `SavedEstimate` that holds it."""
    uncertainty, name = SavedUncertainty(fit.map, fit.design.size, record), record["reference"]
    if name in _OF_SANDWICH:
        kept = _ThroughLoadings(score_weights_of(record["clusters"]), fit.map.loadings)
        reference: Reference = _OF_SANDWICH[name](fit, uncertainty, kept)
    else:
        kinds = {kind.name: kind for kind in (Reference, _SavedSatterthwaite, KenwardRoger)}
        reference = kinds[name](fit, uncertainty)
    vars(reference)["of_params"] = record["df_of_params"]  # fills the cached property
    return reference
