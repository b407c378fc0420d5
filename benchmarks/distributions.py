"""Bias, coverage and the size of a curve's test for each family, beside a random intercept."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from criteria import rows, theta
from outcomes import OUTCOMES

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import mean, run, show

SLOPES = {"x": 0.5, "arm": -0.4}


def of_part(t):
    return 0.8 * np.cos(2 * np.pi * t)


def band_covers(fit: ms.Result, label: str, truth, t: pd.Series) -> float:
    """Return the share of the rows at which the band holds the centred truth."""
    at, counts = np.unique(t, return_counts=True)
    band, values = fit.curve(label, at), truth(at) - truth(t).mean()
    return np.average((band["lower"] <= values) & (values <= band["upper"]), weights=counts)


def replicate(seed: int) -> dict:
    rng, found = np.random.default_rng(seed), {}
    data = rows(rng, 150, 5).assign(u=rng.integers(0, 15, 750), z=rng.standard_normal(750))
    data["arm"] = data["id"] % 2
    eta = data[[*SLOPES]] @ [*SLOPES.values()] + theta(data["t"])
    eta = eta.to_numpy() + rng.normal(0, 0.7, 150)[data["id"]]
    other = (0.4 * data["z"] + of_part(data["t"])).to_numpy()
    for name, (family, draw, part) in OUTCOMES.items():
        data["y"], parts = draw(rng, eta, other * bool(part)), {part: "z + s(t)"} if part else {}
        fit = ms.fit("y ~ x + arm + s(t) + s(u) + (1 | id)", data, family=family, **parts)
        truth = pd.Series(SLOPES | ({f"{part}(z)": 0.4} if part else {}))
        table = fit.table().loc[truth.index]
        covers = (table["lower"] <= truth) & (truth <= table["upper"])
        found[name] = {
            "errors": (table["estimate"] - truth).to_numpy(),
            "covers": covers.to_numpy(),
            "bands": [band_covers(fit, "s(t)", theta, data["t"])]
            + ([band_covers(fit, f"{part}(s(t))", of_part, data["t"])] if part else []),
            "rejects": [fit.converged and fit.test("s(u)").pvalue < 0.05],
            "failed": [not fit.converged],
        }
    return found


def line(samples: pd.Series) -> list[str]:
    each = {key: np.array([sample[key] for sample in samples], dtype=float) for key in samples[0]}
    errors = each.pop("errors")
    bias = ", ".join(f"{value:.2f}" for value in errors.mean(axis=0) / errors.std(axis=0))
    rates = (", ".join(mean(pd.Series(100 * p), 1) for p in draws.T) for draws in each.values())
    return [bias, *rates]


if __name__ == "__main__":
    found = run(replicate, 500, __doc__)
    header = ["Model", "Bias", "Intervals cover", "Bands cover", "Size", "Not converged"]
    show(header, [[name, *line(found[name])] for name in found])
