"""The way each row's covariance is handled, so that every model costs time linear in the rows."""

import copy

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.covariance.base import Errors
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.random_term import by_level
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg.assembly import side_by_side
from mixedsmooth.linalg.pattern import stored
from mixedsmooth.linalg.threads import parcels

# Inverting a dense block costs its size squared for each row. Past this, sparse columns and
# running sums are cheaper.
LARGEST_DENSE = 32
# Sparse columns cost the square of their number, so many effects make larger blocks worth folding.
_ROWS_PER_EFFECT = 4
_LARGEST_FOLDED = 160


def _is_short(groups: Groups, chosen: Bools, most: int) -> Bools:
    sizes = groups.sizes if chosen.all() else np.bincount(groups.codes, chosen)
    return (sizes <= most)[groups.codes]


class Layout:
    """A split of Ṽ into a block-diagonal part V₀ and random effects that become columns.

    Given `chosen`, it lays out the covariance of those rows alone.

    Attributes
    ----------
    folded : batches of small clusters, whose blocks of V₀ include their random effects
    plain : batches of the other rows' small groups, whose blocks hold the errors alone
    series : batches of long groups, as their rows and starts, which `linalg.series` handles
    loose : the rows outside `folded`, whose random effects are columns of the design
    """

    def __init__(
        self, marginal: CovarianceModel, fold: bool = True, chosen: Bools | None = None
    ) -> None:
        self.marginal = marginal
        clusters, errors = marginal.clusters, marginal.errors
        chosen = np.ones(len(clusters.codes), dtype=bool) if chosen is None else chosen

        effects = sum(len(term.names) for term in marginal.terms)
        most = min(max(_ROWS_PER_EFFECT * effects, LARGEST_DENSE), _LARGEST_FOLDED)
        is_folded = np.zeros(len(chosen), dtype=bool)
        if fold and marginal.terms:
            is_folded = chosen & _is_short(clusters, chosen, most)
        is_long = chosen & ~is_folded & errors.has_series
        if is_long.any():
            is_long &= ~_is_short(errors.groups, chosen, LARGEST_DENSE)
        self.folded = list(clusters.batches(is_folded))
        self.plain = list(errors.groups.batches(chosen & ~is_folded & ~is_long))
        rows, starts = errors.groups.ordered(is_long, errors.order)
        self.series: list[tuple[Ints, Ints]] = []
        for run in parcels(np.diff(starts)):
            edges = starts[run.start : run.stop + 1]
            self.series.append((rows[edges[0] : edges[-1]], edges - edges[0]))
        self.loose = np.flatnonzero(chosen & ~is_folded if marginal.terms else [])
        self._is_whole = bool(chosen.all())

    @property
    def has_strata(self) -> bool:
        """Whether V₀ is the whole of Ṽ for all the rows, and each of its blocks is aI + b11'."""
        return self._is_whole and not len(self.loose) and self.marginal.is_uniform

    @property
    def by_size(self) -> list[Ints]:
        """Every block of V₀, in batches of one size."""
        if self.series:
            return list(self.marginal.errors.groups.batches())
        return self.folded + self.plain

    def with_errors(self, errors: Errors) -> "Layout":
        """Return the same layout for other errors, which must have the same groups."""
        other = copy.copy(self)
        other.marginal = CovarianceModel(errors, self.marginal.terms, self.marginal.clusters)
        return other

    def random_columns(self) -> Sparse:
        """Return the pattern of the loose rows' columns: each row has an entry for each effect."""
        rows = len(self.marginal.clusters.codes)
        parts = [sparse.csr_array((rows, 0))]
        for term in self.marginal.terms if len(self.loose) else ():
            codes = np.full(rows, -1)
            levels, places = np.unique(term.levels.codes[self.loose], return_inverse=True)
            codes[self.loose] = places
            parts.append(by_level(np.ones(term.columns.shape), codes, len(levels)))
        return side_by_side(parts)

    def random_values(self, parameters: Floats) -> Floats:
        """Return the entries of `random_columns` as (loose rows, effects), for N(0, I) effects."""
        pairs = self.marginal.each_term(parameters)
        return np.hstack([term.columns[self.loose] @ term.root(phi) for term, phi in pairs])

    def touched(self, design: Sparse) -> Sparse:
        """Mark the columns that the rows of each block of V₀ touch, and that it ties together."""
        codes = self.marginal.errors.groups.codes.copy()
        for rows in self.folded:
            codes[rows] = codes[rows[:, :1]]
        return stored(Groups(codes).indicator().tocsr()) @ stored(design)
