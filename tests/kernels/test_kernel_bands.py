"""Bands that allow for a kernel's bias, and the curves that real visits call for."""

import dense_kernels as dense
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import OUTCOMES, SMALL, close, fit, real_data

import mixedsmooth as ms

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")

AT = [0.3, 1.37, 2.9]
GEE = {"family": "poisson", "cluster": "id", "covariance": ms.Exchangeable()}
FITS = {
    "sur": ("y ~ x + sur(t, h=1.5, degree={}) + (1 | id)", SMALL, {}),
    "anchor": ("y ~ x + sur(t, h=1.5, degree={}, anchor=True) + (1 | id)", SMALL, {}),
    "local": ("y ~ x + local(t, h=1.5, degree={})", SMALL, {"cluster": "id"}),
    "error": (
        "y ~ x + sur(t, h=1.5, degree={}) + (1 | id)",
        SMALL,
        {"measurement_error": {"x": 0.1}},
    ),
    "sur, GEE": ("serial ~ x + sur(t, h=1.5, degree={})", OUTCOMES, GEE),
    "local, GEE": ("serial ~ x + local(t, h=1.5, degree={})", OUTCOMES, GEE),
    "mixed": ("event ~ x + sur(t, h=1.5, degree={}) + (1 | id)", OUTCOMES, {"family": "binomial"}),
}


@pytest.mark.parametrize("case", FITS)
def test_the_limits_are_those_of_one_degree_higher(case):
    formula, data, options = FITS[case]
    result, higher = (fit(formula.format(degree), data, **options) for degree in (1, 2))
    # Measurement error's covariance is refitted with each curve, and is held for the band.
    tolerance = 0.02 if case == "error" else 1e-5
    for asked in ({}, {"centered": False, "band": "simultaneous"}, {"derivative": 1, "level": 0.8}):
        table = result.curve(at=AT, **asked)
        plain, limits = (r.curve(at=AT, bias_correction=False, **asked) for r in (result, higher))
        close(table[["estimate", "se"]], plain[["estimate", "se"]], 0)
        close(table[["lower", "upper"]], limits[["lower", "upper"]], tolerance)
        close((plain["lower"] + plain["upper"]) / 2, plain["estimate"])


def test_a_cubic_takes_its_band_from_a_quartic():
    result = fit("y ~ sur(t, h=2.5, degree=3) + (1 | id)", SMALL, df="asymptotic")
    covariance = result.covariance_matrix().toarray()
    weights = dense.sur(SMALL, covariance, AT, 2.5, degree=4)
    half = 1.959963985 * np.sqrt(np.diag(weights @ covariance @ weights.T))
    close(result.curve(at=AT, centered=False)["upper"], weights @ SMALL["y"] + half)


def test_differences_and_plots_take_the_same_band():
    result, higher = (fit(f"y ~ sur(t, h=2, by=arm, degree={d}) + (1 | id)", SMALL) for d in (1, 2))
    limits = higher.difference("b", "a", bias_correction=False)
    close(result.difference("b", "a")["lower"], limits["lower"])
    for is_corrected in (False, True):
        figure = result.plot_difference("b", "a", bias_correction=is_corrected, ax=Figure())
        highest = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
        close(highest, result.difference("b", "a", bias_correction=is_corrected)["upper"].max())


@pytest.mark.parametrize(
    ("term", "reason"),
    [("sur(t, h=0.4, kernel='silverman', degree=0)", "silverman"), ("local(half, h=2)", "too few")],
)
def test_with_no_higher_degree_the_band_is_the_plain_one_and_says_so(term, reason):
    result = fit(f"y ~ {term} + (1 | id)", SMALL)
    with pytest.warns(ms.MixedSmoothWarning, match=f"allows nothing for bias.*{reason}"):
        table = result.curve()
    close(table, result.curve(bias_correction=False), 0)


def test_a_window_with_no_finite_quadratic_still_has_a_band():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 10, 400))
    y = rng.random(400) < 0.4
    y[t < 1.6] = np.abs(t[t < 1.6] - 0.8) < 0.3  # which a parabola separates, and no line
    result = fit("y ~ local(t, h=1.5)", {"t": t, "y": y}, family="binomial")
    table = result.curve()
    assert result._tables._higher._fit.is_one_step
    assert np.isfinite(table.to_numpy()).all()
    assert (table["lower"] < table["upper"]).all()


def turns(curve):
    return np.count_nonzero(np.diff(np.sign(np.diff(curve["estimate"]))))


def bunched(seed, clusters=400):
    """Visits near every eighth week, of which one in twelve is far from its time."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(clusters), 5)
    planned = np.tile(8.0 * np.arange(5), clusters)
    t = planned + (planned > 0) * rng.normal(0, np.where(rng.random(len(ids)) < 1 / 12, 2.5, 0.3))
    noise = rng.normal(0, 0.8, clusters)[ids] + rng.normal(0, 0.6, len(t))
    return pd.DataFrame({"id": ids, "t": t, "y": np.exp(-((t - 8) ** 2) / 30) + noise})


@pytest.mark.filterwarnings("ignore:The rows bunch")
@pytest.mark.slow
def test_between_bunched_visits_the_default_is_nearer_the_truth_than_cv():
    at, errors = np.linspace(0, 32, 65), []
    for seed in range(6):
        fits = [fit("y ~ sur(t) + (1 | id)", bunched(seed), select=own) for own in (None, "cv")]
        curves = [r.predict({"t": at}) - np.exp(-((at - 8) ** 2) / 30) for r in fits]
        errors.append(np.mean(np.square(curves), axis=1))
    default, by_cv = np.mean(errors, axis=0)
    assert default < 0.8 * by_cv


@pytest.mark.parametrize("name", ["sur", "local"])
def test_the_default_curve_of_actg_193a_is_not_spiky(name):
    data, formula = real_data("actg193a_cd4"), f"log_cd4 ~ {name}(week) + (1 | id)"
    with pytest.warns(ms.MixedSmoothWarning, match="rows bunch .* select='cv' it has h=3"):
        result = fit(formula, data)
    by_cv = fit(formula, data, select="cv")
    close(result.smoothing_criterion(), by_cv.smoothing_criterion(), 0)
    assert turns(result.curve()) <= 5 < 12 <= turns(by_cv.curve())


@pytest.mark.parametrize("name", ["sur", "local"])
def test_with_no_bunches_the_default_is_cv(name):
    for data in (ms.simulate("cohort", 10, seed=1), SMALL.eval("t = visit // 5")):
        default, by_cv = (fit(f"y ~ {name}(t) + (1 | id)", data, select=s) for s in (None, "cv"))
        close(default.smoothing, by_cv.smoothing, 0)


def with_dropout(clusters=300):
    """Subjects leave once their response has been low."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(clusters), 8)
    t = np.tile(np.arange(8), clusters) + rng.uniform(0, 1, len(ids))
    y = -t / 4 + rng.normal(0, 1, clusters)[ids] + rng.normal(0, 0.4, len(t))
    data = pd.DataFrame({"id": ids, "t": t, "y": y})
    return data[~(data["y"] < -1.5).groupby(ids).shift(fill_value=False).groupby(ids).cummax()]


def test_under_dropout_the_refined_curve_smooths_the_pseudo_observations():
    data, at = with_dropout(), np.array([1.0, 4.0, 6.5])
    result = fit("y ~ piecewise(t, h=1) + (1 | id)", data)
    table = result.curve(at=at, centered=False, refine=True)
    assert table.attrs["efficient"]
    h, covariance = table.attrs["bandwidth"], result.covariance_matrix().toarray()
    precision, hat = np.linalg.inv(covariance), result.hat_matrix()
    d = np.diag(precision)
    weights = dense.unit_weights(at, data["t"].to_numpy(), d, h)
    weights = weights @ (d[:, None] * hat + precision @ (np.eye(len(d)) - hat))
    close(table["estimate"], weights @ data["y"])
    close(table["se"] ** 2, np.diag(weights @ covariance @ weights.T))
    assert np.all(np.abs(table["estimate"] + at / 4) < 3 * table["se"])
    published = result.curve(at=at, centered=False, refine=h)
    assert not published.attrs["efficient"]
    assert published["estimate"][6.5] + 6.5 / 4 > 5 * published["se"][6.5]


@pytest.mark.parametrize("random", ["(1 | id)", "(1 + time | id)"])
def test_the_refined_curve_of_the_macs_counts_follows_the_efficient_one(random):
    data, at = real_data("macs_cd4"), {"at": [3.5, 4.0, 4.5], "centered": False}
    refined = fit(f"cd4 ~ piecewise(time) + {random}", data).curve(refine=True, **at)["estimate"]
    efficient = fit(f"cd4 ~ s(time) + {random}", data).curve(**at)["estimate"]
    independent = fit("cd4 ~ s(time)", data, cluster="id").curve(**at)["estimate"]
    assert np.abs(refined - efficient).mean() < np.abs(refined - independent).mean() / 2


def test_a_tall_spike_in_one_arm_widens_the_bandwidth():
    formula = "log_cd4 ~ sur(week, by=C(treatment)) + (1 + week | id)"
    with pytest.warns(ms.MixedSmoothWarning, match="rows bunch"):
        result = fit(formula, real_data("actg193a_cd4"))
    curve = result.curve(result.smoothing.index[0], np.linspace(0, 40, 401))
    assert curve["estimate"].diff().abs().max() < 0.05


def test_the_kind_of_standard_error_cannot_move_a_refined_curve():
    formula = "y ~ piecewise(t, h=1.2) + (1 | id)"
    for seed in range(8):
        data = ms.simulate("cohort", 25, seed=seed)
        by_model, by_jackknife = (
            fit(formula, data, se=se).curve(at=AT, refine=True) for se in ("model", "jackknife")
        )
        close(by_model["estimate"], by_jackknife["estimate"])
