"""The coefficients with their intervals, one to a line."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, suggest
from mixedsmooth.options import column_names
from mixedsmooth.results.plots import scale_names
from mixedsmooth.results.plots.held_terms import own_intercepts, reference_levels
from mixedsmooth.results.plots.lettering import (
    PLAIN,
    height_of_line,
    listed,
    percent,
    shown,
    wrapped,
)
from mixedsmooth.results.plots.panels import Panels
from mixedsmooth.results.plots.styles import BLUE, GUIDE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COEFFICIENTS = 100
_NAME_WIDTH = 2.4  # inches
_FARTHEST = 1e30  # ratio, since separation can send a limit to zero or infinity


def effect_names(fit: Estimate, params: Sequence[str]) -> list[str]:
    """Return the params that are not intercepts, thresholds or a criterion's own parameters."""
    joined = fit.design.fixed.terms
    return [name for name in params if name in joined.names and name not in joined.intercepts]


def ratio_names(fit: Estimate, params: Sequence[str]) -> list[str]:
    """Return the params that compare two means, so that under a log link they are log ratios."""
    levels = own_intercepts(fit)
    return [name for name in effect_names(fit, params) if name not in levels]


def chosen_coefficients(fit: Estimate, params: Sequence[str], terms: Any) -> list[str]:
    """Return the params that `terms` names: by default all but intercepts and thresholds."""
    joined = fit.design.fixed.terms
    if terms is None:
        names = effect_names(fit, params)
        if not names:
            raise InputError(
                "The model has no coefficient but an intercept or thresholds. Name those in "
                "terms=, or draw its curves with plot()."
            )
    else:
        by_term = {
            term: [joined.names[k] for k in places] for term, places in joined.slices.items()
        }
        by_term |= {column: by_term[term] for column, term in joined.main_effects().items()}
        by_term = {term: [n for n in members if n in params] for term, members in by_term.items()}
        known = {term: members for term, members in by_term.items() if members}
        known |= {name: [name] for name in params}
        names = []
        for term in column_names("terms", terms):
            if term not in known:
                is_curve = any(term in (c.label, c.smooth.label) for c in fit.design.fixed.curves)
                advice = "Draw a curve with plot()." if is_curve else suggest(term, known)
                raise InputError(f"The fit has no coefficient for {term!r}. {advice}")
            names += [name for name in known[term] if name not in names]
    if len(names) > _MOST_COEFFICIENTS:
        raise InputError(
            f"The plot would have {len(names):,} coefficients, and takes {_MOST_COEFFICIENTS}. "
            "Name fewer in terms=."
        )
    return names


def plot_coefficients(
    fit: Estimate, table: pd.DataFrame, level: float, exponentiate: bool, ax: Any
) -> "Figure":
    """Draw the rows of `Result.table`, with a panel for each linear predictor."""
    joined = fit.design.fixed.terms
    part_of = dict(zip(joined.names, np.array([*joined.each])[joined.places].tolist(), strict=True))
    parts = [part_of.get(name, "") for name in table.index]
    tables = {part: table[np.equal(parts, part)] for part in dict.fromkeys(parts)}
    names = {name: wrapped(name, _NAME_WIDTH, "small") for name in table.index}
    line = height_of_line("small") * (0.8 + max(name.count("\n") + 1 for name in names.values()))
    heights = [max(0.6, line * (0.4 + len(rows))) for rows in tables.values()]
    panels = Panels([*tables], ax, size=(3.4, float(np.mean(heights))), columns=1)
    if panels.has_new_axes:
        panels.axes[0].get_gridspec().set_height_ratios(heights)
    for axis, (part, rows) in zip(panels.axes, tables.items(), strict=True):
        _draw(axis, rows, [names[name] for name in rows.index], exponentiate)
        scale = scale_names.scale_of(fit, part)
        label = f"coefficient, on the scale of {scale}"
        if exponentiate:
            ratio = scale_names.ratio_of(fit, part) if ratio_names(fit, rows.index) else None
            subject = scale.removeprefix("log ").removeprefix("odds of ")
            label = f"{ratio} for {subject}" if ratio else f"exp of the {label}"
            label = f"ratio of {subject}" if str(ratio).startswith("ratio") else label
        panels.label(axis, label + (" (log axis)" if exponentiate else ""), "")
    levels = table.index.drop(ratio_names(fit, table.index)).tolist()
    return panels.finish(
        [
            scale_names.about_convergence(fit),
            f"{percent(level)} confidence intervals, not adjusted for multiplicity.",
            *about_coefficients(fit, table.index),
            f"Not a ratio: {listed(levels)}." if levels and exponentiate else "",
        ]
    )


def about_coefficients(fit: Estimate, names: pd.Index) -> list[str]:
    """Return the sentences, some of them empty, that say how to read those coefficients."""
    references = reference_levels(fit, names)
    has_interaction = any(
        len(each) > 1 for each in fit.design.fixed.terms.factors_by_term().values()
    )
    return [
        f"Reference: {listed(references, 12)}." if references else "",
        "A term that is in an interaction applies where the other's columns are zero."
        if has_interaction
        else "",
        _about_groups(fit, names),
        *_about_dates(fit),
        "Effects are conditional on the random effects."
        if scale_names.is_subject_specific(fit)
        else "",
    ]


def _about_dates(fit: Estimate) -> list[str]:
    """Give the unit of the dates and durations that an ordinary term reads."""
    read = set().union(*fit.design.fixed.terms.columns_by_term())
    clocks = fit.model.table.clocks
    origins = {name: clock.origin for name, clock in clocks.items() if clock and name in read}
    return [
        f"{name} counts in days"
        + (f" from {shown(origin)}" if isinstance(origin, pd.Timestamp) else "")
        + "."
        for name, origin in origins.items()
    ]


def _about_groups(fit: Estimate, names: pd.Index) -> str:
    """Warn that the main effect of a factor `by` is no difference at any one value of t."""
    fixed = fit.design.fixed
    factors = {
        curve.smooth.levels.name: None
        for curve in fixed.curves
        if curve.smooth.levels and any(fixed.names[k] in names for k in fixed.main_effect(curve))
    }
    how = "by each one's curve, averaged over its own rows"
    return f"The levels of {listed([*factors])} are compared {how}." if factors else ""


def _draw(axis: Any, table: pd.DataFrame, names: list[str], is_ratio: bool) -> None:
    places, values = np.arange(len(table)), table[["estimate", "lower", "upper"]].to_numpy()
    estimate, lower, upper = (np.clip(values, 1 / _FARTHEST, _FARTHEST) if is_ratio else values).T
    axis.plot(estimate, places, "s", color=BLUE, markersize=5)
    axis.hlines(places, lower, upper, color=BLUE, linewidth=1.4)
    axis.axvline(float(is_ratio), **GUIDE)
    if is_ratio:
        from mixedsmooth.results.plots.ticks import use_ratio_axis

        use_ratio_axis(axis)
    axis.set_yticks(places, names, fontsize="small", **PLAIN)
    axis.set_ylim(len(table) - 0.4, -0.6)
    axis.tick_params(axis="y", length=0)
    beside = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    for place, row in zip(places, values, strict=True):
        text = "{} ({}, {})".format(*rounded(row[0], row[1], row[2], is_ratio)).replace("-", "−")
        axis.annotate(text, (1, place), (6, 0), fontsize="small", **beside)


def rounded(estimate: float, lower: float, upper: float, is_ratio: bool) -> list[str]:
    """Write an estimate and its limits, with digits enough to see which side of null each is."""
    values, side = (estimate, lower, upper), min(estimate - lower, upper - estimate)
    if is_ratio and upper > 1.5 * lower:
        decimals = 2
    elif 1e-5 < side < math.inf and max(abs(lower), abs(upper)) < 1e6:
        decimals = max(0, 1 - math.floor(math.log10(side)))
    else:
        return [f"{value:.3g}" for value in values]
    null, most = float(is_ratio), decimals + 2
    while decimals < most and null in (round(lower, decimals), round(upper, decimals)):
        decimals += 1
    is_far = [is_ratio and not 0.1 <= value < 1e3 and upper > 1.5 * lower for value in values]
    return [
        f"{value:.2g}" if far else f"{value:.{decimals}f}"
        for value, far in zip(values, is_far, strict=True)
    ]
