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
    """A column of text cells, and the ways in which it could be read.

    Attributes
    ----------
    numbers, dates : dict
        The distinct values, under each decimal mark or order of a date that fits them all.
    doubt : str or None
        After `typed`, why the column stayed text although it seems not to be.
    is_ambiguous : bool
        Whether an option would settle that doubt.
    look_alikes : list of str
        Two spellings of one number, such as 1.1 and 1.10, which as ids may be two people.
    """

    def __init__(self, name: str, cells: Sequence[str], date_order: str | None) -> None:
        self.name = name
        codes, raw = pd.factorize(np.array(cells, dtype=object))
        places, distinct = pd.factorize(np.array([*map(tidy, raw)], dtype=object))
        self._codes, self._labels = places[codes], distinct
        self._is_label = np.array([label not in MISSING for label in distinct], dtype=bool)
        is_blank = np.array([bool(_BLANK_NUMBER.fullmatch(label)) for label in distinct], bool)
        self._is_value = self._is_label & ~is_blank
        self._values = values = distinct[self._is_value].tolist()
        self._is_digits = all(value.isdigit() for value in values)
        self._may_be_dates = not (self._is_digits and _NAMES_AN_ID.search(name))
        self._orders = [date_order] if date_order else dates.usual_orders(values)
        self.dates = dates.readings(values, self._orders) if self._may_be_dates else {}
        is_other = self.dates or numerals.are_codes(values) or (is_blank.any() and not values)
        self.numbers = {} if is_other else numerals.readings(values)
        self.doubt: str | None = None
        self.is_ambiguous = False
        self.look_alikes: list[str] = []

    def typed(self, marks: Sequence[str], orders: Sequence[str]) -> pd.Series:
        """Convert the cells, given the decimal `marks` and date `orders` that the file may use."""
        if self.dates:
            likely = [reading for order, reading in self.dates.items() if order in orders]
            agreed = self._agreed(likely or [*self.dates.values()], "date_order", orders)
            return self._text() if agreed is None else self._by_row(agreed, self._is_value)
        # A column of decimal points is never anything else, where one of commas may be lists.
        usable = [m for m in self.numbers if m in marks] or [m for m in self.numbers if m == "."]
        agreed = self._agreed([self.numbers[mark] for mark in usable], "decimal", marks)
        if self._is_digits and (stray := self._stray_date()):  # or 20160231 would make them numbers
            self.doubt = stray
        elif agreed is not None:
            return self._numbers(agreed)
        if {value.lower() for value in self._values} in ({"true"}, {"false"}, {"true", "false"}):
            return self._by_row([value.lower() == "true" for value in self._values], self._is_value)
        self.doubt = self.doubt or self._stray_date()
        return self._text()

    def _agreed(self, readings: Sequence[Any], option: str, choices: Sequence[str]) -> Any:
        """Return the reading if all are the same. If two differ, note the doubt and return None."""
        for other in readings[1:]:
            for place in np.flatnonzero(other != readings[0])[:1]:
                first, second = _shown(readings[0][place]), _shown(other[place])
                flag, allowed = option.replace("_", "-"), " or ".join(map(repr, choices))
                self.is_ambiguous = True
                self.doubt = (
                    f"Column {self.name!r} is ambiguous: {self._values[place]!r} could be {first} "
                    f"or {second}. Settle it with {option}={allowed} in ms.read, or --{flag}."
                )
                return None
        return readings[0] if readings else None

    def _numbers(self, numbers: Any) -> pd.Series:
        order = np.argsort(numbers)
        for place in np.flatnonzero(numbers[order][1:] == numbers[order][:-1])[:1]:
            self.look_alikes = [self._values[twin] for twin in order[place : place + 2]]
        is_whole = self._values and numerals.are_whole(self._values) and abs(numbers).max() < 2**53
        return self._by_row(numbers.astype(np.int64) if is_whole else numbers, self._is_value)

    def _stray_date(self) -> str | None:
        """Return a message about a cell that is not a date, in a column where most cells are."""
        values, leading = self._values[:20_000], self._values[:5]
        if len(values) < 5 or not self._may_be_dates or not re.search(r"\d{4}", "".join(leading)):
            return None
        if not any(dates.as_iso(value, order) for value in leading for order in self._orders):
            return None
        strays = min(([v for v in values if not dates.as_iso(v, o)] for o in self._orders), key=len)
        if not 0 < len(strays) < len(values) / (5 if self._is_digits else 2):
            return None
        return (
            f"Column {self.name!r} is mostly dates, but {strays[0]!r} is not one like the others. "
            "Correct it, or mark it as missing."
        )

    def _text(self) -> pd.Series:
        return self._by_row(self._labels[self._is_label], self._is_label)

    def _by_row(self, values: Any, is_given: Any) -> pd.Series:
        """Expand to the rows the `values` of the labels that are given. The rest are missing."""
        by_label = pd.Series(values, np.flatnonzero(is_given))
        return by_label.reindex(self._codes).reset_index(drop=True)


def _shown(value: Any) -> str:
    return f"{value.day} {value:%B %Y}" if isinstance(value, pd.Timestamp) else f"{value:g}"


def _conventions(readings: Sequence[Mapping[str, Any]]) -> list[str]:
    """List the marks or orders that some column could not have been written without."""
    return sorted({next(iter(possible)) for possible in readings if len(possible) == 1})


def typed_columns(columns: list[Column], separator: str, decimal: str | None) -> list[pd.Series]:
    """Convert each column to dates, numbers, booleans or text, by the whole file's conventions."""
    marks = [decimal] if decimal else _conventions([column.numbers for column in columns])
    if len(marks) == 2 and separator != ";":
        marks = ["."]
    orders = _conventions([column.dates for column in columns])
    orders = orders if len(orders) == 1 else ["dmy", "mdy", "ymd"]
    return [column.typed(marks or _likely_marks(column, separator), orders) for column in columns]


def _likely_marks(column: Column, separator: str) -> list[str]:
    """List the plausible decimal marks, in a file whose every mark has three digits after it."""
    if len(column.numbers) < 2:
        return [".", ","]
    has_points = bool(np.any(column.numbers["."] != np.rint(column.numbers["."])))
    if separator == ";":
        return [".", ","] if has_points else [","]
    return ["."] if has_points else [".", ","]
