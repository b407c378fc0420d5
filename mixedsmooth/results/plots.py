"""Pictures of curves, surfaces, weights and covariance functions."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.curves import Curve
from mixedsmooth.results import lookup
from mixedsmooth.results.overlays import Overlays
from mixedsmooth.results.panels import (
    LONGEST_LABEL,
    MOST_DOTS,
    axes_for,
    finish,
    legend,
    on_axis,
    position,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 12
_RUG_MARKS = 1_000


def plot_curves(
    curves: Sequence[Curve], tables: Sequence[pd.DataFrame], overlays: Overlays, ax: Any
) -> "Figure":
    # The levels of one factor share their scales, so that they can be compared.
    axes = axes_for([curve.smooth for curve in curves], ax, may_share=True)
    for axis, curve, table in zip(axes, curves, tables, strict=False):
        sharing = [own for own, other in zip(curves, axes, strict=True) if other is axis]
        names = {variable.name for other in sharing for variable in other.variables}
        if len(sharing) > 1 and len(names) > 1:
            raise InputError(
                f"{curve.label} cannot share its axes with a surface or a curve in another "
                "variable. Give one for each term, or name a term."
            )
        overlays.draw(axis, curve, table, _draw(axis, curve, table, curve.label))
    return axes[0].figure


def plot_difference(curves: Sequence[Curve], table: pd.DataFrame, ax: Any) -> "Figure":
    (first, second), axis = curves, axes_for(curves[:1], ax)[0]
    short = second.label.removeprefix(first.smooth.label)
    _draw(axis, first, table, f"{first.label} − {short}")
    if table.index.nlevels == 1:
        axis.axhline(0, color="0.3", linewidth=0.8, linestyle="--")
    return axis.figure


def plot_covariance(
    variance: pd.Series, surface: pd.DataFrame, values: pd.Series, functions: pd.DataFrame, ax: Any
) -> "Figure":
    (left, middle, right), (x, name) = axes_for("vse", ax), on_axis(variance.index)
    left.plot(x, variance.to_numpy(), linewidth=1.8, label="variance")
    left.plot(x, np.diag(surface), linestyle="--", label="without white noise")
    left.set_ylim(bottom=0)
    left.set_ylabel("variance")
    left.legend(frameon=False)
    mesh = middle.pcolormesh(x, x, surface.to_numpy(), shading="nearest", rasterized=True)
    middle.figure.colorbar(mesh, ax=middle, label="covariance")
    middle.set_ylabel(name, parse_math=False)
    for number, share in (values / values.sum()).head(3).items():
        right.plot(x, functions[number].to_numpy(), label=f"{number}: {share:.1%}")
    right.axhline(0, color="0.3", linewidth=0.5)
    right.set_ylabel("eigenfunction")
    if len(values):
        right.legend(frameon=False)
    for axis in (left, middle, right):
        finish(axis, name, x)
    return left.figure


def plot_weights(
    curve: Curve, t: Floats, weights: Floats, windows: Floats, clusters: Ints, ax: Any
) -> "Figure":
    axes, (x, name) = axes_for([curve] * len(t), ax, may_share=True), position(curve, curve.t)
    for axis, point, own, window in zip(axes, t, weights, windows, strict=False):
        inside = (window[0] <= (own_t := curve.term.fold(curve.t, window[0]))) & (
            own_t <= window[1]
        )
        related = np.isin(clusters, clusters[inside]) & ~inside
        kinds = [
            (~inside & ~related, "0.65", "other clusters"),
            (related, "C1", "same clusters, outside it"),
            (inside, "C0", "in the window"),
        ]
        for chosen, colour, label in kinds:
            rows = np.flatnonzero(chosen)[:: math.ceil(len(own) / MOST_DOTS)]
            label = label if len(rows) else ""
            axis.scatter(x[rows], own[rows], s=7, color=colour, linewidths=0, label=label)
        period = curve.term.period or 0.0
        window = window - window[0] + curve.term.fold(window, curve.distinct[0])[0]
        for back in {0.0, period}:  # a cyclic window can wrap round
            edges = np.clip(window - back, curve.distinct[0], curve.distinct[-1])
            axis.axvspan(*position(curve, edges)[0], color="C0", alpha=0.08, linewidth=0)
        axis.axhline(0, color="0.3", linewidth=0.5)
        title = f"{curve.label} at {curve.smooth.variable.describe(point)}"
        axis.set_title(wrapped(title), parse_math=False, fontsize="medium")
        axis.set_ylabel("weight")
        finish(axis, name, x)
    axes[0].legend(fontsize="x-small", markerscale=2, reverse=True)
    return axes[0].figure


def _draw_surface(axis: Any, curve: Curve, table: pd.DataFrame, label: str) -> None:
    """Far from any data the map is blank, and where the band excludes zero it is outlined."""
    from scipy.spatial import KDTree

    (x, name), (y, other) = (on_axis(table.index.unique(place)) for place in (0, 1))
    grid, spans = lookup.points([curve], table.index)[0], np.ptp(curve.distinct, axis=0)
    gaps = [np.median(np.diff(np.unique(own))) for own in curve.distinct.T]
    reach = np.maximum(0.15 * spans, gaps)
    is_far = KDTree(curve.distinct / reach).query(grid / reach)[0] > 1
    estimate, lower, upper = (
        np.ma.array(table[column].to_numpy(), mask=is_far).reshape(len(x), len(y)).T
        for column in ("estimate", "lower", "upper")
    )
    filled = axis.contourf(x, y, estimate, levels=12)
    axis.figure.colorbar(filled, ax=axis).set_label(wrapped(label), parse_math=False)
    for limit, style in ((lower, "solid"), (upper, "dashed")):
        if limit.min() < 0 < limit.max():
            axis.contour(x, y, limit, [0], colors="white", linestyles=style, linewidths=1)
    dots = curve.distinct[:: math.ceil(len(curve.distinct) / _RUG_MARKS)].T
    axis.scatter(*(position(curve, dots[k], k)[0] for k in (0, 1)), s=1, color="black", alpha=0.4)
    axis.set_ylabel(other, parse_math=False)
    finish(axis, name, x)


def _draw(axis: Any, curve: Curve, table: pd.DataFrame, label: str) -> Any:
    """Draw the table as a line, whose colour it returns, or as a map."""
    if table.index.nlevels > 1:
        return _draw_surface(axis, curve, table, label)
    x, name = on_axis(table.index)
    marks, _ = position(curve, curve.distinct[:: math.ceil(len(curve.distinct) / _RUG_MARKS)])
    is_shared = bool(axis.lines)
    (line,) = axis.plot(x, table["estimate"].to_numpy(), linewidth=1.8, label=label)
    colour = line.get_color()
    axis.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    axis.vlines(marks, 0, 0.025, transform=axis.get_xaxis_transform(), color="0.3", linewidth=0.5)
    term, group = label, ""
    if len(label) > LONGEST_LABEL and label.startswith(f"{curve.smooth.label}["):
        term, group = curve.smooth.label, label.removeprefix(curve.smooth.label)
    axis.set_ylabel("" if is_shared else wrapped(term), parse_math=False)
    if group or is_shared:
        axis.set_title("" if is_shared else wrapped(group), size="medium", parse_math=False)
    if is_shared:
        legend(axis)
    finish(axis, name, x)
    return colour
