"""CR2, and every sandwich's degrees of freedom, against clubSandwich and dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from support import FACTORIAL, LARGE, SMALL, DenseModel, close, fit, frozen, panel

import mixedsmooth as ms
from mixedsmooth.inference import bell_mccaffrey
from mixedsmooth.solver import bias_reduction

FROZEN = frozen("sandwiches")
CALLS = {
    "independent": ("y ~ arm + x", {"cluster": "id"}),
    "weighted": ("y ~ arm + x", {"cluster": "id", "weights": "w"}),
    "slope": ("y ~ arm + t + (1 + t | id)", {}),
    "nested": ("y ~ arm + x + (1 | site/id)", {}),
    "serial": ("y ~ arm + t", {"cluster": "id", "covariance": ms.AR1("t")}),
    "logistic": ("event ~ arm + x", {"cluster": "id", "family": "binomial"}),
}


@pytest.mark.parametrize(
    ("se", "theirs"), [("robust", "CR0"), ("cr2", "CR2"), ("jackknife", "CR3")]
)
@pytest.mark.parametrize("name", CALLS)
def test_clubsandwich_s_tables(name, se, theirs):
    (formula, options), expected = CALLS[name], FROZEN[name][theirs]
    result = fit(formula, FACTORIAL, se=se, df="satterthwaite", **options)
    multiple = 1 - 1 / result.n_clusters if se == "jackknife" else 1
    # For a GLM, clubSandwich adjusts the response's residuals, and not the working ones.
    tolerance = 2e-3 if (name, se) == ("logistic", "cr2") else 1e-4
    table, joint = result.table(), result.anova().loc["arm"]
    assert_allclose(table["se"] / np.sqrt(multiple), expected["se"], tolerance)
    assert_allclose(table["df"], expected["df"], tolerance)
    assert_allclose(
        [joint["statistic"] * multiple, joint["df_denominator"]], expected["arm"][:2], 2 * tolerance
    )
    if multiple == 1:
        assert_allclose(
            [*table["pvalue"], joint["pvalue"]],
            [*expected["pvalue"], expected["arm"][2]],
            20 * tolerance,
        )
    assert "HTZ" in result.test("arm").method


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-11 * values.max()
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def dense_cr2(covariance, of_residuals, weights, residuals, codes):
    """The variance and df of the estimate with those weights. The rows are in order of cluster."""
    blocks = []
    for code in np.unique(codes):
        own = np.ix_(codes == code, codes == code)
        root = np.linalg.cholesky(covariance[own])
        blocks.append(root @ power(root.T @ of_residuals[own] @ root, -0.5) @ root.T)
    scores = (codes == np.unique(codes)[:, None]) * (weights @ block_diag(*blocks))
    omega = scores @ of_residuals @ scores.T
    return np.sum((scores @ residuals) ** 2), np.trace(omega) ** 2 / np.sum(omega**2)


@pytest.mark.parametrize(
    "terms", ["s(t) + (1 + t | id)", "C(id) + s(t)", "sur(t, h=1) + (1 | id)", "local(t, h=1)"]
)
def test_cr2_s_formula_for_splines_and_kernels(terms):
    data = SMALL.sort_values("id")
    result = fit(
        f"y ~ x + {terms}", data, cluster="id", se="cr2", select="reml" if "s(t)" in terms else None
    )
    covariance, left = result.covariance_matrix().toarray(), np.eye(len(data)) - result.hat_matrix()
    of_residuals = left @ covariance @ (np.eye(len(data)) if "s(t)" in terms else left.T)
    estimate = result._fit
    weights = estimate.map.weights(estimate.design.parametric()[1][[1]].T.toarray())[:, 0]
    expected = dense_cr2(
        covariance, of_residuals, weights, result.resid.to_numpy(), data["id"].to_numpy()
    )
    assert_allclose([result.bse["x"] ** 2, result._reference.of_params[1]], expected, 1e-6)


def test_cr2_is_unbiased_under_the_working_covariance():
    """Its expectation is its sum over responses whose outer products add up to Ṽ."""
    data = panel(4, clusters=8, sizes=(2, 5))
    known = ms.Known(lambda rows: 0.6 ** abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2)))
    options = {"cluster": "id", "covariance": known, "se": "cr2"}
    result = fit("y ~ x + t", data, **options)
    root = np.linalg.cholesky(result.covariance_matrix().toarray())
    total = sum(
        fit("y ~ x + t", data.assign(y=column), **options).cov_params() for column in root.T
    )
    close(total, DenseModel(result).bread)


def test_the_default_df_allow_for_the_plain_sandwich_s_bias():
    """Wald's statistic has the mean that an unbiased sandwich on the adjusted df would give it."""
    data = panel(2, clusters=40)
    plain, result = (
        fit("y ~ x + arm + (1 | id)", data, se="robust", df=df) for df in ("satterthwaite", "auto")
    )
    design = np.column_stack(
        [np.ones(len(data)), data["x"], data["arm"] == "b", data["arm"] == "c"]
    )
    covariance, ids = result.covariance_matrix().toarray(), data["id"].to_numpy()
    weighted = np.linalg.solve(covariance, design)
    truth = np.linalg.inv(design.T @ weighted)
    weights, of_residuals = truth @ weighted.T, covariance - design @ truth @ design.T
    mean = weights @ (of_residuals * (ids == ids[:, None])) @ weights.T

    shares, df = mean.diagonal() / truth.diagonal(), plain.table()["df"]
    close(1 - 2 / result.table()["df"], shares * (1 - 2 / df), 1e-7)
    share = 2 / np.trace(np.linalg.solve(mean[2:, 2:], truth[2:, 2:]))
    before, after = (own.anova().loc["arm", "df_denominator"] + 1 for own in (plain, result))
    close(1 - 3 / after, share * (1 - 3 / before), 1e-7)
    close(result.bse, plain.bse, 1e-12)
    close(result.test("x").pvalue, result.pvalues["x"], 1e-7)
    assert "bias-adjusted" in result.summary()


@pytest.mark.parametrize("se", ["jackknife", "cr2"])
def test_no_other_sandwich_is_adjusted(se):
    tables = (
        fit("y ~ x + arm", SMALL, cluster="id", se=se, df=df).table()
        for df in ("auto", "satterthwaite")
    )
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("curve", ["local(t, h=1)", "s(t, knots=150)"])
def test_many_coefficients_of_the_clusters_keep_the_adjustment(curve):
    data = panel(3, clusters=112, grid=400).eval("treated = id % 2").eval("site = id // 4")

    def df(terms):
        result = fit(f"y ~ treated + C(site) + {terms} + (1 | id)", data, se="robust")
        with pytest.warns(ms.MixedSmoothWarning, match="bear on 'treated'.*too small"):
            return result.table().loc["treated", "df"]

    assert_allclose(df(curve), df("t"), 0.1)
    assert df("t") < 20


def test_a_negligible_measurement_error_leaves_a_curve_s_df():
    options = {"se": "robust"}
    plain, corrected = (
        fit("y ~ x + s(t) + (1 | id)", SMALL, **options, **more)
        .means("t", at={"t": [1, 2, 3]})
        .table()["df"]
        for more in ({}, {"measurement_error": {"x": 1e-8}})
    )
    assert_allclose(corrected, plain, 0.1)


def test_the_jackknife_of_a_balanced_mean_is_student_s_t():
    data = pd.DataFrame({"id": np.arange(12).repeat(3), "y": SMALL["y"][:36].to_numpy()})
    expected = stats.ttest_1samp(data.groupby("id")["y"].mean(), 0).pvalue
    close(fit("y ~ 1", data, cluster="id").pvalues, [expected], 1e-8)


@pytest.mark.parametrize(
    ("terms", "options", "tolerance"),
    [
        ("+ (1 + t | id)", {}, 1e-7),
        ("", {"covariance": ms.AR1("t", nugget=True)}, 1e-4),
        ("+ (1 | id)", {"weights": "w"}, 1e-4),
    ],
)
def test_large_clusters_need_no_dense_block(terms, options, tolerance, monkeypatch):
    data = panel(5, clusters=6, sizes=(100, 250), grid=300)
    dense = fit(f"y ~ x + z + t {terms}", data, cluster="id", se="cr2", **options)._table(0.95)
    monkeypatch.setattr(bias_reduction, "_LARGEST_DENSE", 20)
    projected = fit(f"y ~ x + z + t {terms}", data, cluster="id", se="cr2", **options)._table(0.95)
    assert_allclose(projected[["se", "df"]], dense[["se", "df"]], tolerance)


def test_the_shortcuts_for_many_clusters_and_many_rows(monkeypatch):
    data = panel(3, clusters=600)
    result = fit("y ~ x + arm + s(t)", data, cluster="id", df="satterthwaite")
    exact, some = result.table()["df"], result.predict_interval(data[:50])
    close(result.predict_interval()[:50], some, 1e-3)
    monkeypatch.setattr(bell_mccaffrey, "_MOST_WORK", 0)
    assert_allclose(
        fit("y ~ x + arm + s(t)", data, cluster="id", df="satterthwaite").table()["df"], exact, 0.02
    )


def test_a_sandwich_of_zero_is_named():
    data = pd.DataFrame({"plot": np.arange(6).repeat(2), "dose": np.tile([0, 1], 6)})
    data["y"] = data["plot"] ** 1.5 + 2 * data["dose"] + np.tile([0, 0], 6)
    data = pd.concat([data.assign(y=data["y"] + side) for side in (-1, 1)])
    with pytest.warns(ms.MixedSmoothWarning, match="sandwich is zero for 'dose'.*se='model'"):
        result = ms.fit("y ~ dose + (1 | plot)", data, se="jackknife")
    assert "sandwich is zero" in result.summary()


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("x + z + u + w + t + I(t**2) + I(x**2)", {}, "sandwich is singular: 7 clusters"),
        ("arm", {"se": "robust"}, "bear on 'arm.T.b.', 'arm.T.c.' for this sandwich.*se='cr2'"),
        ("arm", {"se": "cr2"}, "under 4 degrees of freedom"),
        ("arm + (1 | id)", {}, "only 7 levels of id.*'arm.T.b.'.*kenward-roger"),
    ],
)
def test_few_clusters_are_named(terms, options, message):
    with pytest.warns(ms.MixedSmoothWarning) as caught:
        ms.fit(f"y ~ {terms}", LARGE, cluster="id", **options)
    assert pd.Series([str(own.message) for own in caught]).str.contains(message).any()


def test_a_rare_level_among_many_clusters_is_named_with_the_tests():
    data = panel(6, clusters=150).eval("rare = id < 3")
    result = ms.fit("y ~ x + rare", data, cluster="id", se="cr2")
    for member in (result.table, result.anova, result.conf_int, lambda: result.pvalues):
        with pytest.warns(ms.MixedSmoothWarning, match="Too few clusters bear on 'rare'"):
            member()
    assert "Too few clusters" in result.summary()


def test_a_variance_at_zero_names_a_remedy():
    with pytest.warns(ms.BoundaryWarning, match="at its bound, zero.*df='kenward-roger'"):
        ms.fit("y_flat ~ arm + (1 | id)", FACTORIAL)


def test_htz_with_no_df_left_says_so():
    """Four slopes rest almost wholly on one cluster of forty."""
    sizes = np.where(SMALL["id"] == SMALL["id"].mode()[0], 30.0, 1.0)
    data = SMALL.assign(**{name: SMALL[name] * sizes for name in ("x", "z", "u", "w")})
    result = fit("y ~ x + z + u + w", data, cluster="id", se="jackknife")
    with pytest.warns(ms.MixedSmoothWarning, match="no p-value for these 4 constraints"):
        assert np.isnan(result.test(["x", "z", "u", "w"]).pvalue)
