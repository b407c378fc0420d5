"""Some rows' log likelihoods as functions of η, with the derivatives that the integrals need."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.engines.parts import Parts
from mixedsmooth.families.family import Average, Family, RowDerivatives
from mixedsmooth.families.parameter import Parameter, Values, values_at
from mixedsmooth.solver.coupling import factorised

_STEP = 1e-4  # of a central difference, in η's unit or on a parameter's link scale
LEAST_WEIGHT = 1e-30  # of a row's prior weight


@dataclass(frozen=True)
class RowLikelihood:
    """A family at the `values` of its parameters, for the responses `y` with those `weights`.

    Attributes
    ----------
    unit : a change in η that matters
    estimated : the parameters that are neither held nor among the `parts`
    parts, part_eta : the parameters that have a formula, and each one's predictor in each row
    """

    family: Family
    y: Floats
    weights: Floats
    values: Values
    unit: float
    estimated: tuple[Parameter, ...] = ()
    parts: Parts = field(default_factory=Parts)
    part_eta: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def on(self, rows: Ints, y: Floats, weights: Floats) -> "RowLikelihood":
        """Return it for some of its `rows`, whose responses and weights are those given."""
        part_eta = self.part_eta.take(rows, axis=1) if self.parts else self.part_eta
        values = values_at(self.values, rows)
        return replace(self, y=y, weights=weights, values=values, part_eta=part_eta)

    def __call__(self, eta: Floats) -> RowDerivatives:
        """Return the derivatives. Past a link's bounds, the log likelihood is minus infinity."""
        link = self.family.link
        if not link.is_bounded:
            return self.family.derivatives(self.y, self.weights, eta, self.values)
        rows = self.family.derivatives(self.y, self.weights, link.inside(eta), self.values)
        return rows._replace(loglik=np.where(link.admits(eta), rows.loglik, -np.inf))

    def constant(self) -> Floats:
        """Return the part of each row's log likelihood that is free of η."""
        return self.family.constant(self.y, self.weights, self.values)

    def factors(self, eta: Floats) -> Floats:
        """Return the `factors` of each row's expected information about all its predictors."""
        eta = self.family.link.inside(eta)
        information = self.family.joint_information(self.y, self.weights, eta, self.values)
        factors = factorised(information, LEAST_WEIGHT * self.weights)
        for place, strength in enumerate(self.parts.strengths, 1):
            factors[place, place] += strength
        return factors

    def _step(self, eta: Floats) -> Floats | float:
        """Return the step of a difference in η, which is shorter near a link's bounds."""
        link = self.family.link
        if not link.is_bounded:
            return _STEP * self.unit
        room = np.minimum(eta - link.bounds[0], link.bounds[1] - eta)
        return _STEP * np.clip(room, 1e-8 * self.unit, self.unit)

    def in_eta(self, function: Callable[[Floats], Floats], eta: Floats) -> Floats:
        """Differentiate a function of each row's η."""
        step = self._step(eta)
        return (function(eta + step) - function(eta - step)) / (2 * step)

    def information_slopes(self, eta: Floats, rows: RowDerivatives) -> tuple[Floats, Floats]:
        """Return w' and w'', the observed information's derivatives in η, given its `rows`."""
        if slopes := self.family.information_slopes(self.y, self.weights, eta, self.values, rows):
            return slopes
        step = self._step(eta)
        above, here, below = (self(eta + h).information for h in (step, 0.0, -step))
        return (above - below) / (2 * step), (above - 2 * here + below) / step**2

    def parameter_scores(self, eta: Floats, average: Average) -> dict[str, Floats]:
        """Return those of the log likelihood's derivatives in its parameters that it supplies."""
        eta = self.family.link.inside(eta)
        return self.family.parameter_scores(self.y, self.weights, eta, self.values, average)

    def in_parameter(
        self, function: Callable[["RowLikelihood"], Floats], parameter: Parameter
    ) -> Floats:
        """Differentiate each row's value of a function in one parameter, on its link's scale."""
        if parameter in self.parts.parameters:
            here = self.part_eta[self.parts.parameters.index(parameter)]
            moved = [parameter.link.inverse(here + h) for h in (_STEP, -_STEP)]
        else:
            here = parameter.link(self.values[parameter.name])
            moved = [float(parameter.link.inverse(np.array(here + h))) for h in (_STEP, -_STEP)]  # type: ignore[misc]
        above, below = (replace(self, values={**self.values, parameter.name: v}) for v in moved)
        return (function(above) - function(below)) / (2 * _STEP)
