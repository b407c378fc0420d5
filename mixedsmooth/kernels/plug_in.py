"""The direct plug-in of Ruppert, Sheather and Wand (1995, JASA), for unequal precisions."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.kernels.functions import KERNELS
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.nodes import Nodes

FEWEST_VALUES = 6
_MOST_BLOCKS = 5
_ROOT_PI = math.sqrt(math.pi)


def error_constants(t: Floats, y: Floats, weights: Floats) -> tuple[float, float]:
    """Estimate b and v in the mean squared error b·μ₂²h⁴/4 + v·R(K)/h of a local linear fit."""
    # The outer 1% on each side would dominate the fourth derivative.
    low, high = np.sort(t)[[len(t) // 100, -1 - len(t) // 100]]
    kept = (low <= t) & (t <= high)
    if len(distinct_values(t[kept])) < FEWEST_VALUES:
        raise np.linalg.LinAlgError(f"the plug-in needs {FEWEST_VALUES} common values of t")
    x, y, weights = (t[kept] - low) / (high - low), y[kept], weights[kept] / weights[kept].mean()
    count = len(x)
    noise, mixed = _blocked_quartics(x, y, weights)

    nodes = Nodes(x, distinct_values(x), 1, cells=400)
    columns = nodes.evaluate(x)
    mass = columns.T @ weights
    means = columns.T @ (weights * y) / mass

    def smoother(h: float, degree: int, derivative: int) -> Floats:
        window = Window(KERNELS["gaussian"], min(max(h, 1e-3), 1e3), degree, nodes.values)
        return window.weights(nodes.values, derivative, nodes.values, mass)

    constant = 3 / (8 * _ROOT_PI) if mixed < 0 else 15 / (16 * _ROOT_PI)
    second = smoother((constant * noise / (abs(mixed) * count + 1e-300)) ** (1 / 7), 3, 2) @ means
    inner = np.abs(nodes.values - 0.5) <= 0.45
    curvature = float(mass[inner] @ second[inner] ** 2 / count)

    constant = 4 * (1 / 2 + 2 * math.sqrt(2) - 4 / 3 * math.sqrt(3)) / math.sqrt(2 * math.pi)
    level = smoother(constant ** (1 / 9) * (noise / (curvature * count + 1e-300)) ** (2 / 9), 1, 0)
    spare = count - 2 * np.trace(level) + mass @ level**2 @ (1 / mass)
    noise = weights @ (y - columns @ (level @ means)) ** 2 / max(spare, 0.5)
    return curvature / (high - low) ** 4, float(noise * (high - low) / count)


def _blocked_quartics(x: Floats, y: Floats, weights: Floats) -> tuple[float, float]:
    """Estimate the error variance and the mean of θ⁽²⁾θ⁽⁴⁾, on the blocks Mallows' Cp picks."""
    ordered, fits = np.sort(x), []
    for blocks in range(1, max(min(len(x) // 20, _MOST_BLOCKS), 1) + 1):
        block = np.searchsorted(ordered[len(x) // blocks * np.arange(1, blocks)], x, side="right")
        members = [block == index for index in range(blocks)]
        if min(len(np.unique(x[rows])) for rows in members) < FEWEST_VALUES:
            break
        squares = mixed = 0.0
        for rows in members:
            design = np.vander((x[rows] - x[rows].mean()) / x[rows].std(), 5, increasing=True)
            roots = np.sqrt(weights[rows])
            terms = np.linalg.lstsq(roots[:, None] * design, roots * y[rows], rcond=None)[0]
            squares += weights[rows] @ (y[rows] - design @ terms) ** 2
            second = design[:, :3] @ Polynomial(terms).deriv(2).coef
            mixed += weights[rows] @ second * 24 * terms[4] / x[rows].std() ** 6
        fits.append((squares, len(x) - 5 * blocks, mixed / len(x)))
    noise = fits[-1][0] / fits[-1][1]
    squares, spare, mixed = min(fits, key=lambda fit: fit[0] - 2 * fit[1] * noise)
    return squares / spare, mixed
