"""Awkward input that still has a sensible answer."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import SMALL, DenseModel, close, fit, green_silverman, panel, same_fit

import mixedsmooth as ms

FORMULA = "y ~ x + arm + s(t) + (1 | id)"


def balanced(clusters=30, size=6, seed=0):
    """A grid of clusters by visits, with noise `e` that sums to zero in each cluster and visit."""
    noise = np.random.default_rng(seed).standard_normal((clusters, size))
    noise -= noise.mean(axis=0) + noise.mean(axis=1, keepdims=True) - noise.mean()
    ids, t = np.indices(noise.shape)
    level = np.random.default_rng(seed + 1).standard_normal(clusters)[ids]
    return pd.DataFrame({"id": ids.ravel(), "t": t.ravel(), "e": noise.ravel(), "b": level.ravel()})


def test_three_distinct_values_tied_within_clusters():
    data = SMALL.assign(t=SMALL["visit"] // 10)
    result = ms.fit("y ~ s(t) + (1 | id)", data)
    incidence = np.eye(3)[data["t"]]
    weighted = np.linalg.solve(result.covariance_matrix().toarray(), incidence).T
    penalty = result.n_clusters * result.smoothing.iloc[0] * green_silverman(np.arange(3.0))
    expected = np.linalg.solve(weighted @ incidence + penalty, weighted @ data["y"])
    close(result.curve(at=[0, 1, 2], centered=False)["estimate"], expected)


def test_a_visit_that_everyone_missed_counts_in_the_lag():
    data = balanced().query("t != 2").eval("y = e + b")
    result = ms.fit("y ~ t", data, cluster="id", covariance=ms.AR1("t"))
    scale, rho = result.variance_components
    close(
        result.covariance_matrix()[[0], :5].toarray()[0], scale * rho ** np.array([0, 1, 3, 4, 5])
    )


@pytest.mark.parametrize("covariance", [None, ms.AR1("t", nugget=True)])
def test_clusters_of_one_row_beside_a_huge_one(covariance):
    rng, huge = np.random.default_rng(0), 20_000
    ids = np.concatenate(
        [np.zeros(huge, int), np.arange(1, 101), np.repeat(np.arange(101, 141), 5)]
    )
    t = np.concatenate([np.arange(huge) * 50 / huge, rng.uniform(0, 50, 300)])
    y = np.sin(t / 5) + rng.normal(0, 1, 141)[ids] + rng.normal(0, 0.5, len(t))
    y[:huge] += lfilter([1], [1, -0.9], rng.normal(0, 0.2, huge)) if covariance else 0
    result = fit("y ~ s(t) + (1 | id)", {"id": ids, "t": t, "y": y}, covariance=covariance)
    assert result.converged
    assert result.variance_components["var(id: Intercept)"] == pytest.approx(1, abs=0.35)
    band = result.curve(at=t[:huge:200])
    assert np.all(
        np.abs(band["estimate"] - np.sin(band.index / 5) + np.sin(t / 5).mean()) < 4 * band["se"]
    )


@pytest.mark.parametrize("column", ["y", "x", "arm", "id", "t", "visit", "w", "u"])
def test_a_row_with_a_missing_value_is_dropped_everywhere(column):
    options = {"covariance": ms.AR1("visit", variance="u"), "weights": "w"}
    holed = SMALL.assign(**{column: SMALL[column].mask(SMALL.index.isin([3, 50]))})
    result = fit(FORMULA, holed, **options)
    same_fit(result, fit(FORMULA, SMALL.drop([3, 50]), **options), 1e-10)
    assert list(result.dropped) == [3, 50]
    assert result.fittedvalues.index.equals(SMALL.index.drop([3, 50]))
    assert result.hat_matrix().shape == (result.nobs,) * 2 == (len(SMALL) - 2,) * 2
    assert f"2 dropped ({column} missing in 2)" in result.summary()
    with pytest.raises(ms.InputError, match=f"'{column}' in 2"):
        fit(FORMULA, holed, missing="raise", **options)


def test_a_known_matrix_loses_the_dropped_rows():
    matrix = fit(FORMULA, SMALL).covariance_matrix().toarray()
    kept = SMALL.index != 7
    result = fit("y ~ s(t)", SMALL.assign(y=SMALL["y"].where(kept)), covariance=ms.Known(matrix))
    same_fit(result, fit("y ~ s(t)", SMALL[kept], covariance=ms.Known(matrix[kept][:, kept])))


def test_a_weight_of_zero_drops_the_row():
    result = fit(FORMULA, SMALL.assign(w=SMALL["w"].mask(SMALL.index == 4, 0)), weights="w")
    same_fit(result, fit(FORMULA, SMALL.drop(4), weights="w"), 1e-12)
    assert "1 dropped (weight zero in 1)" in result.summary()


@pytest.mark.parametrize(
    ("extra", "named"),
    [("I(2 * x - 1)", r"I\(2 \* x - 1\)"), ("t", "'t'"), ("same", "same"), ("I(0 * x)", "0 . x")],
)
def test_aliased_columns_are_named_and_dropped_once(extra, named):
    data = SMALL.assign(same=SMALL["arm"] == "b")
    with pytest.warns(ms.MixedSmoothWarning, match=f"aliased.*{named}") as caught:
        result = ms.fit(f"{FORMULA} + {extra}", data)
    assert len(caught) == 1
    expected = ms.fit(FORMULA, data)
    same_fit(result, expected)
    close(result.curve(), expected.curve(), 1e-6)
    close(result.predict(data.head(2)), expected.fittedvalues.head(2), 1e-6)
    assert "aliased" in result.summary()


def test_a_prediction_that_aliasing_leaves_open_is_flagged():
    with pytest.warns(ms.MixedSmoothWarning, match="aliased"):
        result = ms.fit("y ~ x + z", SMALL.assign(z=SMALL["x"]))
    with pytest.warns(ms.MixedSmoothWarning, match="1 of these predictions"):
        result.predict({"x": [1, 1], "z": [1, 2]})


@pytest.mark.parametrize("select", ["reml", "ml"])
def test_a_variance_at_zero(select):
    data = balanced().eval("y = e + sin(t)")
    with pytest.warns(ms.BoundaryWarning, match=r"var\(id: Intercept\) is at its bound, zero"):
        result = ms.fit("y ~ s(t) + (1 | id)", data, select=select)
    assert result.converged
    assert result.variance_components["var(id: Intercept)"] == 0
    assert not result.random_effects["id"].to_numpy().any()
    same_fit(result, ms.fit("y ~ s(t)", data, select=select))


def test_a_random_slope_perfectly_correlated():
    data = balanced()
    data["e"] -= (data["t"] - 2.5) * data.eval("e * (t - 2.5) / 17.5").groupby(
        data["id"]
    ).transform("sum")
    with pytest.warns(ms.BoundaryWarning, match=r"cor\(id: Intercept, t\) is at its bound"):
        result = ms.fit("y ~ t + (1 + t | id)", data.eval("y = e + b * (1 + t)"))
    assert result.converged
    close(result.variance_components["cor(id: Intercept, t)"], 1, 1e-12)


@pytest.mark.filterwarnings("ignore:The sandwich is singular")
def test_rho_at_zero_on_uneven_times_and_below_it_on_whole_ones():
    data = balanced().eval("y = 0.3 * e + b * (-1) ** t")
    whole = ms.fit("y ~ t", data, cluster="id", covariance=ms.AR1("t"))
    assert whole.variance_components["rho"] < -0.8
    uneven = data.eval("t = t * 1.1")
    with pytest.warns(ms.BoundaryWarning, match="rho is at its bound, 0"):
        result = ms.fit("y ~ t", uneven, cluster="id", covariance=ms.AR1("t"))
    assert result.converged
    same_fit(result, ms.fit("y ~ t", uneven, cluster="id"))


@pytest.mark.filterwarnings("ignore:The sandwich is singular")
def test_an_exchangeable_correlation_at_its_lower_bound():
    with pytest.warns(ms.BoundaryWarning, match="rho is at its bound, -0.2"):
        result = ms.fit("e ~ t", balanced(), cluster="id", covariance=ms.Exchangeable())
    assert result.converged


def test_a_nugget_at_zero():
    data = balanced(size=10)
    data["y"] = data.groupby("id")["e"].transform(lambda e: lfilter([1, 1], [1, -0.5], e))
    data["y"] += data["t"]
    options = {"cluster": "id", "covariance": ms.AR1("t", nugget=True)}
    with pytest.warns(ms.BoundaryWarning, match="nugget is at its bound"):
        result = ms.fit("y ~ t", data, **options)
    assert result.variance_components["nugget"] == 0
    same_fit(result, ms.fit("y ~ t", data, cluster="id", covariance=ms.AR1("t")), 1e-5)


@pytest.mark.parametrize("select", ["reml", "ml", "gcv", "cv"])
def test_a_curve_that_is_a_straight_line(select):
    data = balanced().eval("y = 2 * t + e + b")
    with pytest.warns(ms.BoundaryWarning, match=r"s\(t\) is a straight line"):
        result = ms.fit("y ~ s(t) + (1 | id)", data, select=select)
    assert result.converged
    assert result.smoothing["s(t)"] == np.inf
    line = ms.fit("y ~ t + (1 | id)", data, select="ml" if select == "ml" else "reml")
    close(result.edf, 2, 1e-12)
    close(result.llf, line.llf)
    close(
        result.predict_interval({"t": [-5, 2, 9]}), line.predict_interval({"t": [-5, 2, 9]}), 1e-6
    )
    close(ms.fit("y ~ s(t) + (1 | id)", data, smoothing=result.smoothing).edf, 2, 1e-12)


@pytest.mark.parametrize("response", ["0 * t", "7 + 0 * t", "1 - 2 * t"])
def test_a_response_with_no_noise(response):
    data = balanced().eval(f"y = {response}")
    with pytest.warns(ms.BoundaryWarning) as caught:
        result = ms.fit("y ~ s(t) + (1 | id)", data)
    assert "fit the response exactly" in str(caught[0].message)
    np.testing.assert_allclose(result.fittedvalues, data["y"], atol=1e-12)
    assert result.variance_components.max() < 1e-20
    assert "nan" not in result.summary()


def test_a_wide_gap_widens_the_band():
    data = panel(5, clusters=80).query("t < 1.5 or t > 4.5")
    errors = ms.fit("y ~ s(t) + (1 | id)", data).curve(at=[1, 3, 5])["se"].to_numpy()
    assert errors[1] > 1.5 * max(errors[0], errors[2])


def test_prediction_outside_the_data_continues_the_line_with_widening_intervals():
    result = ms.fit("y ~ s(t) + (1 | id)", SMALL)
    end, steps = SMALL["t"].max(), np.array([0, 1, 2, 5.0])
    beyond = result.predict_interval({"t": end + steps})
    slope = result.curve(at=end, derivative=1)["estimate"].iloc[0]
    close(beyond["estimate"], beyond["estimate"][0] + slope * steps)
    assert np.all(np.diff(beyond["se"]) > 0)


def test_prediction_keeps_the_fitted_coding():
    result = fit("y ~ scale(x) + arm * z + C(site) + poly(u, 2) + s(t, by=arm) + (1 | id)", SMALL)
    for rows in (SMALL.iloc[[5]], SMALL[SMALL["arm"] == "c"], SMALL[SMALL["site"] > 4]):
        close(result.predict(rows.drop(columns=["y", "id"])), result.fittedvalues[rows.index])
    close(result.predict(SMALL.iloc[5].to_dict()), result.fittedvalues[[5]])
    reordered = SMALL.astype({"arm": pd.CategoricalDtype(["c", "b", "a"]), "site": float})
    close(result.predict(reordered), result.fittedvalues)


def test_prediction_is_missing_only_where_an_input_is():
    result = fit(FORMULA, SMALL)
    rows = SMALL.head(3).assign(x=[np.nan, *SMALL["x"][1:3]])
    assert list(result.predict_interval(rows).isna().sum(axis=1)) == [4, 0, 0]
    close(result.predict(rows)[1:], result.fittedvalues[1:3])
    assert result.predict(rows.head(0)).empty


def test_a_new_cluster_has_no_effect_and_its_full_variance():
    result = fit(FORMULA, SMALL)
    rows = SMALL.head(2).assign(id=[999, SMALL["id"][1]])
    between, within = result.variance_components
    mean = result.predict_interval(rows)
    conditional = result.predict_interval(rows, random_effects=True)
    close(conditional["estimate"], [mean["estimate"][0], result.fittedvalues_conditional[1]])
    close(conditional["se"][0] ** 2, mean["se"][0] ** 2 + between)
    observed = result.predict_interval(rows, random_effects=True, kind="observation")
    close(observed["se"] ** 2, conditional["se"] ** 2 + within)


@pytest.mark.parametrize("select", ["reml", "ml", "gcv"])
def test_correlated_errors_fitted_as_independent(select):
    with pytest.warns(ms.MixedSmoothWarning, match="likely too rough"):
        ms.fit("y ~ s(t)", SMALL, cluster="id", select=select)
    ms.fit("y ~ s(t)", SMALL.assign(id=SMALL.index // 5), cluster="id", select=select)


@pytest.mark.parametrize(("labels", "event"), [((False, True), "True"), (("no", "yes"), "yes")])
def test_a_response_of_two_labels(labels, event):
    coded = SMALL.assign(y=(SMALL["y"] > 1).astype(int))
    result = fit(FORMULA, coded.assign(y=np.array(labels)[coded["y"]]))
    same_fit(result, fit(FORMULA, coded), 1e-12)
    assert f"y is 1 for {event}" in result.summary()


def test_one_series_needs_no_cluster_but_warns_if_times_repeat():
    t = np.arange(300.0)
    y = np.sin(t / 40) + lfilter([1], [1, -0.5], np.random.default_rng(0).normal(0, 0.3, 300))
    result = ms.fit("y ~ s(t)", {"t": t, "y": y}, covariance=ms.AR1("t"))
    assert result.n_clusters == 1
    assert result.variance_components["rho"] == pytest.approx(0.5, abs=0.15)
    close(result.hat_matrix(), DenseModel(result).hat)
    with pytest.warns(ms.MixedSmoothWarning, match="values of 't' repeat"):
        fit("y ~ s(t)", {"t": t // 2, "y": y}, covariance=ms.AR1("t", nugget=True))


@pytest.mark.filterwarnings("ignore:The sandwich is singular")
def test_a_serial_variance_at_zero():
    data = balanced().eval("y = e + t")
    with pytest.warns(ms.BoundaryWarning, match="serial variance is at its bound"):
        result = ms.fit("y ~ t", data, cluster="id", covariance=ms.AR1("t", 0.5, nugget=True))
    assert result.variance_components["scale"] == 0
    same_fit(result, ms.fit("y ~ t", data, cluster="id"))


def test_rho_reaches_zero_among_nearly_equal_gaps():
    data = balanced().eval("y = 0.1 * b * (-1) ** t + e + t").eval("t = t * (1.1 + id / 1e4)")
    with pytest.warns(ms.BoundaryWarning, match="rho is at its bound, 0"):
        assert ms.fit("y ~ t", data, cluster="id", covariance=ms.AR1("t")).converged


def test_a_cluster_that_cannot_be_left_out_changes_the_defaults_and_says_so():
    data = SMALL.assign(only=SMALL["id"] == 3)
    with pytest.warns(ms.MixedSmoothWarning) as caught:
        result = ms.fit("y ~ only + s(t)", data, cluster="id")
    messages = " ".join(str(item.message) for item in caught)
    assert "by REML and not by CV" in messages
    assert "sandwich, but some coefficient cannot be estimated without id = 3" in messages
    close(result.cov_params(), result.cov_params("robust"))


def test_parameters_that_the_data_cannot_separate_are_flagged():
    data = balanced(size=2).eval("y = e + b")
    with pytest.warns(ms.MixedSmoothWarning, match="do not identify"):
        ms.fit("y ~ t + (1 + t | id)", data)


def test_a_likelihood_with_no_maximum_ends_promptly_and_is_flagged():
    data = balanced(clusters=4, size=8).eval("y = e + b")
    with pytest.warns(ms.MixedSmoothWarning) as caught:
        result = ms.fit("y ~ t", data, cluster="id", covariance=ms.Unstructured("t"))
    assert not result.converged
    assert caught[0].category is ms.ConvergenceWarning
    assert "DID NOT CONVERGE" in result.summary()


def test_a_level_that_rests_on_one_of_many_clusters_is_flagged():
    data = panel(6, clusters=80).eval("only = id == 3")
    with pytest.warns(ms.MixedSmoothWarning, match="without id = 3.*far too small"):
        ms.fit("y ~ only + s(t)", data, cluster="id", covariance=ms.Exchangeable())


def test_a_factor_with_one_level_is_named():
    with pytest.warns(ms.MixedSmoothWarning, match="aliased.*'arm'"):
        fit(FORMULA, SMALL[SMALL["arm"] == "a"])


def test_negative_rho_is_found_when_half_the_gaps_are_even():
    rng = np.random.default_rng(0)
    times = rng.choice([2, 3], (100, 4)).cumsum(axis=1)
    roots = np.linalg.cholesky((-0.8) ** np.abs(times[:, :, None] - times[:, None]))
    y = roots @ rng.standard_normal((100, 4, 1))
    data = {"id": np.repeat(np.arange(100), 4), "t": times.ravel(), "y": y.ravel()}
    result = ms.fit("y ~ 1", data, cluster="id", covariance=ms.AR1("t"))
    assert result.variance_components["rho"] == pytest.approx(-0.8, abs=0.06)


def tiny(rows, seed):
    t = np.linspace(0, 6, rows)
    return {"t": t, "y": np.sin(t) + np.random.default_rng(seed).normal(0, 0.3, rows)}


@pytest.mark.filterwarnings("ignore:The curves all but interpolate")
@pytest.mark.parametrize("seed", range(6))
def test_few_rows_reach_the_global_optimum(seed):
    data = tiny(8, seed)
    grid = [fit(f"y ~ s(t, edf={edf})", data) for edf in np.arange(1, 6.5, 0.5)]
    for result in grid:
        assert result.converged
        close(result.variance_components, [result.resid @ result.resid / (8 - result.edf)], 1e-5)
    assert fit("y ~ s(t)", data).llf > max(result.llf for result in grid) - 1e-6
    assert fit("y ~ s(t)", data, select="gcv").gcv < min(result.gcv for result in grid) + 1e-9


def test_interpolating_a_few_rows_is_flagged():
    with pytest.warns(ms.MixedSmoothWarning, match="all but interpolate"):
        result = fit("y ~ s(t)", tiny(8, 5))
    with pytest.raises(ms.InputError, match="no aic"):
        _ = result.aic


def test_unstructured_on_few_clusters_is_flagged():
    with pytest.warns(ms.MixedSmoothWarning, match="6 occasions from only 30 clusters"):
        fit("y ~ t", panel(0, 30, (6, 6), 6), cluster="id", covariance=ms.Unstructured("visit"))
