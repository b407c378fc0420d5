"""A rough Gaussian fit under independence, which gives every search a place to start."""

from dataclasses import replace

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Observed
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.model.model import Model
from mixedsmooth.solver.line_search import polish, rescan
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.system import Equations, Solution, System


def rough_fit(system: System) -> Solution:
    """Return the solution at roughly the best weights by REML, with the variance profiled out."""
    spare = system.n_rows - system.n_fixed

    def criterion(solution: Solution) -> float:
        # Correlated errors tempt this fit to interpolate, which would leave no residuals.
        if system.n_mean > system.n_rows / 3 and solution.penalised_edf.sum() > spare / 3:
            return np.inf
        return solution.logdets + spare * np.log(solution.quick_squares)

    every = np.arange(len(system.penalties))
    solution = Solution(Equations(system, np.empty(0)), np.full(len(every), np.inf))
    for _ in range(min(len(every), 2)):
        solution = rescan(solution, every, criterion, 0.0)
    return polish(solution, every, criterion)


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
    return log_weights, rough.penalised_edf * left ** (-0.5 / orders)


def independent_errors(observed: Observed) -> CovarianceModel:
    """Return independent errors with the variance held, so that only the rows' weights vary it."""
    count = len(observed.residuals)
    rows = replace(observed.rows, variance_terms=np.empty((count, 0)), variance_names=())
    errors = Independence(scale=observed.variance).bind(replace(observed, rows=rows))
    return CovarianceModel(errors, [], observed.clusters)
