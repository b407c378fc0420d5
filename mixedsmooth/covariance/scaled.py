"""Errors made of a correlation, a variance that may change from row to row, and a nugget."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Dependence, Errors, Observed, Rows, WithDerivatives
from mixedsmooth.covariance.correlation import Correlation
from mixedsmooth.data.groups import Groups
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg import series
from mixedsmooth.linalg.column_basis import whitening
from mixedsmooth.options import require_number

# How far the log variance may move. Floating point sets these: a dense block is singular once its
# random effects outweigh its errors by much more, and residuals have no digits beyond the second.
_LOG_VARIANCE_RANGE, _IF_INDEPENDENT = 25.0, 55.0
_NEGLIGIBLE = 1e-7  # of the starting variance
# The nugget is this share of the starting variance times expm1(parameter): linear near zero,
# which it can then reach, and logarithmic beyond.
_NUGGET_KNEE = 0.05
_SLIGHT_NUGGET = 0.5  # in that parameter


def check_variance_options(covariance: Dependence) -> None:
    """Refuse a `variance` that is not a formula, or a `scale` or a `power` that is no number."""
    variance, power = covariance.variance, covariance.power
    if variance is not None and not (isinstance(variance, str) and variance.strip()):
        raise InputError(
            f"variance must be a formula for the log variance, such as 'sex', not {variance!r}. "
            "To fix the variance at a number, use scale=."
        )
    _check_scale(covariance.scale)
    if isinstance(power, bool | np.bool_):
        object.__setattr__(covariance, "power", True if power else None)
    elif power is not None:
        require_number("power", power, lambda p: abs(p) <= 10, "True, or a number from -10 to 10")


def check_nugget(covariance: Any) -> None:
    """Refuse a `nugget` that is neither a flag nor a variance. None asks for its estimate."""
    nugget = covariance.nugget
    if nugget is None or isinstance(nugget, bool | np.bool_):
        object.__setattr__(covariance, "nugget", nugget is None or bool(nugget))
    else:
        require_number("nugget", nugget, lambda v: 0 <= v < math.inf, "True, False or a variance")


def _check_scale(scale: object) -> None:
    if scale is not None:
        require_number("scale", scale, lambda value: 0 < value < math.inf, "a positive number")


class ScaledErrors(Errors):
    """Errors with the covariance sd_j · sd_k · correlation_jk, plus nugget / weight if j = k.

    The working parameters are those of the log variance, the correlation and the nugget, in turn.
    """

    def __init__(
        self,
        observed: Observed,
        correlation: Correlation,
        scale: float | None,
        nugget: float | bool = False,
        nugget_may_vanish: bool = True,
    ) -> None:
        _check_scale(scale)
        if taken := {"scale", "nugget"} & {*correlation.components(correlation.box.start)}:
            raise InputError(f"A correlation's parameter cannot be called {taken.pop()!r}.")
        self._hold(correlation, observed.clusters)
        self._weights, self.has_series = observed.rows.weights, correlation.has_links
        if not self.has_series:
            self.groups.require_small("This correlation", "Use AR1.", observed.clusters)
        self._typical, self.notes = observed.variance, correlation.notes
        self._nugget = nugget

        terms, self._names = observed.rows.variance_terms, observed.rows.variance_names
        guess = observed.variance / (2 if nugget else 1)
        self._log_scale = math.log(guess if scale is None else scale)
        self._free_scale = int(scale is None)
        self._centre = terms.mean(axis=0) if self._free_scale else np.zeros(terms.shape[1])
        self._whitening = whitening(terms - self._centre) if self._names else np.empty((0, 0))
        self._terms = self._standard(terms)
        self._has_one_variance = not (self._names or np.ptp(self._weights))
        self.is_uniform = correlation.is_constant and self._has_one_variance
        self.keeps_ratios = not (self._names or nugget or len(correlation.box))

        self._n_terms = self._terms.shape[1]
        self._of_correlation = slice(self._n_terms, self._n_terms + len(correlation.box))
        self.box = Box.of(np.zeros(self._n_terms), -_LOG_VARIANCE_RANGE, _LOG_VARIANCE_RANGE)
        if self._free_scale and len(self.groups) == len(self._weights) and not nugget:
            self.box.lower[0] = -_IF_INDEPENDENT
        self.box += correlation.box
        if nugget is True:
            floor = 0.0 if nugget_may_vanish else _NEGLIGIBLE
            self.box += Box.of([math.log1p(0.5 / _NUGGET_KNEE)], floor, _LOG_VARIANCE_RANGE)

    def _hold(self, correlation: Correlation, clusters: Groups) -> None:
        self._correlation, self.groups, self.order = (
            correlation,
            correlation.groups,
            correlation.order,
        )
        self._splits_clusters = len(self.groups) > len(clusters) and not correlation.is_constant

    def on(self, rows: Rows, clusters: Groups) -> Errors:
        other = copy.copy(self)
        other._hold(self._correlation.on(rows.table, clusters), clusters)
        other._weights = rows.weights
        other._terms = self._standard(rows.variance_terms[:, : len(self._names)])
        return other

    def _standard(self, terms: Floats) -> Floats:
        """Return the design of the log variance: whitened terms, after ones for a free scale."""
        ones = np.ones((len(terms), self._free_scale))
        return np.hstack([ones, (terms - self._centre) @ self._whitening])

    def _variances(self, parameters: Floats, terms: Floats, weights: Floats) -> Floats:
        return np.exp(self._log_scale + terms @ parameters[: self._n_terms]) / weights

    def _nugget_value(self, parameters: Floats) -> float:
        if self._nugget is True:
            return _NUGGET_KNEE * self._typical * math.expm1(parameters[-1])
        return float(self._nugget)

    def _nugget_derivative(self, parameters: Floats) -> float:
        return _NUGGET_KNEE * self._typical * math.exp(parameters[-1])

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        # With one variance, the first line of rows stands for them all.
        lines, shape = rows[:1] if self._has_one_variance else rows, (*rows.shape, rows.shape[1])
        terms, weights = self._terms.take(lines, axis=0), self._weights[lines]
        deviations = np.sqrt(self._variances(parameters, terms, weights))
        scales = np.einsum("nj,nk->njk", deviations, deviations)
        correlation, changes = self._correlation.blocks(parameters[self._of_correlation], rows)
        if self._splits_clusters:
            scales = scales * self.groups.together(rows)
        serial = scales * correlation

        def derivatives() -> Iterator[Floats]:
            if self._free_scale:
                yield serial
            for column in range(self._free_scale, terms.shape[2]):
                yield serial * (terms[:, :, None, column] + terms[:, None, :, column]) / 2
            for change in changes:
                yield scales * change
            if self._nugget is True:
                yield _diagonal(self._nugget_derivative(parameters) / weights)

        whole = serial
        if self._nugget:
            whole = serial + _diagonal(self._nugget_value(parameters) / weights)
        return np.broadcast_to(whole, shape), (np.broadcast_to(dv, shape) for dv in derivatives())

    def variances(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        if not self.keeps_ratios:
            return super().variances(parameters, rows)
        variances = np.exp(self._log_scale + parameters.sum()) / self._weights.take(rows)
        return variances, iter([variances] if self._free_scale else [])

    def series(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        terms, weights = self._terms[rows], self._weights[rows]
        deviations = np.sqrt(self._variances(parameters, terms, weights))
        links, changes = self._correlation.links(parameters[self._of_correlation], rows, starts)
        serial = series.scaled(links, deviations)

        def derivatives() -> Iterator[Floats]:
            for term in terms.T:
                yield serial * (series.powers(serial) / 2) * term
            for change in changes:
                yield series.scaled(change, deviations)
            if self._nugget is True:
                yield np.eye(len(serial), 1) * self._nugget_derivative(parameters) / weights

        whole = serial.copy()
        whole[0] += self._nugget_value(parameters) / weights
        return whole, derivatives()

    def uniform_parts(self, parameters: Floats) -> tuple[Floats, Floats]:
        variance = self._variances(parameters, self._terms[0], self._weights[0])
        rho, changes = self._correlation.constant(parameters[self._of_correlation])
        parts = variance * np.array([1 - rho, rho])
        jacobian = [parts] if self._free_scale else []
        jacobian += [variance * np.array([-change, change]) for change in changes]
        return parts, np.reshape(jacobian, (-1, 2))

    def components(self, parameters: Floats) -> dict[str, float]:
        slopes = self._whitening @ parameters[self._free_scale : self._n_terms]
        log_scale = self._log_scale + parameters[: self._free_scale].sum() - self._centre @ slopes
        with np.errstate(over="ignore"):  # `variance` terms far from zero, such as epoch seconds
            named = {"scale": float(np.exp(log_scale))}
        named |= self._correlation.components(parameters[self._of_correlation])
        if self._nugget and self._free_scale and parameters[0] <= self.box.lower[0]:
            # The errors are all nugget, so nothing is known of the serial part's shape.
            slopes = slopes * np.nan
            named |= dict.fromkeys(named if len(self._correlation.box) else [], np.nan)
            named["scale"] = 0.0
        if self._nugget:
            named["nugget"] = self._nugget_value(parameters)
        labels = [f"log_variance({name})" for name in self._names]
        return named | dict(zip(labels, slopes, strict=True))

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        serial = self._variances(parameters, self._standard(rows.variance_terms), rows.weights)
        return serial + self._nugget_value(parameters) / rows.weights

    def rescaled(self, parameters: Floats, factor: float) -> Floats | None:
        if not self._free_scale or (self._nugget and self._nugget is not True):
            return None
        moved = parameters.copy()
        moved[0] += math.log(factor)
        if self._nugget:
            moved[-1] = math.log1p(factor * math.expm1(moved[-1]))
        return moved

    def rivals(self, parameters: Floats) -> Iterator[Floats]:
        for rival in self._correlation.rivals(parameters[self._of_correlation]):
            moved = parameters.copy()
            moved[self._of_correlation] = rival
            yield moved

    def scans(self, parameters: Floats) -> Iterator[Floats]:
        for points, log_factors in self._correlation.scans(parameters[self._of_correlation]):
            moved = np.tile(parameters, (len(points), 1))
            moved[:, self._of_correlation] = points
            moved[:, : self._free_scale] += log_factors[:, None]
            yield np.clip(moved, self.box.lower, self.box.upper)
            if self._nugget is True and parameters[-1] > _SLIGHT_NUGGET and not log_factors.any():
                # A shorter range can stand in for the nugget, which makes another peak.
                log_nugget = math.log(self._nugget_value(parameters)) - self._log_scale
                moved[:, : self._free_scale] = np.logaddexp(parameters[0], log_nugget)
                moved[:, -1] = _SLIGHT_NUGGET
                yield np.clip(moved, self.box.lower, self.box.upper)

    def other_starts(self) -> Iterator[Floats]:
        for start in self._correlation.other_starts():
            moved = self.box.start.copy()
            moved[self._of_correlation] = start
            yield moved

    def remarks(self) -> list[str]:
        return self._correlation.remarks()

    def at_limit(self, parameters: Floats) -> Floats:
        moved = parameters.copy()
        moved[self._of_correlation] = self._correlation.at_limit(moved[self._of_correlation])
        serial = self._variances(parameters, self._terms, np.ones(1))
        if self._free_scale and serial.max() < 1e-3 * self._nugget_value(parameters):
            moved[: self._n_terms] = 0.0
            moved[0] = self.box.lower[0]
        return moved

    def _has_vanished(self, parameters: Floats) -> Bools:
        return self._variances(parameters, self._terms, np.ones(1)) < _NEGLIGIBLE * self._typical

    def vanishing(self, parameters: Floats, information: Floats | None) -> list[str]:
        of_variance, vanished = slice(self._n_terms), self._has_vanished(parameters)
        if not (self._n_terms and vanished.any()):
            return []
        is_inside = np.all(np.abs(parameters[of_variance]) < -self.box.lower[of_variance])
        if (
            is_inside
            and information is not None
            and np.linalg.eigvalsh(information[of_variance, of_variance])[0] > 0.1
        ):
            return []  # it is tiny, but the data determine it
        part, where = (
            "serial" if self._nugget else "error",
            "" if vanished.all() else " in some rows",
        )
        return [f"The {part} variance is at its bound, zero{where}."]

    def limits(self, parameters: Floats) -> list[str]:
        notes = []
        if not self._has_vanished(parameters).all():
            notes += self._correlation.limits(parameters[self._of_correlation])
            is_white = self._correlation.is_white(parameters[self._of_correlation])
            if is_white and self._nugget is True and self._free_scale and not self.box.lower[-1]:
                name = next(iter(self._correlation.components(self._correlation.box.start)))
                notes.append(
                    f"With {name} at zero, only the sum of scale and nugget is determined."
                )
        if self._nugget is True and parameters[-1] <= self.box.lower[-1]:
            notes.append("The nugget is at its bound, zero.")
        return notes


def _diagonal(values: Floats) -> Floats:
    blocks = np.zeros((*values.shape, values.shape[1]))
    np.einsum("njj->nj", blocks)[:] = values
    return blocks
