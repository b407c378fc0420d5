"""The seemingly unrelated kernel in closed form: (A.21) of Lin and Carroll (2006, JRSS B).

A unit is a cluster's rows that share a value of t. With the scores s and the coupling C between
units that `node_sums` has, the curve is the ordinary local polynomial K applied to s - Cθ, the
weighted pseudo-observations. So θ = Ts, where (I + KC)T = K, which `sur_system` solves. Under a
diagonal covariance C is zero, and this is the ordinary local polynomial.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.data.columns import rank_of_values
from mixedsmooth.data.groups import Groups
from mixedsmooth.kernels.anchor import Anchored
from mixedsmooth.kernels.joint import JointWindow
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.node_sums import NodeSums
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.problem import KernelProblem, undersmoothing
from mixedsmooth.kernels.profile import Profile
from mixedsmooth.kernels.smoother import Smoother
from mixedsmooth.kernels.support import Support
from mixedsmooth.kernels.sur_iteration import Iterated
from mixedsmooth.kernels.sur_system import EXACTLY, FOR_VARIANCES, factored
from mixedsmooth.solver.linear_map import LinearMap


class SurProblem(KernelProblem):
    """The seemingly unrelated kernel, for any bandwidth and nodes."""

    def _working(self) -> tuple[MarginalCovariance, Floats]:
        return self.covariance, self._units[1]

    def _smoother(self, window: Window, sums: NodeSums) -> Smoother:
        narrow = self._first_bandwidth(window.h)
        plain = SurSmoother(sums, window, replace(window, h=narrow) if narrow else None)
        return Anchored(plain, self.covariance) if self.term.anchor else plain

    def ordinary_data(self, fit: Profile) -> tuple[Floats, Floats, Floats]:
        (units, precisions), rows = self._units, self._units[0].first_rows
        values = fit.smoother.columns @ fit.at_nodes + pseudo_residuals(fit, units, precisions)
        return self.support.t[rows], values[rows], precisions[rows] * units.sizes

    @cached_property
    def _units(self) -> tuple[Groups, Floats]:
        """The units, and each row's share of its unit's precision."""
        units = self.term.units(self.support, self.covariance.clusters)
        return units, self.covariance.unit_precisions(units)

    def _first_bandwidth(self, h: float) -> float | None:
        """Return the h at which the equations are solved before `one_step`, if there is one."""
        step = self.term.one_step
        return h * undersmoothing(len(self.covariance.clusters)) if step is True else step or None

    def _narrowest(self, h: float) -> float:
        return min(h, self._first_bandwidth(h) or h)


class SurSmoother(Smoother):
    """The smoother that solves the seemingly unrelated equations.

    With `first`, the equations are solved in that window, and `window` takes one more step. It
    raises `LinAlgError` if the equations have no solution.
    """

    _tolerance = EXACTLY

    def __init__(self, sums: NodeSums, window: Window, first: Window | None = None) -> None:
        self.sums, self.columns, self.joint = sums, sums.columns, JointWindow(window, sums.moments)
        self._local = self.joint.on_scores(window.values, 0)
        narrow, last = self._local, None
        if first:
            narrow, last = JointWindow(first, sums.moments).on_scores(window.values, 0), narrow
        reach = (first or window).h * window.kernel.reach
        self._system = factored(sums, narrow, last) or Iterated(sums, narrow, last, reach)

    def _pseudo(self, responses: Floats) -> Floats:
        return self._system.pseudo(self.sums.scores(responses), self._tolerance)

    def _carried(self, changes: Floats) -> Floats:
        return self._system.less_level(self._system.solve(changes, False, self._tolerance))

    def apply(self, responses: Floats) -> Floats:
        sums = self.sums
        return sums.by_curve(self._system.times(sums.scores(responses), self._tolerance))

    def transposed(self, contrasts: Floats) -> Floats:
        sums = self.sums
        return sums.on_rows(self._system.transposed(sums.by_node(contrasts), self._tolerance))

    def _local_at(self, t: Floats, derivative: int, which: int) -> Sparse:
        return self.joint.on_scores(t, derivative)[which :: self.joint.count]

    def weights(self, t: Floats, derivative: int, which: int) -> Floats:
        local = self._local_at(t, derivative, which).T.toarray(order="C")
        return self.sums.on_rows(self._system.through_pseudo(local, self._tolerance))

    def values(self, t: Floats, derivative: int, which: int, response: Floats) -> Floats:
        return self.local_fits(t, derivative, which, self.sums.by_curve(self._pseudo(response)))

    def local_fits(self, t: Floats, derivative: int, which: int, scores: Floats) -> Floats:
        """Return the ordinary local polynomial at any `t`, from some `scores` at the nodes."""
        scores, each = self.sums.by_node(scores), self._local.nnz // self.sums.nodes.size
        parts = chunks(len(t), each)
        return np.concatenate([self._local_at(t[p], derivative, which) @ scores for p in parts])

    @property
    def is_sparse(self) -> bool:
        return not self.sums.is_coupled

    def sparse_weights(self, t: Floats, which: int) -> Sparse:
        return self._local_at(t, 0, which) @ self.sums.weighted_basis.T.tocsr()

    def traces(self) -> Floats:
        return self._system.traces()

    def leverage(self) -> Floats:
        return np.sum([piece.diagonal() for piece in self._system.pieces], axis=0)

    def leverage_error(self) -> float:
        return self._system.leverage_error()

    def own_cluster(self, values: Floats, is_transposed: bool = False) -> Floats:
        return self._system.own_cluster(values, is_transposed)

    def moves_on(self, coarse: Nodes, t: Floats, response: Floats, curves: Floats) -> Floats:
        """Refit the same pseudo-observations, and carry the change through the equations."""
        sums, window, pseudo = self.sums, self.joint.window, self._pseudo(response)
        joint = JointWindow(replace(window, values=coarse.values), sums.moments.on(coarse))
        between = sums.from_subset(coarse)
        refitted = joint.on_scores(np.append(coarse.values, t), 0) @ (between.T @ pseudo)
        at_nodes, off_nodes = np.split(refitted, [between.shape[1]])
        moves = self._carried(between @ at_nodes - self._local @ pseudo)
        if len(t):
            off_nodes = off_nodes - self.joint.on_scores(t, 0) @ pseudo
        return np.append(moves, off_nodes).reshape(-1, sums.count).T

    def for_variances(self) -> Self:
        other = copy.copy(self)
        other._tolerance = FOR_VARIANCES
        return other

    def carried(self, changes: Floats, residuals: Floats | None = None) -> Floats:
        """Return the curves' change once these changes in their local fits have worked through.

        Only an anchored smoother looks at the `residuals`.
        """
        return self.sums.by_curve(self._carried(self.sums.by_node(changes)))

    def beyond_local_fits(self, t: Floats, derivative: int, which: int, misses: Floats) -> Floats:
        """Return the curve less its local fit at any `t`, given how those miss it at the nodes."""
        return np.full(len(t), 0.0 if self.sums.has_level or derivative else -misses.mean())


def units_of(support: Support, clusters: Groups, ties: bool = True) -> Groups:
    """Group the rows of a cluster that share t and the multipliers, or without `ties`, none."""
    if not ties or len(support.distinct) == len(support.t):
        return Groups.each_row(len(support.t))
    units = clusters.split_by(Groups(rank_of_values(support.t)))
    for multiplier in () if support.is_plain else support.multipliers.T:
        units = units.split_by(Groups(rank_of_values(multiplier)))
    return units


def pseudo_residuals(fit: LinearMap, units: Groups, precisions: Floats) -> Floats:
    """Return D⁻¹E'Ṽ⁻¹r at each row, which takes the curve to its pseudo-observations."""
    means = np.bincount(units.codes, fit.weighted_residuals) / units.sizes
    return means[units.codes] / precisions
