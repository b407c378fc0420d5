"""Models with several linear predictors, and the results of the families beyond the usual five."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats
from support import DISTRIBUTIONS as DATA
from support import close, fit, green_silverman

import mixedsmooth as ms

pytestmark = pytest.mark.filterwarnings("ignore:The response (varies|has too many)")

MODELS = {
    "ordinal": ("grade", "(1 | id)", {"family": "ordinal"}),
    "beta": ("cover", "(1 + x | id)", {"family": "beta", "hurdle": "x", "dispersion": "arm"}),
    "tweedie": ("cost", "(1 | id) + (1 | rater)", {"family": "tweedie"}),
    "student": ("wild", "(1 | site/id)", {"family": "student_t", "dispersion": "s(t)"}),
    "linear": ("linear", "(1 | id)", {"family": "negative_binomial_1"}),
    "inflated": ("visits", "(1 | id)", {"family": "negative_binomial", "zero": "x + s(t)"}),
    "hurdle": ("events", "(1 | id)", {"family": "poisson", "hurdle": "x + s(t)"}),
}
NEW = DATA.iloc[::40]
NODES, MASSES = special.roots_hermitenorm(60)
MASSES = MASSES / MASSES.sum()


@cache
def fitted(name):
    response, effects, options = MODELS[name]
    return fit(f"{response} ~ x + C(arm) + s(t) + {effects}", DATA, **options)


def test_a_hurdle_is_two_separate_fits():
    formula, options = "spent ~ x + I(t**2) + (1 | id)", {"family": "gamma", "select": "ml"}
    both = fit(formula, DATA, hurdle="x + bspline(t, df=6)", **options)
    zeros = fit("I(spent == 0) ~ x + bspline(t, df=6)", DATA, family="binomial")
    rest = fit(formula, DATA.query("spent > 0"), **options)
    close(both.predict(NEW, part="hurdle"), zeros.predict(NEW), 1e-6)
    close(both.predict(NEW, scale="link"), rest.predict(NEW, scale="link"), 1e-5)
    close(both.bse[["x", "hurdle(x)"]], [rest.bse["x"], zeros.bse["x"]], 1e-4)
    assert both.llf == pytest.approx(zeros.llf + rest.llf, abs=1e-5)


def test_a_dispersions_curve_solves_the_equations_of_reml():
    """Each row's score is (r²/σ² - 1 + its leverage)/2, and the penalty balances their totals."""
    result = ms.fit("normal ~ x + s(t) + s(years)", DATA, dispersion="s(t)")
    variances, knots = result.predict(DATA, part="dispersion"), np.unique(DATA["t"])
    scores = (result.resid**2 / variances - 1 + result.leverage()) / 2
    curve = result.curve("dispersion(s(t))", at=knots)["estimate"].to_numpy()
    pull = len(DATA) * result.smoothing["dispersion(s(t))"] * green_silverman(knots) @ curve
    close(scores.groupby(DATA["t"]).sum(), pull, 3e-3)


def test_a_lone_row_does_not_take_the_variance_to_zero():
    rng = np.random.default_rng(0)
    t = np.append(6 * rng.random(199), 12)
    data = pd.DataFrame({"t": t, "y": np.sin(2 * t) + rng.normal(0, np.exp(np.cos(t) / 2)) / 4})
    result = ms.fit("y ~ s(t)", data, dispersion="s(t)")
    last = result.predict_interval(data.tail(1), part="dispersion").iloc[0]
    assert result.converged
    assert last["lower"] < np.exp(np.cos(12)) / 16 < last["upper"]


def test_the_overall_mean_joins_the_parts():
    inflated, hurdle = fitted("inflated"), fitted("hurdle")
    base = np.exp(inflated.predict(NEW, scale="link"))
    close(inflated.predict(NEW), (1 - inflated.predict(NEW, part="zero")) * base)
    deviation = np.sqrt(hurdle.variance_components.iloc[0])
    base = np.exp(hurdle.predict(NEW, scale="link").to_numpy()[:, None] + deviation * NODES)
    means = (1 - hurdle.predict(NEW, part="hurdle").to_numpy()[:, None]) * base / -np.expm1(-base)
    close(hurdle.predict(NEW, scale="marginal"), means @ MASSES, 1e-6)


def test_an_ordinal_fits_chances_are_the_links_at_its_thresholds():
    result = fitted("ordinal")
    thresholds = result.params.filter(like="|").to_numpy()

    def chances(eta):
        return np.diff(special.expit(thresholds - eta.to_numpy()[:, None]), prepend=0, append=1)

    eta, deviation = result.predict(NEW, scale="link"), np.sqrt(result.variance_components.iloc[0])
    close(result.probabilities(NEW), chances(eta))
    close(result.predict(NEW), chances(eta) @ np.arange(5))
    averaged = sum(
        mass * chances(eta + deviation * x) for x, mass in zip(NODES, MASSES, strict=True)
    )
    close(result.probabilities(NEW, scale="marginal"), averaged, 1e-6)


@pytest.mark.parametrize("name", ["ordinal", "inflated", "beta"])
def test_an_adjusted_mean_at_one_point_is_the_prediction_there(name):
    result, row = fitted(name), pd.DataFrame({"x": [0.5], "t": [1.0], "arm": [1]})
    for part in [None, *({"zero", "hurdle", "dispersion"} & {*MODELS[name][2]})]:
        table = result.means("arm", at={"x": 0.5, "t": 1.0}, part=part).table()
        predicted = result.predict_interval(row, part=part)
        close(table[["estimate", "se"]].iloc[1], predicted[["estimate", "se"]].iloc[0], 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_each_has_its_tests_and_plots(name):
    result = pickle.loads(pickle.dumps(fitted(name)))
    assert result.converged
    assert result.test("s(t)").pvalue < 1e-6
    assert np.isfinite(result.anova()["pvalue"]).all()
    assert result.aic < result.bic
    assert result.edf == pytest.approx(result.edf_terms.sum())
    assert result.slopes("x").table()["estimate"].iloc[0] > 0
    result.plot(ax=Figure())


@pytest.mark.parametrize("name", [*MODELS][::3])
def test_the_report_has_each_parts_curves(name, tmp_path):
    result = fitted(name)
    result.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert all(label in page for label in result.smoothing.index)


@pytest.mark.parametrize("name", MODELS)
def test_quantile_residuals_are_normal_and_seeded(name):
    result = fitted(name)
    residuals = result.quantile_residuals(seed=3)
    assert stats.kstest(residuals, "norm").pvalue > 0.001
    close(result.quantile_residuals(seed=3), residuals)
    assert residuals.equals(result.quantile_residuals(seed=4)) == (name == "student")


def test_quantile_residuals_lie_within_their_counts_chances():
    result = ms.fit("events ~ x", DATA, family="poisson", zero="x")
    extra, base = result.predict(DATA, part="zero"), np.exp(result.predict(DATA, scale="link"))

    def chance(y):
        return np.where(y < 0, 0, extra + (1 - extra) * stats.poisson.cdf(y, base))

    drawn = special.ndtr(result.quantile_residuals())
    assert np.all(
        (chance(DATA["events"] - 1) - 1e-9 < drawn) & (drawn < chance(DATA["events"]) + 1e-9)
    )


def test_the_checks_name_the_family_to_try():
    def advice(formula, family="poisson", **parts):
        return fit(formula, DATA, family=family, **parts).check_counts()["advice"]

    assert "negative_binomial" in advice("linear ~ x + s(t)")["dispersion"]
    assert "zero='1'" in advice("events ~ x + s(t) + (1 | id)")["zeros"]
    assert not advice("events ~ x + s(t) + (1 | id)", zero="x + s(t)").any()
    assert not fitted("linear").check_counts()["advice"].any()


def test_the_checks_totals_are_those_of_the_fitted_distribution():
    result = ms.fit("events ~ x", DATA, family="poisson")
    means, checks = result.fittedvalues, result.check_counts()
    close(checks["observed"], [(result.resid**2 / means).sum(), (DATA["events"] == 0).sum()])
    close(checks.loc["zeros", "expected"], np.exp(-means).sum())


def test_a_rootogram_hangs_the_counts_from_those_expected():
    result = ms.fit("successes ~ x", DATA, family="poisson")
    axes = result.plot_rootogram(ax=Figure()).axes[0]
    counts = np.arange(5)
    expected = stats.poisson.pmf(counts[:, None], result.fittedvalues).sum(axis=1)
    bars = axes.patches[:5]
    close([max(bar.get_y(), bar.get_y() + bar.get_height()) ** 2 for bar in bars], expected)
    close([bar.get_height() ** 2 for bar in bars], np.bincount(DATA["successes"])[counts])


def test_a_part_is_tested_against_the_fit_without_it():
    plain, varying = (ms.fit("normal ~ x", DATA, select="ml", dispersion=d) for d in (None, "arm"))
    row = ms.compare(plain, varying).iloc[1]
    assert row["pvalue"] == pytest.approx(stats.chi2.sf(2 * (varying.llf - plain.llf), 1))


def test_a_row_that_lacks_a_parts_covariate_is_dropped():
    gappy = DATA.assign(years=DATA["years"].mask(DATA.index % 7 == 0))
    options = {"family": "poisson", "zero": "years"}
    close(
        ms.fit("events ~ x", gappy, **options).params,
        ms.fit("events ~ x", gappy.dropna(), **options).params,
    )


def test_cr2_enlarges_a_hurdles_sandwich_as_it_does_those_of_its_two_fits():
    """Only the ratios agree, since a GEE's bread is the expected information."""

    def ratios(formula, data, **options):
        result = fit(formula, data, cluster="id", se="cr2", **options)
        return np.diag(result.cov_params() / result.cov_params("robust")) - 1

    zeros = ratios("I(spent == 0) ~ x", DATA, family="binomial")
    rest = ratios("spent ~ x", DATA.query("spent > 0"), family="gamma")
    close(ratios("spent ~ x", DATA, family="gamma", hurdle="x"), [*rest, *zeros], 0.1)


@pytest.mark.parametrize("grouping", ["id", "large"])
def test_cr2_with_parts_is_free_of_units_and_order(grouping):
    data = DATA.assign(g=DATA["id"] if grouping == "id" else DATA["site"] // 4)
    other = data.assign(spent=1e6 * data["spent"]).iloc[::-1]
    options = {"family": "gamma", "link": "inverse", "hurdle": "x", "cluster": "g", "se": "cr2"}
    first, second = (fit("spent ~ arm", own, **options) for own in (data, other))
    close(first.table()[["statistic", "df"]], second.table()[["statistic", "df"]], 1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("grade ~ x + (1 | id)", {"family": "ordinal"}),
        ("visits ~ x", {"family": "negative_binomial", "zero": "1", "cluster": "id"}),
    ],
)
def test_the_deletion_formula_moves_the_familys_parameters_too(formula, options):
    result = fit(formula, DATA, **options)
    by_formula = result.influence(refits=0).filter(like="change").iloc[:4]
    refits = [fit(formula, DATA[DATA["id"] != own], **options).params for own in by_formula.index]
    close(by_formula, np.array(refits) - result.params.to_numpy(), 0.1)


def test_cooks_distance_does_not_depend_on_which_threshold_is_the_middle_one():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.permutation(np.repeat([1, 2, 3], 20)), "x": rng.random(60)})
    table = ms.fit("y ~ x", data, family="ordinal").influence(refits=60)
    assert table["cooks_distance"].max() < 0.2


def test_a_cluster_that_holds_a_whole_category_cannot_be_left_out():
    data = DATA.assign(grade=DATA["grade"].mask(DATA.index == 0, 5))
    with pytest.warns(ms.MixedSmoothWarning, match="cannot be estimated without"):
        table = ms.fit("grade ~ x", data, family="ordinal", cluster="id").influence(refits=0)
    assert table.index[table["cooks_distance"].isna()] == [DATA["id"].iloc[0]]


def test_the_checks_take_a_weight_as_so_many_cases():
    tabled = DATA.groupby(["arm", "events"]).size().reset_index(name="n")
    short = fit("events ~ arm", tabled, family="poisson", weights="n").check_counts()
    whole = fit("events ~ arm", DATA, family="poisson").check_counts()
    close(short[["observed", "expected"]], whole[["observed", "expected"]], 1e-6)


def test_shrunken_effects_raise_no_alarm_about_zeros():
    rng, subject = np.random.default_rng(0), np.arange(3_000) // 2
    counts = rng.poisson(np.exp(1 + rng.normal(0, 0.7, 1_500)[subject]))
    result = ms.fit("y ~ (1 | id)", {"y": counts, "id": subject}, family="poisson")
    zeros = result.check_counts().loc["zeros"]
    means = np.exp(result.params.iloc[0] + np.sqrt(result.variance_components.iloc[0]) * NODES)
    assert zeros["expected"] == pytest.approx(3_000 * np.exp(-means) @ MASSES, rel=1e-4)
    assert not zeros["advice"]


@pytest.mark.parametrize(
    ("curve", "parts"), [("sur(t, h=0.5)", {}), ("s(t, knots=5)", {"zero": "1"})]
)
def test_the_expected_zeros_are_the_populations_in_any_mixed_model(curve, parts):
    rng, subject = np.random.default_rng(0), np.arange(600) // 2
    counts = rng.poisson(np.exp(1.5 + rng.normal(0, 0.7, 300)[subject]))
    data = {"y": counts * (rng.random(600) > 0.1 * len(parts)), "id": subject, "t": rng.random(600)}
    result = fit(f"y ~ {curve} + (1 | id)", data, family="poisson", **parts)
    deviation = np.sqrt(result.variance_components.iloc[0])
    means = np.exp(result.predict(scale="link").to_numpy()[:, None] + deviation * NODES)
    inflation = special.expit(result.params["zero(Intercept)"]) if parts else 0.0
    chances = inflation + (1 - inflation) * np.exp(-means) @ MASSES
    assert result.check_counts().loc["zeros", "expected"] == pytest.approx(chances.sum(), rel=1e-4)


def test_a_curve_that_follows_overdispersion_is_named():
    rng = np.random.default_rng(0)
    data = {"t": rng.random(150), "y": rng.negative_binomial(3, 0.1, 150)}
    with pytest.warns(ms.MixedSmoothWarning) as caught:
        result = ms.fit("y ~ s(t)", data, family="poisson")
    assert any("may be following" in str(own.message) for own in caught)
    assert "negative_binomial" in result.check_counts().loc["dispersion", "advice"]


def test_a_level_alone_names_the_means_curve_or_the_other_curves_neighbour():
    curves = "s(t, by=C(arm), knots=5)"
    result = fit(f"events ~ {curves}", DATA, family="poisson", zero=curves)
    names = [*result.smoothing.index]
    close(result.difference(1, 0), result.difference(names[1], names[0]))
    close(result.difference(names[3], 0), result.difference(names[3], names[2]))
