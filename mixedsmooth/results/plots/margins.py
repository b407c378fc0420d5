"""Room for what surrounds a panel: by sizing a new figure, or by widening the margins of one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats

_PAD = 0.06  # inches on each side of a panel and its labels
_LEAST_SHARE = 0.4  # of its side, to which wider margins may shrink an axes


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


def widen_margins(axis: Any, floor: float) -> None:
    """Widen the margins and gaps of a subplot's grid, if they are too narrow for its labels.

    `floor` is the height in inches that the foot of the figure has given to a note. Moving the one
    axes instead would put it out of line, and mislead a later `tight_layout`.
    """
    figure, cell = axis.figure, axis.get_subplotspec()
    if cell is None or figure.figure is not figure:  # placed by hand, or in a subfigure
        return
    grid, inches = cell.get_topmost_subplotspec().get_gridspec(), figure.get_size_inches()
    for _ in range(2):  # a note or a legend moves with the edge that it hangs from
        reach, now = (
            _reach_of_cells(figure, grid) / np.tile(inches, 2),
            grid.get_subplot_params(figure),
        )
        left, right, wspace = _spaced(
            reach[..., 0].max(0), reach[..., 2].max(0), now.left, 1 - now.right, now.wspace
        )
        reach[-1, :, 1] += floor / inches[1]
        top, bottom, hspace = _spaced(
            reach[..., 3].max(1), reach[..., 1].max(1), 1 - now.top, now.bottom, now.hspace
        )
        adjust = grid.update if grid.locally_modified_subplot_params() else figure.subplots_adjust
        adjust(left=left, right=1 - right, bottom=bottom, top=1 - top, wspace=wspace, hspace=hspace)


def _reach_of_cells(figure: Any, grid: Any) -> Floats:
    """Return the inches by which labels pass each cell of a grid, on the sides of `_margins`."""
    reach = np.zeros((*grid.get_geometry(), 4))
    for axis in (axis for axis in figure.axes if axis.get_subplotspec() and axis.get_visible()):
        cell = axis.get_subplotspec().get_topmost_subplotspec()  # which a colour bar shares
        if cell.get_gridspec() is grid:
            inner = cell.get_position(figure).transformed(figure.transFigure).extents
            beyond = (axis.get_tightbbox().extents - inner) * [-1, -1, 1, 1] / figure.dpi + _PAD
            rows, columns = cell.rowspan, cell.colspan
            for corner, sides in (
                ((rows[0], columns[0]), [0, 3]),
                ((rows[-1], columns[-1]), [1, 2]),
            ):
                reach[corner][sides] = np.maximum(reach[corner][sides], beyond[sides])
    return reach


def _spaced(
    before: Floats, after: Floats, first: float, last: float, space: float
) -> tuple[float, float, float]:
    """Return the two margins and the space between cells, in one direction, none being less.

    `before` and `after` are the reach of each cell's labels. All are shares of the figure, but for
    the space, which Matplotlib takes as a share of a cell.
    """
    count = len(before)
    cell = (1 - first - last) / (count + (count - 1) * space)
    now = np.array([first, last, space * cell])
    growth = np.maximum([before[0], after[-1], np.max(after[:-1] + before[1:], initial=0)] - now, 0)
    if not (taken := growth @ [1, 1, count - 1]):
        return first, last, space
    first, last, gap = now + growth * min(1, (1 - _LEAST_SHARE) * count * cell / taken)
    return first, last, gap * count / (1 - first - last - (count - 1) * gap) if count > 1 else space
