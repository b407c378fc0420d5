"""Any covariance between a few occasions."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache, partial

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Errors, Observed, Rows, WithDerivatives
from mixedsmooth.covariance.by_level import ByLevel
from mixedsmooth.covariance.occasion_sums import OccasionSums
from mixedsmooth.covariance.occasions import BetweenOccasions, Occasions, rows_for_each_pair
from mixedsmooth.covariance.partial import stepped, with_slopes
from mixedsmooth.covariance.scaled import ScaledErrors
from mixedsmooth.covariance.triangle import Triangle, variances_and_correlations
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.options import require_column_name, require_flag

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
    same_variance : bool, default False
        Whether all the occasions share one variance, as in geepack's unstructured correlation.
    by : str, optional
        A factor of the clusters, such as the arm, each of whose levels has a covariance of its own.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("lin_wang_welsh_carroll", 200, correlation="unstructured", seed=0)
    >>> fit = ms.fit("y ~ s(t)", data, cluster="id", covariance=ms.Unstructured("visit"))
    >>> fit.variance_components.filter(like="cor").round(2).to_dict()
    {'cor(visit: 0, 1)': 0.79, 'cor(visit: 0, 2)': 0.46, 'cor(visit: 1, 2)': 0.81}
    """

    fits_partitions = is_saturated = True
    occasion: str
    _: KW_ONLY
    same_variance: bool = False
    by: str | None = None

    def __post_init__(self) -> None:
        require_column_name("occasion", self.occasion)
        require_flag("same_variance", self.same_variance)
        if self.by is not None:
            require_column_name("by", self.by)

    def columns(self) -> tuple[str, ...]:
        return (self.occasion,) if self.by is None else (self.occasion, self.by)

    def variance_columns(self) -> tuple[str, ...]:
        return self.columns()[int(self.same_variance) :]

    def required_rows(self, table: Table, clusters: Groups) -> Ints:
        return rows_for_each_pair(self.occasion, table, clusters, self.by)

    def includes_intercept(self) -> bool:
        return True

    def bind(self, observed: Observed) -> Errors:
        make = partial(self._for_rows, observed)
        return make(None) if self.by is None else ByLevel(self.by, observed, make)

    def _for_rows(self, observed: Observed, chosen: Bools | None) -> Errors:
        occasions = Occasions("Unstructured", self.occasion, observed, chosen)
        errors: Errors = (
            ScaledErrors(observed, _AnyCorrelation(occasions, observed), None)
            if self.same_variance
            else _AnyCovariance(occasions, observed)
        )
        clusters = observed.clusters
        share = 1.0 if chosen is None else chosen[clusters.first_rows].mean()
        count = round(share * observed.n_clusters)
        if count < _CLUSTERS_PER_OCCASION * (len(occasions) - 1):
            errors.notes = (
                f"Unstructured estimates the covariance of {len(occasions)} occasions from only "
                f"{count} clusters. Standard errors that take it as known, which all "
                "but df='kenward-roger' do, will be too small. A simpler covariance is safer.",
            )
        return errors


def _first_guess(moments: Floats) -> tuple[Floats, Floats]:
    """Return each occasion's deviation, and a positive definite matrix in those units."""
    units = np.sqrt(np.maximum(moments.diagonal(), 1e-3 * moments.diagonal().mean()))
    values, vectors = np.linalg.eigh(moments / np.outer(units, units))
    return units, vectors * np.maximum(values, 0.1) @ vectors.T


def _singular(occasions: Occasions) -> str:
    return (
        f"The covariance between occasions of {occasions.name!r} is at its bound, singular. There "
        "may be too few clusters for so many occasions."
    )


class _AnyCorrelation(BetweenOccasions):
    """The correlation of LL', where L has a unit diagonal and the parameters below it."""

    def __init__(self, occasions: Occasions, observed: Observed) -> None:
        self.groups, self.occasions = observed.clusters, occasions
        self._pairs, moments = occasions.moments(observed)
        root = np.linalg.cholesky(_first_guess(moments)[1])
        below = np.tril_indices(len(root), -1)
        self.box = Box.of((root / root.diagonal()[:, None])[below], -1e4, 1e4)

    def matrices(self, parameters: Floats) -> Floats:
        return _correlations(len(self.occasions), tuple(parameters))

    def components(self, parameters: Floats) -> dict[str, float]:
        matrix = np.where(self._pairs > 0, self.matrices(parameters)[0], np.nan)
        named = variances_and_correlations(matrix, self.occasions.name, self.occasions.names)
        return dict([*named.items()][len(matrix) :])

    def limits(self, parameters: Floats) -> list[str]:
        is_singular = np.linalg.eigvalsh(self.matrices(parameters)[0])[0] < 1e-6
        return [_singular(self.occasions)] if is_singular else []


@lru_cache(maxsize=4)  # a pass asks for the same ones in each batch of clusters
def _correlations(count: int, parameters: tuple[float, ...]) -> Floats:
    roots = np.tile(np.eye(count, dtype=complex), (len(parameters) + 1, 1, 1))
    roots[(slice(None), *np.tril_indices(count, -1))] = stepped(np.array(parameters))
    roots /= np.sqrt(np.sum(roots**2, axis=2, keepdims=True))
    return with_slopes(roots @ roots.swapaxes(1, 2))


class _AnyCovariance(Errors):
    """An unstructured covariance bound to data, as a `Triangle` in each occasion's own units."""

    is_linear = True

    def __init__(self, occasions: Occasions, observed: Observed) -> None:
        self.groups, self._occasions = observed.clusters, occasions
        self._codes, self._names = occasions.codes, occasions.names
        self._deviations = observed.rows.weights**-0.5
        self._pairs, moments = occasions.moments(observed)
        self._units, start = _first_guess(moments)
        self._triangle = Triangle(len(occasions))
        self.box = self._triangle.box(start)

    def on(self, rows: Rows, clusters: Groups) -> Errors:
        other = copy.copy(self)
        other.groups, other._deviations = clusters, rows.weights**-0.5
        other._codes = self._occasions.on(rows.table, clusters).codes
        return other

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
        codes = self._occasions.at(rows.table)
        if np.any(codes < 0):
            unseen = rows.table.describe(self._occasions.name, int(np.argmin(codes)))
            raise InputError(f"Unstructured has no variance for {unseen}: the fit never saw it.")
        return self._matrix(parameters).diagonal()[codes] / rows.weights

    def rescaled(self, parameters: Floats, factor: float) -> Floats:
        return parameters * np.sqrt(factor)

    def limits(self, parameters: Floats) -> list[str]:
        is_singular = self._triangle.is_singular(self._triangle.at_limit(parameters))
        return [_singular(self._occasions)] if is_singular else []


@compiled
def _directions(codes: Ints, scales: Floats, root: Floats, u: Floats, turned: Floats) -> Floats:
    """Return ∂(LL')u for each entry (a, b) of L, which is L_b u_a + e_a L_b'u. `turned` is L'u."""
    count = len(root)
    directions = np.empty((*codes.shape, count * (count + 1) // 2))
    for cluster in range(codes.shape[0]):
        for row in range(codes.shape[1]):
            code, scale, line = codes[cluster, row], scales[cluster, row], directions[cluster, row]
            for a in range(count):
                start, on_diagonal = a * (a + 1) // 2, scale * (a == code)
                for b in range(a + 1):
                    line[start + b] = (
                        scale * u[cluster, a] * root[code, b] + on_diagonal * turned[cluster, b]
                    )
    return directions
