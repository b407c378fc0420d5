"""How each row's covariance is handled, so that every model costs time linear in the rows."""

import copy

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Sparse
from mixedsmooth.covariance.base import Errors
from mixedsmooth.covariance.marginal import Marginal
from mixedsmooth.covariance.random_term import by_level
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg.pattern import stored

# Inverting a dense block costs its size squared for each row. Past this, sparse columns and
# running sums are cheaper.
LARGEST_DENSE = 32
# Sparse columns cost the square of their number, so many effects make larger blocks worth folding.
_ROWS_PER_EFFECT = 4
_LARGEST_FOLDED = 160


class Layout:
    """Splits Ṽ into a block-diagonal part V₀ and random effects that become columns.

    Given `chosen`, it lays out the covariance of those rows alone.

    Attributes
    ----------
    folded : batches of small clusters, whose blocks of V₀ include their random effects
    plain : batches of the other rows' small groups, whose blocks hold the errors alone
    series : the rows and starts of long groups, which `linalg.series` handles
    loose : the rows outside `folded`, whose random effects are columns of the design
    """

    def __init__(self, marginal: Marginal, fold: bool = True, chosen: Bools | None = None) -> None:
        self.marginal = marginal
        clusters, errors = marginal.clusters, marginal.errors
        chosen = np.ones(len(clusters.codes), dtype=bool) if chosen is None else chosen

        def is_short(groups: Groups, most: int = LARGEST_DENSE) -> Bools:
            return (np.bincount(groups.codes, chosen) <= most)[groups.codes]

        effects = sum(len(term.names) for term in marginal.terms)
        most = min(max(_ROWS_PER_EFFECT * effects, LARGEST_DENSE), _LARGEST_FOLDED)
        is_folded = chosen & is_short(clusters, most) & (fold and bool(marginal.terms))
        is_long = chosen & ~is_short(errors.groups) & errors.has_series
        self.folded = list(clusters.batches(is_folded))
        self.plain = list(errors.groups.batches(chosen & ~is_folded & ~is_long))
        self.series = errors.groups.ordered(is_long, errors.order) if is_long.any() else None
        self.loose = np.flatnonzero(chosen & ~is_folded if marginal.terms else [])

    def with_errors(self, errors: Errors) -> "Layout":
        """For other errors with the same groups."""
        other = copy.copy(self)
        other.marginal = Marginal(errors, self.marginal.terms, self.marginal.clusters)
        return other

    def random_columns(self) -> Sparse:
        """The pattern of the loose rows' columns: each row has one entry for each effect."""
        rows = len(self.marginal.clusters.codes)
        parts = [sparse.csr_array((rows, 0))]
        for term in self.marginal.terms if len(self.loose) else ():
            levels, own = np.unique(term.levels.codes[self.loose], return_inverse=True)
            codes = np.full(rows, -1)
            codes[self.loose] = own
            parts.append(by_level(np.ones(term.columns.shape), codes, len(levels)))
        return sparse.hstack(parts, format="csr")

    def random_values(self, parameters: Floats) -> Floats:
        """Their values, as (loose rows, effects), scaled to a prior covariance of the identity."""
        return np.hstack(
            [
                term.columns[self.loose] @ term.root(own)
                for term, own in self.marginal.each_term(parameters)
            ]
        )

    def touched(self, design: Sparse) -> Sparse:
        """For each block of V₀, the columns that its rows touch, and that it ties together."""
        codes = self.marginal.errors.groups.codes.copy()
        for rows in self.folded:
            codes[rows] = codes[rows[:, :1]]
        return stored(Groups(codes).indicator().tocsr()) @ stored(design)
