"""The thin-plate spline in two coordinates, penalised by ∫∫(f_xx² + 2f_xy² + f_yy²) over the plane.

It is a plane plus Σ δ_j η(|x - x_j|), with η(r) = r² log(r) / 8π and δ orthogonal to the planes
(Duchon 1977). Its roughness is δ'Eδ, where E holds η between the knots x_j. With many points, only
the smoothest of its eigenfunctions are kept, as in Wood (2003, JRSS B).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.data.column_names import unquote
from mixedsmooth.data.columns import doubts_about_units
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.linalg.assembly import taken_over
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.options import require_choice
from mixedsmooth.smoothers.basis import Basis, PenalisedBasis, Polynomials, moves_on_average
from mixedsmooth.smoothers.knots import KNOT_AT_EACH_UP_TO
from mixedsmooth.smoothers.term import SmoothTerm

_FIRST_SIZE, _MOST_SIZE = 50, 1_000
_KNOTS_PER_FUNCTION, _GROWTH = 1.5, 1.5
_FUNCTIONS_PER_DF, _FEWEST_PER_DF = 1.7, 1.4
_MOST_ENTRIES = 2**27  # of its columns, which are dense
_SPARE = 1.5  # allows for data at which more is left out than at any knot
_RUN = 256  # rows whose distances to the knots stay in the processor's cache


class Plane(Polynomials, kind="plane"):
    """The functions 1, x and y, for points given as the rows (x, y)."""

    names = ("constant", "first linear part", "second linear part")

    def powers(self, t: Floats) -> Floats:
        return np.column_stack([np.ones(len(t)), t])


class ThinPlateSpline(PenalisedBasis, kind="thin plate"):
    """The `size` smoothest functions past the plane, or all that the `distinct` points allow.

    They are orthonormal over the knots, each weighted by the points nearest to it, and their
    penalty is diagonal. Inside, the points are centred and have a mean square distance of one.
    """

    order, degree, roughness_order, has_exact_limits = 3, 0, 1, True
    is_isotropic = True
    recorded = (
        *("size", "units", "_centre", "_spreads", "_radius", "_knots"),
        *("_mixes", "_variances", "_to_plane", "_is_whole"),
    )

    def __init__(self, distinct: Floats, size: int) -> None:
        self._centre, self._spreads = distinct.mean(axis=0), distinct.std(axis=0)
        self._radius = float(np.linalg.norm(self._spreads))
        self.units, points = (self._radius**-2,), self._standard(distinct)
        wanted = max(round(_KNOTS_PER_FUNCTION * (size + self.order)), 2 * _FIRST_SIZE)
        chosen, counts = _spread_knots(points, min(wanted, len(points)))
        self._knots, roots = points[chosen], np.sqrt(counts / len(points))[:, None]
        columns = roots * self._columns(self._knots)
        energy, planes = columns[:, : len(chosen)] * roots.T, columns[:, len(chosen) :]
        spanning, triangle = np.linalg.qr(planes)
        in_planes = spanning.T @ energy
        energy = energy - spanning @ in_planes
        variances, vectors = eigh(energy - energy @ spanning @ spanning.T, driver="evd")
        kept = np.flatnonzero(variances > 1e-13 * variances[-1])[::-1][:size]
        self.size, self._variances, scaled = len(kept), variances[kept], vectors[:, kept]
        scaled /= self._variances
        self._mixes = np.vstack([roots * scaled, -np.linalg.solve(triangle, in_planes @ scaled)])
        # The weights, on the values at the knots, of the coefficients of their nearest plane.
        self._to_plane = roots * np.linalg.solve(triangle, spanning.T).T
        self._is_whole = self.size < size or self.size + self.order == len(points)

    def _standard(self, t: Floats) -> Floats:
        return (t - self._centre) / self._radius

    def _columns(self, points: Floats) -> Floats:
        """Return η at the distance from each point to each knot, and then 1, x and y."""
        squares = _squared_distances(points, self._knots)
        columns = np.empty((len(points), len(self._knots) + self.order))
        np.multiply(np.log(squares), squares / (16 * np.pi), out=columns[:, : -self.order])
        columns[:, -3], columns[:, -2:] = 1.0, points
        return columns

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        points, values = self._standard(t), np.empty((len(t), self.size))
        for start in range(0, len(t), _RUN):
            run = slice(start, start + _RUN)
            np.matmul(self._columns(points[run]), self._mixes, out=values[run])
        return taken_over(values)

    def _left_out(self, points: Floats) -> Floats:
        """Return the prior's variance about the knots' nearest plane, less the functions' share."""
        of_plane, variances = self._plane_covariance, np.empty(len(points))
        for start in range(0, len(points), _RUN):
            columns = self._columns(points[start : start + _RUN])
            radial, plane = np.hsplit(columns, [-self.order])
            whole = np.sum((plane @ of_plane - 2 * radial @ self._to_plane) * plane, axis=1)
            variances[start : start + _RUN] = whole - (columns @ self._mixes) ** 2 @ self._variances
        return variances

    @cached_property
    def _plane_covariance(self) -> Floats:
        return self._to_plane.T @ self._columns(self._knots)[:, : -self.order] @ self._to_plane

    @cached_property
    def _left_out_at_data(self) -> float:
        return 0.0 if self._is_whole else _SPARE * float(self._left_out(self._knots).max())

    def variance_off_knots(self, t: Floats, derivative: int = 0, given: bool = False) -> Floats:
        """Return what is left out beyond the most that is at the data, as in a gap or past them."""
        if given:
            return np.zeros(len(t))
        return np.maximum(self._left_out(self._standard(t)) - self._left_out_at_data, 0.0)

    def null_space(self, t: Floats) -> Polynomials:
        return Plane(t, self.order)

    @property
    def penalties(self) -> Mapping[str, Sparse]:
        return {"roughness": sparse.diags_array(1 / self._variances, format="csr")}

    def log_determinant(self, log_weights: Floats) -> float:
        return self.size * log_weights[0] - float(np.log(self._variances).sum())

    def independent(self, log_weights: Floats) -> tuple[Floats, Floats]:
        return np.eye(self.size), self._variances * np.exp(-log_weights[0])

    def describe(self) -> str:
        return f"{self.order + self.size:,} functions"

    def describe_limit(self, penalty: str) -> str:
        return "a plane"

    def warnings(self, label: str) -> list[MixedSmoothWarning]:
        doubts = doubts_about_units(label, self._spreads, "use te()")
        return [*map(MixedSmoothWarning, doubts)]

    def _resized(self, distinct: Floats, size: float) -> Basis:
        # Rounded up, so that rounding error in the edf seldom changes the basis.
        size = min(10 * math.ceil(size / 10), _largest_size(distinct))
        return ThinPlateSpline(distinct, size) if size > self.size and not self._is_whole else self

    def for_edf(self, distinct: Floats, edf: float, is_sure: bool) -> Basis:
        return self._resized(distinct, _FUNCTIONS_PER_DF * edf)

    def detailed(self, distinct: Floats, edf: float) -> Basis:
        return self._resized(distinct, 3 * self.size)

    def outgrown(self, distinct: Floats, edf: float) -> Basis | None:
        if self.size >= _FEWEST_PER_DF * edf:
            return None
        larger = self._resized(distinct, max(_FUNCTIONS_PER_DF * edf, _GROWTH * self.size))
        return None if larger is self else larger

    def finer(self, distinct: Floats, edf: float) -> Sequence[Basis]:
        larger = self._resized(distinct, _GROWTH * self.size)
        return [] if larger is self else [larger]

    def has_run_out(self, distinct: Floats) -> bool:
        return self.size >= _largest_size(distinct) and not self._is_whole

    def has_moved(self, changes: Floats) -> bool:
        """Allow twice the usual move, since the functions that are left out fade only slowly."""
        return moves_on_average(changes / 2)


def _largest_size(distinct: Floats) -> int:
    return max(min(_MOST_SIZE, _MOST_ENTRIES // len(distinct)), _FIRST_SIZE)


@compiled
def _squared_distances(points: Floats, knots: Floats) -> Floats:
    squares, across, up = (
        np.empty((len(points), len(knots))),
        knots[:, 0].copy(),
        knots[:, 1].copy(),
    )
    for j in range(len(points)):
        for k in range(len(knots)):
            # The last term gives zero a logarithm.
            squares[j, k] = (points[j, 0] - across[k]) ** 2 + (points[j, 1] - up[k]) ** 2 + 1e-150
    return squares


@compiled
def _spread_knots(points: Floats, count: int) -> tuple[Ints, Floats]:
    """Choose up to `count` of the points, and count the points that are nearest to each.

    Each new knot is the farthest point of the cell with the greatest sum of squared distances. That
    spaces them as the density to the power -1/4, like the spline's bandwidth, in any orientation.
    """
    squares, cells = (points**2).sum(axis=1), np.zeros(len(points), np.int64)
    chosen, totals, worst = np.zeros(count, np.int64), np.zeros(count), 0
    for knot in range(count):
        farthest = 1e-20
        for j in range(len(points)):
            if cells[j] == worst and squares[j] > farthest * (1 + 1e-9):  # the first of any ties
                chosen[knot], farthest = j, squares[j]
        if farthest <= 1e-20:  # the rest differ from knots only by rounding
            count = knot
            break
        x, y, totals[:] = points[chosen[knot], 0], points[chosen[knot], 1], 0.0
        for j in range(len(points)):
            square = (points[j, 0] - x) ** 2 + (points[j, 1] - y) ** 2
            if not knot or square < squares[j] * (1 - 1e-9):
                squares[j], cells[j] = square, knot
            totals[cells[j]] += squares[j]
        worst = 0
        for cell in range(knot + 1):
            worst = cell if totals[cell] > totals[worst] * (1 + 1e-9) else worst
    return chosen[:count], 1.0 * np.bincount(cells)


@dataclass(frozen=True, eq=False)
class ThinPlate(SmoothTerm):
    """The term tp(x, y): a thin-plate surface, which is equally smooth in every direction.

    The fit is the same however the map is turned, so x and y must be in one unit. It warns if one
    is spread 25 times as widely as the other.

    Parameters
    ----------
    variable, second : str
        The two columns or expressions.
    knots : "auto" or int, default "auto"
        The number of functions, from 4 to 1,000. With "auto", the band widens in gaps and past the
        data, as that of kriging does.
    lam, edf : float, optional
        Either fixes the smoothness, as for `s`.
    by : str, optional
        A factor gives each level a curve of its own, and a number a varying coefficient, as for
        `s`.
    """

    name = "tp"
    arguments = ("variable", "second")
    second: str
    knots: Any = "auto"
    lam: float | None = None
    edf: float | None = None

    def __post_init__(self) -> None:
        if unquote(self.variable) == unquote(self.second):
            raise InputError(f"{self.label} needs two different columns. For one, use s().")
        self._check_smoothness()
        if isinstance(self.knots, str):
            require_choice(f"knots of {self.label}", self.knots, ["auto"])
        else:
            self._make_whole("knots", 4, _MOST_SIZE)

    def has_given_knots(self) -> bool:
        return not isinstance(self.knots, str)

    def is_refined(self, distinct: Floats) -> bool:
        return not self.has_given_knots() and len(distinct) > KNOT_AT_EACH_UP_TO

    def with_room_for(self, size: int) -> SmoothTerm:
        return replace(self, knots=min(size + 3, _MOST_SIZE), lam=None, edf=None)

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        spreads = np.maximum(distinct.std(axis=0), 1e-300)
        sizes = np.linalg.svd((distinct - distinct.mean(axis=0)) / spreads, compute_uv=False)
        if len(distinct) < 4 or sizes[-1] <= 1e-7 * sizes[0]:
            raise InputError(
                f"{label} needs at least 4 distinct points that are not all on one line, and has "
                f"{len(distinct):,}{' on a line' if len(distinct) > 3 else ''}. "
                "Use s() or ordinary terms."
            )
        if self.has_given_knots() and self.knots > len(distinct):
            raise InputError(
                f"{label} asks for {self.knots} functions but has {len(distinct)} distinct points. "
                "Use fewer, or leave knots out."
            )
        automatic = _FIRST_SIZE if self.is_refined(distinct) else len(distinct) - 3
        return ThinPlateSpline(distinct, self.knots - 3 if self.has_given_knots() else automatic)
