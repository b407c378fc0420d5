"""Each estimator, covariance and family, through each member of the result.

What is refused must be what the tables of docs/combinations.md say. The fits have every pair of an
estimator, a covariance and a family, and the slow members run on a few. WALK=all runs all on all.
"""

import os
import pickle
import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import ROOT

import mixedsmooth as ms

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")

ESTIMATORS = {
    "s": "s(t)",
    "s(by)": "s(t, by=g)",
    "te": "te(t, u, knots=3)",
    "ti": "ti(t, u, knots=4)",
    "tp": "tp(t, u, knots=12)",
    "adaptive": "s(v, adaptive=True)",
    "shrink": "s(t, shrink=True)",
    "bspline": "bspline(t)",
    "sur": "sur(t)",
    "local": "local(t)",
    "piecewise": "piecewise(t)",
}
COVARIANCES = {
    "Independence": ms.Independence(),
    "(1 | id)": None,
    "Exchangeable": ms.Exchangeable(),
    "AR1": ms.AR1("visit"),
    "Unstructured": ms.Unstructured("visit"),
    "ARMA": ms.ARMA("visit", p=0, q=2),
    "Toeplitz": ms.Toeplitz("visit"),
    "Spatial": ms.Spatial(["v", "u"], "matern32", nugget=True),
    "power": ms.Exchangeable(power=0.1),
    "Known": ms.Known(lambda rows: 0.3 + 0.7 * np.eye(len(rows))),
    "Nonparametric": ms.Nonparametric("t"),
    "QIF": ms.QIF("exchangeable"),
}
PARTS = {"zero": "poisson", "hurdle": "poisson", "dispersion": "gaussian"}
FAMILIES = {
    name: {"family": name}
    for name in [
        *("gaussian", "binomial", "poisson", "gamma", "negative_binomial", "conditional_logistic"),
        *("ordinal", "beta", "tweedie", "student_t", "negative_binomial_1"),
    ]
} | {part: {"family": family, part: "x"} for part, family in PARTS.items()}


def cohort(clusters=60, visits=3):
    rng, rows = np.random.default_rng(0), clusters * visits
    data = pd.DataFrame(product(range(clusters), range(visits)), columns=["id", "visit"])
    data["t"], data["u"] = rng.integers(0, 12, (2, rows)) / 4
    data["x"], data["g"] = rng.standard_normal(rows), rng.choice(["a", "b"], rows)
    eta = 0.4 * data["x"] + np.sin(1.5 * data["t"]) / 2 + rng.normal(0, 0.5, clusters)[data["id"]]
    noisy = eta + rng.gumbel(size=rows)
    return data.assign(
        v=data["t"] + np.arange(rows) % 7 / 30,
        gaussian=eta + rng.normal(0, 0.5, rows),
        binomial=rng.random(rows) < 1 / (1 + np.exp(-eta)),
        poisson=rng.poisson(2 * np.exp(eta)),
        gamma=rng.gamma(4, np.exp(eta)),
        negative_binomial=rng.negative_binomial(3, 1 / (1 + np.exp(eta))),
        conditional_logistic=noisy == noisy.groupby(data["id"]).transform("max"),
        ordinal=np.searchsorted([-1, 0.3, 1.5], eta + rng.logistic(size=rows)),
        beta=rng.beta(5 * np.exp(eta), 5),
        tweedie=rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2)),
        student_t=eta + rng.standard_t(4, rows) / 2,
        negative_binomial_1=rng.negative_binomial(3 * np.exp(eta), 0.5),
        zero=rng.poisson(4 * np.exp(eta)) * (rng.random(rows) < 0.7),
        hurdle=(1 + rng.poisson(3 * np.exp(eta))) * (rng.random(rows) < 0.7),
        dispersion=eta + rng.normal(0, 0.5 * np.exp(data["x"] / 4)),
    )


DATA = cohort()
MEMBERS = [name for name in dir(ms.Result) if not name.startswith("_")]
SLOW = {
    "aic",
    "bic",
    "bootstrap",
    "report",
    "save",
    *(name for name in MEMBERS if name.startswith("plot")),
}
THOROUGH = [
    ("s", "Independence", "conditional_logistic"),
    ("s(by)", "(1 | id)", "binomial"),
    ("s", "AR1", "gaussian"),
    ("te", "Known", "poisson"),
    ("bspline", "QIF", "gaussian"),
    ("sur", "Nonparametric", "gaussian"),
    ("local", "Exchangeable", "gamma"),
    ("piecewise", "Unstructured", "negative_binomial"),
    ("s", "(1 | id)", "zero"),
    ("adaptive", "ARMA", "gaussian"),
    ("tp", "Spatial", "poisson"),
    ("shrink", "power", "gaussian"),
    ("ti", "Toeplitz", "binomial"),
    ("s(by)", "Independence", "ordinal"),
]
WALKS_ALL = os.environ.get("WALK") == "all"
PLACES = product(*map(enumerate, [ESTIMATORS, COVARIANCES, FAMILIES]))
COMBINATIONS = [
    names
    for places, names in (zip(*each, strict=True) for each in PLACES)
    if WALKS_ALL
    or sum(places) % (3 if "gaussian" in names else len(ESTIMATORS)) == 0
    or names in THOROUGH
]


def documented_refusals(combination):
    def admits(cell, value):
        return not cell or (f"`{value}`" in cell) != cell.startswith("not")

    page = (ROOT / "docs" / "combinations.md").read_text("utf-8")
    lines = re.findall(r"^\| (`.*)\|$", page, re.MULTILINE)
    rows = [[c.strip().replace("\\", "") for c in re.split(r"(?<!\\)\|", line)] for line in lines]
    named = [members for members, *cells in rows if all(map(admits, cells, combination))]
    return set(re.findall(r"\w+", " ".join(named)))


def arguments(result, folder):
    """For each member that needs some."""
    term = result.edf_terms.index[-1]
    at = [(1, 1)] if term.startswith("t") else [1.0]
    tuned = result.smoothing.index[0] if len(result.smoothing) else term
    return {
        **dict.fromkeys(["predict", "predict_interval", "probabilities"], (DATA.head(6),)),
        **dict.fromkeys(["curve", "test", "smoother_matrix", "penalty_matrix"], (term,)),
        "smoother_operator": (term,),
        "smoothing_path": (tuned, result.smoothing.get(tuned)),
        "hat_rows": ([0, 5],),
        **dict.fromkeys(["equivalent_bandwidth", "plot_weights"], (at, term)),
        **dict.fromkeys(["difference", "plot_difference"], ("a", "b")),
        "smoothing_criterion": (tuned,),
        "slopes": ("v" if "(v" in term else "t", None),
        "bootstrap": (4 if WALKS_ALL else 2,),  # it needs two, and a hard model loses a few
        "report": (folder / "fit.html",),
        "save": (folder / "saved.fit",),
    }


def is_sound(name, value):
    # A λ may be infinite, as may a criterion; and some variance components have no meaning.
    may_be_infinite = name.startswith(("smoothing", "variance", "equivalent"))
    if isinstance(value, ms.Estimates):
        value = value.table()
    if name in ("table", "anova", "means", "slopes", "check_counts"):
        value = value.filter(regex="^(?!df|advice)")  # a normal reference has infinite df
    if isinstance(value, float | np.ndarray | pd.Series | pd.DataFrame) and not may_be_infinite:
        return np.isfinite(np.asarray(value)).all()
    return (value is None) == (name in ("report", "save"))


@pytest.mark.parametrize("combination", COMBINATIONS, ids="-".join)
def test_it_works_or_says_why_not(combination, tmp_path):
    (estimator, covariance, family), expected = combination, documented_refusals(combination)
    formula = f"{family} ~ x + {ESTIMATORS[estimator]}" + " + (1 | id)" * ("|" in covariance)
    options = {"cluster": "id", "covariance": COVARIANCES[covariance], **FAMILIES[family]}
    if "fit" in expected:
        with pytest.raises(ms.InputError, match=f"QIF|Nonparametric|local|power|{family}"):
            ms.fit(formula, DATA, **options)
        return
    result = ms.fit(formula, DATA, **options)
    assert result.converged
    members, refused = set(MEMBERS) - SLOW, set()
    if combination in THOROUGH or WALKS_ALL:
        members, result = set(MEMBERS), pickle.loads(pickle.dumps(result))
    given = arguments(result, tmp_path)
    for name in sorted(members):
        named = {"ax": Figure()} if name.startswith("plot") else {}
        named |= {"bootstrap": {"seed": 0}, "influence": {"refits": 1}}.get(name, {})
        try:
            value = getattr(result, name)
            value = value(*given.get(name, ()), **named) if callable(value) else value
        except ms.InputError:
            refused.add(name)
        else:
            assert is_sound(name, value), name
    assert refused == expected & members
