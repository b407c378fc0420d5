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
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.data.tally import Tally
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.codings import Terms
from mixedsmooth.model.reading import FormulaColumns
from mixedsmooth.model.response import usable_rows
from mixedsmooth.partitioned.partitions import KEY, PLACE, Partitions

_SAMPLE, _FROM_ONE_CLUSTER = 4_000, 200
_LEVELS = 2_001  # one more than a factor may have


@dataclass(frozen=True)
class SchemaSampler:
    """The chooser of rows for the formula in `reading`. `keys` are the columns of a cluster."""

    reading: FormulaColumns
    keys: tuple[str, ...]

    def of(self, partitions: Partitions) -> tuple[pd.DataFrame, Tally]:
        """Return the schema sample, and the tally of all the rows."""
        return partitions.reduce(self._choose, self._merged)

    def _choose(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Tally]:
        columns, options = self.reading.columns, self.reading.specification
        try:
            table = usable_rows(frame, self.reading.inputs, self.reading.weights)
        except InputError as error:
            raise InputError(f"In one partition: {error}") from error
        if not len(table):
            return frame[:0], Tally.of(table, None, [])
        clusters = Groups.of(table, self.keys) if self.keys else Groups.each_row(len(table))
        groupings = dict.fromkeys(spec.grouping for spec, _ in self.reading.effects)
        tally = Tally.of(table, clusters, [Groups.of(table, grouping) for grouping in groupings])
        frame = frame[table.used]
        largest = np.flatnonzero(clusters.codes == np.argmax(clusters.sizes))
        rows = [_sample(frame[KEY].to_numpy(), clusters), largest]
        rows += [options.covariance.required_rows(table, clusters)]
        rows += [part for name in columns for part in _required_rows(table, name, clusters)]
        for text in self.reading.cells():  # an interaction or an expression has levels of its own
            with contextlib.suppress(InputError):  # the model will say so, if it is so of the whole
                coded = Terms(f"0 + {text}", set(columns)).learn(table)
                coded.eliminate_zeros()
                rows.append(coded.indices[coded.indptr[:-1][np.diff(coded.indptr) > 0]])
        return frame.iloc[np.unique(np.concatenate(rows))], tally

    def _merged(self, parts: Sequence[tuple[pd.DataFrame, Tally]]) -> tuple[pd.DataFrame, Tally]:
        frames, tallies = zip(*parts, strict=True)
        return self._choose(together(frames))[0], sum(tallies[1:], tallies[0])


def _sample(hashes: Ints, clusters: Groups) -> Ints:
    """Return the first rows of the clusters with the smallest hashes."""
    rows, starts = clusters.ordered(np.ones(len(hashes), dtype=bool))
    rows = rows[np.arange(len(rows)) - starts[clusters.codes[rows]] < _FROM_ONE_CLUSTER]
    return rows[np.argsort(hashes[rows], kind="stable")[:_SAMPLE]]


def _required_rows(table: Table, name: str, clusters: Groups) -> list[Ints]:
    """Find a column's first values, its extremes, and two rows of a cluster in which it differs."""
    codes, values = pd.factorize(table[name], use_na_sentinel=False)
    is_ordered = not (table.is_labels(name) or values.isna().all())
    ends = [values.argmin(), values.argmax()] if is_ordered else []
    firsts = Groups(codes).first_rows
    partners = clusters.first_rows[clusters.codes]
    differs = np.flatnonzero(codes != codes[partners])[:1]
    return [firsts[:_LEVELS], firsts[ends], differs, partners[differs]]


def together(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return the rows of all the frames, each once, in the user's order."""
    whole = pd.concat([frame for frame in frames if len(frame)] or frames[:1])
    return whole.drop_duplicates(PLACE).sort_values(PLACE)
