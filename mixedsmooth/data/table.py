"""The rows and columns that a model uses, and the values of its expressions there."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Bools, Ints
from mixedsmooth.data.columns import is_missing
from mixedsmooth.data.frames import column_of, look_alikes
from mixedsmooth.data.selection import Selection
from mixedsmooth.data.times import Clock
from mixedsmooth.records import Record, RecordedArguments

_HELD = "mixedsmooth.values"
_FEW_LABELS = 100
_HISTORY = ("used", "dropped", "missing_counts", "excluded", "declared", "clocks", "memory")


@dataclass(frozen=True)
class Values(RecordedArguments, kind="values"):
    """An expression's values: a column of numbers, booleans or labels, or a basis of several.

    `coding` holds the options of a call such as C(x), which makes a factor of any values.
    """

    recorded = ("data", "coding", "spans_intercept")
    data: pd.Series | pd.DataFrame
    coding: Mapping[str, Any] | None = None
    spans_intercept: bool = False


class Derived(Protocol):
    """What a table needs of an expression. `formula.expression.Expression` explains each."""

    text: str
    columns: list[str]
    sees_gaps: bool
    reads_dropped_rows: bool
    reads_other_rows: bool

    def gaps(self, rows: Selection, lesson: Any) -> Bools: ...
    def values(self, rows: Selection, used: Ints, lesson: Any) -> tuple[Values, Any]: ...
    def require_rowwise(self, lesson: Any) -> None: ...


Input = str | Derived  # a column's name, or an expression


def name_of(source: Input) -> str:
    """Return a column's name, or an expression's text."""
    return source if isinstance(source, str) else source.text


def reads_other_rows(source: Input) -> bool:
    """Say whether an input is an expression that reaches along the rows or within groups."""
    return not isinstance(source, str) and source.reads_other_rows


def columns_of(inputs: Iterable[Input]) -> list[str]:
    """List the columns that some inputs read, each once."""
    return [
        *dict.fromkeys(name for source in inputs for name in getattr(source, "columns", [source]))
    ]


@dataclass(frozen=True)
class Memory(RecordedArguments, kind="memory"):
    """What the fit's rows fixed for any others.

    That is each column's clock, which columns are labels, and what each expression learnt.
    """

    recorded = ("clocks", "labels", "lessons")
    clocks: Mapping[str, Clock | None]
    labels: frozenset[str] = frozenset()
    lessons: Mapping[str, Any] = field(default_factory=dict)


class _Held(dict[str, Values]):
    """In a frame's attrs, the values of the expressions at its rows."""

    def __deepcopy__(self, memo: object) -> "_Held":
        return self  # pandas would copy it for every column that is read


class Table(Selection):
    """The rows of a frame in which each of some `inputs` has a value. New rows need a `memory`.

    A column that only an expression reads may still have gaps, as x may in x.fillna(0).

    Attributes
    ----------
    used : array of bool
        Which of the frame's rows are here.
    index, dropped : pandas.Index
        The frame's index at the rows that are here, and at those that are not.
    values : dict
        The `Values` of each expression, by its text.
    missing_counts : dict
        How many rows lack each column, or each expression that does not simply follow its columns.
    excluded : int
        How many rows `exclude` marked.
    look_alikes : dict
        For each of a file's columns, two spellings that were read as one number.
    dropped_labels : dict
        For each column of text, a few of the labels in the rows that were dropped.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        inputs: Iterable[Input],
        *,
        exclude: Bools | None = None,
        memory: Memory | None = None,
    ) -> None:
        self.inputs = inputs = list(inputs)
        self.values: dict[str, Values] = dict(frame.attrs.get(_HELD, {}))
        expressions = {source.text: source for source in inputs if not isinstance(source, str)}
        expressions = {
            text: expression for text, expression in expressions.items() if text not in self.values
        }
        raw = {name: column_of(frame, name, memory is not None) for name in columns_of(inputs)}
        gaps = {name: is_missing(column) for name, column in raw.items()}
        lessons = dict(memory.lessons) if memory else {}
        for text, expression in expressions.items() if memory else ():
            expression.require_rowwise(lessons[text])

        clocks, labels = (memory.clocks, memory.labels) if memory else (None, frozenset())
        every = np.ones(len(frame), dtype=bool)

        def selected(expression: Derived, rows: Bools) -> Selection:
            columns = {name: raw[name] for name in expression.columns}
            return Selection(columns, gaps, rows, clocks, labels)

        # A row goes if it lacks a column, unless each expression that reads it has a value anyway.
        required = columns_of(
            source for source in inputs if not getattr(source, "sees_gaps", False)
        )
        causes = {name: gaps[name] for name in required}
        complete = every.copy() if exclude is None else ~exclude
        self.excluded = int(np.sum(~complete))
        for gap in causes.values():
            complete &= ~gap
        self.used: Bools = complete.copy()
        for text, pending in expressions.items():
            if pending.sees_gaps and complete.any():
                rows, lacks = every if pending.reads_dropped_rows else complete, ~every
                lacks[rows] = pending.gaps(selected(pending, rows), lessons.get(text))
                causes |= _causes(text, lacks, rows, {name: gaps[name] for name in pending.columns})
                self.used &= ~lacks
        self.missing_counts = {name: int(gap.sum()) for name, gap in causes.items() if gap.any()}
        self.index = frame.index[slice(None) if self.used.all() else self.used].copy(deep=True)
        self.dropped = frame.index[~self.used]

        super().__init__(raw, gaps, self.used, clocks, labels)
        clocks = self.clocks
        for text, pending in expressions.items() if len(self) else ():
            source: Selection = self
            places = np.arange(len(self))
            if pending.reads_dropped_rows and len(self.dropped):
                source, places = selected(pending, every), np.flatnonzero(self.used)
            self.values[text], lessons[text] = pending.values(source, places, lessons.get(text))
        self.memory = memory or Memory(
            clocks, frozenset(filter(self.is_labels, self.names)), lessons
        )
        self.look_alikes = {name: look_alikes(frame, column) for name, column in raw.items()}
        self.dropped_labels = {
            name: raw[name][~self.used & ~gaps[name]].unique()[:_FEW_LABELS].tolist()
            for name in (() if memory else self.memory.labels - self.declared.keys())
        }

    def __getitem__(self, name: str) -> pd.Series:
        """Return a column, or else the values of the expression with that text."""
        return self._columns[name] if name in self._columns else self.values[name].data

    def resampled(self, rows: Ints) -> pd.DataFrame:
        """Return a frame of some rows. Expressions keep their values, and dates their origin."""
        days = {name: clock.days(self[name]) for name, clock in self.clocks.items() if clock}
        frame = pd.DataFrame(self._columns | days).iloc[rows].reset_index(drop=True)
        frame.attrs[_HELD] = _Held(
            (text, replace(computed, data=computed.data.iloc[rows].reset_index(drop=True)))
            for text, computed in self.values.items()
        )
        return frame

    def as_given(self) -> pd.DataFrame:
        """Return a frame with the data's own index, whose expressions keep their values."""
        frame = pd.DataFrame(self._columns, index=range(len(self))).set_axis(self.index.copy())
        frame.attrs[_HELD] = _Held(self.values)
        return frame

    def record(self) -> Record:
        """Return its rows, and their `history`: all that they cannot show of the user's frame."""
        history = {name: getattr(self, name) for name in _HISTORY}
        rows = {"columns": self._columns, "index": self.index, "values": self.values}
        return rows | {"history": history}

    @staticmethod
    def frame_of(record: Record) -> pd.DataFrame:
        """Return a frame whose table has the rows of a `record`. Expressions keep their values."""
        declared = record["history"]["declared"]
        columns = {k: c.astype(declared.get(k, c.dtype)) for k, c in record["columns"].items()}
        frame = pd.DataFrame(columns, index=range(len(record["index"]))).set_axis(record["index"])
        frame.attrs[_HELD] = _Held(record["values"])
        return frame

    def take_history(self, record: Record) -> None:
        """Become the table that gave a `record`, having been made from `frame_of` it."""
        vars(self).update({name: record["history"][name] for name in _HISTORY})


def _causes(text: str, lacks: Bools, seen: Bools, gaps: Mapping[str, Bools]) -> dict[str, Bools]:
    """Put an expression's missing values down to its columns, or else to the expression itself."""
    causes = {
        name: gap for name, gap in gaps.items() if lacks[gap & seen].all() and gap[seen].any()
    }
    is_explained = np.logical_or.reduce([~lacks, *causes.values()]).all()
    return causes if is_explained else {text: lacks}
