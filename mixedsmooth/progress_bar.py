"""The progress bar. Code at any depth reports to it, and nothing happens unless one is showing."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from mixedsmooth.exceptions import InputError

T = TypeVar("T")

_DELAY = 2.0  # seconds
# A fit cannot know how many steps it will need, so it counts them.
_COUNTING = "{desc}: step {n} [{elapsed}]"
_FILLING = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}<{remaining}]"

_bar: ContextVar[Any] = ContextVar("bar", default=None)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def showing(progress: object) -> Iterator[None]:
    """Show the bar during the block, if `progress` asks for it.

    True shows it at once. "auto" shows it after a wait, and only at a terminal or in a notebook.
    """
    if not (isinstance(progress, bool) or (isinstance(progress, str) and progress == "auto")):
        raise InputError(f"progress must be 'auto', True or False, not {progress!r:.60}.")
    if not progress or (progress == "auto" and not _is_watched()):
        yield
        return
    from tqdm import tqdm

    delay = 0.0 if progress is True else _DELAY
    with tqdm(desc="Fitting", bar_format=_COUNTING, delay=delay, leave=False, miniters=0) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def tick() -> None:
    """Count one more factorisation or pass over the data. A bar that is filling is only redrawn."""
    if (bar := _bar.get()) is not None:
        bar.update(1 if bar.total is None else 0)


def counted(items: Iterable[T], total: int, what: str) -> Iterator[T]:
    """Yield the items, which fill the bar unless some outer loop is filling it."""
    if (bar := _bar.get()) is None or bar.total is not None:
        yield from items
        return
    before = bar.desc, bar.total, bar.n, bar.last_print_n, bar.bar_format
    bar.desc, bar.total, bar.n, bar.last_print_n, bar.bar_format = what, total, 0, 0, _FILLING
    try:
        bar.update(0)
        for item in items:
            yield item
            bar.update()
    finally:
        bar.desc, bar.total, bar.n, bar.last_print_n, bar.bar_format = before
