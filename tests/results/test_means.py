"""Adjusted means, slopes and contrasts, against emmeans and against averages of predictions."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats
from support import FACTORIAL, OUTCOMES, SMALL, close, fit, frozen, real_data

import mixedsmooth as ms
from mixedsmooth.inference import multiplicity

EMMEANS = frozen("tables")["means"]
SLOPES = "y ~ arm * sex + arm * t + x + (1 + t | id)"
BAND = ["estimate", "se", "lower", "upper"]


@cache
def trial(df="auto"):
    return fit(SLOPES, FACTORIAL, df=df)


@cache
def logistic():
    return fit("event ~ arm * x + sex", FACTORIAL, family="binomial")


def cells():
    return trial().means(["t", "arm"], at={"t": [1, 4]})


TABLES = {
    "cells": lambda: cells().table(),
    "tukey": lambda: cells().contrast("arm").table(),
    "dunnett": lambda: cells().contrast("arm", reference="a").table(),
    "holm": lambda: cells().contrast("arm").table(adjust="holm"),
    "twice": lambda: cells().contrast("t").contrast("arm").table(adjust="none"),
    "slopes": lambda: trial().slopes("t", "arm").table(),
    "kenward_roger": lambda: trial("kenward-roger").means("arm").contrast("arm").table(),
    "risks": lambda: logistic().means("arm").table(),
    "odds_ratios": lambda: (
        logistic().means("arm", scale="link").contrast("arm").table(exponentiate=True)
    ),
    "risk_differences": lambda: logistic().means("arm").contrast("arm").table(),
    "risk_ratios": lambda: logistic().means("arm").contrast("arm", ratio=True).table(),
    "standardised": lambda: logistic().means("arm", average="observed").table(),
}


@pytest.mark.parametrize("name", TABLES)
def test_emmeans_tables(name):
    table = TABLES[name]().replace(np.inf, -1)
    for column, expected in EMMEANS[name].items():
        # Dunnett's distribution is simulated, here and in R.
        is_simulated = name == "dunnett" and column in ("lower", "upper", "pvalue")
        assert_allclose(
            table[column], expected, 1e-3, 5e-3 if is_simulated else 1e-6, err_msg=column
        )


def test_rows_and_labels():
    assert cells().table().index.tolist() == [*product([1.0, 4.0], "abc")]
    changes = cells().contrast("t", reference=1).contrast("arm", reference="b").table()
    assert changes.index.tolist() == [("4 - 1", "a - b"), ("4 - 1", "c - b")]
    assert changes.index.names == ["t", "arm"]
    assert [*changes] == [*trial().table()]
    assert (
        trial().means("arm", at={"arm": ["c", "a"]}).contrast("arm", ratio=True).table().index[0]
        == "c / a"
    )
    assert_allclose(trial().means("t").table().index, np.linspace(0, 4, 100))
    assert trial().means().table().index.tolist() == ["overall"]
    assert "a - b" in repr(cells().contrast("arm"))


def test_weights_covariance_and_joint_test():
    means = trial().means("arm", at={"t": 0})
    mixes = {"b and c": [-1, 0.5, 0.5], "trend": [-1, 0, 1]}
    named, matrix = means.contrast("arm", weights=mixes), np.array([*mixes.values()])
    close(named.table()["estimate"], matrix @ means.table()["estimate"])
    close(named.cov(), matrix @ means.cov().to_numpy() @ matrix.T)
    close(named.table(), named.table(adjust="none"))
    expected = trial().anova().loc["arm"]
    for contrasts in (named, means.contrast("arm"), means.contrast("arm", reference="a")):
        close(contrasts.test()[:2], [2 * expected["statistic"], 2])
    close(contrasts.test().pvalue, expected["pvalue"])


def test_adjustments_are_in_order():
    pairs = cells().contrast("arm")
    none, together, holm, most = (
        pairs.table(adjust=own) for own in ("none", "simultaneous", "holm", "bonferroni")
    )
    close(most["pvalue"], np.minimum(6 * none["pvalue"], 1))
    close(most[["lower", "upper"]], pairs.table(1 - 0.05 / 6, "none")[["lower", "upper"]], 1e-5)
    assert np.all((none["pvalue"] < together["pvalue"]) & (together["pvalue"] <= most["pvalue"]))
    assert np.all((none["upper"] < together["upper"]) & (together["upper"] < holm["upper"]))


@pytest.mark.parametrize(("means", "df"), [*product([3, 12], [1.5, 8, 300, 4_000, 9_000, np.inf])])
def test_tukey_s_distribution_is_scipy_s(means, df):
    maximum, peer = multiplicity.Tukey(means), stats.studentized_range(means, df)
    for size in (0.5, 2.0, 4.0):
        assert maximum.p_value(size, df) == pytest.approx(peer.sf(size * np.sqrt(2)), rel=3e-3)
    assert peer.sf(np.sqrt(2) * maximum.critical_value(0.95, df)) == pytest.approx(0.05, rel=1e-3)


ESTIMATORS = [
    "s(t, by=arm)",
    "te(t, u, knots=4) + arm",
    "sur(t, h=1) + arm",
    "local(t, h=1) + arm",
    "bspline(t) + arm",
]


@pytest.mark.parametrize("se", ["model", "cr2"])
@pytest.mark.parametrize("terms", ESTIMATORS)
def test_a_mean_with_nothing_to_average_is_a_prediction(terms, se):
    result = fit(f"y ~ x + offset(z) + {terms} + (1 | id)", SMALL, se=se)
    table = result.means(["arm", "t"], at={"t": [0.33, SMALL["t"][0], 7.0]}).table()
    rows = table.index.to_frame(index=False).assign(**SMALL[["x", "z", "u"]].mean())
    close(table[BAND], result.predict_interval(rows))


@pytest.mark.parametrize("average", ["balanced", "observed"])
def test_slopes_and_differences_are_those_of_the_curves(average):
    result, at = fit("y ~ x + s(t, by=arm) + (1 | id)", FACTORIAL), [0.5, 2.0, 3.3]
    slopes = result.slopes("t", ["arm", "t"], at={"t": at}, average=average).table()
    close(slopes.loc["c", BAND], result.curve("s(t, by=arm)[c]", at, derivative=1), 1e-5)
    means = result.means(["arm", "t"], at={"t": at}, average=average)
    close(
        means.contrast("arm", "a").table(adjust="none").loc["c - a", BAND],
        result.difference("c", "a", at),
    )


def test_a_common_curve_cancels_in_a_contrast():
    result = fit("y ~ arm + s(t) + (1 | id)", FACTORIAL)
    table = result.means(["t", "arm"], at={"t": [2.5]}).contrast("arm", "a").table(adjust="none")
    close(table, result.table()[1:])
    still = result.slopes("t", "arm").contrast("arm")
    assert still.table()[["estimate", "se", "pvalue"]].to_numpy().tolist() == [[0, 0, 1]] * 3
    with pytest.raises(ms.InputError, match="none of these estimates free"):
        still.test()


def test_balanced_means_cross_every_factor():
    data = SMALL.assign(flag=SMALL["z"] > 0, few=SMALL["rater"] % 3)
    result = fit("y ~ arm * flag + flag:x + C(half) * C(few) + s(t, by=C(few)) + np.log(w)", data)
    levels = {
        "arm": ["a", "b", "c"],
        "flag": [False, True],
        "half": [0, 1],
        "few": [0, 1, 2],
        "t": [1.0, 2.0],
    }
    grid = pd.DataFrame(product(*levels.values()), columns=[*levels]).assign(
        **data[["x", "w"]].mean()
    )
    expected = result.predict(grid).groupby(grid["half"]).mean()
    close(result.means("half", at={"t": [1, 2]}).table()["estimate"], expected)


def test_standardised_and_marginal_means_by_the_delta_method():
    result = fit("event ~ C(arm) + x + (1 | id)", OUTCOMES, family="binomial")
    estimate, (nodes, masses) = result._fit, np.polynomial.hermite_e.hermegauss(40)
    to_params = estimate.design.parametric()[1].toarray()
    deviation = np.sqrt(result.variance_components.iloc[0])
    change = np.diag([0, 0, 0, deviation / estimate.parameters[0]])
    change[:3, :3] = to_params
    covariance, here = (
        change @ estimate.map.joint_covariance("model") @ change.T,
        np.append(result.params, deviation),
    )

    def risks(at, x):
        eta = at[0] + at[1] * np.arange(2)[:, None, None] + at[2] * np.c_[x] + at[3] * nodes
        return (special.expit(eta) @ masses / masses.sum()).mean(axis=1)

    for average, x in (("observed", OUTCOMES["x"]), ("balanced", [OUTCOMES["x"].mean()])):
        means = result.means("arm", average=average, scale="marginal")
        slopes = (
            np.array([risks(here + h, x) - risks(here - h, x) for h in 1e-5 * np.eye(4)]) / 2e-5
        )
        close(means.table()["estimate"], risks(here, x), 1e-7)
        close(means.cov(), slopes.T @ covariance @ slopes, 1e-6)
    close(
        result.predict_interval({"arm": [0, 1], "x": x * 2}, scale="marginal"),
        means.table()[BAND],
        1e-7,
    )


def test_a_slope_on_the_response_s_scale():
    result = logistic()
    on_link, risk = (result.slopes("x", "arm", scale=own).table() for own in ("link", "response"))
    mean = result.means("arm").table()["estimate"]
    close(risk["estimate"], on_link["estimate"] * mean * (1 - mean), 1e-7)


def test_an_empty_cell_is_nan_with_a_warning():
    data = FACTORIAL.query("not (arm == 'c' and sex == 'm')")
    with pytest.warns(ms.MixedSmoothWarning, match="aliased"):
        result = fit("y ~ arm * sex + (1 | id)", data)
    with pytest.warns(ms.MixedSmoothWarning, match="cannot estimate 'c'"):
        assert result.means("arm").table().isna().all(axis=1).tolist() == [False, False, True]
    with pytest.warns(ms.MixedSmoothWarning, match="cannot estimate 'a / c', 'b / c'"):
        assert result.means("arm").contrast("arm", ratio=True).cov().iloc[0, 0] > 0
    assert result.means("arm", at={"sex": "f"}).table().notna().all(axis=None)
    with pytest.warns(ms.MixedSmoothWarning, match="sex has no test"):
        assert result.anova()["df"].fillna(0).tolist() == [1, 0, 1]
    assert result.anova(type=2)["df"].tolist() == [2, 1, 1]


def test_matched_sets_have_contrasts_and_no_means():
    data = real_data("endometrial_matched")
    result = fit(
        "case ~ C(gall_bladder) + s(oestrogen_months)",
        data,
        family="conditional_logistic",
        cluster="set",
    )
    means = result.means("gall_bladder", scale="link")
    close(
        means.contrast("gall_bladder", "No").table(exponentiate=True)[BAND],
        result.table(exponentiate=True)[BAND],
    )
    with pytest.warns(ms.MixedSmoothWarning, match="matched sets"):
        assert means.table().isna().all(axis=None)


def test_dates():
    data = FACTORIAL.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * FACTORIAL["t"], "D")
    )
    dated, plain = (fit(f"y ~ s({own}, by=arm) + (1 | id)", data) for own in ("day", "t"))
    means = dated.means(["arm", "day"], at={"day": ["2020-01-01", "2020-01-15"]})
    table = means.contrast("day", reference="2020-01-01").table()
    close(table, plain.means(["arm", "t"], at={"t": [0, 2]}).contrast("t", 0).table(), 1e-4)
    assert table.index[0] == ("a", "2020-01-15 - 2020-01-01")
    close(7 * dated.slopes("day").table()["estimate"], plain.slopes("t").table()["estimate"], 1e-4)
    assert len(means.plot(ax=Figure()).axes[0].lines) == 3


def test_plots():
    axis = trial().means(["arm", "t"]).plot(ax=Figure()).axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("t", "y")
    assert [text.get_text() for text in axis.get_legend().get_texts()] == ["a", "b", "c"]
    close(axis.lines[1].get_ydata(), trial().means(["arm", "t"]).table().loc["b", "estimate"])
    pairs = trial().means(["arm", "sex"]).contrast("arm")
    axis = pairs.plot(band="simultaneous", ax=Figure()).axes[0]
    assert [label.get_text() for label in axis.get_xticklabels()] == ["a - b", "a - c", "b - c"]
    drawn = np.array(axis.collections[0].get_segments())[:, :, 1]
    close(drawn, pairs.table(adjust="simultaneous").xs("f", level="sex")[["lower", "upper"]])
    assert len(trial().means().plot(ax=Figure()).axes[0].lines) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trial().means("arms"), "Did you mean 'arm'"),
        (lambda: trial().means("id"), "does not depend on a column 'id'"),
        (lambda: trial().means(["arm", "arm"]), "twice"),
        (lambda: trial().means("t", at=[1, 2]), "must be a dict"),
        (lambda: trial().means("t", at={"t": [1, np.nan]}), "none missing"),
        (lambda: trial().means("t", at={"t": [1, 1]}), "same value twice"),
        (lambda: trial().means("t", at={"arm": "d"}), "no value 'd'"),
        (lambda: trial().means(average="equal"), "'balanced'"),
        (lambda: trial().slopes("arm"), "is a factor"),
        (lambda: cells().contrast("sex"), "column of by"),
        (lambda: cells().contrast("t", reference=2), "no value 2"),
        (lambda: cells().contrast("t", 1, weights={"a": [1, -1]}), "Give one"),
        (lambda: cells().contrast("arm", weights={"a": [1, -1]}), "each with 3"),
        (lambda: cells().contrast("t").contrast("t"), "one value"),
        (lambda: cells().contrast("t").contrast("arm", ratio=True), "positive"),
        (lambda: cells().table(adjust="tukey"), "'auto'"),
        (lambda: trial().means(["t", "x"]).plot(), "100 groups"),
        (
            lambda: fit("event ~ x", FACTORIAL, family="binomial", link="probit").table(0.9, True),
            "probit link",
        ),
        (lambda: cells().table(95), "between 0 and 1"),
        (lambda: logistic().means("arm").table(exponentiate=True), "not logarithms"),
        (
            lambda: logistic().means("arm", scale="link").contrast("arm", ratio=True),
            "exponentiate=True",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ms.InputError, match=message):
        call()


def test_a_slope_avoids_jumps_and_the_ends_of_the_data():
    result = fit("y ~ I(t > 0) + I(t >= 2) + t", FACTORIAL)
    expected = result.table().loc[["t"] * 5]
    close(result.slopes("t", "t", at={"t": range(5)}).table(), expected, 1e-6)
    close(result.slopes("t", average="observed").table(), expected[:1], 1e-6)
    assert fit("y ~ bs(t, df=4)", FACTORIAL).slopes("t", "t").table().notna().all(axis=None)
    skewed = fit("y ~ np.log(v)", FACTORIAL.eval("v = exp(5 * x)"))
    slopes = skewed.slopes("v", "v", at={"v": [0.01, 1e3]}).table()["estimate"]
    close(slopes * slopes.index, [skewed.params.iloc[1]] * 2, 1e-6)
    with pytest.raises(ms.InputError, match="no finite slope at t = 0"):
        fit("y ~ np.sqrt(t)", FACTORIAL).slopes("t", "t")


def test_a_number_that_is_cut_into_levels_is_named():
    result = fit("y ~ arm * C(t > 2)", FACTORIAL)
    with pytest.warns(ms.MixedSmoothWarning, match="t is held at its mean.*one level of C.t > 2."):
        result.means("arm")
    stored = fit("y ~ arm * late", FACTORIAL.eval("late = t > 2"))
    close(result.means("arm", at={"t": [0, 4]}).table(), stored.means("arm").table(), 1e-6)


def test_printed_means_say_where_the_other_covariates_are_held():
    data = ms.simulate("cohort", 30, seed=0).eval("centred = x1 - x1.mean()")
    means = fit("y ~ C(x2) + centred + t", data).means("x2", at={"t": 2})
    for text in repr(means), means._repr_html_():
        assert "At t = 2." in text
        assert "Held at its mean: centred = 0." in text
