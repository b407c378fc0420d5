"""The error in the estimated variances and other parameters, and what it does to the equations.

A parameter at its bound counts as known, as does one that the data say nothing of, and every λ.

A Gaussian fit has the observed information of its own REML or ML. With 1,000 levels in every
grouping and no sufficient statistics it has the average information, which moves the degrees of
freedom by 2% if the covariance is right, and 5% if not. A kernel has its pilot's average
information, a likelihood under a link its joint curvature, and a GEE its moment equations'
sandwich.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from mixedsmooth.arrays import Floats
from mixedsmooth.box import Box
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.linalg.symmetric import inverse_root, root_of
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.system import Equations, Solution

# Steps of a difference, in standard errors. Working weights have too few digits for the short one.
_SHORT_STEP, _LONG_STEP = 1e-5, 1e-3
_WEIGHT_STEP = 0.03  # of a second difference, in the log of a penalty's weight
_UNDETERMINED = 10.0  # a standard error, in widths of its parameter's box


class ParameterError(NamedTuple):
    """The error of an engine's parameters, which is `root` times some standard normals.

    For a penalised fit, `gram_changes` has a row for each of those normals: the change that it
    makes in the entries of C.
    """

    root: Floats
    gram_changes: Floats | None = None


def error_root(working: WorkingModel, information: Floats | None, given: Floats | None) -> Floats:
    """Return a root of the covariance that is `given`, or else that the `information` implies."""
    free = working.engine.is_free()
    free[: len(working.parameters)] &= ~working.layout.marginal.is_idle(working.parameters)
    if given is not None:
        part = root_of(given[np.ix_(free, free)])
    elif information is not None:  # which is in -2 log likelihood
        part = inverse_root(information[np.ix_(free, free)] / 2)
    else:
        return np.empty((len(free), 0))
    root = np.zeros((len(free), part.shape[1]))
    root[free] = part
    return _without_undetermined(root, working.engine.box)


def _without_undetermined(root: Floats, box: Box) -> Floats:
    """Hold each parameter whose standard error dwarfs its whole range, the worst one first.

    A correlation that has died out before the shortest lag is one. Ṽ is flat in it, so no
    derivative describes its error.
    """
    while root.size and len(box):
        errors = np.linalg.norm(root, axis=1)
        is_undetermined = errors > _UNDETERMINED * (box.upper - box.lower)
        if not is_undetermined.any():
            break
        worst = np.argmax(errors * is_undetermined)
        root = root @ null_space(root[[worst]])
        root[worst] = 0.0
    return root


def with_gram_changes(working: WorkingModel, solution: Solution, root: Floats) -> ParameterError:
    """Return the error that has that `root`, at the cost of a pass for each of its columns."""
    engine = working.engine

    def gram(parameters: Floats) -> Floats:
        return engine.equations_at(working, solution.system, parameters).gram

    changes = _differences(gram, solution.equations.gram, engine.parameters, root, _LONG_STEP)
    return ParameterError(root, changes)


def in_closed_form(likelihood: Likelihood) -> ParameterError | None:
    """Return the error that a Gaussian `likelihood`'s Hessian implies, if that has a closed form.

    Where Ṽ is linear, the observed information is twice the average less the expected.
    """
    system, parameters = likelihood.system, likelihood.solution.equations.parameters
    if system.layout.marginal.limits(parameters):
        return None
    if (closed := system.sums.expected_information(likelihood)) is None:
        return None
    (expected, changes), count = closed, len(parameters)
    root = inverse_root(likelihood.derivatives[1][:count, :count] - expected / 2)
    return ParameterError(root, root.T @ changes[:, system.pattern.rows, system.pattern.indices])


def from_observed_information(
    working: WorkingModel, likelihood: Likelihood, rough_root: Floats
) -> ParameterError:
    """Return the error that the Hessian of a Gaussian `likelihood` implies, as lmerTest does.

    The Hessian comes from differences of the exact gradient. They are taken along a `rough_root`
    from the average information, so each direction has the same relative accuracy. If one direction
    can be made to rescale Ṽ, it needs no pass over the rows.
    """
    solution, (count, rank) = likelihood.solution, rough_root.shape

    def gradient_and_gram(at: Likelihood) -> Floats:
        return np.append(at.system.sums.derivatives(at).gradient, at.solution.equations.gram)

    def moved(parameters: Floats) -> Floats:
        other = Solution(Equations(solution.system, parameters), solution.log_weights)
        return gradient_and_gram(Likelihood(other, likelihood.to_fixed))

    root, rate = _ending_in_scale(working, rough_root)
    here, differenced = gradient_and_gram(likelihood), root[:, :-1] if rate else root
    changes = _differences(moved, here, working.parameters, differenced, _SHORT_STEP)
    hessian, gram_changes = changes[:, :count] @ root, changes[:, count:]
    if rate:
        curvature, in_gram = _in_log_scale(likelihood)
        hessian = np.vstack([hessian, np.append(hessian[:, -1], rate**2 * curvature)])
        gram_changes = np.vstack([gram_changes, rate * in_gram])
    turn = inverse_root(hessian / 2)
    if turn.shape[1] < rank:  # the fit is at no maximum, so the average must do
        turn = np.eye(rank)
    return ParameterError(root @ turn, turn.T @ gram_changes)


def _ending_in_scale(working: WorkingModel, root: Floats) -> tuple[Floats, float]:
    """Turn a root so that its last column rescales Ṽ, and return it with the change in log scale.

    That change is zero if the scale is not free.
    """
    rescaled = partial(working.layout.marginal.rescaled, working.parameters)
    above, below = rescaled(np.exp(_SHORT_STEP)), rescaled(np.exp(-_SHORT_STEP))
    if above is None or below is None:
        return root, 0.0
    direction = (above - below) / (2 * _SHORT_STEP)
    normals = np.linalg.lstsq(root, direction, rcond=None)[0]
    if not (direction.any() and np.allclose(root @ normals, direction, rtol=1e-6, atol=1e-9)):
        return root, 0.0
    rate = 1 / float(np.linalg.norm(normals))
    return root @ np.column_stack([null_space(normals[None]), rate * normals]), rate


def _in_log_scale(likelihood: Likelihood) -> tuple[float, Floats]:
    """Return the criterion's second derivative in the log of Ṽ's scale, and C's first.

    To scale Ṽ up is, but for a factor, to scale every penalty up.
    """
    solution, pattern = likelihood.solution, likelihood.system.pattern
    pulls = solution.penalty_times(solution.mean_coefficients)
    curvature = solution.residual_squares - 2 * pulls @ solution.bread(pulls)
    ends = (solution.at(solution.log_weights + step) for step in (-_WEIGHT_STEP, _WEIGHT_STEP))
    logdets = sum(Likelihood(end, likelihood.to_fixed).logdets for end in ends)
    curvature += (logdets - 2 * likelihood.logdets) / _WEIGHT_STEP**2
    # The random effects' columns grow with the root of the scale.
    powers = (np.arange(pattern.size) < likelihood.system.n_mean) / 2
    return curvature, -(powers[pattern.rows] + powers[pattern.indices]) * solution.equations.gram


def _differences(
    function: Callable[[Floats], Floats], here: Floats, at: Floats, root: Floats, length: float
) -> Floats:
    """Return the derivative of a function, whose value is `here`, along each column of `root`."""
    changes = np.zeros((root.shape[1], len(here)))
    for place, direction in enumerate(root.T):
        step = length / max(np.max(np.abs(direction) / (1 + np.abs(at))), 1.0)
        # Rounding can turn an eigenvector round, and must not move the step to the other side.
        step = np.copysign(step, direction[np.argmax(np.abs(direction))])
        with suppress(np.linalg.LinAlgError):  # Ṽ is all but singular, and so at a bound
            changes[place] = (function(at + step * direction) - here) / step
    return changes
