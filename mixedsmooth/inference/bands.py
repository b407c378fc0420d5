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


def values_and_variances(reader: Reader, t: Floats, spread: Uncertainty) -> tuple[Floats, Floats]:
    values, variances = np.empty((2, len(t)))
    is_costly, (rows, size) = reader.needs_residuals(t), spread.shape
    for chosen, cost in ((~is_costly, size), (is_costly, max(rows, size))):
        for part in chunks(int(chosen.sum()), cost):
            places = np.flatnonzero(chosen)[part]
            points = reader.at(t[places])
            values[places] = points.values
            variances[places] = spread.variances(points.rows, points.on_residuals) + points.unseen
    return values, variances


def simultaneous_critical_value(
    reader: Reader, t: Floats, spread: Uncertainty, level: float
) -> float:
    """The `level` quantile of the largest standardised error over `t`.

    That error is a normal vector's length times a function of its direction. Seeded draws give the
    directions, and the length is integrated exactly.
    """
    correlation, pointwise = _correlation(reader, t, spread), spread.critical_value(level)
    if len(correlation) < 2:
        return pointwise
    freedom = _freedom(reader, t, spread)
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

    found = brentq(excess, pointwise / 2, 2 * bonferroni, xtol=1e-9)
    return float(np.clip(found, pointwise, bonferroni))


def _directions(correlation: Floats, draws: int) -> tuple[int, Floats, Floats]:
    """The rank, and a histogram of the largest error for a length of one."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-6
    roots, vectors = np.sqrt(values[kept]).astype(np.float32), vectors[:, kept].astype(np.float32)
    rng, largest = np.random.default_rng(0), np.empty(draws)
    for part in chunks(draws, len(vectors)):
        # Drawing at the points frees the answer from the signs of the vectors.
        normals = rng.standard_normal((part.stop - part.start, len(vectors)), np.float32) @ vectors
        largest[part] = abs(normals * roots @ vectors.T).max(axis=1) / np.linalg.norm(
            normals, axis=1
        )
    bins = (500 * largest / largest.max()).astype(int)
    counts = np.bincount(bins)
    return (
        len(roots),
        np.bincount(bins, largest)[counts > 0] / counts[counts > 0],
        counts[counts > 0] / draws,
    )


def _some(t: Floats, most: int) -> Floats:
    t = np.unique(t, axis=0)
    return t[np.linspace(0, len(t) - 1, min(len(t), most)).round().astype(int)]


def _freedom(reader: Reader, t: Floats, spread: Uncertainty) -> float:
    """Satterthwaite's, for a sandwich. The largest error tends to fall where it came out small."""
    if spread.kind == "model":
        return np.inf
    points = reader.at(_some(t, _FEWEST_POINTS))
    variances = spread.variances(points.rows, points.on_residuals) + points.unseen
    squares = spread.by_cluster(points.rows, points.on_residuals)[:, variances > 0] ** 2
    noise = np.mean(np.sum((squares / variances[variances > 0]) ** 2, axis=0)) / 3
    return min(1 / max(noise, 1e-9), spread.degrees_of_freedom or np.inf)


def _correlation(reader: Reader, t: Floats, spread: Uncertainty) -> Floats:
    """Between the points, or between enough of them to stand for the rest."""
    most = _MOST_POINTS
    if reader.needs_residuals(t).any():
        most = int(np.clip(2**25 // spread.shape[0], _FEWEST_POINTS, most))
    points = reader.at(_some(t, most))
    # Taking the unseen parts as independent errs on the wide side.
    covariance = spread.covariance(points.rows, points.on_residuals) + np.diag(points.unseen)
    variances = covariance.diagonal()
    kept = variances > 1e-20 * variances.max()
    return covariance[np.ix_(kept, kept)] / np.sqrt(np.outer(variances[kept], variances[kept]))
