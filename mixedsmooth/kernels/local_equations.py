"""Conventional kernel GEE under a link: equations (8) and (9) of Lin and Carroll (2001).

At each point the means, their slopes and the variances are all those of the local polynomial.
"""

from functools import partial

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.family_engine import FamilyEngine
from mixedsmooth.engines.step_control import LONGEST_STEP, SEPARATION
from mixedsmooth.kernels.joint import JointWindow, Moments
from mixedsmooth.kernels.local import asymmetric, symmetric
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.problem import KernelProblem
from mixedsmooth.kernels.smoother import Smoother

_MOST_STEPS = 60


class LocalEquations:
    """With the rest of the predictor, `base`, held. `curves` is their part of it, to start from.

    Its methods raise `LinAlgError` if some local fit has no solution.
    """

    reach = 0.0

    def __init__(
        self,
        engine: FamilyEngine,
        problem: KernelProblem,
        nodes: Nodes,
        h: float,
        base: Floats,
        curves: Floats,
    ) -> None:
        self._engine, self._base, self._curves, self._nodes = engine, base, curves, nodes
        self._x, self._correlation = problem.parametric.columns, engine.correlation()
        self._weighting = problem.term.weighting
        window = Window(problem.kernel, h, problem.term.degree, nodes.values)
        moments = Moments(problem.support, nodes, 1 / problem.covariance.diagonal)
        self._joint = JointWindow(window, moments)

    def values(self, t: Floats, derivative: int, which: int) -> Floats:
        return self._at(t, derivative)[which, :, 0]

    def update(self, smoother: Smoother, theta: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the local fits at the nodes, the step in θ to them, and its derivative in β."""
        fits = self._at(self._nodes.values, 0).reshape(-1, 1 + self._x.shape[1])
        return fits[:, 0], fits[:, 0] - theta, fits[:, 1:]

    def _at(self, t: Floats, derivative: int) -> Floats:
        return self._joint.each_fit(t, derivative, 1 + self._x.shape[1], self._solve)

    def _solve(self, kernel: Floats, design: Floats, targets: Floats) -> Floats:
        rows, joint = np.arange(kernel.shape[1]), self._joint
        if self._weighting == "independence":
            rows = np.flatnonzero(kernel.any(axis=0))
            kernel, design = kernel[:, rows] / self._correlation.diagonal[rows], design[:, :, rows]
            weigh = partial(np.multiply, kernel[:, None])
        else:
            kind = symmetric if self._weighting == "symmetric" else asymmetric
            weigh = partial(kind, self._correlation, kernel)

        base, shares = self._base[rows], np.abs(kernel) / np.abs(kernel).sum(axis=1, keepdims=True)
        near = shares[:, None] * design
        local = joint.solve(near @ design.swapaxes(1, 2), near @ self._curves[rows, None])
        for _ in range(_MOST_STEPS):
            residuals, roots = self._engine.pearson(base + (local * design).sum(axis=1), rows)
            weighted = roots[:, None] * design
            left = weigh(weighted)
            jacobian = left @ weighted.swapaxes(1, 2)
            step = joint.solve(jacobian, left @ residuals[:, :, None])
            sizes = np.sqrt(np.sum(shares * (step * design).sum(axis=1) ** 2, axis=1))
            local += step / np.maximum(4 * sizes / LONGEST_STEP, 1.0)[:, None, None]
            if sizes.max() < 1e-9:
                slopes = -joint.solve(jacobian, left * roots[:, None] @ self._x[rows])
                return targets.swapaxes(1, 2) @ np.concatenate([local, slopes], axis=2)
        raise np.linalg.LinAlgError(SEPARATION)
