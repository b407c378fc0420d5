"""Residuals with each cluster left out in turn, without refitting."""

from collections import deque
from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.covariance.cluster_blocks import ClusterHat
from mixedsmooth.solver.linear_map import LinearMap

_TOLERANCE = 1e-12
_AT_ONCE = 1e12  # in squares: no direction gets so little of the noise by chance
_SINGULAR = 1e-9  # a singular value of I - H_ii
_MOST_STEPS = 2_000
_MEMORY = 50  # earlier directions to stay orthogonal to; a symmetric map needs only the last


class Deletion:
    """The solver of (I - H_ii) e_i = r_i for every cluster i at once.

    That is exact for least squares with Ṽ and the penalties held, and close for a kernel. H_ii is
    small unless there are few clusters. Conjugate residuals in the inner product of Ṽ⁻¹, with a
    step length for each cluster, then reach rounding error in a few products, and need no dense
    matrix for a large cluster. If every cluster is small, a map may give the blocks themselves.
    """

    def __init__(self, fit: LinearMap) -> None:
        self._fit, self._codes = fit, fit.marginal.clusters.codes

    @cached_property
    def _cluster_hat(self) -> ClusterHat:
        return self._fit.cluster_hat()

    def residuals(self) -> tuple[Floats, Bools]:
        """Return the left-out residuals e, and a mask of the clusters that have none."""
        return self.solve(self._fit.residuals)

    def indispensable(self) -> Bools:
        """Mark the clusters that cannot be predicted from the others."""
        # The residuals are orthogonal to just the directions that would show this. Noise is not.
        noise = np.random.default_rng(0).standard_normal(len(self._codes))
        return self.solve(noise, is_test=True)[1]

    def solve(self, right: Floats, is_test: bool = False) -> tuple[Floats, Bools]:
        """Return the solution, and a mask of the clusters for which there is none.

        If it `is_test`, only the mask is wanted, and a cluster that is soon all but solved passes.
        """
        if (blocks := self._fit.deletion_blocks) is not None:
            return blocks.solve(right), np.zeros(len(self._fit.marginal.clusters), dtype=bool)
        solve, codes = self._fit.covariance.solve, self._codes
        right = self._informative(right)
        answer, left, weighted_left = np.zeros(len(right)), right, solve(right)
        squares = np.bincount(codes, left * weighted_left)
        enough = _TOLERANCE**2 * squares
        active, failed = squares > 0, np.zeros(len(squares), dtype=bool)
        memory, most_steps = (1, _MOST_STEPS) if self._fit.is_symmetric else (_MEMORY, 4 * _MEMORY)
        earlier: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=memory)
        for count in range(most_steps):
            direction = left
            image = left - self._informative(self._cluster_hat(left, weighted_left))
            for old_direction, old_image, old_weighted in earlier:
                overlap = np.bincount(codes, image * old_weighted)[codes]
                direction, image = direction - overlap * old_direction, image - overlap * old_image
            weighted = solve(image)
            length = np.bincount(codes, image * weighted)
            failed |= active & ~(length > _SINGULAR**2 * squares)
            active &= ~failed
            unit = np.sqrt(np.divide(1, length, out=np.zeros(len(length)), where=active))[codes]
            earlier.append((unit * direction, unit * image, unit * weighted))
            step = unit * np.bincount(codes, left * earlier[-1][2])[codes]
            answer += step * direction
            left, weighted_left = left - step * image, weighted_left - step * weighted
            squares = np.bincount(codes, left * weighted_left)
            active &= squares > enough * (_AT_ONCE if is_test and count < 2 else 1.0)
            if not active.any():
                break
        # Rounding error alone can carry a singular block to a huge solution.
        failed |= np.bincount(codes, answer**2) * _SINGULAR**2 > np.bincount(codes, right**2)
        return answer, failed | active

    def _informative(self, values: Floats) -> Floats:
        """Remove each cluster's mean if Ṽ⁻¹ ignores it, as it would swamp the rest in rounding."""
        covariance = self._fit.covariance
        if not covariance.marginal.errors.n_absorbed:
            return values
        return values - (np.bincount(self._codes, values) / covariance.clusters.sizes)[self._codes]


def why_not_left_out(fit: LinearMap) -> str | None:
    """Say what stops some cluster being predicted from the others, if anything does."""
    return why_no_other_clusters(fit) or next(iter(fit.sum(obstacles)), None)


def why_no_other_clusters(fit: LinearMap) -> str | None:
    """Say why the fit has only one cluster, or return None if it has more."""
    if fit.n_clusters > 1:
        return None
    if len(fit.marginal.terms) > 1:
        return "crossed random effects make all the rows one cluster"
    return "all the rows are one cluster"


def obstacles(fit: LinearMap) -> list[str]:
    """Name the first cluster that cannot be left out, in a list so that partitions' add up."""
    clusters = fit.covariance.clusters
    rows = clusters.first_rows[Deletion(fit).indispensable()][:1]
    names = map(clusters.describe, rows)
    return [f"some coefficient cannot be estimated without {name}" for name in names]
