"""Changes to the input that must not change the answer."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import MODELS, SMALL, close, fit, panel, same_fit

import mixedsmooth as ms

# `||` terms depend on the origin of t, by definition.
FREE_OF_UNITS = [name for name in MODELS if name not in ("independent slope", "known")]
SERIAL = {"covariance": ms.AR1("t", nugget=True), "weights": "w"}
FORMULA = "y ~ x + arm + s(t) + (1 + t | id)"

seeds = st.integers(0, 2**32 - 1)
powers = st.floats(-8, 8).map(lambda exponent: 10.0**exponent)


def refit(name, change=lambda data: data):
    formula, data, options = MODELS[name]
    return fit(formula, change(data), **options)


original = cache(refit)


@cache
def plain():
    return fit(FORMULA, SMALL, **SERIAL)


@given(st.sampled_from(list(MODELS)), seeds)
def test_row_order(name, seed):
    shuffled = refit(name, lambda data: data.sample(frac=1, random_state=seed))
    rows = shuffled.fittedvalues.index
    assert rows.equals(MODELS[name][1].sample(frac=1, random_state=seed).index)
    close(shuffled.fittedvalues, original(name).fittedvalues[rows], 1e-6)
    close(shuffled.leverage(True), original(name).leverage(True)[rows], 1e-5)
    close(shuffled.bse, original(name).bse, 1e-6)


@given(st.sampled_from(list(MODELS)), seeds, st.sampled_from([int, float, str, "category"]))
def test_relabelled_ids(name, seed, kind):
    labels = pd.Series(np.random.default_rng(seed).permutation(500) * 7 - 100).astype(kind)
    relabelled = refit(name, lambda data: data.assign(id=labels[data["id"]].set_axis(data.index)))
    same_fit(relabelled, original(name))
    assert relabelled.n_clusters == original(name).n_clusters


@given(st.sampled_from(FREE_OF_UNITS), powers, st.floats(-1e3, 1e3))
def test_units_of_t(name, factor, shift):
    rescaled = refit(name, lambda data: data.assign(t=(data["t"] + shift) * factor))
    close(rescaled.fittedvalues, original(name).fittedvalues, 1e-5)
    close(rescaled.bse["x"], original(name).bse["x"], 1e-5)
    close(rescaled.gcv, original(name).gcv, 1e-5)
    if "s(t)" in rescaled.smoothing:
        power = 5 if name == "nested" else 3
        close(rescaled.smoothing["s(t)"], original(name).smoothing["s(t)"] * factor**power, 1e-3)


@given(st.sampled_from([name for name in MODELS if name != "known"]), powers, st.floats(-1e6, 1e6))
def test_units_of_y(name, factor, shift):
    rescaled = refit(name, lambda data: data.assign(y=(data["y"] + shift) * factor))
    close(rescaled.resid / factor, original(name).resid, 1e-5)
    close(rescaled.bse / factor, original(name).bse, 1e-5)
    close(rescaled.edf, original(name).edf, 1e-5)
    close(rescaled.smoothing * factor**2, original(name).smoothing, 1e-3)


@given(seeds, st.floats(-5, 5), st.floats(-5, 5), st.sampled_from(["", ", lam=1e-6", ", edf=5"]))
def test_a_straight_line_is_recovered_exactly(seed, level, slope, option):
    data = panel(seed, grid=300)
    line = level + slope * data["t"]
    noisy = fit(f"y ~ s(t{option}) + (1 | id)", data, **SERIAL)
    np.testing.assert_allclose(noisy.hat_operator() @ line, line, atol=1e-8)
    exact = fit(f"y ~ x + s(t{option}) + (1 | id)", data.assign(y=line + data["x"]), **SERIAL)
    assert exact.converged
    np.testing.assert_allclose(
        exact.curve(at=data["t"], centered=False)["estimate"], line, atol=1e-9
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(SMALL["id"]),
        pd.Index([f"row {number}" for number in range(len(SMALL), 0, -1)]),
        pd.MultiIndex.from_frame(SMALL[["arm", "site"]]),
    ],
)
def test_any_index_is_carried_to_the_output(index):
    data = SMALL.set_axis(index)
    result = fit(FORMULA, data, **SERIAL)
    same_fit(result, plain(), 1e-12)
    outputs = [result.fittedvalues, result.resid_conditional, result.leverage()]
    for output in (*outputs, result.predict(data), result.predict_interval(data)):
        assert output.index.equals(index)


@pytest.mark.parametrize(
    ("column", "factor", "shift"),
    [
        *((column, *change) for column in "xy" for change in [(1e8, 0), (1e-8, 0), (1, 1e8)]),
        ("t", 1e3, 0),
        ("t", 365.25 * 86400, 1.7e9),
        ("t", 1, 2010),
        ("w", 1e6, 0),
        ("w", 1e-6, 0),
    ],
)
def test_extreme_units(column, factor, shift):
    result = fit(FORMULA, SMALL.assign(**{column: SMALL[column] * factor + shift}), **SERIAL)
    of_y, of_x = (factor if column == name else 1 for name in "yx")
    close(result.resid / of_y, plain().resid, 1e-5)
    close(result.params["x"] * of_x / of_y, plain().params["x"], 1e-5)
    close(result.bse["x"] * of_x / of_y, plain().bse["x"], 1e-5)
    close(result.curve()["se"] / of_y, plain().curve()["se"], 1e-5)


@pytest.mark.parametrize(
    "origin",
    [
        pd.Timestamp("2019-03-01"),
        pd.Timestamp("2019-03-01", tz="Europe/London"),
        pd.Timedelta(0),
    ],
)
def test_dates_and_durations_are_elapsed_days(origin):
    days = SMALL.assign(t=SMALL["visit"] * 10)
    dated = days.assign(t=origin + pd.to_timedelta(days["t"], unit="D"))
    result, expected = fit(FORMULA, dated, **SERIAL), fit(FORMULA, days, **SERIAL)
    same_fit(result, expected, 1e-9)
    close(result.variance_components, expected.variance_components, 1e-9)
    close(result.predict(dated.tail(3)), expected.fittedvalues.tail(3))
    assert result.curve().index[0] == origin
    at = origin + pd.Timedelta(days=45)
    close(result.curve(at=at), expected.curve(at=45))
    assert result.curve(at=[at]).index[0] == at


@pytest.mark.parametrize(
    "types",
    [
        {"y": "Float64", "x": "Float64", "id": "Int64", "arm": "string", "flag": "boolean"},
        {"y": object, "t": object, "x": object, "id": object, "arm": object, "flag": object},
        {"y": "float64[pyarrow]", "t": "float64[pyarrow]", "id": "int32[pyarrow]"},
        {"arm": "string[pyarrow]", "flag": "bool[pyarrow]", "id": "uint8"},
        {"arm": pd.CategoricalDtype(["a", "unused", "b", "c"]), "flag": "int8"},
    ],
)
def test_column_types(types):
    data = SMALL.assign(flag=SMALL["z"] > 0)
    result = fit(f"{FORMULA} + flag", data.astype(types), **SERIAL)
    expected = fit(f"{FORMULA} + flag", data, **SERIAL)
    same_fit(result, expected, 1e-12)
    assert list(result.params.index) == list(expected.params.index)
    close(expected.predict(data.astype(types)), expected.fittedvalues)


def test_decimals_and_a_dict_of_columns():
    columns = {name: SMALL[name].tolist() for name in SMALL}
    columns["x"] = [Decimal(value) for value in columns["x"]]
    same_fit(fit(FORMULA, columns, **SERIAL), plain(), 1e-12)


@pytest.mark.parametrize("covariance", [ms.AR1("t"), ms.Unstructured("t")])
def test_times_that_differ_by_rounding_are_one_value(covariance):
    data = MODELS["unstructured"][1].eval("t = visit / 10 + 0.1")
    rounded = data.assign(t=np.where(data.index % 2, data["t"], (data["visit"] + 1) / 10))
    assert rounded["t"].nunique() > data["t"].nunique()
    results = [fit("y ~ s(t)", own, cluster="id", covariance=covariance) for own in (rounded, data)]
    assert len(results[0].penalty_matrix()) == data["t"].nunique()
    same_fit(*results)


def test_a_missing_value_in_an_unused_column_drops_nothing():
    result = fit(FORMULA, SMALL.assign(z=np.nan, notes=None), **SERIAL)
    assert result.dropped.empty
    same_fit(result, plain(), 0)


def test_the_data_are_neither_changed_nor_kept():
    data = SMALL.copy()
    result = fit(FORMULA, data, **SERIAL)
    pd.testing.assert_frame_equal(data, SMALL)
    data.iloc[:, data.columns.get_indexer(["y", "t", "x", "w"])] = 1.0
    close(result.curve(), plain().curve(), 1e-12)
    close(result.as_mixed_model().X, plain().as_mixed_model().X, 0)
    close(result.aic, plain().aic, 1e-12)


@pytest.mark.parametrize(
    "convert", [lambda d: d, lambda d: d.dt.tz_localize("UTC"), lambda d: d.astype(str)]
)
def test_two_columns_of_dates_can_be_subtracted(convert):
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(SMALL["id"] * 300, unit="D")
    days = SMALL.assign(age=20_000 + SMALL["visit"] * 100)
    dated = SMALL.assign(
        born=convert(born), seen=convert(born + pd.to_timedelta(days["age"], unit="D"))
    )
    result, expected = fit("y ~ s(seen - born)", dated), fit("y ~ s(age)", days)
    close(result.curve(at=21_000), expected.curve(at=21_000))
    close(result.predict(dated.iloc[4]), expected.fittedvalues[[4]])
    assert "count in days from 1950-01-01" in result.summary()
