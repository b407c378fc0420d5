"""The points at which a kernel curve is solved: every distinct value of t, or a grid of them."""

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Sparse
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.local_polynomial import distance_to_nearest


class Nodes(Basis):
    """A basis whose coefficients are the curve's values at the nodes.

    On a grid it interpolates linearly between them. It gives zeros for whatever it does not
    cover, such as a derivative, which the smoother must then supply.

    `t` holds the rows' values, and `distinct` the sorted distinct ones. With `cells`, the nodes
    are a subset of those: one for each cell that has any, and one on each side of a gap.
    """

    is_fixed = False

    def __init__(self, t: Floats, distinct: Floats, degree: int, cells: int | None = None) -> None:
        self.degree, self.order = degree, max(2, degree + 1)
        self.values, span = distinct, distinct[-1] - distinct[0]
        if cells is not None:
            place = (distinct - distinct[0]) * (cells / span)
            is_first = np.diff(np.floor(place + 1e-6), prepend=-1) > 0
            self.values = distinct[is_first | (np.diff(place, append=np.inf) > 0.75)]
        self.size = len(self.values)
        self.is_exact = self.size == len(distinct)
        rounding = distance_to_nearest(distinct, np.unique(t), 1).max() if self.is_exact else 0.0
        self._tolerance = max(1e-10 * span, 8 * np.spacing(np.abs(distinct).max()), rounding)

    def covers(self, t: Floats, derivative: int = 0) -> Bools:
        if derivative:
            return np.zeros(len(t), dtype=bool)
        if self.is_exact:
            return distance_to_nearest(self.values, t, 1) <= self._tolerance
        return (self.values[0] - self._tolerance <= t) & (t <= self.values[-1] + self._tolerance)

    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        below = np.clip(np.searchsorted(self.values, t) - 1, 0, self.size - 2)
        share = np.clip((t - self.values[below]) / np.diff(self.values)[below], 0, 1)
        share = np.rint(share) if self.is_exact else share
        entries = np.column_stack([1 - share, share]) * self.covers(t, derivative)[:, None]
        columns = (below[:, None] + np.arange(2)).astype(np.int32)
        starts = np.arange(0, entries.size + 1, 2, dtype=np.int32)
        matrix = sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(t), self.size))
        matrix.eliminate_zeros()
        return matrix
