"""Tests of coefficients and curves, simultaneous bands, differences, and comparisons of fits."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import LARGE, SMALL, VISITS, DenseModel, close, fit

import mixedsmooth as ms
from mixedsmooth.inference.likelihood_ratio import LikelihoodRatio

AT = np.unique(SMALL["t"])[::3]


@cache
def groups(se="model", df="auto"):
    return fit("y ~ x + u + s(t, by=arm) + (1 | id)", SMALL, se=se, df=df)


@pytest.mark.parametrize("se", ["model", "robust", "jackknife"])
def test_wald_tests(se):
    result = groups(se, "asymptotic")
    close(result.test("x").pvalue, result.pvalues["x"])
    rows = pd.DataFrame(0.0, range(2), result.params.index)
    rows.loc[0, ["x", "u"]], rows.loc[1, ["arm[T.b]", "arm[T.c]"]] = [1, -2], [0.5, -1]
    gaps = rows @ result.params - [0, -0.3]
    statistic = gaps @ np.linalg.solve(rows @ result.cov_params() @ rows.T, gaps)
    p = stats.f.sf(statistic * 38 / 2 / (39 if se == "jackknife" else 40), 2, 38)
    expected = [statistic, 2, stats.chi2.sf(statistic, 2) if se == "model" else p]
    for hypothesis in (
        "x = 2 * u, arm[T.b] / 2 - `arm[T.c]` == -3e-1",
        ["x - u * 2", "arm[T.b] = 2 * (arm[T.c] - 0.3)", "2 * x = 4 * u"],
        (rows, [0, -0.3]),
    ):
        close(result.test(hypothesis)[:3], expected)
    close(result.test("arm")[:3], result.test("arm[T.b] = arm[T.c] = 0")[:3])


def test_an_unpenalised_curve_gets_the_wald_test():
    curve = fit("y ~ x + bspline(t, df=4) + bspline(u, by=z, df=4) + (1 | id)", SMALL)
    powers = ["t", "I(t ** 2)", "I(t ** 3)"]
    varying = ["z", "I(z * u)", "I(z * u ** 2)", "I(z * u ** 3)"]
    plain = fit(f"y ~ x + {' + '.join(powers + varying)} + (1 | id)", SMALL)
    for label, null, terms in [
        ("bspline(t)", "zero", powers),
        ("bspline(t)", "constant", powers),
        ("bspline(t)", "straight", powers[1:]),
        ("bspline(u, by=z)", "zero", varying),
        ("bspline(u, by=z)", "constant", varying[1:]),
    ]:
        close(curve.test(label, null=null)[:2], plain.test(terms)[:2], 1e-6)


@pytest.mark.solver
@pytest.mark.parametrize("random", ["(1 | id)", "(1 | id) + (1 | rater)"])
def test_a_splines_statistic_is_the_restricted_likelihood_ratio(random):
    result = fit(f"y ~ x + s(t) + s(u) + {random}", SMALL)
    known = {"covariance": ms.Known(result.covariance_matrix()), "se": "model"}
    # λ is for each cluster, and `Known` counts those in its own way.
    count = fit("y ~ x", SMALL, **known).n_clusters
    held = result.smoothing[["s(t)"]] * result.n_clusters / count
    bent, straight = (
        fit(f"y ~ x + s(t) + {u}", SMALL, smoothing=held, **known) for u in ("s(u)", "u")
    )
    ratio, line = 2 * (bent.llf - straight.llf), straight.test("u").statistic
    # The statistic's grid over the variance costs it a little.
    assert -0.05 < result.test("s(u)", null="straight").statistic - ratio < 1e-4
    assert -0.05 < result.test("s(u)").statistic - ratio - line < 1e-4


@pytest.mark.parametrize("fixed", [0, 2])
def test_tail_of_the_ratio_against_plain_simulation(fixed):
    sizes, draws = np.arange(1.5, 13) ** -4.0, 100_000
    squares = np.random.default_rng(1).standard_normal((draws, 12 + fixed)) ** 2
    ratios = np.outer(sizes, np.append(0, np.geomspace(0.01, 1e8, 150)))
    largest = np.max(squares[:, :12] @ (ratios / (1 + ratios)) - np.log1p(ratios).sum(axis=0), 1)
    for statistic in (0.5, 2, 6):
        share = np.mean(largest + squares[:, 12:].sum(axis=1) >= statistic)
        found = LikelihoodRatio(sizes).tail(statistic, fixed)
        assert abs(found - share) < 4 * np.sqrt(share / draws) + 0.04 * share


def test_tail_with_one_component_has_a_closed_form():
    for square in (3, 30, 300):  # the statistic is w² - 1 - log w²
        found = LikelihoodRatio(np.ones(1)).tail(square - 1 - np.log(square), 0)
        assert found == pytest.approx(stats.chi2.sf(square, 1), rel=0.25)


def test_a_sandwich_tests_a_curve_by_hotellings_test_of_the_null_scores():
    result = fit("y ~ x + bspline(u, df=4)", SMALL, cluster="id")
    null, powers = (
        np.column_stack([np.ones(len(SMALL)), SMALL["x"]]),
        np.vander(SMALL["u"], 4)[:, :3],
    )
    rough = np.eye(len(SMALL)) - null @ np.linalg.pinv(null)
    scores = pd.DataFrame(rough @ powers * (rough @ SMALL["y"])[:, None]).groupby(SMALL["id"]).sum()
    hotelling = 40 * scores.mean() @ np.linalg.solve(scores.cov(), scores.mean())
    close(result.test("bspline(u)").pvalue, stats.f.sf(hotelling * 37 / (3 * 39), 3, 37))


@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
@pytest.mark.parametrize("se", ["model", "robust"])
@pytest.mark.parametrize(
    "term",
    [
        "s(v)",
        "s(v, order=1)",
        "s(v, order=3)",
        "s(v, period=1)",
        "sur(v)",
        "piecewise(v)",
        "te(v, z)",
    ],
)
def test_every_kind_of_curve_tells_a_bend_from_noise(term, se):
    data = SMALL.assign(v=np.random.default_rng(0).integers(0, 20, len(SMALL)) / 20)
    label, null = term.split(", o")[0].split(", p")[0].rstrip(")") + ")", "straight"
    null = "constant" if "period" in term else null
    for size, is_found in ((0, False), (1, True)):
        y = data["noise"] + size * np.cos(2 * np.pi * data["v"])
        outcome = fit(f"y ~ {term} + (1 | id)", data.assign(y=y), se=se).test(label, null=null)
        assert (outcome.pvalue < 0.001) == is_found


def test_only_the_null_that_is_true_survives():
    data = SMALL.assign(y=SMALL["noise"] + np.sin(SMALL["t"]) + SMALL["z"] * (1 + SMALL["t"]))
    for smooth in ("s", "bspline", "local"):
        result = fit(f"y ~ {smooth}(t) + {smooth}(t, by=z) + (1 | id)", data)
        found = [result.test(f"{smooth}(t, by=z)", null=n).pvalue for n in ("constant", "straight")]
        assert found[0] < 1e-20
        assert found[1] > 0.01


def test_a_test_does_not_depend_on_order_or_units():
    changed = SMALL.assign(t=1e5 * SMALL["t"] + 1e9, y=1e-7 * SMALL["y"]).iloc[::-1]
    for se in ("model", "robust"):
        other = fit("y ~ x + u + s(t, by=arm) + (1 | id)", changed, se=se)
        for label in ("s(t, by=arm)[b]", "s(t, by=arm)"):
            found = [own.test(label, null="straight").pvalue for own in (other, groups(se))]
            close(*found, 1e-3)


@pytest.mark.parametrize("se", ["model", "robust", "jackknife"])
def test_a_difference_is_that_of_two_predictions(se):
    result = groups(se)
    first, second = (
        SMALL.head(1).assign(arm=arm).merge(pd.DataFrame({"at": AT}), how="cross") for arm in "ba"
    )
    means = [result.predict(rows.assign(t=AT)).to_numpy() for rows in (first, second)]
    table = result.difference("b", "a", AT)
    close(table["estimate"], means[0] - means[1])
    close(
        result.difference("s(t, by=arm)[a]", "b", AT)[["estimate", "se"]] * [-1, 1],
        table[["estimate", "se"]],
    )
    curves = [result.curve(f"s(t, by=arm)[{arm}]", AT, derivative=1)["estimate"] for arm in "ba"]
    close(result.difference("b", "a", AT, derivative=1)["estimate"], curves[0] - curves[1])
    assert result.plot_difference("b", "a").axes[0].get_ylabel() == "s(t, by=arm)[b] − [a]"


@pytest.mark.parametrize("term", ["s(t, by=C(half))", "local(t, by=C(half), h=2)"])
def test_a_differences_error_allows_for_the_curves_correlation(term):
    """Each subject has a row in both groups at every time."""
    data = pd.concat([VISITS.assign(half=0), VISITS.assign(half=1, y=VISITS["y"] + VISITS["w"])])
    result = fit(f"y ~ {term} + (1 | id)", data)
    rows = [np.argmax((data["half"] == half) & (data["visit"] == 2)) for half in (1, 0)]
    contrast = np.eye(len(data))[rows[0]] - np.eye(len(data))[rows[1]]
    if term.startswith("s"):
        dense = DenseModel(result)
        covariance = dense.design @ dense.bread @ dense.design.T
    else:
        covariance = result.hat_matrix() @ result.covariance_matrix() @ result.hat_matrix().T
    close(
        result.difference(1, 0, data["t"].iloc[rows[0]])["se"] ** 2,
        [contrast @ covariance @ contrast],
    )


def multiple(table):
    multiples = (table["upper"] - table["estimate"]) / table["se"]
    close(multiples, np.full(len(table), multiples.iloc[0]))
    return multiples.iloc[0]


@pytest.mark.parametrize("term", ["s(t)", "bspline(t, df=8)", "sur(t, h=1)"])
def test_a_simultaneous_band_holds_its_share_of_draws(term):
    result = fit(f"y ~ {term} + (1 | id)", SMALL, df="asymptotic")
    at = AT + 0.01 * term.startswith("sur")  # off the nodes
    weights = result.smoother_matrix(at=at)
    covariance = weights @ result.covariance_matrix() @ weights.T
    if term == "s(t)":
        dense, rows = DenseModel(result), [np.argmax(SMALL["t"] == t) for t in at]
        covariance = dense.design[rows] @ dense.bread @ dense.design[rows].T
    draws = np.random.default_rng(1).multivariate_normal(0 * at, covariance, 50_000, method="eigh")
    table = result.curve(
        at=at, band="simultaneous", centered=False, level=0.9, bias_correction=False
    )
    inside = np.abs(draws) <= multiple(table) * table["se"].to_numpy()
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.01)


def test_simultaneous_bands_at_their_limits():
    result = fit("y ~ s(t, lam=inf) + (1 | id)", SMALL, df="asymptotic")
    close(result.curve(at=2, band="simultaneous"), result.curve(at=2))
    # A centred line has one parameter, and Working and Hotelling's band is exact for a whole one.
    close(multiple(result.curve(band="simultaneous")), stats.norm.ppf(0.975), 1e-3)
    far = result.curve(
        at=3 + np.tan(np.linspace(-1.57, 1.57, 300)) * 5, band="simultaneous", centered=False
    )
    close(multiple(far), np.sqrt(stats.chi2.ppf(0.95, 2)), 1e-3)
    found = [
        multiple(groups(se).difference("b", "a", band="simultaneous"))
        for se in ("model", "jackknife")
    ]
    assert 2.3 < found[0] < found[1] < 3.5


def test_compare_by_maximum_likelihood():
    fits = [
        fit(f"y ~ {terms} + s(t) + (1 | id)", SMALL, select="ml") for terms in ("x", "x + arm", "u")
    ]
    with pytest.warns(ms.MixedSmoothWarning, match="Fits 1 and 2 .* special case"):
        table = ms.compare(*fits)
    close(table["aic"], [own.aic for own in fits])
    close(table["aic"], 2 * table["n_params"] - 2 * table["llf"])
    statistic = 2 * (fits[1].llf - fits[0].llf)
    close(table.loc[1, ["statistic", "df", "pvalue"]], [statistic, 2, stats.chi2.sf(statistic, 2)])
    assert table["pvalue"].isna().tolist() == [True, False, True]
    close(ms.compare(fits[1], fits[0])["pvalue"][1], table["pvalue"][1])


def test_compare_allows_for_a_variance_at_its_bound():
    level, slope = (fit(f"y ~ s(t) + ({effects} | id)", SMALL) for effects in ("1", "1 + t"))
    row = ms.compare(level, slope).iloc[1]
    close(row["pvalue"], stats.chi2.sf(row["statistic"], [1, 2]).mean())
    serial = fit("y ~ s(t) + (1 | id)", SMALL, covariance=ms.AR1("visit"))
    row = ms.compare(level, serial).iloc[1]
    close(row["pvalue"], stats.chi2.sf(row["statistic"], 1))
    line, bent = (fit(f"y ~ x + s(t) + {term} + (1 | id)", SMALL) for term in ("u", "s(u)"))
    row = ms.compare(line, bent).iloc[1]
    assert 0.2 < row["pvalue"] / stats.chi2.sf(row["statistic"], 1) < 0.45


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("sur(t, h=1) + (1 + t | id)", {}),
        ("s(t) + (1 + t | id)", {"select": "gcv"}),
        ("s(t, edf=3) + (1 + t | id)", {}),
        ("s(t) + (1 + t | site)", {}),
        ("s(t) + (1 + t | id)", {"weights": "w"}),
        ("s(t) + (1 + t | id)", {"covariance": ms.AR1("t", 0.2)}),
        ("s(t)", {"cluster": "id", "covariance": ms.AR1("t", nugget=True)}),
    ],
)
def test_compare_gives_no_test_where_it_would_be_wrong(terms, options):
    data = LARGE.assign(site=LARGE["id"] // 2)
    fits = fit("y ~ s(t) + (1 | id)", data), fit(f"y ~ {terms}", data, **options)
    with pytest.warns(ms.MixedSmoothWarning, match="no likelihood ratio test, because"):
        table = ms.compare(fits)
    assert table["pvalue"].isna().all()
    assert table["gcv"].notna().all()


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ x + u + t", SMALL, {}, "different fixed parts.*select='ml'"),
        ("y ~ x + s(t, order=3)", SMALL, {}, "different fixed parts"),
        ("y ~ x + t + offset(u)", SMALL, {}, "different fixed parts"),
        ("y ~ I(10 * x) + t", SMALL, {}, "scale their fixed columns"),
        ("y ~ x + t", SMALL, {"select": "ml"}, "one by ML and one by REML"),
        ("y ~ x + t", SMALL.iloc[1:], {}, "different rows"),
        ("np.exp(y) ~ x + t", SMALL, {}, "different responses"),
    ],
)
def test_compare_refuses(formula, data, options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.compare(fit("y ~ x + s(t)", SMALL), fit(formula, data, **options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.test("arms"), "Did you mean 'arm'"),
        (lambda r: r.test("x = zz"), "no coefficient or term 'zz'"),
        (lambda r: r.test("s(t)"), "no coefficient or term"),
        (lambda r: r.test("x * u = 0"), "linear equations"),
        (lambda r: r.test("x > 0"), "linear equations"),
        (lambda r: r.test("x = 0, x = 1"), "contradict"),
        (lambda r: r.test("x = x"), "constrains no coefficient"),
        (lambda r: r.test([[1, 0]]), "column for each of the 5"),
        (lambda r: r.test("s(t, by=arm)[a] = s(t, by=arm)[b]"), "use null='equal', or difference"),
        (lambda r: r.test(None), "A hypothesis is"),
        (lambda r: r.test(["x", "s(t, by=arm)"]), "Test each alone"),
        (lambda r: r.test("x", null="straight"), "is for a curve"),
        (lambda r: r.test("s(t, by=arm)", null="linear"), "'straight'"),
        (lambda r: r.difference("a", "a"), "two different"),
        (lambda r: r.difference("a", "d"), "no curve 'd'"),
        (lambda r: r.curve("s(t, by=arm)[a]", band="joint"), "'simultaneous'"),
        (lambda r: ms.compare(r), "two or more fits"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ms.InputError, match=message):
        call(groups())


def test_too_few_clusters_for_a_sandwich_leave_a_dash_in_the_summary():
    result = fit("y ~ bspline(t, df=9)", LARGE, cluster="id")
    with pytest.raises(ms.InputError, match="7 clusters cannot test"):
        result.test("bspline(t)")
    assert next(row for row in result.summary().splitlines() if "unpen" in row).split()[2] == "-"


@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        ("s(t, period=3)", "x + s(t, period=7)"),
        ("s(t, period=7)", "s(t)"),
        ("s(t, order=1)", "s(t)"),
        ("s(t, knots=3)", "x + s(t)"),
        ("t + (s(t, knots=4) | id)", "x + t + (s(t, knots=5) | id)"),
        ("s(t, lam=0.01) + (1 | id)", "s(t, lam=0.01) + (1 | id) + (1 | rater)"),
    ],
)
def test_splines_with_one_label_need_not_be_nested(smaller, larger):
    fits = [fit(f"y ~ {terms}", SMALL, select="ml") for terms in (smaller, larger)]
    with pytest.warns(ms.MixedSmoothWarning, match="no likelihood ratio test, because"):
        assert ms.compare(fits)["pvalue"].isna().all()


def test_a_held_lambda_is_not_at_a_bound():
    row = ms.compare(*(fit(f"y ~ s(t, lam={lam})", SMALL) for lam in (0.1, None))).iloc[1]
    close(row["pvalue"], stats.chi2.sf(row["statistic"], 1))


def test_curves_that_share_a_slope_are_tested_only_where_that_does_not_matter():
    data = SMALL.assign(y=SMALL["y"] + SMALL["t"] * (SMALL["arm"] == "c"))
    with pytest.warns(ms.MixedSmoothWarning, match="aliased"):
        first, second = (
            fit("y ~ s(t) + s(t, by=arm) + (1 | id)", own)
            for own in (data, data.replace({"arm": {"a": "z"}}))
        )
    close(first.test("s(t, by=arm)").statistic, second.test("s(t, by=arm)").statistic, 1e-4)
    for label in ("s(t)", "s(t, by=arm)[a]", "s(t, by=arm)[c]"):
        with pytest.raises(ms.InputError, match="overlap"):
            first.test(label)
    assert first.test("s(t)", null="straight").pvalue < 0.01


def test_a_difference_says_when_other_terms_hold_part_of_it():
    with pytest.warns(ms.MixedSmoothWarning, match="leaves out 'arm:x'"):
        fit("y ~ arm * x + s(t, by=arm)", SMALL).difference("b", "a")
    with pytest.warns(ms.MixedSmoothWarning, match="aliased"):
        result = fit("y ~ code + s(t, by=arm)", SMALL.assign(code=SMALL["id"] % 3))
    with pytest.raises(ms.InputError, match="another term holds part"):
        result.difference("b", "a")


def test_main_effects_of_groups_seen_at_different_times_bring_a_warning():
    data = SMALL.assign(y=4 * SMALL["t"] + SMALL["x"]).query("arm != 'b' or t < 3")
    with pytest.warns(ms.MixedSmoothWarning, match="seen at different values of t"):
        result = fit("y ~ s(t, by=arm)", data)
    assert result.pvalues["arm[T.b]"] < 1e-10
    assert np.abs(result.difference("b", "a").eval("estimate / se")).max() < 3
