"""Orders of elimination: SuperLU's, and one that adds no entries to the factor, if there is one.

One curve on independent rows has such an order, since its functions overlap as intervals do.
Minimum degree misses it when some of those intervals are thousands of times longer than others.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from mixedsmooth.arrays import Ints, Sparse
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.pattern import Pattern, as_index

_NEARLY_NONE = 1.05  # the factor's entries over the matrix's


@contextmanager
def superlu_memory_errors() -> Iterator[None]:
    """Raise `MemoryError` where SuperLU runs out, which must not pass for a singular matrix."""
    try:
        yield
    except RuntimeError as error:
        if "malloc" in str(error).lower():
            raise MemoryError(f"SuperLU ran out of memory: {error}") from error
        raise


@superlu_memory_errors()
def minimum_degree(matrix: Sparse, is_symmetric: bool) -> Ints:
    """Return SuperLU's order for the columns of a square matrix, without the cost of its factor."""
    size = matrix.shape[0]
    # SciPy orders columns only as it factors, so ask for a factor that drops every entry.
    incomplete = spilu(
        sparse.csc_matrix(matrix.sign() + size * sparse.identity(size)),
        drop_tol=1e9,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A" if is_symmetric else "COLAMD",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": is_symmetric},
    )
    return np.argsort(incomplete.perm_c)


def without_fill(pattern: Pattern) -> Ints | None:
    """Return the order by maximum cardinality search (Tarjan and Yannakakis 1984), if it serves."""
    whole = pattern.unpack(np.ones(len(pattern))).tocsr()
    order, most = (
        _by_cardinality(as_index(whole.indptr), as_index(whole.indices)),
        _NEARLY_NONE * len(pattern),
    )
    return order if count_entries(pattern, order, most) <= most else None


def count_entries(pattern: Pattern, order: Ints, most: float) -> int:
    """Count the entries of the factor in that order, but stop once they are past `most`."""
    whole = pattern.unpack(np.ones(len(pattern))).tocsr()
    rank = as_index(np.argsort(order))
    return _count(as_index(whole.indptr), as_index(whole.indices), as_index(order), rank, int(most))


@compiled
def _by_cardinality(starts: Ints, neighbours: Ints) -> Ints:
    """Number the columns from the last, each time the one with the most numbered neighbours.

    Each count has a stack. A column stays in those of its old counts, and is passed over there.
    """
    size = len(starts) - 1
    order, counts, tops = np.empty(size, np.int32), np.zeros(size, np.int32), np.full(size + 1, -1)
    columns, below = np.empty((2, size + len(neighbours) // 2), np.int32)
    for column in range(size):
        columns[column], below[column], tops[0] = size - 1 - column, column - 1, column
    filled, most = size, 0
    for place in range(size - 1, -1, -1):
        while tops[most] < 0 or counts[columns[tops[most]]] != most:
            if tops[most] < 0:
                most -= 1
            else:
                tops[most] = below[tops[most]]
        order[place] = chosen = columns[tops[most]]
        counts[chosen] = -1
        for other in neighbours[starts[chosen] : starts[chosen + 1]]:
            if counts[other] >= 0:
                counts[other] += 1
                columns[filled], below[filled], tops[counts[other]] = (
                    other,
                    tops[counts[other]],
                    filled,
                )
                filled, most = filled + 1, max(most, counts[other])
    return order


@compiled
def _count(starts: Ints, neighbours: Ints, order: Ints, rank: Ints, most: int) -> int:
    """A row of the factor holds the paths up the elimination tree from the matrix's entries."""
    parent, visited, total = np.full(len(order), -1), np.full(len(order), -1), 0
    for row, original in enumerate(order):
        for entry in range(starts[original], starts[original + 1]):
            column = rank[neighbours[entry]]
            while column <= row and visited[column] != row:
                visited[column], total = row, total + 1
                if parent[column] < 0 and column < row:
                    parent[column] = row
                column = parent[column] if column < row else row
        if total > most:
            break
    return total
