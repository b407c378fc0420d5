"""How alike a subject's residuals are by their distance in time, beside what the model says."""

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.residuals import Residuals

_MOST_PAIRS = 100_000
_BINS = 12


def variogram(residuals: Residuals, subjects: Groups, times: Floats) -> pd.DataFrame:
    """Return, by bin, the mean `lag` and the `observed` and `fitted` half squared difference."""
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
