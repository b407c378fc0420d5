"""A model that the library lacks: counts that are zero throughout for some clusters."""

import numpy as np
import pandas as pd
from scipy import special, stats

import mixedsmooth as ms


class ZeroInflatedClusters(ms.Criterion):
    def __init__(self):
        self.parameters = {"log_odds_immune": 0.0}

    def value(self, data, eta, params):
        odds = params["log_odds_immune"]
        immune = np.where(data.y.any(axis=1), -np.inf, special.log_expit(odds))
        poisson = np.sum(data.y * eta - np.exp(eta) - special.gammaln(data.y + 1), axis=1)
        return np.logaddexp(immune, special.log_expit(-odds) + poisson)


rng = np.random.default_rng(0)
data = pd.DataFrame({"id": np.repeat(np.arange(300), 4), "t": rng.integers(0, 31, 1200) / 10})
data["x"] = rng.standard_normal(1200)
is_immune = rng.random(300) < special.expit(-1.0)
data["y"] = stats.poisson.rvs(np.exp(0.5 * data["x"] + np.sin(2 * data["t"])), random_state=rng)
data.loc[is_immune[data["id"]], "y"] = 0

fit = ms.fit_criterion(ZeroInflatedClusters(), "y ~ x + s(t)", data, cluster="id")
print(fit.summary())
