"""The marginal covariance Ṽ = R + ZGZ' of the errors and the random terms together."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.covariance.base import Errors
from mixedsmooth.covariance.random_term import RandomTerm
from mixedsmooth.data.groups import Groups
from mixedsmooth.exceptions import require_room

_TOO_LARGE = "variance_components gives the parameters that it is built from."


class CovarianceModel:
    """Ṽ as a function of the working parameters φ: the errors', then each random term's."""

    def __init__(self, errors: Errors, terms: Sequence[RandomTerm], clusters: Groups) -> None:
        self.errors, self.terms, self.clusters = errors, tuple(terms), clusters
        self.box = sum((term.box for term in terms), errors.box)
        stops = np.cumsum([0, len(errors.box), *(len(term.box) for term in terms)])
        self._slices = [slice(*ends) for ends in pairwise(stops)]
        self.error_slice, *self.term_slices = self._slices

    def each_term(self, parameters: Floats) -> Iterator[tuple[RandomTerm, Floats]]:
        """Pair each random term with its part of the working parameters."""
        return zip(self.terms, (parameters[part] for part in self.term_slices), strict=True)

    def blocks(self, parameters: Floats, rows: Ints) -> Floats:
        """Return Ṽ for each line of `rows`, which must lie in one cluster."""
        errors, _ = self.errors.blocks(parameters[self.error_slice], rows)
        return errors + self.random_blocks(parameters, rows) if self.terms else errors

    def random_blocks(self, parameters: Floats, rows: Ints) -> Floats:
        """Return ZGZ' for each line of `rows`."""
        return reduce(np.add, (term.blocks(phi, rows) for term, phi in self.each_term(parameters)))

    @property
    def tied_groups(self) -> Groups:
        """The sets of rows that have a block of Ṽ."""
        return self.clusters if self.terms else self.errors.groups

    @cached_property
    def is_uniform(self) -> bool:
        """Whether each cluster's block is aI + b11', for one a and b."""
        return self.errors.is_uniform and all(term.is_cluster_intercept for term in self.terms)

    def uniform_parts(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return a and b of a uniform aI + b11', and a row of derivatives for each parameter."""
        parts, jacobian = self.errors.uniform_parts(parameters[self.error_slice])
        for term, (root,) in self.each_term(parameters):
            square = np.array([0.0, term.columns[0, 0] ** 2])
            parts, jacobian = parts + square * root**2, np.vstack([jacobian, 2 * square * root])
        return parts, jacobian

    def loadings(self, parameters: Floats) -> Sparse:
        """Return Z times a root of G, whose outer product is the random terms' covariance."""
        parts = [term.loadings(phi) for term, phi in self.each_term(parameters)]
        return sparse.hstack([sparse.csr_array((len(self.clusters.codes), 0)), *parts], "csr")

    def random_variances(self, parameters: Floats) -> Floats:
        """Return the diagonal of ZGZ', the variance of each row's random part."""
        return self.loadings(parameters).power(2).sum(axis=1)

    def effects(self, places: Sequence[int]) -> int:
        """Count the effects that a row has in the terms at those places."""
        return sum(len(self.terms[place].names) for place in places)

    @cached_property
    def effect_slices(self) -> list[slice]:
        """Each term's place among all of a row's effects."""
        stops = accumulate((len(term.names) for term in self.terms), initial=0)
        return [slice(*ends) for ends in pairwise(stops)]

    def row_loadings(self, parameters: Floats, places: Sequence[int], rows: Ints) -> Floats:
        """Return the entries of `loadings` for the terms at those places, as (rows, effects)."""
        parts = [np.empty((len(rows), 0))]
        for place in places:
            term = self.terms[place]
            columns, root = (
                term.columns.take(rows, axis=0),
                term.root(parameters[self.term_slices[place]]),
            )
            parts.append(columns * root[0, 0] if len(root) == 1 else columns @ root)
        return parts[-1] if len(parts) <= 2 else np.hstack(parts)

    def error_matrix(self, parameters: Floats) -> Sparse:
        """Return R, the covariance of the errors, for all the rows."""
        groups = self.errors.groups
        _require_room([groups])
        values, first, second = [], [], []
        for rows in groups.batches():
            values.append(self.errors.blocks(parameters[self.error_slice], rows)[0].ravel())
            first.append(np.repeat(rows, rows.shape[1], axis=1).ravel())
            second.append(np.tile(rows, rows.shape[1]).ravel())
        places = (np.concatenate(first), np.concatenate(second))
        return sparse.csr_array((np.concatenate(values), places), shape=(len(groups.codes),) * 2)

    def matrix(self, parameters: Floats) -> Sparse:
        """Return Ṽ for all the rows."""
        _require_room([self.errors.groups, *(term.levels for term in self.terms)])
        loadings = self.loadings(parameters)
        return (self.error_matrix(parameters) + loadings @ loadings.T).tocsr()

    def components(self, parameters: Floats) -> dict[str, float]:
        """Return the variance components by name, with those of the random terms first."""
        named: dict[str, float] = {}
        for term, phi in self.each_term(parameters):
            named |= term.components(phi)
        return named | self.errors.components(parameters[self.error_slice])

    def rescaled(self, parameters: Floats, factor: float) -> Floats | None:
        """Return the parameters of `factor` times Ṽ, or None if it has no free scale."""
        errors = self.errors.rescaled(parameters[self.error_slice], factor)
        if errors is None:
            return None
        moved = np.append(errors, parameters[self.error_slice.stop :] * np.sqrt(factor))
        return np.clip(moved, self.box.lower, self.box.upper)

    @property
    def has_free_scale(self) -> bool:
        """Whether every multiple of Ṽ is in the model too."""
        return self.rescaled(self.box.start, 1.0) is not None

    def rivals(self, parameters: Floats) -> Iterator[Floats]:
        """Yield distant parameters that may fit better, with one part moved in each."""
        sources: list[Errors | RandomTerm] = [self.errors, *self.terms]
        for source, part in zip(sources, self._slices, strict=True):
            for rival in source.rivals(parameters[part]):
                yield np.concatenate([parameters[: part.start], rival, parameters[part.stop :]])

    def scans(self, parameters: Floats) -> Iterator[Floats]:
        """Yield the errors' lines of points, as rows, with the random terms held."""
        for line in self.errors.scans(parameters[self.error_slice]):
            yield np.hstack([line, np.tile(parameters[self.error_slice.stop :], (len(line), 1))])

    def near_limits(self, parameters: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield each part of the parameters that has all but reached a limit, and that limit."""
        limits = [self.errors.at_limit(parameters[self.error_slice])]
        limits += [term.triangle.at_limit(phi) for term, phi in self.each_term(parameters)]
        for part, limit in zip(self._slices, limits, strict=True):
            if not np.array_equal(limit, parameters[part]):
                yield part, limit

    def is_idle(self, parameters: Floats) -> Bools:
        """Mark the random terms' parameters that stand for a variance of zero."""
        by_term = [term.triangle.is_idle(phi) for term, phi in self.each_term(parameters)]
        return np.concatenate([np.zeros(len(self.errors.box), dtype=bool), *by_term])

    def limits(self, parameters: Floats, information: Floats | None = None) -> list[str]:
        """Return a sentence for each estimate that is at a limit."""
        notes = [note for term, phi in self.each_term(parameters) for note in term.limits(phi)]
        of_errors = parameters[self.error_slice]
        return notes + self.errors.vanishing(of_errors, information) + self.errors.limits(of_errors)


def _require_room(partitions: list[Groups]) -> None:
    entries = max(np.sum(groups.sizes.astype(float) ** 2) for groups in partitions)
    require_room(1.5 * entries, "The covariance matrix", _TOO_LARGE)  # values and indices
