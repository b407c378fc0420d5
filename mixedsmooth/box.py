"""Starting values and bounds of some working parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats


@dataclass(frozen=True)
class Box:
    """Starting values and bounds of some working parameters."""

    start: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, start: Floats | Sequence[float], lower: float, upper: float) -> "Box":
        return cls(
            np.clip(np.asarray(start, dtype=float), lower, upper),
            np.full(len(start), float(lower)),
            np.full(len(start), float(upper)),
        )

    @classmethod
    def empty(cls) -> "Box":
        return cls.of([], 0, 0)

    def __len__(self) -> int:
        return len(self.start)

    def __add__(self, other: "Box") -> "Box":
        return Box(
            np.append(self.start, other.start),
            np.append(self.lower, other.lower),
            np.append(self.upper, other.upper),
        )
