"""The hypotheses that a user writes, read and passed to their tests."""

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


def outcome_of(fit: Estimate, hypothesis: Any, null: str, uncertainty: Uncertainty) -> Outcome:
    """Test curves against `null`, or linear constraints on the coefficients by Wald's test."""
    require_choice("null", null, NULLS)
    is_text = isinstance(hypothesis, list) and all(isinstance(part, str) for part in hypothesis)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis if is_text else []
    named = [lookup.curves_named(fit, text) for text in texts]
    if texts and all(named):
        curves = dict.fromkeys(curve for group in named for curve in group)
        return against_null(fit, list(curves), null, uncertainty)
    if any(named):
        raise InputError("Curves and coefficients cannot be tested together. Test each alone.")
    if null != "zero":
        advice = suggest(hypothesis, [curve.label for curve in fit.design.fixed.curves])
        raise InputError(f"null={null!r} is for a curve, and {hypothesis!r} is not one. {advice}")

    names, estimates = fit.named()
    parts = [_from_text(fit, text, names) for text in texts] or [_from_numbers(hypothesis, names)]
    matrix, values = map(np.concatenate, zip(*parts, strict=True))
    repeats = redundant_columns(matrix.T)
    if len(repeats) == len(matrix):
        raise InputError(f"The hypothesis {hypothesis!r} constrains no coefficient.")
    if repeats != redundant_columns(np.column_stack([matrix, values]).T):
        raise InputError(f"The constraints of {hypothesis!r} contradict each other.")
    rows = np.delete(matrix, repeats, axis=0)
    covariance = rows @ uncertainty.of_params(fit.design.parametric()[1]) @ rows.T
    return wald(rows @ estimates - np.delete(values, repeats), covariance, uncertainty)


def _from_text(fit: Estimate, text: str, names: list[str]) -> tuple[Floats, Floats]:
    """Return R and q of R params = q, for a whole term or for equations in the coefficients."""
    terms = fit.design.fixed.terms
    spellings = {term.replace(" ", ""): term for term in terms.slices} | terms.main_effects()
    if term := spellings.get(text.strip()) or spellings.get(text.replace(" ", "")):
        is_in_term = np.isin(names, [terms.names[column] for column in terms.slices[term]])
        return np.eye(len(names))[is_in_term], np.zeros(is_in_term.sum())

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
        unknown = word if "=" in text and "(" not in word else text
        advice = suggest(unknown, dict.fromkeys([*names, *terms.slices, *labels]))
        raise InputError(f"The model has no coefficient or term {unknown!r}. {advice}")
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
    """Return each coefficient's multiple and then the constant, or raise `ValueError`."""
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
                factor = right[-1] if isinstance(operator, ast.Mult) else 1 / float(right[-1])
                return left * factor
    raise ValueError("not linear")


def _from_numbers(hypothesis: Any, names: list[str]) -> tuple[Floats, Floats]:
    """Return R and q of R params = q, from a matrix R or a pair (R, q)."""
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
