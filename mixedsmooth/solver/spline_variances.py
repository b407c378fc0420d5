"""The scale on which Newton's method moves each λ."""

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.solver.system import Solution, System

_ZERO_VARIANCE, _NEARLY_ZERO, _NEARLY_RIGID = 1e-25, 0.01, 1.0


class SplineVariances:
    """Working parameters for the `free` penalties of a solution, whose other weights are held.

    A penalty's parameter is log(1 + τ/τ₀), with τ the inverse of its weight and τ₀ the value
    that gives it about one degree of freedom. A straight line is then the bound at zero, which
    Newton's method reaches in a step, and not a point at infinity. At the bound, τ/τ₀ is `least`.

    A basis's `tied` penalties move on the scale of their log weights, up to the rigid one.
    """

    def __init__(self, start: Solution, free: Ints, least: float = _ZERO_VARIANCE) -> None:
        self._held, self.free, self._start = start.log_weights, free, start
        self._knee, self._least, self.box = np.empty(0), np.empty(0), Box.empty()
        if len(free):
            ranges = start.equations.ranges
            is_tied = [penalty.is_tied for penalty in start.system.penalties]
            self._knee = knee = np.where(is_tied, start.equations.rigid, ranges.stiff)[free]
            self._least = np.maximum(np.exp(knee - start.equations.rigid[free]), least)
            here = np.log1p(np.maximum(np.exp(knee - start.log_weights[free]) - self._least, 0.0))
            self.box = Box(here, np.zeros(len(free)), np.maximum(knee - ranges.floor[free], 1.0))

    def log_weights(self, position: Floats) -> Floats:
        """Return every penalty's log weight."""
        log_weights = self._held.astype(float)
        moved = self._knee - np.log(np.expm1(position) + self._least)
        # The way there and back leaves rounding error, which would cost the start a new factor.
        is_start = (position == self.box.start) & (position > 0)
        log_weights[self.free] = np.where(is_start, self._held[self.free], moved)
        return log_weights

    def chain(self, position: Floats) -> Floats:
        """Return the derivative of each free log weight in its parameter."""
        return -np.exp(position) / (np.expm1(position) + self._least)

    def hyperprior(self, position: Floats) -> tuple[float, Floats | float, Floats | float]:
        """Return the `hyperprior` there, with its gradient and Hessian in the parameters."""
        system = self._start.system
        if not (len(self.free) and system.tied):
            return 0.0, 0.0, 0.0
        log_weights = np.minimum(self.log_weights(position), self._start.equations.rigid)
        value, gradient, hessian = hyperprior(system, log_weights)
        return value, -gradient[self.free], hessian[np.ix_(self.free, self.free)]

    def cornered(self, position: Floats) -> Ints:
        """Return the places of any basis's several penalties that are all as good as infinite.

        The likelihood has no gradient at such a corner, since either weight alone can hold a
        surface down. So a search can go on being promised a gain there that it never finds.
        """
        system, stiff = self._start.system, self.free[position < _NEARLY_ZERO]
        each = (np.arange(places.start, places.stop) for _, places in system.blocks)
        cornered = [places for places in each if len(places) > 1 and np.isin(places, stiff).all()]
        return np.concatenate([stiff[:0], *cornered])

    def with_limits(self, position: Floats) -> Floats:
        """Return every penalty's log weight, with each that is at its bound made infinite."""
        log_weights = self.log_weights(position)
        is_infinite = np.zeros(len(log_weights), dtype=bool)
        is_infinite[self.free] = position <= _ZERO_VARIANCE
        for _, places in self._start.system.tied:  # which reach their limit together or not at all
            is_near = np.isin(
                np.arange(places.start, places.stop), self.free[position < _NEARLY_RIGID]
            )
            is_infinite[places] = is_near.all()
        return np.where(is_infinite, np.inf, log_weights)


def hyperprior(system: System, log_weights: Floats) -> tuple[float, Floats, Floats]:
    """Return what a search adds to -2 log likelihood for tied weights, with two derivatives."""
    value, gradient, hessian = 0.0, np.zeros(len(log_weights)), np.zeros((len(log_weights),) * 2)
    for basis, places in system.tied:
        cost, gradient[places], hessian[places, places] = basis.hyperprior(log_weights[places])
        value += cost
    return value, gradient, hessian
