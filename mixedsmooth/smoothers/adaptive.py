"""A smoothing spline whose λ varies along t, so that a sharp feature leaves the rest smooth.

The penalty is ∫λ(t) θ^(p)(t)² dt, with λ(t) = Σ λ_k b_k(t) for a few B-splines b_k, as in Wood
(2011, JRSS B, section 5.1). Those sum to one, so equal λ_k give the plain spline. Left to
itself the likelihood sends some λ_k to zero and their neighbours to infinity, at little gain. So a
weak prior ties each log λ_k to the next.

The p-th derivative is a spline itself. In its B-spline coefficients every penalty is a narrow band,
whose Cholesky factor keeps its digits however far apart the λ_k are.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.linalg.assembly import from_dense
from mixedsmooth.records import RecordedArguments
from mixedsmooth.smoothers import bspline
from mixedsmooth.smoothers.basis import Basis, PenalisedBasis, moves_on_average
from mixedsmooth.smoothers.knots import at_quantiles, by_resolution
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.smoothers.wiener import gauss_rule

FEWEST_VALUES = 12
_DEGREE = 2  # of the b_k
# The b_k are as many for any data, so that one fit's λ can be held in another.
_STRETCHES, _FIRST_KNOTS = 6, 49
_KNOTS_PER_DF, _FEWEST_PER_DF, _PLENTY_PER_DF = 3.0, 1.7, 4.0
_DETAILED, _MOST_KNOTS = 200, 600
_KAPPA = 0.25  # a step of ten in log λ then costs 4.5 in -2 log likelihood
_STIFF = 20.0  # how far an infinite weight is, in logarithms, above the data's
_LARGE_MOVE = 0.5  # in standard errors, at any one point


def adaptive_spline(knots: Floats, order: int, are_given: bool) -> "AdaptiveSpline":
    """Return the first basis: on those `knots` if they `are_given`, or else on a few of them."""
    knots = knots if are_given else by_resolution(knots, _FIRST_KNOTS, order)
    joins = knots[np.rint(np.linspace(0, len(knots) - 1, _STRETCHES + 1)).astype(int)]
    return AdaptiveSpline(SmoothingSpline(knots, order), joins)


class AdaptiveSpline(RecordedArguments, PenalisedBasis, kind="adaptive spline"):
    """The functions of a `spline`, with a penalty for each B-spline on the `joins`.

    Every join is one of the spline's knots.
    """

    has_exact_limits, remedy_for_few_knots, stretches = False, "Give knots=", _STRETCHES
    recorded = ("_spline", "_joins")

    def __init__(self, spline: SmoothingSpline, joins: Floats) -> None:
        self._spline, self._joins, self.knots = spline, joins, spline.knots
        self.order = self.roughness_order = self.equivalent_order = spline.order
        self.size, self.degree = spline.size, spline.degree
        self.tied = len(joins) + _DEGREE - 1
        self.units = spline.units * self.tied
        self._log_weights = np.zeros(self.tied)

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        return self._spline.evaluate(t, derivative)

    def _shares(self, t: Floats) -> Floats:
        """Return the b_k at `t`, as (points, penalties). Past the ends they keep their values."""
        inside = np.clip(t, self._joins[0], self._joins[-1])
        return bspline.design(bspline.clamped(self._joins, _DEGREE), _DEGREE, inside).toarray()

    @cached_property
    def _quadrature(self) -> tuple[Floats, Floats, Floats]:
        """The functions' p-th derivatives, their B-splines and the weighted b_k, at Gauss nodes."""
        order, span = self.order, self.knots[-1] - self.knots[0]
        x = (self.knots - self.knots[0]) / span
        nodes, weights = gauss_rule(x, order + _DEGREE // 2)
        inner = slice(order - 1, order - 1 + self.size)  # a natural spline has no others
        pieces = bspline.design(bspline.clamped(x, order - 1), order - 1, nodes).toarray()[:, inner]
        shares = weights[:, None] * self._shares(self.knots[0] + span * nodes)
        return self._spline.standard_values(nodes, order).toarray(), pieces, shares

    @cached_property
    def matrices(self) -> list[Sparse]:
        derivatives, _, shares = self._quadrature
        roots = (derivatives[share > 0] * np.sqrt(share[share > 0, None]) for share in shares.T)
        return [from_dense(root.T @ root) for root in roots]

    @property
    def penalty_names(self) -> list[str]:
        return [str(place + 1) for place in range(self.tied)]

    @property
    def penalties(self) -> Mapping[str, Sparse]:
        return dict(zip(self.penalty_names, self.matrices, strict=True))

    @cached_property
    def _bands(self) -> Floats:
        """Each penalty on the derivative's coefficients, as LAPACK stores a lower band."""
        _, pieces, shares = self._quadrature
        bands = np.zeros((self.tied, self.order, self.size))
        for lag in range(self.order):
            width = self.size - lag
            bands[:, lag, :width] = shares.T @ (pieces[:, :width] * pieces[:, lag:])
        return bands

    @cached_property
    def _differencing(self) -> tuple[Floats, Floats, float]:
        """The matrix D from the coefficients to the derivative's, its inverse, and log|D'D|."""
        derivatives, pieces, shares = self._quadrature
        right = pieces.T @ (shares.sum(axis=1)[:, None] * derivatives)
        matrix = lapack.dpbtrs(self._root(np.zeros(self.tied)), right, lower=True)[0]
        matrix[np.abs(matrix) < 1e-13 * np.abs(matrix).max(axis=0)] = 0.0
        return matrix, np.linalg.inv(matrix), 2 * float(np.linalg.slogdet(matrix)[1])

    @cached_property
    def _pulls(self) -> list[tuple[slice, Floats, Floats]]:
        """For each penalty R, the derivative's coefficients that it acts on, and D and RD there."""
        pulls = []
        for band in self._bands:
            first, last = np.flatnonzero(band[0])[[0, -1]]
            reach, matrix = slice(first, last + 1), self._differencing[0][first : last + 1]
            product = band[0, reach, None] * matrix
            for lag in range(1, self.order):
                entries = band[lag, first : last + 1 - lag, None]
                product[lag:] += entries * matrix[:-lag]
                product[:-lag] += entries * matrix[lag:]
            pulls.append((reach, matrix, product))
        return pulls

    def _root(self, log_weights: Floats) -> Floats:
        """Return the banded Cholesky factor of the weighted sum of the `_bands`."""
        total = np.exp(log_weights) @ self._bands.reshape(self.tied, -1)
        root, failed = lapack.dpbtrf(total.reshape(self.order, -1), lower=True)
        if failed:
            raise np.linalg.LinAlgError("the penalty is not positive definite")
        return root

    def quadratic_form(self, place: int, coefficients: Floats) -> float:
        _, matrix, product = self._pulls[place]
        return float(np.vdot(matrix @ coefficients, product @ coefficients))

    def log_determinant(self, log_weights: Floats) -> float:
        return 2 * float(np.log(self._root(log_weights)[0]).sum()) + self._differencing[2]

    def independent(self, log_weights: Floats) -> tuple[Floats, Floats]:
        root, identity = self._root(log_weights), np.eye(self.size)
        inverse = lapack.dtbtrs(root, identity, uplo="L", trans="T")[0]
        return self._differencing[1] @ inverse, np.ones(self.size)

    def split(self, log_weights: Floats, coefficients: Floats) -> list[Floats]:
        solved = lapack.dpbtrs(self._root(log_weights), self._differencing[1].T, lower=True)[0].T
        pairs = zip(np.exp(log_weights), self._pulls, strict=True)
        return [
            solved[:, reach] @ (w * (product @ coefficients)) for w, (reach, _, product) in pairs
        ]

    def ranks(self, log_weights: Floats) -> Floats:
        inverse = lapack.dpbtrs(self._root(log_weights), np.eye(self.size), lower=True)[0]
        traces = self._bands[:, 0] @ inverse.diagonal()
        for lag in range(1, self.order):
            traces += 2 * self._bands[:, lag, :-lag] @ inverse.diagonal(lag)
        return np.exp(log_weights) * traces

    def rigid(self, balance: Sequence[Floats]) -> Floats:
        """Go by a typical column, since a penalty barely touches those at its edges."""
        return np.full(self.tied, math.log(np.median(np.concatenate(balance)) + 1e-300) + _STIFF)

    def hyperprior(self, log_weights: Floats) -> tuple[float, Floats, Floats]:
        """Charge 2κ(√(1 + d²) - 1) for each step d between neighbours, which lets a few be long."""
        steps, differences = np.diff(log_weights), np.diff(np.eye(self.tied), axis=0)
        lengths = np.hypot(1.0, steps)
        # The Hessian is that of a parabola above it, since its own vanishes along a long step.
        gradient, hessian = (steps / lengths) @ differences, differences.T / lengths @ differences
        return 2 * _KAPPA * float(np.sum(lengths - 1)), 2 * _KAPPA * gradient, 2 * _KAPPA * hessian

    def log_weight_at(self, t: Floats, log_weights: Floats) -> Floats:
        """Interpolate log λ(t) between the middles of the knots' intervals."""
        weights = self._shares(self._middles) @ np.exp(np.minimum(log_weights, 600))
        return np.interp(t, self._middles, np.log(weights))

    @property
    def _middles(self) -> Floats:
        return (self.knots[1:] + self.knots[:-1]) / 2

    def variance_off_knots(self, t: Floats, derivative: int = 0, given: bool = False) -> Floats:
        return self._spline.variance_off_knots(t, derivative, given)

    def describe(self) -> str:
        return f"{self._spline.describe()}, adaptive"

    def limits(self, is_infinite: Sequence[bool]) -> list[str]:
        """Say nothing of a stretch that is straight, which is what the curve was asked to allow."""
        return self._spline.limits([all(is_infinite)])

    def at_weights(self, log_weights: Floats) -> Basis:
        other = copy.copy(self)
        other._log_weights = log_weights
        return other

    def spread(self, distinct: Floats, count: int, order: int) -> Floats:
        return distinct if count >= len(distinct) else at_quantiles(self.knots, count)

    def _edf_between_knots(self, distinct: Floats, edf: float) -> Floats:
        """Share the `edf` among the intervals as the local bandwidth does, up to one for each."""
        rate, counts = 0.5 / self.order, np.diff(np.searchsorted(distinct, self.knots))
        logs = (1 - rate) * np.log(np.diff(self.knots)) + rate * np.log(np.maximum(counts, 1))
        logs -= rate * self.log_weight_at(self._middles, self._log_weights)
        logs, total = logs - logs.max(), np.clip(edf + self.order / 2, 0.5, 0.95 * len(logs))
        shift = brentq(lambda s: np.tanh(np.exp(logs + s)).sum() - total, -30, 300, xtol=1e-3)
        return np.tanh(np.exp(logs + shift))

    def _divided(self, distinct: Floats, pieces: Floats) -> "AdaptiveSpline | None":
        """Return the basis with each interval cut into so many `pieces`, if that adds a knot."""
        places = np.searchsorted(distinct, self.knots).astype(float)
        stops = np.append(0, np.cumsum(np.minimum(np.ceil(pieces), np.diff(places))))
        chosen = np.rint(np.interp(np.arange(stops[-1] + 1), stops, places)).astype(int)
        if len(chosen) <= len(self.knots):
            return None
        return AdaptiveSpline(SmoothingSpline(distinct[chosen], self.order), self._joins)

    def outgrown(self, distinct: Floats, edf: float) -> Basis | None:
        local = self._edf_between_knots(distinct, edf)
        has_room = np.diff(np.searchsorted(distinct, self.knots)) > 1
        if not np.any(has_room & (_FEWEST_PER_DF * local > 1)):
            return None
        return self._divided(distinct, np.maximum(_KNOTS_PER_DF * local, 1))

    def finer(self, distinct: Floats, edf: float) -> Sequence[Basis]:
        is_busy = _PLENTY_PER_DF * self._edf_between_knots(distinct, edf) > 1
        return [*filter(None, [self._divided(distinct, 1.0 + is_busy)])]

    def for_edf(self, distinct: Floats, edf: float, is_sure: bool) -> Basis:
        pieces = min(_FEWEST_PER_DF * edf, _MOST_KNOTS / 2) // len(self.knots)
        return self._divided(distinct, np.full(len(self.knots) - 1, max(pieces, 1))) or self

    def detailed(self, distinct: Floats, edf: float) -> Basis:
        pieces = max(_DETAILED // len(self.knots), 2)
        if (finer := self._divided(distinct, np.full(len(self.knots) - 1, pieces))) is None:
            return self
        finer.suspects = [slice(first, first + _DEGREE + 1) for first in range(_STRETCHES)]
        return finer

    def has_run_out(self, distinct: Floats) -> bool:
        return _MOST_KNOTS < len(self.knots) < len(distinct)

    def check_points(self, distinct: Floats) -> Floats:
        return self._spline.check_points(distinct)

    def has_moved(self, changes: Floats) -> bool:
        return bool(np.abs(changes).max() >= _LARGE_MOVE) or moves_on_average(changes)
