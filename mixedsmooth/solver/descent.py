"""Newton's method in several log λ at once, with the covariance held."""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.solver.line_search import STRAIGHT, SmoothnessCriterion
from mixedsmooth.solver.newton import minimise
from mixedsmooth.solver.spline_variances import SplineVariances
from mixedsmooth.solver.system import Solution

_SMALL_GAIN, _SHORT_STEP = 0.02, 0.5
_FEW_STEPS, _MOST_STEPS = 12, 60


def descend(
    start: Solution, free: Ints, criterion: SmoothnessCriterion, is_rough: bool = False
) -> tuple[Solution, bool]:
    """Return the solution at the nearest minimum in the `free` weights, and whether it is one.

    A search that `is_rough` takes a short last step unchecked, as one that will be repeated can.
    """
    if not len(free):
        return start, True
    splines = SplineVariances(start, free, least=np.exp(-STRAIGHT))
    evaluate, noise = partial(_Point, criterion, start, splines), 1e-6 + 1e-9 * start.system.n_rows
    box = splines.box
    try:
        if is_rough:
            rough = minimise(evaluate, box, noise, _FEW_STEPS, _SMALL_GAIN)
            if np.abs(rough.ahead - rough.point.position).max() < _SHORT_STEP:
                return start.at(splines.with_limits(rough.ahead)), True
            box = replace(box, start=rough.point.position)
        best = minimise(evaluate, box, noise, _MOST_STEPS, takes_last_step=True)
    except np.linalg.LinAlgError:  # it has no value at the start
        return start, True
    end = best.ahead if best.is_short else best.point.position
    return best.point.solution.at(splines.with_limits(end)), best.to_come < _SMALL_GAIN


class _Point:
    """The criterion at one position, as `minimise` takes it."""

    def __init__(
        self,
        criterion: SmoothnessCriterion,
        start: Solution,
        splines: SplineVariances,
        position: Floats,
    ) -> None:
        self.position, self._splines = position, splines
        self.solution = start.at(splines.log_weights(position))
        self.value, self._slopes = criterion.derivatives(self.solution)
        cost, *self._of_prior = splines.hyperprior(position)
        self.value += cost
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("the criterion has no value")

    def derivatives(self) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian in the working parameters."""
        free, chain = self._splines.free, self._splines.chain(self.position)
        gradient = chain * self._slopes.gradient[free]
        hessian = self._slopes.hessian[np.ix_(free, free)] * np.outer(chain, chain)
        return gradient + self._of_prior[0], hessian + np.diag(gradient) + self._of_prior[1]
