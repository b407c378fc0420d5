"""The terms sur() and local()."""

from dataclasses import dataclass

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.functions import KERNELS
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.options import require_choice
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.windowed import Windowed, require_bandwidth

MOST_JOINT_CURVES = 20


@dataclass(frozen=True, eq=False)
class KernelTerm(Windowed):
    selectors = ("gcv", "cv", "ebbs", "plugin")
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

    def require_selector(self, select: str) -> None:
        if select == "plugin" and self.by:
            raise InputError("select='plugin' is for one curve with no by. Use 'ebbs' or 'cv'.")
        if select == "plugin" and (self.degree > 1 or KERNELS[self.kernel].is_signed):
            raise InputError(
                f"select='plugin' needs a bias of order h², which {self.label} does not have with "
                f"degree={self.degree} and the {self.kernel} kernel. Use 'ebbs' or 'cv'."
            )

    def describe(self, basis: Basis) -> str:
        parts = [
            self.kernel,
            f"degree {self.degree}",
            "undersmoothed" if self.undersmooths() else "",
        ]
        return ", ".join(filter(None, [*parts, basis.describe()]))


@SMOOTHS.add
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


@SMOOTHS.add
@dataclass(frozen=True, eq=False)
class Local(KernelTerm):
    name, takes_by = "local", True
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
