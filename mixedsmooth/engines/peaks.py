"""The search for other peaks of a Gaussian likelihood, which a climb would not find.

A spatial range is scanned once holding the variogram's steepness at zero. With a nugget it is
scanned twice more holding the sill, at that nugget and at a slight one.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.solver.line_search import LIKELIHOOD_MARGIN, rescan
from mixedsmooth.solver.reml import HeldLikelihood, Likelihood
from mixedsmooth.solver.system import Equations, Solution, System
from mixedsmooth.solver.validation import MOST_OF_THE_ROWS

# By how much, in -2 log likelihood, a point of a scan may be worse and still be worth a climb, and
# by how much it must be worse to end the scan.
_NEAR, _HOPELESS, _MOST_PEAKS = 6.0, 50.0, 4


def _with_best_scale(system: System, free: Ints, to_fixed: Sparse | None) -> HeldLikelihood:
    """Return the criterion by which to compare distant points."""
    # Another λ wants another scale. Where every variance can follow, that has a closed form.
    can_rescale = len(free) == len(system.penalties) and system.layout.marginal.has_free_scale
    # ML is then unbounded as the curves approach interpolation.
    is_unbounded = can_rescale and to_fixed is not None
    most_edf = MOST_OF_THE_ROWS * (system.n_rows - system.n_fixed) if is_unbounded else np.inf
    return HeldLikelihood(to_fixed, can_rescale, most_edf)


def other_peak(solution: Solution, free: Ints, to_fixed: Sparse | None) -> Solution | None:
    """Look for a better point. A grid over each λ costs no pass, and each rival costs one."""
    system, marginal = solution.system, solution.system.layout.marginal
    criterion = _with_best_scale(system, free, to_fixed)
    spare, can_rescale = criterion.spare_rows(solution), criterion.is_profiled
    moved = rescan(solution, free, criterion, LIKELIHOOD_MARGIN)
    if moved is not solution:
        return rescaled(moved, moved.quick_squares / spare, free) if can_rescale else moved
    for rival in marginal.rivals(solution.equations.parameters):
        moved = Solution(Equations(system, rival), solution.log_weights)
        if can_rescale and criterion(moved) < criterion(solution) - LIKELIHOOD_MARGIN:
            return rescaled(moved, moved.quick_squares / spare, free)
        to_beat = Likelihood(solution, to_fixed).value - LIKELIHOOD_MARGIN
        if Likelihood(moved, to_fixed).value < to_beat:
            return moved
    return None


def peaks_of_scans(solution: Solution, free: Ints, to_fixed: Sparse | None) -> Iterator[Solution]:
    """Yield the best few other peaks along the covariance's `scans`, if they come near this one."""
    system, here = solution.system, solution.equations.parameters
    criterion, peaks = _with_best_scale(system, free, to_fixed), []

    def at(parameters: Floats) -> Solution:
        return Solution(Equations(system, parameters), solution.log_weights)

    to_beat = criterion(solution)
    for line in system.layout.marginal.scans(here):
        is_here = np.abs(line - here).max(axis=1) < 1e-12
        values, start = np.where(is_here, to_beat, np.inf), int(np.argmax(is_here))
        for side in (range(start, -1, -1), range(start + 1, len(line))):
            for place in (place for place in side if not is_here[place]):
                with suppress(np.linalg.LinAlgError):
                    values[place] = criterion(at(line[place]))
                if values[place] > values.min() + _HOPELESS:
                    break
        sides = np.pad(values, 1, constant_values=np.inf)
        is_peak = (values < sides[:-2]) & (values <= sides[2:]) & (values < to_beat + _NEAR)
        peaks += [(values[k], line[k]) for k in np.flatnonzero(is_peak & ~is_here)]
    for _, parameters in sorted(peaks, key=lambda peak: peak[0])[:_MOST_PEAKS]:
        yield rescaled(moved := at(parameters), criterion.scale(moved), free)


def rescaled(solution: Solution, factor: float, indices: Ints) -> Solution:
    """Multiply Ṽ by `factor` if its scale is free, and divide those weights to keep the curves."""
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
