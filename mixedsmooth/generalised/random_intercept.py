"""A mixed model with one random intercept, as the criterion that a kernel needs."""

from dataclasses import replace

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import Marginal
from mixedsmooth.criteria.bound import Bound
from mixedsmooth.criteria.random_intercept import RandomIntercept
from mixedsmooth.estimation.linear_map import LinearMap, SecondRoute
from mixedsmooth.formula.model import Model
from mixedsmooth.generalised.criterion import CriterionEngine
from mixedsmooth.generalised.mixed import Mixed
from mixedsmooth.generalised.working import Working


class InterceptEngine(CriterionEngine):
    """Starts from the `pilot`, and holds its dispersion. A variance of zero stays there."""

    is_concave = True

    def __init__(self, model: Model, pilot: Mixed) -> None:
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
        return Layout(Marginal(errors, self._pilot.marginal.terms, self.model.clusters)), sd

    def reported(self, eta: Floats) -> Working:
        scores, sd = np.empty(len(eta)), float(self.parameters[0])
        for batch in self.bound.batches:
            scores[batch.rows] = self._criterion.at_mode(batch.data, eta[batch.rows], sd)
        return replace(super().reported(eta), effect_scores=scores)

    def second_route(self, working: Working, fit: LinearMap, profiles: bool) -> SecondRoute | None:
        if not working.parameters.any():
            return None
        return super().second_route(working, fit, profiles)

    def _shown(self) -> dict[str, tuple[int, float]]:
        return {}
