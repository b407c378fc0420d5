"""B-splines and their combinations, and the unpenalised basis on evenly spaced knots.

That basis gives the regression splines in equation (2.2) of Cheng, Honda and Li (2015,
arXiv:1501.00538).

Splines with compact support are held as a band: a row for each B-spline, in which the coefficient
of spline c is in column c modulo the band's width. No more splines than that meet in an interval.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.pattern import as_index
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.term import SmoothTerm


def clamped(knots: Floats, degree: int) -> Floats:
    """Return the knots with `degree` more copies of each end."""
    return np.concatenate([knots[:1].repeat(degree), knots, knots[-1:].repeat(degree)])


def identity_band(size: int, width: int) -> Floats:
    """Return the band whose splines are the B-splines themselves."""
    return np.eye(width)[np.arange(size) % width]


def evaluate_band(
    padded: Floats, degree: int, band: Floats, x: Floats, places: Ints, lead: int = 0
) -> Sparse:
    """Evaluate a band at `x`, with spline c in column `places[c]`, or nowhere if that is -1.

    The first spline to meet interval j is j - `lead`. Beyond the ends, the outer pieces carry on.
    """
    x = np.require(x, float, ["C", "W"])
    parts = _evaluate_band(padded, degree, band, x, as_index(places), lead)
    return sparse.csr_array(parts, shape=(len(x), places.max() + 1))


def intervals_of(knots: Floats, x: Floats) -> Ints:
    """Return the interval that holds each of `x`. Each is closed on the left; the ends carry on."""
    return _intervals(*(np.require(array, float, ["C", "W"]) for array in (knots, x)))


@compiled
def _intervals(knots: Floats, x: Floats) -> Ints:
    """Bisect for all of `x` in step, which leaves no branch to mispredict and no waiting."""
    intervals, remaining = np.zeros(len(x), np.int32), len(knots) - 1
    while remaining > 1:
        half = remaining >> 1
        for row in range(len(x)):
            intervals[row] += half * (knots[np.uint32(intervals[row] + half)] <= x[row])
        remaining -= half
    return intervals


@compiled
def _evaluate_band(
    padded: Floats, degree: int, band: Floats, x: Floats, places: Ints, lead: int
) -> tuple[Floats, Ints, Ints]:
    width, values, count = band.shape[1], np.empty(degree + 1), 0
    data, indices = np.empty(len(x) * width), np.empty(len(x) * width, np.int32)
    indptr = np.zeros(len(x) + 1, np.int32)
    intervals = _intervals(padded[degree : len(padded) - degree], x)
    for row in range(len(x)):
        at, interval = x[row], intervals[row]
        values[0] = 1.0
        for level in range(1, degree + 1):  # the recurrence of Cox and de Boor
            carried = 0.0
            for k in range(level):
                low = padded[np.uint64(interval + degree + 1 + k - level)]
                high = padded[np.uint64(interval + degree + 1 + k)]
                share = values[np.uint64(k)] / (high - low)
                values[np.uint64(k)], carried = carried + (high - at) * share, (at - low) * share
            values[np.uint64(level)] = carried
        first = max(interval - lead, 0)
        column = np.int64(np.uint32(first) % np.uint32(width))
        for spline in range(first, min(interval - lead + width, len(places))):
            total, place = 0.0, places[np.uint64(spline)]
            for k in range(degree + 1):
                total += values[np.uint64(k)] * band[np.uint64(interval + k), np.uint64(column)]
            data[np.uint64(count)], indices[np.uint64(count)] = total, place
            count += (total != 0.0) & (place >= 0)
            column = (column + 1) * (column + 1 < width)
        indptr[row + 1] = count
    return data[:count], indices[:count], indptr


def design(padded: Floats, degree: int, x: Floats) -> Sparse:
    """Return the B-splines at `x`, on knots that have `degree` more beyond each end."""
    size = len(padded) - degree - 1
    return evaluate_band(padded, degree, identity_band(size, degree + 1), x, np.arange(size))


def widths(knots: Floats, degree: int) -> Floats:
    """Return the divisors that take differences of a spline's coefficients to its derivative's."""
    padded = clamped(knots, degree - 1)
    return (padded[degree:] - padded[:-degree]) / degree


def differenced(coefficients: Floats | Sparse, over: Floats) -> Sparse:
    """Return the differences of successive rows, each divided by an entry of `over`."""
    steps = (coefficients[1:] - coefficients[:-1]) * (1 / over[:, None])
    return steps.tocsr() if sparse.issparse(steps) else steps


class EvenBSplines(Basis):
    """A basis of `df` B-splines on [low, high], less the first, whose place the constant takes."""

    order = 1

    def __init__(self, low: float, high: float, df: int, degree: int) -> None:
        self.degree = degree
        self.size = df - 1
        self._low, self._span = low, high - low
        self._knots = np.linspace(0, 1, df - degree + 1)

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        band, degree = identity_band(self.size + 1, self.degree + 1), self.degree - derivative
        for taken in range(derivative):
            band = differenced(band, widths(self._knots, self.degree - taken)) / self._span
        x, places = (t - self._low) / self._span, np.arange(-1, self.size)
        return evaluate_band(clamped(self._knots, degree), degree, band, x, places)


@dataclass(frozen=True, eq=False)
class BSpline(SmoothTerm):
    """The term bspline(): an unpenalised spline, with about 2n^(1/5) functions for n clusters."""

    name = "bspline"
    df: int | None = None
    degree: int = 3

    def __post_init__(self) -> None:
        self._make_whole("degree", 0, 5)
        if self.df is not None:
            self._make_whole("df", max(2, self.degree + 1), 2_000)

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        if len(distinct) < 2:
            raise InputError(f"{label} has one value of {self.variable}. Leave the term out.")
        # The nudge keeps an exact fifth power, such as 243, from rounding down.
        df = self.df or max(int(2 * clusters**0.2 + 1e-9), self.degree + 1)
        return EvenBSplines(distinct[0], distinct[-1], df, self.degree)
