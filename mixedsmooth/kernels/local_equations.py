"""Conventional kernel GEE under a link: equations (8) and (9) of Lin and Carroll (2001, JASA).

At each point the means, their derivatives and the variances are all those of the local polynomial.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.engines.family_engine import FamilyEngine
from mixedsmooth.engines.step_control import LONGEST_STEP, SEPARATION
from mixedsmooth.kernels.joint import JointWindow
from mixedsmooth.kernels.local import asymmetric, symmetric
from mixedsmooth.kernels.moments import Moments
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.problem import KernelProblem

_MOST_STEPS = 60


@dataclass(eq=False)
class LocalEquations:
    """The local estimating equations, with the rest of the predictor held at `base`.

    `curves` is the curves' part of the predictor, to start from. The methods raise `LinAlgError` if
    some local fit has no solution.
    """

    engine: FamilyEngine
    problem: KernelProblem
    nodes: Nodes
    h: float
    base: Floats
    curves: Floats
    reach = 0.0

    def __post_init__(self) -> None:
        self._x, self._correlation = self.problem.parametric.columns, self.engine.correlation()
        moments = Moments(self.problem.support, self.nodes, 1 / self.problem.covariance.diagonal)
        self._joint = JointWindow(self.problem.window(self.h, self.nodes), moments)

    def update(self, theta: Floats, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the local fits at the nodes, the step in θ to them, and its derivative in β."""
        fits = self._at(self.nodes.values, 0).reshape(-1, 1 + self._x.shape[1])
        return fits[:, 0], fits[:, 0] - theta, fits[:, 1:]

    def values(self, t: Floats, derivative: int, which: int) -> Floats:
        """Return curve `which`, or its derivative, at any `t`."""
        return self._at(t, derivative)[which, :, 0]

    def _at(self, t: Floats, derivative: int) -> Floats:
        is_local = self.problem.term.weighting == "independence"
        return self._joint.each_fit(t, derivative, 1 + self._x.shape[1], self._solve, is_local)

    def _solve(self, kernel: Floats, design: Floats, targets: Floats, rows: Ints | slice) -> Floats:
        """Find each point's local fit by Fisher scoring, and its derivatives in β."""
        joint = self._joint
        if self.problem.term.weighting == "independence":
            kernel = kernel / self._correlation.diagonal[rows]
            weigh = partial(np.multiply, kernel[:, None])
        else:
            kind = symmetric if self.problem.term.weighting == "symmetric" else asymmetric
            weigh = partial(kind, self._correlation, kernel)

        base, shares = self.base[rows], np.abs(kernel) / np.abs(kernel).sum(axis=1, keepdims=True)
        near = shares[:, None] * design
        local = joint.solve(near @ design.swapaxes(1, 2), near @ self.curves[rows, None])
        for _ in range(_MOST_STEPS):
            residuals, roots = self.engine.pearson(base + (local * design).sum(axis=1), rows)
            weighted = roots[:, None] * design
            left = weigh(weighted)
            jacobian = left @ weighted.swapaxes(1, 2)
            step = joint.solve(jacobian, left @ residuals[:, :, None])
            sizes = np.sqrt(np.sum(shares * (step * design).sum(axis=1) ** 2, axis=1))
            local += step / np.maximum(4 * sizes / LONGEST_STEP, 1.0)[:, None, None]
            if sizes.max() < 1e-9:
                in_beta = -joint.solve(jacobian, left * roots[:, None] @ self._x[rows])
                return targets.swapaxes(1, 2) @ np.concatenate([local, in_beta], axis=2)
        raise np.linalg.LinAlgError(SEPARATION)
