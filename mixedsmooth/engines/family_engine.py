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
from mixedsmooth.engines.engine import Iterate, WorkingModel
from mixedsmooth.engines.parts import Parts
from mixedsmooth.engines.pirls import PirlsEngine
from mixedsmooth.engines.row_likelihood import LEAST_WEIGHT
from mixedsmooth.families.family import Family
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.model.model import Model
from mixedsmooth.solver.system import Equations, System

_AT_EDGE = 1e-6  # of η's unit


class FamilyEngine(PirlsEngine):
    """An engine for rows that each have a distribution from a family.

    `parameters` are the `count` of the covariance, and then those of the family that are
    `estimated`. The family's dispersion is `held` at `scale`, if that is given. Those of its
    parameters that have a formula are the `parts`.
    """

    def __init__(self, model: Model, scale: float | None) -> None:
        eta, declared = family_start(model)
        self.family: Family = cast(Family, model.family)
        by_name = {parameter.name: parameter for parameter in declared}
        modelled = [by_name.pop(self.family.parameter_of(part)) for part in self.family.parts]
        self.parts = Parts((*modelled,), len(eta))
        offsets = model.offset[len(eta) :].reshape(len(modelled), len(eta))
        part_eta = self.parts.starts + offsets - offsets.mean(axis=1, keepdims=True)
        super().__init__(model, np.append(eta, part_eta))
        self.unit = self.family.unit(model.outcome)
        self.held = [p for p in by_name.values() if p.is_dispersion and scale is not None]
        self.estimated = [p for p in by_name.values() if p not in self.held]
        self._scale = scale
        if self.family.link.is_bounded:
            self.no_maximum = self._about_edge("may be")
            self.no_solution = f"U{self.no_maximum[1:]}"

    @property
    def units(self) -> Floats | float:
        if not self.parts:
            return self.unit
        return np.repeat([self.unit, 1.0], [self.parts.rows, self.parts.rows * len(self.parts)])

    def values_given(self, part_eta: Floats) -> dict[str, Any]:
        return self.values | self.parts.values(part_eta)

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
        return (
            super().components(working, working.parameters)
            | named
            | self.family.components(estimated)
        )

    def equations_at(self, working: WorkingModel, system: System, parameters: Floats) -> Equations:
        if len(parameters) == len(working.parameters):  # then none acts through the weights
            return super().equations_at(working, system, parameters)
        moved = self.with_parameters(parameters).reported(working.eta)
        moved = replace(moved, predictor=working.predictor)
        return Equations(self.model.backend.reuse(moved, system), moved.parameters)

    def pearson(self, eta: Floats, rows: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return some rows' Pearson residuals, along the last axis, and their root weights."""
        y, prior, values = self.model.outcome[rows], self.model.rows.weights[rows], self.values
        self._require_inside(eta)
        weights = self.family.information(prior, eta, values)
        roots = np.sqrt(np.maximum(weights, LEAST_WEIGHT * prior))
        return self.family.derivatives(y, prior, eta, values).score / roots, roots

    def _require_inside(self, eta: Floats) -> None:
        if self.family.link.is_bounded and not self.family.link.admits(eta).all():
            raise np.linalg.LinAlgError("a mean is out of its range")

    def _about_edge(self, verb: str) -> str:
        """Return the words for a fit that its link has let reach the end of the mean's range."""
        link, default = self.family.link.name, self.family.links[0].name
        remedy = f"the {default} link, and means() for differences or ratios"
        remedy += ", or a GEE in place of the random terms" if self.model.random else ""
        return (
            f"under the {link} link the mean of some rows {verb} at the edge of its range, where "
            f"standard errors mean nothing. Use {remedy}"
        )

    def _explain(self, iterate: Iterate) -> str | None:
        working, link = iterate.working, self.family.link
        if link.is_bounded:
            eta = working.integral.at_mode(lambda run: run.eta) if working.integral else working.eta
            margin = (1e-3 if iterate.failure else _AT_EDGE) * self.unit
            if not link.admits(eta, margin).all():
                return self._about_edge("is")
        for parameter in self.estimated:
            if parameter.diverged and parameter.is_at_upper(self.values[parameter.name]):
                return parameter.diverged
        each = working.eta.reshape(1 + len(self.parts), -1)
        if limit := self.family.why_at_limit(
            self.model.outcome, each[0], self.values_given(each[1:])
        ):
            return limit
        return self._collapse(working) or super()._explain(iterate)

    def _collapse(self, working: WorkingModel) -> str | None:
        return self.parts.collapse(working.eta) if "dispersion" in self.family.parts else None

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
    """Return a constant η to start the mean from, and the family's parameters from there."""
    family, y, weights = model.family, model.outcome, model.rows.weights
    assert isinstance(family, Family)
    level, offset = family.level(y, weights), model.offset[: len(y)]
    etas = [level + offset - np.quantile(offset, share) for share in (0.75, 1.0, 0.0)]
    eta = next((eta for eta in etas if family.link.admits(eta).all()), etas[0])
    return eta, family.parameters(y, weights, family.link.inside(eta))
