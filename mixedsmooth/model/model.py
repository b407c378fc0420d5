"""A formula and its options, met with data: everything that is settled before estimation."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance, Rows
from mixedsmooth.criteria.matched import ConditionalLogistic
from mixedsmooth.criteria.protocol import Criterion
from mixedsmooth.data.column_names import factor_column
from mixedsmooth.data.frames import labels_for
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.data.tally import Tally
from mixedsmooth.exceptions import InputError
from mixedsmooth.families import Family
from mixedsmooth.linalg.columns import redundant_columns
from mixedsmooth.model.codings import Terms
from mixedsmooth.model.curves import Curve, Smooth
from mixedsmooth.model.fixed import FixedPart
from mixedsmooth.model.random_effects import find_clusters, random_columns, refuse_confounded
from mixedsmooth.model.reading import Reading
from mixedsmooth.model.response import complete_rows, informative_sets, read_response, usable_rows
from mixedsmooth.smoothers.term import SmoothTerm


class Model(Reading):
    """Holds no reference to the user's frame or functions, so that a fit pickles.

    Attributes
    ----------
    response, offset : one number a row
    family, criterion : at most one is given. `response` then becomes that of the working model.
    outcome : the response as it was observed
    idle_sets : how many matched sets were left out for having no case or no control
    event : the value that counts as 1, if the response was booleans or two labels
    rows : the weights and the terms of the variance formula
    """

    def __init__(
        self,
        formula: str,
        frame: pd.DataFrame,
        cluster: str | None,
        covariance: Covariance,
        weights: str | None,
        missing: str,
        family: Family | None = None,
        criterion: Criterion | None = None,
        other_columns: Iterable[str] = (),
    ) -> None:
        super().__init__(formula, frame.columns, cluster, covariance, weights)
        self.covariance_name = repr(covariance)
        self.covariance_kind = (type(covariance).__name__, *covariance.columns())
        response, names = self._response, [*self.columns, *other_columns]
        self.response_name = response.name
        if criterion:
            names += [*criterion.columns, *([criterion.order] if criterion.order else [])]
        table, self.idle_sets = complete_rows(frame, names, weights, missing), 0
        if isinstance(criterion, ConditionalLogistic) and cluster:
            table, self.idle_sets = informative_sets(frame, table, response, cluster)
        self.table = table

        self.response, self.event = read_response(response, table)
        self.family, self.criterion, self.outcome = family, criterion, self.response
        self.offset = sum((offset.learn(table) for offset in self._offsets), np.zeros(len(table)))
        self.random = random_columns(self.effects, table)
        self.clusters = find_clusters(table, cluster, self.random, covariance)
        if family is None or family.dispersion:  # otherwise there is no error variance to estimate
            refuse_confounded(self.random, self.clusters, covariance)
        self.rows = self._rows(table, _variance_matrix(self._variance, table))

        curves = [curve for smooth in self.smooths for curve in self._curves_of(smooth)]
        labels = [curve.label for curve in curves]
        for label in labels:
            if labels.count(label) > 1:
                raise InputError(f"The formula has {label} twice. Give each curve once.")
        terms = _with_main_effects(self._terms, self.smooths, self._available)
        self.fixed = FixedPart(terms, curves, table)

    def _curves_of(self, smooth: Smooth) -> list[Curve]:
        return smooth.learn(self.table, len(self.clusters), Curve)

    @cached_property
    def tally(self) -> Tally:
        return Tally.of(self.table, self.clusters, (own.levels for own in self.random))

    def on(self, frame: pd.DataFrame) -> "Model | None":
        """With the same codings, for other whole clusters. None if no row is usable."""
        table = usable_rows(frame, self.table.names, self.weights_column, self.table.clocks)
        if not len(table):
            return None
        other, columns = copy.copy(self), self.clusters.columns
        groupings = {columns, *(own.levels.columns for own in self.random)} - {()}
        groups = {own: Groups.of(table, own) for own in groupings}
        other.table, other.clusters = table, groups.get(columns) or Groups.each_row(len(table))
        other.response = other.outcome = self._outcome(table)
        other.offset, other.rows = self.new_offset(table), self.new_rows(table)
        other.random = [
            replace(own, levels=groups[own.levels.columns], matrix=own.encode(table))
            for own in self.random
        ]
        other.fixed = self.fixed.on(table)
        return other

    @property
    def is_gaussian(self) -> bool:
        return not (self.family or self.criterion)

    @property
    def is_matched(self) -> bool:
        return isinstance(self.criterion, ConditionalLogistic)

    def within_clusters(self) -> "Model":
        """For a criterion that ignores the level of each cluster."""
        other = copy.copy(self)
        other.fixed = FixedPart(self.fixed.terms, self.fixed.curves, self.table, self.clusters)
        return other

    def with_terms(self, terms: Mapping[str, SmoothTerm]) -> "Model":
        """This model with other terms for the curves that they label."""
        if all(terms.get(curve.label, curve.term) is curve.term for curve in self.fixed.curves):
            return self
        curves = [
            curve.with_term(terms[curve.label], len(self.clusters))
            if curve.label in terms
            else curve
            for curve in self.fixed.curves
        ]
        other = copy.copy(self)
        other.fixed = FixedPart(self.fixed.terms, curves, self.table, self.fixed.within)
        return other

    def with_response(self, response: Floats) -> "Model":
        other = copy.copy(self)
        other.response = response
        return other

    def _rows(self, table: Table, variance_terms: Floats) -> Rows:
        weights = np.ones(len(table))
        if self.weights_column:
            weights = table.numbers(self.weights_column, "the weights")
            if np.any(weights <= 0):
                raise InputError(
                    f"Weights must be positive, but {self.weights_column!r} is "
                    f"{weights.min():g} at the row labelled {table.index[np.argmin(weights)]}. "
                    "Correct it."
                )
        return Rows(table, weights, variance_terms, tuple(self._variance.names[1:]))

    def new_table(self, frame: pd.DataFrame, names: Iterable[str]) -> Table:
        return Table(frame, names, clocks=self.table.clocks)

    def new_outcome(self, frame: pd.DataFrame) -> Floats | None:
        """The response on every row of `frame`, NaN where missing; None if it lacks the columns."""
        if not all(labels_for(frame, name) for name in self._response.columns):
            return None
        table, outcome = self.new_table(frame, self._response.columns), np.full(len(frame), np.nan)
        if len(table):
            outcome[table.used] = self._outcome(table)
        return outcome

    def _outcome(self, table: Table) -> Floats:
        if self.event and self._response.column:
            return (table[self._response.column].astype(str) == self.event).to_numpy(dtype=float)
        return self._response.encode(table)

    def new_offset(self, table: Table) -> Floats:
        return sum((offset.encode(table) for offset in self._offsets), np.zeros(len(table)))

    def new_rows(self, table: Table) -> Rows:
        return self._rows(table, self._variance.encode(table)[:, 1:].toarray())


def _variance_matrix(terms: Terms, table: Table) -> Floats:
    matrix = terms.learn(table)
    if len(terms.names) > 100:
        raise InputError(f"variance has {len(terms.names):,} columns; the limit is 100. Use fewer.")
    for column in redundant_columns(matrix) if len(terms.names) > 1 else ():
        raise InputError(
            f"In the variance formula, {terms.names[column]} is constant or repeats the other "
            "terms. Leave it out."
        )
    return matrix[:, 1:].toarray()


def _with_main_effects(terms: Terms, smooths: list[Smooth], available: set[str]) -> Terms:
    """A factor `by` brings its main effect, which carries the levels of its centred curves."""
    for smooth in smooths:
        if smooth.levels is None:
            continue
        listed = terms.main_effects().get(smooth.levels.name)
        if listed is None:
            terms = Terms(f"{terms.text} + {smooth.term.by}", available)
        elif factor_column(smooth.term.by or "") and not factor_column(listed):
            raise InputError(
                f"{smooth.term.label} treats {listed!r} as a factor, so list it as "
                f"{smooth.term.by} too, or leave it out: the curves bring their main effect."
            )
    return terms
