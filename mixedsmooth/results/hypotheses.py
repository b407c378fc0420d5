"""From the user's words for a hypothesis to its test."""

import re
from typing import Any

import numpy as np
from formulaic.utils.constraints import LinearConstraints

from mixedsmooth.arrays import Floats
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.exceptions import InputError, require_choice, suggest
from mixedsmooth.inference.curve_tests import NULLS, against_null
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.inference.wald import Outcome, wald
from mixedsmooth.linalg.columns import redundant_columns
from mixedsmooth.results import lookup

_NUMBER = r"(?<![\w.])(\d+\.?\d*|\.\d+)[eE][-+]?\d+"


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

    names, to_params = fit.design.parametric()
    parts = [_from_text(fit, text, names) for text in texts] or [_from_numbers(hypothesis, names)]
    matrix, values = np.vstack([own for own, _ in parts]), np.concatenate([own for _, own in parts])
    repeats = redundant_columns(matrix.T)
    if len(repeats) == len(matrix):
        raise InputError(f"The hypothesis {hypothesis!r} constrains no coefficient.")
    if repeats != redundant_columns(np.column_stack([matrix, values]).T):
        raise InputError(f"The constraints of {hypothesis!r} contradict each other.")
    rows = np.delete(matrix, repeats, axis=0) @ to_params
    return wald(rows @ fit.coefficients - np.delete(values, repeats), rows, spread)


def _from_text(fit: Estimate, text: str, names: list[str]) -> tuple[Floats, Floats]:
    """A whole term, or equations in the coefficients."""
    terms = fit.design.fixed.terms
    spellings = {term.replace(" ", ""): term for term in terms.slices} | terms.main_effects()
    if term := spellings.get(text.strip()) or spellings.get(text.replace(" ", "")):
        own = [terms.names[column] for column in terms.slices[term]]
        return np.eye(len(names))[np.isin(names, own)], np.zeros(np.isin(names, own).sum())

    # A name can hold brackets and signs, so each gives way to a plain one before parsing.
    plain = {name: f"_b{place}_" for place, name in enumerate(names)}
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "$^"
    equations = re.sub(rf"(?<![\w.])`?({known})`?(?![\w.\[(])", lambda m: plain[m.group(1)], text)
    equations = re.sub(_NUMBER, lambda m: np.format_float_positional(float(m.group())), equations)
    for word in re.findall(r"(?<![\w.])(?!_b\d+_)[^\W\d][^=,+*/ ]*", equations):
        choices = [*names, *terms.slices, *(curve.label for curve in fit.design.fixed.curves)]
        unknown = word if "=" in text else text
        raise InputError(
            f"The model has no coefficient or term {unknown!r}. {suggest(unknown, choices)}"
        )
    try:
        found = LinearConstraints.from_spec(equations.replace("==", "="), list(plain.values()))
    except Exception as error:  # formulaic raises several kinds
        raise InputError(
            f"Cannot read the hypothesis {text!r}. Write linear equations: 'a = 2 * b, c = 0'."
        ) from error
    return _from_numbers((found.constraint_matrix, found.constraint_values), names)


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
