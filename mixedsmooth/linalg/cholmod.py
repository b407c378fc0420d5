"""The CHOLMOD back end: the only importer of scikit-sparse, whose two series differ.

CHOLMOD is left to choose between its supernodal and simplicial methods. Many small random
effects beside a few dense columns factor several times faster by the simplicial one.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar

import numpy as np
from sksparse import cholmod

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.quiet import ignoring

T = TypeVar("T")

_SERIES_05 = hasattr(cholmod, "cho_factor")
_INDEFINITE = "the matrix is not positive definite"
_TOO_LARGE = ("CholmodOutOfMemoryError", "CholmodTooLargeError", "CholmodOverflowError")


def _within_memory(method: Callable[..., T]) -> Callable[..., T]:
    """Have a method raise `MemoryError`, whatever this series calls running out of room."""

    @wraps(method)
    def checked(*arguments: Any) -> T:
        try:
            return method(*arguments)
        except cholmod.CholmodError as error:
            if type(error).__name__ in _TOO_LARGE:
                raise MemoryError(f"CHOLMOD ran out of memory: {error}") from error
            raise

    return checked


class Symbolic:
    """The ordering and symbolic factor for the pattern of `lower`, a CSC lower triangle."""

    @_within_memory
    def __init__(self, lower: Sparse, is_ordered: bool) -> None:
        order = "natural" if is_ordered else "default"
        if _SERIES_05:
            self._factor = cholmod.CholeskyFactor(lower, lower=True, order=order)
            self.permutation: Ints = np.array(self._factor.perm)
        else:
            self._factor = cholmod.analyze(lower, ordering_method=order)
            self.permutation = np.array(self._factor.P())

    @_within_memory
    def factor(self, lower: Sparse) -> "Numeric":
        """Factor a matrix with this pattern. Raise `LinAlgError` unless positive definite."""
        try:
            if _SERIES_05:
                with _printing_off():
                    factor = self._factor.copy().factorize(lower, ldl=False)
            else:
                factor = self._factor.cholesky(lower)
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError(_INDEFINITE) from error
        return Numeric(factor)


class Numeric:
    """CHOLMOD's factor of one matrix, with that matrix's log determinant."""

    def __init__(self, factor: Any) -> None:
        self._factor = factor
        # The simplicial method of 0.4 is LDL', which carries on past a negative pivot.
        with np.errstate(divide="ignore", invalid="ignore"):
            self.logdet = float(factor.logdet())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError(_INDEFINITE)

    @_within_memory
    def solve(self, right: Floats) -> Floats:
        """Return the matrix's inverse times `right`."""
        if not _SERIES_05:
            return self._factor.solve_A(right)
        # 0.5 calls a matrix nearly singular when its pivots differ greatly in size, which a
        # heavy penalty or a column's units bring about with no loss of accuracy.
        with ignoring(cholmod.CholmodWarning):
            return self._factor.solve(np.require(right, requirements=["F", "W"]))

    @_within_memory
    def triangle(self) -> Sparse:
        """Return L as a CSC matrix, where LL' is the permuted matrix."""
        if _SERIES_05:
            return self._factor.get_factor(kind="LL", lower=True)
        # Asking for L converts a factor in place, which would change later solves.
        return self._factor.copy().L()


@cache
def _print_hook() -> tuple[Any, ctypes.c_void_p] | None:
    """Return SuiteSparse's setter of the function that it prints with, and that function."""
    try:
        library = ctypes.PyDLL(cholmod.__file__)
        getter = library.SuiteSparse_config_printf_func_get
        setter = library.SuiteSparse_config_printf_func_set
    except (AttributeError, OSError):  # Windows does not look in a module's dependencies
        return None
    getter.restype, setter.restype = ctypes.c_void_p, None
    return setter, ctypes.c_void_p(getter())


@contextmanager
def _printing_off() -> Iterator[None]:
    """Keep CHOLMOD's report of an indefinite matrix off standard output; 0.5 has no option to."""
    if (hook := _print_hook()) is None:
        yield
        return
    setter, printer = hook
    setter(None)
    try:
        yield
    finally:
        setter(printer)
