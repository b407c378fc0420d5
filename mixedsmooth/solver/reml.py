"""The REML and ML criteria, with their gradients and average information.

They are those of the mixed model whose predictions are the spline of Lin, Wang, Welsh and Carroll
(2004, Biometrika), equation (6).

REML is log|Ṽ| + log|C| - log|penalty|₊ + y'Ṽ⁻¹r. ML has the determinant of C's random block
in place of C's, which adds log|LC⁻¹L'|, where L picks out the fixed effects. So ML's derivatives
are REML's with C⁻¹ less a matrix of low rank.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.precision import Gradients
from mixedsmooth.covariance.triangle import in_square
from mixedsmooth.linalg.assembly import from_dense
from mixedsmooth.solver.line_search import Slopes, SmoothnessCriterion
from mixedsmooth.solver.spectrum import Spectrum
from mixedsmooth.solver.sums import Derivatives, no_derivatives
from mixedsmooth.solver.system import Solution

_MANY_PENALTIES = 20


class Likelihood:
    """The criterion, -2 log likelihood less its constant, at one solution.

    `to_fixed` is L for ML, or None for REML. Derivatives are with respect to the working
    covariance parameters, then the log weights. If it `is_for_information` alone, and the errors
    are held, the others in the covariance parameters are left at zero, which saves a pass.
    """

    is_for_information = False

    def __init__(self, solution: Solution, to_fixed: Sparse | None) -> None:
        self.solution, self.system, self.to_fixed = solution, solution.system, to_fixed
        # ML's inverse is C⁻¹ less the outer product of this.
        self.low_rank = np.zeros((self.system.pattern.size, 0))
        self.logdets = solution.logdets
        if to_fixed is not None and to_fixed.shape[0]:
            solved = solution.solve((picks := to_fixed.toarray()).T)
            root = np.linalg.cholesky(picks @ solved[: to_fixed.shape[1]])
            self.low_rank = lapack.dtrtrs(root, solved.T, lower=True)[0].T
            self.logdets += 2 * np.log(root.diagonal()).sum()

    @cached_property
    def value(self) -> float:
        """The value of the criterion."""
        solution = self.solution
        roughness = solution.penalty_squares(solution.coefficients).sum()
        return float(self.logdets + solution.residual_squares + roughness)

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The gradient, the average information, and the rest of the Hessian that is cheap.

        The information is a'Pa, where P maps y to Ṽ⁻¹r and a holds ∂Ṽ Ṽ⁻¹r for each parameter.
        The rest comes from G = LL', which counts even where a variance is zero, and from each
        spline's own observed information. A spline's second derivatives are in its variance, as a
        multiple of the present one.
        """
        has_parameters = len(self.system.layout.marginal.box)
        return self.with_weights(self.system.sums.derivatives(self) if has_parameters else None)

    @cached_property
    def logdets_in_weights(self) -> Floats:
        """The derivatives of the log determinants in the log weights."""
        taken = self.solution.penalty_squares(self.low_rank) if self.low_rank.size else 0.0
        return -self.solution.penalised_edf - taken

    def with_weights(self, in_covariance: Derivatives | None) -> tuple[Floats, Floats, Floats]:
        """Extend the derivatives in the parameters of Ṽ, unless they are held, to the weights."""
        solution, pattern = self.solution, self.system.pattern
        in_covariance = in_covariance or no_derivatives(self.system)
        in_weights = solution.penalty_squares(solution.coefficients) + self.logdets_in_weights
        gradient = np.append(in_covariance.gradient, in_weights)

        # A weight's a is -W times its part of the coefficients, and PW is V₀⁻¹WC⁻¹ penalty.
        parts, count = solution.penalised_parts(), len(in_covariance.gradient)
        right = np.hstack([in_covariance.cross, solution.penalty_times(parts)])
        solved = solution.factor.solve(right)
        if pattern.is_complete or parts.shape[1] < _MANY_PENALTIES:
            gram = solution.equations.gram[None]
            weighted = np.reshape([pattern.times(gram, part)[0] for part in parts.T], parts.T.shape)
        else:
            weighted = from_dense(parts.T) @ solution.equations.gram_matrix
        information, curvature = np.zeros((2, len(gradient), len(gradient)))
        information[:count] = -in_covariance.cross.T @ solved
        information[:count, :count] += in_covariance.squares
        information[count:, :count] = information[:count, count:].T
        information[count:, count:] = weighted @ solved[:, count:]
        curvature[:count, :count] = in_covariance.curvature
        curvature[count:, count:] = np.diag(self._beyond_average(information.diagonal()[count:]))
        return gradient, (information + information.T) / 2, curvature

    def _beyond_average(self, average: Floats) -> Floats:
        """Return what takes each spline's average information to the observed one.

        That is the average less the expected, which is the trace of the square of the spline's
        block of the hat matrix. For a nearly straight one it would be lost in rounding.
        """
        solution, beyond = self.solution, np.zeros(len(average))
        for penalty, places in self.system.blocks:
            index = places.start
            is_alone = len(penalty.basis.units) == 1 and self.system.holds_block(penalty)
            if is_alone and solution.penalised_edf[index] > 1e-3:
                taken = self.low_rank[penalty.columns]
                inverse = solution.block_inverse(penalty) - taken @ taken.T
                hat = np.eye(len(inverse)) - solution.weights[index] * (penalty.matrix @ inverse)
                beyond[index] = average[index] - np.einsum("jk,kj->", hat, hat)
        return np.maximum(beyond, -0.7 * average)  # far from the optimum it can be negative

    @cached_property
    def gradients(self) -> Gradients:
        """The derivatives that take a pass over the rows."""
        equations, weighted = self.solution.equations, self.solution.weighted_residuals
        return equations.precision.gradients(
            equations.design, self.system.pattern, self.inverse, weighted
        )

    def by_rows(self) -> tuple[Floats, Floats, Floats]:
        """Return the gradient, the curvature and the D of `Derivatives`, from one pass."""
        weighted, marginal = self.solution.weighted_residuals, self.system.layout.marginal
        count, parameters = len(marginal.box), self.solution.equations.parameters
        gradient, curvature = np.zeros(count), np.zeros((count, count))
        directions = np.empty((len(weighted), count))
        by_term = [
            (t, part, t.scores(weighted))
            for t, part in zip(marginal.terms, marginal.term_slices, strict=True)
        ]
        for term, part, scores in by_term:
            for index, change in enumerate(term.triangle.derivatives(parameters[part]), part.start):
                moved = (scores @ change).take(term.levels.codes, axis=0)
                directions[:, index] = np.einsum("nq,nq->n", term.columns, moved)
        if self.is_for_information:
            return gradient, curvature, directions
        gradient[marginal.error_slice] = self.gradients.errors
        directions[:, marginal.error_slice] = self.gradients.directions
        shares = zip(by_term, self.gradients.terms, self.in_loadings(), strict=True)
        for (term, part, scores), folded, (rows, in_loadings) in shares:
            root = term.root(parameters[part])
            effects = (scores @ root).take(term.levels.codes[rows], axis=0)
            in_root = 2 * term.columns[rows].T @ (in_loadings - weighted[rows, None] * effects)
            gradient[part] = term.triangle.entries(2 * folded @ root + in_root)
            curvature[part, part] = term.triangle.curvature(folded + in_square(root, in_root))
        return gradient, curvature, directions

    def in_loadings(self) -> list[tuple[Ints | slice, Floats]]:
        """Return, for each random term, half the derivative of log|Ṽ| + log|C| in its loadings.

        Each comes after the rows that it is for, which are those outside dense blocks.
        """
        layout, gradients = self.system.layout, self.gradients
        in_outer = gradients.weighted_product[self.system.random_entries]
        rows = slice(None) if layout.eliminated else layout.loose
        by_place = {}
        for places, values in [(layout.inner, gradients.in_eliminated), (layout.outer, in_outer)]:
            start = 0
            for place in places:
                stop = start + len(layout.marginal.terms[place].names)
                by_place[place], start = (rows, values[:, start:stop]), stop
        return [by_place[place] for place in sorted(by_place)]

    @cached_property
    def inverse(self) -> Floats:
        """The entries on the pattern of C⁻¹, or of what stands for it under ML."""
        pattern, inverse = self.system.pattern, self.solution.factor.inverse
        for column in self.low_rank.T:
            inverse = inverse - column[pattern.rows] * column[pattern.indices]
        return inverse

    @property
    def best_scale(self) -> float:
        """The multiple of Ṽ at which the criterion is level in Ṽ's scale, for the same curves."""
        solution, low_rank = self.solution, self.low_rank
        spent = solution.edf - low_rank.shape[1] + solution.penalty_squares(low_rank).sum()
        return solution.residual_squares / max(self.system.n_rows - spent, 0.5)


@dataclass(frozen=True)
class HeldLikelihood(SmoothnessCriterion):
    """The criterion with no pass over the data, good enough to compare points of a grid.

    Attributes
    ----------
    to_fixed : as for `Likelihood`
    is_profiled : whether Ṽ's scale and every weight follow each solution, to their best multiple
    most_edf : the penalised degrees of freedom past which a solution is ruled out
    least_scale : the smallest such multiple
    """

    has_spectral_form = True
    to_fixed: Sparse | None = None
    is_profiled: bool = False
    most_edf: float = np.inf
    least_scale: float = 0.0

    def __call__(self, solution: Solution) -> float:
        if self._may_exceed(solution) and solution.penalised_edf.sum() > self.most_edf:
            return np.inf
        logdets = Likelihood(solution, self.to_fixed).logdets
        return logdets + self._of_squares(solution, solution.quick_squares)

    def along(self, solution: Solution, index: int, positions: Floats) -> Floats:
        here, spectrum = Likelihood(solution, self.to_fixed), Spectrum(solution, index, positions)
        values = here.logdets + spectrum.change_in_logdets(here.low_rank)
        if self._may_exceed(solution):
            values[spectrum.edf - solution.system.n_fixed > self.most_edf] = np.inf
        return values + self._of_squares(solution, spectrum.squares)

    def derivatives(self, solution: Solution) -> tuple[float, Slopes]:
        assert not self.is_profiled
        likelihood = Likelihood(solution, self.to_fixed)
        gradient, information, curvature = likelihood.with_weights(None)
        return likelihood.value, Slopes(gradient, information + curvature)

    def spare_rows(self, solution: Solution) -> int:
        """Count the rows from which this criterion estimates Ṽ's scale."""
        not_integrated = 0 if self.to_fixed is None else self.to_fixed.shape[0]
        return solution.system.n_rows - solution.system.n_fixed + not_integrated

    def scale(self, solution: Solution) -> float:
        """Return the multiple of Ṽ at which it judges a solution."""
        best = solution.quick_squares / self.spare_rows(solution)
        return max(best, self.least_scale) if self.is_profiled else 1.0

    def _may_exceed(self, solution: Solution) -> bool:
        return solution.system.n_mean - solution.system.n_fixed > self.most_edf

    def _of_squares(self, solution: Solution, squares: Any) -> Any:
        if not self.is_profiled:
            return squares
        rows = self.spare_rows(solution)
        scale = np.maximum(squares / rows, self.least_scale)
        return rows * np.log(scale) + squares / scale
