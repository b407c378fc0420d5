"""A variance and a covariance that are smooth functions of time.

They are those of section 3.1 in Cheng, Honda and Li (2015, arXiv:1501.00538).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Dependence, Errors, Observed, Rows
from mixedsmooth.records import RecordedArguments

BANDWIDTHS = ("h_mean", "h_variance", "h_covariance")
LEAST_NOISE = 0.1  # of the variance


@dataclass(frozen=True, eq=False)
class Smoothed(RecordedArguments, Covariance, kind="smoothed covariance"):
    """The covariance σ(s, t) = Σ λ_k φ_k(s) φ_k(t) plus white noise, linear between the `nodes`.

    Every block is positive definite, because each λ_k and the noise are positive.

    Attributes
    ----------
    spec : the `Nonparametric` that asked for it
    eigenfunctions : (nodes, eigenvalues), each with a mean square of one over the rows
    shares : the share of the rows at each node
    is_observed : (nodes, nodes), the pairs of times with a product in their window
    """

    is_known = True
    recorded = (
        *("spec", "nodes", "shares", "eigenvalues", "eigenfunctions", "noise", "is_observed"),
        *("bandwidths", "notes"),
    )
    spec: Any
    nodes: Floats
    shares: Floats
    eigenvalues: Floats
    eigenfunctions: Floats
    noise: Floats
    is_observed: Floats
    bandwidths: dict[str, float]
    notes: tuple[str, ...] = ()

    def eigenfunctions_at(self, t: Floats) -> Floats:
        """Return each φ_k at `t`, along a new last axis. Beyond the data they stay level."""
        place = np.interp(t, self.nodes, np.arange(len(self.nodes)))
        below = np.minimum(place.astype(int), len(self.nodes) - 2)
        share = (place - below)[..., None]
        return (1 - share) * self.eigenfunctions[below] + share * self.eigenfunctions[below + 1]

    def noise_at(self, t: Floats) -> Floats:
        """Return the variance of the white noise at `t`."""
        return np.interp(t, self.nodes, self.noise)

    def variance_at(self, t: Floats) -> Floats:
        """Return σ²(t), which is σ(t, t) plus the noise."""
        return self.eigenfunctions_at(t) ** 2 @ self.eigenvalues + self.noise_at(t)

    def surface_at(self, t: Floats) -> Floats:
        """Return σ(s, t) for each pair of times along the last axis of `t`."""
        loadings = self.eigenfunctions_at(t) * np.sqrt(self.eigenvalues)
        return loadings @ np.swapaxes(loadings, -1, -2)

    def at_nodes(self) -> Floats:
        """Return the covariance of rows at the nodes, with the noise on its diagonal."""
        return self.surface_at(self.nodes) + np.diag(self.noise)

    def resampled(self, rows: Ints, draws: Ints) -> Dependence:
        return replace(self.spec, **self.bandwidths)

    def estimates_variance(self) -> bool:
        return False

    def bind(self, observed: Observed) -> Errors:
        return SmoothedErrors(self, observed)


class SmoothedErrors(Errors):
    """A `Smoothed` covariance bound to data, with no parameter left to estimate."""

    why_no_likelihood = "Nonparametric smooths residuals and maximises no likelihood"
    method = "smoothing residuals"

    def __init__(self, functions: Smoothed, observed: Observed) -> None:
        self.functions, self.notes = functions, functions.notes
        self.box, self.groups = Box.empty(), observed.clusters
        self._t = times_of(observed.rows, functions.spec.time)
        self._deviations = observed.rows.weights**-0.5

    def blocks(self, parameters: Floats, rows: Ints) -> tuple[Floats, Iterator[Floats]]:
        t, deviations = self._t[rows], self._deviations[rows]
        blocks = self.functions.surface_at(t)
        np.einsum("njj->nj", blocks)[:] += self.functions.noise_at(t)
        return blocks * deviations[:, :, None] * deviations[:, None], iter(())

    def components(self, parameters: Floats) -> dict[str, float]:
        functions = self.functions
        named = {"scale": functions.eigenvalues.sum(), "nugget": functions.shares @ functions.noise}
        return named | functions.bandwidths

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        return self.functions.variance_at(times_of(rows, self.functions.spec.time)) / rows.weights

    def remarks(self) -> list[str]:
        functions = self.functions
        floor = LEAST_NOISE * functions.variance_at(functions.nodes)
        if (share := functions.shares @ (functions.noise < floor * (1 + 1e-9))) < 0.1:
            return []
        return [
            f"  In {share:.0%} of the rows the nugget is at its floor, a tenth of the variance."
        ]


def times_of(rows: Rows, column: str) -> Floats:
    """Return the rows' times."""
    return rows.table.numbers(column, "the time of Nonparametric")
