"""The report's order, its words and its flag."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from support import SMALL, fit

import mixedsmooth as ms
from mixedsmooth.results import report

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")

DATA = SMALL.assign(event=SMALL["y"] > 1, x=SMALL["x"].mask(SMALL.index < 2))


@pytest.fixture
def page(tmp_path, monkeypatch):
    """Return what writes a report and reads it back, with its pictures named and not drawn."""
    monkeypatch.setattr(report, "picture", lambda _, subject, advice="": f"<p>{subject}</p>")

    def written(result):
        result.report(tmp_path / "fit.html")
        return (tmp_path / "fit.html").read_text("utf-8")

    return written


def chapter(text, anchor):
    inside = re.search(f'<h2 id="{anchor}">.*?</h2>(.*?)<(h2|footer)', text, re.DOTALL)[1]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", inside)).split())


def test_it_has_the_order_of_a_paper(page):
    result = fit("y ~ x + arm + s(t) + (1 + t | id)", DATA, covariance=ms.AR1("t", 0.2))
    text = page(result)
    titles = ["Model", "Tests and estimates", "Curves", "Checks", "Warnings"]
    assert re.findall("<h2[^>]*>(.*?)</h2>", text) == titles
    assert {*re.findall('href="#(.*?)"', text)} == {*re.findall('id="(.*?)"', text)}
    sizes = DATA.dropna().groupby("id").size()
    assert chapter(text, "model") == (
        "The response is y, and its family is Gaussian, with the identity link. The model for the "
        "mean y has an intercept, the terms x + arm and a curve in t [s(t)]. It also has a "
        "correlated random intercept and effect of t for each level of id. Random effects are "
        "normal, with mean zero. The errors' covariance is AR1('t', rho=0.2). Method of "
        "estimation: REML. The smoothness was chosen by REML. Standard errors are model-based, and "
        "the coefficients' tests use t with Satterthwaite degrees of freedom. The fit uses "
        f"{sizes.sum()} rows in {len(sizes)} clusters by id, of {sizes.min()} to {sizes.max()} "
        "rows each. It drops 2 more (x missing in 2)."
    )
    tests, arm = chapter(text, "tests-and-estimates"), result.anova().loc["arm"]
    assert re.search(rf"arm {arm['statistic']:.2f} 2 \S+ {arm['pvalue']:.4f}", tests)
    assert tests.index("Tests by term") < tests.index("Coefficients") < tests.index("Variance")


@pytest.mark.parametrize(
    ("formula", "options", "phrases"),
    [
        (
            "event ~ x + s(t, edf=4)",
            {"family": "binomial", "cluster": "id", "covariance": ms.Exchangeable()},
            ["log odds of event", "working covariance Exchangeable()", "GEE", "s(t) was fixed"],
        ),
        (
            "event ~ x + bspline(t)",
            {"family": "conditional_logistic", "cluster": "id"},
            ["has the term x and a curve", "no penalty on bspline(t)", "no case or no control"],
        ),
        (
            "y ~ t + s(t, by=z) + (1 | id) + (1 | rater)",
            {"weights": "w", "select": "gcv"},
            ["of z that varies with t", "independent. The rows are weighted by w", "by GCV"],
        ),
        (
            "y ~ t",
            {"dispersion": "z"},
            ["log scale parameter of y has an intercept and the term z"],
        ),
    ],
)
def test_the_model_in_words(formula, options, phrases, page):
    words = chapter(page(fit(formula, DATA, **options)), "model")
    assert [phrase for phrase in phrases if phrase not in words] == []


def test_a_link_that_gives_ratios_has_them_tabulated(page):
    result = fit("event ~ x", DATA, family="binomial")
    ratios = result.table(exponentiate=True).loc["x", ["estimate", "lower", "upper"]]
    assert "odds ratio 2.5% 97.5% x {:.2f} {:.2f} {:.2f}".format(*ratios) in chapter(
        page(result), "tests-and-estimates"
    )


def test_a_flag_at_the_top_leads_to_the_warnings(page):
    plain = page(fit("y ~ x", DATA))
    assert ('class="flag"' in plain, chapter(plain, "warnings")) == (False, "None.")
    data = pd.DataFrame({"x": range(30), "y": np.arange(30) > 14})
    text = page(ms.fit("y ~ x", data, family="binomial"))
    assert re.search('class="flag">.*did not converge.*href="#warnings"', text.split("<h2")[0])
    assert "separation" in chapter(text, "warnings")
