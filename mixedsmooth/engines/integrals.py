"""The likelihood with the random effects integrated out, and its slope in the linear predictor.

The effects b are standard normal, and Z holds their columns. At their mode, s and w are the rows'
scores and observed information, and D = I + Z'WZ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.families import RowDerivatives, hermite_rule
from mixedsmooth.linalg import blocks
from mixedsmooth.linalg.cholesky import Analysis, Factor
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.pattern import Pattern, as_index, stored
from mixedsmooth.linalg.threads import in_threads
from mixedsmooth.linalg.window import on_pattern

Expand: TypeAlias = Callable[[Floats], RowDerivatives]

_MOST_STEPS = 200
_ROWS_FOR_THREADS = 50_000


class Integral(NamedTuple):
    """`slopes` are those of `value`. The rest is at the mode, where the predictor is `eta`."""

    value: float
    slopes: Floats
    eta: Floats
    scores: Floats
    weights: Floats
    logdet: float  # of D


def _weight_slopes(expand: Expand, eta: Floats) -> Floats:
    return (expand(eta + 1e-4)[2] - expand(eta - 1e-4)[2]) / 2e-4


class Integrator(ABC):
    """Each search for the mode starts from the last."""

    def __init__(self, size: int) -> None:
        self._mode = np.zeros(size)

    @abstractmethod
    def __call__(self, expand: Expand, eta: Floats, loadings: Sparse) -> Integral: ...

    def _find_mode(
        self,
        expand: Expand,
        eta: Floats,
        loadings: Sparse,
        solve: Callable[[Floats, Floats], Floats],
    ) -> tuple[Floats, RowDerivatives]:
        """Newton's method. `solve(w, v)` is D⁻¹v. Raises `LinAlgError` if it finds none."""

        def at(mode: Floats) -> tuple[float, Floats, RowDerivatives]:
            found = expand(eta + loadings @ mode)
            return found[0].sum() - mode @ mode / 2, mode, found

        value, mode, found = at(self._mode)
        for _ in range(_MOST_STEPS):
            step = solve(found[2], loadings.T @ found[1] - mode)
            size = np.abs(loadings @ step).max()
            step, least = step * min(1.0, 4 / (size or 1)), value - 1e-9 * (1 + abs(value))
            while not (trial := at(mode + step))[0] >= least and np.abs(step).max() > 1e-12:
                step /= 2
            value, mode, found = trial
            if max(size, np.abs(step).max()) < 1e-7:  # and what is left is its square
                self._mode = mode
                return mode, found
        raise np.linalg.LinAlgError("the random effects have no mode")


class Nothing(Integrator):
    def __call__(self, expand: Expand, eta: Floats, loadings: Sparse) -> Integral:
        values, scores, weights = expand(eta)
        return Integral(float(values.sum()), scores, eta, scores, weights, 0.0)


class Laplace(Integrator):
    """For any random terms. `loadings` gives the pattern of Z."""

    def __init__(self, loadings: Sparse) -> None:
        super().__init__(loadings.shape[1])
        self._pattern = Pattern.covering(loadings.shape[1], stored(loadings).T @ stored(loadings))
        self._analysis = Analysis(self._pattern)
        self._rows = np.arange(loadings.shape[0], dtype=np.int32)[:, None]

    def _factor(self, loadings: Sparse, weights: Floats) -> Factor:
        target = on_pattern(self._pattern, np.zeros(len(self._pattern)))
        blocks.add_gram(loadings, self._rows, weights[:, None, None].copy(), target)
        target.data[self._pattern.diagonal] += 1.0
        return self._analysis.factor(target.data)

    def __call__(self, expand: Expand, eta: Floats, loadings: Sparse) -> Integral:
        mode, (values, scores, weights) = self._find_mode(
            expand, eta, loadings, lambda w, right: self._factor(loadings, w).solve(right)
        )
        factor, at_mode = self._factor(loadings, weights), eta + loadings @ mode
        variances = blocks.project(loadings, self._rows, on_pattern(self._pattern, factor.inverse))
        # log|D| moves with η directly, and through the mode.
        pulls = variances.ravel() * _weight_slopes(expand, at_mode) / 2
        slopes = scores - pulls + weights * (loadings @ factor.solve(loadings.T @ pulls))
        value = values.sum() - (mode @ mode + factor.logdet) / 2
        return Integral(float(value), slopes, at_mode, scores, weights, factor.logdet)


@compiled
def _totals(codes: Ints, values: Floats, count: int) -> Floats:
    totals = np.zeros(count)
    for row in range(len(codes)):
        totals[np.uint32(codes[row])] += values[row]
    return totals


@compiled
def _moved(start: Floats, rates: Floats, by_level: Floats, codes: Ints) -> Floats:
    """start + rates * by_level[codes]"""
    moved = np.empty(len(start))
    for row in range(len(start)):
        moved[row] = start[row] + rates[row] * by_level[np.uint32(codes[row])]
    return moved


class Quadrature(Integrator):
    """Gauss-Hermite nodes around each level's mode, for one effect a level. One node is Laplace."""

    def __init__(self, levels: int, nodes: int) -> None:
        super().__init__(levels)
        self._nodes, self._log_masses = hermite_rule(nodes)

    def __call__(self, expand: Expand, eta: Floats, loadings: Sparse) -> Integral:
        codes, z, count = as_index(loadings.indices), loadings.data, loadings.shape[1]

        def total(values: Floats) -> Floats:
            return _totals(codes, values, count)

        mode, (_, scores, weights) = self._find_mode(
            expand, eta, loadings, lambda w, right: right / (1 + total(w * z**2))
        )
        at_mode, precision = _moved(eta, z, mode, codes), 1 + total(weights * z**2)
        offsets = np.outer(self._nodes, precision**-0.5)

        def at_node(offset: Floats) -> tuple[Floats, Floats, Floats]:
            values, own, _ = expand(_moved(at_mode, z, offset, codes))
            return total(values), total(z * own), own

        each = in_threads if len(eta) > _ROWS_FOR_THREADS else map
        values, pushes, at_nodes = zip(*each(at_node, list(offsets)), strict=True)
        logs = np.array(values) - (mode + offsets) ** 2 / 2 + self._log_masses[:, None]
        shares = np.exp(logs - logs.max(axis=0))
        sums, shares = logs.max(axis=0) + np.log(shares.sum(axis=0)), shares / shares.sum(axis=0)

        # The nodes move with η too, through the mode and the precision.
        rises = shares * (np.array(pushes) - mode - offsets)
        by_precision = -(1 + np.sum(rises * offsets, axis=0)) / (2 * precision)
        pulls = by_precision.take(codes) * z**2 * _weight_slopes(expand, at_mode)
        by_mode = rises.sum(axis=0) + total(z * pulls)
        slopes = _moved(pulls, weights * z, -by_mode / precision, codes)
        for own, share in zip(at_nodes, shares, strict=True):
            slopes = _moved(slopes, own, share, codes)
        logdet = float(np.log(precision).sum())
        return Integral(float(sums.sum()) - logdet / 2, slopes, at_mode, scores, weights, logdet)
