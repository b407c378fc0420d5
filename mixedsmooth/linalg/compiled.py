"""How the few hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, inline: str = "never") -> F:
    """At its first call, and kept on disk if anywhere can be written to. It releases the GIL."""
    options = {"nogil": True, "error_model": "numpy", "inline": inline}
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's directory nor the user's cache is writable
        return njit(function, **options)


def inlined(function: F) -> F:
    return compiled(function, "always")
