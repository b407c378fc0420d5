"""The tables of coefficients, terms and variances, and the information criteria."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import FACTORIAL, OUTCOMES, SMALL, close, fit, frozen

import mixedsmooth as ms

TABLES = frozen("tables")


def test_the_table_gathers_the_other_members():
    result = fit("event ~ arm + x + (1 | id)", FACTORIAL, family="binomial")
    table, ratios = result.table(0.9), result.table(0.9, exponentiate=True)
    close(table[["estimate", "se", "pvalue"]], np.c_[result.params, result.bse, result.pvalues])
    close(table[["lower", "upper"]], result.conf_int(0.1))
    close(ratios[["estimate", "lower", "upper"]], np.exp(table[["estimate", "lower", "upper"]]))
    close(ratios[["df", "statistic", "pvalue"]], table[["df", "statistic", "pvalue"]])
    assert result.formula == "event ~ arm + x + (1 | id)"


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize(
    "terms",
    [
        "C(arm, contr.sum) * C(sex, contr.sum) * x",
        "C(arm, contr.helmert) * C(sex, contr.treatment('m')) * x",
        "C(arm, contr.poly) * male * x",
        "arm * I(sex == 'm') * x",
    ],
)
def test_anova_ignores_the_coding(terms, kind):
    data = FACTORIAL.assign(male=FACTORIAL["sex"] == "m")
    close(
        *(fit(f"y ~ {own} + (1 | id)", data).anova(kind) for own in (terms, "arm * sex * x")), 1e-3
    )


def test_type_3_is_the_test_of_sum_coded_columns_and_type_2_of_a_smaller_fit():
    result = fit("y ~ C(arm, contr.sum) * poly(x, 2) + t", FACTORIAL)
    treatment = fit("y ~ arm * poly(x, 2) + t", FACTORIAL)
    close(treatment.anova().loc["poly(x, 2)", "pvalue"], result.test("poly(x, 2)").pvalue, 1e-4)
    nested = fit("y ~ C(arm, contr.sum) / C(sex, contr.sum)", FACTORIAL).test("C(arm, contr.sum)")
    close(fit("y ~ arm + arm:sex", FACTORIAL).anova().loc["arm", "pvalue"], nested.pvalue, 1e-4)
    smaller = fit("y ~ arm + poly(x, 2) + t", FACTORIAL)
    scales = smaller.variance_components["scale"] / treatment.variance_components["scale"]
    close(
        treatment.anova(2).loc["arm", "statistic"], scales * smaller.test("arm").statistic / 2, 1e-6
    )


def test_anova_has_the_curves():
    result = fit("y ~ x + s(t, by=arm) + bspline(u) + (1 | id)", SMALL)
    table = result.anova()
    assert table.index.tolist() == ["x", "arm", "s(t, by=arm)", "bspline(u)"]
    for term in table.index:
        (_, df, pvalue, _), row = result.test(term), table.loc[term]
        assert_allclose(row[["df", "pvalue"]], [df, pvalue])
        assert_allclose(stats.f.sf(*row[["statistic", "df", "df_denominator"]]), pvalue, 1e-6)
    assert_allclose(table.loc["x", "statistic"], result.test("x").statistic)
    with pytest.raises(ms.InputError, match="2 or 3"):
        result.anova(1)


def test_nlme_s_intervals():
    table = fit("y ~ arm + t + (1 + t | id)", FACTORIAL).variance_table()
    # nlme's Hessian is a rough difference.
    assert_allclose(table[["lower", "estimate", "upper"]], TABLES["intervals"], 0.01)


def test_the_variances_errors_come_from_the_restricted_likelihood_s_hessian():
    result = fit("count ~ t + (1 | id)", FACTORIAL, covariance=ms.AR1("t"))
    y, t, same = (
        FACTORIAL["count"].to_numpy(),
        FACTORIAL["t"].to_numpy(),
        FACTORIAL[["id"]].to_numpy() == [FACTORIAL["id"]],
    )
    x, table = np.vander(t, 2), result.variance_table()

    def loglik(at):
        inverse = np.linalg.inv(same * (at[0] + at[1] * at[2] ** abs(t - t[:, None])))
        residuals = y - x @ np.linalg.solve(information := x.T @ inverse @ x, x.T @ inverse @ y)
        logdets = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return -(logdets + residuals @ inverse @ residuals) / 2

    at, steps = table["estimate"].to_numpy(), 1e-3 * np.eye(3)
    hessian = [
        [
            loglik(at + a + b) - loglik(at + a - b) - loglik(at - a + b) + loglik(at - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(table["se"] ** 2, np.diag(np.linalg.inv(hessian)) * -4e-6, 1e-3)
    rho, se, *ends = table.loc["rho"]
    assert_allclose(
        np.arctanh(ends), np.arctanh(rho) + np.array([-1, 1]) * 1.959964 * se / (1 - rho**2), 1e-5
    )


def test_every_covariance_s_intervals_hold_its_estimates(fitted, recwarn):
    table = fitted[0].variance_table()
    close(table["estimate"].fillna(0), fitted[0].variance_components.fillna(0))
    said = " ".join(str(own.message) for own in recwarn)
    assert table["se"].isna().any() == ("no interval" in said)
    assert ("rows as independent" in said) == (fitted[0].formula == "y ~ x + s(t) + s(u)")
    table = table.dropna()
    assert np.all((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"]))
    assert np.all(table.filter(regex="^(var|scale|nugget)", axis=0) > 0)
    assert np.all(table.filter(regex="^(cor|rho)", axis=0)[["lower", "upper"]].abs() <= 1)


def test_a_variance_that_is_given_or_at_its_bound():
    result = fit("y_flat ~ x + (1 | id)", FACTORIAL, covariance=ms.AR1("t", -0.1))
    with pytest.warns(ms.MixedSmoothWarning, match="no interval for 'var.id: Intercept.'"):
        table = result.variance_table()
    assert table.loc["rho"].tolist() == [-0.1, 0, -0.1, -0.1]
    assert table["se"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ x + (1 | id)", {"family": "binomial"}),
        ("cost ~ x + (1 | id)", {"family": "gamma"}),
        ("count ~ x", {"family": "poisson", "cluster": "id", "covariance": ms.Exchangeable()}),
    ],
)
def test_variances_errors_under_a_link_are_near_a_jackknife_s(formula, options):
    table = fit(formula, OUTCOMES, **options).variance_table()
    groups = OUTCOMES["id"] % 40
    without = pd.DataFrame(
        [fit(formula, OUTCOMES[groups != k], **options).variance_components for k in range(40)]
    )
    assert_allclose(table["se"], without.std(ddof=0) * np.sqrt(39), 0.35)


def test_bic_and_qic():
    result = fit("y ~ x + s(t) + (1 | id)", SMALL, select="ml")
    close(result.bic, 6 * np.log(len(SMALL)) - 2 * result.llf)
    with pytest.raises(ms.InputError, match="qic is for a GEE"):
        result.qic  # noqa: B018
    for family, response in (("binomial", "event"), ("poisson", "count"), ("gaussian", "y")):
        result = fit(f"{response} ~ arm + x", FACTORIAL, cluster="id", family=family)
        close(result.qic, TABLES["qic"][family], 1e-6)


def test_predictions_default_to_the_fit_s_rows():
    data = FACTORIAL.assign(x=FACTORIAL["x"].mask(FACTORIAL.index == 3))[::-1]
    result = fit("count ~ arm + x + (1 | id)", data, family="poisson")
    pd.testing.assert_series_equal(result.predict(), result.fittedvalues, check_names=False)
    scaled = fit("y ~ I(x / x.max())", FACTORIAL)
    close(scaled.predict(), scaled.fittedvalues)
    close(result.predict(random_effects=True), result.fittedvalues_conditional)
    for scale in ("response", "link", "marginal"):
        table = result.predict_interval(scale=scale)
        close(table, result.predict_interval(data.dropna(), scale=scale))
        close(table["estimate"], result.predict(scale=scale))
    close(
        np.exp(result.predict_interval(scale="link")["upper"]), result.predict_interval()["upper"]
    )
    known = result.predict_interval(scale="marginal", random_effects=True)
    close(known, result.predict_interval(random_effects=True))
