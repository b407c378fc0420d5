"""Curves and their differences as frames, with a band."""

import warnings
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.inference import bands
from mixedsmooth.inference.choice import reference_of_higher_degree
from mixedsmooth.inference.fit_warnings import about_points, require_whole_difference
from mixedsmooth.inference.points import Difference, Fitted, Reader, Refined, departs_from_efficient
from mixedsmooth.inference.reference import Reference, critical_values
from mixedsmooth.inference.smoothing_error import SMOOTHING_ERROR, smoothing_error_root
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.kernels.second_stage import SecondStage, refined_with
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.model.curves import Curve
from mixedsmooth.options import require_choice, require_flag, require_number, require_share
from mixedsmooth.quiet import ignoring
from mixedsmooth.results import lookup
from mixedsmooth.results.bootstrap import Bootstrap
from mixedsmooth.smoothers.windowed import require_bandwidth


def interval(estimate: pd.Series, variance: pd.Series, critical: Floats) -> pd.DataFrame:
    """Return the estimates with their standard errors, and limits `critical` of those away."""
    centre, se = estimate.to_numpy(), np.sqrt(variance.to_numpy())
    columns = {"estimate": centre, "se": se}
    columns |= {"lower": centre - critical * se, "upper": centre + critical * se}
    return pd.DataFrame(columns, index=estimate.index)


@dataclass(frozen=True)
class CurveOptions:
    """The options of `Result.curve`, once checked."""

    level: float
    band: str
    centered: bool
    refine: bool | float
    smoothing_error: bool
    bias_correction: bool
    derivative: int = 0

    def __post_init__(self) -> None:
        require_choice("band", self.band, ["pointwise", "simultaneous"])
        for name in ("centered", "smoothing_error", "bias_correction"):
            require_flag(name, getattr(self, name))
        if not isinstance(self.refine, bool | np.bool_):
            require_bandwidth("refine, unless True or False,", self.refine)
        require_share("level", self.level, 0.95)


class CurveTables:
    """A fit's curves as tables, with the reference that `df` asked for.

    It keeps the second-stage fits that `refine` makes, and a kernel's fit of one degree higher.
    """

    def __init__(
        self, fit: Estimate, reference: Reference, df: str, bootstrap: Bootstrap | None
    ) -> None:
        self._fit, self._reference, self._df, self._bootstrap = fit, reference, df, bootstrap
        self._stages: dict[tuple[Curve, ...], SecondStage] = {}
        self._is_efficient: dict[SecondStage, bool] = {}

    @cached_property
    def _higher(self) -> "CurveTables | str":
        """The tables of a kernel's fit of one degree higher, or the reason that there are none."""
        with one_thread():
            higher = reference_of_higher_degree(
                self._fit, self._reference.uncertainty.kind, self._df
            )
        return CurveTables(*higher, self._df, None) if isinstance(higher, tuple) else str(higher)

    @cached_property
    def _widened(self) -> Uncertainty:
        root = self._fit.recalled(SMOOTHING_ERROR, partial(smoothing_error_root, self._fit))
        return self._reference.uncertainty.widened(root)

    def pair(self, term: Any, reference: Any) -> list[Curve]:
        """Return the two curves that the user named, if their difference has a meaning."""
        first, second = lookup.find_groups(self._fit, (term, reference))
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

    def table(self, curves: list[Curve], at: Any, options: CurveOptions) -> pd.DataFrame:
        """Return one curve, or the first of two less the second, as `Result.curve` does.

        A kernel's limits are those of its fit of one degree higher, which has less bias and
        allows for the variance of removing it (Calonico, Cattaneo and Farrell 2018, JASA).
        """
        has_kernel = any(map(self._fit.is_kernel, curves)) and not options.refine
        if self._bootstrap or not (has_kernel and options.bias_correction):
            return self._table(curves, at, options)
        if isinstance(self._higher, str):
            message = (
                f"The band of {curves[0].label} allows nothing for bias, because {self._higher}. "
                "bias_correction=False asks for that band."
            )
            warnings.warn(message, MixedSmoothWarning, stacklevel=3)
            return self._table(curves, at, options)
        table = self._table(curves, at, replace(options, band="pointwise"))
        with ignoring(MixedSmoothWarning):  # which the first table gave
            limits = self._higher._table(curves, at, options)
        return table.assign(lower=limits["lower"].to_numpy(), upper=limits["upper"].to_numpy())

    def _table(self, curves: list[Curve], at: Any, options: CurveOptions) -> pd.DataFrame:
        level, band, centered, refine, smoothing_error, _, derivative = astuple(options)
        if smoothing_error and (refine or self._bootstrap):
            raise InputError(
                "smoothing_error is for a fitted spline's band, not for refine or a bootstrap."
            )
        if refine and curves[0].meet is not None:
            raise InputError("refine cannot keep the curves meeting. Leave out refine, or meet.")
        uncertainty = self._widened if smoothing_error else self._reference.uncertainty
        kind = uncertainty.kind
        if refine or (band != "pointwise" and kind != "model"):
            what = "refine" if refine else f"A simultaneous band with {kind} errors"
            self._fit.model.backend.require_rows(what, "Leave it out")
        lookup.require_level(self._fit, curves, centered or bool(derivative))
        if self._bootstrap and not derivative and not refine:
            return self._bootstrap._table(curves, at, level, band, centered)
        t, index = lookup.points(curves, at)
        if len(curves) == 2 and not centered and not derivative:
            require_whole_difference(self._fit, curves[0], "centered=True")
        readers = [self._reader(curve, derivative, centered, refine) for curve in curves]
        reader = readers[0] if len(readers) == 1 else Difference(*readers)
        for curve in () if refine else curves:
            for message in about_points(self._fit, curve, t):
                warnings.warn(message, stacklevel=4)
        values, variances, df = bands.along_curve(reader, t, uncertainty, self._reference)
        critical = critical_values(level, df)
        if band == "simultaneous":
            critical[:] = bands.simultaneous_critical_value(reader, t, uncertainty, level, df)
        table = interval(pd.Series(values, index), pd.Series(variances, index), critical)
        if refined := [part for part in readers if isinstance(part, Refined)]:
            used = [part.h for part in refined]
            table.attrs["bandwidth"] = used[0] if len(used) == 1 else tuple(used)
            table.attrs["efficient"] = any(part.is_efficient for part in refined)
        return table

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
        if not isinstance(refine, bool | np.bool_):
            return Refined(stage, curve, int(order), centered, float(refine))
        if stage not in self._is_efficient:
            self._is_efficient[stage] = departs_from_efficient(stage)
        return Refined(
            stage, curve, int(order), centered, stage.bandwidth, self._is_efficient[stage]
        )


def _kind(curve: Curve) -> tuple[bool, bool]:
    """Return what tells a plain curve, a varying coefficient and a group's curve apart."""
    return curve.smooth.by is None, curve.level is None
