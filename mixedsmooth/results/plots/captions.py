"""What a drawn curve is: its scale, where the other terms stand, and its band."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.model.curves import Curve
from mixedsmooth.results.curve_tables import CurveOptions
from mixedsmooth.results.plots.held_terms import has_intercept, held_terms, holds_its_level
from mixedsmooth.results.plots.lettering import at_value, listed, percent, shown
from mixedsmooth.results.plots.scale_names import capitalised, is_subject_specific, scale_of

_GIVEN_EFFECTS = "Effects are conditional on the random effects."


class Caption(NamedTuple):
    """A curve's scale in a few words, and the sentences that complete it."""

    scale: str
    sentences: list[str]


def level_of(curve: Curve) -> str:
    """Return the level of the factor `by` that a curve is for."""
    levels: Any = curve.smooth.levels
    return shown(levels.labels[curve.level])


def group_of(curve: Curve) -> str:
    """Return a curve's group as "arm = b", or nothing if it is for all the rows."""
    return f"{curve.smooth.levels.name} = {level_of(curve)}" if curve.smooth.levels else ""


def caption_of(fit: Estimate, curve: Curve, centered: bool) -> Caption:
    """Describe what `Result.curve` gives for that curve."""
    smooth, fixed = curve.smooth, fit.design.fixed
    if smooth.by and not smooth.levels:
        return _of_coefficient(fit, curve, centered)
    scale = scale_of(fit, smooth.part)
    has_thresholds = bool(fixed.thresholds)
    gains_level = not centered and (not has_thresholds or bool(fixed.main_effect(curve)))
    is_whole = holds_its_level(fit, curve) and (smooth.by is None or smooth.meet is not None)
    if not (gains_level or holds_its_level(fit, curve)):
        along = [name for variable in smooth.variables for name in variable.columns]
        others = held_terms(fit, curve, along).sentences() + _given_effects(fit, curve)
        if smooth.meet is not None:
            start = at_value(smooth.variable, smooth.meet)
            return Caption(
                f"change in {scale}", [f"Each curve is the change from {start}.", *others]
            )
        if not curve.polynomials.is_centred:
            return Caption(f"interaction in {scale}", ["It is the interaction alone.", *others])
        rows = "each group's own rows" if smooth.levels else "the rows"
        return Caption(
            f"centred effect on {scale}", [f"Centred to average zero over {rows}.", *others]
        )
    held = held_terms(fit, curve, None)
    sentences = held.sentences()
    if fit.model.random and not smooth.part:
        sentences.append("Random effects are zero.")
    if has_thresholds:
        return Caption(f"effect on {scale}", ["The thresholds are left out.", *sentences])
    is_known = has_intercept(fit, smooth.part) or holds_its_level(fit, curve)
    if (
        held.left_out
        or not is_known
        or (centered and not is_whole and has_intercept(fit, smooth.part))
    ):
        return Caption(f"part of {scale}", ["It is this term with its level.", *sentences])
    return Caption(scale, sentences)


def _of_coefficient(fit: Estimate, curve: Curve, centered: bool) -> Caption:
    """Describe a varying coefficient, which is centred only if another term has its average."""
    smooth = curve.smooth
    assert smooth.by
    scale = f"change in {scale_of(fit, smooth.part)} per unit of {smooth.by.name}"
    has_main_effect = smooth.by.name in fit.design.fixed.terms.each[smooth.part].slices
    if holds_its_level(fit, curve) or (has_main_effect and not centered):
        others = held_terms(fit, curve, smooth.by.columns).sentences()
        return Caption(scale, others + _given_effects(fit, curve))
    sentence = "Centred to average zero over the rows: another term has the average coefficient."
    return Caption(f"centred {scale}", [sentence, *_given_effects(fit, curve)])


def caption_of_difference(fit: Estimate, first: Curve, second: Curve, centered: bool) -> Caption:
    """Describe what `Result.difference` gives for those curves."""
    smooth = first.smooth
    if second.smooth is not smooth or smooth.levels is None:
        sentences = []
        for curve in (first, second):
            caption = caption_of(fit, curve, centered)
            sentences += [f"{curve.label} is the {caption.scale}.", *caption.sentences]
        return Caption("difference of two curves", sentences)
    groups = f"{smooth.levels.name}: {level_of(first)} minus {level_of(second)}"
    scale, sentences = f"difference in {scale_of(fit, smooth.part)}", []
    if centered and smooth.meet is None and not holds_its_level(fit, first):
        scale = f"centred {scale}"
        sentences = [
            "Each curve is centred first, which leaves out the groups' average difference."
        ]
    else:
        sentences = held_terms(fit, first, [smooth.levels.name]).sentences()
    return Caption(f"{scale}\n{groups}", sentences + _given_effects(fit, first))


def _given_effects(fit: Estimate, curve: Curve) -> list[str]:
    return [_GIVEN_EFFECTS] if is_subject_specific(fit, curve.smooth.part) else []


def by_term(curves: Sequence[Curve], captions: Sequence[Caption], with_scale: bool) -> list[str]:
    """Return the captions' sentences, naming the terms unless a sentence is true of them all."""
    shared = [s for s in captions[0].sentences if all(s in other.sentences for other in captions)]
    groups: dict[str, list[Curve]] = {}
    for curve, caption in zip(curves, captions, strict=True):
        sentences = ([f"{capitalised(caption.scale)}."] if with_scale else []) + caption.sentences
        text = " ".join(sentence for sentence in sentences if sentence not in shared)
        groups.setdefault(text, []).append(curve)
    if len(groups) == 1:
        return [*groups, *shared]
    named = []
    for text, members in groups.items():
        is_split = {c.smooth for c in curves if c not in members}
        labels = (c.label if c.smooth in is_split else c.smooth.label for c in members)
        named += [f"{listed([*dict.fromkeys(labels)])}: {text}"] if text else []
    return [*shared, *named]


def about_band(
    fit: Estimate,
    curves: Sequence[Curve],
    tables: Sequence[pd.DataFrame],
    options: CurveOptions,
    is_bootstrap: bool,
) -> list[str]:
    """Say what the band is. A simultaneous one covers one curve, and not all those drawn."""
    band = "bootstrap confidence band" if is_bootstrap else "confidence band"
    kind = f"{percent(options.level)} {options.band} {band}"
    kind += " for each curve" if options.band == "simultaneous" and len(tables) > 1 else ""
    kind += ", allowing for the error in λ" if options.smoothing_error else ""
    sentences = [f"{kind}."]
    is_off_centre = any(
        np.nanmax(abs(table["upper"] + table["lower"] - 2 * table["estimate"]) - 1e-6 * table["se"])
        > 0
        for table in tables
    )
    if options.refine:
        sentences.append("Curves are second-stage local polynomials.")
    elif any(map(fit.kernel_curve, curves)):
        sentences.append(
            "A kernel's band is corrected for bias, so is not centred on its curve."
            if is_off_centre and not is_bootstrap
            else "A kernel's band allows nothing for bias."
        )
    return sentences
