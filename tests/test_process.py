"""What a fit shares with the rest of its process, and what it does when the machine fails it."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import sparse
from support import ROOT, SMALL, fit
from threadpoolctl import threadpool_info, threadpool_limits

import mixedsmooth as ms
from mixedsmooth.linalg import cholesky, ordering
from mixedsmooth.linalg.threads import dense_threads, one_thread
from mixedsmooth.quiet import _Overlap, ignoring


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.fixture
def jobs(tmp_path):
    SMALL.head(30).to_excel(path := tmp_path / "book.xlsx", index=False)
    formula = "y ~ scale(x) + arm + s(t) + (1 | id)"
    result = ms.fit(formula, SMALL)
    jobs = [
        lambda: ms.read(path),
        lambda: ms.fit(formula, SMALL),
        lambda: result.bootstrap(2, seed=0),
        lambda: result.predict(SMALL),
        lambda: result.predict_interval(SMALL),
        lambda: result.means("arm").table(),
    ]
    for job in jobs:
        job()  # a first import may add a filter of its own
    return jobs


def test_no_library_swaps_the_filters_where_they_would_not_be_put_back(jobs, monkeypatch):
    is_guarded, enter = [], warnings.catch_warnings.__enter__

    def entering(self):
        is_guarded.append(bool(_Overlap.inside))
        return enter(self)

    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", entering)
        for job in jobs:
            job()
    assert is_guarded
    assert all(is_guarded)


def test_work_on_several_threads_leaves_the_filters_and_blas_as_they_were(jobs):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
            before = list(warnings.filters), blas_threads()
            for job in [*([own] * 8 for own in jobs), jobs * 3]:
                list(pool.map(lambda own: own(), job))
                assert (warnings.filters, blas_threads()) == before
    finally:
        sys.setswitchinterval(interval)


def test_blocks_that_overlap_leave_blas_as_it_was(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    began, may_end = threading.Event(), threading.Event()

    def other():
        with one_thread(), dense_threads(10**4):
            began.set()
            may_end.wait()

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        with one_thread():
            running = pool.submit(other)
            began.wait()
        may_end.set()
        running.result()
        assert blas_threads() == before
        with one_thread():
            pool.submit(other).result()
            assert set(blas_threads()) == {1}


def test_a_warning_is_ignored_in_one_thread_alone():
    with ThreadPoolExecutor(1) as pool, ignoring(UserWarning):
        warnings.warn("ours", stacklevel=1)
        with pytest.raises(UserWarning, match="theirs"):
            pool.submit(warnings.warn, "theirs").result()


def test_a_thread_that_starts_while_another_ignores_does_not_keep_that_filter():
    began, may_end = threading.Event(), threading.Event()

    def other():
        with one_thread():
            began.set()
            may_end.wait()

    before = list(warnings.filters)
    with ThreadPoolExecutor(1) as pool:
        with ignoring(UserWarning):
            running = pool.submit(other)
            began.wait()
            with one_thread():
                pass
        may_end.set()
        running.result()
    assert warnings.filters == before


def test_a_reader_s_deprecation_is_not_hidden(tmp_path, monkeypatch):
    import openpyxl

    def load(*arguments, load=openpyxl.load_workbook, **options):
        warnings.warn("no default style", UserWarning, stacklevel=1)
        warnings.warn("going away", DeprecationWarning, stacklevel=1)
        return load(*arguments, **options)

    SMALL.head().to_excel(path := tmp_path / "book.xlsx", index=False)
    monkeypatch.setattr(openpyxl, "load_workbook", load)
    with pytest.warns(DeprecationWarning, match="going away") as caught:
        ms.read(path)
    assert {own.category for own in caught} == {DeprecationWarning}


# It calls two compiled functions, one from within the other.
COMPILING = """
import resource, signal, sys
import numpy as np
from mixedsmooth.linalg.pattern import find_all
if "full" in sys.argv:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
print(*find_all(*(np.array(own, np.int32) for own in ([0, 3], [2, 5, 7], [0], [7]))))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a terminal and a limit on files")
def test_compiling_goes_on_without_a_cache_and_says_so_at_a_terminal(tmp_path):
    def said(*arguments):
        ours, theirs = os.openpty()
        command = [sys.executable, "-B", "-c", COMPILING, *arguments]
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        assert subprocess.check_output(command, stderr=theirs, env=variables, cwd=ROOT) == b"2\n"
        os.write(theirs, b".")
        text = os.read(ours, 1000).decode()
        os.close(ours), os.close(theirs)
        return text

    assert said("full").count("compiling") == 1
    assert not list(tmp_path.rglob("*.nbc"))
    assert "compiling" in said()
    assert "compiling" not in said()


@pytest.mark.solver
def test_running_out_of_memory_names_the_term(monkeypatch):
    if cholesky.cholesky_name() == "cholmod":
        from sksparse import cholmod as library

        name = "CholeskyFactor" if hasattr(library, "cho_factor") else "analyze"
        error = library.CholmodOutOfMemoryError("out of memory")
    else:
        from mixedsmooth.linalg import superlu as library

        name, error = "splu", RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(library, name, fail)
    data = ms.simulate("cohort", 900, seed=0)
    data["rater"] = (data["id"] + data.index % 2) % 700
    with pytest.raises(ms.InputError, match=r"memory ran out.*700, belong to .*\(1 \| rater\)"):
        fit("y ~ x1 + (1 | id) + (1 | rater)", data)


def test_running_out_of_memory_in_the_ordering_is_a_memory_error(monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(ordering, "spilu", fail)
    with pytest.raises(MemoryError, match="SuperLU ran out"):
        ordering.minimum_degree(sparse.identity(3, format="csc"), is_symmetric=True)
