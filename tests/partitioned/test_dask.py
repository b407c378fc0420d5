"""A fit to a Dask frame against the same fit in memory."""

import inspect
import pickle
import warnings
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from matplotlib import pyplot
from scipy import sparse
from support import fit, panel

import mixedsmooth as ms
from mixedsmooth.partitioned import schema_sample, score_sample


def cohort():
    data = panel(3, clusters=90, grid=12)
    rng = np.random.default_rng(1)
    data["age"] = data["t"] + rng.uniform(0, 0.4, len(data))  # enough values to choose knots
    data["count"] = rng.poisson(np.exp(data["y"] / 3))
    data["event"] = np.where(data["y"] + rng.normal(size=len(data)) > 1, "yes", "no")
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["visit"] * 7, unit="D")
    data["name"] = "p" + data["id"].astype(str)
    data["period"] = data["visit"] // 4
    data.loc[[5, 200], "x"], data.loc[17, "w"] = np.nan, 0.0
    return data.set_index(pd.Index(np.arange(len(data)) % 150, name="label"))


DATA = cohort()


def split(data):
    """Clusters are in several partitions, one is empty, and the first has no arm 'c'."""
    first = np.flatnonzero(data["arm"].iloc[:100] != "c")
    rest = np.setdiff1d(np.arange(len(data)), first)
    parts = [data.iloc[rows] for rows in (first, first[:0], *np.array_split(rest, 2))]
    return dd.from_delayed([*map(dask.delayed, parts)], data[:0]), pd.concat(parts)


@pytest.fixture(autouse=True)
def small_schema_sample(monkeypatch):
    """In this process, so that the schema sample is not simply all the rows."""
    monkeypatch.setattr(schema_sample, "_SAMPLE", 30)
    monkeypatch.setattr(schema_sample, "_LEVELS", 16)
    with dask.config.set(scheduler="synchronous"):
        yield


def same(ours, theirs):
    if isinstance(theirs, pd.Series | pd.DataFrame):
        assert list(ours.index) == list(theirs.index)
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    size = np.nanmax(np.abs(theirs[np.isfinite(theirs)]), initial=0.0)
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6 * size)


def assert_same_fit(ours, theirs):
    for name in ("nobs", "n_clusters", "params", "bse", "edf_terms", "gcv", "cv"):
        same(getattr(ours, name), getattr(theirs, name))
    same(ours.variance_components, theirs.variance_components)
    for kind in ("model", "robust", "jackknife"):
        same(ours.cov_params(kind), theirs.cov_params(kind))
    for curve in theirs._fit.design.fixed.curves:
        same(ours.curve(curve.label), theirs.curve(curve.label))
    assert ours._notes == theirs._notes


def both(formula, data=DATA, **options):
    lazy, whole = split(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MixedSmoothWarning)  # the notes are compared
        return ms.fit(formula, lazy, **options), ms.fit(formula, whole, **options)


def test_two_worker_processes_give_the_answer_in_memory():
    data = panel(0, clusters=1_000, grid=5_000)
    options = {"covariance": ms.AR1("t"), "se": "robust"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        ours, theirs = both("y ~ x + arm + s(t, knots=12) + (1 | id)", data, **options)
        assert sum(map(bool, client.has_what().values())) == 2
        same(ours.leverage().compute(), theirs.leverage())
        marginal = both(
            "I(1 * (y > 1)) ~ x + arm + bspline(t)",
            data,
            family="binomial",
            cluster="id",
            covariance=ms.Exchangeable(),
        )
    # The cluster has closed, and only the rows needed it.
    assert len(ours._fit.model.frame) < len(data)
    assert_same_fit(ours, theirs)
    assert_same_fit(*marginal)
    same(ours.fittedvalues.compute(), theirs.fittedvalues)
    with pytest.raises(ms.InputError, match="Client has closed"):
        ours.leverage()
    same(ours.llf, theirs.llf)


GEE = {"cluster": "id", "covariance": ms.Exchangeable()}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + arm + s(age) + (1 | name)", {}),
        ("y ~ x + s(age) + (1 + t | id)", {"weights": "w", "select": "ml"}),
        ("y ~ s(t, by=arm) + (1 | id/half)", {}),
        ("y ~ x + s(day) + s(u, by=z) + offset(z)", GEE | {"select": "gcv"}),
        ("y ~ x + s(t) + (1 | site)", {"covariance": ms.AR1("visit", within="id", nugget=True)}),
        ("y ~ x + s(t) + (1 | site)", {}),
        (
            "y ~ x * arm + bspline(t)",
            {"cluster": "id", "covariance": ms.AR1("day", variance="arm")},
        ),
        ("y ~ np.exp(x) + s(t)", {"cluster": "id"}),
        ("y ~ x + s(t)", {"cluster": "id", "select": "reml"}),
        ("y ~ te(t, u, knots=4) + s(age, period=3, knots=8)", {}),
        ("y ~ s(age, shrink=True) + s(u) + ti(age, u, by=C(half)) + (1 | id)", {}),
        ("y ~ tp(age, z) + s(x, adaptive=True)", {}),
        ("y ~ x + t", {"cluster": ["site", "id"], "covariance": ms.ARMA("day", 0, 2)}),
        ("y ~ x + (1 | site)", {"covariance": ms.Toeplitz("visit", within="id")}),
        ("event ~ x + s(age, edf=5)", GEE | {"family": "binomial"}),
        ("count ~ x + s(t)", {"cluster": "id", "family": "poisson"}),
        (
            "count ~ x",
            {"cluster": "id", "covariance": ms.AR1("visit"), "family": "negative_binomial"},
        ),
    ],
)
def test_each_model(formula, options):
    ours, theirs = both(formula, **options)
    assert_same_fit(ours, theirs)
    if not theirs._fit.why_no_likelihood:
        same(ours.llf, theirs.llf)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ x + s(age) + (1 | id)", {"family": "binomial"}),
        ("count ~ x + s(t, knots=6) + (1 + t | id)", {"family": "poisson", "select": "ml"}),
        ("event ~ x + (1 | id/half)", {"family": "binomial", "link": "probit"}),
        ("count ~ arm + (1 | site)", {"family": "negative_binomial", "quadrature": 1}),
        ("I(count + 0.5) ~ x + s(t)", {"family": "gamma"}),
    ],
)
def test_mixed_and_additive_models_under_a_link(formula, options):
    """The two searches start from different rows, and each stops within 1e-4 standard errors."""
    ours, theirs = both(formula, DATA.reset_index(drop=True), **options)
    close = partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)
    close(ours.llf, theirs.llf, rtol=1e-8, atol=0)
    close(ours.fittedvalues_conditional.compute(), theirs.fittedvalues_conditional)
    if name := next(iter(theirs.random_effects), None):
        close(ours.random_effects[name].compute().sort_index(), theirs.random_effects[name])
    copy = pickle.loads(pickle.dumps(ours))
    for member in ("params", "bse", "edf_terms", "variance_components", "gcv"):
        close(getattr(copy, member), getattr(theirs, member), err_msg=member)
    close(copy.cov_params("robust"), theirs.cov_params("robust"), atol=1e-7)
    assert ours._notes == theirs._notes


def test_steps_by_the_true_curvature(monkeypatch):
    monkeypatch.setattr("mixedsmooth.engines.pirls._FEW_STEPS", 0)
    ours, theirs = both("event ~ x + s(age, knots=6) + (1 | id)", family="binomial")
    np.testing.assert_allclose(ours.llf, theirs.llf, rtol=1e-8)
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-4, atol=1e-4)


def test_a_count_that_is_not_whole_is_refused_wherever_it_lies():
    data = DATA.assign(count=np.arange(len(DATA)) + 0.5 * (np.arange(len(DATA)) == 333))
    with pytest.raises(ms.InputError, match="not a whole number"):
        ms.fit("count ~ z + (1 | id)", split(data)[0], family="poisson")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(t) + s(u, by=arm) + (1 | id)", {}),
        ("y ~ s(t) + s(u) + (1 | id/half)", {"se": "robust"}),
        ("count ~ bspline(t) + s(u, edf=3)", GEE | {"family": "poisson"}),
    ],
)
def test_curves_are_tested_as_in_memory(formula, options):
    ours, theirs = both(formula, **options)
    for curve in theirs._fit.design.fixed.curves:
        for null in ("zero", "straight"):
            found, expected = (fit.test(curve.label, null=null) for fit in (ours, theirs))
            np.testing.assert_allclose(found.statistic, expected.statistic, rtol=1e-5, atol=1e-6)
            np.testing.assert_allclose(found.pvalue, expected.pvalue, rtol=1e-3)


def test_the_criterion_away_from_the_estimate_of_a_gee():
    ours, theirs = both("count ~ x + s(t, knots=5, lam=0.01)", **GEE, family="poisson")
    same(ours.smoothing_criterion().to_numpy(), theirs.smoothing_criterion().to_numpy())


def test_unstructured():
    data = DATA[~DATA.duplicated(["id", "period"])]
    assert_same_fit(*both("y ~ s(t)", data, cluster="id", covariance=ms.Unstructured("period")))


@pytest.mark.parametrize("random", ["(1 + t | id)", "(1 | site) + (1 | site:id)"])
def test_rows_stay_lazy_and_keep_their_order(random):
    ours, theirs = both(f"y ~ x + s(t) + {random}", weights="w")
    with pytest.warns(ms.MixedSmoothWarning, match="index repeats labels"):
        ours.leverage()
    warnings.filterwarnings("ignore", "The frame's index repeats")
    for name in ("fittedvalues", "resid", "fittedvalues_conditional", "resid_conditional"):
        assert isinstance(getattr(ours, name), dd.Series)
        same(getattr(ours, name).compute(), getattr(theirs, name))
    same(ours.leverage(random_effects=True).compute(), theirs.leverage(random_effects=True))
    same(ours.edf_conditional, theirs.edf_conditional)
    assert ours.dropped.compute().equals(theirs.dropped)
    for name, effects in theirs.random_effects.items():
        found = ours.random_effects[name].compute()
        same((found.set_index(name.split(":")) if ":" in name else found).sort_index(), effects)
    lazy, whole = split(DATA)
    same(ours.predict(lazy).compute(), theirs.predict(whole))


def test_every_other_member_is_right_or_refused(tmp_path):
    ours, theirs = both("y ~ x + arm + s(t, by=arm) + (1 | id)")
    copy = pickle.loads(pickle.dumps(ours))
    for call in [
        lambda own: own.conf_int(),
        lambda own: own.pvalues,
        lambda own: own.test("arm").statistic,
        lambda own: own.predict_interval(DATA, kind="observation"),
        lambda own: own.difference("a", "b", band="simultaneous"),
        lambda own: own.penalty_matrix("s(t, by=arm)[a]"),
    ]:
        same(call(copy), call(theirs))
    same(*(own.smoothing_criterion("s(t, by=arm)[a]").to_numpy() for own in (ours, theirs)))
    ours.report(tmp_path / "fit.html")
    assert (tmp_path / "fit.html").read_text("utf-8").count("<img") == 2
    assert str(copy.summary()) == str(theirs.summary())
    for name in (
        "hat_matrix",
        "hat_operator",
        "smoother_matrix",
        "covariance_matrix",
        "bootstrap",
        "as_mixed_model",
        "pseudo_observations",
        "equivalent_bandwidth",
        "plot_weights",
        "plot_diagnostics",
        "influence",
        "aic",
    ):
        with pytest.raises(ms.InputError, match=f"{name} .*not available for a Dask frame"):
            getattr(ours, name)()
    for call in [
        lambda: ours.predict(DATA, random_effects=True),
        lambda: ours.curve("s(t, by=arm)[a]", refine=True),
        lambda: ours.plot(residuals=True),
        lambda: ms.compare(ours, theirs),
    ]:
        with pytest.raises(ms.InputError, match="not available for a Dask frame"):
            call()
    with pytest.raises(ms.InputError, match="has no rows"):
        copy.leverage()


def test_no_member_takes_the_schema_sample_for_the_data():
    """Any that `Result` gains must agree with memory, or be marked as needing the rows."""
    ours, theirs = both("y ~ x + s(t) + (1 | id)", DATA.reset_index(drop=True), select="ml")
    compared = 0
    for name in (name for name in dir(ms.Result) if name[0] != "_"):
        try:
            value, expected = getattr(ours, name), getattr(theirs, name)
            value, expected = (
                (value(), expected()) if inspect.ismethod(value) else (value, expected)
            )
        except (ms.InputError, TypeError):  # it is refused, or takes arguments
            continue
        if isinstance(
            expected, float | int | np.ndarray | pd.Series | pd.DataFrame | sparse.sparray
        ):
            value = value.compute() if isinstance(value, dd.Series) else value
            np.testing.assert_allclose(value, expected, rtol=1e-6, atol=1e-6, err_msg=name)
            compared += 1
    pyplot.close("all")
    assert compared > 20


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + s(t, by=arm, meet=0) + (1 + t | id)", {}),
        ("y ~ x + arm + bspline(t)", GEE | {"se": "cr2"}),
        ("y ~ x + arm + t + (1 | site/id)", {"se": "jackknife"}),
        ("I(1 * (y > 1)) ~ x + arm + t + (1 | id)", {"family": "binomial", "se": "cr2"}),
        ("np.exp(y / 3) ~ x + arm + t + (1 | id)", {"family": "gamma"}),
    ],
)
def test_tables_and_means_need_no_more_passes(formula, options):
    ours, theirs = both(formula, **options)
    same(ours.predict(scale="marginal").compute(), theirs.predict(scale="marginal"))
    copy = pickle.loads(pickle.dumps(ours))
    for call in [
        lambda own: own.table(),
        lambda own: own.variance_table(),
        lambda own: (
            own.means(["arm", "t"], at={"t": [1, 4]}, scale="marginal").contrast("arm").table()
        ),
        lambda own: own.slopes("t").table(),
    ]:
        np.testing.assert_allclose(call(copy), call(theirs), rtol=1e-3)
    with pytest.raises(ms.InputError, match="not available for a Dask frame"):
        ours.means("arm", average="observed")


def test_a_sample_of_the_clusters_gives_nearly_their_df(monkeypatch):
    monkeypatch.setattr(score_sample, "_USUAL_ENTRIES", 0)
    ours, theirs = both("y ~ x + arm + t", panel(0, clusters=1_500), cluster="id")
    assert len(ours._fit.model.backend.score_weights.copies) < 400
    np.testing.assert_allclose(ours.table()["df"], theirs.table()["df"], rtol=0.25)
    np.testing.assert_allclose(ours.conf_int(), theirs.conf_int(), atol=1e-3 * theirs.bse.max())


def test_a_sample_keeps_a_rare_level_among_many_or_warns(monkeypatch):
    monkeypatch.setattr(score_sample, "_USUAL_ENTRIES", 0)
    monkeypatch.setattr(score_sample, "_FEWEST_CLUSTERS", 20)
    data = panel(0, clusters=1_500)
    data["ward"] = np.where(data["id"] < 12, 15, data["id"] % 15)
    ours, theirs = both("y ~ C(ward)", data, cluster="id")
    assert len(ours._fit.model.backend.score_weights.copies) < 400
    assert np.abs(ours.conf_int() - theirs.conf_int()).div(theirs.bse, axis=0).max(axis=None) < 0.02
    assert ours._notes == theirs._notes
    assert "Too few clusters" not in ours.summary()
    monkeypatch.setattr(score_sample, "_MOST_ENTRIES", 0)
    assert "thin sample" in both("y ~ C(ward)", data, cluster="id")[0].summary()


def test_a_column_that_few_rows_tell_from_another_is_kept():
    data = DATA.assign(twin=DATA["z"], rare=0.0)
    data.iloc[np.argsort(data["z"].to_numpy())[200], -2] += 0.01
    ours, theirs = both("y ~ z + twin + rare + (1 | id)", data)
    assert list(ours.params.index) == ["Intercept", "z", "twin"]
    same(ours.params, theirs.params)
    assert ours._notes == theirs._notes


def test_categories_keep_their_order_and_ids_their_cluster(tmp_path):
    data = DATA.assign(arm=pd.Categorical(DATA["arm"], ["c", "a", "b"])).reset_index(drop=True)
    dd.from_pandas(data, 3).to_parquet(tmp_path)
    formula = "y ~ arm + (1 | id)"
    same(fit(formula, dd.read_parquet(tmp_path)).params, fit(formula, data).params)
    parts = [data[:200], data[200:].astype({"id": float})]
    mixed = dd.from_delayed([*map(dask.delayed, parts)], data[:0], verify_meta=False)
    assert fit(formula, mixed).n_clusters == data["id"].nunique()


def test_a_cluster_stays_whole_however_its_label_prints():
    """Pandas shows the time of day only in a partition that has one."""
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["id"], unit="D")
    data = DATA.assign(
        start=start.to_numpy() + np.timedelta64(12, "h") * np.eye(len(DATA), dtype=int)[400]
    )
    ours, theirs = both("y ~ (1 | start)", data)
    assert ours.n_clusters == theirs.n_clusters


def test_rare_cells_of_interactions_and_expressions_are_seen():
    covariance = ms.Independence(variance="arm * C(period)")
    assert_same_fit(
        *both("y ~ C(np.floor(np.abs(x * z) / 2))", cluster="id", covariance=covariance)
    )


def test_values_assigned_to_the_frame_meet_their_rows(tmp_path):
    """Each file's index starts from zero."""
    for part in range(4):
        DATA.dropna()[part * 100 :][:100].to_csv(tmp_path / f"{part}.csv", index=False)
    data = dd.read_csv(tmp_path / "*.csv")
    found = fit("y ~ x + (1 | id)", data)
    both = data.assign(fitted=found.fittedvalues, resid=found.resid).compute()
    same(both["fitted"], found.predict(both))
    same(both["resid"], both["y"] - both["fitted"])


def test_knots_from_a_sample_of_the_values_barely_move_the_curve(monkeypatch):
    monkeypatch.setattr("mixedsmooth.partitioned.model.MOST_DISTINCT", 250)
    ours, theirs = (own.curve() for own in both("y ~ x + s(age) + (1 | id)"))
    assert 0 < np.max(abs(ours["estimate"] - theirs["estimate"]) / theirs["se"]) < 0.04


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ sur(t)", {"cluster": "id"}, r"sur\(t\) is not available"),
        ("y ~ (1 | id) + (1 | rater)", {}, "rater crossed with id"),
        ("y ~ (s(t) | id)", {}, r"\(s\(t\) \| id\) is not available"),
        ("y ~ t", {"cluster": "id", "covariance": ms.Nonparametric("t")}, "Nonparametric is not"),
        ("y ~ t", {"covariance": ms.AR1("t")}, "AR1 with no clusters"),
        ("count ~ t + (1 | id) + (1 | rater)", {"family": "poisson"}, "rater crossed with id"),
        ("event ~ t", {"family": "conditional_logistic", "cluster": "id"}, "conditional_logistic"),
        ("y ~ x + (1 | id)", {"measurement_error": {"x": 0.1}}, "measurement_error is not"),
        ("y ~ center(x)", {}, r"center\(x\), which depends on all the rows"),
        ("y ~ I(x - x.mean())", {}, "depends on all the rows"),
        ("y ~ I(arm.astype(str).astype('category').cat.codes)", {}, "depends on all the rows"),
        ("y ~ x", {"missing": "raise"}, "'x' in 2 of the rows"),
        ("y ~ nothing", {}, "no column 'nothing'"),
        ("y ~ t", {"cluster": "id", "covariance": ms.AR1("period")}, "are both at period"),
        (
            "y ~ t",
            {"cluster": "id", "covariance": ms.Unstructured("period")},
            "one row an occasion",
        ),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(ms.InputError, match=cause):
        ms.fit(formula, split(DATA)[0], **options)


def test_long_ids_held_as_text_stay_whole_clusters():
    """One partition has a blank, beside which `pd.to_numeric` would round the others otherwise."""
    ids = np.random.default_rng(0).integers(10**17, 10**18, 90).astype(str)[DATA["id"]]
    data = DATA.assign(id=np.where(np.arange(len(DATA)) == 300, "", ids))
    ours, theirs = both("y ~ x + (1 | id)", data)
    assert ours.n_clusters == 90
    assert_same_fit(ours, theirs)


def test_an_index_of_several_levels():
    data = DATA.set_index([DATA["name"].rename("who"), DATA["visit"].rename("when")])
    ours, theirs = both("y ~ x + (1 | id)", data)
    assert_same_fit(ours, theirs)
    for name in ("fittedvalues", "resid_conditional"):
        same(getattr(ours, name).compute(), getattr(theirs, name))
    assert ours.leverage().compute().index.names == ["who", "when"]
    assert list(ours.dropped.compute()) == list(theirs.dropped)


def test_expressions_of_one_row_mean_the_same_on_a_partition():
    data = DATA.assign(dose=pd.Categorical(DATA["arm"], ["c", "b", "none", "a"], ordered=True))
    formula = (
        "cbind(pmin(count, 5), 5 - pmin(count, 5)) ~ x.fillna(0) + dose.cat.codes + factor(half)"
    )
    ours, theirs = both(formula, data, family="binomial", cluster="id")
    assert ours.nobs == len(DATA)
    assert_same_fit(ours, theirs)
    with pytest.raises(ms.InputError, match="depends on other rows"):
        both("y ~ x.groupby(id).shift() + (1 | id)")


@pytest.mark.parametrize("same_variance", [False, True])
def test_an_unstructured_covariance_for_each_level(same_variance):
    data = panel(2, clusters=150, sizes=(2, 3), grid=3)
    errors = ms.Unstructured("visit", same_variance=same_variance, by="arm")
    assert_same_fit(*both("y ~ x + t", data, cluster="id", covariance=errors))


@pytest.mark.parametrize("errors", [ms.Spatial(["t", "u"]), ms.Independence(power=1)], ids=repr)
def test_errors_that_need_all_their_rows_are_refused(errors):
    with pytest.raises(ms.InputError, match="not available for a Dask frame"):
        ms.fit("y ~ x", split(DATA)[0], cluster="id", covariance=errors)
