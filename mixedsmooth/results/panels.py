"""What every picture shares. Matplotlib is imported when the first is drawn."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.curves import Curve
from mixedsmooth.results import lookup

MOST_DOTS = 20_000
GUIDE = {"color": "0.3", "linewidth": 0.8, "linestyle": "--"}
LONGEST_LABEL = 34  # letters along the side of a panel


def axes_for(kinds: Sequence[object], given: Any, may_share: bool = False) -> list[Any]:
    """Return an axes for each panel. Neighbouring new ones of the same kind share their scales.

    `given` is None, some axes, or a figure to add them to. `may_share` lets one axes take all.
    """
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

    if given is not None and not isinstance(given, FigureBase):
        axes = list(np.ravel(given))
        if not axes or not all(isinstance(axis, Axes) for axis in axes):
            raise InputError(f"ax must be Matplotlib axes or a figure, not {given!r:.60}.")
        axes = axes * len(kinds) if may_share and len(axes) == 1 else axes
        if len(axes) < len(kinds):
            advice = "Give one for each, or one for all." if may_share else "Give one for each."
            raise InputError(f"There are {len(kinds)} panels to draw on {len(axes)} axes. {advice}")
        return axes[: len(kinds)]
    columns = 2 if len(kinds) == 4 else min(len(kinds), 3)
    rows, axes = math.ceil(len(kinds) / columns), []
    if (figure := given) is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size_of(rows, columns), layout="constrained")
    elif isinstance(figure, Figure) and not figure.axes and not figure.get_layout_engine():
        figure.set_layout_engine("constrained")
    for place, kind in enumerate(kinds):
        twin = axes[-1] if place and kinds[place - 1] is kind else None
        axes.append(figure.add_subplot(rows, columns, place + 1, sharex=twin, sharey=twin))
    return axes


def size_of(rows: int, columns: int) -> tuple[float, float]:
    """Return the width and height in inches of a figure with that grid of panels."""
    return 1.2 + 3.8 * columns, 3.4 * rows


def thinned(rows: Ints, most: int = MOST_DOTS) -> Ints:
    """Return at most `most` rows, at random: every k-th could be the same visit of each subject."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def on_axis(x: pd.Index) -> tuple[pd.Index, str]:
    """Return values for an axis, and its label. Matplotlib cannot plot durations, so use days."""
    return (x / pd.Timedelta(days=1), f"{x.name} (days)") if x.dtype.kind == "m" else (x, x.name)


def position(curve: Curve, t: Floats, place: int = 0) -> tuple[pd.Index, str]:
    """Return `on_axis` for values `t` of the curve's variable, or of a surface's at `place`."""
    return on_axis(lookup.labels(curve.variables[place], t))


def wrapped(label: str) -> str:
    """Break a label into lines that fit along the side of a panel."""
    return textwrap.fill(label, LONGEST_LABEL)


def legend(axis: Any, **options: Any) -> None:
    """Add a legend with no frame, whose labels are never read as mathematics."""
    for text in axis.legend(frameon=False, **options).get_texts():
        text.set_parse_math(False)


def finish(axis: Any, xlabel: str, ylabel: str, x: pd.Index | None = None) -> None:
    """Label the axes and hide the top and right spines. If `x` holds dates, shorten their ticks."""
    axis.set_xlabel(wrapped(xlabel), parse_math=False)  # it is text, even with dollar signs in it
    axis.set_ylabel(ylabel, parse_math=False)
    axis.spines[["top", "right"]].set_visible(False)
    if x is not None and x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator(), x.tz))
