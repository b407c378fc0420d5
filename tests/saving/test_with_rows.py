"""A fit saved with its rows is a whole fit again, whatever its data held."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from saved_fits import DATA, LogCosh, fitted, loaded
from support import CD4, close, fit

import mixedsmooth as ms
from mixedsmooth.saving.values import contents_of, members_of

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
ROWS = len(DATA)
PLACES = np.arange(ROWS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.fit"


@pytest.mark.parametrize("name", ["spline", "interaction", "logistic", "sur", "nonparametric"])
def test_it_can_be_refitted_and_saved_again(name, path):
    result = fitted(name)
    result.save(path)
    loaded(name, path).save(path)
    again = loaded(name, path)
    close(*(each.bootstrap(3, seed=0).params for each in (again, result)), 1e-6)
    close(*(each.influence(refits=1) for each in (again, result)), 1e-5)
    assert again.plot_diagnostics(ax=Figure()).axes
    if name in ("spline", "interaction", "logistic"):
        close(again.aic, result.aic)
        close(*(each.smoothing_path("s(t)", [1e-3, 1.0]) for each in (again, result)), 1e-6)


def test_it_is_compared_with_a_new_fit(path):
    smaller, larger = (fit(f"y ~ gappy + {t} + (1 | id)", DATA, select="ml") for t in ("t", "s(t)"))
    larger.save(path)
    pd.testing.assert_frame_equal(*(ms.compare(smaller, each) for each in (ms.load(path), larger)))


INDEXES = {
    "repeats": pd.Index(PLACES % 7, name="page"),
    "steps": pd.RangeIndex(2 * ROWS, 0, -2),
    "levels": pd.MultiIndex.from_arrays([DATA["id"], DATA["date"]], names=["who", None]),
    "periods": pd.period_range("2020-01", periods=ROWS, freq="M"),
    "intervals": pd.interval_range(0, ROWS),
    "categories": pd.CategoricalIndex(pd.cut(PLACES, 3)),
    "mixed": pd.Index([1, True, "a", None, 2.5, (1, 2)] * (ROWS // 6), dtype=object),
    "nullable": pd.Index([*PLACES[1:], None], dtype="Int64"),
    "arrow": pd.Index(DATA["id"].tolist(), dtype="string[pyarrow]"),
    "days": pd.Index([datetime.date(2020, 1, 1 + k % 28) for k in PLACES]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_any_index_comes_back(index, path):
    result = fit("y ~ gappy + (1 | id)", DATA.set_axis(index))
    result.save(path)
    with pd.option_context("mode.string_storage", "pyarrow"):  # the reader's, and not the file's
        again = ms.load(path)
    pd.testing.assert_series_equal(again.fittedvalues, result.fittedvalues)
    pd.testing.assert_index_equal(again.dropped, result.dropped)


CODES = pd.factorize(DATA["id"])[0]
IDS = {
    "long": 10**17 + CODES,
    "longer": [10**20 + int(code) for code in CODES],
    "floats": CODES / 7,
    "letters": [f'ß$\N{SNOWMAN}"{code}\\' for code in CODES],
    "dates": pd.Timestamp("2020-03-01", tz="dateutil/America/New_York")
    + pd.to_timedelta(CODES, "D"),
    "offset": pd.Timestamp("2020-03-01T00:00+05:30") + pd.to_timedelta(CODES, "h"),
    "durations": pd.to_timedelta(CODES, "h"),
    "bands": pd.cut(CODES, 12),
}


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_any_ids_come_back(ids, path):
    data = DATA.assign(id=ids)
    result = fit("y ~ x + (1 | id)", data)
    result.save(path)
    again = ms.load(path)
    close(again.random_effects["id"], result.random_effects["id"])
    assert again.random_effects["id"].index.tolist() == result.random_effects["id"].index.tolist()
    close(*(each.predict(data[::5], random_effects=True) for each in (again, result)))


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("shift", [0.0, 1e8])
def test_units_and_origins_cost_no_digits(shift, rows, path):
    data = DATA.assign(x=DATA["x"] + shift, t=1.6e9 + 3e7 * DATA["t"], y=1e-8 * DATA["y"])
    result = fit("y ~ x + s(t) + (1 | id)", data, covariance=ms.Independence(variance="t"))
    result.save(path, rows=rows)
    both = (each.predict_interval(data[:9], kind="observation") for each in (ms.load(path), result))
    close(*both, 1e-6)


def test_the_notes_on_a_file_are_kept(path, tmp_path):
    (source := tmp_path / "titled.csv").write_text("A title\n\n" + CD4.read_text("utf-8"), "utf-8")
    result = fit("CD4_percent ~ s(time) + (1 | id)", source)
    result.save(path)
    assert "Notes" in result.summary()
    assert ms.load(path).summary() == result.summary()


def test_preliminary_values_keep_their_error(path):
    ids = DATA["id"].unique()
    influence = pd.DataFrame({"log_scale": np.linspace(-1, 1, len(ids))}, ids)
    options = {"cluster": "id", "preliminary": {"log_scale": -1.0}, "influence": influence}
    result = ms.fit_criterion(LogCosh(), "y ~ x + t", DATA, **options)
    result.save(path)
    close(ms.load(path, criterion=LogCosh()).cov_params(), result.cov_params())
    result.save(path, rows=False)
    assert b"patient" not in path.read_bytes()
    close(ms.load(path).cov_params(), result.cov_params())


def test_plain_values_come_back_as_they_were():
    values = {
        "numbers": [np.inf, -np.inf, 0.1, 10**30, True, None, decimal.Decimal("1.50")],
        "@": {1: (2, frozenset("ab")), (3, 4): range(2, 9, 3), "text": "\ud800\0"},
        "times": [datetime.time(3, 4), pd.Timedelta(1, "ns"), pd.Period("2020Q1"), b"\xff"],
    }
    assert contents_of(members_of(values)) == values
    assert np.isnan(contents_of(members_of({"gap": np.nan}))["gap"])


def test_a_value_that_no_file_can_hold_is_refused_by_name(path):
    result = fit("y ~ x", DATA.set_axis([complex(k) for k in PLACES]))
    with pytest.raises(ms.InputError, match=r"cannot be saved.*complex"):
        result.save(path)
    assert not path.exists()
    result.save(path, rows=False)
