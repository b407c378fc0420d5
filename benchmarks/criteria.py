"""Bias and coverage in each model of Lin and Carroll (2006), with every option at its default."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import run, show

AT = np.linspace(0.1, 0.9, 9)


def theta(t):
    return np.sin(2 * np.pi * t)


def rows(rng, clusters: int, size: int) -> pd.DataFrame:
    """t takes 41 values. x rises with it, so that a poor curve would bias the slope."""
    t = rng.integers(0, 41, clusters * size) / 40
    ids, visits = np.divmod(np.arange(len(t)), size)
    return pd.DataFrame({"id": ids, "visit": visits, "t": t, "x": t + rng.standard_normal(len(t))})


def matched(rng, sets: int, size: int, cases: int) -> pd.DataFrame:
    """Logistic outcomes with a level for each set, drawn again until it has its cases."""
    data = rows(rng, sets, size)
    eta = (0.5 * data["x"] + theta(data["t"])).to_numpy().reshape(sets, size)
    chances = special.expit(eta - eta.mean(axis=1, keepdims=True) + special.logit(cases / size))
    y = np.zeros(eta.shape)
    while (is_wrong := y.sum(axis=1) != cases).any():
        y[is_wrong] = rng.random((is_wrong.sum(), size)) < chances[is_wrong]
    return data.assign(y=y.ravel())


def linked(rng) -> pd.DataFrame:
    data = rows(rng, 300, 3)
    means = (0.6 ** data["visit"] * theta(data["t"])).groupby(data["id"]).transform("sum")
    return data.assign(y=means + rng.normal(0, 0.5, 300)[data["id"]])


def mixed(rng) -> pd.DataFrame:
    data = rows(rng, 150, 4)
    eta = 0.5 * data["x"] + theta(data["t"]) + rng.standard_normal(150)[data["id"]]
    return data.assign(y=rng.random(600) < special.expit(eta))


def mismeasured(rng) -> pd.DataFrame:
    data = rows(rng, 150, 4)
    errors = rng.normal(0, 0.7, 150)[data["id"]] + rng.normal(0, 0.7, 600)
    y = 0.5 * data["x"] + theta(data["t"]) + errors
    return data.assign(y=y, x=data["x"] + rng.normal(0, 0.5, 600))


def replicate(seed: int) -> dict:
    rng, found = np.random.default_rng(seed), {}

    def record(model, term, fit, truths, curve=theta):
        limits, band = fit.conf_int(), fit.curve(at=AT)
        centred = curve(AT) - curve(data["t"]).mean()
        for name, truth in truths.items():
            found[model, term, name] = {
                "error": fit.params[name] - truth,
                "se": fit.bse[name],
                "covers": limits.at[name, "lower"] <= truth <= limits.at[name, "upper"],
                "band": np.mean((band["lower"] <= centred) & (centred <= band["upper"])),
                "failed": not fit.converged,
            }

    profile, backfit, spline = "sur(t)", "sur(t, algorithm='backfit')", "s(t)"
    for model, design, terms in [
        ("400 matched pairs", (400, 2, 1), [profile]),
        ("200 sets of 1 case in 5", (200, 5, 1), [profile, spline]),
        ("120 sets of 3 cases in 6", (120, 6, 3), [profile]),
    ]:
        data = matched(rng, *design)
        for term in terms:
            fit = ms.fit(f"y ~ x + {term}", data, cluster="id", family="conditional_logistic")
            record(model, term, fit, {"x": 0.5})

    data = linked(rng)
    fit = ms.fit_criterion(ms.LinkedAdditive("visit"), f"y ~ {profile}", data, cluster="id")
    record("Linked additive, 300 of 3 lags", profile, fit, {"beta": 0.6})

    data = mixed(rng)
    fit = ms.fit(f"y ~ x + {profile} + (1 | id)", data, family="binomial")
    record("Logistic random intercept, 150 of 4", profile, fit, {"x": 0.5})

    data = ms.simulate("lin_carroll_2006", seed=rng)
    fit = ms.fit(
        "y ~ x1 + x2 + sur(t) + (1 | id)", data, covariance=ms.AR1("visit", within="member")
    )
    record("Three levels, 100 of 2 of 3", profile, fit, {"x1": 1.0}, lambda t: np.sin(8 * t - 2))

    data = mismeasured(rng)
    for term in (profile, backfit, spline):
        fit = ms.fit(f"y ~ x + {term} + (1 | id)", data, measurement_error={"x": 0.25})
        record("Measurement error, 150 of 4", term, fit, {"x": 0.5})
    record("The same, uncorrected", spline, ms.fit("y ~ x + s(t) + (1 | id)", data), {"x": 0.5})
    return found


if __name__ == "__main__":
    found, table = run(replicate, 1000, __doc__), []
    for model, term, name in found:
        draws = pd.DataFrame(found[model, term, name].tolist())
        spread = draws["error"].std()
        figures = [
            f"{draws['error'].mean() / spread:.2f}",
            f"{spread:.4f}",
            f"{draws['se'].mean():.4f}",
        ]
        figures += [f"{100 * draws[share].mean():.1f}" for share in ("covers", "band")]
        table.append([model, f"`{term}`", f"`{name}`", *figures, draws["failed"].sum()])
    header = ["Model", "Term", "Parameter", "Bias / SD", "SD", "SE", "Covers", "Band covers"]
    show([*header, "Not converged"], table)
    print(f"A bias has an error of {len(found) ** -0.5:.2f}, and a coverage one of about")
    print(f"{100 * np.sqrt(0.05 * 0.95 / len(found)):.1f}.")
