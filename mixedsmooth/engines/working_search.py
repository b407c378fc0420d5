"""The search on a working model for each λ that GCV, CV or a fixed edf sets, round by round.

Under a link the working model moves with λ, so the rounds need not settle. `_Scans` says when to
look for another minimum, and `_Visits` when the rounds have begun to go in a circle.
"""

from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.design import Design
from mixedsmooth.solver.descent import descend
from mixedsmooth.solver.line_search import Line, SmoothnessCriterion, rescan
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.system import Solution
from mixedsmooth.solver.validation import nearly_interpolates

_ROUNDS_WITH_SCANS, _ROUGH_ROUNDS, _MOST_LONG_MOVES = 20, 10, 7
_NEARLY_SETTLED = 0.02  # in degrees of freedom, and in the working parameters
_SAME_MINIMUM, _WOBBLE = 2.0, 0.005  # degrees of freedom
_CLOSED = 0.02  # of a round's move: this near an earlier round, a search is in a cycle
_FASTEST = 0.03  # the least share of a round's move that the next is trusted to make
_FAR = 30.0  # a move in the parameters after which the last scan says nothing
CYCLE = (
    "goes round between rougher and smoother curves, each best under another's working weights. "
    "The smoothest is kept"
)
_STALLED = "is too irregular here for its minimum to be found, as when one cluster is very large"


class WorkingSearch:
    """The state of that search, which `is_rough` at first if the working model is going to change.

    Attributes
    ----------
    free : the places of the penalties that `criterion` sets
    moved : how far the last round went, in degrees of freedom or in the engine's parameters
    doubt : why the weights may not be the criterion's minimum
    """

    def __init__(
        self,
        request: Request,
        design: Design,
        by_likelihood: Ints,
        is_rough: bool,
        is_resumed: bool,
    ) -> None:
        self._request, self._design, self._is_rough = request, design, is_rough
        self.free = np.setdiff1d(request.free(design), by_likelihood)
        self.criterion = request.criterion(design)
        self._scans, self._visits = _Scans(is_resumed, is_rough), _Visits()
        self._rounds_without_value = self._wobbles = 0
        self.moved = self._moved_before = np.inf
        self.doubt: str | None = None

    def step(self, start: Solution, round_: int) -> Solution:
        """Return the solution at better weights, which is `start` itself if none has moved."""
        trial = self._minimum(start, round_) if len(self.free) else start
        has_none = len(self.free) and trial is start and not self.has_value(start)
        self._rounds_without_value = self._rounds_without_value + 1 if has_none else 0
        trial = match_edf(trial, self._design, self._request)
        self._moved_before, self.moved = self.moved, edf_moved(start, trial)

        self._wobbles += self._moved_before < self.moved < _WOBBLE and self._scans.are_over
        if self._wobbles > 1:  # the moves are tiny and have stopped shrinking
            self.hold(is_cycling=False)
        if self._is_rough and len(self.free) and (cycle := self._visits.cycle_with(trial)):
            self.hold(is_cycling=np.ptp([edf for edf, _ in cycle], axis=0).max() > _SAME_MINIMUM)
            return trial.at(min(cycle, key=lambda visit: visit.edf.sum()).log_weights)
        return trial

    def _minimum(self, start: Solution, round_: int) -> Solution:
        if self._scans.is_due(self.moved):
            start = self._scans.take(start, self.free, self.criterion, round_)
        is_rough = self._is_rough and round_ < _ROUGH_ROUNDS
        best, is_minimum = descend(start, self.free, self.criterion, is_rough)
        # Next to interpolation the criterion ends at a wall, which has a warning of its own.
        self.doubt = None if is_minimum or nearly_interpolates(best) else _STALLED
        return best

    def hold(self, is_cycling: bool | None = None) -> None:
        """Leave every weight where it is. By default it `is_cycling` if its last move was long."""
        is_cycling = self.moved > _SAME_MINIMUM if is_cycling is None else is_cycling
        self.free, self.doubt = self.free[:0], CYCLE if is_cycling else self.doubt

    @property
    def is_lost(self) -> bool:
        """Whether the criterion has had no value for several rounds."""
        return self._rounds_without_value > 2

    def allow_for(self, shift: float, round_: int) -> None:
        """Count a move in the engine's parameters, and start the scans again if it was far."""
        self.moved = max(self.moved, shift)
        if shift >= _FAR and round_ <= _ROUNDS_WITH_SCANS:
            self._scans.start_again()

    def has_settled(self, tolerance: float) -> bool:
        """Say whether the scans are over, and the next round would move less than `tolerance`."""
        moved, before = self.moved, self._moved_before
        is_slowing = self._is_rough and moved < before < _NEARLY_SETTLED
        ahead = moved * max(moved / before, _FASTEST) if is_slowing else moved
        return (self._scans.are_over or not len(self.free)) and ahead < tolerance

    def has_value(self, solution: Solution) -> bool:
        """Say whether the criterion is finite. That is taken on trust, far from interpolation."""
        is_far = map_of(solution).n_clusters > 5 * solution.system.n_mean
        return is_far or self.criterion(solution) < np.inf


class _Scans:
    """The scans of a grid: one at the start, unless the search `is_resumed`, and one near the end.

    If the last moves λ, it is due again.
    """

    def __init__(self, is_resumed: bool, is_rough: bool) -> None:
        self._has_begun, self._is_rough, self.are_over = is_resumed, is_rough, False
        self._left: list[Floats] = []  # the edf at each minimum from which a scan has jumped

    def start_again(self) -> None:
        """Make the first scan due."""
        self._has_begun = self.are_over = False

    def is_due(self, moved: float) -> bool:
        """Say whether to scan, after a round that `moved` so far."""
        return not self._has_begun or (moved < _NEARLY_SETTLED and not self.are_over)

    def take(
        self, start: Solution, free: Ints, criterion: SmoothnessCriterion, round_: int
    ) -> Solution:
        """Return the solution at the best point of the grid, or `start` if none is better."""
        best = rescan(start, free, criterion, criterion.margin(start) if self._has_begun else 0.0)
        # Two minima can each be the better one under the other's working weights.
        if any(np.abs(best.penalised_edf - edf).max() < _SAME_MINIMUM for edf in self._left):
            best = start
        has_jumped = best is not start and round_ < _ROUNDS_WITH_SCANS
        if has_jumped and self._has_begun and self._is_rough:
            self._left.append(start.penalised_edf)
        self._has_begun, self.are_over = True, self._has_begun and not has_jumped
        return best


class _Visit(NamedTuple):
    """Where one round ended."""

    edf: Floats
    log_weights: Floats


class _Visits:
    """The rounds so far."""

    def __init__(self) -> None:
        self._visits: list[_Visit] = []
        self._long_moves = 0

    def cycle_with(self, latest: Solution) -> list[_Visit]:
        """Add a round, and return those of a cycle if it has come back or never slows down."""
        gaps = [np.abs(latest.penalised_edf - visit.edf).max() for visit in self._visits]
        self._visits.append(_Visit(latest.penalised_edf, latest.log_weights))
        if len(gaps) < 2 or gaps[-1] < _NEARLY_SETTLED:
            return []
        self._long_moves += gaps[-1] > _SAME_MINIMUM
        if min(gaps) < _CLOSED * gaps[-1]:
            return self._visits[int(np.argmin(gaps)) + 1 :]
        return self._visits[2:] if self._long_moves >= _MOST_LONG_MOVES else []


def match_edf(solution: Solution, design: Design, request: Request) -> Solution:
    """Give each curve whose edf is fixed the λ for that edf, in one sweep over the curves."""
    for index, part in enumerate(design.penalised):
        if (edf := request.edf.get(part.label)) is not None:
            least, line = design.fixed.unpenalised_edf(part.curve), Line(solution, index)
            position = line.with_edf(edf - least) if 0 <= edf - least < part.basis.size else None
            if position is None:
                raise InputError(
                    f"{part.label} cannot have edf={edf:g}. It must be at least {least}, "
                    f"and below what its {part.basis.order + part.basis.size} knots and the other "
                    f"terms allow, which is at most {least + part.basis.size}. Knots in tight "
                    "clumps allow less in floating point, the more so the higher the order."
                )
            solution = line.at(position)
    return solution


def edf_moved(before: Solution, after: Solution) -> float:
    """Return the largest change in any penalty's degrees of freedom."""
    if before is after:
        return 0.0
    return float(np.max(np.abs(before.penalised_edf - after.penalised_edf), initial=0.0))
