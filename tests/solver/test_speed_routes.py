"""The quick routes give the answers of the plain ones, and long work can be watched and stopped."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from support import close, fit, panel

import mixedsmooth as ms
from mixedsmooth import progress_bar
from mixedsmooth.linalg import compiled, threads
from mixedsmooth.linalg.elementary import sum_of_logs
from mixedsmooth.solver.level_sums import LevelSums
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.strata import Strata
from mixedsmooth.solver.system import Equations, Solution, System

DATA = panel()
EXCHANGEABLE = {"cluster": "id", "covariance": ms.Exchangeable()}


def assert_sums_over_the_rows(found, kind, by_ml):
    working, design = found.working, found.design
    quick = working.system(design)
    plain = System(design.matrix, design.penalised, working.layout, working.response)
    assert isinstance(quick.sums, kind)
    ours, theirs = (
        Likelihood(
            Solution(Equations(system, found.parameters + 0.2), found.log_weights - 1),
            design.to_fixed if by_ml else None,
        )
        for system in (quick, plain)
    )
    close(ours.value, theirs.value)
    for own, its in zip(ours.derivatives, theirs.derivatives, strict=True):
        close(own, its)
    assert ours.solution.equations.known_covariance is None  # so no row was passed over


@pytest.mark.parametrize("by_ml", [False, True])
@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("+ (1 | id)", {}),
        ("", EXCHANGEABLE),
        ("", EXCHANGEABLE | {"cluster": "site"}),
        ("+ (1 | id)", {"covariance": ms.Exchangeable(-0.05), "weights": "two"}),
        ("", {}),
    ],
)
def test_sufficient_statistics_give_the_sums_over_the_rows(random, options, by_ml):
    found = fit(f"y ~ x + s(t) + s(u) {random}", DATA.assign(two=2.0), **options)._fit
    assert_sums_over_the_rows(found, Strata, by_ml)


@pytest.mark.parametrize("by_ml", [False, True])
@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 + t | id)", {}),
        ("(1 + t + x | id)", {"weights": "w"}),
        ("(1 | id) + (0 + t | id)", {"covariance": ms.Independence(scale=0.5)}),
        ("(1 | id)", {"weights": "w"}),
        ("(1 + half | site)", {}),
        ("(1 + parity | id)", {}),
    ],
)
def test_sums_by_level_give_the_sums_over_the_rows(random, options, by_ml):
    """Some levels have one row, and `parity` is constant in each, so their columns lose rank."""
    rng, first = np.random.default_rng(0), DATA["id"].factorize()[0]
    data = DATA.assign(
        w=rng.uniform(0.2, 3, len(DATA)),
        half=1.0 * (DATA["u"] > DATA["u"].median()),
        parity=first % 3,
    )
    data = data[(first > 3) | ~data["id"].duplicated()]
    found = fit(f"y ~ x + s(t) + s(u) + {random}", data, **options)._fit
    assert_sums_over_the_rows(found, LevelSums, by_ml)


@pytest.mark.parametrize("spread", [30.0, 1e4])
def test_slopes_that_dwarf_the_errors_keep_their_digits(spread):
    """In a balanced design REML has a closed form, from each subject's own line."""
    rng, t = np.random.default_rng(0), np.arange(6.0)
    lines = np.column_stack([np.ones(6), t])
    y = spread * rng.standard_normal((300, 2)) @ lines.T + rng.standard_normal((300, 6))
    found = fit(
        "y ~ t + (1 + t | id)", {"id": np.arange(1800) // 6, "t": np.tile(t, 300), "y": y.ravel()}
    )
    own, squares = np.linalg.lstsq(lines, y.T, rcond=None)[:2]
    close(found.cov_params().to_numpy(), np.cov(own) / 300, 1e-5)
    assert found.variance_components["scale"] == pytest.approx(squares.sum() / 1200, rel=1e-5)


def test_a_large_variance_ratio_keeps_its_digits():
    """In a balanced design the intercept's variance has a closed form."""
    rng, ids = np.random.default_rng(0), np.arange(50_000) // 5
    y = 1e4 * rng.standard_normal(10_000)[ids] + rng.standard_normal(len(ids))
    found = fit("y ~ (1 | id)", {"id": ids, "y": y})
    between, within = found.variance_components
    assert found.bse.iloc[0] ** 2 == pytest.approx((between + within / 5) / 10_000, rel=1e-6)


def test_a_very_close_fit_keeps_its_digits():
    """Sums of squares would cancel, so this passes over the rows instead."""
    formula, small = "y ~ bspline(t, df=6) + s(u, knots=5, lam=1e-30) + (1 | id)", 1e-7
    first = fit(formula, DATA)
    second = fit(formula, DATA.assign(y=first.fittedvalues + small * first.resid))
    close(second.variance_components / small**2, first.variance_components, 1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + s(t) + (1 | id)", {}),
        ("y ~ x + s(t) + (1 + t | id)", {"covariance": ms.AR1("t")}),
        ("y ~ x + s(t) + (1 | site)", {"covariance": ms.AR1("t", nugget=True)}),
        ("y ~ x + sur(t, h=1)", EXCHANGEABLE),
        ("I(1 * (y > 1)) ~ x + bspline(t)", {"family": "binomial", **EXCHANGEABLE}),
        ("I(1 * (y > 1)) ~ x + s(t) + (1 | id)", {"family": "binomial"}),
        ("I(1 * (y > 1)) ~ x + (1 | site/id)", {"family": "binomial"}),
    ],
)
def test_threads_change_nothing(formula, options, monkeypatch):
    def numbers():
        found = fit(formula, DATA, **options)
        return np.concatenate([found.params, found.bse, found.leverage(True), [found.cv]])

    whole = numbers()
    monkeypatch.setattr(threads, "_FEWEST_ROWS", 20)
    monkeypatch.setattr(threads, "_MOST_ROWS", 30)
    monkeypatch.setattr("mixedsmooth.engines.effects._PARCEL_ROWS", 20)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    alone = numbers()
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    np.testing.assert_array_equal(numbers(), alone)
    close(alone, whole, 1e-6)


def test_an_interrupt_drops_the_work_that_has_not_started(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    started, running = [], threading.active_count()

    def work(item):
        started.append(item)
        threading.Event().wait(0.005)

    results = threads.in_threads(work, range(10_000))
    next(results)
    with pytest.raises(KeyboardInterrupt):
        results.throw(KeyboardInterrupt())
    assert len(started) < 10_000
    assert threading.active_count() == running


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGINT")
def test_importing_loads_nothing_and_ctrl_c_stops_a_bootstrap():
    code = """
import signal, sys, mixedsmooth as ms
assert not {"numba", "formulaic", "scipy", "pandas", "dask"} & set(sys.modules)
signal.signal(signal.SIGINT, signal.default_int_handler)
ms.fit("y ~ x1 + (1 | id)", ms.simulate("cohort", seed=0)).bootstrap(50_000, progress=True)
"""
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        seen = b""
        while b"Bootstrap" not in seen and (more := process.stderr.read1()):
            seen += more
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1], seen


def test_the_bar_follows_the_work(capsys, monkeypatch):
    found = fit("y ~ x + sur(t) + (1 | id)", DATA, progress=True)
    assert "Fitting: step" in capsys.readouterr().err
    with progress_bar.showing(True):
        bar = progress_bar._bar.get()
        states = [(bar.desc, bar.n, bar.total) for _ in progress_bar.counted("ab", 2, "Work")]
    assert states == [("Work", 0, 2), ("Work", 1, 2)]
    capsys.readouterr()

    monkeypatch.setattr(progress_bar, "_DELAY", 0.0)
    found.bootstrap(2, seed=0)
    assert not capsys.readouterr().err  # nobody is watching
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    found.bootstrap(2, seed=0, progress=False)
    assert not capsys.readouterr().err
    found.bootstrap(2, seed=0)
    assert capsys.readouterr().err
    with pytest.raises(ms.InputError, match="progress must be"):
        ms.fit("y ~ x", DATA, progress="yes")


def test_code_compiles_where_it_cannot_be_kept():
    """Numba finds no place for the cache of a function with no file, as on a read-only disk."""
    names = {}
    exec("def double(x): return 2 * x", names)
    assert compiled.compiled(names["double"])(21) == 42


def test_a_sum_of_logs_takes_any_positive_numbers():
    values = np.exp(
        np.random.default_rng(0).uniform(-1, 1, 3_000) * np.repeat([1, 200, 700], 1_000)
    )
    assert sum_of_logs(values) == pytest.approx(np.log(values).sum(), abs=1e-9)
    assert all(np.isnan(sum_of_logs(np.array([2.0, bad, bad]))) for bad in (-1.0, 0.0, np.nan))
