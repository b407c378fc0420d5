"""The response as numbers, and the rows that can say something about it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import is_labels, parse_numbers
from mixedsmooth.data.frames import column_of
from mixedsmooth.data.table import Input, Memory, Table, name_of
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.functions import ORDERING
from mixedsmooth.model.factors import Factor, is_factor
from mixedsmooth.model.specification import Specification
from mixedsmooth.model.variable import Variable

# The later of two labels is the event, unless it alone is one of these, or denies the other.
_NO_EVENT = re.compile(
    r"(no?|not|non|nein)([-_ ].*)?|none|false|control|absent|neg(ative)?"
    "|healthy|normal|alive|survived"
)


def usable_rows(
    frame: pd.DataFrame, inputs: list[Input], weights: Input | None, memory: Memory | None = None
) -> Table:
    """Return the rows that have a value of each of the `inputs`, and a nonzero weight."""
    weightless = np.zeros(len(frame), dtype=bool)
    # A weight of zero is an infinite variance: the row says nothing.
    if weights and len(weighted := Table(frame, [weights], memory=memory)):
        weightless[weighted.used] = weighted.numbers(name_of(weights), "the weights") == 0
    return Table(frame, inputs, exclude=weightless, memory=memory)


def require_usable_rows(
    used: int,
    dropped: int,
    gaps: Mapping[str, int],
    options: Specification,
    notes: Sequence[str] = (),
) -> None:
    """Refuse data with no usable row or, under missing="raise", with `gaps` in any column.

    The `notes` on their file may say why.
    """
    advice = " ".join(notes) or "Check the data."
    counts = ", ".join(f"{name!r} in {n:,}" for name, n in gaps.items())
    if options.missing == "raise" and counts:
        raise InputError(
            f"Values are missing: {counts} of the rows. Fill them in, or use missing='drop'."
        )
    if not used + dropped:
        raise InputError("The data have no rows.")
    if not used:
        weightless = f"every weight in {options.weights!r} is zero"
        weightless = weightless if options.weights else "no row has any trials"
        cause = f"values are missing: {counts}" if counts else weightless
        raise InputError(f"No rows are left of {dropped:,}, because {cause}. {advice}")


def read_response(variable: Variable, table: Table) -> tuple[Floats, str | None]:
    """Return the response as numbers and, for booleans or two labels, the value that is 1."""
    name = variable.column or name_of(variable.inputs[0])
    column = table[name]
    if variable.column is None:
        if not is_factor(values := table.values[name]):
            return variable.learn(table), None
        column = Factor(name, None, values).ordered(values)
        if len(column.cat.categories) == 2 and values.coding and values.coding.keys() & ORDERING:
            return 1.0 * column.cat.codes.to_numpy(), str(column.cat.categories[1])
    if column.dtype.kind == "M":
        raise InputError(f"The response {name!r} holds dates. Use a time since some date.")
    if variable.column and not (table.is_labels(name) and np.isnan(parse_numbers(column)).all()):
        return variable.learn(table), "True" if column.dtype == bool else None
    column = column.cat.remove_unused_categories()
    if len(labels := column.cat.categories) != 2:
        raise InputError(
            f"The response {name!r} has {len(labels):,} labels, such as {column.iloc[0]!r}. "
            "It must be numeric, or have two."
        )
    first, second = (str(label).strip().lower() for label in labels)
    is_none = _NO_EVENT.fullmatch(second) and not _NO_EVENT.fullmatch(first)
    event = 0 if is_none or second in (f"un{first}", f"non{first}") else 1
    return 1.0 * (column.cat.codes.to_numpy() == event), str(labels[event])


def read_categories(
    variable: Variable, table: Table, frame: pd.DataFrame
) -> tuple[Floats, dict[Any, float] | None]:
    """Return an ordered response as numbers and, if it is labels, the number for each.

    Labels that are increasing whole numbers stand for themselves, and any others count from one.
    """
    name = variable.column or name_of(variable.inputs[0])
    column, labels = table[name], None
    if variable.column and getattr((given := column_of(frame, name)).dtype, "ordered", False):
        labels = given.cat.categories  # with any that no row has
    elif variable.column is None and is_factor(values := table.values[name]):
        column = Factor(name, None, values).ordered(values)
        is_ordered = values.coding and values.coding.keys() & {*ORDERING, "levels"}
        if is_ordered or not np.isnan(parse_numbers(column)).any():
            labels = column.cat.categories
    if labels is not None:
        scores = pd.to_numeric(labels.astype(object), errors="coerce").to_numpy(dtype=float)
        if not (np.all(np.diff(scores) > 0) and np.all(scores == np.rint(scores))):
            scores = np.arange(1.0, len(labels) + 1)
        by_label = dict(zip(labels.tolist(), scores.tolist(), strict=True))
        return scores[labels.get_indexer(column.astype(object))], by_label
    if is_labels(column) and column.nunique() > 2 and np.isnan(parse_numbers(column)).all():
        raise InputError(
            f"The response {name!r} holds labels with no order, such as {column.iloc[0]!r}. Give "
            f"them one, as in C({variable.column or 'y'}, levels=['low', 'middle', 'high']), "
            "or use an ordered categorical or numbers."
        )
    y, event = read_response(variable, table)
    if event is None or y.min() == y.max():
        return y, None
    return y, dict(zip(column.iloc[[np.argmin(y), np.argmax(y)]].tolist(), [0.0, 1.0], strict=True))
