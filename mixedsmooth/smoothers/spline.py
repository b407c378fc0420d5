"""The smoothing spline's basis and penalty, arranged to keep their accuracy on any knots.

With a knot at each distinct t, the fit is the estimator in equation (6) of Lin, Wang, Welsh and
Carroll (2004, Biometrika).

In plain B-splines the penalty on a smooth curve is a difference of numbers that grow as the
knot spacing to the power 1 - 2p, and close knots leave no digits of it. So the basis has levels.
The polynomials come first and carry no penalty at all. Each later level has finer knots, and adds
only the B-splines centred on its new ones. The span is the same, the penalty is sparse and
positive definite, and no level is so much finer than the last that it cancels.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve, solve_triangular

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.linalg.assembly import from_dense, side_by_side
from mixedsmooth.linalg.cholesky import factor_once
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.records import RecordedArguments
from mixedsmooth.smoothers import bspline
from mixedsmooth.smoothers.basis import Basis, PenalisedBasis
from mixedsmooth.smoothers.knots import FEWEST_KNOTS, KNOT_AT_EACH_UP_TO, MOST_KNOTS, by_resolution
from mixedsmooth.smoothers.natural import NaturalBSplines
from mixedsmooth.smoothers.wiener import IntegratedWiener, gauss_rule

# How much finer a level may be than the one before. Its power 2p is the accuracy given up.
_REFINEMENT = {1: 1e5, 2: 250.0, 3: 25.0, 4: 9.0, 5: 5.0}
# The first level may be this much finer still, when the curve is known to be far from straight.
_ALLOWANCE = {1: 1.0, 2: 6.0, 3: 4.0, 4: 3.0, 5: 2.0}

_KNOTS_PER_DF = 5
_FEWEST_PER_DF = 4  # below this, edf itself is off by over a quarter of a percent
_MOST_AUTO_KNOTS = 2_500
_FEW_FUNCTIONS = 100  # for which dense products are quicker


class SmoothingSpline(RecordedArguments, PenalisedBasis, kind="natural spline"):
    """The penalised part of the natural spline on `knots`.

    Inside, t is rescaled to run from 0 to 1. `edf`, the degrees of freedom that the curve is
    expected to have, changes the basis but not its span. It does so through `nested`, each level's
    knots as positions among them all, which a saved fit gives instead.
    """

    has_exact_limits, remedy_for_few_knots = True, "Try a higher order, or give knots="
    recorded: ClassVar[tuple[str, ...]] = ("knots", "order", "nested")

    def __init__(
        self, knots: Floats, order: int, edf: float = 0.0, nested: list[Ints] | None = None
    ) -> None:
        self.knots, self.order, self.roughness_order = knots, order, order
        self._span = float(knots[-1] - knots[0])
        self._x = self._standard(knots)
        self._prior = IntegratedWiener(self._x, order)
        nested = nested or self._nested(edf)
        # The polynomials stand in for the functions at the ends and, past p = 2, some between.
        unused, inner = [0, len(knots) - 1], nested[0][1:-1]
        for target in np.linspace(0, 1, order)[1:-1]:
            unused.append(inner[np.argmin(np.abs(self._x[inner] - target))])
            inner = inner[inner != unused[-1]]
        self._stack(NaturalBSplines, nested, np.array(unused[:order]))

    def with_knots(self, knots: Floats, edf: float) -> "SmoothingSpline":
        """Return a spline of the same kind on other knots, for a curve of about that `edf`."""
        return SmoothingSpline(knots, self.order, edf)

    def _nested(self, edf: float) -> list[Ints]:
        """Return each level's knots as positions in `_x`, with the coarsest level first."""
        x, order = self._x, self.roughness_order
        allowance = min(max(edf / 6, 1.0), _ALLOWANCE[order])
        finest = allowance * np.min(x[order:] - x[:-order]) / order
        count = max(1, math.ceil(math.log(finest) / -math.log(_REFINEMENT[order])))
        nested = [np.arange(len(x))]
        for level in range(count - 1, 0, -1):
            members = nested[0][_thin(x[nested[0]], finest ** (level / count) / allowance, order)]
            if order < len(members) < len(nested[0]):
                nested.insert(0, members)
        return nested

    def _stack(self, kind: Callable[..., Any], nested: list[Ints], unused: Ints) -> None:
        """Give each level the functions on its new knots. The first does without `unused`."""
        order, self.nested = self.roughness_order, nested
        self._levels = [
            kind(self._x[members], order, np.flatnonzero(~np.isin(members, earlier)))
            for members, earlier in zip(nested, [unused, *nested], strict=False)
        ]
        self.size, self.degree = len(self.knots) - self.order, 2 * order - 1
        self.units, self.equivalent_order = (self._span**-self.degree,), order

    def _standard(self, t: Floats) -> Floats:
        return (t - self.knots[0]) / self._span

    def standard_values(self, x: Floats, derivative: int) -> Sparse:
        """Do as `evaluate` does, on the rescaled t."""
        return side_by_side([level.evaluate(x, derivative) for level in self._levels])

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        values = self.standard_values(self._standard(t), derivative)
        return values / self._span**derivative if derivative else values

    @cached_property
    def penalty(self) -> Sparse:
        """The integrals of the products of the functions' p-th derivatives, on the rescaled t."""
        order = self.roughness_order
        nodes, weights = gauss_rule(self._x, order)  # exact for a squared p-th derivative
        root = self.standard_values(nodes, order)
        root.data *= np.repeat(np.sqrt(weights), np.diff(root.indptr))
        if self.size > _FEW_FUNCTIONS:
            return root.T.tocsr() @ root
        dense = root.toarray()
        return from_dense(dense.T @ dense)

    @property
    def penalties(self) -> Mapping[str, Sparse]:
        return {"roughness": self.penalty}

    @property
    def penalty_names(self) -> list[str]:
        return ["roughness"]

    @cached_property
    def _penalty_logdet(self) -> float:
        if self.size > KNOT_AT_EACH_UP_TO:
            return factor_once(self.penalty).logdet
        return 2 * float(np.log(np.linalg.cholesky(self.penalty.toarray()).diagonal()).sum())

    def log_determinant(self, log_weights: Floats) -> float:
        return self.size * log_weights[0] + self._penalty_logdet

    def independent(self, log_weights: Floats) -> tuple[Floats, Floats]:
        root = cholesky(self.units[0] * self.penalty.toarray())
        variance = self.units[0] * np.exp(-log_weights[0])
        return solve_triangular(root, np.eye(self.size)), np.full(self.size, variance)

    def penalty_on_values(self) -> Floats:
        """Return Ψ, the roughness as a quadratic form in the curve's values at the knots.

        For p = 2 this is QR⁻¹Q' of Green and Silverman: Q' takes divided differences, and R is
        the Gram matrix of the B-splines that represent the p-th derivative.
        """
        order, x = self.order, self._x
        differences = sparse.eye_array(len(x), format="csr")
        for taken in range(1, order + 1):
            differences = bspline.differenced(differences, (x[taken:] - x[:-taken]) / taken)
        unit_area = sparse.diags_array(order / (x[order:] - x[:-order]))
        gram = unit_area @ self._prior.gram() @ unit_area
        balance = sparse.diags_array(gram.diagonal() ** -0.5)
        differences, gram = balance @ differences, balance @ gram @ balance
        psi = differences.T @ solve(gram.toarray(), differences.toarray(), assume_a="pos")
        return self.units[0] * (psi + psi.T) / 2

    def rounding_in(self, psi: Floats) -> float:
        """Return the rounding error of θ'Ψθ, as a share of the smoothest bend's roughness."""
        least = ((self.order + 1) * np.pi / 2) ** (2 * self.order)
        return float(np.finfo(float).eps * np.linalg.norm(psi / self.units[0]) / least)

    def variance_off_knots(self, t: Floats, derivative: int = 0, given: bool = False) -> Floats:
        variance = self._prior.variance(self._standard(t), derivative)
        return variance / self._span ** (2 * derivative) * ~(given & self._reaches(t))

    def _reaches(self, t: Floats) -> Bools:
        return (self.knots[0] <= t) & (t <= self.knots[-1])

    def describe(self) -> str:
        return f"{len(self.knots):,} knots"

    def _resized(self, distinct: Floats, edf: float, at_least: int, is_sure: bool = True) -> Basis:
        count = max(_knots_for(edf), at_least)
        knots = by_resolution(distinct, min(count, _MOST_AUTO_KNOTS), self.roughness_order)
        return self.with_knots(knots, edf if is_sure else 0.0)

    def for_edf(self, distinct: Floats, edf: float, is_sure: bool) -> Basis:
        if _knots_for(edf) <= len(self.knots):
            return self
        return self._resized(distinct, edf, 0, is_sure)

    def coarser(self) -> Basis:
        if len(self.knots) <= 2 * FEWEST_KNOTS:
            return self
        return self.with_knots(by_resolution(self.knots, FEWEST_KNOTS, self.roughness_order), 0.0)

    def arranged_for(self, edf: float) -> Basis:
        return self.with_knots(self.knots, edf) if self.size > MOST_KNOTS else self

    def detailed(self, distinct: Floats, edf: float) -> Basis:
        return self._resized(distinct, edf, max(2 * len(self.knots), KNOT_AT_EACH_UP_TO))

    def outgrown(self, distinct: Floats, edf: float) -> Basis | None:
        if len(self.knots) >= min(_FEWEST_PER_DF * edf, len(distinct)):
            return None
        return self._resized(distinct, edf, len(self.knots) * 5 // 4)

    def finer(self, distinct: Floats, edf: float) -> Sequence[Basis]:
        count = len(self.knots)
        return [self._resized(distinct, edf, 2 * count)] if count < len(distinct) else []

    def has_run_out(self, distinct: Floats) -> bool:
        # Knots are placed on values of t, so a few of those asked for can coincide.
        return 0.9 * _MOST_AUTO_KNOTS < len(self.knots) < len(distinct)

    def check_points(self, distinct: Floats) -> Floats:
        return np.concatenate([self.knots, (self.knots[1:] + self.knots[:-1]) / 2])


def _knots_for(edf: float) -> int:
    # Rounded up to a multiple of ten, so that rounding error in edf seldom changes the knots.
    return 10 * math.ceil(_KNOTS_PER_DF * (edf + 1) / 10)


@compiled
def _thin(x: Floats, spacing: float, order: int) -> Ints:
    """Index a subset of `x`, ends included, in which any p + 1 knots span `spacing` or more."""
    is_kept, last = np.zeros(len(x), np.bool_), 0
    is_kept[0] = is_kept[-1] = True
    for place in range(1, len(x) - 1):
        if min(x[place] - x[last], x[-1] - x[place]) >= spacing:
            is_kept[place], last = True, place
    # A tight clump keeps p knots, so that this level can bend there as a repeated knot allows.
    later, kept, count, passed = np.flatnonzero(is_kept), np.empty(len(x), np.int64), 0, 0
    for place in range(len(x)):
        kept[count] = place
        passed += int(is_kept[place])
        near = np.concatenate(
            (x[kept[max(count - order, 0) : count + 1]], x[later[passed : passed + order]])
        )
        if is_kept[place] or np.all(near[order:] - near[:-order] >= order * spacing):
            count += 1
    return kept[:count]
