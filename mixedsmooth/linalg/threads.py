"""Keeping the linear algebra libraries to one thread while their matrices are small.

NumPy, SciPy and CHOLMOD may each bring a pool of threads that spin while they wait. A fit calls
them in turn thousands of times, and the pools then fight for the cores.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The limit belongs to the process, so of several concurrent fits only the first sets it.
_claim = threading.Lock()
_this_thread = threading.local()


@cache
def _pools() -> tuple[Any, list[Any]]:
    controller = ThreadpoolController()
    openmp = [pool.dynlib for pool in controller.select(user_api="openmp").lib_controllers]
    usable = [library for library in openmp if hasattr(library, "omp_set_max_active_levels")]
    return controller.select(user_api="blas"), usable


def _limit() -> None:
    if _claim.acquire(blocking=False):
        _this_thread.undo = undo = ExitStack()
        undo.callback(_claim.release)
        blas, openmp = _pools()
        undo.enter_context(blas.limit(limits=1))
        for library in openmp:  # CHOLMOD overrides a limit on the number of OpenMP threads
            undo.callback(library.omp_set_max_active_levels, library.omp_get_max_active_levels())
            library.omp_set_max_active_levels(0)


def _lift() -> None:
    if undo := vars(_this_thread).pop("undo", None):
        undo.close()


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Within it the libraries use one thread or, if that is not `wanted`, their own settings."""
    if wanted == hasattr(_this_thread, "undo"):
        yield
        return
    try:
        (_limit if wanted else _lift)()
        yield
    finally:
        (_lift if wanted else _limit)()
