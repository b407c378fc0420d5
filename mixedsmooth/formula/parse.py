"""Splitting a formula into its response, ordinary terms, smooths, random terms and offsets."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

from mixedsmooth.data.column_names import single_column, unquote
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.r_syntax import refuse_r_syntax
from mixedsmooth.formula.smooth_calls import parse_smooth
from mixedsmooth.formula.syntax import QUOTED, python_tree
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.smoothers.spline_term import Spline
from mixedsmooth.smoothers.term import SmoothTerm

_LONGEST = 10_000
_DEEPEST = 50
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(rf"{QUOTED}|\|\||.", re.DOTALL)


@dataclass(frozen=True)
class RandomSpec:
    """A random term, `(effects | grouping)`, whose grouping is the combinations of some columns.

    The effects are ordinary terms, or the part of a spline beyond its polynomials.
    """

    effects: str | Spline
    grouping: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula. `ordinary` is the text of the parametric terms, for formulaic."""

    response: str
    ordinary: str
    smooths: tuple[SmoothTerm, ...]
    random: tuple[RandomSpec, ...]
    offsets: tuple[str, ...]


def parse(formula: str) -> ParsedFormula:
    """Split a formula into its response and its terms of each kind."""
    check_shape(formula)
    refuse_r_syntax(formula)
    sides = [text for _, text in _split(formula, "~")]
    if len(sides) != 2 or not all(sides):
        raise InputError(
            f"The formula {formula!r} must have a response, one '~' and terms, as in "
            "'y ~ x + s(t) + (1 | id)'."
        )
    _require_ordinary(sides[0])
    ordinary = "1"
    smooths, random, offsets = [], [], []
    for place, (sign, term) in enumerate(_split(sides[1], "+", "-")):
        if not term:
            if place == 0:  # a leading sign, as in "-1 + x"
                continue
            raise InputError(f"The formula {formula!r} has a '{sign}' with no term after it.")
        name, inside = _call(term)
        is_random = name == "" and len(_split(inside, "|", "||")) > 1
        if not (is_random or name in SMOOTHS or name == "offset"):
            _require_ordinary(term)
            ordinary += f" {sign or '+'} {term}"
        elif sign == "-":
            raise InputError(f"{term!r} cannot be subtracted. Add it with '+', or leave it out.")
        elif is_random:
            random += _random(inside)
        elif name == "offset":
            offsets.append(_offset(term, inside))
        else:
            smooths.append(parse_smooth(term))
    return ParsedFormula(sides[0], ordinary, tuple(smooths), tuple(random), tuple(offsets))


def check_shape(text: str) -> None:
    """Refuse text that is too long, too deep or unbalanced, before any parser recurses on it."""
    if len(text) > _LONGEST:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {_LONGEST:,}. "
            "Compute long expressions as columns first."
        )
    list(_tokens(text))  # which checks the brackets and quotes


def _tokens(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Yield each token with the number of brackets around it. Quoted text is one token."""
    expected: list[str] = []
    for match in _TOKEN.finditer(text):
        token = match.group()
        if token in ("'", '"', "`") or (token in ")]}" and expected[-1:] != [token]):
            raise InputError(f"The formula {text!r} has an unmatched {token} at {match.start()}.")
        if token in ")]}":
            expected.pop()
        yield match, len(expected)
        if token in _CLOSING:
            expected.append(_CLOSING[token])
        if len(expected) > _DEEPEST:
            raise InputError(f"The formula is nested over {_DEEPEST} deep. Simplify it.")
    if expected:
        raise InputError(f"The formula {text!r} is missing a closing {expected[-1]!r}.")


def _split(text: str, *separators: str) -> list[tuple[str, str]]:
    """Split at separators outside all brackets, into pairs of a separator and the text after it."""
    pieces, before, start = [], "", 0
    for match, depth in _tokens(text):
        if depth == 0 and match.group() in separators:
            pieces.append((before, text[start : match.start()].strip()))
            before, start = match.group(), match.end()
    return [*pieces, (before, text[start:].strip())]


def _call(term: str) -> tuple[str | None, str]:
    """Return the name and inside of a term that is just `name(inside)`; else None and the term."""
    outside = "".join(match.group() for match, depth in _tokens(term) if depth == 0)
    whole = re.fullmatch(r"(\w*)\s*\(\)", outside)
    return (whole.group(1), term[term.index("(") + 1 : -1]) if whole else (None, term)


def _require_ordinary(term: str) -> None:
    if special := _special_call(term):
        raise InputError(
            f"In {term!r}, {special.group(1)}() must be a term of its own, joined to the others "
            "by '+'. For a curve that depends on another column, use s(t, by=column)."
        )
    if len(_split(term, "|", "||")) > 1:
        raise InputError(f"A random term goes in brackets, as in (1 | id). Check {term!r}.")


def _offset(term: str, inside: str) -> str:
    if not inside.strip() or isinstance(python_tree(inside)[0], ast.Tuple):
        raise InputError(f"{term!r} must hold one column or expression, as in offset(np.log(n)).")
    return inside.strip()


def _random(inside: str) -> list[RandomSpec]:
    """Read `effects | grouping`. A nested grouping, a/b, gives a term for a and one for a:b."""
    sides = _split(inside, "|", "||")
    if len(sides) != 2 or not all(text for _, text in sides):
        raise InputError(f"({inside}) must be effects, one '|' and a grouping, as in (1 + t | id).")
    (_, effects), (bar, grouping) = sides
    parts = _effects(inside, effects)
    specs: list[RandomSpec] = []
    columns: tuple[str, ...] = ()
    for _, level in _split(grouping, "/"):
        for _, name in _split(level, ":"):
            if not re.fullmatch(r"[\w.]+|`[^`]+`", name):
                raise InputError(
                    f"The grouping of ({inside}) must be a column, or columns joined by '/' or "
                    "':'. Write crossed effects as (1 | a) + (1 | b)."
                )
            columns += (unquote(name),)
        specs += [RandomSpec(part, columns, correlated=bar == "|") for part in parts]
    return specs


def _effects(inside: str, effects: str) -> list[str | Spline]:
    """Return the ordinary effects, which take in each spline's polynomials, then the splines."""
    if not _special_call(effects):
        return [effects]
    ordinary, splines = [], []
    for sign, term in _split(effects, "+", "-"):
        if _call(term)[0] == "s" and sign != "-":
            spline = _level_spline(inside, term)
            t = spline.variable
            powers = [t if single_column(t) else f"I({t})", f"I(({t}) ** 2)"]
            ordinary += [f"+ {power}" for power in powers[: spline.order - 1] if not spline.period]
            splines.append(spline)
        elif _special_call(term):
            raise InputError(
                f"({inside}) may hold only ordinary terms and s(), as in (1 + t | id) or "
                "(s(t) | id)."
            )
        elif term:
            ordinary.append(f"{sign or '+'} {term}")
    if {term.replace(" ", "") for term in ordinary} in ({"+0"}, {"-1"}):
        return [*splines]
    return [" ".join(["1", *ordinary]), *splines]


def _level_spline(inside: str, text: str) -> Spline:
    spline = parse_smooth(text)
    assert isinstance(spline, Spline)
    for option in ("lam", "edf", "by"):
        if getattr(spline, option) is not None:
            raise InputError(
                f"In ({inside}), s() takes order, knots and period, and not {option}. The curves "
                "share one variance, which is estimated."
            )
    return spline


def _special_call(text: str) -> re.Match[str] | None:
    """Find a smooth term or an offset outside any quotes."""
    names = "|".join([*SMOOTHS, "offset"])
    return re.search(rf"(?<![\w.])({names})\s*\(", re.sub(QUOTED, "", text))
