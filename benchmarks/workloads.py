"""The data and the models that speed.py times. It runs this file for each fit, in a new process."""

import json
import statistics
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import signal, special

import mixedsmooth as ms

GRID = np.linspace(0.05, 9.95, 199)
MEAN, INTERCEPT = "y ~ x1 + x2", "y ~ x1 + x2 + s(t) + (1 | id)"
CURVES = "y ~ s(t) + (s(t) | id)"
EXCHANGEABLE = {"cluster": "id", "covariance": ms.Exchangeable()}
MODELS = {
    "intercept": (INTERCEPT, {}),
    "slope": (f"{MEAN} + s(t) + (1 + t | id)", {}),
    "ar1": (INTERCEPT, {"covariance": ms.AR1("t")}),
    "long": (INTERCEPT, {"covariance": ms.AR1("t", nugget=True)}),
    "long, 40 knots": (
        f"{MEAN} + s(t, knots=40) + (1 | id)",
        {"covariance": ms.AR1("t", nugget=True)},
    ),
    "logistic": (INTERCEPT, {"family": "binomial"}),
    "gee": (f"{MEAN} + bspline(t, df=13)", {"family": "binomial", **EXCHANGEABLE}),
    "sur": (f"{MEAN} + sur(t, h=0.3)", EXCHANGEABLE),
    "crossed": ("y ~ service + (1 | s) + (1 | d) + (1 | dept)", {}),
    "curves": (CURVES, {}),
    "sparse curves": (CURVES, {}),
    "nonparametric": (
        "y ~ x1 + bspline(t, df=8) + bspline(t, by=x2, df=8)",
        {"cluster": "id", "covariance": ms.Nonparametric("t")},
    ),
}


def theta(t):
    return np.sin(t) + 2 * np.exp(-((t - 6) ** 2))


def simulated(model: str, rows: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng([seed, 1])
    truth = model if model in ("slope", "ar1") else "intercept"
    data = ms.simulate("cohort", rows // 9 + 20, seed=seed, model=truth).head(rows)
    if model.startswith("long"):  # twenty subjects, at equal steps
        data["id"], step = np.divmod(np.arange(rows), rows // 20)
        data["t"] = 10 * step / (rows // 20)
    if model in ("curves", "sparse curves", "nonparametric"):
        data["id"] = np.arange(rows) // 20
    ids, t, noise = data["id"].to_numpy(), data["t"].to_numpy(), rng.standard_normal(rows)
    mean, levels = (
        0.5 * data["x1"] - 0.3 * data["x2"] + theta(t),
        rng.normal(size=(rows, 1))[ids, 0],
    )
    if model.startswith("long"):
        serial = signal.lfilter([0.7 * 0.8], [1, -0.6], rng.standard_normal(rows))
        data["y"] = mean + 0.8 * levels + serial + 0.5 * noise
    elif model == "logistic":
        data["y"] = 1.0 * (rng.random(rows) < special.expit(mean + 0.8 * levels))
    elif model == "gee":  # correlated uniforms leave each row its own marginal mean
        data["y"] = 1.0 * (special.ndtr(0.6 * levels + 0.8 * noise) < special.expit(mean))
    elif model in ("curves", "sparse curves", "nonparametric"):
        waves = np.cos(np.pi * np.outer(t / 10, np.arange(5))) / np.maximum(np.arange(5), 1) ** 2
        own = np.sum(waves * rng.standard_normal((ids[-1] + 1, 5))[ids], axis=1)
        data["y"] = theta(t) + own + 0.3 * noise
    return data[["id", "t", "x1", "x2", "y"]]


def save(model: str, rows: str, path: str) -> dict:
    data = simulated(model, int(rows))
    data.to_csv(path, index=False) if path.endswith(".csv") else data.to_pickle(path)
    return {"grid": GRID.tolist(), "truth": theta(GRID).tolist()}


def fit(model: str, path: str, members: str = "") -> dict:
    """The median of as many fits as take two seconds, after a small one that loads the code."""
    if model == "sparse curves":
        from mixedsmooth.covariance import layout

        layout.LARGEST_DENSE = layout._LARGEST_FOLDED = 1
    warnings.simplefilter("ignore", ms.MixedSmoothWarning)
    (formula, options), seconds = MODELS[model], []
    data = pd.read_csv(path) if path.endswith(".csv") else pd.read_pickle(path)
    small = ms.fit(
        formula, data[:: len(data) // 1000] if model.startswith("long") else data[:1000], **options
    )
    if members:
        others(small)
    while sum(seconds) < 2:
        found = None  # so that two fits are never in memory together
        start = time.perf_counter()
        found = ms.fit(formula, data, **options)
        seconds.append(time.perf_counter() - start)
    assert found.converged
    report = {"seconds": statistics.median(seconds), "version": f"mixedsmooth {ms.__version__}"}
    if members:
        start = time.perf_counter()
        others(found)
        return report | {"members": time.perf_counter() - start}
    if model == "crossed":
        return report | {"slope": found.params["service"]}
    at = pd.DataFrame({"t": GRID, "x1": 0.0, "x2": 0.0})
    return report | {"curve": found.predict(at, scale="link").tolist()}


def compile_all() -> dict:
    """So that no timed process spends time or memory on compiling."""
    warnings.simplefilter("ignore", ms.MixedSmoothWarning)
    for model, (formula, options) in MODELS.items():
        if model not in ("crossed", "sparse curves"):
            others(ms.fit(formula, simulated(model, 10_000), **options))
    crossed = simulated("intercept", 10_000).eval("s = id % 997 \n d = x1 // 0.02 \n dept = d % 9")
    ms.fit(MODELS["crossed"][0], crossed.eval("service = t"))
    return {}


def others(found: ms.Result) -> tuple:
    return found.edf, found.gcv, found.cv, found.leverage(), found.cov_params("robust")


if __name__ == "__main__":
    command = {"save": save, "fit": fit, "compile": compile_all}[sys.argv[1]]
    print(json.dumps(command(*sys.argv[2:])))
