"""Local polynomials for one curve, or for several varying coefficients at once.

This is equation (3.2) of Cheng, Honda and Li (2015, arXiv:1501.00538). A window may determine
some of the curves and not others, as where one group has no visits. It then stretches for those
others alone.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.local_sums import LocalSums, power_sums
from mixedsmooth.kernels.moments import Moments
from mixedsmooth.linalg.threads import in_threads

# From the kernel's values (points, rows) and the local designs G (points, columns, rows) to G'W.
Weighting: TypeAlias = Callable[[Floats, Floats], Floats]
# From those two, the targets (points, columns, curves) and the rows that they hold, to some numbers
# for each point and curve.
LocalFit: TypeAlias = Callable[[Floats, Floats, Floats, Ints | slice], Floats]

_STRETCH = 1.25
_MOST_STRETCHES = 100
_MOST_VARIANCE = 10.0  # of a curve at a point, as a multiple of what one average row would give
_RIDGE = 1e-12
_ENTRIES = 2**18  # in the arrays of one task
_NEIGHBOURS = 64  # points that are fitted together, to the rows near any of them


class JointWindow:
    """A window in which several curves are fitted together.

    Its methods raise `LinAlgError` if some local fit has no solution.
    """

    def __init__(self, window: Window, moments: Moments) -> None:
        self.window, self.moments = window, moments
        self.count, self._powers = moments.support.count, window.degree + 1

    def on_scores(self, t: Floats, derivative: int) -> Sparse:
        """Return the papers' K: the weights on the nodes' scores, were the rows independent.

        Each point has a row for each curve in turn, and each node a column for each curve.
        """
        stretches, count = self.stretches(t), self.count
        points, stretch = _each_stretch(stretches)

        def rows_of(part: slice) -> tuple[Sparse, Ints]:
            some = points[part]
            sums, target = self._on_nodes(t[some], derivative, stretch[part])
            places, curves = np.nonzero(stretches[some] == stretch[part, None])
            mixes = self.solve(sums.equations, self._targets(target))[places, :, curves]
            mixes = self.moments.whitening @ mixes.reshape(len(places), count, self._powers)
            lowest = np.zeros_like(curves)
            if self.moments.support.is_separate:  # a curve then rests on its own rows alone
                mixes, lowest = mixes[np.arange(len(curves)), curves][:, None], curves
            weights = sums.spread(self.window.values, places, mixes, lowest, count)
            return weights, some[places] * count + curves

        blocks, rows = zip(*in_threads(rows_of, self._parts(t[points], stretch)), strict=True)
        weights = sparse.vstack(blocks, format="csr") if len(blocks) > 1 else blocks[0]
        return weights[np.argsort(np.concatenate(rows))] if len(points) > len(t) else weights

    def on_rows(self, t: Floats, derivative: int, weighting: Weighting) -> Floats:
        """Return the weights on the responses, as (curves, points, rows)."""

        def weights(kernel: Floats, design: Floats, targets: Floats, rows: Ints | slice) -> Floats:
            left = weighting(kernel, design)
            return self.solve(design @ left.transpose(0, 2, 1), targets).transpose(0, 2, 1) @ left

        return self.each_fit(t, derivative, len(self.moments.whitened), weights, is_local=False)

    def each_fit(
        self, t: Floats, derivative: int, width: int, fit: LocalFit, is_local: bool
    ) -> Floats:
        """Return what `fit` gives at each of `t`, as (curves, points, width).

        A fit that `is_local` is given only the rows near its points.
        """
        moments, stretches = self.moments, self.stretches(t)
        (points, stretch), fits = _each_stretch(stretches), np.empty((self.count, len(t), width))
        for part, rows in self._with_rows(t[points], stretch, is_local):
            some, x, mass = points[part], moments.support.t[rows], moments.row_mass[rows]
            kernel, design, target = self.window.frame(t[some], derivative, x, mass, stretch[part])
            design = np.einsum("na,pjn->pajn", moments.whitened[rows], design, order="C")
            values = fit(kernel, design.reshape(len(some), -1, len(x)), self._targets(target), rows)
            places, curves = np.nonzero(stretches[some] == stretch[part, None])
            fits[curves, some[places]] = values[places, curves]
        return fits

    def place(self, t: Floats, which: int) -> tuple[Floats, Floats]:
        """Return the centres and the bandwidths (below, above) of curve `which` at `t`."""
        centres, widths = self.window.place(t)
        return centres, widths * self.stretches(t)[:, which]

    def widened(self) -> Floats:
        """Return the values at which the window is wider than h for a curve with data there."""
        if self.count == 1:
            return self.window.widened()
        is_stretched = (self.stretches(self.window.values) > 1) & self.moments.is_seen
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
            widest = stretches[active].max(axis=1)
            for part in self._parts(centres[active], widest):
                pending[active[part]] &= ~self._is_determined(centres[active[part]], widest[part])
            stretches[pending] *= _STRETCH
        raise np.linalg.LinAlgError("no window tells the curves apart")

    def _parts(self, t: Floats, stretch: Floats) -> list[slice]:
        """Cut the points into runs whose fits to the nodes need little memory."""
        first, stop = np.searchsorted(self.window.values, self.window.ends(t, stretch))
        entries = np.cumsum(self.count * (stop - first) + (self.count * self._powers) ** 2)
        cuts = np.flatnonzero(np.diff(entries // _ENTRIES)) + 1
        return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(t)])]

    def _with_rows(
        self, t: Floats, stretch: Floats, is_local: bool
    ) -> Iterator[tuple[Ints, Ints | slice]]:
        """Yield the places of a few points at a time, with the rows that their fits need."""
        support, each_row = self.moments.support, 8 * self.count * self._powers
        by_t = np.argsort(t, kind="stable")
        if not is_local or self.window.kernel.is_signed:  # whose window may widen without limit
            yield from ((by_t[p], slice(None)) for p in chunks(len(t), each_row * len(support.t)))
            return
        (order, values), (low, high) = support.by_t, self.window.ends(t, stretch)
        for some in np.split(by_t, np.arange(_NEIGHBOURS, len(t), _NEIGHBOURS)):
            rows = order[slice(*np.searchsorted(values, [low[some].min(), high[some].max()]))]
            yield from ((some[part], rows) for part in chunks(len(some), each_row * len(rows)))

    def _is_determined(self, t: Floats, stretch: Floats) -> Floats:
        sums, value = self._on_nodes(t, 0, stretch)
        peak = self.window.kernel.function(np.zeros(1))
        limit = _MOST_VARIANCE * np.sum(self.moments.whitening**2, axis=1) / peak
        is_determined = np.ones((len(t), self.count), dtype=bool)
        # The value must be usable, and the highest power need only exist.
        for target in (value, np.eye(self._powers)[[-1] * len(t)] / 30):
            targets = self._targets(target)
            variances = np.einsum("pkc,pkc->pc", targets, self.solve(sums.equations, targets))
            is_determined &= np.abs(variances) < limit
        return is_determined

    def _targets(self, target: Floats) -> Floats:
        """Return the map from local coefficients to curves: (points, curves × powers, curves)."""
        targets = np.einsum("ca,pj->pajc", self.moments.whitening, target)
        return targets.reshape(len(target), -1, self.count)

    def _on_nodes(self, t: Floats, derivative: int, stretch: Floats) -> tuple[LocalSums, Floats]:
        """Return the local equations from the nodes' moments, and each point's target."""
        moments, count, powers, window = self.moments, self.count, self._powers, self.window
        runs, middle, scale = window.runs(t, stretch, moments.mass)
        plain = power_sums(runs, middle, scale, window.values, moments.products, 2 * powers - 1)
        power, other = np.ogrid[:powers, :powers]
        sums = plain[:, power + other]
        if powers > 1 and not moments.nodes.is_exact:
            # A row lies off its node, so its design is the node's plus a slope.
            tilted = power_sums(runs, middle, scale, window.values, moments.tilted, 2 * powers - 2)
            sums += power[:, :, None] * tilted[:, power + other - 1] / scale[:, None, None, None]
        equations = sums.reshape(len(t), powers, powers, count, count).transpose(0, 4, 1, 3, 2)
        local = LocalSums(runs, middle, scale, equations.reshape(len(t), count * powers, -1))
        return local, window.target((t - middle) / scale, scale, derivative)


def _each_stretch(stretches: Floats) -> tuple[Ints, Floats]:
    """List each point once for every different stretch that its curves have, with that stretch."""
    is_first = ~np.tril(stretches[:, :, None] == stretches[:, None], -1).any(axis=2)
    return np.nonzero(is_first)[0], stretches[is_first]
