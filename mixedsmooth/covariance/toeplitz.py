"""One correlation for each lag between occasions."""

import re
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import toeplitz

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Dependence, Errors, Observed
from mixedsmooth.covariance.correlation import Correlation, split
from mixedsmooth.covariance.occasions import BetweenOccasions, Occasions, rows_for_each_pair
from mixedsmooth.covariance.partial import from_partials, nearest_partials, stepped, with_slopes
from mixedsmooth.covariance.scaled import ScaledErrors, check_variance_options
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.options import require_column_name

_BOUND = 7.0  # on Fisher's z of a partial autocorrelation


@dataclass(frozen=True, repr=False)
class Toeplitz(Covariance):
    """Errors with one correlation for each lag between occasions, in their sorted order.

    A lag counts occasions, however they are spaced. A cluster may miss occasions, but may not have
    two rows at one.

    Parameters
    ----------
    occasion : str
        The column that names the visit. It may have up to 50 different values. A categorical
        column keeps the order of its categories, and text is sorted alphabetically.
    within : str, optional
        A column whose levels split each cluster into independent series, such as the subjects of a
        site that has a random effect. By default a cluster is one series.
    variance : str, optional
        A formula for the log variance. The occasion as a factor gives each its own, which is the
        heterogeneous Toeplitz covariance. By default the variance is constant.
    scale : float, optional
        The error variance where the `variance` terms are zero. By default it is estimated.
    power : bool or float, optional
        Makes the error's standard deviation proportional to |fitted value|^power. True estimates
        the power, and a number fixes it.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("lin_wang_welsh_carroll", 200, correlation="unstructured", seed=0)
    >>> fit = ms.fit("y ~ s(t)", data, cluster="id", covariance=ms.Toeplitz("visit"))
    >>> fit.variance_components.filter(like="cor").round(1).to_dict()
    {'cor(visit: lag 1)': 0.8, 'cor(visit: lag 2)': 0.5}
    """

    fits_partitions = is_stationary = True
    occasion: str
    _: KW_ONLY
    within: str | None = None
    variance: str | None = None
    scale: float | None = None
    power: bool | float | None = None

    def __post_init__(self) -> None:
        require_column_name("occasion", self.occasion)
        if self.within is not None:
            require_column_name("within", self.within)
        check_variance_options(self)

    def columns(self) -> tuple[str, ...]:
        return (self.occasion,) if self.within is None else (self.occasion, self.within)

    def required_rows(self, table: Table, clusters: Groups) -> Ints:
        return rows_for_each_pair(self.occasion, table, split(clusters, table, self.within))

    def includes_intercept(self) -> bool:
        return self.within is None

    def estimates_variance(self) -> bool:
        return self.scale is None

    def contains(self, other: Dependence, table: Table) -> bool:
        """Say so of a constant correlation, and of a stationary one on evenly spaced occasions."""
        if not other.is_stationary or other.columns() not in ((), self.columns()):
            return False
        if not other.columns() or type(other) is type(self):
            return True
        gaps = np.diff(distinct_values(table.numbers(self.occasion, "the occasion")))
        return bool(np.allclose(gaps, gaps[0], rtol=1e-9, atol=0))

    def bind(self, observed: Observed) -> Errors:
        return ScaledErrors(observed, _ByLag(self.occasion, self.within, observed), self.scale)


class _ByLag(BetweenOccasions):
    """The Toeplitz correlation, whose parameters are Fisher's z of the partial autocorrelations."""

    def __init__(self, name: str, within: str | None, observed: Observed) -> None:
        self._within, self.groups = within, split(observed.clusters, observed.rows.table, within)
        observed = replace(observed, clusters=self.groups)
        self.occasions = Occasions("Toeplitz", name, observed)
        pairs, moments = self.occasions.moments(observed)
        lags, deviations = range(1, len(pairs)), np.sqrt(moments.diagonal()) + 1e-100
        products = pairs * moments / np.outer(deviations, deviations)
        counts, totals = (np.array([m.trace(lag) for lag in lags]) for m in (pairs, products))
        if not counts.any():
            raise InputError(
                f"Toeplitz cannot be estimated: no cluster has two values of {name!r}. Check "
                "cluster=, or use Independence()."
            )
        self._is_seen = counts > 0
        correlations = totals / np.where(self._is_seen, counts, np.nan)
        guess = nearest_partials(0.9 * correlations[: np.flatnonzero(counts)[-1] + 1], 0.8)
        self.box = Box.of(np.arctanh(guess), -_BOUND, _BOUND)
        table, names = observed.rows.table, self.occasions.names
        if table.is_labels(name) and name not in table.declared and not _is_in_order(names):
            self.notes = (
                f"Toeplitz takes the values of {name!r} in alphabetical order: "
                f"{enumerate_few(names)}. If that is not their order in time, number them or make "
                "the column an ordered categorical.",
            )

    def on(self, table: Table, clusters: Groups) -> Correlation:
        return super().on(table, split(clusters, table, self._within))

    def matrices(self, parameters: Floats) -> Floats:
        return _matrices(len(self.occasions), tuple(parameters))

    def components(self, parameters: Floats) -> dict[str, float]:
        correlations = np.where(self._is_seen, self.matrices(parameters)[0, 0, 1:], np.nan)
        name = self.occasions.name
        return {f"cor({name}: lag {lag})": float(c) for lag, c in enumerate(correlations, 1)}

    def limits(self, parameters: Floats) -> list[str]:
        if np.abs(parameters).max() < _BOUND:
            return []
        return [
            f"The correlation between occasions of {self.occasions.name!r} is at its bound, "
            "singular. There may be too few clusters for so many lags."
        ]

    def remarks(self) -> list[str]:
        return [f"Lags follow the order {', '.join(self.occasions.names)}."]


def _is_in_order(names: list[str]) -> bool:
    """Say whether some labels are one word with numbers that rise, such as week 1 and week 4."""
    parts = [re.split(r"(\d+)", name) for name in names]
    numbers = [[*map(int, pieces[1::2])] for pieces in parts]
    is_one_word = len({tuple(pieces[::2]) for pieces in parts}) == 1
    return len(names) < 3 or (is_one_word and numbers == sorted(numbers))


@lru_cache(maxsize=8)  # a pass asks for the same ones in each batch of clusters
def _matrices(count: int, parameters: tuple[float, ...]) -> Floats:
    partials = np.tanh(stepped(np.array(parameters)))
    later = from_partials(np.pad(partials, ((0, 0), (0, count - 1 - len(parameters)))))[1]
    by_lag = with_slopes(np.pad(later, ((0, 0), (1, 0)), constant_values=1.0))
    return by_lag[:, toeplitz(np.arange(count))]
