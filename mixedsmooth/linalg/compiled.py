"""How the few hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, inline: str = "never") -> F:
    """Compile a function at its first call, to code that releases the GIL.

    The code is kept on disk if anywhere can be written to.
    """
    options = {"nogil": True, "error_model": "numpy", "inline": inline}
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's directory nor the user's cache is writable
        return njit(function, **options)


def inlined(function: F) -> F:
    """Compile a function into the body of each compiled function that calls it."""
    return compiled(function, "always")
