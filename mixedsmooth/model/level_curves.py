"""The columns of (s(t) | g): what each level's curve has beyond its polynomials."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Sparse
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.curves import Smooth
from mixedsmooth.records import Record
from mixedsmooth.smoothers.basis import PenalisedBasis, principal_components
from mixedsmooth.smoothers.knots import by_resolution
from mixedsmooth.smoothers.spline_term import Spline

_MOST_AUTO_KNOTS, _MOST_KNOTS = 30, 200
_LEARNT = ("names", "_basis", "_polynomials", "_mixes", "_projection")


class LevelCurves:
    """The columns of a random curve, read from a table as `Terms` reads ordinary ones.

    The columns are the spline's principal components, orthogonal over the rows to its polynomials.
    Their squares sum to one in the average row, so their common variance is what the curves add
    to a row's variance, in the response's units.
    """

    def __init__(self, term: Spline, available: set[str]) -> None:
        self._term, self._smooth = term, Smooth(term, available)
        self.inputs, self.columns = self._smooth.inputs, self._smooth.columns
        self.label, self.notes = term.label, ()

    def learn(self, table: Table) -> Sparse:
        """Fix the knots and the components on the fit's rows, and return the columns there."""
        term, t = self._term, self._smooth.variable.learn(table)
        distinct = distinct_values(term.fold(t, t.min()))
        if term.is_auto() and len(distinct) > term.order:
            term = replace(term, knots=by_resolution(distinct, _MOST_AUTO_KNOTS, term.order))
        basis = term.basis(self.label, distinct, 1)
        assert isinstance(basis, PenalisedBasis)
        if basis.size > _MOST_KNOTS:
            raise InputError(
                f"{self.label} in a random term may have about {_MOST_KNOTS} knots. Give fewer."
            )
        self.is_approximate = self._term.is_auto() and basis.order + basis.size < len(distinct)
        self._basis, self._polynomials = basis, basis.null_space(t)
        powers, values = self._polynomials.evaluate(t), basis.evaluate(t).toarray()
        projection = np.linalg.lstsq(powers, values, rcond=None)[0]
        values -= powers @ projection
        mixes = principal_components(basis, values.T @ values)
        self._mixes = mixes * np.sqrt(len(t)) / np.linalg.norm(values @ mixes)
        self._projection = projection @ self._mixes
        self.names = [f"{self.label}[{j + 1}]" for j in range(mixes.shape[1])]
        return self.encode(table)

    def encode(self, table: Table) -> Sparse:
        """Return the columns at new rows."""
        t = self._smooth.variable.encode(table)
        powers = self._polynomials.evaluate(t)
        return sparse.csc_array(self._basis.evaluate(t) @ self._mixes - powers @ self._projection)

    def record(self) -> Record:
        """Return what it learnt."""
        return {name.removeprefix("_"): getattr(self, name) for name in _LEARNT}

    def recall(self, record: Record, table: Table) -> None:
        """Take what a `record` holds in place of learning it. The `table` gives any clock."""
        vars(self).update({name: record[name.removeprefix("_")] for name in _LEARNT})
        self._smooth.variable.take_clock(table)
