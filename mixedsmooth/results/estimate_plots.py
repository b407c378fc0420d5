"""The picture of some adjusted means, slopes or contrasts."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.results.contrasts import as_texts
from mixedsmooth.results.panels import axes_for, finish, legend, on_axis, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_FOR_A_BAND, _MOST_GROUPS = 13, 30
_DODGE = 0.3  # the share of the gap between positions over which groups' points spread


def plot_estimates(
    table: pd.DataFrame,
    axes: dict[str, pd.Index],
    numbers: list[str],
    label: str,
    null: float | None,
    ax: Any,
) -> "Figure":
    """Draw a table along the longest of its `numbers`, or else along its longest factor."""
    axes = axes or {"": table.index.rename("")}
    along = max(reversed(numbers or axes), key=lambda name: len(axes[name]))
    others = {name: as_texts(values) for name, values in axes.items() if name != along}
    columns = (
        table[["estimate", "lower", "upper"]].to_numpy().T.reshape(3, *map(len, axes.values()))
    )
    lines = np.moveaxis(columns, 1 + [*axes].index(along), -1).reshape(3, -1, len(axes[along]))
    if lines.shape[1] > _MOST_GROUPS:
        raise InputError(
            f"The plot would have {lines.shape[1]:,} groups, and takes {_MOST_GROUPS}. Give "
            f"{enumerate_few([*others])} fewer values in at."
        )
    axis = axes_for([None], ax)[0]
    if along in numbers:
        order = np.argsort(axes[along])
        (x, name), lines = on_axis(axes[along][order]), lines[..., order]
        if len(x) < _FEWEST_FOR_A_BAND and x.dtype.kind == "f":
            axis.set_xticks(x, as_texts(x))
    else:
        x, name = pd.Index(np.arange(len(axes[along]), dtype=float)), along
        axis.set_xticks(x, as_texts(axes[along]), parse_math=False)
        axis.set_xlim(-0.5, len(x) - 0.5)
    gap = np.diff(x).min() if len(x) > 1 else 0 * (x - x)[0] if along in numbers else 1.0
    shifts = _DODGE * (np.arange(lines.shape[1]) - (lines.shape[1] - 1) / 2) / lines.shape[1]
    drawn = []
    for shift, (estimate, lower, upper) in zip(shifts, lines.swapaxes(0, 1), strict=True):
        if along in numbers and len(x) >= _FEWEST_FOR_A_BAND:
            drawn += axis.plot(x, estimate, linewidth=1.8)
            axis.fill_between(x, lower, upper, color=drawn[-1].get_color(), alpha=0.15, linewidth=0)
        else:
            drawn += axis.plot(
                x + shift * gap, estimate, "o-" if along in numbers else "o", markersize=4
            )
            axis.vlines(x + shift * gap, lower, upper, color=drawn[-1].get_color())
    if null is not None:
        axis.axhline(null, color="0.3", linewidth=0.8, linestyle="--")
    if others:
        labels = [", ".join(texts) for texts in product(*others.values())]
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"}
        legend(axis, handles=drawn, labels=labels, title=", ".join(others), **beside)
        axis.get_legend().get_title().set_parse_math(False)
    finish(axis, name, wrapped(label), x)
    return axis.figure
