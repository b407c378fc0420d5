"""The term s(): a smoothing spline, which may be cyclic."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.exceptions import InputError
from mixedsmooth.options import require_choice, require_number
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.cyclic import CyclicSpline, phases
from mixedsmooth.smoothers.knots import (
    KNOT_AT_EACH_UP_TO,
    MOST_KNOTS,
    at_quantiles,
    by_resolution,
    first_count,
)
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.smoothers.term import SmoothTerm, is_positive, require_smoothing


@dataclass(frozen=True, eq=False)
class Spline(SmoothTerm):
    """The term s(): a smoothing spline that penalises the derivative of that `order`."""

    name = "s"
    order: int = 2
    knots: Any = "auto"
    lam: float | None = None
    edf: float | None = None
    period: float | None = None
    meet: float | None = None

    def __post_init__(self) -> None:
        self._make_whole("order", 1, 5)
        if self.lam is not None and self.edf is not None:
            raise InputError(f"{self.label} has both lam and edf. Each fixes the other: give one.")
        if self.lam is not None:
            require_smoothing(f"lam of {self.label}", self.lam)
        if self.edf is not None:
            require_number(f"edf of {self.label}", self.edf, math.isfinite, "a number")
        if self.period is not None:
            wanted = "a positive number, in the units of t; dates count in days"
            require_number(f"period of {self.label}", self.period, is_positive, wanted)
        if isinstance(self.knots, str):
            require_choice("knots", self.knots, ["auto", "all"])
        elif np.isscalar(self.knots):
            self._make_whole("knots", self.order + 1, MOST_KNOTS)
        else:
            object.__setattr__(self, "knots", self._positions())

    def _positions(self) -> Floats:
        """Return the knots that were given as a list, sorted and without repeats."""
        try:
            positions = np.asarray(self.knots, dtype=float)
        except (TypeError, ValueError):
            positions = np.empty(0)
        if positions.ndim == 1 and len(positions) and np.isfinite(positions).all():
            positions = distinct_values(positions)
            if self.order < len(positions) <= MOST_KNOTS:
                return positions
        raise InputError(
            f"knots of {self.label} must be 'auto', 'all', a count, or a list of "
            f"{self.order + 1} to {MOST_KNOTS:,} different positions."
        )

    def fold(self, t: Floats, start: float) -> Floats:
        return t if self.period is None else phases(t, start, self.period)

    def has_given_knots(self) -> bool:
        return not isinstance(self.knots, str)

    def has_every_knot(self) -> bool:
        return isinstance(self.knots, str) and self.knots == "all"

    def is_auto(self) -> bool:
        """Say whether the fit is to choose the knots."""
        return isinstance(self.knots, str) and self.knots == "auto"

    def is_refined(self, distinct: Floats) -> bool:
        return self.is_auto() and len(distinct) > KNOT_AT_EACH_UP_TO

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        if len(distinct) <= self.order:
            lower = f", lower its order to {len(distinct) - 1}" if len(distinct) > 1 else ""
            within = "" if self.period is None else " within its period"
            raise InputError(
                f"{label} needs at least {self.order + 1} distinct values of {self.variable}"
                f"{within}, and has {len(distinct)}. Use an ordinary term{lower}, or leave it out."
            )
        if self.is_refined(distinct):
            knots = by_resolution(distinct, first_count(len(distinct)), self.order)
        elif isinstance(self.knots, str):
            knots = distinct
        elif isinstance(self.knots, int):
            if self.knots > len(distinct):
                raise InputError(
                    f"{label} asks for {self.knots} knots but has {len(distinct)} distinct values. "
                    "Use fewer, or knots='all'."
                )
            knots = at_quantiles(distinct, self.knots)
        elif self.period is not None:
            knots = distinct_values(self.fold(self.knots, self.knots[0]))
            if len(knots) <= self.order:
                raise InputError(f"{label} needs {self.order + 1} knots that differ in its period.")
        else:
            knots = self.knots
            if knots[-1] <= distinct[0] or knots[0] >= distinct[-1]:
                raise InputError(
                    f"The knots of {label} lie outside its data, which run from {distinct[0]:g} "
                    f"to {distinct[-1]:g}. Give them in the same units; dates count in days."
                )
        if self.period is not None:
            return CyclicSpline(knots, self.order, self.period)
        return SmoothingSpline(knots, self.order)
