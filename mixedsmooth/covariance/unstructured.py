"""Any covariance between a few occasions."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.base import Covariance, Errors, Observed, Rows, WithDerivatives
from mixedsmooth.covariance.occasion_sums import OccasionSums
from mixedsmooth.covariance.triangle import Triangle, variances_and_correlations
from mixedsmooth.data.columns import merge_close
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.options import require_column_name

_MOST_OCCASIONS = 50
_MANY_OCCASIONS, _MOST_ENTRIES = 10, 2**25
_WIDEST = 2_000  # squared columns for each occasion, past which differences are quicker
_CLUSTERS_PER_OCCASION = 12  # with fewer, 95% intervals cover about 90% of the time or less


@dataclass(frozen=True, repr=False)
class Unstructured(Covariance):
    """Errors with a variance for each occasion and a correlation for each pair of occasions.

    A cluster may miss occasions, but may not have two rows at one. Standard errors take the
    covariance as known, so a fit warns if there are few clusters for the number of occasions.

    Parameters
    ----------
    occasion : str
        The column that names the visit. It may have up to 50 different values.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("lin_wang_welsh_carroll", 200, correlation="unstructured", seed=0)
    >>> fit = ms.fit("y ~ s(t)", data, cluster="id", covariance=ms.Unstructured("visit"))
    >>> fit.variance_components.filter(like="cor").round(2).to_dict()
    {'cor(visit: 0, 1)': 0.79, 'cor(visit: 0, 2)': 0.46, 'cor(visit: 1, 2)': 0.81}
    """

    fits_partitions = True
    occasion: str

    def __post_init__(self) -> None:
        require_column_name("occasion", self.occasion)

    def columns(self) -> tuple[str, ...]:
        return (self.occasion,)

    def variance_columns(self) -> tuple[str, ...]:
        return (self.occasion,)

    def required_rows(self, table: Table, clusters: Groups) -> Ints:
        """Return the rows of one cluster for each pair of occasions that any cluster has."""
        occasions = Groups.of(table, [self.occasion])
        if len(occasions) > 2 * _MOST_OCCASIONS:  # far too many, which `bind` will say
            return np.empty(0, dtype=int)
        seen = np.zeros((len(clusters), len(occasions)), dtype=bool)
        seen[clusters.codes, occasions.codes] = True
        chosen = [np.argmax(seen & attended[:, None], axis=0) for attended in seen.T]
        return np.flatnonzero(np.isin(clusters.codes, chosen))

    def includes_intercept(self) -> bool:
        return True

    def bind(self, observed: Observed) -> Errors:
        return _Occasions(self.occasion, observed)


class _Occasions(Errors):
    """An unstructured covariance bound to data, as a `Triangle` in each occasion's own units."""

    is_linear = True

    def __init__(self, name: str, observed: Observed) -> None:
        table = observed.rows.table
        self.groups = clusters = observed.clusters
        self._occasions = Groups.of(table, [name])
        labels = self._occasions.labels
        assert labels is not None
        # `_merged` takes a label to its occasion; labels that differ by rounding share one.
        self._merged = np.arange(len(labels))
        if labels.dtype.kind == "f":
            self._merged = pd.factorize(merge_close(labels.to_numpy()))[0]
        self._codes = self._merged[self._occasions.codes]
        names = self._occasions.names()
        self._names = [names[first] for first in Groups(self._merged).first_rows]
        self._check(table, clusters)
        if observed.n_clusters < _CLUSTERS_PER_OCCASION * (len(self._names) - 1):
            self.notes = (
                f"Unstructured estimates the covariance of {len(self._names)} occasions from only "
                f"{observed.n_clusters} clusters. Standard errors that take it as known, which all "
                "but df='kenward-roger' do, will be too small. A simpler covariance is safer.",
            )

        self._deviations = observed.rows.weights**-0.5
        place = (clusters.codes, self._codes)
        seen = sparse.csr_array((np.ones(len(table)), place))
        residuals = sparse.csr_array((observed.residuals / self._deviations, place))
        self._pairs = (seen.T @ seen).toarray()
        moments = (residuals.T @ residuals).toarray() / np.maximum(self._pairs, 1)
        self._units = np.sqrt(np.maximum(moments.diagonal(), 1e-3 * moments.diagonal().mean()))
        values, vectors = np.linalg.eigh(moments / np.outer(self._units, self._units))
        self._triangle = Triangle(len(self._names))
        self.box = self._triangle.box(vectors * np.maximum(values, 0.1) @ vectors.T)

    def _check(self, table: Table, clusters: Groups) -> None:
        name, count = self._occasions.name, len(self._names)
        if count > _MOST_OCCASIONS:
            raise InputError(
                f"Unstructured takes up to {_MOST_OCCASIONS} occasions, and {name!r} has "
                f"{count:,} values. Use a column of visit numbers, or AR1({name!r})."
            )
        if len(clusters) == 1:
            raise InputError("Unstructured needs many clusters, and there is one. Check cluster=.")
        self._refuse_repeats(table, clusters)

    def on(self, rows: Rows, clusters: Groups) -> Errors:
        other = copy.copy(self)
        other.groups, other._deviations = clusters, rows.weights**-0.5
        other._codes = self._merged[self._occasions.match(rows.table)]
        other._refuse_repeats(rows.table, clusters)
        return other

    def _refuse_repeats(self, table: Table, clusters: Groups) -> None:
        name = self._occasions.name
        visits = clusters.split_by(Groups(self._codes))
        if visits.sizes.max() > 1:
            row = visits.first_rows[np.argmax(visits.sizes)]
            raise InputError(
                f"Unstructured allows a cluster one row an occasion, but {clusters.describe(row)} "
                f"has {visits.sizes.max()} at {table.describe(name, row)}. "
                f"Average them, or use AR1({name!r}, nugget=True)."
            )

    def _matrix(self, parameters: Floats) -> Floats:
        root = self._units[:, None] * self._triangle.root(parameters)
        return root @ root.T

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        codes, deviations = self._codes[rows], self._deviations[rows]
        pairs = codes[:, :, None] * len(self._names) + codes[:, None, :]
        scales = np.einsum("nj,nk->njk", deviations, deviations)
        units = np.outer(self._units, self._units)
        changes = self._triangle.derivatives(parameters)
        derivatives = ((units * change).take(pairs) * scales for change in changes)
        return self._matrix(parameters).take(pairs) * scales, derivatives

    def contract(
        self, parameters: Floats, rows: Ints, score: Floats, u: Floats
    ) -> tuple[Floats, Floats]:
        codes, count, root = self._codes[rows], len(self._names), self._triangle.root(parameters)
        scales = self._deviations[rows] * self._units[codes]
        pairs = codes[:, :, None] * count + codes[:, None, :]
        scaled = score * scales[:, :, None] * scales[:, None, :]
        in_square = np.bincount(pairs.ravel(), scaled.ravel(), count**2).reshape(count, count)
        by_occasion = np.zeros((len(rows), count))
        np.put_along_axis(by_occasion, codes, scales * u, axis=1)
        directions = _directions(codes, scales, root, by_occasion, by_occasion @ root)
        return self._triangle.entries(2 * in_square @ root), directions

    def information(
        self, parameters: Floats, inverses: Sequence[tuple[Ints, Floats]], u: Floats
    ) -> Floats | None:
        count = len(self._names)
        if count < _MANY_OCCASIONS or len(self.groups) * count**2 > _MOST_ENTRIES:
            return None
        sums = self._by_occasion(parameters, inverses)
        scores = sums.spread(u[:, None])
        return sums.traces(scores * scores.swapaxes(1, 2))

    def expected_information(
        self,
        parameters: Floats,
        inverses: Sequence[tuple[Ints, Floats]],
        design: Sparse,
        middle: Floats,
    ) -> tuple[Floats, Floats] | None:
        count, size = len(self._names), design.shape[1]
        entries = count * max(count, size) * max(len(self.groups), count * size)
        if entries > _MOST_ENTRIES or size**2 > _WIDEST * count:
            return None
        sums = self._by_occasion(parameters, inverses)
        return sums.expected_information(design.toarray(), middle)

    def _by_occasion(
        self, parameters: Floats, inverses: Sequence[tuple[Ints, Floats]]
    ) -> OccasionSums:
        scales = self._deviations * self._units[self._codes]
        return OccasionSums(
            self.groups.codes, self._codes, scales, inverses, self._triangle.root(parameters)
        )

    def components(self, parameters: Floats) -> dict[str, float]:
        matrix = np.where(self._pairs > 0, self._matrix(parameters), np.nan)
        return variances_and_correlations(matrix, self._occasions.name, self._names)

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        codes = self._occasions.match(rows.table)
        if np.any(codes < 0):
            unseen = rows.table.describe(self._occasions.name, int(np.argmin(codes)))
            raise InputError(f"Unstructured has no variance for {unseen}: the fit never saw it.")
        return self._matrix(parameters).diagonal()[self._merged[codes]] / rows.weights

    def rescaled(self, parameters: Floats, factor: float) -> Floats:
        return parameters * np.sqrt(factor)

    def limits(self, parameters: Floats) -> list[str]:
        if not self._triangle.is_singular(self._triangle.at_limit(parameters)):
            return []
        return [
            f"The covariance between occasions of {self._occasions.name!r} is at its bound, "
            "singular. There may be too few clusters for so many occasions."
        ]


@compiled
def _directions(codes: Ints, scales: Floats, root: Floats, u: Floats, turned: Floats) -> Floats:
    """Return ∂(LL')u for each entry (a, b) of L, which is L_b u_a + e_a L_b'u. `turned` is L'u."""
    count = len(root)
    directions = np.empty((*codes.shape, count * (count + 1) // 2))
    for cluster in range(codes.shape[0]):
        for row in range(codes.shape[1]):
            code, scale, line = codes[cluster, row], scales[cluster, row], directions[cluster, row]
            for a in range(count):
                start, own = a * (a + 1) // 2, scale * (a == code)
                for b in range(a + 1):
                    line[start + b] = (
                        scale * u[cluster, a] * root[code, b] + own * turned[cluster, b]
                    )
    return directions
