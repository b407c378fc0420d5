"""The exponential and the logarithm for compiled loops, to within a few units in the last place.

They are plain arithmetic, so a loop can run them on several rows at once, which it cannot do with
the C library's. That makes a logistic likelihood about twice as fast.
"""

import math

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg.compiled import compiled, inlined

# log 2 in two parts, of which the first times any exponent is exact.
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a number's nearest integer in the last bits
_EXP_TERMS = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])
_ATANH_TERMS = 2 / np.arange(33, 0, -2)


@inlined
def exp_of_minus(x: float) -> float:
    """Return exp(-x) for x ≥ 0, taking anything past 700 as 700."""
    x = 700.0 if x > 700.0 else x
    rounded = np.float64(_ROUNDER - x * (1 / math.log(2)))
    exponent = rounded - _ROUNDER
    rest, total = (-x - exponent * _LOG_TWO_HIGH) - exponent * _LOG_TWO_LOW, 0.0
    for place in range(14):
        total = total * rest + _EXP_TERMS[place]
    return total * np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)


@inlined
def log_one_plus(x: float) -> float:
    """Return log(1 + x) for x between 0 and 1, which is twice the atanh of x/(2 + x)."""
    ratio, total = x / (2 + x), 0.0
    for place in range(17):
        total = total * (ratio * ratio) + _ATANH_TERMS[place]
    return total * ratio


@inlined
def log_of(x: float) -> float:
    """Return log x for x ≥ 1, from its exponent and `log_one_plus` of the rest."""
    bits = np.float64(x).view(np.int64)
    rest = np.int64((bits & (2**52 - 1)) | (1023 << 52)).view(np.float64)
    exponent = np.int64((bits >> 52) | (1075 << 52)).view(np.float64) - (2.0**52 + 1023)
    return exponent * math.log(2) + log_one_plus(rest - 1)


@compiled
def sum_of_logs(values: Floats) -> float:
    """Return Σ log v with few logarithms, or NaN unless every v is positive."""
    total, product = 0.0, 1.0
    for value in values:
        if not 1e-100 < value < 1e100:
            total += math.log(value) if value > 0 else math.nan
        elif 1e-100 < product < 1e100:
            product *= value
        else:
            total, product = total + math.log(product), value
    return total + math.log(product)
