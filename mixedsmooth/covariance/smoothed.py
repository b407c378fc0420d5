"""A variance and a covariance that are smooth functions of time (Cheng, Honda and Li)."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Errors, Observed, Rows
from mixedsmooth.options import require_choice, require_column_name, require_flag, require_number

BANDWIDTHS = ("h_mean", "h_variance", "h_covariance")
LEAST_NOISE = 0.1  # of the variance


@dataclass(frozen=True, repr=False)
class Nonparametric(Covariance):
    """Smooth functions of time for the variance and the covariance, estimated from residuals.

    Parameters
    ----------
    time : the column of times; dates and durations count in days
    h_mean, h_variance, h_covariance : the half-widths of the Epanechnikov windows that smooth the
        mean, the squared residuals and their products. None chooses by cross-validation.
    min_eigenvalue : components of the covariance with no more variance than this are dropped
    residuals : "local" re-estimates the curves in `time` by local lines; "spline" does not
    iterate : repeat, with the coefficients that the last covariance gave, until it settles
    """

    time: str
    _: KW_ONLY
    h_mean: float | None = None
    h_variance: float | None = None
    h_covariance: float | None = None
    min_eigenvalue: float = 0
    residuals: str = "local"
    iterate: bool = False

    def __post_init__(self) -> None:
        require_column_name("time", self.time)
        for option in BANDWIDTHS:
            if (h := getattr(self, option)) is not None:
                require_number(option, h, lambda value: 0 < value < math.inf, "a positive number")
        wanted = "zero or a positive number"
        require_number("min_eigenvalue", self.min_eigenvalue, lambda x: 0 <= x < math.inf, wanted)
        require_choice("residuals", self.residuals, ["local", "spline"])
        require_flag("iterate", self.iterate)

    def columns(self) -> tuple[str, ...]:
        return (self.time,)

    def variance_columns(self) -> tuple[str, ...]:
        return (self.time,)

    def includes_intercept(self) -> bool:
        return True

    def times(self, rows: Rows) -> Floats:
        return rows.table.numbers(self.time, _TIME)

    def bind(self, observed: Observed) -> Errors:
        raise TypeError("Nonparametric is bound through the `Smoothed` that its residuals give")


@dataclass(frozen=True, eq=False)
class Smoothed(Covariance):
    """σ(s, t) = Σ λ_k φ_k(s) φ_k(t), plus white noise, all linear between the `nodes`.

    Every block is positive definite, because each λ_k and the noise are positive.

    Attributes
    ----------
    eigenfunctions : (nodes, eigenvalues), each with a mean square of one over the rows
    shares : of the rows, at each node
    is_observed : (nodes, nodes), the pairs of times with a product in their window
    """

    spec: Nonparametric
    nodes: Floats
    shares: Floats
    eigenvalues: Floats
    eigenfunctions: Floats
    noise: Floats
    is_observed: Floats
    bandwidths: dict[str, float]
    cautions: tuple[str, ...] = ()

    def eigenfunctions_at(self, t: Floats) -> Floats:
        """With one more axis than `t`. Beyond the data they keep their last values."""
        place = np.interp(t, self.nodes, np.arange(len(self.nodes)))
        below = np.minimum(place.astype(int), len(self.nodes) - 2)
        share = (place - below)[..., None]
        return (1 - share) * self.eigenfunctions[below] + share * self.eigenfunctions[below + 1]

    def noise_at(self, t: Floats) -> Floats:
        return np.interp(t, self.nodes, self.noise)

    def variance_at(self, t: Floats) -> Floats:
        return self.eigenfunctions_at(t) ** 2 @ self.eigenvalues + self.noise_at(t)

    def surface_at(self, t: Floats) -> Floats:
        """For each pair along the last axis of `t`."""
        loadings = self.eigenfunctions_at(t) * np.sqrt(self.eigenvalues)
        return loadings @ np.swapaxes(loadings, -1, -2)

    def share_at_floor(self) -> float:
        """Of the rows, those whose white noise is the least allowed."""
        floor = LEAST_NOISE * self.variance_at(self.nodes)
        return float(self.shares @ (self.noise < floor * (1 + 1e-9)))

    def estimates_variance(self) -> bool:
        return False

    def bind(self, observed: Observed) -> Errors:
        return SmoothedErrors(self, observed)


class SmoothedErrors(Errors):
    why_no_likelihood = "Nonparametric smooths residuals and maximises no likelihood"

    def __init__(self, functions: Smoothed, observed: Observed) -> None:
        self.functions, self.cautions = functions, functions.cautions
        self.box, self.groups = Box.empty(), observed.clusters
        self._t, self._deviations = functions.spec.times(observed.rows), observed.rows.weights**-0.5

    def blocks(self, parameters: Floats, rows: Ints) -> tuple[Floats, Iterator[Floats]]:
        t, deviations = self._t[rows], self._deviations[rows]
        blocks = self.functions.surface_at(t)
        np.einsum("njj->nj", blocks)[:] += self.functions.noise_at(t)
        return blocks * deviations[:, :, None] * deviations[:, None], iter(())

    def components(self, parameters: Floats) -> dict[str, float]:
        own = self.functions
        named = {"scale": own.eigenvalues.sum(), "nugget": own.shares @ own.noise}
        return named | own.bandwidths

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        return self.functions.variance_at(self.functions.spec.times(rows)) / rows.weights


_TIME = "the time of Nonparametric"
