"""The errors of a criterion's working linear model, whose precision is its curvature."""

from collections.abc import Sequence

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.covariance.base import WithDerivatives
from mixedsmooth.covariance.held import WorkingErrors
from mixedsmooth.data.groups import Groups


class CurvedErrors(WorkingErrors):
    """Errors that are given by the eigenvalues and eigenvectors of each cluster's precision.

    An eigenvalue may be negative. One that is zero marks a direction about which the data say
    nothing. `less` has each row's random intercept's variance, which is taken from its cluster's
    covariances for that term to put back.
    """

    is_definite = False

    def __init__(
        self,
        clusters: Groups,
        batches: Sequence[Ints],
        spectra: Sequence[tuple[Floats, Floats]],
        named: dict[str, float],
        less: Floats | None = None,
    ) -> None:
        self.groups, self._spectra, self._named, self._less = clusters, spectra, named, less
        # For each row: its batch, its cluster's place in that, and its own place in the cluster.
        self._places = np.empty((len(clusters.codes), 3), dtype=np.int64)
        for index, rows in enumerate(batches):
            self._places[rows, 0] = index
            self._places[rows, 1], self._places[rows, 2] = np.indices(rows.shape)
        self.n_absorbed = sum(int(np.sum(values == 0)) for values, _ in spectra)

    def _power(self, rows: Ints, power: int) -> tuple[Floats, Floats]:
        """Return a power of the precision of whole clusters, and the precision's eigenvalues."""
        places = self._places[rows]
        values, vectors = np.empty(rows.shape), np.empty((*rows.shape, rows.shape[1]))
        for index in np.unique(places[:, 0, 0]):
            lines = places[:, 0, 0] == index
            values[lines] = self._spectra[index][0][places[lines, 0, 1]]
            vectors[lines] = self._spectra[index][1][places[lines, :, 1], places[lines, :, 2]]
        scales = np.power(values, float(power), out=np.zeros(values.shape), where=values != 0)
        return vectors * scales[:, None] @ vectors.transpose(0, 2, 1), values

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        less = 0.0 if self._less is None else self._less[rows[:, :1, None]]
        return self._power(rows, -1)[0] - less, iter(())

    def inverses(self, parameters: Floats, rows: Ints) -> tuple[Floats, float]:
        if self._less is not None:
            return super().inverses(parameters, rows)
        precisions, values = self._power(rows, 1)
        return precisions, -float(np.log(np.abs(values[values != 0])).sum())
