"""The predicted random effects in order, with intervals from their conditional variances."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.precision import Precision
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, suggest
from mixedsmooth.inference.prediction import random_effects
from mixedsmooth.inference.reference import critical_values
from mixedsmooth.linalg import blocks
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.linalg.window import on_pattern
from mixedsmooth.results.plots.lettering import (
    PLAIN,
    height_of_line,
    listed,
    percent,
    shown,
    wrapped,
)
from mixedsmooth.results.plots.panels import Panels
from mixedsmooth.results.plots.scale_names import about_convergence, scale_of
from mixedsmooth.results.plots.styles import BLUE, GUIDE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 40  # levels; past this the axis gives their ranks
_NAME_WIDTH = 1.8  # inches


def conditional_variances(fit: Estimate) -> list[Floats]:
    """Return Var(b | y) for each random term, as (levels, effects), given all the parameters.

    That is the diagonal of (Z'R⁻¹Z + G⁻¹)⁻¹, which is lme4's condVar. It is found for effects that
    are standard normal, so G may be singular. Under a link, R⁻¹ holds the working weights.
    """
    marginal, parameters = fit.residual_covariance, fit.parameters
    terms = [*marginal.each_term(parameters)]
    roots = [
        sparse.kron(sparse.eye_array(len(term.levels)), term.transform @ term.triangle.root(values))
        for term, values in terms
    ]
    to_effects = sparse.csr_array(sparse.block_diag(roots, "csr"))
    errors = Precision(Layout(marginal, fold=False), parameters)
    pattern, factor = errors.factor_effects(marginal.loadings(parameters), to_effects)
    rows = np.arange(to_effects.shape[0], dtype=np.int32)[:, None]
    variances = blocks.project(to_effects, rows, on_pattern(pattern, factor.inverse)).ravel()
    by_term = np.split(variances, np.cumsum([root.shape[0] for root in roots])[:-1])
    return [part.reshape(len(t.levels), -1) for part, (t, _) in zip(by_term, terms, strict=True)]


def plot_random_effects(fit: Estimate, grouping: str | None, level: float, ax: Any) -> "Figure":
    """Draw a panel for each effect of each grouping, or of the one that is named."""
    terms, critical = fit.model.random, critical_values(level, np.inf)
    if not terms:
        raise InputError("The model has no random effects. Add a term such as (1 | id).")
    groupings = [*dict.fromkeys(term.levels.name for term in terms)]
    if grouping is not None and (not isinstance(grouping, str) or grouping not in groupings):
        raise InputError(f"No random term is by {grouping!r:.60}. {suggest(grouping, groupings)}")
    with one_thread():
        predicted = zip(terms, random_effects(fit), conditional_variances(fit), strict=True)
    tables, curves = {}, []
    for term, effects, variances in predicted:
        if grouping not in (None, term.levels.name):
            continue
        if term.curve:  # its components have no meaning one by one
            curves.append(term.written)
            continue
        for name, values, variance in zip(term.names, effects.T, variances.T, strict=True):
            columns = {"effect": values, "margin": critical * np.sqrt(np.maximum(variance, 0))}
            table = pd.DataFrame(columns, term.levels.labels)
            tables[term.levels.name, name] = table.sort_values("effect", kind="stable")
    if not tables:
        raise InputError(f"{listed(curves)} has curves alone. Draw them with plot_subjects().")
    names = {
        key: [wrapped(shown(label), _NAME_WIDTH, "small") for label in table.index]
        for key, table in tables.items()
        if len(table) <= _MOST_NAMED
    }
    height = max([2.6, *map(_height_for, names.values())])
    panels = Panels([*tables], ax, size=(2.7 if len(tables) > 1 else 3.6, height))
    for axis, (key, table) in zip(panels.axes, tables.items(), strict=True):
        is_named = key in names and _height_for(names[key]) <= 1.25 * panels.inches(axis)[1]
        _draw(axis, table, names[key] if is_named else None)
        title = key[1] + (" (its variance is zero)" if not table["margin"].any() else "")
        side = key[0] if is_named else f"rank among {len(table):,} levels of {key[0]}"
        panels.label(axis, "predicted random effect", side, title)
    return panels.finish(
        [
            about_convergence(fit),
            f"Effects are on the scale of {scale_of(fit)}, and each panel is sorted.",
            f"{percent(level)} intervals from the conditional variances, which take the "
            "coefficients and the variance components as known.",
            f"Not drawn: the curves of {listed(curves)}." if curves else "",
        ]
    )


def _height_for(names: list[str]) -> float:
    lines = max(name.count("\n") + 1 for name in names)
    return (len(names) + 1) * (lines + 0.1) * height_of_line("small")


def _draw(axis: Any, table: pd.DataFrame, names: list[str] | None) -> None:
    count, (effects, margins) = len(table), table.to_numpy().T
    ranks, is_dense = np.arange(1, count + 1), count > 2_000
    size = float(np.clip(150 / count, 1.5, 4.5))
    axis.plot(effects, ranks, "o", color=BLUE, markersize=size, mew=0, rasterized=is_dense)
    style = {"color": BLUE if names else "0.6", "linewidth": np.clip(120 / count, 0.15, 1.2)}
    axis.hlines(ranks, effects - margins, effects + margins, zorder=1, rasterized=is_dense, **style)
    axis.axvline(0, **GUIDE)
    if names:
        axis.set_yticks(ranks, names, fontsize="small", **PLAIN)
        axis.set_ylim(0, count + 1)
