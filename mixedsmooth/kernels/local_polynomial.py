"""The weights of a local polynomial fit, in a window that widens where the data run out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.kernels.functions import Kernel

_BLOCK = 128
_JUST = 1.01
_RESOLUTION = 1e-4  # of a window: values closer than this cannot pin down a slope


@dataclass(frozen=True, eq=False)
class Window:
    """A kernel of bandwidth `h` over data with the sorted distinct `values`."""

    kernel: Kernel
    h: float
    degree: int
    values: Floats

    def on_values(
        self, t: Floats, derivative: int, mass: Floats
    ) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield each of `blocks`, with its `weights` on responses at `values`."""
        for part, near in self.blocks(t):
            yield part, near, self.weights(t[part], derivative, self.values[near], mass[near])

    def blocks(self, t: Floats) -> Iterator[tuple[slice, slice]]:
        """Yield a slice of `t` at a time, with the slice of `values` within its reach."""
        for start in range(0, len(t), _BLOCK):
            part, near = slice(start, start + _BLOCK), slice(None)
            if self.kernel.is_compact:
                centres, widths = self.place(t[part])
                ends = np.min(centres - _JUST * widths[0]), np.max(centres + _JUST * widths[1])
                near = slice(*np.searchsorted(self.values, ends))
            yield part, near

    def weights(self, t: Floats, derivative: int, x: Floats, mass: Floats) -> Floats:
        """Return the weights on responses at `x` that give the fit's `derivative` at each of `t`.

        Raises `LinAlgError` if some local fit has no solution.
        """
        weights = np.empty((len(t), len(x)))
        for part in chunks(len(t), 8 * len(x) * (self.degree + 1)):
            kernel, design, target, _ = self.frame(t[part], derivative, x, mass)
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
        position = ((t - centres - middle) / scale)[:, None]
        factors = np.array([math.perm(power, derivative) for power in powers])
        target = factors * position ** np.maximum(powers - derivative, 0)
        target /= scale[:, None] ** derivative
        return Frame(kernel, design, target, scale)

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
            # Beside a much denser stretch, a negative lobe can cancel the rest of the weight.
            is_weak = values @ mass < 0.3 * (np.abs(values) @ mass)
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
    design : (points, powers, x), the powers of x once it is centred and divided by `scale`
    target : (points, powers), what takes the local coefficients to the derivative wanted
    """

    kernel: Floats
    design: Floats
    target: Floats
    scale: Floats


def distance_to_nearest(values: Floats, t: Floats, rank: int) -> Floats:
    """Return the distance from each of `t` to the `rank`-th nearest of the sorted `values`."""
    padded = np.pad(values, rank, constant_values=(-np.inf, np.inf))
    around = padded[np.searchsorted(values, t)[:, None] + np.arange(2 * rank)]
    return np.sort(np.abs(around - t[:, None]), axis=1)[:, rank - 1]
