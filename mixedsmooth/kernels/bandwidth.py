"""A kernel's bandwidth: the range to search, and the selectors that estimate its error."""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import core_span
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.bunching import is_spiky, variance_in_peaks
from mixedsmooth.kernels.local_polynomial import distance_to_nearest
from mixedsmooth.kernels.plug_in import error_constants
from mixedsmooth.kernels.problem import KernelProblem
from mixedsmooth.kernels.support import Support
from mixedsmooth.progress_bar import counted
from mixedsmooth.solver.bandwidth_search import BandwidthSearch, plenty_of_edf, search_bandwidths

_RATIO = 1.25
_FINEST = 400  # windows across the data
_EBBS_POINTS = 40
_NEIGHBOURS = 4  # bandwidths from which EBBS extrapolates


def choose_bandwidth(
    problem: KernelProblem, select: str, pilot_edf: float, what: str, remedy: str
) -> BandwidthSearch:
    """Choose h by the selector `select`.

    `pilot_edf` says roughly how wiggly the curves are. `what` and `remedy` word a refusal.
    """
    candidates = _candidates(problem)
    plenty = plenty_of_edf(pilot_edf, problem.parametric.slopes_to_fixed.shape[1])
    try:
        if select == "ebbs":
            return _ebbs(problem, candidates, plenty)
        if select == "plugin":
            return _plug_in(problem, candidates, pilot_edf)
        return search_bandwidths(select, candidates, problem.roughly, plenty, _between)
    except np.linalg.LinAlgError as error:
        raise InputError(f"Cannot choose a bandwidth for {what}: {error}. {remedy}.") from error


def without_spikes(problem: KernelProblem, search: BandwidthSearch) -> BandwidthSearch:
    """Widen the best h of CV or GCV if its curve is spiky between bunches of visits.

    Each h is then charged for the variance of the spikes. The criterion is nearly flat there, so
    the widest is taken that comes within the cost of one more edf of the least.
    """
    if not is_spiky(problem.roughly(search.best)):
        return search
    wider = {h: value for h, value in search.values.items() if h >= search.best and value < np.inf}
    values = {h: value + variance_in_peaks(problem.roughly(h)) for h, value in wider.items()}
    enough = min(values.values()) * (1 + 2 / len(problem.support.t))
    return replace(search, best=max(h for h, value in values.items() if value <= enough))


def _candidates(problem: KernelProblem) -> list[float]:
    """List bandwidths from nearly one polynomial down to where nearly every window must widen."""
    distinct, t = problem.support.distinct, problem.support.used_t
    span, needed = np.ptp(distinct), max(2, problem.term.degree + 1)
    distances = distance_to_nearest(distinct, _quantiles(t, 201), needed)
    narrowest = max(np.quantile(distances, 0.1), core_span(t) / _FINEST)
    count = np.log(2 * span / narrowest) / np.log(_RATIO)
    return (2 * span / problem.kernel.reach / _RATIO ** np.arange(np.ceil(count))).tolist()


def _between(high: float, low: float) -> list[float]:
    return np.geomspace(high, low, 7)[1:-1].tolist()


def _ebbs(problem: KernelProblem, candidates: list[float], plenty: float) -> BandwidthSearch:
    """Choose h by the empirical-bias method of Ruppert (1997, JASA).

    The bias at h is how the fit changes with h, extrapolated to zero. That estimate is noisy at a
    narrow h, and fades at a wide one, where the fit stops changing. So its own variance is taken
    from its square, which is then made to rise with h.
    """
    (points, multipliers), covariance = _typical_rows(problem.support), problem.covariance
    # The bias has a power of h at the ends of the data, and perhaps a higher one inside.
    first = problem.term.degree + 1
    powers = np.array([0, first, 4 if problem.kernel.is_signed else first + 1])
    tried: list[float] = []
    curves: list[Floats] = []
    recent: deque[Floats] = deque(maxlen=_NEIGHBOURS - 1)
    products = np.zeros((len(candidates),) * 2)  # mean covariances of the curves, near the diagonal
    for h in counted(candidates, len(candidates), "Choosing a bandwidth"):
        try:
            fit = problem.roughly(h)
        except np.linalg.LinAlgError:
            continue
        parts = [z * fit.smoother.weights(points, 0, k) for k, z in enumerate(multipliers.T)]
        weights, place = np.sum(parts, axis=0), len(tried)
        covaried = covariance.times(weights) / len(points)
        for back, other in enumerate([weights, *recent]):
            products[place, place - back] = products[place - back, place] = np.vdot(other, covaried)
        recent.appendleft(weights)
        tried.append(h)
        curves.append(fit.partial_residuals @ weights)
        if fit.edf > plenty and len(tried) > _NEIGHBOURS:
            break
    if len(tried) < _NEIGHBOURS:
        raise np.linalg.LinAlgError(f"EBBS needs a fit at {_NEIGHBOURS} bandwidths")

    squares = np.empty(len(tried))
    for place, h in enumerate(tried):
        start = min(max(place - 2, 0), len(tried) - _NEIGHBOURS)
        near = slice(start, start + _NEIGHBOURS)
        mix = np.linalg.pinv((np.array(tried[near])[:, None] / h) ** powers)[1:].sum(axis=0)
        squares[place] = np.mean((mix @ curves[near]) ** 2) - mix @ products[near, near] @ mix
    squares = np.maximum(isotonic_regression(squares, increasing=False).x, 0.0)
    errors = squares + products.diagonal()[: len(tried)]
    return BandwidthSearch.least("ebbs", dict(zip(tried, errors.tolist(), strict=True)))


def _typical_rows(support: Support) -> tuple[Floats, Floats]:
    """Return t and the multipliers of rows spread evenly through the data, whatever its order."""
    used = np.flatnonzero(support.multipliers.any(axis=1))
    ordered = used[np.lexsort([*support.multipliers[used].T, support.used_t])]
    rows = ordered[_quantiles(np.arange(len(used)), _EBBS_POINTS * support.count)]
    return support.t[rows], support.multipliers[rows]


def _plug_in(problem: KernelProblem, candidates: list[float], pilot_edf: float) -> BandwidthSearch:
    """Minimise the asymptotic error of the ordinary smoother of the pseudo-observations."""
    kernel = problem.kernel
    # A first fit, on the rough side, takes out the slopes and the other rows of each cluster.
    first = problem.roughly(max(candidates[0] / (6 * pilot_edf + 2), candidates[-1]))
    bias, variance = error_constants(*problem.ordinary_data(first))
    bias, variance = bias * kernel.second_moment**2 / 4, variance * kernel.roughness
    best = (variance / (4 * bias)) ** 0.2 if bias else np.inf
    best = float(np.clip(best, candidates[-1], candidates[0]))
    errors = {h: bias * h**4 + variance / h for h in sorted([*candidates, best])}
    return BandwidthSearch("plugin", errors, best)


def _quantiles(t: Floats, count: int) -> Floats:
    return np.quantile(t, (np.arange(count) + 0.5) / count, method="nearest")
