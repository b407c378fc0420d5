"""Standard errors along a curve, and the multiple of them that covers all of it at once."""

import numpy as np

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.inference.multiplicity import maximum_of
from mixedsmooth.inference.points import Reader
from mixedsmooth.inference.reference import Reference, critical_values
from mixedsmooth.inference.uncertainty import Uncertainty

_MOST_POINTS = 1_000
_FEWEST_POINTS = 50
_MOST_WEIGHTS, _WITH_DF = 2**21, 25


def along_curve(
    reader: Reader, t: Floats, uncertainty: Uncertainty, reference: Reference
) -> tuple[Floats, Floats, Floats]:
    """Return the values, variances and df at `t`, in chunks that bound the memory."""
    values, variances, df = np.empty((3, len(t)))
    is_costly, (rows, size) = reader.needs_residuals(t), uncertainty.shape
    # A kernel's df cost several passes over the rows for each point, and change slowly along t.
    is_thinned = uncertainty.is_by_weights and t.ndim == 1 and rows * len(t) > _MOST_WEIGHTS
    has_df = np.isin(t, _thinned(t, _WITH_DF)) if is_thinned else np.ones(len(t), dtype=bool)
    for chosen, cost in ((~is_costly, size), (is_costly, max(rows, size))):
        for part in chunks(int(chosen.sum()), cost):
            places = np.flatnonzero(chosen)[part]
            points = reader.at(t[places])
            values[places] = points.values
            variances[places] = points.variances(uncertainty)
            if (some := has_df[places]).any():
                on_residuals = None if points.on_residuals is None else points.on_residuals[:, some]
                df[places[some]] = reference.of_each(points.rows[some], on_residuals)
    if is_thinned:
        known = np.flatnonzero(has_df)[np.argsort(t[has_df])]
        with np.errstate(divide="ignore"):
            df = 1 / np.interp(t, t[known], 1 / df[known])
    return values, variances, df


def simultaneous_critical_value(
    reader: Reader, t: Floats, uncertainty: Uncertainty, level: float, df: Floats
) -> float:
    """Return the `level` quantile of the largest standardised error over `t`.

    It is on the harmonic mean of the points' `df`, but is never below a pointwise critical value.
    """
    maximum = maximum_of(_covariance(reader, t, uncertainty), level)
    typical = 1 / np.mean(1 / df) if df.min() < np.inf else np.inf
    if maximum.count > 1 and uncertainty.kind != "model":
        typical = min(typical, _observed_df(reader, t, uncertainty))
    return max(maximum.critical_value(level, typical), float(critical_values(level, df.min())))


def _covariance(reader: Reader, t: Floats, uncertainty: Uncertainty) -> Floats:
    """Return the covariance of the points, or of enough of them to stand for the rest."""
    most = _MOST_POINTS
    if reader.needs_residuals(t).any():
        most = int(np.clip(2**25 // uncertainty.shape[0], _FEWEST_POINTS, most))
    points = reader.at(_thinned(t, most))
    # Taking the unseen parts as independent errs on the wide side.
    return uncertainty.covariance(points.rows, points.on_residuals) + np.diag(points.unseen)


def _observed_df(reader: Reader, t: Floats, uncertainty: Uncertainty) -> float:
    """Return a sandwich's degrees of freedom, from how unequal its clusters' parts came out.

    The largest standardised error tends to fall where the sandwich came out small.
    """
    points = reader.at(_thinned(t, _FEWEST_POINTS))
    variances = points.variances(uncertainty)
    squares = uncertainty.by_cluster(points.rows, points.on_residuals)[:, variances > 0] ** 2
    noise = np.mean(np.sum((squares / variances[variances > 0]) ** 2, axis=0)) / 3
    return 1 / max(noise, 1e-9)


def _thinned(t: Floats, most: int) -> Floats:
    t = np.unique(t, axis=0)
    return t[np.linspace(0, len(t) - 1, min(len(t), most)).round().astype(int)]
