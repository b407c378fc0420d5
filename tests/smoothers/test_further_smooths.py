"""Interactions, thin plates, and adaptive and shrinking curves, against dense statements."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline, CubicSpline
from support import ROOT, close, fit, green_silverman, same_fit

import mixedsmooth as ms
from mixedsmooth.solver.spline_variances import SplineVariances

DATA = pd.read_csv(ROOT / "tests" / "reference" / "translations.csv")
FEW = DATA[:60]


def penalised_hat(result, columns, penalty):
    weight = result.nobs * result.variance_components["scale"]
    return columns @ np.linalg.solve(columns.T @ columns + weight * penalty, columns.T)


def quadrature(knots):
    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = np.diff(knots)[:, None] / 2
    return (knots[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def cardinal(knots):
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")


@pytest.mark.solver
def test_the_thin_plate_is_duchons():
    result, points = fit("depth ~ tp(east, north)", DATA), DATA[["east", "north"]].to_numpy()
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    energy = distances**2 * np.log(distances + (distances == 0)) / (8 * np.pi)
    weight = len(DATA) * result.variance_components["scale"] * result.smoothing.iloc[0]
    planes = np.column_stack([np.ones(len(DATA)), points])
    system = np.block([[energy + weight * np.eye(len(DATA)), planes], [planes.T, np.zeros((3, 3))]])
    hat = np.hstack([energy, planes]) @ np.linalg.inv(system)[:, :-3]
    close(result.hat_matrix(), hat, 1e-7)


def test_a_thin_plate_on_many_points_ignores_origin_unit_and_orientation():
    result = fit("z ~ tp(t, u)", DATA)
    turned = DATA[["t", "u"]].to_numpy() @ [[0.6, 0.8], [-0.8, 0.6]] * 1e3 + 5e6
    moved = fit("z ~ tp(t, u)", DATA.assign(t=turned[:, 0], u=turned[:, 1])[::-1])
    close(moved.fittedvalues[::-1], result.fittedvalues, 1e-6)
    close(moved.smoothing / 1e6, result.smoothing, 1e-5)
    exact = fit(f"z ~ tp(t, u, knots={len(DATA)})", DATA).predict_interval()
    assert np.sqrt(np.mean(((result.fittedvalues - exact["estimate"]) / exact["se"]) ** 2)) < 0.3


@pytest.mark.solver
def test_an_interaction_is_the_product_of_centred_margins():
    lams = {"ti(t, u)[t]": 1e-4, "ti(t, u)[u]": 3e-5}
    result, margins = fit("z ~ ti(t, u, knots=(5, 4))", FEW, smoothing=lams), []
    for name, count in (("t", 5), ("u", 4)):
        knots = np.quantile(FEW[name], np.linspace(0, 1, count))
        spline, (nodes, weights) = cardinal(knots), quadrature(knots)
        centring = np.linalg.svd(spline(FEW[name]).mean(axis=0)[None])[2][1:].T
        parts = [spline(nodes, order) @ centring for order in (0, 2)]
        margins.append([spline(FEW[name]) @ centring, *(p.T * weights @ p for p in parts)])
    (left, gram_t, rough_t), (right, gram_u, rough_u) = margins
    products = np.einsum("nj,nk->njk", left, right).reshape(len(FEW), -1)
    penalty = 1e-4 * np.kron(rough_t, gram_u) + 3e-5 * np.kron(gram_t, rough_u)
    columns = np.column_stack([np.ones(len(FEW)), products])
    close(result.hat_matrix(), penalised_hat(result, columns, np.pad(penalty, (1, 0))))


def test_an_interaction_averages_zero_along_each_margin_and_tests_additivity():
    result = fit("z ~ s(t) + s(u) + ti(t, u)", DATA)
    for at in (DATA.assign(t=0.2), DATA.assign(u=0.9)):
        values = result.curve("ti(t, u)", at[["t", "u"]])["estimate"]
        assert abs(values.mean()) < 1e-10 < values.std()
    assert result.test("ti(t, u)").pvalue < 1e-6
    assert fit("peak ~ s(t) + s(u) + ti(t, u)", DATA).test("ti(t, u)").pvalue > 0.05


def test_an_interaction_gets_the_knots_that_it_needs():
    ripples = np.sin(17 * DATA["t"]) * (DATA["u"] - 0.5)
    result = fit("z ~ s(t) + s(u) + ti(t, u)", DATA.assign(z=ripples + (DATA["x"] - 0.5) / 10))
    assert np.std(result.fittedvalues - ripples) < 0.015  # half the noise's


@pytest.mark.solver
def test_an_adaptive_curve_weights_the_roughness_by_its_lambdas():
    lams = {f"s(t)[{k}]": 10.0**power for k, power in enumerate([-2, -6, -4, 0, -3, -3, -5, -1], 1)}
    data = FEW[:43].assign(t=np.linspace(0, 1, 43) ** 1.3)
    result = fit("peak ~ s(t, adaptive=True, knots='all')", data, smoothing=lams)
    knots = data["t"].to_numpy()
    nodes, weights = quadrature(knots)
    lam = BSpline([0, 0, *knots[::7], 1, 1], [*lams.values()], 2)(nodes)
    bends = cardinal(knots)(nodes, 2)
    hat = penalised_hat(result, np.eye(43), bends.T * weights * lam @ bends)
    close(result.hat_matrix(), hat, 1e-7)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_equal_lambdas_give_the_plain_spline(order):
    plain = fit(f"peak ~ s(t, order={order}, knots=40)", DATA)
    lams = {f"s(t)[{k}]": plain.smoothing.iloc[0] for k in range(1, 9)}
    result = fit(f"peak ~ s(t, order={order}, knots=40, adaptive=True)", DATA, smoothing=lams)
    same_fit(result, plain, 1e-5)
    close(result.llf, plain.llf, 1e-9)
    close(result.curve(at=[-0.5, 0.3, 1.2]), plain.curve(at=[-0.5, 0.3, 1.2]), 1e-5)
    close(result.equivalent_bandwidth([0.3]), plain.equivalent_bandwidth([0.3]), 1e-5)


@pytest.mark.parametrize("select", ["reml", "ml", "gcv"])
def test_an_adaptive_curve_beats_the_plain_one_on_a_doppler(select):
    t = DATA["t"]
    truth = np.sqrt(t * (1 - t)) * np.sin(2.25 * np.pi / (t + 0.125))
    data = DATA.assign(y=truth + np.random.default_rng(0).normal(0, 0.1, len(t)))
    plain, result = (fit(f"y ~ s(t, adaptive={a})", data, select=select) for a in (False, True))
    assert result.converged
    assert np.std(result.fittedvalues - truth) < 0.8 * np.std(plain.fittedvalues - truth)
    narrow, wide = result.equivalent_bandwidth([0.05, 0.85])
    assert wide > 5 * narrow


@pytest.mark.solver
def test_a_shrinking_curve_penalises_its_nearest_line():
    data = FEW.assign(t=np.linspace(0, 3, 60) ** 1.3)
    lams = {"s(t)[roughness]": 1e-3, "s(t)[polynomial]": 20.0}
    result, t = fit("z ~ s(t, shrink=True)", data, smoothing=lams), data["t"].to_numpy()
    line = (t - t.mean()) / t.std()
    penalty = 1e-3 * green_silverman(t) + 20 * np.outer(line, line) / 60**2
    close(result.hat_matrix(), penalised_hat(result, np.eye(60), penalty))


@pytest.mark.slow
def test_null_terms_mostly_vanish_and_real_ones_stay():
    formula, edf = "y ~ " + " + ".join(f"s({v}, shrink=True)" for v in "abcdef"), []
    for rng in map(np.random.default_rng, range(25)):
        data = pd.DataFrame(rng.integers(0, 25, (300, 6)) / 24, columns=[*"abcdef"])
        data["y"] = np.sin(6 * data["a"]) + data["b"] + rng.normal(0, 0.5, 300)
        edf.append(fit(formula, data).edf_terms.to_numpy()[1:])
    real, null = np.hsplit(np.array(edf), [2])
    assert real.min() > 0.9
    assert np.mean(null < 0.5) > 0.5


def test_a_coefficient_that_does_not_vary_shrinks_to_a_constant():
    """The noise is made orthogonal to the smoothest ways in which it could vary."""
    columns = np.column_stack(
        [np.ones(len(DATA)), np.vander(DATA["t"], 8) * DATA[["x"]].to_numpy()]
    )
    noise = DATA["depth"] - columns @ np.linalg.lstsq(columns, DATA["depth"], rcond=None)[0]
    data = DATA.assign(y=2 * DATA["x"] + noise)
    with pytest.warns(ms.BoundaryWarning, match=r"s\(t, by=x\) is flat"):
        result = ms.fit("y ~ s(t, by=x, shrink=True)", data)
    close(result.curve()["estimate"], np.full(200, 2.0), 1e-6)
    close(result.edf, 2, 1e-6)
    close(result.llf, ms.fit("y ~ x", data).llf, 1e-8)


def test_both_options_go_together():
    both, adaptive = (fit(f"peak ~ s(t, adaptive=True, shrink={s})", DATA) for s in (True, False))
    band = adaptive.predict_interval()
    assert np.abs((both.fittedvalues - band["estimate"]) / band["se"]).max() < 0.3
    assert both.smoothing.index[-1] == "s(t)[polynomial]"


def test_an_adaptive_curve_is_straight_everywhere_or_nowhere():
    fits = [fit(f"{y} ~ s(x, adaptive=True)", DATA) for y in ("y", "size", "peak", "depth", "u")]
    is_infinite = np.isinf([result.smoothing for result in fits])
    assert np.array_equal(is_infinite.any(axis=1), is_infinite.all(axis=1))
    assert [result.edf < 2.001 for result in fits] == [*is_infinite.all(axis=1)]
    assert "s(x) is a straight line" in fits[np.argmax(is_infinite[:, 0])].summary()


def relative_error_on_short_waves(width):
    rng = np.random.default_rng(0)
    t = rng.random(3_000)
    truth = np.sin(300 * t) * np.exp(-(((t - 0.3) / width) ** 2))
    result = fit("y ~ s(t, adaptive=True)", {"t": t, "y": rng.normal(truth, 0.3)})
    return np.std(result.fittedvalues - truth) / np.std(truth)


def test_an_adaptive_curve_finds_waves_too_short_for_its_first_knots():
    assert relative_error_on_short_waves(width=0.05) < 1 / 3
    with pytest.warns(UserWarning, match="as many knots as knots='auto' allows"):
        assert relative_error_on_short_waves(width=np.inf) < 1 / 3


def test_an_adaptive_curve_keeps_its_lambdas_in_a_bootstrap():
    assert len(fit("peak ~ s(t, adaptive=True) + (1 | id)", DATA).bootstrap(5, seed=0).params) == 5


def test_a_thin_plates_band_between_and_beyond_its_points_is_that_of_kriging():
    result, points = fit("z ~ tp(t, u)", FEW), FEW[["t", "u"]].to_numpy()
    new = np.array([[0.5, 0.5], [1.4, 0.2], [-1.0, 2.0]])
    both = np.vstack([points, new])
    distances = np.linalg.norm(both[:, None] - both, axis=2)
    energy = distances**2 * np.log(distances + (distances == 0)) / (8 * np.pi)
    energy, planes = energy / (60 * result.smoothing.iloc[0]), np.column_stack([np.ones(63), both])
    noisy = energy[:60, :60] + result.variance_components["scale"] * np.eye(60)
    system = np.block([[noisy, planes[:60]], [planes[:60].T, np.zeros((3, 3))]])
    right = np.vstack([energy[:60, 60:], planes[60:].T])
    ours = result.predict_interval(pd.DataFrame(new, columns=["t", "u"]))
    close(ours["se"] ** 2, -np.diag(right.T @ np.linalg.solve(system, right)), 1e-7)


def test_the_levels_interactions_are_centred_alike():
    data = DATA.assign(z=DATA["z"] + 3 * (DATA["arm"] == "b") * DATA["t"])
    result = fit("z ~ s(t) + s(u) + ti(t, u, by=arm)", data)
    values = result.curve("ti(t, u, by=arm)[a]", DATA.assign(t=0.2)[["t", "u"]])["estimate"]
    assert abs(values.mean()) < 1e-10
    assert result.test("ti(t, u, by=arm)", null="parallel").pvalue > 0.01


def test_an_absent_interaction_converges_at_the_corner_of_its_lambdas(monkeypatch):
    cornered, calls = SplineVariances.cornered, []
    monkeypatch.setattr(SplineVariances, "cornered", lambda *a: calls.append(1) or cornered(*a))
    for seed in range(100):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.random((100, 3)), columns=[*"tuy"])
        assert fit("y ~ t + u + ti(t, u, knots=5)", data).converged
    assert calls


def test_coordinates_of_unlike_spread_are_flagged():
    with pytest.warns(ms.MixedSmoothWarning, match="If their units differ, use te"):
        ms.fit("z ~ tp(t, I(100 * u))", DATA)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ti(t)", r"A curve in one variable is s\(t\)"),
        ("s(t, u)", r"or tp\(x, y\)"),
        ("tp(t, t)", "two different columns"),
        ("tp(t, I(2 * t))", "on a line"),
        ("tp(east, north, knots=41)", "has 40 distinct points"),
        ("s(visit, adaptive=True)", "at least 12 distinct values of visit"),
        ("s(t, adaptive=True, period=1)", "both adaptive and cyclic"),
        ("s(t, adaptive=1)", "True or False"),
        ("s(t, shrink=True, edf=3)", "several penalties"),
        ("(s(t, shrink=True) | id)", "and not shrink"),
        ("s(t, bs='ad')", "adaptive=True"),
        ("s(t, bs='ts')", "shrink=True"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(f"z ~ {term}", DATA)
