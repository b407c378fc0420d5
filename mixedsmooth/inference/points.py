"""Points on a curve, or on the difference of two, as linear functions of the response."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.kernels.off_nodes import OffNodes
from mixedsmooth.kernels.second_stage import SecondStage
from mixedsmooth.model.curves import Curve

_COMPARED, _SHAPES = 40, 3  # points along a curve, and the polynomials in which they are compared
_CHANCE = 0.05  # of a false alarm


@dataclass(frozen=True)
class Points:
    """Estimates whose `values` are `rows` times the coefficients, plus `on_residuals`' times r.

    `unseen` is the variance that no coefficient carries.
    """

    values: Floats
    rows: Floats
    on_residuals: Floats | None
    unseen: Floats

    def __sub__(self, other: "Points") -> "Points":
        weights = self.on_residuals
        if other.on_residuals is not None:
            weights = (0.0 if weights is None else weights) - other.on_residuals
        values, rows = self.values - other.values, self.rows - other.rows
        return Points(values, rows, weights, self.unseen + other.unseen)

    def variances(self, uncertainty: Uncertainty) -> Floats:
        """Return the whole variance of each point."""
        return uncertainty.variances(self.rows, self.on_residuals) + self.unseen


class Reader(ABC):
    """A function of t that can be read off a fit."""

    @abstractmethod
    def at(self, t: Floats) -> Points:
        """Return the function's points at `t`."""

    @abstractmethod
    def needs_residuals(self, t: Floats) -> Bools:
        """Mark those of `t` that cost a weight for every row."""


@dataclass(frozen=True)
class Fitted(Reader):
    """A curve as it was fitted, or one of its derivatives."""

    fit: Estimate
    curve: Curve
    derivative: int
    centered: bool

    def _off_nodes(self, t: Floats) -> OffNodes:
        return OffNodes(self.fit, len(t), [(self.curve, t, np.ones(len(t)))], self.derivative)

    def needs_residuals(self, t: Floats) -> Bools:
        return self._off_nodes(t).is_off

    def at(self, t: Floats) -> Points:
        fit, off_nodes, weights = self.fit, self._off_nodes(t), None
        rows = fit.design.curve_rows(self.curve, t, self.derivative, self.centered)
        values = rows @ fit.coefficients + off_nodes.values()
        if off_nodes.is_off.any():
            rows, weights = off_nodes.completed(rows, np.arange(len(t)))
        unseen = variance_off_knots(fit, self.curve, t, self.derivative)
        return Points(values, rows, weights, unseen)


@dataclass(frozen=True)
class Difference(Reader):
    """The `first` function less the `second`."""

    first: Reader
    second: Reader

    def needs_residuals(self, t: Floats) -> Bools:
        return self.first.needs_residuals(t) | self.second.needs_residuals(t)

    def at(self, t: Floats) -> Points:
        return self.first.at(t) - self.second.at(t)


@dataclass(frozen=True)
class Refined(Reader):
    """A curve refitted to the partial residuals by a local polynomial of bandwidth `h`."""

    stage: SecondStage
    curve: Curve
    derivative: int
    centered: bool
    h: float
    is_efficient: bool = False

    def needs_residuals(self, t: Floats) -> Bools:
        return np.ones(len(t), dtype=bool)

    def at(self, t: Floats) -> Points:
        stage, fit = self.stage, self.stage.fit
        weights = stage.weights(t, self.derivative, self.h, self.is_efficient)
        weights = weights[stage.curves.index(self.curve)].T
        is_centred = self.centered and not self.derivative
        level = fit.design.level(self.curve) if is_centred else np.zeros(len(fit.coefficients))
        rows = (stage.functions.T @ weights).T @ stage.to_curves - level
        on_residuals = stage.on_residuals(weights, self.is_efficient)
        values = rows @ fit.coefficients + fit.map.residuals @ on_residuals
        return Points(values, rows, on_residuals, np.zeros(len(t)))


def departs_from_efficient(stage: SecondStage) -> bool:
    """Test whether the papers' second stage differs from the efficient one, as Hausman would.

    What each makes of the residuals differs by noise alone, unless the times of a cluster's rows
    depend on its responses. Their smoothing biases differ anyway, and are left out of the test. A
    gap counts only if it somewhere exceeds a standard error.
    """
    fit = stage.fit
    if not fit.map.covariance.is_correlated():
        return False
    # The kind is fixed, so that the user's choice of standard errors cannot move the estimate.
    uncertainty = Uncertainty(fit.map, "model" if "model" in fit.error_kinds else "robust")
    shapes = np.vander(np.linspace(-1, 1, _COMPARED), _SHAPES).T
    for curve in stage.curves:
        low, high = np.quantile(curve.used_t, [0.01, 0.99])
        t = np.linspace(low, high, _COMPARED)
        plain, efficient = (
            Refined(stage, curve, 0, False, stage.bandwidth, is_efficient).at(t)
            for is_efficient in (False, True)
        )
        gap, variances = plain - efficient, plain.variances(uncertainty)
        if np.all(gap.values**2 < variances):
            continue
        covariance = uncertainty.covariance(np.zeros(gap.rows.shape), gap.on_residuals)
        mixes = shapes / np.maximum(covariance.diagonal(), 1e-6 * variances)
        sums = mixes @ (fit.map.residuals @ gap.on_residuals)
        statistic = sums @ np.linalg.pinv(mixes @ covariance @ mixes.T, hermitian=True) @ sums
        if special.chdtrc(_SHAPES, statistic) < _CHANCE / len(stage.curves):
            return True
    return False


def variance_off_knots(fit: Estimate, curve: Curve, t: Floats, derivative: int = 0) -> Floats:
    """Return the variance of the curve at `t` that no coefficient carries."""
    given, places = curve.term.has_given_knots(), fit.design.penalties_of(curve)
    basis = fit.design.bases[curve]
    variance = basis.variance_off_knots(t, derivative, given)
    if curve.meet is not None and not derivative:
        variance = variance * (t != curve.meet)
    return variance * np.exp(-basis.log_weight_at(t, fit.log_weights[places]))
