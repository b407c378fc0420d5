"""Choosing a bandwidth from a list by GCV or by leaving out clusters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.progress_bar import counted
from mixedsmooth.records import RecordedArguments
from mixedsmooth.solver import validation
from mixedsmooth.solver.deletion import Deletion
from mixedsmooth.solver.linear_map import LinearMap

_PATIENCE = 3  # bandwidths past the best one


def search_bandwidths(
    select: str,
    candidates: Sequence[float] | Floats,
    fit_at: Callable[[float], LinearMap],
    plenty: float,
    between: Callable[[float, float], Sequence[float]],
) -> "BandwidthSearch":
    """Try the `candidates`, which descend, and then those `between` the best one's neighbours.

    The descent stops early once the criterion is rising and the edf is above `plenty`. Raises
    `LinAlgError` if the criterion has no value at any candidate.
    """
    values: dict[float, float] = {}
    wider: Floats | None = None
    before_best = None
    for h in counted(candidates, len(candidates), "Choosing a bandwidth"):
        previous = wider
        values[h], edf, wider = _score(select, fit_at, h, wider)
        since_best = len(values) - 1 - int(np.argmin(list(values.values())))
        before_best = before_best if since_best else previous
        if edf > plenty and since_best >= _PATIENCE:
            break
    if not np.isfinite(min(values.values())):
        raise np.linalg.LinAlgError(f"{select.upper()} has no value at any bandwidth")
    tried, place = list(values), int(np.argmin(list(values.values())))
    if 0 < place < len(tried) - 1:
        wider = before_best
        for h in between(tried[place - 1], tried[place + 1]):
            if not np.isclose(h, tried[place], rtol=1e-9, atol=0):
                values[h], _, wider = _score(select, fit_at, h, wider)
    return BandwidthSearch.least(select, values)


def _score(
    select: str, fit_at: Callable[[float], LinearMap], h: float, wider: Floats | None
) -> tuple[float, float, Floats | None]:
    """Return the criterion, the edf and the left-out residuals at bandwidth `h`.

    `wider` holds the left-out residuals of the last bandwidth.
    """
    try:
        fit = fit_at(h)
    except np.linalg.LinAlgError:
        return np.inf, 0.0, wider
    if select == "gcv":
        return validation.gcv(fit), fit.edf, None
    deletion = Deletion(fit)
    left_out, failed = deletion.residuals()
    failed = (failed | deletion.indispensable())[fit.covariance.clusters.codes]
    if failed.any():
        if wider is None:
            return np.inf, fit.edf, None
        # Without such a cluster its window would be empty, and a real refit would widen it.
        left_out = np.where(failed, wider, left_out)
    return validation.mean_square(fit, left_out), fit.edf, left_out


def plenty_of_edf(pilot_edf: float, other_edf: float) -> float:
    """Return the edf past which, with the criterion rising, no narrower bandwidth need be tried."""
    return other_edf + max(3 * pilot_edf, 15)


@dataclass(frozen=True)
class BandwidthSearch(RecordedArguments, kind="bandwidth search"):
    """A criterion's `values` by bandwidth, and the one chosen."""

    recorded = ("select", "values", "best")
    select: str
    values: dict[float, float]
    best: float

    @classmethod
    def least(cls, select: str, values: dict[float, float]) -> "BandwidthSearch":
        """Choose the bandwidth with the least value, and the widest of any that tie to rounding."""
        least = min(values.values())
        tie = least + 1e-10 * abs(least)
        return cls(select, dict(sorted(values.items())), max(h for h in values if values[h] <= tie))

    def without_best(self) -> "BandwidthSearch | None":
        """Choose again among the bandwidths wider than the best, or return None if none will do."""
        values = {h: value if h > self.best else np.inf for h, value in self.values.items()}
        return self.least(self.select, values) if np.isfinite(min(values.values())) else None

    @property
    def end(self) -> str | None:
        """The end of the range searched at which the best bandwidth lies, if it lies at either."""
        usable = [h for h, value in self.values.items() if np.isfinite(value)]
        return {min(usable): "smallest", max(usable): "largest"}.get(self.best)
