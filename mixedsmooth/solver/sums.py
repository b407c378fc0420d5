"""All that estimation needs of the rows. Each part is a sum over the clusters."""

from typing import NamedTuple

from mixedsmooth.arrays import Floats


class Products(NamedTuple):
    """W'V₀⁻¹W on the pattern, W'V₀⁻¹y, y'V₀⁻¹y and log|V₀|."""

    gram: Floats
    right: Floats
    response_squares: float
    logdet: float


class Derivatives(NamedTuple):
    """Of the likelihood criterion in the covariance parameters.

    With a column ∂Ṽ Ṽ⁻¹r of D for each parameter, `squares` is D'V₀⁻¹D and `cross` is W'V₀⁻¹D.
    `curvature` is the part of the Hessian that comes from G = LL'.
    """

    gradient: Floats
    curvature: Floats
    squares: Floats
    cross: Floats
