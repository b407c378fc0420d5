"""The REML and ML criteria, with their gradients and average information.

They are those of the mixed model whose predictions are the spline of Lin, Wang, Welsh and Carroll
(2004, Biometrika), equation (6).

REML is log|Ṽ| + log|C| - log|penalty|₊ + y'Ṽ⁻¹r. ML has the determinant of C's random block
in place of C's, which adds log|LC⁻¹L'|, where L picks out the fixed effects. So ML's derivatives
are REML's with C⁻¹ less a matrix of low rank.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.precision import Gradients
from mixedsmooth.solver.system import Derivatives, Solution


class Likelihood:
    """The criterion, -2 log likelihood less its constant, at one solution.

    `to_fixed` is L for ML, or None for REML. Derivatives are with respect to the working
    covariance parameters, then the log weights.
    """

    def __init__(self, solution: Solution, to_fixed: Sparse | None) -> None:
        self.solution, self.system, self.to_fixed = solution, solution.system, to_fixed
        # ML's inverse is C⁻¹ less the outer product of this.
        self._low_rank = np.zeros((self.system.pattern.size, 0))
        self.logdets = solution.logdets
        if to_fixed is not None and to_fixed.shape[0]:
            solved = solution.solve(to_fixed.T.toarray())
            root = np.linalg.cholesky(to_fixed @ solved[: to_fixed.shape[1]])
            self._low_rank = solve_triangular(root, solved.T, lower=True).T
            self.logdets += 2 * np.log(root.diagonal()).sum()

    @cached_property
    def value(self) -> float:
        """The value of the criterion."""
        solution = self.solution
        roughness = solution.penalty_squares(solution.coefficients).sum()
        return float(self.logdets + solution.residual_squares + roughness)

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The gradient, the average information, and the curvature from G = LL'.

        The information is a'Pa, where P maps y to Ṽ⁻¹r and a holds ∂Ṽ Ṽ⁻¹r for each parameter.
        With the curvature it approximates the Hessian, even where a variance is zero.
        """
        solution, pattern = self.solution, self.system.pattern
        in_covariance = self._in_covariance()
        in_weights = solution.penalty_squares(solution.coefficients) - solution.penalised_edf
        in_weights -= solution.penalty_squares(self._low_rank)
        gradient = np.append(in_covariance.gradient, in_weights)

        # A weight's a is -W times its part of the coefficients, and PW is V₀⁻¹WC⁻¹ penalty.
        parts, count = solution.penalised_parts(), len(in_covariance.gradient)
        right = np.hstack([in_covariance.cross, solution.penalty_times(parts)])
        solved = solution.factor.solve(right)
        weighted = [pattern.times(solution.equations.gram[None], part)[0] for part in parts.T]
        information, curvature = np.zeros((2, len(gradient), len(gradient)))
        information[:count] = -in_covariance.cross.T @ solved
        information[:count, :count] += in_covariance.squares
        information[count:, :count] = information[:count, count:].T
        information[count:, count:] = np.reshape(weighted, parts.T.shape) @ solved[:, count:]
        curvature[:count, :count] = in_covariance.curvature
        return gradient, (information + information.T) / 2, curvature

    def _in_covariance(self) -> Derivatives:
        if len(self.system.layout.marginal.box):
            return self.system.sums.derivatives(self)
        nothing = np.empty((0, 0))
        return Derivatives(np.empty(0), nothing, nothing, np.empty((self.system.pattern.size, 0)))

    def by_rows(self) -> tuple[Floats, Floats, Floats]:
        """Return the gradient, the curvature and the D of `Derivatives`, from one pass."""
        equations, pattern = self.solution.equations, self.system.pattern
        weighted, marginal = self.solution.weighted_residuals, self.system.layout.marginal
        gradients = equations.precision.gradients(equations.design, pattern, self.inverse, weighted)

        count = len(marginal.box)
        gradient, curvature = np.empty(count), np.zeros((count, count))
        directions = np.empty((len(weighted), count))
        gradient[marginal.error_slice] = gradients.errors
        directions[:, marginal.error_slice] = gradients.directions
        by_term = marginal.terms, marginal.term_slices, gradients.terms, self._in_loose(gradients)
        for term, part, folded, loose in zip(*by_term, strict=True):
            parameters = equations.parameters[part]
            root = term.root(parameters)
            gradient[part] = term.triangle.entries(2 * folded @ root + loose)
            in_g = folded + solve_triangular(root, loose.T, lower=True, trans="T").T / 2
            curvature[part, part] = term.triangle.curvature(in_g)
            scores = term.scores(weighted)
            for index, change in enumerate(term.triangle.derivatives(parameters), part.start):
                moved = (scores @ change).take(term.levels.codes, axis=0)
                directions[:, index] = np.einsum("nq,nq->n", term.columns, moved)
        return gradient, curvature, directions

    def _in_loose(self, gradients: Gradients) -> list[Floats]:
        """Return each random term's gradient in L through the design's columns, for loose rows."""
        solution, entries = self.solution, self.system.random_entries
        terms, loose = self.system.layout.marginal.terms, self.system.layout.loose
        effects = solution.coefficients[solution.equations.design.indices[entries]]
        in_entries = (
            gradients.weighted_product[entries] - solution.weighted_residuals[loose, None] * effects
        )
        stops = np.cumsum([len(term.names) for term in terms])
        parts = np.split(in_entries, stops, axis=1)[:-1]
        return [2 * term.columns[loose].T @ part for term, part in zip(terms, parts, strict=True)]

    @cached_property
    def inverse(self) -> Floats:
        """The entries on the pattern of C⁻¹, or of what stands for it under ML."""
        pattern, inverse = self.system.pattern, self.solution.factor.inverse
        for column in self._low_rank.T:
            inverse = inverse - column[pattern.rows] * column[pattern.indices]
        return inverse

    @property
    def best_scale(self) -> float:
        """The multiple of Ṽ at which the criterion is level in Ṽ's scale, for the same curves."""
        solution, low_rank = self.solution, self._low_rank
        spent = solution.edf - low_rank.shape[1] + solution.penalty_squares(low_rank).sum()
        return solution.residual_squares / max(self.system.n_rows - spent, 0.5)


def quick_criterion(to_fixed: Sparse | None) -> Callable[[Solution], float]:
    """Return the criterion with no pass over the data, good enough to compare points of a grid."""
    return lambda solution: Likelihood(solution, to_fixed).logdets + solution.quick_squares
