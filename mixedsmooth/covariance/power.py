"""Errors whose standard deviation is proportional to a power of the fitted value.

The fitted values are held while the likelihood is maximised, and then brought up to date, until
they settle. That is the pseudolikelihood of Carroll and Ruppert (1988), as nlme iterates it.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Errors, Rows, WithDerivatives
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg import series

_LARGEST_POWER = 10.0
_SETTLED = 1e-6  # a root mean square change in the logs of the fitted values
_SMALLEST = 1e-8  # of the typical response, for a fitted value that passes through zero


class PowerErrors(Errors):
    """Some `errors`, with each row's deviation times |fitted value / typical size|^power.

    The power, unless it is fixed, is the last working parameter. The first fitted values are
    any rough `means`. With none, the first fit has no variance function.
    """

    follows_mean = True

    def __init__(
        self, errors: Errors, power: bool | float, response: Floats, means: Floats | None
    ) -> None:
        self._errors, self._power, self._inner = errors, power, slice(len(errors.box))
        self.groups, self.order, self.has_series = errors.groups, errors.order, errors.has_series
        self.notes, self.box = errors.notes, errors.box
        if power is True:
            self.box += Box.of([0.0], -_LARGEST_POWER, _LARGEST_POWER)
        self._typical = float(np.abs(response).mean()) or 1.0
        # A variance that the user fixed is that at a fitted value of one.
        self._unit = self._typical if errors.rescaled(errors.box.start, 1.0) is not None else 1.0
        self._logs = self._logs_of(np.full(len(response), self._typical))
        if means is not None and np.all(means * means[0] > 0):
            self._logs = self._logs_of(means)
        self._last_change: Floats | None = None
        self._relaxation = 1.0

    def _logs_of(self, means: Floats) -> Floats:
        return np.log(np.maximum(np.abs(means), _SMALLEST * self._typical) / self._unit)

    def _value(self, parameters: Floats) -> float:
        return float(parameters[-1] if self._power is True else self._power)

    @property
    def held_means(self) -> Floats:
        return self._unit * np.exp(self._logs)

    def at_means(self, parameters: Floats, means: Floats) -> Errors | None:
        """Move towards the new fitted values, by a share that Aitken's rule adapts."""
        logs, last = self._logs_of(means), self._last_change
        if self._power is True and np.ptp(logs) < 1e-10:
            raise InputError(
                "power=True cannot be estimated, because every row has the same fitted value. "
                "Leave it out."
            )
        change = logs - self._logs
        if np.sqrt(np.mean(change**2)) < _SETTLED:
            return None
        other = copy.copy(self)
        if last is not None and last.any() and (gap := change - last).any():
            share = -self._relaxation * (last @ gap) / (gap @ gap)
            other._relaxation = float(np.clip(share, 0.1, 1.5))
        other._logs = self._logs + other._relaxation * change
        other._last_change = 0 * change if last is None else change  # the first is no guide
        other.notes = self._errors.notes
        if means.min() < 0 < means.max() and self._power != 0:
            other.notes += (
                "The fitted values pass through zero, where power= makes the variance zero or "
                "infinite, so the rows nearest zero can decide the fit. It suits a response of "
                "one sign. Try variance= or dispersion=.",
            )
        return other

    def _times(
        self,
        parameters: Floats,
        plain: WithDerivatives,
        scaled: Callable[[Floats], Floats],
        in_power: Callable[[], Floats],
    ) -> WithDerivatives:
        """Return the `plain` errors once `scaled`. `in_power` gives the derivative of the log."""
        whole = scaled(plain[0])

        def derivatives() -> Iterator[Floats]:
            yield from map(scaled, plain[1])
            if self._power is True:
                yield whole * in_power()

        return whole, derivatives()

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        logs = self._logs[rows]
        deviations = np.exp(self._value(parameters) * logs)
        scales = np.einsum("nj,nk->njk", deviations, deviations)
        plain = self._errors.blocks(parameters[self._inner], rows)
        return self._times(
            parameters,
            plain,
            partial(np.multiply, scales),
            lambda: logs[:, :, None] + logs[:, None, :],
        )

    def variances(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        logs, plain = (
            2 * self._logs.take(rows),
            self._errors.variances(parameters[self._inner], rows),
        )
        scales = np.exp(self._value(parameters) * logs)
        return self._times(parameters, plain, partial(np.multiply, scales), lambda: logs)

    def series(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        logs, plain = self._logs[rows], self._errors.series(parameters[self._inner], rows, starts)
        deviations = np.exp(self._value(parameters) * logs)
        return self._times(
            parameters,
            plain,
            lambda generators: series.scaled(generators, deviations),
            lambda: series.powers(plain[0]) * logs,
        )

    def components(self, parameters: Floats) -> dict[str, float]:
        named, power = self._errors.components(parameters[self._inner]), self._value(parameters)
        for name in {"scale", "nugget"} & named.keys():
            named[name] *= self._unit ** (-2 * power)
        return named | {"power": power}

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        assert rows.means is not None
        scales = np.exp(2 * self._value(parameters) * self._logs_of(rows.means))
        return scales * self._errors.variance_at(parameters[self._inner], rows)

    def _with_power(self, of_errors: Floats, parameters: Floats) -> Floats:
        """Return parameters of the plain errors, as one row or several, with the power added."""
        power = parameters[self._inner.stop :]
        return np.concatenate(
            [of_errors, np.broadcast_to(power, (*of_errors.shape[:-1], len(power)))], axis=-1
        )

    def rescaled(self, parameters: Floats, factor: float) -> Floats | None:
        moved = self._errors.rescaled(parameters[self._inner], factor)
        return None if moved is None else self._with_power(moved, parameters)

    def rivals(self, parameters: Floats) -> Iterator[Floats]:
        return (
            self._with_power(p, parameters) for p in self._errors.rivals(parameters[self._inner])
        )

    def scans(self, parameters: Floats) -> Iterator[Floats]:
        return (
            self._with_power(p, parameters) for p in self._errors.scans(parameters[self._inner])
        )

    def other_starts(self) -> Iterator[Floats]:
        return (self._with_power(p, self.box.start) for p in self._errors.other_starts())

    def at_limit(self, parameters: Floats) -> Floats:
        return self._with_power(self._errors.at_limit(parameters[self._inner]), parameters)

    def vanishing(self, parameters: Floats, information: Floats | None) -> list[str]:
        return self._errors.vanishing(parameters[self._inner], information)

    def limits(self, parameters: Floats) -> list[str]:
        notes = self._errors.limits(parameters[self._inner])
        if self._power is True and abs(parameters[-1]) >= _LARGEST_POWER:
            notes.append(
                f"The power is at its bound, {parameters[-1]:g}. The fitted values may vary too "
                "little to estimate it."
            )
        return notes

    def remarks(self) -> list[str]:
        return [*self._errors.remarks(), "The errors' variances are those at a fitted value of 1."]
