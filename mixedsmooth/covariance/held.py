"""The errors of a working linear model: a structure at given parameters, under working weights."""

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.covariance.base import Errors, Rows, WithDerivatives
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg import series
from mixedsmooth.linalg.elementary import sum_of_logs

NO_OBSERVATION = (
    "kind='observation' is for a Gaussian response under the identity link. Use kind='mean'."
)


class WorkingErrors(Errors):
    """The errors of a working linear model. They have no parameters, and report those `_named`."""

    _named: dict[str, float]

    def components(self, parameters: Floats) -> dict[str, float]:
        return dict(self._named)

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        raise InputError(NO_OBSERVATION)


class HeldErrors(WorkingErrors):
    """A structure held at given parameters, with each row's variance divided by a working weight.

    `structure` was bound with weights of one. `named` takes the place of its components, and
    `at_limits` of its `limits`.
    """

    def __init__(
        self,
        structure: Errors,
        parameters: Floats,
        weights: Floats,
        named: dict[str, float],
        at_limits: list[str],
    ) -> None:
        self._structure, self._parameters = structure, parameters
        self._deviations = 1 / np.sqrt(weights)
        self._named, self._at_limits = named, at_limits
        self.groups, self.order = structure.groups, structure.order
        self.notes, self.has_series = structure.notes, structure.has_series

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        blocks, _ = self._structure.blocks(self._parameters, rows)
        deviations = self._deviations[rows]
        return blocks * np.einsum("nj,nk->njk", deviations, deviations), iter(())

    def variances(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        variances = self._structure.variances(self._parameters, rows)[0]
        return variances * self._deviations.take(rows) ** 2, iter(())

    def inverses(self, parameters: Floats, rows: Ints) -> tuple[Floats, float]:
        inverses, logdet = self._structure.inverses(self._parameters, rows)
        roots = 1 / self._deviations[rows]
        logdet -= 2 * sum_of_logs(roots.ravel())
        if not np.isfinite(logdet):
            raise np.linalg.LinAlgError("a working weight is not positive")
        return inverses * np.einsum("nj,nk->njk", roots, roots), logdet

    def series(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        generators = self._structure.series(self._parameters, rows, starts)[0]
        return series.scaled(generators, self._deviations[rows]), iter(())

    def remarks(self) -> list[str]:
        return self._structure.remarks()

    def limits(self, parameters: Floats) -> list[str]:
        return list(self._at_limits)
