"""A spreadsheet's closing rows of totals and means, which would be fitted as more subjects."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.files.grid import MISSING, tidy

_LAST = 6  # rows
_FEWEST_ABOVE = 5
_TOTAL = re.compile(
    r"(grand )?(total|sum|mean|average|median|overall|gesamt|summe)s?:?( ?\(.*\))?", re.IGNORECASE
)
# These could be names or places, and so count only at the foot of a column of numbers.
_STATISTIC = re.compile(r"(all|n|count|s\.?[de]\.?|sem|std|stdev|min|max)\.?:?", re.IGNORECASE)


def refuse_totals(lines: list[int], cells: list[Sequence[str]], frame: pd.DataFrame) -> None:
    """Refuse a table if one of its last rows summarises the others.

    `cells` holds each column as it was typed, and `frame` as it was read.
    """
    numbers = frame.select_dtypes("number").to_numpy(dtype=float)
    for row in range(max(len(lines) - _LAST, 1), len(lines)):
        labels = [tidy(column[row]) for column in cells if _is_label(column, row)]
        sign = f"is labelled {labels[0]!r}" if labels else _arithmetic(numbers[:row], numbers[row])
        if sign:
            raise InputError(
                f"line {lines[row]} {sign}, so it seems to summarise the others. Delete such "
                "lines. If it is an observation, move it further up"
            )


def _is_label(column: Sequence[str], row: int) -> bool:
    if _TOTAL.fullmatch(label := tidy(column[row])):
        return column.count(column[row]) == 1
    if not _STATISTIC.fullmatch(label):
        return False
    above = {*map(tidy, column[:row])} - MISSING
    return len(above) > 2 and all(cell.isdigit() for cell in above)


def _arithmetic(above: Floats, last: Floats) -> str | None:
    """Say how the `last` row summarises those `above`, if it does.

    One sum is no coincidence. A mean can be, unless every number in the row is one.
    """
    means = []
    for values, value in zip(above.T, last, strict=True):
        values = values[np.abs(values) < 1e100]
        if np.isnan(value) or len(values) < _FEWEST_ABOVE or not np.ptp(values):
            continue
        if abs(value) > 3 * np.abs(values).max() and np.isclose(value, values.sum(), 1e-4, 0):
            return "holds the sum of a column"
        rounded = np.array([round(values.mean(), digits) for digits in range(1, 17)])
        is_near = abs(value - values.mean()) < 0.02 * values.std()
        means.append(is_near and np.isclose(value, rounded, 1e-12, 0).any())
    return "holds the means of the columns" if len(means) > 1 and all(means) else None
