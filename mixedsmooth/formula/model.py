"""A formula and its options, met with data: everything that is settled before estimation."""

import copy
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance, Rows
from mixedsmooth.criteria.matched import ConditionalLogistic
from mixedsmooth.criteria.protocol import Criterion
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.families import Family
from mixedsmooth.formula.curves import Smooth
from mixedsmooth.formula.encoding import Terms, Variable
from mixedsmooth.formula.fixed import FixedPart
from mixedsmooth.formula.level_curves import LevelCurves
from mixedsmooth.formula.parse import check_shape, parse
from mixedsmooth.formula.random_effects import (
    find_clusters,
    random_columns,
    reader_of,
    refuse_confounded,
)
from mixedsmooth.formula.response import complete_rows, informative_sets, read_response
from mixedsmooth.formula.smooth_terms import SmoothTerm
from mixedsmooth.formula.syntax import factor_column
from mixedsmooth.linalg.columns import redundant_columns


class Model:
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
        parsed = parse(formula)
        available = {name for name in frame.columns if isinstance(name, str)}
        self.formula, self.covariance_name = formula, repr(covariance)
        self.covariance_kind = (type(covariance).__name__, *covariance.columns())
        self.weights_column = weights
        response = Variable(parsed.response, "the response", available)
        self.response_name, self._response = response.name, response
        self._offsets = [Variable(text, "an offset", available) for text in parsed.offsets]
        smooths = [Smooth(term, available, parsed.smooths) for term in parsed.smooths]
        terms = Terms(parsed.ordinary, available)
        effects = [(spec, reader_of(spec, available)) for spec in parsed.random]
        self._variance = _variance_terms(covariance, available)

        # What new rows need for the mean, the random slopes, their levels and an error variance.
        self.mean_columns = _columns_of([terms, *smooths, *self._offsets])
        self.offset_columns = _columns_of(self._offsets)
        self.slope_columns = _columns_of(own for _, own in effects)
        self.level_columns = [name for spec in parsed.random for name in spec.grouping]
        self.error_columns = [*self._variance.columns, *covariance.variance_columns()]
        self.error_columns += [weights] if weights else []
        _refuse_self_regression(response, self.mean_columns)
        names = [*response.columns, *self.mean_columns, *self.slope_columns, *self.level_columns]
        names += [*self.error_columns, *covariance.columns(), *([cluster] if cluster else [])]
        names += other_columns
        if criterion:
            names += [*criterion.columns, *([criterion.order] if criterion.order else [])]
        table, self.idle_sets = complete_rows(frame, names, weights, missing), 0
        if isinstance(criterion, ConditionalLogistic) and cluster:
            table, self.idle_sets = informative_sets(frame, table, response, cluster)
        self.table = table

        self.response, self.event = read_response(response, table)
        self.family, self.criterion, self.outcome = family, criterion, self.response
        self.offset = sum((offset.learn(table) for offset in self._offsets), np.zeros(len(table)))
        self.random = random_columns(effects, table)
        self.clusters = find_clusters(table, cluster, self.random, covariance)
        if family is None or family.dispersion:  # otherwise there is no error variance to estimate
            refuse_confounded(self.random, self.clusters, covariance)
        self.rows = self._rows(table, _variance_matrix(self._variance, table))

        curves = [curve for smooth in smooths for curve in smooth.learn(table, len(self.clusters))]
        labels = [curve.label for curve in curves]
        for label in labels:
            if labels.count(label) > 1:
                raise InputError(f"The formula has {label} twice. Give each curve once.")
        self.fixed = FixedPart(_with_main_effects(terms, smooths, available), curves, table)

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
        if not terms:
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
        if not set(self._response.columns) <= set(frame.columns):
            return None
        table, outcome = self.new_table(frame, self._response.columns), np.full(len(frame), np.nan)
        if len(table) and self.event and self._response.column:
            outcome[table.used] = table[self._response.column].astype(str) == self.event
        elif len(table):
            outcome[table.used] = self._response.encode(table)
        return outcome

    def new_offset(self, table: Table) -> Floats:
        return sum((offset.encode(table) for offset in self._offsets), np.zeros(len(table)))

    def new_rows(self, table: Table) -> Rows:
        return self._rows(table, self._variance.encode(table)[:, 1:].toarray())


def _columns_of(readers: Iterable[Terms | Smooth | Variable | LevelCurves]) -> list[str]:
    return list(dict.fromkeys(name for reader in readers for name in reader.columns))


def _refuse_self_regression(response: Variable, mean_columns: list[str]) -> None:
    if response.column in mean_columns:
        raise InputError(
            f"The response {response.column!r} is also a term of the formula. Remove it there."
        )


def _variance_terms(covariance: Covariance, available: set[str]) -> Terms:
    text = (covariance.variance or "1").strip().removeprefix("~")
    check_shape(text)
    return Terms(f"{text} + 1", available)  # `scale` is the intercept, so there always is one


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
