"""Ticks whose labels keep clear of each other, at whatever size the axes are drawn."""

from typing import Any

import numpy as np
from matplotlib import dates, ticker

from mixedsmooth.results.plots.lettering import height_of_line, width_of, wrapped

_GAP = 0.09  # inches between neighbouring labels
# By the days between ticks. Each label is a whole date, so none depends on its neighbours.
_DATE_FORMATS = {
    365.0: "%Y",
    30.0: "%b\n%Y",
    1.0: "%d %b\n%Y",
    1 / 24: "%H:%M\n%d %b\n%Y",
    1 / 1_440: "%H:%M\n%d %b\n%Y",
    1 / 86_400: "%H:%M:%S\n%d %b %Y",
    1 / 86_400e6: "%H:%M:%S.%f\n%d %b %Y",
}


def _spacing(axis: Any, ticks: Any) -> float:
    """Return the distance, in the data's units, that the labels of those ticks need."""
    size = axis.get_major_ticks(1)[0].label1.get_fontsize()
    labels = axis.get_major_formatter().format_ticks(ticks)
    box = axis.axes.bbox
    if axis is axis.axes.xaxis:
        needed, length = max(width_of(label, size) for label in labels), box.width
    else:
        lines = max(label.count("\n") + 1 for label in labels)
        needed, length = lines * height_of_line(size), box.height
    return (needed + _GAP) * axis.figure.dpi / max(length, 1) * np.ptp(axis.get_view_interval())


class SpacedNumbers(ticker.AutoLocator):
    """Matplotlib's usual ticks, or every second or third if their labels are too wide."""

    def __call__(self) -> Any:
        ticks = np.asarray(super().__call__())
        if len(ticks) < 3:
            return ticks
        step = ticks[1] - ticks[0]
        stride = np.ceil(_spacing(self.axis, ticks) / step)
        return ticks[np.rint(ticks / step) % max(stride, 1) == 0]


class SpacedDates(dates.AutoDateLocator):
    """Round dates, less any whose label would touch the one before."""

    def __call__(self) -> Any:
        ticks = np.asarray(super().__call__())
        if len(ticks) < 2:
            return ticks
        spacing, kept = _spacing(self.axis, ticks), [ticks[0]]
        for tick in ticks[1:]:
            if tick - kept[-1] >= spacing:
                kept.append(tick)
        return kept


def space_ticks(axis: Any) -> None:
    """Give an x or y axis such ticks, unless it has some that were chosen for it."""
    locator, formatter = axis.get_major_locator(), axis.get_major_formatter()
    is_usual = isinstance(formatter, dates.AutoDateFormatter | dates.ConciseDateFormatter)
    if isinstance(locator, dates.AutoDateLocator) and is_usual:
        spaced = SpacedDates(locator.tz, minticks=3, maxticks=8)
        formatter = dates.AutoDateFormatter(spaced, locator.tz)
        between = "\n" if axis is axis.axes.xaxis else " "
        formatter.scaled = {
            days: form.replace("\n", between) for days, form in _DATE_FORMATS.items()
        }
        axis.set_major_locator(spaced)
        axis.set_major_formatter(formatter)
    elif type(locator) is ticker.AutoLocator:
        axis.set_major_locator(SpacedNumbers())
        if isinstance(formatter, ticker.ScalarFormatter):
            formatter.set_useOffset(False)  # 2020 is not "+2e3" and 20


def name_ticks(axis: Any, places: Any, names: list[str], inches: float) -> float:
    """Label some places along the x axis, and return the width that the axes need for that.

    The names are level if they fit side by side in so many `inches`, and otherwise upright.
    """
    span = np.ptp(axis.get_xlim())
    share = np.diff(places).min() / span if len(places) > 1 else 1.0
    words = [word for name in names for word in name.split()] or [""]
    room = inches * share - _GAP
    if max(map(width_of, words)) <= room:
        level = [wrapped(name, room) for name in names]
        if max(name.count("\n") for name in level) < 4:
            axis.set_xticks(places, level, parse_math=False)
            return inches
    upright = [wrapped(name, 2.2, "small") for name in names]
    axis.set_xticks(places, upright, rotation=90, fontsize="small", parse_math=False)
    lines = max(name.count("\n") + 1 for name in upright)
    return max(inches, (lines * height_of_line("small") + 0.03) / share)


class SpacedRatios(ticker.Locator):
    """Round ratios along a logarithmic x axis, outwards from one, as many as have room."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = np.sort(axis.get_view_interval())
        decades = np.log10(high / low)
        if decades < 0.8:
            ticks = np.asarray(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
        else:
            powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
            ticks = np.outer(powers, [1, 2, 5] if decades < 2.5 else [1]).ravel()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if len(ticks) < 2:
            return ticks
        spacing, kept = _spacing(axis, ticks) / (high - low) * decades, list[float]()
        for tick in ticks[np.argsort(np.abs(np.log(ticks)))]:
            if all(abs(np.log10(tick / other)) >= spacing for other in kept):
                kept.append(tick)
        return sorted(kept)


def use_ratio_axis(axes: Any) -> None:
    """Make the x axis logarithmic, with ticks that read 0.5, 1 and 2."""
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(SpacedRatios())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(ticker.NullLocator())
