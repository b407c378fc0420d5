"""Better starting variances for a Gaussian model, from the residuals of a rough fit of the mean."""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.engines.engine import Iterate, WorkingModel
from mixedsmooth.engines.likelihood import Objective
from mixedsmooth.linalg import by_levels
from mixedsmooth.linalg.assembly import from_dense
from mixedsmooth.linalg.blocks import invert
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.solver.newton import minimise
from mixedsmooth.solver.system import Equations, Solution, System

_MANY_ROWS, _SAMPLE_ROWS, _SAMPLE_CLUSTERS = 10_000, 100_000, 100
_LEAST_STRIDE, _MOST_STEPS, _MOST_PARAMETERS = 5, 8, 20
_LEAST_SHARE = 0.02  # of the residuals' variance: a bound is a poor start, being often flat


def head_start(working: WorkingModel, design: Design, residuals: Floats) -> Floats | None:
    """Return parameters that will save steps of the search, if any are cheaply had."""
    layout, model = working.layout, working.engine.model
    if layout.has_strata or len(layout.loose) or not 0 < len(working.parameters) < _MOST_PARAMETERS:
        return None
    if layout.has_level_sums and not any(term.curve for term in layout.marginal.terms):
        return _by_moments(layout.marginal, residuals)
    has_sample = len(model.clusters) >= _LEAST_STRIDE * _SAMPLE_CLUSTERS
    return (
        _by_likelihood(working, residuals)
        if has_sample and has_long_passes(model, design)
        else None
    )


def has_long_passes(model: Model, design: Design) -> bool:
    """Say whether each step of the search will be a long pass, mostly spent on the curves."""
    return len(model.outcome) > max(_MANY_ROWS, 50 * design.size) and bool(design.penalised)


def _by_moments(marginal: CovarianceModel, residuals: Floats) -> Floats | None:
    """Take the errors' scale s from within the levels, and G from what is left between them.

    In the notation of `LevelSums`, G is the least-squares fit of RGR' to uu' - sI. A second round
    weights each level by M⁻¹, which is a step of Fisher scoring.
    """
    (rows, starts), errors = marginal.terms[0].levels.runs, marginal.errors
    weights = 1 / errors.variances(errors.box.start, rows)[0]
    columns = np.hstack([term.columns.take(rows, axis=0) for term in marginal.terms])
    _, roots, between, within = by_levels.gram_schmidt(starts, weights, columns, residuals[rows])
    scale = weights @ within**2 / (len(rows) - np.count_nonzero(roots.diagonal(0, 1, 2)))
    if not scale > 1e-6:
        return None
    start = errors.rescaled(errors.box.start, scale)
    parameters, scale = (errors.box.start, 1.0) if start is None else (start, scale)

    size, weighted = columns.shape[1], roots
    for is_last in (False, True):
        information = (weighted.swapaxes(1, 2) @ roots).reshape(len(roots), -1)
        normal = (information.T @ information).reshape((size,) * 4).swapaxes(1, 2)
        scores, stacked = np.einsum("nab,na->nb", weighted, between), weighted.reshape(-1, size)
        right = scores.T @ scores - scale * stacked.T @ stacked
        fitted = np.linalg.lstsq(normal.reshape(size**2, -1), right.ravel(), rcond=1e-6)[0]
        variances, directions = np.linalg.eigh(fitted.reshape(size, size))
        root = directions * np.sqrt(np.clip(variances, _LEAST_SHARE, 1 / _LEAST_SHARE))
        if not is_last:
            loadings = roots @ root
            weighted = invert(loadings @ loadings.swapaxes(1, 2) + scale * np.eye(size))[0] @ roots
    for term, own in zip(marginal.terms, marginal.effect_slices, strict=True):
        parameters = np.append(parameters, term.triangle.box(root[own] @ root[own].T).start)
    return np.clip(parameters, marginal.box.lower, marginal.box.upper)


def _by_likelihood(working: WorkingModel, residuals: Floats) -> Floats | None:
    """Take a few steps towards the maximum of the residuals' likelihood, in some clusters."""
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
        return None
    return best if np.all((box.lower < best) & (best < box.upper)) else None
