"""Predictions on new rows, with their variances."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.precision import Precision
from mixedsmooth.covariance.random_term import by_level
from mixedsmooth.data.table import Table
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.points import variance_off_knots
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.kernels.off_nodes import OffNodes
from mixedsmooth.linalg import blocks
from mixedsmooth.linalg.window import on_pattern


class Prediction:
    """The fit on the rows of `table`. If `conditional`, known levels get their BLUPs."""

    def __init__(self, fit: Estimate, table: Table, conditional: bool) -> None:
        self._fit, self._table, self._conditional = fit, table, conditional
        self._model, self._marginal = fit.model, fit.marginal
        self._design, self._offset, self._raw, inputs = fit.predictor.rows(table)
        fixed = fit.design.fixed
        self._curves = [(c, *pair) for c, pair in zip(fixed.curves, inputs, strict=True)]
        self._off_nodes = OffNodes(fit, len(table), self._curves)
        self.not_estimable = 0 if fixed.within else int(fixed.not_estimable(self._raw).sum())

    @cached_property
    def _random_columns(self) -> list[Floats]:
        return [columns.encode(self._table) for columns in self._model.random]

    @cached_property
    def _codes(self) -> list[Floats]:
        if not self._conditional:
            return [np.full(len(self._table), -1) for _ in self._model.random]
        return [columns.levels.match(self._table) for columns in self._model.random]

    def _terms(self) -> Floats:
        design, coefficients = self._fit.design, self._fit.coefficients
        if design.fixed.within is None:
            return self._design @ coefficients
        # The level is arbitrary, so it is that of the terms as users see them.
        count = len(design.fixed.terms.names)
        total = self._raw[:, :count] @ (design.to_raw[:count] @ coefficients)
        for curve, t, multiplier in self._curves:
            of_curve = design.to_curve(curve, centered=True) @ coefficients
            total += multiplier * (design.curve_functions(curve, t, 0) @ of_curve)
        return total

    def mean(self) -> Floats:
        """Return the linear predictor η at each row."""
        mean = self._terms() + self._offset + self._off_nodes.values()
        if self._conditional:
            parts = zip(random_effects(self._fit), self._random_columns, self._codes, strict=True)
            for effects, z, codes in parts:
                mean += np.where(codes >= 0, np.einsum("nq,nq->n", z, effects[codes]), 0.0)
        return mean

    def variance(self, uncertainty: Uncertainty, observation: bool) -> Floats:
        """Return the variance of the error in predicting η or, if `observation`, a new response."""
        fit = self._fit
        if self._conditional and self._model.random:
            variance = self._conditional_variance(uncertainty)
        else:
            variance = self._off_nodes.variances(uncertainty.variances, self._design, slice(None))
        for curve, t, multiplier in self._curves:
            variance += multiplier**2 * variance_off_knots(fit, curve, t)
        if self._conditional or observation:
            variance += self.unknown_effects()
        if observation:
            errors, parameters = self._marginal.errors, fit.parameters[self._marginal.error_slice]
            variance += errors.variance_at(parameters, self._model.new_rows(self._table))
        return variance

    def unknown_effects(self) -> Floats:
        """Return the variance of the random effects that the prediction does not condition on."""
        parts = zip(self._loadings(), self._codes, strict=True)
        variances = (np.where(codes < 0, np.sum(z**2, axis=1), 0.0) for z, codes in parts)
        return sum(variances, np.zeros(len(self._table)))

    def _loadings(self) -> list[Floats]:
        """Return the new rows' random columns, scaled for effects that are standard normal."""
        terms = self._marginal.each_term(self._fit.parameters)
        pairs = zip(self._random_columns, terms, strict=True)
        return [z @ term.transform @ term.triangle.root(values) for z, (term, values) in pairs]

    def _conditional_variance(self, uncertainty: Uncertainty) -> Floats:
        """Return the variance of the error in predicting w'θ + z'b.

        With D = Z'R⁻¹Z + I it is z'D⁻¹z, which is what knowing θ would leave, plus the variance
        of (w - W'R⁻¹Z D⁻¹z)'θ.
        """
        fit, marginal = self._fit, self._fit.residual_covariance
        parts = zip(self._loadings(), self._codes, marginal.terms, strict=True)
        by_term = [by_level(z, codes, len(term.levels)) for z, codes, term in parts]
        new = sparse.hstack(by_term, "csr")
        old = marginal.loadings(fit.parameters)
        errors = Precision(Layout(marginal, fold=False), fit.parameters)
        pattern, factor = errors.factor_effects(old, new)
        rows = np.arange(new.shape[0], dtype=np.int32)[:, None]
        variance = blocks.project(new, rows, on_pattern(pattern, factor.inverse)).ravel()

        mean_design = fit.design.matrix.tocsc()
        absorbed = np.empty((old.shape[1], mean_design.shape[1]))
        for part in chunks(mean_design.shape[1], old.shape[0]):
            absorbed[:, part] = factor.solve(old.T @ errors.times(mean_design[:, part].toarray()))
        for part in chunks(len(variance), mean_design.shape[1]):
            left = self._design[part].toarray() - new[part] @ absorbed
            variance[part] += self._off_nodes.variances(uncertainty.variances, left, part)
        return variance


def random_effects(fit: Estimate) -> list[Floats]:
    """Return the BLUPs of each random term, as (levels, effects)."""
    terms = fit.marginal.each_term(fit.parameters)
    return [term.effects(parameters, fit.effect_scores) for term, parameters in terms]
