"""Partitions of the rows: clusters, the levels of a random term, subgroups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.data.columns import is_labels
from mixedsmooth.data.table import Table
from mixedsmooth.data.times import Clock
from mixedsmooth.exceptions import InputError
from mixedsmooth.files.dates import as_iso, is_date

# A batch of this many matrix entries stays in the processor's cache.
_BATCH_ENTRIES = 2**17
_LARGEST_BLOCK = 5_000


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the rows.

    `codes` numbers each row's group from zero. Groups that were made from `columns` have `labels`.
    """

    codes: Ints
    columns: tuple[str, ...] = ()
    labels: pd.Index | None = None

    @classmethod
    def of(cls, table: Table, columns: Sequence[str]) -> "Groups":
        """Group the rows by the combinations of `columns` that occur, in sorted order."""
        codes = np.zeros(len(table), dtype=np.int64)
        for name in columns:
            if pair := table.look_alikes.get(name):
                raise InputError(
                    f"Column {name!r} has both {pair[0]} and {pair[1]}, which are one number but "
                    "may be two groups. Spell them alike, or put a letter before every value."
                )
            inner, levels = pd.factorize(table[name], sort=True, use_na_sentinel=False)
            codes = inner if name == columns[0] else _combine(codes, inner, len(levels))
        example = cls(codes).first_rows
        values = [_values(table[name].iloc[example]) for name in columns]
        labels = values[0] if len(values) == 1 else pd.MultiIndex.from_arrays(values)
        return cls(codes, tuple(columns), labels)

    @classmethod
    def each_row(cls, rows: int) -> "Groups":
        """Put each row in a group by itself."""
        return cls(np.arange(rows))

    @classmethod
    def single(cls, rows: int) -> "Groups":
        """Put all the rows in one group."""
        return cls(np.zeros(rows, dtype=np.int64))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def name(self) -> str:
        """The grouping as a formula spells it, such as "school:class"."""
        return ":".join(self.columns)

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each group."""
        return np.bincount(self.codes)

    @cached_property
    def first_rows(self) -> Ints:
        """The first row of each group."""
        first = np.empty(len(self), dtype=np.int64)
        first[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        return first

    @cached_property
    def runs(self) -> tuple[Ints, Ints]:
        """All the rows in the order of their groups, and where each group starts among them."""
        rows = np.argsort(self.codes, kind="stable").astype(np.int32)
        return rows, np.concatenate([[0], np.cumsum(self.sizes)])

    def describe(self, row: int) -> str:
        """Name the group that holds `row`, for a message."""
        if self.labels is None:
            return "the data" if len(self) == 1 else f"the cluster of row {row}"
        return f"{self.name} = {_text(self.labels[self.codes[row]])}"

    def require_small(
        self, who: str, advice: str, within: "Groups | None" = None, most: int = _LARGEST_BLOCK
    ) -> None:
        """Refuse a group too large for a dense block, naming it or the one that it is `within`."""
        if (size := self.sizes.max()) > most:
            whose = (within or self).describe(self.first_rows[np.argmax(self.sizes)])
            raise InputError(
                f"{who} needs a dense block for the {size:,} rows of {whose}; the limit is "
                f"{most:,} rows. {advice}"
            )

    def names(self) -> list[str]:
        """Return each group's label as text."""
        assert self.labels is not None
        return [_text(label) for label in self.labels]

    def straddling_row(self, outer: "Groups") -> int | None:
        """Find a row of a group that lies in more than one of `outer`, or None if they nest."""
        strays = outer.codes != outer.codes[self.first_rows][self.codes]
        return int(np.argmax(strays)) if strays.any() else None

    def is_within(self, outer: "Groups") -> bool:
        """Say whether each group lies within one group of `outer`."""
        return self.straddling_row(outer) is None

    def same_as(self, other: "Groups") -> bool:
        """Say whether the two partitions are the same, however they are numbered."""
        return len(self) == len(other) and self.is_within(other)

    def split_by(self, other: "Groups") -> "Groups":
        """Return the groups of rows that are together in both partitions."""
        return Groups(_combine(self.codes, other.codes, len(other)))

    def indicator(self, weights: Floats | None = None) -> Sparse:
        """Return the (groups, rows) matrix that sums over each group, with any `weights`."""
        rows = len(self.codes)
        parts = (np.ones(rows) if weights is None else weights, self.codes, np.arange(rows + 1))
        return sparse.csc_array(parts, shape=(len(self), rows))

    def together(self, rows: Ints) -> Bools:
        """Mark the pairs that share a group, in shape (n, m, m), for `rows` of shape (n, m)."""
        codes = self.codes[rows]
        return codes[:, :, None] == codes[:, None, :]

    def ordered(self, chosen: Bools, key: Floats | None = None) -> tuple[Ints, Ints]:
        """Sort the `chosen` rows by group and then by `key`, and say where each group starts."""
        rows = np.flatnonzero(chosen)
        codes = self.codes[rows]
        order = np.argsort(codes, kind="stable")
        if key is not None and np.any((np.diff(key[rows[order]]) < 0) > np.diff(codes[order])):
            order = np.lexsort((key[rows], codes))
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1, append=-1))
        return rows[order].astype(np.int32), starts

    def batches(self, chosen: Bools | None = None, most_rows: int = 0) -> Iterator[Ints]:
        """Yield the groups of the `chosen` rows in arrays of shape (groups, size), by size.

        Each has up to `most_rows` rows or, by default, as many as its dense blocks allow.
        """
        if chosen is not None and not chosen.any():
            return
        rows, starts = self.runs if chosen is None or chosen.all() else self.ordered(chosen)
        sizes = np.diff(starts)
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            block_rows = rows[starts[:-1][sizes == size, None] + np.arange(size)]
            step = max(1, most_rows // size if most_rows else _BATCH_ENTRIES // size**2)
            for start in range(0, len(block_rows), step):
                yield block_rows[start : start + step]

    @cached_property
    def all_batches(self) -> list[Ints]:
        """The `batches` of all the rows."""
        return [*self.batches()]

    def match(self, table: Table) -> Ints:
        """Return the group of each row of new data, or -1 for one that the fit never saw."""
        assert self.labels is not None
        values = [_values(table[name]) for name in self.columns]
        for place, new in enumerate(values):
            old = self.labels.get_level_values(place)
            if old.dtype.kind in "mM":  # which could be in another zone, or spelt as text
                values[place] = new = pd.Index(Clock(old[0]).read(table[new.name]))
            elif new.dtype.kind in "mM":
                raise InputError(f"{new.name!r} holds dates or durations, but did not in the fit.")
            elif old.inferred_type == new.inferred_type == "string":
                _require_same_spelling(old, new)
            if types.is_numeric_dtype(old.dtype) != types.is_numeric_dtype(new.dtype):
                raise InputError(
                    f"Column {new.name!r} has values like {old[:1].tolist()[0]!r} in the fit, but "
                    f"like {new[:1].tolist()[0]!r} here. Give it the same type."
                )
        labels = values[0] if len(values) == 1 else pd.MultiIndex.from_arrays(values)
        return self.labels.get_indexer(labels)


def _require_same_spelling(old: pd.Index, new: pd.Index) -> None:
    """Refuse a new label that is a known one's date in other words."""
    if not is_date(old[0]):
        return
    unseen = new.difference(old)
    for order in ("dmy", "mdy") if len(unseen) else ():
        known = {as_iso(label, order): label for label in old}
        for label in unseen if None not in known else ():
            if (day := as_iso(label, order)) in known:
                raise InputError(
                    f"Column {new.name!r} has {label!r} where the fit had {known[day]!r}. Spell "
                    "the dates alike, or convert both with pd.to_datetime."
                )


def _combine(outer: Ints, inner: Ints, inner_count: int) -> Ints:
    return pd.factorize(outer * inner_count + inner, sort=True)[0]


def _values(column: pd.Series) -> pd.Index:
    if is_labels(column):
        return column.cat.categories[column.cat.codes.to_numpy()].rename(column.name)
    return pd.Index(column)


def _text(label: object) -> str:
    if isinstance(label, tuple):
        return ":".join(map(_text, label))
    return f"{label:.15g}" if isinstance(label, float) else str(label)
