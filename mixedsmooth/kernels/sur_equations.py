"""The seemingly unrelated kernel for any criterion: equation (4) of Lin and Carroll (2006, JRSS B).

In each unit's score, only its own θ gives way to the local polynomial. So all that a local fit
needs is each node's score as a function of one shift, which a Chebyshev series holds to about seven
digits. That takes a few passes over the data, however many windows there are.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.pirls import PirlsEngine
from mixedsmooth.engines.step_control import LONGEST_STEP, SEPARATION
from mixedsmooth.kernels.local_polynomial import Window

_DEGREES = (4, 8, 16, 32)  # each one's points include those of the one before
_MOST_STEPS = 60
_FARTHEST = 30.0  # in units of η
_NEGLIGIBLE = 1e-4  # of the kernel's peak


@dataclass(eq=False)
class SurEquations:
    """The local equations at the predictor `eta`, whose curve is `theta` at the nodes.

    `reach` is the largest shift that the series covers. Beyond it the scores go on in a line.
    The methods raise `LinAlgError` if some local fit has no solution.
    """

    engine: PirlsEngine
    window: Window
    columns: Sparse
    units: Groups
    mass: Floats
    eta: Floats
    theta: Floats
    reach: float

    def __post_init__(self) -> None:
        self._series: Floats = np.empty((0, 0))

    def update(self, smoother: Any, theta: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the local fits at the nodes, and by the working model θ's step and ∂θ/∂β."""
        fits = self._at(self.window.values, 0)
        return fits, smoother.carried(fits - theta), -smoother.apply(x)

    def update_near(self, engine: PirlsEngine, in_eta: Floats, in_theta: Floats) -> Floats:
        """Return the local fits after those small changes, from a series on the same points."""
        other = replace(self, engine=engine, eta=self.eta + in_eta, theta=self.theta + in_theta)
        degree = len(self._series) - 1
        points, t = chebyshev.chebpts2(degree + 1), self.window.values
        other._series = chebyshev.chebfit(points, other._table(points), degree)
        return np.concatenate([other._fits(t[p], 0, near)[0] for p, near in self.window.blocks(t)])

    def values(self, t: Floats, derivative: int, which: int) -> Floats:
        """Return the curve, or its derivative, at any `t`, once `theta` solves the equations."""
        if self.engine.model.fixed.within is None or derivative:
            return self._at(t, derivative)
        # With no level to find, every local fit misses the curve by the same constant.
        fits = self._at(np.append(t, self.window.values[0]), 0)
        return fits[:-1] - (fits[-1] - self.theta[0])

    def _at(self, t: Floats, derivative: int) -> Floats:
        """Return the local fits at `t`, extending the series until it covers their shifts."""
        while self.reach < _FARTHEST * self.engine.unit:
            if not self._series.size:
                self._tabulate()
            fits = [self._fits(t[part], derivative, near) for part, near in self.window.blocks(t)]
            if (farthest := max(shift for _, shift in fits)) <= self.reach:
                return np.concatenate([values for values, _ in fits])
            self._series, self.reach = np.empty((0, 0)), min(1.25 * farthest, 3 * self.reach)
        raise np.linalg.LinAlgError(SEPARATION)

    def _tabulate(self) -> None:
        """Fit the series to the nodes' scores, raising its degree until it converges."""
        table = np.empty((0, len(self.theta)))
        for degree in _DEGREES:
            points = chebyshev.chebpts2(degree + 1)
            is_new = np.arange(degree + 1) % 2 == 1 if len(table) else np.ones(degree + 1, bool)
            earlier, table = table, np.empty((degree + 1, len(self.theta)))
            table[~is_new], table[is_new] = earlier, self._table(points[is_new])
            self._series = chebyshev.chebfit(points, table, degree)
            if np.abs(self._series[-2:]).sum() < 1e-6 * np.abs(self._series[1]).sum():
                break

    def _table(self, points: Floats) -> Floats:
        return self.engine.shifted(self.eta, self.units, self.reach * points) @ self.columns

    def _fits(self, t: Floats, derivative: int, near: slice) -> tuple[Floats, float]:
        """Return the local fits, and the largest shift that they rest on."""
        theta, values, unit = self.theta[near], self.window.values[near], self.engine.unit
        kernel, design, target, _ = self.window.frame(t, derivative, values, self.mass[near])
        shares = np.abs(kernel) / np.abs(kernel).sum(axis=1, keepdims=True)
        left, weighted = kernel[:, None] * design, shares[:, None] * design
        local = np.linalg.solve(weighted @ design.swapaxes(1, 2), weighted @ theta[:, None])
        for _ in range(_MOST_STEPS):
            shifts = (local * design).sum(axis=1) - theta
            scores, gradients = self._scores(shifts, near)
            jacobian = left * gradients[:, None] @ design.swapaxes(1, 2)
            step = -np.linalg.solve(jacobian, left @ scores[:, :, None])
            sizes = np.sqrt(np.sum(shares * (step * design).sum(axis=1) ** 2, axis=1)) / unit
            local += step / np.maximum(4 * sizes / LONGEST_STEP, 1.0)[:, None, None]
            if sizes.max() < 1e-7:  # and what is left is its square
                counts = shares > _NEGLIGIBLE * shares.max(axis=1, keepdims=True)
                return np.sum(target * local[:, :, 0], axis=1), np.abs(shifts[counts]).max()
        raise np.linalg.LinAlgError(SEPARATION)

    def _scores(self, shifts: Floats, near: slice) -> tuple[Floats, Floats]:
        """Return the nodes' scores at those shifts, and their derivatives in the shift."""
        series, inside = self._series[:, near], np.clip(shifts, -self.reach, self.reach)
        x = inside / self.reach
        gradients = chebyshev.chebval(x, chebyshev.chebder(series) / self.reach, tensor=False)
        return chebyshev.chebval(x, series, tensor=False) + gradients * (shifts - inside), gradients
