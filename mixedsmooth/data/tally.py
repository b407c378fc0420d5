"""How many rows and clusters a model has, and what it left out."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.records import Record, Recorded


@dataclass(frozen=True)
class Tally(Recorded, kind="tally"):
    """The counts of a table's rows and groups. Those of tables with no cluster in common add up.

    Attributes
    ----------
    sizes : Counter
        How many clusters have each number of rows.
    levels : Counter
        How many levels each grouping has, by name.
    missing : Counter
        How many rows lack each column.
    excluded, dropped : int
        How many rows the `Table` was told to exclude, and how many it left out in all.
    """

    recorded = ("sizes", "levels", "missing", "excluded", "dropped")
    sizes: Counter[int]
    levels: Counter[str]
    missing: Counter[str]
    excluded: int
    dropped: int

    @classmethod
    def of(cls, table: Table, clusters: Groups | None, groupings: Iterable[Groups]) -> "Tally":
        """Count the rows, clusters and levels of one table."""
        counts = np.bincount(clusters.sizes) if clusters else np.empty(0)
        sizes = Counter({int(size): int(counts[size]) for size in np.flatnonzero(counts)})
        levels = Counter({groups.name: len(groups) for groups in groupings})
        return cls(sizes, levels, Counter(table.missing_counts), table.excluded, len(table.dropped))

    @classmethod
    def restored(cls, record: Record) -> "Tally":
        counts: Record = {name: Counter(record[name]) for name in ("sizes", "levels", "missing")}
        return cls(**record | counts)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(count + getattr(other, name) for name, count in vars(self).items()))

    @property
    def rows(self) -> int:
        """The number of rows in all the clusters."""
        return sum(size * count for size, count in self.sizes.items())

    @property
    def clusters(self) -> int:
        """The number of clusters."""
        return self.sizes.total()
