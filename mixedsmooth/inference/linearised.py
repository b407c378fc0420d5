"""Smooth functions of a fit, such as adjusted means, with what the delta method needs of them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.uncertainty import Uncertainty

_CANCELLED = 1e-9  # the share of its parts' size under which a combination is rounding error


@dataclass(frozen=True)
class Linearised:
    """Some estimates, each of which has a row of every array here.

    Attributes
    ----------
    rows, in_parameters : their derivatives in the coefficients and in the engine's parameters
    on_residuals : their weights on r, which have no columns unless a kernel is read off its nodes
    unseen : their loadings on independent standard normals that no coefficient carries
    gaps : how far they break the relations among aliased columns, which is nothing if estimable
    """

    values: Floats
    rows: Floats
    in_parameters: Floats
    on_residuals: Floats
    unseen: Sparse
    gaps: Floats

    @property
    def is_estimable(self) -> Bools:
        """A mask of those that the data determine."""
        return np.count_nonzero(self.gaps, axis=1) == 0

    @property
    def arguments(self) -> tuple[Floats, Floats | None]:
        """The `rows` and `on_residuals`, as `Uncertainty` and `Reference` take them."""
        return self.rows, self.on_residuals.T if self.on_residuals.size else None

    def __getitem__(self, places: Ints) -> "Linearised":
        return Linearised(*(part[places] for part in vars(self).values()))

    def combined(self, matrix: Sparse) -> "Linearised":
        """Return linear combinations of them. One that cancels but for rounding is exactly zero."""

        def of(part: Floats) -> Floats:
            product = matrix @ part
            size = abs(matrix) @ np.abs(part).max(axis=1, initial=0.0)
            product[np.abs(product).max(axis=1, initial=0.0) < _CANCELLED * size] = 0.0
            return product

        dense = of(self.rows), of(self.in_parameters), of(self.on_residuals)
        combined = Linearised(matrix @ self.values, *dense, matrix @ self.unseen, of(self.gaps))
        is_zero = np.abs(combined.values) < _CANCELLED * (abs(matrix) @ np.abs(self.values))
        combined.values[is_zero & ~combined.rows.any(axis=1)] = 0.0
        return combined

    def transformed(self, values: Floats, derivatives: Floats) -> "Linearised":
        """Return a function of each, which has those `values` and `derivatives`."""
        scaled = self.combined(sparse.diags_array(derivatives).tocsr())
        # What the data leave undetermined cannot cancel in a difference of such functions.
        gaps = np.where(self.is_estimable, 0.0, np.nan)[:, None]
        return replace(scaled, values=values, gaps=gaps)

    def variances(self, fit: Estimate, uncertainty: Uncertainty) -> Floats:
        """Return the variance of each."""
        variances = uncertainty.variances(*self.arguments) + self.unseen.power(2).sum(axis=1)
        if self.in_parameters.any():
            half = through_parameters(fit, uncertainty, self.rows, self.in_parameters)
            variances = variances + 2 * np.sum(half * self.in_parameters, axis=1)
        return np.maximum(variances, 0.0)

    def covariance(self, fit: Estimate, uncertainty: Uncertainty) -> Floats:
        """Return their covariance matrix."""
        covariance = uncertainty.covariance(*self.arguments) + self.unseen @ self.unseen.T
        if self.in_parameters.any():
            half = through_parameters(fit, uncertainty, self.rows, self.in_parameters)
            covariance = covariance + 2 * half @ self.in_parameters.T
        return (covariance + covariance.T) / 2


def through_parameters(
    fit: Estimate, uncertainty: Uncertainty, rows: Floats | Sparse, in_parameters: Floats
) -> Floats:
    """Return the B for which the parameters add BD' + DB' to the covariance of some estimates.

    `rows` are their derivatives in the coefficients, and D is `in_parameters`.
    """
    size = rows.shape[1]
    if (joint := fit.map.joint_covariance(uncertainty.kind)) is None:
        root = fit.parameter_error.root
        return in_parameters @ root @ root.T / 2
    return rows @ joint[:size, size:] + in_parameters @ joint[size:, size:] / 2
