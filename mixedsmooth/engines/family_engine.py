"""What the engines for a family of row distributions share: mixed models and GEEs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Errors
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.engines.pirls import PirlsEngine
from mixedsmooth.families.family import Family, Parameter, Values
from mixedsmooth.model.model import Model
from mixedsmooth.solver.system import Equations, System

LEAST_WEIGHT = 1e-30  # of a row's prior weight


class FamilyEngine(PirlsEngine):
    """An engine for rows that each have a distribution from a family.

    `parameters` are the `count` of the covariance, and then those of the family that are
    `estimated`. The family's dispersion is `held` at `scale`, if that is given.
    """

    def __init__(self, model: Model, scale: float | None) -> None:
        eta, declared = family_start(model)
        super().__init__(model, eta)
        self.family: Family = cast(Family, model.family)
        self.unit = self.family.link.unit(model.outcome)
        self.held = [p for p in declared if p.is_dispersion and scale is not None]
        self.estimated = [parameter for parameter in declared if parameter not in self.held]
        self._scale = scale

    def _set_covariance(self, marginal: CovarianceModel, box: Box) -> None:
        self.marginal, self._layout, self.count = (
            marginal,
            Layout(marginal, may_invert=False),
            len(box),
        )
        self.box = sum((parameter.box for parameter in self.estimated), box)
        self.parameters = self.box.start

    @property
    def values(self) -> dict[str, float]:
        """The family's parameters, by name."""
        estimates = self.parameters[len(self.parameters) - len(self.estimated) :]
        return self._with_held(named_values(self.estimated, estimates))

    def _with_held(self, values: Values) -> dict[str, Any]:
        return {**values, **{parameter.name: self._scale for parameter in self.held}}

    def _family_limits(self, values: Values) -> list[str]:
        return [note for p in self.estimated for note in p.limits(values[p.name])]

    def correlation(self) -> MarginalCovariance:
        """Return the covariance of the Pearson residuals."""
        return MarginalCovariance(self._layout, self.parameters[: self.count])

    def components(self, working: WorkingModel, parameters: Floats) -> dict[str, float]:
        values = self.with_parameters(parameters).values
        estimated = {parameter.name: values[parameter.name] for parameter in self.estimated}
        named = self.marginal.components(parameters[: self.count])
        if self.is_conditional:  # then the errors of `marginal` only hold a place
            del named["scale"]
        return super().components(working, working.parameters) | named | estimated

    def equations_at(self, working: WorkingModel, system: System, parameters: Floats) -> Equations:
        if len(parameters) == len(working.parameters):  # then none acts through the weights
            return super().equations_at(working, system, parameters)
        moved = self.with_parameters(parameters).reported(working.eta)
        moved = replace(moved, predictor=working.predictor)
        return Equations(self.model.backend.reuse(moved, system), moved.parameters)

    def pearson(self, eta: Floats, rows: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return some rows' Pearson residuals, along the last axis, and their root weights."""
        y, prior, values = self.model.outcome[rows], self.model.rows.weights[rows], self.values
        weights = self.family.information(prior, eta, values)
        roots = np.sqrt(np.maximum(weights, LEAST_WEIGHT * prior))
        return self.family.in_mean(y, prior, eta, values).score / roots, roots

    def shifted(self, eta: Floats, units: Groups, shifts: Floats) -> Floats:
        """This holds for independent rows. An engine that correlates them has its own."""
        residuals, roots = self.pearson(eta + shifts[:, None])
        return roots * residuals

    def _unweighted(self, covariance: Covariance, residuals: Floats) -> Errors:
        """Bind a structure for the Pearson residuals, whose working weights come later."""
        return covariance.bind(self.model.observed(residuals, np.ones(len(residuals))))

    def needs_care(self, eta: Floats, change: Floats, weights: Floats) -> Bools | bool:
        """Mark all the rows but those whose mean is at the edge of its range and going further."""
        return ~((weights < 1e-3) & (change * eta > 0))


def named_values(parameters: Sequence[Parameter], estimates: Floats) -> dict[str, float]:
    """Return the parameters by name, given their estimates on their links' scales."""
    pairs = zip(parameters, estimates, strict=True)
    return {parameter.name: float(parameter.link.inverse(value)) for parameter, value in pairs}


def family_start(model: Model) -> tuple[Floats, Sequence[Parameter]]:
    """Return a constant η to start from, and the family's parameters as they look from there."""
    family, y, weights = model.family, model.outcome, model.rows.weights
    assert isinstance(family, Family)
    level = family.link(np.average(y, weights=weights))
    eta = level + model.offset - np.quantile(model.offset, 0.75)
    return eta, family.parameters(y, weights, eta)
