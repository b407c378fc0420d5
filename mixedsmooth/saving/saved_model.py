"""A model with none of its rows: the codings, bases and ranges that new rows need."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Memory, Table, columns_of
from mixedsmooth.engines.backend import Backend
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.evaluation import Lesson
from mixedsmooth.model.curves import Curve, Smooth
from mixedsmooth.model.design import Design
from mixedsmooth.model.fixed import FixedPart
from mixedsmooth.model.level_curves import LevelCurves
from mixedsmooth.model.model import Model
from mixedsmooth.model.parts import JoinedTerms
from mixedsmooth.model.random_effects import RandomColumns
from mixedsmooth.model.reading import FormulaColumns
from mixedsmooth.model.specification import Specification
from mixedsmooth.records import Record
from mixedsmooth.saving.saved_terms import SavedTerms
from mixedsmooth.smoothers.basis import Basis

_OF_FIXED = ("names", "thresholds", "of_curve", "places", "basis", "_typical", "_dropped")


def no_rows(what: str) -> InputError:
    """Return the refusal of something that a fit saved without its rows cannot give."""
    return InputError(
        f"{what} needs the fit's rows, and this fit was saved with rows=False. Use a fit that was "
        "saved with its rows, or fit again."
    )


class NoRows(Backend):
    """The backend of a fit that was saved without its rows."""

    def require_rows(self, what: str, remedy: str = "") -> None:
        raise no_rows(what)


def model_record(
    design: Design, model: Model, bases: Mapping[Curve, tuple[Basis, Floats]]
) -> Record:
    """Return what a `SavedModel` needs. `bases` has each curve's basis and its projection."""
    fixed, readers = design.fixed, [reader for _, reader in model.effects]
    return {
        "columns": model.columns,
        "memory": _memory_without_ids(model.table.memory),
        "ranges": column_ranges(model),
        "tally": model.tally,
        "idle_sets": model.idle_sets,
        "event": model.event,
        "family": model.family.record(),
        "clusters": {
            "columns": model.clusters.columns,
            "is_named": model.clusters.labels is not None,
        },
        "terms": {part: terms.record() for part, terms in fixed.terms.each.items()},
        "variance_terms": model._variance.record(),
        "effects": [reader.record() for reader in readers],
        "random": [(readers.index(term.terms), term.places) for term in model.random],
        "levels": [s.levels and (s.levels.name, s.levels.labels) for s in model.smooths],
        "curves": [_curve_record(design, model, curve, *bases[curve]) for curve in fixed.curves],
        "fixed": {name.removeprefix("_"): getattr(fixed, name) for name in _OF_FIXED},
        "is_level_free": fixed.within is not None,
    }


def _curve_record(
    design: Design, model: Model, curve: Curve, basis: Basis, projection: Floats
) -> Record:
    return {
        "smooth": model.smooths.index(curve.smooth),
        "level": curve.level,
        "label": curve.label,
        "ends": np.array([curve.distinct.min(axis=0), curve.distinct.max(axis=0)]),
        "meet": curve.meet,
        "polynomials": curve.polynomials,
        "basis": basis,
        "projection": projection,
        "level_weights": design.level_weights(curve),
    }


def _memory_without_ids(memory: Memory) -> Memory:
    """Forget what an expression learnt if it cannot serve new rows, as one by subject cannot."""
    lessons = {
        text: lesson if lesson.is_rowwise else Lesson(is_rowwise=False)
        for text, lesson in memory.lessons.items()
    }
    return replace(memory, lessons=lessons)


def column_ranges(model: Model) -> dict[str, pd.Series]:
    """Return, for each column of the mean, its levels or its two ends, and a gap if it had any."""
    table, inputs = model.table, [*model.mean_inputs, *model.slope_inputs]
    lessons = table.memory.lessons
    usable = columns_of(
        each for each in inputs if isinstance(each, str) or lessons[each.text].is_rowwise
    )
    ranges = {}
    for name in (name for name in table.names if name in columns_of(inputs)):
        column = table[name] if name in usable else pd.Series([0.0], name=name)
        values, gap = column.dropna().drop_duplicates().sort_values(), column[column.isna()][:1]
        is_whole = model.is_factor(name) or len(values) < 2
        kept = pd.concat([values if is_whole else values.iloc[[0, -1]], gap])
        ranges[name] = kept.reset_index(drop=True)
    return ranges


class SavedModel(Model):
    """The model of a `model_record`. Its `table` has only the ranges, and its groups no members."""

    def __init__(self, specification: Specification, record: Record) -> None:
        FormulaColumns.__init__(self, specification, record["columns"])
        self.backend, self.table = NoRows(), _Ranges(record["ranges"], record["memory"])
        self.tally, self.idle_sets, self.event = (
            record["tally"],
            record["idle_sets"],
            record["event"],
        )
        self.covariance, self.file_notes = specification.covariance, []
        family = specification.family
        self.family = replace(family, **record["family"]) if record["family"] else family
        self.clusters = _unnamed(**record["clusters"])
        self._variance = SavedTerms(record["variance_terms"], self._available)

        pairs = zip(self.effects, record["effects"], strict=True)
        self.effects = [(spec, self._reader(reader, learnt)) for (spec, reader), learnt in pairs]
        self.random = []
        for place, columns in record["random"]:
            (spec, reader), no_matrix = self.effects[place], np.empty((0, len(columns)))
            self.random.append(RandomColumns(_unnamed(spec.grouping), reader, columns, no_matrix))

        for smooth, levels in zip(self.smooths, record["levels"], strict=True):
            smooth.levels = levels and Groups(np.arange(len(levels[1])), (levels[0],), levels[1])
            is_multiplied = smooth.by is not None and not levels
            for variable in [*smooth.variables, *([smooth.by] if is_multiplied else [])]:
                variable.take_clock(self.table)  # type: ignore[union-attr]
        curves = [_SavedCurve(self.smooths[each["smooth"]], each) for each in record["curves"]]
        terms = {part: SavedTerms(each, self._available) for part, each in record["terms"].items()}
        joined = JoinedTerms(terms.pop(""), {**terms})
        joined.learn(self.table)
        within = self.clusters if record["is_level_free"] else None
        self.fixed = _SavedFixedPart(joined, curves, within, record["fixed"])

    def _reader(self, reader: Any, record: Record) -> SavedTerms | LevelCurves:
        if reader.label is None:
            return SavedTerms(record, self._available)
        reader.recall(record, self.table)
        return reader


def _unnamed(columns: tuple[str, ...], is_named: bool = True) -> Groups:
    return Groups(np.zeros(1, dtype=np.int64), columns, pd.Index([]) if is_named else None)


class _Ranges(Table):
    """A table whose columns hold only their levels or their ends, and so differ in length."""

    def __init__(self, ranges: dict[str, pd.Series], memory: Memory) -> None:
        self._columns, self._count, self.values, self.declared = ranges, 0, {}, {}
        self.memory, self.clocks = memory, dict(memory.clocks)


class _SavedCurve(Curve):
    """A curve at no rows, whose `distinct` values are only its two ends."""

    def __init__(self, smooth: Smooth, record: Record) -> None:
        self.smooth, self.term, self.variables = smooth, smooth.term, smooth.variables
        self.label, self.level, self.meet = record["label"], record["level"], record["meet"]
        self.distinct, self.t, self.multiplier = record["ends"], record["ends"][:0], np.empty(0)
        self.polynomials, self.first_basis = record["polynomials"], record["basis"]


class _SavedFixedPart(FixedPart):
    def __init__(
        self, terms: JoinedTerms, curves: list[_SavedCurve], within: Groups | None, record: Record
    ) -> None:
        self.terms, self.curves, self.within = terms, tuple(curves), within
        vars(self).update({name: record[name.removeprefix("_")] for name in _OF_FIXED})
        self.is_kept = np.isin(np.arange(len(self.names)), self.basis.kept)
        self.matrix = sparse.csr_array((0, len(self.basis.kept)))


class SavedDesign(Design):
    """The design of a `SavedModel`, with the centring that the rows gave it."""

    def __init__(self, fixed: FixedPart, record: Record) -> None:
        super().__init__(fixed)
        self._records = dict(zip(fixed.curves, record["curves"], strict=True))
        self.projections = {curve: each["projection"] for curve, each in self._records.items()}

    def level_weights(self, curve: Curve) -> Floats:
        return self._records[curve]["level_weights"]
