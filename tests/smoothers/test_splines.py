"""The accuracy of the spline on hard knots, and the knots that `knots="auto"` chooses."""

import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline
from support import close, fit, panel

import mixedsmooth as ms
from mixedsmooth.smoothers import spline

_RNG = np.random.default_rng(0)
_EVEN = np.linspace(0, 1, 20)
HARD_TIMES = {
    "pairs": np.concatenate([_EVEN, _EVEN + 1e-9]),
    "clumps": np.add.outer(np.linspace(0, 1, 6), 1e-7 * _RNG.random(7)).ravel(),
    "geometric": 0.6 ** np.arange(40),
    "outlier": np.append(_RNG.random(39), 300.0),
    "two scales": np.concatenate([1e-4 * _RNG.random(20), _RNG.random(20)]),
}


def exact_smoother(t, y, order, weight):
    """The minimiser of |y - θ|² + weight·∫θ^(p)², through its reproducing kernel, to 120 digits."""
    with mpmath.workdps(120):
        t = [mpmath.mpf(value) for value in t]
        size, power = len(t), 2 * order - 1
        constant = mpmath.mpf((-1) ** order) / (2 * math.factorial(power))
        system = mpmath.zeros(size + order)
        for j in range(size):
            for k in range(size):
                system[j, k] = constant * abs(t[j] - t[k]) ** power + (j == k) * mpmath.mpf(weight)
            for degree in range(order):
                system[j, size + degree] = system[size + degree, j] = t[j] ** degree
        solved = mpmath.lu_solve(system, mpmath.matrix([*y, *[0] * order]))
        return np.array([float(y[j] - weight * solved[j]) for j in range(size)])


def noisy(t, curve, noise=0.3, seed=0):
    y = curve(t) + np.random.default_rng(seed).normal(0, noise, len(t))
    return pd.DataFrame({"t": t, "y": y})


@pytest.mark.solver
@pytest.mark.parametrize(
    ("name", "order"),
    [
        (name, order)
        for name in HARD_TIMES
        for order in (1, 2, 3)
        if (name, order) != ("outlier", 3)
    ],
)
def test_hard_knots_against_high_precision(name, order):
    data = noisy(HARD_TIMES[name], lambda t: np.sin(6 * t))
    unit = ms.Independence(scale=1)
    for edf in (order - 0.9, 4.5):
        result = ms.fit(f"y ~ s(t, order={order}, knots='all', edf={edf})", data, covariance=unit)
        weight = len(data) * result.smoothing.iloc[0]
        close(result.fittedvalues, exact_smoother(data["t"], data["y"], order, weight), 1e-7)


@pytest.mark.solver
@pytest.mark.parametrize("order", [4, 5])
@pytest.mark.parametrize("name", ["pairs", "geometric", "two scales"])
def test_orders_four_and_five_against_high_precision(name, order):
    data, unit = noisy(HARD_TIMES[name], lambda t: np.sin(6 * t)), ms.Independence(scale=1)
    for edf in (order - 0.9, order + 2.5):
        result = ms.fit(f"y ~ s(t, order={order}, edf={edf})", data, covariance=unit)
        weight = len(data) * result.smoothing.iloc[0]
        close(result.fittedvalues, exact_smoother(data["t"], data["y"], order, weight), 1e-7)


def test_a_fit_that_rounding_reaches_says_so():
    data = noisy(HARD_TIMES["outlier"], lambda t: np.sin(6 * t))
    with pytest.warns(ms.ConvergenceWarning, match="ill-conditioned"):
        ms.fit("y ~ s(t, order=3, edf=4.5)", data, covariance=ms.Independence(scale=1))


@pytest.mark.solver
def test_cubic_spline_and_its_derivatives_against_scipy():
    t = np.linspace(0, 6, 60) + np.random.default_rng(1).uniform(0, 0.05, 60)
    data = noisy(t, np.sin).assign(w=np.linspace(0.5, 2, 60))
    result = ms.fit("y ~ s(t, lam=0.01)", data, covariance=ms.Independence(scale=1), weights="w")
    peer = make_smoothing_spline(t, data["y"], data["w"], lam=60 * 0.01)
    at = np.linspace(0.1, 5.9, 41)
    for derivative in range(4):
        ours = result.curve(at=at, derivative=derivative, centered=False)["estimate"]
        close(ours, peer(at, nu=derivative), 1e-8)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_thousands_of_knots_keep_their_polynomials(order):
    t = np.random.default_rng(0).uniform(0, 10, 3000)
    result = ms.fit(f"y ~ s(t, order={order}, knots='all')", noisy(t, np.sin))
    powers = np.vander(t, order)
    close(result.hat_operator() @ powers, powers, 1e-8)
    close(result.leverage().sum(), result.edf, 1e-6)
    close(
        result.fittedvalues, ms.fit(f"y ~ s(t, order={order})", noisy(t, np.sin)).fittedvalues, 1e-3
    )


MANY = noisy(np.random.default_rng(1).uniform(0, 10, 6_000), np.sin)
MANY["id"], MANY["event"] = MANY["t"].rank() // 4, MANY["y"] + np.cos(1e4 * MANY["t"]) > 0
MANY["serial"] = MANY["y"] + np.sin(1e3 * MANY["id"]) / 3


@pytest.mark.solver
def test_a_knot_at_each_of_very_many_values_against_scipy():
    t = np.linspace(0, 6, 6_000) + np.random.default_rng(1).uniform(0, 5e-4, 6_000)
    data = noisy(t, lambda t: np.sin(t**2))
    result = ms.fit("y ~ s(t, knots='all', lam=1e-7)", data, covariance=ms.Independence(scale=1))
    close(result.fittedvalues, make_smoothing_spline(t, data["y"], lam=6e-4)(t), 1e-7)
    system = result._fit.solution.system
    assert system.analysis.order is not None
    assert len(system.pattern) < 15 * len(t)
    close(result.leverage().iloc[[0, 999]], result.hat_rows([0, 999])[[0, 1], [0, 999]])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(t{})", {}),
        ("y ~ s(t{})", {"select": "gcv"}),
        ("serial ~ s(t{})", {"cluster": "id", "covariance": ms.Exchangeable()}),
        ("event ~ s(t{})", {"family": "binomial"}),
    ],
)
def test_very_many_knots_serve_every_member_that_can_stay_sparse(formula, options):
    auto, whole = (ms.fit(formula.format(own), MANY, **options) for own in ("", ", knots='all'"))
    assert "6,000 knots" in whole.summary()
    ours, exact = (result.curve(at=[1, 5, 9]) for result in (auto, whole))
    assert np.max(np.abs(ours["estimate"] - exact["estimate"]) / exact["se"]) < 0.02
    close(whole.degrees_of_freedom()[:3], auto.degrees_of_freedom()[:3], 0.005)
    close(whole.cv, auto.cv, 1e-4)
    close(whole.test("s(t)").statistic, auto.test("s(t)").statistic, 0.01)


def test_auto_is_exact_up_to_200_values():
    for count, is_exact in ((200, True), (201, False)):
        result = ms.fit("y ~ s(t)", noisy(np.linspace(0, 6, count), np.sin))
        assert (len(result.penalty_matrix()) == count) == is_exact


def spike(t):
    return np.sin(t) + 4 * np.exp(-(((t - 5) / 0.03) ** 2))


SHAPES = {
    "smooth": (_RNG.uniform(0, 10, 1500), np.sin),
    "sharp": (_RNG.uniform(0, 10, 1500), spike),
    "step": (_RNG.uniform(0, 10, 1500), lambda t: 2.0 * (t > 4)),
    "sparse tail": (_RNG.lognormal(0, 1.2, 1500), lambda t: np.sin(t / 2)),
    "gap": (_RNG.uniform(0, 3, 1500) + 7 * (np.arange(1500) % 2), lambda t: np.sin(2 * t)),
}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("name", SHAPES)
def test_auto_knots_give_the_all_knot_curve(name, order):
    data = noisy(*SHAPES[name])
    auto = ms.fit(f"y ~ s(t, order={order})", data)
    whole = ms.fit(f"y ~ s(t, order={order}, knots='all')", data)
    ours, exact = (result.curve(at=data["t"]) for result in (auto, whole))
    assert np.max(np.abs(ours["estimate"] - exact["estimate"]) / exact["se"]) < 0.02
    # An order-1 curve is a Brownian path, and keeps up to a tenth of its variance between knots.
    np.testing.assert_allclose(ours["se"], exact["se"], rtol=0.05 if order == 1 else 0.02)
    assert auto.edf == pytest.approx(whole.edf, rel=0.005)


@pytest.mark.parametrize("select", ["reml", "gcv", "cv"])
def test_auto_knots_with_clusters_and_two_curves(select):
    data = panel(4, clusters=42, sizes=(3, 9), grid=2000)
    data["v"] = np.random.default_rng(0).uniform(0, 6, len(data))
    data["y"] += np.sin(3 * data["v"])
    auto = fit("y ~ s(t) + s(v) + (1 | id)", data, select=select)
    whole = fit("y ~ s(t, knots='all') + s(v, knots='all') + (1 | id)", data, select=select)
    for term in ("s(t)", "s(v)"):
        assert len(auto.penalty_matrix(term)) < len(whole.penalty_matrix(term))
        ours, exact = auto.curve(term), whole.curve(term)
        assert np.max(np.abs(ours["estimate"] - exact["estimate"]) / exact["se"]) < 0.02


def test_auto_knots_follow_a_fixed_smoothness():
    data = noisy(*SHAPES["smooth"])
    for option in ("edf=120", "lam=1e-7", "lam=1e4"):
        auto, whole = (ms.fit(f"y ~ s(t, {option}, knots={k!r})", data) for k in ("auto", "all"))
        ours, exact = (result.curve(centered=False) for result in (auto, whole))
        assert np.max(np.abs(ours["estimate"] - exact["estimate"]) / exact["se"]) < 0.02


def test_running_out_of_knots_is_said(monkeypatch):
    monkeypatch.setattr(spline, "_MOST_AUTO_KNOTS", 100)
    with pytest.warns(ms.MixedSmoothWarning, match=r"s\(t\) has as many knots as"):
        ms.fit("y ~ s(t)", noisy(*SHAPES["sharp"]))


def test_a_count_or_positions_of_knots():
    data = noisy(np.linspace(0, 6, 61), np.sin)
    by_count = ms.fit("y ~ s(t, knots=7)", data)
    close(by_count.penalty_matrix().index, np.arange(7), 1e-12)
    close(ms.fit("y ~ s(t, knots=np.arange(7))", data).fittedvalues, by_count.fittedvalues)
