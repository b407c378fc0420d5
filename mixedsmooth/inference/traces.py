"""The degrees of freedom for variance, tr(HṼH'Ṽ⁻¹), of Hastie and Tibshirani (1990).

For a symmetric smoother of independent rows that is tr H².
"""

import numpy as np

from mixedsmooth.arrays import chunks
from mixedsmooth.solver.linear_map import LinearMap

_EXACT_UP_TO, _PROBES = 4_200, 512  # coefficients, and the probes that stand for more


def variance_trace(fit: LinearMap, n_fixed: int) -> float:
    """Return tr(AṼA' W'Ṽ⁻¹W), by the map's own means or else one column at a time.

    Past some thousands of nodes, a kernel's columns are taken many together, with random signs.
    They are then far apart along t, so that they hardly meet.
    """
    if (trace := fit.variance_trace()) is not None:
        return trace
    (count, size), covariance = fit.design.shape, fit.covariance
    probe_of = np.arange(size)
    if size - n_fixed > _EXACT_UP_TO:
        fit, probe_of[n_fixed:] = fit.for_variances(), n_fixed + np.arange(size - n_fixed) % _PROBES
    signs, trace = np.random.default_rng(0).choice([-1.0, 1.0], size), 0.0
    for part in chunks(probe_of.max() + 1, max(count, size)):
        probes = signs[:, None] * (probe_of[:, None] == np.arange(part.start, part.stop))
        scores = fit.design.T @ covariance.solve(fit.design @ probes)
        trace += np.vdot(fit.weights(probes), covariance.times(fit.weights(scores)))
    return float(trace)
