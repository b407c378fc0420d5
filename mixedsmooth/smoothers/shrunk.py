"""A spline whose polynomial is penalised too, so that the whole curve can vanish.

This is the double penalty of Marra and Wood (2011, Computational Statistics and Data Analysis). The
second penalty is the mean square, over the distinct values of t, of the curve's nearest polynomial
less its constant. The constant stays free.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.linalg.assembly import from_dense, side_by_side
from mixedsmooth.records import RecordedArguments
from mixedsmooth.smoothers.basis import Basis, PenalisedBasis, Polynomials

_MOST_POINTS = 2_000  # of the distinct values, over which the mean square is taken


class ShrunkSpline(RecordedArguments, PenalisedBasis, kind="shrunk spline"):
    """The polynomials past the constant, and then the functions of the `spline`.

    With coefficients a and b for the two, the nearest polynomial has the coefficients a + Pb. The
    prior makes those independent of b, so every determinant is the spline's own times a number.
    """

    order, has_exact_limits = 1, False
    recorded = ("_spline", "_points")

    def __init__(self, spline: PenalisedBasis, points: Floats) -> None:
        self._spline, self._count = spline, spline.order - 1
        self._points = points[:: 1 + (len(points) - 1) // _MOST_POINTS]
        self._polynomials = Polynomials(self._points, spline.order)
        self.size, self.degree, self.tied = self._count + spline.size, spline.degree, spline.tied
        self.roughness_order, self.equivalent_order = spline.order, spline.equivalent_order
        self.stretches, self.suspects = spline.stretches, spline.suspects
        self.remedy_for_few_knots = spline.remedy_for_few_knots
        # At equal weights, as in a test, the polynomial has eight times the first bend's variance.
        self._factor = ((spline.order + 1) * np.pi / 2) ** (2 * spline.order) / 8
        self.units = (*spline.units, 1 / self._factor)

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        powers = self._polynomials.evaluate(t, derivative)[:, 1:] @ self._orthonormal
        return side_by_side([from_dense(powers), self._spline.evaluate(t, derivative)])

    @cached_property
    def _orthonormal(self) -> Floats:
        """The combinations of the powers of t that are orthonormal over the points."""
        powers = self._polynomials.evaluate(self._points)[:, 1:]
        return np.linalg.inv(np.linalg.cholesky(powers.T @ powers / len(powers))).T

    @cached_property
    def _nearest(self) -> Floats:
        """The matrix [I, P], which takes the coefficients to those of the nearest polynomial."""
        powers = self._polynomials.evaluate(self._points)[:, 1:] @ self._orthonormal
        projection = (self._spline.evaluate(self._points).T @ powers).T / len(powers)
        return np.hstack([np.eye(self._count), projection])

    @cached_property
    def matrices(self) -> list[Sparse]:
        corner = sparse.csr_array((self._count, self._count))
        padded = [sparse.csr_array(sparse.block_diag([corner, m])) for m in self._spline.matrices]
        return [*padded, from_dense(self._factor * self._nearest.T @ self._nearest)]

    @property
    def penalty_names(self) -> list[str]:
        return [*self._spline.penalty_names, "polynomial"]

    @property
    def penalties(self) -> Mapping[str, Sparse]:
        return dict(zip(self.penalty_names, self.matrices, strict=True))

    def quadratic_form(self, place: int, coefficients: Floats) -> float:
        if place < len(self._spline.units):
            return self._spline.quadratic_form(place, coefficients[self._count :])
        return self._factor * float(np.sum((self._nearest @ coefficients) ** 2))

    def log_determinant(self, log_weights: Floats) -> float:
        of_polynomial = self._count * (log_weights[-1] + math.log(self._factor))
        return self._spline.log_determinant(log_weights[:-1]) + of_polynomial

    def _with_no_polynomial(self, bends: Floats) -> Floats:
        """Return the coefficients of some of the spline's curves, less their nearest polynomial."""
        return np.concatenate([-self._nearest[:, self._count :] @ bends, bends])

    def independent(self, log_weights: Floats) -> tuple[Floats, Floats]:
        mixes, variances = self._spline.independent(log_weights[:-1])
        mixes = np.hstack([np.eye(self.size, self._count), self._with_no_polynomial(mixes)])
        first = np.full(self._count, np.exp(-log_weights[-1]) / self._factor)
        return mixes, np.append(first, variances)

    def split(self, log_weights: Floats, coefficients: Floats) -> list[Floats]:
        bends = self._spline.split(log_weights[:-1], coefficients[self._count :])
        polynomial = np.zeros(coefficients.shape)
        polynomial[: self._count] = self._nearest @ coefficients
        return [*map(self._with_no_polynomial, bends), polynomial]

    def ranks(self, log_weights: Floats) -> Floats:
        return np.append(self._spline.ranks(log_weights[:-1]), self._count)

    def rigid(self, balance: Sequence[Floats]) -> Floats:
        """Take the roughness to its own limit, and the polynomial by its own columns' balance."""
        return np.append(
            self._spline.rigid(balance[:-1]), super().rigid([balance[-1][: self._count]])
        )

    def hyperprior(self, log_weights: Floats) -> tuple[float, Floats, Floats]:
        return self._spline.hyperprior(log_weights)

    def log_weight_at(self, t: Floats, log_weights: Floats) -> Floats:
        return self._spline.log_weight_at(t, log_weights[:-1])

    def variance_off_knots(self, t: Floats, derivative: int = 0, given: bool = False) -> Floats:
        return self._spline.variance_off_knots(t, derivative, given)

    def describe(self) -> str:
        return f"{self._spline.describe()}, shrinking"

    def limits(self, is_infinite: Sequence[bool]) -> list[str]:
        """Say nothing of a curve with bends and no trend, since that is no simpler shape."""
        return ["flat"] if all(is_infinite) else self._spline.limits(is_infinite[:-1])

    def _around(self, spline: Basis | None) -> Basis | None:
        if spline is None or spline is self._spline:
            return spline and self
        assert isinstance(spline, PenalisedBasis)
        return ShrunkSpline(spline, self._points)

    def at_weights(self, log_weights: Floats) -> Basis:
        return self._around(self._spline.at_weights(log_weights[:-1])) or self

    def coarser(self) -> Basis:
        return self._around(self._spline.coarser()) or self

    def detailed(self, distinct: Floats, edf: float) -> Basis:
        return self._around(self._spline.detailed(distinct, edf)) or self

    def for_edf(self, distinct: Floats, edf: float, is_sure: bool) -> Basis:
        bends = max(edf - self._count, 0.0)
        return self._around(self._spline.for_edf(distinct, bends, is_sure)) or self

    def outgrown(self, distinct: Floats, edf: float) -> Basis | None:
        return self._around(self._spline.outgrown(distinct, max(edf - self._count, 0.0)))

    def finer(self, distinct: Floats, edf: float) -> Sequence[Basis]:
        return [*filter(None, map(self._around, self._spline.finer(distinct, edf)))]

    def spread(self, distinct: Floats, count: int, order: int) -> Floats:
        return self._spline.spread(distinct, count, order)

    def has_run_out(self, distinct: Floats) -> bool:
        return self._spline.has_run_out(distinct)

    def check_points(self, distinct: Floats) -> Floats:
        return self._spline.check_points(distinct)

    def has_moved(self, changes: Floats) -> bool:
        return self._spline.has_moved(changes)
