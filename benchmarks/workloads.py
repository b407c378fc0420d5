"""The data and the models that speed.py times with no peer. Each fit has a process of its own."""

import json
import statistics
import sys
import time
import warnings

import numpy as np
import pandas as pd
import scipy  # which loads scipy.signal only if it is used, and so not in a measured process

import mixedsmooth as ms

GRID = np.linspace(0.05, 9.95, 199)
MEAN, INTERCEPT = "y ~ x1 + x2", "y ~ x1 + x2 + s(t) + (1 | id)"
CURVES = "y ~ s(t) + (s(t) | id)"
EXCHANGEABLE = {"cluster": "id", "covariance": ms.Exchangeable()}
MODELS = {
    "intercept": (INTERCEPT, {}),
    "ar1": (INTERCEPT, {"covariance": ms.AR1("t")}),
    "long": (INTERCEPT, {"covariance": ms.AR1("t", nugget=True)}),
    "long, 40 knots": (
        f"{MEAN} + s(t, knots=40) + (1 | id)",
        {"covariance": ms.AR1("t", nugget=True)},
    ),
    "surface": (f"{MEAN} + te(t, u, knots=40) + (1 | id)", {}),
    "by": (f"{MEAN} + s(t, by=C(arm)) + (1 | id)", {}),
    "unstructured": (f"{MEAN} + s(t)", {"cluster": "id", "covariance": ms.Unstructured("t")}),
    "raters": (f"{INTERCEPT} + (1 | rater)", {}),
    "exchangeable": (f"{MEAN} + s(t)", EXCHANGEABLE),
    "sur": (f"{MEAN} + sur(t, h=0.3)", EXCHANGEABLE),
    "narrow sur": (f"{MEAN} + sur(t, h=0.02) + (1 | id)", {}),
    "chosen sur": (f"{MEAN} + sur(t) + (1 | id)", {}),
    "chosen local": (f"{MEAN} + local(t)", {"cluster": "id"}),
    "every knot": (f"{MEAN} + s(t, knots='all')", {}),
    "crossed": ("y ~ service + (1 | s) + (1 | d) + (1 | dept)", {}),
    "curves": (CURVES, {}),
    "nonparametric": (
        "y ~ x1 + bspline(t, df=8) + bspline(t, by=x2, df=8)",
        {"cluster": "id", "covariance": ms.Nonparametric("t")},
    ),
}


def theta(t):
    return np.sin(t) + 2 * np.exp(-((t - 6) ** 2))


def simulated(model: str, rows: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng([seed, 1])
    truth = model if model == "ar1" else "intercept"
    data = ms.simulate("cohort", rows // 9 + 20, seed=seed, model=truth).head(rows)
    if model.startswith("long"):  # twenty subjects, at equal steps
        data["id"], step = np.divmod(np.arange(rows), rows // 20)
        data["t"] = 10 * step / (rows // 20)
    if model in ("curves", "nonparametric", "raters"):
        data["id"] = np.arange(rows) // (15 if model == "raters" else 20)
    if model == "unstructured":
        data["id"], data["t"] = np.arange(rows) // 50, np.arange(rows) % 50 / 5
    ids, t, noise = data["id"].to_numpy(), data["t"].to_numpy(), rng.standard_normal(rows)
    mean, levels = (
        0.5 * data["x1"] - 0.3 * data["x2"] + theta(t),
        rng.normal(size=(rows, 1))[ids, 0],
    )
    if model.startswith("long") or model == "unstructured":
        serial = scipy.signal.lfilter([0.7 * 0.8], [1, -0.6], rng.standard_normal(rows))
        data["y"] = mean + 0.8 * levels + serial + 0.5 * noise
    elif model == "raters":
        data["rater"] = rng.integers(500, size=rows)
        data["y"] = mean + 0.8 * levels + rng.normal(0, 0.5, 500)[data["rater"]] + 0.7 * noise
    elif model == "surface":
        data["u"] = rng.random(rows)
        data["y"] += np.sin(6 * data["u"]) * np.cos(t / 2)
    elif model == "by":
        data["arm"] = ids % min(200, rows // 100)
    elif model in ("curves", "nonparametric"):
        waves = np.cos(np.pi * np.outer(t / 10, np.arange(5))) / np.maximum(np.arange(5), 1) ** 2
        subject_curve = np.sum(waves * rng.standard_normal((ids[-1] + 1, 5))[ids], axis=1)
        data["y"] = theta(t) + subject_curve + 0.3 * noise
    return data.filter(["id", "t", "x1", "x2", "y", "u", "arm", "rater"])


def save(model: str, rows: str, path: str) -> dict:
    data = simulated(model, int(rows))
    data.to_pickle(path)
    return {}


def fit(model: str, path: str, members: str = "") -> dict:
    """The median of as many fits as take two seconds, after a small one that loads the code."""
    warnings.simplefilter("ignore", ms.MixedSmoothWarning)
    (formula, options), seconds = MODELS[model], []
    data = pd.read_csv(path) if path.endswith(".csv") else pd.read_pickle(path)
    few = data[:: len(data) // 1000] if model.startswith("long") else data[:1000]
    if model in ("by", "unstructured"):
        few = data[data["arm"] < 5] if model == "by" else data[data["t"] < 1]
    small = ms.fit(formula, few, **options)
    if members:
        MEMBERS[members](small)
    while sum(seconds) < 2:
        found = None  # so that two fits are never in memory together
        start = time.perf_counter()
        found = ms.fit(formula, data, **options)
        seconds.append(time.perf_counter() - start)
    assert found.converged
    report = {"seconds": statistics.median(seconds), "version": f"mixedsmooth {ms.__version__}"}
    if members:
        start = time.perf_counter()
        MEMBERS[members](found)
        return report | {"members": time.perf_counter() - start}
    return report


def compile_all() -> dict:
    """So that no timed process spends time or memory on compiling."""
    warnings.simplefilter("ignore", ms.MixedSmoothWarning)
    for model, (formula, options) in MODELS.items():
        if model != "crossed":
            found = ms.fit(formula, simulated(model, 20_000), **options)
            if model in ("intercept", "ar1", "narrow sur", "chosen sur", "chosen local"):
                others(found), matrices(found)
    crossed = simulated("intercept", 10_000).eval("s = id % 997 \n d = x1 // 0.02 \n dept = d % 9")
    ms.fit(MODELS["crossed"][0], crossed.eval("service = t"))
    return {}


def others(found: ms.Result) -> tuple:
    return found.edf, found.gcv, found.cv, found.leverage(), found.cov_params("robust")


def matrices(found: ms.Result) -> tuple:
    """The calls of the manual's page on smoother matrices."""
    smoother, ones = found.smoother_operator(), np.ones(found.nobs)
    return (
        found.smoother_matrix(at=[4]),
        found.degrees_of_freedom(),
        found.leverage(),
        found.hat_rows([0, 7]),
        found.smoothing_path(),
        smoother @ ones,
        smoother.T @ ones,
    )


MEMBERS = {
    "members": others,
    "leverage": lambda found: found.leverage(),
    "criteria": lambda found: (found.edf, found.gcv),
    "band": lambda found: found.curve(),
    "matrices": matrices,
}

if __name__ == "__main__":
    command = {"save": save, "fit": fit, "compile": compile_all}[sys.argv[1]]
    print(json.dumps(command(*sys.argv[2:])))
