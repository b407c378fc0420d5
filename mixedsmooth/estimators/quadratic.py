"""Quadratic inference functions: the coefficients that minimise n ḡ'Γ⁺ḡ, with Γ moving too.

The method is that of Qu, Lindsay and Li (2000, Biometrika). Let row i of G be cluster i's stacked
scores U_i'r_i. The criterion is then the sum of squares that G explains of a column of ones. Call
that regression's coefficients λ and its residuals e.

Their iteration holds Γ in each step. The fit takes the point where it rests if there is no minimum
within 3 + √p standard errors of two such steps. The jackknife sums each cluster's influence through
both ḡ and Γ, over the root of one less its leverage among the scores. The t reference has n less
the number of scores, since each score is estimated like a covariate in Rao's covariance adjustment.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.cluster_blocks import ClusterHat, LowRank
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.engines.engine import NO_DELETION, WorkingModel
from mixedsmooth.engines.estimate import ESTIMATES, Estimate
from mixedsmooth.exceptions import MixedSmoothWarning, require_room
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record
from mixedsmooth.solver.linear_map import LinearMap

# The basis matrix that is not the identity, times a matrix.
Linked: TypeAlias = Callable[[Table, Groups, Floats], Floats]
_CLUSTERS_PER_SCORE = 20  # with half as many, tests at the 5% level reject about 10%


@ESTIMATES.add
@dataclass(frozen=True)
class QuadraticEstimate(Estimate):
    """A finished fit by QIF. `remainder` holds the coefficients less the baseline."""

    refusals: ClassVar[Mapping[str, str]] = {
        "influence": NO_DELETION,
        "smoothing_path": "QIF has no smoothness to vary. Refit it with other terms.",
        "fitted variogram": "QIF estimates no covariance",
        "small-sample df": "QIF has no working covariance",
        "variance_table": "QIF estimates no covariance, so it has no variance_table.",
    }
    name = "qif"
    why_no_likelihood = "QIF maximises no likelihood"
    error_kinds, default_errors = ("model", "robust", "jackknife", "windmeijer"), "windmeijer"
    linked: Linked
    remainder: Floats
    is_minimum: bool

    def record(self) -> Record:
        return super().record() | {"remainder": self.remainder, "is_minimum": self.is_minimum}

    @classmethod
    def _fields_of(cls, model: Model, record: Record) -> Record:
        estimator: Any = model.specification.covariance
        minimum = {"remainder": record["remainder"], "is_minimum": record["is_minimum"]}
        return super()._fields_of(model, record) | minimum | {"linked": estimator.linked}

    @cached_property
    def map(self) -> "QuadraticMap":
        covariance = MarginalCovariance(self.working.layout, self.parameters)
        scores = Scores(self.working, self.linked)
        return QuadraticMap(scores, self.remainder, self.is_minimum, covariance)

    @cached_property
    def coefficients(self) -> Floats:
        return self.working.baseline + self.remainder

    @property
    def smooths_partial_residuals(self) -> bool:
        return False

    def describe(self) -> str:
        return "quadratic inference functions"

    def lack_of_fit(self) -> tuple[float, int] | None:
        spare = self.map.n_scores - self.design.size
        return (self.map.statistic, spare) if spare else None

    def warnings(self, checks_variance: bool = True) -> Iterator[MixedSmoothWarning]:
        if not self.is_minimum:
            yield MixedSmoothWarning(
                "The QIF criterion has no minimum near the estimate, because some coefficient "
                "rests on few clusters. This fit solves the same equations with the scores' "
                "weights held."
            )


class Scores:
    """The clusters' scores for the identity and the `linked` basis matrix.

    `instruments` is U, less the combinations whose scores are always zero.
    """

    def __init__(self, working: WorkingModel, linked: Linked) -> None:
        model, design = working.engine.model, working.engine.model.fixed.matrix
        self.design, self.clusters, self.response = design, model.clusters, working.response
        count, size = design.shape
        require_room(4 * count * size, "The scores of QIF", "Use Exchangeable.")
        roots = np.sqrt(model.rows.weights)[:, None]
        scaled = roots * design.toarray()
        both = roots * np.hstack([scaled, linked(model.table, model.clusters, scaled)])
        # Noise shows which scores repeat others whatever the residuals. So would the data, except
        # by chance.
        noise = np.random.default_rng(0).standard_normal(len(both))
        scores = model.clusters.indicator(noise) @ both
        _, sizes, directions = np.linalg.svd(scores, full_matrices=False)
        self.instruments = both @ directions[sizes > 1e-10 * sizes[0]].T


class QuadraticForm:
    """The criterion at some coefficients. `steps` takes the optimiser's parameters to those."""

    def __init__(self, scores: Scores, coefficients: Floats, steps: Floats | None = None) -> None:
        self._scores, self.coefficients, self._steps = scores, coefficients, steps
        self.residuals = scores.response - scores.design @ coefficients
        stacked = scores.clusters.indicator(self.residuals) @ scores.instruments
        self.basis, triangle = np.linalg.qr(stacked)
        # On these instruments G is `basis`, whose columns are orthonormal.
        self.instruments = solve_triangular(triangle, scores.instruments.T, trans="T").T
        self.multipliers = self.basis.sum(axis=0)
        self.left = 1 - self.basis @ self.multipliers
        self.value = float(self.multipliers @ self.multipliers)

    def jacobian(self, weights: Floats | None = None) -> Floats:
        """Return -Σ Ġ_i, with a weight for each cluster if any are given."""
        scale = 1.0 if weights is None else weights[self._scores.clusters.codes, None]
        return (self._scores.design.T @ (scale * self.instruments)).T

    def derivatives(self) -> tuple[Floats, Floats]:
        """Return the criterion's gradient and Hessian in the optimiser's parameters."""
        (by_cluster, _, hessian), steps = self._parts, self._steps
        assert steps is not None
        return -2 * self.left @ by_cluster @ steps, 2 * steps.T @ hessian @ steps

    def covariance(self) -> Floats:
        """Return the coefficients' usual covariance, (Ġ'Γ⁺Ġ)⁻¹/n."""
        return np.linalg.inv(self.jacobian().T @ self.jacobian())

    def windmeijer(self, is_minimum: bool) -> Floats:
        """Return the covariance of Newey and Windmeijer (2009, Econometrica), for many scores.

        It is a sandwich. The bread is the criterion's true curvature, in which Γ moves. In the
        middle each cluster's Ġ_i has the weight e_i, which frees it from its correlation with g_i.
        """
        _, mixed, hessian = self._parts
        if is_minimum:
            jacobian = self.jacobian(self.left)
        else:
            jacobian = self.jacobian()
            hessian = jacobian.T @ mixed
        half = np.linalg.solve(hessian, jacobian.T)
        return half @ half.T

    def step(self) -> Floats:
        """Return the step to the minimum with Γ held."""
        return self.covariance() @ self.jacobian().T @ self.multipliers

    def changes(self, is_minimum: bool) -> Floats:
        """Return each cluster's influence on the estimate, through Γ as well as ḡ.

        A full step to the estimate without it divides by 1 - leverage, and tripled the standard
        errors in trials. The root of that only undoes the shrinkage of e.
        """
        by_cluster, mixed, hessian = self._parts
        left_out = self.left / np.sqrt(1 - np.sum(self.basis**2, axis=1))
        if is_minimum:
            pulls = (by_cluster + self.basis @ mixed) * left_out[:, None]
        else:
            hessian = self.jacobian().T @ mixed
            pulls = by_cluster + self.basis @ self.jacobian() * left_out[:, None]
        return np.linalg.solve(hessian, pulls.T).T

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """The rows -Ġ_i'λ, the criterion's mixed derivative in λ, and half its Hessian."""
        summing = self._scores.clusters.indicator(self.instruments @ self.multipliers)
        by_cluster = (summing @ self._scores.design).toarray()
        mixed = self.jacobian(self.left) - self.basis.T @ by_cluster
        return by_cluster, mixed, mixed.T @ mixed - by_cluster.T @ by_cluster


class QuadraticMap(LinearMap):
    """The estimate is linear in y, given the weights that it puts on the scores.

    Unless it `is_minimum`, it is where steps with Γ held come to rest.
    """

    def __init__(
        self, scores: Scores, coefficients: Floats, is_minimum: bool, covariance: MarginalCovariance
    ) -> None:
        self.design, self.covariance, self._is_minimum = scores.design, covariance, is_minimum
        self._point = point = QuadraticForm(scores, coefficients)
        weighted = point.jacobian(point.left if is_minimum else None)
        self._weights = point.instruments @ weighted @ np.linalg.inv(point.jacobian().T @ weighted)
        self.statistic, self.n_scores = point.value, len(point.multipliers)

    def coefficients(self, responses: Floats) -> Floats:
        return self._weights.T @ responses

    def weights(self, contrasts: Floats) -> Floats:
        return self._weights @ contrasts

    def cluster_hat(self) -> ClusterHat:
        hat = LowRank(self.design.toarray(), self._weights, self.covariance.clusters)
        return lambda values, weighted: hat.own_cluster(values)

    @property
    def edf(self) -> float:
        return self.design.shape[1]

    @property
    def residuals(self) -> Floats:
        return self._point.residuals

    def special_covariance(self, kind: str) -> Floats:
        if kind == "windmeijer":
            return self._point.windmeijer(self._is_minimum)
        if kind != "jackknife":
            return self._point.covariance()
        changes = self._point.changes(self._is_minimum)
        return changes.T @ changes * (1 - 1 / len(changes))

    def error_df(self, kind: str) -> float:
        """Each score costs a cluster, as each covariate does in Rao's covariance adjustment."""
        return self.n_clusters - self.n_scores if kind == "windmeijer" else super().error_df(kind)

    def error_warnings(self, kind: str) -> list[str]:
        count = len(self.covariance.clusters)
        if kind in ("jackknife", "windmeijer") or count >= _CLUSTERS_PER_SCORE * self.n_scores:
            return []
        return [
            f"QIF weighs {self.n_scores} scores using only {count:,} clusters. Its usual standard "
            "errors take those weights as known, and are too small. Use se='windmeijer'."
        ]
