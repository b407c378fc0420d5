"""Autoregressive moving-average errors, at whole-number times with gaps."""

import copy
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Dependence, Errors, Observed, WithDerivatives
from mixedsmooth.covariance.correlation import Correlation
from mixedsmooth.covariance.partial import from_partials, stepped, with_slopes
from mixedsmooth.covariance.scaled import ScaledErrors, check_variance_options
from mixedsmooth.covariance.serial import Serial, Series, is_whole, lags_within
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.options import require_number

_HIGHEST_ORDER = 12
_BOUND, _NEAR_BOUND = 6.5, 4.0  # on Fisher's z of a partial autocorrelation
_SHORT_TABLE = 1_000  # lags, up to which all are worked out and not only those that occur


@dataclass(frozen=True, repr=False)
class ARMA(Serial):
    """Errors e_t = Σ ar_i e_(t-i) + a_t + Σ ma_j a_(t-j), where a is white noise.

    The series is stationary and invertible. Gaps count, and the time of a fit is linear in the
    length of a series. Without `cluster` or a random term, the data are one series.

    Parameters
    ----------
    time : str
        The column of times, which must differ by whole numbers. Dates and durations count in days.
        One lag is the greatest common divisor of the gaps, so weekly dates have lags of a week.
    p : int, default 1
        The order of the autoregression, up to 12.
    q : int, default 0
        The order of the moving average, up to 12.
    within : str, optional
        A column whose levels split each cluster into independent series, such as cycles within
        women. By default a cluster is one series.
    variance : str, optional
        A formula for the log variance, such as "sex" or "t + I(t**2)". By default the variance is
        constant.
    scale : float, optional
        The variance of e, and not of a, where the `variance` terms are zero. By default it is
        estimated.
    power : bool or float, optional
        Makes the error's standard deviation proportional to |fitted value|^power. True estimates
        the power, and a number fixes it.

    Notes
    -----
    The coefficients are `ar1`, `ma1` and so on, with nlme's signs. They are searched as partial
    autocorrelations, any values of which are valid (Jones 1980, Technometrics), and with both parts
    from three starts. A series of over 32 rows is factored by a Kalman filter.

    References
    ----------
    Jones (1980). Maximum likelihood fitting of ARMA models to time series with missing
    observations. Technometrics.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("lin_wang_welsh_carroll", 200, correlation="ar1", seed=0)
    >>> fit = ms.fit("y ~ s(t)", data, cluster="id", covariance=ms.ARMA("visit", p=1, q=1))
    >>> list(fit.variance_components.index)
    ['scale', 'ar1', 'ma1']
    """

    always_shown = ("p", "q")
    time: str
    p: int = 1
    q: int = 0
    _: KW_ONLY
    within: str | None = None
    variance: str | None = None
    scale: float | None = None
    power: bool | float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_variance_options(self)
        for order in ("p", "q"):
            value, wanted = getattr(self, order), f"a whole number from 0 to {_HIGHEST_ORDER}"
            require_number(order, value, lambda n: n in range(_HIGHEST_ORDER + 1), wanted)
            object.__setattr__(self, order, int(value))
        if not self.p + self.q:
            raise InputError("ARMA with p=0 and q=0 is white noise. Use Independence().")

    def estimates_variance(self) -> bool:
        return self.scale is None

    def contains(self, other: Dependence, table: Table) -> bool:
        """Say so only if one order grows. A root added to both sides would cancel at any value."""
        if not other.correlates_rows():
            return not (self.p and self.q)
        orders = other.arma_orders() if other.columns() == self.columns() else None
        return orders is not None and min(self.p - orders[0], self.q - orders[1]) == 0

    def arma_orders(self) -> tuple[int, int]:
        return self.p, self.q

    def bind(self, observed: Observed) -> Errors:
        return ScaledErrors(observed, _Recursion(self, observed), self.scale)


class _Recursion(Correlation):
    """The ARMA correlation, whose parameters are Fisher's z of each side's partial correlations.

    Past r = max(p, q) lags it obeys the autoregression. So with F that recursion's matrix, and g
    the first r correlations, the correlation at lag h is the first entry of F^(h-1) g.
    """

    has_links = True

    def __init__(self, spec: ARMA, observed: Observed) -> None:
        self._spec, series = spec, Series(spec, observed.rows.table, observed.clusters)
        gaps = series.gaps
        if not gaps.all():
            raise series.tie("Average them, or use AR1 with nugget=True")
        if not len(gaps):
            raise InputError(
                f"ARMA cannot be estimated: no series has two different values of {spec.time!r}. "
                "Check cluster= and within=, or use Independence()."
            )
        if not is_whole(gaps).all():
            raise InputError(
                f"ARMA needs times that differ by whole numbers, and {spec.time!r} has a gap of "
                f"{gaps[np.argmin(is_whole(gaps))]:g}. Count time in visits, or use "
                f"AR1({spec.time!r}, nugget=True), which takes any times."
            )
        self._step = int(np.gcd.reduce(np.rint(gaps).astype(np.int64)))
        self._count_steps(series)
        if (longest := self._longest) < spec.p + spec.q:
            raise InputError(
                f"ARMA has {spec.p + spec.q} coefficients, but no series spans more than "
                f"{longest} lag{'s' if longest > 1 else ''} of {spec.time!r}. Lower p or q."
            )
        if (shortest := round(gaps.min())) > self._step and (spec.p > 1 or spec.q):
            self.notes = (
                f"ARMA counts lags in steps of {self._step} in {spec.time!r}, but no two rows are "
                f"closer than {shortest}. If the times are months or visits, number them.",
            )
        residuals = observed.residuals * np.sqrt(observed.rows.weights)
        products = residuals[series.later] * residuals[series.earlier] / np.mean(residuals**2)
        neighbours = np.mean(products[np.rint(gaps) == shortest])
        size = np.clip(abs(neighbours), 0.1, 0.7) ** (self._step / shortest)
        start = np.zeros(spec.p + spec.q)
        start[0] = np.arctanh(size) * (-1 if neighbours < 0 else 1)
        self.box = Box.of(start, -_BOUND, _BOUND)

    def _count_steps(self, series: Series) -> None:
        self.groups, self.order = series.groups, series.times
        self._steps = np.rint((series.times - series.times[series.first]) / self._step)
        self._longest = int(self._steps.max())

    def on(self, table: Table, clusters: Groups) -> Correlation:
        other = copy.copy(self)
        other._count_steps(Series(self._spec, table, clusters))
        return other

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        distinct, places = _tabulated(lags_within(self._steps[rows]), self._longest)
        value, *changes = _correlations(self._spec.p, tuple(parameters), distinct.tobytes())
        return value.take(places), (change.take(places) for change in changes)

    def links(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        gaps = np.diff(self._steps[rows], prepend=0.0)
        gaps[starts[:-1]] = 1.0
        distinct, places = _tabulated(gaps - 1, int(gaps.max()) - 1)
        recursions, first = _state_space(self._spec.p, tuple(parameters))
        powers = _matrix_powers(recursions, distinct)
        shape = powers.shape[:2]
        decay, right = powers @ recursions[:, None], first[:, None].repeat(shape[1], axis=1)
        parts = [np.ones((*shape, 1)), powers[:, :, 0], decay.reshape(*shape, -1), right]
        value, *changes = with_slopes(np.concatenate(parts, axis=2).swapaxes(1, 2))
        return value.take(places, axis=1), (change.take(places, axis=1) for change in changes)

    def components(self, parameters: Floats) -> dict[str, float]:
        sides = zip(("ar", "ma"), _coefficients(self._spec.p, parameters[None]), strict=True)
        return {f"{name}{j}": float(c) for name, side in sides for j, c in enumerate(side[0], 1)}

    def other_starts(self) -> Iterator[Floats]:
        """Yield starts on both sides of the ridge on which a root of each side cancels."""
        p, q = self._spec.p, self._spec.q
        for ar, ma in [(0.9, -0.7), (-0.7, 0.8)] if p and q else ():
            start = np.zeros(p + q)
            start[[0, p]] = np.arctanh([ar, ma])
            yield start

    def rivals(self, parameters: Floats) -> Iterator[Floats]:
        # Even lags fit the series with every other sign changed just as well.
        signs = [(-1.0) ** np.arange(1, order + 1) for order in (self._spec.p, self._spec.q)]
        yield parameters * np.concatenate(signs)

    def at_limit(self, parameters: Floats) -> Floats:
        return np.where(np.abs(parameters) > _NEAR_BOUND, np.sign(parameters) * _BOUND, parameters)

    def limits(self, parameters: Floats) -> list[str]:
        of_ar, of_ma = np.split(np.abs(parameters) >= _BOUND, [self._spec.p])
        notes = []
        if of_ar.any():
            notes.append(
                "The autoregression is at its bound, a unit root. The mean may lack a trend, or "
                "the model a random intercept."
            )
        if of_ma.any():
            notes.append("The moving average is at its bound, a unit root. Try other orders.")
        return notes

    def remarks(self) -> list[str]:
        return [f"One lag is {self._step} in {self._spec.time}."] if self._step > 1 else []


def _tabulated(lags: Floats, longest: int) -> tuple[Ints, Ints]:
    """Return sorted whole numbers from zero that include the `lags`, and each lag's place there."""
    whole = lags.astype(np.int64)
    if longest <= _SHORT_TABLE:
        return np.arange(longest + 1, dtype=np.int64), whole
    distinct = np.union1d(whole, [0])
    return distinct, np.searchsorted(distinct, whole)


def _coefficients(p: int, parameters: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients of the two sides, for each row of working parameters."""
    partials = np.tanh(parameters)
    return from_partials(partials[:, :p])[0], -from_partials(-partials[:, p:])[0]


@lru_cache(maxsize=8)  # a pass asks for the same ones in each batch of clusters
def _correlations(p: int, parameters: tuple[float, ...], lags: bytes) -> Floats:
    """Return the correlations at some `_tabulated` lags, and then their derivatives, as rows."""
    recursions, first = _state_space(p, parameters)
    powers = _matrix_powers(recursions, np.frombuffer(lags, np.int64)[1:] - 1)
    later = np.einsum("phk,pk->ph", powers[:, :, 0], first)
    return with_slopes(np.pad(later, ((0, 0), (1, 0)), constant_values=1.0))


@lru_cache(maxsize=8)
def _state_space(p: int, parameters: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Return F and g at each of the `stepped` parameters.

    The autocovariances γ solve γ_k - Σ ar_i γ_|k-i| = Σ ma_j ψ_(j-k) for k = 0 to r, where ψ is
    the response to one shock (Brockwell and Davis 1991, section 3.3).
    """
    ar, ma = _coefficients(p, stepped(np.array(parameters)))
    r, count = max(ar.shape[1], ma.shape[1]), len(ar)
    ar = np.pad(ar, ((0, 0), (0, r - ar.shape[1])))
    ma = np.pad(ma, ((0, 0), (1, r - ma.shape[1])), constant_values=((0, 0), (1, 0)))
    response, matrix = ma.copy(), np.tile(np.eye(r + 1, dtype=complex), (count, 1, 1))
    lags = np.arange(r + 1)
    for i in range(1, r + 1):
        response[:, i] += np.sum(ar[:, :i] * response[:, :i][:, ::-1], axis=1)
        matrix[:, lags, np.abs(lags - i)] -= ar[:, i - 1 : i]
    right = [np.sum(ma[:, k:] * response[:, : r + 1 - k], axis=1) for k in lags]
    covariances = np.linalg.solve(matrix, np.transpose(right)[:, :, None])[:, :, 0]
    recursions = np.tile(np.eye(r, k=1, dtype=complex), (count, 1, 1))
    recursions[:, -1] = ar[:, ::-1]
    return recursions, covariances[:, 1:] / covariances[:, :1]


@compiled
def _times(left: Floats, right: Floats) -> Floats:
    product = np.zeros_like(left)
    for a in range(len(left)):
        for b in range(len(left)):
            for c in range(len(left)):
                product[a, c] += left[a, b] * right[b, c]
    return product


@compiled
def _matrix_powers(matrices: Floats, exponents: Ints) -> Floats:
    """Return each matrix to each of the sorted `exponents`, going from one to the next."""
    size = matrices.shape[1]
    powers = np.empty((len(matrices), len(exponents), size, size), matrices.dtype)
    for which in range(len(matrices)):
        power, reached = np.eye(size).astype(matrices.dtype), 0
        for place, exponent in enumerate(exponents):
            square, rest = matrices[which].copy(), exponent - reached
            while rest:
                power = _times(power, square) if rest % 2 else power
                rest //= 2
                square = _times(square, square) if rest else square
            powers[which, place], reached = power, exponent
    return powers
