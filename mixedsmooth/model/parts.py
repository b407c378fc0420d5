"""The linear predictors that a family has besides the mean's, such as that of `zero=`.

A model with K predictors has K times its rows in the design and in η: the mean's, and then each
part's. Each column belongs to one predictor, and is zero in the rows of the others.
"""

from collections.abc import Collection, Sequence
from itertools import accumulate

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Ints, Sparse
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.parse import ParsedFormula, parse
from mixedsmooth.linalg.assembly import columns_together, csr_from
from mixedsmooth.model.codings import Coding, Terms


def parse_part(name: str, text: object) -> ParsedFormula:
    """Parse the formula that a part was given, which is a right side alone."""
    if not isinstance(text, str) or not (terms := text.strip().removeprefix("~").strip()):
        raise InputError(
            f"{name} must be the right side of a formula, such as '1' or 'x + s(t)', not "
            f"{text!r:.60}."
        )
    if "~" in terms.partition("(")[0]:
        raise InputError(f"{name}={text!r} has a response. Give the terms alone.")
    parsed = parse(f"{name} ~ {terms}")
    if parsed.random:
        raise InputError(f"{name}= takes no random term. Those go in the formula, for the mean.")
    return parsed


def labelled(part: str, name: str) -> str:
    """Return the name of a term or a coefficient as it is known outside its part."""
    return f"{part}({name})" if part else name


def by_predictor(columns: Sparse, places: Ints, count: int) -> Sparse:
    """Move each column of a CSC matrix down to the rows of its predictor, among `count`."""
    if count == 1:
        return columns
    height, width = columns.shape
    rows = columns.indices + height * np.repeat(places, np.diff(columns.indptr))
    return sparse.csc_array((columns.data, rows, columns.indptr), (count * height, width))


def in_predictor(rows: Sparse, place: int, count: int) -> Sparse:
    """Return a CSR matrix as the rows of one predictor among `count`, with the others empty."""
    if count == 1:
        return rows
    margins = rows.shape[0] * place, rows.shape[0] * (count - 1 - place)
    return csr_from(rows.data, rows.indices, np.pad(rows.indptr, margins, "edge"), rows.shape[1])


class JoinedTerms:
    """The ordinary terms of the mean and of each part, side by side, with the members of `Terms`.

    Attributes
    ----------
    each : the terms of each predictor by its name, which for the mean is empty
    places : after `learn`, the place of each column's predictor
    """

    def __init__(self, mean: Terms, parts: dict[str, Terms]) -> None:
        self.each = {"": mean} | parts

    def __len__(self) -> int:
        return len(self.each)

    def learn(self, table: Table) -> Sparse:
        """Fix the codings on the fit's rows, and return their coded columns."""
        coded = [terms.learn(table) for terms in self.each.values()]
        widths = [matrix.shape[1] for matrix in coded]
        self.places = np.repeat(np.arange(len(widths)), widths)
        self._starts = dict(zip(self.each, accumulate([0, *widths]), strict=False))
        self.names = [labelled(p, name) for p, terms in self.each.items() for name in terms.names]
        self.notes = [note for terms in self.each.values() for note in terms.notes]
        self.slices = {
            labelled(part, term): self._shifted(part, columns)
            for part, terms in self.each.items()
            for term, columns in terms.slices.items()
        }
        return _together(coded)

    def _shifted(self, part: str, columns: Sequence[int]) -> list[int]:
        return [self._starts[part] + column for column in columns]

    def encode(self, table: Table, wanted: Collection[int] | None = None) -> Sparse:
        """Return the coded columns at new rows, with zeros for a predictor that is not `wanted`."""
        return _together(
            [
                terms.encode(table)
                if wanted is None or place in wanted
                else sparse.csc_array((len(table), len(terms.names)))
                for place, terms in enumerate(self.each.values())
            ]
        )

    @property
    def intercepts(self) -> list[str]:
        """The name that each predictor's intercept has, or would have."""
        return [labelled(part, "Intercept") for part in self.each]

    def main_effects(self) -> dict[str, str]:
        """Return the names of the terms that are a column alone, by that column's label."""
        return {
            labelled(part, column): labelled(part, term)
            for part, terms in self.each.items()
            for column, term in terms.main_effects().items()
        }

    def reading(self, column: str, part: str = "") -> list[str]:
        """Return the names of the terms of one predictor that depend on a column."""
        return [labelled(part, term) for term in self.each[part].reading(column)]

    def factors_by_term(self) -> dict[str, set[str]]:
        """Return the labels of each term's operands, by its name."""
        return {
            labelled(part, term): {labelled(part, operand) for operand in operands}
            for part, terms in self.each.items()
            for term, operands in terms.factors_by_term().items()
        }

    def factor_columns(self) -> set[str]:
        """Return the columns that C() makes factors, whatever they hold."""
        return {column for terms in self.each.values() for column in terms.factor_columns()}

    def cuts(self) -> dict[str, str]:
        """Return, by column, an operand such as I(x > 0) that makes levels of it."""
        return {column: cut for terms in self.each.values() for column, cut in terms.cuts().items()}

    def columns_by_term(self) -> list[set[str]]:
        """List the columns of the data that each term reads."""
        return [columns for terms in self.each.values() for columns in terms.columns_by_term()]

    def blocks(self) -> list[tuple[str, list[int], dict[str, Coding]]]:
        """List each term's blocks of columns, with the coding of each operand of their product."""
        return [
            (
                labelled(part, term),
                self._shifted(part, columns),
                {labelled(part, operand): coding for operand, coding in codings.items()},
            )
            for part, terms in self.each.items()
            for term, columns, codings in terms.blocks()
        ]


def _together(matrices: list[Sparse]) -> Sparse:
    return columns_together(matrices) if matrices[1:] else matrices[0]
