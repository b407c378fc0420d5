"""Standard errors from the observed information of a likelihood with its effects integrated out."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.approximate_likelihood import gradient_changes, parameter_changes
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.solver.penalised_map import PenalisedMap

_STEP = 1e-5  # of a difference, in η's unit
_NO_CURVATURE = (
    "The likelihood's curvature is not that of a maximum, so the standard errors take the "
    "variances as known, and may be too small. Simplify the random terms."
)


def observed_covariance(fit: PenalisedMap, working: WorkingModel) -> list[Floats]:
    """Return the coefficients' covariance with the parameters estimated, and then with them held.

    Both come from the likelihood's curvature in the coefficients and the parameters. The working
    model's covariance is a few percent out, and misses that a larger variance means larger
    coefficients. Either one is left out unless its curvature is that of a maximum.
    """
    information, border, corner = fit.sum(observed_information, working)
    size = len(information)
    information = information + fit.solution.penalty_times(np.eye(size))
    hessian = np.block([[information, -border], [-border.T, -corner]])
    # A parameter in which the likelihood is flat or convex, as at most bounds, is taken as known.
    is_free = np.append(np.ones(size, dtype=bool), corner.diagonal() < -0.1)
    covariances = []
    for kept in (is_free, np.arange(len(hessian)) < size):
        block = hessian[np.ix_(kept, kept)]
        with suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky((block + block.T) / 2)
            inverse_root = solve_triangular(root, np.eye(len(block)), lower=True)[:, :size]
            covariances.append(inverse_root.T @ inverse_root)
    if len(covariances) < 2:
        warnings.warn(_NO_CURVATURE, MixedSmoothWarning, stacklevel=2)
    return covariances


def exact_information(fit: PenalisedMap, working: WorkingModel) -> Floats:
    """Return the information about the coefficients, where it has a closed form."""
    return working.integral.information(fit.design)


def observed_information(fit: PenalisedMap, working: WorkingModel) -> tuple[Floats, Floats, Floats]:
    """Return the information about the coefficients, and then the `parameter_changes`."""
    engine: Any = working.engine
    working = replace(working, integral=engine.integral(working.eta))
    if engine.integrator.has_information:
        information = exact_information(fit, working)
    else:
        sizes = abs(fit.design).max(axis=0).toarray().ravel()
        steps = _STEP * engine.unit / np.maximum(sizes, 1e-100)
        changes = [gradient_changes(fit, working, move, 0.0)[0] for move in np.diag(steps)]
        information = -np.array(changes) / steps[:, None]
    changes_in_parameters = parameter_changes(fit, working, np.arange(len(engine.parameters)))
    engine.integrator.release()
    return information, *changes_in_parameters
