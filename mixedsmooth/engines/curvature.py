"""Standard errors from the observed information of a likelihood with its effects integrated out."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.approximate_likelihood import gradient_changes, parameter_changes
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.system import Solution

_STEP = 1e-5  # of a difference, in η's unit


class ObservedMap(PenalisedMap):
    """The working model's linear map, except that its covariance is the likelihood's."""

    def __init__(self, solution: Solution, working: WorkingModel) -> None:
        super().__init__(solution)
        self._working = working

    @cached_property
    def _observed(self) -> list[Floats]:
        with one_thread():
            return observed_covariance(self, self._working)

    def special_covariance(self, kind: str) -> Floats | None:
        return self._observed[0] if kind == "model" and self._observed else None

    def _bread(self, matrix: Floats) -> Floats:
        return self._observed[-1] @ matrix if self._observed else super()._bread(matrix)


def observed_covariance(fit: PenalisedMap, working: WorkingModel) -> list[Floats]:
    """Return the coefficients' covariance with the parameters estimated, and then with them held.

    Both come from the likelihood's curvature in the coefficients and the parameters. The working
    model's covariance is a few percent out, and misses that a larger variance means larger
    coefficients. Either one is left out unless its curvature is that of a maximum.
    """
    engine: Any = working.engine
    working, size = replace(working, integral=engine.integral(working.eta)), fit.design.shape[1]
    if engine.integrator.has_information:
        information = fit.sum(_information, working)
    else:
        steps = (
            _STEP * engine.unit / np.maximum(abs(fit.design).max(axis=0).toarray().ravel(), 1e-100)
        )
        changes = [fit.sum(gradient_changes, working, move, 0.0)[0] for move in np.diag(steps)]
        information = -np.array(changes) / steps[:, None]
    information += fit.solution.penalty_times(np.eye(size))
    border, corner = parameter_changes(fit, working, np.arange(len(engine.parameters)))
    hessian = np.block([[information, -border], [-border.T, -corner]])
    # A parameter at its bound, or a flat one, is taken as known.
    is_free = np.append(np.ones(size, dtype=bool), corner.diagonal() < -0.1)
    covariances = []
    for kept in (is_free, np.arange(len(hessian)) < size):
        block = hessian[np.ix_(kept, kept)]
        with suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky((block + block.T) / 2)
            inverse_root = solve_triangular(root, np.eye(len(block)), lower=True)[:, :size]
            covariances.append(inverse_root.T @ inverse_root)
    return covariances


def _information(fit: PenalisedMap, working: WorkingModel) -> Floats:
    return working.integral.information(fit.design)
