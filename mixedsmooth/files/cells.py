"""From columns of text to a frame. One column can show how another spells its numbers or dates."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.files import dates, numerals
from mixedsmooth.files.grid import MISSING, tidy

# Missing among numbers or dates, though they could be labels.
_BLANK_NUMBER = re.compile(r"null|na|n\.a\.|nan|nat|\.[a-z]|#[a-z/0]+[!?]", re.IGNORECASE)
_NAMES_AN_ID = re.compile(r"^id|(id|no|nr|number|code|subject|patient|person|mrn)\W*$", re.I)


class Column:
    """The ways to read some cells.

    Attributes
    ----------
    numbers, dates : the distinct values, by each decimal mark or order of a date that fits them all
    doubt : after `typed`, why the column stayed text although it seems not to be
    is_ambiguous : whether an option would settle that doubt
    look_alikes : two spellings of one number, such as 1.1 and 1.10, which as ids may be two people
    """

    def __init__(self, name: str, cells: Sequence[str], date_order: str | None) -> None:
        self.name, self._order = name, date_order
        codes, raw = pd.factorize(np.array(cells, dtype=object))
        places, distinct = pd.factorize(np.array([*map(tidy, raw)], dtype=object))
        self._codes, self._labels = places[codes], distinct
        self._is_label = np.array([label not in MISSING for label in distinct], dtype=bool)
        is_blank = np.array([bool(_BLANK_NUMBER.fullmatch(label)) for label in distinct], bool)
        self._is_value = self._is_label & ~is_blank
        self._values = values = distinct[self._is_value].tolist()
        self._is_digits = all(value.isdigit() for value in values)
        self._may_be_dates = not (self._is_digits and _NAMES_AN_ID.search(name))
        self.dates = dates.readings(values, self._orders()) if self._may_be_dates else {}
        is_other = self.dates or numerals.are_codes(values) or (is_blank.any() and not values)
        self.numbers = {} if is_other else numerals.readings(values)
        self.doubt: str | None = None
        self.is_ambiguous, self.look_alikes = False, list[str]()

    def _orders(self) -> Sequence[str]:
        return [self._order] if self._order else dates.usual_orders(self._values)

    def typed(self, marks: Sequence[str], orders: Sequence[str]) -> pd.Series:
        """`marks` and `orders` are those that the file may be using."""
        if self.dates:
            likely = [own for order, own in self.dates.items() if order in orders]
            found = self._agreed(likely or [*self.dates.values()], "date_order", orders)
            return self._text() if found is None else self._spread(found, self._is_value)
        # A column of decimal points is never anything else, where one of commas may be lists.
        usable = [m for m in self.numbers if m in marks] or [m for m in self.numbers if m == "."]
        found = self._agreed([self.numbers[mark] for mark in usable], "decimal", marks)
        if self._is_digits and (stray := self._stray_date()):  # or 20160231 would make them numbers
            found, self.doubt = None, stray
        if found is not None:
            return self._numbers(found)
        if {value.lower() for value in self._values} in ({"true"}, {"false"}, {"true", "false"}):
            return self._spread([value.lower() == "true" for value in self._values], self._is_value)
        self.doubt = self.doubt or self._stray_date()
        return self._text()

    def _agreed(self, readings: Sequence[Any], option: str, choices: Sequence[str]) -> Any:
        for other in readings[1:]:
            for place in np.flatnonzero(other != readings[0])[:1]:
                first, second = (_shown(own[place]) for own in (readings[0], other))
                flag, allowed = option.replace("_", "-"), " or ".join(map(repr, choices))
                self.is_ambiguous = True
                self.doubt = (
                    f"Column {self.name!r} is ambiguous: {self._values[place]!r} could be {first} "
                    f"or {second}. Settle it with {option}={allowed} in ms.read, or --{flag}."
                )
                return None
        return readings[0] if readings else None

    def _numbers(self, found: Any) -> pd.Series:
        order = np.argsort(found)
        for place in np.flatnonzero(found[order][1:] == found[order][:-1])[:1]:
            self.look_alikes = [self._values[own] for own in order[place : place + 2]]
        is_whole = self._values and numerals.are_whole(self._values) and abs(found).max() < 2**53
        return self._spread(found.astype(np.int64) if is_whole else found, self._is_value)

    def _stray_date(self) -> str | None:
        values = self._values[:20_000]
        if len(values) < 5 or not self._may_be_dates:
            return None
        orders = self._orders()
        if not any(dates.as_iso(value, order) for value in values[:5] for order in orders):
            return None
        strays = min(([v for v in values if not dates.as_iso(v, o)] for o in orders), key=len)
        if not 0 < len(strays) < len(values) / (5 if self._is_digits else 2) or not re.search(
            r"\d{4}", "".join(values[:5])
        ):
            return None
        return (
            f"Column {self.name!r} is mostly dates, but {strays[0]!r} is not one like the others. "
            "Correct it, or mark it as missing."
        )

    def _text(self) -> pd.Series:
        return self._spread(self._labels[self._is_label], self._is_label)

    def _spread(self, values: Any, is_given: Any) -> pd.Series:
        by_label = pd.Series(values, np.flatnonzero(is_given))
        return by_label.reindex(self._codes).reset_index(drop=True)


def _shown(value: Any) -> str:
    return f"{value.day} {value:%B %Y}" if isinstance(value, pd.Timestamp) else f"{value:g}"


def _shown_by(readings: Sequence[Mapping[str, Any]]) -> list[str]:
    """The conventions that some column could not have been written without."""
    return sorted({next(iter(own)) for own in readings if len(own) == 1})


def typed_columns(
    columns: Sequence[Column], separator: str, decimal: str | None
) -> list[pd.Series]:
    marks = [decimal] if decimal else _shown_by([column.numbers for column in columns])
    if len(marks) == 2 and separator != ";":
        marks = ["."]
    orders = _shown_by([column.dates for column in columns])
    orders = orders if len(orders) == 1 else ["dmy", "mdy", "ymd"]
    return [column.typed(marks or _likely_marks(column, separator), orders) for column in columns]


def _likely_marks(column: Column, separator: str) -> list[str]:
    """For a file whose every mark has three digits after it. Some readings are far-fetched."""
    if len(column.numbers) < 2:
        return [".", ","]
    has_points = bool(np.any(column.numbers["."] != np.rint(column.numbers["."])))
    if separator == ";":
        return [".", ","] if has_points else [","]
    return ["."] if has_points else [".", ","]
