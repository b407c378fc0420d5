"""A rough fit under independence, which gives every search a place to start."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance, Observed
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import Marginal
from mixedsmooth.covariance.random_term import RandomTerm
from mixedsmooth.estimation.search import polish, rescan
from mixedsmooth.estimation.strata import Strata, has_room, stratify
from mixedsmooth.estimation.system import Equations, Penalty, Solution, System
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.design import Design
from mixedsmooth.formula.model import Model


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

    def system(self, design: Design) -> System:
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
    penalties = [Penalty(part.columns, part.basis, part.direction) for part in design.penalised]
    system = System(design.matrix, penalties, layout, response)
    if layout.has_strata and has_room(len({r.shape[1] for r in layout.by_size}), system.pattern):
        strata = stratify(design.matrix, response, layout)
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
    observed = Observed(
        model.rows, frame, model.clusters, residuals, np.mean(weights * residuals**2)
    )
    if design.penalised and not is_exact:
        solution = _independent_fit(design, observed)
        residuals, edf = solution.residuals, solution.penalised_edf
        log_weights = solution.log_weights - np.log(solution.quick_squares / rows)
        if any(curve.is_refined for curve in model.fixed.curves):
            design = Design(model.fixed)  # frees the matrix, which other knots will replace

    terms = [
        RandomTerm(own.levels, own.names, own.matrix, model.clusters, residuals, own.curve)
        for own in model.random
    ]
    left = max(1 - sum(term.share for term in terms), 0.1)
    observed = replace(
        observed, residuals=residuals, variance=left * np.mean(weights * residuals**2)
    )
    # The random terms will take their share of the noise, and leave the curves freer.
    edf = edf * left ** (-0.5 / np.array([p.basis.roughness_order for p in design.penalised]))
    layout = Layout(Marginal(covariance.bind(observed), terms, model.clusters))
    return Problem(model, design, layout, baseline, response, is_exact, log_weights, edf)


def _independent_fit(design: Design, observed: Observed) -> Solution:
    """Roughly the best weights by REML, with the error variance profiled out."""
    count = len(observed.residuals)
    rows = replace(observed.rows, variance_terms=np.empty((count, 0)), variance_names=())
    errors = Independence(scale=observed.variance).bind(replace(observed, rows=rows))
    system = system_of(design, Layout(Marginal(errors, [], observed.clusters)), observed.residuals)
    spare = count - design.n_fixed

    def criterion(solution: Solution) -> float:
        # Correlated errors tempt this fit to interpolate, which would leave no residuals.
        if design.size > count / 3 and solution.penalised_edf.sum() > spare / 3:
            return np.inf
        return solution.logdets + spare * np.log(solution.quick_squares)

    every = np.arange(len(design.penalised))
    solution = Solution(Equations(system, np.empty(0)), np.full(len(every), np.inf))
    for _ in range(min(len(every), 2)):
        solution = rescan(solution, every, criterion, 0.0)
    return polish(solution, every, criterion)
