"""Pictures that check a fit: its residuals, its covariance and its clusters."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.binomial import binary_chances
from mixedsmooth.inference.residuals import (
    Residuals,
    normal_scores,
    require_residuals,
    residuals_of,
)
from mixedsmooth.inference.variogram import subjects_of
from mixedsmooth.options import require_column_name
from mixedsmooth.results.new_data import fitted_means
from mixedsmooth.results.plots.correlation_plots import Positions, draw_variogram, positions_of
from mixedsmooth.results.plots.lettering import PLAIN, height_of_line, shown, wrapped
from mixedsmooth.results.plots.panels import MOST_DOTS, Panels, thinned
from mixedsmooth.results.plots.scale_names import about_convergence
from mixedsmooth.results.plots.styles import BLUE, GUIDE, VERMILION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFITS = 5  # of the most influential clusters, which are those that a picture or a report names


def plot_diagnostics(
    fit: Estimate, influence: pd.DataFrame | str, time: str | None, ax: Any
) -> "Figure":
    """Draw the four diagnostic panels. `influence` is its table, or the reason there is none."""
    model, means = fit.model, fitted_means(fit, conditional=False)
    require_residuals(fit)
    subjects = subjects_of(fit)
    if time is not None:
        require_column_name("time", time)
    positions = positions_of(fit, subjects or model.clusters, "time", time, None)
    if time is not None and (subjects is None or fit.why_not("variogram")):
        raise InputError("time is for the variogram, and this fit has none. Leave it out.")
    residuals = None if fit.why_not("variogram") else residuals_of(fit)
    scores, kind = _scores(residuals, model.outcome, means)
    panels = Panels("rnvi", ax)
    axes = panels.axes
    _against_fitted(panels, axes[0], means, scores, kind)
    _normal(panels, axes[1], scores, kind)
    _variogram(panels, axes[2], fit, residuals, positions)
    _influence(panels, axes[3], influence)
    titles = ["Residuals", "Normal plot", "Variogram", "Influence"]
    if not model.family.has_normal_residuals and kind != "quantile residual":
        titles[1] += " (this model does not assume it)"
    for axis, title, pad in zip(axes, titles, [6, 6, 16, 16], strict=True):  # above any legend
        axis.set_title(wrapped(title, panels.inches(axis)[0]), size="medium", loc="left", pad=pad)
    return panels.finish(
        [
            about_convergence(fit),
            "Fitted values have the random effects at zero, so the residuals include those."
            if model.random
            else "",
            "Quantile residuals are randomised where the response is discrete."
            if kind == "quantile residual"
            else "",
            "The line through the residuals joins their means in bins.",
            "The dots are a sample that keeps the extremes." if len(means) > MOST_DOTS else "",
        ]
    )


def _scores(residuals: Residuals | None, y: Floats, means: Floats) -> tuple[Floats, str]:
    """Return residuals that are as near to standard normal as the model allows, and their name."""
    if residuals is None:
        return normal_scores(*binary_chances(y, means)), "quantile residual"
    if chances := residuals.chances():
        return normal_scores(*chances), "quantile residual"
    return residuals.pearson, "standardised residual"


def _absent(panels: Panels, axis: Any, why: str) -> None:
    axis.set_axis_off()
    text = wrapped(f"None, because {why}.", panels.inches(axis)[0])
    axis.text(
        0.5, 0.5, text, ha="center", color="0.4", va="center", transform=axis.transAxes, **PLAIN
    )


def _dots(axis: Any, x: Floats, y: Floats, alpha: float) -> None:
    """Scatter the points, or if there are many a sample that keeps the extremes."""
    order = np.argsort(y)
    rows = np.union1d(thinned(order), np.append(order[:200], order[-200:]))
    style = {"s": 7, "color": BLUE, "alpha": alpha, "linewidths": 0}
    axis.scatter(x[rows], y[rows], rasterized=len(rows) > 2_000, **style)


def _against_fitted(panels: Panels, axis: Any, means: Floats, scores: Floats, kind: str) -> None:
    from matplotlib.patheffects import withStroke

    halo = withStroke(linewidth=4, foreground="white")  # in grey, the line is as dark as the dots
    _dots(axis, means, scores, float(np.clip(20 / np.sqrt(len(means)), 0.2, 0.7)))
    count = int(np.clip(len(means) // 40, 2, 20))
    bins = np.searchsorted(np.quantile(means, np.arange(1, count) / count), means)
    trend = pd.DataFrame({"x": means, "y": scores}).groupby(bins).mean()
    axis.plot(trend["x"], trend["y"], color=VERMILION, linewidth=2, path_effects=[halo])
    axis.axhline(0, **GUIDE)
    panels.label(axis, "fitted value", kind)


def _normal(panels: Panels, axis: Any, scores: Floats, kind: str) -> None:
    expected = special.ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    _dots(axis, expected, np.sort(scores), 1.0)
    axis.axline((0, 0), slope=1, **GUIDE)
    panels.label(axis, "normal quantile", kind)


def _variogram(
    panels: Panels, axis: Any, fit: Estimate, residuals: Residuals | None, at: Positions
) -> None:
    if residuals is None:
        return _absent(panels, axis, str(fit.why_not("variogram")))
    if (subjects := subjects_of(fit)) is None:
        return _absent(panels, axis, "no cluster has two rows")
    if not np.isfinite(residuals.deviations).all():
        return _absent(panels, axis, "the fitted distribution has no variance")
    return draw_variogram(panels, axis, fit, residuals, subjects, at)


def _influence(panels: Panels, axis: Any, table: pd.DataFrame | str) -> None:
    if isinstance(table, str):
        return _absent(panels, axis, table)
    known = table.dropna(subset="cooks_distance")
    x, y = known["leverage"].to_numpy(), known["cooks_distance"].to_numpy()
    _dots(axis, x, y, 0.8)
    axis.margins(0.1)
    top = np.argsort(-y)[:3]
    _name_points(panels, axis, x[top], y[top], [shown(known.index[row]) for row in top])
    missing = f" ({len(table) - len(known)} cannot be left out)" if len(known) < len(table) else ""
    xlabel = f"leverage of each {table.index.name or 'cluster'}{missing}"
    return panels.label(axis, xlabel, "Cook's distance")


def _name_points(panels: Panels, axis: Any, x: Floats, y: Floats, names: list[str]) -> None:
    """Name some points from the highest down, each at least a line below the last name."""
    (left, right), (bottom, top) = axis.get_xlim(), axis.get_ylim()
    line, height = 1.2 * height_of_line("small") / panels.inches(axis)[1], np.inf
    leader = {"arrowstyle": "-", "color": "0.5", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
    for place, (name, *point) in enumerate(zip(names, x, y, strict=True)):
        across = (point[0] - left) / (right - left)
        height = min((point[1] - bottom) / (top - bottom), height - line)
        height = max(height, 0.12 + line * (len(names) - place))  # above the crowd near zero
        side = -1 if across > 0.5 else 1
        axis.annotate(
            name if len(name) <= 20 else f"{name[:6]}…{name[-12:]}",
            (point[0], point[1]),
            (across + 0.04 * side, height),
            textcoords="axes fraction",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            arrowprops=leader | {"relpos": (float(side < 0), 0.5)},
            **PLAIN,
        )
