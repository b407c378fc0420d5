"""The term s(): a smoothing spline, which may be cyclic, adaptive or shrinking."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.exceptions import InputError
from mixedsmooth.options import require_choice, require_flag, require_number
from mixedsmooth.smoothers.adaptive import FEWEST_VALUES, adaptive_spline
from mixedsmooth.smoothers.basis import Basis, PenalisedBasis
from mixedsmooth.smoothers.cyclic import CyclicSpline, phases
from mixedsmooth.smoothers.knots import (
    KNOT_AT_EACH_UP_TO,
    MOST_KNOTS,
    at_quantiles,
    by_resolution,
    first_count,
)
from mixedsmooth.smoothers.shrunk import ShrunkSpline
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.smoothers.term import SmoothTerm, is_positive

_MOST_DENSE = 1_000  # knots, for a curve whose penalties are worked out as dense matrices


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
    adaptive: bool = False
    shrink: bool = False

    def __post_init__(self) -> None:
        self._make_whole("order", 1, 5)
        self._check_smoothness()
        if self.period is not None:
            wanted = "a positive number, in the units of t; dates count in days"
            require_number(f"period of {self.label}", self.period, is_positive, wanted)
        if isinstance(self.knots, str):
            require_choice("knots", self.knots, ["auto", "all"])
        elif np.isscalar(self.knots):
            self._make_whole("knots", self.order + 1, MOST_KNOTS)
        else:
            object.__setattr__(self, "knots", self._positions())
        for option in ("adaptive", "shrink"):
            require_flag(f"{option} of {self.label}", getattr(self, option))
            if getattr(self, option) and (self.lam is not None or self.edf is not None):
                raise InputError(
                    f"With {option}=True, {self.label} has several penalties, which one lam or edf "
                    "cannot set. Leave it out, or fix each of them with smoothing=."
                )
        if self.adaptive and self.period is not None:
            raise InputError(
                f"{self.label} cannot be both adaptive and cyclic. Leave out one, or fit an "
                "adaptive curve in the time within the period."
            )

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
        return self.is_auto() and (self.adaptive or len(distinct) > KNOT_AT_EACH_UP_TO)

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        knots = self._knots(label, distinct)
        if self.period is not None:  # it has no polynomial but the constant, so nothing to shrink
            return CyclicSpline(knots, self.order, self.period)
        has_polynomial = self.shrink and self.order > 1
        if (self.adaptive or has_polynomial) and not self.is_auto() and len(knots) > _MOST_DENSE:
            raise InputError(
                f"With adaptive=True or shrink=True, {label} may have {_MOST_DENSE:,} knots, and "
                f"not {len(knots):,}. Leave out knots."
            )
        if self.adaptive and len(knots) < FEWEST_VALUES:
            what = f"distinct values of {self.variable}" if self.is_auto() else "knots"
            raise InputError(
                f"An adaptive curve needs at least {FEWEST_VALUES} {what}, and {label} has "
                f"{len(knots)}. Leave out adaptive{'' if self.is_auto() else ' or knots'}."
            )
        spline: PenalisedBasis = (
            adaptive_spline(knots, self.order, not self.is_auto())
            if self.adaptive
            else SmoothingSpline(knots, self.order)
        )
        return ShrunkSpline(spline, distinct) if has_polynomial else spline

    def _knots(self, label: str, distinct: Floats) -> Floats:
        """Return the first knots or, for an adaptive curve that chooses its own, all it may use."""
        if len(distinct) <= self.order:
            lower = f", lower its order to {len(distinct) - 1}" if len(distinct) > 1 else ""
            within = "" if self.period is None else " within its period"
            raise InputError(
                f"{label} needs at least {self.order + 1} distinct values of {self.variable}"
                f"{within}, and has {len(distinct)}. Use an ordinary term{lower}, or leave it out."
            )
        if self.is_refined(distinct) and not self.adaptive:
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
        return knots
