"""The panels of one picture: their axes, labels and legends, and the note beneath them."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.curves import Curve
from mixedsmooth.results import lookup
from mixedsmooth.results.plots import margins
from mixedsmooth.results.plots.lettering import (
    PLAIN,
    height_of_line,
    width_of,
    with_short_words,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_DOTS = 20_000
_PANEL, _LONE_PANEL = (3.1, 2.4), (4.0, 2.8)  # inches inside the axes
_NOTE = {"fontsize": "small", "alpha": 0.78, "gid": "note"}
_LEGEND_WIDTH = 1.7  # inches of text


class ForPage:
    """A value of `ax` that asks for a figure unknown to pyplot, and keeps its `note` apart."""

    keeps_note, note = True, ""


class Panels:
    """An axes for each of some `kinds`. Neighbouring new ones of one kind share their scales.

    `given` is the user's `ax`: None, some axes, or a figure to add them to. `may_share` lets one
    axes take all the panels.

    Attributes
    ----------
    is_new, has_new_axes : whether the figure, and whether its axes, were made for this picture
    size : the inches inside each axes of a new figure, which a plot may raise before `finish`
    colour_bars : the axes of any colour bar, by that of its panel
    """

    def __init__(
        self,
        kinds: Sequence[object],
        given: Any,
        may_share: bool = False,
        size: tuple[float, float] | None = None,
        columns: int | None = None,
    ) -> None:
        from matplotlib.figure import FigureBase

        self._page = given if getattr(given, "keeps_note", False) else None
        self.is_new = given is None or self._page is not None
        self.size = [*(size or (_PANEL if len(kinds) > 1 else _LONE_PANEL))]
        self.columns = min(len(kinds), columns or (2 if len(kinds) == 4 else 3))
        self.has_new_axes = self.is_new or isinstance(given, FigureBase)
        self.axes: list[Any] = (
            self._add_axes(kinds, given)
            if self.has_new_axes
            else _given_axes(len(kinds), given, may_share)
        )
        self.figure = self.axes[0].figure
        self.colour_bars: dict[Any, Any] = {}
        self._legend_widths: dict[Any, float] = {}
        self._displaced_titles: list[str] = []
        self._erased_title = ""
        self._distinct = [*dict.fromkeys(self.axes)]
        self._fills_figure = len(self.figure.axes) == len(self._distinct)
        self._was_drawn_on = any(axis.has_data() for axis in self._distinct)

    def _add_axes(self, kinds: Sequence[object], figure: Any) -> list[Any]:
        from matplotlib.figure import Figure

        rows, axes = math.ceil(len(kinds) / self.columns), list[Any]()
        if self._page:
            figure = Figure(layout="constrained")
        elif figure is None:
            from mixedsmooth.results.plots.notebook import pyplot_figure

            figure = pyplot_figure()
        elif isinstance(figure, Figure) and not figure.axes and not figure.get_layout_engine():
            figure.set_layout_engine("constrained")
        if self.is_new:  # near enough for `finish` to measure the labels on
            figure.set_size_inches(np.multiply(self.size, [self.columns, rows]) / 0.75)
        for place, kind in enumerate(kinds):
            twin = axes[-1] if place and kinds[place - 1] is kind else None
            axes.append(figure.add_subplot(rows, self.columns, place + 1, sharex=twin, sharey=twin))
        return axes

    def inches(self, axis: Any) -> Floats:
        """Return the width and the height that an axes can be counted on to have."""
        if self.is_new:
            return np.array(self.size)
        # Labels, a legend and the note will each take some of it.
        width, height = axis.bbox.size / axis.figure.dpi
        return np.array(
            [0.8 * max(width - self._legend_widths.get(axis, 0), width / 2), 0.7 * height]
        )

    def label(self, axis: Any, x: str, y: str, title: str | None = None) -> None:
        """Label an axes in lines that fit along it, and hide its top and right spines."""
        from mixedsmooth.results.plots.ticks import space_ticks

        width, height = self.inches(axis)
        axis.set_xlabel(wrapped(x, width, axis.xaxis.label.get_fontsize()), **PLAIN)
        axis.set_ylabel(wrapped(y, height, axis.yaxis.label.get_fontsize()), **PLAIN)
        if axis.get_title() not in ("", axis.title.get_label()):  # the user's, which stays
            self._displaced_titles += [title.replace("\n", ", ") + "."] if title else []
        elif title is not None:
            if axis.get_title() and not title:  # an earlier plot's, which the note must now give
                self._erased_title = f"First: {' '.join(axis.get_title().split())}."
            title = wrapped(title, width)
            axis.set_title(title, fontsize="medium", **PLAIN).set_label(title)
        axis.spines[["top", "right"]].set_visible(False)
        space_ticks(axis.xaxis)
        space_ticks(axis.yaxis)

    def legend(self, axis: Any, handles: list[Any], labels: list[str], title: str = "") -> None:
        """Put a legend to the right of an axes. It comes before `label`, which fits around it."""
        room = 5.0 if self.is_new else 0.8 * axis.bbox.height / axis.figure.dpi
        for size in ("small", "x-small", "xx-small"):  # and failing that, more columns
            heading, *texts = (wrapped(text, _LEGEND_WIDTH, size) for text in [title, *labels])
            height = height_of_line(size) * sum(t.count("\n") + 1.25 for t in [heading, *texts])
            if height <= room or self.is_new:
                break
        columns = min(math.ceil(height / room), 3)
        self._legend_widths[axis] = columns * (0.5 + max(width_of(text, size) for text in texts))
        self.size[1] = max(self.size[1], height / columns)
        legend = axis.legend(
            handles,
            ["?"] * len(labels),  # since Matplotlib drops a label that starts with an underscore
            title=heading or None,
            ncols=columns,
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            borderaxespad=0,
            frameon=False,
            alignment="left",
            fontsize=size,
            title_fontsize=size,
            handlelength=3,
            labelspacing=0.3,
        )
        for text, label in zip(legend.get_texts(), texts, strict=True):
            text.set(text=label, **PLAIN)
        legend.get_title().set(**PLAIN)

    def is_lowest(self, axis: Any) -> bool:
        """Say whether a new axes has none beneath it."""
        return self.axes.index(axis) + self.columns >= len(self.axes)

    def is_leftmost(self, axis: Any) -> bool:
        """Say whether a new axes starts its row."""
        return self.axes.index(axis) % self.columns == 0

    def finish(self, sentences: Iterable[str] = (), title: str = "") -> "Figure":
        """Write those sentences beneath the panels, make room for all, and return the figure.

        A `title` is for a new figure as a whole.
        """
        note, floor = " ".join(filter(None, [*self._displaced_titles, *sentences])), 0.0
        if self.is_new:
            width, height = margins.size_for(self.axes, self.columns, self.size, self.colour_bars)
            if title:
                title = wrapped(title, 0.95 * width, "large")
                self.figure.suptitle(title, fontsize="large", **PLAIN)
                height += (title.count("\n") + 1.5) * height_of_line("large")
            self.figure.set_size_inches(width, height)
        if self._page:
            self._page.note = note
        elif note and self._can_use_foot():
            floor = self._note_under_figure(note)
        elif note:
            self._note_under_axes(note)
        if self.is_new:
            self.figure.set_size_inches(width, height + floor)
        elif not margins.is_laid_out(self.figure):
            margins.widen_margins(self.axes[0], floor)
        return self.figure

    def _can_use_foot(self) -> bool:
        """Say whether the foot of the figure is free, and beneath these panels alone."""
        is_whole = self._fills_figure and (self.has_new_axes or len(self._distinct) > 1)
        return is_whole and not self.figure.get_supxlabel()

    def _note_under_figure(self, note: str) -> float:
        """Write the note, which wraps afresh if the figure is resized, and return its height."""
        # Matplotlib's wrapping looks for mathematics whatever parse_math says.
        text = with_short_words(
            note, 0.9 * self.figure.bbox.width / self.figure.dpi, "small"
        ).replace("$", r"\$")
        label = self.figure.supxlabel(text, x=0.012, ha="left", wrap=True, parse_math=True, **_NOTE)
        label.set_usetex(False)
        return label.get_window_extent().height / self.figure.dpi + 0.1

    def _note_under_axes(self, note: str) -> None:
        """Write the note under the lowest axes, after any from a plot that is there already."""
        axis = min(self._distinct, key=lambda axis: (axis.bbox.y0, axis.bbox.x0))
        earlier = [text for text in axis.texts if text.get_gid() == "note"]
        before = "".join(text.get_text() + "\n" for text in earlier)
        notes = "".join((before or self.figure.get_supxlabel()).split()).split("Added:")
        if notes[-1] == "".join(note.split()):
            return
        if self._erased_title:
            before = wrapped(self._erased_title, self.inches(axis)[0], "small") + "\n" + before
        for text in earlier:
            text.remove()
        note = wrapped(
            ("Added: " if self._was_drawn_on else "") + note, self.inches(axis)[0], "small"
        )
        anchor = {"xycoords": ("axes fraction", axis.xaxis.label), "textcoords": "offset points"}
        axis.annotate(
            before + note, (0, 0), (0, -5), va="top", annotation_clip=False, **anchor, **_NOTE
        ).set(**PLAIN)


def _given_axes(count: int, given: Any, may_share: bool) -> list[Any]:
    from matplotlib.axes import Axes

    axes = list(np.ravel(given))
    if not axes or not all(isinstance(axis, Axes) for axis in axes):
        raise InputError(f"ax must be Matplotlib axes or a figure, not {given!r:.60}.")
    axes = axes * count if may_share and len(axes) == 1 else axes
    if len(axes) < count:
        advice = "Give one for each, or one for all." if may_share else "Give one for each."
        raise InputError(f"There are {count} panels to draw on {len(axes)} axes. {advice}")
    return axes[:count]


def key_above(axis: Any, **options: Any) -> None:
    """Put a legend of a few short labels in a row above the data, where it can hide none."""
    count = len(axis.get_legend_handles_labels()[1])
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0, "ncols": count}
    spacing = {"columnspacing": 0.9, "handletextpad": 0.4, "handlelength": 1.5, "borderpad": 0.1}
    axis.legend(frameon=False, fontsize="small", **place, **spacing, **options)
    if title := axis.get_title():
        axis.set_title(title, fontsize=axis.title.get_fontsize(), pad=17)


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
