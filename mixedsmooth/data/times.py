"""Dates and durations, which a model counts in days."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.records import RecordedArguments

ISO_DATE = r"\d{4}-\d\d-\d\d([ T].+)?"
_DAY = pd.Timedelta(days=1)
_WITH_ZONE = r"\d{4}-\d\d-\d\d[ T].*[-+Z].*"


def iso_dates(text: pd.Series) -> pd.Series:
    """Convert ISO 8601 text to dates. Offsets that differ, as across a clock change, give UTC."""
    present = text.dropna()
    has_zone = present.str.fullmatch(_WITH_ZONE).astype(bool)
    require_one_kind(present, has_zone)
    offsets = present[has_zone].str.extract(r"(Z|[-+][\d:]+)\s*$", expand=False)
    return pd.to_datetime(text, format="ISO8601", utc=offsets.nunique() > 1)


def require_one_kind(times: pd.Series, has_zone: pd.Series) -> None:
    """Refuse times of which only some have a zone, since the others could be in any."""
    if has_zone.any() and not has_zone.all():
        raise InputError(
            f"Column {times.name!r} has times with a zone, such as {times[has_zone].iloc[0]}, and "
            f"times with none, such as {times[~has_zone].iloc[0]}. Give a zone to all or to none."
        )


@dataclass(frozen=True)
class Clock(RecordedArguments, kind="clock"):
    """The conversion of dates or durations to elapsed days, and back."""

    recorded = ("origin",)
    origin: Any  # the earliest date, or a zero duration

    @classmethod
    def for_each(cls, columns: Mapping[str, pd.Series]) -> dict[str, "Clock | None"]:
        """Return a clock for each column of dates or durations, and None for the others.

        Dates share one origin, so that a formula can subtract one column from another.
        """
        dates = [column for column in columns.values() if column.dtype.kind == "M"]
        starts = [pd.to_datetime(column.min(), utc=True) for column in dates]
        clocks: dict[str, Clock | None] = dict.fromkeys(columns)
        for name, column in columns.items():
            if column.dtype.kind == "M":
                clocks[name] = cls(min(starts).tz_convert(column.dt.tz))
            elif column.dtype.kind == "m":
                clocks[name] = cls(pd.Timedelta(0))
        return clocks

    def days(self, column: pd.Series) -> Floats:
        """Return the days since the origin."""
        return ((self.read(column) - self.origin) / _DAY).to_numpy(dtype=float, copy=True)

    def read(self, column: pd.Series) -> pd.Series:
        """Return a column as dates or durations, refusing one of another kind than the fit's."""
        dated = isinstance(self.origin, pd.Timestamp)
        wanted = "dates" if dated else "durations"
        if isinstance(column.dtype, pd.CategoricalDtype):
            try:
                text = column.astype(str).where(column.notna())
                column = iso_dates(text) if dated else pd.to_timedelta(text)
            except InputError:
                raise
            except ValueError as error:
                example = "2020-03-31" if dated else "'3 days'"
                raise InputError(
                    f"{column.name!r} must hold {wanted}, or text such as {example} in every row."
                ) from error
        if column.dtype.kind != ("M" if dated else "m"):
            raise InputError(f"{column.name!r} held {wanted} in the fit, so it must here too.")
        if dated and (column.dt.tz is None) != (self.origin.tz is None):
            zone = "no time zone" if self.origin.tz is None else f"the time zone {self.origin.tz}"
            raise InputError(f"{column.name!r} had {zone} in the fit. Give these dates the same.")
        return column

    def display(self, days: Floats) -> pd.Index:
        """Turn elapsed days back into dates or durations."""
        return self.origin + pd.to_timedelta(days, unit="D").round("us")
