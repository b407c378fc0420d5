"""The SciPy back end. SuperLU without pivoting gives LDL' of a positive definite matrix."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.linalg.ordering import minimum_degree, superlu_memory_errors


@superlu_memory_errors()
def _symmetric_lu(matrix: Sparse) -> Any:
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, options=options)


class Symbolic:
    """A fill-reducing ordering for the pattern of `lower`, a CSC lower triangle."""

    def __init__(self, lower: Sparse, is_ordered: bool) -> None:
        size = lower.shape[0]
        numbered = lower.copy()
        numbered.data = np.arange(1.0, lower.nnz + 1)
        whole = (numbered + sparse.tril(numbered, k=-1).T).tocsc()
        self.permutation = (
            np.arange(size) if is_ordered else minimum_degree(whole, is_symmetric=True)
        )
        self._permuted = whole[self.permutation][:, self.permutation].tocsc()
        self._permuted.sort_indices()
        self._source = self._permuted.data.astype(np.int64) - 1

    def factor(self, lower: Sparse) -> "Numeric":
        """Factor a matrix with this pattern. Raise `LinAlgError` unless positive definite."""
        permuted = self._permuted.copy()
        permuted.data = lower.data[self._source]
        try:
            lu = _symmetric_lu(permuted)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        pivots = lu.U.diagonal()
        if not (np.all(pivots > 0) and np.array_equal(lu.perm_r, lu.perm_c)):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return Numeric(lu, pivots, self.permutation)


class Numeric:
    """SuperLU's factor of one matrix, with that matrix's log determinant."""

    def __init__(self, lu: Any, pivots: Floats, permutation: Ints) -> None:
        self._lu = lu
        self._pivots = pivots
        self._permutation = permutation
        self.logdet = float(np.log(pivots).sum())

    def solve(self, right: Floats) -> Floats:
        """Return the matrix's inverse times `right`."""
        solution = np.empty_like(right)
        solution[self._permutation] = self._lu.solve(right[self._permutation])
        return solution

    def triangle(self) -> Sparse:
        """Return L as a CSC matrix, where LL' is the permuted matrix."""
        scaled = (self._lu.L @ sparse.diags_array(np.sqrt(self._pivots))).tocsr()
        # SuperLU may still reorder along the elimination tree, which only relabels L.
        return scaled[self._lu.perm_c][:, self._lu.perm_c].tocsc()
