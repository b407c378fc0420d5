"""The simulated trial on which the tests' size and the bands' coverage are measured."""

import numpy as np
import pandas as pd

import mixedsmooth as ms


def curve(t):
    return np.sin(t) + 2 * np.exp(-((t - 6) ** 2))


def trial(n: int, seed: int, errors: str = "intercept") -> pd.DataFrame:
    """The cohort design, with t rounded to quarters, and `noise` as its errors alone.

    With `errors="unruly"` they are serially correlated too, and their deviation doubles over time.
    `arm` has three levels, by cluster. `z` is normal, and `u` and `v` are uniform, by row.
    """
    data = ms.simulate("cohort", n, seed=seed, model="ar1" if errors == "unruly" else errors)
    rng = np.random.default_rng([seed, 1])
    noise = data["y"] - data["theta"] - 0.5 * data["x1"] + 0.3 * data["x2"]
    return data.assign(
        noise=noise * (2 / 3 + data["t"] / 15 if errors == "unruly" else 1),
        t=np.round(4 * data["t"]) / 4,
        arm=np.array(["a", "b", "c"])[data["id"] % 3],
        z=rng.standard_normal(len(data)),
        u=rng.integers(0, 25, len(data)) / 25,
        v=rng.integers(0, 25, len(data)) / 25,
    )


def with_errors(fit: ms.Result, se: str, df: str = "auto") -> ms.Result:
    """What a refit with that `se` and `df` would return, without the wait."""
    return ms.Result(fit._fit, se, fit._notes, fit.backend, None, df)
