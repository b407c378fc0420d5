"""The seemingly unrelated equations when they are too many to factor, and are not banded.

They are solved by iteration, to rounding error. The leverages would need a solution for every
node, so they come from an approximation to T, which is checked against a few exact ones.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.cluster_blocks import LowRank
from mixedsmooth.covariance.within_clusters import WithinClusters
from mixedsmooth.kernels.node_sums import NodeSums
from mixedsmooth.kernels.sur_system import EXACTLY, LEVERAGE_ERROR, Projected, SurSystem
from mixedsmooth.linalg.dense_lu import DenseLU
from mixedsmooth.linalg.krylov import solve_iteratively

_CELLS_PER_WINDOW = 2
_FEWEST, _MOST = 400, 4_096  # unknowns on the coarse grid
_SMOOTHEST = 5  # polynomials, along which T is found exactly
_CHECKED = 3  # rows of each kind
_NEARLY = 1e-6  # the tolerance for both


class CoarseGrid:
    """The equations at a subset of the nodes, for curves that are straight between those.

    Attributes
    ----------
    picks, between : the subset, and J, which interpolates from it to all the nodes
    inverse : that of I + KC there
    """

    def __init__(self, sums: NodeSums, local: Sparse, cells: int) -> None:
        nodes, coarse, self._sums, self.cells = sums.nodes, sums.nodes.thinned(cells), sums, cells
        self.between = sums.from_subset(coarse)
        places = np.searchsorted(nodes.values, coarse.values)
        self.picks = (sums.count * places[:, None] + np.arange(sums.count)).ravel()
        design = (sums.basis @ self.between).sorted_indices()
        self.within = WithinClusters(design, sums.working.clusters)
        self.inverse = DenseLU(self.coupled(local) + self.level).inverse()

    @property
    def level(self) -> Floats | float:
        """The weights that give the mean over all the nodes, if the curve has no level."""
        return 0.0 if self._sums.has_level else self.between.sum(axis=0) / self._sums.size

    def coupled(self, local: Sparse) -> Floats:
        """Return the picked rows of KCJ, for those `local` fits K."""
        sums, rows = self._sums, local[self.picks]
        whole = self.within.cross_product(sums.basis @ rows.T.tocsr(), sums.working.solve)
        within_units = (rows @ (sums.within_units @ self.between)).tocoo()
        whole[within_units.row, within_units.col] -= within_units.data
        return whole

    def precondition(self, x: Floats, is_transposed: bool) -> Floats:
        """Return nearly the inverse of I + KC times a matrix. KC is small but for smooth curves."""
        if not is_transposed:
            return x + self.between @ (self.inverse @ x[self.picks] - x[self.picks])
        totals, x = self.between.T @ x, x.copy()
        x[self.picks] += self.inverse.T @ totals - totals
        return x


class Iterated(SurSystem):
    """The system solved by iteration. `reach` is the half-width of the first window."""

    def __init__(self, sums: NodeSums, first: Sparse, last: Sparse | None, reach: float) -> None:
        super().__init__(sums, first, last)
        wanted = _CELLS_PER_WINDOW * np.ptp(sums.nodes.values) / reach
        self._coarse = CoarseGrid(sums, first, self._affordable(max(wanted, _FEWEST / sums.count)))

    def _affordable(self, cells: float) -> int:
        while self.sums.count * self.sums.nodes.thinned(round(cells)).size > _MOST:
            cells *= 0.9
        return round(cells)

    def solve(self, right: Floats, is_transposed: bool, tolerance: float = EXACTLY) -> Floats:
        def times(x: Floats) -> Floats:
            moved = (
                self.coupled(self.first.T @ x) if is_transposed else self.first @ self.coupled(x)
            )
            moved += x if self.sums.has_level else x + x.mean(axis=0)
            return moved

        def precondition(x: Floats) -> Floats:
            return self._coarse.precondition(x, is_transposed)

        return solve_iteratively(times, precondition, right, tolerance)

    @cached_property
    def pieces(self) -> list[Projected | LowRank]:
        return self._approximation[0]

    def leverage_error(self) -> float:
        return self._approximation[1]

    @cached_property
    def _approximation(self) -> tuple[list[Projected | LowRank], float]:
        """The pieces of BS, and the error in some rows' leverages as a share of their size.

        T is K less KCT, which is smooth in both its arguments and so is held on a coarse grid.
        Strong correlation magnifies the error of that along the smoothest curves, where it is
        corrected exactly. The grid is made finer until the check passes, or it is too large.
        """
        sums, local = self.sums, self.first if self.last is None else self.last
        smooth, fitting = _smoothest(sums)
        # The most precise rows, such as near ties in a serial correlation, are the hardest.
        hardest = np.argpartition(sums.moments.row_mass, -_CHECKED)[-_CHECKED:]
        rows = np.append(hardest, np.linspace(0, sums.basis.shape[0] - 1, _CHECKED).astype(int))
        exact = self.transposed(np.hstack([fitting, sums.basis[rows].T.toarray()]), _NEARLY)
        along, of_rows = np.hsplit(exact, [fitting.shape[1]])
        leverages = sums.on_rows(of_rows)[rows, np.arange(len(rows))]
        coarse, banded = self._coarse, Projected(sums.within, local, sums.working.solve)
        while True:
            rest = self._less_local(coarse)
            missed = along - local.T @ fitting
            missed -= coarse.between @ (rest.T @ (coarse.between.T @ fitting))
            pieces: list[Projected | LowRank] = [
                banded,
                Projected(coarse.within, rest, sums.working.solve),
                LowRank(sums.basis @ smooth, sums.on_rows(missed), sums.working.clusters),
            ]
            errors = np.sum([piece.diagonal()[rows] for piece in pieces], axis=0) - leverages
            error = float(np.linalg.norm(errors) / np.linalg.norm(leverages))
            if error <= LEVERAGE_ERROR:
                return pieces, error
            cells = self._affordable(coarse.cells * min(2 * np.sqrt(error / LEVERAGE_ERROR), 16))
            if cells < 1.3 * coarse.cells:
                return pieces, error
            coarse = CoarseGrid(sums, self.first, cells)

    def _less_local(self, coarse: CoarseGrid) -> Floats:
        """Return T less the last local fits K, between the coarse nodes."""
        plain = self.first[coarse.picks][:, coarse.picks]
        whole = np.ascontiguousarray(coarse.inverse @ plain)
        if not self.sums.has_level:
            whole -= coarse.level @ whole
        return whole - plain.toarray() if self.last is None else -coarse.coupled(self.last) @ whole


def _smoothest(sums: NodeSums) -> tuple[Floats, Floats]:
    """Return each curve's first polynomials at the nodes, and the weights that fit them."""
    values = sums.nodes.values
    polynomials = legendre.legvander(2 * (values - values[0]) / np.ptp(values) - 1, _SMOOTHEST - 1)
    smooth = np.kron(polynomials, np.eye(sums.count))
    weighted = np.abs(sums.within_units.diagonal())[:, None] * smooth
    return smooth, weighted @ np.linalg.pinv(smooth.T @ weighted, hermitian=True)
