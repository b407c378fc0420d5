"""Serial correlation that decays with the time between two rows."""

import copy
import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Errors, Observed, WithDerivatives
from mixedsmooth.covariance.correlation import Correlation
from mixedsmooth.covariance.scaled import ScaledErrors, check_nugget, check_variance_options
from mixedsmooth.covariance.serial import Serial, Series, is_whole, lags_within
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.options import require_number

_TINY = 1e-150  # stands in for a correlation of zero, whose logarithm is needed
_VANISHED = 1e-100
_FADED = 1e-6  # a correlation between the two closest rows that counts as none


@dataclass(frozen=True, repr=False)
class AR1(Serial):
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
    power : bool or float, optional
        Makes the error's standard deviation proportional to |fitted value|^power. True estimates
        the power, and a number fixes it.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("lin_wang_welsh_carroll", 200, correlation="ar1", seed=0)
    >>> fit = ms.fit("y ~ s(t)", data, cluster="id", covariance=ms.AR1("visit"))
    >>> fit.variance_components.round(2).to_dict()
    {'scale': 0.95, 'rho': 0.62}
    """

    time: str
    rho: float | None = None
    _: KW_ONLY
    within: str | None = None
    nugget: bool | float | None = False
    variance: str | None = None
    scale: float | None = None
    power: bool | float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_variance_options(self)
        if self.rho is not None:
            require_number("rho", self.rho, lambda rho: abs(rho) < 1, "between -1 and 1")
        check_nugget(self)

    def estimates_variance(self) -> bool:
        return self.scale is None or self.nugget is True

    def arma_orders(self) -> tuple[int, int]:
        return 1, 0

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
        series = Series(spec, table, clusters)
        later, earlier, gaps = series.later, series.earlier, series.gaps
        self.has_ties = not gaps.all()
        if self.has_ties and not spec.nugget:
            raise series.tie("Add nugget=True to allow that")

        apart = gaps[gaps > 0]
        if not len(apart) and spec.rho is None:
            raise InputError(
                f"AR1 cannot estimate rho: no series has two different values of {spec.time!r}. "
                "Check cluster= and within=, or use Independence()."
            )
        self._is_whole = whole = is_whole(apart).all()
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

    def _count_steps(self, series: Series) -> None:
        self.groups, self.order = series.groups, series.times
        steps = (series.times - series.times[series.first]) / self._step
        self._steps = np.rint(steps) if self._is_whole else steps

    def on(self, table: Table, clusters: Groups) -> Correlation:
        other = copy.copy(self)
        other._count_steps(Series(self._spec, table, clusters))
        return other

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
        lags = lags_within(self._steps[rows])
        correlation, derivative = self._at_lags(parameters, lags)
        return correlation, (correlation * (lags * derivative) for _ in parameters)

    def links(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        lags = np.diff(self._steps[rows], prepend=0.0)
        lags[starts[:-1]] = 0.0
        correlation, derivative = self._at_lags(parameters, lags)
        ones, moves = np.ones(len(rows)), np.array([[0.0], [1.0], [1.0], [0.0]])
        changes = (moves * (correlation * lags * derivative) for _ in parameters)
        return np.array([ones, correlation, correlation, ones]), changes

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


def _parameter(rate: float) -> float:
    """Return the working parameter whose log tanh is `rate`."""
    return 0.5 * math.log1p(2 / math.expm1(-rate))
