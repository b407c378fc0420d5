"""The base of the terms that have a bandwidth."""

from dataclasses import dataclass
from typing import ClassVar

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.options import require_flag, require_number
from mixedsmooth.smoothers.spline_term import Spline
from mixedsmooth.smoothers.term import SmoothTerm, is_positive


def require_bandwidth(option: str, value: object) -> None:
    """Refuse a bandwidth that is not a positive, finite number."""
    require_number(option, value, is_positive, "a positive number")


@dataclass(frozen=True, eq=False)
class Windowed(SmoothTerm):
    """A term whose smoothness is set by a bandwidth `h`."""

    selectors: ClassVar[tuple[str, ...]] = ("gcv", "cv")
    has_bandwidth = True
    takes_by: ClassVar[bool] = False
    h: float | None = None
    degree: int = 1

    def __post_init__(self) -> None:
        self._make_whole("degree", 0, 3)
        if self.h is not None:
            require_bandwidth(f"h of {self.label}", self.h)
        if self.by is not None and not self.takes_by:
            raise InputError(
                f"{self.name}() takes no by. Use s({self.variable}, by={self.by}), or the same "
                "with sur(), local() or bspline()."
            )

    def stand_in(self, distinct: Floats) -> SmoothTerm | None:
        return Spline(self.variable, order=min(2, len(distinct) - 1))

    def _require_values(self, label: str, distinct: Floats) -> None:
        if len(distinct) < (least := max(2, self.degree + 1)):
            raise InputError(
                f"{label} needs at least {least} distinct values of {self.variable}, and has "
                f"{len(distinct)}. Lower its degree, or use an ordinary term."
            )

    def _require_flag(self, option: str) -> None:
        require_flag(f"{option} of {self.label}", getattr(self, option))
