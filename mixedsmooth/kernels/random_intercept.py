"""A mixed model with one random intercept, as a criterion.

This is Example 3 of Lin and Carroll (2006, JRSS B).
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.criteria.bound import BoundCriterion
from mixedsmooth.criteria.protocol import Clusters, Criterion
from mixedsmooth.data.table import name_of
from mixedsmooth.engines.criterion import CriterionEngine
from mixedsmooth.engines.effects import Effects
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.engines.laplace import LaplaceEngine
from mixedsmooth.engines.quadrature import Quadrature
from mixedsmooth.engines.row_likelihood import RowLikelihood
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.families.by_cluster import ClusterCriterion
from mixedsmooth.smoothers.term import SmoothTerm
from mixedsmooth.solver.linear_map import LinearMap, NuisanceCorrection

_FEWEST_NODES = 9


class InterceptEngine(CriterionEngine):
    """The engine for `RandomIntercept`.

    It starts from the `pilot`, and holds its family's parameters and any variance of zero.
    """

    is_concave = is_conditional = True

    def __init__(self, pilot: Any) -> None:
        model, self._criterion = pilot.model, RandomIntercept(pilot)
        bound = BoundCriterion(self._criterion, model.outcome, model.table, model.clusters)
        bound.scale, held = pilot.unit, {} if pilot.parameters[0] else {"sd": 0.0}
        family = ClusterCriterion(model.family.link, self._criterion, held, bound=bound)
        super().__init__(model, family)
        self._pilot, self.nodes = pilot, pilot.nodes

    def _layout(self, spectra: list[tuple[Floats, Floats]]) -> tuple[Layout, Floats]:
        """Take the random term out of the covariance, so that it can be reported as usual."""
        sd = np.abs(self.parameters) * (np.abs(self.parameters) > 1e-4 * self.unit)
        errors = self._errors(spectra, self._pilot.values, float(sd[0] ** 2))
        marginal = CovarianceModel(errors, self._pilot.marginal.terms, self.model.clusters)
        return Layout(marginal), sd / self.unit

    def reported(self, eta: Floats) -> WorkingModel:
        scores, sd = np.empty(len(eta)), float(self.parameters[0])
        for batch in self.bound.batches:
            posterior = self._criterion.posterior(batch.data, eta[batch.rows], sd)
            scores[batch.rows.ravel()] = posterior.rows.score
        return replace(super().reported(eta), effect_scores=scores)

    def nuisance(
        self, working: WorkingModel, fit: LinearMap, profiles: bool, failed: bool
    ) -> NuisanceCorrection | None:
        if not working.parameters.any():
            return None
        return super().nuisance(working, fit, profiles, failed)

    def components(self, working: WorkingModel, parameters: Floats) -> dict[str, float]:
        return working.layout.marginal.components(np.abs(parameters) / self.unit)

    def parameter_covariance(self, fit: Any) -> Floats:
        return fit.map.nuisance.covariance[:1, :1] if fit.map.nuisance else np.zeros((1, 1))

    def _shown(self) -> dict[str, tuple[int, float]]:
        return {}

    def _method(self, method: str) -> str:
        return self._pilot._method(method)

    def warnings(self, fit: Any) -> Iterator[MixedSmoothWarning]:
        return self._pilot.warnings(fit)


class RandomIntercept(Criterion):
    """The likelihood of a `pilot`'s family, integrated over a normal intercept with that `sd`."""

    def __init__(self, pilot: LaplaceEngine) -> None:
        weights = pilot.model.weights
        self.parameters = {"sd": abs(float(pilot.parameters[0])) * pilot.unit}
        self.columns, self._pilot = [name_of(weights)] if weights else [], pilot

    def value(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        return self.posterior(data, eta, params["sd"]).log_integrals

    def gradient(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        shares, _, gradients = _at_nodes(self.posterior(data, eta, params["sd"]))
        return _posterior_mean(shares, gradients)

    def hessian(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        """Return the gradient's posterior variance, less the posterior mean of the information."""
        posterior = self.posterior(data, eta, params["sd"])
        shares, normals, gradients = _at_nodes(posterior)
        weights = posterior.at_nodes.information.reshape(-1, *eta.shape)
        gradients -= _posterior_mean(shares, gradients)
        hessian = (shares[:, :, None] * gradients).transpose(1, 2, 0) @ gradients.transpose(1, 0, 2)
        plain, once, twice = (_posterior_mean(shares * normals**p, weights) for p in range(3))
        np.einsum("njj->nj", hessian)[:] -= np.column_stack([plain, twice.sum(axis=1)])
        hessian[:, -1, :-1] -= once
        hessian[:, :-1, -1] -= once
        return hessian

    def posterior(self, data: Clusters, eta: Floats, sd: float) -> Quadrature:
        """Return the distribution of each cluster's standard normal, given its data."""
        starts, pilot = np.arange(0, eta.size + 1, eta.shape[1]), self._pilot
        weights = data.columns[self.columns[0]].ravel() if self.columns else np.ones(eta.size)
        likelihood = RowLikelihood(pilot.family, data.y.ravel(), weights, pilot.values, pilot.unit)
        effects, loadings = Effects(starts, starts, 1), np.full((eta.size, 1), float(sd))
        start = np.zeros(len(eta))
        return Quadrature(likelihood, eta.ravel(), effects, loadings, start, pilot.nodes, True)


def _at_nodes(posterior: Quadrature) -> tuple[Floats, Floats, Floats]:
    """Return each node's posterior probability, its normal, and the gradient given that."""
    normals = posterior.mode + posterior.offsets
    scores = posterior.at_nodes.score.reshape(*normals.shape, -1)
    return posterior.shares, normals, np.dstack([scores, normals * scores.sum(axis=2)])


def _posterior_mean(shares: Floats, values: Floats) -> Floats:
    return np.einsum("kn,knj->nj", shares, values)


def require_one_intercept(engine: Any, term: SmoothTerm) -> None:
    """Refuse a mixed model that `sur` cannot take as a criterion."""
    (first, *others), clusters = engine.model.random, engine.model.clusters
    is_intercept = first.matrix.shape[1] == 1 and (first.matrix == 1).all()
    if others or not is_intercept or not first.levels.same_as(clusters):
        raise InputError(
            f"With this family, {term.label} allows one random intercept for the cluster, and no "
            f"other random term. Use s({term.variable})."
        )
    if not engine.family.is_log_concave:
        raise InputError(
            f"Beside a random term, {term.label} needs a family whose log likelihood is concave. "
            f"Use s({term.variable}), or a GEE."
        )
    if engine.nodes < _FEWEST_NODES:
        raise InputError(f"{term.label} needs a quadrature of at least {_FEWEST_NODES} nodes.")
