"""Pictures of the residuals' correlation, with that of the fitted model drawn over it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.data.frames import as_frame
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, suggest
from mixedsmooth.inference.residuals import Residuals, require_residuals, residuals_of
from mixedsmooth.inference.variogram import autocorrelations, subjects_of, variogram
from mixedsmooth.options import column_names
from mixedsmooth.results.plots.panels import Panels, key_above
from mixedsmooth.results.plots.scale_names import about_convergence
from mixedsmooth.results.plots.styles import BLUE, GUIDE, VERMILION

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Positions(NamedTuple):
    """Where each row lies: at a time, or at a row of coordinates. `label` names their distances."""

    values: Floats
    label: str | None


def positions_of(fit: Estimate, subjects: Groups, option: str, given: Any, data: Any) -> Positions:
    """Return the columns `given` for that `option`, from the model or else from `data`.

    By default they are the covariance's, or the first curve's that change within a subject.
    """
    table = fit.model.table
    if given is None:
        if data is not None:
            raise InputError(f"data is for a column that the model lacks. Name it in {option}=.")
        for names in _usual_columns(fit):
            positions = _read(table, names)
            values = positions.values
            is_known = not np.isnan(values).any()  # an expression may have filled its gaps
            if is_known and np.any(values != values[subjects.first_rows][subjects.codes]):
                return positions
        return Positions(np.zeros(len(table)), None)
    names = column_names(option, given)
    if data is not None:
        table = _fitted_rows(table, as_frame(data), names)
    for name in names:
        if name not in table.names:
            raise InputError(
                f"{option} must be a column of the model. {suggest(name, table.names)} For any "
                "other, give data= to plot_variogram() or plot_autocorrelation()."
            )
        if table[name].hasnans:
            raise InputError(f"{option} must be known in every row, and {name!r} is not.")
        if name not in fit.model.specification.covariance.positions():
            table.numbers(name, "a time or a coordinate")  # which refuses labels
    return _read(table, names)


def _usual_columns(fit: Estimate) -> Iterator[tuple[str, ...]]:
    model = fit.model
    if names := model.specification.covariance.positions():
        yield names
    others = []
    for curve in model.fixed.curves:
        if curve.first_basis.is_isotropic and all(v.column for v in curve.variables):
            others.append(tuple(str(variable.column) for variable in curve.variables))
        others += [(name,) for name in curve.smooth.variable.columns]
    others += [(name,) for name in model.slope_columns]
    yield from (names for names in others if not any(map(model.table.is_labels, names)))


def _fitted_rows(fitted: Table, frame: pd.DataFrame, names: tuple[str, ...]) -> Table:
    """Return some columns of the frame that was fitted, at the rows that the fit used."""
    if len(frame) != len(fitted.used) or not frame.index[fitted.used].equals(fitted.index):
        raise InputError("data must be the data that were fitted, with the rows in the same order.")
    table = Table(frame, names, exclude=~fitted.used)
    if len(table) < len(fitted):
        raise InputError(f"{' and '.join(table.missing_counts)} must be known in every fitted row.")
    return table


def _read(table: Table, names: tuple[str, ...]) -> Positions:
    """Return some columns as numbers. Occasions that have labels count by their order."""
    if table.is_labels(names[0]):
        return Positions(1.0 * Groups.of(table, names).codes, f"lag in {names[0]}")
    values = np.column_stack([table.numbers(name, "a time or a coordinate") for name in names])
    if names[1:]:
        return Positions(values, f"distance in {', '.join(names)}")
    return Positions(
        values[:, 0], f"lag in {names[0]}{' (days)' if table.clocks[names[0]] else ''}"
    )


def _prepared(
    fit: Estimate, option: str, given: Any, data: Any
) -> tuple[Residuals, Groups, Positions]:
    """Return what either picture needs. Rows that no cluster joins are taken as one series."""
    fit.require("response", "residuals to plot")
    if reason := fit.why_not("variogram"):
        raise InputError(f"There is no correlation to draw, because {reason}.")
    require_residuals(fit)
    residuals = residuals_of(fit)
    if not np.isfinite(residuals.deviations).all():
        raise InputError("The fitted distribution has no variance, and so no correlation to draw.")
    subjects = subjects_of(fit) or Groups.single(len(fit.model.outcome))
    positions = positions_of(fit, subjects, option, given, data)
    if positions.label is None:
        raise InputError(f"No column of the model plainly orders the rows. Give {option}=.")
    return residuals, subjects, positions


def plot_variogram(fit: Estimate, coordinates: Any, data: Any, ax: Any) -> "Figure":
    """Draw the variogram on a panel of its own."""
    prepared = _prepared(fit, "coordinates", coordinates, data)
    panels = Panels("v", ax)
    draw_variogram(panels, panels.axes[0], fit, *prepared)
    return panels.finish([*_about_residuals(fit), "Larger dots have more pairs."])


def draw_variogram(
    panels: Panels,
    axis: Any,
    fit: Estimate,
    residuals: Residuals,
    subjects: Groups,
    positions: Positions,
) -> None:
    """Draw the residuals' variogram as dots, and the model's as a line."""
    table = variogram(residuals, subjects, positions.values)
    sizes = 12 + 30 * table["pairs"] / table["pairs"].max()
    axis.scatter(table["lag"], table["observed"], s=sizes, color=BLUE, label="observed", zorder=3)
    marker = {"marker": "_", "markersize": 30} if len(table) == 1 else {}
    if not fit.why_not("fitted variogram"):
        axis.plot(table["lag"], table["fitted"], color=VERMILION, label="fitted", **marker)
    # Where the range has no bound the sill is far above the data, and would flatten them.
    top = np.nanmax(table[["observed", "fitted"]])
    if top > 0.1:
        axis.axhline(1, label="uncorrelated", **GUIDE)
    axis.set_ylim(0, 1.15 * (max(1.0, top) if top > 0.1 else top or 1.0))
    key_above(axis)
    if positions.label is None:
        axis.set_xticks([])
    panels.label(axis, _along(positions, subjects), "half squared difference")


def plot_autocorrelation(fit: Estimate, time: Any, data: Any, ax: Any) -> "Figure":
    """Draw the residuals' autocorrelations as stems, and the model's as a line."""
    residuals, subjects, positions = _prepared(fit, "time", time, data)
    table, panels = autocorrelations(residuals, subjects, positions.values), Panels("a", ax)
    (axis,) = panels.axes
    lags, chance = table["lag"], 2 / np.sqrt(table["pairs"])
    axis.fill_between(lags, -chance, chance, color="0.88", linewidth=0, label="±2/√pairs")
    axis.vlines(lags, 0, table["observed"], color=BLUE, linewidth=1)
    axis.scatter(lags, table["observed"], s=18, color=BLUE, label="observed", zorder=3)
    if not fit.why_not("fitted variogram"):
        axis.plot(lags, table["fitted"], color=VERMILION, marker="x", markersize=4, label="fitted")
    axis.axhline(0, **GUIDE)
    key_above(axis)
    panels.label(axis, _along(positions, subjects), "autocorrelation")
    if np.all(lags == np.rint(lags)):
        axis.xaxis.get_major_locator().set_params(integer=True)
    band = "The grey band is about what independent rows would give."
    return panels.finish([*_about_residuals(fit), band])


def _about_residuals(fit: Estimate) -> list[str]:
    effects = ", so they include the random effects" if fit.model.random else ""
    return [
        about_convergence(fit),
        f"Residuals are standardised, and taken from the population mean{effects}.",
    ]


def _along(positions: Positions, subjects: Groups) -> str:
    return (positions.label or "all pairs") + (f" within {subjects.name}" if subjects.name else "")
