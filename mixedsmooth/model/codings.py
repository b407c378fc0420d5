"""Ordinary terms, which formulaic crosses and codes, with a coding that is kept for new rows."""

import math
import re
from collections import Counter
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import types
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.column_names import factor_column
from mixedsmooth.data.table import Input, Table, Values, columns_of, name_of
from mixedsmooth.exceptions import InputError, cause_of, require_room
from mixedsmooth.formula.algebra import expand, is_operand, operands_of
from mixedsmooth.formula.expression import Expression, column_named
from mixedsmooth.formula.syntax import whole_call
from mixedsmooth.linalg.assembly import from_dense, taken_over
from mixedsmooth.model.factors import MOST_LEVELS, Factor, doubt_about_text, is_factor
from mixedsmooth.records import Record

_MOST_CELLS = 5_000


class Coding(NamedTuple):
    """One operand of a term. A factor's `matrix` has a row for each level; a number's is I."""

    matrix: Floats
    is_number: bool

    @property
    def is_full(self) -> bool:
        """Whether a factor has a column for every level, and so spans the constant too."""
        return self.matrix.shape[0] == self.matrix.shape[1]


class Terms:
    """Some ordinary terms. `learn` fixes their coding on the fit's rows; `encode` reuses it.

    Attributes
    ----------
    inputs, columns : their operands, each a column or an expression, and the columns of those
    names, slices : after `learn`, the names of the coded columns, and each term's places among them
    notes : after `learn`, warnings that the terms may not mean what was meant
    """

    label, is_approximate = None, False  # as for `LevelCurves`, which stand in the same place

    def __init__(self, text: str, available: set[str]) -> None:
        self.text, pieces = text, operands_of(text)
        written = {piece: _operand(piece, available) for piece in filter(is_operand, pieces)}
        self._by_spelling = spelt = {_spelling(operand): operand for operand in written.values()}
        self._expansion = expand(
            tuple(_spelling(written[p]) if p in written else p for p in pieces)
        )
        # A column keeps its backticks only where its name is the intercept's or an expression's.
        taken = {"1", *(operand.text for operand in spelt.values() if not isinstance(operand, str))}
        names = {k: k if operand in taken else name_of(operand) for k, operand in spelt.items()}
        used = [operand for term in self._expansion.terms for operand in term if operand in spelt]
        self._operands = {names[operand]: spelt[operand] for operand in used}
        self._formula: Any = formulaic.SimpleFormula(
            types.Term(
                types.Factor(
                    names.get(spelling, spelling),
                    eval_method="lookup" if spelling in spelt else "literal",
                )
                for spelling in term
            )
            for term in self._expansion.terms
        )
        self.inputs = list(self._operands.values())
        self.columns = columns_of(self.inputs)
        self._reads = {name: columns_of([operand]) for name, operand in self._operands.items()}
        self._forced = {
            name: column
            for name, operand in self._operands.items()
            if not isinstance(operand, str)
            and (column := factor_column(operand.text)) in operand.columns
        }
        bare = {
            name: operand for name, operand in self._operands.items() if isinstance(operand, str)
        }
        self._factor_column = bare | self._forced

    def removes(self, column: str) -> bool:
        """Say whether a column, or the factor made of it, was taken out with a minus."""
        removed = (self._by_spelling.get(spelling) for spelling in self._expansion.removed)
        return any(
            operand and column in (operand, factor_column(name_of(operand))) for operand in removed
        )

    def without(self, column: str, available: set[str]) -> "Terms":
        """Return these terms less the main effect of a column."""
        listed = self.main_effects().get(column)
        if listed is None and not self.removes(column):
            return self
        terms = zip(self._formula, self._expansion.terms, strict=True)
        kept = [":".join(operands) for term, operands in terms if _term_name(term) != listed]
        return Terms(" + ".join(["0", *kept]), available)

    def main_effects(self) -> dict[str, str]:
        """Return the names of the terms that are a column alone, or C(column), by column."""
        single = {t.factors[0].expr: _term_name(t) for t in self._formula if len(t.factors) == 1}
        column_of = self._factor_column
        return {str(column_of[expr]): name for expr, name in single.items() if expr in column_of}

    def compound_terms(self) -> list[str]:
        """Return the text of each interaction and each expression."""
        terms, spelt = self._expansion.terms, self._by_spelling
        return [":".join(t) for t in terms if t[1:] or not isinstance(spelt.get(t[0], ""), str)]

    def reading(self, column: str) -> list[str]:
        """Return the names of the terms that depend on a column."""
        readers = {expr for expr, columns in self._reads.items() if column in columns}
        return [_term_name(t) for t in self._formula if any(f.expr in readers for f in t.factors)]

    def factors_by_term(self) -> dict[str, set[str]]:
        """Return the operands of each term, by its name."""
        return {_term_name(t): {f.expr for f in t.factors} - {"1"} for t in self._formula}

    def factor_columns(self) -> set[str]:
        """Return the columns that C() makes factors, whatever they hold."""
        return set(map(str, self._forced.values()))

    def cuts(self) -> dict[str, str]:
        """Return, by column, an operand such as I(x > 0) that makes levels of it."""
        operands = {
            e
            for _, _, codings in self.blocks()
            for e, coding in codings.items()
            if not coding.is_number
        }
        return {column: expr for expr in sorted(operands) for column in self._reads.get(expr, ())}

    def columns_in(self, operand: str) -> set[str]:
        """Return the columns of the data that one operand reads."""
        return {*self._reads[operand]}

    def plain_name(self, operand: str) -> str:
        """Return the column of an operand that is a column alone or C(column), or else itself."""
        return self._factor_column.get(operand, operand)

    def levels_of(self, operand: str) -> list[Any] | None:
        """Return a factor's levels, after `learn`. A boolean is coded without any."""
        factor = self._factors.get(operand)
        return list(factor.levels) if factor else None

    def columns_by_term(self) -> list[set[str]]:
        """List the columns of the data that each term reads."""
        return [{c for f in t.factors for c in self._reads.get(f.expr, ())} for t in self._formula]

    def blocks(self) -> list[tuple[str, list[int], dict[str, Coding]]]:
        """List each term's blocks of columns, with the coding of each operand of their product."""
        if self._spec is None:
            operands, number = self.factors_by_term(), Coding(np.eye(1), True)
            return [
                (t, places, dict.fromkeys(operands[t], number)) for t, places in self.slices.items()
            ]
        blocks = []
        for term, scoped_terms, _ in self._spec.structure:
            places = self.slices[_term_name(term)]
            for scoped in scoped_terms:
                reduced = {part.factor.expr: part.reduced for part in scoped.factors}
                codings = {
                    expr: self._coding(expr, is_reduced) for expr, is_reduced in reduced.items()
                }
                width = math.prod(coding.matrix.shape[1] for coding in codings.values())
                blocks.append((_term_name(term), places[:width], codings))
                places = places[width:]
        return blocks

    def _coding(self, name: str, is_reduced: bool) -> Coding:
        """Return the coding of one operand."""
        for factor, contrasts in self._spec.factor_contrasts.items():
            if factor.expr == name:
                matrix = contrasts.get_coding_matrix(is_reduced)
                return Coding(np.asarray(matrix, dtype=float), False)
        if name in self._booleans:
            return Coding(np.array([[0.0], [1.0]]), False)  # one column, for the second level
        return Coding(np.eye(self._widths[name] - is_reduced), True)

    def learn(self, table: Table) -> Sparse:
        """Fix the coding on the fit's rows, and return their coded columns."""
        bare = [operand for operand in self.inputs if isinstance(operand, str)]
        self._labelled = set(filter(table.is_labels, bare))
        doubts = [doubt_about_text(table, name) for name in bare if name in self._labelled]
        self.notes = [*self._expansion.notes, *filter(None, doubts)]
        self._spec: Any = None
        is_simple = len(bare) == len(self.inputs) and all(
            len(t.factors) == 1 for t in self._formula
        )
        if is_simple and all(table[name].dtype.kind in "ifmM" for name in bare):
            self.names: list[str] = [_term_name(term) for term in self._formula]
            self.slices: dict[str, list[int]] = {name: [k] for k, name in enumerate(self.names)}
            coded = self._plain(table)
        else:
            coded = self._learn_coding(table)
        for name in (name for name, count in Counter(self.names).items() if count > 1):
            raise InputError(f"Two coefficients would be named {name!r}. Rename that column.")
        return coded

    def encode(self, table: Table) -> Sparse:
        """Return the coded columns at new rows."""
        if self._spec is None:
            return self._plain(table)
        return self._finite(self._matrix(self._spec, self._values(table), len(table)), table)

    def record(self) -> Record:
        """Return its text, and the coding that it learnt as a matrix for each operand."""
        blocks = [
            (
                term,
                columns,
                {name: (from_dense(matrix), n) for name, (matrix, n) in codings.items()},
            )
            for term, columns, codings in self.blocks()
        ]
        return {
            "text": self.text,
            "names": self.names,
            "slices": self.slices,
            "labelled": self._labelled,
            "factors": None if self._spec is None else self._factors,
            "blocks": blocks,
        }

    def _plain(self, table: Table) -> Sparse:
        """Return numeric columns and an intercept, which need no coding."""
        columns = np.ones((len(self.names), len(table)))
        for column, (factor,) in zip(columns, (t.factors for t in self._formula), strict=True):
            if factor.expr in self._operands:
                column[:] = table.numbers(name_of(self._operands[factor.expr]), "it was in the fit")
        return taken_over(columns).T

    def _values(self, table: Table) -> dict[str, Values]:
        return {
            name: Values(table.operand(operand, operand in self._labelled))
            if isinstance(operand, str)
            else table.values[operand.text]
            for name, operand in self._operands.items()
        }

    def _learn_coding(self, table: Table) -> Sparse:
        values = self._values(table)
        self._factors = {
            name: Factor(name, self._factor_column.get(name), operand)
            for name, operand in values.items()
            if is_factor(operand)
        }
        numbers = {
            name: operand.data for name, operand in values.items() if name not in self._factors
        }
        self._widths = {name: math.prod(array.shape[1:]) for name, array in numbers.items()}
        self._booleans = {
            k for k, array in numbers.items() if array.ndim == 1 and array.dtype == bool
        }
        self._require_room(len(table))
        matrix = self._matrix(
            self._formula, values, len(table), output="sparse", na_action="ignore"
        )
        self._spec = matrix.model_spec
        self.names = list(self._spec.column_names)
        self.slices = {_term_name(t): list(places) for t, places in self._spec.term_indices.items()}
        return self._finite(matrix, table)

    def _matrix(self, coding: Any, values: dict[str, Values], rows: int, **options: str) -> Any:
        """Have formulaic cross and code the operands, which it looks up by their names."""
        context = {
            name: self._factors[name].coded(operand)
            if name in self._factors
            else _for_formulaic(name, operand)
            for name, operand in values.items()
        }
        try:
            with np.errstate(all="ignore"):
                return coding.get_model_matrix(pd.DataFrame(index=range(rows)), context, **options)
        except MemoryError:
            raise
        except Exception as error:  # a factor's contrasts are the user's, and can be anything
            raise InputError(f"Cannot code {self.text!r}: {cause_of(error)}") from error

    def _require_room(self, rows: int) -> None:
        """Refuse terms with too many columns or entries, before any is made."""
        columns = entries = 0
        for term in self._formula:
            factors = [self._factors[f.expr] for f in term.factors if f.expr in self._factors]
            width = math.prod(self._widths.get(f.expr, 1) for f in term.factors)
            counts = [len(factor.levels) for factor in factors]
            if max(counts, default=0) > MOST_LEVELS or math.prod(counts) > _MOST_CELLS:
                grouping = ":".join(factor.column or factor.name for factor in factors)
                raise InputError(
                    f"The term {_term_name(term)!r} has {math.prod(counts):,} levels. A fixed "
                    f"factor may have {MOST_LEVELS:,}, and an interaction {_MOST_CELLS:,}. Use a "
                    f"random effect, as in (1 | {grouping})."
                )
            if width * math.prod(counts) > _MOST_CELLS:
                raise InputError(
                    f"The term {_term_name(term)!r} would have {width * math.prod(counts):,} "
                    f"columns; the limit is {_MOST_CELLS:,}. Use fewer, or te() or s(t, by=)."
                )
            columns += width * math.prod(count - 1 for count in counts)
            entries += rows * width * math.prod(factor.entries_in_a_row for factor in factors)
        require_room(4 * columns**2, "The fixed effects", "Use random effects for some.")
        require_room(entries, f"The columns of {self.text!r}", "Use fewer.")

    def _finite(self, matrix: Any, table: Table) -> Sparse:
        if not self.names:
            return sparse.csc_array((len(table), 0))
        coded = sparse.csc_array(getattr(matrix, "__wrapped__", matrix), dtype=float)
        if not np.isfinite(coded.data).all():
            entry = int(np.argmin(np.isfinite(coded.data)))
            name = self.names[int(np.searchsorted(coded.indptr, entry, side="right")) - 1]
            raise not_finite(name, coded.data[entry], table.index[coded.indices[entry]])
        return coded


def not_finite(name: str, value: float, label: object) -> InputError:
    """Return the refusal of an expression's value at the row with that label."""
    return InputError(
        f"{name} is {value} at the row labelled {label}. Change the expression, or drop such rows."
    )


def _operand(piece: str, available: set[str]) -> Input:
    """Return the column or the expression that one of `operands_of` stands for."""
    if re.fullmatch(r"\d[\w.]*", piece):  # a name such as 2nd
        return piece
    return column_named(piece, available) or Expression(piece.strip("{}"), available)


def _spelling(operand: Input) -> str:
    """Return an operand as a term writes it."""
    if isinstance(operand, str):
        return operand if re.fullmatch(r"[^\W\d]\w*", operand) else f"`{operand}`"
    return operand.text if whole_call(operand.text)[0] else f"{{{operand.text}}}"


def numbers_of(name: str, values: Values) -> Floats:
    """Return the column or columns of an operand that was not a factor in the fit."""
    if is_factor(values):
        raise InputError(f"{name} gave numbers in the fit, but gives labels here.")
    return values.data.to_numpy(dtype=float)


def _for_formulaic(name: str, values: Values) -> Any:
    if (numbers := numbers_of(name, values)).ndim == 1:
        return numbers
    columns = {part: column.to_numpy() for part, column in values.data.items()}
    spans = values.spans_intercept
    return formulaic.FactorValues(columns, kind="numerical", spans_intercept=spans, drop_field=0)


def _term_name(term: Any) -> str:
    name = ":".join(factor.expr for factor in term.factors)
    return "Intercept" if name == "1" else name
