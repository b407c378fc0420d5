"""The simulated cohort that the benchmarks fit."""

import numpy as np
import pandas as pd

MODELS = {
    "intercept": "y ~ x1 + x2 + s(t) + (1 | id)",
    "slope": "y ~ x1 + x2 + s(t) + (1 + t | id)",
    "ar1": "y ~ x1 + x2 + s(t) + (1 | id)",
}


def true_curve(t: np.ndarray) -> np.ndarray:
    return np.sin(t) + 2 * np.exp(-((t - 6) ** 2))


def cohort(rows: int, model: str, seed: int = 0) -> pd.DataFrame:
    """Clusters of 4 to 16 rows at uniform times on [0, 10], drawn from the `model` named."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(4, 17, rows // 4)
    ids = np.repeat(np.arange(len(sizes)), sizes)[:rows]
    clusters = ids[-1] + 1
    t = rng.uniform(0, 10, rows)
    t = t[np.lexsort((t, ids))]
    x1, x2 = rng.standard_normal(rows), rng.standard_normal(clusters)[ids]

    errors = rng.standard_normal(rows)
    if model == "ar1":
        visit = np.arange(rows) - np.searchsorted(ids, ids)
        for number in range(1, 16):
            now = np.flatnonzero(visit == number)
            carried = 0.6 ** (t[now] - t[now - 1])
            errors[now] = carried * errors[now - 1] + np.sqrt(1 - carried**2) * errors[now]
    y = 0.5 * x1 - 0.3 * x2 + true_curve(t) + rng.normal(0, 0.8, clusters)[ids] + 0.7 * errors
    if model == "slope":
        y += rng.normal(0, 0.1, clusters)[ids] * t
    return pd.DataFrame({"id": ids, "t": t, "x1": x1, "x2": x2, "y": y})
