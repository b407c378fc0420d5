"""Pictures of curves, surfaces, weights and covariance functions."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.curve_smoother import smoother_of
from mixedsmooth.kernels import bridge
from mixedsmooth.model.curves import Curve
from mixedsmooth.results import lookup, panels
from mixedsmooth.results.overlays import Overlays
from mixedsmooth.results.panels import axes_for, finish, legend, on_axis, position, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_RUG_MARKS = 1_000
_LEAST_REACH, _MOST_REACH = 0.06, 0.15  # of the data's span, within which a surface is drawn


def plot_curves(
    curves: Sequence[Curve], tables: Sequence[pd.DataFrame], overlays: Overlays, ax: Any
) -> "Figure":
    """Draw each curve's table, with its overlays, on a panel of its own or all on one."""
    # The levels of one factor share their scales, so that they can be compared.
    axes = axes_for([curve.smooth for curve in curves], ax, may_share=True)
    for axis, curve, table in zip(axes, curves, tables, strict=False):
        sharing = [other for other, panel in zip(curves, axes, strict=True) if panel is axis]
        names = {variable.name for other in sharing for variable in other.variables}
        if len(sharing) > 1 and len(names) > 1:
            raise InputError(
                f"{curve.label} cannot share its axes with a surface or a curve in another "
                "variable. Give one for each term, or name a term."
            )
        overlays.draw(axis, curve, table, _draw(axis, curve, table, curve.label))
    return axes[0].figure


def plot_difference(curves: Sequence[Curve], table: pd.DataFrame, ax: Any) -> "Figure":
    """Draw the table of the first curve less the second, with a line at zero."""
    (first, second), axis = curves, axes_for(curves[:1], ax)[0]
    short = second.label.removeprefix(first.smooth.label)
    _draw(axis, first, table, f"{first.label} − {short}")
    if table.index.nlevels == 1:
        axis.axhline(0, color="0.3", linewidth=0.8, linestyle="--")
    return axis.figure


def plot_weights(fit: Estimate, curve: Curve, at: Any, ax: Any) -> "Figure":
    """Draw the smoother's weights at each point, coloured by how each row meets its window."""
    if len(curve.variables) > 1:
        raise InputError("plot_weights is for a curve. For a surface, see smoother_matrix().")
    t = lookup.points([curve], at)[0]
    if len(t) > _MOST_PANELS:
        raise InputError(f"plot_weights takes up to {_MOST_PANELS} points in at.")
    smoother, windows = smoother_of(fit, curve, t).matrix(), bridge.windows(fit, curve, t)
    clusters = fit.map.covariance.clusters.codes
    axes, (x, name) = axes_for([curve] * len(t), ax, may_share=True), position(curve, curve.t)
    for axis, point, weights, window in zip(axes, t, smoother, windows, strict=False):
        folded = curve.term.fold(curve.t, window[0])
        inside = (window[0] <= folded) & (folded <= window[1])
        related = np.isin(clusters, clusters[inside]) & ~inside
        kinds = [
            (~inside & ~related, "0.65", "other clusters"),
            (related, "C1", "same clusters, outside it"),
            (inside, "C0", "in the window"),
        ]
        for chosen, colour, label in kinds:
            rows = np.flatnonzero(chosen)[:: math.ceil(len(weights) / panels.MOST_DOTS)]
            label = label if len(rows) else ""
            axis.scatter(x[rows], weights[rows], s=7, color=colour, linewidths=0, label=label)
        if not np.isfinite(window).all():  # a straight line's has no ends
            window = curve.distinct[[0, -1]]
        window = window - window[0] + curve.term.fold(window, curve.distinct[0])[0]
        for shift in {0.0, curve.term.period or 0.0}:  # a cyclic window can wrap round
            edges = np.clip(window - shift, curve.distinct[0], curve.distinct[-1])
            axis.axvspan(*position(curve, edges)[0], color="C0", alpha=0.08, linewidth=0)
        axis.axhline(0, color="0.3", linewidth=0.5)
        title = f"{curve.label} at {curve.smooth.variable.describe(point)}"
        axis.set_title(wrapped(title), parse_math=False, fontsize="medium")
        finish(axis, name, "weight", x)
    axes[0].legend(fontsize="x-small", markerscale=2, reverse=True)
    return axes[0].figure


def _draw_surface(axis: Any, curve: Curve, table: pd.DataFrame, label: str) -> None:
    """Draw a map that is blank far from any data, and outlined where the band excludes zero."""
    (x, xlabel), (y, ylabel) = (on_axis(table.index.unique(place)) for place in (0, 1))
    is_far = _is_far(curve, lookup.points([curve], table.index)[0])
    columns = table[["estimate", "lower", "upper"]].to_numpy().T
    masked = [np.ma.array(values, mask=is_far) for values in columns]
    estimate, lower, upper = (values.reshape(len(x), len(y)).T for values in masked)
    filled = axis.contourf(x, y, estimate, levels=12)
    axis.figure.colorbar(filled, ax=axis).set_label(wrapped(label), parse_math=False)
    for limit, style in ((lower, "solid"), (upper, "dashed")):
        if limit.min() < 0 < limit.max():
            axis.contour(x, y, limit, [0], colors="white", linestyles=style, linewidths=1)
    dots = curve.distinct[:: math.ceil(len(curve.distinct) / _RUG_MARKS)].T
    axis.scatter(*(position(curve, dots[k], k)[0] for k in (0, 1)), s=1, color="black", alpha=0.4)
    if curve.first_basis.is_isotropic and 0.2 < np.divide(*np.ptp(curve.distinct, axis=0)) < 5:
        axis.set_aspect("equal")
    finish(axis, xlabel, ylabel, x)


def _is_far(curve: Curve, grid: Floats) -> Bools:
    """Mark the points of a grid that are further from the data than the data's own spacing."""
    from scipy.spatial import KDTree

    spans = np.ptp(curve.distinct, axis=0)
    units = np.full(2, spans.max()) if curve.first_basis.is_isotropic else spans
    scaled = curve.distinct / units
    some = scaled[:: math.ceil(len(scaled) / _RUG_MARKS)]
    spacing = np.quantile(KDTree(scaled).query(some, 2)[0][:, 1], 0.9)
    # Rows of points, as when one variable is a visit, are joined up however far apart they are.
    gaps = [np.median(np.diff(np.unique(column))) for column in scaled.T]
    reach = np.maximum(np.clip(2 * spacing, _LEAST_REACH, _MOST_REACH), gaps)
    return KDTree(scaled / reach).query(grid / units / reach)[0] > 1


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
    if len(label) > panels.LONGEST_LABEL and label.startswith(f"{curve.smooth.label}["):
        term, group = curve.smooth.label, label.removeprefix(curve.smooth.label)
    if group or is_shared:
        axis.set_title("" if is_shared else wrapped(group), size="medium", parse_math=False)
    if is_shared:
        legend(axis)
    finish(axis, name, "" if is_shared else wrapped(term), x)
    return colour
