"""The sums over clusters from which a `System` gets its `Equations`, and their derivatives."""

from typing import Any, NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg.assembly import crossprod
from mixedsmooth.linalg.by_rows import symmetric_product


class Products(NamedTuple):
    """The sums W'V₀⁻¹W on the pattern, W'V₀⁻¹y, y'V₀⁻¹y and log|V₀|."""

    gram: Floats
    right: Floats
    response_squares: float
    logdet: float


class Derivatives(NamedTuple):
    """The derivatives of the likelihood criterion in the covariance parameters.

    With a column ∂Ṽ Ṽ⁻¹r of D for each parameter, `squares` is D'V₀⁻¹D and `cross` is W'V₀⁻¹D.
    `curvature` is the part of the Hessian that comes from G = LL'.
    """

    gradient: Floats
    curvature: Floats
    squares: Floats
    cross: Floats


def no_derivatives(system: Any) -> Derivatives:
    """Return the derivatives for a covariance that has no parameters, or is held."""
    nothing = np.empty((0, 0))
    return Derivatives(np.empty(0), nothing, nothing, np.empty((system.pattern.size, 0)))


class Sums:
    """The sums over clusters that estimation needs. This kind passes over the system's rows.

    `Strata` has them from sufficient statistics instead, and Dask from its partitions.
    """

    is_quick = False  # whether its sums cost nothing for the rows or the clusters

    def products(self, equations: Any) -> Products:
        """Return the weighted cross-products of the design and the response."""
        response, precision = equations.system.response, equations.precision
        gram = precision.gram(equations.design, equations.system.pattern)
        weighted = precision.times(response)
        squares = float(response @ weighted)
        return Products(gram, crossprod(equations.design, weighted), squares, precision.logdet)

    def residual_squares(self, solution: Any) -> float:
        """Return r'Ṽ⁻¹r."""
        effects = solution.coefficients[solution.system.n_mean :]
        return float(solution.joint_residuals @ solution.weighted_residuals + effects @ effects)

    def derivatives(self, likelihood: Any) -> Derivatives:
        """Return the derivatives of a `Likelihood` in the covariance parameters."""
        equations = likelihood.solution.equations
        gradient, curvature, directions = likelihood.by_rows()
        u = likelihood.solution.weighted_residuals
        is_wide = equations.design.shape[1] < len(gradient)
        if is_wide and (squares := equations.precision.errors_information(u)) is not None:
            weighted = equations.precision.times(equations.design.toarray())
            return Derivatives(gradient, curvature, squares, weighted.T @ directions)
        weighted = equations.precision.times(directions)
        squares = symmetric_product(directions, weighted)
        return Derivatives(gradient, curvature, squares, crossprod(equations.design, weighted))

    def expected_information(self, likelihood: Any) -> tuple[Floats, Floats] | None:
        """Return tr(PṼ_jPṼ_k) and each derivative of C, dense, where they have a closed form."""
        equations, system = likelihood.solution.equations, likelihood.system
        if not (system.layout.marginal.errors.is_linear and system.pattern.is_complete):
            return None
        middle = system.pattern.dense(likelihood.inverse)
        return equations.precision.expected_information(equations.design, middle)

    def linear_map(self, solution: Any) -> Any:
        """Return a `LinearMap` that takes its sums here, unless the plain one will do."""
        return None

    def require_rows(self) -> None:
        """Raise an error if the rows are held elsewhere."""
