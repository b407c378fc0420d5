"""Sparse Cholesky: one analysis of a pattern, then a factor for each set of values."""

import copy
import importlib
import os
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.selected_inverse import SelectedInverse, whole_inverse
from mixedsmooth.options import require_choice

_MODULES = {"cholmod": "mixedsmooth.linalg.cholmod", "scipy": "mixedsmooth.linalg.superlu"}


@cache
def _cholmod_problem() -> str | None:
    try:
        importlib.import_module(_MODULES["cholmod"])
    except ImportError as error:
        return str(error)
    return None


def cholesky_name() -> str:
    """Name the back end: CHOLMOD if it is installed, unless MIXEDSMOOTH_BACKEND says otherwise."""
    name = os.environ.get("MIXEDSMOOTH_BACKEND")
    if not name:
        return "scipy" if _cholmod_problem() else "cholmod"
    require_choice("MIXEDSMOOTH_BACKEND", name, list(_MODULES))
    if name == "cholmod" and _cholmod_problem():
        raise InputError(
            f"MIXEDSMOOTH_BACKEND is 'cholmod', but scikit-sparse cannot be imported "
            f"({_cholmod_problem()}). Install the [cholmod] extra, or unset the variable."
        )
    return name


class Analysis:
    """The ordering and the shape of the factor, which all matrices with one pattern share."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        positions = (np.arange(len(pattern)), pattern.indices, pattern.indptr)
        self._by_column = sparse.csr_matrix(positions, (pattern.size, pattern.size)).tocsc()
        self._by_column.has_canonical_format = True
        backend = importlib.import_module(_MODULES[cholesky_name()])
        self._symbolic = backend.Symbolic(self._lower(np.ones(len(pattern))), pattern.is_complete)

    def _lower(self, values: Floats) -> Sparse:
        lower = copy.copy(self._by_column)  # SciPy's constructor costs as much as a small factor
        lower.data = values.take(lower.data)
        return lower

    @cached_property
    def selected_inverse(self) -> Callable[[Sparse], Floats]:
        """The function that takes a triangular factor to the inverse's entries on the pattern."""
        if self.pattern.is_complete:
            return whole_inverse
        return SelectedInverse(self.pattern, self._symbolic.permutation)

    def factor(self, values: Floats) -> "Factor":
        """Factor the matrix with these values. Raise `LinAlgError` unless positive definite."""
        if not (np.isfinite(values).all() and np.all(values[self.pattern.diagonal] > 0)):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return Factor(self, self._symbolic.factor(self._lower(values)))


class Factor:
    """The Cholesky factor of one matrix."""

    def __init__(self, analysis: Analysis, numeric: Any) -> None:
        self._analysis = analysis
        self._numeric = numeric
        self.logdet: float = numeric.logdet

    def solve(self, right: Floats) -> Floats:
        """Return the inverse times a vector or a matrix."""
        right = np.asfortranarray(right, dtype=float)
        return self._numeric.solve(right).reshape(right.shape) if right.size else right

    @cached_property
    def inverse(self) -> Floats:
        """The entries of the inverse that lie on the matrix's own pattern."""
        return self._analysis.selected_inverse(self._numeric.triangle())


def factor_once(matrix: Sparse) -> Factor:
    """Factor a symmetric sparse matrix whose pattern will not be needed again."""
    pattern = Pattern.covering(matrix.shape[0], matrix)
    return Analysis(pattern).factor(pattern.pack(matrix))
