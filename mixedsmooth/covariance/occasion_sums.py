"""The information about an unstructured covariance LL', with no pass for each entry of L.

Each cluster is padded to all the occasions, so that the sums over the clusters can be taken first,
for the changes e_a e_b' + e_b e_a' in the covariance. Every ∂(LL') is a sum of those.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints


class OccasionSums:
    """The sums for rows whose covariance is that of their `occasions`, times their `scales`.

    `inverses` holds each batch of rows with its blocks of V⁻¹, and `root` is L.
    """

    def __init__(
        self,
        clusters: Ints,
        occasions: Ints,
        scales: Floats,
        inverses: Sequence[tuple[Ints, Floats]],
        root: Floats,
    ) -> None:
        self._places, self._scales, count = (clusters, occasions), scales[:, None], len(root)
        self._precisions = np.zeros((clusters.max() + 1, count, count))
        for rows, inverse in inverses:
            codes, row_scales = occasions[rows], scales[rows]
            places = clusters[rows][..., None], codes[:, :, None], codes[:, None, :]
            self._precisions[places] = inverse * row_scales[:, :, None] * row_scales[:, None, :]
        self._lower = a, b = np.tril_indices(count)
        self._pair = np.empty((count, count), int)
        self._pair[a, b] = self._pair[b, a] = np.arange(len(a))
        entries, starts = root[:, b].T.ravel(), count * np.arange(len(a) + 1)
        self._changes = sparse.csr_array((entries, self._pair[a].ravel(), starts))

    def spread(self, matrix: Floats) -> Floats:
        """Return V⁻¹ times something, scaled and laid out as (clusters, occasions, columns)."""
        padded = np.zeros((*self._precisions.shape[:2], matrix.shape[1]))
        padded[self._places] = self._scales * matrix
        return padded

    def traces(self, blocks: Floats) -> Floats:
        """Return Σ tr(S V_j V⁻¹ V_k) for each pair of parameters, given each cluster's S."""
        (a, b), pair = self._lower, self._pair
        products = blocks[:, a, b].T @ self._precisions[:, a, b]
        left, right = (pair[a][:, a], pair[a][:, b]), (pair[b][:, b], pair[b][:, a])
        in_pairs = sum(products[j, k] + products[k, j] for j, k in zip(left, right, strict=True))
        return self._changes @ (self._changes @ in_pairs).T

    def expected_information(self, design: Floats, middle: Floats) -> tuple[Floats, Floats]:
        """Return tr(PV_jPV_k) for P = V⁻¹ - V⁻¹W middle W'V⁻¹, and each derivative of W'V⁻¹W."""
        (a, b), size = self._lower, len(middle)
        weighted = self._precisions @ self.spread(design / self._scales**2)
        flat = weighted.reshape(len(weighted), -1)
        by_pair = (flat.T @ flat).reshape(weighted.shape[1:] * 2)[a, :, b]
        by_pair = (by_pair + by_pair.swapaxes(1, 2)).reshape(len(a), -1)
        changes = -(self._changes @ by_pair).reshape(-1, size, size)
        projected = (weighted.reshape(-1, size) @ middle).reshape(
            weighted.shape
        ) @ weighted.swapaxes(1, 2)
        solved = middle @ changes
        twice = solved.reshape(len(a), -1) @ solved.swapaxes(1, 2).reshape(len(a), -1).T
        return self.traces(self._precisions - 2 * projected) + twice, changes
