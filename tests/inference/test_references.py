"""Satterthwaite's and Kenward and Roger's references, against lmerTest, mmrm and dense formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from support import (
    FACTORIAL,
    MODELS,
    OUTCOMES,
    SMALL,
    DenseModel,
    close,
    dense_changes,
    fit,
    frozen,
)

import mixedsmooth as ms
from mixedsmooth.covariance import changes
from mixedsmooth.engines import parameter_error, penalised
from mixedsmooth.solver.reml import Likelihood

TABLES = frozen("tables")
COLUMNS = ["estimate", "se", "df", "pvalue"]


def refit(case, **options):
    options |= {
        "select": "reml" if case["reml"] else "ml",
        "weights": "w" if case["weighted"] else None,
    }
    return fit(case["formula"], FACTORIAL, **options)


def agrees(table, expected, tolerance=1e-3):
    """Rows are matched whatever the order of an interaction's factors."""

    def key(name):
        return ":".join(sorted(name.split(":")))

    table = table.rename(key)
    assert len(table) == len(expected)
    for name, values in expected.items():
        assert_allclose(table.loc[key(name)], values, tolerance, 1e-6, err_msg=name)


@pytest.mark.parametrize("name", TABLES["mixed"])
def test_lmertest_s_tables(name):
    case = TABLES["mixed"][name]
    result = refit(case)
    agrees(result.table()[COLUMNS], case["table"])
    agrees(result.anova(), case["anova"])
    agrees(result.anova(type=2).eval("statistic * df"), case["type_2"])


@pytest.mark.parametrize("name", [k for k, v in TABLES["mixed"].items() if "kenward_roger" in v])
def test_pbkrtest_s_tables(name):
    case = TABLES["mixed"][name]
    result = refit(case, df="kenward-roger")
    agrees(result.table()[COLUMNS], case["kenward_roger"]["table"])
    agrees(result.anova(), case["kenward_roger"]["anova"])
    assert "Kenward-Roger df" in result.summary()
    close(pickle.loads(pickle.dumps(result)).table(), result.table())


@pytest.mark.filterwarnings("ignore:Unstructured estimates")
@pytest.mark.parametrize(
    ("name", "covariance"), [("unstructured", ms.Unstructured("t")), ("serial", ms.AR1("t"))]
)
def test_mmrm_s_tables(name, covariance):
    result = fit("y ~ arm * t + x", FACTORIAL, se="model", cluster="id", covariance=covariance)
    agrees(result.table()[COLUMNS], TABLES["repeated"][name], 3e-3)


@pytest.mark.parametrize("df", ["auto", "kenward-roger"])
def test_least_squares_has_its_residual_df(df):
    result = fit("y ~ x + arm", SMALL, df=df)
    spare = len(SMALL) - 4
    assert_allclose(result.table()["df"], spare, 1e-4)
    assert_allclose(result.anova()["df_denominator"], spare, 1e-4)
    new = result.predict_interval(SMALL[:3], kind="observation")
    assert_allclose((new["upper"] - new["estimate"]) / new["se"], stats.t.ppf(0.975, spare), 1e-6)


def weights_of_params(result):
    return result._fit.map.weights(result._fit.design.parametric()[1].T.toarray()).T


def dense_information(dense, derivatives):
    residual = dense.precision - dense.precision @ dense.hat
    products = [residual @ change for change in derivatives]
    return residual, np.array([[np.sum(a * b.T) for a in products] for b in products]) / 2


@pytest.mark.parametrize(
    "name", ["slope", "nested", "crossed", "by", "unstructured", "subject curves"]
)
def test_satterthwaite_s_formula_with_splines(name):
    """Ṽ is linear in these models' variances, so the observed information has a closed form."""
    formula, data, options = MODELS[name]
    result = fit(formula, data, se="model", **options)
    dense, derivatives = DenseModel(result), dense_changes(result)[1]
    residual, expected = dense_information(dense, derivatives)
    moved = np.array([change @ residual @ data["y"] for change in derivatives])
    covariance = np.linalg.pinv(moved @ residual @ moved.T - expected, 1e-9)
    weights = weights_of_params(result)
    slopes = np.array([np.diag(weights @ change @ weights.T) for change in derivatives])
    df = 2 * result.bse**4 / np.einsum("jp,jk,kp->p", slopes, covariance, slopes)
    assert_allclose(result.table()["df"], df, 2e-3)


def test_every_route_to_the_df_agrees(fitted):
    """By a few solves, by matrices that serve many rows, and by the rows' weights."""
    result = fitted[0]
    reference = ms.Result(result._fit, "model", (), result.backend)._reference
    rows = result._fit.design.matrix[np.arange(5).repeat(200)]
    few = reference.of_each(rows[::200])
    assert_allclose(reference.of_each(rows)[::200], few, 1e-6)
    weights = result._fit.map.weights(rows[::200].T.toarray())
    noise = np.sum(reference._from_weights(weights)[1] ** 2, axis=0)
    assert_allclose(2 * reference.uncertainty.variances(rows[::200]) ** 2 / noise, few, 1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_kenward_and_roger_s_formula(name):
    formula, data, options = MODELS[name]
    result = fit(formula, data, df="kenward-roger", **options)
    dense, derivatives = DenseModel(result), dense_changes(result)[1]
    estimate, weights = result._fit, weights_of_params(result)
    plain = ms.Result(estimate, "model", (), result.backend).cov_params()
    for term, part in zip(estimate.marginal.terms, estimate.marginal.term_slices, strict=True):
        same = term.levels.codes[:, None] == term.levels.codes
        units = term.triangle.derivatives(
            np.ones(1) if term.curve else term.triangle.entries(np.eye(len(term.names)))
        )
        derivatives[part] = [term.columns @ unit @ term.columns.T * same for unit in units]
    residual, expected = dense_information(dense, derivatives)
    covariance, moved = (
        np.linalg.inv(expected),
        np.array([weights @ own for own in derivatives]),
    )
    added = np.einsum("jk,jpn,kqn->pq", covariance, moved @ residual, moved)
    close(result.cov_params(), plain + 2 * added, 1e-6)
    slopes = np.einsum("jpn,pn->jp", moved, weights)
    df = 2 * np.diag(plain) ** 2 / np.einsum("jp,jk,kp->p", slopes, covariance, slopes)
    assert_allclose(result.table()["df"], df, 1e-5)


def test_traces_over_shared_probes_are_close(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(3).repeat(1_000), "t": np.tile(np.arange(1_000.0), 3)})
    data["y"] = (
        signal.lfilter([1], [1, -0.8], rng.normal(size=3_000)) + rng.normal(size=3)[data["id"]]
    )
    options = {"covariance": ms.AR1("t"), "df": "kenward-roger"}
    exact = fit("y ~ t + (1 | id)", data, **options).table()
    monkeypatch.setattr(changes, "_MOST_WORK", 0)
    shared = fit("y ~ t + (1 | id)", data, **options).table()
    assert_allclose(shared[["se", "df"]], exact[["se", "df"]], 1e-3)


def test_the_average_information_serves_with_many_clusters(monkeypatch):
    """It gives nearly the same df if the covariance is right, and the same limits if it is not."""
    data = ms.simulate("cohort", 1_000, seed=0, model="ar1")
    covariances = ms.AR1("t"), ms.Independence(variance="t")

    def tables():
        return [
            fit("y ~ x1 + x2 + s(t) + (1 | id)", data, covariance=own).table()
            for own in covariances
        ]

    average = tables()
    monkeypatch.setattr(penalised, "_MANY_LEVELS", np.inf)
    observed = tables()
    assert_allclose(average[0]["df"], observed[0]["df"], 0.02)
    assert_allclose(average[1]["upper"], observed[1]["upper"], 1e-4)


@pytest.mark.parametrize("select", ["reml", "ml"])
@pytest.mark.parametrize("name", ["slope", "independent slope", "unstructured"])
def test_the_closed_forms_of_the_information_are_its_differences(name, select, monkeypatch):
    formula, data, options = MODELS[name]
    result = fit(formula, data, **options | {"se": "model", "select": select, "weights": "w"})
    estimate, df = result._fit, result.table()["df"]
    assert penalised.in_closed_form(
        Likelihood(estimate.solution, estimate.request.to_fixed(estimate.design))
    )
    monkeypatch.setattr(penalised, "in_closed_form", lambda likelihood: None)
    assert_allclose(pickle.loads(pickle.dumps(result)).table()["df"], df, 1e-3)


@pytest.mark.parametrize("select", ["reml", "ml", "gcv"])
@pytest.mark.parametrize(
    ("terms", "options"),
    [("(1 | id) + (1 | arm)", {}), ("(1 | id)", {"covariance": ms.AR1("t", nugget=True)})],
)
def test_the_curvature_in_the_scale_is_its_difference(terms, options, select, monkeypatch):
    def tables():
        result = fit(f"y ~ x + z + s(t) + s(u) + {terms}", SMALL, select=select, **options)
        return result.table()["df"], result.predict_interval(SMALL[:9])

    quick, find, rates = tables(), parameter_error._ending_in_scale, []

    def never(working, root):
        rates.append(find(working, root)[1])
        return root, 0.0

    monkeypatch.setattr(parameter_error, "_ending_in_scale", never)
    for found, expected in zip(quick, tables(), strict=True):
        assert_allclose(found, expected, 1e-4)
    assert min(rates) > 0


@pytest.mark.parametrize("term", ["sur(t, h=1)", "local(t, h=1)", "piecewise(t, h=1.5)"])
def test_a_kernel_s_df_are_near_a_spline_s(term):
    kernel, spline = (fit(f"y ~ x + arm + {own} + (1 | id)", SMALL) for own in (term, "s(t)"))
    assert_allclose(kernel.table()["df"][1:], spline.table()["df"][1:], 0.1)


@pytest.mark.parametrize(
    ("response", "family"),
    [("event", "binomial"), ("spread", "negative_binomial"), ("cost", "gamma")],
)
def test_under_a_link_a_cluster_s_covariate_has_about_the_clusters_df(response, family):
    result = fit(f"{response} ~ arm + x + (1 | id)", OUTCOMES, family=family)
    df = result.table()["df"]
    assert 0.6 < df["arm"] / result.n_clusters < 2
    assert df["x"] > 3 * df["arm"]


def test_a_glm_has_a_normal_reference_unless_it_estimates_a_dispersion():
    assert np.isinf(fit("event ~ x", OUTCOMES, family="binomial").table()["df"]).all()
    # A gamma with little spread is nearly normal, whose variance has the residual df.
    data = OUTCOMES[:40].assign(cost=np.random.default_rng(0).gamma(200, size=40))
    assert_allclose(fit("cost ~ x", data, family="gamma").table()["df"], 38, 0.06)


@pytest.mark.parametrize("se", ["model", "robust", "jackknife"])
def test_df_moves_no_standard_error_or_statistic(se):
    auto, plain = (
        fit("y ~ x + arm + s(u) + (1 | id)", SMALL, se=se, df=df) for df in ("auto", "asymptotic")
    )
    pd.testing.assert_frame_equal(auto.cov_params(), plain.cov_params())
    close(auto.curve()["se"], plain.curve()["se"], 1e-12)
    for term in ("arm", "s(u)"):
        close(auto.test(term)[:2], plain.test(term)[:2], 1e-12)
    assert auto.pvalues["arm[T.b]"] > plain.pvalues["arm[T.b]"]
    assert auto.test("s(u)").pvalue >= plain.test("s(u)").pvalue


def test_a_band_and_a_mean_have_the_df_of_the_same_coefficient():
    result = fit("y ~ arm + s(t, lam=inf, by=arm) + (1 + t | id)", FACTORIAL)
    line = (
        fit("y ~ arm * t + (1 + t | id)", FACTORIAL)
        .table()
        .loc["arm[T.b]", ["estimate", "se", "lower", "upper"]]
    )
    close(result.difference("b", "a", at=0).iloc[0], line, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": "kr"}, "'kenward-roger'"),
        ({"df": "kenward-roger", "se": "cr2"}, "cannot go with se='cr2'"),
        ({"df": "kenward-roger", "select": "ml"}, "select='ml'"),
        (
            {"df": "kenward-roger", "formula": "event ~ x + (1 | id)", "family": "binomial"},
            "is binomial",
        ),
        ({"df": "kenward-roger", "formula": "y ~ sur(t, h=2) + (1 | id)"}, "kernel"),
        (
            {
                "df": "satterthwaite",
                "formula": "y ~ x",
                "cluster": "id",
                "covariance": ms.QIF("exchangeable"),
            },
            "QIF",
        ),
        (
            {
                "se": "cr2",
                "formula": "y ~ x",
                "cluster": "id",
                "covariance": ms.QIF("exchangeable"),
            },
            "no valid cr2",
        ),
        ({"se": "cr2", "formula": "y ~ x + (1 | id) + (1 | rater)"}, "one cluster"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(**{"formula": "y ~ x + (1 | id)", "data": FACTORIAL} | options)


def visits_a_month_apart(seed):
    """Irregular whole days, over which an AR(1) that is not there dies out at any small rho."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(27), 4)
    days = np.floor(30 * (2 * np.tile(np.arange(4), 27) + rng.uniform(-0.9, 0.9, 108)))
    y = rng.normal(size=27)[ids] + rng.normal(size=108)
    return pd.DataFrame({"id": ids, "t": days, "y": y, "k": rng.poisson(3, 108)})


@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
@pytest.mark.parametrize("errors", [ms.AR1("t"), ms.ARMA("t")], ids=["AR1", "ARMA"])
def test_a_correlation_that_has_died_out_leaves_the_df_of_the_model_without_it(errors):
    compared = 0
    for data in map(visits_a_month_apart, range(12)):
        serial, plain = (fit("y ~ t + (1 | id)", data, covariance=c) for c in (errors, None))
        if serial.llf - plain.llf < 1e-9:
            compared += 1
            assert_allclose(serial.table(), plain.table(), rtol=1e-3)
            intervals = (own.predict_interval(random_effects=True) for own in (serial, plain))
            assert_allclose(*intervals, rtol=1e-3, atol=1e-4)
    assert compared


@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
def test_a_gee_with_its_nugget_at_zero_has_the_errors_of_one_with_no_nugget():
    compared, options = 0, {"family": "poisson", "cluster": "id", "se": "model"}
    for data in map(visits_a_month_apart, range(12)):
        one, other = (
            fit("k ~ t", data, covariance=ms.AR1("t", nugget=n), **options) for n in (True, False)
        )
        estimates = one.variance_components
        if np.allclose(estimates, [*other.variance_components, 0], rtol=1e-4, atol=0):
            compared += 1
            assert_allclose(one.table()["df"], other.table()["df"], rtol=1e-2)
    assert compared
