"""The size of 5% tests and the coverage of 95% intervals with few clusters, in percent.

The variable ONLY may hold a pattern for the tables, designs or numbers of clusters to run.
"""

import os
import re
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from trial import trial, with_errors

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import run, show

DEFAULT, CR2, KENWARD_ROGER = {}, {"se": "cr2"}, {"df": "kenward-roger"}
ABOUT_TESTS = "Too few clusters|With only|too small|is singular"
# The errors of a mixed model. The last has a correlation of -0.6 between its two effects.
EFFECTS = {
    "Random intercept": ("b0 + e", "1"),
    "Random slope": ("b0 + 1.25 * b1 * t + e", "1 + t"),
    "Correlated slope": ("b0 + 1.5 * b1 * (t - 0.5) + e", "1 + t"),
}


def clusters(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Clusters of 3 to 14 rows. `arm` and `z` belong to a cluster, and `x` and `u` to a row."""
    ids = np.repeat(np.arange(n), rng.integers(3, 15, n))
    t, rows = rng.integers(0, 21, len(ids)) / 20, len(ids)
    columns = {"id": ids, "t": t, "arm": np.array(["a", "b", "c"])[ids % 3]}
    columns |= {name: rng.normal(size=n)[ids] for name in ("z", "b0", "b1")}
    columns |= {"x": rng.normal(size=rows), "e": rng.normal(size=rows)}
    return pd.DataFrame(
        columns | {"u": rng.integers(0, 15, rows) / 14, "mean": np.sin(2 * np.pi * t)}
    )


def rejects(**pvalues: float) -> dict:
    return {
        name.replace("_", " "): np.nan if np.isnan(p) else p < 0.05 for name, p in pvalues.items()
    }


def testing(**hypotheses):
    return lambda fit: rejects(
        **{name: fit.test(tested).pvalue for name, tested in hypotheses.items()}
    )


# Each design returns the arguments of a fit, and the function that judges the result.


def mixed(rng, n, errors, effects):
    formula = f"y ~ z + arm + s(t) + ({effects} | id)"
    return (
        formula,
        clusters(n, rng).eval(f"y = mean + {errors}"),
        {},
        testing(Coefficient="z", Factor="arm"),
    )


def visits(rng, n, terms, covariance):
    """Two arms at four visits, with a fifth of the rows missed."""
    t = np.arange(4.0)
    deviations = 1 + t / 6 * ("Unstructured" in repr(covariance))
    errors = rng.normal(size=(n, 4)) @ np.linalg.cholesky(0.7 ** abs(t - t[:, None])).T * deviations
    errors += ("|" in terms) * 0.7 * rng.normal(size=(n, 1))
    data = pd.DataFrame({"id": np.arange(n).repeat(4), "t": np.tile(t, n), "e": errors.ravel()})
    data["arm"], data["y"] = np.where(data["id"] % 2, "b", "a"), np.sin(data["t"] / 2) + data["e"]

    def judge(fit):
        last = fit.means("arm", at={"t": 3}).contrast("arm").table()
        return rejects(Last_visit=last["pvalue"].iloc[0])

    return (
        f"y ~ {terms}",
        data[rng.random(4 * n) > 0.2],
        {"cluster": "id", "covariance": covariance},
        judge,
    )


def wrong(rng, n, covariance):
    """The errors have a random slope and grow over time, which neither working covariance has."""
    data = clusters(n, rng).eval("y = mean + 0.5 * x + 0.7 * b0 + b1 * t + e * (0.6 + 0.8 * t)")
    judge = testing(Coefficient="z", Factor="arm", Equations="x = 0.5, z = 0")
    return "y ~ x + z + arm + s(t)", data, {"cluster": "id", "covariance": covariance}, judge


def linked(rng, n, family, is_gee):
    data, options = clusters(n, rng), {"family": family}
    if family == "binomial":
        data["y"] = rng.binomial(1, expit(data.eval("-0.3 + 0.7 * t + b0")))
    else:
        data["y"] = rng.poisson(np.exp(data.eval("0.3 + 0.5 * t + 0.5 * b0")))
    options |= {"cluster": "id", "covariance": ms.Exchangeable()} if is_gee else {}
    formula = "y ~ z + arm + t + s(u)" + " + (1 | id)" * (not is_gee)
    return formula, data, options, testing(Coefficient="z", Factor="arm", Curve="s(u)")


def arms(rng, n, errors, effects):
    def judge(fit):
        means = fit.means("arm", at={"t": 0.75})
        return rejects(
            Parallel=fit.test("s(t, by=arm)", null="parallel").pvalue,
            Equal=fit.test("s(t, by=arm)", null="equal").pvalue,
            Tukey=means.contrast("arm").table()["pvalue"].min(),
            Dunnett=means.contrast("arm", reference="a").table()["pvalue"].min(),
        )

    options = {} if effects else {"cluster": "id", "covariance": ms.Exchangeable()}
    formula = "y ~ s(t, by=arm)" + f" + ({effects} | id)" * bool(effects)
    return formula, clusters(n, rng).eval(f"y = mean + {errors}"), options, judge


def variances(rng, n, model):
    data, options, effects = clusters(n, rng).eval("y = mean + b0 + e"), {}, " + (1 | id)"
    truth = {"var(id: Intercept)": 1.0, "scale": 1.0}
    if model == "Random slope":
        data, effects = data.eval("y = y + (0.3 * b0 + 0.91**0.5 * b1) * x"), " + (1 + x | id)"
        truth |= {"var(id: x)": 1.0, "cor(id: Intercept, x)": 0.3}
    elif model == "`AR1`":
        data["visit"], serial = data.groupby("id").cumcount(), data["e"].to_numpy(copy=True)
        for row in np.flatnonzero(data["visit"]):
            serial[row] = 0.5 * serial[row - 1] + 0.75**0.5 * serial[row]
        data["y"], truth = data["mean"] + serial, {"scale": 1.0, "rho": 0.5}
        options, effects = {"cluster": "id", "covariance": ms.AR1("visit")}, ""
    elif model == "Poisson mixed":
        data["y"] = rng.poisson(np.exp(data.eval("0.5 + 0.5 * mean + 0.7 * b0")))
        truth, options = {"var(id: Intercept)": 0.49}, {"family": "poisson"}

    def judge(fit):
        limits = fit.variance_table().dropna().T
        return {
            k: limits[k]["lower"] < v < limits[k]["upper"] for k, v in truth.items() if k in limits
        }

    return f"y ~ z + s(t){effects}", data, options, judge


def slight_bend(rng, n, centered):
    """The bend of bands.py."""
    data, at = (
        trial(n, int(rng.integers(2**31))).eval("mean = ((t - 5) / 12) ** 2"),
        np.linspace(0, 10, 41),
    )
    truth = ((at - 5) / 12) ** 2 - centered * data["mean"].mean()

    def judge(fit):
        curve = partial(fit.curve, at=at, band="simultaneous", centered=centered)
        bands = {f"`smoothing_error={flag}`": curve(smoothing_error=flag) for flag in (False, True)}
        return {
            name: (band["lower"].lt(truth) & band["upper"].gt(truth)).all()
            for name, band in bands.items()
        }

    return "y ~ s(t) + (1 | id)", data.eval("y = mean + noise"), {}, judge


def designs():
    """Yield a table's name, a design's name, its clusters, its choices of se and df, and it."""
    for name, (errors, effects) in EFFECTS.items():
        design = partial(mixed, errors=errors, effects=effects)
        yield "Gaussian", name, 8, [DEFAULT, KENWARD_ROGER, {"df": "asymptotic"}], design
        yield "Gaussian", name, 20, [DEFAULT], design
    for name, terms, covariance, choices in (
        ("`AR1`", "s(t, by=arm)", ms.AR1("t"), []),
        ("`AR1`, random intercept", "s(t, by=arm) + (1 | id)", ms.AR1("t"), []),
        ("`Unstructured`, `arm * C(t)`", "arm * C(t)", ms.Unstructured("t"), [KENWARD_ROGER]),
        ("`Unstructured`", "s(t, by=arm)", ms.Unstructured("t"), [KENWARD_ROGER]),
    ):
        yield (
            "Visits",
            name,
            20,
            [DEFAULT, *choices],
            partial(visits, terms=terms, covariance=covariance),
        )
    for covariance in (ms.Exchangeable(), ms.Independence()):
        name, design = f"`{type(covariance).__name__}`", partial(wrong, covariance=covariance)
        for n, choices in ((10, [CR2]), (30, [DEFAULT, CR2]), (50, [DEFAULT, CR2])):
            yield "Wrong covariance", name, n, choices, design
    for family, name in (("binomial", "Logistic"), ("poisson", "Poisson")):
        for kind in ("GEE", "mixed"):
            design = partial(linked, family=family, is_gee=kind == "GEE")
            yield "Link", f"{name} {kind}", 20, [CR2], design
            yield "Link", f"{name} {kind}", 30, [DEFAULT], design
            if kind == "GEE":
                yield "Link", f"{name} {kind}", 50, [DEFAULT, CR2], design
    for name, (errors, effects) in [*EFFECTS.items()][:2]:
        yield "Arms", name, 20, [DEFAULT], partial(arms, errors=errors, effects=effects)
    wrongly = partial(arms, errors=EFFECTS["Random slope"][0], effects="")
    yield "Arms", "Wrong `Exchangeable`", 20, [DEFAULT], wrongly
    for name in ("Random intercept", "Random slope", "`AR1`", "Poisson mixed"):
        yield "Variances", name, 30, [DEFAULT], partial(variances, model=name)
    for name, centered in (("A slight bend", False), ("The same, centred", True)):
        yield "Band", name, 100, [DEFAULT], partial(slight_bend, centered=centered)


DESIGNS = [
    design
    for design in designs()
    if re.search(os.environ.get("ONLY", ""), " ".join(map(str, design[:3])))
]


def replicate(seed: int) -> dict:
    outcomes = {}
    for table, name, n, choices, design in DESIGNS:
        formula, data, options, judge = design(np.random.default_rng([seed, n]), n)
        first = ms.fit(formula, data, **options, **choices[0])
        for place, choice in enumerate(choices):
            se = choice.get("se", "model" if choice == KENWARD_ROGER else first._se)
            fit = with_errors(first, se, choice.get("df", "auto")) if place else first
            warns = any(re.search(ABOUT_TESTS, note) for note in fit._all_notes)
            row = table, name, n, " ".join(f'`{key}="{value}"`' for key, value in choice.items())
            with suppress(ms.InputError):  # as when a fit does not converge
                outcomes |= {
                    (*row, k): float(v) for k, v in (judge(fit) | {"Warns": warns}).items()
                }
    return outcomes


def share(outcomes: pd.Series) -> str:
    """The percentage, with the number of samples that gave no answer if it is over 1% of them."""
    lacking = int(outcomes.isna().sum())
    return f"{100 * outcomes.mean():.1f}" + f" ({lacking} had none)" * (
        lacking > len(outcomes) / 100
    )


if __name__ == "__main__":
    outcomes = run(replicate, 2000, __doc__)
    for table in dict.fromkeys(key[0] for key in outcomes):
        keys = [key for key in outcomes if key[0] == table]
        tests = sorted(dict.fromkeys(key[-1] for key in keys), key="Warns".__eq__)
        rows = [
            [
                *row[1:],
                *(share(outcomes[*row, test]) if (*row, test) in keys else "" for test in tests),
            ]
            for row in dict.fromkeys(key[:-1] for key in keys)
        ]
        show([table, "Clusters", "Options", *tests], rows)
