"""How the few hot loops are compiled."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.extending import is_jitted

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, inline: str = "never") -> F:
    """Compile a function at its first call, to code that releases the GIL.

    The code is kept on disk if anywhere can be written to.
    """
    options = {"nogil": True, "error_model": "numpy", "inline": inline}
    function.__qualname__ += _stamp(function.__globals__)
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's directory nor the user's cache is writable
        return njit(function, **options)


def inlined(function: F) -> F:
    """Compile a function into the body of each compiled function that calls it."""
    return compiled(function, "always")


def _stamp(names: dict[str, Any]) -> str:
    """Return a digest of the other files whose compiled functions a module has imported.

    Numba names its stored code after the function, and watches only that function's own file.
    """
    functions = [value.py_func for value in names.values() if is_jitted(value)]
    paths = sorted({f.__code__.co_filename for f in functions if f.__globals__ is not names})
    return "".join(map(_digest, paths))


@cache
def _digest(path: str) -> str:
    try:
        return f"_{zlib.crc32(Path(path).read_bytes()):08x}"
    except OSError:  # with no source, nothing is stored either
        return ""
