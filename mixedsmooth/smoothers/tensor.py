"""A surface: the tensor product of two cubic splines, penalised by ∫∫f_tt² and ∫∫f_uu².

Each margin has a basis in which its penalty is diagonal and its Gram matrix is the identity. Their
product makes both penalties diagonal at once, which gives every determinant in closed form. The
design keeps the sparse basis.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.column_names import single_column, unquote
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.assembly import from_dense, row_kronecker, side_by_side
from mixedsmooth.options import require_choice
from mixedsmooth.records import RecordedArguments
from mixedsmooth.smoothers.basis import Basis, PenalisedBasis, Polynomials, moves_on_average
from mixedsmooth.smoothers.knots import at_quantiles, by_resolution
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.smoothers.term import SmoothTerm
from mixedsmooth.smoothers.wiener import gauss_rule

_MOST_FUNCTIONS = 1_000
_FIRST_KNOTS, _MOST_KNOTS = 8, 40  # in each margin


class Bilinear(Polynomials, kind="bilinear"):
    """The functions 1, t, u and tu, for points given as the rows (t, u)."""

    names = ("constant", "first linear part", "second linear part", "product term")

    def powers(self, t: Floats) -> Floats:
        return np.column_stack([np.ones(len(t)), t, t.prod(axis=1)])


class Margin(RecordedArguments, kind="margin"):
    """A line and a spline in one variable. The first `free` of its functions are not penalised.

    Attributes
    ----------
    gram, penalty : integrals over the knots' range, taken as one unit long
    modes, undone : the functions that make both diagonal, as columns, and that matrix's inverse
    roughness : of each mode
    logdets : of `gram`, and of its block for the free functions
    """

    free = 2
    recorded: ClassVar[tuple[str, ...]] = ("spline",)

    def __init__(self, spline: SmoothingSpline) -> None:
        knots, free = spline.knots, self.free
        self.spline, self.knots, self.span = spline, knots, float(knots[-1] - knots[0])
        self.penalty = self._penalty()
        nodes, weights = gauss_rule(knots, 4)
        values = self.evaluate(nodes).toarray()
        self.gram = values.T @ (values * weights[:, None]) / self.span
        # Triangular factors keep exact zeros, so that a huge weight never leaks onto the line.
        root = cholesky(self.gram)
        self.logdets = 2 * np.cumsum(np.log(root.diagonal()))[[-1, free - 1]]
        inverse, bends = solve_triangular(root, np.eye(len(root))), np.s_[free:, free:]
        prior = root[bends] @ np.linalg.solve(self.penalty[bends], root[bends].T)
        turn = np.eye(len(root))
        variances, turn[bends] = eigh(prior)
        self.modes, self.undone = inverse @ turn, turn.T @ root
        self.roughness = np.pad(1 / np.maximum(variances, 1e-15 * variances[-1]), (free, 0))

    def with_knots(self, knots: Floats) -> "Margin":
        """Return a margin of the same kind on other knots."""
        return Margin(SmoothingSpline(knots, 2))

    def _penalty(self) -> Floats:
        return np.pad(self.spline.penalty.toarray(), (2, 0))

    def evaluate(self, t: Floats) -> Sparse:
        """Return the constant, the line and the spline's functions at `t`."""
        middle = (self.knots[0] + self.knots[-1]) / 2
        line = np.column_stack([np.ones(len(t)), (t - middle) / self.span])
        return side_by_side([from_dense(line), self.spline.evaluate(t)])


class TensorSpline(RecordedArguments, PenalisedBasis, kind="tensor product"):
    """The penalised part of a surface, for points given as the rows (t, u).

    `margins` has one for each variable, and `names` their names.
    """

    degree, has_exact_limits = 0, True
    recorded = ("margins", "_names")

    def __init__(self, margins: Sequence[Margin], names: Sequence[str]) -> None:
        self.knots, self._names = [margin.knots for margin in margins], names
        self.margins = first, second = margins
        self.order = max(first.free * second.free, 2)  # the constant is always one of them
        roughness = np.array(np.meshgrid(first.roughness, second.roughness, indexing="ij"))
        self._kept = kept = np.flatnonzero(roughness.any(axis=0))
        self.size, self._roughness = len(kept), roughness.reshape(2, -1)[:, kept]
        self.units = (second.span / first.span**3, first.span / second.span**3)
        # log|Gram matrix| of the products, less that of those that are left unpenalised.
        whole = np.array([len(second.gram), len(first.gram)])
        logdets = np.array([margin.logdets for margin in self.margins])
        self._volume = float(whole @ logdets[:, 0] - first.free * logdets[:, 1].sum())

    def _product(self, left: Floats, right: Floats) -> Floats:
        return np.kron(left, right).take(self._kept, axis=0).take(self._kept, axis=1)

    @property
    def penalty_names(self) -> list[str]:
        return [*self._names]

    @cached_property
    def matrices(self) -> list[Sparse]:
        first, second = self.margins
        pairs = (first.penalty, second.gram), (first.gram, second.penalty)
        return [from_dense(self._product(*pair)) for pair in pairs]

    def _on_both(self, left: Floats, right: Floats, coefficients: Floats) -> Floats:
        """Return `_product(left, right)` times a vector or a matrix, one margin at a time."""
        padded = np.zeros((len(left) * len(right), coefficients[0].size))
        padded[self._kept] = coefficients.reshape(self.size, -1)
        product = right @ (left @ padded.reshape(len(left), -1)).reshape(len(left), len(right), -1)
        return product.reshape(len(padded), -1)[self._kept].reshape(coefficients.shape)

    def null_space(self, t: Floats) -> Polynomials:
        return Bilinear(t, self.order)

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        left, right = (margin.evaluate(x) for margin, x in zip(self.margins, t.T, strict=True))
        return row_kronecker(left, right, self._kept)

    @property
    def penalties(self) -> Mapping[str, Sparse]:
        return dict(zip(self._names, self.matrices, strict=True))

    def _precisions(self, log_weights: Floats) -> Floats:
        """Return the precision that each weighted penalty gives each mode."""
        return np.where(self._roughness > 0, np.exp(log_weights)[:, None], 0.0) * self._roughness

    def log_determinant(self, log_weights: Floats) -> float:
        return float(np.log(self._precisions(log_weights).sum(axis=0)).sum() + self._volume)

    def independent(self, log_weights: Floats) -> tuple[Floats, Floats]:
        modes = self._product(*(margin.modes for margin in self.margins))
        return modes, 1 / self._precisions(log_weights).sum(axis=0)

    def split(self, log_weights: Floats, coefficients: Floats) -> list[Floats]:
        (first, second), precisions = self.margins, self._precisions(log_weights)
        on_modes = self._on_both(first.undone, second.undone, coefficients)
        shares = precisions / precisions.sum(axis=0)
        return [self._on_both(first.modes, second.modes, (on_modes.T * s).T) for s in shares]

    def ranks(self, log_weights: Floats) -> Floats:
        precisions = self._precisions(log_weights)
        return (precisions / precisions.sum(axis=0)).sum(axis=1)

    def describe(self) -> str:
        return f"{len(self.knots[0])} by {len(self.knots[1])} knots"

    def describe_limit(self, penalty: str) -> str:
        return f"straight in {penalty}"

    def _with_knots(self, knots: Sequence[Floats]) -> "TensorSpline":
        pairs = zip(self.margins, knots, strict=True)
        margins = [old if new is old.knots else old.with_knots(new) for old, new in pairs]
        return type(self)(margins, self._names)

    def coarser(self) -> Basis:
        if self.size <= 4 * _FIRST_KNOTS**2:
            return self
        fewer = [by_resolution(knots, _FIRST_KNOTS * 3 // 2, 2) for knots in self.knots]
        return self._with_knots(fewer)

    def _finer_knots(self, distinct: Floats) -> list[tuple[Floats, Floats]]:
        """Give half as many knots again to each margin that has the values, the coarser first."""
        old_t, old_u = self.knots
        new_t = by_resolution(distinct_values(distinct[:, 0]), len(old_t) * 3 // 2, 2)
        new_u = by_resolution(distinct_values(distinct[:, 1]), len(old_u) * 3 // 2, 2)
        pairs = [(new_t, old_u), (old_t, new_u)][:: 1 if len(new_t) <= len(new_u) else -1]
        return [(t, u) for t, u in pairs if len(t) + len(u) > len(old_t) + len(old_u)]

    def finer(self, distinct: Floats, edf: float) -> Sequence[Basis]:
        # One margin at a time, because a surface is often much rougher one way than the other.
        return [self._with_knots(knots) for knots in self._finer_knots(distinct)]

    def has_run_out(self, distinct: Floats) -> bool:
        return self.order + self.size > _MOST_FUNCTIONS / 1.5 and bool(self._finer_knots(distinct))

    def has_moved(self, changes: Floats) -> bool:
        return moves_on_average(changes)


@dataclass(frozen=True, eq=False)
class Tensor(SmoothTerm):
    """The term te(t, u): a surface with both main effects and their interaction.

    It has a λ for each direction, `te(t, u)[t]` and `te(t, u)[u]`, so the units do not matter. A
    surface has no `derivative`, `refine` or `penalty_matrix`, and its distinct values are pairs.

    Parameters
    ----------
    variable, second : str
        The two columns or expressions.
    knots : "auto", int or pair of int, default "auto"
        The knots of both variables or of each, from 3 to 40. "auto" adds them while they move the
        surface.
    by : str, optional
        A factor gives each level a curve of its own, and a number a varying coefficient, as for
        `s`.
    """

    name = "te"
    arguments = ("variable", "second")
    second: str
    knots: Any = "auto"

    def __post_init__(self) -> None:
        if unquote(self.variable) == unquote(self.second):
            raise InputError(f"{self.label} needs two different columns. For one, use s().")
        if isinstance(self.knots, str):
            require_choice(f"knots of {self.label}", self.knots, ["auto"])
            return
        is_pair = isinstance(self.knots, list | tuple) and len(self.knots) == 2
        option, most = f"knots of {self.label}, one count or a pair,", _MOST_KNOTS
        counts = self.knots if is_pair else [self.knots] * 2
        object.__setattr__(self, "knots", [self._require_whole(option, n, 3, most) for n in counts])

    def has_given_knots(self) -> bool:
        return not isinstance(self.knots, str)

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        knots, is_given = [], self.has_given_knots()
        counts = self.knots if is_given else [3, 3]
        for name, column, count in zip(self.variables, distinct.T, counts, strict=True):
            values = distinct_values(column)
            if len(values) < count:
                advice = "Use fewer knots" if len(values) > 2 else f"Use s() with by=C({name})"
                raise InputError(
                    f"{label} needs {count} distinct values of {name}, and has {len(values)}. "
                    f"{advice}."
                )
            if is_given:
                knots.append(at_quantiles(values, count))
            else:
                knots.append(by_resolution(values, self._first_count(len(distinct)), 2))
        return self.surface(knots, distinct, [single_column(v) or v for v in self.variables])

    def _first_count(self, points: int) -> int:
        """Return how many knots each margin starts with."""
        return _FIRST_KNOTS

    def surface(self, knots: list[Floats], distinct: Floats, names: list[str]) -> TensorSpline:
        """Return the basis with those knots in each margin."""
        return TensorSpline([Margin(SmoothingSpline(each, 2)) for each in knots], names)

    def with_room_for(self, size: int) -> SmoothTerm:
        return replace(self, knots=math.isqrt(size) + 2)
