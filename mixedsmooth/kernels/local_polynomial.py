"""The weights of a local polynomial fit, in a window that widens where the data run out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.kernels.functions import Kernel
from mixedsmooth.kernels.local_sums import Runs, scaled_offsets, standardise

_JUST = 1.01
# Beside a much denser stretch, a negative lobe can cancel more of the weight than this leaves.
_LEAST_BALANCE = 0.3
_RESOLUTION = 1e-4  # of a window: values closer than this cannot pin down a slope


@dataclass(frozen=True, eq=False)
class Window:
    """A kernel of bandwidth `h` over data with the sorted distinct `values`."""

    kernel: Kernel
    h: float
    degree: int
    values: Floats

    def ends(self, t: Floats, stretch: Floats | float = 1.0) -> Floats:
        """Return the values below and above which the window at each of `t` has no weight."""
        centres, widths = self.place(t)
        return self._ends(centres, widths * stretch)

    def _ends(self, centres: Floats, widths: Floats) -> Floats:
        return centres + self.kernel.support * widths * np.array([[-1], [1]])

    def runs(self, t: Floats, stretch: Floats, mass: Floats) -> tuple[Runs, Floats, Floats]:
        """Return the kernel over the `values` near each of `t`, and their mean and spread there.

        `mass` is the precision at each value, and `stretch` widens each point's window.
        """
        centres, widths = self.place(t)
        widths = widths * stretch
        while True:
            first, stop = np.searchsorted(self.values, self._ends(centres, widths))
            starts = np.concatenate([[0], np.cumsum(stop - first)])
            offsets = scaled_offsets(self.values, centres, widths, first, starts)
            runs = Runs(first, starts, self.kernel.function(offsets))
            middle, scale, balance = standardise(runs, self.values, mass)
            is_weak = self.kernel.is_signed & (balance < _LEAST_BALANCE)
            if not is_weak.any():
                return runs, middle, scale
            widths = np.where(is_weak, 1.5 * widths, widths)

    def target(self, position: Floats, scale: Floats, derivative: int) -> Floats:
        """Return what takes each local fit's coefficients to its `derivative` at `position`.

        The fit is in the powers of x over `scale`, and `position` is in those units.
        """
        powers = np.arange(self.degree + 1)
        factors = np.array([math.perm(power, derivative) for power in powers])
        target = factors * position[:, None] ** np.maximum(powers - derivative, 0)
        return target / scale[:, None] ** derivative

    def weights(self, t: Floats, derivative: int, x: Floats, mass: Floats) -> Floats:
        """Return the weights on responses at `x` that give the fit's `derivative` at each of `t`.

        Raises `LinAlgError` if some local fit has no solution.
        """
        weights = np.empty((len(t), len(x)))
        for part in chunks(len(t), 8 * len(x) * (self.degree + 1)):
            kernel, design, target = self.frame(t[part], derivative, x, mass)
            left = (kernel * mass)[:, None] * design
            mix = np.linalg.solve(design @ left.transpose(0, 2, 1), target[:, :, None])
            weights[part] = (mix.transpose(0, 2, 1) @ left)[:, 0]
        return weights

    def frame(
        self, t: Floats, derivative: int, x: Floats, mass: Floats, stretch: Floats | float = 1.0
    ) -> "Frame":
        """Set up the local fit at each of `t`, to responses at `x`.

        `mass` is each response's precision, and `stretch` widens each point's window.
        """
        powers = np.arange(self.degree + 1)
        centres, widths = self.place(t)
        offsets = x - centres[:, None]
        kernel = self._kernel(offsets, widths * stretch, mass)
        # Standardising within each window keeps a one-sided or very wide one well conditioned.
        shares = np.abs(kernel * mass)
        shares /= shares.sum(axis=1, keepdims=True)
        middle = np.einsum("qn,qn->q", shares, offsets)
        offsets -= middle[:, None]
        scale = np.sqrt(np.einsum("qn,qn,qn->q", shares, offsets, offsets))
        scale[scale == 0] = 1.0
        design = np.ones((len(kernel), len(powers), len(x)))
        for power in powers[1:]:
            design[:, power] = design[:, power - 1] * offsets / scale[:, None]
        return Frame(kernel, design, self.target((t - centres - middle) / scale, scale, derivative))

    def place(self, t: Floats) -> tuple[Floats, Floats]:
        """Return the centre of the window for each of `t`, and its bandwidths (below, above).

        Far beyond the data the window stops, and its polynomial carries on. In a gap wider than
        the window, each side stretches to the data there, the farther one gradually. With too few
        values for the polynomial, the window grows to just take in the last one needed.
        """
        values, tail, margin = self.values, self.kernel.tail, self.h * self.kernel.reach / 2
        centres = np.clip(t, values[0] - margin, values[-1] + margin)
        above = np.clip(np.searchsorted(values, centres), 1, len(values) - 1)
        distances = np.array([centres - values[above - 1], values[above] - centres])
        gap = distances.sum(axis=0)
        in_gap = (gap > self.h * max(tail, 1 + 1e-9)) & (distances.min(axis=0) > 1e-9 * gap)
        beyond = np.maximum(self.h * tail, gap / 20) * np.minimum(2 * distances[::-1] / gap, 1)
        widths = np.where(in_gap, np.maximum((distances + beyond) / tail, self.h), self.h)

        first = np.searchsorted(self._separate, centres - tail * widths[0], side="right")
        held = np.searchsorted(self._separate, centres + tail * widths[1]) - first
        needed = _JUST * distance_to_nearest(self._separate, centres, self.degree + 1) / tail
        return centres, np.where(held > self.degree, widths, np.maximum(widths, needed))

    def widened(self) -> Floats:
        """Return the values, and midpoints between them, where the window is wider than `h`."""
        t = np.sort(np.concatenate([self.values, (self.values[1:] + self.values[:-1]) / 2]))
        return t[self.place(t)[1].max(axis=0) > self.h]

    def _kernel(self, offsets: Floats, widths: Floats, mass: Floats) -> Floats:
        while True:
            below, above = widths[:, :, None]
            h = below if np.array_equal(below, above) else np.where(offsets < 0, below, above)
            values = self.kernel.function(offsets / h) * (mass != 0)
            if not self.kernel.is_signed:
                return values
            is_weak = values @ mass < _LEAST_BALANCE * (np.abs(values) @ mass)
            if not is_weak.any():
                return values
            widths = np.where(is_weak, 1.5 * widths, widths)

    @cached_property
    def _separate(self) -> Floats:
        """The values that are far enough apart to pin down a slope."""
        values = self.values
        spacing = _RESOLUTION * min(self.h, values[-1] - values[0])
        first = values[np.diff(np.floor((values - values[0]) / spacing), prepend=-1) > 0]
        separate = first[np.diff(first, prepend=-np.inf) > spacing / 2]
        return separate if len(separate) > self.degree else values


class Frame(NamedTuple):
    """The local fits at some points, to responses at `x`.

    Attributes
    ----------
    kernel : (points, x)
    design : (points, powers, x), the powers of x once it is centred and scaled
    target : (points, powers), what takes the local coefficients to the derivative wanted
    """

    kernel: Floats
    design: Floats
    target: Floats


def distance_to_nearest(values: Floats, t: Floats, rank: int) -> Floats:
    """Return the distance from each of `t` to the `rank`-th nearest of the sorted `values`."""
    padded = np.pad(values, rank, constant_values=(-np.inf, np.inf))
    around = padded[np.searchsorted(values, t)[:, None] + np.arange(2 * rank)]
    return np.sort(np.abs(around - t[:, None]), axis=1)[:, rank - 1]
