"""Sharing passes over the data among the cores, and keeping the linear algebra libraries to one.

NumPy, SciPy and CHOLMOD may each bring a pool of threads that spin while they wait. A fit calls
them in turn thousands of times, and the pools then fight for the cores.

The parcels and the order of their sums do not depend on the number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from itertools import chain, pairwise
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from mixedsmooth.arrays import Ints
from mixedsmooth.quiet import keeping_filters

T = TypeVar("T")
U = TypeVar("U")

# A parcel's rows repay the start of a thread, and take so short a time that Ctrl-C is prompt.
_FEWEST_ROWS, _MOST_ROWS = 8_000, 60_000
_LIGHT_ROWS = 12_000  # whose work still fits in the cache
_LARGE_MATRIX = 1_000

# The limit belongs to the process, so one thread at a time changes it, and that one puts it back.
_claim = threading.RLock()
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@cache
def _pools() -> tuple[Any, list[Any]]:
    """Return the controller of the BLAS thread pools, and the OpenMP libraries that can be held."""
    controller = ThreadpoolController()
    openmp = [pool.dynlib for pool in controller.select(user_api="openmp").lib_controllers]
    usable = [library for library in openmp if hasattr(library, "omp_set_max_active_levels")]
    return controller.select(user_api="blas"), usable


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS and OpenMP to one thread during the block, whose passes share one pool."""
    with ExitStack() as undo:
        if _pool.get() is None:  # a pool that outlived the block would hang in a forked child
            pool = ThreadPoolExecutor(max(thread_count() - 1, 1))
            undo.enter_context(keeping_filters())
            undo.callback(pool.shutdown, cancel_futures=True)
            undo.callback(_pool.reset, _pool.set(pool))
            if undo.enter_context(_blas_threads(1)):
                for library in _pools()[1]:  # CHOLMOD overrides a limit on their number
                    levels = library.omp_get_max_active_levels()
                    undo.callback(library.omp_set_max_active_levels, levels)
                    library.omp_set_max_active_levels(0)
        yield


@contextmanager
def _blas_threads(count: int) -> Iterator[bool]:
    """Give BLAS that many threads unless another of ours has set them, and say whether it did."""
    with ExitStack() as undo:
        if is_ours := _claim.acquire(blocking=False):
            undo.callback(_claim.release)
            undo.enter_context(_pools()[0].limit(limits=count))
        yield is_ours


def thread_count() -> int:
    """Count the cores, or read OMP_NUM_THREADS, which joblib and Dask set in their workers."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdecimal() and int(limit):
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parcels(rows: Sequence[int] | Any, overhead: int = 0) -> list[slice]:
    """Cut items with these numbers of `rows` into runs, each a task of at least `overhead` rows.

    The runs do not depend on the number of threads, so neither does the order of any sum.
    """
    if len(rows) < 2:
        return [slice(0, 1)] * len(rows)
    totals = np.cumsum(rows)
    if totals[-1] < 2 * max(_FEWEST_ROWS, overhead):
        return [slice(0, len(totals))]
    each = max(min(totals[-1] // 8, _MOST_ROWS), _FEWEST_ROWS, overhead)
    stops = np.searchsorted(totals, np.linspace(0, totals[-1], totals[-1] // each + 1)[1:]) + 1
    return [slice(*ends) for ends in pairwise([0, *np.unique(stops).tolist()])]


def row_parcels(rows: int) -> list[slice]:
    """Cut single rows into runs of about one length, each a task."""
    each = -(-rows // max(round(rows / min(_LIGHT_ROWS, _MOST_ROWS)), 1)) or 1
    return [slice(start, start + each) for start in range(0, max(rows, 1), each)]


def in_threads(function: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """Apply `function` to the items on every core, and yield the results in order."""
    if len(items) < 2 or (count := thread_count()) == 1:
        yield from map(function, items)
        return
    handling: Any = np.geterr()

    def call(item: T) -> U:
        with np.errstate(**handling):
            return function(item)

    if shared := _pool.get():
        yield from _sharing(shared, call, items)
        return
    pool = ThreadPoolExecutor(min(count, len(items)) - 1)
    try:
        yield from _sharing(pool, call, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _sharing(
    pool: ThreadPoolExecutor, function: Callable[[T], U], items: Sequence[T]
) -> Iterator[U]:
    """Do as `pool.map` does, but work too: a thread that waits is slow to wake."""
    futures = {place: pool.submit(function, items[place]) for place in range(1, len(items))}
    try:
        done, spare = {0: function(items[0])}, 1
        for place in range(len(items)):
            while place not in done and not futures[place].done() and spare < len(items):
                if spare in futures and futures[spare].cancel():
                    done[spare] = function(items[spare])
                spare += 1
            future = futures.pop(place, None)
            yield done.pop(place) if future is None or place in done else future.result()
    finally:
        wait([future for future in futures.values() if not future.cancel()])


def by_batch(function: Callable[[Ints], U], batches: Sequence[Ints]) -> list[U]:
    """Apply `function` to each batch of rows, with runs of batches shared among the cores."""
    runs = [batches[run] for run in parcels([rows.size for rows in batches])]
    return list(chain.from_iterable(in_threads(lambda run: [*map(function, run)], runs)))


def dense_threads(size: int) -> AbstractContextManager[Any]:
    """Give the cores back to BLAS, for work on a dense matrix that is large enough to use them."""
    return _blas_threads(thread_count()) if size > _LARGE_MATRIX else nullcontext()
