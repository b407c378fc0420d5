"""Penalised generalised least squares as a linear map: A = C⁻¹W'Ṽ⁻¹."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.cluster_blocks import ClusterHat, ClusterProjection, DeletionBlocks
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import LARGEST_DENSE
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.covariance.within_clusters import WithinClusters
from mixedsmooth.exceptions import require_room
from mixedsmooth.linalg.pattern import LARGEST_MADE_DENSE
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.linalg.window import on_pattern
from mixedsmooth.solver.linear_map import LinearMap, Product
from mixedsmooth.solver.system import Solution

_CLUSTERS_PER_COLUMN, _LARGEST_SHARE = 5, 0.05
_STEP = 0.05  # in log λ, for a difference
_MOST_SCORES = 2**23  # that may be held at once
_LARGEST_AMONG_FEW = 200  # rows of a cluster, which has so much leverage that iterating is slow


def has_many_clusters(fit: LinearMap) -> bool:
    """Say whether the clusters are many beside the columns, and none has much of the data."""
    count, columns = fit.n_clusters, fit.design.shape[1]
    is_even = fit.marginal.clusters.sizes.max() <= max(_LARGEST_SHARE * fit.rank, LARGEST_DENSE)
    return count >= _CLUSTERS_PER_COLUMN * columns and (is_even or count * columns > _MOST_SCORES)


def has_small_clusters(fit: LinearMap) -> bool:
    """Say whether each cluster is best left out through a dense block."""
    most, marginal = LARGEST_DENSE if has_many_clusters(fit) else _LARGEST_AMONG_FEW, fit.marginal
    is_small = marginal.clusters.sizes.max() <= most and fit.design.shape[1] <= LARGEST_MADE_DENSE
    return bool(is_small and marginal.errors.is_definite)


def map_of(solution: Solution) -> "PenalisedMap":
    """Return the linear map of a solution, wherever its rows are."""
    return solution.system.sums.linear_map(solution) or PenalisedMap(solution)


class PenalisedMap(LinearMap):
    """The linear map of a `Solution`, which reuses its factor of C.

    A likelihood whose curvature is not C sets `find_joint`, which gives the `joint_covariance`.
    """

    is_symmetric = True
    find_joint: Callable[["PenalisedMap", str], Floats | None] | None = None

    def __init__(self, solution: Solution) -> None:
        self.solution, self._equations = solution, solution.equations
        self.design, self._layout = solution.system.mean_design, solution.system.layout
        self.has_parts = solution.system.factors is not None
        self._joint: dict[str, Floats | None] = {}

    @cached_property
    def covariance(self) -> MarginalCovariance:  # type: ignore[override]
        return self._equations.covariance

    def coefficients(self, responses: Floats) -> Floats:
        right = self._equations.design.T @ self._equations.precision.times(responses)
        return self.solution.factor.solve(right)[: self.design.shape[1]]

    def weights(self, contrasts: Floats) -> Floats:
        equations = self._equations
        return equations.precision.times(equations.design @ self.solution.solve(contrasts))

    def cluster_hat(self) -> ClusterHat:
        clusters, size = self.covariance.clusters, self.design.shape[1]
        if clusters.sizes.max() == 1:
            leverage = self.leverage(random_effects=False)
            return lambda values, weighted: leverage * values
        system, marginal = self.solution.system, self.marginal
        groupings = [marginal.errors.groups, *(term.levels for term in marginal.terms)]
        if (
            system.has_many_knots
            and not len(self._layout.loose)
            and any(map(clusters.same_as, groupings))
        ):
            # Then the pattern of C holds every pair of columns that one cluster touches.
            within = WithinClusters(self.design, clusters)
            middle = system.pattern.unpack(self.solution.factor.inverse).tocsr().sorted_indices()
            return lambda values, weighted: within.times(middle, weighted)
        require_room(size**2, "Leaving out clusters", "Use knots='auto'.")
        return lambda values, weighted: self._cluster_projection(weighted)

    @cached_property
    def deletion_blocks(self) -> DeletionBlocks | None:
        marginal = self.marginal
        if marginal.clusters.sizes.max() == 1 or not has_small_clusters(self):
            return None
        with suppress(np.linalg.LinAlgError):
            middle = self.solution.mean_inverse
            return DeletionBlocks(self.design, middle, marginal, self._equations.parameters)
        return None

    @cached_property
    def _cluster_projection(self) -> ClusterProjection:
        middle = self.solution.mean_inverse
        return ClusterProjection(self.design, self.covariance.clusters, middle)

    @property
    def logdet(self) -> float:
        return self.covariance.logdet if len(self._layout.loose) else self._equations.logdet

    @property
    def marginal(self) -> CovarianceModel:
        return self._layout.marginal

    @property
    def edf(self) -> float:
        return self.solution.edf

    @cached_property
    def residuals(self) -> Floats:
        return self.solution.residuals

    @cached_property
    def weighted_residuals(self) -> Floats:
        return self.solution.weighted_residuals

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of V₀⁻¹, which is that of Ṽ⁻¹ if every random effect is folded."""
        return self._equations.precision.diagonal()

    @property
    def residual_squares(self) -> float:
        return self.solution.residual_squares

    def leverage(self, random_effects: bool) -> Floats:
        """Find the leverages in one pass, from the entries of C⁻¹ on the pattern of C."""
        system, equations = self.solution.system, self._equations
        design, middle = equations.design, on_pattern(system.pattern, self.solution.factor.inverse)
        terms = design.data * equations.precision.weighted_product(design, middle)
        if not random_effects:
            terms[system.random_entries] = 0.0
        by_entry = sparse.csr_array((terms, design.indices, design.indptr), design.shape)
        leverage = by_entry.sum(axis=1)
        if random_effects:
            leverage += equations.precision.folded_leverage(design, middle)
        return leverage

    def variance_trace(self) -> float:
        """Return tr H². With many columns, take tr H plus its derivative in all the log λ."""
        solution, size = self.solution, self.design.shape[1]
        if size <= LARGEST_MADE_DENSE:
            shrinking = np.eye(size) - solution.bread(solution.penalty_times(np.eye(size)))
            return float(np.sum(shrinking * shrinking.T))
        far_below, below, above, far_above = (
            solution.at(solution.log_weights + _STEP * k).edf for k in (-2, -1, 1, 2)
        )
        return self.edf + (8 * (above - below) - (far_above - far_below)) / (12 * _STEP)

    def model_covariance(self, matrix: Floats) -> Floats:
        """Return C⁻¹, which includes the smoothing bias, times a matrix."""
        return self.solution.bread(matrix)

    def for_scores(self, rows: Floats) -> Floats:
        return self.solution.bread(rows.T)

    def absorbed(self, combinations: Sparse, totals: Floats) -> Floats:
        """Take the splines as random, as `model_covariance` does. Then Var r is Ṽ - WC⁻¹W'."""
        if len(totals) < totals.shape[1] / 4:
            return self.solution.bread(totals.T).T / 2
        return totals @ self.solution.mean_inverse / 2

    def joint_covariance(self, kind: str) -> Floats | None:
        if self.find_joint and kind not in self._joint:
            with one_thread():
                self._joint[kind] = self.find_joint(self, kind)
        return self._joint.get(kind)

    def special_covariance(self, kind: str) -> Floats | None:
        joint, size = self.joint_covariance(kind), self.design.shape[1]
        return None if joint is None else joint[:size, :size]

    def cluster_scores(self, errors: Floats) -> Sparse:
        """Return a row W_i'Ṽ⁻¹e_i for each cluster."""
        covariance = self.covariance
        return covariance.clusters.indicator(covariance.solve(errors)).tocsr() @ self.design

    def sandwich(self, errors: Floats) -> Product:
        bread, scores = self.solution.bread, self.cluster_scores(errors)

        def times(matrix: Floats) -> Floats:
            if matrix.shape[1] > 32:
                return bread((scores.T @ scores) @ bread(matrix))
            return bread(scores.T @ (scores @ bread(matrix)))

        return times

    def bias_covariance(self, matrix: Floats) -> Floats:
        """Return C⁻¹ penalty C⁻¹ times a matrix."""
        solution = self.solution
        return solution.bread(solution.penalty_times(solution.bread(matrix)))
