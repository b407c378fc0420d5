"""Serial correlation that decays with the time between two rows."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Errors, Observed, WithDerivatives
from mixedsmooth.covariance.correlation import Correlation
from mixedsmooth.covariance.scaled import ScaledErrors, check_variance_options
from mixedsmooth.data.columns import merge_close
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.options import require_column_name, require_number

_TINY = 1e-150  # stands in for a correlation of zero, whose logarithm is needed
_VANISHED = 1e-100
_FADED = 1e-6  # a correlation between the two closest rows that counts as none


@dataclass(frozen=True, repr=False)
class AR1(Covariance):
    """Errors with the correlation rho^|t - s| between a cluster's rows at times t and s.

    The times may be uneven, and gaps count. Without `cluster` or a random term, the data are one
    series.

    Parameters
    ----------
    time : str
        The column of times. Dates and durations count in days.
    rho : float, optional
        The correlation of two rows one unit of time apart. It may be negative when the times are
        whole numbers. By default it is estimated.
    within : str, optional
        A column whose levels split each cluster into independent series, such as cycles within
        women. By default a cluster is one series.
    nugget : bool or float, default False
        White noise added to the series: True estimates its variance, a number fixes it, and False
        leaves it out. A series with two rows at one time needs it.
    variance : str, optional
        A formula for the log variance, such as "sex" or "t + I(t**2)". With a nugget it describes
        the serial part alone. By default the variance is constant.
    scale : float, optional
        The variance where the `variance` terms are zero, without any nugget. By default it is
        estimated.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("lin_wang_welsh_carroll", 200, correlation="ar1", seed=0)
    >>> fit = ms.fit("y ~ s(t)", data, cluster="id", covariance=ms.AR1("visit"))
    >>> fit.variance_components.round(2).to_dict()
    {'scale': 0.95, 'rho': 0.62}
    """

    fits_partitions = True
    time: str
    rho: float | None = None
    _: KW_ONLY
    within: str | None = None
    nugget: bool | float | None = False
    variance: str | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        require_column_name("time", self.time)
        if self.within is not None:
            require_column_name("within", self.within)
        check_variance_options(self.variance, self.scale)
        if self.rho is not None:
            require_number("rho", self.rho, lambda rho: abs(rho) < 1, "between -1 and 1")
        if self.nugget is None or isinstance(self.nugget, bool | np.bool_):
            object.__setattr__(self, "nugget", self.nugget is None or bool(self.nugget))
        else:
            wanted = "True, False or a variance"
            require_number("nugget", self.nugget, lambda value: 0 <= value < math.inf, wanted)

    def columns(self) -> tuple[str, ...]:
        return (self.time,) if self.within is None else (self.time, self.within)

    def default_clusters(self, table: Table) -> Groups:
        return Groups.single(len(table))

    def required_rows(self, table: Table, clusters: Groups) -> Ints:
        """Return the ends of the longest series, and of the gaps that decide the step."""
        series = _Series(self, table, clusters)
        gaps, last = series.gaps, np.argmax(series.times - series.times[series.first])
        if not len(gaps):
            return np.empty(0, dtype=int)
        is_whole = _is_whole(gaps)
        divisors = np.gcd.accumulate(np.rint(np.where(is_whole, gaps, 0)).astype(np.int64))
        chosen = [np.argmin(gaps), np.argmin(np.where(gaps > 0, gaps, np.inf)), np.argmax(gaps)]
        chosen += [np.argmax(~is_whole & (gaps > 0)), *np.unique(divisors, return_index=True)[1]]
        ends = [last, series.first[last]]
        return np.concatenate([series.earlier[chosen], series.later[chosen], ends])

    def estimates_variance(self) -> bool:
        return self.scale is None or self.nugget is True

    def doubts(self, errors: Errors, groupings: Sequence[Groups], clusters: Groups) -> list[str]:
        """Warn if a series runs through several levels that are observed side by side."""
        if self.within is not None or errors.order is None:
            return []
        rows = errors.groups.ordered(np.ones(len(errors.order), dtype=bool), errors.order)[0]
        for levels in sorted(groupings, key=len, reverse=True):
            cells = errors.groups.split_by(levels)
            # Levels that follow one another in time make one stretch each.
            stretches = 1 + np.count_nonzero(np.diff(cells.codes[rows]))
            if len(errors.groups) < len(cells) < stretches:
                series = f"each level of {clusters.name!r}" if clusters.columns else "all the rows"
                column = next(
                    (c for c in levels.columns[::-1] if c not in clusters.columns), levels.name
                )
                return [
                    f"AR1 treats {series} as one series, which runs through several levels of "
                    f"{levels.name!r}. For a series in each of those, as nlme would fit, give "
                    f"within={column!r}."
                ]
        return []

    def bind(self, observed: Observed) -> Errors:
        decay = _Decay(self, observed)
        may_vanish = not decay.has_ties  # rows at one time need a nugget to differ
        errors = ScaledErrors(observed, decay, self.scale, self.nugget or False, may_vanish)
        if decay.has_ties and observed.clusters.labels is None:
            errors.notes = (
                f"AR1 treats the data as one series, but values of {self.time!r} repeat. "
                "If the rows come from several subjects, name them with cluster= or within=.",
            )
        return errors


class _Series:
    """Each group's rows in order of time.

    Attributes
    ----------
    earlier, later, gaps : each pair of successive rows, and the time between them
    first : for each row, the first of its group
    """

    def __init__(self, spec: AR1, table: Table, clusters: Groups) -> None:
        self.groups = clusters
        if spec.within is not None:
            self.groups = clusters.split_by(Groups.of(table, [spec.within]))
        self.times = times = merge_close(table.numbers(spec.time, "the time of AR1"))
        rows, starts = self.groups.ordered(np.ones(len(times), dtype=bool), times)
        follows = np.ones(len(rows), dtype=bool)
        follows[starts[:-1]] = False
        self.later, self.earlier = rows[follows], rows[np.flatnonzero(follows) - 1]
        self.gaps = times[self.later] - times[self.earlier]
        self.first = rows[starts[:-1]][self.groups.codes]


def _is_whole(gaps: Floats) -> Bools:
    return (np.abs(gaps - np.rint(gaps)) < 1e-9 * np.minimum(gaps, 1)) & (gaps < 2**53)


class _Decay(Correlation):
    """The AR(1) correlation. Over one step of time it is tanh of the working parameter.

    A step is the shortest gap, or the greatest common divisor of whole-number gaps. So the
    parameter ignores the unit of time, and every lag is a power of one or more, which keeps the
    derivative finite at zero.
    """

    has_links = True

    def __init__(self, spec: AR1, observed: Observed) -> None:
        table, clusters = observed.rows.table, observed.clusters
        self._spec = spec
        series = _Series(spec, table, clusters)
        later, earlier, gaps = series.later, series.earlier, series.gaps
        self.has_ties = not gaps.all()
        if self.has_ties and not spec.nugget:
            self._refuse_tie(table, clusters, later[np.argmin(gaps)])

        apart = gaps[gaps > 0]
        if not len(apart) and spec.rho is None:
            raise InputError(
                f"AR1 cannot estimate rho: no series has two different values of {spec.time!r}. "
                "Check cluster= and within=, or use Independence()."
            )
        self._is_whole = whole = _is_whole(apart).all()
        if not whole and spec.rho is not None and spec.rho < 0:
            raise InputError(
                f"rho={spec.rho} needs whole-number times, and {spec.time!r} has others. "
                "Use a positive rho, or count time in visits."
            )
        self._step = 1.0
        if len(apart):
            self._step = float(np.gcd.reduce(np.rint(apart).astype(int)) if whole else apart.min())
        self._signed = bool(whole and self._step % 2 == 1)
        self._count_steps(series)
        self._has_long_gaps = bool(np.any(apart > 1.5 * self._step))
        self._shortest = float(apart.min()) / self._step if len(apart) else 1.0

        if spec.rho is None:
            # At the bound a series decays by a millionth over its length, if rounding allows.
            bound = _parameter(-max(1e-6 / self._steps.max(), 1e-13))
            residuals = observed.residuals * np.sqrt(observed.rows.weights)
            neighbours = np.mean(residuals[later] * residuals[earlier]) / np.mean(residuals**2)
            guess = math.log(np.clip(neighbours, 0.2, 0.7)) * self._step / np.median(apart)
            start = -_parameter(guess) if self._signed and neighbours < -0.2 else _parameter(guess)
            # Powers just above one have a derivative that jumps at zero, so the search stops short.
            self.box = Box.of([start], -bound if self._signed else _FADED, bound)

    def _count_steps(self, series: _Series) -> None:
        self.groups, self.order = series.groups, series.times
        steps = (series.times - series.times[series.first]) / self._step
        self._steps = np.rint(steps) if self._is_whole else steps

    def on(self, table: Table, clusters: Groups) -> Correlation:
        other = copy.copy(self)
        other._count_steps(_Series(self._spec, table, clusters))
        return other

    def _refuse_tie(self, table: Table, clusters: Groups, row: int) -> None:
        advice = "Add nugget=True to allow that"
        if clusters.labels is None:
            advice += ", or name the subjects with cluster= or within="
        elif self._spec.within is None:
            advice += ", or within= if they belong to separate series, such as cycles or eyes"
        raise InputError(
            f"Two rows of {clusters.describe(row)} are both at "
            f"{table.describe(self._spec.time, row)}, where AR1 would make their errors equal. "
            f"{advice}."
        )

    def _rate(self, parameters: Floats) -> tuple[float, float, bool]:
        """Return log|r| for one step's correlation r, its derivative, and whether r < 0."""
        rho = self._spec.rho
        if rho is not None:
            return self._step * math.log(max(abs(rho), _TINY)), 0.0, rho < 0 and self._signed
        size, negative = max(abs(parameters[0]), _TINY), bool(parameters[0] < 0)
        derivative = (-2 if negative else 2) / math.sinh(2 * size)
        return -math.log1p(2 / math.expm1(2 * size)), derivative, negative

    def _at_lags(self, parameters: Floats, lags: Floats) -> tuple[Floats, float]:
        """Return the correlation at `lags`, counted in steps, and the derivative from `_rate`."""
        rate, derivative, negative = self._rate(parameters)
        correlation = np.exp(rate * lags)
        if self._spec.rho == 0:
            correlation = 1.0 * (lags == 0)
        return correlation * (1 - 2 * (lags % 2)) if negative else correlation, derivative

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        steps = self._steps[rows]
        if (steps == steps[0]).all():  # as with scheduled visits
            steps = steps[:1]
        lags = _lags(steps)
        correlation, derivative = self._at_lags(parameters, lags)
        return correlation, (correlation * (lags * derivative) for _ in parameters)

    def links(self, parameters: Floats, rows: Ints, starts: Ints) -> tuple[Floats, list[Floats]]:
        lags = np.diff(self._steps[rows], prepend=0.0)
        lags[starts[:-1]] = 0.0
        correlation, derivative = self._at_lags(parameters, lags)
        changes = [np.tile(correlation * lags * derivative, (2, 1)) for _ in parameters]
        return np.tile(correlation, (2, 1)), changes

    def components(self, parameters: Floats) -> dict[str, float]:
        if self._spec.rho is not None:
            return {"rho": self._spec.rho}
        rate, _, negative = self._rate(parameters)
        size = math.exp(rate / self._step) if abs(parameters[0]) > _VANISHED else 0.0
        return {"rho": -size if negative else size}

    def rivals(self, parameters: Floats) -> Iterator[Floats]:
        # Even lags fit either sign, so the likelihood can have a peak on each side of zero.
        if self._signed and self._has_long_gaps and parameters.any():
            yield -parameters

    def at_limit(self, parameters: Floats) -> Floats:
        # With long gaps, a whole range of rho means no correlation between any two rows.
        faded = self._rate(parameters)[0] * self._shortest < math.log(2 * _FADED)
        return np.zeros_like(parameters) if faded else parameters

    def is_white(self, parameters: Floats) -> bool:
        return len(parameters) > 0 and not parameters.any()


@compiled
def _lags(steps: Floats) -> Floats:
    lags = np.empty((len(steps), steps.shape[1], steps.shape[1]))
    for index in range(len(steps)):
        for j in range(steps.shape[1]):
            for k in range(steps.shape[1]):
                lags[index, j, k] = abs(steps[index, j] - steps[index, k])
    return lags


def _parameter(rate: float) -> float:
    """Return the working parameter whose log tanh is `rate`."""
    return 0.5 * math.log1p(2 / math.expm1(-rate))
