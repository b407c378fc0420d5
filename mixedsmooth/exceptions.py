"""Refusals and warnings, and the phrases that their messages share."""

import difflib
from collections.abc import Iterable, Sequence

MAX_DENSE_BYTES = 2 * 1024**3


class InputError(ValueError):
    """The data, formula or options cannot be used.

    The message names the cause, such as the column, term or cluster at fault. This is a kind of
    `ValueError`.
    """


class MixedSmoothWarning(UserWarning):
    """A fit was returned, but something about it needs the user's attention.

    Every warning of the package derives from this one. It is itself issued for aliased columns,
    covariance parameters that the data cannot separate, correlated errors fitted as independent,
    and the like. A fit's warnings are repeated in its summary.
    """


class BoundaryWarning(MixedSmoothWarning):
    """An estimate is at a limit of its range.

    A variance is zero, a correlation is at its bound, a curve is a straight line, or a bandwidth is
    at the end of the range searched. The fit is valid.
    """


class SparseDataWarning(MixedSmoothWarning):
    """There were too few values of t somewhere along a curve.

    A kernel's window was widened, bins were joined, or a value of t lies far from all the rest.
    """


class ConvergenceWarning(MixedSmoothWarning):
    """The estimates did not settle, or rounding error may have reached them.

    If they did not settle, or there is separation, the result's `converged` is false. Otherwise the
    equations are so ill-conditioned that rounding may reach the printed digits.
    """


def suggest(name: object, known: Iterable[object], otherwise: str = "") -> str:
    """Point from a mistyped name to the nearest known one, or say `otherwise`, or list a few."""
    names = [str(item) for item in known]
    by_lower_case = {item.lower(): item for item in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    listed = f"Choose from {enumerate_few(names)}." if names else "There are none to choose from."
    return otherwise or listed


def enumerate_few(names: Sequence[object], most: int = 8) -> str:
    """Quote the first `most` names, and say how many more there are."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def cause_of(error: Exception) -> str:
    """Return the first line of another library's error, or its name if it says nothing."""
    return (str(error).splitlines() or [type(error).__name__])[0]


def require_room(entries: float, what: str, advice: str) -> None:
    """Refuse, before allocating it, a matrix of more than 2 GiB."""
    if 8 * entries > MAX_DENSE_BYTES:
        gibibytes = 8 * entries / 1024**3
        raise InputError(f"{what} would take {gibibytes:,.1f} GiB, past the 2 GiB limit. {advice}")
