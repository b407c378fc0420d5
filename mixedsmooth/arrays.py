"""The kinds of array used throughout the package."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no annotations for them


def as_dense(matrix: Floats | Sparse) -> Floats:
    """Return a sparse matrix as a dense array, and a dense one as it is."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def chunks(count: int, entries_each: int) -> Iterator[slice]:
    """Cut `count` items into slices so short that a dense array of each stays small."""
    step = max(1, 2**22 // max(entries_each, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def places_within(owners: Ints) -> Ints:
    """Number each owner's items from zero, in the order in which they come."""
    order = np.argsort(owners, kind="stable")
    places = np.empty(len(owners), dtype=np.int64)
    places[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return places
