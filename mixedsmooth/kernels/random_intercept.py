"""A mixed model with a random intercept for each cluster, as a criterion.

This is Example 3 of Lin and Carroll (2006, JRSS B). The intercept's variance may differ by group:
independent effects, on columns z_k that are constant in a cluster, add up to one intercept with
the variance Σ s_k² z_k². The criterion's parameters are the s_k.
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
from mixedsmooth.engines.engine import ENGINES, WorkingModel
from mixedsmooth.engines.laplace import LaplaceEngine
from mixedsmooth.engines.quadrature import Quadrature
from mixedsmooth.engines.row_likelihood import RowLikelihood
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.families.by_cluster import ClusterCriterion
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record
from mixedsmooth.smoothers.term import SmoothTerm
from mixedsmooth.solver.linear_map import LinearMap, NuisanceCorrection

_FEWEST_NODES, _NODES = 9, 15


@ENGINES.add
class InterceptEngine(CriterionEngine):
    """The engine for `RandomIntercept`.

    It starts from the `pilot`, and holds its family's parameters and any variance of zero.
    """

    name = "random intercept"
    is_concave = is_conditional = True

    def __init__(self, pilot: Any) -> None:
        model, self._criterion = pilot.model, RandomIntercept(pilot)
        parameters, self._squares = self._criterion.parameters, _squared_columns(pilot)
        squares = dict(zip(parameters, self._squares.T, strict=True))
        bound = BoundCriterion(self._criterion, model.outcome, model.table, model.clusters, squares)
        bound.scale, held = pilot.unit, {name: 0.0 for name in parameters if not parameters[name]}
        family = ClusterCriterion(model.family.link, self._criterion, held, bound=bound)
        super().__init__(model, family)
        self._pilot, self.nodes = pilot, self._criterion.nodes

    def _layout(self, spectra: list[tuple[Floats, Floats]]) -> tuple[Layout, Floats]:
        """Take the random terms out of the covariance, so that they can be reported as usual."""
        sd = np.abs(self.parameters) * (np.abs(self.parameters) > 1e-4 * self.unit)
        errors = self._errors(
            spectra, self._pilot.values, self._squares @ sd**2 if sd.any() else None
        )
        marginal = CovarianceModel(errors, self._pilot.marginal.terms, self.model.clusters)
        return Layout(marginal), sd / self.unit

    def reported(self, eta: Floats) -> WorkingModel:
        scores, params = np.empty(len(eta)), dict(zip(self.names, self.parameters, strict=True))
        for batch in self.bound.batches:
            posterior = self._criterion.posterior(batch.data, eta[batch.rows], params)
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
        return fit.map.nuisance.covariance if fit.map.nuisance else np.zeros((len(self.names),) * 2)

    def values_given(self, part_eta: Floats) -> dict[str, Any]:
        return self._pilot.values

    def _shown(self) -> dict[str, tuple[int, float]]:
        return {}

    def _method(self, method: str) -> str:
        return self._pilot._with(nodes=self.nodes)._method(method)

    def warnings(self, fit: Any) -> Iterator[MixedSmoothWarning]:
        return self._pilot.warnings(fit)

    def record(self, working: WorkingModel) -> Record:
        pilot = {"nodes": self._pilot.nodes, "parameters": self._pilot.parameters}
        return super().record(working) | {"pilot": pilot}

    @classmethod
    def restored(cls, model: Model, record: Record) -> WorkingModel:
        pilot = LaplaceEngine(model, record["pilot"]["nodes"])
        return cls(pilot.with_parameters(record["pilot"]["parameters"]))._working_of(record)


class RandomIntercept(Criterion):
    """The likelihood of a `pilot`'s family, integrated over a normal intercept.

    Each parameter is an entry of the random terms' L, and has a column of z_k² under its own name.
    Those off the diagonal are zero.
    """

    def __init__(self, pilot: LaplaceEngine) -> None:
        weights, starts = pilot.model.weights, []
        for term, parameters in pilot.marginal.each_term(pilot.parameters[: pilot.count]):
            deviations = np.linalg.norm(term.triangle.root(parameters), axis=1)
            starts += term.triangle.entries(np.diag(deviations * pilot.unit)).tolist()
        self.parameters = {f"sd {place}": start for place, start in enumerate(starts)}
        self.columns, self._pilot = [name_of(weights)] if weights else [], pilot
        self.nodes = pilot.model.specification.quadrature or _NODES

    def value(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        return self.posterior(data, eta, params).log_integrals

    def gradient(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        shares, _, gradients = _at_nodes(self.posterior(data, eta, params))
        in_eta, in_sd = np.hsplit(_posterior_mean(shares, gradients), [-1])
        return np.hstack([in_eta, in_sd * _deviation(data, params)[1]])

    def hessian(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        """Return the gradient's posterior variance, less the posterior mean of the information.

        That is in η and the intercept's deviation, which the chain rule takes to the parameters.
        """
        posterior = self.posterior(data, eta, params)
        shares, normals, gradients = _at_nodes(posterior)
        weights, mean = (
            posterior.at_nodes.information.reshape(-1, *eta.shape),
            _posterior_mean(shares, gradients),
        )
        gradients -= mean
        hessian = (shares[:, :, None] * gradients).transpose(1, 2, 0) @ gradients.transpose(1, 0, 2)
        plain, once, twice = (_posterior_mean(shares * normals**p, weights) for p in range(3))
        np.einsum("njj->nj", hessian)[:] -= np.column_stack([plain, twice.sum(axis=1)])
        hessian[:, -1, :-1] -= once
        hessian[:, :-1, -1] -= once

        (_, in_parameters, curvature), size = _deviation(data, params), eta.shape[1]
        places = np.minimum(np.arange(size + len(params)), size)
        factors = np.hstack([np.ones(eta.shape), in_parameters])
        hessian = hessian[:, places][:, :, places] * factors[:, :, None] * factors[:, None]
        hessian[:, size:, size:] += mean[:, -1, None, None] * curvature
        return hessian

    def posterior(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Quadrature:
        """Return the distribution of each cluster's standard normal, given its data."""
        starts, pilot = np.arange(0, eta.size + 1, eta.shape[1]), self._pilot
        weights = data.columns[self.columns[0]].ravel() if self.columns else np.ones(eta.size)
        likelihood = RowLikelihood(pilot.family, data.y.ravel(), weights, pilot.values, pilot.unit)
        effects, start = Effects(starts, starts, 1), np.zeros(len(eta))
        loadings = np.repeat(_deviation(data, params)[0], eta.shape[1], axis=0)
        return Quadrature(likelihood, eta.ravel(), effects, loadings, start, self.nodes, True)


def _deviation(data: Clusters, params: Mapping[str, float]) -> tuple[Floats, Floats, Floats]:
    """Return each cluster's deviation as a column, and its gradient and Hessian in the s_k."""
    squares = np.column_stack([data.columns[name][:, 0] for name in params])
    values = np.fromiter(params.values(), float)
    deviation = np.sqrt(squares @ values**2)[:, None]
    inverse = np.divide(1, deviation, out=np.zeros(deviation.shape), where=deviation > 0)
    gradient = squares * values * inverse
    hessian = squares[:, None] * np.eye(len(values)) - gradient[:, :, None] * gradient[:, None]
    return deviation, gradient, hessian * inverse[:, :, None]


def _squared_columns(pilot: LaplaceEngine) -> Floats:
    """Return z_k² at each row, for each entry of the random terms' L."""
    squares = []
    for term in pilot.marginal.terms:
        on_diagonal = [term.triangle.entries(np.diag(unit)) for unit in np.eye(len(term.names))]
        squares.append((term.columns / pilot.unit) ** 2 @ np.array(on_diagonal))
    return np.hstack(squares)


def _at_nodes(posterior: Quadrature) -> tuple[Floats, Floats, Floats]:
    """Return each node's posterior probability, its normal, and the gradient given that."""
    normals = posterior.mode + posterior.offsets
    scores = posterior.at_nodes.score.reshape(*normals.shape, -1)
    return posterior.shares, normals, np.dstack([scores, normals * scores.sum(axis=2)])


def _posterior_mean(shares: Floats, values: Floats) -> Floats:
    return np.einsum("kn,knj->nj", shares, values)


def require_one_intercept(engine: Any, term: SmoothTerm) -> None:
    """Refuse a mixed model that `sur` cannot take as a criterion."""
    clusters = engine.model.clusters
    for random in engine.model.random:
        is_constant = np.array_equal(
            random.matrix, random.matrix[clusters.first_rows][clusters.codes]
        )
        is_separate = np.count_nonzero(random.matrix, axis=1).max() == 1
        if not (is_constant and is_separate and random.levels.same_as(clusters)):
            raise InputError(
                f"With this family, {term.label} allows one random intercept for the cluster, and "
                "no other random term. Its variance may differ by group, as in (0 + sex || id). "
                f"Otherwise use s({term.variable})."
            )
    if not engine.family.is_log_concave:
        raise InputError(
            f"Beside a random term, {term.label} needs a log likelihood that is concave, and that "
            f"of {engine.family.name} with the {engine.family.link.name} link is not. "
            f"Use s({term.variable})."
        )
    if (engine.model.specification.quadrature or _NODES) < _FEWEST_NODES:
        raise InputError(
            f"{term.label} needs a quadrature of at least {_FEWEST_NODES} nodes. Leave it out, "
            f"for {_NODES}."
        )
