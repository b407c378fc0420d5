"""The variance of a kernel curve between bunches of visits, which no criterion on the rows sees.

Where most rows lie at a few scheduled times, any bandwidth narrower than their spacing fits each
bunch by itself, and predicts the rows equally well. Between the bunches such a curve rests on a few
stray rows, and is spiky. Its variance along t then has peaks that a smooth design would not give.
"""

from typing import NamedTuple

import numpy as np

from mixedsmooth.kernels.profile import Profile
from mixedsmooth.solver.validation import per_row

_POINTS = 200
_CORE = 0.05  # the share of the rows at each end, whose stretch of t is left out
# The variance over what it would be without its peaks. Exact schedules give less than the first,
# and chance adds less than the second over the root of the rows for each edf.
_SPIKY, _BY_CHANCE = 1.8, 3.0
# One peak counts by itself at this height, with rows enough for each edf that it is not chance.
_TALL, _PLENTY = 15.0, 50


class _Peaks(NamedTuple):
    """The curves' mean variance over a row's, with and without its peaks, and the tallest peak."""

    variance: float
    without: float
    tallest: float


def is_spiky(fit: Profile) -> bool:
    """Say whether the peaks hold much of the curves' variance, or one of them is very tall."""
    peaks, rows_per_edf = _peaks(fit), fit.rank / fit.edf_of_curves.sum()
    if peaks.tallest > _TALL and rows_per_edf > _PLENTY:
        return True
    return bool(peaks.variance > (_SPIKY + _BY_CHANCE / np.sqrt(rows_per_edf)) * peaks.without)


def variance_in_peaks(fit: Profile) -> float:
    """Return the peaks' mean variance along t, in the units of CV and GCV."""
    peaks = _peaks(fit)
    return per_row(fit, fit.rank * (peaks.variance - peaks.without))


def _peaks(fit: Profile) -> _Peaks:
    """Compare the variance at evenly spaced t with the most that only falls and then rises."""
    joint, totals, tallest = fit.smoother.joint, np.zeros(2), 1.0
    support, precisions = joint.moments.support, joint.moments.precisions
    for which, multiplier in enumerate(support.multipliers.T):
        low, high = np.quantile(support.t[multiplier != 0], [_CORE, 1 - _CORE])
        variances = fit.smoother.rough_variances(np.linspace(low, high, _POINTS), which)
        from_left, from_right = (np.minimum.accumulate(variances[::way])[::way] for way in (1, -1))
        floor = np.maximum(from_left, from_right)
        totals += np.mean(precisions * multiplier**2) * np.array([variances.mean(), floor.mean()])
        tallest = max(tallest, np.max(variances / floor))
    return _Peaks(totals[0], totals[1], tallest)
