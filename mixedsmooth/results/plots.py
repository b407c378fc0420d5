"""Pictures of a fit. Matplotlib is imported when the first is drawn."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.curves import Curve
from mixedsmooth.results import lookup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 12
_RUG_MARKS = 1_000
_MOST_DOTS = 20_000


def plot_curves(curves: Sequence[Curve], tables: Sequence[pd.DataFrame], ax: Any) -> "Figure":
    # The levels of one factor share their scales, so that they can be compared.
    axes = _axes([curve.smooth for curve in curves], ax)
    for axis, curve, table in zip(axes, curves, tables, strict=False):
        _draw(axis, curve, table)
    return axes[0].figure


def plot_weights(
    curve: Curve, t: Floats, weights: Floats, windows: Floats, clusters: Ints, ax: Any
) -> "Figure":
    axes, (x, name) = _axes([curve] * len(t), ax), _position(curve, curve.t)
    for axis, point, own, window in zip(axes, t, weights, windows, strict=False):
        inside = (window[0] <= curve.t) & (curve.t <= window[1])
        related = np.isin(clusters, clusters[inside]) & ~inside
        kinds = [
            (~inside & ~related, "0.65", "other clusters"),
            (related, "C1", "same clusters, outside it"),
            (inside, "C0", "in the window"),
        ]
        for chosen, colour, label in kinds:
            rows = np.flatnonzero(chosen)[:: math.ceil(len(own) / _MOST_DOTS)]
            axis.scatter(x[rows], own[rows], s=7, color=colour, linewidths=0, label=label)
        edges = np.clip(window, curve.distinct[0], curve.distinct[-1])
        axis.axvspan(*_position(curve, edges)[0], color="C0", alpha=0.08, linewidth=0)
        axis.axhline(0, color="0.3", linewidth=0.5)
        title = f"{curve.label} at {curve.smooth.variable.describe(point)}"
        axis.set_title(title, parse_math=False, fontsize="medium")
        axis.set_ylabel("weight")
        _finish(axis, x, name)
    axes[0].legend(fontsize="x-small", markerscale=2, reverse=True)
    return axes[0].figure


def _axes(kinds: Sequence[object], given: Any) -> list[Any]:
    """One for each panel. Neighbouring new ones of the same kind share their scales."""
    if given is not None:
        axes = list(np.ravel(given))
        if 1 < len(axes) < len(kinds):
            raise InputError(
                f"There are {len(kinds)} curves to draw on {len(axes)} axes. Give one for each, "
                "or one for all."
            )
        return axes * len(kinds) if len(axes) == 1 else axes
    from matplotlib import pyplot

    columns = 2 if len(kinds) == 4 else min(len(kinds), 3)
    rows, axes = math.ceil(len(kinds) / columns), []
    figure = pyplot.figure(figsize=(1.2 + 3.8 * columns, 3.4 * rows), layout="constrained")
    for place, kind in enumerate(kinds):
        twin = axes[-1] if place and kinds[place - 1] is kind else None
        axes.append(figure.add_subplot(rows, columns, place + 1, sharex=twin, sharey=twin))
    return axes


def _position(curve: Curve, t: Floats | pd.Index) -> tuple[pd.Index, str]:
    """Values of t for an axis, and its label. Matplotlib has no axis for durations."""
    x, name = t if isinstance(t, pd.Index) else lookup.labels(curve, t), curve.smooth.variable.name
    return (x / pd.Timedelta(days=1), f"{name} (days)") if x.dtype.kind == "m" else (x, name)


def _draw(axis: Any, curve: Curve, table: pd.DataFrame) -> None:
    x, name = _position(curve, table.index)
    marks, _ = _position(curve, curve.distinct[:: math.ceil(len(curve.distinct) / _RUG_MARKS)])
    is_shared = bool(axis.lines)
    (line,) = axis.plot(x, table["estimate"].to_numpy(), linewidth=1.8, label=curve.label)
    colour = line.get_color()
    axis.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    axis.vlines(marks, 0, 0.025, transform=axis.get_xaxis_transform(), color="0.3", linewidth=0.5)
    axis.set_ylabel("" if is_shared else curve.label, parse_math=False)
    for text in axis.legend(frameon=False).get_texts() if is_shared else ():
        text.set_parse_math(False)
    _finish(axis, x, name)


def _finish(axis: Any, x: pd.Index, name: str) -> None:
    axis.set_xlabel(name, parse_math=False)  # a label is text, even with dollar signs in it
    axis.spines[["top", "right"]].set_visible(False)
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator(), x.tz))
