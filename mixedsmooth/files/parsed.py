"""Whether pandas' reading of a long column can stand, by what its ends and its spelling show."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mixedsmooth.arrays import Ints
from mixedsmooth.files.cells import Column
from mixedsmooth.files.dates import YEARS
from mixedsmooth.files.sheet import tidy

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")


def are_iso(cells: list[str]) -> bool:
    """Say whether every cell is a date or time as a compiled parser expects it."""
    return all(map(_ISO.fullmatch, cells))


class Parsed(NamedTuple):
    """The `parts` of one column as pandas read them, and that column's share of a `Spelling`."""

    parts: list[pd.Series]
    is_padded: bool
    has_codes: bool
    has_accents: bool
    lengths: Ints

    def confirmed(self, sample: Column, expected: pd.Series, is_settled: bool) -> pd.Series | None:
        """Return the column if it is like the `expected` values of its sample, and otherwise None.

        Its decimal mark may not be settled. Any look-alikes are added to the sample's.
        """
        if not self.lengths.any():
            return pd.Series(np.nan, range(len(self.lengths)))
        if sample.doubt or not sample.values or self.is_padded:
            return None
        # A part that is all missing has come as floats, whatever the others are.
        filled = [part for part in self.parts if part.dtype.kind != "f" or not part.isna().all()]
        kinds, kind = set(map(infer_dtype, filled)), infer_dtype(expected)
        if {kind, *kinds} <= {"integer", "floating"} and (is_settled or kinds == {"integer"}):
            return self._numbers(pd.concat(self.parts, ignore_index=True), sample)
        if kind == "boolean" and all(part.dtype == bool for part in self.parts):
            return pd.concat(self.parts, ignore_index=True)
        if kinds != {"string"}:
            return None
        text = pd.concat([part.astype(filled[0].dtype) for part in self.parts], ignore_index=True)
        if expected.dtype.kind == "M":
            return self._times(text, sample, expected)
        labels = text.dropna().unique().tolist() if self.has_accents else []
        return text if kind == "string" and labels == [*map(tidy, labels)] else None

    def _numbers(self, numbers: pd.Series, sample: Column) -> pd.Series | None:
        is_exact = np.abs(self.lengths).max() < 16 or -1e15 < numbers.min() <= numbers.max() < 1e15
        if self.has_codes or not is_exact:
            return None
        if numbers.dtype.kind == "f" and not sample.look_alikes:
            sample.look_alikes = self._look_alikes(numbers)
        return numbers

    def _look_alikes(self, numbers: pd.Series) -> list[str]:
        """Return two spellings of one fraction, such as 1.1 and 1.10, if there are any."""
        with_zero = numbers.to_numpy()[self.lengths < 0]
        if not (with_zero > np.floor(with_zero)).any() or self._has_fixed_places(numbers):
            return []
        cells = pd.DataFrame({"value": numbers, "length": np.abs(self.lengths)})
        cells = cells[numbers.isin(with_zero[with_zero > np.floor(with_zero)])].drop_duplicates()
        twins = cells[cells["value"] == cells["value"][cells["value"].duplicated()].min()]
        return [str(value).ljust(length, "0") for value, length in twins[:2].itertuples(False)]

    def _has_fixed_places(self, numbers: pd.Series) -> bool:
        """Say whether every number has as many characters after its whole part."""
        sizes = np.abs(numbers.to_numpy())
        places = np.abs(self.lengths) - np.signbit(numbers.to_numpy())
        for power in range(1, 15):
            places -= (is_larger := sizes >= 10**power)
            if not is_larger.any():
                break
        return bool(np.ptp(places[~np.isnan(sizes)]) == 0)

    def _times(self, text: pd.Series, sample: Column, expected: pd.Series) -> pd.Series | None:
        """Convert ISO times, few of which repeat, if all are possible and like the sample's."""
        lengths = [0, len("NA"), *map(len, sample.values)]
        is_alike = np.isin(np.abs(self.lengths), lengths, kind="table").all()
        if is_alike and are_iso(sample.values):
            with suppress(ValueError):
                try:
                    times = text.astype("timestamp[us][pyarrow]")  # which is ten times as fast
                except (ImportError, TypeError):
                    times = pd.to_datetime(text, format="ISO8601")
                if times.min().year in YEARS and times.max().year in YEARS:
                    return times.astype(expected.dtype)
        return None
