"""A formula and its options, met with data: everything that is settled before estimation."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.base import Covariance, Observed, Rows
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.known import KnownOnRows
from mixedsmooth.covariance.random_term import RandomTerm
from mixedsmooth.data.column_names import factor_column
from mixedsmooth.data.frames import labels_for, reading_notes
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table, name_of
from mixedsmooth.data.tally import Tally
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.model.codings import Terms
from mixedsmooth.model.curves import Curve, Smooth
from mixedsmooth.model.fixed import FixedPart
from mixedsmooth.model.memory import require_room_to_cross, require_room_to_tie
from mixedsmooth.model.parts import JoinedTerms
from mixedsmooth.model.random_effects import (
    RandomColumns,
    find_clusters,
    random_columns,
    refuse_confounded,
)
from mixedsmooth.model.reading import FormulaColumns, PredictorTerms
from mixedsmooth.model.response import (
    read_categories,
    read_response,
    require_usable_rows,
    usable_rows,
)
from mixedsmooth.model.specification import Specification
from mixedsmooth.model.variable import offset_of
from mixedsmooth.smoothers.term import SmoothTerm


class Model(FormulaColumns):
    """A specification met with data. It holds no frame or function of the user's, so it pickles.

    Attributes
    ----------
    outcome, offset : the response, and the offset of each linear predictor in turn, by row
    family : the specification's, bound to these rows
    covariance : the one to fit, which an estimator may have put in place of the specification's
    backend : the `Backend` that holds the rows, and takes sums over them
    idle_sets : how many matched sets were left out for having no case or no control
    event : the value that counts as 1, if the response was booleans or two labels
    scores : if the response is ordered labels, the number that stands for each
    rows : the weights and the terms of the variance formula
    file_notes : what was skipped or converted, if the data came from a file
    """

    def __init__(self, specification: Specification, frame: pd.DataFrame, backend: Any) -> None:
        super().__init__(specification, frame.columns)
        self.backend, self.idle_sets = backend, 0
        self.table = table = usable_rows(frame, self.inputs, self.weights)
        self.file_notes = reading_notes(frame, self.columns)
        counts = len(table), len(table.dropped), table.missing_counts
        require_usable_rows(
            *counts, specification, [note.text for note in self.file_notes if note.warns]
        )
        self._read_response(frame)
        if idle := specification.family.idle_rows(self):
            exclude = np.zeros(len(frame), dtype=bool)
            exclude[self.table.used], self.idle_sets = idle
            self.table = Table(frame, self.inputs, exclude=exclude)
            self._read_response(frame)
        table, stated = self.table, specification.covariance
        for offset in self.offsets:
            offset.learn(table)
        self.offset = np.concatenate(
            [offset_of(predictor.offsets, table) for predictor in self.predictors]
        )
        self.random = random_columns(self.effects, table)
        self.clusters = find_clusters(table, specification.cluster, self.random, stated)
        require_room_to_cross(self.random, self.clusters)
        self.covariance: Any = stated.for_rows(frame, table, self.clusters)
        self.specification = replace(specification, covariance=self.covariance)
        if specification.family.has_error_variance:
            refuse_confounded(self.random, self.clusters, self.covariance)
        self.rows = self._rows(table, _variance_matrix(self._variance, table))
        self.family = specification.family.bind(self)

        curves = [curve for smooth in self.smooths for curve in self._curves_of(smooth)]
        labels = [curve.label for curve in curves]
        for label in (label for label in labels if labels.count(label) > 1):
            raise InputError(f"The formula has {label} twice. Give each curve once.")
        mean, *parts = (
            _with_main_effects(predictor, self._available) for predictor in self.predictors
        )
        terms = JoinedTerms(mean, dict(zip(self.family.parts, parts, strict=True)))
        within = self.clusters if self.family.ignores_level() else None
        self.fixed = FixedPart(terms, curves, table, within, self.family.threshold_names)

    def _read_response(self, frame: pd.DataFrame) -> None:
        self.event = self.scores = None
        if self.specification.family.has_categories:
            self.outcome, self.scores = read_categories(self._response, self.table, frame)
        else:
            self.outcome, self.event = read_response(self._response, self.table)

    def notes(self) -> Iterator[str]:
        """Yield warnings that a term, or the reading of a file, may not be what was meant."""
        yield from (note.text for note in self.file_notes if note.warns)
        if self.specification.cluster[1:] and max(self.tally.sizes) == 1:
            yield (
                f"The clusters are the combinations of {self.clusters.name!r}, and each has one "
                "row, so no correlation is allowed for. For crossed groupings, use random terms."
            )
        yield from self.family.notes(self.response_name)
        readers = [self.fixed.terms, self._variance, *(reader for _, reader in self.effects)]
        yield from dict.fromkeys(note for reader in readers for note in reader.notes)
        for source in self.inputs if self.clusters.columns and self.tally.clusters > 1 else ():
            if getattr(source, "crosses_clusters", False):
                keys = ", ".join(self.clusters.columns)
                keys = f"[{keys}]" if self.clusters.columns[1:] else keys
                yield (
                    f"{name_of(source)} runs on from one level of {self.clusters.name!r} to the "
                    f"next. To keep within each, write x.groupby({keys}).shift() or the like."
                )

    def _curves_of(self, smooth: Smooth) -> list[Curve]:
        is_correlated = self.random or self.covariance.correlates_rows()
        if smooth.term.has_every_knot() and is_correlated and not smooth.by:
            require_room_to_tie(smooth.variable.learn(self.table), self.clusters)
        return smooth.learn(self.table, len(self.clusters), Curve)

    def is_factor(self, name: str) -> bool:
        """Say whether the mean takes a column's values as levels."""
        forced = self.fixed.terms.factor_columns() | {
            s.levels.name for s in self.smooths if s.levels
        }
        return self.table.is_labels(name) or self.table[name].dtype.kind == "b" or name in forced

    @cached_property
    def tally(self) -> Tally:
        """The counts of the rows, the clusters, the levels and what was left out."""
        return Tally.of(self.table, self.clusters, (term.levels for term in self.random))

    def on(self, frame: pd.DataFrame) -> "Model | None":
        """Return this model, coded alike, on other whole clusters; None if no row is usable."""
        table = usable_rows(frame, self.inputs, self.weights, self.table.memory)
        if not len(table):
            return None
        other, columns = copy.copy(self), self.clusters.columns
        groupings = {columns, *(term.levels.columns for term in self.random)} - {()}
        groups = {grouping: Groups.of(table, grouping) for grouping in groupings}
        other.table, other.clusters = table, groups.get(columns) or Groups.each_row(len(table))
        other.outcome = self._outcome(table)
        other.offset, other.rows = offset_of(self.offsets, table), self.new_rows(table)
        other.random = [term.on(table, groups[term.levels.columns]) for term in self.random]
        other.fixed = self.fixed.on(table)
        return other

    def with_terms(self, terms: Mapping[str, SmoothTerm]) -> "Model":
        """Return this model with other terms for the curves that they label."""
        curves, clusters = self.fixed.curves, len(self.clusters)
        if all(terms.get(curve.label, curve.term) is curve.term for curve in curves):
            return self
        changed = [c.with_term(terms[c.label], clusters) if c.label in terms else c for c in curves]
        other = copy.copy(self)
        other.fixed = self.fixed.with_curves(changed, self.table)
        return other

    def with_curve(self, curve: Curve) -> "Model":
        """Return this model with one more curve, which comes first."""
        other = copy.copy(self)
        other.fixed = self.fixed.with_curves([curve, *self.fixed.curves], self.table)
        return other

    def of_mean(self) -> "Model":
        """Return this model with the columns of the mean's linear predictor alone."""
        other, fixed = copy.copy(self), self.fixed
        curves = [curve for curve in fixed.curves if not curve.smooth.place]
        other.fixed = FixedPart(JoinedTerms(fixed.terms.each[""], {}), curves, self.table)
        other.predictors, other.offset = self.predictors[:1], self.offset[: len(self.table)]
        return other

    def with_stand_ins(self) -> "Model":
        """Return the model for a pilot fit, with a spline for each term that needs one."""
        splines = {curve.label: curve.term.stand_in(curve.distinct) for curve in self.fixed.curves}
        return self.with_terms({label: spline for label, spline in splines.items() if spline})

    def with_covariance(self, covariance: Covariance) -> "Model":
        """Return this model with another covariance to fit."""
        other = copy.copy(self)
        other.covariance = covariance
        return other

    def with_known(self, matrix: Sparse) -> "Model":
        """Return this model with a known covariance of its rows, and so no random terms."""
        other = self.with_covariance(KnownOnRows(matrix, "Known"))
        other.random = []
        vars(other).pop("tally", None)
        return other

    def least_squares(self, values: Floats) -> Floats:
        """Return the coefficients of the fixed columns that best fit `values` less the offset."""
        return self.fixed.basis.least_squares(self.fixed.matrix, values - self.offset)

    def absorbs(self, term: RandomColumns) -> bool:
        """Say whether the fixed columns span all of a random term's, judging by one draw."""
        shape = len(term.levels), len(term.names)
        if shape[0] > self.fixed.matrix.shape[1]:
            return False
        effects = np.random.default_rng(0).normal(size=shape) / np.linalg.norm(term.matrix, axis=0)
        draw = np.einsum("nq,nq->n", term.matrix, effects[term.levels.codes])
        draw = np.pad(draw, (0, len(self.offset) - len(draw)))
        left = draw - self.fixed.matrix @ self.fixed.basis.least_squares(self.fixed.matrix, draw)
        return bool(np.linalg.norm(left) < 1e-8 * np.linalg.norm(draw))

    def observed(self, residuals: Floats, weights: Floats, share: float = 1.0) -> Observed:
        """Return what a covariance is bound to, if it explains that `share` of the residuals."""
        variance = share * np.mean(weights * residuals**2)
        rows = replace(self.rows, weights=weights)
        return Observed(rows, self.clusters, residuals, variance, self.tally.clusters)

    def _rows(self, table: Table, variance_terms: Floats) -> Rows:
        weights = np.ones(len(table))
        if self.weights:
            weights = table.numbers(column := name_of(self.weights), "the weights")
            if np.any(weights <= 0):
                what = "Weights" if self.specification.weights else "The trials"
                raise InputError(
                    f"{what} must be positive, but {column!r} is {weights.min():g} at the row "
                    f"labelled {table.index[np.argmin(weights)]}. Correct it."
                )
        return Rows(table, weights, variance_terms, tuple(self._variance.names[1:]))

    def new_outcome(self, frame: pd.DataFrame) -> Floats | None:
        """Return the response at each row of `frame`, NaN if missing; None if it lacks a column."""
        if not all(labels_for(frame, name) for name in self._response.columns):
            return None
        table = Table(frame, self._response.inputs, memory=self.table.memory)
        outcome = np.full(len(frame), np.nan)
        if len(table):
            outcome[table.used] = self._outcome(table)
        return outcome

    def _outcome(self, table: Table) -> Floats:
        if self.event:
            labels = table[name_of(self._response.inputs[0])].astype(str)
            return (labels == self.event).to_numpy(dtype=float)
        return self._response.encode(table)

    def new_rows(self, table: Table) -> Rows:
        """Return the weights and the terms of the variance formula at new rows."""
        return self._rows(table, self._variance.encode(table)[:, 1:].toarray())


def random_terms(model: Model, residuals: Floats) -> list[RandomTerm]:
    """Return the model's random terms, with their scale and start taken from some residuals."""
    clusters, coded = model.clusters, model.random
    return [RandomTerm(c.levels, c.names, c.matrix, clusters, residuals, c.curve) for c in coded]


def covariance_on(marginal: CovarianceModel, model: Model, rows: Rows) -> CovarianceModel:
    """Return a model for Ṽ on another model's clusters, with its errors on those `rows`."""
    pairs = zip(marginal.terms, model.random, strict=False)  # a rough fit has no terms
    terms = [term.on(coded.levels, coded.matrix, model.clusters) for term, coded in pairs]
    return CovarianceModel(marginal.errors.on(rows, model.clusters), terms, model.clusters)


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


def _with_main_effects(predictor: PredictorTerms, available: set[str]) -> Terms:
    """Add each factor `by`'s main effect, which carries the levels of its centred curves.

    Curves that meet leave it nothing to carry, so then it is taken out.
    """
    terms, smooths = predictor.terms, predictor.smooths
    for smooth in smooths:
        if smooth.levels is None:
            continue
        listed = terms.main_effects().get(smooth.levels.name)
        alike = [s for s in smooths if s.levels and s.levels.name == smooth.levels.name]
        if len({other.meet is None for other in alike}) > 1:
            raise InputError(
                f"Only some of the curves by {smooth.levels.name} have meet=, so the levels' means "
                "would not coincide. Give it to each, or to none."
            )
        if smooth.meet is not None:
            terms = terms.without(smooth.levels.name, available)
        elif listed is None:
            if terms.removes(smooth.levels.name):
                raise InputError(
                    f"{smooth.label} brings the main effect of {smooth.levels.name}, so a minus "
                    "cannot remove it. For levels that start alike, give the time at which they "
                    f"do, as in {smooth.label[:-1]}, meet=0)."
                )
            terms = Terms(f"{terms.text} + {smooth.term.by}", available)
        elif factor_column(smooth.term.by or "") and not factor_column(listed):
            raise InputError(
                f"{smooth.term.label} treats {listed!r} as a factor, so list it as "
                f"{smooth.term.by} too, or leave it out: the curves bring their main effect."
            )
    return terms
