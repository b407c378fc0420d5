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
    """The term s(t): a smoothing spline.

    Its label is its name and columns, such as `s(time)` or `s(age, by=sex)[female]`. A season
    beside a trend in the same column shows its period too, as `s(day, period=365.25)` does.

    Parameters
    ----------
    variable : str
        The column or expression t.
    order : int, default 2
        The derivative that is penalised, from 1 to 5, where 2 gives the cubic spline. Above 3,
        knots that nearly coincide, or one value far from the rest, can cost digits. The fit then
        warns or refuses.
    knots : "auto", "all", int or list, default "auto"
        "auto" is every distinct value up to 200 of them, and beyond that as many as the curve
        needs. A count is placed at quantiles of the distinct values, and a list gives positions.
    lam : float, optional
        Fixes λ. It is positive, and `inf` gives the unpenalised polynomial.
    edf : float, optional
        Fixes the term's entry in `edf_terms`. A centred straight line has 1.
    period : float, optional
        Makes the curve cyclic, with this period in the units of t. Dates count in days, so a year
        is 365.25. The data may span any number of periods, and only the constant is unpenalised.
    meet : float, optional
        With a factor `by`, the value of t at which the levels' means coincide, as a randomised
        trial's do at baseline. It must be near the data. Each curve is then zero there and is not
        centred, and the factor has no main effect, even if the formula lists it.
    adaptive : bool, default False
        Whether λ varies along t, for a sharp feature on a gentle curve. It has eight λ, from
        `s(t)[1]` at the left, and `aic` and `compare` count them all, which is severe. It needs 12
        distinct values and no `period`. A spike of a few thousandths of the range, or a burst of
        waves that short, is often missed, as it is by a plain curve.
    shrink : bool, default False
        Whether the polynomial is penalised too, by `s(t)[polynomial]` beside `s(t)[roughness]`, so
        that the term can vanish. With `by` the constant stays free, so a coefficient can shrink to
        one that does not vary. The band is narrow where the curve has vanished, so judge the term
        by `test`. A cyclic curve, or one of order 1, can vanish without this.
    by : str, optional
        A factor gives each level its own curve and λ, and brings its main effect. A number or a
        boolean gives a varying coefficient. For groups held as codes, write `by=C(code)`.

    Notes
    -----
    A curve sums to zero over its rows, and `Intercept` carries the level. A varying coefficient is
    left uncentred, unless the formula also lists its `by` column.

    A level's curve is centred over that level's rows, where mgcv uses all the rows. So a main
    effect compares the groups at their own times. The fit warns if that shifts it by two standard
    errors, and `difference` compares them at the same times.

    `adaptive` and `shrink` can be combined. Neither takes `lam`, `edf`, more than 1,000 given
    knots, or a place in a random term.

    `(s(t) | id)` gives each level a random intercept and slope, which are correlated, and a random
    spline beyond that line. It nests, crosses and takes `||` as any random term does. Its options
    are `order`, `period` and `knots`, where "auto" is every distinct value up to 30 of them, with a
    warning if the curves need more. `var(id: s(t))` is what the spline adds to the variance of an
    average row. In `random_effects`, the columns from `s(t)[1]` on are the coefficients of its
    principal components.
    """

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
