"""A fit as a linear map of the response: coefficients = A y, and H = W A."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.estimation.system import Solution
from mixedsmooth.exceptions import require_room
from mixedsmooth.linalg.window import on_pattern


class LinearMap:
    """Every method takes a vector or a matrix of columns."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._equations = solution.equations
        self.design: Sparse = solution.system.mean_design

    def _all_coefficients(self, responses: Floats) -> Floats:
        equations = self._equations
        return self._solution.factor.solve(
            equations.design.T @ equations.precision.times(responses)
        )

    def coefficients(self, responses: Floats) -> Floats:
        """A y."""
        return self._all_coefficients(responses)[: self.design.shape[1]]

    def weights(self, contrasts: Floats) -> Floats:
        """A'c: the weight of each row in the estimate c' coefficients."""
        equations = self._equations
        padded = np.zeros((equations.design.shape[1], *contrasts.shape[1:]), order="F")
        padded[: len(contrasts)] = contrasts
        return equations.precision.times(equations.design @ self._solution.factor.solve(padded))

    def dense(self, rows: Sparse) -> Floats:
        """`rows` times A, as a dense matrix."""
        count, size = self.design.shape
        matrix = np.empty((rows.shape[0], count))
        step = max(1, 2**22 // max(count, size))
        if rows.shape[0] > size and size * count <= 2**25:
            whole = np.ascontiguousarray(self.weights(np.eye(size)).T)
            for start in range(0, len(matrix), step):
                matrix[start : start + step] = rows[start : start + step] @ whole
            return matrix
        for start in range(0, len(matrix), step):
            part = rows[start : start + step]
            matrix[start : start + step] = self.weights(part.toarray().T).T
        return matrix

    @cached_property
    def _loadings(self) -> Sparse:
        return self._solution.system.layout.marginal.loadings(self._equations.parameters)

    def _weighted_residuals(self, responses: Floats) -> Floats:
        """P y = Ṽ⁻¹(y - H y)."""
        equations = self._equations
        fitted = equations.design @ self._all_coefficients(responses)
        return equations.precision.times(responses - fitted)

    def random_part(self, weighted_residuals: Floats) -> Floats:
        """ZGZ' times its argument: Z times the BLUPs, given Ṽ⁻¹r."""
        return self._loadings @ (self._loadings.T @ weighted_residuals)

    def hat_operator(self, random_effects: bool) -> LinearOperator:
        def forward(responses: Floats) -> Floats:
            responses = np.asarray(responses, dtype=float)
            fitted = self.design @ self.coefficients(responses)
            if random_effects:
                fitted += self.random_part(self._weighted_residuals(responses))
            return fitted

        def backward(values: Floats) -> Floats:
            values = np.asarray(values, dtype=float)
            product = self.weights(self.design.T @ values)
            if random_effects:
                product += self._weighted_residuals(self.random_part(values))
            return product

        return LinearOperator(
            (self.design.shape[0],) * 2,
            matvec=forward,
            rmatvec=backward,
            matmat=forward,
            rmatmat=backward,
            dtype=float,
        )

    def hat_matrix(self, random_effects: bool) -> Floats:
        count = self.design.shape[0]
        advice = "hat_operator() multiplies by it at any size, and leverage() gives its diagonal."
        require_room(count**2, f"The hat matrix of {count:,} rows", advice)
        matrix = self.dense(self.design)
        step = max(1, 2**22 // count)
        for start in range(0, count if random_effects else 0, step):
            columns = np.eye(count, min(step, count - start), k=-start)
            matrix[:, start : start + step] += self.random_part(self._weighted_residuals(columns))
        return matrix

    def leverage(self, random_effects: bool) -> Floats:
        """The diagonal of H, from the entries of C⁻¹ on its own pattern."""
        system, equations = self._solution.system, self._equations
        design, middle = equations.design, on_pattern(system.pattern, self._solution.factor.inverse)
        terms = design.data * equations.precision.spread(design, middle)
        if not random_effects:
            terms[system.random_entries] = 0.0
        leverage = sparse.csr_array((terms, design.indices, design.indptr), design.shape).sum(
            axis=1
        )
        if random_effects:
            leverage += equations.precision.folded_leverage(design, middle)
        return leverage
