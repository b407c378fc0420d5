"""The response as numbers, and the rows that can say something about it."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import Clock, as_numbers, is_missing, parse_numbers, plain
from mixedsmooth.data.frames import column_of
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.codings import Variable
from mixedsmooth.model.specification import Specification

Clocks = Mapping[str, Clock | None]

# The later of two labels is the event, unless it alone is one of these, or denies the other.
_NO_EVENT = re.compile(
    r"(no?|not|non|nein)([-_ ].*)?|none|false|control|absent|neg(ative)?"
    "|healthy|normal|alive|survived"
)


def complete_rows(frame: pd.DataFrame, names: list[str], options: Specification) -> Table:
    """Return the `usable_rows` of a fit, which must pass `require_usable_rows`."""
    table = usable_rows(frame, names, options.weights)
    require_usable_rows(len(table), len(table.dropped), table.missing_counts, options)
    return table


def usable_rows(
    frame: pd.DataFrame, names: list[str], weights: str | None, clocks: Clocks | None = None
) -> Table:
    """Return the rows that are complete in the columns `names` and have a nonzero weight."""
    weightless = np.zeros(len(frame), dtype=bool)
    if weights:  # a weight of zero is an infinite variance: the row says nothing
        column = column_of(frame, weights)
        present = ~is_missing(column)
        if present.any():
            weightless[present] = as_numbers(plain(column[present]), "the weights") == 0
    return Table(frame, names, exclude=weightless, clocks=clocks)


def require_usable_rows(
    used: int, dropped: int, gaps: Mapping[str, int], options: Specification
) -> None:
    """Refuse data with no usable row or, under missing="raise", with `gaps` in any column."""
    counts = ", ".join(f"{name!r} in {n:,}" for name, n in gaps.items())
    if options.missing == "raise" and counts:
        raise InputError(
            f"Values are missing: {counts} of the rows. Fill them in, or use missing='drop'."
        )
    if not used + dropped:
        raise InputError("The data have no rows.")
    if not used:
        weightless = f"every weight in {options.weights!r} is zero"
        cause = f"values are missing: {counts}" if counts else weightless
        raise InputError(f"No rows are left of {dropped:,}, because {cause}. Check the data.")


def read_response(variable: Variable, table: Table) -> tuple[Floats, str | None]:
    """Return the response as numbers and, for booleans or two labels, the value that is 1."""
    if (name := variable.column) is None:
        return variable.learn(table), None
    column = table[name]
    if column.dtype.kind == "M":
        raise InputError(f"The response {name!r} holds dates. Use a time since some date.")
    if not (table.is_labels(name) and np.isnan(parse_numbers(column)).all()):
        return variable.learn(table), "True" if column.dtype == bool else None
    if len(labels := column.cat.categories) != 2:
        raise InputError(
            f"The response {name!r} has {len(labels):,} labels, such as {column.iloc[0]!r}. "
            "It must be numeric, or have two."
        )
    first, second = (str(label).strip().lower() for label in labels)
    is_none = _NO_EVENT.fullmatch(second) and not _NO_EVENT.fullmatch(first)
    event = 0 if is_none or second in (f"un{first}", f"non{first}") else 1
    return 1.0 * (column.cat.codes.to_numpy() == event), str(labels[event])
