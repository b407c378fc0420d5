"""Curves and their differences as frames, with a band."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, enumerate_few
from mixedsmooth.inference import bands
from mixedsmooth.inference.fit_warnings import about_points
from mixedsmooth.inference.points import Difference, Fitted, Reader, Refined
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.kernels.second_stage import SecondStage, refined_with
from mixedsmooth.model.curves import Curve, Smooth
from mixedsmooth.options import require_choice, require_flag, require_number
from mixedsmooth.results import lookup
from mixedsmooth.results.bootstrap import Bootstrap
from mixedsmooth.smoothers.windowed import require_bandwidth


def interval(estimate: pd.Series, variance: pd.Series, critical: float) -> pd.DataFrame:
    """Return the estimates with their standard errors, and limits `critical` of those away."""
    centre, se = estimate.to_numpy(), np.sqrt(variance.to_numpy())
    columns = {"estimate": centre, "se": se}
    columns |= {"lower": centre - critical * se, "upper": centre + critical * se}
    return pd.DataFrame(columns, index=estimate.index)


class CurveTables:
    """A fit's curves as tables. It keeps the second-stage fits that `refine` makes."""

    def __init__(
        self, fit: Estimate, uncertainty: Uncertainty, bootstrap: Bootstrap | None
    ) -> None:
        self._fit, self._uncertainty, self._bootstrap = fit, uncertainty, bootstrap
        self._stages: dict[tuple[Curve, ...], SecondStage] = {}

    def pair(self, term: Any, reference: Any) -> list[Curve]:
        """Return the two curves that the user named, if their difference has a meaning."""
        first, second = (lookup.find_group(self._fit, name) for name in (term, reference))
        if first is second:
            raise InputError(f"Both curves are {first.label}. Name two different ones.")
        both = f"{first.label} and {second.label}"
        if first.term.variables != second.term.variables:
            raise InputError(f"{both} are not functions of the same thing.")
        if _kind(first) != _kind(second):
            raise InputError(
                f"{both} are not two groups' curves or two coefficients. "
                "A numeric by gives a difference already."
            )
        return [first, second]

    def table(
        self,
        curves: list[Curve],
        at: Any,
        derivative: int,
        level: float,
        band: str,
        centered: bool,
        refine: bool | float,
    ) -> pd.DataFrame:
        """Return one curve, or the first of two less the second, as `Result.curve` does."""
        require_choice("band", band, ["pointwise", "simultaneous"])
        require_flag("centered", centered)
        if not isinstance(refine, bool | np.bool_):
            require_bandwidth("refine, unless True or False,", refine)
        kind = self._uncertainty.kind
        if refine or (band != "pointwise" and kind != "model"):
            what = "refine" if refine else f"A simultaneous band with {kind} errors"
            self._fit.model.backend.require_rows(what, "Leave it out")
        lookup.require_level(self._fit, curves, centered or bool(derivative))
        if self._bootstrap and not derivative and not refine:
            return self._bootstrap._table(curves, at, level, band, centered)
        critical, (t, index) = self._uncertainty.critical_value(level), lookup.points(curves, at)
        if len(curves) == 2 and not centered and not derivative:
            self._check_main_effect(curves[0].smooth)
        readers = [self._reader(curve, derivative, centered, refine) for curve in curves]
        reader = readers[0] if len(readers) == 1 else Difference(*readers)
        for curve in () if refine else curves:
            for message in about_points(self._fit, curve, t):
                warnings.warn(message, stacklevel=3)
        values, variances = bands.values_and_variances(reader, t, self._uncertainty)
        if band == "simultaneous":
            critical = bands.simultaneous_critical_value(reader, t, self._uncertainty, level)
        table = interval(pd.Series(values, index), pd.Series(variances, index), critical)
        if used := [part.h for part in readers if isinstance(part, Refined)]:
            table.attrs["bandwidth"] = used[0] if len(used) == 1 else tuple(used)
        return table

    def _check_main_effect(self, smooth: Smooth) -> None:
        """Check that the curves and the main effect hold the whole difference between groups."""
        if smooth.levels is None:
            return
        fixed, factor = self._fit.design.fixed, smooth.levels.name
        main = fixed.terms.main_effects()[factor]
        if not fixed.is_kept[fixed.terms.slices[main]].all():
            raise InputError(
                f"The main effect of {factor} was dropped as aliased, so another term holds part "
                "of the difference. Leave that term out, or use centered=True."
            )
        others = [term for term in fixed.terms.reading(factor) if term != main]
        smooths = {curve.smooth.label for curve in fixed.curves if factor in curve.smooth.columns}
        others += smooths - {smooth.label}
        if others:
            message = (
                f"This difference leaves out {enumerate_few(sorted(others))}, so it holds where "
                "those are zero. Centre their covariates, or compare two calls of predict()."
            )
            warnings.warn(message, MixedSmoothWarning, stacklevel=4)

    def _reader(self, curve: Curve, order: int, centered: bool, refine: bool | float) -> Reader:
        """Return what evaluates the derivative of that `order`, of the fitted or refined curve."""
        stage = None
        if refine:
            together = refined_with(self._fit, curve)
            if together not in self._stages:
                self._stages[together] = SecondStage(self._fit, together)
            stage = self._stages[together]
        degree = stage.degree if stage else curve.first_basis.degree
        wanted = f"a whole number from 0 to {degree}, the degree of {curve.label}"
        wanted = "0 for a surface" if curve.variables[1:] else wanted
        require_number("derivative", order, lambda value: value in range(degree + 1), wanted)
        if stage is None:
            return Fitted(self._fit, curve, int(order), centered)
        h = stage.bandwidth if isinstance(refine, bool | np.bool_) else float(refine)
        return Refined(stage, curve, int(order), centered, h)


def _kind(curve: Curve) -> tuple[bool, bool]:
    """Return what tells a plain curve, a varying coefficient and a group's curve apart."""
    return curve.smooth.by is None, curve.level is None
