"""Searches along one penalty's log weight, with the covariance held."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.solver.system import Equations, Solution

SmoothnessCriterion: TypeAlias = Callable[[Solution], float]

_STRAIGHT = 12.0  # this far above `stiff`, a spline has under 1e-5 degrees of freedom
_STENCIL = 0.01
LIKELIHOOD_MARGIN = 1e-3  # by which a point of a grid must beat the optimum in hand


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


class Line:
    """The solutions as one weight varies."""

    def __init__(self, solution: Solution, index: int) -> None:
        self._solution, self._index, ranges = solution, index, WeightRanges(solution.equations)
        self.position = float(solution.log_weights[index])
        self._stiff, self._slack = ranges.stiff[index], ranges.slack[index]
        self._floor = ranges.floor[index]
        # One step multiplies the degrees of freedom by about 1.6.
        self._stride = float(solution.system.penalties[index].basis.roughness_order)

    def at(self, position: float) -> Solution:
        if position == self.position:
            return self._solution
        log_weights: Floats = self._solution.log_weights.copy()
        log_weights[self._index] = position
        return Solution(self._solution.equations, log_weights)

    def _value(self, criterion: SmoothnessCriterion, position: float) -> float:
        try:
            return criterion(self.at(position))
        except np.linalg.LinAlgError:
            return np.inf

    def grid(self) -> list[float]:
        """From nearly straight to as rough as matters, through the present position."""
        here = min(self.position, self._stiff + 2)
        low = max(min(here, self._stiff) - 5 * self._stride, min(self._slack, here - self._stride))
        step = self._stride / 3
        steps = np.arange(np.floor((low - here) / step), (self._stiff + 4 - here) / step)
        return sorted({*(here + step * steps), self.position})

    def scan(self, criterion: SmoothnessCriterion, margin: float, only_lower: bool) -> float:
        """The best point of a grid, or the present one unless that beats it by `margin`."""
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
        """Move to the nearest minimum. Repeated calls converge on it quadratically."""
        position, top = self.position, self._stiff + _STRAIGHT
        if position < top:
            below, here, above = (
                self._value(criterion, position + h * _STENCIL) for h in (-1, 0, 1)
            )
            bend = below - 2 * here + above if max(below, here, above) < np.inf else 0.0
            if abs(below - above) * _STENCIL < 0.4 * bend:
                return position + (below - above) * _STENCIL / (2 * bend)
        low = max(min(position, self._stiff + 2) - self._stride, self._floor)
        high = top if position > self._stiff else position + self._stride
        found = minimize_scalar(
            lambda x: min(self._value(criterion, x), 1e100),
            bounds=(low, high),
            method="bounded",
            options={"xatol": 0.02},
        )
        if position > self._stiff and self._value(criterion, np.inf) <= found.fun:
            return np.inf
        return float(found.x) if found.fun <= self._value(criterion, position) else position

    def with_edf(self, target: float) -> float | None:
        """Where the penalised part has `target` degrees of freedom; None if it cannot."""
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


def rescan(
    solution: Solution,
    indices: Ints,
    criterion: SmoothnessCriterion,
    margin: float,
    only_lower: bool = False,
) -> Solution:
    """`Line.scan` for each of `indices` in turn. Returns `solution` itself if none moves."""
    for index in indices:
        line = Line(solution, index)
        solution = line.at(line.scan(criterion, margin, only_lower))
    return solution


def polish(solution: Solution, indices: Ints, criterion: SmoothnessCriterion) -> Solution:
    """`Line.polish` for each of `indices` in turn."""
    for index in indices:
        line = Line(solution, index)
        solution = line.at(line.polish(criterion))
    return solution
