"""Pictures of a fit. Matplotlib is imported when the first is drawn."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.curves import Curve
from mixedsmooth.results import lookup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUG_MARKS = 1_000


def plot_curves(curves: Sequence[Curve], tables: Sequence[pd.DataFrame], ax: Any) -> "Figure":
    axes = _new_axes(curves) if ax is None else list(np.ravel(ax))
    if len(axes) == 1:
        axes *= len(curves)
    if len(axes) < len(curves):
        raise InputError(
            f"There are {len(curves)} curves to draw on {len(axes)} axes. Give one for each, or "
            "one for all."
        )
    for axis, curve, table in zip(axes, curves, tables, strict=False):
        _draw(axis, curve, table)
    return axes[0].figure


def _new_axes(curves: Sequence[Curve]) -> list[Any]:
    from matplotlib import pyplot

    columns = min(len(curves), 3)
    rows = math.ceil(len(curves) / columns)
    figure = pyplot.figure(figsize=(1.2 + 3.8 * columns, 3.4 * rows), layout="constrained")
    axes: list[Any] = []
    for place, curve in enumerate(curves):
        # The levels of one factor share their scales, so that they can be compared.
        twin = axes[-1] if place and curves[place - 1].smooth is curve.smooth else None
        axes.append(figure.add_subplot(rows, columns, place + 1, sharex=twin, sharey=twin))
    return axes


def _draw(axis: Any, curve: Curve, table: pd.DataFrame) -> None:
    x, name = table.index, curve.smooth.variable.name
    marks = lookup.labels(curve, curve.distinct[:: math.ceil(len(curve.distinct) / _RUG_MARKS)])
    if x.dtype.kind == "m":  # Matplotlib has no axis for durations
        x, marks, name = x / pd.Timedelta(days=1), marks / pd.Timedelta(days=1), f"{name} (days)"
    is_shared = bool(axis.lines)
    (line,) = axis.plot(x, table["estimate"].to_numpy(), linewidth=1.8, label=curve.label)
    colour = line.get_color()
    axis.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    axis.vlines(marks, 0, 0.025, transform=axis.get_xaxis_transform(), color="0.3", linewidth=0.5)
    # A label is text, even with dollar signs in it.
    axis.set_xlabel(name, parse_math=False)
    axis.set_ylabel("" if is_shared else curve.label, parse_math=False)
    for text in axis.legend(frameon=False).get_texts() if is_shared else ():
        text.set_parse_math(False)
    axis.spines[["top", "right"]].set_visible(False)
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator(), x.tz))
