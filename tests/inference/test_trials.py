"""Curves that meet at baseline, the tests that they are alike, and the error in λ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FACTORIAL, SMALL, DenseModel, close, fit, green_silverman, panel, real_data

import mixedsmooth as ms

TERM = "s(t, by=arm)"


def test_curves_that_meet_are_the_constrained_smoothing_splines():
    result = fit(
        "y ~ x + s(t, by=arm, meet=1) + (1 | id)",
        FACTORIAL,
        smoothing={f"{TERM}[{k}]": 0.05 for k in "abc"},
    )
    visits = np.eye(5)[FACTORIAL["t"]]
    # The values at the visits, of which the one at t = 1 is shared.
    values = np.zeros((15, 13))
    values[[1, 6, 11], 0], values[np.arange(15) % 5 != 1, 1:] = 1, np.eye(12)
    columns = np.hstack([visits * (FACTORIAL[["arm"]] == k).to_numpy() for k in "abc"]) @ values
    design, penalty = np.c_[FACTORIAL["x"], columns], np.zeros((14, 14))
    penalty[1:, 1:] = (
        32 * 0.05 * values.T @ np.kron(np.eye(3), green_silverman(np.arange(5.0))) @ values
    )
    weighted = np.linalg.solve(result.covariance_matrix().toarray(), design).T
    inverse = np.linalg.inv(weighted @ design + penalty)
    close(result.hat_matrix(), design @ inverse @ weighted)
    close(result.predict_interval()["se"] ** 2, np.diag(design @ inverse @ design.T))
    close(result.params, (inverse @ weighted @ FACTORIAL["y"])[[1, 0]])


@pytest.mark.parametrize(
    "term",
    ["s(t, by=arm, meet=0.5)", "s(t, by=arm, meet=0.5, order=3)", "bspline(t, by=arm, meet=0.5)"],
)
@pytest.mark.parametrize("before", ["x", "x + arm", "0 + x"])
def test_the_means_coincide(term, before):
    result = fit(f"y ~ {before} + {term} + (1 | id)", SMALL)
    assert not result.params.filter(like="arm").size
    close(result.hat_matrix(), DenseModel(result).hat)
    close(result.llf, DenseModel(result).log_likelihood(SMALL["y"].to_numpy(), restricted=True))
    assert np.abs(result.difference("b", "c", at=0.5).to_numpy()).max() < 1e-8
    means = result.means(["t", "arm"], at={"t": [0.5, 3], "x": 0})
    table = means.contrast("arm", "a").table(adjust="none")
    assert table.loc[0.5, ["estimate", "se", "pvalue"]].to_numpy().tolist() == [[0, 0, 1]] * 2
    label = result.edf_terms.index[-1]
    close(
        result.curve(label, [0.5, 3], centered=False)["estimate"],
        means.table().xs("c", level="arm")["estimate"],
    )
    close(*(result.test(label[:-3], null=null)[:3] for null in ("parallel", "equal")), 1e-6)
    close(result.anova().loc["arm", "pvalue"], result.test(label[:-3], null="equal").pvalue)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("meet", [0, 2.5])
def test_the_curves_have_a_knot_where_they_meet(order, meet):
    data, term = FACTORIAL.query("t > 0"), f"s(t, by=arm, meet={meet}, order={order}"
    auto, given = (
        fit(f"y ~ {term}{knots}) + (1 | id)", data)
        for knots in ("", f", knots=[{meet}, 1, 2, 3, 4]")
    )
    close(auto.difference("b", "a", [1, 4]), given.difference("b", "a", [1, 4]), 1e-5)
    close(auto.llf, given.llf)


@pytest.mark.filterwarnings("ignore:The groups of")
@pytest.mark.parametrize("term", ["s(t, by=arm, period=12.566)", "te(t, u, by=arm)", TERM])
def test_levels_seen_over_different_ranges(term):
    data, label = panel(9, clusters=90, grid=60), term.replace(", period=12.566", "")

    def pvalue(shift):
        moved = data.assign(t=data["t"] + shift * (data["arm"] == "b")).eval(
            "y = 4 * sin(t) + noise"
        )
        return fit(f"y ~ {term} + (1 + t | id)", moved).test(label, null="parallel").pvalue

    assert pvalue(1.2) > 0.01
    with pytest.raises(ms.InputError, match="overlap too little"):
        pvalue(6.3)


def test_automatic_knots_suit_curves_that_meet():
    data = panel(7, clusters=200, grid=500)
    auto, exact = (
        fit(f"y ~ s(t, by=C(half), meet=3{more}) + (1 | id)", data)
        for more in ("", ", knots='all'")
    )
    expected = exact.predict_interval()
    assert np.max(np.abs(auto.fittedvalues - expected["estimate"]) / expected["se"]) < 0.05


def test_meeting_under_a_link_and_in_a_bootstrap():
    result = fit("count ~ s(t, by=arm, meet=0) + (1 | id)", FACTORIAL, family="poisson")
    close(result.predict({"arm": ["a", "b", "c"], "t": [0, 0, 0]}), np.exp(result.params).repeat(3))
    curve = result.bootstrap(3, seed=0).curve(f"{TERM}[b]", at=[0, 2])
    assert curve["se"].gt(1e-9).tolist() == [False, True]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(t, by=arm, meet=-4)", "far outside"),
        ("s(t, meet=0)", "has no factor"),
        ("s(t, by=x, meet=0)", r"by=C\(x\)"),
        ("s(t, by=arm, meet='start')", "must be a number"),
        ("s(t, by=arm, meet=0) + s(x, by=arm)", "Give it to each"),
        ("sur(t, by=arm, meet=0)", "no option 'meet'"),
    ],
)
def test_meet_s_refusals(terms, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(f"y ~ {terms}", FACTORIAL)


def test_other_terms_that_part_the_means_and_new_levels_are_named():
    with pytest.warns(ms.MixedSmoothWarning, match="also differ by 'arm:x'"):
        result = fit("y ~ arm:x + s(t, by=arm, meet=0)", FACTORIAL)
    result = fit("y ~ s(t, by=arm, meet=0)", FACTORIAL)
    with pytest.raises(ms.InputError, match="no curve for arm = d"):
        result.predict({"arm": ["d"], "t": [1]})


@pytest.mark.parametrize(("null", "without"), [("parallel", "arm + "), ("equal", "")])
def test_on_one_basis_the_tests_are_those_of_nested_least_squares(null, without):
    large, small = (
        fit(f"y ~ {terms}", FACTORIAL)
        for terms in ("bspline(t, by=arm, df=4)", f"{without}bspline(t, df=4)")
    )
    statistic, df, *_ = large.test("bspline(t, by=arm)", null=null)
    gain = (small.resid**2).sum() - (large.resid**2).sum()
    close([statistic, df], [gain / large.variance_components["scale"], large.edf - small.edf], 1e-6)


@pytest.mark.parametrize("se", ["model", "jackknife"])
@pytest.mark.parametrize("term", [TERM, "bspline(t, by=arm, df=9)", "s(t, by=arm, period=6.2832)"])
def test_what_the_levels_share_does_not_count_against_them(term, se):
    data, label = panel(8, clusters=60, grid=100), f"{term.split(',')[0]}, by=arm)"
    data["y"] = 4 * np.sin(data["t"]) + data["noise"]

    def pvalues(added):
        result = fit(f"y ~ {term} + (1 + t | id)", data.assign(y=data["y"] + added), se=se)
        return [result.test(label, null=null).pvalue for null in ("parallel", "equal")]

    alike, shifted = pvalues(0), pvalues(3 * (data["arm"] == "b"))
    assert min(alike) > 0.01
    assert shifted[0] == pytest.approx(alike[0], abs=0.01)
    assert shifted[1] < 1e-4
    assert max(pvalues(1.5 * np.cos(2 * data["t"]) * (data["arm"] == "b"))) < 0.01


def test_some_levels_can_be_compared_alone():
    data = SMALL.assign(y=SMALL["y"] + 2 * np.cos(2 * SMALL["t"]) * (SMALL["arm"] == "c"))
    result = fit(f"y ~ x + {TERM} + (1 + t | id)", data)
    assert result.test([f"{TERM}[a]", f"{TERM}[b]"], null="equal").pvalue > 0.01
    assert result.test([f"{TERM}[a]", f"{TERM}[c]"], null="parallel").pvalue < 1e-4
    with pytest.raises(ms.InputError, match="one factor's levels"):
        result.test(f"{TERM}[a]", null="parallel")


def test_compare_points_to_the_test_of_arm_by_time():
    fits = [fit(f"y ~ {terms} + (1 | id)", SMALL, select="ml") for terms in ("arm + s(t)", TERM)]
    with pytest.warns(
        ms.MixedSmoothWarning, match=r"not nested. Use test\('s\(t, by=arm\)', null='parallel'"
    ):
        assert ms.compare(fits)["pvalue"].isna().all()


def test_compare_refuses_other_rows_with_the_same_responses():
    data = FACTORIAL.sort_values("event")
    first, second = data.index[:5], data.index[5:10]
    gaps = data.assign(x=data["x"].drop(first), w=data["w"].drop(second))
    for frames in ((gaps, gaps), (data.drop(first), data.drop(second))):
        fits = [
            fit(f"event ~ {x}", rows, family="binomial")
            for x, rows in zip("xw", frames, strict=True)
        ]
        with pytest.raises(ms.InputError, match="different rows: only one has the row labelled"):
            ms.compare(fits)
    same = gaps, gaps.dropna(subset="x").reset_index(drop=True)
    fits = [
        fit(f"event ~ {x}", rows, family="binomial", select="ml")
        for x, rows in zip(("x", "x + t"), same, strict=True)
    ]
    assert 0 < ms.compare(fits)["pvalue"][1] < 1


def test_the_error_in_lambda_is_wood_s():
    """J and the Hessian come from refits at other λ, with the variance held."""
    options = {"covariance": ms.Independence(scale=1.5)}
    result, at = fit("y ~ x + s(t)", SMALL, **options), SMALL["t"][:5]
    moved = [
        fit("y ~ x + s(t)", SMALL, smoothing=result.smoothing * np.exp(h), **options)
        for h in (-0.01, 0.01)
    ]
    slope = (moved[1].curve(at=at) - moved[0].curve(at=at))["estimate"] / 0.02
    information = (2 * result.llf - moved[0].llf - moved[1].llf) / 0.01**2
    plain, widened = (result.curve(at=at, smoothing_error=own) for own in (False, True))
    close(widened["se"] ** 2 - plain["se"] ** 2, slope**2 / information, 1e-3)
    close(widened["estimate"], plain["estimate"])
    close(moved[0].curve(smoothing_error=True), moved[0].curve())


def test_a_straight_fit_s_band_widens_too():
    result = fit("y_flat ~ s(x) + s(t, by=arm)", FACTORIAL)
    assert result.smoothing["s(x)"] == np.inf
    plain, widened = (result.curve("s(x)", smoothing_error=own)["se"] for own in (False, True))
    assert widened.min() > 2 * plain.min()
    assert (
        result.difference("a", "b", smoothing_error=True)["se"]
        .gt(result.difference("a", "b")["se"])
        .any()
    )
    with pytest.raises(ms.InputError, match="no bandwidth"):
        fit("y ~ sur(t, h=2)", FACTORIAL).curve(smoothing_error=True)


def test_the_actg_trial():
    data = real_data("actg193a_cd4")
    result = fit("log_cd4 ~ age + s(week, by=C(treatment), meet=0) + (1 + week | id)", data)
    assert result.test("s(week, by=C(treatment))", null="parallel").pvalue < 1e-4
    means = result.means(["week", "treatment"], at={"week": [0, 16]})
    changes = means.contrast("week", 0).contrast("treatment", 1).table()
    at_16 = means.contrast("treatment", 1).table().loc[16]
    assert_allclose(changes, at_16, 1e-6)
    assert changes["lower"].iloc[-1] > 0
