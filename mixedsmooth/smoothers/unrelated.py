"""The seemingly unrelated kernel in closed form: equation (A.21) of Lin and Carroll (2006).

Everything it needs of the rows is s = B'Ṽ⁻¹y, M = B'Ṽ⁻¹B and d, the sum at each node of its
units' precisions. The curve is the ordinary local polynomial P, with weights d, applied to the
pseudo-observations θ + (s - Mθ)/d. So θ = Ts, where (I - P + P M/d) T = P/d.

Under a diagonal covariance M is d, and this is the ordinary local polynomial.
"""

import numpy as np
from scipy.linalg import lapack

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.total import Diagonal, Total
from mixedsmooth.smoothers.local_polynomial import Window
from mixedsmooth.smoothers.smoother import OnScores

_SINGULAR = 1e-12  # a reciprocal condition number


class NodeSums:
    """What every bandwidth shares. `mass` is d."""

    def __init__(self, columns: Sparse, working: Total | Diagonal, mass: Floats) -> None:
        self.columns, self.working, self.mass = columns, working, mass
        self.gram = working.gram(columns)
        self.coupling = np.eye(len(mass)) - self.gram / mass[:, None]  # I - M/d


class Unrelated(OnScores):
    """With `first`, the equations are solved in that window, and `window` takes one more step.

    Raises `LinAlgError` if they have no solution.
    """

    def __init__(self, sums: NodeSums, window: Window, first: Window | None = None) -> None:
        self._sums, self.window, self.columns = sums, window, sums.columns
        self._working, self._gram = sums.working, sums.gram
        self._solved = self._map = self._solve(first or window)
        if first:
            self._map = self._from_scores(window.values, 0, 0)

    def _local(self, window: Window, t: Floats, derivative: int) -> tuple[Floats, Floats]:
        """P/d and P(I - M/d), with P the local polynomial's weights at `t`."""
        sums = self._sums
        direct, coupled = np.zeros((2, len(t), len(sums.mass)))
        for part, near, weights in window.on_values(t, derivative, sums.mass):
            direct[part, near] = weights / sums.mass[near]
            coupled[part] = weights @ sums.coupling[near]
        return direct, coupled

    def _solve(self, window: Window) -> Floats:
        direct, coupled = self._local(window, window.values, 0)
        if np.abs(coupled).max() < 1e-14:
            return direct
        system = np.eye(len(direct)) - coupled
        factor, pivots, _ = lapack.dgetrf(system)
        if not lapack.dgecon(factor, np.abs(system).sum(axis=0).max())[0] > _SINGULAR:
            raise np.linalg.LinAlgError("the kernel's equations are singular")
        return np.ascontiguousarray(lapack.dgetrs(factor, pivots, direct)[0])

    def _from_scores(self, t: Floats, derivative: int, which: int) -> Floats:
        direct, coupled = self._local(self.window, t, derivative)
        return direct + coupled @ self._solved

    def values(self, t: Floats, derivative: int, which: int, response: Floats) -> Floats:
        scores = self._scores(response)
        pseudo = scores / self._sums.mass + self._sums.coupling @ (self._solved @ scores)
        blocks = self.window.on_values(t, derivative, self._sums.mass)
        return np.concatenate([weights @ pseudo[near] for _, near, weights in blocks])
