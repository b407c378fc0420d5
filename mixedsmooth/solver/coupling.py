"""Several linear predictors for a row, as a linear model with independent errors.

A row's information about its K predictors is T'DT, where T is unit upper triangular (Wood, Pya and
Säfken 2016, JASA). So T times its K rows of the design are independent rows with the weights D.
Only the first holds the mean, and so the random effects.

An array of `factors` has the shape (K, K, rows), with D on its diagonal and T above that.
"""

import copy

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse

_LEAST_LEFT = 1e-9  # of a predictor's information, once the earlier ones have taken theirs


def factorised(information: Floats, least: Floats) -> Floats:
    """Return the `factors` of each row's information, with no weight under `least`.

    An approximate information may not be quite positive definite, so T is kept within bounds.
    """
    left, factors = information.copy(), np.zeros(information.shape)
    for j in range(len(left)):
        weight = np.maximum(left[j, j], np.maximum(_LEAST_LEFT * information[j, j], least))
        factors[j, j] = weight
        for k in range(j + 1, len(left)):
            most = np.sqrt(np.maximum(left[k, k], 0.0) / weight)
            factors[j, k] = np.clip(left[j, k] / weight, -most, most)
        later = factors[j, j + 1 :]
        left[j + 1 :, j + 1 :] -= weight * later * later[:, None]
    return factors


def weights_of(factors: Floats) -> Floats:
    """Return D, with each predictor's rows in turn."""
    return np.einsum("jjn->jn", factors).ravel()


def coupled(factors: Floats | None, values: Floats) -> Floats:
    """Return T times a vector that has each predictor's rows in turn."""
    if factors is None:
        return values
    each = values.reshape(len(factors), -1).copy()
    for j, k in zip(*np.triu_indices(len(factors), 1), strict=True):
        each[j] += factors[j, k] * each[k]
    return each.ravel()


def uncoupled_scores(factors: Floats | None, scores: Floats, sign: float = -1.0) -> Floats:
    """Return the u for which T'u is the `scores`. With a `sign` of one, return T' times them."""
    if factors is None:
        return scores
    given = scores.reshape(len(factors), -1)
    each = given.copy()
    for j, k in zip(*np.triu_indices(len(factors), 1), strict=True):
        each[k] += sign * factors[j, k] * (each if sign < 0 else given)[j]
    return each.ravel()


class CoupledDesign:
    """T times a design with `count` predictors, whose pattern is the same for every T."""

    def __init__(self, design: Sparse, count: int) -> None:
        rows, numbered = design.shape[0] // count, copy.copy(design)
        numbered.data = np.arange(1.0, design.nnz + 1)
        # No two predictors share a column, so each entry of the product comes from just one.
        reach = sparse.kron(np.triu(np.ones((count, count))), sparse.eye_array(rows), "csr")
        reach.eliminate_zeros()
        self._pattern = (reach @ numbered).sorted_indices()
        sources = self._pattern.data.astype(np.intp) - 1
        to, origin = (_rows_of_entries(matrix) for matrix in (self._pattern, design))
        self._values, self._shape = design.data[sources], (count, count, rows)
        self._places = to // rows * count * rows + origin[sources]

    def at(self, factors: Floats) -> Sparse:
        """Return the product at those `factors`."""
        multiples, product = factors.copy(), copy.copy(self._pattern)
        np.einsum("jjn->jn", multiples)[:] = 1.0
        product.data = self._values * multiples.take(self._places)
        return product

    def in_factors(self, in_entries: Floats) -> Floats:
        """Take a function's derivatives in the product's entries to those in T, as `factors`."""
        totals = np.bincount(self._places, in_entries * self._values, np.prod(self._shape))
        return totals.reshape(self._shape) * (1 - np.eye(self._shape[0]))[:, :, None]


def _rows_of_entries(matrix: Sparse) -> Floats:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
