"""Keeping the linear algebra libraries to one thread during a fit.

NumPy, SciPy and CHOLMOD may each bring a pool of threads that spin while they wait. A fit calls
them in turn thousands of times, and the pools then fight for the cores.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The limit belongs to the process, so only the first of nested or concurrent callers sets it.
_claim = threading.Lock()


@cache
def _pools() -> tuple[Any, list[Any]]:
    controller = ThreadpoolController()
    openmp = [pool.dynlib for pool in controller.select(user_api="openmp").lib_controllers]
    usable = [library for library in openmp if hasattr(library, "omp_set_max_active_levels")]
    return controller.select(user_api="blas"), usable


@contextmanager
def one_thread() -> Iterator[None]:
    with ExitStack() as undo:
        if _claim.acquire(blocking=False):
            undo.callback(_claim.release)
            blas, openmp = _pools()
            undo.enter_context(blas.limit(limits=1))
            for library in openmp:  # CHOLMOD overrides a limit on the number of OpenMP threads
                levels = library.omp_get_max_active_levels()
                undo.callback(library.omp_set_max_active_levels, levels)
                library.omp_set_max_active_levels(0)
        yield
