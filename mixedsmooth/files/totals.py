"""A spreadsheet's closing rows of totals and means, which would be fitted as more subjects."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.files.sheet import Row, tidy

_LAST = 6  # rows
_FEWEST_ABOVE = 5
_TOTAL = re.compile(
    r"(grand )?(total|sum|mean|average|median|overall|gesamt|summe)s?:?( ?\(.*\))?", re.IGNORECASE
)
# These could be names or places, and so count only at the foot of a column of numbers.
_STATISTIC = re.compile(r"(all|n|count|s\.?[de]\.?|sem|std|stdev|min|max)\.?:?", re.IGNORECASE)


def refuse_totals(last: Sequence[Row], places: Collection[int], frame: pd.DataFrame) -> None:
    """Refuse a table if one of its `last` rows, as they were typed, summarises the others.

    `places` says where in those rows the columns of the `frame` are.
    """
    last = last[-_LAST:]
    first = len(frame) - len(last)
    numbers = [column.to_numpy() for _, column in frame.items() if column.dtype.kind in "if"]
    with np.errstate(all="ignore"):
        signs = [_signs(column, first) for column in numbers]
    for row, typed in enumerate(last, first):
        cells = zip((tidy(typed.cells[place]) for place in places), frame.items(), strict=True)
        labels = [cell for cell, (_, column) in cells if _is_label(cell, column, row)]
        sign = (
            f"is labelled {labels[0]!r}"
            if labels
            else _summary([sign[row - first] for sign in signs])
        )
        if sign and row:
            raise InputError(
                f"line {typed.line} {sign}, so it seems to summarise the others. Delete such "
                "lines. If it is an observation, move it further up"
            )


def _is_label(cell: str, column: pd.Series, row: int) -> bool:
    if _TOTAL.fullmatch(cell):
        return (column == cell).sum() == 1
    above = column[:row].dropna().unique() if _STATISTIC.fullmatch(cell) else []
    return len(above) > 2 and all(str(value).isdigit() for value in above)


def _signs(column: Floats, first: int) -> list[str | None]:
    """Say whether each value from `first` on is the "sum" of those above, "mean" or "neither"."""
    above = column[:first]
    if not abs(above.sum()) < 1e100:
        above = above[np.abs(above) < 1e100]
    low, high = (above.min(), above.max()) if len(above) else (np.inf, -np.inf)
    count, total, signs = len(above), float(above.sum()), []
    for row, value in enumerate(column[first:].tolist(), first):
        sign = None
        if count >= _FEWEST_ABOVE and low < high and not math.isnan(value):
            mean, sign = total / count, "neither"
            if abs(value) > 3 * max(high, -low) and math.isclose(value, total, rel_tol=1e-4):
                sign = "sum"
            elif any(math.isclose(value, round(mean, k), rel_tol=1e-12) for k in range(1, 17)):
                spread = column[:row][np.abs(column[:row]) < 1e100].std()
                sign = "mean" if abs(value - mean) < 0.02 * spread else sign
        signs.append(sign)
        if abs(value) < 1e100:
            count, total, low, high = count + 1, total + value, min(low, value), max(high, value)
    return signs


def _summary(signs: list[str | None]) -> str | None:
    """Say how a row summarises the others. One sum is no coincidence, but one mean can be."""
    if "sum" in signs:
        return "holds the sum of a column"
    return (
        "holds the means of the columns"
        if signs.count("mean") > 1 and "neither" not in signs
        else None
    )
