"""How the few hot loops are compiled."""

import sys
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.core import event
from numba.extending import is_jitted

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, inline: str = "never") -> F:
    """Compile a function at its first call, to code that releases the GIL.

    The code is kept on disk if anywhere can be written to.
    """
    options = {"nogil": True, "error_model": "numpy", "inline": inline}
    function.__qualname__ += _stamp(function.__globals__)
    try:
        dispatcher = njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's directory nor the user's cache is writable
        dispatcher = njit(function, **options)
    if is_jitted(dispatcher):  # as it is unless NUMBA_DISABLE_JIT is set
        dispatcher.compile = partial(_despite_the_cache, dispatcher.compile)
    return dispatcher


def _despite_the_cache(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Compile even if the code cannot be stored, as on a full disk."""
    try:
        return compile_for(signature)
    except OSError:  # Numba holds the code before it tries to store it, and so now finds it
        return compile_for(signature)


class _Announcer(event.Listener):
    """Says once, at a terminal, that our loops are being compiled. Loading them is no event."""

    has_spoken = False

    def on_start(self, happening: Any) -> None:
        is_ours = str(happening.data["dispatcher"].py_func.__module__).startswith("mixedsmooth.")
        if is_ours and not self.has_spoken and sys.stderr and sys.stderr.isatty():
            self.has_spoken = True
            from tqdm import tqdm  # which keeps the line clear of any bar

            tqdm.write("mixedsmooth: compiling, which only a first run needs...", sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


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
