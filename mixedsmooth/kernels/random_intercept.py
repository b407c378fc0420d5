"""A mixed model with one random intercept, as the criterion that a kernel needs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.criteria.bound import Bound
from mixedsmooth.criteria.protocol import Clusters, Criterion
from mixedsmooth.engines.criterion import CriterionEngine
from mixedsmooth.engines.laplace import LaplaceEngine
from mixedsmooth.engines.pirls import WorkingModel
from mixedsmooth.families import Family, RowDerivatives, hermite_rule
from mixedsmooth.model.model import Model
from mixedsmooth.solver.linear_map import LinearMap, NuisanceCorrection


class InterceptEngine(CriterionEngine):
    """Starts from the `pilot`, and holds its dispersion. A variance of zero stays there."""

    is_concave = True

    def __init__(self, model: Model, pilot: LaplaceEngine) -> None:
        sd = abs(float(pilot.parameters[0]))
        self._criterion = RandomIntercept(
            pilot.family, pilot.dispersion, model.weights_column, pilot.nodes, sd
        )
        bound = Bound(self._criterion, model.outcome, model.table, model.clusters)
        super().__init__(model, bound, None if sd else {"sd": 0.0})
        self._pilot, self.nodes = pilot, pilot.nodes

    def _layout(self, spectra: list[tuple[Floats, Floats]]) -> tuple[Layout, Floats]:
        """The random term is taken out of the covariance, and so can be reported as usual."""
        sd = np.abs(self.parameters) * (np.abs(self.parameters) > 1e-4)
        errors = self._errors(spectra, self._pilot.named_dispersion(), float(sd[0] ** 2))
        return Layout(CovarianceModel(errors, self._pilot.marginal.terms, self.model.clusters)), sd

    def reported(self, eta: Floats) -> WorkingModel:
        scores, sd = np.empty(len(eta)), float(self.parameters[0])
        for batch in self.bound.batches:
            scores[batch.rows] = self._criterion.at_mode(batch.data, eta[batch.rows], sd)
        return replace(super().reported(eta), effect_scores=scores)

    def nuisance(
        self, working: WorkingModel, fit: LinearMap, profiles: bool
    ) -> NuisanceCorrection | None:
        if not working.parameters.any():
            return None
        return super().nuisance(working, fit, profiles)

    def _shown(self) -> dict[str, tuple[int, float]]:
        return {}


class RandomIntercept(Criterion):
    """The intercept is `sd` times a standard normal. `weights` names the column of prior ones."""

    def __init__(
        self, family: Family, dispersion: float, weights: str | None, nodes: int, sd: float
    ) -> None:
        self.parameters, self.columns = {"sd": sd}, [weights] if weights else []
        self._family, self._dispersion = family, dispersion
        self._nodes, self._log_masses = hermite_rule(nodes)

    def _expand(self, data: Clusters, eta: Floats) -> RowDerivatives:
        weights = data.columns[self.columns[0]] if self.columns else np.ones(1)
        return self._family.expand(data.y, weights, eta, self._dispersion)

    def _mode(self, data: Clusters, eta: Floats, sd: float) -> tuple[Floats, Floats]:
        """Of each standard normal given the data, and the precision there."""
        mode = np.zeros(len(eta))
        for _ in range(200):
            _, scores, weights = self._expand(data, eta + sd * mode[:, None])
            precision = 1 + sd**2 * weights.sum(axis=1)
            step = (sd * scores.sum(axis=1) - mode) / precision
            mode += step / np.maximum(abs(sd * step), 1.0)
            if not np.abs(step).max() > 1e-7:
                break
        return mode, precision

    def at_mode(self, data: Clusters, eta: Floats, sd: float) -> Floats:
        """The rows' scores, with each intercept at its mode."""
        return self._expand(data, eta + sd * self._mode(data, eta, sd)[0][:, None])[1]

    def _posterior(self, data: Clusters, eta: Floats, sd: float) -> tuple[Floats, ...]:
        """The value; and at each node its share, the normal, the gradient and the information."""
        mode, precision = self._mode(data, eta, sd)
        normals = mode + np.outer(self._nodes, precision**-0.5)
        values, scores, weights = self._expand(data, eta + sd * normals[:, :, None])
        logs = values.sum(axis=2) - normals**2 / 2 + self._log_masses[:, None]
        largest = logs.max(axis=0)
        shares = np.exp(logs - largest)
        value = largest + np.log(shares.sum(axis=0) / np.sqrt(precision))
        gradients = np.dstack([scores, normals * scores.sum(axis=2)])
        return value, shares / shares.sum(axis=0), normals, gradients, weights

    def value(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        return self._posterior(data, eta, params["sd"])[0]

    def gradient(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        _, shares, _, gradients, _ = self._posterior(data, eta, params["sd"])
        return np.einsum("kn,knj->nj", shares, gradients)

    def hessian(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        """The posterior variance of the gradient, less the posterior mean of the information."""
        _, shares, normals, gradients, weights = self._posterior(data, eta, params["sd"])
        gradients -= np.einsum("kn,knj->nj", shares, gradients)
        hessian = (shares[:, :, None] * gradients).transpose(1, 2, 0) @ gradients.transpose(1, 0, 2)
        plain, once, twice = (
            np.einsum("kn,knj->nj", shares * normals**p, weights) for p in range(3)
        )
        np.einsum("njj->nj", hessian)[:] -= np.column_stack([plain, twice.sum(axis=1)])
        hessian[:, -1, :-1] -= once
        hessian[:, :-1, -1] -= once
        return hessian
