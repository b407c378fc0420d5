"""A fit as a linear map of the response: coefficients = A y, and H = W A.

Criteria, hat matrices and standard errors are written against this class alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.covariance.cluster_blocks import ClusterHat, DeletionBlocks
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.exceptions import require_room

T = TypeVar("T")
Product: TypeAlias = Callable[[Floats], Floats]


class LinearMap(ABC):
    """The map A from the response to the coefficients of a fit.

    The methods that are not abstract cost a pass over the rows for each column that they meet.

    Attributes
    ----------
    design, covariance : W and Ṽ
    is_symmetric : whether Ṽ⁻¹H is symmetric
    is_by_weights : whether every variance is that of the rows' weights, and has no quicker form
    has_parts : whether its rows are those of several linear predictors
    threshold_slopes : the derivatives of the first few params in the engine's parameters, if any
    """

    design: Sparse
    covariance: MarginalCovariance
    is_symmetric = is_by_weights = False
    nuisance: "NuisanceCorrection | None" = None
    has_parts = False
    threshold_slopes: Floats | None = None

    @abstractmethod
    def coefficients(self, responses: Floats) -> Floats:
        """Return A y, for a vector or for each column of a matrix."""

    @abstractmethod
    def weights(self, contrasts: Floats) -> Floats:
        """Return A'c, the weight of each row in the estimate of the contrast c."""

    def for_variances(self) -> Self:
        """Return this map, or a quicker one whose weights are good enough for variances."""
        return self

    @abstractmethod
    def cluster_hat(self) -> ClusterHat:
        """Return the product with the blocks H_ii, through which each cluster predicts itself."""

    @cached_property
    def deletion_blocks(self) -> DeletionBlocks | None:
        """The inverse of each I - H_ii, if that is cheap and none is near singular."""
        return None

    @property
    @abstractmethod
    def edf(self) -> float:
        """The effective degrees of freedom, tr H."""

    @property
    @abstractmethod
    def residuals(self) -> Floats:
        """The residuals r, with every random effect at zero."""

    @property
    def marginal(self) -> CovarianceModel:
        """The model for Ṽ."""
        return self.covariance.marginal

    @property
    def logdet(self) -> float:
        """The log determinant of Ṽ."""
        return self.covariance.logdet

    @property
    def rank(self) -> int:
        """The rank of Ṽ⁻¹."""
        return self.design.shape[0] - self.marginal.errors.n_absorbed

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.marginal.clusters)

    @cached_property
    def weighted_residuals(self) -> Floats:
        """The weighted residuals Ṽ⁻¹r."""
        return self.covariance.solve(self.residuals)

    @property
    def residual_squares(self) -> float:
        """The weighted sum of squares r'Ṽ⁻¹r."""
        return float(self.residuals @ self.weighted_residuals)

    def sum(self, task: Callable[..., T], *arguments: Any) -> T:
        """Return `task(self, *arguments)`, which must be a sum over the clusters.

        A map whose rows are on Dask adds up each partition's share instead.
        """
        return task(self, *arguments)

    def leverage(self, random_effects: bool) -> Floats:
        """Return the diagonal of H or, with the predicted random effects, of H + ZGZ'Ṽ⁻¹(I - H)."""
        (count, size), covariance, design = self.design.shape, self.covariance, self.design.tocsc()
        leverage = covariance.shrinkage() if random_effects else np.zeros(count)
        for part in chunks(size, count):
            columns = design[:, part].toarray()
            if random_effects:
                columns -= covariance.random_part(covariance.solve(columns))
            weights = self.weights(np.eye(size, columns.shape[1], k=-part.start))
            leverage += np.einsum("nk,nk->n", columns, weights)
        return leverage

    def variance_trace(self) -> float | None:
        """Return tr(HṼH'Ṽ⁻¹), if that needs no pass over the rows."""
        return None

    def model_covariance(self, matrix: Floats) -> Floats:
        """Return the coefficients' covariance under the model, AṼA', times a matrix."""
        return self._around(self.covariance.times, matrix)

    def sandwich(self, errors: Floats) -> Product:
        """Return the product with Σ A_i e_i e_i' A_i', which is a sum over the clusters."""
        scores = self.covariance.clusters.indicator(errors)
        return lambda matrix: self._around(lambda weights: scores.T @ (scores @ weights), matrix)

    def for_scores(self, rows: Floats) -> Floats:
        """Return, as columns, how the coefficients move with a unit score at each of `rows`."""
        raise TypeError(f"{type(self).__name__} has no normal equations")

    def absorbed(self, combinations: Sparse, totals: Floats) -> Floats:
        """Return the F for which XF' + FX' is the covariance that fitting takes from Tr.

        T holds `combinations` of the rows, and their `totals` are X = TW.
        """
        return combinations @ self._absorbed

    @cached_property
    def _absorbed(self) -> Floats:
        return self.absorbed_by_row(self.design.shape[1])

    def absorbed_by_row(self, columns: int) -> Floats:
        """Return the first `columns` of (I - H/2)ṼA', since Var r is (I - H)Ṽ(I - H)'."""
        count, size = self.design.shape
        require_room(count * columns, "The residuals' covariance", "Use s(), or df='asymptotic'.")
        absorbed = np.empty((count, columns))
        for part in chunks(columns, count):
            picks = np.eye(size, part.stop - part.start, k=-part.start)
            product = self.covariance.times(self.weights(picks))
            absorbed[:, part] = product - self.design @ self.coefficients(product) / 2
        return absorbed

    def special_covariance(self, kind: str) -> Floats | None:
        """Return the coefficients' covariance if holding A fixed would give the wrong one."""
        return None

    def joint_covariance(self, kind: str) -> Floats | None:
        """Return that of the coefficients and the engine's parameters, if they are correlated."""
        return None

    def error_df(self, kind: str) -> float:
        """Return the large-sample degrees of freedom of that kind of standard error."""
        return self.n_clusters - 1.0 if kind == "jackknife" else np.inf

    def error_warnings(self, kind: str) -> list[str]:
        """Return any warnings about that kind of standard error."""
        return []

    def bias_covariance(self, matrix: Floats) -> Floats:
        """Return the variance of the smoothing bias times a matrix, or zero if it has no prior."""
        return np.zeros(matrix.shape)

    def _around(self, middle: Product, matrix: Floats) -> Floats:
        """Return A M A' times a matrix, where `middle` is the product with M."""
        product = np.empty(matrix.shape)
        for part in chunks(matrix.shape[1], self.design.shape[0]):
            product[:, part] = self.coefficients(middle(self.weights(matrix[:, part])))
        return product


@dataclass(frozen=True)
class NuisanceCorrection:
    """Some quantities whose errors reach the estimate, besides those of the response.

    Attributes
    ----------
    on_coefficients, on_rows : the change that one unit of each makes, as columns; the second is
        in the working response, if that moves
    influence : each cluster's part in their errors
    covariance : of those errors under the model, by which they are uncorrelated with the rest
    shown : the place and the estimate of those that users see, by name
    """

    on_coefficients: Floats
    influence: Floats
    on_rows: Floats | None = None
    covariance: Floats | None = None
    shown: dict[str, tuple[int, float]] = field(default_factory=dict)
