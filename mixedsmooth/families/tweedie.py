"""The Tweedie family, for a positive response with exact zeros, such as a cost.

The response is the sum of a Poisson number N of gamma variables. N has the mean
λ = μ^(2 - p)/(2 - p)φ, and each gamma has the shape a = (2 - p)/(p - 1). The density is a series
over N, of which only the terms near its peak count (Dunn and Smyth 2005, Statistics and Computing).
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.families.family import Average, Chances, Family, RowDerivatives
from mixedsmooth.families.links import Between, bounded_exp
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.families.stirling import stirling, stirling_at
from mixedsmooth.linalg.compiled import compiled, inlined

_WIDE = 6.0  # a deviation of N past which a coarse integral equals the sum
_NEGLIGIBLE = 37.0  # the log of the ratio of the largest term to one that adds nothing
_LOG_RATES = np.linspace(-9, 5, 29)  # at which the information about φ is tabulated
_LOW = (
    "power is at its bound, 1.01: the response is like a multiple of a count. For counts, use "
    "family='poisson' or 'negative_binomial_1'."
)
_HIGH = "power is at its bound, 1.99: use family='gamma', with hurdle= if there are zeros."


class Tweedie(Family):
    """The Tweedie distribution, whose variance is the scale times μ^power, over the weight."""

    name, wanted, dispersion = "tweedie", "zero or more", "scale"
    is_exponential = is_orthogonal = is_log_concave = has_mass_at_zero = True

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        mean = self.mean(eta)
        scale = float(np.mean(weights * np.sqrt(mean)) * max(np.log1p(np.var(y / mean)), 1e-4))
        return [
            Parameter("scale", scale, 1e-12 * scale, 1e12 * scale, is_dispersion=True),
            Parameter("power", 1.5, 1.01, 1.99, Between(1, 2), at_lower=_LOW, at_upper=_HIGH),
        ]

    def _terms(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        """Return yμ^(1 - p) and μ^(2 - p), each over the row's φ."""
        power, precision = values["power"], weights / values["scale"]
        falling = bounded_exp((1 - power) * eta)
        return precision * y * falling, precision * bounded_exp((2 - power) * eta)

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        low, high = values["power"] - 1, 2 - values["power"]
        observed, fitted = self._terms(y, weights, eta, values)
        saturated = weights / values["scale"] * y**high / (low * high)
        loglik = saturated - observed / low - fitted / high
        return RowDerivatives(loglik, observed - fitted, low * observed + high * fitted)

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        low, high = values["power"] - 1, 2 - values["power"]
        observed, fitted = rows.information + high * rows.score, rows.information - low * rows.score
        return high**2 * fitted - low**2 * observed, high**3 * fitted + low**3 * observed

    def parameter_scores(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, average: Average
    ) -> dict[str, Floats]:
        low, high = values["power"] - 1, 2 - values["power"]
        observed, fitted = self._terms(y, weights, eta, values)
        saturated = weights / values["scale"] * y**high / (low * high)
        in_power = average(eta * (high * observed + low * fitted))
        observed, fitted = average(observed) / low, average(fitted) / high
        in_power += high * observed - low * fitted
        in_power += saturated * (low - high - low * high * np.log(np.where(y > 0, y, 1.0)))
        return {"scale": observed + fitted - saturated, "power": in_power}

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        """Return the log density of each y, at a mean of y."""
        power, rows, constant = values["power"], np.flatnonzero(y), np.zeros(len(y))
        rates = (weights / values["scale"] * y ** (2 - power) / (2 - power))[rows]
        constant[rows] = _series(rates, _shape(power))[0] - np.log(y[rows])
        return constant

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return weights / values["scale"] * bounded_exp((2 - values["power"]) * eta)

    def _rates(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        """Return λ."""
        return self.information(weights, eta, values) / (2 - values["power"])

    def dispersion_information(
        self, weights: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        logs = np.log(self._rates(weights, eta, values))
        tabulated = _log_information(values["power"])(np.clip(logs, *_LOG_RATES[[0, -1]]))
        return np.zeros(eta.shape), np.exp(tabulated + np.minimum(logs - _LOG_RATES[0], 0.0))

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        return values["scale"] * self.mean(eta) ** values["power"] / weights

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        rates, shape = self._rates(weights, eta, values), _shape(values["power"])
        scaled, stride = y * rates * shape / self.mean(eta), np.ceil(np.sqrt(rates) / 6)
        # Where N is widely spread, a few of its values stand for those between.
        counts = np.maximum(np.floor(rates - 7 * np.sqrt(rates)), 1)
        up_to, rows = np.exp(-rates), np.flatnonzero(y)
        while len(rows):
            count, rate = counts[rows], rates[rows]
            mass = stride[rows] * np.exp(count * np.log(rate) - rate - special.gammaln(count + 1))
            below = special.gammainc(count * shape, scaled[rows])
            up_to[rows] += mass * below
            counts[rows] += stride[rows]
            rows = rows[np.where(count > rate, mass, 1.0) * below > 1e-13]
        return np.where(y > 0, up_to, 0.0), up_to

    def is_in_range(self, y: Floats) -> Bools:
        return y >= 0


def _shape(power: float) -> float:
    return (2 - power) / (power - 1)


def _series(rates: Floats, shape: float) -> Floats:
    """Return log{y f(y)} at μ = y, and the mean of N given y. `rates` holds λ at that μ."""
    counts = np.arange(1.0, _WIDE**2 * (1 + shape) + 25 * _WIDE)
    errors = stirling(counts)[0] + stirling(counts * shape)[0]
    return _sum_terms(rates, shape, (1 + shape) * counts * (np.log(counts) - 1) + errors)


@inlined
def _by_sum(rate: float, shape: float, free_of_rate: Floats) -> tuple[float, float]:
    """Return the log of the terms' sum, and their mean N, going each way from the largest."""
    slope, first = (1 + shape) * math.log(max(rate, 1e-300)), max(int(rate + 0.5), 1)
    peak, total, moment = first * slope - free_of_rate[first - 1], 1.0, float(first)
    for way in (1, -1):
        count = first + way
        while 0 < count <= len(free_of_rate):
            log_term = count * slope - free_of_rate[count - 1] - peak
            if log_term < -_NEGLIGIBLE:
                break
            term = math.exp(log_term)
            total, moment, count = total + term, moment + term * count, count + way
    return peak - (1 + shape) * rate + math.log(total), moment / total


@inlined
def _by_integral(rate: float, shape: float, step: float) -> tuple[float, float]:
    """Do as `_by_sum` does, from a few values of N that are each a `step` apart."""
    total = moment = 0.0
    for place in range(-13, 17):
        count = rate + place * step
        if count > 0:
            log_term = (1 + shape) * (place * step - count * math.log1p(place * step / rate))
            log_term -= stirling_at(count, math.log(count))[0]
            log_term -= stirling_at(count * shape, math.log(count * shape))[0]
            total, moment = total + math.exp(log_term), moment + math.exp(log_term) * count
    return math.log(step * total), moment / total


@compiled
def _sum_terms(rates: Floats, shape: float, free_of_rate: Floats) -> Floats:
    """Do as `_series` does, given the part of minus each term's log that is free of λ."""
    sums = np.empty((2, len(rates)))
    for row in range(len(rates)):
        deviation = math.sqrt(rates[row] / (1 + shape))
        if deviation <= _WIDE:
            log_sum, count = _by_sum(rates[row], shape, free_of_rate)
        else:
            log_sum, count = _by_integral(rates[row], shape, 0.75 * deviation)
        sums[0, row], sums[1, row] = log_sum + math.log(shape) / 2 - math.log(2 * math.pi), count
    return sums


@lru_cache(maxsize=16)
def _log_information(power: float) -> CubicSpline:
    """Return the log of the information about log φ as a function of log λ, by integration."""
    shape, rates = _shape(power), np.exp(_LOG_RATES)[:, None]
    most = shape * (rates + 7 * np.sqrt(rates) + 3)
    # The density is smooth in the λ that μ = y would have, so take even steps in that.
    largest = rates * ((most + 8 * np.sqrt(most) + 30) / (rates * shape)) ** (2 - power)
    places = np.arange(0.5, 400)
    grid = largest * places / len(places)
    logs, counts = _series(grid.ravel(), shape).reshape(2, *grid.shape)
    total = rates * (1 + shape * (grid / rates) ** (1 / (2 - power)))
    masses = np.exp(logs - total + (1 + shape) * grid) / places / (2 - power)
    squares = np.sum(masses * (total - (1 + shape) * counts) ** 2, axis=1)
    return CubicSpline(_LOG_RATES, np.log(squares + (rates**2 * np.exp(-rates))[:, 0]))
