"""The error of `sur` over the spline's, with and without its anchor, and the anchored errors.

./run python benchmarks/anchor.py --jobs 2
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from trial import curve

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import mean, ratio, run, show

SETTINGS = list(product([3, 10, 30], [0.3, 0.8, 0.97]))  # rows in a cluster, and their correlation
CLUSTERS, AT = 100, np.linspace(0.25, 9.75, 39)
SPLINE, PLAIN, ANCHORED = "s(t)", "sur(t)", "sur(t, anchor=True)"


def sample(seed: int, size: int, rho: float) -> pd.DataFrame:
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(CLUSTERS), size)
    t = rng.uniform(0, 10, len(cluster)).round(1)
    level, error = rng.standard_normal(CLUSTERS)[cluster], rng.standard_normal(len(cluster))
    noise = np.sqrt(rho) * level + np.sqrt(1 - rho) * error
    return pd.DataFrame({"id": cluster, "t": t, "y": curve(t) + noise})


def replicate(seed: int) -> dict:
    found = {}
    for setting in SETTINGS:
        data = sample(seed, *setting)
        for term in (SPLINE, PLAIN, ANCHORED):
            fit = ms.fit(f"y ~ {term} + (1 | id)", data)
            found[*setting, term] = np.mean((fit.fittedvalues - curve(data["t"])) ** 2)
        band = fit.curve(at=AT, centered=False)
        found[*setting, "estimate"] = band["estimate"].to_numpy()
        found[*setting, "variance"] = np.mean(band["se"] ** 2)
        found[*setting, "covers"] = np.mean(
            (band["lower"] <= curve(AT)) & (curve(AT) <= band["upper"])
        )
    return found


def row(found: pd.DataFrame, setting: tuple) -> list:
    estimates = np.stack(found[*setting, "estimate"])
    scatter = np.mean((estimates - estimates.mean(axis=0)) ** 2, axis=1)
    scatter = pd.Series(scatter * len(found) / (len(found) - 1))
    return [
        *setting,
        *(ratio(found[*setting, term], found[*setting, SPLINE]) for term in (PLAIN, ANCHORED)),
        ratio(found[*setting, "variance"], scatter),
        mean(100 * found[*setting, "covers"], 1),
    ]


if __name__ == "__main__":
    found = run(replicate, 200, __doc__)
    header = ["Rows", "ρ", "Plain", "Anchored", "Its variance over the true", "Its band covers"]
    show(header, [row(found, setting) for setting in SETTINGS])
