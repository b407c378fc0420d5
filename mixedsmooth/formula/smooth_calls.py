"""Reading a smooth term's call, such as s(t, by=arm), into the term."""

import ast
import dataclasses
import math
from typing import Any

from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.functions import NAMESPACE
from mixedsmooth.formula.r_syntax import BASES, SMOOTH_OPTIONS
from mixedsmooth.formula.syntax import python_tree
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.smoothers.term import SmoothTerm

_ARGUMENTS = {1: ("one column", "t"), 2: ("two columns", "t, u")}
_FOR_COUNT = {
    1: " A curve in one variable is s(t).",
    2: " A surface is te(t, u), or tp(x, y) for coordinates in one unit.",
}


def random_intercept(text: str) -> str | None:
    """Return the grouping of mgcv's s(id, bs="re"), or None for any other term."""
    match python_tree(text):
        case ast.Call(ast.Name("s"), [grouping], [ast.keyword("bs", ast.Constant("re"))]):
            return ast.unparse(grouping)
    return None


def parse_smooth(text: str) -> SmoothTerm:
    """Build the smooth term that a call describes, refusing arguments that it does not take."""
    call = python_tree(text)
    assert isinstance(call, ast.Call)
    kind = SMOOTHS[ast.unparse(call.func)]
    allowed = [field.name for field in dataclasses.fields(kind) if field.name not in kind.arguments]
    keywords = _from_mgcv(text, call.keywords) if "knots" in allowed else call.keywords
    example = "h=0.5" if kind.has_bandwidth else "by=group"
    is_constant = any(isinstance(node, ast.Constant | ast.Starred) for node in call.args)
    if len(call.args) != len(kind.arguments) or is_constant:
        wanted, shown = _ARGUMENTS.get(len(kind.arguments), ("its columns", "..."))
        hint = "" if is_constant else _FOR_COUNT.get(len(call.args), "")
        raise InputError(
            f"{text!r} must have {wanted}, unquoted, and then options by name, as in "
            f"{kind.name}({shown}, {example}).{hint}"
        )
    options: dict[str, Any] = {}
    for keyword in keywords:
        if keyword.arg not in allowed:
            offered = ", ".join(name for name in allowed if name != "by" or kind.takes_by)
            advice = SMOOTH_OPTIONS.get(str(keyword.arg), "") * (kind.name == "s")
            raise InputError(
                f"{kind.name}() has no option {keyword.arg!r}. It takes {offered}. {advice}".strip()
            )
        if keyword.arg in options:
            raise InputError(f"{text!r} gives {keyword.arg} twice. Give it once.")
        if keyword.arg == "by":
            options["by"] = _by(keyword.value)
        else:
            options[keyword.arg] = _value(keyword.arg, ast.unparse(keyword.value))
    return kind(*map(ast.unparse, call.args), **options)


def _from_mgcv(text: str, keywords: list[ast.keyword]) -> list[ast.keyword]:
    """Return the options with mgcv's k as knots, and without its cubic regression basis."""
    translated = []
    for keyword in keywords:
        if keyword.arg not in ("k", "bs"):
            translated.append(keyword)
            continue
        value = _value(keyword.arg, ast.unparse(keyword.value))
        values = value if isinstance(value, list | tuple) else [value]
        if keyword.arg == "bs":
            usual = "tp" if text.lstrip().startswith("tp") else "cr"
            for basis in (str(value) for value in values if str(value) != usual):
                advice = BASES.get(basis, "s() is always a smoothing spline, so leave out bs.")
                raise InputError(f"{text!r} asks for the basis {basis!r}. {advice}")
        elif len(values) > 1 and text.lstrip().startswith("s"):  # or they would be positions
            raise InputError(f"In {text!r}, k must be one number.")
        elif str(value) != "-1":  # which is mgcv's way to leave it open
            translated.append(ast.keyword("knots", keyword.value))
    return translated


def _by(node: ast.expr) -> str | None:
    if isinstance(node, ast.Constant):
        return None if node.value is None else f"`{node.value!s}`"
    return ast.unparse(node)


def _value(option: str, source: str) -> Any:
    try:
        return eval(source, NAMESPACE | {"inf": math.inf})
    except Exception as error:
        raise InputError(
            f"Cannot evaluate {option}={source}: {error}. Options are numbers, lists or quoted "
            "text; put a variable's value in with an f-string."
        ) from error
