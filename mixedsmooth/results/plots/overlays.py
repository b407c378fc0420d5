"""The data behind a curve: its partial residuals, and some subjects' own paths."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.links import Identity
from mixedsmooth.inference.prediction import random_effects
from mixedsmooth.inference.variogram import subjects_of
from mixedsmooth.model.curves import Curve
from mixedsmooth.options import require_flag, require_number
from mixedsmooth.results import lookup
from mixedsmooth.results.plots.panels import MOST_DOTS, position, thinned
from mixedsmooth.results.plots.styles import line_style, point_style

_SUBJECTS = 30


class Overlays:
    """What `Result.plot` adds to a curve. `dots` is its `residuals`, `paths` its `trajectories`."""

    def __init__(
        self, fit: Estimate, curves: list[Curve], centered: bool, dots: bool, paths: bool | int
    ) -> None:
        require_flag("residuals", dots)
        if isinstance(paths, bool | np.bool_):
            paths = _SUBJECTS if paths else 0
        wanted = "True, False or a number of subjects"
        require_number("trajectories", paths, lambda n: n >= 0 and n % 1 == 0, wanted)
        self._fit, self._centered, self._dots, self._count = fit, centered, dots, int(paths)
        if not dots and not paths:
            return
        option = "residuals" if dots else "trajectories"
        fit.model.backend.require_rows(f"plot({option}=True)")
        fit.require("overlays", option)
        if not any(map(_is_on_row_scale, curves)):
            raise InputError(
                f"{option} are not for a surface or a varying coefficient. Leave that out."
            )
        self._subjects = subjects_of(fit)
        if paths and self._subjects is None:
            raise InputError("trajectories need subjects with several rows. Fit with cluster=.")

    def sentences(self, curves: list[Curve]) -> list[str]:
        """Say what the dots and the thin lines beside those curves are."""
        sentences, drawn = [], [*filter(_is_on_row_scale, curves)]
        if self._dots:
            is_working = any(map(self._has_working_residuals, drawn))
            kind = "working residuals, scaled by their precision" if is_working else "residuals"
            is_sample = any(np.count_nonzero(curve.multiplier) > MOST_DOTS for curve in drawn)
            sentences.append(f"Dots are {'a sample of the ' if is_sample else ''}partial {kind}.")
        if self._count and self._subjects is not None:
            which = f"up to {self._count:,} levels of {self._subjects.name or 'the cluster'}"
            sentences.append(
                f"Thin lines add the predicted random effects of {which}."
                if self._fit.model.random
                else f"Thin lines join the partial residuals of {which}."
            )
        return sentences

    def _has_working_residuals(self, curve: Curve) -> bool:
        return bool(curve.smooth.place) or self._fit.model.family.link != Identity()

    def _function(self, curve: Curve) -> Callable[[Floats], Floats]:
        design = self._fit.design
        coefficients = design.to_curve(curve, self._centered) @ self._fit.coefficients
        return lambda t: design.curve_functions(curve, t, 0) @ coefficients

    def _residuals(self, curve: Curve) -> Floats:
        return _of_predictor(curve, self._fit.map.residuals)

    def draw(self, axis: Any, curve: Curve, table: pd.DataFrame, group: int) -> None:
        """Add the residuals and trajectories to `axis`, for the `table` drawn as that `group`."""
        thin = line_style(group, 1, len(table)) | {"alpha": 0.4, "linewidth": 0.6, "zorder": 0.8}
        if not _is_on_row_scale(curve):
            return
        if self._dots:
            rows, residuals = thinned(np.flatnonzero(curve.multiplier)), self._residuals(curve)
            # A rare event's would dwarf the curve.
            if self._has_working_residuals(curve):
                weights = _of_predictor(curve, 1 / self._fit.map.covariance.diagonal)
                residuals = residuals * np.sqrt(weights / weights.mean())
            x, y = curve.t[rows], self._function(curve)(curve.t[rows]) + residuals[rows]
            alpha = float(np.clip(20 / np.sqrt(len(rows)), 0.15, 0.6))
            style = {"s": 6, "alpha": alpha, "linewidths": 0, "zorder": 0.5}
            style |= {name: point_style(group)[name] for name in ("color", "marker")}
            axis.scatter(position(curve, x)[0], y, rasterized=len(rows) > 2_000, **style)
        for t, y in self._paths(curve, table) if self._count and not curve.smooth.place else ():
            axis.plot(position(curve, t)[0], y, **thin)

    def _paths(self, curve: Curve, table: pd.DataFrame) -> Iterator[tuple[Floats, Floats]]:
        assert self._subjects is not None
        rows = np.flatnonzero(curve.multiplier)
        codes, (along, held) = self._subjects.codes[rows], self._effects(curve, self._subjects)
        fitted = self._function(curve)
        drawn: Callable[[Floats], Any] = fitted
        if "bandwidth" in table.attrs:  # it was refined
            drawn = partial(np.interp, xp=lookup.points([curve], None)[0], fp=table["estimate"])
        for code in thinned(np.flatnonzero(np.bincount(codes) > 1), self._count):
            visits = rows[codes == code]
            visits = visits[np.argsort(curve.t[visits], kind="stable")]
            t = curve.t[visits]
            if self._fit.model.random:
                fine = np.union1d(t, np.linspace(t[0], t[-1], 50))
                yield fine, drawn(fine) + np.interp(fine, t, along[visits]) + held[visits].mean()
            else:
                yield t, fitted(t) + self._residuals(curve)[visits]

    def _effects(self, curve: Curve, subjects: Groups) -> Floats:
        """Split each row's random effects into a function of the curve's t, and the rest."""
        variable, parts = curve.smooth.variable, np.zeros((2, len(curve.t)))
        terms = self._fit.model.random
        for term, effects in zip(terms, random_effects(self._fit), strict=True):
            is_in_t = {*term.terms.columns} <= {*variable.columns}
            is_along = np.array([is_in_t or name == variable.name for name in term.names])
            is_along &= subjects.is_within(term.levels)
            is_along &= bool(term.curve) or not curve.term.period  # a slope does not repeat
            each = term.matrix * effects[term.levels.codes]
            parts += [each @ is_along, each @ ~is_along]
        return parts


def _of_predictor(curve: Curve, values: Floats) -> Floats:
    """Return those of the working model's values by row that are for a curve's linear predictor."""
    return values.reshape(-1, len(curve.t))[curve.smooth.place]


def _is_on_row_scale(curve: Curve) -> bool:
    """Return whether the curve is on the scale of the linear predictor at its rows."""
    return len(curve.variables) == 1 and (curve.smooth.by is None or curve.level is not None)
