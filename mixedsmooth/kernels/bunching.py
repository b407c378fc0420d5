"""The variance of a kernel curve between bunches of visits, which no criterion on the rows sees.

Where most rows lie at a few scheduled times, any bandwidth narrower than their spacing fits each
bunch by itself, and predicts the rows equally well. Between the bunches such a curve rests on a few
stray rows, and is spiky. Its variance along t then has peaks that a smooth design would not give.
"""

import numpy as np

from mixedsmooth.kernels.profile import Profile
from mixedsmooth.solver.validation import per_row

_POINTS = 200
_CORE = 0.05  # the share of the rows at each end, whose stretch of t is left out
# The variance over what it would be without its peaks. Exact schedules give less than the first,
# and chance adds less than the second over the root of the rows for each edf.
_SPIKY, _BY_CHANCE = 1.8, 3.0


def is_spiky(fit: Profile) -> bool:
    """Say whether the peaks hold much of the curves' variance."""
    variance, without_peaks = _variances(fit)
    return (
        variance
        > (_SPIKY + _BY_CHANCE * np.sqrt(fit.edf_of_curves.sum() / fit.rank)) * without_peaks
    )


def variance_in_peaks(fit: Profile) -> float:
    """Return the peaks' mean variance along t, in the units of CV and GCV."""
    variance, without_peaks = _variances(fit)
    return per_row(fit, fit.rank * (variance - without_peaks))


def _variances(fit: Profile) -> tuple[float, float]:
    """Return the curves' variance at evenly spaced t, over a row's, with and without its peaks."""
    joint, totals = fit.smoother.joint, np.zeros(2)
    support, precisions = joint.moments.support, joint.moments.precisions
    for which, multiplier in enumerate(support.multipliers.T):
        low, high = np.quantile(support.t[multiplier != 0], [_CORE, 1 - _CORE])
        variances = fit.smoother.rough_variances(np.linspace(low, high, _POINTS), which)
        from_left, from_right = (np.minimum.accumulate(variances[::way])[::way] for way in (1, -1))
        floor = np.maximum(from_left, from_right)
        totals += np.mean(precisions * multiplier**2) * np.array([variances.mean(), floor.mean()])
    return float(totals[0]), float(totals[1])
