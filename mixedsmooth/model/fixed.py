"""The unpenalised columns: ordinary terms, each curve's polynomials, and B-splines."""

import copy
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError, enumerate_few, require_room
from mixedsmooth.linalg.assembly import columns_together, csr_from
from mixedsmooth.linalg.column_basis import ColumnBasis
from mixedsmooth.model.curves import Curve, Smooth
from mixedsmooth.model.parts import JoinedTerms, by_predictor, labelled

_FEW_CODES = 5


class FixedPart:
    """The ordinary columns and then each curve's unpenalised ones, less any that are aliased.

    Every curve brings a constant. Where the ordinary terms already span it, as an intercept or a
    main effect does, it is dropped in silence, and that is what centres the curve.

    A criterion that sees only the differences `within` clusters has those for its columns.

    Attributes
    ----------
    raw, names : the raw columns, before any is dropped, and their names
    places : the place of each one's linear predictor
    informative : the same in their predictors' rows, or their differences from a cluster's first
    thresholds : the names of any that users see in place of the intercept
    of_curve : for each curve, its raw columns: the polynomials, then any unpenalised basis
    basis, matrix : the well-conditioned columns that the fit uses in their place
    aliased, absorbed : the names of the dropped columns, the second having no such differences
    """

    def __init__(
        self,
        terms: JoinedTerms,
        curves: Sequence[Curve],
        table: Table,
        within: Groups | None = None,
        thresholds: Sequence[str] = (),
    ) -> None:
        self.terms, self.curves, self.within = terms, tuple(curves), within
        self.thresholds, parts = thresholds, [terms.learn(table)]
        if thresholds and "Intercept" not in terms.slices:
            raise InputError(
                "The thresholds take the place of the intercept, so the formula cannot remove it. "
                "Leave out the 0 or the -1."
            )
        self.names = list(terms.names)
        self.of_curve: list[Ints] = []
        for curve in curves:
            parts.append(curve_columns(curve, curve.t, curve.multiplier))
            order, count = curve.first_basis.order, parts[-1].shape[1]
            self.of_curve.append(len(self.names) + np.arange(count))
            functions = [*curve.polynomials.names[:order]]
            functions += [f"function {j + 2}" for j in range(count - order)]
            self.names += [f"the {name} of {curve.label}" for name in functions]
        require_room(4 * len(self.names) ** 2, "The fixed effects", "Use random effects for some.")
        self.raw = columns_together(parts)
        pairs = zip(curves, self.of_curve, strict=True)
        self.places = np.concatenate(
            [terms.places, *(0 * places + c.smooth.place for c, places in pairs)]
        )
        self.informative = by_predictor(self.raw, self.places, len(terms))
        if within:
            first = within.first_rows[within.codes]
            self.informative = (self.raw - self.raw.tocsr()[first]).tocsc()
            _require_varying(curves, within)

        self.basis = self._choose_basis()
        self._typical = self.basis.lengths / np.sqrt(len(table))
        self.is_kept: Bools = np.isin(np.arange(len(self.names)), self.basis.kept)
        constants = [columns[0] for columns in self.of_curve]
        self._dropped = np.setdiff1d(np.flatnonzero(~self.is_kept), constants)
        is_absorbed = (np.diff(self.informative.indptr) == 0) & (within is not None)
        self.aliased = [self.names[c] for c in self._dropped if not is_absorbed[c]]
        self.absorbed = [self.names[c] for c in self._dropped if is_absorbed[c]]
        self.aliased += [term for term, columns in terms.slices.items() if not columns]
        self.matrix = self.basis.of(self.informative)
        for place, part in [*enumerate(terms.each)][1:]:
            if not np.any(self.basis_places == place):
                raise InputError(
                    f"{part}= has no term that can be estimated. For a constant, give '1'."
                )

    def with_curves(self, curves: Sequence[Curve], table: Table) -> "FixedPart":
        """Return the columns of the same terms, beside other curves."""
        return FixedPart(self.terms, curves, table, self.within, self.thresholds)

    @property
    def basis_places(self) -> Ints:
        """The place of the linear predictor of each column of `matrix`."""
        return self.places[self.basis.kept]

    def to_params(self) -> tuple[list[str], Sparse]:
        """Return the names of the params, and the map to them from the ordinary coefficients.

        Any thresholds come first. Each is minus the intercept, plus a part that the family holds.
        """
        names, count = self.terms.names, len(self.thresholds)
        kept = np.flatnonzero(self.is_kept[: len(names)])
        hidden = self.terms.slices["Intercept"] if count else []
        kept = kept[~np.isin(kept, hidden)]
        columns = np.append(np.array(hidden * count, dtype=int), kept)
        signs, starts = np.repeat([-1.0, 1.0], [count, len(kept)]), np.arange(len(columns) + 1)
        matrix = csr_from(signs, columns, starts, len(names))
        return [*self.thresholds, *(names[column] for column in kept)], matrix

    def _choose_basis(self) -> ColumnBasis:
        ordinary = list(range(len(self.terms.names)))
        constants = [int(columns[0]) for columns in self.of_curve]
        shapes = [int(column) for columns in self.of_curve for column in columns[1:]]
        basis = ColumnBasis(self.informative, ordinary + constants + shapes)
        if set(shapes) <= set(basis.kept):
            return basis
        # In `t + s(t)` the curve should stay whole and `t` go. So the only ordinary columns to
        # come before the curves are those that span their constants.
        spanning = abs(basis.transform @ basis.coordinates[:, constants]).toarray()
        spanning *= basis.lengths[:, None] / basis.lengths[constants]
        first = [column for column in ordinary if spanning[column].max() > 1e-6]
        last = sorted(set(ordinary) - set(first))
        return ColumnBasis(self.informative, first + constants + shapes + last)

    @property
    def has_penalties(self) -> bool:
        """Whether any of its curves has a penalised part besides these columns."""
        return any(curve.penalty_labels for curve in self.curves)

    def notes(self) -> Iterator[str]:
        """Yield notes on columns that the clusters absorb, and on a `by` that looks like codes."""
        if self.within and (absorbed := [name for name in self.absorbed if name != "Intercept"]):
            yield (
                f"Not estimable, being constant within every level of {self.within.name!r}, and "
                f"so left out: {enumerate_few(absorbed)}."
            )
        for curve in (c for c in self.curves if c.level == 0 and c.meet is not None):
            if others := self.others_reading(curve.smooth):
                yield (
                    f"The curves of {curve.smooth.label} meet, but the levels' means also differ "
                    f"by {enumerate_few(others)}. They coincide only where those terms are zero."
                )
        # A `by` of a few codes, with no other curve in t, was probably meant as a factor.
        for curve in self.curves:
            by, variable = curve.smooth.by, curve.smooth.variable.name
            beside = (
                other.smooth for other in self.curves if other.smooth.part == curve.smooth.part
            )
            is_alone = sum(other.variable.name == variable for other in beside) == 1
            if by is None or by.column is None or curve.level is not None or not is_alone:
                continue
            if self.within and _is_constant(curve.t, self.within):
                continue
            values = pd.unique(curve.multiplier)
            if len(values) <= _FEW_CODES and np.all(values == np.rint(values)):
                yield (
                    f"{curve.label} multiplies one curve by the value of {by.name}, so it is flat "
                    f"where that is 0. For a curve in each group, write by=C({by.name})."
                )

    def encode(
        self, table: Table, wanted: Collection[int] | None = None
    ) -> tuple[Sparse, list[tuple[Floats, Floats]]]:
        """Return the raw columns at new rows, and each curve's t and multiplier there.

        A predictor that is not `wanted` has zeros for its columns, and its curves are left out.
        """
        parts, inputs = [self.terms.encode(table, wanted)], []
        smooths = {c.smooth for c in self.curves if wanted is None or c.smooth.place in wanted}
        encoded = {smooth: smooth.encode(table) for smooth in smooths}
        for curve, columns in zip(self.curves, self.of_curve, strict=True):
            if curve.smooth not in encoded:
                parts.append(sparse.csc_array((len(table), len(columns))))
                continue
            t, by = encoded[curve.smooth]
            inputs.append((t, curve.multiplier_from(by)))
            parts.append(curve_columns(curve, *inputs[-1]))
        return columns_together(parts), inputs

    def on(self, table: Table) -> "FixedPart":
        """Return the same columns at other rows."""
        other, (raw, inputs) = copy.copy(self), self.encode(table)
        other.curves = tuple(c.on(*pair) for c, pair in zip(self.curves, inputs, strict=True))
        other.raw = other.informative = raw
        other.matrix = self.basis.of(raw)
        return other

    def without_rows(self) -> "FixedPart":
        """Return what `encode` needs, with nothing of the rows that were fitted."""
        other = copy.copy(self)
        other.curves = tuple(c.on(c.t[:0].copy(), np.empty(0)) for c in self.curves)
        other.raw = other.informative = other.matrix = other.within = None
        return other

    def breaches(self, raw: Sparse, dropped: Ints) -> tuple[Ints, Ints]:
        """Find where in `raw[:, dropped]` new rows break the relations that made those aliased."""
        relations = self.basis.transform @ self.basis.coordinates[:, dropped]
        gap = abs(raw[:, dropped] - raw @ relations)
        size = abs(raw[:, dropped]) + abs(raw) @ abs(relations)
        excess = sparse.coo_array(gap - 1e-6 * size)
        is_broken = excess.data > 1e-6 * self._typical[dropped][excess.col]
        return excess.row[is_broken], excess.col[is_broken]

    def gaps(self, raw: Floats, dropped: Ints) -> Floats:
        """Return how far some dense raw rows break each such relation, or zero if by rounding."""
        relations = (self.basis.transform @ self.basis.coordinates[:, dropped]).toarray()
        gaps = raw[:, dropped] - raw @ relations
        sizes = np.abs(raw[:, dropped]) + np.abs(raw) @ np.abs(relations)
        # A relation's own rounding error is in proportion to the columns' lengths.
        lengths = np.maximum(self.basis.lengths, 1e-300)
        noise = np.outer(
            np.abs(raw)[:, self.is_kept] @ (1 / lengths[self.is_kept]), lengths[dropped]
        )
        return gaps * (np.abs(gaps) > 1e-7 * sizes + 1e-9 * noise)

    def not_estimable(self, raw: Sparse) -> Bools:
        """Mark the new rows whose prediction depends on the coefficient of a dropped column."""
        return np.isin(np.arange(raw.shape[0]), self.breaches(raw, self._dropped)[0])

    def curves_in(self, variable: str) -> tuple[Curve, ...]:
        """Return the curves in that variable alone, which a local polynomial could stand for."""
        plain = (curve for curve in self.curves if not curve.term.period)
        return tuple(curve for curve in plain if [v.name for v in curve.variables] == [variable])

    def overlaps(self) -> Iterator[tuple[Curve, list[Curve]]]:
        """Yield each curve that lost a column to others, such as a shared slope, with those."""
        shapes = {c: columns[1:] for c, columns in zip(self.curves, self.of_curve, strict=True)}
        for curve, columns in shapes.items():
            for column in columns[~self.is_kept[columns]]:
                relation = (self.basis.transform @ self.basis.coordinates[:, [column]]).toarray()
                sizes = np.abs(relation[:, 0]) * self.basis.lengths / self.basis.lengths[column]
                if others := [c for c in shapes if c is not curve and any(sizes[shapes[c]] > 1e-6)]:
                    yield curve, others

    def main_effect(self, curve: Curve) -> list[int]:
        """Return the raw columns of the main effect that a factor `by` brings, if it brings one."""
        levels = curve.smooth.levels
        if levels is None or curve.meet is not None:
            return []
        return self.terms.slices[
            self.terms.main_effects()[labelled(curve.smooth.part, levels.name)]
        ]

    def others_reading(self, smooth: Smooth) -> list[str]:
        """Name the terms that depend on a smooth's factor, besides it and its main effect."""
        assert smooth.levels
        factor = smooth.levels.name
        main = self.terms.main_effects().get(labelled(smooth.part, factor))
        others = {term for term in self.terms.reading(factor, smooth.part) if term != main}
        beside = (curve.smooth for curve in self.curves if curve.smooth.part == smooth.part)
        others |= {other.label for other in beside if factor in other.columns}
        return sorted(others - {smooth.label})

    def unpenalised_edf(self, curve: Curve) -> int:
        """Return how many of the curve's unpenalised columns are kept."""
        return int(self.is_kept[self.of_curve[self.curves.index(curve)]].sum())

    def has_dropped_functions(self, curve: Curve) -> bool:
        """Say whether any of the curve's unpenalised basis functions is aliased."""
        columns = self.of_curve[self.curves.index(curve)]
        return not self.is_kept[columns[curve.first_basis.order :]].all()

    def in_user_units(self) -> Floats:
        """Return the kept columns, dense, with each curve's polynomials as plain powers of t."""
        columns = self.raw.toarray()
        for curve, places in zip(self.curves, self.of_curve, strict=True):
            powers = curve.polynomials.powers(curve.t)
            if curve.meet is not None:
                powers = powers - curve.polynomials.powers(curve.meet)
            kept = slice(int(curve.meet is not None), curve.first_basis.order)
            columns[:, places[kept]] = curve.multiplier[:, None] * powers[:, kept]
        return columns[:, self.is_kept]

    def log_volume(self) -> float:
        """Return log |det T|, where `in_user_units()` is `matrix` times T in the mean's columns."""
        diagonal = self.basis.transform[self.basis.kept].diagonal()
        volume = -np.log(np.abs(diagonal[self.basis_places == 0])).sum()
        for curve, places in zip(self.curves, self.of_curve, strict=True):
            is_kept = self.is_kept[places[: curve.first_basis.order]] & (not curve.smooth.place)
            volume += curve.polynomials.log_scales()[is_kept].sum()
        return float(volume)


def curve_columns(curve: Curve, t: Floats, multiplier: Floats) -> Sparse:
    """Return a curve's unpenalised columns: its polynomials, then any unpenalised basis."""
    polynomials = curve.polynomial_columns(t, multiplier)
    if not curve.first_basis.is_fixed:
        return polynomials
    functions = curve.basis_columns(curve.first_basis, t, multiplier)
    return columns_together([polynomials, functions])


def _is_constant(values: Floats, within: Groups) -> bool:
    return np.array_equal(values, values[within.first_rows][within.codes])


def _require_varying(curves: Sequence[Curve], within: Groups) -> None:
    for curve in (curve for curve in curves if _is_constant(curve.t, within)):
        if curve.level is not None:
            raise InputError(
                f"Only differences between the curves of {curve.smooth.label} are estimable, "
                f"because {curve.smooth.variable.name} is constant within every level of "
                f"{within.name!r}. Give by a column of 0 and 1, whose curve is that difference."
            )
        if _is_constant(curve.multiplier, within):
            raise InputError(
                f"{curve.label} is not estimable, because {curve.smooth.variable.name} is constant "
                f"within every level of {within.name!r}. Leave it out, or let it modify an "
                "exposure with by=."
            )
