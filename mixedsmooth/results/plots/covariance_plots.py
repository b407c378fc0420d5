"""The variance function, the covariance surface and the eigenfunctions of `Nonparametric`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.results.plots.panels import Panels, key_above, on_axis
from mixedsmooth.results.plots.styles import line_style
from mixedsmooth.results.plots.surface_plots import add_colour_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_covariance(
    variance: pd.Series,
    surface: pd.DataFrame,
    eigenvalues: pd.Series,
    eigenfunctions: pd.DataFrame,
    ax: Any,
) -> "Figure":
    """Draw the tables of a `CovarianceFunction`, which are all at the same times."""
    (x, name), panels = on_axis(variance.index), Panels("vse", ax, size=(2.7, 2.4))
    left, middle, right = panels.axes

    left.plot(x, variance.to_numpy(), label="variance", **line_style(0, 2, len(x)))
    left.plot(x, np.diag(surface), label="without white noise", **line_style(1, 2, len(x)))
    left.set_ylim(bottom=0)
    panels.label(left, name, "variance")
    key_above(left)

    mesh = middle.pcolormesh(x, x, surface.to_numpy(), shading="nearest", rasterized=True)
    add_colour_bar(panels, middle, mesh, "covariance")
    panels.label(middle, name, name)

    for place, (number, share) in enumerate((eigenvalues / eigenvalues.sum()).head(3).items()):
        style = line_style(place, 3, len(x))
        right.plot(x, eigenfunctions[number].to_numpy(), label=f"{number}: {share:.1%}", **style)
    right.axhline(0, color="0.3", linewidth=0.5)
    panels.label(right, name, "eigenfunction")
    if len(eigenvalues):
        key_above(right)
    return panels.finish(
        [
            "The covariance is that of errors with a weight of one. Each eigenfunction is labelled "
            "with its share of the sum of the eigenvalues."
        ]
    )
