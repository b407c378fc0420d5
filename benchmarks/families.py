"""Coverage and the size of a curve's test, for splines under a link, in percent."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from criteria import AT, rows, theta
from scipy import special, stats

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import mean, run, show

GEE = {"cluster": "id", "covariance": ms.Exchangeable()}


def replicate(seed: int) -> dict:
    rng, found = np.random.default_rng(seed), {}
    data = rows(rng, 150, 4).assign(u=rng.integers(0, 15, 600))
    eta, levels = 0.5 * data["x"] + theta(data["t"]), rng.standard_normal(150)[data["id"]]
    # Correlated uniforms leave each row its own marginal distribution.
    uniforms = special.ndtr((levels + rng.standard_normal(600)) / np.sqrt(2))
    for name, y, term, options in [
        ("Logistic GEE", uniforms < special.expit(eta), "", {"family": "binomial", **GEE}),
        ("Poisson GEE", stats.poisson.ppf(uniforms, np.exp(eta)), "", {"family": "poisson", **GEE}),
        (
            "Logistic mixed model",
            rng.random(600) < special.expit(eta + levels),
            "+ (1 | id)",
            {"family": "binomial"},
        ),
    ]:
        fit = ms.fit(f"y ~ x + s(t) + s(u) {term}", data.assign(y=y), **options)
        band, truth = fit.curve("s(t)", AT), theta(AT) - theta(data["t"]).mean()
        found[name] = {
            "Slope covers": abs(fit.params["x"] - 0.5) < 1.96 * fit.bse["x"],
            "Band covers": np.mean((band["lower"] <= truth) & (truth <= band["upper"])),
            "Size": fit.converged and fit.test("s(u)").pvalue < 0.05,
            "Not converged": not fit.converged,
        }
    return found


if __name__ == "__main__":
    found = run(replicate, 300, __doc__)
    tables = {name: 100.0 * pd.DataFrame(found[name].tolist()) for name in found}
    lines = [
        [name, *(mean(table[column], 1) for column in table)] for name, table in tables.items()
    ]
    show(["Model", *tables["Logistic GEE"]], lines)
