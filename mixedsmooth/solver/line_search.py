"""Searches along one penalty's log weight, with the covariance held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import brentq

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.solver.penalty import Penalty
from mixedsmooth.solver.system import Solution, System

STRAIGHT = 12.0  # this far above `stiff`, a spline has under 1e-5 degrees of freedom
_NEARLY_STRAIGHT = 4.0
_REACH = 27.0  # how far below a solution's log weight its `Spectrum` keeps enough digits
_LARGE_BLOCK, _MOST_LINES = 120, 20
_FOR_A_STRETCH = 1e4  # margins, about what the hyperprior charges for a rough stretch
_DOUBT = 4.0  # by how much a guide may be out, in the units of a deviance
LIKELIHOOD_MARGIN = 1e-3  # by which a point of a grid must beat the optimum in hand


# From a solution, a penalty's place and some log weights, to a criterion at each of those.
Along: TypeAlias = Callable[[Solution, int, Floats], Floats]


class Slopes(NamedTuple):
    """A gradient in the log weights, and their Hessian with the gradient added to its diagonal.

    That is the Hessian in the splines' variances, as multiples of the present ones.
    """

    gradient: Floats
    hessian: Floats


class SmoothnessCriterion(ABC):
    """What judges a solution with its covariance held. Less is better.

    It cannot gain from degrees of freedom whose mean square is under `tempting_power` times the
    noise. REML pays about 4.4 for each, and an estimate of the prediction error 2.
    """

    has_spectral_form, tempting_power = False, 2.5

    @abstractmethod
    def __call__(self, solution: Solution) -> float:
        """Return its value, which may be infinite."""

    def along(self, solution: Solution, index: int, positions: Floats) -> Floats:
        """Return its values at other log weights of one penalty, if it `has_spectral_form`."""
        raise TypeError(f"{type(self).__name__} needs a solution for every weight")

    def guide(self, solution: Solution) -> Along | None:
        """Return a cheap stand-in for `along`, in the units of a deviance, if one is close."""
        return None

    def margin(self, solution: Solution) -> float:
        """Return the amount by which a point of a grid must beat `solution` to take its place."""
        return LIKELIHOOD_MARGIN

    def is_hopeless(self, value: float, least: float) -> bool:
        """Say whether a scan to rougher curves may end at `value`, after the `least` so far."""
        return False

    @abstractmethod
    def derivatives(self, solution: Solution) -> tuple[float, Slopes]:
        """Return a value that rises with it, in the units of a deviance, and its derivatives."""


def rescan(
    solution: Solution,
    indices: Ints,
    criterion: SmoothnessCriterion,
    margin: float,
    only_lower: bool = False,
) -> Solution:
    """Move each of `indices` to the best point of a grid. Return `solution` if none moves.

    Where the criterion has a spectral form, all the scans start from one solution.
    """
    system = solution.system
    for _, places in system.tied:
        # Tied weights move as one, and only while they are equal. Newton's method parts them.
        tied = np.arange(places.start, places.stop)
        if len(set(solution.log_weights[places])) == 1 and np.isin(tied, indices).all():
            line: Line = TiedLine(solution, places)
            position, gain = line.scan(partial(line.values, criterion), only_lower)
            solution = line.at(position) if gain > margin else solution
        indices = np.setdiff1d(indices, tied)
    in_turn = list(indices)
    spectral = [k for k in indices if _suits_spectrum(system, system.penalties[k])]
    if criterion.has_spectral_form and spectral:
        with suppress(np.linalg.LinAlgError):
            solution = _scan_together(solution, spectral, criterion, margin, only_lower)
            in_turn = [index for index in indices if index not in spectral]
    for index in in_turn:
        line = Line(solution, index)
        values_at = partial(line.values, criterion)
        if system.holds_block(system.penalties[index]) and (guide := criterion.guide(solution)):
            values_at = partial(line.guided, criterion, guide)
        position, gain = line.scan(values_at, only_lower)
        solution = line.at(position) if gain > margin else solution
    return solution


def roughen_stretches(
    solution: Solution, indices: Ints, criterion: SmoothnessCriterion
) -> Solution:
    """Lower the weights of each of a basis's `suspects` in turn, where that gains a good deal."""
    best = solution
    for basis, places in solution.system.tied:
        for part in (
            basis.suspects if np.isin(range(places.start, places.stop), indices).all() else ()
        ):
            line = TiedLine(best, slice(places.start + part.start, places.start + part.stop))
            position, gain = line.scan(partial(line.values, criterion), only_lower=True)
            best = line.at(position) if gain > _FOR_A_STRETCH * criterion.margin(best) else best
    return best


def near_misses(
    solution: Solution, indices: Ints, criterion: SmoothnessCriterion, within: float
) -> list[Floats]:
    """Return the log weights of the best few fits with one much rougher curve, `within` of this."""
    here, misses = criterion(solution), []
    untied = [index for index in indices if not solution.system.penalties[index].is_tied]
    for index in untied if len(untied) <= _MOST_LINES else ():
        line = Line(solution, index)
        with suppress(np.linalg.LinAlgError):
            rougher = line.at(line.well_below)
            misses.append((criterion(rougher) - here, rougher.log_weights))
    misses.sort(key=lambda miss: miss[0])
    return [log_weights for excess, log_weights in misses[:2] if excess < within]


def _suits_spectrum(system: System, penalty: Penalty) -> bool:
    """Say whether a spectrum is cheaper than a factor at each point of a grid."""
    is_most = penalty.basis.size > max(0.75 * system.pattern.size, _LARGE_BLOCK)
    return system.holds_block(penalty) and not is_most


def _scan_together(
    solution: Solution,
    indices: list[int],
    criterion: SmoothnessCriterion,
    margin: float,
    only_lower: bool,
) -> Solution:
    """Take every scan's move or, if they clash, the best. Raises `LinAlgError` if that is none."""
    # At an infinite weight C⁻¹ has no digits left of the data.
    highest = solution.equations.ranges.stiff + _NEARLY_STRAIGHT
    log_weights = solution.log_weights.copy()
    log_weights[indices] = np.minimum(log_weights, highest)[indices]
    near, lines = solution.at(log_weights), [Line(solution, index) for index in indices]
    scans = [
        line.scan(partial(line.spectral, criterion.along, near), only_lower, 3) for line in lines
    ]
    positions, gains = np.transpose(scans)
    if not (is_moved := gains > margin).any():
        return solution
    here, best = criterion(solution), int(np.argmax(gains))
    if is_moved.sum() > 1:
        log_weights = solution.log_weights.copy()
        log_weights[np.array(indices)[is_moved]] = positions[is_moved]
        with suppress(np.linalg.LinAlgError):
            if criterion(together := solution.at(log_weights)) < here - max(
                margin, gains[best] / 2
            ):
                return together
    if criterion(alone := lines[best].at(positions[best])) < here - margin:
        return alone
    raise np.linalg.LinAlgError("the spectrum has lost its digits")


class Line:
    """The solutions as the log weight of the penalty at `index` varies and the others are held."""

    def __init__(self, solution: Solution, index: int) -> None:
        self._solution, self._index = solution, index
        self.position = float(solution.log_weights[index])
        self._stiff, self._slack, self._floor = (at[index] for at in solution.equations.ranges)
        # One step multiplies the degrees of freedom by about 1.6.
        self._stride = float(solution.system.penalties[index].basis.roughness_order)

    def at(self, position: float) -> Solution:
        """Return the solution at that log weight."""
        log_weights: Floats = self._solution.log_weights.copy()
        log_weights[self._index] = position
        return self._solution.at(log_weights)

    @property
    def well_below(self) -> float:
        """The log weight that gives the curve over twice its present degrees of freedom."""
        return min(self.position, self._stiff) - 2 * self._stride

    def scan(
        self, values_at: Callable[[Floats], Iterator[float]], only_lower: bool, points: int = 1
    ) -> tuple[float, float]:
        """Return the best point of a grid, and by how much it beats the present one.

        The grid has that many `points` to a stride, and passes `slack` only while the values fall.
        """
        top = self._stiff + 2
        if only_lower:
            top = min(top, self.position - self._stride)
        grid = np.arange(top, self._floor, -self._stride / points)
        if not only_lower and self.position < np.inf:
            grid = np.append(np.inf, grid)
        values = values_at(np.append(self.position, grid))
        here = next(values)
        best, least = self.position, np.inf
        for position, value in zip(grid, values, strict=True):
            if value < least:
                best, least = position, value
            elif position < self._slack:
                break
        return (best, here - least) if least < here else (self.position, 0.0)

    def values(self, criterion: SmoothnessCriterion, positions: Floats) -> Iterator[float]:
        """Yield the criterion at one position and then down a grid, from a solution at each."""
        yield self._value(criterion, positions[0])
        value = least = np.inf
        for position in positions[1:]:
            value = (
                np.inf if criterion.is_hopeless(value, least) else self._value(criterion, position)
            )
            least = min(least, value)
            yield value

    def _value(self, criterion: SmoothnessCriterion, position: float) -> float:
        try:
            return criterion(self.at(position))
        except np.linalg.LinAlgError:
            return np.inf

    def spectral(self, along: Along, near: Solution, positions: Floats) -> Iterator[float]:
        """Yield a criterion at each position, from the spectrum of `near` if that is in reach."""
        positions, index = np.minimum(positions, self._stiff + STRAIGHT), self._index
        is_near = np.abs(positions - near.log_weights[index]) <= _REACH
        values = np.full(len(positions), np.nan)
        if is_near.any():
            values[is_near] = along(near, index, positions[is_near])
        for place, position in enumerate(positions):
            if np.isnan(values[place]):
                other = Line(near, index).at(min(position, self._stiff + _NEARLY_STRAIGHT))
                is_new = np.isnan(values) & (np.abs(positions - other.log_weights[index]) <= _REACH)
                values[is_new] = along(other, index, positions[is_new])
            yield values[place]

    def guided(
        self, criterion: SmoothnessCriterion, guide: Along, positions: Floats
    ) -> Iterator[float]:
        """Do as `values` does, but yield infinity wherever the guide has no promising minimum."""
        grid = positions[1:]
        count = max(int(np.sum(grid > self._slack - 2 * self._stride)), 1)
        try:
            rough = np.array([*self.spectral(guide, self._solution, grid[:count])])
        except np.linalg.LinAlgError:
            rough = np.empty(0)
        if not len(rough) or np.argmin(rough) == count - 1:
            yield from self.values(criterion, positions)
            return
        sides = np.pad(rough, 1, constant_values=np.inf)
        is_promising = (rough <= np.minimum(sides[:-2], sides[2:])) & (rough < rough.min() + _DOUBT)
        # The minimum beside the present weight is Newton's method's to find.
        is_promising &= ~np.isclose(grid[:count], self.position, rtol=0, atol=self._stride)
        is_tried = np.concatenate([[is_promising.any()], is_promising, np.zeros(len(grid) - count)])
        for position, is_worth_it in zip(positions, is_tried, strict=True):
            yield self._value(criterion, position) if is_worth_it else np.inf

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


class TiedLine(Line):
    """The solutions as several penalties, which have one log weight, vary together."""

    def __init__(self, solution: Solution, indices: slice) -> None:
        super().__init__(solution, indices.start)
        ranges, self._indices = solution.equations.ranges, indices
        self._stiff, self._slack = (
            np.logaddexp.reduce(ranges.stiff[indices]),
            ranges.slack[indices].min(),
        )

    def at(self, position: float) -> Solution:
        log_weights: Floats = self._solution.log_weights.copy()
        log_weights[self._indices] = position
        return self._solution.at(log_weights)
