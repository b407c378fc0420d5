"""Errors that have a separate structure in each level of a factor of the clusters."""

import copy
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import cast

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Errors, Observed, Rows, WithDerivatives
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError

_MOST_LEVELS = 20


class ByLevel(Errors):
    """The errors that `make` gives for the rows of each level of the column `by`, in turn.

    Each level's errors number the rows as the whole data do, and are asked only about their own.
    """

    def __init__(self, by: str, observed: Observed, make: Callable[[Bools], Errors]) -> None:
        self._levels = levels = Groups.of(observed.rows.table, [by])
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"by={by!r} would give {len(levels):,} covariances; the limit is {_MOST_LEVELS}. "
                "Give a factor of the clusters, such as the arm."
            )
        self._hold(levels.codes, observed.rows.table, observed.clusters)
        self._each = [make(levels.codes == level) for level in range(len(levels))]
        self.box = sum((errors.box for errors in self._each), Box.empty())
        stops = np.cumsum([0, *(len(errors.box) for errors in self._each)])
        self._slices = [slice(*ends) for ends in pairwise(stops)]
        self.notes = tuple(self._placed(lambda errors, _: errors.notes, self.box.start))

    def _hold(self, codes: Ints, table: Table, clusters: Groups) -> None:
        self._codes, self.groups = codes, clusters
        if (row := clusters.straddling_row(Groups(codes))) is not None:
            raise InputError(
                f"by={self._levels.name!r} must be constant within a cluster, but changes within "
                f"{clusters.describe(row)}. To make its levels independent there, add it to "
                "cluster=."
            )

    def _placed(self, sentences: Callable[..., Iterable[str]], parameters: Floats) -> Iterator[str]:
        """Yield each level's sentences, with the level that they are about."""
        for name, errors, part in zip(self._levels.names(), self._each, self._slices, strict=True):
            for sentence in sentences(errors, parameters[part]):
                yield f"For {self._levels.name} = {name}: {sentence}"

    def _split(self, codes: Ints) -> Iterator[tuple[Errors, slice, Ints]]:
        """Yield each level's errors, its parameters' places, and where it is among the `codes`."""
        for level, (errors, part) in enumerate(zip(self._each, self._slices, strict=True)):
            if len(lines := np.flatnonzero(codes == level)):
                yield errors, part, lines

    def on(self, rows: Rows, clusters: Groups) -> Errors:
        other = copy.copy(self)
        other._hold(self._levels.match(rows.table), rows.table, clusters)
        other._each = [errors.on(rows, clusters) for errors in self._each]
        return other

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        blocks = np.empty((*rows.shape, rows.shape[1]))
        changes: dict[int, tuple[Ints, Iterator[Floats]]] = {}
        for errors, part, lines in self._split(self._codes[rows[:, 0]]):
            blocks[lines], of_level = errors.blocks(parameters[part], rows[lines])
            changes |= dict.fromkeys(range(part.start, part.stop), (lines, of_level))

        def derivatives() -> Iterator[Floats]:
            for place in range(len(parameters)):
                change = np.zeros(blocks.shape)
                if place in changes:
                    lines, of_level = changes[place]
                    change[lines] = next(of_level)
                yield change

        return blocks, derivatives()

    def contract(
        self, parameters: Floats, rows: Ints, score: Floats, u: Floats
    ) -> tuple[Floats, Floats]:
        gradient, directions = np.zeros(len(parameters)), np.zeros((*rows.shape, len(parameters)))
        for errors, part, lines in self._split(self._codes[rows[:, 0]]):
            shares = errors.contract(parameters[part], rows[lines], score[lines], u[lines])
            gradient[part], directions[lines, :, part] = shares
        return gradient, directions

    def components(self, parameters: Floats) -> dict[str, float]:
        each = zip(self._levels.names(), self._each, self._slices, strict=True)
        return {
            f"{name}[{level}]": value
            for level, errors, part in each
            for name, value in errors.components(parameters[part]).items()
        }

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        codes, variances = self._levels.match(rows.table), np.empty(len(rows.table))
        if np.any(codes < 0):
            unseen = rows.table.describe(self._levels.name, int(np.argmin(codes)))
            raise InputError(f"The errors have no variance for {unseen}: the fit never saw it.")
        for errors, part, lines in self._split(codes):
            table, terms = cast(Table, rows.table.subset(lines)), rows.variance_terms[lines]
            some = Rows(table, rows.weights[lines], terms, rows.variance_names)
            variances[lines] = errors.variance_at(parameters[part], some)
        return variances

    def rescaled(self, parameters: Floats, factor: float) -> Floats | None:
        pairs = zip(self._each, self._slices, strict=True)
        moved = [errors.rescaled(parameters[part], factor) for errors, part in pairs]
        known = [values for values in moved if values is not None]
        return np.concatenate(known) if len(known) == len(moved) else None

    def vanishing(self, parameters: Floats, information: Floats | None) -> list[str]:
        return [*self._placed(lambda errors, values: errors.vanishing(values, None), parameters)]

    def limits(self, parameters: Floats) -> list[str]:
        return [*self._placed(lambda errors, values: errors.limits(values), parameters)]
