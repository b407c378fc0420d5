"""How many rows have each count, beside how many the fit expects (Kleiber and Zeileis 2016)."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.residuals import MixedResiduals
from mixedsmooth.results.plots.lettering import width_of
from mixedsmooth.results.plots.panels import Panels, key_above
from mixedsmooth.results.plots.scale_names import about_convergence
from mixedsmooth.results.plots.styles import BLUE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 40
_MOST_ROWS = 4_000  # past this, evenly spaced rows in the order of η stand for the rest
_SHOWN = 0.995  # of the rows, with the rest in one last bar


def why_not_counts(fit: Estimate) -> str | None:
    """Say why a fit gives its counts no distribution to be checked against, if that is so."""
    family: Any = fit.model.family
    if not (fit.engine.is_conditional and family.is_count):
        is_gee = getattr(family, "is_count", False)
        return "a GEE gives them no distribution" if is_gee else f"this fit is {family.label}"
    return None if np.all(fit.model.rows.weights == 1) else "weights leave them no one distribution"


def frequencies(fit: Estimate) -> pd.DataFrame:
    """Return the `observed` and `expected` rows in each bin of counts, by its least count.

    The first bin holds the zeros alone, and the last has no upper end.
    """
    if reason := why_not_counts(fit):
        raise InputError(f"A rootogram is for counts, and {reason}. Use plot_diagnostics().")
    y, residuals = fit.model.outcome, MixedResiduals(fit, conditional=False)
    last = max(np.quantile(y, _SHOWN, method="higher"), 1) + 1
    width = np.ceil(last / _MOST_BARS)
    starts = np.append(0, np.arange(1, last + width, width)).astype(int)
    places = (np.arange(min(len(y), _MOST_ROWS)) + 0.5) * max(len(y) / _MOST_ROWS, 1)
    rows = np.argsort(fit.eta(conditional=False), kind="stable")[places.astype(int)]
    below = [0.0]
    for start in starts[1:]:
        chances = residuals.chances_at(np.full(len(rows), start - 1.0), rows)
        assert chances
        below.append(chances[1].mean())
    observed = np.bincount(np.searchsorted(starts, y, side="right") - 1, minlength=len(starts))
    expected = len(y) * np.maximum(np.diff(below, append=1.0), 0.0)
    return pd.DataFrame({"observed": observed, "expected": expected}, index=starts)


def plot_rootogram(fit: Estimate, ax: Any) -> "Figure":
    """Hang the root of each observed frequency from the root of the expected one."""
    table, panels = np.sqrt(frequencies(fit)), Panels("r", ax)
    (axis,), places = panels.axes, np.arange(len(table))
    observed, expected = table["observed"].to_numpy(), table["expected"].to_numpy()
    axis.use_sticky_edges = False
    axis.bar(places, observed, 0.85, expected - observed, color="0.78", label="observed")
    axis.plot(places, expected, marker="o", markersize=3, color=BLUE, label="expected")
    axis.axhline(0, color="0.3", linewidth=0.8)
    room = panels.inches(axis)[0] / (width_of(f"{table.index[-1]}+") + 0.1)  # for so many labels
    step = int(np.ceil(1.1 * len(places) / room))
    ticks = np.append(places[:-step:step], places[-1])
    names = [f"{table.index[place]}{'+' if place == places[-1] else ''}" for place in ticks]
    axis.set_xticks(ticks, names)
    key_above(axis)
    width = table.index[-1] - table.index[-2]
    bins = f" (zero, and then in bins of {width})" if width > 1 else ""
    panels.label(axis, fit.model.response_name + bins, "square root of the number of rows")
    return panels.finish(
        [
            about_convergence(fit),
            "Each bar hangs from the expected frequency, and ends below zero if the fit gives that "
            "count too seldom.",
            "The random effects are integrated out." if fit.model.random else "",
        ]
    )
