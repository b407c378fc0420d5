"""Giving a step its operands in types that it can take without a surprise."""

import ast
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.data.columns import is_labels
from mixedsmooth.formula.by_row import kind_of
from mixedsmooth.formula.steps import Step, called

_TAKE_A_FILLER = ("fillna", "where", "mask", "replace", "shift", "combine_first")


def prepared(step: Step, values: list[Any], by_row: Collection[int]) -> list[Any]:
    """Return the operands' values. Those at the places `by_row` have one for each row."""
    node, values = step.node, list(values)
    is_power = isinstance(getattr(node, "op", None), ast.Pow)
    if is_power and [*map(kind_of, values)] == ["b", "b"]:
        raise ValueError("^ is a power. For one or the other but not both, write a != b")
    for k in by_row:
        kind = kind_of(values[k])
        is_product = kind in "iu" and isinstance(node, ast.BinOp)  # that of booleans stays one
        if kind in "biu" and (step.is_arithmetic or is_product):
            # Short integers overflow in silence, and NumPy takes a boolean's log in half precision.
            is_large = np.abs(np.asarray(values[k], dtype=float)).max(initial=0) > 2**31
            is_whole = isinstance(node, ast.BinOp | ast.UnaryOp) and not (is_large or is_power)
            values[k] = values[k].astype(np.int64 if is_whole else float)
        elif (
            called(node) in _TAKE_A_FILLER and k not in step.conditions and np.ndim(values[k]) == 1
        ):
            values[k] = _fillable(pd.Series(values[k]), node) if step.is_method else values[k]
    return values


def _fillable(column: pd.Series, call: Any) -> pd.Series:
    """Return a column that can take the label or the boolean which a call would put in a gap."""
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    fillers = [argument.value for argument in given if isinstance(argument, ast.Constant)]
    if not is_labels(column):
        is_boolean = bool in map(type, fillers) and column.dropna().isin([0, 1]).all()
        return column.astype("boolean") if is_boolean and kind_of(column) == "f" else column
    levels = column.cat.categories
    if (
        levels.inferred_type == "string"
        and levels.is_monotonic_increasing
        and not column.cat.ordered
    ):
        return column.astype(object)  # so that a new label takes its place in the sorted order
    labels = [filler for filler in fillers if called(call) != "shift" or isinstance(filler, str)]
    return column.cat.add_categories(
        [label for label in dict.fromkeys(labels) if label not in levels]
    )


def comparable(constant: Any, values: Any, is_factor: bool) -> Any:
    """Return a constant that is compared with some values, unless one is text and one is not."""
    levels = (
        values.cat.categories if isinstance(values, pd.Series) and is_labels(values) else values
    )
    has_text = pd.api.types.infer_dtype(levels) == "string"
    if not len(levels) or has_text == isinstance(constant, str) or kind_of(levels) in "mM":
        return constant
    if is_factor and not has_text:  # to R, a factor's levels are text
        return next((level for level in pd.unique(levels) if str(level) == constant), np.nan)
    advice = f"Write {str(constant)!r}, in quotes" if has_text else "Leave out the quotes"
    raise ValueError(f"it compares text with a number or a boolean. {advice}")


def with_levels(column: pd.Series, known: pd.CategoricalDtype) -> pd.Series:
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


def whole_if_possible(values: pd.Series) -> pd.Series:
    """Return floats as integers if they are whole, since levels look best that way."""
    is_whole = kind_of(values) == "f" and np.all((values % 1 == 0) & (values.abs() < 2**53))
    return values.astype(np.int64) if is_whole else values
