"""Separate polynomials on bins of one width.

They are the basis in equations (3) and (4) of Chen and Jin (2006, JASA).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, SparseDataWarning
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.term import SmoothTerm
from mixedsmooth.smoothers.windowed import Windowed


class Piecewise(Basis, kind="bins"):
    """Each bin's powers of t, less the first bin's constant, whose place the intercept takes.

    There are floor(range/h) bins from the smallest t, and the last takes the remainder. A bin
    with no more distinct values than the degree joins the next, and the last the one before.

    Attributes
    ----------
    bins, joined : how many bins there are, and how many more there were before joining
    """

    order = 1
    recorded = (
        *("size", "degree", "bins", "joined", "_low", "_h", "_nudge", "_starts"),
        *("_extents", "_centres", "_halves"),
    )

    def __init__(self, distinct: Floats, h: float, degree: int) -> None:
        self.degree, self._low, self._h = degree, distinct[0], h
        # A value on an edge goes right, even if rounding has left it just short.
        self._nudge = 1e-9 + 4 * np.spacing(np.abs(distinct).max()) / h
        count = max(1.0, self._plain_bin(distinct[-1:])[0])
        plain = np.minimum(self._plain_bin(distinct), count - 1)
        occupied, sizes = np.unique(plain, return_counts=True)
        starts, held = [0.0], 0
        for place, size in zip(occupied, sizes, strict=True):
            held += size
            if held > degree:
                starts.append(place + 1)
                held = 0
        self._starts = np.array(starts[:-1])
        self.bins, self.joined = len(self._starts), int(count) - len(self._starts)
        self.size = self.bins * (degree + 1) - 1

        first = np.searchsorted(self._bin(distinct), np.arange(self.bins + 1))
        low, high = distinct[first[:-1]], distinct[first[1:] - 1]
        self._extents = np.column_stack([low, high])
        self._centres, self._halves = (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)

    def _plain_bin(self, t: Floats) -> Floats:
        return np.floor((t - self._low) / self._h + self._nudge)

    def _bin(self, t: Floats) -> Floats:
        return np.maximum(np.searchsorted(self._starts, self._plain_bin(t), side="right") - 1, 0)

    def extents(self, t: Floats) -> Floats:
        return self._extents[self._bin(t)]

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        return self.in_bins(t, derivative)[:, 1:]

    def in_bins(self, t: Floats, derivative: int = 0) -> Sparse:
        """Return every bin's powers, with the first one's constant."""
        bins, powers = self._bin(t)[:, None], np.arange(self.degree + 1)
        halves = self._halves[bins]
        x = (t[:, None] - self._centres[bins]) / halves
        factors = np.array([math.perm(power, derivative) for power in powers])
        values = factors * x ** np.maximum(powers - derivative, 0) / halves**derivative
        columns, starts = bins * len(powers) + powers, np.arange(len(t) + 1) * len(powers)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(t), self.size + 1))

    def describe(self) -> str:
        return f"{self.bins:,} bin{'s' if self.bins > 1 else ''}, degree {self.degree}"

    def warnings(self, label: str) -> list[MixedSmoothWarning]:
        message = (
            f"{label} has {self.bins:,} bins and not {self.bins + self.joined:,}: those with too "
            "few values for their polynomial joined a neighbour."
        )
        return [SparseDataWarning(message)] if self.joined else []


MOST_PIECEWISE_COLUMNS = 2_000


@dataclass(frozen=True, eq=False)
class PiecewiseTerm(Windowed):
    """The term piecewise(t): a polynomial on each bin, as in Chen and Jin (2006, JASA).

    It is made for the slopes, and `curve(refine=True)` draws its curve without the steps. It
    estimates the covariance in turn with the number of bins, and can stand beside any spline.

    Parameters
    ----------
    variable : str
        The column or expression t.
    h : float, optional
        The width of a bin. By default it is chosen among whole numbers of bins, by exact
        cross-validation.
    degree : int, default 1
        The degree of the polynomials, from 0 to 3.
    by : str, optional
        A factor gives each level a curve of its own, and a number a varying coefficient, as for
        `s`.

    Notes
    -----
    There are floor(range / h) bins from the smallest t. The last takes the remainder, and a value
    on an edge goes right. A bin with no more distinct values than the degree joins the next, or the
    last bin the one before, with a `SparseDataWarning`. The end bins carry on beyond the data.
    """

    name = "piecewise"
    refining_degree = property(lambda term: term.degree)

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        self._require_values(label, distinct)
        basis = Piecewise(distinct, self.h or distinct[-1] - distinct[0], self.degree)
        if basis.size >= MOST_PIECEWISE_COLUMNS:
            raise InputError(
                f"{label} would have {basis.size + 1:,} coefficients; the limit is "
                f"{MOST_PIECEWISE_COLUMNS:,}. Use a larger h, in the units of {self.variable}."
            )
        return basis

    def stand_in(self, distinct: Floats) -> SmoothTerm | None:
        return None if self.h else super().stand_in(distinct)

    def holding(self, smoothness: float) -> SmoothTerm:
        return replace(self, h=smoothness)
