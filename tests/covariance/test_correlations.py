"""ARMA, Toeplitz and spatial errors, and the options of Unstructured, against dense statements."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, special
from support import LARGE, ROOT, SMALL, close, dense_changes, fit, same_fit

import mixedsmooth as ms
from mixedsmooth.covariance.changes import CovarianceChanges
from mixedsmooth.data.groups import Groups

pytestmark = pytest.mark.solver

DATA = pd.read_csv(ROOT / "tests" / "reference" / "translations.csv")


def together(data, column="id"):
    return np.equal.outer(*[data[column].to_numpy()] * 2)


def lags(values):
    return np.abs(np.subtract.outer(*[np.asarray(values)] * 2))


def arma_correlation(ar, ma, lags):
    """From the response to one shock."""
    response = signal.lfilter([1, *ma], [1, *-np.asarray(ar)], np.eye(1, 20_000)[0])
    covariances = np.array([response[h:] @ response[: len(response) - h] for h in range(5_000)])
    return covariances[lags] / covariances[0]


def matern(nu):
    def at(u):
        x = np.sqrt(2 * nu) * np.maximum(u, 1e-12)
        return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)

    return at


FIELDS = {
    "exponential": matern(0.5),
    "gaussian": lambda u: np.exp(-(u**2)),
    "spherical": lambda u: np.where(u < 1, 1 - 1.5 * u + 0.5 * u**3, 0),
    "matern32": matern(1.5),
    "matern52": matern(2.5),
}


def check(result, expected):
    """Check Ṽ, and its products with each derivative against differences of the dense matrix."""
    assert result.converged
    close(result.covariance_matrix().toarray(), expected, 1e-9)
    covariance, probes = result._fit.map.covariance, np.eye(len(expected))[:, ::7].copy()
    close(covariance.solve(probes), np.linalg.solve(expected, probes), 1e-8)
    close(CovarianceChanges(covariance).times(probes), dense_changes(result)[1] @ probes, 1e-7)


def series(seed=0, sizes=(3, 20, 33, 150), ar=(0.6, -0.3), ma=(0.5,)):
    """Series on both sides of the dense limit, with a fifth of their times missing."""
    rng, parts = np.random.default_rng(seed), []
    for place, size in enumerate(sizes):
        errors = signal.lfilter([1, *ma], [1, *-np.asarray(ar)], rng.normal(size=2 * size + 50))
        time = np.sort(rng.choice(size * 5 // 4 + 1, size, replace=False))
        parts.append(pd.DataFrame({"id": place, "time": time, "y": errors[50 + time]}))
    data = pd.concat(parts).sample(frac=1, random_state=seed).reset_index(drop=True)
    return data.assign(x=rng.normal(size=len(data)), w=rng.uniform(0.5, 2, len(data)))


@pytest.mark.parametrize(("p", "q"), [(1, 0), (0, 1), (1, 1), (3, 0), (0, 3), (2, 1), (1, 2)])
def test_arma(p, q):
    data = series()
    data.loc[data["time"] > 100, "time"] += 1_500  # a gap past the table of lags
    errors = ms.ARMA("time", p, q, variance="x")
    result = fit("y ~ x", data, cluster="id", covariance=errors, weights="w")
    named = result.variance_components
    ar, ma = named.filter(regex="^ar"), named.filter(regex="^ma")
    deviations = np.sqrt(named["scale"] * np.exp(named["log_variance(x)"] * data["x"]) / data["w"])
    correlation = arma_correlation(ar, ma, lags(data["time"])) * together(data)
    check(result, np.outer(deviations, deviations) * correlation)
    assert np.all(np.abs(np.roots([1, *-ar])) < 1)
    assert np.all(np.abs(np.roots([1, *ma])) < 1)


def test_arma_sums_its_inverse_over_units_of_a_long_series():
    data = series()
    result = fit("y ~ x", data, cluster="id", covariance=ms.ARMA("time", 2, 1))
    units = Groups(pd.factorize(data["id"] * 7 + data["time"] % 7)[0])
    inverse = np.linalg.inv(result.covariance_matrix().toarray())
    totals = np.diag(units.indicator() @ inverse @ units.indicator().T)
    close(result._fit.map.covariance.unit_precisions(units), (totals / units.sizes)[units.codes])


def test_arma_of_order_one_is_ar1_and_counts_lags_in_the_common_step():
    data = series()
    plain = fit("y ~ x", data, cluster="id", covariance=ms.AR1("time"))
    data["date"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * data["time"], "D")
    weekly = fit("y ~ x", data, cluster="id", covariance=ms.ARMA("date"))
    same_fit(weekly, plain)
    close(weekly.variance_components, plain.variance_components, 1e-5)
    assert "One lag is 7 in date." in weekly.summary()


def test_one_long_arma_series_needs_no_dense_block():
    data = series(sizes=[30_000])
    result = ms.fit("y ~ x", data, covariance=ms.ARMA("time", 2, 1))
    table = result.variance_table().loc[["ar1", "ar2", "ma1"]]
    assert np.all(np.abs(table["estimate"] - [0.6, -0.3, 0.5]) < 3.5 * table["se"])
    assert table["se"].max() < 0.02


def test_a_moving_average_on_the_edge_of_invertibility_is_flagged():
    shocks = np.random.default_rng(1).normal(size=201)
    data = pd.DataFrame({"time": range(200), "y": np.diff(shocks)})
    with pytest.warns(ms.BoundaryWarning, match="moving average is at its bound"):
        result = ms.fit("y ~ 1", data, covariance=ms.ARMA("time", 0, 1))
    assert result.converged
    assert result.variance_components["ma1"] == pytest.approx(-1, abs=1e-4)


def test_toeplitz():
    data = DATA.assign(week=np.array([0, 1, 2, 4, 8, 16])[DATA["visit"] - 1])
    result = fit("y ~ t", data, cluster="id", covariance=ms.Toeplitz("week", variance="arm"))
    named = result.variance_components
    by_lag = np.append(1, named.filter(like="lag"))
    deviations = np.exp(named["log_variance(arm[T.b])"] * (data["arm"] == "b") / 2)
    scales = named["scale"] * np.outer(deviations, deviations)
    check(result, scales * by_lag[lags(data["visit"])] * together(data))


def test_toeplitz_follows_categories_and_warns_of_text_out_of_order():
    names = np.array(["w1", "w2", "w4", "w8", "w12", "w24"])
    data, errors = DATA.assign(week=names[DATA["visit"] - 1]), ms.Toeplitz("week")
    with pytest.warns(ms.MixedSmoothWarning, match="alphabetical order: 'w1', 'w12'"):
        ms.fit("y ~ t", data, cluster="id", covariance=errors)
    data["week"] = pd.Categorical(data["week"], names)
    numbered = ms.fit("y ~ t", data, cluster="id", covariance=ms.Toeplitz("visit"))
    same_fit(ms.fit("y ~ t", data, cluster="id", covariance=errors), numbered)


def test_toeplitz_within_the_subjects_of_a_site():
    data = DATA.assign(site=DATA["id"] % 9, y=DATA["y"] + DATA["id"] % 9 / 3)
    result = fit("y ~ t + (1 | site)", data, covariance=ms.Toeplitz("visit", within="id"))
    named = result.variance_components
    errors = np.append(1, named.filter(like="lag"))[lags(data["visit"])] * together(data)
    check(result, named["scale"] * errors + named.iloc[0] * together(data, "site"))


def test_a_lag_that_no_cluster_has_is_not_reported():
    data = DATA[DATA["visit"] != np.where(DATA["id"] % 2, 1, 6)]
    named = ms.fit("y ~ t", data, cluster="id", covariance=ms.Toeplitz("visit")).variance_components
    assert named.isna().tolist() == [False] * 5 + [True]


@pytest.mark.parametrize("same_variance", [False, True])
def test_unstructured_by_level_is_a_fit_to_each(same_variance):
    data = DATA[(DATA["visit"] < 4) | (DATA["visit"] == 4) & (DATA["arm"] == "a")]
    options = {"cluster": "id", "se": "model"}
    errors = ms.Unstructured("visit", same_variance=same_variance, by="arm")
    result = fit("y ~ 0 + arm + arm:t", data, covariance=errors, **options)
    expected, llf = np.zeros((len(data),) * 2), 0.0
    for arm, places in data.groupby("arm").indices.items():
        errors = ms.Unstructured("visit", same_variance=same_variance)
        alone = fit("y ~ t", data.iloc[places], covariance=errors, **options)
        named = alone.variance_components
        close(result.variance_components[named.index + f"[{arm}]"], named, 1e-5)
        expected[np.ix_(places, places)], llf = alone.covariance_matrix().toarray(), llf + alone.llf
    close(result.llf, llf, 1e-10)
    close(result.covariance_matrix().toarray(), expected, 1e-5)
    check(result, result.covariance_matrix().toarray())
    intervals = (result.predict_interval(data, kind=kind)["se"] for kind in ("mean", "observation"))
    close(np.diff(np.square([*intervals]), axis=0)[0], expected.diagonal(), 1e-5)


@pytest.mark.parametrize("model", FIELDS)
def test_spatial(model):
    errors = ms.Spatial(["t", "u", "x"], model, nugget=True, within="early")
    data = DATA.assign(early=DATA["visit"] < 5)
    result = fit("yield ~ t", data, cluster="id", covariance=errors)
    named = result.variance_components
    distances = np.sqrt(sum(lags(data[name]) ** 2 for name in "tux"))
    correlation = (
        FIELDS[model](distances / named["range"]) * together(data) * together(data, "early")
    )
    check(result, named["scale"] * correlation + named["nugget"] * np.eye(len(data)))


def field(seed, count=70):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((count, 2)), columns=["east", "north"])
    distances = np.hypot(lags(data["east"]), lags(data["north"]))
    covariance = FIELDS["spherical"](distances / 0.35) + 0.1 * np.eye(count)
    return data.assign(y=np.linalg.cholesky(covariance) @ rng.normal(size=count)), distances


def profile(y, correlation):
    """The restricted log likelihood of a constant mean, at the best scale and nugget."""
    values, vectors = np.linalg.eigh(correlation)
    y, ones, spare = vectors.T @ y, vectors.sum(axis=0), len(y) - 1

    def deviance(log_ratio):
        weights = 1 / (values + np.exp(log_ratio))
        information = ones**2 @ weights
        squares = y**2 @ weights - ((ones * y) @ weights) ** 2 / information
        spread = spare * (np.log(2 * np.pi * squares / spare) + 1)
        return spread - np.log(weights).sum() + np.log(information)

    return -optimize.minimize_scalar(deviance, bounds=(-14, 4), method="bounded").fun / 2


@pytest.mark.parametrize("seed", range(8))
def test_the_spherical_range_is_the_highest_of_its_peaks(seed):
    data, distances = field(seed)
    result = fit("y ~ 1", data, covariance=ms.Spatial(["east", "north"], "spherical", nugget=True))
    ranges = np.geomspace(0.05, 5, 150)
    values = np.array([profile(data["y"], FIELDS["spherical"](distances / r)) for r in ranges])
    assert len(signal.argrelmax(values)[0]) > 1
    assert result.llf > values.max() - 1e-4


def test_a_range_at_either_end_is_a_bound():
    data, _ = field(0)
    errors = ms.Spatial(["east", "north"])
    with pytest.warns(ms.BoundaryWarning, match="range runs to infinity"):
        sloping = ms.fit("y ~ 1", data.eval("y = y / 9 + 4 * east"), covariance=errors)
    assert sloping.converged
    with pytest.warns(ms.MixedSmoothWarning, match="no interval for 'range'"):
        assert np.isnan(sloping.variance_table().loc["range", "se"])
    board = pd.DataFrame(np.ndindex(8, 8), columns=["east", "north"])
    board["y"] = (board["east"] + board["north"]) % 2 + data["y"] / 9
    with pytest.warns(ms.BoundaryWarning, match="range is at its bound, zero"):
        white = ms.fit("y ~ 1", board, covariance=errors)
    assert white.variance_components["range"] == 0
    close(white.llf, ms.fit("y ~ 1", board).llf, 1e-9)


def test_a_field_through_several_subjects_or_in_unlike_units_is_flagged():
    with pytest.warns(ms.MixedSmoothWarning, match="one field, which runs.*within='id'"):
        fit("yield ~ t + (1 | site/id)", DATA[:200], covariance=ms.Spatial(["t", "u"]))
    with pytest.warns(ms.MixedSmoothWarning, match="coordinates to be in one unit"):
        fit("yield ~ t", DATA, cluster="id", covariance=ms.Spatial(["t", "east"]))


def test_a_gee_settles_where_a_faint_field_cannot_be_told_from_its_nugget():
    errors = ms.Spatial(["east", "north"], nugget=True)
    for seed in range(15):
        data = field(seed)[0].assign(y=np.random.default_rng(seed).poisson(3, 70))
        assert fit("y ~ east", data, family="poisson", covariance=errors).converged


def test_a_field_ignores_its_origin_unit_and_orientation():
    data, _ = field(1)
    errors = ms.Spatial(["east", "north"], "matern32", nugget=True)
    turned = data[["east", "north"]].to_numpy() @ [[0.6, 0.8], [-0.8, 0.6]] * 1e3 + 5e6
    moved = fit("y ~ 1", data.assign(east=turned[:, 0], north=turned[:, 1]), covariance=errors)
    same_fit(moved, result := fit("y ~ 1", data, covariance=errors))
    close(moved.variance_components / [1, 1e3, 1], result.variance_components, 1e-5)


def test_a_large_field_is_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr("mixedsmooth.pipeline.fit_mean", None)
    data = pd.DataFrame(np.random.default_rng(0).random((5_001, 3)), columns=[*"xzy"])
    with pytest.raises(ms.InputError, match=r"5,001 rows of the data.*Put tp\(x, z\)"):
        ms.fit("y ~ s(x)", data, covariance=ms.Spatial(["x", "z"]))


@pytest.mark.parametrize(
    ("make", "data", "message"),
    [
        (lambda: ms.ARMA("t"), SMALL, "whole numbers.*AR1"),
        (lambda: ms.ARMA("half"), SMALL, "both at half = .*nugget=True"),
        (lambda: ms.ARMA("visit", 0, 0), DATA, "Use Independence"),
        (lambda: ms.ARMA("visit", 1.5), DATA, "p must be a whole number"),
        (lambda: ms.ARMA("visit", 3, 3), DATA, "no series spans more than 5 lags"),
        (lambda: ms.Toeplitz("visit"), LARGE, "up to 50 occasions"),
        (lambda: ms.Toeplitz("arm"), DATA, "one row an occasion"),
        (lambda: ms.Unstructured("visit", by="place"), DATA, "limit is 20"),
        (lambda: ms.Unstructured("visit", by="occasion"), DATA, "constant within a cluster"),
        (lambda: ms.Unstructured("visit", same_variance="yes"), DATA, "True or False"),
        (lambda: ms.Spatial(["east", "north"]), DATA, "both at east = .* and north.*nugget=True"),
        (lambda: ms.Spatial("t", "u"), DATA, "coordinates go in a list"),
        (lambda: ms.Spatial(["t", "t"]), DATA, "names 't' twice"),
        (lambda: ms.Spatial(["t", "arm"]), DATA, "arm"),
        (lambda: ms.Spatial([*"tuxz"], "spherical"), DATA, "three coordinates"),
        (lambda: ms.Spatial("site", nugget=True), DATA, "no field has rows at two different"),
    ],
)
def test_refusals(make, data, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit("y ~ x", data, cluster="id", covariance=make())


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        (ms.AR1("visit"), ms.ARMA("visit", 1, 1), 1),
        (ms.ARMA("visit", 0, 1), ms.ARMA("visit", 2, 1), 2),
        (ms.ARMA("visit", 1, 1), ms.Toeplitz("visit"), 3),
        (ms.Exchangeable(), ms.Toeplitz("occasion"), 4),
        (ms.Toeplitz("visit"), ms.Unstructured("visit", same_variance=True), 10),
        (ms.Unstructured("visit"), ms.Unstructured("visit", by="arm"), 21),
        (ms.Independence(), ms.ARMA("visit", 1, 1), None),
        (ms.ARMA("visit", 0, 1), ms.ARMA("visit", 2, 0), None),
        (ms.AR1("week"), ms.Toeplitz("week"), None),
        (ms.AR1("visit", variance="arm"), ms.Toeplitz("visit"), None),
        (ms.Toeplitz("visit", variance="t"), ms.Unstructured("visit", same_variance=True), None),
        (ms.Spatial("t"), ms.Spatial("t", "gaussian", nugget=True), None),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:.*Unstructured estimates")
def test_only_nested_covariances_are_tested(small, large, df):
    data = DATA.assign(week=DATA["visit"] ** 2)
    fits = [fit("y ~ t", data, cluster="id", covariance=errors) for errors in (small, large)]
    if df is None:
        with pytest.warns(ms.MixedSmoothWarning, match="neither is plainly a special case"):
            assert ms.compare(*fits)["pvalue"].isna().all()
    else:
        assert ms.compare(*fits)["df"][1] == df


def test_several_columns_name_a_cluster():
    options = {"covariance": ms.AR1("visit"), "se": "cr2"}
    result = ms.fit("y ~ s(u, edf=3)", DATA, cluster=["site", "number"], **options)
    same_fit(result, by_one := ms.fit("y ~ s(u, edf=3)", DATA, cluster="id", **options))
    assert result.influence().index.names == ["site", "number"]
    close(*(own.bootstrap(3, seed=0).params for own in (result, by_one)), 1e-6)
    with pytest.raises(ms.InputError, match=r"write \(1 \| site:number\)"):
        ms.fit("y ~ t + (1 | number)", DATA, cluster=["site", "number"])
    with pytest.warns(ms.MixedSmoothWarning, match="each has one row"):
        ms.fit("y ~ t", DATA, cluster=["id", "visit"])
    with pytest.raises(ms.InputError, match="list of names"):
        ms.fit("y ~ t", DATA, cluster=[])
