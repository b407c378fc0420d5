"""How alike a subject's residuals are by their distance in time, beside what the model says."""

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.residuals import Residuals

_MOST_PAIRS = 100_000
_BINS = 12


def subjects_of(fit: Estimate) -> Groups | None:
    """The finest grouping with repeated rows. Of crossed ones, that of the errors or the first."""
    model, found = fit.model, None
    series = fit.marginal.errors.groups
    for own in [series, *(own.levels for own in model.random), model.clusters]:
        if own.sizes.max() > 1 and (found is None or own.is_within(found)):
            found = own
    return found


def _pairs(subjects: Groups, times: Floats) -> Ints:
    """All of them, or a sample in which near neighbours are well represented."""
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


def variogram(residuals: Residuals, subjects: Groups, times: Floats) -> pd.DataFrame:
    """By bin: the mean `lag`, and the `observed` and `fitted` half squared difference."""
    pairs = _pairs(subjects, times)
    lags = np.diff(times[pairs])[:, 0]
    unit = 10 ** np.floor(np.log10(np.maximum(lags, 1e-9 * (lags.max() or 1.0))))
    bins = (np.round(lags / unit, 1) * unit).astype(np.float32)  # so that near ties stay together
    if len(np.unique(bins)) > _BINS + 3:
        bins = np.searchsorted(np.quantile(bins, np.arange(1, _BINS) / _BINS), bins)
    observed = np.diff(residuals.pearson[pairs])[:, 0] ** 2 / 2
    each = {"lag": lags, "observed": observed, "fitted": 1 - residuals.correlations(pairs)}
    grouped = pd.DataFrame(each).groupby(bins)
    return grouped.mean().assign(pairs=grouped.size()).reset_index(drop=True)
