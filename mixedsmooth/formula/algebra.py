"""Expanding ordinary terms, such as `a * (b + c)`, into products of operands.

formulaic does the algebra on stand-ins, so that it never has to read a name or any Python.
"""

import copy
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

from mixedsmooth.exceptions import InputError, cause_of
from mixedsmooth.formula.syntax import QUOTED, tokens

MOST_TERMS = 2_000
_PIECE = re.compile(rf"%in%|{QUOTED}|[\w.]+|.", re.DOTALL)
_STAND_IN = r"v(\d+)"


@dataclass(frozen=True)
class Expansion:
    """The terms of some text, in the order of their degree.

    An operand is a column's name, the text of an expression, or a number such as "1".

    Attributes
    ----------
    terms : the operands of each
    removed : the operands that were subtracted as terms of their own
    notes : sentences about parts of the text that have no effect
    """

    terms: tuple[tuple[str, ...], ...]
    removed: tuple[str, ...]
    notes: tuple[str, ...]


def operands_of(text: str) -> list[str]:
    """Split text into its operands, and the single characters or operators between them."""
    depths = [depth for match, depth in tokens(text) for _ in match.group()] + [0]
    pieces, start = [], 0
    while start < len(text):
        match = _PIECE.match(text, start)
        assert match
        end = start if text[start] == "{" else match.end()
        while end == start or (is_operand(text[start:end]) and text[end : end + 1] in tuple("([.")):
            if text[end] == ".":
                end += len(_PIECE.findall(text, end)[0])
            else:
                end = depths.index(depths[end], end + 1) + 1
        pieces.append(text[start:end])
        start = end
    return pieces


def is_operand(piece: str) -> bool:
    """Say whether a piece of `operands_of` reads the data, as a number or an operator does not."""
    return bool(re.match(r"[\w.`{]", piece)) and not re.fullmatch(r"[0-9.]+", piece)


@lru_cache(maxsize=256)  # a bootstrap or a simulation repeats its formula
def expand(pieces: tuple[str, ...]) -> Expansion:
    """Expand the `operands_of` some text. Operands that mean the same must be spelt the same."""
    text, operands = "".join(pieces), [*dict.fromkeys(filter(is_operand, pieces))]
    places = {operand: place for place, operand in enumerate(operands)}
    source = "".join(f" v{places[piece]} " if piece in places else piece for piece in pieces)
    operators = _CheckedOperators(operands, source)
    if re.search(r"\([^()]*(-\s*1|(?<![\w.])0)(?![\w.])[^()]*\)", source):
        raise InputError(
            f"{text!r} takes away the intercept inside brackets. For arithmetic write I(x - 1), "
            "and for no intercept put - 1 outside them."
        )
    try:
        formula = formulaic.Formula(source, _parser=DefaultFormulaParser(operators))
    except InputError:
        raise
    except Exception as error:
        cause = operators.shown(cause_of(error))
        hint = (
            " Arithmetic goes inside I(), as in I(x / 10)."
            if re.search("[Nn]umeric", cause)
            else ""
        )
        raise InputError(f"Cannot read the terms {text!r}: {cause}{hint}") from error
    if not isinstance(formula, formulaic.SimpleFormula):
        raise InputError(f"{text!r} must be a sum of terms, with no '~' or '|'.")
    terms = tuple(tuple(operators.shown(factor.expr) for factor in t.factors) for t in formula)
    return Expansion(terms, tuple(operators.removed), tuple(operators.notes))


class _CheckedOperators(DefaultOperatorResolver):
    """formulaic's operators, which refuse to make too many terms or to lose one in silence."""

    def __init__(self, operands: list[str], source: str) -> None:
        super().__init__()
        self._operands, self._source = operands, source
        self.removed: list[str] = []
        self.notes: list[str] = []

    def shown(self, text: object) -> str:
        """Return some text with the operands in place of their stand-ins."""
        return re.sub(rf"\b{_STAND_IN}\b", lambda match: self._operands[int(match[1])], str(text))

    @property
    def operators(self) -> list[Any]:
        usual = super().operators
        self._interact = next(operator.to_terms for operator in usual if operator.symbol == ":")
        return [*map(self._checked, usual)]

    def _checked(self, operator: Any) -> Any:
        def to_terms(left: Any, right: Any, context: Any = None) -> Any:
            if operator.symbol in ("**", "^"):
                return self._power(operator, left, right)
            if operator.symbol == "-":
                self._note_removal(left, right)
            elif operator.symbol != "+":
                self._require_product(operator.symbol, left, right)
            return _few(operator.to_terms(left, right))

        if operator.arity != 2 or operator.structural:
            return operator
        checked = copy.copy(operator)
        checked.to_terms = to_terms
        return checked

    def _require_product(self, symbol: str, left: Any, right: Any) -> None:
        _few(range(len(left) * len(right) // 20))  # most products may be repeats
        if len(left) == 1 and set(left) == set(right) and (x := self.shown(*left)) != "1":
            raise InputError(
                f"In a formula, {x}{symbol}{x} is just {x}. For its square, write I({x}**2)."
            )

    def _power(self, operator: Any, base: Any, power: Any) -> Any:
        """Cross the terms one round at a time, since formulaic forms every tuple of them."""
        degree = " + ".join(map(self.shown, power))
        if not degree.isdecimal() or len(base) == 0:
            shown = " + ".join(map(self.shown, base))
            raise InputError(f"For a power of a number, write I({shown}**{degree}).")
        crossed = base
        for _ in range(min(int(degree), len(base)) - 1):
            _few(range(len(crossed) * len(base) // 20))
            crossed = _few(self._interact(crossed, base))
        if len(base) == 1 and int(degree) > 1:
            x = self.shown(*base)
            message = (
                f"In a formula, {x}{operator.symbol}{degree} means the interactions of {x} with "
                f"itself, which is just {x}. For the power, write I({x}**{degree})."
            )
            if not re.search(rf"\(\s*{next(iter(base))}\s*\)\s*[*^]", self._source):
                raise InputError(message)
            self.notes.append(message)  # a program may put any list of columns in the brackets
        return crossed

    def _note_removal(self, terms: Any, removed: Any) -> None:
        for term in (term for term in removed if str(term) != "1"):
            if not re.search(_STAND_IN, str(term)):
                raise InputError(f"For arithmetic, write I(x - {term}). A minus removes a term.")
            self.removed += [self.shown(term)] if len(term.factors) == 1 else []
            if term not in terms:
                self.notes.append(
                    f"- {self.shown(term)} removes nothing, since no such term comes before it. "
                    f"For a difference, write I(x - {self.shown(term)})."
                )


def _few(terms: Any) -> Any:
    if len(terms) > MOST_TERMS:
        raise InputError(
            f"The formula expands to over {MOST_TERMS:,} terms, which is the limit. Keep to "
            "interactions of a few columns, as in (a + b + c)**2."
        )
    return terms
