"""The covariance and the F test of Kenward and Roger (1997, Biometrics), as pbkrtest has them.

They use the expected REML information, in parameters in which Ṽ is linear, and no second
derivatives of Ṽ. A variance at zero still counts as estimated. Below, P is Ṽ⁻¹(I - H), and Σ is
the covariance of the parameters.

The traces are exact up to 8,192 rows, and beyond that unless a cluster has over 512 rows and as
many effects, or serial errors. They are then estimated from seeded probes.
"""

from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.covariance.changes import CovarianceChanges
from mixedsmooth.exceptions import require_room
from mixedsmooth.inference.reference import JointReference
from mixedsmooth.inference.satterthwaite import Satterthwaite, df_from_matrices
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.linalg.symmetric import inverse_root, root_of
from mixedsmooth.solver.linear_map import LinearMap, Product


class Enlarged(Uncertainty):
    """The covariance C⁻¹ + 2A(ΣΣ Σ_jk Ṽ_jPṼ_k)A', which allows for the estimated Ṽ.

    Attributes
    ----------
    plain : C⁻¹
    root : a root of Σ
    changes : the change in C⁻¹ along each column of that root
    """

    def __init__(self, fit: LinearMap) -> None:
        super().__init__(fit, "model")
        self.derivatives = CovarianceChanges(fit.covariance, is_linear=True)
        size, count = fit.design.shape[1], self.derivatives.count
        require_room(2 * count * size**2, "Kenward-Roger's sums", "Use df='satterthwaite'.")
        self.plain = fit.model_covariance(np.eye(size))
        half, information = root_of(self.plain), self.derivatives.traces()
        # With B = Ṽ⁻¹W half, P is Ṽ⁻¹ - BB'. Each of `inner` is B'Ṽ_kB.
        inner = np.empty((count, half.shape[1], half.shape[1]))
        for part in chunks(half.shape[1], fit.design.shape[0] * count) if count else ():
            moved = self.derivatives.times(fit.covariance.solve(fit.design @ half[:, part]))
            solved = self.derivatives.solved(moved)
            information -= 2 * np.tensordot(moved, solved, ([1, 2], [1, 2]))
            inner[:, :, part] = [half.T @ (fit.design.T @ columns) for columns in solved]
        information += np.tensordot(inner, inner, ([1, 2], [1, 2]))
        self.root = inverse_root(information / 2)
        self.changes = half @ np.tensordot(self.root.T, inner, 1) @ half.T

    @cached_property
    def _times(self) -> Product:
        return lambda matrix: self.plain @ matrix + 2 * self._added(matrix)

    def _added(self, matrix: Floats) -> Floats:
        fit, added = self._fit, np.zeros(matrix.shape)
        for part in chunks(matrix.shape[1], fit.design.shape[0] * len(self.root)):
            if self.root.size:
                added[:, part] = fit.coefficients(self._middle(fit.weights(matrix[:, part])))
        return added

    def _middle(self, weights: Floats) -> Floats:
        """Return ΣΣ Σ_jk Ṽ_jPṼ_k times a matrix."""
        fit = self._fit
        mixed = np.tensordot(self.root @ self.root.T, self.derivatives.times(weights), 1)
        residuals = np.array(
            [columns - fit.design @ fit.coefficients(columns) for columns in mixed]
        )
        return self.derivatives.times(self.derivatives.solved(residuals)).sum(axis=0)


class KenwardRoger(Satterthwaite):
    """The reference that goes with the `Enlarged` covariance.

    What that does not cover, which is refined curves and penalised tests, keeps Satterthwaite's.
    """

    name = "Kenward-Roger"
    uncertainty: Enlarged

    def of_each(self, rows: Floats | Sparse, on_residuals: Floats | None = None) -> Floats:
        if on_residuals is not None:
            return super().of_each(rows, on_residuals)
        return df_from_matrices(rows, self.uncertainty.plain, self.uncertainty.changes)

    def variance_matrices(self, rows: Floats, on_residuals: Floats | None) -> list[Floats]:
        matrices = self.uncertainty.plain, *self.uncertainty.changes
        return [rows @ matrix @ rows.T for matrix in matrices]

    def joint(
        self, rows: Floats, on_residuals: Floats | None, covariance: Floats
    ) -> JointReference:
        """Match the first two moments of a scaled F, in the notation of the paper's section 4."""
        q, name = len(rows), "Kenward and Roger's"
        white = inverse_root(rows @ self.uncertainty.plain @ rows.T, 1e-14).T @ rows
        changes = white @ self.uncertainty.changes @ white.T
        a1, a2 = np.sum(np.einsum("rjj->r", changes) ** 2), np.sum(changes**2)
        if a2 < 1e-10:
            return JointReference(np.inf, 1.0, name)
        if a1 > (1 - 1e-8) * q * a2:  # one stratum, where F is exact and the rest may be 0/0
            return JointReference(float(2 * q / a2), 1.0, name)
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        inverse_mean = 1 - a2 / q
        rho = (inverse_mean / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        df = 4 + (q + 2) / (q * rho - 1)
        return JointReference(float(df), float(df * inverse_mean / (df - 2)), name)
