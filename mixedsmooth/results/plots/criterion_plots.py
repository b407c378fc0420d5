"""The criterion that chose each smoothing parameter, along that parameter."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.results.plots.panels import Panels, key_above
from mixedsmooth.results.plots.styles import BLUE, GUIDE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CRITERIA = {
    "reml": "REML deviance, less the fit's",
    "ml": "deviance, less the fit's",
    "gcv": "GCV",
    "cv": "CV, leaving out clusters",
    "ebbs": "squared error by EBBS",
    "plugin": "squared error by the plug-in rule",
}


def plot_criteria(paths: Mapping[str, pd.Series], used: Mapping[str, float], ax: Any) -> "Figure":
    """Draw each term's criterion against its smoothing parameter, and mark the value `used`."""
    panels = Panels(list(paths), ax)
    for axis, (label, path) in zip(panels.axes, paths.items(), strict=True):
        shown = path[np.isfinite(path) & np.isfinite(path.index)]
        symbol = "h" if path.index.name == "h" else "λ"
        axis.semilogx(shown.index, shown.to_numpy(), marker=".", color=BLUE)
        line = axis.axvline if used[label] < np.inf else axis.axhline
        place = used[label] if used[label] < np.inf else path[np.inf]
        line(place, label=f"{symbol} = {used[label]:.3g}".replace("inf", "∞"), **GUIDE)
        if path.name in ("reml", "ml") and shown.max() > 60:  # differences of 2 or 4 matter
            axis.set_ylim(min(shown.min(), 0) - 2, 50)
        elif path.name not in ("reml", "ml") and shown.max() > 5 * shown.min() > 0:
            axis.set_ylim(0.8 * shown.min(), 4 * shown.min())
        if np.log10(shown.index.max() / shown.index.min()) < 2:
            axis.xaxis.set_major_formatter("{x:g}")
            axis.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
        key_above(axis)
        panels.label(axis, f"{symbol} of {label}", _CRITERIA[str(path.name)])
    return panels.finish(
        ["The dashed line is at the value used. The covariance and any other smoothness are held."]
    )
