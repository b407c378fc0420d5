"""Kernel curves beside parametric terms, as one linear map.

With X̃ = (I - 𝒮)X, the slopes solve J'Ṽ⁻¹(I - 𝒮)(y - Xβ) = 0. J is X̃ for profiling, which is
equation (20) of Lin and Carroll (2006, JRSS B), and X for backfitting. The curve is S(y - Xβ).
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.cluster_blocks import ClusterHat, LowRank
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.exceptions import require_room
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.smoother import Smoother
from mixedsmooth.kernels.support import Support
from mixedsmooth.linalg.column_basis import ColumnBasis, whitening
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.fixed import FixedPart
from mixedsmooth.solver.linear_map import LinearMap

_SINGULAR = 1e-12


class Profile(LinearMap):
    """The profile or backfitting estimator at one bandwidth.

    Its coefficients are those of the fixed columns, then each curve's values at the nodes.
    `smoothed_columns` is SX. `least_share` is the least part of any combination of X's columns that
    the curve leaves, in squared length. It raises `LinAlgError` if that is nothing.
    """

    is_by_weights = True

    def __init__(
        self,
        parametric: "Parametric",
        smoother: Smoother,
        design: Sparse,
        covariance: MarginalCovariance,
        backfit: bool,
    ) -> None:
        self.design, self.covariance = design, covariance
        self.smoother, self._parametric = smoother, parametric
        x = parametric.columns
        # The response goes with X, since an iterative solver takes them together.
        smoothed = smoother.apply(np.column_stack([x, parametric.response]))
        self.smoothed_columns, self._smoothed_response = smoothed[:, :-1], smoothed[:, -1]
        self._rough = x - smoother.columns @ self.smoothed_columns
        whitened = covariance.solve(self._rough)
        left = covariance.solve(x) if backfit else whitened
        self.least_share = 1.0
        if x.shape[1]:
            whole = x.T @ covariance.solve(x)
            self.least_share = eigh(self._rough.T @ whitened, whole, eigvals_only=True)[0]
        if self.least_share < _SINGULAR:
            raise np.linalg.LinAlgError("the curve can take the place of a parametric term")
        self._inverse = np.linalg.inv(self._rough.T @ left)
        self._slopes = (left - smoother.transposed(smoother.columns.T @ left)) @ self._inverse
        self._of_slopes = LowRank(self._rough, self._slopes, covariance.clusters)

    def coefficients(self, responses: Floats) -> Floats:
        return self._coefficients(responses, self.smoother.apply(responses))

    def _coefficients(self, responses: Floats, smoothed: Floats) -> Floats:
        slopes = self._slopes.T @ responses
        curve = smoothed - self.smoothed_columns @ slopes
        return np.concatenate([self._parametric.slopes_to_fixed @ slopes, curve])

    def weights(self, contrasts: Floats) -> Floats:
        fixed, curve = np.split(contrasts, [self._parametric.matrix.shape[1]])
        on_slopes = self._parametric.slopes_to_fixed.T @ fixed - self.smoothed_columns.T @ curve
        return self.smoother.transposed(curve) + self._slopes @ on_slopes

    def for_scores(self, rows: Floats) -> Floats:
        slopes_to_fixed = self._parametric.slopes_to_fixed
        slopes = (rows[:, : len(slopes_to_fixed)] @ slopes_to_fixed @ self._inverse).T
        return np.vstack([slopes_to_fixed, -self.smoothed_columns]) @ slopes

    def for_variances(self) -> Self:
        other = copy.copy(self)
        other.smoother = self.smoother.for_variances()
        return other

    def _own_cluster(self, values: Floats, is_transposed: bool = False) -> Floats:
        of_curve = self.smoother.own_cluster(values, is_transposed)
        return of_curve + self._of_slopes.own_cluster(values, is_transposed)

    def cluster_hat(self) -> ClusterHat:
        return lambda values, weighted: self._own_cluster(values)

    def leverage(self, random_effects: bool) -> Floats:
        leverage = self.smoother.leverage() + self._of_slopes.diagonal()
        if random_effects:
            leverage += self.covariance.through_effects(lambda v: v - self._own_cluster(v, True))
        return leverage

    @cached_property
    def edf_of_curves(self) -> Floats:
        """Each curve's degrees of freedom."""
        given_up = np.einsum(
            "up,up->u", self.smoothed_columns, self.smoother.columns.T @ self._slopes
        )
        return self.smoother.traces() - given_up.reshape(self.smoother.joint.count, -1).sum(axis=1)

    @property
    def edf(self) -> float:
        return self._slopes.shape[1] + float(self.edf_of_curves.sum())

    @cached_property
    def estimate(self) -> Floats:
        """The coefficients of the response less its baseline."""
        return self._coefficients(self._parametric.response, self._smoothed_response)

    @cached_property
    def residuals(self) -> Floats:
        return self._parametric.response - self.design @ self.estimate

    @property
    def at_nodes(self) -> Floats:
        """The curves at their nodes, less the baseline."""
        return self.estimate[self._parametric.matrix.shape[1] :]

    @cached_property
    def partial_residuals(self) -> Floats:
        """The response less its parametric part, which is what the curve smooths."""
        return self.residuals + self.smoother.columns @ self.at_nodes


@dataclass(frozen=True)
class Parametric:
    """The fixed columns that the kernel's own polynomials do not stand for.

    Attributes
    ----------
    matrix, slopes_to_fixed : all the fixed columns, and the combinations of them that are X. X is
        centred, or backfitting would depend on the origin of every covariate.
    baseline, response : the least-squares fit on X and the curves' constants, as coefficients of
        `matrix`, and what it leaves. Smoothing that keeps its digits when y has a large mean.
    """

    matrix: Sparse
    slopes_to_fixed: Floats
    baseline: Floats
    response: Floats

    @classmethod
    def beside(cls, curves: Sequence[Curve], fixed: FixedPart, target: Floats) -> "Parametric":
        """Return the fixed columns that stand beside those kernel curves, for that response."""
        of_curves = [fixed.of_curve[fixed.curves.index(curve)] for curve in curves]
        others = np.setdiff1d(np.flatnonzero(fixed.is_kept), np.concatenate(of_curves))
        constants = [] if fixed.within else [columns[0] for columns in of_curves]
        chosen, count = [*constants, *others], len(constants)
        what = f"The slopes beside {curves[0].label}"
        require_room(4 * len(target) * len(chosen), what, "Use s().")
        raw = fixed.informative[:, chosen]
        basis = ColumnBasis(raw, range(len(chosen)))
        spanning = (fixed.basis.coordinates[:, chosen] @ basis.transform).toarray()
        overlaps = (fixed.matrix.T @ (fixed.matrix @ spanning[:, :count])).T @ spanning
        means = np.linalg.solve(overlaps[:, :count], overlaps[:, count:])
        slopes_to_fixed = spanning[:, count:] - spanning[:, :count] @ means
        baseline = spanning @ basis.least_squares(raw @ basis.transform, target)
        return cls(fixed.matrix, slopes_to_fixed, baseline, target - fixed.matrix @ baseline)

    @classmethod
    def none(cls, target: Floats, support: Support) -> "Parametric":
        """Return no columns, for curves whose residuals alone are wanted: the baseline is lost."""
        columns = support.multipliers @ whitening(support.multipliers)
        response = target - columns @ (columns.T @ target / len(target))
        return cls(sparse.csr_array((len(response), 0)), np.empty((0, 0)), np.empty(0), response)

    def for_whole(self, response: Floats) -> "Parametric":
        """Return the same columns for a whole response, from which no baseline has been taken."""
        return replace(self, baseline=np.zeros(len(self.baseline)), response=response)

    @cached_property
    def columns(self) -> Floats:
        """The centred matrix X."""
        return self.matrix @ self.slopes_to_fixed


@dataclass(frozen=True)
class KernelCurve:
    """One of a profile's curves. `solve` gives its `values` where they are not the linear map's."""

    fit: Profile
    nodes: Nodes
    which: int
    solve: Callable[[Floats, int, int], Floats] | None = None

    def weights(self, t: Floats, derivative: int) -> Floats:
        """Return each partial residual's weight in the curve at any `t`, as (rows, points)."""
        return self.fit.smoother.weights(t, derivative, self.which)

    def values(self, t: Floats, derivative: int) -> Floats:
        """Return the curve less its baseline, or its derivative, at any `t`."""
        if self.solve:
            return self.solve(t, derivative, self.which)
        return self.fit.smoother.values(t, derivative, self.which, self.fit.partial_residuals)

    def place(self, t: Floats) -> tuple[Floats, Floats]:
        """Return the centre of the window for each of `t`, and its bandwidths (below, above)."""
        return self.fit.smoother.joint.place(t, self.which)
