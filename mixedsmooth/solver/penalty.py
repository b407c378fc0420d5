"""One penalty, placed among the columns of a design."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.linalg.pattern import lower_entries
from mixedsmooth.smoothers.basis import PenalisedBasis


@dataclass(frozen=True, eq=False)
class Penalty:
    """One of a basis's penalties, which stand together in the order of their `place`."""

    columns: slice
    basis: PenalisedBasis
    place: int

    @property
    def matrix(self) -> Sparse:
        """The penalty's matrix on its `columns`."""
        return self.basis.matrices[self.place]

    @property
    def is_tied(self) -> bool:
        """Whether it is one of its basis's `tied` penalties."""
        return self.place < self.basis.tied

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of the penalty's matrix."""
        return self.matrix.diagonal()

    @cached_property
    def lower_entries(self) -> tuple[Ints, Ints, Floats]:
        """The rows and columns of C, and the values, of the matrix's lower triangle."""
        return lower_entries(self.matrix, self.columns.start)

    @cached_property
    def both_triangles(self) -> Floats:
        """The values of `lower_entries`, doubled off the diagonal."""
        rows, columns, values = self.lower_entries
        return np.where(rows == columns, values, 2 * values)

    @cached_property
    def is_penalised(self) -> Bools:
        """The mask of the `columns` that this penalty acts on."""
        return self.diagonal > 0
