"""REML or ML estimates of the covariance parameters and some penalty weights, all together."""

from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.box import Box
from mixedsmooth.solver.line_search import SmoothnessCriterion, WeightRanges, rescan
from mixedsmooth.solver.newton import Minimum, minimise
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.system import Equations, Solution

LIKELIHOOD_MARGIN = 1e-3  # by which a point of a grid must beat the optimum in hand
_ZERO_VARIANCE = 1e-25


@dataclass(frozen=True)
class Maximum:
    likelihood: Likelihood
    converged: bool


class SplineVariances:
    """Working parameters for the `free` penalties of a solution, whose other weights are held.

    A penalty's parameter is log(1 + τ/τ₀), with τ the inverse of its weight and τ₀ the value
    that gives it about one degree of freedom. A straight line is then the bound at zero, which
    Newton's method reaches in a step, and not a point at infinity.
    """

    def __init__(self, start: Solution, free: Ints) -> None:
        self._held, self.free = start.log_weights, free
        self._knee, self._least, self.box = np.empty(0), np.empty(0), Box.empty()
        if len(free):
            ranges = WeightRanges(start.equations)
            self._knee = knee = ranges.stiff[free]
            self._least = np.maximum(np.exp(knee - start.equations.rigid[free]), _ZERO_VARIANCE)
            here = np.log1p(np.maximum(np.exp(knee - start.log_weights[free]) - self._least, 0.0))
            self.box = Box(here, np.zeros(len(free)), np.maximum(knee - ranges.floor[free], 1.0))

    def log_weights(self, position: Floats) -> Floats:
        """Return every penalty's log weight."""
        log_weights = self._held.copy()
        log_weights[self.free] = self._knee - np.log(np.expm1(position) + self._least)
        return log_weights

    def chain(self, position: Floats) -> Floats:
        """Return the derivative of each free log weight in its parameter."""
        return -np.exp(position) / (np.expm1(position) + self._least)

    def straight(self, position: Floats) -> Ints:
        """Return the places of the penalties whose λ is infinite."""
        return self.free[position <= _ZERO_VARIANCE]


class Objective:
    """The criterion as a function of one vector: covariance parameters, then the `free` splines."""

    def __init__(self, start: Solution, free: Ints, to_fixed: Sparse | None) -> None:
        self._system, self._to_fixed = start.system, to_fixed
        self._latest = start.equations
        box, self.splines = start.system.layout.marginal.box, SplineVariances(start, free)
        within = np.clip(start.equations.parameters, box.lower, box.upper)
        self.count, self.box = len(box), Box(within, box.lower, box.upper) + self.splines.box

    def __call__(self, position: Floats) -> "_Point":
        parameters, own = np.split(position, [self.count])
        if not np.array_equal(self._latest.parameters, parameters):
            self._latest.known_covariance = None  # a block for every cluster, seldom needed again
            self._latest = Equations(self._system, parameters)
        solution = Solution(self._latest, self.splines.log_weights(own))
        return _Point(self, Likelihood(solution, self._to_fixed), own)


class _Point:
    def __init__(self, objective: Objective, likelihood: Likelihood, position: Floats) -> None:
        splines, count = objective.splines, objective.count
        self.likelihood, self.value = likelihood, likelihood.value
        self.straight = splines.straight(position)
        self._used = np.append(np.arange(count), count + splines.free)
        self._chain = np.append(np.ones(count), splines.chain(position))

    def derivatives(self) -> tuple[Floats, Floats]:
        gradient, information, curvature = self.likelihood.derivatives
        hessian = (information + curvature)[np.ix_(self._used, self._used)]
        return self._chain * gradient[self._used], hessian * np.outer(self._chain, self._chain)


def noise_of(solution: Solution) -> float:
    """Changes in the criterion smaller than this may be rounding error."""
    return 1e-7 + 1e-12 * solution.system.n_rows


def quick_criterion(to_fixed: Sparse | None) -> SmoothnessCriterion:
    return lambda solution: Likelihood(solution, to_fixed).quick_value


def maximise(start: Solution, free: Ints, to_fixed: Sparse | None) -> Maximum:
    """From `start`, holding the weights that are not `free`. `to_fixed` as for `Likelihood`."""

    def climb(origin: Solution) -> Minimum[_Point]:
        objective = Objective(origin, free, to_fixed)
        return minimise(objective, objective.box, noise_of(origin))

    minimum = climb(start)
    for _ in range(3):
        try:
            origin = _better_start(minimum.point.likelihood, free, to_fixed)
            if origin is None or (rival := climb(origin)).point.value >= minimum.point.value:
                break
        except np.linalg.LinAlgError:  # the other start is not a valid covariance
            break
        minimum = rival
    likelihood = minimum.point.likelihood
    if len(minimum.point.straight):
        log_weights = likelihood.solution.log_weights.copy()
        log_weights[minimum.point.straight] = np.inf
        likelihood = Likelihood(Solution(likelihood.solution.equations, log_weights), to_fixed)
    return Maximum(likelihood, minimum.converged)


def _better_start(found: Likelihood, free: Ints, to_fixed: Sparse | None) -> Solution | None:
    """A point on another peak. A grid over each λ costs no pass, and each rival costs one."""
    solution, system = found.solution, found.system
    marginal, parameters = system.layout.marginal, solution.equations.parameters
    criterion = quick_criterion(to_fixed)
    spare = system.n_rows - (system.n_fixed if to_fixed is None else 0)
    # Another λ wants another scale. Where every variance can follow, that has a closed form.
    can_rescale = len(free) == len(system.penalties) and marginal.has_free_scale

    def profiled(other: Solution) -> float:
        squares = other.quick_squares
        # ML is unbounded as the curves approach interpolation.
        if to_fixed is not None and 2 * system.n_mean > spare and nearly_interpolates(other):
            return np.inf
        return criterion(other) - squares + spare * np.log(squares)

    moved = rescan(solution, free, profiled if can_rescale else criterion, LIKELIHOOD_MARGIN)
    if moved is not solution:
        return rescaled(moved, moved.quick_squares / spare, free) if can_rescale else moved
    for rival in marginal.rivals(parameters):
        moved = Solution(Equations(system, rival), solution.log_weights)
        if can_rescale and profiled(moved) < profiled(solution) - LIKELIHOOD_MARGIN:
            return rescaled(moved, moved.quick_squares / spare, free)
        if Likelihood(moved, to_fixed).value < found.value - LIKELIHOOD_MARGIN:
            return moved
    return None


def rescaled(solution: Solution, factor: float, indices: Ints) -> Solution:
    """Ṽ times `factor`, if its scale is free, and those weights over it: the same curves."""
    system, log_weights = solution.system, solution.log_weights.copy()
    if not factor > 0:  # an exact fit
        return solution
    parameters = system.layout.marginal.rescaled(solution.equations.parameters, factor)
    if parameters is None:
        return solution
    log_weights[indices] -= np.log(factor)
    try:
        return Solution(Equations(system, parameters), log_weights)
    except np.linalg.LinAlgError:
        return solution


def is_interpolating(edf: float, spare_rows: float) -> bool:
    return bool(edf > 0.8 * spare_rows)


def nearly_interpolates(solution: Solution) -> bool:
    spare = solution.system.n_rows - solution.system.n_fixed
    return is_interpolating(solution.penalised_edf.sum(), spare)


def onto_limits(solution: Solution, to_fixed: Sparse | None) -> Solution:
    """Make exact any variance that is zero, or correlation ±1, to within the criterion's noise."""
    system = solution.system
    for part, limit in list(system.layout.marginal.near_limits(solution.equations.parameters)):
        parameters = solution.equations.parameters.copy()
        parameters[part] = limit
        try:
            moved = Solution(Equations(system, parameters), solution.log_weights)
        except np.linalg.LinAlgError:
            continue
        loss = Likelihood(moved, to_fixed).value - Likelihood(solution, to_fixed).value
        if loss < 10 * noise_of(solution):
            solution = moved
    return solution


def is_identified(likelihood: Likelihood) -> bool:
    """Whether the data say something about every combination of the covariance parameters."""
    count = len(likelihood.system.layout.marginal.box)
    if not count:
        return True
    information = likelihood.derivatives[1][:count, :count]
    sizes = information.diagonal()
    if sizes.min() < 1e-14:
        return False
    return bool(np.linalg.eigvalsh(information / np.sqrt(np.outer(sizes, sizes)))[0] > 1e-9)
