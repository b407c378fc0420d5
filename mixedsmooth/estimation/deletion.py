"""Residuals with each cluster left out in turn, exactly and without refitting."""

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.covariance.layout import LARGEST_DENSE
from mixedsmooth.estimation.system import Solution
from mixedsmooth.exceptions import require_room
from mixedsmooth.linalg import blocks
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.window import on_pattern

_TOLERANCE = 1e-12
_SINGULAR = 1e-9  # an eigenvalue of I - H_ii
_MOST_STEPS = 2_000


class Deletion:
    """Solves (I - H_ii) e_i = r_i for every cluster i at once, with Ṽ and the weights held.

    H_ii = W_i C⁻¹W_i' Ṽ_i⁻¹ is symmetric in the inner product of Ṽ⁻¹, and small unless there
    are few clusters. Conjugate gradients, with a step length for each cluster, then reach
    rounding error in a few products, and need no dense matrix for a large cluster.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        system = solution.system
        self._clusters = clusters = system.layout.marginal.clusters
        design = system.mean_design
        is_small = (clusters.sizes <= LARGEST_DENSE)[clusters.codes]
        if clusters.sizes.max() == 1:  # a row's own columns are always on the pattern of C
            middle = on_pattern(system.pattern, solution.factor.inverse)
        else:
            size = system.n_mean
            require_room(size**2, "Leaving out clusters", "Use knots='auto'.")
            self._bread = solution.bread(np.eye(size))
            middle = on_pattern(Pattern.complete(size), self._bread[np.tri(size, dtype=bool)])
        self._small = [(r, blocks.project(design, r, middle)) for r in clusters.batches(is_small)]

        self._large = np.flatnonzero(~is_small)
        if len(self._large):
            # Each large cluster gets its own copy of the columns.
            own = design[self._large]
            _, codes = np.unique(clusters.codes[self._large], return_inverse=True)
            columns = own.indices + np.repeat(codes, np.diff(own.indptr)) * system.n_mean
            shape = (len(self._large), (codes.max() + 1) * system.n_mean)
            self._apart = sparse.csr_array((own.data, columns, own.indptr), shape=shape)

    def _project(self, weighted: Floats) -> Floats:
        """W_i C⁻¹W_i' times each cluster's part of `weighted`."""
        product = np.empty((len(weighted), 1))
        for rows, projected in self._small:
            blocks.multiply(rows, projected, weighted[:, None], product)
        if len(self._large):
            scores = (self._apart.T @ weighted[self._large]).reshape(-1, len(self._bread))
            product[self._large, 0] = self._apart @ (scores @ self._bread).ravel()
        return product[:, 0]

    def _solve(self, right: Floats) -> tuple[Floats, Bools]:
        """The solution, and the clusters for which there is none."""
        whiten, codes = self._solution.equations.whiten, self._clusters.codes
        answer, left = np.zeros(len(right)), right.copy()
        direction = right.copy()
        weighted_direction = whiten(right)
        squares = np.bincount(codes, left * weighted_direction)
        enough = _TOLERANCE**2 * squares
        active, singular = squares > 0, np.zeros(len(squares), dtype=bool)
        for _ in range(_MOST_STEPS):
            image = direction - self._project(weighted_direction)
            curvature = np.bincount(codes, weighted_direction * image)
            length = np.bincount(codes, weighted_direction * direction)
            singular |= active & (curvature <= _SINGULAR * length)
            active &= ~singular
            step = np.divide(squares, curvature, out=np.zeros(len(squares)), where=active)[codes]
            answer += step * direction
            left -= step * image
            weighted_left = whiten(left)
            previous, squares = squares, np.bincount(codes, left * weighted_left)
            active &= squares > enough
            if not active.any():
                break
            keep = np.divide(squares, previous, out=np.zeros(len(squares)), where=active)[codes]
            direction = left + keep * direction
            weighted_direction = weighted_left + keep * weighted_direction
        return answer, singular | active

    def residuals(self) -> Floats:
        """Raises `LinAlgError` if some cluster cannot be predicted from the others."""
        answer, failed = self._solve(self._solution.residuals)
        if failed.any():
            raise np.linalg.LinAlgError("a cluster has a leverage of one")
        return answer

    def indispensable_row(self) -> int | None:
        """A row of a cluster without which some coefficient cannot be estimated."""
        # The residuals are orthogonal to just the directions that would show this. Noise is not.
        probe = np.random.default_rng(0).standard_normal(len(self._clusters.codes))
        _, failed = self._solve(probe)
        return int(self._clusters.first_rows[np.argmax(failed)]) if failed.any() else None


def why_no_other_clusters(solution: Solution) -> str | None:
    marginal = solution.system.layout.marginal
    if len(marginal.clusters) > 1:
        return None
    if len(marginal.terms) > 1:
        return "crossed random effects make all the rows one cluster"
    return "all the rows are one cluster"


def why_not_left_out(solution: Solution) -> str | None:
    """What stops some cluster being predicted from the others, if anything does."""
    if obstacle := why_no_other_clusters(solution):
        return obstacle
    row = Deletion(solution).indispensable_row()
    if row is None:
        return None
    cluster = solution.system.layout.marginal.clusters.describe(row)
    return f"some coefficient cannot be estimated without {cluster}"
