"""Sharing passes over the data among the cores, and keeping the linear algebra libraries to one.

NumPy, SciPy and CHOLMOD may each bring a pool of threads that spin while they wait. A fit calls
them in turn thousands of times, and the pools then fight for the cores.
"""

import os
import threading
from collections import Counter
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

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@cache
def _pools() -> tuple[Any, list[Any]]:
    """Return the controller of the BLAS thread pools, and the OpenMP libraries that can be held."""
    controller = ThreadpoolController()
    openmp = [pool.dynlib for pool in controller.select(user_api="openmp").lib_controllers]
    usable = [library for library in openmp if hasattr(library, "omp_set_max_active_levels")]
    return controller.select(user_api="blas"), usable


class _Limits:
    """The BLAS threads belong to the process, so blocks on any of its threads share one limit."""

    def __init__(self) -> None:
        self._lock, self._wanted = threading.Lock(), Counter[int]()
        self._first: Any = None
        self.openmp_levels: list[int] = []

    @contextmanager
    def at_least(self, threads: int) -> Iterator[None]:
        """Give BLAS the most threads that any block wants, and its own number after the last."""
        self._change(threads, 1)
        try:
            yield
        finally:
            self._change(threads, -1)

    def _change(self, threads: int, change: int) -> None:
        blas, openmp = _pools()
        with self._lock:
            before = max(+self._wanted, default=0)
            self._wanted[threads] += change
            if not (after := max(+self._wanted, default=0)):
                self._first.restore_original_limits()
            elif not before:
                self._first = blas.limit(limits=after)
                self.openmp_levels = [library.omp_get_max_active_levels() for library in openmp]
            elif after != before:
                blas.limit(limits=after)


_limits = _Limits()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS and OpenMP to one thread during the block, whose passes share one pool.

    Blocks may overlap on several threads. The last to end leaves the process as the first found it.
    """
    with ExitStack() as undo:
        if _pool.get() is None:  # a pool that outlived the block would hang in a forked child
            pool = ThreadPoolExecutor(max(thread_count() - 1, 1))
            undo.enter_context(keeping_filters())
            undo.callback(pool.shutdown, cancel_futures=True)
            undo.callback(_pool.reset, _pool.set(pool))
            undo.enter_context(_limits.at_least(1))
            # CHOLMOD overrides a limit on the number of OpenMP threads, but not on their nesting.
            for library, levels in zip(_pools()[1], _limits.openmp_levels, strict=True):
                undo.callback(library.omp_set_max_active_levels, levels)
                library.omp_set_max_active_levels(0)
        yield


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
    return _limits.at_least(thread_count()) if size > _LARGE_MATRIX else nullcontext()
