"""The few scheduled occasions on which a cluster's rows fall, and correlations between them."""

import copy
from abc import abstractmethod

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.covariance.base import Observed, WithDerivatives
from mixedsmooth.covariance.correlation import Correlation
from mixedsmooth.data.columns import merge_close
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError

MOST_OCCASIONS = 50


class Occasions:
    """The sorted values of the column `name`, for the structure called `owner`.

    Given `chosen` rows, they are the values that those have.

    Attributes
    ----------
    names : each occasion as text
    codes : each row's occasion, or -1 if it is none of these
    """

    def __init__(
        self, owner: str, name: str, observed: Observed, chosen: Bools | None = None
    ) -> None:
        table, clusters = observed.rows.table, observed.clusters
        self._owner, self.name, self._values = owner, name, Groups.of(table, [name])
        labels = self._values.labels
        assert labels is not None
        self._chosen = np.ones(len(table), dtype=bool) if chosen is None else chosen
        merged = np.arange(len(labels))
        if labels.dtype.kind == "f":  # labels that differ by rounding are one occasion
            merged = pd.factorize(merge_close(labels.to_numpy()))[0]
        is_seen = np.bincount(merged[self._values.codes], self._chosen) > 0
        self._of_label = np.append(np.where(is_seen, np.cumsum(is_seen) - 1, -1)[merged], -1)
        self.codes, names = self._of_label[self._values.codes], self._values.names()
        self.names = [names[first] for first in Groups(merged).first_rows[is_seen]]
        if len(self) > MOST_OCCASIONS:
            raise InputError(
                f"{owner} takes up to {MOST_OCCASIONS} occasions, and {name!r} has "
                f"{len(self):,} values. Use a column of visit numbers, or AR1({name!r})."
            )
        if len(clusters) == 1:
            raise InputError(f"{owner} needs many clusters, and there is one. Check cluster=.")
        self._refuse_repeats(table, clusters)

    def __len__(self) -> int:
        return len(self.names)

    def at(self, table: Table) -> Ints:
        """Return the `codes` of new rows."""
        return self._of_label[self._values.match(table)]

    def on(self, table: Table, clusters: Groups) -> "Occasions":
        """Return the same occasions for other clusters."""
        other = copy.copy(self)
        other.codes = self.at(table)
        other._refuse_repeats(table, clusters)
        return other

    def _refuse_repeats(self, table: Table, clusters: Groups) -> None:
        visits = clusters.split_by(Groups(self.codes + 1))
        counts = np.bincount(visits.codes, self.codes >= 0)
        if counts.max() > 1:
            row = visits.first_rows[np.argmax(counts)]
            raise InputError(
                f"{self._owner} allows a cluster one row an occasion, but {clusters.describe(row)} "
                f"has {counts.max():.0f} at {table.describe(self.name, row)}. "
                f"Average them, or use AR1({self.name!r}, nugget=True). If they are different "
                "subjects', name those in cluster=, or in within= of Toeplitz, ARMA or AR1."
            )

    def moments(self, observed: Observed) -> tuple[Floats, Floats]:
        """Return how many clusters have each pair of occasions, and their mean residual product."""
        places = observed.clusters.codes[self._chosen], self.codes[self._chosen]
        standard = (observed.residuals * np.sqrt(observed.rows.weights))[self._chosen]
        seen, residuals = (sparse.csr_array((v, places)) for v in (1 + 0 * standard, standard))
        pairs = (seen.T @ seen).toarray()
        return pairs, (residuals.T @ residuals).toarray() / np.maximum(pairs, 1)


def rows_for_each_pair(name: str, table: Table, clusters: Groups, by: str | None = None) -> Ints:
    """Return the rows of one cluster for each pair of occasions, within each level of `by`."""
    occasions = Groups.of(table, [name])
    if len(occasions) > 2 * MOST_OCCASIONS:  # far too many, which `Occasions` will say
        return np.empty(0, dtype=int)
    levels = Groups.of(table, [by]) if by else Groups.single(len(table))
    chosen = []
    for level in range(len(levels)):
        seen, is_in_level = (
            np.zeros((len(clusters), len(occasions)), dtype=bool),
            levels.codes == level,
        )
        seen[clusters.codes[is_in_level], occasions.codes[is_in_level]] = True
        chosen += [np.argmax(seen & attended[:, None], axis=0) for attended in seen.T]
    return np.flatnonzero(np.isin(clusters.codes, chosen))


class BetweenOccasions(Correlation):
    """A correlation that is one matrix for all the `occasions`."""

    occasions: Occasions

    @abstractmethod
    def matrices(self, parameters: Floats) -> Floats:
        """Return that matrix and then its derivative in each parameter, stacked."""

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        codes = self.occasions.codes[rows]
        if (codes == codes[0]).all():  # as when nobody misses a visit
            codes = codes[:1]
        pairs = codes[:, :, None] * len(self.occasions) + codes[:, None, :]
        matrix, *changes = self.matrices(parameters)
        return matrix.take(pairs), (change.take(pairs) for change in changes)

    def on(self, table: Table, clusters: Groups) -> Correlation:
        other = copy.copy(self)
        other.groups, other.occasions = clusters, self.occasions.on(table, clusters)
        return other
