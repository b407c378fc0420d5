"""The result as an object: its labels, summary, plots, pickles and memory."""

import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import MODELS, SMALL, close, fit, same_fit

import mixedsmooth as ms


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_pickle_gives_the_same_answers(fitted):
    result, data = fitted
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary()
    close(copy.predict_interval(data), result.predict_interval(data), 1e-10)
    close(copy.leverage(True), result.leverage(True), 1e-10)


def test_a_pickle_opens_in_another_process():
    formula = "y ~ scale(x) + np.log(w) + C(site) + s(t) + (1 | id)"
    result = fit(formula, SMALL, covariance=ms.Known(lambda rows: np.eye(len(rows))))
    code = "import pickle, sys; f, d = pickle.load(sys.stdin.buffer); print(f.predict(d).sum())"
    answer = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps((result, SMALL)),
        capture_output=True,
        check=True,
    )
    close(float(answer.stdout), result.fittedvalues.sum())


def test_fits_in_threads_agree():
    formula, data, options = MODELS["crossed"]
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: ms.fit(formula, data, **options), range(3)))
    for result in results:
        same_fit(result, ms.fit(formula, data, **options), 1e-9)


def test_a_result_cannot_be_changed():
    result = fit("y ~ x + s(t) + (1 | id)", SMALL)
    with pytest.raises(AttributeError, match="cannot be changed"):
        result.edf = 3
    members = [
        lambda: result.params,
        lambda: result.resid,
        lambda: result.fittedvalues,
        lambda: result.smoothing,
        lambda: result.random_effects["id"],
        result.cov_params,
        result.leverage,
        result.penalty_matrix,
    ]
    for member in members:
        before, given = member().copy(), member()
        given.iloc[:] = 0.0
        assert member().equals(before)


def test_labels():
    covariance = ms.AR1("t", nugget=True, variance="t")
    result = fit("y ~ x + s(t, order=3, by=arm) + (1 + t | id)", SMALL, covariance=covariance)
    assert list(result.params.index) == ["Intercept", "x", "arm[T.b]", "arm[T.c]"]
    assert list(result.edf_terms.index[2:4]) == ["arm", "s(t, by=arm)[a]"]
    assert list(result.variance_components.index) == [
        *["var(id: Intercept)", "var(id: t)", "cor(id: Intercept, t)"],
        *["scale", "rho", "nugget", "log_variance(t)"],
    ]
    assert list(result.random_effects["id"].columns) == ["Intercept", "t"]
    assert list(result.random_effects["id"].index) == list(range(40))
    assert list(result.curve("s(t, by=arm)[a]").columns) == ["estimate", "se", "lower", "upper"]


def test_summary_prints_the_results_own_numbers():
    result = fit("y ~ x + s(t) + (1 | id)", SMALL, covariance=ms.AR1("t", nugget=True))
    lines = {line.split()[0]: line for line in result.summary().splitlines() if line}
    estimate, error, df, z, _, lower, upper = lines["x"].split()[1:]
    expected = [result.params["x"], result.bse["x"], *result.conf_int().loc["x"]]
    np.testing.assert_allclose(
        np.array([estimate, error, lower, upper], float), expected, atol=6e-5
    )
    assert df == f"{result.table().loc['x', 'df']:.0f}"
    assert z == f"{expected[0] / expected[1]:.2f}"
    edf, lam = result.edf_terms["s(t)"], result.smoothing["s(t)"]
    assert lines["s(t)"].split()[1:] == [f"{edf:.2f}", "<0.0001", f"{lam:.4g}", "30", "knots"]
    assert lines["rho"].split()[1] == f"{result.variance_components['rho']:.4g}"
    assert f"GCV {result.gcv:.6g}" in lines["Total"]
    assert lines["Errors:"].endswith("AR1('t', nugget=True)")
    assert lines["Rows:"].endswith(f"{len(SMALL)} used")
    assert lines["Back"].endswith(result.backend)


def test_summary_is_escaped_in_a_notebook():
    summary = fit("y ~ `<b>` + s(t)", SMALL.rename(columns={"x": "<b>"})).summary()
    assert "<b>" not in summary._repr_html_()


def test_plot_draws_each_curve_with_its_band():
    result = fit("y ~ s(t, by=arm) + s(u) + (1 | id)", SMALL)
    figure = result.plot(level=0.9)
    assert [axis.get_ylabel() for axis in figure.axes] == list(result.smoothing.index)
    curve = result.curve("s(u)", level=0.9)
    close(figure.axes[3].lines[0].get_xydata(), curve["estimate"].reset_index())
    band = figure.axes[3].collections[0].get_paths()[0].vertices[:, 1]
    close([band.min(), band.max()], [curve["lower"].min(), curve["upper"].max()])
    own, axis = pyplot.subplots()
    assert result.plot("s(u)", ax=axis) is own
    with pytest.raises(ms.InputError, match="4 panels to draw on 2 axes"):
        result.plot(ax=[axis, axis])
    axis.clear()
    result.plot("s(t, by=arm)", centered=False, ax=axis)
    assert len(axis.get_legend().get_texts()) == 3
    close(axis.lines[1].get_ydata(), result.curve("s(t, by=arm)[b]", centered=False)["estimate"])


@pytest.mark.parametrize("origin", [pd.Timestamp("2020-01-01", tz="UTC"), pd.Timedelta(0)])
def test_plot_takes_dates_and_any_name(origin):
    data = SMALL.assign(**{"$a_$": origin + pd.to_timedelta(SMALL["visit"], unit="W")})
    figure = fit("y ~ s(`$a_$`)", data).plot()
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel().startswith("$a_$")


@pytest.mark.solver
@pytest.mark.parametrize(
    ("random", "size", "covariance"),
    [
        ("(1 + t | id)", 10, ms.AR1("t")),
        ("(1 | id)", 5_000, ms.AR1("t", nugget=True)),
        ("(1 | id) + (1 | rater)", 100, None),
    ],
)
def test_nothing_is_rows_by_rows(random, size, covariance):
    rows, rng = 20_000, np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(rows) // size, "t": rng.uniform(0, 10, rows)})
    data["rater"] = rng.integers(0, 50, rows)
    phase = rng.uniform(0, 7, rows)[data["id"]]
    data["y"] = (
        np.sin(data["t"]) + np.sin(3 * data["t"] + phase) + phase + rng.standard_normal(rows)
    )
    fit(f"y ~ s(t) + {random}", data.sample(2_000, random_state=0), covariance=covariance).leverage(
        True
    )  # compiles
    tracemalloc.start()
    try:
        result = fit(f"y ~ s(t) + {random}", data, covariance=covariance)
        close(result.leverage().sum(), result.edf, 1e-7)
        assert result.edf_conditional > result.edf
        assert result.gcv > 0
        close(result.hat_operator() @ data["y"], result.fittedvalues)
        assert result.n_clusters == 1 or result.cv > 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * rows**2 / 30


def test_a_forecast_warns_that_it_leaves_out_the_serial_errors():
    data = ms.simulate("cohort", 30, seed=0, model="ar1")
    result = fit("y ~ t + (1 | id)", data, covariance=ms.AR1("t"))
    result.predict_interval(data[:2], random_effects=True)
    with pytest.warns(ms.MixedSmoothWarning, match="but not its residuals"):
        result.predict_interval(data[:2], kind="observation", random_effects=True)
    with pytest.raises(ms.InputError, match="no column 't', which the model needs"):
        result.predict({"id": [0]})
