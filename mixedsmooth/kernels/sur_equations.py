"""The seemingly unrelated kernel for any criterion: equation (4) of Lin and Carroll (2006, JRSS B).

In each unit's score, only its own θ gives way to the local polynomial. So all that a local fit
needs is each node's score as a function of one shift, which a Chebyshev series holds to about seven
digits. That takes a few passes over the data, however many windows there are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.pirls import PirlsEngine
from mixedsmooth.engines.step_control import LONGEST_STEP, SEPARATION
from mixedsmooth.kernels.joint import JointWindow
from mixedsmooth.kernels.moments import Moments
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.support import Support

_DEGREES = (4, 8, 16, 32)  # each one's points include those of the one before
_MOST_STEPS = 60
_FARTHEST = 30.0  # in units of η
_NEGLIGIBLE = 1e-4  # of the kernel's peak


class Sites(NamedTuple):
    """The places at which the scores are tabulated, each with one t and one set of multipliers.

    Attributes
    ----------
    moments : those of the sites, which stand for rows
    summing, from_nodes : the maps from the rows' scores, and from the curves at the nodes
    """

    moments: Moments
    summing: Sparse
    from_nodes: Sparse

    @classmethod
    def of(cls, support: Support, nodes: Nodes, columns: Sparse, weights: Floats) -> "Sites":
        """Take each curve's nodes or, if a curve is a varying coefficient, the rows themselves."""
        if not (support.is_separate and np.isin(support.multipliers, (0, 1)).all()):
            return cls(Moments(support, nodes, weights), sparse.eye_array(len(weights)), columns)
        seen = np.flatnonzero(columns.sum(axis=0))
        curves, places = np.divmod(seen, nodes.size)
        at_nodes = Support(nodes.values[places], np.eye(support.count)[curves])
        moments = Moments(at_nodes, nodes, (columns.T @ weights)[seen])
        return cls(
            moments, columns[:, seen], sparse.eye_array(columns.shape[1], format="csr")[seen]
        )


@dataclass(eq=False)
class SurEquations:
    """The local equations at the predictor `eta`, whose curves are `theta` at the nodes.

    `smoother` is the working model's S, and `smoothed` is SX. `reach` is the largest shift that the
    series covers. Beyond it the scores go on in a line. The methods raise `LinAlgError` if some
    local fit has no solution.
    """

    engine: PirlsEngine
    smoother: Any
    smoothed: Floats
    sites: Sites
    units: Groups
    eta: Floats
    theta: Floats
    reach: float

    def __post_init__(self) -> None:
        self._series: Floats = np.empty((0, 0))
        self._joint = JointWindow(self.smoother.joint.window, self.sites.moments)
        self._nodes, self._at_sites = self._joint.window.values, self.sites.from_nodes @ self.theta

    @cached_property
    def _at_nodes(self) -> Floats:
        return self._at(self._nodes, 0).ravel()

    def update(self, theta: Floats, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the local fits at the nodes, and by the working model θ's step and ∂θ/∂β."""
        step = self.smoother.carried(self._at_nodes - theta, residuals)
        return self._at_nodes, step, -self.smoothed

    def update_near(self, engine: PirlsEngine, in_eta: Floats, in_theta: Floats) -> Floats:
        """Return the local fits after those small changes, from a series on the same points."""
        other = replace(self, engine=engine, eta=self.eta + in_eta, theta=self.theta + in_theta)
        degree = len(self._series) - 1
        points = chebyshev.chebpts2(degree + 1)
        other._series = chebyshev.chebfit(points, other._table(points), degree)
        return other._fits(self._nodes, 0)[0].ravel()

    def values(self, t: Floats, derivative: int, which: int) -> Floats:
        """Return a curve, or its derivative, at any `t`, once `theta` solves the equations."""
        rest = self.smoother.beyond_local_fits(t, derivative, which, self._at_nodes - self.theta)
        return self._at(t, derivative)[which] + rest

    def _at(self, t: Floats, derivative: int) -> Floats:
        """Return the local fits at `t`, extending the series until it covers their shifts."""
        while self.reach < _FARTHEST * self.engine.unit:
            if not self._series.size:
                self._tabulate()
            fits, farthest = self._fits(t, derivative)
            if farthest <= self.reach:
                return fits
            self._series, self.reach = np.empty((0, 0)), min(1.25 * farthest, 3 * self.reach)
        raise np.linalg.LinAlgError(SEPARATION)

    def _tabulate(self) -> None:
        """Fit the series to the sites' scores, raising its degree until it converges."""
        table = np.empty((0, len(self._at_sites)))
        for degree in _DEGREES:
            points = chebyshev.chebpts2(degree + 1)
            is_new = np.arange(degree + 1) % 2 == 1 if len(table) else np.ones(degree + 1, bool)
            earlier, table = table, np.empty((degree + 1, len(self._at_sites)))
            table[~is_new], table[is_new] = earlier, self._table(points[is_new])
            self._series = chebyshev.chebfit(points, table, degree)
            if np.abs(self._series[-2:]).sum() < 1e-6 * np.abs(self._series[1]).sum():
                break

    def _table(self, points: Floats) -> Floats:
        return self.engine.shifted(self.eta, self.units, self.reach * points) @ self.sites.summing

    def _fits(self, t: Floats, derivative: int) -> tuple[Floats, float]:
        """Return the local fits as (curves, points), and the largest shift that they rest on."""
        fits = self._joint.each_fit(t, derivative, 2, self._solve, is_local=True)
        return fits[:, :, 0], float(fits[:, :, 1].max())

    def _solve(self, kernel: Floats, design: Floats, targets: Floats, near: Ints | slice) -> Floats:
        """Find each point's local fit by Newton's method, with its largest shift."""
        theta, unit, solve = self._at_sites[near], self.engine.unit, self._joint.solve
        shares = np.abs(kernel) / np.abs(kernel).sum(axis=1, keepdims=True)
        left, weighted = kernel[:, None] * design, shares[:, None] * design
        local = solve(weighted @ design.swapaxes(1, 2), weighted @ theta[:, None])
        for _ in range(_MOST_STEPS):
            shifts = (local * design).sum(axis=1) - theta
            scores, gradients = self._scores(shifts, near)
            jacobian = left * gradients[:, None] @ design.swapaxes(1, 2)
            step = -solve(jacobian, left @ scores[:, :, None])
            sizes = np.sqrt(np.sum(shares * (step * design).sum(axis=1) ** 2, axis=1)) / unit
            local += step / np.maximum(4 * sizes / LONGEST_STEP, 1.0)[:, None, None]
            if sizes.max() < 1e-7:  # and what is left is its square
                counts = shares > _NEGLIGIBLE * shares.max(axis=1, keepdims=True)
                fits = targets.swapaxes(1, 2) @ local
                return np.dstack([fits, np.full(fits.shape, np.abs(shifts[counts]).max())])
        raise np.linalg.LinAlgError(SEPARATION)

    def _scores(self, shifts: Floats, near: Ints | slice) -> tuple[Floats, Floats]:
        """Return the sites' scores at those shifts, and their derivatives in the shift."""
        series, inside = self._series[:, near], np.clip(shifts, -self.reach, self.reach)
        x = inside / self.reach
        gradients = chebyshev.chebval(x, chebyshev.chebder(series) / self.reach, tensor=False)
        return chebyshev.chebval(x, series, tensor=False) + gradients * (shifts - inside), gradients
