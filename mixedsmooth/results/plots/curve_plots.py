"""Curves and their differences, each with its band."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.curves import Curve
from mixedsmooth.results import lookup
from mixedsmooth.results.curve_tables import CurveOptions
from mixedsmooth.results.plots import captions
from mixedsmooth.results.plots.lettering import listed, shown, width_of
from mixedsmooth.results.plots.overlays import Overlays
from mixedsmooth.results.plots.panels import Panels, on_axis, position
from mixedsmooth.results.plots.scale_names import about_convergence, capitalised
from mixedsmooth.results.plots.styles import GUIDE, band_style, line_style
from mixedsmooth.results.plots.surface_plots import draw_surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUG_MARKS = 1_000
_FEW_PANELS = 4  # past which one factor's panels say only once what they have in common


def plot_curves(
    fit: Estimate,
    curves: list[Curve],
    tables: Sequence[pd.DataFrame],
    options: CurveOptions,
    is_bootstrap: bool,
    overlays: Overlays,
    ax: Any,
) -> "Figure":
    """Draw each curve's table, with its overlays, on a panel of its own or all on one."""
    is_trellis = len(curves) > _FEW_PANELS and len({curve.smooth for curve in curves}) == 1
    # The levels of one factor share their scales, so that they can be compared.
    kinds, size = [curve.smooth for curve in curves], (2.5, 1.8) if is_trellis else None
    panels = Panels(kinds, ax, may_share=True, size=size)
    described = [captions.caption_of(fit, curve, options.centered) for curve in curves]
    scales = [capitalised(caption.scale) for caption in described]
    is_trellis &= panels.is_new and len({*scales}) == 1
    remarks, lacks_title = [], False
    for axis in dict.fromkeys(panels.axes):
        places = [place for place, panel in enumerate(panels.axes) if panel is axis]
        sharing, earlier = [curves[place] for place in places], _labelled_lines(axis)
        curve, table = sharing[0], tables[places[0]]
        if sharing[1:] and len({v.name for other in sharing for v in other.variables}) > 1:
            raise InputError(
                f"{curve.label} cannot share its axes with a surface or a curve in another "
                "variable. Give one for each term, or name a term."
            )
        title = "\n".join(filter(None, [scales[places[0]], captions.group_of(curve)]))
        title = captions.level_of(curve) if is_trellis else title
        label = _short_label(panels, axis, curve)
        if len(curve.variables) > 1:
            remarks += draw_surface(panels, axis, curve, table, label, title)
            continue
        for group, place in enumerate(places, len(earlier)):
            _draw_curve(axis, tables[place], curves[place].label, group, len(earlier + places))
            _draw_rug(axis, curves[place])
            overlays.draw(axis, curves[place], tables[place], group)
        name = on_axis(table.index)[1]
        if sharing[1:] or earlier:
            lacks_title |= not _label_shared(
                panels, axis, name, {scales[k] for k in places}, sharing
            )
        elif is_trellis:
            is_repeat = label != curve.label and not panels.is_leftmost(axis)
            panels.label(
                axis, name if panels.is_lowest(axis) else "", "" if is_repeat else label, title
            )
        else:
            panels.label(axis, name, label, title)
    sentences = [
        about_convergence(fit),
        *captions.about_band(fit, curves, tables, options, is_bootstrap),
        *captions.by_term(curves, described, with_scale=lacks_title),
        *overlays.sentences(curves),
        *dict.fromkeys(remarks),
    ]
    levels = curves[0].smooth.levels
    return panels.finish(
        sentences, f"{scales[0]}, by {levels.name}" if is_trellis and levels else ""
    )


def _labelled_lines(axis: Any) -> list[Any]:
    return [line for line in axis.lines if not line.get_label().startswith("_")]


def _short_label(panels: Panels, axis: Any, curve: Curve) -> str:
    """Return a curve's label, or its term's if that is long, since the title has its group."""
    is_long = width_of(curve.label) > 1.3 * panels.inches(axis)[1] or curve.label.endswith("00:00]")
    return curve.smooth.label if is_long else curve.label


def _label_shared(
    panels: Panels, axis: Any, name: str, scales: set[str], curves: Sequence[Curve]
) -> bool:
    """Label an axes that has several lines, and say whether one scale is true of them all."""
    lines, smooth = _labelled_lines(axis), curves[0].smooth
    labels, heading = [line.get_label() for line in lines], ""
    is_one_call = len(lines) == len(curves)
    if is_one_call and smooth.levels and all(curve.smooth is smooth for curve in curves):
        labels, heading = [*map(captions.level_of, curves)], smooth.levels.name
    scale = min(scales)
    before = "".join(axis.get_title().split())  # of any curve that was drawn earlier
    before = before.partition(f"{smooth.levels.name}=")[0] if smooth.levels else before
    is_one_scale = len(scales) == 1 and (is_one_call or before == "".join(scale.split()))
    panels.legend(axis, lines, labels, heading)
    panels.label(axis, name, smooth.label if heading else "", scale if is_one_scale else "")
    return is_one_scale


def _draw_curve(axis: Any, table: pd.DataFrame, label: str, group: int, groups: int) -> None:
    """Draw a table as a line with its band, in the style of one group among so many."""
    x, _ = on_axis(table.index)
    axis.plot(x, table["estimate"].to_numpy(), label=label, **line_style(group, groups, len(x)))
    axis.fill_between(x, table["lower"], table["upper"], **band_style(group, groups))


def _draw_rug(axis: Any, curve: Curve, ends: Sequence[float] = (-np.inf, np.inf)) -> None:
    """Mark the values of t between those `ends`, unless the fit is without its rows."""
    if not len(curve.t):
        return
    t = curve.distinct[(ends[0] <= curve.distinct) & (curve.distinct <= ends[1])]
    if curve.meet is not None and curve.meet[0] not in curve.used_t:  # a knot, and not a row
        t = t[t != curve.meet[0]]
    marks, _ = position(curve, t[:: max(math.ceil(len(t) / _RUG_MARKS), 1)])
    axis.vlines(marks, 0, 0.025, transform=axis.get_xaxis_transform(), color="0.3", linewidth=0.5)


def plot_difference(
    fit: Estimate,
    curves: Sequence[Curve],
    table: pd.DataFrame,
    options: CurveOptions,
    is_bootstrap: bool,
    ax: Any,
) -> "Figure":
    """Draw the table of the first curve less the second, and mark where its band excludes zero."""
    (first, second), panels = curves, Panels("d", ax)
    (axis,), caption = (
        panels.axes,
        captions.caption_of_difference(fit, first, second, options.centered),
    )
    label = f"{first.label} − {second.label.removeprefix(first.smooth.label)}"
    label = label.replace(" 00:00:00]", "]")  # of a level that is a date
    short = label if width_of(label) < 2 * panels.inches(axis)[1] else "difference"
    title = capitalised(caption.scale)
    if table.index.nlevels > 1:
        remarks = draw_surface(panels, axis, first, table, short, title)
    else:
        earlier, name = len(_labelled_lines(axis)), on_axis(table.index)[1]
        t = lookup.points(curves, None)[0]
        _draw_curve(axis, table, label, earlier, earlier + 1)
        for curve in curves:
            _draw_rug(axis, curve, (t[0], t[-1]))
        axis.axhline(0, **GUIDE)
        spans = spans_excluding_zero(t, table["lower"].to_numpy(), table["upper"].to_numpy())
        _mark_spans(axis, first, spans, earlier)
        remarks = [_about_spans(first, spans, np.ptp(t), options.band)]
        if earlier:
            lines = _labelled_lines(axis)
            panels.legend(axis, lines, [line.get_label() for line in lines])
            remarks.insert(0, f"{label}: {caption.scale}.".replace("\n", ", "))
        panels.label(axis, name, "" if earlier else short, "" if earlier else title)
    band = captions.about_band(fit, curves, [table], options, is_bootstrap)
    return panels.finish([about_convergence(fit), *band, *remarks, *caption.sentences])


def spans_excluding_zero(t: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the ends of each stretch in which the band, as drawn, is all above or below zero."""
    rounding, spans = 1e-9 * np.nanmax(upper - lower), []  # the band has no width where curves meet
    for clearance in (lower - rounding, -upper - rounding):
        steps = np.diff(1 * (clearance > 0), prepend=0, append=0)
        for start, stop in zip(np.flatnonzero(steps > 0), np.flatnonzero(steps < 0), strict=True):
            sides = np.clip([[start - 1, start], [stop, stop - 1]], 0, len(t) - 1)
            spans.append([np.interp(0, np.nan_to_num(clearance[s]), t[s]) for s in sides])
    return np.reshape(sorted(spans), (-1, 2))


def _mark_spans(axis: Any, curve: Curve, spans: Floats, group: int) -> None:
    """Put a bar above each span. Those of a later difference on the same axes go beneath."""
    colour, height = line_style(group, 1)["color"], 0.985 - 0.03 * group
    axis.set_ymargin(0.1 + 0.04 * group)
    axis.autoscale_view()
    for span in spans:
        ends = position(curve, span)[0]
        axis.axvspan(*ends, height - 0.01, height + 0.01, color=colour, linewidth=0, gid="span")
        axis.vlines(
            ends, 0, height, colour, ":", linewidth=0.6, transform=axis.get_xaxis_transform()
        )


def _about_spans(curve: Curve, spans: Floats, extent: float, band: str) -> str:
    if not len(spans):
        return "It includes zero throughout."
    ends = lookup.labels(curve.variables[0], spans.ravel())
    if ends.dtype.kind in "mM":
        ends = ends.round("D" if extent > 20 else "min" if extent > 0.02 else "ms")
        texts = [*map(shown, ends)]
    else:  # to the grid's own resolution
        decimals = max(0, 2 - math.floor(math.log10(extent)))
        texts = [f"{round(end, decimals) + 0.0:.{decimals}f}" for end in ends]
    stretches = [f"from {a} to {b}" for a, b in zip(texts[::2], texts[1::2], strict=True)]
    caveat = ", with no allowance for looking along the whole curve" if band == "pointwise" else ""
    return (
        f"Bars at the top mark where the {band} band excludes zero{caveat}: "
        f"{curve.variables[0].name} {listed(stretches, 5)}."
    )
