"""All that estimation needs of the rows. Each part is a sum over the clusters."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

from mixedsmooth.arrays import Floats, Sparse

if TYPE_CHECKING:
    from mixedsmooth.estimation.system import Solution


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


class Shortcut(ABC):
    """Gives the sums without a pass over a system's own rows. None says to make that pass."""

    @abstractmethod
    def products(self, parameters: Floats) -> Products | None: ...

    def residual_squares(self, solution: "Solution") -> float | None:
        return None

    def derivatives(
        self, solution: "Solution", inverse: Floats, to_fixed: Sparse | None
    ) -> Derivatives | None:
        """`inverse` is C⁻¹ on the pattern, or what stands for it under ML."""
        return None

    def linear_map(self, solution: "Solution") -> Any:
        return None
