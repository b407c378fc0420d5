"""The curves of a model: one for each smooth term, or for each level of its factor `by`."""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.encoding import Variable, refuse_numbers_as_text
from mixedsmooth.formula.smooth_terms import SmoothTerm
from mixedsmooth.formula.syntax import factor_column
from mixedsmooth.smoothers.basis import Basis, Polynomials

_MOST_CURVES = 200


class Smooth:
    """A smooth term and the columns that it reads."""

    def __init__(self, term: SmoothTerm, available: set[str]) -> None:
        self.term = term
        self.variable = Variable(term.variable, f"the variable of {term.label}", available)
        self.by = Variable(term.by, f"the by of {term.label}", available) if term.by else None
        self.columns = self.variable.columns + (self.by.columns if self.by else [])
        self.levels: Groups | None = None

    def learn(self, table: Table, clusters: int) -> list["Curve"]:
        t, label = self.variable.learn(table), self.term.label
        if self.by is None:
            return [Curve(self, label, t, np.ones(len(t)), clusters)]
        factor = factor_column(self.by.name)
        if factor is None and self.by.column and table.is_labels(self.by.column):
            factor = self.by.column
            refuse_numbers_as_text(table, factor)
        if factor is None:
            multiplier = self.by.learn(table)
            if not multiplier.any():
                raise InputError(f"{self.by.name} is zero in every row. Leave out {label}.")
            return [Curve(self, label, t, multiplier, clusters)]
        self.levels = levels = Groups.of(table, [factor])
        if len(levels) > _MOST_CURVES:
            raise InputError(
                f"{label} would be {len(levels):,} curves; the limit is {_MOST_CURVES}. "
                f"Use random effects, as in (1 + {self.term.variable} | {factor})."
            )
        return [
            Curve(self, f"{label}[{name}]", t, 1.0 * (levels.codes == code), clusters, code)
            for code, name in enumerate(levels.names())
        ]

    def encode(self, table: Table) -> tuple[Floats, Floats]:
        """t on new rows, and their `by`: its value, its level's code, or one."""
        t = self.variable.encode(table)
        if self.levels is not None:  # the main effect has refused any new level
            return t, self.levels.match(table)
        return t, self.by.encode(table) if self.by else np.ones(len(t))


class Curve:
    """A function of t times a multiplier: one, a numeric `by`, or the indicator of a `level`.

    Attributes
    ----------
    own : the values of t at the rows over which the curve is centred
    first_basis : its basis, unless the fit goes on to choose the knots
    """

    def __init__(
        self,
        smooth: Smooth,
        label: str,
        t: Floats,
        multiplier: Floats,
        clusters: int,
        level: int | None = None,
    ) -> None:
        self.smooth, self.term, self.label, self.level = smooth, smooth.term, label, level
        self.t, self.multiplier = t, multiplier
        self.own = t if level is None else t[multiplier != 0]
        self.distinct = distinct_values(t[multiplier != 0])
        self.first_basis = self.term.basis(label, self.distinct, clusters)
        self.polynomials = Polynomials(self.own, self.first_basis.order)

    @cached_property
    def core_span(self) -> float:
        """The range of t, as it would be without a few values far from the rest."""
        low, high = np.quantile(self.own, [0.02, 0.98], method="nearest")
        whole = float(self.distinct[-1] - self.distinct[0])
        return min(1.25 * float(high - low), whole) if high - low > 1e-9 * whole else whole

    def with_term(self, term: SmoothTerm, clusters: int) -> "Curve":
        """The same curve and label, under another estimator or other options."""
        other = copy.copy(self)
        other.term, other.first_basis = term, term.basis(self.label, self.distinct, clusters)
        other.polynomials = Polynomials(self.own, other.first_basis.order)
        return other

    def multiplier_from(self, by: Floats) -> Floats:
        """The multiplier, given the second result of `Smooth.encode`."""
        return by if self.level is None else 1.0 * (by == self.level)

    def polynomial_columns(self, t: Floats, multiplier: Floats) -> Sparse:
        return sparse.csc_array(self.polynomials.evaluate(t) * multiplier[:, None])

    def basis_columns(self, basis: Basis, t: Floats, multiplier: Floats) -> Sparse:
        if self.smooth.by is None:
            return basis.evaluate(t)
        rows = np.flatnonzero(multiplier)
        placed = (multiplier[rows], rows, np.arange(len(rows) + 1))
        return sparse.csc_array(placed, shape=(len(t), len(rows))).tocsr() @ basis.evaluate(t[rows])

    def projection(self, basis: Basis, columns: Sparse) -> Floats:
        """The polynomials nearest to the basis functions over the rows, as (order, size)."""
        powers = self.polynomials.evaluate(self.own)
        values = columns if self.smooth.by is None else basis.evaluate(self.own)
        return np.linalg.solve(powers.T @ powers, (values.T @ powers).T)
