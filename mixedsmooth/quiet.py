"""Ignoring or collecting warnings, in this thread alone.

`warnings.catch_warnings` swaps the whole process's filters, so two threads that overlap in it leave
each other's behind.
"""

import threading
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from mixedsmooth.exceptions import MixedSmoothWarning

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_ignored: ContextVar[tuple[type[Warning], ...]] = ContextVar("ignored", default=())


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _ignored.get())


class _Ignored(Warning, metaclass=_ByThread):
    """A category that matches whatever the current thread ignores, and so nothing in the others."""


@contextmanager
def ignoring(*categories: type[Warning]) -> Iterator[None]:
    """Ignore warnings of those categories that this thread issues during the block."""
    entry = ("ignore", None, _Ignored, None, 0)
    with keeping_filters():  # or a thread that began meanwhile would put this entry back
        filters: Any = warnings.filters
        token = _ignored.set(_ignored.get() + categories)
        filters.insert(0, entry)
        try:
            yield
        finally:
            _ignored.reset(token)
            with suppress(ValueError):  # another thread may have reset the filters
                filters.remove(entry)


def warn(message: str, stacklevel: int) -> None:
    """Issue a `MixedSmoothWarning`, unless this thread is `collecting` them."""
    if (collected := _collected.get()) is None:
        warnings.warn(message, MixedSmoothWarning, stacklevel=stacklevel + 1)
    else:
        collected.append(message)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather the messages that this thread gives to `warn` during the block."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


class _Overlap:
    """How many threads are in `keeping_filters`, and the filters before the first came in."""

    lock, inside, has_overlapped = threading.Lock(), Counter[int](), False
    filters: Any = None
    entries: Sequence[Any] = ()


@contextmanager
def keeping_filters() -> Iterator[None]:
    """Put the filters back if other threads were in such a block too, once the last has left.

    pandas and SciPy use `catch_warnings` within the most ordinary calls.
    """
    thread = threading.get_ident()
    with _Overlap.lock:
        if not _Overlap.inside:
            _Overlap.filters, _Overlap.entries = warnings.filters, list(warnings.filters)
        _Overlap.inside[thread] += 1
        _Overlap.has_overlapped |= len(_Overlap.inside) > 1
    try:
        yield
    finally:
        with _Overlap.lock:
            _Overlap.inside -= Counter([thread])
            if _Overlap.has_overlapped and not _Overlap.inside:
                _Overlap.filters[:], _Overlap.has_overlapped = _Overlap.entries, False
                warnings.filters = _Overlap.filters
