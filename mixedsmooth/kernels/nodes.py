"""The points at which a kernel curve is solved: every distinct value of t, or a grid of them."""

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.kernels.local_polynomial import distance_to_nearest
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.bspline import intervals_of


class Nodes(Basis, kind="nodes"):
    """A basis whose coefficients are the curve's values at the nodes.

    On a grid it interpolates linearly between them, except across a gap. It gives zeros for
    whatever it does not cover, such as a derivative, which the smoother must then supply.

    `t` holds the rows' values, and `distinct` the sorted distinct ones. With `cells`, the nodes
    are a subset of those: one for each cell that has any, and one on each side of a gap.
    """

    is_fixed = False
    recorded = ("size", "degree", "order", "values", "is_exact", "_widest", "_tolerance")

    def __init__(self, t: Floats, distinct: Floats, degree: int, cells: int | None = None) -> None:
        self.degree, self.order = degree, max(2, degree + 1)
        self.values, span = distinct, distinct[-1] - distinct[0]
        if cells is not None:
            place = (distinct - distinct[0]) * (cells / span)
            is_first = np.diff(np.floor(place + 1e-6), prepend=-1) > 0
            self.values = distinct[is_first | (np.diff(place, append=np.inf) > 0.75)]
        self.size = len(self.values)
        self.is_exact = self.size == len(distinct)
        # No interval that holds a row is wider than this. A wider one is a gap in the data.
        self._widest = 1.8 * span / cells if cells and not self.is_exact else 0.0
        rounding = distance_to_nearest(distinct, np.unique(t), 1).max() if self.is_exact else 0.0
        self._tolerance = max(1e-9 * span, 8 * np.spacing(np.abs(distinct).max()), rounding)

    def thinned(self, cells: int) -> "Nodes":
        """Return the subset of these nodes that makes a grid of so many `cells`."""
        return Nodes(self.values, self.values, self.degree, cells)

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        below, share, covered = self._locate(t)
        share = np.rint(share) if self.is_exact else share
        entries = np.column_stack([1 - share, share]) * (covered & (not derivative))[:, None]
        columns = (below[:, None] + np.arange(2)).astype(np.int32)
        starts = np.arange(0, entries.size + 1, 2, dtype=np.int32)
        matrix = sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(t), self.size))
        matrix.eliminate_zeros()
        return matrix

    def covers(self, t: Floats, derivative: int = 0) -> Bools:
        """Say, for each of `t`, whether the nodes give the curve's `derivative` there."""
        return self._locate(t)[2] & (not derivative)

    def describe(self) -> str:
        return "" if self.is_exact else f"grid of {self.size:,}"

    def _locate(self, t: Floats) -> tuple[Ints, Floats, Bools]:
        """Return the interval of each of `t`, how far along it is, and whether it is covered."""
        below = intervals_of(self.values, t)
        offset, width = t - self.values[below], np.diff(self.values)[below]
        on_node = np.minimum(np.abs(offset), np.abs(offset - width)) <= self._tolerance
        between = (offset > 0) & (offset < width) & (width <= self._widest)
        return below, np.clip(offset / width, 0, 1), on_node | between
