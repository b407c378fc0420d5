"""A covariance that the user supplies whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.base import Covariance, Dependence, Errors, Observed, Rows
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.blocks import invert
from mixedsmooth.records import RecordedArguments


@dataclass(frozen=True, eq=False)
class Known(Dependence):
    """Errors with a given covariance, of which nothing is estimated, not even a scale.

    Parameters
    ----------
    matrix : array_like, sparse matrix or callable
        The covariance, with a row and a column for each row of the data, in their order; or a
        function from the frame of one cluster's rows to their covariance. Without `cluster` or a
        random term, the blocks of a matrix are the clusters. A function needs the clusters named.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("chen_jin", seed=0)
    >>> errors = ms.Known(lambda rows: data.attrs["covariance"])
    >>> fit = ms.fit("y ~ x1 + x2 + s(t)", data, cluster="id", covariance=errors)
    >>> fit.params[["x1", "x2"]].round(2).to_dict()
    {'x1': 1.0, 'x2': 0.04}
    """

    matrix: Any

    def __repr__(self) -> str:
        return f"Known(<{'function' if callable(self.matrix) else 'matrix'}>)"

    def default_clusters(self, table: Table) -> Groups:
        if callable(self.matrix):
            return super().default_clusters(table)
        return _components(self._given(table))

    def for_rows(self, frame: pd.DataFrame, table: Table, clusters: Groups) -> Dependence:
        is_function = callable(self.matrix)
        matrix = self._called(frame, table, clusters) if is_function else self._given(table)
        return KnownOnRows(matrix, repr(self))

    def _given(self, table: Table) -> Sparse:
        matrix = _numeric(self.matrix, len(table.used), "The Known matrix", "the data")
        return sparse.csr_array(matrix)[table.used][:, table.used]

    def _called(self, frame: pd.DataFrame, table: Table, clusters: Groups) -> Sparse:
        positions = np.flatnonzero(table.used)
        _require_size(clusters)
        rows, starts = clusters.ordered(np.ones(len(positions), dtype=bool))
        blocks = []
        for members in np.split(rows, starts[1:-1]):
            block = self.matrix(frame.iloc[positions[members]])
            whose = clusters.describe(members[0])
            block = _numeric(block, len(members), "The Known function's block", whose)
            blocks.append(sparse.coo_array(block))
        back = np.argsort(rows)
        return sparse.csr_array(sparse.block_diag(blocks))[back][:, back]


@dataclass(frozen=True, eq=False)
class KnownOnRows(RecordedArguments, Covariance, kind="known covariance"):
    """The known matrix of the rows that the model uses."""

    is_known, recorded = True, ("matrix", "label")
    matrix: Sparse
    label: str

    def __repr__(self) -> str:
        return self.label

    def default_clusters(self, table: Table) -> Groups:
        return _components(self.matrix)

    def estimates_variance(self) -> bool:
        return False

    def bind(self, observed: Observed) -> Errors:
        return _Given(self.matrix, observed)

    def resampled(self, rows: Ints, draws: Ints) -> Dependence:
        entries = self.matrix[rows][:, rows].tocoo()
        entries.data *= draws[entries.row] == draws[entries.col]
        return Known(sparse.csr_array(entries))


def _numeric(matrix: Any, size: int, what: str, whose: str) -> Sparse | Floats:
    try:
        matrix = matrix.astype(float) if sparse.issparse(matrix) else np.asarray(matrix, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers: {error}.") from error
    if matrix.shape != (size, size):
        raise InputError(
            f"{what} has shape {matrix.shape}. It must be {(size, size)}, for the rows of {whose}."
        )
    return matrix


def _components(matrix: Sparse) -> Groups:
    return Groups(connected_components(matrix != 0, directed=False)[1].astype(np.int64))


def _require_size(groups: Groups) -> None:
    groups.require_small("Known", "AR1, Exchangeable and random terms have no such limit.")


class _Given(Errors):
    """A known covariance bound to data, once it is found to be a valid one for the clusters."""

    def __init__(self, matrix: Sparse, observed: Observed) -> None:
        clusters = observed.clusters
        if not np.isfinite(matrix.data).all():
            raise InputError("The Known covariance has a missing or infinite entry. Correct it.")
        if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
            raise InputError("The Known covariance is not symmetric. Give both triangles.")
        first, second = matrix.nonzero()
        links = np.flatnonzero(clusters.codes[first] != clusters.codes[second])
        if len(links):
            raise InputError(
                f"The Known matrix links two clusters, {clusters.describe(first[links[0]])} and "
                f"{clusters.describe(second[links[0]])}. Check that it is in the order of the "
                "data's rows, or use wider clusters."
            )
        self.groups = _components(matrix)
        _require_size(self.groups)
        weighting = sparse.diags_array(observed.rows.weights**-0.5)
        self._matrix = (weighting @ ((matrix + matrix.T) / 2) @ weighting).tocsr()
        self._matrix.sum_duplicates()
        for rows in self.groups.batches():
            if not self._is_definite(rows):
                row = next(line[0] for line in rows if not self._is_definite(line[None]))
                raise InputError(
                    f"The Known covariance is not positive definite for {clusters.describe(row)}. "
                    "Check its variances and correlations."
                )

    def _is_definite(self, rows: Ints) -> bool:
        blocks, _ = self.blocks(self.box.start, rows)
        try:
            inverses, _ = invert(blocks)
        except np.linalg.LinAlgError:
            return False
        # A singular block can pass the factorisation on rounding error alone.
        return bool(np.einsum("njj,njj->nj", blocks, inverses).max() < 1e13)

    def blocks(self, parameters: Floats, rows: Ints) -> tuple[Floats, Iterator[Floats]]:
        count, size = rows.shape
        first, second = np.repeat(rows, size, axis=1).ravel(), np.tile(rows, size).ravel()
        return np.asarray(self._matrix[first, second]).reshape(count, size, size), iter(())

    def components(self, parameters: Floats) -> dict[str, float]:
        return {}

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        raise InputError(
            "A Known covariance gives no error variance for new rows. Use kind='mean', and add "
            "theirs to the square of se."
        )
