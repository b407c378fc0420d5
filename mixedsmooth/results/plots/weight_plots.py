"""The weight of each row in a point on a curve."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.curve_smoother import smoother_of
from mixedsmooth.kernels import bridge
from mixedsmooth.model.curves import Curve
from mixedsmooth.results import lookup
from mixedsmooth.results.plots.lettering import at_value
from mixedsmooth.results.plots.panels import MOST_DOTS, Panels, key_above, position
from mixedsmooth.results.plots.styles import BLUE, VERMILION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_KINDS: list[dict[str, Any]] = [
    {"label": "other clusters", "color": "0.7", "marker": "s", "s": 4, "linewidths": 0},
    {"label": "same clusters", "color": VERMILION, "marker": "x", "s": 9, "linewidths": 0.6},
    {"label": "in window", "color": BLUE, "marker": "o", "s": 8, "linewidths": 0},
]


def plot_weights(fit: Estimate, curve: Curve, at: Any, ax: Any) -> "Figure":
    """Draw the smoother's weights at each point, marked by how each row meets its window."""
    if len(curve.variables) > 1:
        raise InputError("plot_weights is for a curve. For a surface, see smoother_matrix().")
    t = lookup.points([curve], at)[0]
    if len(t) > _MOST_PANELS:
        raise InputError(f"plot_weights takes up to {_MOST_PANELS} points in at.")
    smoother, windows = smoother_of(fit, curve, t).matrix(), bridge.windows(fit, curve, t)
    clusters = fit.map.covariance.clusters.codes
    panels, (x, name) = Panels([curve] * len(t), ax, may_share=True), position(curve, curve.t)
    for axis, weights, window in zip(panels.axes, smoother, windows, strict=False):
        folded = curve.term.fold(curve.t, window[0])
        inside = (window[0] <= folded) & (folded <= window[1])
        related = np.isin(clusters, clusters[inside]) & ~inside
        is_first = not axis.collections
        for chosen, style in zip([~inside & ~related, related, inside], _KINDS, strict=True):
            rows = np.flatnonzero(chosen)[:: math.ceil(len(weights) / MOST_DOTS)]
            unlabelled = {} if len(rows) and is_first else {"label": ""}
            axis.scatter(x[rows], weights[rows], **style | unlabelled)
        if not np.isfinite(window).all():  # a straight line's has no ends
            window = curve.distinct[[0, -1]]
        window = window - window[0] + curve.term.fold(window, curve.distinct[0])[0]
        for shift in {0.0, curve.term.period or 0.0}:  # a cyclic window can wrap round
            edges = np.clip(window - shift, curve.distinct[0], curve.distinct[-1])
            axis.axvspan(*position(curve, edges)[0], color=BLUE, alpha=0.08, linewidth=0)
        axis.axhline(0, color="0.3", linewidth=0.5)
        points = [
            at_value(curve.variables[0], t[k]) for k in range(len(t)) if panels.axes[k] is axis
        ]
        title = f"{curve.label} at {', '.join(points)}"
        panels.label(axis, name, "weight", title)
        key_above(axis, markerscale=1.6, reverse=True)
    return panels.finish(["Each mark is a row's weight. Crosses share a cluster with the window."])
