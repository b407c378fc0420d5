"""Searches along one penalty's log weight, with the covariance held."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.solver.system import Equations, Solution

SmoothnessCriterion: TypeAlias = Callable[[Solution], float]

_STRAIGHT = 12.0  # this far above `stiff`, a spline has under 1e-5 degrees of freedom
_STENCIL = 0.01
LIKELIHOOD_MARGIN = 1e-3  # by which a point of a grid must beat the optimum in hand


def rescan(
    solution: Solution,
    indices: Ints,
    criterion: SmoothnessCriterion,
    margin: float,
    only_lower: bool = False,
) -> Solution:
    """Apply `Line.scan` to each of `indices` in turn. Return `solution` itself if none moves."""
    for index in indices:
        line = Line(solution, index)
        solution = line.at(line.scan(criterion, margin, only_lower))
    return solution


def polish(solution: Solution, indices: Ints, criterion: SmoothnessCriterion) -> Solution:
    """Apply `Line.polish` to each of `indices` in turn."""
    for index in indices:
        line = Line(solution, index)
        solution = line.at(line.polish(criterion))
    return solution


class Line:
    """The solutions as the log weight of the penalty at `index` varies and the others are held."""

    def __init__(self, solution: Solution, index: int) -> None:
        self._solution, self._index, ranges = solution, index, WeightRanges(solution.equations)
        self.position = float(solution.log_weights[index])
        self._stiff, self._slack = ranges.stiff[index], ranges.slack[index]
        self._floor = ranges.floor[index]
        # One step multiplies the degrees of freedom by about 1.6.
        self._stride = float(solution.system.penalties[index].basis.roughness_order)

    def at(self, position: float) -> Solution:
        """Return the solution at that log weight."""
        if position == self.position:
            return self._solution
        log_weights: Floats = self._solution.log_weights.copy()
        log_weights[self._index] = position
        return Solution(self._solution.equations, log_weights)

    def scan(self, criterion: SmoothnessCriterion, margin: float, only_lower: bool) -> float:
        """Return the best point of a grid if it beats the present one by `margin`, or else that."""
        best, position = np.inf, self._stiff + 2
        if only_lower:
            best, position = self.position, min(position, self.position - self._stride)
        least = self._value(criterion, best)
        while position > self._floor:
            value = self._value(criterion, position)
            if value < least:
                best, least = position, value
            elif position < self._slack:
                break
            position -= self._stride
        return best if least < self._value(criterion, self.position) - margin else self.position

    def polish(self, criterion: SmoothnessCriterion) -> float:
        """Step towards the nearest minimum. Repeated calls converge on it quadratically."""
        position, top = self.position, self._stiff + _STRAIGHT
        value_at = partial(self._value, criterion)
        if position < top:
            below, here, above = (value_at(position + h * _STENCIL) for h in (-1, 0, 1))
            curvature = below - 2 * here + above if max(below, here, above) < np.inf else 0.0
            if abs(below - above) * _STENCIL < 0.4 * curvature:
                return position + (below - above) * _STENCIL / (2 * curvature)
        low = max(min(position, self._stiff + 2) - self._stride, self._floor)
        high = top if position > self._stiff else position + self._stride
        minimum = minimize_scalar(
            lambda x: min(value_at(x), 1e100), bounds=(low, high), options={"xatol": 0.02}
        )
        if position > self._stiff and value_at(np.inf) <= minimum.fun:
            return np.inf
        return float(minimum.x) if minimum.fun <= value_at(position) else position

    def with_edf(self, target: float) -> float | None:
        """Return the log weight at which the penalised part has `target` edf, if there is one."""
        if target <= 1e-9:
            return np.inf

        def excess(position: float) -> float:
            return self.at(position).penalised_edf[self._index] - target

        high = low = self._stiff - np.log(target) + 1
        try:
            while excess(high) > 0:
                high += 4
            while excess(low) < 0:
                high, low = low, low - 4
                if low < self._floor:
                    return None
            return float(brentq(excess, low, high, xtol=1e-10))
        except np.linalg.LinAlgError:
            return None

    def grid(self) -> list[float]:
        """Return log weights from as rough as matters to nearly straight, with the present one."""
        here = min(self.position, self._stiff + 2)
        low = max(min(here, self._stiff) - 5 * self._stride, min(self._slack, here - self._stride))
        step = self._stride / 3
        steps = np.arange(np.floor((low - here) / step), (self._stiff + 4 - here) / step)
        return sorted({*(here + step * steps), self.position})

    def _value(self, criterion: SmoothnessCriterion, position: float) -> float:
        try:
            return criterion(self.at(position))
        except np.linalg.LinAlgError:
            return np.inf


class WeightRanges:
    """Landmarks on each penalty's log weight.

    Attributes
    ----------
    stiff : the spline has at most one degree of freedom beyond its polynomials
    slack : the data outweigh the penalty on nearly every column
    floor : the smallest weight to consider
    """

    def __init__(self, equations: Equations) -> None:
        balance = [ratios[ratios > 0] for ratios in equations.balance]
        least = np.array([1e-9 * ratios.max() for ratios in balance])
        self.stiff = np.log(np.maximum(equations.limiting_edf, least))
        slack = np.log([0.01 * np.sort(ratios)[len(ratios) // 10] for ratios in balance])
        self.slack = np.minimum(slack, self.stiff - 4)
        self.floor = self.slack - 40
