"""The curves of a model: one for each smooth term, or for each level of its factor `by`."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.data.column_names import factor_column
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table, columns_of
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.assembly import at_rows, columns_together, from_dense
from mixedsmooth.linalg.threads import in_threads, row_parcels
from mixedsmooth.model.factors import doubt_about_text
from mixedsmooth.model.parts import labelled
from mixedsmooth.model.variable import Variable
from mixedsmooth.options import require_number
from mixedsmooth.smoothers.basis import Basis, Polynomials
from mixedsmooth.smoothers.term import SmoothTerm

_MOST_CURVES = 200


class Smooth:
    """A smooth term and the columns that it reads.

    Beside `others` with its label, as a season is beside a trend, its label shows its period.
    `meet` is the value of t at which the curves of a factor's levels are all zero, if there is one.
    `part` and `place` are the name and the place of its linear predictor, the mean's being first.
    """

    def __init__(
        self,
        term: SmoothTerm,
        available: set[str],
        others: Sequence[SmoothTerm] = (),
        part: str = "",
        place: int = 0,
    ) -> None:
        self.term, self.label, self.part, self.place = term, term.label, part, place
        is_shared = any(other.label == term.label for other in others if other is not term)
        if is_shared and term.period:
            self.label = f"{term.label[:-1]}, period={term.period:g})"
        self.label = labelled(part, self.label)
        role = f"the variable of {term.label}"
        self.variables = [Variable(text, role, available) for text in term.variables]
        self.variable = self.variables[0]
        self.by = Variable(term.by, f"the by of {term.label}", available) if term.by else None
        readers = [*self.variables, self.by] if self.by else self.variables
        self.inputs = [source for variable in readers for source in variable.inputs]
        self.columns = columns_of(self.inputs)
        self.levels: Groups | None = None
        self.meet = term.meet
        if self.meet is not None:
            wanted = "a number, in the units of t; dates count in days from the first"
            require_number(f"meet of {term.label}", self.meet, math.isfinite, wanted)

    def learn(self, table: Table, clusters: int, make: Callable[..., "Curve"]) -> list["Curve"]:
        """Fix the codings on the fit's rows, and return the term's curves, built by `make`."""
        t = _points([variable.learn(table) for variable in self.variables])
        t = self.term.fold(t, t.min())
        factor = factor_column(self.by.name) if self.by else None
        if factor is None and self.by and self.by.column and table.is_labels(self.by.column):
            factor = self.by.column
            doubt_about_text(table, factor)  # its main effect gives any warning
        if factor is None and self.meet is not None:
            raise InputError(
                f"meet joins the curves of a factor's levels, and {self.label} has no factor. Give "
                f"one, as in by=C({self.by.name if self.by else 'arm'})."
            )
        if (
            self.meet is not None
            and not self.term.period
            and abs(self.meet - (t.min() + t.max()) / 2) > np.ptp(t)
        ):
            raise InputError(
                f"meet={self.meet:g} is far outside the data of {self.label}, which run from "
                f"{t.min():g} to {t.max():g}. Give the value at baseline."
            )
        if self.by is None:
            return [make(self, t, np.ones(len(t)), clusters)]
        if factor is None:
            multiplier = self.by.learn(table)
            if not multiplier.any():
                raise InputError(f"{self.by.name} is zero in every row. Leave out {self.label}.")
            return [make(self, t, multiplier, clusters)]
        levels = Groups.of(table, [factor])
        self.levels = replace(levels, codes=np.arange(len(levels)))  # the labels, with no rows
        if len(levels) > _MOST_CURVES:
            raise InputError(
                f"{self.label} would be {len(levels):,} curves; the limit is {_MOST_CURVES}. "
                f"Use random curves, as in (s({self.term.variable}) | {factor})."
            )
        return [make(self, t, 1.0 * (levels.codes == k), clusters, k) for k in range(len(levels))]

    def encode(self, table: Table) -> tuple[Floats, Floats]:
        """Return t at new rows, and their `by`: its value, its level's code, or one."""
        t = _points([variable.encode(table) for variable in self.variables])
        if self.levels is not None:
            if (codes := self.levels.match(table)).min(initial=0) < 0:
                unseen = table.describe(self.levels.name, int(np.argmin(codes)))
                raise InputError(
                    f"{self.label} has no curve for {unseen}: the fit never saw that level. Drop "
                    "or recode those rows."
                )
            return t, codes
        return t, self.by.encode(table) if self.by else np.ones(len(t))


class Curve:
    """A function of t times a multiplier: one, a numeric `by`, or the indicator of a `level`.

    For a surface, each value of t is a pair. Where the levels `meet`, each of its functions is
    less its value there, and its constant is that of all the rows.

    Attributes
    ----------
    distinct : the distinct values of t at the rows where the multiplier is not zero
    meet : the value of t at which it is held to zero, in an array, if its factor's levels meet
    first_basis : its basis, unless the fit goes on to choose the knots
    """

    _pooled: Floats | None = None  # all the levels' distinct values, if it is centred on those

    def __init__(
        self, smooth: Smooth, t: Floats, multiplier: Floats, clusters: int, level: int | None = None
    ) -> None:
        self.smooth, self.term, self.label, self.level = smooth, smooth.term, smooth.label, level
        if smooth.levels and level is not None:
            self.label += f"[{smooth.levels.names()[level]}]"
        self.t, self.multiplier, self.variables = t, multiplier, smooth.variables
        self.meet = (
            None if smooth.meet is None else self.term.fold(np.array([float(smooth.meet)]), t.min())
        )
        self.distinct = self._distinct()
        if self.term.pools_levels and smooth.levels:
            self._pooled = self._distinct(of_all_levels=True)
        self.first_basis = self._first_basis(clusters)
        if self.meet is not None and not self.first_basis.is_fixed:  # the spline needs a knot there
            self.distinct = distinct_values(np.append(self.distinct, self.meet))
            self.first_basis = self._first_basis(clusters)
        self.polynomials = self._anchored(self._polynomials())

    @property
    def rows(self) -> Ints | slice:
        """The rows over which the curve is centred: its level's, or all."""
        return slice(None) if self.level is None else np.flatnonzero(self.multiplier != 0)

    @property
    def used_t(self) -> Floats:
        """The values of t at those rows."""
        return self.t[self.rows]

    @property
    def centring_points(self) -> Floats:
        """The distinct values over which its basis does any centring of its own."""
        return self.distinct if self._pooled is None else self._pooled

    def _distinct(self, of_all_levels: bool = False) -> Floats:
        is_whole = of_all_levels or self.smooth.by is None
        return distinct_values(self.t if is_whole else self.t[self.multiplier != 0])

    def _first_basis(self, clusters: int) -> Basis:
        basis = self.term.basis(self.label, self.distinct, clusters)
        return basis if self._pooled is None else basis.centred_over(self._pooled)

    def _polynomials(self) -> Polynomials:
        return self.first_basis.null_space(self.used_t)

    def _anchored(self, polynomials: Polynomials) -> Polynomials:
        if self.meet is not None:
            polynomials.centre_on(polynomials.evaluate(self.meet)[0])
        return polynomials

    def functions(self, basis: Basis, t: Floats, derivative: int = 0) -> Sparse:
        """Return the functions of `basis` at `t`, less their values where the levels meet."""
        values = basis.evaluate(t, derivative)
        if self.meet is None or derivative:
            return values
        values = sparse.csr_array(values - basis.evaluate(self.meet)[np.zeros(len(t), dtype=int)])
        values.sort_indices()
        return values

    def shared_with(self, others: Sequence["Curve"], term: SmoothTerm, clusters: int) -> "Curve":
        """Return one curve of that `term` for the rows of this level and of the `others`."""
        smooth = copy.copy(self.smooth)
        smooth.term, smooth.levels, smooth.label = term, None, f"the common curve of {smooth.label}"
        common = Curve(
            smooth, self.t, sum((c.multiplier for c in others), self.multiplier), clusters
        )
        common._pooled = self._pooled
        return common if self._pooled is None else common.with_term(term, clusters)

    def on(self, t: Floats, multiplier: Floats) -> "Curve":
        """Return the same functions at other rows."""
        other = Curve.__new__(Curve)
        vars(other).update({name: value for name, value in vars(self).items() if name[0] != "_"})
        other.t, other.multiplier, other.distinct = t, multiplier, self.distinct[:0].copy()
        return other

    @property
    def is_refined(self) -> bool:
        """Whether the fit is to choose how many knots it needs."""
        return self.term.is_refined(self.distinct)

    @property
    def penalty_labels(self) -> list[str]:
        """The name of each of its λ."""
        names = self.first_basis.penalty_names
        return [f"{self.label}[{name}]" if len(names) > 1 else self.label for name in names]

    def with_term(self, term: SmoothTerm, clusters: int) -> "Curve":
        """Return the same curve and label under another estimator or other options."""
        other = copy.copy(self)
        other.term = term
        other.first_basis = other._first_basis(clusters)
        other.polynomials = other._anchored(other._polynomials())
        return other

    def multiplier_from(self, by: Floats) -> Floats:
        """Return the multiplier, given the `by` that `Smooth.encode` returns."""
        return by if self.level is None else 1.0 * (by == self.level)

    def polynomial_columns(self, t: Floats, multiplier: Floats) -> Sparse:
        """Return the unpenalised polynomials at `t`, each row times its multiplier."""
        if self.level is None and self.meet is None:
            return from_dense(self.polynomials.evaluate(t).T * multiplier).T
        rows = np.flatnonzero(multiplier != 0)
        powers = from_dense(self.polynomials.evaluate(t[rows]))
        columns = at_rows(powers, rows, multiplier[rows], len(t)).tocsc()
        if self.meet is None:
            return columns
        return columns_together([sparse.csc_array(np.ones((len(t), 1))), columns[:, 1:]])

    def basis_columns(self, basis: Basis, t: Floats, multiplier: Floats) -> Sparse:
        """Return the functions of `basis` at `t`, each row times its multiplier."""
        if self.smooth.by is None:
            return basis.evaluate(t)
        rows = np.flatnonzero(multiplier != 0)
        return at_rows(self.functions(basis, t[rows]), rows, multiplier[rows], len(t))

    def products(self, polynomials: Polynomials, basis: Basis) -> Floats:
        """Return the `inner_products` over the rows on which the curve is centred."""
        t = self.used_t
        parts = [t[rows] for rows in row_parcels(len(t))]
        return np.sum([*in_threads(partial(inner_products, polynomials, basis), parts)], axis=0)

    def projection(self, basis: Basis) -> Floats:
        """Return the polynomials nearest to the basis functions over the rows, as (order, size)."""
        products = self.products(self.polynomials, basis)
        gram, cross = np.hsplit(products, [len(products)])
        if self.meet is not None:
            cross = cross - gram[:, :1] * basis.evaluate(self.meet).toarray()
        if self.meet is not None or not self.polynomials.is_centred:
            gram[0] = gram[:, 0] = cross[0] = 0.0  # the constant is not the curve's own to take
        return np.linalg.lstsq(gram, cross, rcond=1e-13)[0]


def inner_products(polynomials: Polynomials, basis: Basis, t: Floats) -> Floats:
    """Return [P'P, P'B] for the polynomials P and the basis B at `t`. Row 0 holds the totals."""
    powers = polynomials.evaluate(t)
    return np.hstack([powers.T @ powers, (basis.evaluate(t).T @ powers).T])


def _points(columns: list[Floats]) -> Floats:
    return columns[0] if len(columns) == 1 else np.column_stack(columns)
