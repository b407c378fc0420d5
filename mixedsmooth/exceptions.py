"""Refusals and warnings, and the phrases that their messages share."""

import difflib
from collections.abc import Iterable, Sequence

MAX_DENSE_BYTES = 2 * 1024**3


class InputError(ValueError):
    """The data, formula or options cannot be used. The message names the cause."""


class MixedSmoothWarning(UserWarning):
    """A fit was returned, but something about it needs the user's attention."""


class BoundaryWarning(MixedSmoothWarning):
    """An estimate is at a limit: a zero variance, a correlation at its bound, a straight line."""


class SparseDataWarning(MixedSmoothWarning):
    """A window was widened, or bins were joined, where there were too few values of t."""


class ConvergenceWarning(MixedSmoothWarning):
    """The estimates did not settle, or rounding error may have reached them."""


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence pointing from a mistyped name to the nearest known one, or listing a few."""
    names = [str(item) for item in known]
    by_lower_case = {item.lower(): item for item in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {enumerate_few(names)}." if names else "There are none to choose from."


def enumerate_few(names: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def require_room(entries: float, what: str, advice: str) -> None:
    """Refuse, before allocating it, a matrix of more than 2 GiB."""
    if 8 * entries > MAX_DENSE_BYTES:
        raise InputError(
            f"{what} would take {8 * entries / 1024**3:,.1f} GiB, past the 2 GiB limit. {advice}"
        )
