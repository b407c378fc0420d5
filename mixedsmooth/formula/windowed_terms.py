"""The terms that have a bandwidth: the two kernels, and piecewise polynomials."""

import math
from dataclasses import dataclass

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.smooth_terms import SmoothTerm, Spline
from mixedsmooth.options import require_choice, require_flag, require_number
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.kernels import KERNELS
from mixedsmooth.smoothers.nodes import Nodes
from mixedsmooth.smoothers.piecewise import Piecewise

MOST_PIECEWISE_COLUMNS = 2_000
MOST_JOINT_CURVES = 20


def require_bandwidth(option: str, value: object) -> None:
    require_number(option, value, lambda h: 0 < h < math.inf, "a positive number")


@dataclass(frozen=True, eq=False)
class Windowed(SmoothTerm):
    h: float | None = None
    degree: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", self._require_whole("degree", self.degree, 0, 3))
        if self.h is not None:
            require_bandwidth(f"h of {self.label}", self.h)
        if self.by is not None and not isinstance(self, Local):
            raise InputError(
                f"{self.name}() takes no by. Use s({self.variable}, by={self.by}), or the same "
                "with local() or bspline()."
            )

    def stand_in(self, distinct: Floats) -> Spline:
        """The spline that takes its place in a pilot fit."""
        return Spline(self.variable, order=min(2, len(distinct) - 1))

    def _require_values(self, label: str, distinct: Floats) -> None:
        if len(distinct) < (least := max(2, self.degree + 1)):
            raise InputError(
                f"{label} needs at least {least} distinct values of {self.variable}, and has "
                f"{len(distinct)}. Lower its degree, or use an ordinary term."
            )

    def _require_flag(self, option: str) -> None:
        require_flag(f"{option} of {self.label}", getattr(self, option))


@dataclass(frozen=True, eq=False)
class PiecewiseTerm(Windowed):
    name = "piecewise"

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        self._require_values(label, distinct)
        basis = Piecewise(distinct, self.h or distinct[-1] - distinct[0], self.degree)
        if basis.size >= MOST_PIECEWISE_COLUMNS:
            raise InputError(
                f"{label} would have {basis.size + 1:,} coefficients; the limit is "
                f"{MOST_PIECEWISE_COLUMNS:,}. Use a larger h, in the units of {self.variable}."
            )
        return basis


@dataclass(frozen=True, eq=False)
class KernelTerm(Windowed):
    kernel: str = "epanechnikov"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kernel", self.kernel, list(KERNELS))
        if KERNELS[self.kernel].is_signed and self.degree:
            raise InputError(
                f"The {self.kernel} kernel has a second moment of zero, so {self.label} needs "
                "degree=0 with it."
            )

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        self._require_values(label, distinct)
        return Nodes(distinct[[0, -1]], distinct[[0, -1]], self.degree)  # until h is known

    def undersmooths(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class Sur(KernelTerm):
    name = "sur"
    ties: bool = True
    algorithm: str = "profile"
    undersmooth: bool | None = None
    iterate: bool = False
    one_step: bool | float = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("algorithm", self.algorithm, ["profile", "backfit"])
        for option in ["ties", "iterate"] + ["undersmooth"] * (self.undersmooth is not None):
            self._require_flag(option)
        if not isinstance(self.one_step, bool):
            require_bandwidth(f"one_step of {self.label}, unless True or False,", self.one_step)

    def undersmooths(self) -> bool:
        if self.undersmooth is None:
            return self.algorithm == "backfit" and self.h is None
        return self.undersmooth


@dataclass(frozen=True, eq=False)
class Local(KernelTerm):
    name = "local"
    weighting: str = "independence"
    undersmooth: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("weighting", self.weighting, ["independence", "symmetric", "asymmetric"])
        self._require_flag("undersmooth")
        if KERNELS[self.kernel].is_signed and self.weighting == "symmetric":
            raise InputError(
                f"The {self.kernel} kernel takes negative values, which have no square root for "
                "symmetric weighting. Use 'independence' or 'asymmetric'."
            )

    def undersmooths(self) -> bool:
        return self.undersmooth
