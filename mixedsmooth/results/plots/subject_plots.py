"""A panel for each of some subjects: its observations, its own curve and the population's."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, suggest
from mixedsmooth.inference.scales import Scale
from mixedsmooth.options import require_column_name, require_number
from mixedsmooth.quiet import keeping_filters
from mixedsmooth.results.new_data import NewData, fitted_means
from mixedsmooth.results.plots.lettering import PLAIN, listed, shown, wrapped
from mixedsmooth.results.plots.panels import Panels, on_axis, thinned
from mixedsmooth.results.plots.scale_names import about_convergence, response_of
from mixedsmooth.results.plots.styles import BLUE, VERMILION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SUBJECTS = 48
_POINTS = 60  # along a subject's curve


def plot_subjects(fit: Estimate, subjects: Any, time: str | None, ax: Any) -> "Figure":
    """Draw the subjects that are named, or so many at random, against the column `time`."""
    model, levels = fit.model, _subjects_of(fit)
    assert levels.labels is not None
    time, codes = _time_of(fit, levels, time), _chosen(levels, subjects)
    x, name, categories = _positions(fit, time)
    visits = [np.flatnonzero(levels.codes == code) for code in codes]
    visits = [rows[np.argsort(x[rows], kind="stable")] for rows in visits]
    changing = _changing_columns(fit, time, visits)
    curves = None if changing or categories else _smooth_curves(fit, time, visits)
    is_smooth = curves is not None
    if curves is None:
        means = [fitted_means(fit, conditional) for conditional in (True, False)]
        curves = [(x[rows], means[0][rows], means[1][rows]) for rows in visits]

    columns = len(codes) if len(codes) <= 4 else 3 if len(codes) in (5, 6, 9) else 4
    columns = 6 if len(codes) > 24 else columns
    size = (1.65, 1.35) if len(codes) > 2 else (2.8, 2.2)
    panels = Panels([levels] * len(codes), ax, size=size, columns=columns)
    for place, axis in enumerate(panels.axes):
        rows, (along, predicted, population) = visits[place], curves[place]
        lone = {"marker": "_", "markersize": 12} if along.min() == along.max() else {}
        axis.plot(along, predicted, color=BLUE, linewidth=1.6, label="subject", **lone)
        axis.plot(along, population, "--", color=VERMILION, lw=1.2, label="population", **lone)
        dots = {"s": 12 if len(rows) < 50 else 4, "color": "black", "linewidths": 0, "zorder": 3}
        axis.scatter(x[rows], model.outcome[rows], label="observed", **dots)
        is_lowest, is_first = panels.is_lowest(axis), panels.is_leftmost(axis)
        if not panels.has_new_axes:  # the user's need not share their scales
            is_lowest = is_first = True
        axis.tick_params(labelbottom=is_lowest, labelleft=is_first)
        panels.label(axis, name if is_lowest else "", _response_label(fit) if is_first else "")
        title = f"{levels.name} = {shown(levels.labels[codes[place]])}"
        axis.set_title(wrapped(title, panels.inches(axis)[0], "small"), fontsize="small", **PLAIN)
    if categories:
        _name_occasions(panels, categories)
    if panels.has_new_axes:
        corner = panels.axes[panels.columns - 1]
        panels.legend(corner, *corner.get_legend_handles_labels())
    is_sample = not np.iterable(subjects) and len(codes) < len(levels)
    is_choosy = levels.sizes[codes].min() > 1 and levels.sizes.min() == 1
    among = " from those with several rows" if is_choosy else ""
    return panels.finish(
        [
            about_convergence(fit),
            f"{len(codes)} of the {len(levels):,} levels of {levels.name}, taken at random{among}."
            if is_sample
            else "",
            *_about_lines(fit, is_smooth, changing),
        ]
    )


def _about_lines(fit: Estimate, is_smooth: bool, changing: list[str]) -> Iterator[str]:
    family = fit.model.family
    mean = "expected category" if family.has_categories else "mean"
    yield (
        f"Solid: the {mean} with all the predicted random effects. Dashed: with the same "
        "covariates and the random effects at zero"
        + ("." if family.link.name == "identity" else ", which is not the average over subjects.")
    )
    if not is_smooth:
        cause = f", since {listed(changing)} can differ between them" if changing else ""
        yield f"The lines join the predictions at the observed rows{cause}."
    if fit.model.specification.covariance.correlates_rows():
        yield "The correlated errors are not predicted."


def _response_label(fit: Estimate) -> str:
    model = fit.model
    is_proportion = model.family.has_trials and model.weights is not None
    return ("proportion, " if is_proportion else "") + response_of(fit)


def _subjects_of(fit: Estimate) -> Groups:
    """Return the finest grouping of a random term that has repeated rows; if crossed, the first."""
    finest = None
    for levels in (term.levels for term in fit.model.random):
        if levels.sizes.max() > 1 and (finest is None or levels.is_within(finest)):
            finest = levels
    if finest is None:
        raise InputError(
            "plot_subjects needs a random term whose levels have several rows, such as (1 | id): "
            "without one, no subject has a prediction of its own. For the observed paths, use "
            "plot(trajectories=True)."
        )
    return finest


def _chosen(levels: Groups, subjects: Any) -> Ints:
    """Return the codes of the subjects in a list of ids, or of so many with several rows."""
    assert levels.labels is not None
    if not np.iterable(subjects):
        wanted = f"a count from 1 to {_MOST_SUBJECTS}, or a list of ids such as [{subjects!r}]"
        require_number("subjects", subjects, lambda n: n in range(1, _MOST_SUBJECTS + 1), wanted)
        repeated = np.flatnonzero(levels.sizes > 1)
        pool = repeated if len(repeated) >= subjects else np.arange(len(levels))
        return thinned(pool, int(subjects))
    ids = [subjects] if isinstance(subjects, str) else list(subjects)
    if not 0 < len(ids) <= _MOST_SUBJECTS:
        raise InputError(f"subjects must list 1 to {_MOST_SUBJECTS} ids, and has {len(ids):,}.")
    by_text = {shown(label): code for code, label in enumerate(levels.labels)}
    for text in (text for text in map(shown, ids) if text not in by_text):
        raise InputError(f"The fit has no {levels.name} = {text!r}. {suggest(text, by_text)}")
    return np.array([by_text[text] for text in dict.fromkeys(map(shown, ids))])


def _time_of(fit: Estimate, levels: Groups, given: str | None) -> str:
    """Return the column along the x axis: by default the first that changes within a subject."""
    model, table = fit.model, fit.model.table
    usual = [*model.slope_columns]
    usual += [name for smooth in model.smooths for name in smooth.variable.columns]
    usual += model.specification.covariance.positions()
    others = [name for name in model.mean_columns if name not in model.offset_columns]
    if given is not None:
        require_column_name("time", given)
        if given not in (known := [*usual, *model.mean_columns]):
            raise InputError(
                f"time must be a covariate of the model, not {given!r}. {suggest(given, known)}"
            )
        if table[given].hasnans:
            raise InputError(f"time must be known in every row, and {given!r} is not.")
        return given

    def changes(name: str) -> bool:
        return not (table[name].hasnans or levels.is_within(Groups.of(table, [name])))

    candidates = [*filter(changes, usual)][:1] or [*filter(changes, others)]
    if not candidates:
        raise InputError(
            f"No covariate changes within a level of {levels.name!r}, so a subject has no curve. "
            "Use plot_random_effects()."
        )
    if candidates[1:]:
        raise InputError(f"{listed(candidates)} each change within a subject. Name one in time=.")
    return candidates[0]


def _positions(fit: Estimate, time: str) -> tuple[pd.Index, str, list[str]]:
    """Return each row's place along the axis, its label, and the names of any occasions."""
    table = fit.model.table
    if table.is_labels(time) or table[time].dtype.kind == "b":
        occasions = Groups.of(table, [time])
        return pd.Index(occasions.codes), time, occasions.names()
    return *on_axis(pd.Index(table[time], name=time)), []


def _name_occasions(panels: Panels, names: list[str]) -> None:
    from mixedsmooth.results.plots.ticks import name_ticks

    for axis in panels.axes:
        axis.set_xlim(-0.5, len(names) - 0.5)
        needed = name_ticks(axis, np.arange(len(names)), names, panels.inches(axis)[0])
    panels.size[0] = max(panels.size[0], needed)


def _columns(fit: Estimate) -> list[str]:
    model = fit.model
    return [*dict.fromkeys([*model.mean_columns, *model.slope_columns, *model.level_columns])]


def _changing_columns(fit: Estimate, time: str, visits: list[Ints]) -> list[str]:
    """Name the other columns of the prediction that change within one of those subjects."""
    table = fit.model.table
    return [
        name
        for name in _columns(fit)
        if name != time and any(table[name].iloc[rows].nunique(dropna=False) > 1 for rows in visits)
    ]


def _smooth_curves(
    fit: Estimate, time: str, visits: list[Ints]
) -> list[tuple[pd.Index, Floats, Floats]] | None:
    """Return each subject's times, its means and the population's, from first visit to last.

    Return None if the model has no mean between the visits, as when time is a factor.
    """
    table = fit.model.table
    t, clock = table.numbers(time, "the time"), table.clocks[time]
    grids = [np.union1d(t[rows], np.linspace(t[rows[0]], t[rows[-1]], _POINTS)) for rows in visits]
    sizes, grid = [*map(len, grids)], np.concatenate(grids)
    first_rows = np.repeat([rows[0] for rows in visits], sizes)
    times = (clock.display(grid) if clock else pd.Index(grid)).rename(time)
    columns = {name: table[name].array[first_rows] for name in _columns(fit)}
    frame, scale = pd.DataFrame(columns | {time: times}), Scale(fit, "response")
    try:
        with keeping_filters():
            means = [NewData(fit, frame, given, scale).mean().to_numpy() for given in (True, False)]
    except InputError:
        return None
    x, runs = on_axis(times)[0], np.split(np.arange(len(grid)), np.cumsum(sizes)[:-1])
    return [(x[run], means[0][run], means[1][run]) for run in runs]
