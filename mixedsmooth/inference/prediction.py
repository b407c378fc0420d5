"""Predictions on new rows, with their variances."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.precision import Precision
from mixedsmooth.covariance.random_term import by_level
from mixedsmooth.data.table import Table
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.linearised import through_parameters
from mixedsmooth.inference.points import variance_off_knots
from mixedsmooth.inference.reference import Reference, degrees_of_freedom
from mixedsmooth.inference.scales import Scaled
from mixedsmooth.kernels.off_nodes import OffNodes
from mixedsmooth.linalg import blocks
from mixedsmooth.linalg.cholesky import Factor
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.window import on_pattern
from mixedsmooth.model.curves import Curve
from mixedsmooth.solver.linear_map import Product

_STEP = 1e-5  # of a difference, in standard errors


class Prediction:
    """The linear predictors at those `places`, on the rows of `table`, one after another.

    If `conditional`, known levels get their BLUPs. If it `is_shown`, η is as users see it, which is
    without the intercept where thresholds hold that.
    """

    def __init__(
        self,
        fit: Estimate,
        table: Table,
        conditional: bool,
        places: Sequence[int] = (0,),
        is_shown: bool = False,
    ) -> None:
        self._fit, self._table, self._places = fit, table, places
        self._model, self._marginal, fixed = fit.model, fit.marginal, fit.design.fixed
        self.is_conditional = conditional and places[0] == 0
        self._design, self._offset, self.raw, inputs = fit.predictor.rows(table, places)
        self._origin = fit.design.origin if is_shown and fixed.thresholds else None
        curves = [curve for curve in fixed.curves if curve.smooth.place in places]
        self.curves = [(c, *pair) for c, pair in zip(curves, inputs, strict=True)]
        self._off_nodes = OffNodes(fit, len(table), self.curves)
        self.not_estimable = 0 if fixed.within else int(fixed.not_estimable(self.raw).sum())

    @cached_property
    def design(self) -> Sparse:
        """The derivatives of `predictors` in the coefficients."""
        if self._origin is None:
            return self._design
        ones = sparse.csr_array(np.ones((len(self._table), 1)))
        return self._design - ones @ sparse.csr_array(self._origin[None])

    def line_of(self, curve: Curve) -> int:
        """Return the place, among these predictors, of the one that has that curve."""
        return self._places.index(curve.smooth.place)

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
            return self._design @ coefficients
        # The level is arbitrary, so it is that of the terms as users see them.
        count = len(design.fixed.terms.names)
        total = self.raw[:, :count] @ (design.to_raw[:count] @ coefficients)
        for curve, t, multiplier in self.curves:
            of_curve = design.to_curve(curve, centered=True) @ coefficients
            total += multiplier * (design.curve_functions(curve, t, 0) @ of_curve)
        return total

    def predictors(self) -> Floats:
        """Return a line for each linear predictor."""
        eta = (self._terms() + self._offset).reshape(len(self._places), -1)
        eta[0] += self._off_nodes.values()
        if self._origin is not None:
            eta[0] -= self._origin @ self._fit.coefficients
        if self.is_conditional:
            parts = zip(random_effects(self._fit), self._random_columns, self._codes, strict=True)
            for effects, z, codes in parts:
                eta[0] += np.where(codes >= 0, np.einsum("nq,nq->n", z, effects[codes]), 0.0)
        return eta

    def mean(self) -> Floats:
        """Return the first of the `predictors`."""
        return self.predictors()[0]

    def variance(
        self, reference: Reference, observation: bool, scaled: Scaled | None = None
    ) -> tuple[Floats, Floats]:
        """Return the variance of the error in predicting η or a new `observation`, and its df.

        Given some means that are `scaled` from several predictors, it is of those, at known
        parameters.
        """
        fit, uncertainty = self._fit, reference.uncertainty
        variance, df = np.empty((2, len(self._table)))
        slopes = np.ones((1, len(df))) if scaled is None else scaled.in_eta
        design = self.design if scaled is None else scaled.jacobian @ self.design
        for part, rows in self._through_coefficients(design, slopes[0]):
            variance[part] = self._off_nodes.variances(uncertainty.variances, rows, part)
            df[part] = self._off_nodes.variances(reference.of_each, rows, part)
        for curve, t, multiplier in self.curves:
            factors = multiplier * slopes[self.line_of(curve) * (scaled is not None)]
            variance += factors**2 * variance_off_knots(fit, curve, t)
        if not (self.is_conditional or observation):
            return variance, df

        def rest_at(parameters: Floats) -> Floats:
            return slopes[0] ** 2 * self._given_coefficients(parameters, observation)

        rest = rest_at(fit.parameters)
        if reference.name:  # the two parts' errors add, as they do for one variance
            noise = np.zeros(len(rest))
            for step in _STEP * fit.parameter_error.root[: len(fit.parameters)].T:
                noise += (rest_at(fit.parameters + step) - rest) ** 2
            noise = np.sqrt(noise) / _STEP + variance * np.sqrt(2 / df)
            if observation and self._model.family.parts:
                errors, of_log = self._modelled_errors
                noise += errors * np.sqrt(uncertainty.variances(of_log))
            df = degrees_of_freedom(variance + rest, noise**2)
        return variance + rest, df

    def variance_by_parameters(self, reference: Reference, scaled: Scaled) -> Floats:
        """Return what the parameters' error adds to the variance of some `scaled` means."""
        added, design = np.empty(len(self._table)), scaled.jacobian @ self.design
        for part, rows in self._through_coefficients(design, scaled.in_eta[0]):
            slopes = scaled.in_parameters[part]
            half = through_parameters(self._fit, reference.uncertainty, rows, slopes)
            added[part] = 2 * np.sum(half * slopes, axis=1)
        return added

    def _given_coefficients(self, parameters: Floats, observation: bool) -> Floats:
        """Return the variance that knowing the coefficients would leave, at those parameters."""
        variance = self.unknown_effects(parameters)
        if self.is_conditional and self._model.random:
            new, pattern, factor, _ = self._effects(parameters)
            rows = np.arange(new.shape[0], dtype=np.int32)[:, None]
            variance += blocks.project(new, rows, on_pattern(pattern, factor.inverse)).ravel()
        if observation and self._model.family.parts:
            variance += self._modelled_errors[0]
        elif observation:
            errors, of_errors = self._marginal.errors, parameters[self._marginal.error_slice]
            means = self.mean() if errors.follows_mean else None
            new_rows = replace(self._model.new_rows(self._table), means=means)
            variance += errors.variance_at(of_errors, new_rows)
        return variance

    @cached_property
    def _modelled_errors(self) -> tuple[Floats, Sparse]:
        """The variance that `dispersion=` gives a Gaussian error, and the design for its log."""
        logs = Prediction(self._fit, self._table, conditional=False, places=(1,))
        return np.exp(logs.mean()) / self._model.new_rows(self._table).weights, logs.design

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

    def _through_coefficients(
        self, rows: Sparse, slopes: Floats
    ) -> Iterator[tuple[slice, Floats | Sparse]]:
        """Yield runs of rows, with the multiples of the coefficients' error that are in theirs.

        In predicting w'θ + z'b, those are w - W'R⁻¹Z D⁻¹z. Knowing θ would leave z'D⁻¹z. `rows`
        holds each w, and `slopes` any multiple of z.
        """
        if not (self.is_conditional and self._model.random):
            yield slice(None), rows
            return
        new, _, factor, scores = self._effects(self._fit.parameters)
        design = self._fit.map.design.tocsc()
        absorbed = np.empty((new.shape[1], design.shape[1]))
        for part in chunks(design.shape[1], design.shape[0]):
            absorbed[:, part] = factor.solve(scores(design[:, part].toarray()))
        for part in chunks(new.shape[0], design.shape[1]):
            yield part, rows[part].toarray() - slopes[part, None] * (new[part] @ absorbed)


def random_effects(fit: Estimate) -> list[Floats]:
    """Return the BLUPs of each random term, as (levels, effects)."""
    terms = fit.marginal.each_term(fit.parameters)
    return [term.effects(parameters, fit.effect_scores) for term, parameters in terms]
