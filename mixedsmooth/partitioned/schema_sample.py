"""A few rows that stand for them all, when the codings and the working parameters are chosen.

They hold every level and extreme, and a sample of the clusters. No estimate rests on them.
Choosing them again from several partitions' choices gives a choice for the whole.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Ints
from mixedsmooth.covariance.base import Dependence
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.data.tally import Tally
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.codings import Terms
from mixedsmooth.model.response import usable_rows
from mixedsmooth.partitioned.partitions import KEY, PLACE, Partitions

_SAMPLE, _FROM_ONE_CLUSTER = 4_000, 200
_LEVELS = 2_001  # one more than a factor may have


@dataclass(frozen=True)
class SchemaSampler:
    """`keys` are the columns that name a cluster, and `groupings` those of the random terms.

    `cells` holds the text of each interaction or expression, whose own levels must be seen too.
    """

    columns: list[str]
    keys: tuple[str, ...]
    groupings: list[tuple[str, ...]]
    covariance: Dependence
    weights: str | None
    cells: list[str]

    def of(self, partitions: Partitions) -> tuple[pd.DataFrame, Tally]:
        return partitions.reduce(self._one, self._merged)

    def _one(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Tally]:
        try:
            table = usable_rows(frame, self.columns, self.weights)
        except InputError as error:
            raise InputError(f"In one partition: {error}") from error
        if not len(table):
            return frame[:0], Tally.of(table, None, [])
        clusters = Groups.of(table, self.keys) if self.keys else Groups.each_row(len(table))
        tally = Tally.of(table, clusters, [Groups.of(table, own) for own in self.groupings])
        frame = frame[table.used]
        rows = [
            _sample(frame[KEY].to_numpy(), clusters),
            self.covariance.required_rows(table, clusters),
        ]
        rows += [np.flatnonzero(clusters.codes == np.argmax(clusters.sizes))]
        rows += [own for name in self.columns for own in _required_rows(table, name, clusters)]
        for text in self.cells:
            with contextlib.suppress(InputError):  # the model will say so, if it is so of the whole
                coded = Terms(f"0 + {text}", set(self.columns)).learn(table)
                coded.eliminate_zeros()
                rows.append(coded.indices[coded.indptr[:-1][np.diff(coded.indptr) > 0]])
        return frame.iloc[np.unique(np.concatenate(rows))], tally

    def _merged(self, parts: Sequence[tuple[pd.DataFrame, Tally]]) -> tuple[pd.DataFrame, Tally]:
        frames, tallies = zip(*parts, strict=True)
        return self._one(together(frames))[0], sum(tallies[1:], tallies[0])


def together(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    whole = pd.concat([frame for frame in frames if len(frame)] or frames[:1])
    return whole.drop_duplicates(PLACE).sort_values(PLACE)


def _sample(hashes: Ints, clusters: Groups) -> Ints:
    """The first rows of the clusters with the smallest hashes."""
    rows, starts = clusters.ordered(np.ones(len(hashes), dtype=bool))
    rows = rows[np.arange(len(rows)) - starts[clusters.codes[rows]] < _FROM_ONE_CLUSTER]
    return rows[np.argsort(hashes[rows], kind="stable")[:_SAMPLE]]


def _required_rows(table: Table, name: str, clusters: Groups) -> list[Ints]:
    """A column's first few values, its extremes, and two rows of a cluster in which it differs."""
    codes, values = pd.factorize(table[name])
    ends = [] if table.is_labels(name) else [values.argmin(), values.argmax()]
    firsts = Groups(codes).first_rows
    partners = clusters.first_rows[clusters.codes]
    differs = np.flatnonzero(codes != codes[partners])[:1]
    return [firsts[:_LEVELS], firsts[ends], differs, partners[differs]]
