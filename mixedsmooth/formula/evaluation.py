"""Evaluating an expression a step at a time, so that missing values pass through it as in R.

A step is given only the rows in which all its operands have a value, unless it is one that fills
gaps, chooses between values or reaches along the rows. So `x > 0` is missing where x is, and
`np.median(x)` is that of the values there are. A value that is undefined, such as log(-1), passes
through in the same way, but is refused if it reaches the end.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Ints
from mixedsmooth.data.columns import is_labels, plain_values
from mixedsmooth.data.selection import Selection
from mixedsmooth.formula.bases import LEARNING, require_small
from mixedsmooth.formula.by_row import ByRow, aligned, as_pandas, common, is_array, kind_of, taken
from mixedsmooth.formula.functions import FACTORS, NAMESPACE, ORDERING
from mixedsmooth.formula.operands import comparable, prepared, whole_if_possible, with_levels
from mixedsmooth.formula.steps import Step, is_column, is_logic, reads_column
from mixedsmooth.records import RecordedArguments

_TRIALS = 8  # rows


@dataclass
class Lesson(RecordedArguments, kind="lesson"):
    """What an expression learnt from the fit's rows, and applies to new ones.

    Attributes
    ----------
    levels : the levels of each column of labels that it reads, in order
    arguments, states : for each call such as `bs` or `C`, its later arguments and what it learnt
    is_rowwise : whether a row's value comes from that row alone
    """

    recorded = ("levels", "arguments", "states", "is_rowwise")
    levels: dict[str, pd.CategoricalDtype] = field(default_factory=dict)
    arguments: dict[str, tuple[list[Any], dict[str, Any]]] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    is_rowwise: bool = True


class Evaluation:
    """The values of an expression's nodes at the rows of a `Selection`.

    If there are `fitted` places, it fills in the `lesson` from those. Otherwise it applies it.
    """

    def __init__(self, rows: Selection, lesson: Lesson, fitted: Ints | None) -> None:
        self._rows, self._lesson, self._fitted = rows, lesson, fitted
        self._places = np.arange(len(rows))

    def value(self, node: ast.expr) -> Any:
        """Return a `ByRow`, or whatever else the node gives, such as a mean or a list of knots."""
        match node:
            case ast.Name(id=name) if is_column(node):
                return self._column(name[1:-1])
            case ast.Call(func=ast.Name(id="I"), args=[inside], keywords=[]):
                return self.value(inside)
            case ast.Call(func=ast.Name(id=name)) if name in LEARNING or name in FACTORS:
                return self._learning_call(name, node)
            case ast.Compare(ops=[_, _, *_]) if reads_column(node):
                sides = [node.left, *node.comparators]
                pairs = zip(sides, node.ops, sides[1:], strict=False)
                links = [self.value(ast.Compare(left, [op], [right])) for left, op, right in pairs]
                return self._logic(ast.And(), links)
            case ast.Compare(left, _, [right]) if ast.Constant in (type(left), type(right)):
                return self._comparison(node)
        if is_logic(node) and reads_column(node) and not _is_bit_mask(node):
            sides = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
            return self._logic(node.op, [*map(self.value, sides)])  # type: ignore[attr-defined]
        step = Step(node)
        return self._apply(step, [*map(self.value, step.operands)])

    def _column(self, name: str) -> ByRow:
        levels = self._lesson.levels
        column = self._rows.operand(name, name in levels if self._fitted is None else None)
        if is_labels(column):
            column = with_levels(column, levels.setdefault(name, column.dtype))
        return ByRow(column, column.index.to_numpy())

    def _comparison(self, node: ast.Compare) -> Any:
        """Compare with a constant. Text is a date beside dates, and never equals a number."""
        sides = [node.left, node.comparators[0]]
        place = int(isinstance(sides[1], ast.Constant))
        constant, other = ast.literal_eval(sides[place]), sides[1 - place]
        if isinstance(value := self.value(other), ByRow) and np.ndim(value.data) == 1:
            clock = is_column(other) and self._rows.clocks.get(ast.unparse(other)[1:-1])
            if clock and isinstance(constant, str):
                constant = clock.days(pd.Series([constant], name=constant, dtype="category"))[0]
            constant = comparable(constant, value.data, value.coding is not None)
            value = replace(value, coding=None)
        sides[place] = ast.Constant(constant.item() if hasattr(constant, "item") else constant)
        step = Step(ast.Compare(sides[0], node.ops, sides[1:]))
        return self._apply(step, [value] * len(step.operands))

    def _apply(self, step: Step, operands: list[Any]) -> Any:
        """Take a step, and work out in which rows its result is undefined."""
        by_row = [operand for operand in operands if isinstance(operand, ByRow)]
        if any(ORDERING.intersection(operand.coding or ()) for operand in by_row):
            raise ValueError("the order of a factor's levels would be lost. Set it last of all")
        if not by_row:
            return step(operands)
        if not isinstance(raw := self._take(step, operands), ByRow):
            return raw
        result = raw.without_gaps()
        if any(len(operand.undefined) for operand in by_row):
            defined = [
                operand.as_if_defined() if isinstance(operand, ByRow) else operand
                for operand in operands
            ]
            raw = self._take(step, defined)
        would_be = raw.without_gaps().places if step.sees_gaps else raw.places
        if step.sees_gaps and kind_of(result.data) in "OUT" and np.ndim(result.data) == 1:
            result = replace(result, data=plain_values(as_pandas(result.data, result.places)))
        if len(would_be) == len(result.places):
            return result
        return replace(result, undefined=np.setdiff1d(would_be, result.places))

    def _take(self, step: Step, operands: list[Any]) -> Any:
        """Take a step on the rows that it should see, and note whether it mixes them."""
        by_row = {k: operand for k, operand in enumerate(operands) if isinstance(operand, ByRow)}
        needed = {k for k in by_row if k in step.conditions or not step.sees_gaps}
        places = reduce(common, (by_row[k].places for k in needed), self._places)
        values = [*operands]
        for k, operand in by_row.items():
            values[k] = operand.at(places) if k in needed else operand.with_gaps(places)
        values = prepared(step, values, by_row)
        result, lesson, text = step(values), self._lesson, ast.unparse(step.node)
        if not is_array(result) or len(result) != len(places):
            lesson.is_rowwise &= text.endswith((".categories", ".dtype"))
            return result
        result = aligned(result, places)
        if text.endswith(".cat.codes") and not is_column(step.operands[0]):
            lesson.is_rowwise &= values[0].cat.ordered  # or its levels are those that occur
        if self._fitted is not None and lesson.is_rowwise:
            is_known = step.is_rowwise is not None
            lesson.is_rowwise = (
                bool(step.is_rowwise) if is_known else _holds_alone(step, values, by_row, result)
            )
        return ByRow(result, places)

    def _logic(self, operator: ast.AST, sides: Sequence[Any]) -> ByRow:
        """Join truths. True or missing is true, and false and missing is false."""
        truths, undefined = np.empty((len(sides), len(self._places))), np.arange(0)
        for truth, side in zip(truths, sides, strict=True):
            truth[:] = side.with_gaps(self._places) if isinstance(side, ByRow) else side
            undefined = (
                np.union1d(undefined, side.undefined) if isinstance(side, ByRow) else undefined
            )
        for value in truths[(truths != 0) & (truths != 1) & ~np.isnan(truths)][:1]:
            raise ValueError(f"&, | and ~ take comparisons, booleans, or 0 and 1, not {value:g}")
        if isinstance(operator, ast.Not | ast.Invert):
            joined = 1 - truths[0]
        elif isinstance(operator, ast.And | ast.BitAnd):
            joined = np.where((truths == 0).any(axis=0), 0, truths.min(axis=0))
        else:
            joined = np.where((truths == 1).any(axis=0), 1, truths.max(axis=0))
        places = np.flatnonzero(~np.isnan(joined))
        return ByRow(
            pd.Series(joined[places] == 1, places), places, undefined[np.isnan(joined[undefined])]
        )

    def _learning_call(self, name: str, call: ast.Call) -> ByRow:
        """Apply a function whose later arguments, and whose state, come from the rows fitted."""
        first = call.args[0] if call.args else call.keywords[0].value if call.keywords else None
        if first is None or not isinstance(x := self.value(first), ByRow):
            raise ValueError(f"{name}() must be given a column")
        key, lesson = ast.unparse(call), self._lesson
        if key not in lesson.arguments:
            keywords = call.keywords if call.args else call.keywords[1:]
            options = {str(keyword.arg): self._constant(keyword.value) for keyword in keywords}
            lesson.arguments[key] = [*map(self._constant, call.args[1:])], options
        arguments, options = lesson.arguments[key]
        if name in FACTORS:
            values = as_pandas(x.data, x.places)
            if name in ("factor", "relevel") or (name == "C" and is_column(first)):
                values = whole_if_possible(values)
            values, coding = FACTORS[name](values, *arguments, **options)
            given = {option: setting for option, setting in coding.items() if setting is not None}
            return replace(x, data=values, coding=(x.coding or {}) | given)
        require_small(name, len(x.places), arguments, options)
        learn = partial(LEARNING[name], **options, _state=lesson.states.setdefault(key, {}))
        x = replace(x, data=x.data.astype(float)) if kind_of(x.data) == "b" else x
        fitted = x.places if self._fitted is None else common(x.places, self._fitted)
        if len(fitted) < len(x.places):
            learn(x.at(fitted), *arguments)
        return _unwrapped(learn(x.data, *arguments), x)

    def _constant(self, node: ast.expr) -> Any:
        """Evaluate a later argument, such as knots at the quantiles of the rows fitted."""
        if not reads_column(node):
            return eval(compile(ast.unparse(node), "<formula>", "eval"), dict(NAMESPACE))
        assert self._fitted is not None
        rows = self._rows.subset(self._fitted)
        value = Evaluation(rows, Lesson(), np.arange(len(rows))).value(node)
        self._lesson.is_rowwise &= not isinstance(value, ByRow)
        return value.data if isinstance(value, ByRow) else value


def _holds_alone(step: Step, values: list[Any], by_row: dict[int, ByRow], result: Any) -> bool:
    """Say whether a step gives a few telling rows the same values apart from the others."""
    expected = np.asarray(result)
    if not len(expected):
        return True
    ranks = pd.factorize(expected.reshape(len(expected), -1)[:, 0], sort=True)[0]
    spread = np.linspace(0, len(expected) - 1, _TRIALS).astype(int)
    tried = np.unique([*spread, ranks.argmin(), ranks.argmax()])
    for rows in [*tried[:, None], tried[::-1]]:
        try:
            few = [taken(value, rows) if k in by_row else value for k, value in enumerate(values)]
            alone, among = np.asarray(step(few)), expected[rows]
            are_floats = among.dtype.kind == "f"
            is_same = np.isclose(alone, among, 1e-9, 0) if are_floats else alone == among
            is_same |= pd.isna(alone) & pd.isna(among)
            if alone.shape != among.shape or not is_same.all():
                return False
        except Exception:  # the user's Python, which needs more rows than these
            return False
    return True


def _unwrapped(result: Any, x: ByRow) -> ByRow:
    """Return what one of formulaic's transforms made of `x`, keeping the names of its columns."""
    data, basis = getattr(result, "__wrapped__", result), {}
    if (about := getattr(result, "__formulaic_metadata__", None)) is not None:
        basis = {"parts": about.column_names, "spans_intercept": about.spans_intercept}
    data = pd.DataFrame(data) if isinstance(data, dict) else data
    return ByRow(aligned(data, x.places), x.places, x.undefined, basis=basis)


def _is_bit_mask(node: ast.expr) -> bool:
    """Say whether an & or a | is of bits, as in x.astype(int) & 4."""
    match node:
        case ast.BinOp(left=ast.Constant(int())) | ast.BinOp(right=ast.Constant(int())):
            return "astype" in ast.unparse(node)
    return False
