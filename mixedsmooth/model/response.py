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

# The later of two labels is the event, unless it alone is one of these, or denies the other.
_NO_EVENT = re.compile(
    r"(no?|not|non|nein)([-_ ].*)?|none|false|control|absent|neg(ative)?"
    "|healthy|normal|alive|survived"
)


def usable_rows(
    frame: pd.DataFrame,
    names: list[str],
    weights: str | None,
    clocks: Mapping[str, Clock | None] | None = None,
) -> Table:
    weightless = np.zeros(len(frame), dtype=bool)
    if weights:  # a weight of zero is an infinite variance: the row says nothing
        column = column_of(frame, weights)
        present = ~is_missing(column)
        if present.any():
            weightless[present] = as_numbers(plain(column[present]), "the weights") == 0
    return Table(frame, names, exclude=weightless, clocks=clocks)


def require_rows(
    used: int, dropped: int, gaps: Mapping[str, int], weights: str | None, missing: str
) -> None:
    counts = ", ".join(f"{name!r} in {n:,}" for name, n in gaps.items())
    if missing == "raise" and counts:
        raise InputError(
            f"Values are missing: {counts} of the rows. Fill them in, or use missing='drop'."
        )
    if not used + dropped:
        raise InputError("The data have no rows.")
    if not used:
        cause = (
            f"values are missing: {counts}" if counts else f"every weight in {weights!r} is zero"
        )
        raise InputError(f"No rows are left of {dropped:,}, because {cause}. Check the data.")


def complete_rows(
    frame: pd.DataFrame, names: list[str], weights: str | None, missing: str
) -> Table:
    table = usable_rows(frame, names, weights)
    require_rows(len(table), len(table.dropped), table.missing_counts, weights, missing)
    return table


def read_response(variable: Variable, table: Table) -> tuple[Floats, str | None]:
    if variable.column is None:
        return variable.learn(table), None
    column = table[variable.column]
    if column.dtype.kind == "M":
        raise InputError(
            f"The response {variable.column!r} holds dates. Use a time since some date."
        )
    is_binary = table.is_labels(variable.column) and len(column.cat.categories) == 2
    if is_binary and np.isnan(parse_numbers(column)).all():
        first, second = (str(label).strip().lower() for label in column.cat.categories)
        is_none = _NO_EVENT.fullmatch(second) and not _NO_EVENT.fullmatch(first)
        event = int(not (is_none or second in (f"un{first}", f"non{first}")))
        return 1.0 * (column.cat.codes.to_numpy() == event), str(column.cat.categories[event])
    if table.is_labels(variable.column) and np.isnan(parse_numbers(column)).all():
        raise InputError(
            f"The response {variable.column!r} has {len(column.cat.categories):,} labels, such as "
            f"{column.iloc[0]!r}. It must be numeric, or have two."
        )
    return variable.learn(table), "True" if column.dtype == bool else None
