"""Advice for a table with a column for each visit, where a model wants a row for each."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable

from mixedsmooth.exceptions import enumerate_few

_NUMBERED = re.compile(r"(.*?)[ _.]?\d+")
_TIMES = re.compile(r"t|time|visit|week|day|month|year|wave|occasion", re.IGNORECASE)
_LISTED = 12  # columns


def how_to_reshape(name: str, labels: Iterable[object]) -> str | None:
    """Show how to stack columns that seem to be one for each visit, if that could give `name`."""
    columns = [str(label) for label in labels]
    by_stem: dict[str, list[str]] = defaultdict(list)
    for column in columns:
        if match := _NUMBERED.fullmatch(column):
            by_stem[match[1]].append(column)
    stem, pattern = name, re.compile(rf"{re.escape(name)}([ _.].+|\d+)", re.IGNORECASE)
    if len(visits := [*filter(pattern.fullmatch, columns)]) < 2:
        stem, visits = max(by_stem.items(), key=lambda item: len(item[1]), default=("", []))
        if len(visits) < 3 or difflib.get_close_matches(name, {*columns} - {*visits}, 1, 0.75):
            return None
    time, value = "visit", name
    if _TIMES.fullmatch(name):
        time, value = name, "y" if _TIMES.fullmatch(stem) or not stem else stem
    others = [column for column in columns if column not in visits]
    lists = ", ".join(
        str(names) if len(names) <= _LISTED else "[...]" for names in (others, visits)
    )
    return (
        f"If {enumerate_few(visits, 3)} are one measurement at each visit, reshape to a row for "
        f"each: data.melt({lists}, var_name={time!r}, value_name={value!r}). For several "
        "measurements, use pd.wide_to_long."
    )
