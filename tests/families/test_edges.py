"""What the families and their parts say at their edges, and what they refuse."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import DISTRIBUTIONS, close, fit

import mixedsmooth as ms

rng = np.random.default_rng(1)
DATA = DISTRIBUTIONS.assign(
    counts=lambda d: rng.poisson(np.exp(0.3 * d["x"])),
    narrow=rng.binomial(4, 0.4, 600),
    gapped=lambda d: d["grade"].replace({2: 3}),
    letter=lambda d: d["gapped"].map(dict(enumerate("abcde"))),
    whole=lambda d: d["fraction"].where(d.index != 5, 1.0),
    flat=lambda d: d["x"] + rng.random(600),
    extreme=rng.standard_t(0.5, 600),
    sorted=lambda d: np.searchsorted([-1, 0, 1], d["x"]),
    absent=lambda d: d["events"] * (d["site"] > 0),
    present=lambda d: d["events"] + (d["site"] == 0),
    exact=lambda d: d["normal"].where(d["site"] > 0, 3.0),
    first=lambda d: d.index == 0,
    sure=lambda d: rng.random(600) < 0.2 + 0.4 * d["t"],
)
POISSON = {"family": "poisson"}


def said(formula, **options):
    """The fit, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ms.fit(formula, DATA, **options)
        result.summary()
    assert all(issubclass(each.category, ms.MixedSmoothWarning) for each in caught)
    return result, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("I(counts + 1) ~ x", POISSON | {"zero": "1"}, "has no zeros"),
        ("I(counts + 1) ~ x", POISSON | {"hurdle": "x"}, "has no zeros"),
        ("absent ~ C(site)", POISSON | {"hurdle": "x"}, r"positive must estimate 'C\(site\)"),
        ("spent ~ x", {"family": "gamma", "zero": "1"}, "Use hurdle="),
        ("wild ~ x", {"family": "t"}, "'student_t'"),
        ("risk ~ x", POISSON | {"zero": "1"}, "only 0 or 1"),
        ("whole ~ x", {"family": "beta"}, "is 1 at the row labelled 5.*one less the response"),
        ("cover ~ x", {"family": "beta"}, "is 0 at the row.*add hurdle='1'"),
        ("I(100 * fraction) ~ x", {"family": "beta"}, "divide by 100"),
        ("spent ~ x", {"family": "gamma"}, "add hurdle='1', or use family='tweedie'"),
        ("I(cost - 1) ~ x", {"family": "tweedie"}, "must be zero or more"),
        ("letter ~ x", {"family": "ordinal"}, "labels with no order"),
        ("normal ~ x", {"family": "ordinal"}, "an ordinal response must be a whole number"),
        ("grade ~ 0 + x", {"family": "ordinal"}, "thresholds take the place of the intercept"),
        ("grade ~ sur(t) + (1 | id)", {"family": "ordinal"}, "ordinal"),
        ("grade ~ x", {"family": "ordinal", "zero": "1"}, "no meaning for family='ordinal'"),
        ("cost ~ x", {"family": "tweedie", "hurdle": "1"}, "no meaning for family='tweedie'"),
        ("events ~ x", POISSON | {"dispersion": "x"}, "no meaning for family='poisson'"),
        ("events ~ x", POISSON | {"zero": "1", "hurdle": "1"}, "Give one"),
        ("events ~ x", POISSON | {"zero": "(1 | id)"}, "takes no random term"),
        ("events ~ x", POISSON | {"zero": "events ~ x"}, "has a response"),
        ("events ~ x", POISSON | {"zero": True}, "right side of a formula"),
        ("events ~ x", POISSON | {"zero": "sur(t)"}, r"Use s\(t\)"),
        ("normal ~ s(t)", {"dispersion": "x", "select": "gcv"}, "no select='gcv'"),
        (
            "normal ~ x",
            {"dispersion": "x", "cluster": "id", "covariance": ms.Exchangeable()},
            "give it variance=",
        ),
        (
            "wild ~ x",
            {"family": "student_t", "cluster": "id", "covariance": ms.Exchangeable()},
            "student_t",
        ),
        (
            "rate ~ x + (1 | id)",
            POISSON | {"link": "identity", "quadrature": 5},
            "out of its range",
        ),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(formula, options, words):
    with pytest.raises(ms.InputError, match=words):
        ms.fit(formula, DATA, **options)


@pytest.mark.parametrize(
    ("response", "options", "simpler", "words"),
    [
        ("narrow", POISSON | {"zero": "1"}, "poisson", "zero= is at its bound: there is no chance"),
        ("narrow", {"family": "negative_binomial_1"}, "poisson", "alpha is at its bound, zero"),
        ("narrow", {"family": "negative_binomial", "dispersion": "x"}, "poisson", "alpha is zero"),
        ("flat", {"family": "student_t"}, "gaussian", "df is at its bound, infinity"),
    ],
)
def test_at_a_limit_the_fit_is_the_simpler_familys(response, options, simpler, words):
    result, text = said(f"{response} ~ x + t", select="ml", **options)
    limit = fit(f"{response} ~ x + t", DATA, family=simpler, select="ml")
    assert result.converged
    assert words in text
    close(result.params[limit.params.index], limit.params, 1e-4)
    close(result.bse[limit.params.index], limit.bse, 3e-3)
    assert result.llf == pytest.approx(limit.llf, abs=0.005)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("extreme ~ x", {"family": "student_t"}, "df is at its bound, one"),
        ("counts ~ x + (1 | id)", {"family": "tweedie"}, "power is at its bound, 1.01"),
        ("present ~ x", POISSON | {"zero": "C(site)"}, "60 of the rows, where there is no chance"),
        ("absent ~ x", POISSON | {"zero": "C(site)"}, "60 of the rows, where it has run off"),
    ],
)
def test_a_bound_is_named(formula, options, words):
    result, text = said(formula, **options)
    assert result.converged
    assert words in text
    assert "curvature" not in text


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("sorted ~ x", {"family": "ordinal"}, "thresholds are infinitely far apart"),
        ("I(grade * (site > 0)) ~ C(site)", {"family": "ordinal"}, "Through 'C(site)'"),
        ("absent ~ x", POISSON | {"hurdle": "C(site)"}, "Through 'hurdle(C(site))'"),
        ("exact ~ C(site)", {"dispersion": "C(site)"}, "leaves 60 of the rows no variance"),
        ("normal ~ first", {"dispersion": "first"}, "leaves 1 of the rows no variance"),
        ("sure ~ t", {"family": "binomial", "link": "log"}, "under the log link the mean"),
    ],
)
def test_a_fit_with_no_maximum_says_why(formula, options, words):
    result, text = said(formula, **options)
    assert not result.converged
    assert words in text


def test_a_category_that_nobody_chose_has_no_threshold_and_no_chance():
    data = DATA.assign(letter=pd.Categorical(DATA["letter"], [*"abcde"], ordered=True))
    with pytest.warns(ms.MixedSmoothWarning, match="No row of letter has the category 'c'"):
        result = ms.fit("letter ~ x", data, family="ordinal")
    closed_up = ms.fit("I(gapped - (gapped > 2)) ~ x", data, family="ordinal")
    chances = result.probabilities(data)
    assert [*result.params.index] == ["a|b", "b|d", "d|e", "x"]
    assert not chances["c"].any()
    close(chances.drop(columns="c"), closed_up.probabilities(data))


def test_two_categories_are_logistic_regression():
    formula = "I(1 * (grade > 1)) ~ x + s(t) + (1 | id)"
    ordinal, binary = (fit(formula, DATA, family=name) for name in ("ordinal", "binomial"))
    close(ordinal.params * [-1, 1], binary.params, 1e-5)
    close(ordinal.bse, binary.bse, 1e-4)
    close(ordinal.predict(DATA), binary.predict(DATA), 1e-5)


def test_labels_take_their_order_from_the_formula():
    result = ms.fit("C(letter, levels=['e', 'd', 'b', 'a']) ~ x", DATA, family="ordinal")
    reversed_ = fit("I((gapped > 2) - gapped) ~ x", DATA, family="ordinal")
    assert [*result.params.index] == ["e|d", "d|b", "b|a", "x"]
    close(result.params, reversed_.params)


@pytest.mark.parametrize(
    ("response", "words"),
    [
        ("C(grade, levels=[4, 3, 2, 1, 0])", "count them as 1, 2 and so on"),
        ("I(grade + 95 * (grade == 4))", "jump from 3 to 99"),
    ],
)
def test_numbers_that_may_not_be_what_they_seem_are_named(response, words):
    assert words in said(f"{response} ~ x", family="ordinal")[1]


def test_counts_too_skewed_for_a_truncated_family_are_no_fit():
    counts = np.tile([0, 1, 1, 1, 1, 1, 1, 2, 9, 60], 20)
    with pytest.warns(ms.ConvergenceWarning, match="as skewed as a truncated"):
        result = ms.fit("y ~ 1", {"y": counts}, family="negative_binomial_1", hurdle="1")
    assert not result.converged
