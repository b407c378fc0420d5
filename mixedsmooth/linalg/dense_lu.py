"""The LU factor of a dense matrix that need not be symmetric."""

import numpy as np
from scipy.linalg import lapack

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg.threads import dense_threads

_SINGULAR = 1e-12  # a reciprocal condition number


class DenseLU:
    """The factor of I plus a `matrix`, which it overwrites. Raises `LinAlgError` if singular."""

    def __init__(self, matrix: Floats) -> None:
        matrix[np.diag_indices(len(matrix))] += 1.0
        norm = np.abs(matrix).sum(axis=0).max()
        with dense_threads(len(matrix)):
            # The transposed system has the order in memory that LAPACK wants.
            self._factor, self._pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
            if not lapack.dgecon(self._factor, norm, "I")[0] > _SINGULAR:
                raise np.linalg.LinAlgError("the equations are singular")

    def solve(self, right: Floats, is_transposed: bool = False) -> Floats:
        """Return the inverse, or its transpose, times a vector or a matrix."""
        if not right.size:
            return right
        with dense_threads(right.size // len(right)):
            return lapack.dgetrs(self._factor, self._pivots, right, trans=int(not is_transposed))[0]

    def inverse(self) -> Floats:
        """Return the whole inverse."""
        with dense_threads(len(self._factor)):
            return lapack.dgetri(self._factor, self._pivots, lwork=64 * len(self._factor))[0].T
