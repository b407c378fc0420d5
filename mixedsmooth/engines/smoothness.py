"""The one search for λ, together with the engine's parameters, on one set of knots."""

from dataclasses import replace

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.engines.engine import Iterate
from mixedsmooth.engines.likelihood import maximise, onto_limits
from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.design import Design
from mixedsmooth.solver.descent import descend
from mixedsmooth.solver.line_search import Line, rescan
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.system import Solution
from mixedsmooth.solver.validation import nearly_interpolates

_MOST_ROUNDS = 100
_ROUNDS_WITH_SCANS = 20
_ROUGH_ROUNDS, _MOST_LONG_MOVES = 10, 7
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
_UNSETTLED = (
    f"the smoothness and the parameters were still changing after {_MOST_ROUNDS} rounds. "
    "Fix lam, or leave edf out and let select='reml' choose it"
)


def choose_smoothness(iterate: Iterate, request: Request, is_resumed: bool = False) -> Iterate:
    """Find every λ and the engine's parameters.

    The likelihood sets all that it can at once. By REML or ML that is everything, so the first
    round does the work and the second finds nothing left to move. Any λ that GCV, CV or a fixed
    edf sets is found on the working model, in turn with the rest. A search `is_resumed` if it
    starts from the answer on other knots.
    """
    design, engine = iterate.design, iterate.engine
    if engine.is_exact:
        return replace(iterate, solution=match_edf(iterate.solution, design, request))
    by_likelihood, to_fixed = engine.by_likelihood(request, design), request.to_fixed(design)
    search = _WorkingSearch(request, design, by_likelihood, not engine.is_linear, is_resumed)
    if iterate.doubt == CYCLE:
        search.hold(is_cycling=True)
    for round_ in range(_MOST_ROUNDS):
        if iterate.failure:
            break
        if round_ == engine.rounds_before_holding:
            search.hold(is_cycling=search.moved > _SAME_MINIMUM)
        # 1. With the working model held, move each λ that the likelihood does not set.
        trial = search.step(iterate.solution, round_)
        if search.is_lost:
            break
        if engine.has_likelihood and round_ > 0 and search.has_settled(engine.tolerance):
            iterate = _last_refit(iterate, trial)
            break
        # 2. Refit there, after a step in any parameters that have no likelihood, as in a GEE.
        iterate, shift = iterate.engine.update(iterate, trial, request)
        search.allow_for(shift, round_)
        # 3. Maximise the likelihood in the parameters and the other λ.
        if engine.has_likelihood and not iterate.failure:
            iterate = maximise(iterate, by_likelihood, to_fixed)
        elif search.has_settled(engine.tolerance):
            if iterate.slack and not iterate.failure:
                iterate = iterate.engine.refit(iterate, trial.log_weights)
            break
    else:
        iterate = replace(iterate, failure=iterate.failure or _UNSETTLED)
    is_judged = len(request.free(design)) > len(by_likelihood) and not iterate.failure
    if is_judged and not search.has_value(iterate.solution):
        failure = f"{request.select.upper()} has no minimum short of interpolating the data"
        if limits := iterate.working.layout.marginal.limits(iterate.working.parameters):
            failure = (
                f"{request.select.upper()} has no value at this covariance, which is all but "
                f"singular: {limits[0]} Use Independence(), or fix the correlation"
            )
        iterate = replace(iterate, failure=failure)
    iterate = iterate if iterate.heading is not None else onto_limits(iterate, to_fixed)
    return replace(iterate, doubt=search.doubt)


class _WorkingSearch:
    """The search on the working model for each λ that a criterion or a fixed edf sets.

    A grid is scanned at the start, unless it `is_resumed`, and once the working model has nearly
    settled. If that scan moves λ, it is due again. The search `is_rough` at first if the working
    model is going to change. `free` places the penalties that `criterion` sets, and `doubt` says
    why their weights may not be its minimum.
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
        self._rounds_without_value = self._wobbles = self._long_moves = 0
        self.doubt: str | None = None
        self._visited: list[tuple[Floats, Floats]] = []  # each round's edf and log weights
        self._left: list[Floats] = []  # the edf at each minimum from which a scan has jumped
        self._scans, self.moved, self._last = int(is_resumed), np.inf, np.inf

    def step(self, start: Solution, round_: int) -> Solution:
        """Return the solution at better weights, which is `start` itself if none has moved."""
        trial = start
        is_scan_due = self._scans == 0 or (self._scans == 1 and self.moved < _NEARLY_SETTLED)
        if len(self.free) and is_scan_due:
            margin = self.criterion.margin(start) if self._scans else 0.0
            trial = rescan(start, self.free, self.criterion, margin)
            # Two minima can each be the better one under the other's working weights.
            if any(np.abs(trial.penalised_edf - edf).max() < _SAME_MINIMUM for edf in self._left):
                trial = start
            has_jumped = trial is not start and round_ < _ROUNDS_WITH_SCANS
            if has_jumped and self._scans and self._is_rough:
                self._left.append(start.penalised_edf)
            self._scans = 1 if has_jumped else self._scans + 1
        is_rough = self._is_rough and round_ < _ROUGH_ROUNDS
        trial, is_minimum = descend(trial, self.free, self.criterion, is_rough)
        if len(self.free):
            # Next to interpolation the criterion ends at a wall, which has a warning of its own.
            self.doubt = None if is_minimum or nearly_interpolates(trial) else _STALLED
        has_none = len(self.free) and trial is start and not self.has_value(start)
        self._rounds_without_value = self._rounds_without_value + 1 if has_none else 0
        trial = match_edf(trial, self._design, self._request)
        self._last, self.moved = self.moved, edf_moved(start, trial)
        self._wobbles += self._last < self.moved < _WOBBLE and self._scans == 2
        if self._wobbles > 1:  # the moves are tiny and have stopped shrinking
            self.hold(is_cycling=False)
        return self._out_of_cycle(trial) if self._is_rough and len(self.free) else trial

    def _out_of_cycle(self, trial: Solution) -> Solution:
        """Hold the smoothest weights of a cycle, if the search comes back or never slows down."""
        edf = trial.penalised_edf
        gaps = [np.abs(edf - earlier).max() for earlier, _ in self._visited]
        self._visited.append((edf, trial.log_weights))
        if len(gaps) < 2 or gaps[-1] < _NEARLY_SETTLED:
            return trial
        self._long_moves += gaps[-1] > _SAME_MINIMUM
        is_back = min(gaps) < _CLOSED * gaps[-1]
        if not is_back and self._long_moves < _MOST_LONG_MOVES:
            return trial
        cycle = self._visited[int(np.argmin(gaps)) + 1 if is_back else 2 :]
        self.hold(is_cycling=np.ptp([edf for edf, _ in cycle], axis=0).max() > _SAME_MINIMUM)
        return trial.at(min(cycle, key=lambda visit: visit[0].sum())[1])

    def hold(self, is_cycling: bool) -> None:
        """Leave every weight where it is. A cycle that matters `is_cycling`."""
        self.free, self.doubt = self.free[:0], CYCLE if is_cycling else self.doubt

    @property
    def is_lost(self) -> bool:
        """Whether the criterion has had no value for several rounds."""
        return self._rounds_without_value > 2

    def allow_for(self, shift: float, round_: int) -> None:
        """Count a move in the engine's parameters, and start the scans again if it was far."""
        self.moved = max(self.moved, shift)
        if shift >= _FAR and round_ <= _ROUNDS_WITH_SCANS:
            self._scans = 0

    def has_settled(self, tolerance: float) -> bool:
        """Say whether the scans are over, and the next round would move less than `tolerance`."""
        is_slowing = self._is_rough and self.moved < self._last < _NEARLY_SETTLED
        ahead = self.moved * max(self.moved / self._last, _FASTEST) if is_slowing else self.moved
        return (self._scans == 2 or not len(self.free)) and ahead < tolerance

    def has_value(self, solution: Solution) -> bool:
        """Say whether the criterion is finite. That is taken on trust, far from interpolation."""
        is_far = map_of(solution).n_clusters > 5 * solution.system.n_mean
        return is_far or self.criterion(solution) < np.inf


def _last_refit(iterate: Iterate, trial: Solution) -> Iterate:
    """Refit at weights that have moved too little to change the parameters or their information."""
    if trial is iterate.solution:
        return iterate
    refitted = iterate.engine.refit(iterate, trial.log_weights)
    return replace(refitted, information=iterate.information)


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
                    f"terms allow, which is at most {least + part.basis.size}."
                )
            solution = line.at(position)
    return solution


def edf_moved(before: Solution, after: Solution) -> float:
    """Return the largest change in any penalty's degrees of freedom."""
    if before is after:
        return 0.0
    return float(np.max(np.abs(before.penalised_edf - after.penalised_edf), initial=0.0))
