"""From the user's words for a hypothesis to its test."""

import ast
import re
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, suggest
from mixedsmooth.inference.curve_tests import NULLS, against_null
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.inference.wald import Outcome, wald
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.options import require_choice
from mixedsmooth.results import lookup


def outcome_of(fit: Estimate, hypothesis: Any, null: str, spread: Uncertainty) -> Outcome:
    require_choice("null", null, NULLS)
    is_text = isinstance(hypothesis, list) and all(isinstance(part, str) for part in hypothesis)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis if is_text else []
    named = [lookup.curves_named(fit, text) for text in texts]
    if texts and all(named):
        return against_null(fit, list(dict.fromkeys(c for own in named for c in own)), null, spread)
    if any(named):
        raise InputError("Curves and coefficients cannot be tested together. Test each alone.")
    if null != "zero":
        labels = [curve.label for curve in fit.design.fixed.curves]
        raise InputError(
            f"null={null!r} is for a curve, and {hypothesis!r} is not one. "
            f"{suggest(hypothesis, labels)}"
        )

    names, estimates = fit.named()
    parts = [_from_text(fit, text, names) for text in texts] or [_from_numbers(hypothesis, names)]
    matrix, values = np.vstack([own for own, _ in parts]), np.concatenate([own for _, own in parts])
    repeats = redundant_columns(matrix.T)
    if len(repeats) == len(matrix):
        raise InputError(f"The hypothesis {hypothesis!r} constrains no coefficient.")
    if repeats != redundant_columns(np.column_stack([matrix, values]).T):
        raise InputError(f"The constraints of {hypothesis!r} contradict each other.")
    rows = np.delete(matrix, repeats, axis=0)
    covariance = rows @ spread.of_params(fit.design.parametric()[1]) @ rows.T
    return wald(rows @ estimates - np.delete(values, repeats), covariance, spread)


def _from_text(fit: Estimate, text: str, names: list[str]) -> tuple[Floats, Floats]:
    """A whole term, or equations in the coefficients."""
    terms = fit.design.fixed.terms
    spellings = {term.replace(" ", ""): term for term in terms.slices} | terms.main_effects()
    if term := spellings.get(text.strip()) or spellings.get(text.replace(" ", "")):
        own = [terms.names[column] for column in terms.slices[term]]
        return np.eye(len(names))[np.isin(names, own)], np.zeros(np.isin(names, own).sum())

    # A name can hold brackets and signs, so each gives way to its place before parsing.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "$^"
    plain = re.sub(rf"(?<![\w.])`?({known})`?(?![\w.\[(])", lambda m: f"_{names.index(m[1])}", text)
    for word in re.findall(r"(?<![\w.])(?!_\d+\b)[^\W\d][^=,+*/ ]*", plain):
        labels = [curve.label for curve in fit.design.fixed.curves]
        if any(label in text for label in labels):
            raise InputError(
                "Equations are for coefficients. To compare two curves, use difference() with "
                "band='simultaneous'."
            )
        choices = dict.fromkeys([*names, *terms.slices, *labels])
        unknown = word if "=" in text and "(" not in word else text
        raise InputError(
            f"The model has no coefficient or term {unknown!r}. {suggest(unknown, choices)}"
        )
    rows: list[Floats] = []
    try:
        for equation in plain.split(","):
            trees = [ast.parse(side.strip(), mode="eval") for side in re.split("==?", equation)]
            sides = [_linear(tree.body, len(names)) for tree in trees]
            rows += list(np.diff(sides, axis=0)) or sides
    except (SyntaxError, ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"Cannot read the hypothesis {text!r}. Write linear equations: 'a = 2 * b, c = 0'."
        ) from error
    return _from_numbers((np.array(rows)[:, :-1], -np.array(rows)[:, -1]), names)


def _linear(node: ast.expr, count: int) -> Floats:
    """The multiple of each coefficient, and then the constant. Raises `ValueError` if it cannot."""
    match node:
        case ast.Name(id=name):
            return np.eye(1, count + 1, int(name[1:]))[0]
        case ast.Constant(value=int() | float() as number):
            return float(number) * np.eye(1, count + 1, count)[0]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _linear(node.operand, count) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=operator):
            left, right = _linear(node.left, count), _linear(node.right, count)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if isinstance(operator, ast.Mult | ast.Div) and not right[:-1].any():
                return left * (
                    right[-1] if isinstance(operator, ast.Mult) else 1 / float(right[-1])
                )
    raise ValueError("not linear")


def _from_numbers(hypothesis: Any, names: list[str]) -> tuple[Floats, Floats]:
    """R, or the pair (R, q), for R params = q."""
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0])
    try:
        matrix, values = hypothesis if is_pair else (hypothesis, 0.0)
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.broadcast_to(np.asarray(values, dtype=float), len(matrix))
        if matrix.shape[1:] == (len(names),) and np.isfinite([*matrix.flat, *values]).all():
            return matrix, values
    except (TypeError, ValueError):
        pass
    raise InputError(
        "A hypothesis is a term, equations such as 'a = b', a list of those, or a matrix with a "
        f"column for each of the {len(names)} params, perhaps in a pair with its values."
    )
