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
from mixedsmooth.linalg.assembly import csr_from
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
    return csr_from(*parts, int(places.max()) + 1)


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
def _pieces(padded: Floats, degree: int, band: Floats, lead: int) -> Floats:
    """Return the band's polynomials by interval, power and spline, in the interval's own unit."""
    count, width = len(padded) - 2 * degree - 1, band.shape[1]
    pieces = np.zeros((count, degree + 1, width))
    splines, carried = np.zeros((degree + 1, degree + 1)), np.zeros(degree + 1)
    for interval in range(count):
        start = padded[interval + degree]
        length = padded[interval + degree + 1] - start
        splines[:] = 0.0
        splines[0, 0] = 1.0
        for level in range(1, degree + 1):  # the recurrence of Cox and de Boor
            carried[:] = 0.0
            for k in range(level):
                low, high = (
                    padded[interval + degree + 1 + k - level],
                    padded[interval + degree + 1 + k],
                )
                rate, below = 1 / (high - low), 0.0
                for power in range(level + 1):
                    share = splines[k, power] * rate
                    splines[k, power] = carried[power] + (high - start) * share - length * below
                    carried[power], below = (start - low) * share + length * below, share
            for power in range(level + 1):
                splines[level, power] = carried[power]
        for place in range(width):
            column = (max(interval - lead, 0) + place) % width
            for k in range(degree + 1):
                for power in range(degree + 1):
                    pieces[interval, power, place] += splines[k, power] * band[interval + k, column]
    return pieces


@compiled
def _evaluate_band(
    padded: Floats, degree: int, band: Floats, x: Floats, places: Ints, lead: int
) -> tuple[Floats, Ints, Ints]:
    width, count = band.shape[1], np.uint64(0)
    data, indices = np.empty(len(x) * width + 1), np.empty(len(x) * width + 1, np.int32)
    indptr, knots = np.zeros(len(x) + 1, np.int32), padded[degree : len(padded) - degree]
    intervals, pieces = _intervals(knots, x), _pieces(padded, degree, band, lead)
    for row in range(len(x)):
        interval = np.uint64(intervals[row])
        at = (x[row] - knots[interval]) / (knots[interval + np.uint64(1)] - knots[interval])
        first = max(intervals[row] - lead, 0)
        for place in range(min(intervals[row] - lead + width, len(places)) - first):
            total = pieces[interval, np.uint64(degree), place]
            if degree == 3:  # the usual case, which is quicker with no loop
                total = (total * at + pieces[interval, 2, place]) * at + pieces[interval, 1, place]
                total = total * at + pieces[interval, 0, place]
            else:
                for power in range(degree - 1, -1, -1):
                    total = total * at + pieces[interval, power, place]
            data[count], indices[count] = total, places[np.uint64(first + place)]
            count += np.uint64((total != 0.0) & (indices[count] >= 0))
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


class EvenBSplines(Basis, kind="B-splines"):
    """A basis of `df` B-splines on [low, high], less the first, whose place the constant takes."""

    order = 1
    recorded = ("size", "degree", "_low", "_span", "_knots")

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
    """The term bspline(t): an unpenalised spline on evenly spaced knots.

    Parameters
    ----------
    variable : str
        The column or expression t.
    df : int, optional
        The number of functions, with the constant. For n clusters the default is floor(2 n^(1/5)),
        and at least `degree + 1`.
    degree : int, default 3
        The degree of the pieces, from 0 to 5.
    meet : float, optional
        The value of t at which the levels of `by` coincide, as for `s`.
    by : str, optional
        A factor gives each level a curve of its own, and a number a varying coefficient, as for
        `s`.
    """

    name = "bspline"
    df: int | None = None
    degree: int = 3
    meet: float | None = None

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
