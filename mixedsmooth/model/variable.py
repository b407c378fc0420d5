"""One number for each row: the response, an offset, or the variable of a curve."""

from collections.abc import Iterable

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.table import Input, Table, columns_of, name_of
from mixedsmooth.data.times import Clock
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.expression import Expression, column_named
from mixedsmooth.model.codings import not_finite
from mixedsmooth.model.factors import is_factor


class Variable:
    """One number for each row, from a column or an expression."""

    def __init__(self, text: str, role: str, available: set[str]) -> None:
        self.column = column_named(text, available)
        self.name, self._role = self.column or text, role
        self.inputs: list[Input] = [self.column or Expression(text, available)]
        self.columns = columns_of(self.inputs)
        self.clock: Clock | None = None

    def describe(self, value: float) -> str:
        """Return one value as text for a message."""
        if self.clock is None:
            return f"{self.name} = {value:.4g}"
        shown = str(self.clock.display(np.array([value])).round("s")[0])
        return f"{self.name} = {shown.removesuffix(' 00:00:00')}"

    def take_clock(self, table: Table) -> None:
        """Keep the clock of a column of dates."""
        self.clock = table.clocks[self.column] if self.column else None

    def learn(self, table: Table) -> Floats:
        """Keep any clock, and return the values at the fit's rows."""
        self.take_clock(table)
        return self.encode(table)

    def encode(self, table: Table) -> Floats:
        """Return the values at any rows."""
        if self.column:
            return table.numbers(self.column, self._role)
        values = table.values[name_of(self.inputs[0])]
        if not self.columns or is_factor(values) or values.data.size != len(table):
            raise InputError(f"{self.name!r} must give one number for each row as {self._role}.")
        numbers = values.data.to_numpy(dtype=float, copy=True).ravel()
        for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
            raise not_finite(self.name, numbers[row], table.index[row])
        return numbers


def offset_of(offsets: Iterable[Variable], table: Table) -> Floats:
    """Return the sum of the offsets at new rows."""
    return sum((offset.encode(table) for offset in offsets), np.zeros(len(table)))
