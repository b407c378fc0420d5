"""The levels of a fixed factor, and text that would become one by accident."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C, ContrastsRegistry

from mixedsmooth.data.columns import is_labels, parse_numbers, remedy_for_text
from mixedsmooth.data.table import Table, Values
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.files import dates
from mixedsmooth.records import Recorded

MOST_LEVELS = 2_000
_FEW_LEVELS = 12  # of text that could as well be numbers
# A number with a decimal comma, a currency or a unit; or a date or time that was not read as one.
_DRESSED_NUMBER = r"[-+<>$€£¥ ]*\d[\d.,/: ]*(%|[$€£¥]| [^\W\d][\w/]{0,6})?"
_LIKE_A_DATE = r"\d{4}-\d\d-\d\d.*"


def is_factor(values: Values) -> bool:
    """Say whether an operand's values are levels."""
    return values.coding is not None or (values.data.ndim == 1 and is_labels(values.data))


class Factor(Recorded, kind="factor"):
    """The `levels` of the operand `name`, as the fit's rows fix them. It may be one `column`'s."""

    recorded = ("name", "column", "levels", "_known")  # a saved fit holds its coding as a matrix

    def __init__(self, name: str, column: str | None, values: Values) -> None:
        self.name, self.column, coding = name, column, dict(values.coding or {})
        if values.data.ndim > 1 or values.data.hasnans:
            raise InputError(f"{name} must give one level for each row, and none undefined.")
        seen = values.data.astype("category").cat.remove_unused_categories().cat.categories.tolist()
        listed = coding.pop("levels", None)
        self.levels: Any = seen if listed is None else listed
        if len(self.levels) > MOST_LEVELS:
            return  # its term is refused
        if coding.pop("drops_unused", False):  # R's factor() takes "1" and 1 for one level
            by_text = {str(level): level for level in seen}
            listed = [level if level in seen else by_text.get(str(level)) for level in self.levels]
            self.levels = [level for level in listed if level is not None]
        self.levels = list(self.levels)
        if "first" in coding:
            self.levels.insert(0, self.levels.pop(self._place_of(coding.pop("first"))))
        if unlisted := [level for level in seen if level not in self.levels]:
            raise InputError(
                f"{name} has a level that is not in its coding: {enumerate_few(unlisted)}. List "
                "it, or drop those rows."
            )
        for level in (level for level in self.levels if str(level).startswith("__")):
            raise InputError(f"{name} has the level {level!r}. Rename it to begin with no '__'.")
        self._known, self._coding = seen if column else self.levels, coding

    @property
    def entries_in_a_row(self) -> int:
        """About how many of its columns are not zero in a row."""
        contrasts = self._coding.get("contrasts")
        kind = contrasts if isinstance(contrasts, type) else type(contrasts)
        is_sparse = issubclass(
            kind, type(None) | ContrastsRegistry.treatment | ContrastsRegistry.sum
        )
        return 1 if is_sparse else len(self.levels)

    def ordered(self, values: Values) -> pd.Series:
        """Return values as a categorical column with these levels, refusing any other level."""
        codes, distinct = pd.factorize(values.data, use_na_sentinel=False)
        places, known = {level: k for k, level in enumerate(self.levels)}, set(self._known)
        if unseen := [level for level in distinct.tolist() if level not in known]:
            subject = f"Column {self.column!r}" if self.column else self.name
            raise InputError(
                f"{subject} has a level that the fit never saw: {unseen[0]!r}. Drop or "
                f"recode those rows. The fit knows {enumerate_few(self._known)}."
            )
        codes = np.array([places[level] for level in distinct.tolist()])[codes]
        return pd.Series(pd.Categorical.from_codes(codes, self.levels))

    def coded(self, values: Values) -> Any:
        """Return values in the form from which formulaic makes their columns."""
        column = self.ordered(values)
        return C(column, levels=self.levels, **self._coding) if self._coding else column

    def _place_of(self, reference: Any) -> int:
        """Return the place of `relevel`'s level. To R, a number is itself a place, from 1."""
        labels = [str(level) for level in self.levels]
        is_place = isinstance(reference, int) and 1 <= reference <= len(labels)
        if str(reference) not in labels and not is_place:
            raise InputError(
                f"{self.name} has no level {reference!r}. Choose from {enumerate_few(labels)}."
            )
        place = labels.index(str(reference)) if str(reference) in labels else reference - 1
        if is_place and place != reference - 1:
            raise InputError(
                f"In {self.name}, {reference} could be a level or, as in R, a level's place. Quote "
                f"the level: ref='{reference}' or ref={labels[reference - 1]!r}."
            )
        return place


def doubt_about_text(table: Table, name: str) -> str | None:
    """Refuse text that is plainly numbers or dates. If it only may be, return a warning."""
    if name in table.declared:
        return None
    column, advice = table[name], f"If it is a factor, write C({name})."
    levels, is_number = column.cat.categories.astype(str), np.isfinite(parse_numbers(column))
    words = column[~is_number].astype(str).unique().tolist()
    count = len(levels) - len(words)  # of distinct numbers
    if not words:  # a row of units is dropped for its other gaps, but leaves the column as text
        dropped = pd.Series(table.dropped_labels.get(name, []), dtype="category")
        words = dropped[np.isnan(parse_numbers(dropped))].astype(str).tolist()
    if words and (is_number.mean() > 0.5 or count > max(len(words), 2)):
        raise InputError(
            f"Column {name!r} is mostly numbers, but also holds the text "
            f"{enumerate_few(words, 4)}. {remedy_for_text(words[0])} {advice}"
        )
    if not words and len(padded := levels[levels.str.fullmatch(r"0\d+")]):
        raise InputError(
            f"Column {name!r} holds text with leading zeros, as in {padded[0]!r}. "
            f"For a slope, write I({name}.astype(float)). {advice}"
        )
    if not words and len(levels) > _FEW_LEVELS:
        raise InputError(
            f"Column {name!r} holds numbers as text. Convert it with pd.to_numeric, or look "
            f"for a row of its file that is not data. {advice}"
        )
    if not words:
        return None
    sample = pd.Index(words[:MOST_LEVELS], dtype=str)
    is_date = sample.str.fullmatch(_LIKE_A_DATE) | [dates.is_date(word) for word in sample]
    has_commas = sample.str.fullmatch(r"[-+]?[\d.]*,\d+")
    dressed = sample[is_date | sample.str.fullmatch(_DRESSED_NUMBER)]
    is_mostly = len(dressed) + count > min(len(levels), len(sample) + count) / 2
    if len(dressed) and ((len(levels) > _FEW_LEVELS and is_mostly) or has_commas.all()):
        raise InputError(
            f"Column {name!r} holds text such as {enumerate_few(dressed.tolist(), 4)}, which looks "
            f"like a number or a date. {remedy_for_text(dressed[0])} {advice}"
        )
    if is_date.mean() > 0.5 or count > 1 or (count and len(dressed)):
        return (
            f"Column {name!r} is fitted as a factor, because it holds the text "
            f"{enumerate_few(words, 4)}. {remedy_for_text(words[0])} {advice}"
        )
    return None
