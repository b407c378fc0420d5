"""A rough fit under independence, which gives every search a place to start."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance, Observed
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.random_term import RandomTerm
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.solver.deletion import why_not_left_out
from mixedsmooth.solver.line_search import polish, rescan
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.strata import Strata, has_room, stratify
from mixedsmooth.solver.system import Equations, Solution, System


class Source(Protocol):
    """Rows that are held elsewhere. A problem's own rows then only stand for them."""

    def system(self, design: Design) -> System: ...

    def moved(self, system: System) -> System:
        """The system of another source with the same design, on this one."""

    def obstacle_to_cv(self) -> str | None: ...


@dataclass(frozen=True)
class Problem:
    """A model ready to estimate.

    Attributes
    ----------
    baseline, response : least-squares coefficients on the fixed columns, and what they leave of
        y less the offset. Fitting that remainder keeps its digits when y has a large mean.
    is_exact : whether the remainder is only rounding error
    log_weights, edf : first guesses for each penalised curve of `design`
    """

    model: Model
    design: Design
    layout: Layout
    baseline: Floats
    response: Floats
    is_exact: bool
    log_weights: Floats
    edf: Floats
    source: Source | None = None

    def obstacle_to_cv(self) -> str | None:
        """A penalised column can always do without a cluster, so only the fixed ones are tried."""
        if self.source:
            return self.source.obstacle_to_cv()
        system = System(self.model.fixed.matrix, [], self.layout, self.response)
        equations = Equations(system, self.layout.marginal.box.start)
        return why_not_left_out(PenalisedMap(Solution(equations, np.empty(0))))

    def system(self, design: Design) -> System:
        if self.source:
            return self.source.system(design)
        return system_of(design, self.layout, self.response)

    def for_model(self, model: Model) -> "Problem":
        """The same rows and covariance for a model with no penalised curve."""
        baseline, response = without_baseline(model)
        none = np.empty(0)
        design = Design(model.fixed)
        return Problem(model, design, self.layout, baseline, response, self.is_exact, none, none)


def without_baseline(model: Model) -> tuple[Floats, Floats]:
    target = model.response - model.offset
    baseline = model.fixed.basis.least_squares(model.fixed.matrix, target)
    return baseline, target - model.fixed.matrix @ baseline


def system_of(design: Design, layout: Layout, response: Floats) -> System:
    system = System(design.matrix, design.penalised, layout, response)
    if layout.has_strata and has_room(len({r.shape[1] for r in layout.by_size}), system.pattern):
        strata = stratify(design.matrix, response, layout.by_size)
        system.shortcut = Strata(strata, layout.marginal, system.pattern)
    return system


def prepare(model: Model, covariance: Covariance, frame: pd.DataFrame) -> Problem:
    design, weights = Design(model.fixed), model.rows.weights
    rows = len(model.response)
    if not design.size:
        raise InputError("The formula has no term for the mean. Keep the intercept: y ~ 1 + ...")
    if rows <= design.n_fixed and covariance.estimates_variance():
        raise InputError(
            f"The model has {design.n_fixed} fixed coefficients and the data {rows} usable rows, "
            "which leaves nothing to estimate a variance from. Use fewer terms."
        )
    baseline, response = without_baseline(model)
    rounding = 1e-14 * max(np.abs(model.response).max(), np.abs(model.offset).max()) or 1e-30
    is_exact = bool(np.sqrt(np.mean(response**2)) <= rounding)
    residuals = rounding / 100 * (-1.0) ** np.arange(rows) if is_exact else response

    log_weights, edf = np.full(len(design.penalised), np.inf), np.zeros(len(design.penalised))
    variance = np.mean(weights * residuals**2)
    observed = Observed(
        model.rows, frame, model.clusters, residuals, variance, model.tally.clusters
    )
    if design.penalised and not is_exact:
        layout = Layout(independent(observed))
        solution = rough_fit(system_of(design, layout, residuals))
        residuals = solution.residuals
        log_weights, edf = first_guesses(solution, pair_sums(model, residuals))
        if any(part.curve.is_refined for part in design.penalised):
            design = Design(model.fixed)  # frees the matrix, which other knots will replace

    terms = [
        RandomTerm(own.levels, own.names, own.matrix, model.clusters, residuals, own.curve)
        for own in model.random
    ]
    left = max(1 - sum(term.share for term in terms), 0.1)
    observed = replace(
        observed, residuals=residuals, variance=left * np.mean(weights * residuals**2)
    )
    layout = Layout(CovarianceModel(covariance.bind(observed), terms, model.clusters))
    return Problem(model, design, layout, baseline, response, is_exact, log_weights, edf)


def independent(observed: Observed) -> CovarianceModel:
    """With the variance held, and nothing but the weights to change it."""
    count = len(observed.residuals)
    rows = replace(observed.rows, variance_terms=np.empty((count, 0)), variance_names=())
    errors = Independence(scale=observed.variance).bind(replace(observed, rows=rows))
    return CovarianceModel(errors, [], observed.clusters)


def rough_fit(system: System) -> Solution:
    """Roughly the best weights by REML, with the error variance profiled out."""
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


def pair_sums(model: Model, residuals: Floats) -> Floats:
    """The sum of the squares and their count; then the same of the products in each grouping."""
    squares = residuals @ residuals
    sums = [[squares, len(residuals)]]
    for levels in {own.levels.name: own.levels for own in model.random}.values():
        totals = np.bincount(levels.codes, residuals)
        sums.append([totals @ totals - squares, levels.sizes @ (levels.sizes - 1)])
    return np.array(sums)


def first_guesses(rough: Solution, sums: Floats) -> tuple[Floats, Floats]:
    """A problem's `log_weights` and `edf`, given the `pair_sums` of the rough fit's residuals."""
    means = sums[:, 0] / np.maximum(sums[:, 1], 1)
    # The random terms will take their share of the noise, and leave the curves freer.
    left = max(1 - np.clip(means[1:] / means[0], 0.02, 1.0).sum(), 0.1)
    orders = np.array([penalty.basis.roughness_order for penalty in rough.system.penalties])
    log_weights = rough.log_weights - np.log(rough.quick_squares / rough.system.n_rows)
    return log_weights, rough.penalised_edf * left ** (-0.5 / orders)
