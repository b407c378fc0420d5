"""Predictions on new rows, with their variances."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.precision import Precision
from mixedsmooth.covariance.random_term import by_level
from mixedsmooth.data.table import Table
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.points import variance_off_knots
from mixedsmooth.inference.reference import Reference, degrees_of_freedom
from mixedsmooth.kernels.off_nodes import OffNodes
from mixedsmooth.linalg import blocks
from mixedsmooth.linalg.cholesky import Factor
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.window import on_pattern
from mixedsmooth.solver.linear_map import Product

_STEP = 1e-5  # of a difference, in standard errors


class Prediction:
    """The fit on the rows of `table`. If `conditional`, known levels get their BLUPs."""

    def __init__(self, fit: Estimate, table: Table, conditional: bool) -> None:
        self._fit, self._table, self.is_conditional = fit, table, conditional
        self._model, self._marginal = fit.model, fit.marginal
        self.design, self._offset, self.raw, inputs = fit.predictor.rows(table)
        fixed = fit.design.fixed
        self.curves = [(c, *pair) for c, pair in zip(fixed.curves, inputs, strict=True)]
        self._off_nodes = OffNodes(fit, len(table), self.curves)
        self.not_estimable = 0 if fixed.within else int(fixed.not_estimable(self.raw).sum())

    @cached_property
    def _random_columns(self) -> list[Floats]:
        return [columns.encode(self._table) for columns in self._model.random]

    @cached_property
    def _codes(self) -> list[Floats]:
        if not self.is_conditional:
            return [np.full(len(self._table), -1) for _ in self._model.random]
        return [columns.levels.match(self._table) for columns in self._model.random]

    def _terms(self) -> Floats:
        design, coefficients = self._fit.design, self._fit.coefficients
        if design.fixed.within is None:
            return self.design @ coefficients
        # The level is arbitrary, so it is that of the terms as users see them.
        count = len(design.fixed.terms.names)
        total = self.raw[:, :count] @ (design.to_raw[:count] @ coefficients)
        for curve, t, multiplier in self.curves:
            of_curve = design.to_curve(curve, centered=True) @ coefficients
            total += multiplier * (design.curve_functions(curve, t, 0) @ of_curve)
        return total

    def mean(self) -> Floats:
        """Return the linear predictor η at each row."""
        mean = self._terms() + self._offset + self._off_nodes.values()
        if self.is_conditional:
            parts = zip(random_effects(self._fit), self._random_columns, self._codes, strict=True)
            for effects, z, codes in parts:
                mean += np.where(codes >= 0, np.einsum("nq,nq->n", z, effects[codes]), 0.0)
        return mean

    def variance(self, reference: Reference, observation: bool) -> tuple[Floats, Floats]:
        """Return the variance of the error in predicting η or a new `observation`, and its df."""
        fit, uncertainty = self._fit, reference.uncertainty
        variance, df = np.empty((2, len(self._table)))
        for part, rows in self._through_coefficients():
            variance[part] = self._off_nodes.variances(uncertainty.variances, rows, part)
            df[part] = self._off_nodes.variances(reference.of_each, rows, part)
        for curve, t, multiplier in self.curves:
            variance += multiplier**2 * variance_off_knots(fit, curve, t)
        if not (self.is_conditional or observation):
            return variance, df
        rest = self._given_coefficients(fit.parameters, observation)
        if reference.name:  # the two parts' errors add, as they do for one variance
            noise = np.zeros(len(rest))
            for step in _STEP * fit.parameter_error.root[: len(fit.parameters)].T:
                noise += (self._given_coefficients(fit.parameters + step, observation) - rest) ** 2
            noise = np.sqrt(noise) / _STEP + variance * np.sqrt(2 / df)
            df = degrees_of_freedom(variance + rest, noise**2)
        return variance + rest, df

    def _given_coefficients(self, parameters: Floats, observation: bool) -> Floats:
        """Return the variance that knowing the coefficients would leave, at those parameters."""
        variance = self.unknown_effects(parameters)
        if self.is_conditional and self._model.random:
            new, pattern, factor, _ = self._effects(parameters)
            rows = np.arange(new.shape[0], dtype=np.int32)[:, None]
            variance += blocks.project(new, rows, on_pattern(pattern, factor.inverse)).ravel()
        if observation:
            errors, own = self._marginal.errors, parameters[self._marginal.error_slice]
            variance += errors.variance_at(own, self._model.new_rows(self._table))
        return variance

    def unknown_effects(self, parameters: Floats) -> Floats:
        """Return the variance of the random effects that the prediction does not condition on."""
        parts = zip(self._loadings(parameters), self._codes, strict=True)
        variances = (np.where(codes < 0, np.sum(z**2, axis=1), 0.0) for z, codes in parts)
        return sum(variances, np.zeros(len(self._table)))

    def _loadings(self, parameters: Floats) -> list[Floats]:
        """Return the new rows' random columns, scaled for effects that are standard normal."""
        terms = self._marginal.each_term(parameters)
        pairs = zip(self._random_columns, terms, strict=True)
        return [z @ term.transform @ term.triangle.root(values) for z, (term, values) in pairs]

    def _effects(self, parameters: Floats) -> tuple[Sparse, Pattern, Factor, Product]:
        """Return the new rows' z, then the pattern and factor of D = Z'R⁻¹Z + I, and Z'R⁻¹."""
        marginal = self._fit.residual_covariance
        parts = zip(self._loadings(parameters), self._codes, marginal.terms, strict=True)
        new = sparse.hstack(
            [by_level(z, codes, len(term.levels)) for z, codes, term in parts], "csr"
        )
        old, errors = (
            marginal.loadings(parameters),
            Precision(Layout(marginal, fold=False), parameters),
        )
        return new, *errors.factor_effects(old, new), lambda matrix: old.T @ errors.times(matrix)

    def _through_coefficients(self) -> Iterator[tuple[slice, Floats | Sparse]]:
        """Yield runs of rows, with the multiples of the coefficients' error that are in theirs.

        In predicting w'θ + z'b, those are w - W'R⁻¹Z D⁻¹z. Knowing θ would leave z'D⁻¹z.
        """
        if not (self.is_conditional and self._model.random):
            yield slice(None), self.design
            return
        new, _, factor, scores = self._effects(self._fit.parameters)
        design = self._fit.design.matrix.tocsc()
        absorbed = np.empty((new.shape[1], design.shape[1]))
        for part in chunks(design.shape[1], design.shape[0]):
            absorbed[:, part] = factor.solve(scores(design[:, part].toarray()))
        for part in chunks(new.shape[0], design.shape[1]):
            yield part, self.design[part].toarray() - new[part] @ absorbed


def random_effects(fit: Estimate) -> list[Floats]:
    """Return the BLUPs of each random term, as (levels, effects)."""
    terms = fit.marginal.each_term(fit.parameters)
    return [term.effects(parameters, fit.effect_scores) for term, parameters in terms]
