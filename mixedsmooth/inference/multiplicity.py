"""The largest of several t statistics, which adjusts a family of tests or a whole band."""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from scipy import special
from scipy.optimize import brentq

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.inference.reference import critical_values, f_tail, p_values

_DRAWS_BEYOND = 1_000  # leaves the critical value a standard error under half a percent
_MOST_DRAWS = 200_000


class Maximum(ABC):
    """The largest size of `count` standard normals, over one estimate of their scale."""

    count: int

    @abstractmethod
    def _tail(self, size: float, df: float) -> float:
        """Return the chance that it exceeds `size`."""

    def p_value(self, statistic: float, df: float) -> float:
        """Return the adjusted p-value, which lies between the plain one and Bonferroni's."""
        plain = float(p_values(np.array(statistic), df))
        if self.count < 2 or not 0 < plain < 1:
            return plain
        return float(np.clip(self._tail(abs(statistic), df), plain, min(self.count * plain, 1.0)))

    def critical_value(self, level: float, df: float) -> float:
        """Return the multiple of their standard errors that covers all the estimates at once."""
        plain = float(critical_values(level, df))
        most = float(critical_values(1 - (1 - level) / max(self.count, 1), df))

        def excess(size: float) -> float:
            return self._tail(size, df) - (1 - level)

        if self.count < 2 or excess(plain) <= 0:
            return plain
        return most if excess(most) >= 0 else float(brentq(excess, plain, most, xtol=1e-9))


class Bonferroni(Maximum):
    """The bound that adds up the chances of `count` tests."""

    def __init__(self, count: int) -> None:
        self.count = count

    def _tail(self, size: float, df: float) -> float:
        return self.count * float(p_values(np.array(size), df))


class Correlated(Maximum):
    """The maximum for estimates with any `correlation`, as for Dunnett's test or a band.

    It is a normal vector's length times a function of its direction. Seeded draws give the
    directions, and the length is integrated exactly.
    """

    def __init__(self, correlation: Floats, draws: int) -> None:
        self.count = len(correlation)
        values, vectors = np.linalg.eigh(correlation)
        kept = values > 1e-6
        roots = np.sqrt(values[kept]).astype(np.float32)
        vectors = vectors[:, kept].astype(np.float32)
        rng, largest = np.random.default_rng(0), np.empty(draws)
        for part in chunks(draws, len(vectors)):
            # Drawing at the points frees the answer from the signs of the vectors.
            shape = part.stop - part.start, len(vectors)
            normals = rng.standard_normal(shape, np.float32) @ vectors
            lengths = np.linalg.norm(normals, axis=1)
            largest[part] = abs(normals * roots @ vectors.T).max(axis=1) / lengths
        bins = (500 * largest / largest.max()).astype(int)
        counts, totals = np.bincount(bins), np.bincount(bins, largest)
        self._rank, self._shares = len(roots), counts[counts > 0] / draws
        self._sizes = totals[counts > 0] / counts[counts > 0]

    def _tail(self, size: float, df: float) -> float:
        return float(self._shares @ f_tail((size / self._sizes) ** 2 / self._rank, self._rank, df))


def maximum_of(covariance: Floats, level: float, least_draws: int = 0) -> Maximum:
    """Return the maximum for those of some estimates that vary, accurate at that level."""
    variances = covariance.diagonal()
    kept = variances > 1e-20 * variances.max(initial=0.0)
    draws = max(int(_DRAWS_BEYOND / min(1 - level, 0.05)), least_draws)
    if kept.sum() < 2 or draws > 10 * _MOST_DRAWS:
        return Bonferroni(int(kept.sum()))
    errors = np.sqrt(variances[kept])
    correlation = covariance[np.ix_(kept, kept)] / np.outer(errors, errors)
    return Correlated(correlation, min(draws, _MOST_DRAWS))


class Tukey(Maximum):
    """The maximum over all pairs of some `means`: the studentised range over √2.

    SciPy's takes a tenth of a second for a quantile, and each row has degrees of freedom of its
    own.
    """

    def __init__(self, means: int) -> None:
        self._means, self.count = means, means * (means - 1) // 2

    def _tail(self, size: float, df: float) -> float:
        ranges, shares = _range_distribution(self._means)
        if df > 5_000:  # then the scale's distribution is too narrow for the grid
            equivalent = -special.ndtri(max(float(p_values(np.array(size), df)) / 2, 1e-300))
            tails = np.cumsum(shares[::-1])[::-1] - shares / 2
            return float(np.exp(np.interp(np.sqrt(2) * equivalent, ranges, np.log(tails))))
        return float(shares @ special.chdtr(df, df * (ranges / size) ** 2 / 2))


@cache
def _range_distribution(count: int) -> tuple[Floats, Floats]:
    """Return a grid of ranges of `count` standard normals, and the chance of each."""
    ranges, centres = np.arange(0.01, 20, 0.02), np.linspace(-6, 6, 121)[:, None]
    inside = special.ndtr(centres + ranges / 2) - special.ndtr(centres - ranges / 2)
    density = np.sum(np.exp(-(centres**2) - ranges**2 / 4) * inside ** (count - 2), axis=0)
    return ranges, density / density.sum()


def holm(plain: Floats) -> Floats:
    """Return Holm's step-down adjustment of some p-values."""
    order, adjusted = np.argsort(plain), np.empty(len(plain))
    adjusted[order] = np.maximum.accumulate(plain[order] * np.arange(len(plain), 0, -1))
    return np.minimum(adjusted, 1.0)
