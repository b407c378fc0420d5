"""Local polynomials for several varying coefficients at once.

This is equation (3.2) of Cheng, Honda and Li (2015, arXiv:1501.00538). A window may determine
some of the curves and not others, as where one group has no visits. It then stretches for those
others alone.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.kernels.local_polynomial import Frame, Window
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.support import Support
from mixedsmooth.linalg.column_basis import whitening

# From the kernel's values (points, rows) and the local designs G (points, columns, rows) to G'W.
Weighting: TypeAlias = Callable[[Floats, Floats], Floats]
# From those two and the targets (points, columns, curves) to some numbers for each point and curve.
LocalFit: TypeAlias = Callable[[Floats, Floats, Floats], Floats]

_STRETCH = 1.25
_MOST_STRETCHES = 100
_MOST_VARIANCE = 10.0  # of a curve at a point, as a multiple of what one average row would give
_RIDGE = 1e-12


class JointWindow:
    """A window in which several curves are fitted together.

    Its methods raise `LinAlgError` if some local fit has no solution.
    """

    def __init__(self, window: Window, moments: "Moments") -> None:
        self.window, self._moments = window, moments
        self.count, self._powers = moments.support.count, window.degree + 1

    def on_scores(self, t: Floats, derivative: int) -> Floats:
        """Return the weights on B'Ṽ⁻¹y under independence, as (curves, points, all nodes)."""

        def at(some: Floats, stretch: Floats) -> Floats:
            frame, sums = self._on_nodes(some, derivative, stretch)
            mixes = self.solve(sums, self._targets(frame.target))
            mixes = mixes.reshape(len(some), self.count, self._powers, self.count)
            mixes = np.einsum("ba,pajc->pcbj", self._moments.whitening, mixes)
            left = frame.kernel[:, None] * frame.design
            weights = mixes.reshape(len(some), -1, self._powers) @ left
            return weights.reshape(len(some), self.count, -1)

        width = self.count * len(self.window.values)
        return self._each_stretch(t, width, width, at)

    def on_rows(self, t: Floats, derivative: int, weighting: Weighting) -> Floats:
        """Return the weights on the responses, as (curves, points, rows)."""

        def weights(kernel: Floats, design: Floats, targets: Floats) -> Floats:
            left = weighting(kernel, design)
            return self.solve(design @ left.transpose(0, 2, 1), targets).transpose(0, 2, 1) @ left

        return self.each_fit(t, derivative, len(self._moments.whitened), weights)

    def each_fit(self, t: Floats, derivative: int, width: int, fit: LocalFit) -> Floats:
        """Return what `fit` gives at each of `t`, as (curves, points, width)."""
        moments, t_of_rows = self._moments, self._moments.support.t

        def at(some: Floats, stretch: Floats) -> Floats:
            frame = self.window.frame(some, derivative, t_of_rows, moments.row_mass, stretch)
            design = np.einsum("na,pjn->pajn", moments.whitened, frame.design, order="C")
            design = design.reshape(len(some), -1, design.shape[-1])
            return fit(frame.kernel, design, self._targets(frame.target))

        return self._each_stretch(t, width, len(moments.whitened), at)

    def place(self, t: Floats, which: int) -> tuple[Floats, Floats]:
        """Return the centres and the bandwidths (below, above) of curve `which` at `t`."""
        centres, widths = self.window.place(t)
        return centres, widths * self.stretches(t)[:, which]

    def widened(self) -> Floats:
        """Return the values at which the window is wider than h for a curve with data there."""
        is_stretched = (self.stretches(self.window.values) > 1) & self._moments.is_seen
        return np.union1d(self.window.widened(), self.window.values[is_stretched.any(axis=1)])

    def solve(self, matrices: Floats, right: Floats) -> Floats:
        """Solve each point's local equations, even where its window lacks some curves."""
        if self.count == 1:
            return np.linalg.solve(matrices, right)
        # The ridge stands in for the curves that a window lacks, and one step undoes its bias.
        ridge = _RIDGE * np.abs(matrices).max(axis=(1, 2), keepdims=True)
        steady = matrices + ridge * np.eye(matrices.shape[1])
        first = np.linalg.solve(steady, right)
        return first + np.linalg.solve(steady, right - matrices @ first)

    def stretches(self, t: Floats) -> Floats:
        """Return how much wider than `window` each curve's is, as (points, curves)."""
        stretches = np.ones((len(t), self.count))
        if self.count == 1:
            return stretches
        centres, pending = self.window.place(t)[0], np.ones(stretches.shape, dtype=bool)
        for _ in range(_MOST_STRETCHES):
            active = np.flatnonzero(pending.any(axis=1))
            if not len(active):
                return stretches
            for part in chunks(len(active), 8 * len(self.window.values) * self._powers):
                some = active[part]
                pending[some] &= ~self._is_determined(centres[some], stretches[some].max(axis=1))
            stretches[pending] *= _STRETCH
        raise np.linalg.LinAlgError("no window tells the curves apart")

    def _each_stretch(
        self, t: Floats, width: int, cost: int, at: Callable[[Floats, Floats], Floats]
    ) -> Floats:
        """Gather `at(t, stretch)`, of shape (points, curves, width), at each curve's stretch.

        A point's arrays have `cost` entries for each column of its design.
        """
        stretches, weights = self.stretches(t), np.empty((self.count, len(t), width))
        is_first = ~np.tril(stretches[:, :, None] == stretches[:, None], -1).any(axis=2)
        points, firsts = np.nonzero(is_first)
        for part in chunks(len(points), 8 * cost * self.count * self._powers):
            some, stretch = points[part], stretches[points[part], firsts[part]]
            places, curves = np.nonzero(stretches[some] == stretch[:, None])
            weights[curves, some[places]] = at(t[some], stretch)[places, curves]
        return weights

    def _is_determined(self, t: Floats, stretch: Floats) -> Floats:
        frame, sums = self._on_nodes(t, 0, stretch)
        peak = self.window.kernel.function(np.zeros(1))
        limit = _MOST_VARIANCE * np.sum(self._moments.whitening**2, axis=1) / peak
        is_determined = np.ones((len(t), self.count), dtype=bool)
        # The value must be usable, and the highest power need only exist.
        for target in (frame.target, np.eye(self._powers)[[-1] * len(t)] / 30):
            targets = self._targets(target)
            variances = np.einsum("pkc,pkc->pc", targets, self.solve(sums, targets))
            is_determined &= np.abs(variances) < limit
        return is_determined

    def _targets(self, target: Floats) -> Floats:
        """Return the map from local coefficients to curves: (points, curves × powers, curves)."""
        targets = np.einsum("ca,pj->pajc", self._moments.whitening, target)
        return targets.reshape(len(target), -1, self.count)

    def _on_nodes(self, t: Floats, derivative: int, stretch: Floats) -> tuple[Frame, Floats]:
        """Return the frame on the nodes, and G'WG transposed."""
        moments, count, powers = self._moments, self.count, self._powers
        frame = self.window.frame(t, derivative, self.window.values, moments.mass, stretch)
        left = frame.kernel[:, None] * frame.design
        sums = np.empty((len(t), count, powers, count, powers))
        for power in range(powers):
            block = (left * frame.design[:, [power]]) @ moments.products
            if power:  # a row lies off its node, so its design is the node's plus a slope
                slope = power * frame.design[:, [power - 1]] / frame.scale[:, None, None]
                block += (left * slope) @ moments.tilted
            sums[:, :, power] = block.reshape(len(t), powers, count, count).transpose(0, 3, 2, 1)
        return frame, sums.reshape(len(t), count * powers, -1)


class Moments:
    """The multipliers' weighted cross-products at each node, which every bandwidth shares.

    Attributes
    ----------
    whitening, whitened : the matrix that makes the multipliers orthonormal, and the result
    products, tilted : (nodes, curves²), the second times the rows' distances from the node
    mass, row_mass : the total precision at each node and each row
    is_seen : (nodes, curves), where each curve has data
    """

    def __init__(self, support: Support, nodes: Nodes, precisions: Floats) -> None:
        self.support, multipliers = support, support.multipliers
        self.whitening = whitening(multipliers * np.sqrt(precisions)[:, None])
        self.whitened = whitened = multipliers @ self.whitening
        self.row_mass = precisions * np.sum(whitened**2, axis=1)
        basis = nodes.evaluate(support.t).T.tocoo()
        leaning = basis.copy()
        leaning.data *= support.t[basis.col] - nodes.values[basis.row]

        def cross_products(matrix: Sparse) -> Floats:
            return np.hstack([matrix @ (whitened * (z * precisions)[:, None]) for z in whitened.T])

        self.products, self.tilted = cross_products(basis), cross_products(leaning)
        self.mass, self.is_seen = basis @ self.row_mass, basis @ np.abs(multipliers) > 0
