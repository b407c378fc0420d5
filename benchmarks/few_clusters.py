"""The size of 5% tests and the coverage of 95% intervals with few clusters, in percent."""

import os
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import run, show

ONLY = os.environ.get("ONLY", "")  # a pattern for the designs to run


def clusters(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Clusters of 3 to 14 rows. `arm` and `z` belong to a cluster, and `x` and `u` to a row."""
    ids = np.repeat(np.arange(n), rng.integers(3, 15, n))
    data = pd.DataFrame({"id": ids, "t": rng.integers(0, 21, len(ids)) / 20})
    data["arm"], data["z"] = np.array(["a", "b", "c"])[ids % 3], rng.normal(size=n)[ids]
    data["x"], data["u"] = rng.normal(size=len(ids)), rng.integers(0, 15, len(ids)) / 14
    data["b0"], data["b1"] = rng.normal(size=(2, n))[:, ids]
    return data.assign(e=rng.normal(size=len(ids)), mean=np.sin(2 * np.pi * data["t"]))


def rejects(**pvalues: float) -> dict:
    return {
        name.replace("_", " "): np.nan if np.isnan(p) else p < 0.05 for name, p in pvalues.items()
    }


def mixed(rng, n, effects="1", **options):
    data = clusters(n, rng).eval("y = mean + b0 + e" + " + 1.5 * b1 * (t - 0.5)" * (effects != "1"))
    fit = ms.fit(f"y ~ z + arm + s(t) + ({effects} | id)", data, **options)
    return rejects(Coefficient=fit.pvalues["z"], Factor=fit.test("arm").pvalue)


def visits(rng, n, terms, covariance, **options):
    """Two arms at five visits, with a fifth of the rows missed and errors that grow."""
    t = np.arange(5.0)
    deviations = 1 + t / 8 if "Unstructured" in repr(covariance) else np.ones(5)
    errors = (
        rng.multivariate_normal(0 * t, 0.7 ** abs(t - t[:, None]), n, method="cholesky")
        * deviations
    )
    data = pd.DataFrame({"id": np.arange(n).repeat(5), "t": np.tile(t, n), "e": errors.ravel()})
    data["arm"], data["y"] = np.where(data["id"] % 2, "b", "a"), np.sin(data["t"] / 2) + data["e"]
    data["y"] += ("|" in terms) * 0.7 * rng.normal(size=n)[data["id"]]
    data = data[rng.random(len(data)) > 0.2]
    fit = ms.fit(f"y ~ {terms}", data, cluster="id", covariance=covariance, **options)
    last = fit.means("arm", at={"t": 4}).contrast("arm").table()
    return rejects(Last_visit=last["pvalue"].iloc[0])


def wrong(rng, n, covariance, **options):
    """The errors have a random slope and grow over time, which neither working covariance has."""
    data = clusters(n, rng).eval("y = mean + 0.5 * x + 0.7 * b0 + b1 * t + e * (0.6 + 0.8 * t)")
    fit = ms.fit("y ~ x + z + arm + s(t)", data, cluster="id", covariance=covariance, **options)
    equations = fit.test("x = 0.5, z = 0").pvalue
    return rejects(Coefficient=fit.pvalues["z"], Factor=fit.test("arm").pvalue, Equations=equations)


def linked(rng, n, family, is_gee, **options):
    data = clusters(n, rng)
    if family == "binomial":
        data["y"] = rng.binomial(1, expit(data.eval("-0.3 + 0.7 * mean + b0")))
    else:
        data["y"] = rng.poisson(np.exp(data.eval("0.5 + 0.5 * mean + 0.5 * b0")))
    options |= {"cluster": "id", "covariance": ms.Exchangeable()} if is_gee else {}
    formula = "y ~ z + arm + s(t) + s(u)" + " + (1 | id)" * (not is_gee)
    fit = ms.fit(formula, data, family=family, **options)
    tests = {"Coefficient": "z", "Factor": "arm", "Curve": "s(u)"}
    return rejects(**{name: fit.test(term).pvalue for name, term in tests.items()})


def arms(rng, n, effects, **options):
    data = clusters(n, rng).eval("y = mean + b0 + e" + " + 1.5 * b1 * (t - 0.5)" * (effects != "1"))
    terms = f" + ({effects} | id)" if "cluster" not in options else ""
    fit = ms.fit(f"y ~ s(t, by=arm){terms}", data, **options)
    means = fit.means("arm", at={"t": 0.75})
    return rejects(
        Parallel=fit.test("s(t, by=arm)", null="parallel").pvalue,
        Equal=fit.test("s(t, by=arm)", null="equal").pvalue,
        Tukey=means.contrast("arm").table()["pvalue"].min(),
        Dunnett=means.contrast("arm", reference="a").table()["pvalue"].min(),
    )


def variances(rng, n, model):
    data, options = clusters(n, rng), {}
    truth = {"var(id: Intercept)": 1.0, "scale": 1.0}
    data["y"], effects = data.eval("mean + b0 + e"), "1"
    if model == "slope":
        data["y"], effects = data["y"] + data.eval("(0.3 * b0 + 0.91**0.5 * b1) * x"), "1 + x"
        truth |= {"var(id: x)": 1.0, "cor(id: Intercept, x)": 0.3}
    elif model == "AR1":
        data["visit"] = data.groupby("id").cumcount()
        for row in np.flatnonzero(data["visit"]):
            data.loc[row, "e"] = 0.5 * data.loc[row - 1, "e"] + 0.75**0.5 * data.loc[row, "e"]
        data["y"], truth = data.eval("mean + e"), {"scale": 1.0, "rho": 0.5}
        options = {"cluster": "id", "covariance": ms.AR1("visit")}
    elif model == "poisson":
        data["y"] = rng.poisson(np.exp(data.eval("0.5 + 0.5 * mean + 0.7 * b0")))
        truth, options = {"var(id: Intercept)": 0.49}, {"family": "poisson"}
    fit = ms.fit("y ~ z + s(t)" + f" + ({effects} | id)" * (model != "AR1"), data, **options)
    table = fit.variance_table().dropna()
    return {
        k: table["lower"][k] < v < table["upper"][k] for k, v in truth.items() if k in table.index
    }


def slight_bend(rng, n):
    data, at = clusters(n, rng).eval("y = t + (t - 0.5) ** 2 + b0 + e"), np.linspace(0, 1, 21)
    fit, covered = ms.fit("y ~ s(t) + (1 | id)", data), {}
    truth = at + (at - 0.5) ** 2 - data.eval("t + (t - 0.5) ** 2").mean()
    for is_widened in (False, True):
        band = fit.curve(at=at, band="simultaneous", smoothing_error=is_widened)
        covered[f"`smoothing_error={is_widened}`"] = (
            band["lower"].lt(truth).all() and band["upper"].gt(truth).all()
        )
    return covered


def designs():
    """Yield each table's name, a design's name, its clusters, its options, and its function."""
    for name, effects in (("Random intercept", "1"), ("Random slope", "1 + t")):
        for n, options in ((8, {"df": "asymptotic"}), (8, {}), (8, KENWARD_ROGER), (20, {})):
            yield "Gaussian", name, n, options, partial(mixed, effects=effects)
    for name, terms, covariance in (
        ("`AR1`, random intercept", "s(t, by=arm) + (1 | id)", ms.AR1("t")),
        ("`AR1`", "s(t, by=arm)", ms.AR1("t")),
        ("`Unstructured`", "s(t, by=arm)", ms.Unstructured("t")),
        ("`Unstructured`, a mean for each visit", "arm * C(t)", ms.Unstructured("t")),
    ):
        for options in ({}, {"se": "model"}, KENWARD_ROGER) if "each" in name else ({},):
            yield "Visits", name, 20, options, partial(visits, terms=terms, covariance=covariance)
    for covariance in (ms.Exchangeable(), ms.Independence()):
        for n, options in ((10, CR2), (30, {}), (50, {}), (100, {})):
            name = f"`{type(covariance).__name__}`"
            yield "Wrong", name, n, options, partial(wrong, covariance=covariance)
    for family, name in (("binomial", "Logistic"), ("poisson", "Poisson")):
        for kind in ("GEE", "mixed"):
            for n, options in ((20, CR2), (30, {}), *[(50, {})] * (kind == "GEE")):
                design = partial(linked, family=family, is_gee=kind == "GEE")
                yield "Link", f"{name} {kind}", n, options, design
    for name, effects in (("Random intercept", "1"), ("Random slope", "1 + t")):
        yield "Arms", name, 20, {}, partial(arms, effects=effects)
    exchangeable = partial(arms, effects="1", cluster="id", covariance=ms.Exchangeable())
    yield "Arms", "`Exchangeable`", 20, {}, exchangeable
    for model in ("intercept", "slope", "AR1", "poisson"):
        yield "Variances", model, 30, {}, partial(variances, model=model)
    yield "Band", "A slight bend", 100, {}, slight_bend


CR2, KENWARD_ROGER = {"se": "cr2"}, {"df": "kenward-roger"}
DESIGNS = [
    (place, *own) for place, own in enumerate(designs()) if re.search(ONLY, " ".join(own[:2]))
]


def replicate(seed: int) -> dict:
    outcomes = {}
    for place, _, _, n, options, design in DESIGNS:
        try:
            tests = design(np.random.default_rng([seed, n]), n, **options)
        except ms.InputError:  # as when an arm has nobody at some visit
            continue
        outcomes |= {(place, name): float(value) for name, value in tests.items()}
    return outcomes


def share(outcomes: pd.Series) -> str:
    """The percentage, and in brackets the samples that gave no answer, if over one in a hundred."""
    lacking = outcomes.isna().sum()
    return f"{100 * outcomes.mean():.1f}" + f" ({lacking} had none)" * int(
        lacking > len(outcomes) / 100
    )


if __name__ == "__main__":
    outcomes = run(replicate, 2000, __doc__)
    for table in dict.fromkeys(design[1] for design in DESIGNS):
        own = [design for design in DESIGNS if design[1] == table]
        tests = [*dict.fromkeys(name for place, name in outcomes if place in [d[0] for d in own])]
        rows = []
        for place, _, name, n, options, _ in own:
            cells = [
                share(outcomes[place, test]) if (place, test) in outcomes else "" for test in tests
            ]
            rows.append([name, n, " ".join(f'`{k}="{v}"`' for k, v in options.items()), *cells])
        show([table, "Clusters", "Options", *tests], rows)
