"""Dates in their usual spellings, with or without a time of day."""

import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile
from typing import Any

import pandas as pd

ORDERS = ("dmy", "mdy", "ymd")
YEARS = range(1701, 2250)  # any other is a slip, or stands for a missing date
_MONTHS = "january february march april may june july august september october november december"
# A month's name may be whole, or cut to three or four letters.
_MONTH_OF = {name[:cut]: k for k, name in enumerate(_MONTHS.split(), 1) for cut in (3, 4, None)}
_TIME = re.compile(
    r"(?:,? +|T|:)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(Z|UTC|GMT|[-+]\d\d:?\d\d)?$",
    re.IGNORECASE | re.ASCII,
)
_DIGITS = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})", re.ASCII)
_PACKED = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)", re.ASCII)
_MONTH = re.compile(r"((?:19|20)\d\d)-(\d\d)", re.ASCII)
_NAMED = re.compile(r"(\d{1,4}|[a-z]{3,9})[-/., ]*(\d\d?(?!\d)|[a-z]{3,9})[-/., ]*(\d{1,4})")
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+|(?<=\d)(st|nd|rd|th)\b|\bof\b")


def _iso(year: str, month: int, day: str) -> str | None:
    """Return the ISO date, or None. A two-digit year is the latest that is not in the future."""
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    number, now = int(year), datetime.date.today().year
    number = now - (now - number) % 100 if len(year) == 2 else number
    try:
        return datetime.date(number, month, int(day)).isoformat() if number in YEARS else None
    except ValueError:
        return None


@lru_cache(maxsize=2**14)
def _day(text: str, order: str) -> str | None:
    if match := _PACKED.fullmatch(text):
        return _iso(match[1], int(match[2]), match[3])
    if match := _MONTH.fullmatch(text):
        return _iso(match[1], int(match[2]), "1")
    if match := _DIGITS.fullmatch(text):
        parts = dict(zip("ymd" if len(match[1]) > 2 else order, match.group(1, 3, 4), strict=True))
        return _iso(parts["y"], int(parts["m"]), parts["d"])
    if not (text.isascii() and (match := _NAMED.fullmatch(_FILLER.sub("", text.lower())))):
        return None
    months = [_MONTH_OF[part] for part in match.groups() if part in _MONTH_OF]
    numbers = [part for part in match.groups() if part.isdigit()]
    if len(months) != 1 or len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) > 2 else numbers
    return _iso(year, months[0], day)


def as_iso(cell: str, order: str) -> str | None:
    """Return the cell in ISO 8601, or None unless it is a date with its parts in that order."""
    if len(cell) > 60:
        return None
    if not (time := _TIME.search(cell)):
        return _day(cell, order)
    hour, half, zone = int(time[1]), (time[4] or "").lower(), time[5] or ""
    if not (day := _day(cell[: time.start()], order)):
        return None
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "pm" else 0)
    seconds = (time[3] or "00").replace(",", ".")
    return f"{day}T{hour:02}:{time[2]}:{seconds}{'Z' if zone.isalpha() else zone}"


def is_date(cell: str) -> bool:
    """Say whether the cell is a date, with its day or its month first if that is in doubt."""
    return bool(as_iso(cell, "dmy") or as_iso(cell, "mdy"))


def usual_orders(cells: Sequence[str]) -> Sequence[str]:
    """List the orders in which dates with these separators are written.

    Nobody puts the month first between dots, or a short year first between slashes.
    """
    marks = {match[2] for match in map(_DIGITS.match, cells[:1000]) if match}
    return ORDERS[:1] if marks == {"."} else ORDERS if "-" in marks else ORDERS[:2]


def readings(cells: Sequence[str], orders: Sequence[str]) -> dict[str, pd.Index]:
    """Return the dates under each of the `orders` that makes every cell a date."""
    if all(_MONTH.fullmatch(cell) and (int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in cells):
        return {}  # seasons, such as 2010-11
    by_order = {}
    for order in orders:
        texts: list[Any] = list(takewhile(bool, (as_iso(cell, order) for cell in cells)))
        zoned = {bool(re.search("T.*[-+Z]", text)) for text in texts}
        if len(texts) == len(cells) and len(zoned) == 1:
            dates = pd.to_datetime(texts, format="ISO8601", utc=zoned.pop(), errors="coerce")
            if not dates.hasnans:
                by_order[order] = dates
    return by_order
