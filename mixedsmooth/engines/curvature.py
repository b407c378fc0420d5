"""Standard errors from the observed information of a likelihood with its effects integrated out."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Bools, Floats, Sparse
from mixedsmooth.engines.approximate_likelihood import gradient_changes, parameter_changes
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.sandwiches import SANDWICHES

_STEP, _PART_STEP = 1e-5, 1e-4  # of a difference, in the unit of the mean's η or of a part's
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
        if (bread := self._bread(fit, kind)) is None or kind == "model":
            return bread
        meat = fit.sum(joint_meat, self._working, kind) * SANDWICHES[kind](fit).multiple
        return bread[:, : len(meat)] @ meat @ bread[: len(meat)]

    def changes(self, fit: PenalisedMap, errors: Floats, slopes: Floats) -> Floats | None:
        """Return the change in some estimates without each cluster, by one step of Newton's method.

        `errors` are the left-out residuals, and `slopes` has a line for each estimate.
        """
        if (bread := self._bread(fit, "jackknife")) is None:
            return None
        scores = _joint_scores(fit, self._working, errors)
        return -(scores @ (bread[: scores.shape[1]] @ slopes.T))

    def _bread(self, fit: PenalisedMap, kind: str) -> Floats | None:
        engine: Any = self._working.engine
        size, hessian = fit.design.shape[1], self._hessian_for(fit)
        # A parameter in which the likelihood is flat or convex, as at most bounds, is taken as
        # known.
        is_free = np.append(np.ones(size, dtype=bool), hessian.diagonal()[size:] > 0.1)
        is_inside = (engine.box.lower < engine.parameters) & (engine.parameters < engine.box.upper)
        is_free[size + engine.count :] &= is_inside[engine.count :]
        if kind != "model":
            is_free[size + _in_sandwich(engine) :] = False
        if (bread := _inverse(hessian, is_free)) is None:
            warnings.warn(_NO_CURVATURE, MixedSmoothWarning, stacklevel=2)
            bread = _inverse(hessian, np.arange(len(hessian)) < size)
        return bread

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
    """Return Σ s_i s_i' for the clusters' scores in the coefficients and in the parameters."""
    scores = _joint_scores(fit, working, SANDWICHES[kind](fit).residuals())
    return (scores.T @ scores).toarray()


def _joint_scores(fit: PenalisedMap, working: WorkingModel, errors: Floats) -> Sparse:
    engine: Any = working.engine
    scores = fit.cluster_scores(errors)
    if _in_sandwich(engine):
        by_row = engine.integral(working.eta).parameter_scores(not engine.family.is_orthogonal)
        engine.integrator.release()
        scores = sparse.hstack([scores, engine.marginal.clusters.indicator() @ by_row], "csr")
    return scores


def _in_sandwich(engine: Any) -> int:
    """Count the parameters whose errors reach a sandwich. An orthogonal family's hardly do."""
    return engine.count if engine.family.is_orthogonal else len(engine.parameters)


def exact_information(fit: PenalisedMap, working: WorkingModel) -> Floats:
    """Return the information about the coefficients, by differences where it has no closed form."""
    engine: Any = working.engine
    design, rows = fit.solution.system.plain_design, len(engine.model.outcome)
    information, is_known = np.zeros((design.shape[1],) * 2), np.zeros(design.shape[1], dtype=bool)
    if engine.integrator.has_information:
        information = working.integral.information(design)
        is_known = ~np.isin(np.arange(design.shape[1]), design.indices[design.indptr[rows] :])
    if is_known.all():
        return information
    sizes = abs(design).max(axis=0).toarray().ravel()
    is_mean = np.isin(np.arange(design.shape[1]), design.indices[: design.indptr[rows]])
    steps = np.where(is_mean, _STEP * engine.unit, _PART_STEP) / np.maximum(sizes, 1e-100)
    for column in np.flatnonzero(~is_known).tolist():
        move = steps[column] * np.eye(1, len(steps), column)[0]
        information[column] = -gradient_changes(fit, working, move, 0.0)[0] / steps[column]
        information[is_known, column] = information[column, is_known]
    return information


def observed_information(fit: PenalisedMap, working: WorkingModel) -> tuple[Floats, Floats, Floats]:
    """Return the information about the coefficients, and then the `parameter_changes`."""
    engine: Any = working.engine
    working = replace(working, integral=engine.integral(working.eta))
    information = exact_information(fit, working)
    changes_in_parameters = parameter_changes(fit, working, np.arange(len(engine.parameters)))
    engine.integrator.release()
    return information, *changes_in_parameters
