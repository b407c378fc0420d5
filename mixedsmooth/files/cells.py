"""From columns of text to a frame. One column can show how another spells its numbers or dates."""

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.exceptions import enumerate_few
from mixedsmooth.files import dates, numerals
from mixedsmooth.files.sheet import MISSING, tidy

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
    notes : list of str
        After `typed`, what it converted.
    gaps : list of str
        Its spellings of a missing value.
    """

    def __init__(self, name: str, cells: pd.Series, date_order: str | None) -> None:
        self.name = name
        codes, raw = pd.factorize(cells.fillna(""))
        places, distinct = pd.factorize(np.array([*map(tidy, raw.tolist())], dtype=object))
        self._codes, self._labels = places[codes], distinct
        self._is_label = np.array([label not in MISSING for label in distinct], dtype=bool)
        is_blank = np.array([bool(_BLANK_NUMBER.fullmatch(label)) for label in distinct], bool)
        self._is_value = self._is_label & ~is_blank
        self.values = values = distinct[self._is_value].tolist()
        self._is_digits = all(value.isdigit() for value in values)
        self._may_be_dates = not (self._is_digits and _NAMES_AN_ID.search(name))
        self._orders = [date_order] if date_order else dates.usual_orders(values)
        self.dates = dates.readings(values, self._orders) if self._may_be_dates else {}
        is_other = self.dates or numerals.are_codes(values) or (is_blank.any() and not values)
        self.numbers = {} if is_other else numerals.readings(values)
        self.doubt: str | None = None
        self.is_ambiguous = False
        self.look_alikes: list[str] = []
        self.notes: list[str] = []
        self.gaps = sorted(distinct[~self._is_value])

    def typed(self, marks: Sequence[str], orders: Sequence[str]) -> pd.Series:
        """Convert the cells, given the decimal `marks` and date `orders` that the file may use."""
        if self.dates:
            likely = [reading for order, reading in self.dates.items() if order in orders]
            agreed = self._agreed(likely or [*self.dates.values()], "date_order", orders)
            if agreed is not None and not re.match(r"\d{4}-\d\d-\d\d", self.values[0]):
                self._note("dates", self.values[0], _shown(agreed[0]))
            return self._text() if agreed is None else self._converted(agreed)
        agreed = self._agreed([self.numbers[mark] for mark in self.usable(marks)], "decimal", marks)
        if self._is_digits and (stray := self._stray_date()):  # or 20160231 would make them numbers
            self.doubt = stray
        elif agreed is not None:
            return self._numbers(agreed)
        if {value.lower() for value in self.values} in ({"true"}, {"false"}, {"true", "false"}):
            return self._converted([value.lower() == "true" for value in self.values])
        self.doubt = self.doubt or self._stray_date()
        return self._text()

    def usable(self, marks: Sequence[str]) -> list[str]:
        """List those of the file's decimal `marks` under which every cell is a number."""
        # A column of decimal points is never anything else, where one of commas may be lists.
        return [m for m in self.numbers if m in marks] or [m for m in self.numbers if m == "."]

    def _note(self, kind: str, cell: str, value: str) -> None:
        self.notes.append(f"Column {self.name!r} was read as {kind}, with {cell!r} as {value}.")

    def _converted(self, values: Any) -> pd.Series:
        if unusual := [gap for gap in self.gaps if gap not in ("", "NA")]:
            self.notes.append(f"In column {self.name!r}, {enumerate_few(unusual)} is missing.")
        return self._by_row(values, self._is_value)

    def _agreed(self, readings: Sequence[Any], option: str, choices: Sequence[str]) -> Any:
        """Return the reading if all are the same. If two differ, note the doubt and return None."""
        for other in readings[1:]:
            for place in np.flatnonzero(other != readings[0])[:1]:
                first, second = _shown(readings[0][place]), _shown(other[place])
                flag, allowed = option.replace("_", "-"), " or ".join(map(repr, choices))
                self.is_ambiguous = True
                self.doubt = (
                    f"Column {self.name!r} is ambiguous: {self.values[place]!r} could be {first} "
                    f"or {second}. Settle it with {option}={allowed} in ms.read, or --{flag}."
                )
                return None
        return readings[0] if readings else None

    def _numbers(self, numbers: Any) -> pd.Series:
        order = np.argsort(numbers)
        for place in np.flatnonzero(numbers[order][1:] == numbers[order][:-1])[:1]:
            self.look_alikes = [self.values[twin] for twin in order[place : place + 2]]
        is_whole = self.values and numerals.are_whole(self.values) and abs(numbers).max() < 2**53
        pairs = zip(self.values, numbers.tolist(), strict=True)
        for cell, number in islice((pair for pair in pairs if not numerals.is_plain(*pair)), 1):
            self._note("numbers", cell, f"{number:.15g}")
        return self._converted(numbers.astype(np.int64) if is_whole else numbers)

    def _stray_date(self) -> str | None:
        """Return a message about a cell that is not a date, in a column where most cells are."""
        values, leading = self.values[:20_000], self.values[:5]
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
        by_label = pd.Series(values, np.flatnonzero(is_given)).reindex(range(len(is_given)))
        return pd.Series(by_label.array.take(self._codes), dtype=by_label.dtype)


def _shown(value: Any) -> str:
    return f"{value.day} {value:%B %Y}" if isinstance(value, pd.Timestamp) else f"{value:g}"


def _conventions(readings: Sequence[Mapping[str, Any]]) -> list[str]:
    """List the marks or orders that some column could not have been written without."""
    return sorted({next(iter(possible)) for possible in readings if len(possible) == 1})


def marks_of(columns: Sequence[Column], separator: str, decimal: str | None) -> list[list[str]]:
    """List the decimal marks that each column may use, by the whole file's conventions."""
    marks = [decimal] if decimal else _conventions([column.numbers for column in columns])
    if len(marks) == 2 and separator != ";":
        marks = ["."]
    return [marks or _likely_marks(column, separator) for column in columns]


def orders_of(columns: Sequence[Column]) -> list[str]:
    """List the orders of day, month and year that the file may use."""
    orders = _conventions([column.dates for column in columns])
    return orders if len(orders) == 1 else list(dates.ORDERS)


def _likely_marks(column: Column, separator: str) -> list[str]:
    """List the plausible decimal marks, in a file whose every mark has three digits after it."""
    if len(column.numbers) < 2:
        return [".", ","]
    has_points = bool(np.any(column.numbers["."] != np.rint(column.numbers["."])))
    if separator == ";":
        return [".", ","] if has_points else [","]
    return ["."] if has_points else [".", ","]
