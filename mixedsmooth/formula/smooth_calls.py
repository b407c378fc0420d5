"""Reading a smooth term's call, such as s(t, by=arm), into the term."""

import ast
import dataclasses
import math
from typing import Any

import numpy as np

from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.syntax import python_tree, source_of
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.smoothers.term import SmoothTerm

_ARGUMENTS = {1: ("one column", "t"), 2: ("two columns", "t, u")}


def parse_smooth(text: str) -> SmoothTerm:
    """Build the smooth term that a call describes, refusing arguments that it does not take."""
    call, columns = python_tree(text)
    assert isinstance(call, ast.Call)
    kind = SMOOTHS[ast.unparse(call.func)]
    allowed = [field.name for field in dataclasses.fields(kind) if field.name not in kind.arguments]
    example = "h=0.5" if kind.has_bandwidth else "by=group"
    is_constant = any(isinstance(node, ast.Constant | ast.Starred) for node in call.args)
    if len(call.args) != len(kind.arguments) or is_constant:
        wanted, shown = _ARGUMENTS.get(len(kind.arguments), ("its columns", "..."))
        hint = " A surface is te(t, u)." if len(call.args) == 2 and not is_constant else ""
        raise InputError(
            f"{text!r} must have {wanted}, unquoted, and then options by name, as in "
            f"{kind.name}({shown}, {example}).{hint}"
        )
    options: dict[str, Any] = {}
    for keyword in call.keywords:
        if keyword.arg not in allowed:
            offered = ", ".join(name for name in allowed if name != "by" or kind.takes_by)
            raise InputError(f"{kind.name}() has no option {keyword.arg!r}. It takes {offered}.")
        if keyword.arg in options:
            raise InputError(f"{text!r} gives {keyword.arg} twice. Give it once.")
        if keyword.arg == "by":
            options["by"] = _by(keyword.value, columns)
        else:
            options[keyword.arg] = _value(keyword.arg, source_of(keyword.value, columns))
    return kind(*(source_of(node, columns) for node in call.args), **options)


def _by(node: ast.expr, columns: dict[str, str]) -> str | None:
    if isinstance(node, ast.Constant):
        return None if node.value is None else f"`{node.value!s}`"
    return source_of(node, columns)


def _value(option: str, source: str) -> Any:
    try:
        return eval(source, {"np": np, "inf": math.inf})
    except Exception as error:
        raise InputError(
            f"Cannot evaluate {option}={source}: {error}. Options are numbers, lists or quoted "
            "text; put a variable's value in with an f-string."
        ) from error
