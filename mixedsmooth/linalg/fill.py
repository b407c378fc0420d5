"""How many entries the Cholesky factor of some crossed groupings would have, before it is made."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Ints
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.ordering import minimum_degree
from mixedsmooth.linalg.pattern import as_index

_EVERY = 50  # rows of the factor, of which one is counted


def factor_entries(codes: Sequence[Ints], effects: Sequence[int]) -> float:
    """Estimate the entries, given each grouping's level in each row and its effects for a level.

    The first grouping is eliminated first, and the other levels by approximate minimum degree.
    """
    counts = [int(grouping.max()) + 1 for grouping in codes]
    size, starts = sum(counts), np.cumsum(counts)
    outer = np.concatenate(
        [grouping + start for grouping, start in zip(codes[1:], starts, strict=False)]
    )
    inner = np.tile(codes[0], len(codes) - 1)
    links = sparse.csc_matrix(
        (np.ones(len(outer)), (as_index(inner), as_index(outer))), (size, size)
    )
    order = minimum_degree(links, is_symmetric=False)
    order = np.concatenate([np.arange(counts[0]), order[order >= counts[0]]])
    by_row = links[:, order]  # each later level's links to the first grouping's
    weights = np.repeat(np.array(effects, dtype=float), counts)[order]
    return _count(as_index(by_row.indptr), as_index(by_row.indices), weights)


@compiled
def _count(starts: Ints, columns: Ints, weights: Ints) -> float:
    """A row of the factor holds the paths up the elimination tree from the matrix's entries."""
    size, total = len(weights), 0.0
    parent, ancestor, visited = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    for row in range(size):
        for column in columns[starts[row] : starts[row + 1]]:
            while column != row and column >= 0:
                above, ancestor[column] = ancestor[column], row
                if above < 0:
                    parent[column] = row
                column = above
        for column in columns[starts[row] : starts[row + 1] if row % _EVERY == 0 else 0]:
            while column != row and visited[column] != row:
                total += _EVERY * weights[row] * weights[column]
                visited[column], column = row, parent[column]
    return total
