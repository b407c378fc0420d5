"""Splitting a formula into its response, ordinary terms, smooths, random terms and offsets."""

import ast
import re
from dataclasses import dataclass

from mixedsmooth.data.column_names import factor_column, single_column, unquote
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.r_syntax import refuse_r_syntax
from mixedsmooth.formula.smooth_calls import parse_smooth, random_intercept
from mixedsmooth.formula.syntax import QUOTED, check_shape, python_tree, split, whole_call
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.smoothers.spline_term import Spline
from mixedsmooth.smoothers.term import SmoothTerm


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
    """The parts of a formula. `ordinary` is the text of the parametric terms.

    `counts` holds the successes and the failures, if the response is cbind(successes, failures).
    """

    response: str
    ordinary: str
    smooths: tuple[SmoothTerm, ...]
    random: tuple[RandomSpec, ...]
    offsets: tuple[str, ...]
    counts: tuple[str, str] | None


def parse(formula: str) -> ParsedFormula:
    """Split a formula into its response and its terms of each kind."""
    check_shape(formula)
    refuse_r_syntax(formula)
    sides = [text for _, text in split(formula, "~")]
    if len(sides) != 2 or not all(sides):
        raise InputError(
            f"The formula {formula!r} must have a response, one '~' and terms, as in "
            "'y ~ x + s(t) + (1 | id)'."
        )
    _require_ordinary(sides[0])
    ordinary = "1"
    smooths, random, offsets = [], [], []
    for place, (sign, term) in enumerate(split(sides[1], "+", "-")):
        if not term:
            if place == 0:  # a leading sign, as in "-1 + x"
                continue
            raise InputError(f"The formula {formula!r} has a '{sign}' with no term after it.")
        name, inside = whole_call(term)
        is_random = name == "" and len(split(inside, "|", "||")) > 1
        if not (is_random or name in SMOOTHS or name == "offset"):
            _require_ordinary(term)
            ordinary += f" {sign or '+'} {term}"
        elif sign == "-":
            raise InputError(f"{term!r} cannot be subtracted. Add it with '+', or leave it out.")
        elif is_random:
            random += _random(inside)
        elif name == "offset":
            offsets.append(_offset(term, inside))
        elif grouping := random_intercept(term):
            random += _random(f"1 | {grouping}")
        else:
            smooths.append(parse_smooth(term))
    terms = ordinary, tuple(smooths), tuple(random), tuple(offsets)
    return ParsedFormula(sides[0], *terms, _counts(sides[0]))


def _counts(response: str) -> tuple[str, str] | None:
    name, inside = whole_call(response)
    if name != "cbind":
        return None
    counts = [re.sub(r"^\w+\s*=(?!=)", "", text) for _, text in split(inside, ",")]
    if len(counts) != 2 or not all(counts):
        raise InputError(f"{response} must hold the successes and the failures: cbind(k, n - k).")
    return counts[0], counts[1]


def _require_ordinary(term: str) -> None:
    if special := _special_call(term):
        raise InputError(
            f"In {term!r}, {special.group(1)}() must be a term of its own, joined to the others "
            "by '+'. For a curve that depends on another column, use s(t, by=column)."
        )
    if len(split(term, "|", "||")) > 1:
        raise InputError(f"A random term goes in brackets, as in (1 | id). Check {term!r}.")


def _offset(term: str, inside: str) -> str:
    if not inside.strip() or isinstance(python_tree(inside), ast.Tuple):
        raise InputError(f"{term!r} must hold one column or expression, as in offset(np.log(n)).")
    return inside.strip()


def _random(inside: str) -> list[RandomSpec]:
    """Read `effects | grouping`. A nested grouping, a/b, gives a term for a and one for a:b."""
    sides = split(inside, "|", "||")
    if len(sides) != 2 or not all(text for _, text in sides):
        raise InputError(f"({inside}) must be effects, one '|' and a grouping, as in (1 + t | id).")
    (_, effects), (bar, grouping) = sides
    parts = _effects(inside, effects)
    specs: list[RandomSpec] = []
    columns: tuple[str, ...] = ()
    for _, level in split(grouping, "/"):
        for _, name in split(level, ":"):
            if "," not in name and (column := factor_column(name)):  # a grouping always is one
                name = f"`{column}`"
            if not re.fullmatch(r"[\w.]+|`[^`]+`", name):
                raise InputError(
                    f"The grouping of ({inside}) must be a column, or columns joined by '/' or "
                    "':'. Write crossed effects as (1 | a) + (1 | b), and compute any other "
                    "grouping as a column first."
                )
            columns += (unquote(name),)
        specs += [RandomSpec(part, columns, correlated=bar == "|") for part in parts]
    return specs


def _effects(inside: str, effects: str) -> list[str | Spline]:
    """Return the ordinary effects, which take in each spline's polynomials, then the splines."""
    if not _special_call(effects):
        return [effects]
    ordinary, splines = [], []
    for sign, term in split(effects, "+", "-"):
        if whole_call(term)[0] == "s" and sign != "-":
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
    for option in ("lam", "edf", "by", "adaptive", "shrink"):
        if getattr(spline, option) is not getattr(Spline, option):
            raise InputError(
                f"In ({inside}), s() takes order, knots and period, and not {option}. The curves "
                "share one variance, which is estimated."
            )
    return spline


def _special_call(text: str) -> re.Match[str] | None:
    """Find a smooth term or an offset outside any quotes."""
    names = "|".join([*SMOOTHS, "offset"])
    return re.search(rf"(?<![\w.])({names})\s*\(", re.sub(QUOTED, "", text))
