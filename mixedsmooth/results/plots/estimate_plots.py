"""The picture of some adjusted means, slopes or contrasts."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.results.contrasts import as_texts
from mixedsmooth.results.plots import styles
from mixedsmooth.results.plots.lettering import percent, shown, width_of
from mixedsmooth.results.plots.panels import Panels, on_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_FOR_A_BAND = 13
_MOST_NAMES = 150  # along the axis
_POINT_WIDTH = 0.085  # inches that each of the groups' points needs beside the next
_WIDEST = 12.0  # inches, past which points may touch


def plot_estimates(
    table: pd.DataFrame,
    axes: dict[str, pd.Index],
    numbers: list[str],
    label: str,
    null: float | None,
    interval: tuple[float, str],
    sentences: Sequence[str],
    ax: Any,
) -> "Figure":
    """Draw a table along the longest of its `numbers`, or else along its longest factor.

    `interval` holds the level and the kind of its limits, and `sentences` complete the note.
    """
    axes = axes or {"": table.index.rename("")}
    along = max(reversed(numbers or axes), key=lambda name: len(axes[name]))
    others = {name: _texts(values) for name, values in axes.items() if name != along}
    columns = (
        table[["estimate", "lower", "upper"]].to_numpy().T.reshape(3, *map(len, axes.values()))
    )
    lines = np.moveaxis(columns, 1 + [*axes].index(along), -1).reshape(3, -1, len(axes[along]))
    groups, is_number = lines.shape[1], along in numbers
    if groups > styles.MOST_GROUPS:
        raise InputError(
            f"The plot would have {groups:,} groups, and takes {styles.MOST_GROUPS}. Give "
            f"{enumerate_few([*others])} fewer values in at."
        )
    panels = Panels("e", ax)
    (axis,) = panels.axes
    if is_number:
        order = np.argsort(axes[along])
        (x, name), lines = on_axis(axes[along][order]), lines[..., order]
    else:
        x, name = pd.Index(np.arange(len(axes[along]), dtype=float)), along
    has_band = is_number and len(x) >= _FEWEST_FOR_A_BAND
    drawn = _draw_bands(axis, x, lines) if has_band else _draw_points(panels, x, lines, is_number)
    if not is_number:
        axis.set_xlim(-0.5, len(x) - 0.5)
        _name_places(panels, x, _texts(axes[along]))
    elif not has_band:
        _tick_each_value(panels, x)
    if null is not None:
        axis.axhline(null, **styles.GUIDE)
    if others:
        labels = [", ".join(texts) for texts in product(*others.values())]
        panels.legend(axis, drawn, labels, ", ".join(others))
    panels.label(axis, name, label)
    lacking = int(table["estimate"].isna().sum())
    return panels.finish(
        [
            _about_intervals(*interval, has_band, len(table)),
            *sentences,
            f"{lacking:,} of the {len(table):,} cannot be estimated." if lacking > 0 else "",
        ]
    )


def _texts(values: pd.Index) -> list[str]:
    return [*map(shown, values)] if values.dtype.kind == "M" else as_texts(values)


def _about_intervals(level: float, band: str, has_band: bool, count: int) -> str:
    if count == 1:
        return f"{percent(level)} confidence interval."
    kind = f"{percent(level)} {band} confidence {'bands' if has_band else 'intervals'}"
    if band == "simultaneous":
        return f"{kind}, for all that is drawn."
    return f"{kind}." if has_band else f"{kind}, not adjusted for multiplicity."


def _draw_bands(axis: Any, x: pd.Index, lines: Any) -> list[Any]:
    drawn, groups = [], lines.shape[1]
    for group, (estimate, lower, upper) in enumerate(lines.swapaxes(0, 1)):
        drawn += axis.plot(x, estimate, **styles.line_style(group, groups, len(x)))
        axis.fill_between(x, lower, upper, **styles.band_style(group, groups))
    return drawn


def _draw_points(panels: Panels, x: pd.Index, lines: Any, are_joined: bool) -> list[Any]:
    """Draw points with intervals, with the groups side by side at each place."""
    (axis,), groups, drawn = panels.axes, lines.shape[1], []
    if len(x) > 1:
        gap = (x[1:] - x[:-1]).min()
    else:  # any gap will do, since the axis has that one value
        gap = pd.Timedelta(days=1) if x.dtype.kind == "M" else 1.0
    spread = min(0.1 * groups, 0.5 if are_joined else 0.8)  # as a share of the gap
    if panels.is_new:
        gaps = (x[-1] - x[0]) / gap + 1
        panels.size[0] = np.clip(gaps * groups * _POINT_WIDTH / spread / 2, panels.size[0], _WIDEST)
    for group, (estimate, lower, upper) in enumerate(lines.swapaxes(0, 1)):
        places = x + gap * (spread * (group - (groups - 1) / 2) / groups)
        style = styles.line_style(group, groups) | {"linewidth": 1.1}
        drawn += axis.plot(
            places, estimate, **style | ({} if are_joined else {"linestyle": "none"})
        )
        axis.vlines(places, lower, upper, color=style["color"], linewidth=1.1)
    return drawn


def _name_places(panels: Panels, x: pd.Index, names: list[str]) -> None:
    from mixedsmooth.results.plots.ticks import name_ticks

    (axis,), step = panels.axes, -(-len(x) // _MOST_NAMES)
    needed = name_ticks(axis, x[::step], names[::step], panels.inches(axis)[0])
    panels.size[0] = max(panels.size[0], needed)


def _tick_each_value(panels: Panels, x: pd.Index) -> None:
    """Put the ticks at a few numbers or dates, if their labels have room there."""
    (axis,), texts = panels.axes, _texts(x)
    places = np.asarray(axis.xaxis.convert_units(x), dtype=float)
    share = np.diff(places).min() / np.ptp(axis.get_xlim()) if len(x) > 1 else 1.0
    if max(map(width_of, texts)) + 0.1 < share * panels.inches(axis)[0]:
        axis.set_xticks(places, texts)
