"""Pictures that check a fit: its residuals, its covariance, its clusters and its smoothness."""

import textwrap
from collections.abc import Mapping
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
from mixedsmooth.results.correlation_plots import Positions, draw_variogram, positions_of
from mixedsmooth.results.new_data import fitted_means
from mixedsmooth.results.panels import GUIDE, axes_for, finish, legend, thinned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFITS = 5  # of the most influential clusters, which are those that a picture or a report names
_CRITERIA = {
    "reml": "REML deviance, less the fit's",
    "ml": "deviance, less the fit's",
    "gcv": "GCV",
    "cv": "CV, leaving out clusters",
    "ebbs": "squared error by EBBS",
    "plugin": "squared error by the plug-in rule",
}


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
    axes = axes_for("rnvi", ax)
    _against_fitted(axes[0], means, scores, kind)
    _normal(axes[1], scores, kind)
    _variogram(axes[2], fit, residuals, positions)
    _influence(axes[3], influence)
    titles = ["Residuals", "Normal plot", "Variogram", "Influence"]
    if not model.family.has_normal_residuals and kind != "quantile residual":
        titles[1] += " (this model does not assume it)"
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title, fontsize="medium", loc="left")
    return axes[0].figure


def _scores(residuals: Residuals | None, y: Floats, means: Floats) -> tuple[Floats, str]:
    """Return residuals that are as near to standard normal as the model allows, and their name."""
    if residuals is None:
        return normal_scores(*binary_chances(y, means)), "quantile residual"
    if chances := residuals.chances():
        return normal_scores(*chances), "quantile residual"
    return residuals.pearson, "standardised residual"


def _absent(axis: Any, why: str) -> None:
    axis.set_axis_off()
    text = textwrap.fill(f"None, because {why}.", 40)
    axis.text(0.5, 0.5, text, ha="center", color="0.4", transform=axis.transAxes, parse_math=False)


def _dots(axis: Any, x: Floats, y: Floats, alpha: float) -> None:
    """Scatter the points, or if there are many a sample that keeps the extremes."""
    order = np.argsort(y)
    rows = np.union1d(thinned(order), np.append(order[:200], order[-200:]))
    axis.scatter(x[rows], y[rows], s=7, alpha=alpha, linewidths=0, rasterized=len(rows) > 2_000)


def _against_fitted(axis: Any, means: Floats, scores: Floats, kind: str) -> None:
    _dots(axis, means, scores, float(np.clip(20 / np.sqrt(len(means)), 0.2, 0.7)))
    count = int(np.clip(len(means) // 40, 2, 20))
    bins = np.searchsorted(np.quantile(means, np.arange(1, count) / count), means)
    trend = pd.DataFrame({"x": means, "y": scores}).groupby(bins).mean()
    axis.plot(trend["x"], trend["y"], color="C1")
    axis.axhline(0, **GUIDE)
    finish(axis, "fitted value", kind)


def _normal(axis: Any, scores: Floats, kind: str) -> None:
    expected = special.ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    _dots(axis, expected, np.sort(scores), 1.0)
    axis.axline((0, 0), slope=1, **GUIDE)
    finish(axis, "normal quantile", kind)


def _variogram(axis: Any, fit: Estimate, residuals: Residuals | None, at: Positions) -> None:
    if residuals is None:
        return _absent(axis, str(fit.why_not("variogram")))
    if (subjects := subjects_of(fit)) is None:
        return _absent(axis, "no cluster has two rows")
    if not np.isfinite(residuals.deviations).all():
        return _absent(axis, "the fitted distribution has no variance")
    return draw_variogram(axis, fit, residuals, subjects, at)


def _influence(axis: Any, table: pd.DataFrame | str) -> None:
    if isinstance(table, str):
        return _absent(axis, table)
    known = table.dropna(subset="cooks_distance")
    x, y = known["leverage"].to_numpy(), known["cooks_distance"].to_numpy()
    _dots(axis, x, y, 0.8)
    for row in np.argsort(-y)[:3]:
        style = {"textcoords": "offset points", "fontsize": "small", "parse_math": False}
        name = str(known.index[row])
        name = name if len(name) <= 20 else f"{name[:6]}…{name[-12:]}"
        offset, align = (-3, "right") if 2 * x[row] > x.min() + x.max() else (3, "left")
        axis.annotate(name, (x[row], y[row]), (offset, 2), ha=align, **style)
    axis.margins(0.1)
    missing = f" ({len(table) - len(known)} cannot be left out)" if len(known) < len(table) else ""
    xlabel = f"leverage of each {table.index.name or 'cluster'}{missing}"
    return finish(axis, xlabel, "Cook's distance")


def plot_criteria(paths: Mapping[str, pd.Series], used: Mapping[str, float], ax: Any) -> "Figure":
    """Draw each term's criterion against its smoothing parameter, and mark the value `used`."""
    axes = axes_for(list(paths), ax)
    for axis, (label, path) in zip(axes, paths.items(), strict=True):
        shown = path[np.isfinite(path) & np.isfinite(path.index)]
        symbol = "h" if path.index.name == "h" else "λ"
        axis.semilogx(shown.index, shown.to_numpy(), marker=".")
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
        legend(axis)
        finish(axis, f"{symbol} of {label}", _CRITERIA[str(path.name)])
    return axes[0].figure
