"""Standard errors along a curve, and the multiple of them that covers all of it at once."""

import numpy as np
from scipy import special
from scipy.optimize import brentq

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.inference.points import Reader
from mixedsmooth.inference.uncertainty import Uncertainty

_MOST_POINTS = 1_000
_FEWEST_POINTS = 50
_DRAWS_BEYOND = 1_000  # leaves the critical value a standard error under half a percent
_MOST_DRAWS = 200_000


def values_and_variances(
    reader: Reader, t: Floats, uncertainty: Uncertainty
) -> tuple[Floats, Floats]:
    """Return the curve's values at `t` and their variances, in chunks that bound the memory."""
    values, variances = np.empty((2, len(t)))
    is_costly, (rows, size) = reader.needs_residuals(t), uncertainty.shape
    for chosen, cost in ((~is_costly, size), (is_costly, max(rows, size))):
        for part in chunks(int(chosen.sum()), cost):
            places = np.flatnonzero(chosen)[part]
            points = reader.at(t[places])
            values[places] = points.values
            variances[places] = points.variances(uncertainty)
    return values, variances


def simultaneous_critical_value(
    reader: Reader, t: Floats, uncertainty: Uncertainty, level: float
) -> float:
    """Return the `level` quantile of the largest standardised error over `t`.

    That error is a normal vector's length times a function of its direction. Seeded draws give the
    directions, and the length is integrated exactly.
    """
    correlation = _correlation(reader, t, uncertainty)
    pointwise = uncertainty.critical_value(level)
    if len(correlation) < 2:
        return pointwise
    freedom = _freedom(reader, t, uncertainty)
    bonferroni = float(-special.stdtrit(freedom, (1 - level) / len(correlation) / 2))
    draws = int(_DRAWS_BEYOND / min(1 - level, 0.05))
    if draws > 10 * _MOST_DRAWS:
        return bonferroni
    rank, sizes, shares = _directions(correlation, min(draws, _MOST_DRAWS))

    def excess(critical: float) -> float:
        squares = (critical / sizes) ** 2
        if freedom == np.inf:
            return shares @ special.chdtrc(rank, squares) - (1 - level)
        return shares @ special.fdtrc(rank, freedom, squares / rank) - (1 - level)

    critical = brentq(excess, pointwise / 2, 2 * bonferroni, xtol=1e-9)
    return float(np.clip(critical, pointwise, bonferroni))


def _correlation(reader: Reader, t: Floats, uncertainty: Uncertainty) -> Floats:
    """Return the correlation of the points, or of enough of them to stand for the rest."""
    most = _MOST_POINTS
    if reader.needs_residuals(t).any():
        most = int(np.clip(2**25 // uncertainty.shape[0], _FEWEST_POINTS, most))
    points = reader.at(_thinned(t, most))
    # Taking the unseen parts as independent errs on the wide side.
    covariance = uncertainty.covariance(points.rows, points.on_residuals) + np.diag(points.unseen)
    variances = covariance.diagonal()
    kept = variances > 1e-20 * variances.max()
    return covariance[np.ix_(kept, kept)] / np.sqrt(np.outer(variances[kept], variances[kept]))


def _freedom(reader: Reader, t: Floats, uncertainty: Uncertainty) -> float:
    """Return the degrees of freedom: Satterthwaite's for a sandwich, and otherwise infinite.

    The largest standardised error tends to fall where the sandwich came out small.
    """
    if uncertainty.kind == "model":
        return np.inf
    points = reader.at(_thinned(t, _FEWEST_POINTS))
    variances = points.variances(uncertainty)
    squares = uncertainty.by_cluster(points.rows, points.on_residuals)[:, variances > 0] ** 2
    noise = np.mean(np.sum((squares / variances[variances > 0]) ** 2, axis=0)) / 3
    return min(1 / max(noise, 1e-9), uncertainty.degrees_of_freedom or np.inf)


def _directions(correlation: Floats, draws: int) -> tuple[int, Floats, Floats]:
    """Return the rank, and a histogram (sizes, shares) of the largest error at unit length."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-6
    roots, vectors = np.sqrt(values[kept]).astype(np.float32), vectors[:, kept].astype(np.float32)
    rng, largest = np.random.default_rng(0), np.empty(draws)
    for part in chunks(draws, len(vectors)):
        # Drawing at the points frees the answer from the signs of the vectors.
        normals = rng.standard_normal((part.stop - part.start, len(vectors)), np.float32) @ vectors
        lengths = np.linalg.norm(normals, axis=1)
        largest[part] = abs(normals * roots @ vectors.T).max(axis=1) / lengths
    bins = (500 * largest / largest.max()).astype(int)
    counts, totals = np.bincount(bins), np.bincount(bins, largest)
    return len(roots), totals[counts > 0] / counts[counts > 0], counts[counts > 0] / draws


def _thinned(t: Floats, most: int) -> Floats:
    t = np.unique(t, axis=0)
    return t[np.linspace(0, len(t) - 1, min(len(t), most)).round().astype(int)]
