"""The error that estimating λ adds to the coefficients (Wood, Pya and Säfken 2016, JASA)."""

from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.symmetric import inverse_root
from mixedsmooth.solver.reml import Likelihood

SMOOTHING_ERROR = "smoothing_error=True"
_NEARLY_STRAIGHT = 7.0  # above the log weight at which a spline has one degree of freedom


def smoothing_error_root(fit: Any) -> Floats:
    """Return a root of JΣJ', where J is the coefficients' derivative in the estimated log λ.

    Σ comes from the likelihood of the working model, with Ṽ held. As λ grows, J vanishes and Σ
    grows, and their product has a limit. So a curve that was fitted straight gets a wider band too.
    """
    has_bandwidth = any(curve.term.has_bandwidth for curve in fit.design.fixed.curves)
    if has_bandwidth or not fit.map.is_symmetric:
        raise InputError(
            "smoothing_error is for the λ of s() or te(), in a fit with no bandwidth, QIF or "
            "measurement error. Leave it out."
        )
    free = fit.request.free(fit.design)
    if not len(free):
        return np.empty((fit.design.size, 0))
    solution = fit.solution
    log_weights = solution.log_weights.copy()
    largest = solution.equations.ranges.stiff + _NEARLY_STRAIGHT
    log_weights[free] = np.minimum(log_weights, largest)[free]
    solution = solution.at(log_weights)
    _, information, curvature = Likelihood(solution, None).with_weights(None)
    root = inverse_root((information + curvature)[np.ix_(free, free)] / 2)
    return solution.bread(solution.each_penalty_times(solution.mean_coefficients)[:, free]) @ root
