"""Cholesky factors: one analysis of a pattern, then a factor for each set of values.

A sparse pattern goes to CHOLMOD or SuperLU. A complete one needs no ordering, and goes to LAPACK.
"""

import copy
import importlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.ordering import count_entries, without_fill
from mixedsmooth.linalg.pattern import Pattern, as_index
from mixedsmooth.linalg.selected_inverse import SelectedInverse
from mixedsmooth.linalg.threads import dense_threads
from mixedsmooth.options import require_choice

_MODULES = {"cholmod": "mixedsmooth.linalg.cholmod", "scipy": "mixedsmooth.linalg.superlu"}
_MANY_COLUMNS = 5_000
_INDEFINITE = "the matrix is not positive definite"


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
        if pattern.is_complete:
            return
        positions = (np.arange(len(pattern)), pattern.indices, pattern.indptr)
        lower = sparse.csr_matrix(positions, (pattern.size, pattern.size))
        # The back ends choose an order, or else take the columns as they come.
        self.order = without_fill(pattern) if pattern.size > _MANY_COLUMNS else None
        if self.order is not None:
            rank = as_index(np.argsort(self.order))
            ends = np.sort([rank[pattern.rows], rank[pattern.indices]], axis=0)[::-1]
            lower = sparse.coo_matrix((lower.data, tuple(ends)), lower.shape)
        self._by_column = lower.tocsc()
        self._by_column.has_canonical_format = True
        backend = importlib.import_module(_MODULES[cholesky_name()])
        self._symbolic = backend.Symbolic(
            self._lower(np.ones(len(pattern))), self.order is not None
        )

    @property
    def _permutation(self) -> Ints:
        of_factor = self._symbolic.permutation
        return of_factor if self.order is None else self.order[of_factor]

    def is_within(self, most: int) -> bool:
        """Say whether the factor has at most that many entries."""
        if self.pattern.is_complete or self.order is not None:
            return len(self.pattern) <= most
        return count_entries(self.pattern, self._permutation, most) <= most

    def _lower(self, values: Floats) -> Sparse:
        lower = copy.copy(self._by_column)  # SciPy's constructor costs as much as a small factor
        lower.data = values.take(lower.data)
        return lower

    @cached_property
    def selected_inverse(self) -> Callable[[Sparse], Floats]:
        """The function that takes a triangular factor to the inverse's entries on the pattern."""
        return SelectedInverse(self.pattern, self._permutation)

    def factor(self, values: Floats) -> "Factor":
        """Factor the matrix with these values. Raise `LinAlgError` unless positive definite."""
        if self.pattern.is_complete:
            return _DenseFactor(self.pattern.size, values)
        if not (np.isfinite(values).all() and np.all(values[self.pattern.diagonal] > 0)):
            raise np.linalg.LinAlgError(_INDEFINITE)
        return _SparseFactor(self, self._symbolic.factor(self._lower(values)))


class Factor(ABC):
    """The Cholesky factor of one matrix, with that matrix's log determinant."""

    logdet: float

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """Return the inverse times a vector or a matrix."""

    @cached_property
    @abstractmethod
    def inverse(self) -> Floats:
        """The entries of the inverse that lie on the matrix's own pattern."""


class _SparseFactor(Factor):
    """A back end's factor."""

    def __init__(self, analysis: Analysis, numeric: Any) -> None:
        self._analysis, self._numeric, self.logdet = analysis, numeric, numeric.logdet

    def solve(self, right: Floats) -> Floats:
        order = self._analysis.order
        right = np.asfortranarray(right if order is None else right[order], dtype=float)
        solved = self._numeric.solve(right).reshape(right.shape) if right.size else right
        if order is not None:
            solved[order] = solved.copy()
        return solved

    @cached_property
    def inverse(self) -> Floats:
        return self._analysis.selected_inverse(self._numeric.triangle())


class _DenseFactor(Factor):
    """LAPACK's factor. A complete pattern's values are in its order for a packed triangle."""

    def __init__(self, size: int, values: Floats) -> None:
        self._root, self.logdet = np.empty((0, 0)), 0.0
        if size:
            with dense_threads(size):
                self._root, failed = lapack.dpotrf(lapack.dtpttr(size, values)[0], 0, 0, 1)
            self.logdet = np.nan if failed else 2 * float(np.log(self._root.diagonal()).sum())
        if not math.isfinite(self.logdet):
            raise np.linalg.LinAlgError(_INDEFINITE)

    def solve(self, right: Floats) -> Floats:
        return lapack.dpotrs(self._root, right)[0] if right.size else right

    @cached_property
    def inverse(self) -> Floats:
        if not len(self._root):
            return np.empty(0)
        with dense_threads(len(self._root)):
            return lapack.dtrttp(lapack.dpotri(self._root)[0])[0]


def factor_once(matrix: Sparse) -> Factor:
    """Factor a symmetric sparse matrix whose pattern will not be needed again."""
    pattern = Pattern.covering(matrix.shape[0], matrix)
    return Analysis(pattern).factor(pattern.pack(matrix))
