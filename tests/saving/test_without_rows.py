"""What a fit saved with rows=False holds, gives and refuses."""

import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from saved_fits import DATA, fitted, new_rows
from saved_numbers import answers, gap
from support import close, fit, real_data

import mixedsmooth as ms
from mixedsmooth.results.loading import WITHOUT_ROWS
from mixedsmooth.saving import cluster_weights

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.fit"


def without_rows(result, path):
    result.save(path, rows=False)
    return ms.load(path)


def text_and_arrays(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    arrays = [np.load(io.BytesIO(data)) for name, data in members.items() if name.endswith("npy")]
    return members["fit.json"].decode(), arrays


@pytest.mark.parametrize("name", ["spline", "lagged", "gee", "gamma", "known_matrix", "sur"])
def test_it_holds_no_response_id_label_or_blup(name, path):
    result = fitted(name)
    result.save(path, rows=False)
    text, arrays = text_and_arrays(path)
    assert "patient" not in text
    assert "record 1" not in text
    numbers = np.sort(np.concatenate([array.ravel() for array in arrays]).astype(float))
    effects = [frame.to_numpy().ravel() for frame in result.random_effects.values()]
    secrets = np.concatenate([DATA["y"], DATA["cost"], result.resid, *effects])
    nearest = numbers[np.searchsorted(numbers, secrets - 1e-11).clip(0, len(numbers) - 1)]
    assert not np.any(np.abs(nearest - secrets) < 1e-11)
    assert not any(repr(value) in text for value in DATA["y"].tolist())


@pytest.mark.parametrize("options", [{}, {"se": "robust", "df": "asymptotic"}])
def test_its_size_does_not_grow_with_the_rows(options, path):
    sizes = []
    for clusters in (100, 2_000):
        data = ms.simulate("cohort", clusters, seed=0)
        fit("y ~ x1 + s(t, knots=12) + (1 | id)", data, **options).save(path, rows=False)
        sizes.append(sum(array.size for array in text_and_arrays(path)[1]))
    assert sizes[0] == sizes[1] < 1_500


def test_a_warning_loses_the_id_that_it_names(path):
    data = DATA.assign(rare=DATA["id"] == "patient 007-Z")
    result = fit("y ~ x + rare", data, cluster="id")
    assert "patient 007-Z" in " ".join(result.summary().split())
    summary = " ".join(without_rows(result, path).summary().split())
    assert "a level of id" in summary
    assert "007-Z" not in text_and_arrays(path)[0]


@pytest.mark.parametrize(("terms", "variance"), [("x + id", None), ("x", "id")])
def test_it_warns_if_estimates_name_the_clusters(terms, variance, path):
    errors = ms.Independence(variance=variance)
    result = fit(f"y ~ {terms}", DATA, cluster="id", se="model", covariance=errors)
    with pytest.warns(ms.MixedSmoothWarning, match="names the levels of 'id'"):
        result.save(path, rows=False)


def test_all_that_needs_the_rows_is_refused_by_name(path):
    result = fitted("spline")
    loaded = without_rows(result, path)
    names = [name for name in dir(ms.Result) if name[0] != "_" and name not in WITHOUT_ROWS]
    assert {"fittedvalues", "random_effects", "hat_matrix", "dropped", "aic"} < {*names}
    for name in names:
        with pytest.raises(ms.InputError, match=rf"^{name}(\(\))? needs the fit's rows"):
            getattr(loaded, name)()
    new = new_rows("spline")
    for ask, words in [
        (loaded.predict, "A prediction with no data"),
        (loaded.predict_interval, "A prediction with no data"),
        (lambda: loaded.predict(new, random_effects=True), "random_effects=True"),
        (lambda: loaded.means(average="observed"), "average='observed'"),
        (lambda: loaded.curve(refine=True), "refine"),
        (lambda: loaded.test("s(t)", null="straight"), r"s\(t\) with null='straight'"),
        (lambda: loaded.cov_params("jackknife"), "jackknife"),
        (lambda: loaded.cov_params(under=np.eye(3)), "under="),
        (lambda: loaded.variance_table(0.77), "0.77"),
        (lambda: loaded.plot(residuals=True), "residuals"),
        (lambda: loaded.plot(trajectories=True), "rajectories"),
        (lambda: loaded.save(path), "rows=True"),
        (lambda: ms.compare(result, loaded), "compare"),
    ]:
        with pytest.raises(ms.InputError, match=f"{words}.* saved with rows=False"):
            ask()


@pytest.mark.parametrize("name", ["dates", "tensor", "ordinal", "sur", "matched"])
def test_it_draws_and_reports(name, path):
    result = fitted(name)
    loaded = without_rows(result, path)
    if name != "tensor":
        lines = [each.plot(ax=Figure()).axes[0].lines[0].get_ydata() for each in (result, loaded)]
        close(*lines)
    assert loaded.plot_coefficients(list(loaded.params.index), ax=Figure()).axes
    loaded.report(page := path.with_suffix(".html"))
    assert "<img" in page.read_text("utf-8")
    assert "patient" not in page.read_text("utf-8")


def test_it_pickles_and_is_saved_again_unchanged(path):
    loaded = pickle.loads(pickle.dumps(without_rows(fitted("gee"), path)))
    loaded.save(again := path.with_name("again.fit"), rows=False)
    assert again.read_bytes() == path.read_bytes()


def test_a_simultaneous_band_needs_the_rows_only_for_a_sandwich(path):
    result = fitted("spline")
    loaded = without_rows(result, path)
    close(*(each.curve(at=[1, 2, 3], band="simultaneous") for each in (loaded, result)))
    with pytest.raises(ms.InputError, match=r"simultaneous band with jackknife.*rows=False"):
        without_rows(fitted("gee"), path).curve(band="simultaneous")


def test_a_kernel_is_close_between_its_points_and_stops_at_its_ends(path):
    data = real_data("macs_cd4_percent")
    result = fit("cd4_percent ~ smoker + sur(time, h=1.5) + (1 | id)", data)
    loaded, at = without_rows(result, path), np.random.default_rng(0).uniform(0.1, 5.9, 40)
    exact = result.curve(at=at)
    errors = (loaded.curve(at=at) - exact).abs().div(exact["se"], axis=0).max()
    assert errors["estimate"] < 1e-3
    assert errors.max() < 0.05
    close(loaded.predict(data), result.predict(data), 1e-12)
    with pytest.raises(ms.InputError, match=r"sur\(time\), beyond the range"):
        loaded.predict({"time": [7.0], "smoker": [0]})


def test_a_kernel_that_a_table_cannot_follow_is_warned_of(path):
    data = ms.simulate("cohort", 30, seed=0)
    result = fit("y ~ local(t, h=0.3, kernel='uniform') + (1 | id)", data)
    with pytest.warns(ms.MixedSmoothWarning, match="off by up to"):
        result.save(path, rows=False)


def test_a_sample_of_many_clusters_gives_nearly_the_same_intervals(path, monkeypatch):
    monkeypatch.setattr(cluster_weights, "_EXACT_UP_TO", 2**12)
    monkeypatch.setattr(cluster_weights, "_SAMPLED", 2**12)
    result = fit("y ~ x1 + s(t, knots=8)", ms.simulate("cohort", 3_000, seed=0), cluster="id")
    loaded = without_rows(result, path)
    assert max(len(array) for array in text_and_arrays(path)[1] if array.ndim) < result.nobs / 3
    pd.testing.assert_frame_equal(loaded.table(), result.table())
    exact = result.curve()
    assert (loaded.curve() - exact).abs().div(exact["se"], axis=0).max(axis=None) < 0.003


def test_the_sample_has_every_cluster_of_a_rare_level_among_many_coefficients(path, monkeypatch):
    monkeypatch.setattr(cluster_weights, "_EXACT_UP_TO", 2**12)
    data = ms.simulate("cohort", 3_000, seed=0)
    data = data.assign(rare=np.where(data["id"] < 20, "r", "c"), band=data["t"] * 6 // 1)
    result = fit("y ~ rare + C(band)", data, cluster="id")
    loaded = without_rows(result, path)
    exact, sampled = (own.means("rare").contrast("rare").table() for own in (result, loaded))
    close(sampled["df"], exact["df"], 1e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + arm + s(t) + (1 | id)", {}),
        ("count ~ x + s(t)", {"family": "poisson", "cluster": "id"}),
    ],
)
def test_a_dask_fit_is_saved_without_its_rows_only(formula, options, path):
    import dask
    import dask.dataframe as dd

    with dask.config.set(scheduler="synchronous"):
        data = DATA[["y", "count", "x", "arm", "t", "id"]].reset_index(drop=True)
        result = fit(formula, dd.from_pandas(data, 3), **options)
        with pytest.raises(ms.InputError, match="rows=False"):
            result.save(path)
        both = [
            answers(each, new_rows("gee"), False) for each in (without_rows(result, path), result)
        ]
    assert [name for name in both[1] if not gap(both[0][name], both[1][name]) < 1e-4] == []
    assert "patient" not in text_and_arrays(path)[0]
