"""A local plane through the products of two residuals of a cluster.

This is equation (3.4) of Cheng, Honda and Li (2015, arXiv:1501.00538). The products are summed
on a grid, so a cluster costs no more than its rows or the grid's cells.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.data.groups import Groups
from mixedsmooth.kernels.functions import KERNELS
from mixedsmooth.kernels.nodes import Nodes

RATIO = 1.25  # between one bandwidth and the next


@dataclass(frozen=True)
class Pairs:
    """The count of pairs of different rows at each two `nodes`, and the sum of their products."""

    nodes: Floats
    counts: Floats
    sums: Floats

    @classmethod
    def of(cls, nodes: Nodes, t: Floats, clusters: Groups, residuals: Floats, used: Bools) -> Self:
        """Sum over the pairs of `used` rows, with each row shared out among the nodes."""
        basis = nodes.evaluate(t)

        def over_pairs(values: Floats) -> Floats:
            by_row = sparse.diags_array(values) @ basis
            by_cluster = clusters.indicator() @ by_row
            return (by_cluster.T @ by_cluster - by_row.T @ by_row).toarray()

        return cls(nodes.values, over_pairs(1.0 * used), over_pairs(residuals * used))

    def __sub__(self, other: "Pairs") -> "Pairs":
        return Pairs(self.nodes, self.counts - other.counts, self.sums - other.sums)

    def surface(self, h: float, variances: Floats) -> Floats:
        """Return the covariance surface at bandwidth `h`, widened where it must be."""
        steps = np.log(2 * np.ptp(self.nodes) / h) / np.log(RATIO)
        surface = self.level(variances)
        for step in range(max(round(steps), 0), -1, -1):
            surface = self.plane(h * RATIO**step, surface)
        return surface

    def level(self, variances: Floats) -> Floats:
        """Return the surface that has those variances and one correlation."""
        scales = np.sqrt(np.outer(variances, variances))
        return scales * self.sums.sum() / np.sum(self.counts * scales)

    def plane(self, h: float, otherwise: Floats) -> Floats:
        """Return the local planes, or `otherwise` where less certain than a single product."""
        offsets = (self.nodes - self.nodes[:, None]) / h
        kernel = KERNELS["epanechnikov"].function(offsets) / 0.75
        tilted = kernel * offsets
        flat, leaning, summed = kernel @ self.counts, tilted @ self.counts, self.sums @ kernel.T
        total = np.maximum(flat @ kernel.T, 1e-6)
        # Each matrix about s has the one about t as its transpose.
        centre, mean = leaning @ kernel.T / total, kernel @ summed / total
        variance = (tilted * offsets) @ flat.T / total - centre**2
        covariance = leaning @ tilted.T / total - centre * centre.T
        trend = tilted @ summed / total - centre * mean
        determinant = variance * variance.T - covariance**2
        is_regular = determinant > 1e-9 * (variance + variance.T) ** 2 + 1e-24
        lever = variance.T * centre - covariance * centre.T
        lever /= np.where(is_regular, determinant, 1.0)
        is_certain = is_regular & (1 + lever * centre + (lever * centre).T <= total)
        surface = mean - lever * trend - (lever * trend).T
        return np.where(is_certain & is_certain.T, (surface + surface.T) / 2, otherwise)

    def error(self, surface: Floats) -> float:
        """Return the sum of the products' squared errors, less the sum of their squares."""
        return float(np.sum(surface * (self.counts * surface - 2 * self.sums)))

    def is_observed(self, h: float) -> Bools:
        """Mark the pairs of times with a product in their window, at a lag some cluster spans."""
        lags = np.abs(self.nodes - self.nodes[:, None])
        is_spanned = lags <= lags[self.counts > 1e-6].max() + h / 4
        return is_spanned & ((lags < h) @ self.counts @ (lags < h) > 1e-6)
