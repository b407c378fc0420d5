"""Ignoring another library's warnings, in this thread alone.

`warnings.catch_warnings` swaps the whole process's filters, so two threads that overlap in it leave
each other's behind.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_ignored: ContextVar[tuple[type[Warning], ...]] = ContextVar("ignored", default=())


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _ignored.get())


class _Ignored(Warning, metaclass=_ByThread):
    """A category that matches whatever the current thread ignores, and so nothing in the others."""


@contextmanager
def ignoring(*categories: type[Warning]) -> Iterator[None]:
    """Ignore warnings of those categories that this thread issues during the block."""
    filters: Any = warnings.filters
    entry, token = ("ignore", None, _Ignored, None, 0), _ignored.set(_ignored.get() + categories)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _ignored.reset(token)
        with suppress(ValueError):  # another thread may have reset the filters
            filters.remove(entry)
