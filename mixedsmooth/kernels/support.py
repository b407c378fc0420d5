"""Where some kernel curves have data: the rows' t, and what multiplies each curve there."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.model.curves import Curve


def support_of(curves: Sequence[Curve]) -> "Support":
    """Return the support of some curves in one variable."""
    return Support(curves[0].t, np.column_stack([curve.multiplier for curve in curves]))


class Support:
    """The rows' `t`, and the `multipliers` of `count` curves there, of shape (rows, curves).

    The mean of a row is its multipliers times the curves at its t. The support `is_plain` if there
    is one curve, and nothing multiplies it.
    """

    def __init__(self, t: Floats, multipliers: Floats) -> None:
        self.t, self.multipliers, self.count = t, multipliers, multipliers.shape[1]
        self.is_plain = self.count == 1 and bool(np.all(multipliers == 1))

    @cached_property
    def is_separate(self) -> bool:
        """Whether no row bears on two curves, as with the levels of a factor."""
        return self.count == 1 or bool(np.count_nonzero(self.multipliers, axis=1).max() == 1)

    @cached_property
    def by_t(self) -> tuple[Ints, Floats]:
        """The rows in the order of t, and their values of t."""
        order = np.argsort(self.t, kind="stable")
        return order, self.t[order]

    @cached_property
    def used_t(self) -> Floats:
        """The values of t at the rows that bear on some curve."""
        return self.t if self.is_plain else self.t[self.multipliers.any(axis=1)]

    @cached_property
    def distinct(self) -> Floats:
        """The sorted distinct values of `used_t`."""
        return distinct_values(self.used_t)

    def nodes(self, degree: int, cells: int | None = None) -> Nodes:
        """Return nodes at every distinct value or, with `cells`, on a grid."""
        return Nodes(self.used_t, self.distinct, degree, cells)

    def columns(self, nodes: Nodes) -> Sparse:
        """Return B, the nodes' basis times each multiplier in turn."""
        basis = nodes.evaluate(self.t)
        if self.is_plain:
            return basis
        parts = [sparse.diags_array(z, format="csr") @ basis for z in self.multipliers.T]
        return sparse.hstack(parts, format="csr").sorted_indices()
