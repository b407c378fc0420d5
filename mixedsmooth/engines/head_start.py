"""Better starting variances for a Gaussian model, from the residuals of a rough fit of the mean.

A random slope can give the likelihood two maxima, most often when its variable differs more between
subjects than within them. One explains each subject's trend by huge variances, and the other leaves
it to the errors. With one grouping and independent errors there is a start near each, unless moment
estimates rule that out.
"""

from dataclasses import replace

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.engines.engine import Iterate, WorkingModel
from mixedsmooth.engines.likelihood import Objective
from mixedsmooth.linalg.assembly import from_dense
from mixedsmooth.linalg.blocks import invert
from mixedsmooth.linalg.elimination import Levels
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.solver.level_sums import split_by_level
from mixedsmooth.solver.newton import minimise
from mixedsmooth.solver.system import Equations, Solution, System

_MANY_ROWS, _SAMPLE_ROWS, _SAMPLE_CLUSTERS = 10_000, 100_000, 100
_LEAST_STRIDE, _MOST_STEPS, _MOST_PARAMETERS = 5, 8, 20
_MANY_LEVELS, _AGREEMENT = 100, 0.1  # the second is a share of the residuals' variance
_SAME_PEAK = 0.15  # in the working parameters
_LEAST_SHARE = 0.02  # of the residuals' variance: a bound is a poor start, being often flat


def starts_for(working: WorkingModel, design: Design, residuals: Floats) -> list[Floats]:
    """Return the parameters from which to search: several sets, if there may be several maxima."""
    layout, model, plain = working.layout, working.engine.model, working.parameters
    others = [
        np.append(of_errors, plain[len(of_errors) :])
        for of_errors in layout.marginal.errors.other_starts()
    ]
    if layout.has_strata or len(layout.loose) or not 0 < len(plain) < _MOST_PARAMETERS:
        return [plain, *others]
    if layout.has_level_sums and not any(term.curve for term in layout.marginal.terms):
        return _with_moments(layout.marginal, residuals)
    has_sample = len(model.clusters) >= _LEAST_STRIDE * _SAMPLE_CLUSTERS
    if not (has_sample and (others or has_long_passes(model, design))):
        return [plain, *others]
    starts: list[Floats] = []
    for start in [plain, *others]:
        end = _by_likelihood(working, start, residuals)
        if all(np.abs(end - other).max() > _SAME_PEAK for other in starts):
            starts.append(end)
    return starts


def has_long_passes(model: Model, design: Design) -> bool:
    """Say whether each step of the search will be a long pass, mostly spent on the curves."""
    return len(model.outcome) > max(_MANY_ROWS, 50 * design.size) and bool(design.penalised)


def _with_moments(marginal: CovarianceModel, residuals: Floats) -> list[Floats]:
    """Take the errors' scale s from within the levels, and G from what is left between them.

    That start stands alone only if the levels are many or alike, and their totals and their slopes
    tell the same story. They do not when a slope on age acts on the time since entry. One maximum
    then explains each level's trend by huge variances, and another leaves it to the errors.
    """
    levels, errors, box = Levels(*marginal.terms[0].levels.runs), marginal.errors, marginal.box
    weights, _, roots, between, within = split_by_level(marginal, levels, residuals)
    scale = weights @ within**2 / (len(residuals) - np.count_nonzero(roots.diagonal(0, 1, 2)))
    if not scale > 1e-6:
        return [box.start]
    parameters = errors.rescaled(errors.box.start, scale)
    if parameters is None:
        parameters, scale = errors.box.start, 1.0

    first = _fitted_covariance(roots, roots, between, scale)
    blocks = roots @ first @ roots.swapaxes(1, 2) + scale * np.eye(len(first))
    second = _fitted_covariance(roots, invert(blocks)[0] @ roots, between, scale)
    for term, effects in zip(marginal.terms, marginal.effect_slices, strict=True):
        parameters = np.append(parameters, term.triangle.box(second[effects, effects]).start)
    parameters = np.clip(parameters, box.lower, box.upper)
    is_precise = len(roots) >= _MANY_LEVELS or np.allclose(roots, roots[0])
    agrees = np.abs(second - first).max() < _AGREEMENT and np.trace(second) < 1 + _AGREEMENT
    return [parameters] if is_precise and agrees else [box.start, parameters]


def _fitted_covariance(roots: Floats, weighted: Floats, between: Floats, scale: float) -> Floats:
    """Return the G whose RGR' is nearest to uu' - sI, in the notation of `LevelSums`.

    `weighted` is R for plain least squares, or M⁻¹R for a step of Fisher scoring.
    """
    count, size = between.shape
    information = (weighted.swapaxes(1, 2) @ roots).reshape(count, -1)
    normal = (information.T @ information).reshape((size,) * 4).swapaxes(1, 2)
    scores, stacked = np.einsum("nab,na->nb", weighted, between), weighted.reshape(-1, size)
    right = scores.T @ scores - scale * stacked.T @ stacked
    fitted = np.linalg.lstsq(normal.reshape(size**2, -1), right.ravel(), rcond=1e-6)[0]
    variances, directions = np.linalg.eigh(fitted.reshape(size, size))
    return directions * np.clip(variances, _LEAST_SHARE, 1 / _LEAST_SHARE) @ directions.T


def _by_likelihood(working: WorkingModel, start: Floats, residuals: Floats) -> Floats:
    """Take a few steps towards the maximum of the residuals' likelihood, in some clusters."""
    working = replace(working, engine=working.engine.with_parameters(start), parameters=start)
    model, box = working.engine.model, working.engine.box
    stride = max(len(residuals) // _SAMPLE_ROWS, _LEAST_STRIDE)
    stride = min(stride, len(model.clusters) // _SAMPLE_CLUSTERS)
    layout = Layout(working.layout.marginal, chosen=model.clusters.codes % stride == 0)
    system = System(from_dense(np.ones((len(residuals), 1))), [], layout, residuals)
    none = np.empty(0, dtype=int)
    try:
        solution = Solution(Equations(system, working.parameters), none)
        objective = Objective(Iterate(working, Design(model.fixed), solution, none), none, None)
        best = minimise(objective, objective.box, 0.01, _MOST_STEPS, 0.5).ahead
        Equations(system, best)
    except np.linalg.LinAlgError:
        return working.parameters
    return best if np.all((box.lower < best) & (best < box.upper)) else working.parameters
