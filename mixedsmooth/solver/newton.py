"""A trust-region Newton method within bounds, for a criterion with an approximate Hessian."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq

from mixedsmooth.arrays import Floats
from mixedsmooth.box import Box

# The criterion is -2 log likelihood, so a gain of g still to come means that the estimates are
# √g standard errors from the optimum.
_CONVERGED = 1e-11
_CLOSE_ENOUGH = 1e-5  # when rounding error stops further progress
_NEARLY_THERE, _SHORT_STEP = 5e-5, 0.01
_MOST_NOISE = 0.03
_ON_A_RIDGE = 1e-8
_RIDGE = 1e-6  # keeps rounding error in the gradient from driving steps along a flat direction
_MOST_STEPS, _MANY = 200, 30
_PATIENCE = 15  # steps on the approximate Hessian before paying for a differenced one
_MOST_DIFFERENCES = 800  # gradients spent on differenced Hessians


class Evaluation(Protocol):
    """A criterion's value at one position, which can also give its derivatives there."""

    value: float

    def derivatives(self) -> tuple[Floats, Floats]:
        """Return the gradient and an approximation to the Hessian."""


P = TypeVar("P", bound=Evaluation)


@dataclass(frozen=True)
class Minimum(Generic[P]):
    """The point at which a search stopped, whether it had converged, and where it would go next.

    `to_come` is the gain expected there. It `is_short` if it has left that step to its caller.
    """

    point: P
    converged: bool
    ahead: Floats
    to_come: float = 0.0
    is_short: bool = False


def minimise(
    evaluate: Callable[[Floats], P],
    box: Box,
    noise: float,
    most_steps: int = _MOST_STEPS,
    least_gain: float = _CONVERGED,
    takes_last_step: bool = False,
) -> Minimum[P]:
    """Minimise a criterion within the box, from the box's start.

    `evaluate` raises `LinAlgError` where there is no value. `noise` is its rounding error. A caller
    that `takes_last_step` itself is left a tiny one, if the gain after it would be under
    `least_gain` at the rate at which the gains are falling.
    """
    position, point = box.start, evaluate(box.start)
    if not len(box):
        return Minimum(point, True, position)
    gradient, approximate = point.derivatives()
    hessian, radius = approximate, 2.0
    secants: deque[tuple[Floats, Floats]] = deque(maxlen=4)
    values: deque[float] = deque(maxlen=10)
    least, last_gain, waited = np.inf, 0.0, 0.0
    idle = spent = 0
    for _ in range(most_steps):
        ahead, to_come = _step(position, gradient, hessian, 1.0, box)
        idle = idle + 1 if least / 2 < to_come < _CLOSE_ENOUGH else 0
        least = min(least, to_come)
        # On a ridge, an approximate Hessian goes on promising a slope that is not there.
        values.append(point.value)
        is_stalled = len(values) == values.maxlen and values[0] - values[-1] < 10 * noise
        if is_stalled and _step(position, gradient, _convex(hessian), 1.0, box)[1] < _ON_A_RIDGE:
            return Minimum(point, True, position)
        if to_come < least_gain or idle > 5 or radius < 1e-10:
            return Minimum(point, to_come < _CLOSE_ENOUGH, ahead, to_come)
        is_close = to_come < _NEARLY_THERE and np.abs(ahead - position).max() < _SHORT_STEP
        if takes_last_step and is_close and to_come**2 < least_gain * last_gain:
            return Minimum(point, True, ahead, is_short=True)

        target, expected = ahead, to_come
        if np.linalg.norm(ahead - position) > 0.9 * min(radius, 1.0):
            target, expected = _step(position, gradient, hessian, radius, box)
        step = target - position
        trial = _attempt(evaluate, target)
        gain = -np.inf if trial is None else point.value - trial.value
        if gain < 0.25 * expected - noise:
            radius = float(np.linalg.norm(step)) / 3
        elif gain > 0.6 * expected - noise:
            radius = max(radius, min(2 * float(np.linalg.norm(step)), 8.0))
        if trial is None or gain < -noise:
            # A loss far beyond what so short a step could make shows the values' real error.
            if 30 * expected < -gain < _MOST_NOISE and radius < _SHORT_STEP:
                noise, radius = -3 * gain, 1.0
            continue

        previous, last_gain = gradient, min(expected, 1.0)
        position, point = target, trial
        gradient, approximate = point.derivatives()
        waited += 1.0 if expected < 1 else 0.4
        if waited > max(_PATIENCE, len(box)) and spent < _MOST_DIFFERENCES:
            spent += len(box)
            hessian = _differenced(evaluate, position, gradient, box, approximate, noise)
            continue
        # A long step's secant describes some other place, and spoils the earlier ones too.
        if expected < 4.0:
            secants.append((step, gradient - previous))
        else:
            secants.clear()
        hessian = _corrected(approximate, secants)
    # A ridge that curves keeps the steps short, though there is nothing to gain along it.
    return Minimum(point, is_stalled and least < _CLOSE_ENOUGH, position, to_come)


def _step(
    position: Floats, gradient: Floats, hessian: Floats, radius: float, box: Box
) -> tuple[Floats, float]:
    """Return where the quadratic model leads within the radius and the bounds, and its gain."""
    free = ~((position <= box.lower) & (gradient > 0) | (position >= box.upper) & (gradient < 0))
    free &= box.lower < box.upper
    if free.all():  # the usual case, in which no bound is met
        step = _within_ball(gradient, hessian, radius)
        if ((box.lower <= position + step) & (position + step <= box.upper)).all():
            return position + step, float(-gradient @ step - step @ hessian @ step / 2)
    target = position.copy()
    while free.any():
        block, moved = hessian[free][:, free], target - position
        free_gradient = (gradient + hessian @ moved)[free] - block @ moved[free]
        step = np.zeros(len(position))
        step[free] = _within_ball(free_gradient, block, radius) - moved[free]
        room = np.where(step > 0, box.upper - target, box.lower - target)
        fractions = np.divide(room, step, out=np.full(len(step), np.inf), where=step != 0)
        first = int(np.argmin(fractions))
        if fractions[first] >= 1:
            target += step
            break
        # Stop at the first bound met, hold that parameter there, and solve for the rest again.
        target += fractions[first] * step
        target[first] = box.upper[first] if step[first] > 0 else box.lower[first]
        free[first] = False
    target = np.clip(target, box.lower, box.upper)
    step = target - position
    return target, float(-gradient @ step - step @ hessian @ step / 2)


def _convex(hessian: Floats) -> Floats:
    values, vectors = np.linalg.eigh(hessian)
    return vectors * np.abs(values) @ vectors.T


def _within_ball(gradient: Floats, hessian: Floats, radius: float) -> Floats:
    """Return the exact minimiser of the quadratic model over a ball."""
    if len(gradient) > _MANY:  # a factor is far quicker, and mostly enough
        step, failed = lapack.dposv(hessian + _RIDGE * np.eye(len(hessian)), -gradient)[1:]
        if not failed and np.linalg.norm(step) <= radius:
            return step
    values, vectors = np.linalg.eigh(hessian)
    rotated = vectors.T @ gradient
    concave = values[0] < -max(1e-4, 1e-10 * values[-1])
    values = (values - values[0] if concave else np.maximum(values, 0)) + _RIDGE
    step = -rotated / values

    def excess(damping: float) -> float:
        return 1 / radius - 1 / float(np.linalg.norm(rotated / (values + damping)))

    if np.linalg.norm(step) > radius:
        most = 2 * np.linalg.norm(rotated) / radius
        step = -rotated / (values + brentq(excess, 0, most, xtol=1e-12, rtol=1e-6, disp=False))
    elif concave:  # a saddle: slide off along the direction of negative curvature
        step[0] = np.copysign(np.sqrt(max(radius**2 - step[1:] @ step[1:], 0)), step[0])
    return vectors @ step


def _attempt(evaluate: Callable[[Floats], P], position: Floats) -> P | None:
    """Evaluate the criterion, or return None where it has no finite value."""
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            point = evaluate(position)
    except np.linalg.LinAlgError:
        return None
    return point if np.isfinite(point.value) else None


def _differenced(
    evaluate: Callable[[Floats], P],
    position: Floats,
    gradient: Floats,
    box: Box,
    rough: Floats,
    noise: float,
) -> Floats:
    """Difference the gradient for a Hessian, keeping the `rough` one's row where that fails."""
    hessian = rough.copy()
    for index in range(len(position)):
        moved = position.copy()
        size = np.clip(1e3 * noise, 1e-4, 1e-2) / np.sqrt(max(abs(rough[index, index]), 1.0))
        moved[index] += size if position[index] + size <= box.upper[index] else -size
        if (point := _attempt(evaluate, moved)) is not None:
            hessian[index] = (point.derivatives()[0] - gradient) / (moved - position)[index]
    return (hessian + hessian.T) / 2


def _corrected(hessian: Floats, secants: deque[tuple[Floats, Floats]]) -> Floats:
    """Apply BFGS updates for the latest steps, which learn what the approximation leaves out."""
    for step, change in secants:
        predicted = hessian @ step
        if 0 < 0.1 * (step @ predicted) < step @ change < 10 * (step @ predicted):
            hessian = hessian - np.outer(predicted, predicted) / (step @ predicted)
            hessian = hessian + np.outer(change, change) / (step @ change)
    return hessian
