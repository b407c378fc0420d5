"""How many rows and clusters a model has, and what it left out."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table


@dataclass(frozen=True)
class Tally:
    """Those of tables with no cluster in common add up.

    Attributes
    ----------
    sizes : how many clusters have each number of rows
    levels : how many each grouping has, by name
    missing, excluded, dropped : as for `Table`
    """

    sizes: Counter[int]
    levels: Counter[str]
    missing: Counter[str]
    excluded: int
    dropped: int

    @classmethod
    def of(cls, table: Table, clusters: Groups | None, groupings: Iterable[Groups]) -> "Tally":
        counts = np.bincount(clusters.sizes) if clusters else np.empty(0)
        sizes = Counter({int(size): int(counts[size]) for size in np.flatnonzero(counts)})
        levels = Counter({groups.name: len(groups) for groups in groupings})
        return cls(sizes, levels, Counter(table.missing_counts), table.excluded, len(table.dropped))

    def __add__(self, other: "Tally") -> "Tally":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tally(*(own + its for own, its in pairs))

    @property
    def rows(self) -> int:
        return sum(size * count for size, count in self.sizes.items())

    @property
    def clusters(self) -> int:
        return self.sizes.total()
