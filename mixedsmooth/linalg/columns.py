"""A well-conditioned basis for a set of columns, and the columns that it makes redundant."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse

# A column with less than this share of its squared length outside the earlier ones is replaced
# by that remainder: normal equations would lose too many digits of it.
_NEARLY_DEPENDENT = 1e-3
# A remainder this small, beside the numbers that cancelled to leave it, is rounding error.
_ROUNDING = 1e-12


class ColumnBasis:
    """Takes the columns of `matrix` in `order`, keeping each that adds something new.

    `matrix @ transform` has columns of unit length that are far from collinear, whatever the
    units and origins of the data, and is as sparse as that allows.

    Attributes
    ----------
    lengths : of the columns
    kept : the kept columns, in the order taken
    transform : sparse, (columns, kept)
    coordinates : sparse, (kept, columns); `matrix @ transform @ coordinates` equals `matrix`
    """

    def __init__(self, matrix: Sparse, order: Iterable[int]) -> None:
        size = matrix.shape[1]
        self.lengths = lengths = np.sqrt(np.asarray(matrix.power(2).sum(axis=0))).ravel()
        lengths[lengths == 0] = 1.0
        self._unit = sparse.csc_array(matrix @ sparse.diags_array(1 / lengths))
        gram = (self._unit.T @ self._unit).toarray()
        self.kept: list[int] = []
        self._mix = np.zeros((size, size))  # row i: basis column i in terms of the unit columns
        self._undone = np.zeros((size, size))  # inverse Cholesky factor of the basis's Gram matrix
        cross = np.zeros((size, size))  # row i: basis column i against each unit column
        coordinates = np.zeros((size, size))

        for column in order:
            n = len(self.kept)
            mix, overlap = np.eye(1, size, column)[0], gram[column]
            weights = self._solve(cross[:n, column])
            outside = gram[column, column] - weights @ cross[:n, column]
            length = 1.0
            if outside < _NEARLY_DEPENDENT:
                weights, length = self._refine(mix, weights)
                if length <= _ROUNDING * (1 + np.abs(weights @ self._mix[:n]).sum()):
                    coordinates[:n, column] = np.where(np.abs(weights) > _ROUNDING, weights, 0.0)
                    continue
                # Small weights do nothing for the conditioning, and would fill the column in.
                coordinates[:n, column] = np.where(np.abs(weights) > 0.1 * length, weights, 0.0)
                mix = mix - coordinates[:n, column] @ self._mix[:n]
                remainder = self._unit @ mix
                length = float(np.linalg.norm(remainder))
                mix, overlap = mix / length, self._unit.T @ remainder / length
                earlier = self._mix[:n] @ overlap
                weights = self._solve(earlier)
                outside = 1 - weights @ earlier
            self._mix[n], cross[n], coordinates[n, column] = mix, overlap, length
            self._undone[n, : n + 1] = np.append(-weights, 1.0) / np.sqrt(outside)
            self.kept.append(column)

        n = len(self.kept)
        self.transform = sparse.csr_array(self._mix[:n].T / lengths[:, None])
        self.coordinates = sparse.csc_array(coordinates[:n] * lengths)

    def _solve(self, right: Floats) -> Floats:
        undone = self._undone[: len(right), : len(right)]
        return (undone @ right) @ undone

    def _refine(self, mix: Floats, weights: Floats) -> tuple[Floats, float]:
        """Least-squares weights to full accuracy, and the length of what they leave."""
        basis = self._mix[: len(weights)]
        remainder = self._unit @ (mix - weights @ basis)
        weights = weights + self._solve(basis @ (self._unit.T @ remainder))
        return weights, float(np.linalg.norm(self._unit @ (mix - weights @ basis)))

    def least_squares(self, basis: Sparse, response: Floats) -> Floats:
        """Coefficients of `response` on `basis`, which is `matrix @ transform`."""
        coefficients = self._solve(basis.T @ response)
        return coefficients + self._solve(basis.T @ (response - basis @ coefficients))


def redundant_columns(matrix: Floats | Sparse) -> list[int]:
    """The columns that are combinations of earlier ones."""
    every = range(matrix.shape[1])
    return sorted(set(every) - set(ColumnBasis(sparse.csc_array(matrix), every).kept))


def whitening(matrix: Floats) -> Floats:
    """The upper triangular T that gives `matrix @ T` orthogonal columns of mean square 1."""
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    triangle *= np.sign(triangle.diagonal())[:, None]
    return np.triu(np.linalg.inv(triangle)) * np.sqrt(len(matrix))
