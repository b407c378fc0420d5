"""The data behind a curve: its partial residuals, and some subjects' own paths."""

from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.curves import Curve
from mixedsmooth.inference.variogram import subjects_of
from mixedsmooth.options import require_flag, require_number
from mixedsmooth.results.panels import position, thinned

_SUBJECTS = 30


class Overlays:
    """The options are those of `Result.plot`."""

    def __init__(
        self, fit: Estimate, curves: list[Curve], centered: bool, dots: bool, paths: bool | int
    ) -> None:
        require_flag("residuals", dots)
        if not isinstance(paths, bool | np.bool_):
            wanted = "True, False or a number of subjects"
            require_number("trajectories", paths, lambda n: n >= 0 and n % 1 == 0, wanted)
        self._fit, self._centered, self._dots, model = fit, centered, dots, fit.problem.model
        self._count = _SUBJECTS * int(paths) if isinstance(paths, bool | np.bool_) else int(paths)
        if not dots and not paths:
            return
        option = "residuals" if dots else "trajectories"
        if model.criterion or not any(map(_has_own_rows, curves)):
            raise InputError(
                f"{option} are not for a surface, a varying coefficient, matched sets or a "
                "criterion of your own. Leave that out."
            )
        self._subjects = subjects_of(model)
        if paths and self._subjects is None:
            raise InputError("trajectories need subjects with several rows. Fit with cluster=.")
        self._residuals = fit.map.residuals
        self._effects = fit.predictor(True) - fit.predictor(False)
        if model.family:  # a rare event's working residual would dwarf the curve
            weights = 1 / fit.map.covariance.diagonal
            self._residuals = self._residuals * np.sqrt(weights / weights.mean())

    def _values(self, curve: Curve, t: Floats) -> Floats:
        design = self._fit.design
        own = design.to_curve(curve, self._centered) @ self._fit.coefficients
        return design.curve_functions(curve, t, 0) @ own

    def draw(self, axis: Any, curve: Curve, colour: Any) -> None:
        if not (self._dots or self._count) or not _has_own_rows(curve):
            return
        rows = np.flatnonzero(curve.multiplier)
        if self._dots:
            shown = thinned(rows)
            x, y = curve.t[shown], self._values(curve, curve.t[shown]) + self._residuals[shown]
            alpha = float(np.clip(20 / np.sqrt(len(shown)), 0.15, 0.6))
            style = {"s": 6, "color": colour, "alpha": alpha, "linewidths": 0, "zorder": 0.5}
            axis.scatter(position(curve, x)[0], y, rasterized=len(shown) > 2_000, **style)
        if not self._count or self._subjects is None:
            return
        codes = self._subjects.codes[rows]
        for code in thinned(np.flatnonzero(np.bincount(codes) > 1), self._count):
            own = rows[codes == code]
            own = own[np.argsort(curve.t[own], kind="stable")]
            t, departures = curve.t[own], self._residuals[own]
            if self._fit.problem.model.random:
                t = np.union1d(t, np.linspace(t[0], t[-1], 50))
                departures = np.interp(t, curve.t[own], self._effects[own])
            y = self._values(curve, t) + departures
            axis.plot(position(curve, t)[0], y, color=colour, alpha=0.4, linewidth=0.6, zorder=0.8)


def _has_own_rows(curve: Curve) -> bool:
    """Whether the curve is on the scale of the linear predictor at its rows."""
    return not curve.is_surface and (curve.smooth.by is None or curve.level is not None)
