"""A rough Gaussian fit under independence, which gives every search a place to start."""

from dataclasses import replace

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Observed
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.engines.refinement import with_detail
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.solver.line_search import rescan
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.reml import HeldLikelihood
from mixedsmooth.solver.system import Equations, Solution

_MOST_SCANS, _ROUGH_MARGIN = 2, 0.05


def rough_fit(working: WorkingModel, design: Design) -> tuple[Design, Solution]:
    """Return the solution at roughly the best weights, on more knots if the first are too few."""
    equations = Equations(working.system(design), np.empty(0))
    solution = _scanned(Solution(equations, np.full(len(design.penalised), np.inf)))
    finer = with_detail(working.engine.model, design, solution)
    if finer is design:
        return design, solution
    on_finer = Equations(working.system(finer), np.empty(0))
    on_finer.take_limits(equations.limiting_edf)
    try:
        return finer, _scanned(Solution(on_finer, solution.log_weights))
    except np.linalg.LinAlgError:  # it is only a start
        return design, solution


def _scanned(solution: Solution) -> Solution:
    """Scan every weight by REML, with the variance profiled out."""
    system, every = solution.system, np.arange(len(solution.weights))
    # Correlated errors tempt this fit to interpolate, which would leave no residuals.
    criterion = HeldLikelihood(is_profiled=True, most_edf=(system.n_rows - system.n_fixed) / 3)
    for _ in range(min(len(every), _MOST_SCANS)):
        before, solution = solution, rescan(solution, every, criterion, _ROUGH_MARGIN)
        if solution is before:
            break
    return solution


def pair_sums(fit: LinearMap, model: Model) -> Floats:
    """Return the sum and count of the squared residuals, then of the products in each grouping."""
    residuals = fit.residuals
    squares = residuals @ residuals
    sums = [[squares, len(residuals)]]
    for levels in {term.levels.name: term.levels for term in model.random}.values():
        totals = np.bincount(levels.codes, residuals)
        sums.append([totals @ totals - squares, levels.sizes @ (levels.sizes - 1)])
    return np.array(sums)


def first_guesses(rough: Solution, sums: Floats) -> tuple[Floats, Floats]:
    """Guess each penalty's log weight and edf, given the rough fit and its `pair_sums`."""
    means = sums[:, 0] / np.maximum(sums[:, 1], 1)
    # The random terms will take their share of the noise, and leave the curves freer.
    left = max(1 - np.clip(means[1:] / means[0], 0.02, 1.0).sum(), 0.1)
    orders = np.array([penalty.basis.roughness_order for penalty in rough.system.penalties])
    log_weights = rough.log_weights - np.log(rough.quick_squares / rough.system.n_rows)
    # More knots would add the tail of the smoother's eigenvalues, which fall as the power -2p.
    shares = rough.penalised_edf / [penalty.basis.size for penalty in rough.system.penalties]
    edf = rough.penalised_edf * (1 + np.abs(shares) ** (2 * orders - 1) / (2 * orders - 1))
    return log_weights, edf * left ** (-0.5 / orders)


def independent_errors(observed: Observed) -> CovarianceModel:
    """Return independent errors with the variance held, so that only the rows' weights vary it."""
    count = len(observed.residuals)
    rows = replace(observed.rows, variance_terms=np.empty((count, 0)), variance_names=())
    errors = Independence(scale=observed.variance).bind(replace(observed, rows=rows))
    return CovarianceModel(errors, [], observed.clusters)
