"""The seemingly unrelated kernel in closed form: (A.21) of Lin and Carroll (2006, JRSS B).

Everything it needs of the rows is s = B'Ṽ⁻¹y, M = B'Ṽ⁻¹B and d, the sum at each node of its
units' precisions. The curve is the ordinary local polynomial P, with weights d, applied to the
pseudo-observations θ + (s - Mθ)/d. So θ = Ts, where (I - P + P M/d) T = P/d.

B interpolates from the nodes to the rows, and a unit is a cluster's rows that share a value of t.
Under a diagonal covariance M is d, and this is the ordinary local polynomial.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.marginal import Diagonal, MarginalCovariance
from mixedsmooth.data.columns import rank_of_values
from mixedsmooth.data.groups import Groups
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.problem import KernelProblem, undersmoothing
from mixedsmooth.kernels.profile import Profile
from mixedsmooth.kernels.smoother import OnScores, Smoother
from mixedsmooth.linalg.threads import dense_threads
from mixedsmooth.solver.linear_map import LinearMap

_SINGULAR = 1e-12  # a reciprocal condition number


class SurProblem(KernelProblem):
    """The seemingly unrelated kernel, for any bandwidth and nodes."""

    def _shared(self, nodes: Nodes, columns: Sparse) -> "NodeSums":
        return NodeSums(columns, self.covariance, columns.T @ self._units[1], self.has_level)

    def _smoother(self, window: Window, columns: Sparse, shared: "NodeSums") -> Smoother:
        narrow = self._first_bandwidth(window.h)
        return SurSmoother(shared, window, replace(window, h=narrow) if narrow else None)

    def ordinary_data(self, fit: Profile) -> tuple[Floats, Floats, Floats]:
        (units, precisions), rows = self._units, self._units[0].first_rows
        values = fit.smoother.columns @ fit.at_nodes + pseudo_residuals(fit, units, precisions)
        return self.support.t[rows], values[rows], precisions[rows] * units.sizes

    @cached_property
    def _units(self) -> tuple[Groups, Floats]:
        """The units, and each row's share of its unit's precision."""
        units = units_of(self.support.t, self.covariance.clusters, self.term.ties)
        return units, self.covariance.unit_precisions(units)

    def _first_bandwidth(self, h: float) -> float | None:
        """Return the h at which the equations are solved before `one_step`, if there is one."""
        step = self.term.one_step
        return h * undersmoothing(len(self.covariance.clusters)) if step is True else step or None

    def _narrowest(self, h: float) -> float:
        return min(h, self._first_bandwidth(h) or h)


class NodeSums:
    """The sums at the nodes that every bandwidth shares.

    `mass` is d and `gram` is M. Without `has_level`, M takes a constant to zero.
    """

    def __init__(
        self, columns: Sparse, working: MarginalCovariance | Diagonal, mass: Floats, has_level: bool
    ) -> None:
        if not has_level:  # a node has no mass if its rows' clusters have no other value of t
            mass = np.where(np.abs(mass) < 1e-10 * mass.mean(), 1e-10 * mass.mean(), mass)
        self.columns, self.working, self.mass, self.has_level = columns, working, mass, has_level
        self.gram = working.gram(columns)
        self.coupling = np.eye(len(mass)) - self.gram / mass[:, None]  # I - M/d


class SurSmoother(OnScores):
    """The smoother that solves the seemingly unrelated equations.

    With `first`, the equations are solved in that window, and `window` takes one more step. A curve
    with no level sums to zero, and misses its local fits by a free constant. It raises
    `LinAlgError` if the equations have no solution.
    """

    def __init__(self, sums: NodeSums, window: Window, first: Window | None = None) -> None:
        self._sums, self.window, self.columns = sums, window, sums.columns
        self._working, self._gram, self._first = sums.working, sums.gram, first or window
        direct, coupled = self._local(self._first, window.values, 0)
        self._solved, self._drift = self._solve(coupled, direct)
        self._map = self._from_scores(window.values, 0, 0) if first else self._solved

    def _local(self, window: Window, t: Floats, derivative: int) -> tuple[Floats, Floats]:
        """Return P/d and P(I - M/d), with P the local polynomial's weights at `t`."""
        sums = self._sums
        direct, coupled = np.zeros((2, len(t), len(sums.mass)))
        for part, near, weights in window.on_values(t, derivative, sums.mass):
            direct[part, near] = weights / sums.mass[near]
            coupled[part] = weights @ sums.coupling[near]
        return direct, coupled

    def _solve(self, coupled: Floats, right: Floats) -> tuple[Floats, Floats]:
        """Return θ for each column of `right`, and the free constant."""
        no_drift = np.zeros(right.shape[1:])
        if np.abs(coupled).max() < 1e-14:
            return right, no_drift
        system = np.eye(len(right)) - coupled
        if not self._sums.has_level:
            # Then the constant takes the place of the mean of θ among the unknowns.
            system += 1 / len(right)
        with dense_threads(len(system)):
            # The transposed system has the order in memory that LAPACK wants.
            factor, pivots, _ = lapack.dgetrf(system.T)
            if not lapack.dgecon(factor, np.abs(system).sum(axis=0).max(), "I")[0] > _SINGULAR:
                raise np.linalg.LinAlgError("the kernel's equations are singular")
            solved = np.ascontiguousarray(lapack.dgetrs(factor, pivots, right, trans=1)[0])
        if self._sums.has_level:
            return solved, no_drift
        return solved - solved.mean(axis=0), solved.mean(axis=0)

    def _from_scores(self, t: Floats, derivative: int, which: int) -> Floats:
        direct, coupled = self._local(self.window, t, derivative)
        return direct + coupled @ self._solved - (0.0 if derivative else self._drift)

    def values(self, t: Floats, derivative: int, which: int, response: Floats) -> Floats:
        scores = self._scores(response)
        pseudo = scores / self._sums.mass + self._sums.coupling @ (self._solved @ scores)
        pseudo -= self._drift @ scores
        blocks = self.window.on_values(t, derivative, self._sums.mass)
        return np.concatenate([weights @ pseudo[near] for _, near, weights in blocks])

    def carried(self, changes: Floats) -> Floats:
        """Return the curve's change once these changes in its local fits have worked through."""
        return self._solve(self._local(self._first, self.window.values, 0)[1], changes)[0]


def units_of(t: Floats, clusters: Groups, ties: bool = True) -> Groups:
    """Group the rows of a cluster that share a value of t or, without `ties`, each row alone."""
    if not ties:
        return Groups.each_row(len(t))
    return clusters.split_by(Groups(rank_of_values(t)))


def pseudo_residuals(fit: LinearMap, units: Groups, precisions: Floats) -> Floats:
    """Return D⁻¹E'Ṽ⁻¹r at each row, which takes the curve to its pseudo-observations."""
    means = np.bincount(units.codes, fit.weighted_residuals) / units.sizes
    return means[units.codes] / precisions
