"""What the covariances of a series in time have in common."""

from collections.abc import Sequence

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.covariance.base import Covariance, Errors
from mixedsmooth.data.columns import merge_close
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.options import require_column_name


class Serial(Covariance):
    """A covariance along the column `time`, in each cluster or each level of `within` there."""

    fits_partitions = is_stationary = True
    time: str
    within: str | None

    def __post_init__(self) -> None:
        require_column_name("time", self.time)
        if self.within is not None:
            require_column_name("within", self.within)

    def columns(self) -> tuple[str, ...]:
        return (self.time,) if self.within is None else (self.time, self.within)

    def default_clusters(self, table: Table) -> Groups:
        return Groups.single(len(table))

    def required_rows(self, table: Table, clusters: Groups) -> Ints:
        """Return the ends of the longest series, and of the gaps that decide the step."""
        series = Series(self, table, clusters)
        gaps, last = series.gaps, np.argmax(series.times - series.times[series.first])
        if not len(gaps):
            return np.empty(0, dtype=int)
        whole = is_whole(gaps)
        divisors = np.gcd.accumulate(np.rint(np.where(whole, gaps, 0)).astype(np.int64))
        chosen = [np.argmin(gaps), np.argmin(np.where(gaps > 0, gaps, np.inf)), np.argmax(gaps)]
        chosen += [np.argmax(~whole & (gaps > 0)), *np.unique(divisors, return_index=True)[1]]
        ends = [last, series.first[last]]
        return np.concatenate([series.earlier[chosen], series.later[chosen], ends])

    def doubts(self, errors: Errors, groupings: Sequence[Groups], clusters: Groups) -> list[str]:
        return (
            [] if self.within else doubts_about_nesting(self, "series", errors, groupings, clusters)
        )


def doubts_about_nesting(
    covariance: Covariance, what: str, errors: Errors, groupings: Sequence[Groups], clusters: Groups
) -> list[str]:
    """Warn if a series or a field runs through several levels that are observed side by side."""
    if errors.order is None:
        return []
    rows = errors.groups.ordered(np.ones(len(errors.order), dtype=bool), errors.order)[0]
    for levels in sorted(groupings, key=len, reverse=True):
        cells = errors.groups.split_by(levels)
        # Levels that follow one another make one stretch each.
        stretches = 1 + np.count_nonzero(np.diff(cells.codes[rows]))
        if len(errors.groups) < len(cells) < stretches:
            whole = f"each level of {clusters.name!r}" if clusters.columns else "all the rows"
            column = next(
                (c for c in levels.columns[::-1] if c not in clusters.columns), levels.name
            )
            return [
                f"{type(covariance).__name__} treats {whole} as one {what}, which runs through "
                f"several levels of {levels.name!r}. For a {what} in each of those, as nlme would "
                f"fit, give within={column!r}."
            ]
    return []


class Series:
    """Each group's rows in order of time.

    Attributes
    ----------
    earlier, later, gaps : each pair of successive rows, and the time between them
    first : for each row, the first of its group
    """

    def __init__(self, spec: Serial, table: Table, clusters: Groups) -> None:
        self._spec, self._table, self._clusters = spec, table, clusters
        self.groups = clusters
        if spec.within is not None:
            self.groups = clusters.split_by(Groups.of(table, [spec.within]))
        role = f"the time of {type(spec).__name__}"
        self.times = times = merge_close(table.numbers(spec.time, role))
        rows, starts = self.groups.ordered(np.ones(len(times), dtype=bool), times)
        follows = np.ones(len(rows), dtype=bool)
        follows[starts[:-1]] = False
        self.later, self.earlier = rows[follows], rows[np.flatnonzero(follows) - 1]
        self.gaps = times[self.later] - times[self.earlier]
        self.first = rows[starts[:-1]][self.groups.codes]

    def tie(self, advice: str) -> InputError:
        """Return the refusal of two rows at one time, whose remedies begin with that `advice`."""
        spec, clusters, row = self._spec, self._clusters, self.later[np.argmin(self.gaps)]
        if clusters.labels is None:
            advice += ", or name the subjects with cluster= or within="
        elif spec.within is None:
            advice += ", or within= if they belong to separate series, such as cycles or eyes"
        return InputError(
            f"Two rows of {clusters.describe(row)} are both at "
            f"{self._table.describe(spec.time, row)}, where {type(spec).__name__} would make their "
            f"errors equal. {advice}."
        )


def is_whole(gaps: Floats) -> Bools:
    """Mark the gaps that are positive whole numbers, but for rounding."""
    return (np.abs(gaps - np.rint(gaps)) < 1e-9 * np.minimum(gaps, 1)) & (gaps < 2**53)


def lags_within(times: Floats) -> Floats:
    """Return the lags within each line of `times`, or within the first if all are alike."""
    return _lags(times[:1] if (times == times[0]).all() else times)


@compiled
def _lags(times: Floats) -> Floats:
    lags = np.empty((len(times), times.shape[1], times.shape[1]))
    for index in range(len(times)):
        for j in range(times.shape[1]):
            for k in range(times.shape[1]):
                lags[index, j, k] = abs(times[index, j] - times[index, k])
    return lags
