"""The linear predictor as a function of new rows."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.table import Input, Table
from mixedsmooth.linalg.assembly import side_by_side
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.model.variable import offset_of


class Predictor:
    """The codings, bases and link of a fitted model, with none of the rows that it was fitted to.

    Attributes
    ----------
    columns : the columns of the data that the mean needs
    """

    def __init__(self, model: Model, design: Design) -> None:
        self.link, self.columns = model.family.link, model.mean_columns
        self._offsets, self._inputs = model.offsets, model.mean_inputs
        self._memory = model.table.memory
        self._fixed, self._bases = design.fixed.without_rows(), [*design.bases.values()]

    def table(self, frame: pd.DataFrame, also: Iterable[Input] = ()) -> Table:
        """Return the rows of `frame` that have what the mean needs, and each input in `also`."""
        return Table(frame, [*self._inputs, *also], memory=self._memory)

    def rows(self, table: Table) -> "NewRows":
        """Return the design and the offset at the rows of a `table`."""
        fixed = self._fixed
        raw, inputs = fixed.encode(table)
        parts = [fixed.basis.of(raw)]
        for curve, basis, (t, multiplier) in zip(fixed.curves, self._bases, inputs, strict=True):
            if not basis.is_fixed:
                parts.append(curve.basis_columns(basis, t, multiplier))
        return NewRows(side_by_side(parts), offset_of(self._offsets, table), raw, inputs)


class NewRows(NamedTuple):
    """New rows, at which η is `design` times the coefficients, plus `offset`.

    `raw` holds the fixed columns as they were coded, and `inputs` each curve's t and multiplier.
    """

    design: Sparse
    offset: Floats
    raw: Sparse
    inputs: list[tuple[Floats, Floats]]
