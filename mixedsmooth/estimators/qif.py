"""Quadratic inference functions: the coefficients that minimise n ḡ'Γ⁺ḡ, with Γ moving too.

Let row i of G be cluster i's stacked scores U_i'r_i. The criterion is then the sum of squares that
G explains of a column of ones. Call that regression's coefficients λ and its residuals e.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.box import Box
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.covariance.own_cluster import OwnHat
from mixedsmooth.covariance.qif import QIF
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.gaussian import Problem
from mixedsmooth.engines.penalised import PenalisedEstimate
from mixedsmooth.exceptions import InputError, require_room
from mixedsmooth.solver.deletion import why_not_left_out
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.newton import minimise

_MOST_STEPS = 500
_CLUSTERS_PER_SCORE = 20  # with half as many, tests at the 5% level reject about 10%


@dataclass(frozen=True)
class Scores:
    """`instruments` is U, less the combinations whose scores are always zero."""

    design: Sparse
    instruments: Floats
    clusters: Groups
    response: Floats

    @classmethod
    def of(cls, problem: Problem, spec: QIF) -> "Scores":
        model, design = problem.model, problem.design.matrix
        require_room(
            4 * design.shape[0] * design.shape[1], "The scores of QIF", "Use Exchangeable."
        )
        roots = np.sqrt(model.rows.weights)[:, None]
        scaled = roots * design.toarray()
        both = roots * np.hstack([scaled, spec.linked(model.table, model.clusters, scaled)])
        # Noise shows which scores repeat others whatever the residuals. So would the data, except
        # by chance.
        noise = np.random.default_rng(0).standard_normal(len(both))
        _, sizes, turn = np.linalg.svd(model.clusters.indicator(noise) @ both, full_matrices=False)
        return cls(
            design, both @ turn[sizes > 1e-10 * sizes[0]].T, model.clusters, problem.response
        )


class _Point:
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

    def slope(self, weights: Floats | None = None) -> Floats:
        """-Σ Ġ_i, with a weight for each cluster."""
        scale = 1.0 if weights is None else weights[self._scores.clusters.codes, None]
        return (self._scores.design.T @ (scale * self.instruments)).T

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """-Ġ_i'λ by cluster, the criterion's mixed derivative in λ, and half its Hessian."""
        summing = self._scores.clusters.indicator(self.instruments @ self.multipliers)
        own = (summing @ self._scores.design).toarray()
        mixed = self.slope(self.left) - self.basis.T @ own
        return own, mixed, mixed.T @ mixed - own.T @ own

    def derivatives(self) -> tuple[Floats, Floats]:
        (own, _, hessian), steps = self._parts, self._steps
        assert steps is not None
        return -2 * self.left @ own @ steps, 2 * steps.T @ hessian @ steps

    def covariance(self) -> Floats:
        """(Ġ'Γ⁺Ġ)⁻¹/n."""
        return np.linalg.inv(self.slope().T @ self.slope())

    def step(self) -> Floats:
        """To the minimum with Γ held."""
        return self.covariance() @ self.slope().T @ self.multipliers

    def changes(self, is_minimum: bool) -> Floats:
        """Each cluster's influence on the estimate, through Γ as well as ḡ.

        A full step to the estimate without it divides by 1 - leverage, and tripled the standard
        errors in trials. The root of that only undoes the shrinkage of e.
        """
        own, mixed, hessian = self._parts
        left_out = self.left / np.sqrt(1 - np.sum(self.basis**2, axis=1))
        if is_minimum:
            pulls = (own + self.basis @ mixed) * left_out[:, None]
        else:
            hessian = self.slope().T @ mixed
            pulls = own + self.basis @ self.slope() * left_out[:, None]
        return np.linalg.solve(hessian, pulls.T).T


class QuadraticMap(LinearMap):
    """The estimate is linear in y, given the weights that it puts on the scores.

    Unless it `is_minimum`, it is where steps with Γ held come to rest.
    """

    def __init__(
        self, scores: Scores, coefficients: Floats, is_minimum: bool, covariance: MarginalCovariance
    ) -> None:
        self.design, self.covariance, self._is_minimum = scores.design, covariance, is_minimum
        self._point = point = _Point(scores, coefficients)
        weighted = point.slope(point.left if is_minimum else None)
        self._weights = point.instruments @ weighted @ np.linalg.inv(point.slope().T @ weighted)
        self.statistic, self.n_scores = point.value, len(point.multipliers)

    def coefficients(self, responses: Floats) -> Floats:
        return self._weights.T @ responses

    def weights(self, contrasts: Floats) -> Floats:
        return self._weights @ contrasts

    def own_hat(self) -> OwnHat:
        clusters, design = self.covariance.clusters, self.design.toarray()

        def times(values: Floats, weighted: Floats) -> Floats:
            own = (clusters.indicator(values) @ self._weights)[clusters.codes]
            return np.einsum("np,np->n", design, own)

        return times

    @property
    def edf(self) -> float:
        return self.design.shape[1]

    @property
    def residuals(self) -> Floats:
        return self._point.residuals

    def own_covariance(self, kind: str) -> Floats:
        if kind != "jackknife":
            return self._point.covariance()
        changes = self._point.changes(self._is_minimum)
        return changes.T @ changes * (1 - 1 / len(changes))

    def doubts(self, kind: str) -> list[str]:
        count = len(self.covariance.clusters)
        if kind == "jackknife" or count >= _CLUSTERS_PER_SCORE * self.n_scores:
            return []
        return [
            f"QIF weighs {self.n_scores} scores using only {count:,} clusters. Its usual standard "
            "errors take those weights as known, and are too small. Use se='jackknife'."
        ]


@dataclass(frozen=True)
class QuadraticEstimate(Estimate):
    """`remainder` holds the coefficients less the problem's baseline."""

    spec: QIF
    remainder: Floats
    is_minimum: bool

    @cached_property
    def map(self) -> QuadraticMap:
        covariance = MarginalCovariance(self.problem.layout, self.parameters)
        return QuadraticMap(
            Scores.of(self.problem, self.spec), self.remainder, self.is_minimum, covariance
        )

    @cached_property
    def coefficients(self) -> Floats:
        return self.problem.baseline + self.remainder

    @property
    def why_no_likelihood(self) -> str:
        return "QIF maximises no likelihood"


def estimate_quadratic(independent: PenalisedEstimate, spec: QIF) -> QuadraticEstimate:
    """From the fit under independence, whose variance it keeps."""
    problem, scores = independent.problem, Scores.of(independent.problem, spec)
    _require_enough(independent, scores)
    try:
        # Far from its minimum the criterion is flat. Steps with Γ held go straight there.
        start = _with_weights_held(scores, independent.solution.coefficients, 2)[0]
        remainder, converged = _minimum_near(scores, start), True
        if not (is_minimum := remainder is not None):
            remainder, converged = _with_weights_held(scores, start, _MOST_STEPS)
        assert remainder is not None
    except np.linalg.LinAlgError as error:
        raise InputError(
            "QIF cannot weigh its scores, because some rest on very few clusters. Use fewer terms, "
            "or Exchangeable or AR1."
        ) from error
    failure = None if converged else "QIF did not settle. It needs fewer terms or more clusters"
    design, parameters, none = independent.design, independent.parameters, np.empty(0)
    return QuadraticEstimate(
        problem,
        independent.request,
        design,
        parameters,
        none,
        failure,
        True,
        spec,
        remainder,
        is_minimum,
    )


def _with_weights_held(scores: Scores, start: Floats, most: int) -> tuple[Floats, bool]:
    """Qu, Lindsay and Li's iteration, and whether it came to rest."""
    for _ in range(most):
        point = _Point(scores, start)
        start = start + point.step()
        if np.linalg.norm(point.slope() @ point.step()) < 1e-8:
            return start, True
    return start, False


def _minimum_near(scores: Scores, start: Floats) -> Floats | None:
    """None if the criterion falls away for further than chance could take the estimate.

    A bad fit inflates Γ, so a coefficient that few clusters bear on can lower the criterion by
    running off.
    """
    steps = np.linalg.cholesky(_Point(scores, start).covariance())
    farthest = 3 + np.sqrt(len(start))  # standard errors, over all the coefficients
    box = Box.of(np.zeros(len(start)), -farthest, farthest)
    found = minimise(lambda x: _Point(scores, start + steps @ x, steps), box, 1e-9)
    distance = np.linalg.norm(np.linalg.solve(steps, found.point.coefficients - start))
    return found.point.coefficients if found.converged and distance < 0.99 * farthest else None


def _require_enough(independent: PenalisedEstimate, scores: Scores) -> None:
    count, size = len(scores.clusters), scores.design.shape[1]
    obstacle = why_not_left_out(independent.map)
    if independent.problem.is_exact:
        obstacle = "the terms fit the response exactly"
    elif scores.clusters.sizes.max() == 1:
        obstacle = "every cluster has one row"
    elif scores.instruments.shape[1] >= count:
        obstacle = f"it has up to {2 * size} scores to weigh, and only {count:,} clusters"
    if obstacle:
        raise InputError(f"QIF is impossible, because {obstacle}. Use another covariance.")
