"""A kernel's bandwidth: the range to search, and the selectors that estimate its error."""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.estimation.bandwidth import Search, plenty_of_edf, search
from mixedsmooth.estimation.kernel_problem import KernelProblem
from mixedsmooth.estimation.plug_in import error_constants
from mixedsmooth.smoothers.local_polynomial import distance_to_nearest

_RATIO = 1.25
_FINEST = 400  # windows across the data
_EBBS_POINTS = 40


def choose_bandwidth(problem: KernelProblem, select: str, pilot_edf: float) -> Search:
    """`pilot_edf` says roughly how wiggly the curve is. Raises `LinAlgError` if no h will do."""
    candidates = _candidates(problem)
    plenty = plenty_of_edf(pilot_edf, problem.parametric.to_fixed.shape[1])
    if select == "ebbs":
        return _empirical_bias(problem, candidates, plenty)
    if select == "plugin":
        return _plug_in(problem, candidates, pilot_edf)
    return search(select, candidates, problem.roughly, plenty, _between)


def _between(high: float, low: float) -> list[float]:
    return np.geomspace(high, low, 7)[1:-1].tolist()


def _quantiles(t: Floats, count: int) -> Floats:
    return np.quantile(t, (np.arange(count) + 0.5) / count, method="nearest")


def _candidates(problem: KernelProblem) -> list[float]:
    """From nearly one polynomial, down to where half the rows' windows would have to widen."""
    distinct, rank = problem.curve.distinct, max(2, problem.term.degree + 1)
    span = distinct[-1] - distinct[0]
    sparse = np.median(distance_to_nearest(distinct, _quantiles(problem.curve.own, 201), rank))
    count = np.log(2 * span / max(sparse, span / _FINEST)) / np.log(_RATIO)
    return (2 * span / problem.kernel.reach / _RATIO ** np.arange(np.ceil(count))).tolist()


def _empirical_bias(problem: KernelProblem, candidates: list[float], plenty: float) -> Search:
    """Ruppert (1997): the bias at h is how the fit changes with h, extrapolated to zero."""
    points = _quantiles(problem.curve.own, _EBBS_POINTS)
    tried, curves, variances = [], [], []
    for h in candidates:
        try:
            fit = problem.roughly(h)
        except np.linalg.LinAlgError:
            continue
        weights = fit.smoother.weights(points, 0)
        tried.append(h)
        curves.append(fit.partial_residuals @ weights)
        variances.append(np.mean(np.sum(weights * problem.covariance.times(weights), axis=0)))
        if fit.edf > plenty and len(tried) > 4:
            break
    if len(tried) < 4:
        raise np.linalg.LinAlgError("EBBS needs a fit at four bandwidths")

    # The bias has a power of h at the ends of the data, and perhaps a higher one inside.
    first = problem.term.degree + 1
    powers = np.array([0, first, 4 if problem.kernel.is_signed else first + 1])
    errors = []
    for place, h in enumerate(tried):
        start = min(max(place - 2, 0), len(tried) - 4)
        design = (np.array(tried[start : start + 4])[:, None] / h) ** powers
        terms = np.linalg.lstsq(design, np.array(curves[start : start + 4]), rcond=None)[0]
        errors.append(float(np.mean(terms[1:].sum(axis=0) ** 2) + variances[place]))
    # A very wide fit stops changing, and so seems unbiased. Take the first minimum from below.
    place = next(
        place
        for place in reversed(range(len(tried)))
        if errors[place] <= min(errors[max(place - 2, 0) : place + 3])
    )
    return Search("ebbs", dict(sorted(zip(tried, errors, strict=True))), tried[place])


def _plug_in(problem: KernelProblem, candidates: list[float], pilot_edf: float) -> Search:
    """The least asymptotic error of the ordinary smoother of the pseudo-observations."""
    kernel = problem.kernel
    # A first fit, on the rough side, takes out the slopes and the other rows of each cluster.
    first = problem.roughly(max(candidates[0] / (6 * pilot_edf + 2), candidates[-1]))
    bias, variance = error_constants(*problem.ordinary_data(first))
    bias, variance = bias * kernel.second_moment**2 / 4, variance * kernel.roughness
    best = (variance / (4 * bias)) ** 0.2 if bias else np.inf
    best = float(np.clip(best, candidates[-1], candidates[0]))
    return Search(
        "plugin", {h: bias * h**4 + variance / h for h in sorted([*candidates, best])}, best
    )
