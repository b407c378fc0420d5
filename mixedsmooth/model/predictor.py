"""The linear predictors as functions of new rows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.table import Input, Table
from mixedsmooth.linalg.assembly import side_by_side
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.model.parts import by_predictor, in_predictor
from mixedsmooth.model.variable import offset_of


class Predictor:
    """The codings, bases and link of a fitted model, with none of the rows that it was fitted to.

    Each method takes the `places` of the linear predictors that are wanted, the mean's being zero.

    Attributes
    ----------
    columns : the columns of the data that those predictors need between them
    """

    def __init__(self, model: Model, design: Design) -> None:
        self.link, self.columns = model.family.link, model.mean_columns
        self._offsets = [predictor.offsets for predictor in model.predictors]
        self._inputs = [predictor.inputs for predictor in model.predictors]
        self._memory = model.table.memory
        self._fixed, self._bases = design.fixed.without_rows(), [*design.bases.values()]

    def table(
        self, frame: pd.DataFrame, also: Iterable[Input] = (), places: Sequence[int] = (0,)
    ) -> Table:
        """Return the rows of `frame` that have what the predictors need, and each of `also`."""
        inputs = [source for place in places for source in self._inputs[place]]
        return Table(frame, [*inputs, *also], memory=self._memory)

    def rows(self, table: Table, places: Sequence[int] = (0,)) -> "NewRows":
        """Return the design and the offset at the rows of a `table`, for each predictor in turn."""
        fixed, count, slots = self._fixed, len(places), np.zeros(len(self._inputs), dtype=int)
        slots[[*places]] = np.arange(count)
        raw, inputs = fixed.encode(table, places)
        parts, given = [fixed.basis.of(by_predictor(raw, slots[fixed.places], count))], iter(inputs)
        for curve, basis in zip(fixed.curves, self._bases, strict=True):
            pair = next(given) if curve.smooth.place in places else None
            if basis.is_fixed:
                continue
            if pair:
                columns = curve.basis_columns(basis, *pair)
                parts.append(in_predictor(columns, slots[curve.smooth.place], count))
            else:
                parts.append(sparse.csr_array((count * len(table), basis.size)))
        offset = np.concatenate([offset_of(self._offsets[place], table) for place in places])
        return NewRows(side_by_side(parts), offset, raw, inputs)


class NewRows(NamedTuple):
    """New rows, at which η is `design` times the coefficients, plus `offset`.

    `raw` holds the fixed columns as they were coded, and `inputs` each curve's t and multiplier.
    """

    design: Sparse
    offset: Floats
    raw: Sparse
    inputs: list[tuple[Floats, Floats]]
