"""The REML and ML criteria, with their gradients and average information.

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
    """-2 log likelihood at one solution, less its constant. `to_fixed` is L for ML, or None.

    Derivatives are with respect to the working covariance parameters, then the log weights.
    """

    def __init__(self, solution: Solution, to_fixed: Sparse | None) -> None:
        self.solution, self.system, self.to_fixed = solution, solution.system, to_fixed
        size = self.system.pattern.size
        self._lost = np.zeros((size, 0))  # ML's inverse is C⁻¹ less the outer product of this
        self.logdets = solution.logdets
        if to_fixed is not None and to_fixed.shape[0]:
            picked = np.zeros((size, to_fixed.shape[0]), order="F")
            picked[: to_fixed.shape[1]] = to_fixed.T.toarray()
            solved = solution.factor.solve(picked)
            root = np.linalg.cholesky(to_fixed @ solved[: to_fixed.shape[1]])
            self._lost = solve_triangular(root, solved.T, lower=True).T
            self.logdets += 2 * np.log(root.diagonal()).sum()

    @property
    def quick_value(self) -> float:
        """`value` with no pass over the data, good enough to compare points of a grid."""
        return self.logdets + self.solution.quick_squares

    @cached_property
    def value(self) -> float:
        solution = self.solution
        roughness = solution.penalty_squares(solution.coefficients).sum()
        return float(self.logdets + solution.residual_squares + roughness)

    @property
    def best_scale(self) -> float:
        """The multiple of Ṽ at which the criterion is level in Ṽ's scale, for the same curves."""
        solution = self.solution
        spent = solution.edf - self._lost.shape[1] + solution.penalty_squares(self._lost).sum()
        return solution.residual_squares / max(self.system.n_rows - spent, 0.5)

    @cached_property
    def inverse(self) -> Floats:
        """On the pattern: C⁻¹, or what stands for it under ML."""
        pattern, inverse = self.system.pattern, self.solution.factor.inverse
        for column in self._lost.T:
            inverse = inverse - column[pattern.rows] * column[pattern.indices]
        return inverse

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The gradient, the average information, and the curvature from G = LL'.

        The information is a'Pa, where P maps y to Ṽ⁻¹r and a holds ∂Ṽ Ṽ⁻¹r for each parameter.
        With the curvature it approximates the Hessian, even where a variance is zero.
        """
        solution, system = self.solution, self.system
        own = self._in_covariance()
        of_weights = solution.penalty_squares(solution.coefficients) - solution.penalised_edf
        of_weights -= solution.penalty_squares(self._lost)

        # A weight's a is -W times its part of the coefficients, and PW is V₀⁻¹WC⁻¹ penalty.
        parts, count = solution.penalised_parts(), len(own.gradient)
        solved = solution.factor.solve(np.hstack([own.cross, solution.penalty_times(parts)]))
        weighted = [
            system.pattern.times(solution.equations.gram[None], part)[0] for part in parts.T
        ]
        information, curvature = np.zeros((2, solved.shape[1], solved.shape[1]))
        information[:count] = -own.cross.T @ solved
        information[:count, :count] += own.squares
        information[count:, :count] = information[:count, count:].T
        information[count:, count:] = np.reshape(weighted, parts.T.shape) @ solved[:, count:]
        curvature[:count, :count] = own.curvature
        return np.append(own.gradient, of_weights), (information + information.T) / 2, curvature

    def _in_covariance(self) -> Derivatives:
        if len(self.system.layout.marginal.box):
            return self.system.sums.derivatives(self)
        nothing = np.empty((0, 0))
        return Derivatives(np.empty(0), nothing, nothing, np.empty((self.system.pattern.size, 0)))

    def by_rows(self) -> tuple[Floats, Floats, Floats]:
        """The gradient, the curvature and D of `Derivatives`, from one pass."""
        solution, system = self.solution, self.system
        equations, marginal = solution.equations, system.layout.marginal
        weighted, count = solution.weighted_residuals, len(marginal.box)
        slopes = equations.precision.gradients(
            equations.design, system.pattern, self.inverse, weighted
        )

        gradient, curvature = np.empty(count), np.zeros((count, count))
        directions = np.empty((len(weighted), count))
        gradient[marginal.error_slice] = slopes.errors
        directions[:, marginal.error_slice] = slopes.directions
        loose = self._loose_slopes(slopes)
        for place, (term, part) in enumerate(
            zip(marginal.terms, marginal.term_slices, strict=True)
        ):
            own, folded = equations.parameters[part], slopes.terms[place]
            root = term.root(own)
            gradient[part] = term.triangle.entries(2 * folded @ root + loose[place])
            slope = folded + solve_triangular(root, loose[place].T, lower=True, trans="T").T / 2
            curvature[part, part] = term.triangle.curvature(slope)
            scores = term.scores(weighted)
            for index, change in enumerate(term.triangle.derivatives(own), part.start):
                moved = (scores @ change).take(term.levels.codes, axis=0)
                directions[:, index] = np.einsum("nq,nq->n", term.columns, moved)
        return gradient, curvature, directions

    def _loose_slopes(self, slopes: Gradients) -> list[Floats]:
        """For each random term, the derivative with respect to L through the design's columns."""
        solution, system = self.solution, self.system
        terms, loose, entries = (
            system.layout.marginal.terms,
            system.layout.loose,
            system.random_entries,
        )
        effects = solution.coefficients[solution.equations.design.indices[entries]]
        of_entries = slopes.spread[entries] - solution.weighted_residuals[loose, None] * effects
        stops = np.cumsum([len(term.names) for term in terms])
        return [
            2 * term.columns[loose].T @ of_entries[:, stop - len(term.names) : stop]
            for term, stop in zip(terms, stops, strict=True)
        ]


def quick_criterion(to_fixed: Sparse | None) -> Callable[[Solution], float]:
    """Return the likelihood of a solution as a search along λ wants it, with no pass."""
    return lambda solution: Likelihood(solution, to_fixed).quick_value
