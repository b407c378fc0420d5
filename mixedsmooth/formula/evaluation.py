"""Evaluating an expression a step at a time, so that missing values pass through it as in R.

A step is given only the rows in which all its operands have a value, unless it is one that fills
gaps, chooses between values or reaches along the rows. So `x > 0` is missing where x is, and
`np.median(x)` is that of the values there are.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Ints
from mixedsmooth.data.columns import is_labels, plain_values
from mixedsmooth.data.selection import Selection
from mixedsmooth.formula.bases import LEARNING, require_small
from mixedsmooth.formula.functions import FACTORS, NAMESPACE
from mixedsmooth.formula.steps import Step, called, is_column, is_logic, reads_column

_TRIALS = 8  # rows


@dataclass
class Lesson:
    """What an expression learnt from the fit's rows, and applies to new ones.

    Attributes
    ----------
    levels : the levels of each column of labels that it reads, in order
    arguments, states : for each call such as `bs` or `C`, its later arguments and what it learnt
    is_rowwise : whether a row's value comes from that row alone
    """

    levels: dict[str, pd.CategoricalDtype] = field(default_factory=dict)
    arguments: dict[str, tuple[list[Any], dict[str, Any]]] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    is_rowwise: bool = True


@dataclass(frozen=True)
class ByRow:
    """A value for each of the rows at the sorted `places`. The other rows' are missing.

    `coding` holds a factor's options, and `basis` those of a matrix.
    """

    data: Any
    places: Ints
    coding: dict[str, Any] | None = None
    basis: dict[str, Any] = field(default_factory=dict)

    def at(self, places: Ints) -> Any:
        """Return the values at some of its places."""
        if len(places) == len(self.places):
            return self.data
        return _taken(self.data, np.searchsorted(self.places, places))

    def with_gaps(self, places: Ints) -> Any:
        """Return the values at any places, with NaN where there is none."""
        values = self.data
        if np.ndim(values) > 1 and np.isin(places, self.places).all():
            return self.at(places)
        values = _as_pandas(values, self.places)
        if np.array_equal(places, self.places):
            return values
        return (values.astype(float) if _kind(values) == "b" else values).reindex(places)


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
        step = Step(node)
        if is_logic(node) and reads_column(node):
            sides = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
            if not (isinstance(node, ast.BinOp) and any(map(_is_bit_mask, sides))):
                return self._logic(node.op, [*map(self.value, sides)])  # type: ignore[attr-defined]
        return self._apply(step, node, [*map(self.value, step.operands)])

    def _column(self, name: str) -> ByRow:
        levels = self._lesson.levels
        column = self._rows.operand(name, name in levels if self._fitted is None else None)
        if is_labels(column):
            column = _with_levels(column, levels.setdefault(name, column.dtype))
        return ByRow(column, column.index.to_numpy())

    def _apply(self, step: Step, node: ast.expr, operands: list[Any]) -> Any:
        by_row = {k: own for k, own in enumerate(operands) if isinstance(own, ByRow)}
        if not by_row:
            return step(operands)
        needed = [own for k, own in by_row.items() if k in step.conditions or not step.sees_gaps]
        places = reduce(_common, (own.places for own in needed), self._places)
        values = list(operands)
        for k, own in by_row.items():
            values[k] = own.at(places) if k in step.conditions or not step.sees_gaps else None
            values[k] = own.with_gaps(places) if values[k] is None else values[k]
        values = _prepared(step, node, values, by_row)
        result = step(values)
        if not _is_array(result) or len(result) != len(places):
            if not ast.unparse(node).endswith((".categories", ".dtype")):
                self._lesson.is_rowwise = False
            return result
        result = _aligned(result, places)
        if (
            isinstance(node, ast.Attribute)
            and node.attr == "codes"
            and not is_column(step.operands[0])
        ):
            self._lesson.is_rowwise &= values[0].cat.ordered  # or its levels are those that occur
        if self._fitted is not None and self._lesson.is_rowwise:
            is_known = step.is_rowwise is not None
            is_rowwise = step.is_rowwise if is_known else _holds_alone(step, values, by_row, result)
            self._lesson.is_rowwise = bool(is_rowwise)
        if step.sees_gaps and np.ndim(result) == 1:
            is_present = np.flatnonzero(pd.notna(result))
            result, places = _taken(result, is_present), places[is_present]
        if _kind(result) in "OUT" and np.ndim(result) == 1 and step.sees_gaps:
            result = plain_values(_as_pandas(result, places))
        return ByRow(result, places)

    def _logic(self, operator: ast.AST, sides: Sequence[Any]) -> Any:
        """Join truths. True or missing is true, and false and missing is false."""
        truths = np.empty((len(sides), len(self._places)))
        for truth, side in zip(truths, sides, strict=True):
            truth[:] = side.with_gaps(self._places) if isinstance(side, ByRow) else side
        for value in truths[(truths != 0) & (truths != 1) & ~np.isnan(truths)][:1]:
            raise ValueError(f"&, | and ~ take comparisons, booleans, or 0 and 1, not {value:g}")
        if isinstance(operator, ast.Not | ast.Invert):
            joined = 1 - truths[0]
        elif isinstance(operator, ast.And | ast.BitAnd):
            joined = np.where((truths == 0).any(axis=0), 0, truths.min(axis=0))
        else:
            joined = np.where((truths == 1).any(axis=0), 1, truths.max(axis=0))
        places = np.flatnonzero(~np.isnan(joined))
        return ByRow(pd.Series(joined[places] == 1, places), places)

    def _learning_call(self, name: str, call: ast.Call) -> ByRow:
        """Apply a function whose later arguments, and whose state, come from the rows fitted."""
        first = call.args[0] if call.args else call.keywords[0].value if call.keywords else None
        if first is None or not isinstance(x := self.value(first), ByRow):
            raise ValueError(f"{name}() must be given a column")
        key, lesson = ast.unparse(call), self._lesson
        if key not in lesson.arguments:
            keywords = call.keywords if call.args else call.keywords[1:]
            options = {str(own.arg): self._constant(own.value) for own in keywords}
            lesson.arguments[key] = [*map(self._constant, call.args[1:])], options
        arguments, options = lesson.arguments[key]
        if name in FACTORS:
            values = _as_pandas(x.data, x.places)
            if name in ("factor", "relevel") or (name == "C" and is_column(first)):
                values = _whole_if_possible(values)
            values, coding = FACTORS[name](values, *arguments, **options)
            return ByRow(values, x.places, (x.coding or {}) | coding)
        require_small(name, len(x.places), arguments, options)
        state = lesson.states.setdefault(key, {})
        if self._fitted is not None and len(seen := _common(x.places, self._fitted)) < len(
            x.places
        ):
            LEARNING[name](x.at(seen), *arguments, **options, _state=state)
        data = x.data.astype(float) if _kind(x.data) == "b" else x.data
        return _with_parts(LEARNING[name](data, *arguments, **options, _state=state), x.places)

    def _constant(self, node: ast.expr) -> Any:
        """Evaluate a later argument, such as knots at the quantiles of the rows fitted."""
        if not reads_column(node):
            return eval(compile(ast.unparse(node), "<formula>", "eval"), dict(NAMESPACE))
        assert self._fitted is not None
        rows = self._rows.subset(self._fitted)
        value = Evaluation(rows, Lesson(), np.arange(len(rows))).value(node)
        self._lesson.is_rowwise &= not isinstance(value, ByRow)
        return value.data if isinstance(value, ByRow) else value


def _prepared(step: Step, node: ast.expr, values: list[Any], by_row: dict[int, ByRow]) -> list[Any]:
    """Return the operands in types that the step can take without a surprise."""
    if isinstance(getattr(node, "op", None), ast.Pow) and [*map(_kind, values)] == ["b", "b"]:
        raise ValueError("^ is a power. For one or the other but not both, write a != b")
    prepared = list(values)
    for k in by_row:
        kind = _kind(values[k])
        if kind in "biu" and (step.is_arithmetic or isinstance(node, ast.BinOp) > (kind == "b")):
            # Short integers overflow in silence, and NumPy takes a boolean's log in half precision.
            is_large = np.abs(np.asarray(values[k], dtype=float)).max(initial=0) > 2**31
            is_whole = isinstance(node, ast.BinOp | ast.UnaryOp) and not is_large
            is_whole &= not isinstance(getattr(node, "op", None), ast.Pow)
            prepared[k] = values[k].astype(np.int64 if is_whole else float)
        elif step.sees_gaps and k not in step.conditions and isinstance(values[k], pd.Series):
            prepared[k] = _fillable(values[k], node)
    return prepared


def _fillable(column: pd.Series, node: ast.expr) -> pd.Series:
    """Return a column that can take the label or the boolean which `node` would put in a gap."""
    if called(node) not in ("fillna", "where", "mask", "replace", "shift", "combine_first"):
        return column
    given = [*node.args, *(own.value for own in node.keywords)]  # type: ignore[attr-defined]
    fillers = [own.value for own in given if isinstance(own, ast.Constant)]
    if not is_labels(column):
        is_mixed = any(isinstance(own, bool) for own in fillers) and _kind(column) == "f"
        return (
            column.astype("boolean") if is_mixed and column.dropna().isin([0, 1]).all() else column
        )
    levels = column.cat.categories
    is_sorted = levels.is_monotonic_increasing and not column.cat.ordered
    if is_sorted and levels.inferred_type == "string":
        return column.astype(object)
    is_label = called(node) != "shift"
    new = [own for own in fillers if (is_label or isinstance(own, str)) and own not in levels]
    return column.cat.add_categories(list(dict.fromkeys(new)))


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
            few = [_taken(own, rows) if k in by_row else own for k, own in enumerate(values)]
            alone, among = np.asarray(step(few)), expected[rows]
            is_same = (
                np.isclose(alone, among, 1e-9, 0) if among.dtype.kind == "f" else alone == among
            )
            if alone.shape != among.shape or not np.all(
                is_same | (pd.isna(alone) & pd.isna(among))
            ):
                return False
        except Exception:  # the user's Python, which needs more rows than these
            return False
    return True


def _with_levels(column: pd.Series, known: pd.CategoricalDtype) -> pd.Series:
    """Give a column the fit's levels in the fit's order, whatever it came with."""
    if column.cat.categories.equals(known.categories) and column.cat.ordered == known.ordered:
        return column
    unseen = [level for level in column.unique().tolist() if level not in known.categories]
    if unseen and known.ordered:
        raise ValueError(
            f"column {column.name!r} has a level that the fit never saw, {unseen[0]!r}, and so has "
            "no place in its order"
        )
    return column.cat.set_categories([*known.categories, *unseen], ordered=known.ordered)


def _with_parts(result: Any, places: Ints) -> ByRow:
    """Unwrap what one of formulaic's transforms returns, keeping the names of its columns."""
    value = ByRow(getattr(result, "__wrapped__", result), places)
    if (about := getattr(result, "__formulaic_metadata__", None)) is not None:
        basis = {"parts": about.column_names, "spans_intercept": about.spans_intercept}
        value = replace(value, basis=basis)
    if isinstance(value.data, dict):
        value = replace(value, data=pd.DataFrame(value.data))
    return replace(value, data=_aligned(value.data, places))


def _whole_if_possible(values: pd.Series) -> pd.Series:
    """Return floats as integers if they are whole, since levels look best that way."""
    is_whole = _kind(values) == "f" and np.all((values % 1 == 0) & (values.abs() < 2**53))
    return values.astype(np.int64) if is_whole else values


def _aligned(result: Any, places: Ints) -> Any:
    """Label a step's result by its places. A grouped window's comes in the order of the groups."""
    if not isinstance(result, pd.Series | pd.DataFrame):
        return np.asarray(result) if isinstance(result, list) else result
    if result.index.nlevels > 1:
        labels = result.index.get_level_values(-1)
        result = result.set_axis(labels).loc[places] if labels.isin(places).all() else result
    return result.set_axis(places)


def _is_bit_mask(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) is int


def _is_array(value: Any) -> bool:
    kinds = pd.Series | pd.DataFrame | pd.Categorical | pd.Index | list
    return isinstance(value, kinds) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _kind(values: Any) -> str:
    """Return NumPy's letter for the type of an array. Labels and all else have "-"."""
    dtype = getattr(values, "dtype", None)
    return "-" if dtype is None or isinstance(dtype, pd.CategoricalDtype) else dtype.kind


def _common(first: Ints, second: Ints) -> Ints:
    return first if np.array_equal(first, second) else np.intersect1d(first, second, True)


def _taken(values: Any, rows: Ints) -> Any:
    return values.iloc[rows] if isinstance(values, pd.Series | pd.DataFrame) else values[rows]


def _as_pandas(values: Any, places: Ints) -> Any:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values
    return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values, places)
