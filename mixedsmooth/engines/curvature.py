"""Standard errors from the observed information of a likelihood with its effects integrated out."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.system import Solution

_STEP = 1e-3  # of a difference, in a working parameter


class ObservedMap(PenalisedMap):
    """The working model's linear map, except that its covariance is the likelihood's."""

    def __init__(self, solution: Solution, working: WorkingModel) -> None:
        super().__init__(solution)
        self._working = working

    @cached_property
    def _observed(self) -> list[Floats]:
        with one_thread():
            return observed_covariance(self._working.engine, self._working.eta, self.solution)

    def special_covariance(self, kind: str) -> Floats | None:
        return self._observed[0] if kind == "model" and self._observed else None

    def _bread(self, matrix: Floats) -> Floats:
        return self._observed[-1] @ matrix if self._observed else super()._bread(matrix)


def observed_covariance(engine: Any, eta: Floats, solution: Solution) -> list[Floats]:
    """Return the coefficients' covariance with the parameters estimated, and then with them held.

    Both come from the likelihood's curvature in the coefficients and the parameters. The working
    model's covariance is a few percent out, and misses that a larger variance means larger
    coefficients. Either one is left out unless its curvature is that of a maximum.
    """
    system, parameters = solution.system, engine.parameters
    design, size = system.mean_design, system.n_mean
    centre = engine.integral(eta)[0]
    hessian = np.zeros((size + len(parameters),) * 2)
    columns = design.tocsc()
    for index in range(size):
        column = columns[:, [index]].toarray()[:, 0]
        step = 1e-5 * engine.unit / (np.abs(column).max() or 1.0)
        moved = engine.integral(eta + step * column)[0]
        hessian[:size, index] = design.T @ (centre.gradient - moved.gradient) / step
    for weight, penalty in zip(solution.weights, system.penalties, strict=True):
        hessian[penalty.columns, penalty.columns] += weight * penalty.matrix.toarray()

    def both_ways(direction: Floats) -> tuple[Floats, float]:
        """Return the Hessian's entries for a direction: with the coefficients, and with itself."""
        up = engine.with_parameters(parameters + _STEP * direction).integral(eta)[0]
        down = engine.with_parameters(parameters - _STEP * direction).integral(eta)[0]
        curvature = (2 * centre.value - up.value - down.value) / _STEP**2
        return design.T @ (down.gradient - up.gradient) / (2 * _STEP), curvature

    units, corner = np.eye(len(parameters)), hessian[size:, size:]
    for index, unit in enumerate(units):
        hessian[:size, size + index], corner[index, index] = both_ways(unit)
        hessian[size + index, :size] = hessian[:size, size + index]
        for other in range(index):
            shared = both_ways(unit + units[other])[1] - corner[index, index] - corner[other, other]
            corner[index, other] = corner[other, index] = shared / 2
    # A parameter at its bound, or a flat one, is taken as known.
    is_free = np.append(np.ones(size, dtype=bool), corner.diagonal() > 0.1)
    covariances = []
    for kept in (is_free, np.arange(len(hessian)) < size):
        block = hessian[np.ix_(kept, kept)]
        with suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky((block + block.T) / 2)
            inverse_root = solve_triangular(root, np.eye(len(block)), lower=True)[:, :size]
            covariances.append(inverse_root.T @ inverse_root)
    return covariances
