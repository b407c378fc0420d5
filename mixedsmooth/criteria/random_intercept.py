"""A family's likelihood with a normal intercept integrated out, by adaptive quadrature."""

from collections.abc import Mapping

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.criteria.protocol import Clusters, Criterion
from mixedsmooth.families import Expansion, Family, hermite_rule


class RandomIntercept(Criterion):
    """The intercept is `sd` times a standard normal. `weights` names the column of prior ones."""

    def __init__(
        self, family: Family, dispersion: float, weights: str | None, nodes: int, sd: float
    ) -> None:
        self.parameters, self.columns = {"sd": sd}, [weights] if weights else []
        self._family, self._dispersion = family, dispersion
        self._nodes, self._log_masses = hermite_rule(nodes)

    def _expand(self, data: Clusters, eta: Floats) -> Expansion:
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
