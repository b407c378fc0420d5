"""The time that each small-sample method adds to a fit with its summary, as a share of that."""

import time
import warnings

import numpy as np
from trial import trial

import mixedsmooth as ms

CURVE = "y ~ x1 + x2 + arm + s(t)"
BY_ID = {"cluster": "id"}
MODELS = {
    "Random intercept": (f"{CURVE} + (1 | id)", {}),
    "Random slope": (f"{CURVE} + (1 + t | id)", {}),
    "Random slope, no curve": ("y ~ x1 + arm * t + (1 + t | id)", {}),
    "Nested intercepts": (f"{CURVE} + (1 | site/id)", {}),
    "Crossed intercepts": (f"{CURVE} + (1 | id) + (1 | u)", {}),
    "`AR1` and a random intercept": (f"{CURVE} + (1 | id)", {"covariance": ms.AR1("visit")}),
    "`Unstructured`, 6 visits": (
        "y ~ x1 + arm * C(visit)",
        BY_ID | {"covariance": ms.Unstructured("visit"), "se": "model"},
    ),
    "`Exchangeable`, sandwich": (CURVE, BY_ID | {"covariance": ms.Exchangeable()}),
    "`sur` and a random intercept": ("y ~ x1 + x2 + arm + sur(t, h=1) + (1 | id)", {}),
    "Logistic mixed": ("event ~ x1 + x2 + arm + s(t) + (1 | id)", {"family": "binomial"}),
    "Logistic GEE": (
        "event ~ x1 + x2 + arm + s(t)",
        BY_ID | {"family": "binomial", "covariance": ms.Exchangeable()},
    ),
}
CLUSTERS = (30, 200, 2_000)


def seconds(formula, data, options):
    start = time.perf_counter()
    ms.fit(formula, data, **options).summary()
    return time.perf_counter() - start


def added(formula, data, options, repeats=25):
    """Return the time with a large-sample reference, and the share that the default adds."""
    choices = [options | {"df": df} for df in ("asymptotic", "auto")]
    plain, default = np.transpose(
        [[seconds(formula, data, choice) for choice in choices] for _ in range(repeats)]
    )
    return f"{round(100 * np.median(default / plain - 1))}% of {1_000 * np.median(plain):.0f} ms"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.MixedSmoothWarning)
    trials = [trial(n, 0, "slope").eval("site = id // 5").eval("event = y > 0.5") for n in CLUSTERS]
    print("| Model |", " | ".join(f"{n:,} clusters" for n in CLUSTERS), "|")
    print("| --- |" + " ---: |" * len(CLUSTERS))
    for name, (formula, options) in MODELS.items():
        frames = [data.query("visit < 6") if "Unstructured" in name else data for data in trials]
        print(f"| {name} |", " | ".join(added(formula, data, options) for data in frames), "|")
