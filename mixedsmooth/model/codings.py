"""Ordinary terms and numeric expressions, evaluated by formulaic with a coding that is kept."""

import ast
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.column_names import factor_column, single_column
from mixedsmooth.data.columns import Clock, parse_numbers
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.formula.syntax import columns_in, python_tree
from mixedsmooth.linalg.assembly import taken_over

_MOST_LEVELS = 2_000
_MOST_CELLS = 5_000
_TRIED_LEVELS = 10
_FEW_LEVELS = 12  # of text that could as well be numbers
# A number with a decimal comma, a currency or a unit; or a date or time that was not read as one.
_DRESSED_NUMBER = r"[-+<>$€£¥ ]*\d[\d.,/: ]*(%|[$€£¥]| [^\W\d][\w/]{0,6})?"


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
    columns : the data columns that they read
    names, slices : after `learn`, the names of the coded columns, and each term's places among them
    """

    label, is_approximate = None, False  # as for `LevelCurves`, which stand in the same place

    def __init__(self, text: str, available: set[str]) -> None:
        self.text = text
        with _explaining(text):
            self._formula: Any = _parsed(text)
            if not isinstance(self._formula, formulaic.SimpleFormula):
                raise InputError(f"{text!r} must be a sum of terms, with no '~' or '|'.")
        # To formulaic a factor is any operand of a term: a bare column, an expression or a number.
        factors = [factor for term in self._formula for factor in term.factors]
        self._bare = [factor.expr for factor in factors if factor.eval_method.name == "LOOKUP"]
        expressions = [factor.expr for factor in factors if factor.eval_method.name == "PYTHON"]
        self._reads = {name: [name] for name in self._bare}  # the columns of each factor
        self._reads |= {expr: columns_in(expr, available) for expr in expressions}
        self.columns = [*dict.fromkeys(c for f in factors for c in self._reads.get(f.expr, ()))]

        in_c = {expr: name for expr in expressions if (name := factor_column(expr))}
        self._factor_column = {name: name for name in self._bare} | in_c
        self._forced = set(in_c.values())  # columns inside C(); `_computed` are inside other calls
        self._computed = {c for expr in expressions if expr not in in_c for c in self._reads[expr]}

    def main_effects(self) -> dict[str, str]:
        """Return the names of the terms that are a column alone, or C(column), by column."""
        single = {t.factors[0].expr: _term_name(t) for t in self._formula if len(t.factors) == 1}
        column_of = self._factor_column
        return {column_of[expr]: name for expr, name in single.items() if expr in column_of}

    def compound_terms(self) -> list[str]:
        """Return the text of each interaction and each expression."""
        quoted = {name: f"`{name}`" for name in self._bare}
        terms = [term.factors for term in self._formula]
        compound = [term for term in terms if len(term) > 1 or term[0].eval_method.name == "PYTHON"]
        return [":".join(quoted.get(f.expr, f.expr) for f in term) for term in compound]

    def reading(self, column: str) -> list[str]:
        """Return the names of the terms that depend on a column."""
        readers = {expr for expr, columns in self._reads.items() if column in columns}
        return [_term_name(t) for t in self._formula if any(f.expr in readers for f in t.factors)]

    def factors_by_term(self) -> dict[str, set[str]]:
        """Return the operands of each term, by its name."""
        return {_term_name(t): {f.expr for f in t.factors} - {"1"} for t in self._formula}

    def factor_columns(self) -> set[str]:
        """Return the columns that C() makes factors, whatever they hold."""
        return set(self._forced)

    def cuts(self) -> dict[str, str]:
        """Return, by column, an operand such as I(x > 0) that makes levels of it."""
        operands = {
            e for _, _, codings in self.blocks() for e, own in codings.items() if not own.is_number
        }
        return {column: expr for expr in sorted(operands) for column in self._reads.get(expr, ())}

    def columns_by_term(self) -> list[set[str]]:
        """List the columns of the data that each term reads."""
        return [{c for f in t.factors for c in self._reads.get(f.expr, ())} for t in self._formula]

    def blocks(self) -> list[tuple[str, list[int], dict[str, Coding]]]:
        """List each term's blocks of columns, with the coding of each operand of their product."""
        if self._spec is None:
            operands, number = self.factors_by_term(), Coding(np.eye(1), True)
            return [(t, own, dict.fromkeys(operands[t], number)) for t, own in self.slices.items()]
        blocks = []
        for term, scoped_terms, names in self._spec.structure:
            places = self.slices[_term_name(term)]
            for scoped in scoped_terms:
                reduced = {part.factor.expr: part.reduced for part in scoped.factors}
                codings = {expr: self._coding(expr, own, names) for expr, own in reduced.items()}
                width = math.prod(coding.matrix.shape[1] for coding in codings.values())
                blocks.append((_term_name(term), places[:width], codings))
                places = places[width:]
        return blocks

    def _coding(self, expr: str, is_reduced: bool, names: list[str]) -> Coding:
        """Return the coding of one operand of the columns that have those `names`."""
        for factor, contrasts in self._spec.factor_contrasts.items():
            if factor.expr == expr:
                return Coding(
                    np.asarray(contrasts.get_coding_matrix(is_reduced), dtype=float), False
                )
        if expr in self._booleans or _is_comparison(expr):
            return Coding(np.array([[0.0], [1.0]]), False)  # one column, for the second level
        parts = {part for name in names for part in re.findall(rf"{re.escape(expr)}\[.*?\]", name)}
        return Coding(np.eye(max(len(parts), 1)), True)

    def learn(self, table: Table) -> Sparse:
        """Fix the coding on the fit's rows, and return their coded columns."""
        self._labelled = {name for name in self.columns if table.is_labels(name)}
        for name in self._bare:
            if name in self._labelled:
                refuse_numbers_as_text(table, name)
        self._spec: Any = None
        self._sample: tuple[pd.DataFrame, Floats] | None = None
        if self._is_plain(table):
            self.names: list[str] = [_term_name(term) for term in self._formula]
            self.slices: dict[str, list[int]] = {name: [k] for k, name in enumerate(self.names)}
            coded = self._plain(table)
        else:
            coded = self._learn_coding(table)
        for name in (name for name in self.names if self.names.count(name) > 1):
            raise InputError(f"Two coefficients would be named {name!r}. Rename that column.")
        return coded

    def _is_plain(self, table: Table) -> bool:
        """Say whether there are only numeric columns and an intercept, which need no coding."""
        factors = [factor.expr for term in self._formula for factor in term.factors]
        is_simple = len(factors) == len(self._formula) and set(factors) <= {"1", *self._bare}
        return is_simple and all(table[name].dtype.kind in "ifmM" for name in self._bare)

    def _plain(self, table: Table) -> Sparse:
        columns = np.ones((len(self.names), len(table)))
        for column, (factor,) in zip(columns, (t.factors for t in self._formula), strict=True):
            if factor.eval_method.name == "LOOKUP":
                column[:] = table.numbers(factor.expr, "it was in the fit")
        return taken_over(columns).T

    def _learn_coding(self, table: Table) -> Sparse:
        frame = self._frame(table)
        self._booleans = {name for name in self._bare if frame[name].dtype == bool}
        categorical = self._forced | (self._labelled & set(self._bare))
        self._levels = {name: pd.Index(frame[name].unique().tolist()) for name in categorical}
        self._refuse_many_levels()
        coding = table.codings.get(self.text, self._formula)
        with _explaining(self.text):
            matrix = coding.get_model_matrix(frame, context={}, output="sparse", na_action="ignore")
        self._spec = table.codings[self.text] = matrix.model_spec
        self.names = list(self._spec.column_names)
        self.slices = {_term_name(t): list(places) for t, places in self._spec.term_indices.items()}
        coded = self._finite(matrix, table)
        # Keep a few telling rows for `_depends_on_other_rows`.
        numeric = [name for name in self._computed if name not in self._labelled]
        extremes = [pick(frame[name]) for name in numeric for pick in (np.argmin, np.argmax)]
        for name in self._computed & self._labelled:
            extremes += frame[name].drop_duplicates().index[:_TRIED_LEVELS].tolist()
        self._sample = (frame.iloc[extremes], coded[extremes].toarray()) if extremes else None
        return coded

    @cached_property
    def _depends_on_other_rows(self) -> bool:
        """Whether a row alone is coded differently than it was among the fit's rows."""
        if self._sample is None:
            return False
        frame, expected = self._sample
        for place, row in enumerate(expected):
            alone = self._coded_alone(frame.iloc[[place]])
            tolerance = 1e-12 * np.abs(row).max()
            if alone is None or not np.allclose(alone, row, rtol=1e-9, atol=tolerance):
                return True
        return False

    def _coded_alone(self, row: pd.DataFrame) -> Floats | None:
        """Code one row without its factors' other levels, unless a term compares with them."""
        bare = row.assign(**{k: row[k].cat.remove_unused_categories() for k in self._labelled})
        for frame in (bare, row):
            with suppress(InputError), _explaining(self.text):
                return self._spec.get_model_matrix(frame, context={}).toarray()
        return None

    def forget_rows(self) -> None:
        """Settle what the sample of the fit's rows was kept for, and drop it."""
        self._depends_on_other_rows, self._sample = self._depends_on_other_rows, None

    def encode(self, table: Table) -> Sparse:
        """Return the coded columns at new rows."""
        if self._spec is None:
            return self._plain(table)
        if self._depends_on_other_rows:
            raise InputError(
                f"Some term of {self.text!r} depends on all the rows, as x - x.mean() does, and "
                "would mean something else on new ones or on a partition. Compute the column "
                "first. For data in memory, center(x) and scale(x) also remember the fit's values."
            )
        frame = self._frame(table)
        for name, levels in self._levels.items():
            if unseen := [level for level in frame[name].unique().tolist() if level not in levels]:
                raise InputError(
                    f"Column {name!r} has a level that the fit never saw: {unseen[0]!r}. Drop or "
                    f"recode those rows. The fit knows {enumerate_few(levels.tolist())}."
                )
        with _explaining(self.text):
            return self._finite(self._spec.get_model_matrix(frame, context={}), table)

    def _frame(self, table: Table) -> pd.DataFrame:
        columns = {}
        for name in self.columns:
            if name in self._labelled:
                columns[name] = table[name].astype("category")
            elif table[name].dtype == bool:
                columns[name] = table[name]
            else:
                # Floats, because a power of an integer overflows silently. Levels look best whole.
                values = table.numbers(name, "it was in the fit")
                whole = name in self._forced and np.all(values == np.rint(values))
                if whole and table[name].dtype == np.int64:
                    values = table[name].to_numpy()
                elif whole and np.abs(values).max() < 2**53:
                    values = values.astype(np.int64)
                columns[name] = values
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))

    def _refuse_many_levels(self) -> None:
        for term in self._formula:
            names = [self._factor_column.get(factor.expr) for factor in term.factors]
            counts = [len(self._levels[name]) for name in names if name in self._levels]
            if max(counts, default=0) > _MOST_LEVELS or math.prod(counts) > _MOST_CELLS:
                raise InputError(
                    f"The term {str(term)!r} has {math.prod(counts):,} levels. A fixed factor may "
                    f"have {_MOST_LEVELS:,}, and an interaction {_MOST_CELLS:,}. Use a random "
                    f"effect, as in (1 | {':'.join(n for n in names if n in self._levels)})."
                )

    def _finite(self, matrix: Any, table: Table) -> Sparse:
        if not self.names:
            return sparse.csc_array((len(table), 0))
        coded = sparse.csc_array(matrix.__wrapped__, dtype=float)
        if not np.isfinite(coded.data).all():
            entry = int(np.argmin(np.isfinite(coded.data)))
            name = self.names[int(np.searchsorted(coded.indptr, entry, side="right")) - 1]
            raise InputError(
                f"{name} is {coded.data[entry]} at the row labelled "
                f"{table.index[coded.indices[entry]]}. Change the expression, or drop such rows."
            )
        return coded


class Variable:
    """One number for each row, from a column or an expression."""

    def __init__(self, text: str, role: str, available: set[str]) -> None:
        self.column = single_column(text)
        self.name = self.column or text
        self._role = role
        self._terms = None if self.column else Terms(f"0 + I({text})", available)
        self.columns = self._terms.columns if self._terms else [self.name]
        self.clock: Clock | None = None

    def describe(self, value: float) -> str:
        """Return one value as text for a message."""
        if self.clock is None:
            return f"{self.name} = {value:.4g}"
        shown = str(self.clock.display(np.array([value])).round("s")[0])
        return f"{self.name} = {shown.removesuffix(' 00:00:00')}"

    def learn(self, table: Table) -> Floats:
        """Fix the coding on the fit's rows, and return the values there."""
        if self._terms is None:
            self.clock = table.clocks[self.name]
            return self.encode(table)
        matrix = self._terms.learn(table)
        if not self.columns or len(self._terms.names) != 1 or self._terms.names[0].endswith("]"):
            raise InputError(f"{self.name!r} must give one number for each row as {self._role}.")
        return matrix.toarray()[:, 0]

    def encode(self, table: Table) -> Floats:
        """Return the values at new rows."""
        if self._terms is None:
            return table.numbers(self.name, self._role)
        return self._terms.encode(table).toarray()[:, 0]

    def forget_rows(self) -> None:
        """Drop the sample of the fit's rows that an expression keeps."""
        if self._terms and hasattr(self._terms, "names"):
            self._terms.forget_rows()


def offset_of(offsets: Iterable[Variable], table: Table) -> Floats:
    """Return the sum of the offsets at new rows."""
    return sum((offset.encode(table) for offset in offsets), np.zeros(len(table)))


def refuse_numbers_as_text(table: Table, name: str) -> None:
    """Refuse numbers spoilt by a stray word, which would silently be fitted as a factor."""
    if name in table.declared_factors:
        return
    column = table[name]
    numeric = np.isfinite(parse_numbers(column))
    advice = f"If it is a factor, write C({column.name})."
    if not numeric.all() and numeric.mean() > 0.5:
        raise InputError(
            f"Column {column.name!r} is mostly numbers, but also holds the text "
            f"{column.iloc[int(np.argmin(numeric))]!r}. Correct it, or mark it as missing. {advice}"
        )
    levels = column.cat.categories.astype(str)
    if numeric.all() and len(padded := levels[levels.str.fullmatch(r"0\d+")]):
        raise InputError(
            f"Column {column.name!r} holds text with leading zeros, as in {padded[0]!r}. "
            f"For a slope, write I({column.name}.astype(float)). {advice}"
        )
    if len(levels) <= _FEW_LEVELS:
        return
    if numeric.all():
        raise InputError(
            f"Column {column.name!r} holds numbers as text. Convert it with pd.to_numeric, or look "
            f"for a row of its file that is not data. {advice}"
        )
    if (is_dressed := levels.str.fullmatch(_DRESSED_NUMBER)).mean() > 0.5:
        raise InputError(
            f"Column {column.name!r} holds text such as {levels[is_dressed][0]!r}, which looks "
            f"like a number or a date. Convert it to plain ones. {advice}"
        )


@contextmanager
def _explaining(text: str) -> Iterator[None]:
    """Report any failure as bad input, since a formula runs the user's Python."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (InputError, MemoryError):
        raise
    except DataMismatchWarning as error:
        levels = re.search(r"\{.*\}", str(error))
        raise InputError(
            f"A factor of {text!r} has a level that is not in its coding: "
            f"{levels.group() if levels else error}. Drop or recode those rows."
        ) from error
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"Cannot evaluate {text!r}: {cause}") from error


@lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    """Parse a formula once, since a bootstrap or a simulation repeats it."""
    return formulaic.Formula(text)


def _is_comparison(expr: str) -> bool:
    """Say whether an operand is one like I(x > 0)."""
    with suppress(InputError, SyntaxError):
        match python_tree(expr)[0]:
            case ast.Call(func=ast.Name(id="I"), args=[ast.Compare()]):
                return True
    return False


def _term_name(term: Any) -> str:
    name = ":".join(factor.expr for factor in term.factors)
    return "Intercept" if name == "1" else name
