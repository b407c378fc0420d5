"""A model with a likelihood: a generalised additive model, with or without random terms."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.box import Box
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.held import HeldErrors
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.covariance.random_term import RandomTerm
from mixedsmooth.engines.integrals import Integral, Integrator, Laplace, Nothing, Quadrature
from mixedsmooth.engines.pirls import LEAST_WEIGHT, POISSON, FamilyEngine, WorkingModel
from mixedsmooth.model.model import Model

_LEAST_ALPHA = 1e-6  # over the mean count: a negative binomial that is a Poisson
_LARGEST_DEVIATION = 12.0  # of an effect on η, beyond which the integrals cannot be trusted


class LaplaceEngine(FamilyEngine):
    """`parameters` are those of the random terms, and then any log dispersion that is estimated.

    `scale` fixes the gamma's, and `nodes` is the size of the quadrature.
    """

    has_likelihood = True

    def __init__(self, model: Model, eta: Floats, scale: float | None, nodes: int) -> None:
        super().__init__(model)
        self._scale, self.nodes = scale, nodes
        # An effect on the scale of η is of order one, whatever the data.
        signs = np.where(self.family.expand(self.y, self.prior, eta, 1.0)[1] > 0, 1.0, -1.0)
        terms = [
            RandomTerm(own.levels, own.names, own.matrix, model.clusters, signs, own.curve)
            for own in model.random
        ]
        self._unit = self.bound(Independence(scale=1.0), None, signs)
        self._layout = Layout(CovarianceModel(self._unit, terms, model.clusters))
        self.marginal, self.box = self._layout.marginal, self._layout.marginal.box
        self.count = len(self.box)
        widest = np.full(self.count, np.inf)
        for term, part in zip(terms, self.marginal.term_slices, strict=True):
            widest[part] = np.inf if term.curve else _LARGEST_DEVIATION
        # Rows that say little about η, as binary ones do, show little of a variance in their signs.
        start = self.box.start / np.sqrt(
            np.clip(self.family.information(self.prior, eta, 1.0).mean(), 0.2, 1)
        )
        self.box = Box(
            start, np.maximum(self.box.lower, -widest), np.minimum(self.box.upper, widest)
        )
        if self.family.dispersion and scale is None:
            least = np.log(_LEAST_ALPHA / max(self.y.mean(), 1)) if self.is_count else -25.0
            spread = np.log1p(np.var(self.y / self.family.mean(eta)))
            self.box += Box.of([np.log(np.clip(spread, 1e-4, 2.0))], least, 10.0)
        self.parameters = self.box.start
        self._integrator: list[Integrator] = []  # shared by its copies, once it is made

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_integrator": []}  # it may hold a factor

    def with_parameters(self, parameters: Floats) -> Self:
        other = copy.copy(self)
        other.parameters, other._integrator = parameters, self._integrator
        return other

    @property
    def is_count(self) -> bool:
        return self.family.dispersion == "alpha"

    @property
    def dispersion(self) -> float:
        is_estimated = len(self.parameters) > self.count
        return float(np.exp(self.parameters[-1])) if is_estimated else self._scale or 1.0

    def named_dispersion(self) -> dict[str, float]:
        return {self.family.dispersion: self.dispersion} if self.family.dispersion else {}

    def correlation(self) -> MarginalCovariance:
        return MarginalCovariance(self._layout, self.parameters[: self.count])

    def has_run_off(self) -> bool:
        return bool(np.any(abs(self.parameters[: self.count]) == _LARGEST_DEVIATION))

    def near_limits(self, parameters: Floats) -> Iterator[tuple[slice, Floats]]:
        yield from self.marginal.near_limits(parameters[: self.count])
        if self.is_count and np.exp(parameters[-1]) * self.y.mean() < 1e-3:
            yield slice(self.count, self.count + 1), self.box.lower[-1:]

    def integral(self, eta: Floats) -> tuple[Integral, Sparse]:
        """With its constant, and Z."""
        loadings, dispersion = self.marginal.loadings(self.parameters), self.dispersion
        if not self._integrator:
            self._integrator.append(_integrator_for(loadings, self.nodes))
        expand = partial(self.family.expand, self.y, self.prior, dispersion=dispersion)
        found = self._integrator[0](expand, eta, loadings)
        constant = self.family.constant(self.y, self.prior, dispersion)
        return found._replace(value=found.value + constant), loadings

    def at(self, eta: Floats) -> WorkingModel:
        found, loadings = self.integral(eta)
        return self._working(eta, found, loadings, found.weights)

    def reported(self, eta: Floats) -> WorkingModel:
        found, loadings = self.integral(eta)
        expected = self.family.information(self.prior, found.eta, self.dispersion)
        return self._working(eta, found, loadings, expected)

    def _working(
        self, eta: Floats, found: Integral, loadings: Sparse, weights: Floats
    ) -> WorkingModel:
        weights = np.maximum(weights, LEAST_WEIGHT * self.prior)
        is_poisson = self.is_count and self.parameters[-1] <= self.box.lower[-1]
        errors = HeldErrors(
            self._unit, np.empty(0), weights, self.named_dispersion(), [POISSON] * bool(is_poisson)
        )
        # Ṽ times the likelihood's slopes, so that the working model has the same ones.
        residuals = found.slopes / weights + loadings @ (loadings.T @ found.slopes)
        return WorkingModel(
            eta,
            eta - self.model.offset + residuals,
            weights,
            self._layout.with_errors(errors),
            self.parameters[: self.count],
            -2 * found.value,
            found.logdet - float(np.log(weights).sum()),
            found.scores,
        )


def _integrator_for(loadings: Sparse, nodes: int) -> Integrator:
    if not loadings.nnz:
        return Nothing(0)
    is_scalar = loadings.nnz == loadings.shape[0]
    return Quadrature(loadings.shape[1], nodes) if is_scalar else Laplace(loadings)
