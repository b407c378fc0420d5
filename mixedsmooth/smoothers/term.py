"""The protocol that a smooth term of a formula follows."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from mixedsmooth.arrays import Floats
from mixedsmooth.data.column_names import single_column
from mixedsmooth.exceptions import InputError
from mixedsmooth.options import require_number
from mixedsmooth.smoothers.basis import Basis


class _CommonOptions:
    """Options that any term can be asked for. A term accepts one by declaring it as a field."""

    lam: float | None = None
    edf: float | None = None
    h: float | None = None
    period: float | None = None
    meet: float | None = None
    refining_degree: int | None = None  # of the local polynomial for refine=, if it has a say


@dataclass(frozen=True, eq=False)
class SmoothTerm(_CommonOptions, ABC):
    """A smooth term as the formula writes it. Its dataclass fields are its options there.

    Attributes
    ----------
    name : what the formula calls it
    arguments : the fields that are given by position, each the text of a column or expression
    selectors : the values of `select` that can choose its smoothness
    pools_levels : whether each level of a factor `by` has its basis `centred_over` all their data
    """

    name: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]] = ("variable",)
    selectors: ClassVar[tuple[str, ...]] = ("reml", "ml", "gcv", "cv")
    has_bandwidth: ClassVar[bool] = False
    takes_by: ClassVar[bool] = True
    pools_levels: ClassVar[bool] = False
    variable: str
    by: str | None = dataclasses.field(default=None, kw_only=True)

    @property
    def variables(self) -> list[str]:
        """The text of each column or expression that the curve is a function of."""
        return [getattr(self, argument) for argument in self.arguments]

    @property
    def label(self) -> str:
        """The term's name in results and messages, such as `s(t, by=arm)`."""
        by = "" if self.by is None else f", by={single_column(self.by) or self.by}"
        return f"{self.name}({', '.join(single_column(v) or v for v in self.variables)}{by})"

    def fold(self, t: Floats, start: float) -> Floats:
        """Return `t`, with any values that the curve cannot tell apart made equal."""
        return t

    @abstractmethod
    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        """Return the first basis for one curve, whose t has the sorted `distinct` values."""

    def is_refined(self, distinct: Floats) -> bool:
        """Say whether the fit may replace the basis by a `finer` one."""
        return not self.has_given_knots()

    def has_given_knots(self) -> bool:
        """Say whether the user gave the knots, by their number or their positions."""
        return False

    def has_every_knot(self) -> bool:
        """Say whether the user asked for a knot at every value, however many there are."""
        return False

    def stand_in(self, distinct: Floats) -> "SmoothTerm | None":
        """Return the spline that takes this term's place in a pilot fit, if it needs one."""
        return None

    def with_room_for(self, size: int) -> "SmoothTerm":
        """Return the term for a surface with about `size` functions, whatever its data."""
        return self

    def holding(self, smoothness: float) -> "SmoothTerm":
        """Return the term for a value of `smoothing=`, which may decide its columns."""
        return self

    def describe(self, basis: Basis) -> str:
        """Return a few words for the summary, given the basis that the fit ended with."""
        return basis.describe()

    def require_selector(self, select: str) -> None:
        """Refuse one of its `selectors` that its options rule out."""
        return

    def _check_smoothness(self) -> None:
        """Refuse a `lam` or an `edf` that is no valid number, or both together."""
        if self.lam is not None and self.edf is not None:
            raise InputError(f"{self.label} has both lam and edf. Each fixes the other: give one.")
        if self.lam is not None:
            require_smoothing(f"lam of {self.label}", self.lam)
        if self.edf is not None:
            require_number(f"edf of {self.label}", self.edf, math.isfinite, "a number")

    def _require_whole(self, option: str, value: object, low: int, high: int) -> int:
        option = f"{option} of {self.label}"
        wanted = f"a whole number from {low} to {high:,}"
        require_number(option, value, lambda n: low <= n <= high and n == int(n), wanted)
        return int(value)  # type: ignore[call-overload]

    def _make_whole(self, option: str, low: int, high: int) -> None:
        """Check that an option is a whole number in that range, and store it as an `int`."""
        value = self._require_whole(option, getattr(self, option), low, high)
        object.__setattr__(self, option, value)


def is_positive(value: float) -> bool:
    """Say whether `value` is positive and finite."""
    return 0 < value < math.inf


def require_smoothing(option: str, value: object) -> None:
    """Refuse a λ that is not a positive number. It may be infinite."""
    wanted = "a positive number (bspline() gives an unpenalised curve)"
    require_number(option, value, lambda lam: lam > 0, wanted)
