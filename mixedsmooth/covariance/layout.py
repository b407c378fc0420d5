"""The way each row's covariance is handled, so that every model costs time linear in the rows.

With independent errors, the largest grouping's effects are eliminated level by level, and any
others are sparse columns of C. With correlated errors or many effects, a cluster of up to 32 rows,
or 160 with four rows for each effect, has them folded into its dense block of Ṽ. A larger cluster
has its effects as columns of C, and long `AR1`, `ARMA` or `Exchangeable` errors as running sums.
"""

import copy
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.covariance.base import Errors
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.random_term import RandomTerm, by_level
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg.assembly import side_by_side
from mixedsmooth.linalg.elimination import Levels
from mixedsmooth.linalg.pattern import stored
from mixedsmooth.linalg.threads import parcels, row_parcels

# Inverting a dense block costs its size squared for each row. Past this, sparse columns and
# running sums are cheaper.
LARGEST_DENSE = 32
# Sparse columns cost the square of their number, so many effects make larger blocks worth folding.
_ROWS_PER_EFFECT = 4
_LARGEST_FOLDED = 160
_MOST_ELIMINATED = 6  # effects, where a dense block would serve too


def _is_short(groups: Groups, chosen: Bools, most: int) -> Bools:
    sizes = groups.sizes if chosen.all() else np.bincount(groups.codes, chosen)
    return (sizes <= most)[groups.codes]


def largest_grouping(terms: Sequence[RandomTerm]) -> list[int]:
    """Return the places of the terms on the grouping that has the most effects in all."""
    alike = [[k for k, other in enumerate(terms) if other.levels is term.levels] for term in terms]
    counts = [sum(len(terms[k].names) * len(terms[k].levels) for k in places) for places in alike]
    return alike[int(np.argmax(counts))] if terms else []


def in_parcels(rows: Ints, starts: Ints) -> list[Levels]:
    """Cut some groups' rows into runs of whole groups, each a task for one thread."""
    edges = [starts[run.start : run.stop + 1] for run in parcels(np.diff(starts))]
    return [Levels(rows[bounds[0] : bounds[-1]], bounds - bounds[0]) for bounds in edges]


class Layout:
    """A split of Ṽ into a block-diagonal part V₀ and random effects that become columns.

    With independent errors, the effects of the largest grouping are eliminated, and so are part of
    V₀. Otherwise a small cluster's effects are folded into a dense block, which is also quicker
    for many effects or several groupings, if it `may_invert` blocks. Without `fold`, every effect
    is a column. Given `chosen`, it lays out the covariance of those rows alone.

    Attributes
    ----------
    folded : batches of small clusters, whose blocks of V₀ include their random effects
    plain : batches of the other rows' small groups, whose blocks hold the errors alone
    series : batches of long groups, as their rows and starts, which `linalg.series` handles
    eliminated : runs of the largest grouping's levels, which `linalg.elimination` handles
    inner, outer : the places of that grouping's random terms, and of the others
    loose : the rows outside `folded`, whose `outer` random effects are columns of the design
    """

    def __init__(
        self,
        marginal: CovarianceModel,
        fold: bool = True,
        chosen: Bools | None = None,
        may_invert: bool = True,
    ) -> None:
        self.marginal, errors = marginal, marginal.errors
        count = len(marginal.clusters.codes)
        chosen = np.ones(count, dtype=bool) if chosen is None else chosen
        self._is_whole = bool(chosen.all())
        self.folded: list[Ints] = []
        self.plain: list[Ints] = []
        self.series: list[Levels] = []
        self.eliminated: list[Levels] = []
        self.inner: list[int] = []
        self.outer = list(range(len(marginal.terms)))

        is_folded = np.zeros(count, dtype=bool)
        if fold and marginal.terms and may_invert:
            effects = sum(len(term.names) for term in marginal.terms)
            most = min(max(_ROWS_PER_EFFECT * effects, LARGEST_DENSE), _LARGEST_FOLDED)
            is_folded = chosen & _is_short(marginal.clusters, chosen, most)
        if errors.has_series and len(errors.groups) == count:
            inner = largest_grouping(marginal.terms) if fold else []
            is_simple = inner == self.outer and marginal.effects(inner) <= _MOST_ELIMINATED
            if is_simple or not np.array_equal(is_folded, chosen):
                self._eliminate(inner, chosen)
                return
        is_long = chosen & ~is_folded & errors.has_series
        if is_long.any():
            is_long &= ~_is_short(errors.groups, chosen, LARGEST_DENSE)
        self.folded = list(marginal.clusters.batches(is_folded))
        self.plain = list(errors.groups.batches(chosen & ~is_folded & ~is_long))
        self.series = in_parcels(*errors.groups.ordered(is_long, errors.order))
        self.loose = np.flatnonzero(chosen & ~is_folded if marginal.terms else [])

    def _eliminate(self, inner: list[int], chosen: Bools) -> None:
        self.inner, self.outer = inner, [place for place in self.outer if place not in inner]
        self.loose = np.flatnonzero(chosen if self.outer else [])
        if inner:
            levels = self.marginal.terms[inner[0]].levels
            self.eliminated = in_parcels(
                *(levels.runs if self._is_whole else levels.ordered(chosen))
            )
        elif len(rows := np.flatnonzero(chosen).astype(np.int32)):
            runs = [rows[run] for run in row_parcels(len(rows))]
            self.eliminated = [Levels(run, np.array([0, len(run)])) for run in runs]

    @property
    def has_strata(self) -> bool:
        """Whether V₀ is the whole of Ṽ for all the rows, and each of its blocks is aI + b11'."""
        return self._is_whole and not len(self.loose) and self.marginal.is_uniform

    @property
    def has_level_sums(self) -> bool:
        """Whether all the effects are eliminated and fewer than the rows, and the errors scale."""
        marginal = self.marginal
        if not (self._is_whole and self.inner and marginal.errors.keeps_ratios) or self.outer:
            return False
        count = marginal.effects(self.inner) * len(marginal.terms[0].levels)
        return count < len(marginal.clusters.codes)

    @property
    def outer_terms(self) -> list[RandomTerm]:
        """The random terms whose effects are columns in the loose rows."""
        return [self.marginal.terms[place] for place in self.outer]

    def with_errors(self, errors: Errors) -> "Layout":
        """Return the same layout for other errors, which must have the same groups."""
        other = copy.copy(self)
        other.marginal = CovarianceModel(errors, self.marginal.terms, self.marginal.clusters)
        return other

    def random_columns(self) -> Sparse:
        """Return the pattern of the loose rows' columns: each row has an entry for each effect."""
        rows = len(self.marginal.clusters.codes)
        parts = [sparse.csr_array((rows, 0))]
        for term in self.outer_terms if len(self.loose) else ():
            codes = np.full(rows, -1)
            is_present = np.bincount(term.levels.codes[self.loose]) > 0
            codes[self.loose] = (np.cumsum(is_present) - 1)[term.levels.codes[self.loose]]
            parts.append(by_level(np.ones(term.columns.shape), codes, int(is_present.sum())))
        return side_by_side(parts)

    def random_values(self, parameters: Floats) -> Floats:
        """Return the entries of `random_columns` as (loose rows, effects), for N(0, I) effects."""
        return self.marginal.row_loadings(parameters, self.outer, self.loose)

    def touched(self, design: Sparse) -> Sparse:
        """Mark the columns that the rows of each block of V₀ touch, and that it ties together."""
        groups = (
            self.marginal.terms[self.inner[0]].levels if self.inner else self.marginal.errors.groups
        )
        codes = groups.codes.copy()
        for rows in self.folded:
            codes[rows] = codes[rows[:, :1]]
        return stored(Groups(codes).indicator().tocsr()) @ stored(design)
