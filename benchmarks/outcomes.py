"""Responses of each kind, drawn about a linear predictor, for the benchmarks of the families."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

THRESHOLDS = np.array([-1.5, 0.0, 1.0, 2.5])


class Outcome(NamedTuple):
    """A family, any part that it has, and `draw(rng, eta, other)`, for that part's predictor."""

    family: str
    draw: Callable
    part: str | None = None


def ordinal(rng, eta, other):
    return 1 + np.searchsorted(THRESHOLDS, eta + rng.logistic(size=len(eta)))


def beta(rng, eta, other):
    precision, mean = 10 * np.exp(other), special.expit(eta)
    return np.clip(rng.beta(precision * mean, precision * (1 - mean)), 1e-300, 1 - 1e-15)


def tweedie(rng, eta, other, power=1.5):
    scale, mean = 1.5 * np.exp(other), np.exp(eta)
    counts = rng.poisson(mean ** (2 - power) / (scale * (2 - power)))
    return rng.gamma(counts * (2 - power) / (power - 1), scale * (power - 1) * mean ** (power - 1))


def student(rng, eta, other):
    return eta + 0.7 * np.exp(other / 2) * rng.standard_t(4, len(eta))


def gaussian(rng, eta, other):
    return eta + 0.7 * np.exp(other / 2) * rng.standard_normal(len(eta))


def gamma(rng, eta, other):
    scale = 0.4 * np.exp(other)
    return rng.gamma(1 / scale, scale * np.exp(eta))


def poisson(rng, eta, other):
    return rng.poisson(np.exp(1 + eta))


def negative_binomial(rng, eta, other):
    alpha = 0.4 * np.exp(other)
    return rng.poisson(rng.gamma(1 / alpha, alpha * np.exp(1 + eta)))


def linear_negative_binomial(rng, eta, other):
    alpha = 1.5 * np.exp(other)
    return rng.poisson(rng.gamma(np.exp(1 + eta) / alpha, alpha))


def inflated(draw: Callable) -> Callable:
    """Return that kind of response with extra zeros."""

    def with_zeros(rng, eta, other):
        return draw(rng, eta, 0 * other) * (rng.random(len(eta)) > special.expit(other - 0.8))

    return with_zeros


def truncated(draw: Callable) -> Callable:
    """Return that kind of response, drawn again until it is positive."""

    def positive(rng, eta, other):
        y = draw(rng, eta, other)
        for _ in range(10_000):
            if not len(rows := np.flatnonzero(y == 0)):
                break
            y[rows] = draw(rng, eta[rows], other[rows])
        return np.where(y == 0, 1, y)  # which a mean so small would all but surely give

    return positive


OUTCOMES = {
    "Ordinal": Outcome("ordinal", ordinal),
    "Beta": Outcome("beta", beta),
    "Tweedie": Outcome("tweedie", tweedie),
    "Student's t": Outcome("student_t", student),
    "Linear negative binomial": Outcome("negative_binomial_1", linear_negative_binomial),
    "Zero-inflated Poisson": Outcome("poisson", inflated(poisson), "zero"),
    "Zero-inflated negative binomial": Outcome(
        "negative_binomial", inflated(negative_binomial), "zero"
    ),
    "Hurdle Poisson": Outcome("poisson", inflated(truncated(poisson)), "hurdle"),
    "Hurdle negative binomial": Outcome(
        "negative_binomial", inflated(truncated(negative_binomial)), "hurdle"
    ),
    "Hurdle gamma": Outcome("gamma", inflated(gamma), "hurdle"),
    "Hurdle beta": Outcome("beta", inflated(beta), "hurdle"),
    "Gaussian, with dispersion": Outcome("gaussian", gaussian, "dispersion"),
    "Beta, with dispersion": Outcome("beta", beta, "dispersion"),
    "Tweedie, with dispersion": Outcome("tweedie", tweedie, "dispersion"),
    "Negative binomial, with dispersion": Outcome(
        "negative_binomial", negative_binomial, "dispersion"
    ),
}
