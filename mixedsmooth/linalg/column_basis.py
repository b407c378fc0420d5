"""A well-conditioned basis for a set of columns, and the columns that it makes redundant."""

from collections.abc import Iterable
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse, as_dense
from mixedsmooth.linalg.assembly import dense_if_full, from_dense, taken_over
from mixedsmooth.linalg.threads import in_threads, row_parcels
from mixedsmooth.records import Recorded

# A column with less than this share of its squared length outside the earlier ones is replaced
# by that remainder: normal equations would lose too many digits of it.
_NEARLY_DEPENDENT = 1e-3
# A remainder this small, beside the numbers that cancelled to leave it, is rounding error.
_ROUNDING = 1e-12


class ColumnBasis(Recorded, kind="column basis"):
    """A basis made by taking the columns of `matrix` in `order`, and keeping each that is new.

    `matrix @ transform` has columns of unit length that are far from collinear, whatever the
    units and origins of the data, and is as sparse as that allows.

    Attributes
    ----------
    lengths : array
        The lengths of the matrix's columns, with 1 for a column of zeros.
    kept : list of int
        The kept columns, in the order taken.
    dense_coordinates : array
        The same as `coordinates`, dense.
    """

    recorded = ("lengths", "kept", "transform", "dense_coordinates")

    def __init__(self, matrix: Floats | Sparse, order: Iterable[int]) -> None:
        size, matrix = matrix.shape[1], dense_if_full(matrix)
        gram = _gram(matrix)
        self.lengths = lengths = np.sqrt(gram.diagonal())
        lengths[lengths == 0] = 1.0
        gram = gram / lengths / lengths[:, None]
        self.kept: list[int] = []
        self._mix = np.zeros((size, size))  # row i: basis column i in terms of the unit columns
        self._inverse_factor = np.zeros((size, size))  # L⁻¹, for the basis's Gram matrix LL'
        cross = np.zeros((size, size))  # row i: basis column i against each unit column
        coordinates = np.zeros((size, size))

        for column in order:
            n = len(self.kept)
            mix, overlap = np.eye(1, size, column)[0], gram[column]
            weights = self._solve(cross[:n, column])
            outside = gram[column, column] - weights @ cross[:n, column]
            length = 1.0
            if outside < _NEARLY_DEPENDENT:
                weights, length = self._refine(matrix, mix, weights)
                if length <= _ROUNDING * (1 + np.abs(weights @ self._mix[:n]).sum()):
                    coordinates[:n, column] = np.where(np.abs(weights) > _ROUNDING, weights, 0.0)
                    continue
                # Small weights do nothing for the conditioning, and would fill the column in.
                coordinates[:n, column] = np.where(np.abs(weights) > 0.1 * length, weights, 0.0)
                mix = mix - coordinates[:n, column] @ self._mix[:n]
                remainder = matrix @ (mix / lengths)
                length = float(np.linalg.norm(remainder))
                mix, overlap = mix / length, matrix.T @ remainder / lengths / length
                earlier = self._mix[:n] @ overlap
                weights = self._solve(earlier)
                outside = 1 - weights @ earlier
            self._mix[n], cross[n], coordinates[n, column] = mix, overlap, length
            self._inverse_factor[n, : n + 1] = np.append(-weights, 1.0) / np.sqrt(outside)
            self.kept.append(column)

        self.dense_coordinates = coordinates[: len(self.kept)] * lengths

    @cached_property
    def transform(self) -> Sparse:
        """The sparse (columns, kept) matrix that takes the columns to the basis."""
        return from_dense(self._mix[: len(self.kept)].T / self.lengths[:, None])

    @cached_property
    def coordinates(self) -> Sparse:
        """The sparse (kept, columns) matrix that takes the basis back to the columns."""
        return from_dense(self.dense_coordinates.T).T

    def of(self, matrix: Sparse) -> Sparse:
        """Return `matrix @ transform` as a CSR matrix."""
        if sparse.issparse(matrix := dense_if_full(matrix)):
            return (matrix @ self.transform).tocsr()
        transform, product = self.transform.toarray(), np.empty((len(matrix), len(self.kept)))
        only_scales = (
            self.transform.nnz == len(self.kept) == len(transform) and transform.diagonal().all()
        )

        def fill(rows: slice) -> None:
            if only_scales:
                np.multiply(matrix[rows], transform.diagonal(), out=product[rows])
            else:
                np.matmul(matrix[rows], transform, out=product[rows])

        [*in_threads(fill, row_parcels(len(matrix)))]
        return taken_over(product)

    def _solve(self, right: Floats) -> Floats:
        """Solve the normal equations of the first `len(right)` columns of the basis."""
        inverse_factor = self._inverse_factor[: len(right), : len(right)]
        return (inverse_factor @ right) @ inverse_factor

    def _refine(self, matrix: Sparse, mix: Floats, weights: Floats) -> tuple[Floats, float]:
        """Return least-squares weights to full accuracy, and the length of what they leave."""
        basis, mix = self._mix[: len(weights)] / self.lengths, mix / self.lengths
        remainder = matrix @ (mix - weights @ basis)
        weights = weights + self._solve(basis @ (matrix.T @ remainder))
        return weights, float(np.linalg.norm(matrix @ (mix - weights @ basis)))

    def least_squares(self, basis: Sparse, response: Floats) -> Floats:
        """Return the coefficients of `response` on `basis`, which is `matrix @ transform`."""
        coefficients = self._solve(basis.T @ response)
        return coefficients + self._solve(basis.T @ (response - basis @ coefficients))


def _gram(matrix: Floats | Sparse) -> Floats:
    if sparse.issparse(matrix):
        return as_dense(matrix.T @ matrix)
    parts = [matrix[rows] for rows in row_parcels(len(matrix))]
    return reduce(np.add, in_threads(lambda part: part.T @ part, parts))


def redundant_columns(matrix: Floats | Sparse) -> list[int]:
    """List the columns that are combinations of earlier ones."""
    every = range(matrix.shape[1])
    return sorted(set(every) - set(ColumnBasis(matrix, every).kept))


def whitening(matrix: Floats) -> Floats:
    """Return the upper triangular T that gives `matrix @ T` orthogonal columns of mean square 1."""
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    triangle *= np.sign(triangle.diagonal())[:, None]
    return np.triu(np.linalg.inv(triangle)) * np.sqrt(len(matrix))
