"""How often each test rejects a true null at the 5% level, in percent."""

import sys
from pathlib import Path

import numpy as np
from trial import curve, trial, with_errors

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import run, show

TESTS = ["Zero", "Straight", "Constant", "Factor", "Equations"]
MIXED = {"+": " + (1 | id)"}
GEE = {"cluster": "id", "covariance": ms.Exchangeable(), "errors": "unruly"}
IGNORED = {"cluster": "id", "errors": "unruly"}
SMOOTHED = GEE | {"covariance": ms.Nonparametric("t")}
QIF = GEE | {"covariance": ms.QIF("exchangeable")}

# A name, the smooth, the clusters, the options, and the kinds of standard error.
SETTINGS = [
    ("random intercept", "s", 100, MIXED, ["model", "robust"]),
    ("random intercept", "s", 20, MIXED, ["model", "jackknife"]),
    ("wrong `Exchangeable`", "s", 50, GEE, ["robust"]),
    ("wrong `Independence`", "bspline", 100, IGNORED, ["robust"]),
    ("wrong `Independence`", "bspline", 20, IGNORED, ["jackknife"]),
    ("`Nonparametric`", "bspline", 100, SMOOTHED, ["robust"]),
    ("`QIF`", "bspline", 500, QIF, ["windmeijer", "robust"]),
    ("`QIF`", "bspline", 100, QIF, ["windmeijer", "robust"]),
]


def four_curves(seed: int, smooth: str, n: int, options: dict, kinds: list[str]) -> dict:
    """The curve in t is real. That in u is zero, that in v is straight, and z's is constant."""
    options = dict(options)
    data = trial(n, seed, options.pop("errors", "intercept"))
    # Few B-splines cannot follow the cohort's curve, which would leave the null untrue.
    mean = curve(data["t"]) if smooth == "s" else ((data["t"] - 4) / 4) ** 3
    data["y"] = mean + 0.5 * data["x1"] - 0.3 * data["x2"] + data["v"] + data["z"] + data["noise"]
    terms = [f"{smooth}({inside})" for inside in ("u", "v", "t, by=z", "t")]
    formula = f"y ~ x1 + x2 + arm + {' + '.join(terms)}{options.pop('+', '')}"
    fit, found = ms.fit(formula, data, se="model", **options), {}
    for se in kinds:
        test = with_errors(fit, se).test
        found[se] = [
            test(terms[0]).pvalue,
            test(terms[1], null="straight").pvalue,
            test(terms[2], null="constant").pvalue,
            test("arm").pvalue,
            test("x1 = 0.5, x2 = -0.3").pvalue,
        ]
    return found


def other_tests(seed: int) -> dict:
    data = trial(50, seed)
    flat = data.assign(y=0.5 * data["x1"] + data["noise"])
    line, bent = (
        flat.assign(y=flat["y"] + data["t"] / 5),
        flat.assign(y=flat["y"] + curve(data["t"])),
    )

    def fit(terms, rows, **options):
        return ms.fit(f"y ~ x1 + {terms}", rows, **options)

    def ratio(*fits):
        return ms.compare(*fits)["pvalue"].iloc[1]

    straight, by_ml = fit("t + (1 | id)", line), fit("t + (1 | id)", line, select="ml")
    slope = fit("t + (1 + t | id)", line)
    varying = fit("local(t, h=1) + local(t, by=z) + (1 | id)", bent.assign(y=bent["y"] + data["z"]))
    shapes = fit("te(u, v, knots=6) + s(t, period=10) + s(t, by=x2) + (1 | id)", flat)
    alone = fit("s(t) + s(u)", bent.drop_duplicates("id"))
    return {
        "`sur(t)` is straight": fit("sur(t, h=1) + (1 | id)", line)
        .test("sur(t)", null="straight")
        .pvalue,
        "`local(t, by=z)` is constant": varying.test("local(t, by=z)", null="constant").pvalue,
        "`te(u, v)` is zero": shapes.test("te(u, v)").pvalue,
        "A cyclic curve is zero": shapes.test("s(t)").pvalue,
        "A cluster-level covariate's coefficient is zero": shapes.test("s(t, by=x2)").pvalue,
        "`s(u)` is zero, in 50 independent rows": alone.test("s(u)").pvalue,
        "`compare`: a factor, by ML": ratio(by_ml, fit("t + arm + (1 | id)", line, select="ml")),
        "`compare`: a random slope": ratio(straight, slope),
        "`compare`: subject curves": ratio(slope, fit("t + (s(t, knots=8) | id)", line)),
        "`compare`: AR(1) over visits": ratio(
            straight, fit("t + (1 | id)", line, covariance=ms.AR1("visit"))
        ),
        "`compare`: `s(t)` against `t`": ratio(straight, fit("s(t) + (1 | id)", line)),
    }


def replicate(seed: int) -> dict:
    found = other_tests(seed)
    for place, (_, *setting) in enumerate(SETTINGS):
        for se, values in four_curves(seed, *setting).items():
            found |= {f"{place} {se} {name}": p for name, p in zip(TESTS, values, strict=True)}
    return found


def size(pvalues) -> str:
    missing = f" ({pvalues.isna().sum()} gave no p-value)" * bool(pvalues.isna().any())
    return f"{100 * np.mean(pvalues.dropna() < 0.05):.1f}{missing}"


if __name__ == "__main__":
    found = run(replicate, 2000, __doc__)
    print(f"Each has an error of about {100 * np.sqrt(0.05 * 0.95 / len(found)):.1f}.\n")
    rows = []
    for place, (name, smooth, n, _, kinds) in enumerate(SETTINGS):
        rows += [
            [f"`{smooth}`, {name}", n, se, *(size(found[f"{place} {se} {test}"]) for test in TESTS)]
            for se in kinds
        ]
    show(["Model", "Clusters", "`se`", *TESTS], rows)
    show(["Test", "Size"], [[name, size(found[name])] for name in found if not name[0].isdigit()])
