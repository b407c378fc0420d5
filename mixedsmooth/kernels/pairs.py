"""A local plane through the products of two residuals of a cluster: (3.4) of Cheng, Honda and Li.

The products are summed on a grid, so a cluster costs no more than its rows or the grid's cells.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Sparse
from mixedsmooth.data.groups import Groups
from mixedsmooth.kernels.functions import KERNELS

RATIO = 1.25  # between one bandwidth and the next


@dataclass(frozen=True)
class Pairs:
    """For each two `nodes`, how many pairs of different rows fall there, and their products."""

    nodes: Floats
    counts: Floats
    sums: Floats

    @classmethod
    def of(
        cls, nodes: Floats, basis: Sparse, clusters: Groups, residuals: Floats, used: Bools
    ) -> "Pairs":
        """From the `used` rows. `basis` shares each row out among the nodes."""

        def over_pairs(values: Floats) -> Floats:
            by_row = sparse.diags_array(values) @ basis
            by_cluster = clusters.indicator() @ by_row
            return (by_cluster.T @ by_cluster - by_row.T @ by_row).toarray()

        return cls(nodes, over_pairs(1.0 * used), over_pairs(residuals * used))

    def __sub__(self, other: "Pairs") -> "Pairs":
        return Pairs(self.nodes, self.counts - other.counts, self.sums - other.sums)

    def error(self, surface: Floats) -> float:
        """The sum of the products' squared errors, less the sum of their squares."""
        return float(np.sum(surface * (self.counts * surface - 2 * self.sums)))

    def level(self, variances: Floats) -> Floats:
        """The surface with one correlation."""
        scales = np.sqrt(np.outer(variances, variances))
        return scales * self.sums.sum() / np.sum(self.counts * scales)

    def is_observed(self, h: float) -> Bools:
        """All but the times further apart than any two of a cluster, and windows with no pair."""
        lags = np.abs(self.nodes - self.nodes[:, None])
        is_spanned = lags <= lags[self.counts > 1e-6].max() + h / 4
        return is_spanned & ((lags < h) @ self.counts @ (lags < h) > 1e-6)

    def plane(self, h: float, otherwise: Floats) -> Floats:
        """The surface, or `otherwise` where it would be less certain than a single product."""
        offsets = (self.nodes - self.nodes[:, None]) / h
        kernel = KERNELS["epanechnikov"].function(offsets) / 0.75
        tilted = kernel * offsets
        flat, leaning, summed = kernel @ self.counts, tilted @ self.counts, self.sums @ kernel.T
        total = np.maximum(flat @ kernel.T, 1e-6)
        # Each matrix about s has the one about t as its transpose.
        centre, mean = leaning @ kernel.T / total, kernel @ summed / total
        spread = (tilted * offsets) @ flat.T / total - centre**2
        shared = leaning @ tilted.T / total - centre * centre.T
        trend = tilted @ summed / total - centre * mean
        determinant = spread * spread.T - shared**2
        is_regular = determinant > 1e-9 * (spread + spread.T) ** 2 + 1e-24
        lever = (spread.T * centre - shared * centre.T) / np.where(is_regular, determinant, 1.0)
        is_certain = is_regular & (1 + lever * centre + (lever * centre).T <= total)
        surface = mean - lever * trend - (lever * trend).T
        return np.where(is_certain & is_certain.T, (surface + surface.T) / 2, otherwise)

    def surface(self, h: float, variances: Floats) -> Floats:
        """At `h`, widened where it must be."""
        steps = np.log(2 * np.ptp(self.nodes) / h) / np.log(RATIO)
        surface = self.level(variances)
        for step in range(max(round(steps), 0), -1, -1):
            surface = self.plane(h * RATIO**step, surface)
        return surface
