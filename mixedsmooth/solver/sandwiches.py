"""The kinds of sandwich. Each is Σ A_i e_i e_i' A_i', for adjusted residuals e_i = T_i r_i."""

from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.solver.bias_reduction import BiasReduction
from mixedsmooth.solver.deletion import Deletion, why_no_other_clusters, why_not_left_out
from mixedsmooth.solver.linear_map import LinearMap


class Sandwich:
    """The plain sandwich, which takes the residuals as they are."""

    def __init__(self, fit: LinearMap) -> None:
        self._fit = fit

    @property
    def multiple(self) -> float:
        """The factor on the whole sum."""
        return 1.0

    def obstacle(self) -> str | None:
        """Say why the fit has no sandwich of this kind, or return None if it has one."""
        return why_no_other_clusters(self._fit)

    def residuals(self) -> Floats:
        """Return the adjusted residuals Tr."""
        return self._fit.residuals

    def on_residuals(self, weights: Floats) -> Floats:
        """Return T'a, which takes weights on the adjusted residuals to weights on r."""
        return weights


class Jackknife(Sandwich):
    """The jackknife. T_i is (I - H_ii)⁻¹, so A_i e_i is the change without cluster i."""

    @property
    def multiple(self) -> float:
        return 1 - 1 / self._fit.n_clusters

    def obstacle(self) -> str | None:
        return why_not_left_out(self._fit)

    def residuals(self) -> Floats:
        return Deletion(self._fit).residuals()[0]

    def on_residuals(self, weights: Floats) -> Floats:
        """T' is Ṽ⁻¹TṼ for least squares, and close to that for a kernel."""
        covariance, blocks = self._fit.covariance, self._fit.deletion_blocks
        product = covariance.times(weights)
        if blocks is not None:
            return covariance.solve(blocks.solve(product))
        deletion = Deletion(self._fit)
        return covariance.solve(
            np.column_stack([deletion.solve(column)[0] for column in product.T])
        )


class BiasReduced(Sandwich):
    """The sandwich that is unbiased under the working covariance, CR2."""

    @cached_property
    def _reduction(self) -> BiasReduction:
        return BiasReduction(self._fit)

    def obstacle(self) -> str | None:
        if self._fit.marginal.errors.n_absorbed:
            return "matched sets have no covariance to take as the working model"
        return super().obstacle()

    def residuals(self) -> Floats:
        return self._reduction.times(self._fit.residuals[:, None])[:, 0]

    def on_residuals(self, weights: Floats) -> Floats:
        return self._reduction.times(weights, is_transposed=True)


SANDWICHES: dict[str, type[Sandwich]] = {
    "robust": Sandwich,
    "jackknife": Jackknife,
    "cr2": BiasReduced,
}
KINDS = ("model", *SANDWICHES)
EVERY_KIND = (*KINDS, "windmeijer")  # which only QIF has
