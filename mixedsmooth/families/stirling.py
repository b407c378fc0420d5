"""The error of Stirling's formula, S(x) = log Γ(x) - (x - ½) log x + x - ½ log 2π.

A density that is written with S in place of log Γ keeps its digits as a shape grows without limit.
"""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg.compiled import compiled, inlined
from mixedsmooth.linalg.elementary import log_of

_SHIFT = 8  # from here on, the series is exact in floating point
# S(x) is the sum of these over the odd powers of x. They come from the Bernoulli numbers.
_TERMS = np.array(
    [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400]
)


@inlined
def _series(x: float) -> tuple[float, float, float]:
    inverse, value, first, second = 1 / x, 0.0, 0.0, 0.0
    square = inverse * inverse
    for place in range(7, -1, -1):
        power = 2 * place + 1
        value = value * square + _TERMS[place]
        first = first * square - power * _TERMS[place]
        second = second * square + power * (power + 1) * _TERMS[place]
    return value * inverse, first * inverse, second * inverse


@inlined
def stirling_at(x: float, log_x: float) -> tuple[float, float, float]:
    """Return S(x), xS'(x) and x²S''(x). A small x is reached by Γ(x + 1) = xΓ(x)."""
    near, product, slope, bend = min(x, _SHIFT), 1.0, 0.0, 0.0
    for step in range(1, _SHIFT):
        bend = bend * (near + step) + 2 * slope
        slope = slope * (near + step) + product
        product *= near + step
    far = x if x >= _SHIFT else x + _SHIFT
    value, first, second = _series(far)
    log_far, share, slope, bend = log_of(far), x / far, slope / product, bend / product
    of_small = value + (far - 0.5) * log_far - _SHIFT - log_of(product) - (x + 0.5) * log_x
    first_of_small = share * (first - 0.5) + x * (log_far - log_x - slope) - 0.5
    second_of_small = share**2 * (second + far + 0.5) + x**2 * (slope**2 - bend) + 0.5 - x
    # Both cases are found, so that a loop can take several rows at once.
    return (
        value if x >= _SHIFT else of_small,
        first if x >= _SHIFT else first_of_small,
        second if x >= _SHIFT else second_of_small,
    )


def stirling(x: Floats | float) -> Floats:
    """Return S(x), xS'(x) and x²S''(x), along a new first axis."""
    flat = np.require(x, float, ["C", "W"]).ravel()
    return _at_each(flat, np.log(flat)).reshape(3, *np.shape(x))


@compiled
def _at_each(x: Floats, log_x: Floats) -> Floats:
    values = np.empty((3, len(x)))
    error, first, second = values[0], values[1], values[2]
    for place in range(len(x)):
        error[place], first[place], second[place] = stirling_at(x[place], log_x[place])
    return values


def log_rising(size: Floats, count: Floats | float) -> tuple[Floats, Floats, Floats]:
    """Return log{Γ(r + y)/Γ(r)r^y}, its derivative in log r, and minus its second derivative."""
    total, logarithm = size + count, np.log1p(count / size)
    (far, far_first, far_second), (near, first, second) = stirling(total), stirling(size)
    share = size / total
    common = size * logarithm + share * far_first - first
    value = (total - 0.5) * logarithm - count + far - near
    bend = common - share * (count + (1 - share) / 2) + share**2 * far_second - second
    return value, common - count + (1 - share) / 2, -bend
