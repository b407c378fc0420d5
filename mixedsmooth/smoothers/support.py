"""Where some kernel curves have data: the rows' t, and what multiplies each curve there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.smoothers.nodes import Nodes


def core_span(t: Floats) -> float:
    """The range of t, as it would be without a few values far from the rest."""
    low, high = np.quantile(t, [0.02, 0.98], method="nearest")
    whole = float(np.ptp(t))
    return min(1.25 * float(high - low), whole) if high - low > 1e-9 * whole else whole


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
    def own(self) -> Floats:
        """t at the rows that bear on some curve."""
        return self.t if self.is_plain else self.t[self.multipliers.any(axis=1)]

    @cached_property
    def distinct(self) -> Floats:
        return distinct_values(self.own)

    def nodes(self, degree: int, cells: int | None = None) -> Nodes:
        return Nodes(self.own, self.distinct, degree, cells)

    def columns(self, nodes: Nodes) -> Sparse:
        """The nodes' basis times each multiplier in turn."""
        basis = nodes.evaluate(self.t)
        if self.is_plain:
            return basis
        parts = [sparse.diags_array(own, format="csr") @ basis for own in self.multipliers.T]
        return sparse.hstack(parts, format="csr").sorted_indices()
