"""Room for what surrounds a panel: by sizing a new figure, or by shrinking axes within theirs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats

_PAD = 0.06  # inches on each side of a panel and its labels
_LEAST_SHARE = 0.45  # of its side, to which an axes may be shrunk


def _margins(axis: Any) -> Floats:
    """Return how far its labels reach past an axes to the left, below, right and above."""
    inner, outer = axis.bbox.extents, axis.get_tightbbox().extents
    return np.maximum((outer - inner) * [-1, -1, 1, 1], 0) / axis.figure.dpi + _PAD


def size_for(
    axes: Sequence[Any], columns: int, panel: Sequence[float], colour_bars: Mapping[Any, Any]
) -> tuple[float, float]:
    """Return the size of a figure in which each of a grid of axes can be of that size."""
    margins = np.zeros((-(-len(axes) // columns) * columns, 4))
    margins[: len(axes)] = [*map(_margins, axes)]
    for axis, bar in colour_bars.items():
        margins[axes.index(axis), 2] += bar.get_tightbbox().width / axis.figure.dpi + 4 * _PAD
    grid = margins.reshape(-1, columns, 4)
    width = columns * panel[0] + grid[..., [0, 2]].max(axis=0).sum()
    height = len(grid) * panel[1] + grid[..., [1, 3]].max(axis=1).sum()
    return float(width), float(height)


def is_laid_out(figure: Any) -> bool:
    """Say whether a layout engine will make room for the figure's labels when it is drawn."""
    from matplotlib.layout_engine import PlaceHolderLayoutEngine

    return not isinstance(figure.get_layout_engine(), PlaceHolderLayoutEngine | None)


def shrink_to_fit(axis: Any, floor: float, colour_bar: Any) -> None:
    """Shrink a subplot until its labels are clear of its neighbours and the figure's edges.

    `floor` is the height in inches that the foot of the figure has given to a note.
    """
    if (cell := axis.get_subplotspec()) is None:
        return
    figure = axis.figure
    cell = cell.get_topmost_subplotspec() if colour_bar else cell  # which the bar has split
    inches = np.tile(figure.bbox.size / figure.dpi, 2)
    bottoms, tops, lefts, rights = cell.get_gridspec().get_grid_positions(figure)
    across = np.concatenate([[0], (rights[:-1] + lefts[1:]) / 2, [1]])
    down = np.concatenate([[1], (bottoms[:-1] + tops[1:]) / 2, [floor / inches[1]]])
    rows, columns = cell.rowspan, cell.colspan
    room = [across[columns.start], down[rows.stop], across[columns.stop], down[rows.start]]
    least, is_in_layout = _LEAST_SHARE * axis.get_position().size, axis.get_in_layout()
    for _ in range(3):  # a legend or a note moves with the edge that it hangs from
        edges = axis.get_position(original=True).extents
        limits = room + _margins(axis) * [1, 1, -1, -1] / inches
        corner = np.maximum(edges[:2], limits[:2])
        size = np.maximum(np.minimum(edges[2:], limits[2:]) - corner, least)
        if np.allclose([*corner, *(corner + size)], edges, atol=1e-3):
            break
        axis.set_position([*np.minimum(corner, edges[2:] - least), *size])
    axis.set_in_layout(is_in_layout)  # so that a later tight_layout() still places it
    if colour_bar:
        bar, panel = colour_bar.get_position(original=True), axis.get_position(original=True)
        colour_bar.set_position([bar.x0, panel.y0, bar.width, panel.height])
        colour_bar.set_in_layout(True)
