"""The known errors of some covariates, and the errors of a response with theirs added.

These are the corrections in equations (22) and (23) of Lin and Carroll (2006, JRSS B).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.covariance.base import Errors, Rows, WithDerivatives
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.data.groups import Groups


class Noise(ABC):
    """The covariance of U, the (rows, covariates) errors. Clusters are independent."""

    @abstractmethod
    def traces(self, covariance: MarginalCovariance) -> Floats:
        """Return E(U'V⁻¹U) for each cluster."""

    @abstractmethod
    def blocks(self, slopes: Floats, rows: Ints) -> Floats:
        """Return the covariance of U times `slopes`, for each line of `rows`."""

    @property
    def is_diagonal(self) -> bool:
        """Whether the errors of different rows are independent."""
        return False


@dataclass(frozen=True)
class ByMeasurement(Noise):
    """Errors with the covariance `matrix`, in one measurement that the rows of a unit share."""

    units: Groups
    matrix: Floats

    def traces(self, covariance: MarginalCovariance) -> Floats:
        totals = np.bincount(covariance.clusters.codes, covariance.unit_precisions(self.units))
        return totals[:, None, None] * self.matrix

    def blocks(self, slopes: Floats, rows: Ints) -> Floats:
        return slopes @ self.matrix @ slopes * self.units.together(rows)

    @property
    def is_diagonal(self) -> bool:
        return self.units.sizes.max() == 1


@dataclass(frozen=True)
class ByOccasion(Noise):
    """Errors with a covariance between the occasions of a cluster.

    `codes` gives each row's occasion. `tensor` is (covariates, occasions, covariates, occasions).
    """

    codes: Ints
    tensor: Floats

    def traces(self, covariance: MarginalCovariance) -> Floats:
        columns = covariance.solve(1.0 * (self.codes[:, None] == np.arange(self.tensor.shape[1])))
        count = len(self.tensor)
        by_row = np.empty((len(columns), count, count))
        for code in np.unique(self.codes):
            rows = self.codes == code
            by_row[rows] = np.einsum("no,abo->nab", columns[rows], self.tensor[:, code])
        summed = covariance.clusters.indicator() @ by_row.reshape(len(by_row), -1)
        return summed.reshape(-1, count, count)

    def blocks(self, slopes: Floats, rows: Ints) -> Floats:
        codes = self.codes[rows]
        between = np.einsum("a,ajbk,b->jk", slopes, self.tensor, slopes)
        return between[codes[:, :, None], codes[:, None]]


class Inflated(Errors):
    """The errors of y about the observed mean: `errors`, plus U times `slopes`."""

    def __init__(
        self, errors: Errors, noises: Sequence[Noise], slopes: Floats, clusters: Groups
    ) -> None:
        self._errors, self._noises, self._slopes = errors, noises, slopes
        is_diagonal = all(noise.is_diagonal for noise in noises)
        self.box, self.order = errors.box, errors.order
        self.groups = errors.groups if is_diagonal else clusters
        self.has_series = errors.has_series and is_diagonal

    def _added(self, rows: Ints) -> Floats:
        return np.sum([noise.blocks(self._slopes, rows) for noise in self._noises], axis=0)

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        blocks, changes = self._errors.blocks(parameters, rows)
        return blocks + self._added(rows), changes

    def series(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        generators, changes = self._errors.series(parameters, rows, starts)
        generators[0] += self._added(rows[:, None]).ravel()
        return generators, changes

    def components(self, parameters: Floats) -> dict[str, float]:
        return self._errors.components(parameters)

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        return self._errors.variance_at(parameters, rows)
