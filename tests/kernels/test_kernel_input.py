"""Awkward input for the kernel and piecewise estimators."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from support import SMALL, VISITS, close, fit, panel, same_fit

import mixedsmooth as ms

TERMS = [
    "sur(t)",
    "sur(t, algorithm='backfit', degree=2)",
    "local(t)",
    "local(t, weighting='asymmetric')",
    "piecewise(t)",
]
OPTIONS = {"covariance": ms.AR1("t", nugget=True), "weights": "w"}
each_term = pytest.mark.parametrize("term", TERMS)
each_kind = pytest.mark.parametrize("name", ["sur", "local", "piecewise"])


def refit(term, data=SMALL, extra=""):
    return fit(f"y ~ x + arm + {term} + (1 | id) {extra}", data, **OPTIONS)


original = cache(refit)


@given(st.sampled_from(TERMS), st.integers(0, 2**32 - 1))
def test_row_order_ids_and_index(term, seed):
    data = SMALL.sample(frac=1, random_state=seed)
    labels = np.random.default_rng(seed).permutation(40).astype(str)
    result = refit(term, data.assign(id=labels[data["id"]]).set_index("site"))
    assert result.leverage().index.equals(pd.Index(data["site"]))
    close(result.fittedvalues, original(term).fittedvalues[data.index], 1e-6)
    close(result.bse, original(term).bse, 1e-6)


@each_term
@pytest.mark.parametrize(
    ("column", "factor", "shift"),
    [
        ("t", 365.25 * 86400, 1.7e9),
        ("t", 1e-3, 0),
        ("y", 1e-8, 0),
        ("y", 1, 1e8),
        ("x", 1e8, 0),
        ("x", 1, 1e8),
        ("w", 1e6, 0),
    ],
)
def test_units(term, column, factor, shift):
    result, plain = (
        refit(term, SMALL.assign(**{column: SMALL[column] * factor + shift})),
        original(term),
    )
    of_y, of_x, of_t = (factor if column == name else 1 for name in "yxt")
    close(result.smoothing / of_t, plain.smoothing, 1e-6)
    close(result.resid / of_y, plain.resid, 1e-5)
    close(result.params["x"] * of_x / of_y, plain.params["x"], 1e-5)
    close(result.bse["x"] * of_x / of_y, plain.bse["x"], 1e-5)
    close(result.curve() / of_y, plain.curve(), 1e-5)


@each_term
def test_dates_rounded_times_and_missing_values(term):
    days = SMALL.assign(t=SMALL["visit"] * 10.0)
    expected = refit(term, days.drop(3))
    dated = days.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(days["t"], unit="D"))
    result = refit(term, dated.assign(x=dated["x"].mask(dated.index == 3)))
    same_fit(result, expected, 1e-9)
    close(result.curve(at="2020-02-15"), expected.curve(at=45))
    pyplot.close(result.plot_weights("2020-02-15"))
    same_fit(
        refit(term, days.assign(t=days["t"] * (1 + 2e-16 * (days.index % 2))).drop(3)), expected
    )


@each_term
def test_a_pickle_gives_the_same_answers(term):
    result = original(term)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary()
    close(copy.curve(), result.curve(), 1e-10)
    close(copy.smoothing_criterion(), result.smoothing_criterion(), 0)


@each_term
def test_a_straight_line_is_recovered_exactly(term):
    line = 2 - 3 * SMALL["t"]
    close(original(term).hat_operator() @ line, line)
    with pytest.warns(ms.MixedSmoothWarning):
        result = ms.fit(f"y ~ x + {term} + (1 | id)", SMALL.assign(y=line + SMALL["x"]))
    close(result.predict({"t": [-1, 2.22, 9], "x": 0}), [5, -4.66, -25])


@each_term
def test_t_beside_its_curve_is_aliased(term):
    with pytest.warns(ms.MixedSmoothWarning, match="aliased.*'t'"):
        result = refit(term, extra="+ t")
    same_fit(result, original(term))
    close(result.curve(), original(term).curve(), 1e-6)


@each_term
def test_prediction_outside_the_data_continues_with_widening_intervals(term):
    rows = SMALL.iloc[[0] * 4].assign(t=[9, 12, 15, 18])
    table = original(term).predict_interval(rows)
    assert np.all(np.diff(table["se"]) > 0)
    assert np.abs(np.diff(table["estimate"], 3)).max() < 1e-8


@each_kind
@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
@pytest.mark.parametrize("values", [2, 3])
def test_very_few_distinct_values(name, values):
    data = SMALL.assign(t=SMALL["visit"] // (30 // values))
    result = fit(f"y ~ {name}(t)", data, cluster="id")
    assert 2 - 1e-9 <= result.edf <= values + 1e-9
    narrow = fit(f"y ~ {name}(t, h=0.5, degree=0)", data, cluster="id")
    if name != "piecewise" or values == 3:
        close(narrow.fittedvalues, data.groupby("t")["y"].transform("mean"))


GAPPED = panel(5, clusters=80, grid=120).query("t < 1.5 or t > 4.5")


@pytest.mark.parametrize(
    "options",
    [
        "",
        ", degree=3",
        ", kernel='uniform'",
        ", kernel='gaussian'",
        ", kernel='silverman', degree=0",
    ],
)
@pytest.mark.parametrize("name", ["sur", "local"])
def test_the_window_widens_in_a_gap_and_says_so(name, options):
    with pytest.warns(ms.SparseDataWarning, match=r"widened beyond h=0.4 .* near t = (2.9|3)"):
        result = ms.fit(f"y ~ {name}(t, h=0.4{options}) + (1 | id)", GAPPED)
    assert "widened" in result.summary()
    widths = result.equivalent_bandwidth([1.0, 3.0])
    assert widths[1.0] == 0.4 < widths[3.0]
    curve = result.curve(bias_correction="silverman" not in options)
    assert np.isfinite(curve.to_numpy()).all()
    assert curve["estimate"].abs().max() < GAPPED["y"].abs().max() + 2 * curve["se"].max()


@pytest.mark.parametrize(
    "term", ["sur(t, h=0.5)", "local(t, h=1e-9, degree=2)", "local(t, h=1, weighting='symmetric')"]
)
def test_a_window_narrower_than_the_visits(term):
    with pytest.warns(ms.SparseDataWarning, match="widened"):
        result = ms.fit(f"y ~ {term}", VISITS.eval("t = visit"), cluster="id")
    assert np.isfinite(result.curve(derivative=1).to_numpy()).all()
    close(result.hat_operator() @ VISITS["visit"], VISITS["visit"])


@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
@each_kind
def test_one_far_value_does_not_dictate_the_bandwidth(name):
    data = ms.simulate("cohort", 60, seed=0)
    far = pd.concat([data, data.head(1).assign(t=25.0)])
    usual, stretched = (fit(f"y ~ {name}(t) + (1 | id)", own) for own in (data, far))
    assert stretched.smoothing.iloc[0] < 2 * usual.smoothing.iloc[0]


def test_bins_short_of_values_join_the_next_and_the_last_the_one_before():
    t = np.array([0, 0.2, 0.4, 1.5, 3.1, 3.2, 3.3, 4.1, 4.6, 4.7, 6.0]).repeat(2)
    y = np.random.default_rng(0).standard_normal(len(t))
    with pytest.warns(ms.SparseDataWarning, match="has 3 bins and not 6"):
        result = ms.fit("y ~ piecewise(t, h=1)", {"t": t, "y": y})
    for own in (t < 1, (t > 1) & (t < 4), t > 4):
        close(result.fittedvalues[own], np.polyval(np.polyfit(t[own], y[own], 1), t[own]))
    assert np.isfinite(result.curve(refine=0.3).to_numpy()).all()


@each_kind
@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
def test_a_t_that_is_constant_in_each_cluster(name):
    data = SMALL.assign(t=SMALL["id"] / 7).eval("y = y + 2 * sin(t)")
    result = fit(f"y ~ x + {name}(t) + (1 | id)", data)
    band = result.curve(at=[1.5, 4.7])
    assert np.all(np.abs(band["estimate"] - 2 * np.sin(band.index)) < 3 * band["se"])


@each_kind
def test_correlated_errors_fitted_as_independent(name):
    with pytest.warns(ms.MixedSmoothWarning, match="likely too rough"):
        fit(f"y ~ {name}(t)", SMALL, cluster="id", select="gcv")


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("sur(t, h=0)", {}, "h of sur.t. must be a positive number"),
        ("sur(t, degree=4)", {}, "from 0 to 3"),
        ("sur(t, kernel='normal')", {}, "kernel='normal' is not available"),
        ("sur(t, kernel='silverman')", {}, "needs degree=0"),
        ("sur(t, ties='yes')", {}, "True or False"),
        ("sur(t, algorithm='em')", {}, "algorithm='em'"),
        ("sur(t, one_step=-1)", {}, "one_step"),
        ("sur(t, weighting='symmetric')", {}, "no option 'weighting'"),
        ("piecewise(t, by=arm)", {}, r"takes no by. Use s\(t, by=arm\)"),
        ("sur(t, anchor=1)", {}, "anchor of sur.t. must be True or False"),
        ("sur(t, anchor=True) + sur(t, by=z)", {}, "need the same anchor"),
        ("sur(t) + local(t, by=z)", {}, "cannot be fitted beside"),
        ("local(t, kernel='silverman', degree=0, weighting='symmetric')", {}, "no square root"),
        ("local(t, kernel='silverman', degree=0)", {"select": "plugin"}, "Use 'ebbs' or 'cv'"),
        ("local(t, degree=3)", {"select": "plugin"}, "Use 'ebbs' or 'cv'"),
        ("local(half)", {"select": "plugin"}, "needs 6 common values"),
        ("local(half, degree=2)", {}, "at least 3 distinct values"),
        ("sur(t) + s(u)", {}, r"Use bspline\(u\)"),
        ("sur(t) + local(u, h=1)", {}, r"Use bspline\(u\)"),
        ("sur(t) + piecewise(u)", {}, r"Use bspline\(u\)"),
        ("x * sur(t)", {}, "a term of its own"),
        ("sur(t)", {"select": "reml"}, "cannot choose the bandwidth"),
        ("piecewise(t)", {"select": "ml"}, "cannot choose the bandwidth"),
        ("piecewise(t)", {"select": "ebbs"}, r"is for sur\(\) and local\(\)"),
        ("s(t)", {"select": "plugin"}, r"is for sur\(\) and local\(\)"),
        ("sur(t)", {"smoothing": {"sur(t)": np.inf}}, "positive number"),
        ("sur(t, h=0.01, degree=0) + np.sin(t)", {}, "can take the place of a parametric term"),
    ],
)
def test_refused_models(terms, options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(f"y ~ {terms}", SMALL, **options)


def test_too_many_bins():
    with pytest.raises(ms.InputError, match="limit is 2,000"):
        ms.fit("y ~ piecewise(t, h=0.001)", ms.simulate("cohort", 1_000, seed=0))


@pytest.mark.parametrize(
    ("term", "ask", "message"),
    [
        ("sur(t)", lambda r: r.llf, "no llf"),
        ("sur(t)", lambda r: r.aic, "no aic"),
        ("sur(t)", lambda r: r.as_mixed_model(), "no mixed model"),
        ("sur(t)", lambda r: r.penalty_matrix(), "no penalty"),
        ("sur(t)", lambda r: r.curve(derivative=2), "from 0 to 1"),
        ("sur(t)", lambda r: r.curve(refine=0), "refine"),
        ("sur(t)", lambda r: r.plot_weights(np.arange(20)), "up to 12"),
        ("local(t)", lambda r: r.pseudo_observations, "not an ordinary smoother"),
        ("s(t, by=z)", lambda r: r.pseudo_observations, "no by"),
        ("piecewise(t)", lambda r: r.equivalent_bandwidth(1), "no equivalent bandwidth"),
        ("sur(t, h=1)", lambda r: r.smoothing_criterion(), "No criterion chose"),
    ],
)
def test_refused_questions(term, ask, message):
    with pytest.raises(ms.InputError, match=message):
        ask(original(term))


def test_iterating_a_known_covariance_is_questioned():
    with pytest.warns(ms.MixedSmoothWarning, match="iterate=True has nothing to do"):
        ms.fit("y ~ sur(t, h=1, iterate=True)", SMALL, covariance=ms.Independence(scale=1))


def visits(times, jitter=0.0, clusters=50):
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(clusters), len(times))
    t = np.tile(times, clusters) + jitter * rng.standard_normal(len(ids))
    y = 3 * np.exp(-t / 3) + rng.standard_normal(clusters)[ids] + rng.normal(0, 0.5, len(t))
    return pd.DataFrame({"id": ids, "t": t, "y": y})


@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
def test_a_level_that_the_correlation_has_shifted_is_flagged():
    data = visits([0, 1, 3, 6, 12, 24])
    with pytest.warns(ms.MixedSmoothWarning, match="drifted about 0.8.*anchor=True"):
        result = ms.fit("y ~ sur(t, h=3.3) + (1 | id)", data)
    assert result.resid.mean() == pytest.approx(-0.8, abs=0.1)
    assert abs(ms.fit("y ~ sur(t, h=3.3, one_step=1.5) + (1 | id)", data).resid.mean()) < 0.1
    assert abs(ms.fit("y ~ sur(t, h=3.3, anchor=True) + (1 | id)", data).resid.mean()) < 1e-10


@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
@pytest.mark.parametrize("jitter", [0, 0.05])
@pytest.mark.parametrize("term", ["sur(t)", "local(t)", "piecewise(t)"])
def test_the_curve_is_sound_between_scheduled_visits(term, jitter):
    result = fit(f"y ~ {term} + (1 | id)", visits([0, 1, 3, 6, 12, 24], jitter))
    curve = result.curve(centered=False, refine=term == "piecewise(t)")
    assert np.abs(curve["estimate"] - 3 * np.exp(-curve.index / 3)).max() < 0.6


def test_a_bin_carried_far_past_its_data_is_flagged():
    result = ms.fit("y ~ piecewise(t, h=6) + (1 | id)", visits([0, 6, 12, 24], 0.05))
    with pytest.warns(ms.SparseDataWarning, match="far past its data"):
        result.curve()


@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
def test_a_wider_bandwidth_smooths_more_even_where_windows_widen():
    data = visits(np.arange(13))
    edf = [fit(f"y ~ local(t, h={h})", data).edf for h in (0.5, 1, 1.05, 1.5, 2.5)]
    assert np.all(np.diff(edf) <= 0)


@each_kind
def test_a_miscoded_time_is_named(name):
    data = ms.simulate("cohort", 50, seed=1)
    data.loc[0, "t"] = 999
    with pytest.warns(ms.MixedSmoothWarning) as caught:
        ms.fit(f"y ~ {name}(t) + (1 | id)", data)
    assert any("such as t = 999" in str(item.message) for item in caught)


def test_a_term_that_the_curve_nearly_absorbs_is_flagged():
    with pytest.warns(ms.MixedSmoothWarning, match="nearly a function of t"):
        fit("y ~ I(t**2) + sur(t, h=1) + (1 | id)", SMALL)


def test_residuals_far_larger_than_the_pilots_are_flagged():
    data = SMALL.eval("y = y + 5 * sin(3 * t)")
    with pytest.warns(ms.MixedSmoothWarning, match="times the variance .* from its pilot"):
        fit("y ~ local(t, h=3) + (1 | id)", data)


def test_unstable_asymmetric_weights_are_flagged():
    data, options = (
        ms.simulate("chen_jin", seed=0),
        {"cluster": "id", "covariance": ms.Unstructured("visit")},
    )
    with pytest.warns(ms.MixedSmoothWarning) as caught:
        fit("y ~ x1 + local(t, h=0.1, weighting='asymmetric')", data, **options)
    assert "nearly singular" in str(caught[0].message)
    fit("y ~ x1 + local(t, h=0.1, weighting='asymmetric', degree=0)", data, **options)


@each_term
def test_column_types_unused_columns_and_two_labels(term):
    types = {
        "y": "Float64",
        "t": "float64[pyarrow]",
        "x": object,
        "id": "category",
        "arm": "string",
    }
    same_fit(refit(term, SMALL.astype(types).assign(z=np.nan)), original(term), 1e-12)
    coded = SMALL.assign(y=(SMALL["y"] > 1).astype(int))
    labelled = refit(term, coded.assign(y=np.array(["no", "yes"])[coded["y"]]))
    same_fit(labelled, refit(term, coded), 1e-12)
    assert "y is 1 for yes" in labelled.summary()


@each_term
def test_prediction_for_one_row_a_new_cluster_and_a_new_level(term):
    result, row = original(term), SMALL.iloc[[5]].assign(id=999)
    mean, conditional = (result.predict_interval(row, random_effects=own) for own in (False, True))
    close(conditional["estimate"], result.fittedvalues[[5]])
    close(conditional["se"] ** 2, mean["se"] ** 2 + result.variance_components.iloc[0])
    with pytest.raises(ms.InputError, match="never saw: 'd'"):
        result.predict(row.assign(arm="d"))


@each_kind
def test_clusters_of_one_row_beside_a_huge_one(name):
    rng = np.random.default_rng(0)
    ids = np.concatenate(
        [np.zeros(17_000, int), np.arange(1, 101), np.repeat(np.arange(101, 141), 5)]
    )
    t = rng.integers(0, 200, len(ids)) / 20
    y = np.sin(t) + rng.normal(0, 1, 141)[ids] + rng.normal(0, 0.5, len(t))
    result = fit(f"y ~ {name}(t, h=0.4) + (1 | id)", {"id": ids, "t": t, "y": y})
    band = result.curve(at=np.arange(1.0, 10))
    assert np.all(np.abs(band["estimate"] - np.sin(band.index) + np.sin(t).mean()) < 4 * band["se"])
    with pytest.raises(ms.InputError, match="hat_operator"):
        result.hat_matrix()


@each_kind
def test_a_variance_at_zero(name):
    data = visits(np.arange(8))
    data["y"] -= data.groupby("id")["y"].transform("mean")
    with pytest.warns(ms.BoundaryWarning, match="bound, zero"):
        result = ms.fit(f"y ~ {name}(t, h=2) + (1 | id)", data)
    assert result.converged
    close(result.fittedvalues, ms.fit(f"y ~ {name}(t, h=2)", data).fittedvalues)
