"""Where the other terms stand while one curve is drawn.

A curve's table sets every other column of the design to zero. That means a reference level under
treatment coding, an average of the levels under sum-to-zero coding, and for some terms no value of
the covariate at all.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.model.codings import Coding, Terms
from mixedsmooth.model.curves import Curve, Smooth
from mixedsmooth.model.parts import labelled
from mixedsmooth.results.plots.lettering import at_value, listed, shown


@dataclass
class HeldTerms:
    """Phrases for the terms that are held, and the names of those that no setting would remove."""

    settings: dict[str, None] = field(default_factory=dict)
    averaged: dict[str, None] = field(default_factory=dict)
    left_out: dict[str, None] = field(default_factory=dict)

    def sentences(self) -> list[str]:
        """Return a sentence for each kind that there is."""
        forms = {
            "Drawn at {}.": self.settings,
            "Averaged equally over the levels of {}.": self.averaged,
            "It leaves out {}.": self.left_out,
        }
        return [form.format(listed([*names], 12)) for form, names in forms.items() if names]


def held_terms(fit: Estimate, curve: Curve, reading: Collection[str] | None) -> HeldTerms:
    """Describe the other terms of a curve's predictor, or only those `reading` some columns."""
    fixed, smooth, held = fit.design.fixed, curve.smooth, HeldTerms()
    terms = fixed.terms.each[smooth.part]
    moving = {*smooth.columns}  # which take the picture's own values, and so cannot be held
    drawn = _main_effect(terms, smooth)
    stand_in = None if reading is not None else _stand_in_for_intercept(terms)
    first_levels = stand_in[1] if stand_in and stand_in[0] != drawn else {}
    held.settings |= {_at_level(fit, terms, operand, 0): None for operand in first_levels}
    columns_of_term = dict(zip(terms.factors_by_term(), terms.columns_by_term(), strict=True))
    blocks = zip(terms.blocks(), _kept_blocks(fit, smooth.part), strict=True)
    for (term, _, codings), is_kept in blocks:
        is_wanted = reading is None or columns_of_term[term] & {*reading}
        if not (codings and is_kept and is_wanted) or term == drawn:
            continue
        if stand_in and (term, [*codings]) == (stand_in[0], [*stand_in[1]]):
            continue
        free = {
            operand: coding
            for operand, coding in codings.items()
            if not (moving & terms.columns_in(operand) or operand in first_levels)
        }
        if not [operand for operand in free if _hold(fit, terms, operand, free[operand], held)]:
            held.left_out[term] = None
    predictor = fit.model.predictors[smooth.place]
    for other in predictor.smooths:
        if other is not smooth and (reading is None or {*other.columns} & {*reading}):
            _hold_smooth(fit, other, moving, held)
    if reading is None:
        held.settings |= {f"offset {offset.name} = 0": None for offset in predictor.offsets}
    return held


def reference_levels(fit: Estimate, names: Collection[str]) -> list[str]:
    """Say, for each factor in the coefficients with those `names`, what they are compared with."""
    fixed, phrases = fit.design.fixed, dict[str, None]()
    for part, terms in fixed.terms.each.items():
        for _, columns, codings in terms.blocks():
            if not any(labelled(part, terms.names[column]) in names for column in columns):
                continue
            for operand, coding in codings.items():
                is_treatment = np.isin(coding.matrix, [0, 1]).all()
                zeros = np.flatnonzero(~coding.matrix.any(axis=1))
                if not coding.is_number and is_treatment and len(zeros) == 1:
                    phrases[_at_level(fit, terms, operand, zeros[0])] = None
    return [*phrases]


def has_intercept(fit: Estimate, part: str) -> bool:
    """Say whether a predictor's level is that of an intercept, a factor's level or a curve."""
    fixed = fit.design.fixed
    terms = fixed.terms.each[part]
    whole = (c for c in fixed.curves if c.smooth.by is None or c.meet is not None)
    is_in_curve = any(holds_its_level(fit, c) for c in whole if c.smooth.part == part)
    return "Intercept" in terms.slices or bool(_stand_in_for_intercept(terms)) or is_in_curve


def own_intercepts(fit: Estimate) -> set[str]:
    """Return the coefficients that are each a cell's level, as those of `0 + sex` are."""
    joined = fit.design.fixed.terms
    stand_ins = {part: _stand_in_for_intercept(terms) for part, terms in joined.each.items()}
    terms = [labelled(part, stand_in[0]) for part, stand_in in stand_ins.items() if stand_in]
    return {joined.names[place] for term in terms for place in joined.slices[term]}


def holds_its_level(fit: Estimate, curve: Curve) -> bool:
    """Say whether no other term carries a curve's constant, so that it is never centred."""
    fixed = fit.design.fixed
    return bool(fixed.is_kept[fixed.of_curve[fixed.curves.index(curve)][0]])


def _kept_blocks(fit: Estimate, part: str) -> list[bool]:
    """Mark those of a predictor's blocks of columns that were not all dropped as aliased."""
    fixed = fit.design.fixed
    is_kept = fixed.is_kept[np.flatnonzero(fixed.terms.places == [*fixed.terms.each].index(part))]
    return [bool(is_kept[columns].any()) for _, columns, _ in fixed.terms.each[part].blocks()]


def _main_effect(terms: Terms, smooth: Smooth) -> str | None:
    """Name the ordinary term that carries the level of a curve with a `by`."""
    if smooth.levels:
        return terms.main_effects().get(smooth.levels.name)
    return smooth.by.name if smooth.by else None


def _stand_in_for_intercept(terms: Terms) -> tuple[str, dict[str, Coding]] | None:
    """Return the term that has a column for every cell, if there is no intercept."""
    for term, columns, codings in () if "Intercept" in terms.slices else terms.blocks():
        is_full = all(coding.is_full and not coding.is_number for coding in codings.values())
        if is_full and columns == terms.slices[term]:
            return term, codings
    return None


def _hold(fit: Estimate, terms: Terms, operand: str, coding: Coding, held: HeldTerms) -> bool:
    """Record what makes an operand's columns zero, and say whether anything does."""
    if coding.is_number:
        held.settings[_at_zero(fit, operand, len(coding.matrix))] = None
    elif len(zeros := np.flatnonzero(~coding.matrix.any(axis=1))):
        held.settings[_at_level(fit, terms, operand, zeros[0])] = None
    elif np.allclose(coding.matrix.sum(axis=0), 0):
        held.averaged[terms.plain_name(operand)] = None
    else:
        return False
    return True


def _at_zero(fit: Estimate, operand: str, width: int = 1) -> str:
    if width > 1:
        return f"zero in every column of {operand}"
    if clock := fit.model.table.clocks.get(operand):
        return f"{operand} = {shown(clock.origin)}"
    if centred := re.fullmatch(r"(?:scale|center|standardize)\((\w+)\)", operand):
        return f"the mean of {centred[1]}"
    return f"{operand} = 0"


def _at_level(fit: Estimate, terms: Terms, operand: str, place: int) -> str:
    levels, name = terms.levels_of(operand), terms.plain_name(operand)
    level = levels[place] if levels else bool(place)
    if clock := fit.model.table.clocks.get(name):  # whose levels the formula sees as days
        level = clock.display(np.array([float(level)]))[0]
    return f"{name} {'=' if levels or name.isidentifier() else 'is'} {shown(level)}"


def _hold_smooth(fit: Estimate, other: Smooth, moving: set[str], held: HeldTerms) -> None:
    curves = [curve for curve in fit.design.fixed.curves if curve.smooth is other]
    is_along = any(moving & {*variable.columns} for variable in other.variables)
    is_centred = other.meet is None and all(curve.polynomials.is_centred for curve in curves)
    # A constant that a curve holds for the whole predictor is added back with the level.
    keeps_level = other.by is not None and any(holds_its_level(fit, curve) for curve in curves)
    if other.by and not other.levels and not moving & {*other.by.columns}:
        held.settings[_at_zero(fit, other.by.name)] = None
    elif other.meet is not None and not is_along:
        held.settings[at_value(other.variable, other.meet)] = None
    elif is_centred and not (is_along or keeps_level):
        held.settings[f"the average of {other.label}"] = None
    else:
        held.left_out[other.label] = None
