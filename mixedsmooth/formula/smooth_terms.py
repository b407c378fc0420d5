"""The smooth terms of a formula, their options, and the basis that each asks for."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.syntax import single_column
from mixedsmooth.options import require_choice, require_number
from mixedsmooth.smoothers import knots as placement
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.bspline import EvenBSplines
from mixedsmooth.smoothers.cyclic import CyclicSpline, phases
from mixedsmooth.smoothers.spline import SmoothingSpline
from mixedsmooth.smoothers.tensor import TensorSpline


@dataclass(frozen=True, eq=False)
class SmoothTerm(ABC):
    """`variable` and `by` are the text of a column or expression."""

    name: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]] = ("variable",)
    variable: str
    by: str | None = dataclasses.field(default=None, kw_only=True)

    @property
    def variables(self) -> list[str]:
        return [getattr(self, argument) for argument in self.arguments]

    @property
    def label(self) -> str:
        by = "" if self.by is None else f", by={single_column(self.by) or self.by}"
        return f"{self.name}({', '.join(single_column(v) or v for v in self.variables)}{by})"

    def fold(self, t: Floats, start: float) -> Floats:
        """Values of t that the curve cannot tell apart, made equal."""
        return t

    @abstractmethod
    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        """The first basis for one curve, whose t has the sorted `distinct` values."""

    def is_refined(self, distinct: Floats) -> bool:
        """Whether the fit is to choose how many knots the curve needs."""
        return False

    def has_given_knots(self) -> bool:
        return False

    def _require_whole(self, option: str, value: object, low: int, high: int) -> int:
        require_number(
            f"{option} of {self.label}",
            value,
            lambda number: low <= number <= high and number == int(number),
            f"a whole number from {low} to {high:,}",
        )
        return int(value)  # type: ignore[call-overload]


@dataclass(frozen=True, eq=False)
class Spline(SmoothTerm):
    name = "s"
    order: int = 2
    knots: Any = "auto"
    lam: float | None = None
    edf: float | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", self._require_whole("order", self.order, 1, 3))
        if self.lam is not None and self.edf is not None:
            raise InputError(f"{self.label} has both lam and edf. Each fixes the other: give one.")
        if self.lam is not None:
            require_smoothing(f"lam of {self.label}", self.lam)
        if self.edf is not None:
            require_number(f"edf of {self.label}", self.edf, math.isfinite, "a number")
        if self.period is not None:
            wanted = "a positive number, in the units of t; dates count in days"
            require_number(f"period of {self.label}", self.period, _is_positive, wanted)
        if isinstance(self.knots, str):
            require_choice("knots", self.knots, ["auto", "all"])
        elif np.isscalar(self.knots):
            count = self._require_whole("knots", self.knots, self.order + 1, placement.MOST_KNOTS)
            object.__setattr__(self, "knots", count)
        else:
            object.__setattr__(self, "knots", self._positions())

    def _positions(self) -> Floats:
        try:
            positions = np.asarray(self.knots, dtype=float)
        except (TypeError, ValueError):
            positions = np.empty(0)
        if positions.ndim == 1 and len(positions) and np.isfinite(positions).all():
            positions = distinct_values(positions)
            if self.order < len(positions) <= placement.MOST_KNOTS:
                return positions
        raise InputError(
            f"knots of {self.label} must be 'auto', 'all', a count, or a list of "
            f"{self.order + 1} to {placement.MOST_KNOTS:,} different positions."
        )

    def fold(self, t: Floats, start: float) -> Floats:
        return t if self.period is None else phases(t, start, self.period)

    def has_given_knots(self) -> bool:
        return not isinstance(self.knots, str)

    def is_auto(self) -> bool:
        return isinstance(self.knots, str) and self.knots == "auto"

    def is_refined(self, distinct: Floats) -> bool:
        return self.is_auto() and len(distinct) > placement.EXACT_UP_TO

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        if len(distinct) <= self.order:
            lower = f", lower its order to {len(distinct) - 1}" if len(distinct) > 1 else ""
            within = " within its period" * (self.period is not None)
            raise InputError(
                f"{label} needs at least {self.order + 1} distinct values of {self.variable}"
                f"{within}, and has {len(distinct)}. Use an ordinary term{lower}, or leave it out."
            )
        if self.is_refined(distinct):
            knots = placement.by_resolution(distinct, placement.EXACT_UP_TO, self.order)
        elif isinstance(self.knots, str):
            if len(distinct) > placement.MOST_KNOTS:
                raise InputError(
                    f"{label} has {len(distinct):,} distinct values, and knots='all' takes up to "
                    f"{placement.MOST_KNOTS:,}. Use knots='auto', which adds knots until the curve "
                    "stops moving."
                )
            knots = distinct
        elif isinstance(self.knots, int):
            if self.knots > len(distinct):
                raise InputError(
                    f"{label} asks for {self.knots} knots but has {len(distinct)} distinct values. "
                    "Use fewer, or knots='all'."
                )
            knots = placement.at_quantiles(distinct, self.knots)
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


@dataclass(frozen=True, eq=False)
class Tensor(SmoothTerm):
    """`distinct` holds pairs of values."""

    name = "te"
    arguments = ("variable", "second")
    second: str
    knots: Any = "auto"

    def __post_init__(self) -> None:
        if self.variable == self.second:
            raise InputError(f"{self.label} needs two different columns. For one, use s().")
        if isinstance(self.knots, str):
            require_choice(f"knots of {self.label}", self.knots, ["auto"])
            return
        is_pair = isinstance(self.knots, list | tuple) and len(self.knots) == 2
        option, most = f"knots of {self.label}, one count or a pair,", placement.MOST_IN_A_MARGIN
        counts = self.knots if is_pair else [self.knots] * 2
        object.__setattr__(self, "knots", [self._require_whole(option, n, 3, most) for n in counts])

    def has_given_knots(self) -> bool:
        return not isinstance(self.knots, str)

    def is_refined(self, distinct: Floats) -> bool:
        return not self.has_given_knots()

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        knots = []
        for place, (name, column) in enumerate(zip(self.variables, distinct.T, strict=True)):
            values, count = distinct_values(column), 3
            count = self.knots[place] if self.has_given_knots() else count
            if len(values) < count:
                advice = "Use fewer knots" if len(values) > 2 else f"Use s() with by=C({name})"
                raise InputError(
                    f"{label} needs {count} distinct values of {name}, and has {len(values)}. "
                    f"{advice}."
                )
            knots.append(
                placement.at_quantiles(values, count)
                if self.has_given_knots()
                else placement.by_resolution(values, placement.FIRST_IN_A_MARGIN, 2)
            )
        return TensorSpline((knots[0], knots[1]))


@dataclass(frozen=True, eq=False)
class BSpline(SmoothTerm):
    name = "bspline"
    df: int | None = None
    degree: int = 3

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", self._require_whole("degree", self.degree, 0, 5))
        if self.df is not None:
            df = self._require_whole("df", self.df, max(2, self.degree + 1), 2_000)
            object.__setattr__(self, "df", df)

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        if len(distinct) < 2:
            raise InputError(f"{label} has one value of {self.variable}. Leave the term out.")
        # The nudge keeps an exact fifth power, such as 243, from rounding down.
        df = self.df or max(int(2 * clusters**0.2 + 1e-9), self.degree + 1)
        return EvenBSplines(distinct[0], distinct[-1], df, self.degree)


def _is_positive(value: float) -> bool:
    return 0 < value < math.inf


def require_smoothing(option: str, value: object) -> None:
    wanted = "a positive number (bspline() gives an unpenalised curve)"
    require_number(option, value, lambda lam: lam > 0, wanted)
