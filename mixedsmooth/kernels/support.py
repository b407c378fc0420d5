"""Where some kernel curves have data: the rows' t, and what multiplies each curve there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.model.curves import Curve


@dataclass(frozen=True, eq=False)
class Support:
    """The mean of a row is its `multipliers`, of shape (rows, curves), times the curves at `t`."""

    t: Floats
    multipliers: Floats

    @classmethod
    def plain(cls, t: Floats) -> "Support":
        return cls(t, np.ones((len(t), 1)))

    @property
    def count(self) -> int:
        return self.multipliers.shape[1]

    @cached_property
    def is_plain(self) -> bool:
        return self.count == 1 and bool(np.all(self.multipliers == 1))

    @cached_property
    def used_t(self) -> Floats:
        """t at the rows that bear on some curve."""
        return self.t if self.is_plain else self.t[self.multipliers.any(axis=1)]

    @cached_property
    def distinct(self) -> Floats:
        return distinct_values(self.used_t)

    def nodes(self, degree: int, cells: int | None = None) -> Nodes:
        return Nodes(self.used_t, self.distinct, degree, cells)

    def columns(self, nodes: Nodes) -> Sparse:
        """The nodes' basis times each multiplier in turn."""
        basis = nodes.evaluate(self.t)
        if self.is_plain:
            return basis
        parts = [sparse.diags_array(own, format="csr") @ basis for own in self.multipliers.T]
        return sparse.hstack(parts, format="csr").sorted_indices()


def support_of(curves: Sequence[Curve]) -> Support:
    """For curves in one variable."""
    return Support(curves[0].t, np.column_stack([curve.multiplier for curve in curves]))
