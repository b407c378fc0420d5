"""The hypotheses that a user writes, read and passed to their tests."""

import ast
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, suggest
from mixedsmooth.inference.curve_tests import NULLS, against_null
from mixedsmooth.inference.reference import Reference, f_with_tail
from mixedsmooth.inference.term_hypotheses import term_contrasts
from mixedsmooth.inference.wald import FTest, wald
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.model.curves import Curve
from mixedsmooth.options import require_choice
from mixedsmooth.results import lookup


def outcome_of(fit: Estimate, hypothesis: Any, null: str, reference: Reference) -> FTest:
    """Test curves against `null`, or linear constraints on the coefficients by Wald's test."""
    require_choice("null", null, NULLS)
    is_text = isinstance(hypothesis, list) and all(isinstance(part, str) for part in hypothesis)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis if is_text else []
    named = [lookup.curves_named(fit, text) for text in texts]
    if texts and all(named):
        curves = dict.fromkeys(curve for group in named for curve in group)
        return against_null(fit, list(curves), null, reference)
    if any(named):
        raise InputError("Curves and coefficients cannot be tested together. Test each alone.")
    if null != "zero":
        advice = suggest(hypothesis, [curve.label for curve in fit.design.fixed.curves])
        raise InputError(f"null={null!r} is for a curve, and {hypothesis!r} is not one. {advice}")

    names = fit.named()[0]
    parts = [_from_text(fit, text, names) for text in texts] or [_from_numbers(hypothesis, names)]
    matrix, values = map(np.concatenate, zip(*parts, strict=True))
    repeats = redundant_columns(matrix.T)
    if len(repeats) == len(matrix):
        raise InputError(f"The hypothesis {hypothesis!r} constrains no coefficient.")
    if repeats != redundant_columns(np.column_stack([matrix, values]).T):
        raise InputError(f"The constraints of {hypothesis!r} contradict each other.")
    rows = np.delete(matrix, repeats, axis=0)
    return _of_params(fit, rows, np.delete(values, repeats), reference)


def _of_params(fit: Estimate, rows: Floats, values: Floats, reference: Reference) -> FTest:
    """Test that `rows` times the params are those `values`."""
    to_params = fit.design.parametric()[1]
    covariance = rows @ reference.uncertainty.of_params(to_params) @ rows.T
    contrasts = rows[:, : to_params.shape[0]] @ to_params
    return wald(rows @ fit.named()[1] - values, covariance, reference, contrasts)


def analysis_of_variance(fit: Estimate, is_type_2: bool, reference: Reference) -> pd.DataFrame:
    """Test each ordinary term and each smooth one. A term with no test gets NaN and a warning."""
    count, curves = len(fit.named()[0]), fit.design.fixed.curves
    tests: dict[str, Callable[[], FTest]] = {}
    for term, rows in term_contrasts(fit, is_type_2):
        padded = np.pad(rows, ((0, 0), (0, count - rows.shape[1])))
        tests[term] = partial(_of_term, fit, padded, reference)
    for smooth in dict.fromkeys(curve.smooth for curve in curves):
        of_term = [curve for curve in curves if curve.smooth is smooth]
        if smooth.levels and smooth.meet is not None:  # the factor has no other effect
            tests[smooth.levels.name] = partial(_of_curves, fit, of_term, "equal", reference)
        tests[smooth.label] = partial(_of_curves, fit, of_term, "zero", reference)
    table = np.full((len(tests), 4), np.nan)
    for line, (term, test) in zip(table, tests.items(), strict=True):
        try:
            outcome, ratio, df = test()
            line[:] = ratio, outcome.df, df, outcome.pvalue
        except InputError as refusal:
            warnings.warn(f"{term} has no test. {refusal}", MixedSmoothWarning, stacklevel=3)
    columns = ["statistic", "df", "df_denominator", "pvalue"]
    return pd.DataFrame(table, pd.Index([*tests], dtype=object), columns)


def _of_curves(fit: Estimate, curves: list[Curve], null: str, reference: Reference) -> FTest:
    """Test some curves, with the F that has their p-value, since a likelihood ratio is not one."""
    outcome, ratio, df = against_null(fit, curves, null, reference)
    if outcome.df > 0 and df > 0 and outcome.pvalue > 1e-100:
        ratio = f_with_tail(outcome.pvalue, outcome.df, df)
    return FTest(outcome, ratio, df)


def _of_term(fit: Estimate, rows: Floats, reference: Reference) -> FTest:
    if not len(rows):
        raise InputError(
            "Empty cells or aliased columns leave none of its effects estimable. Leave out the "
            "term whose columns were dropped, or make a nested factor random."
        )
    return _of_params(fit, rows, np.zeros(len(rows)), reference)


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
                "Equations are for coefficients. To compare curves, use null='equal', or "
                "difference() with band='simultaneous'."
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
