"""Additive terms linked by one parameter: Example 2 of Lin and Carroll (2006, JRSS B)."""

from collections.abc import Mapping

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.criteria.protocol import Clusters, Criterion
from mixedsmooth.exceptions import InputError


class LinkedAdditive(Criterion):
    """The criterion for y = Σ beta^lag η + a normal error, the sum being over a cluster's rows.

    Each cluster is one observation, with a row for each lag and the same response in them all.
    Pass it to `fit_criterion`, which estimates `beta` and `log_scale`, the log of the error
    variance.

    Parameters
    ----------
    lag : str
        The column of each row's power of `beta`: 0, 1, 2 and so on.

    References
    ----------
    Lin and Carroll (2006). Semiparametric estimation in general repeated measures problems.
    JRSS B. Example 2.
    """

    def __init__(self, lag: str) -> None:
        self.parameters, self.columns = {"beta": 0.5, "log_scale": 0.0}, [lag]

    def __repr__(self) -> str:
        return f"LinkedAdditive({self.columns[0]!r})"

    def _parts(self, data: Clusters, eta: Floats, beta: float) -> tuple[Floats, Floats]:
        """Return the residuals, and the mean's derivatives in η and beta."""
        lags = data.columns[self.columns[0]]
        if lags.dtype.kind != "f" or np.any((lags < 0) | (lags != np.rint(lags))):
            raise InputError(f"The lag {self.columns[0]!r} must hold whole numbers from zero.")
        if np.any(data.y != data.y[:, :1]):
            raise InputError(
                "LinkedAdditive takes one response for each cluster, repeated in all its rows, "
                "but this one varies within a cluster. Check cluster=."
            )
        powers = beta**lags
        by_beta = np.sum(lags * beta ** np.maximum(lags - 1, 0) * eta, axis=1)
        return data.y[:, 0] - np.sum(powers * eta, axis=1), np.column_stack([powers, by_beta])

    def value(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        residuals, log_scale = self._parts(data, eta, params["beta"])[0], params["log_scale"]
        return -(np.log(2 * np.pi) + log_scale + residuals**2 * np.exp(-log_scale)) / 2

    def gradient(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        residuals, jacobian = self._parts(data, eta, params["beta"])
        weighted = residuals * np.exp(-params["log_scale"])
        return np.column_stack([weighted[:, None] * jacobian, (weighted * residuals - 1) / 2])
