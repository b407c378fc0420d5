"""Ordinary terms whose coding is read from a file, as a matrix for each operand."""

from functools import reduce

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Sparse
from mixedsmooth.data.table import Table, Values
from mixedsmooth.linalg.assembly import from_dense, row_kronecker
from mixedsmooth.model.codings import Coding, Terms, numbers_of
from mixedsmooth.records import Record


class SavedTerms(Terms):
    """The terms of a `Terms.record`. Each block of columns is a product of some codings."""

    def __init__(self, record: Record, available: set[str]) -> None:
        super().__init__(record["text"], available)
        self.names, self.slices, self.notes = record["names"], record["slices"], []
        self._labelled, self._blocks = record["labelled"], record["blocks"]
        self._is_plain, self._factors = record["factors"] is None, record["factors"] or {}

    def blocks(self) -> list[tuple[str, list[int], dict[str, Coding]]]:
        return [
            (term, columns, {name: Coding(m.toarray(), n) for name, (m, n) in codings.items()})
            for term, columns, codings in self._blocks
        ]

    def learn(self, table: Table) -> Sparse:
        """Return the columns at no rows, since the coding is settled."""
        return sparse.csc_array((0, len(self.names)))

    def encode(self, table: Table) -> Sparse:
        if self._is_plain:
            return self._plain(table)
        values, ones = self._values(table), from_dense(np.ones((len(table), 1)))
        blocks = [ones[:, :0]]
        for _, _, codings in self._blocks:
            coded = (
                self._coded(name, values[name], matrix) for name, (matrix, _) in codings.items()
            )
            blocks.append(reduce(_crossed, coded, ones))
        return self._finite(sparse.hstack(blocks), table)

    def _coded(self, name: str, values: Values, coding: Sparse) -> Sparse:
        if name in self._factors:
            return coding[self._factors[name].ordered(values).cat.codes.to_numpy()]
        # A basis that spans the intercept may have lost its first column.
        columns = numbers_of(name, values).reshape(len(values.data), -1)
        return from_dense(columns[:, columns.shape[1] - coding.shape[1] :])


def _crossed(earlier: Sparse, later: Sparse) -> Sparse:
    """Return each product of two operands' columns, with the earlier one's changing fastest."""
    return row_kronecker(later, earlier, np.arange(earlier.shape[1] * later.shape[1]))
