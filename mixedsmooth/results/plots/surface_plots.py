"""A smooth term in two variables, as a map."""

import math
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.model.curves import Curve
from mixedsmooth.results import lookup
from mixedsmooth.results.plots.lettering import PLAIN, wrapped
from mixedsmooth.results.plots.panels import Panels, on_axis, position

_MOST_PLACES = 1_000
_LEAST_REACH, _MOST_REACH = 0.06, 0.15  # of the data's span, within which a surface is drawn


def draw_surface(
    panels: Panels, axis: Any, curve: Curve, table: pd.DataFrame, label: str, title: str
) -> list[str]:
    """Draw a map, outlined where the band excludes zero, and return the sentences that say so."""
    from matplotlib.patheffects import withStroke

    (x, xlabel), (y, ylabel) = (on_axis(table.index.unique(place)) for place in (0, 1))
    has_rows = len(curve.t) > 0
    grid = lookup.points([curve], table.index)[0]
    is_far = _is_far(curve, grid) if has_rows else np.zeros(len(grid), dtype=bool)
    columns = table[["estimate", "lower", "upper"]].to_numpy().T
    masked = [np.ma.array(values, mask=is_far) for values in columns]
    estimate, lower, upper = (values.reshape(len(x), len(y)).T for values in masked)
    filled = axis.contourf(x, y, estimate, levels=12)
    add_colour_bar(panels, axis, filled, label)
    for limit, style in ((lower, "solid"), (upper, "dashed")):
        if limit.min() < 0 < limit.max():
            outline = axis.contour(x, y, limit, [0], colors="white", linestyles=style, linewidths=1)
            outline.set_path_effects([withStroke(linewidth=2, foreground="0.2")])
    if has_rows:
        dots = curve.distinct[:: math.ceil(len(curve.distinct) / _MOST_PLACES)].T
        places = (position(curve, dots[k], k)[0] for k in (0, 1))
        axis.scatter(*places, s=1, color="black", alpha=0.4)
    if curve.first_basis.is_isotropic and 0.2 < np.divide(*np.ptp(curve.distinct, axis=0)) < 5:
        axis.set_aspect("equal")
    panels.label(axis, xlabel, ylabel, title)
    return [
        "On a map, any white line is where the band's lower (solid) or upper (dashed) limit is "
        "zero.",
        "Dots are data, far from which the map is blank."
        if has_rows
        else "The fit has no rows, so the map is drawn even where there were no data.",
    ]


def add_colour_bar(panels: Panels, axis: Any, colours: Any, label: str) -> None:
    """Put a labelled scale of colours beside an axes."""
    text = wrapped(label, panels.inches(axis)[1])
    bar = axis.figure.colorbar(colours, ax=axis)
    bar.set_label(text, **PLAIN)
    panels.colour_bars[axis] = bar.ax


def _is_far(curve: Curve, grid: Floats) -> Bools:
    """Mark the points of a grid that are further from the data than the data's own spacing."""
    from scipy.spatial import KDTree

    spans = np.ptp(curve.distinct, axis=0)
    units = np.full(2, spans.max()) if curve.first_basis.is_isotropic else spans
    scaled = curve.distinct / units
    some = scaled[:: math.ceil(len(scaled) / _MOST_PLACES)]
    spacing = np.quantile(KDTree(scaled).query(some, 2)[0][:, 1], 0.9)
    # Rows of points, as when one variable is a visit, are joined up however far apart they are.
    gaps = [np.median(np.diff(np.unique(column))) for column in scaled.T]
    reach = np.maximum(np.clip(2 * spacing, _LEAST_REACH, _MOST_REACH), gaps)
    return KDTree(scaled / reach).query(grid / units / reach)[0] > 1
