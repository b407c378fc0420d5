"""Standard errors from the observed information of a likelihood with its effects integrated out."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.engines.approximate_likelihood import gradient_changes, parameter_changes
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.sandwiches import SANDWICHES

_STEP = 1e-5  # of a difference, in η's unit
_NO_CURVATURE = (
    "The likelihood's curvature is not that of a maximum, so the standard errors take the "
    "variances as known, and may be too small. Simplify the random terms."
)


class ObservedCurvature:
    """The covariance of the coefficients and the parameters together, at a final working model.

    It comes from the likelihood's curvature in both. The working model's covariance is a few
    percent out, and misses that a larger variance means larger coefficients.
    """

    def __init__(self, working: WorkingModel) -> None:
        self._working = working
        self._hessian: Floats | None = None

    def __call__(self, fit: PenalisedMap, kind: str) -> Floats | None:
        """Return that kind of covariance, or None if the curvature is not that of a maximum."""
        engine: Any = self._working.engine
        size, hessian = fit.design.shape[1], self._hessian_for(fit)
        # A parameter in which the likelihood is flat or convex, as at most bounds, is taken as
        # known.
        is_free = np.append(np.ones(size, dtype=bool), hessian.diagonal()[size:] > 0.1)
        if kind != "model":  # a family has no score by cluster, and hardly moves the coefficients
            is_free[size + engine.count :] = False
        if (bread := _inverse(hessian, is_free)) is None:
            warnings.warn(_NO_CURVATURE, MixedSmoothWarning, stacklevel=2)
            bread = _inverse(hessian, np.arange(len(hessian)) < size)
        if bread is None or kind == "model":
            return bread
        meat = fit.sum(joint_meat, self._working, kind) * SANDWICHES[kind](fit).multiple
        return bread[:, : len(meat)] @ meat @ bread[: len(meat)]

    def _hessian_for(self, fit: PenalisedMap) -> Floats:
        if self._hessian is None:
            information, border, corner = fit.sum(observed_information, self._working)
            information = information + fit.solution.penalty_times(np.eye(len(information)))
            self._hessian = np.block([[information, -border], [-border.T, -corner]])
        return self._hessian


def _inverse(hessian: Floats, is_free: Bools) -> Floats | None:
    """Invert the free block, and leave zeros elsewhere. Return None unless it is definite."""
    places, inverse = np.ix_(is_free, is_free), np.zeros(hessian.shape)
    try:
        root = np.linalg.cholesky((hessian + hessian.T)[places] / 2)
    except np.linalg.LinAlgError:
        return None
    half = solve_triangular(root, np.eye(len(root)), lower=True)
    inverse[places] = half.T @ half
    return inverse


def joint_meat(fit: PenalisedMap, working: WorkingModel, kind: str) -> Floats:
    """Return Σ s_i s_i' for the clusters' scores in the coefficients and in the variances."""
    engine: Any = working.engine
    scores = fit.cluster_scores(SANDWICHES[kind](fit).residuals())
    if engine.count:
        by_row = engine.integral(working.eta).variance_scores()
        engine.integrator.release()
        scores = sparse.hstack([scores, fit.marginal.clusters.indicator() @ by_row], "csr")
    return (scores.T @ scores).toarray()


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
