"""Starting values and bounds of some working parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats


@dataclass(frozen=True)
class Box:
    """The starting values and bounds of some working parameters. Adding two boxes joins them."""

    start: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, start: Floats | Sequence[float], lower: float, upper: float) -> "Box":
        """Give every parameter the same bounds, and move the starting values inside them."""
        start = np.clip(np.asarray(start, dtype=float), lower, upper)
        return cls(start, np.full_like(start, lower), np.full_like(start, upper))

    @classmethod
    def empty(cls) -> "Box":
        """Return the box with no parameters."""
        return cls.of([], 0, 0)

    def __len__(self) -> int:
        return len(self.start)

    def __add__(self, other: "Box") -> "Box":
        lower, upper = np.append(self.lower, other.lower), np.append(self.upper, other.upper)
        return Box(np.append(self.start, other.start), lower, upper)
