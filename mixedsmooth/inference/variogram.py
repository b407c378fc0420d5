"""How alike a subject's residuals are by their distance apart, beside what the model says."""

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.data.columns import merge_close
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.residuals import Residuals

_MOST_PAIRS = 100_000
_BINS = 12
_MOST_LAGS, _MOST_NEIGHBOURS = 24, 500_000
_FARTHEST = 0.6  # of the greatest distance in a field, past which only its edges make pairs


def variogram(residuals: Residuals, subjects: Groups, positions: Floats) -> pd.DataFrame:
    """Return, by bin, the mean `lag` and the `observed` and `fitted` half squared difference.

    `positions` holds each row's time, or its coordinates.
    """
    pairs, lags, bins = _binned_pairs(subjects, positions)
    observed = np.diff(residuals.pearson[pairs])[:, 0] ** 2 / 2
    return _by_bin(bins, lags, observed, 1 - residuals.correlations(pairs))


def autocorrelations(residuals: Residuals, subjects: Groups, positions: Floats) -> pd.DataFrame:
    """Return the `observed` and `fitted` correlation at each short `lag`, or in bins of lags."""
    pairs, lags, bins = _by_steps(subjects, positions) or _binned_pairs(subjects, positions)
    square, fitted = np.mean(residuals.pearson**2), residuals.correlations(pairs)
    if len(subjects) == 1 and fitted.any() and square < 1:
        # The mean absorbs what all the rows share, which leaves their differences as they were.
        fitted = 1 - (1 - fitted) / square
    return _by_bin(bins, lags, residuals.pearson[pairs].prod(axis=1) / square, fitted)


def _by_bin(bins: Floats, lags: Floats, observed: Floats, fitted: Floats) -> pd.DataFrame:
    grouped = pd.DataFrame({"lag": lags, "observed": observed, "fitted": fitted}).groupby(bins)
    return grouped.mean().assign(pairs=grouped.size()).reset_index(drop=True)


def _binned_pairs(subjects: Groups, positions: Floats) -> tuple[Ints, Floats, Floats]:
    """Return pairs of a subject's rows, their distances and their bins."""
    points = positions.reshape(len(positions), -1)
    pairs = _pairs(subjects, points[:, 0])
    lags, shares = np.linalg.norm(np.diff(points[pairs], axis=1)[:, 0], axis=1), 1.0
    if points.shape[1] > 1:  # most pairs in a plane are far apart, but the near ones show the model
        is_near = lags <= max(_FARTHEST * lags.max(), np.median(lags))
        pairs, lags, shares = pairs[is_near], lags[is_near], 1.7
    unit = 10 ** np.floor(np.log10(np.maximum(lags, 1e-9 * (lags.max() or 1.0))))
    bins = (np.round(lags / unit, 1) * unit).astype(np.float32)  # so that near ties stay together
    if len(np.unique(bins)) > _BINS + 3:
        bins = np.searchsorted(np.quantile(bins, (np.arange(1, _BINS) / _BINS) ** shares), bins)
    return pairs, lags, bins


def _by_steps(subjects: Groups, times: Floats) -> tuple[Ints, Floats, Floats] | None:
    """Do as `_binned_pairs` does for the first few lags, if the times move in equal steps."""
    if times.ndim > 1:
        return None
    rows, _ = subjects.ordered(np.ones(len(times), dtype=bool), times)
    codes, times = subjects.codes[rows], merge_close(times)[rows]
    gaps = np.diff(times)[np.diff(codes) == 0]
    if not (len(gaps) and gaps.all()):
        return None
    step = gaps.min()
    if np.median(gaps) > 3 * step or np.abs(gaps / step - np.rint(gaps / step)).max() > 1e-6:
        return None
    stride, pairs = 1 + len(rows) * _MOST_LAGS // _MOST_NEIGHBOURS, []
    for offset in range(1, _MOST_LAGS + 1):
        first = np.flatnonzero(codes[offset:] == codes[:-offset])
        first = first[times[first + offset] - times[first] < (_MOST_LAGS + 0.5) * step]
        if stride > 1:
            first = first[np.random.default_rng(offset).random(len(first)) * stride < 1]
        pairs.append(np.column_stack([first, first + offset]))
    places = np.concatenate(pairs)
    steps = np.rint(np.diff(times[places])[:, 0] / step)
    return rows[places], steps * step, steps


def subjects_of(fit: Estimate) -> Groups | None:
    """Return the finest grouping with repeated rows; if crossed, the errors' or else the first."""
    model, finest = fit.model, None
    for groups in [fit.marginal.errors.groups, *(t.levels for t in model.random), model.clusters]:
        if groups.sizes.max() > 1 and (finest is None or groups.is_within(finest)):
            finest = groups
    return finest


def _pairs(subjects: Groups, times: Floats) -> Ints:
    """Return all pairs of a subject's rows, or a sample that represents near neighbours well."""
    rows, starts = subjects.ordered(np.ones(len(times), dtype=bool), times)
    later = np.repeat(starts[1:], np.diff(starts)) - np.arange(len(rows)) - 1
    if later.sum() <= _MOST_PAIRS:
        first = np.repeat(np.arange(len(rows)), later)
        steps = np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later) + 1
    else:
        rng = np.random.default_rng(0)
        first = rng.choice(np.flatnonzero(later), _MOST_PAIRS)
        steps = ((later[first] + 1.0) ** rng.random(_MOST_PAIRS)).astype(int)
    return rows[np.column_stack([first, first + steps])]
