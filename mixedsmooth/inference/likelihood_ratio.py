"""The restricted likelihood ratio for one variance, and its exact null distribution.

With the covariance held, the data reduce to scores w that are independent standard normals under
the null. A variance τ makes that of w_k into 1 + τμ_k, so twice the log ratio is

    Σ w_k² τμ_k/(1 + τμ_k) - log(1 + τμ_k).

This is the spectral form of Crainiceanu and Ruppert (2004, JRSS B).
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats

_DRAWS = 20_000
_STEP = 0.4  # in log τ


class LikelihoodRatio:
    """Twice the log ratio, maximised over a grid of τ. `sizes` holds μ, largest first."""

    def __init__(self, sizes: Floats) -> None:
        sizes = sizes / sizes[0]
        variances = np.append(0.0, np.exp(np.arange(-4, np.log(1e4 / sizes[-1]), _STEP)))
        self._ratios = np.outer(sizes, variances)
        self._shrinkage = self._ratios / (1 + self._ratios)
        self._logdets = np.log1p(self._ratios).sum(axis=0)

    def statistic(self, scores: Floats) -> tuple[float, float]:
        """Return the statistic, and the degrees of freedom of the alternative that gives it."""
        profile = scores**2 @ self._shrinkage - self._logdets
        return float(profile.max()), float(self._shrinkage[:, np.argmax(profile)].sum())

    def tail(self, statistic: float, fixed: int) -> float:
        """Return the chance that the ratio plus a chi-square on `fixed` df reaches `statistic`.

        The seeded draws come from the alternatives that could give such a value, and are weighted
        back to the null. That keeps the relative error near 2% however far out the tail is.
        """
        if statistic <= 0 or statistic > 3_000:
            return float(statistic <= 0)
        expected = self._ratios.sum(axis=0) - self._logdets
        sources = np.append(0, np.flatnonzero((expected > 0.05) & (expected < 3 * statistic + 5)))
        each, count = _DRAWS // len(sources), len(self._ratios)
        null = _squared_normals(64 * math.ceil(count / 64))[:count]
        largest, weights = np.empty((2, len(sources), each))
        for place, source in enumerate(sources):
            scaled = self._shrinkage.T * (1 + self._ratios[:, source])
            profiles = scaled @ null[:, place * each :][:, :each] - self._logdets[:, None]
            largest[place] = top = profiles.max(axis=0)
            ratios = np.exp(np.maximum(profiles[sources] - top, -600) / 2)
            weights[place] = np.exp(-top / 2) / ratios.mean(axis=0)
        rest = np.maximum(statistic - largest, 0.0)
        chances = special.chdtrc(fixed, rest) if fixed else rest == 0
        return float(np.sum(weights * chances) / weights.sum())


@lru_cache(maxsize=1)
def _squared_normals(count: int) -> Floats:
    return np.random.default_rng(0).standard_normal((count, _DRAWS)) ** 2
