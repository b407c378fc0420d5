"""Keeping the linear algebra libraries to one thread while their matrices are small.

NumPy, SciPy and CHOLMOD may each bring a pool of threads that spin while they wait. A fit calls
them in turn thousands of times, and the pools then fight for the cores.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: dict[int, list[int]] = {}  # by Python thread, the OpenMP settings to give back
_blas_limit: Any = None


@cache
def _pools() -> tuple[Any, list[Any]]:
    controller = ThreadpoolController()
    openmp = [pool.dynlib for pool in controller.select(user_api="openmp").lib_controllers]
    usable = [library for library in openmp if hasattr(library, "omp_set_max_active_levels")]
    return controller.select(user_api="blas"), usable


def _hold() -> None:
    global _blas_limit
    blas, openmp = _pools()
    with _lock:
        if not _holders:  # the limit belongs to the process, so concurrent fits share it
            _blas_limit = blas.limit(limits=1)
        _holders[threading.get_ident()] = [lib.omp_get_max_active_levels() for lib in openmp]
    for library in openmp:
        library.omp_set_max_active_levels(0)  # CHOLMOD overrides a limit on the thread count


def _release() -> None:
    with _lock:
        for library, levels in zip(_pools()[1], _holders.pop(threading.get_ident()), strict=True):
            library.omp_set_max_active_levels(levels)
        if not _holders:
            _blas_limit.restore_original_limits()


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Within it the libraries use one thread or, if that is not `wanted`, their own settings."""
    if wanted == (threading.get_ident() in _holders):
        yield
        return
    (_hold if wanted else _release)()
    try:
        yield
    finally:
        (_release if wanted else _hold)()
