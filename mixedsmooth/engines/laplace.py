"""A family with a likelihood: a generalised additive model, with or without random terms.

The random effects are integrated out by quadrature or by Laplace's approximation, and so are the
penalised coefficients, as in Wood (2011, JRSS B). The coefficients maximise that likelihood less
the penalty, using its exact gradient, so this is not PQL.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.box import Box
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.held import HeldErrors
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.curvature import ObservedMap
from mixedsmooth.engines.engine import MARGINAL_ONLY, Iterate, WorkingModel
from mixedsmooth.engines.family_engine import LEAST_WEIGHT, FamilyEngine
from mixedsmooth.engines.integrals import Integral, integrator_for
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.model.model import Model, random_terms
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.system import Solution

_LARGEST_DEVIATION = 12.0  # of an effect on η, beyond which the integrals cannot be trusted
_OVERDISPERSED = 1.3


class LaplaceEngine(FamilyEngine):
    """The engine for a generalised mixed or additive model. `nodes` is the quadrature's size."""

    has_likelihood = is_conditional = True

    def __init__(self, model: Model, nodes: int) -> None:
        super().__init__(model, model.covariance.scale)
        y, prior, self.nodes = model.outcome, model.rows.weights, nodes
        values = self._with_held({parameter.name: parameter.start for parameter in self.estimated})
        # An effect on the scale of η is of the order of its unit, whatever the data.
        signs = np.where(self.family.in_mean(y, prior, self.eta, values).score > 0, 1.0, -1.0)
        errors = self._unweighted(Independence(scale=1.0), signs)
        marginal = CovarianceModel(errors, random_terms(model, self.unit * signs), model.clusters)
        widest = np.full(len(marginal.box), np.inf)
        for term, part in zip(marginal.terms, marginal.term_slices, strict=True):
            widest[part] = np.inf if term.curve else _LARGEST_DEVIATION
        # Rows that say little about η, as binary ones do, show little of a variance in their signs.
        information = self.family.information(prior, self.eta, values).mean() * self.unit**2
        start = marginal.box.start / np.sqrt(np.clip(information, 0.2, 1))
        lower = np.maximum(marginal.box.lower, -widest)
        upper = np.minimum(marginal.box.upper, widest)
        self._set_covariance(marginal, Box(start, lower, upper))
        self._integrator = integrator_for(marginal.loadings(start), nodes, self.unit)
        if model.random:
            self.refusals = {**self.refusals, **MARGINAL_ONLY}

    def at(self, eta: Floats) -> WorkingModel:
        return self._working(eta, is_observed=self.family.is_log_concave)

    def reported(self, eta: Floats) -> WorkingModel:
        return self._working(eta, is_observed=False)

    def _working(self, eta: Floats, is_observed: bool) -> WorkingModel:
        """Weight the rows by their observed or their expected information, at the effects' mode."""
        integral, loadings = self.integral(eta)
        prior, values = self.model.rows.weights, self.values
        weights = integral.rows.information
        if not is_observed:
            weights = self.family.information(prior, integral.eta, values)
        weights = np.maximum(weights, LEAST_WEIGHT * prior)
        limits = self._family_limits(values)
        errors = HeldErrors(self.marginal.errors, np.empty(0), weights, values, limits)
        layout, parameters = self._layout.with_errors(errors), self.parameters[: self.count]
        logdet = integral.logdet - float(np.log(weights).sum())
        if not self.family.is_log_concave:  # then the integral's determinant has other weights
            logdet = MarginalCovariance(layout, parameters).logdet
        # Ṽ times the likelihood's gradient, so that the working model has the same one.
        residuals = integral.gradient / weights + loadings @ (loadings.T @ integral.gradient)
        response, deviance = eta - self.model.offset + residuals, -2 * integral.value
        working = WorkingModel(self, eta, response, weights, layout, parameters)
        return replace(working, deviance=deviance, logdet=logdet, effect_scores=integral.rows.score)

    def integral(self, eta: Floats) -> tuple[Integral, Sparse]:
        """Return the whole log likelihood with the random effects integrated out, and Z."""
        y, prior, values = self.model.outcome, self.model.rows.weights, self.values
        loadings = self.marginal.loadings(self.parameters)
        likelihood = partial(self.family.in_mean, y, prior, values=values)
        integral = self._integrator(likelihood, eta, loadings)
        value = integral.value + self.family.constant(y, prior, values)
        return integral._replace(value=value), loadings

    def near_limits(self, iterate: Iterate) -> Iterator[tuple[slice, Floats]]:
        yield from self.marginal.near_limits(self.parameters[: self.count])
        for place, parameter in enumerate(self.estimated, self.count):
            if parameter.negligible and self.values[parameter.name] < parameter.negligible:
                yield slice(place, place + 1), parameter.box.lower

    def _explain(self, iterate: Iterate) -> str | None:
        if iterate.heading is None and _LARGEST_DEVIATION in abs(self.parameters[: self.count]):
            return "a variance is running off to infinity, as when few levels have both outcomes"
        return super()._explain(iterate)

    def linear_map(self, working: WorkingModel, solution: Solution, failed: bool) -> LinearMap:
        is_enough = failed or (self.family.is_orthogonal and not self.count)
        return map_of(solution) if is_enough else ObservedMap(solution, working)

    def _method(self, method: str) -> str:
        if self.nodes == 1:
            return super()._method(method)
        return f"{method}, with {self.nodes} adaptive quadrature nodes"

    def warnings(self, fit: Any) -> Iterator[MixedSmoothWarning]:
        """Warn of overdispersion, under which a family with no dispersion understates errors."""
        y, prior = self.model.outcome, self.model.rows.weights
        if not (remedy := self.family.overdispersion_remedy(y)):
            return
        rows = self.family.in_mean(y, prior, fit.eta(conditional=True), self.values)
        squares = rows.score**2 / np.maximum(rows.information, 1e-300)
        excess = np.minimum(squares, 100.0) - 1
        if squares.mean() > _OVERDISPERSED and excess.sum() > 3 * np.linalg.norm(excess):
            yield MixedSmoothWarning(
                f"The response varies {squares.mean():.2g} times as much as a {self.family.name} "
                "one, so model-based standard errors are too small, and chosen curves too rough. "
                f"Use {remedy}, or se='robust'."
            )
