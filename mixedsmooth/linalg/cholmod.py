"""The CHOLMOD back end: the only importer of scikit-sparse, whose two series differ."""

import warnings
from typing import Any

import numpy as np
from sksparse import cholmod

from mixedsmooth.arrays import Floats, Ints, Sparse

_SERIES_05 = hasattr(cholmod, "cho_factor")


class Symbolic:
    """The ordering and symbolic factor for the pattern of `lower`, a CSC lower triangle."""

    def __init__(self, lower: Sparse) -> None:
        # Supernodal mode is LL', which reports an indefinite matrix. Simplicial LDL' does not.
        if _SERIES_05:
            self._factor = cholmod.CholeskyFactor(
                lower, lower=True, order="default", supernodal_mode="supernodal"
            )
            self.permutation: Ints = np.array(self._factor.perm)
        else:
            self._factor = cholmod.analyze(lower, mode="supernodal")
            self.permutation = np.array(self._factor.P())

    def factor(self, lower: Sparse) -> "Numeric":
        """Raises `LinAlgError` unless the matrix is positive definite."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cholmod.CholmodWarning)
                if _SERIES_05:
                    factor = self._factor.copy()
                    factor.factorize(lower)
                    return Numeric(factor)
                return Numeric(self._factor.cholesky(lower))
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError(str(error)) from error


class Numeric:
    def __init__(self, factor: Any) -> None:
        self._factor = factor
        self.logdet = float(factor.logdet())

    def solve(self, right: Floats) -> Floats:
        return self._factor.solve(right) if _SERIES_05 else self._factor.solve_A(right)

    def triangle(self) -> Sparse:
        """L as a CSC matrix, where LL' is the permuted matrix."""
        # Asking for L converts a factor in place to a form that solves more slowly.
        factor = self._factor.copy()
        return factor.get_factor(kind="LL", lower=True) if _SERIES_05 else factor.L()
