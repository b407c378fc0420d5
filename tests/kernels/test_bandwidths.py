"""Choosing a bandwidth, and the grid that stands in for many distinct values."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import CD4, ROOT, SMALL, close, fit, same_fit

import mixedsmooth as ms
from mixedsmooth.kernels import problem as kernel_problem

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")

PAPER = ms.simulate("lin_carroll_2001", 40, seed=0)


@pytest.mark.parametrize("select", ["cv", "gcv"])
@pytest.mark.parametrize("term", ["sur(t)", "local(t, weighting='symmetric')", "piecewise(t)"])
def test_the_kept_curve_is_the_criterion_and_its_least_is_chosen(term, select):
    result = fit(f"y ~ x + {term} + (1 | id)", SMALL, select=select)
    curve, label = result.smoothing_criterion(), result.smoothing.index[0]
    assert curve.name == select
    assert curve.index.is_monotonic_increasing
    close(curve[result.smoothing[label]], curve.min(), 1e-10)
    known = ms.Known(result.covariance_matrix())
    for h in [curve.idxmin(), *curve.index[::4]]:
        other = fit(f"y ~ x + {term}", SMALL, covariance=known, smoothing={label: h})
        close(getattr(other, select), curve[h])
    again = fit(f"y ~ x + {term} + (1 | id)", SMALL, smoothing=result.smoothing)
    same_fit(again, result, 1e-9)


@pytest.mark.parametrize("term", ["sur(t)", "local(t)"])
@pytest.mark.slow
def test_cv_picks_nearly_what_real_refits_would(term):
    """The deletion formula is only approximate for a kernel."""
    data = PAPER.assign(t=PAPER["t"].rank() / 30 - 2).eval("y = y - theta + 1.5 * sin(2 * t)")
    block = np.array(PAPER.attrs["covariance"])
    options = {"cluster": "id", "covariance": ms.Known(lambda rows: block), "se": "model"}
    result = fit(f"y ~ x1 + {term}", data, **options)
    best, refitted = result.smoothing.iloc[0], {}
    for h in best * np.array([0.6, 0.8, 1, 1.25, 1.6]):
        errors = np.array(
            [
                rows["y"]
                - fit(
                    f"y ~ x1 + {term}", data.drop(rows.index), smoothing={term: h}, **options
                ).predict(rows)
                for _, rows in data.groupby("id")
            ]
        )
        refitted[h] = np.mean(errors @ np.linalg.inv(block) * errors) * np.linalg.det(block) ** (
            1 / 3
        )
    assert result.cv == pytest.approx(refitted[best], rel=0.02)
    assert refitted[best] < 1.005 * min(refitted.values())


def test_cv_of_a_piecewise_fit_equals_real_refits():
    # Every cluster has both ends of t, so the bins stay where they are when one is left out.
    data = ms.simulate("cohort", 12, seed=0)
    data["t"] = data["t"].mask(data["visit"] == 0, 0.0).mask(data["visit"] == 1, 10.0)
    result = fit("y ~ x1 + piecewise(t, h=2.5)", data, cluster="id")
    refits = {i: fit("y ~ x1 + piecewise(t, h=2.5)", data[data["id"] != i]) for i in range(12)}
    errors = pd.concat(rows["y"] - refits[i].predict(rows) for i, rows in data.groupby("id"))
    close(result.cv, np.mean(errors**2))


@pytest.mark.parametrize(
    ("path", "response", "t", "frozen"),
    [
        (ROOT / "tests/reference/panel.csv", "y_wave", "t", 0.3013979),
        (ROOT / "tests/reference/curves.csv", "y", "t", 0.2869418),
        (CD4, "cd4_percent", "time", 0.4892430),
    ],
)
def test_plug_in_agrees_with_kernsmooth(path, response, t, frozen):
    """`dpill` of KernSmooth 2.23-20, by reference/plug_in.R.

    It splits tied values by row order where it trims and where it forms blocks, and ours keeps them
    together. That is worth a few percent on these tied times.
    """
    gaussian = ms.fit(f"{response} ~ local({t}, kernel='gaussian')", path, select="plugin")
    assert gaussian.smoothing.iloc[0] == pytest.approx(frozen, rel=0.05)
    compact = ms.fit(f"{response} ~ local({t})", path, select="plugin")
    close(compact.smoothing / gaussian.smoothing, [(30 * np.sqrt(np.pi)) ** 0.2])


@pytest.mark.parametrize("select", ["cv", "gcv", "ebbs", "plugin"])
@pytest.mark.parametrize("term", ["sur(t)", "local(t)"])
def test_every_selector_comes_near_the_best_bandwidth(term, select):
    """The exact mean squared error of a linear map, at the chosen bandwidth and at the best one."""
    data = ms.simulate("lin_wang_welsh_carroll", 400, seed=0)
    options = {"cluster": "id", "covariance": ms.Exchangeable(0.6, scale=1)}
    at = np.linspace(-1.95, 1.95, 40)

    def error(result):
        weights = result.smoother_matrix(at=at)
        variances = np.sum(weights @ result.covariance_matrix() * weights, axis=1)
        return np.mean((weights @ data["theta"] - np.sin(2 * at)) ** 2 + variances)

    data["t"] = data["t"].round(2)
    chosen = fit(f"y ~ {term}", data, select=select, **options)
    assert chosen.smoothing_criterion().idxmin() == chosen.smoothing.iloc[0]
    others = [fit(f"y ~ {term}", data, smoothing={term: h}, **options) for h in (0.25, 0.3, 0.4)]
    # A bandwidth wrong by a factor of 1.5 either way costs about this much.
    assert error(chosen) < 1.5 * min(map(error, others))


def test_undersmoothing():
    factor, options = 40 ** (-2 / 15), {"cluster": "id", "covariance": ms.Exchangeable()}

    def bandwidths(term):
        result = fit(f"y ~ x1 + {term}", PAPER, **options)
        again = fit(f"y ~ x1 + {term}", PAPER, smoothing=result.smoothing, **options)
        same_fit(again, result, 1e-12)
        return result.smoothing.iloc[0] / result.smoothing_criterion().idxmin()

    close(
        [bandwidths("sur(t)"), bandwidths("sur(t, algorithm='backfit', undersmooth=False)")], [1, 1]
    )
    for term in (
        "sur(t, algorithm='backfit')",
        "sur(t, undersmooth=True)",
        "local(t, undersmooth=True)",
    ):
        close(bandwidths(term), factor)
    close(fit("y ~ sur(t, h=1, algorithm='backfit')", PAPER, **options).smoothing, [1])
    close(fit("y ~ local(t, h=1, undersmooth=True)", PAPER, **options).smoothing, [factor])


def test_conventional_kernel_warns_of_its_bias_only_where_it_has_one():
    with pytest.warns(ms.MixedSmoothWarning, match=r"biases the slopes.*sur\(t\)"):
        ms.fit("y ~ x1 + local(t) + (1 | id)", PAPER)
    ms.fit("y ~ x1 + local(t, undersmooth=True) + (1 | id)", PAPER)
    ms.fit("y ~ x1 + local(t)", PAPER, cluster="id")
    ms.fit("y ~ local(t) + (1 | id)", PAPER)


@pytest.mark.parametrize("term", ["sur(t)", "local(t)", "piecewise(t)"])
@pytest.mark.parametrize(("mean", "end"), [("t", "largest"), ("3 * sin(50 * t ** 2)", "smallest")])
def test_a_best_value_at_the_end_of_the_range_is_flagged(term, mean, end):
    t, sign = np.tile(np.arange(12.0), 20), np.repeat([1, -1] * 10, 12)
    noise = sign * np.tile(np.random.default_rng(0).standard_normal((10, 12)), 2).ravel()
    data = pd.DataFrame({"id": np.arange(240) // 12, "t": t, "e": noise}).eval(f"y = {mean} + e")
    with pytest.warns(ms.BoundaryWarning, match=f"end of the range searched: the {end}"):
        ms.fit(f"y ~ {term}", data, cluster="id")


def test_piecewise_beside_other_tuned_terms():
    result = fit("y ~ x + piecewise(t) + piecewise(u, degree=2) + s(z) + (1 | id)", SMALL)
    assert result.converged
    assert list(result.smoothing.index) == ["piecewise(t)", "piecewise(u)", "s(z)"]
    for label in ("piecewise(t)", "piecewise(u)"):
        close(result.smoothing_criterion(label).min(), result.cv, 1e-6)


def test_one_cluster_falls_back_to_gcv():
    with pytest.warns(ms.MixedSmoothWarning, match="by GCV and not by CV"):
        result = fit("y ~ sur(t) + (1 | id) + (1 | rater)", SMALL)
    assert result.smoothing_criterion().name == "gcv"


@pytest.mark.parametrize(
    "term",
    [
        "sur(t, h=0.6)",
        "sur(t, h=1.2, degree=3, one_step=True)",
        "sur(t, h=0.3, kernel='silverman', degree=0)",
        "local(t, h=0.3, kernel='gaussian')",
        "local(t, h=0.6, weighting='symmetric')",
    ],
)
@pytest.mark.parametrize("skewed", [False, True])
def test_the_grid_is_within_two_percent_of_a_standard_error(term, skewed, monkeypatch):
    data = ms.simulate("cohort", 110, seed=1)
    data["t"] = data["t"] ** 4 / 1e3 if skewed else data["t"]
    formula, at = (
        f"y ~ x1 + {term} + (1 | id)",
        np.append(data["t"][:100], np.linspace(-1, 12, 200)),
    )
    exact = fit(formula, data)
    monkeypatch.setattr(kernel_problem, "EXACT_UP_TO", 100)
    grid = fit(formula, data)
    assert "grid of" in grid.summary()
    assert "grid of" not in exact.summary()
    ours, theirs = (r.curve(at=at, centered=False, bias_correction=False) for r in (grid, exact))
    assert np.max(np.abs(ours["estimate"] - theirs["estimate"]) / theirs["se"]) < 0.02
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.02)
    assert np.max(np.abs(grid.params - exact.params) / exact.bse) < 0.02
    assert grid.edf == pytest.approx(exact.edf, rel=0.005)
    close(grid.predict(data), grid.fittedvalues)
    close(grid.leverage().sum(), grid.edf)
    partial = data["y"] - grid.params["x1"] * data["x1"]
    close(grid.smoother_matrix(at=at) @ partial, ours["estimate"])


@pytest.mark.parametrize("term", ["sur(t, h=3.5, degree=2)", "local(t, h=5)", "sur(t)"])
def test_a_grid_does_not_cut_across_gaps(term, monkeypatch):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(200), 5)
    t = np.tile(3.0 * np.arange(5), 200) + rng.uniform(-0.1, 0.1, 1_000)
    data = {
        "id": ids,
        "t": t,
        "y": np.sin(t / 3) + rng.normal(0, 0.3, 200)[ids] + rng.normal(0, 0.3, 1_000),
    }
    exact = fit(f"y ~ {term} + (1 | id)", data).curve(centered=False)
    monkeypatch.setattr(kernel_problem, "EXACT_UP_TO", 100)
    grid = fit(f"y ~ {term} + (1 | id)", data).curve(centered=False)
    assert np.max(np.abs(grid["estimate"] - exact["estimate"]) / exact["se"]) < 0.02
    np.testing.assert_allclose(grid["se"], exact["se"], rtol=0.02)


def test_exact_up_to_2000_values():
    for count, is_exact in ((2_000, True), (2_001, False)):
        t = np.linspace(0, 6, count)
        result = ms.fit("y ~ local(t, h=1)", {"t": t, "y": np.sin(t) + np.cos(1e4 * t**2)})
        assert ("grid of" not in result.summary()) == is_exact


def test_a_grid_that_cannot_settle_says_so(monkeypatch):
    monkeypatch.setattr(kernel_problem, "_MOST_WEIGHTS", 2_000)
    with pytest.warns(ms.MixedSmoothWarning, match="finest grid allowed"):
        ms.fit("y ~ sur(t, h=0.3) + (1 | id)", ms.simulate("cohort", 300, seed=0))


@pytest.mark.parametrize("size", [10, 3_000])
@pytest.mark.parametrize("term", ["sur(t, h=0.5)", "local(t, h=0.5)", "piecewise(t, h=1)"])
def test_nothing_is_rows_by_rows(term, size):
    data = ms.simulate("cohort", 3_000, seed=0, model="ar1")
    data["id"] = data["id"] if size == 10 else data.index // size
    covariance = ms.AR1("t", 0.5, nugget=True)
    tracemalloc.start()
    try:
        result = fit(f"y ~ x1 + {term} + (1 | id)", data, covariance=covariance)
        close(result.leverage().sum(), result.edf, 1e-7)
        assert result.cv > 0
        assert result.curve(at=[1, 2], refine=1.0)["se"].min() > 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(data) ** 2 / 20
