"""The solution at every weight of one penalty, from one eigendecomposition and no new factor.

Adding δS to C, for a penalty S on some columns, changes the solution only through Σ, the block of
C⁻¹ for those columns. In coordinates that make Σ the identity and S diagonal, with entries e, each
coefficient is divided by 1 + δe, and log|C| gains the sum of log(1 + δe).
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg.threads import dense_threads
from mixedsmooth.solver.system import Solution


class Spectrum:
    """The fits at some log weights, `positions`, of the penalty at `index`, with the rest held.

    Rounding error grows with the ratio of a weight to the solution's own. Raises `LinAlgError` if
    Σ is not positive definite in floating point.
    """

    def __init__(self, solution: Solution, index: int, positions: Floats) -> None:
        self._solution, self._index, self._positions = solution, index, positions
        self._penalty = penalty = solution.system.penalties[index]
        with dense_threads(penalty.basis.size):
            self._root = root = np.linalg.cholesky(solution.block_inverse(penalty))
            self._roughness, self._turn = np.linalg.eigh(root.T @ (penalty.matrix @ root))
        self._coordinates = self._turned(solution.coefficients)
        self._divisors = self._divisors_for(self._roughness)
        self._shrinkage = 1 - 1 / self._divisors

    def _turned(self, coefficients: Floats) -> Floats:
        block = coefficients[self._penalty.columns]
        return self._turn.T @ lapack.dtrtrs(self._root.T, block, trans=True)[0]

    def _divisors_for(self, roughness: Floats) -> Floats:
        """Return 1 + δe, by position and coordinate, in a form that stays positive."""
        penalty_shares = np.clip(self._solution.weights[self._index] * roughness, 0, 1)
        ratios = np.exp(self._positions - self._solution.finite_log_weights[self._index])
        return 1 - penalty_shares + np.outer(ratios, penalty_shares)

    @property
    def squares(self) -> Floats:
        """The values of y'Ṽ⁻¹r."""
        squares = self._solution.quick_squares + self._shrinkage @ self._coordinates**2
        return np.maximum(squares, 1e-14 * self._solution.equations.response_squares)

    def change_in_logdets(self, low_rank: Floats) -> Floats:
        """Return the changes in log|C| - log|penalty|₊. ML takes `low_rank`'s square from C⁻¹."""
        divisors, index, basis = self._divisors, self._index, self._penalty.basis
        if low_rank.shape[1]:
            roughness = np.maximum(self._roughness, 0)
            taken = np.sqrt(roughness)[:, None] * self._turned(low_rank)
            divisors = self._divisors_for(np.linalg.eigvalsh(np.diag(roughness) - taken @ taken.T))
        first = index - self._penalty.place
        here = self._solution.finite_log_weights[first : first + len(basis.units)]
        moved = np.tile(here, (len(self._positions), 1))
        moved[:, self._penalty.place] = self._positions
        prior = np.array([*map(basis.log_determinant, moved)]) - basis.log_determinant(here)
        return np.log(divisors).sum(axis=1) - prior

    @cached_property
    def _directions(self) -> tuple[Floats, Floats]:
        """The move in all the coefficients for each coordinate, and all the penalties times it."""
        solution = self._solution
        right = np.zeros((solution.system.n_mean, len(self._root)))
        right[self._penalty.columns] = solve_triangular(self._root.T, self._turn)
        directions = solution.bread(right)
        return directions, solution.penalty_times(directions)

    @property
    def edf(self) -> Floats:
        """The values of tr H."""
        data_shares = 1 - np.einsum("ij,ij->j", *self._directions)
        return self._solution.edf - self._shrinkage @ data_shares

    def trace_with(self, middle: Floats) -> Floats:
        """Return the values of tr(C⁻¹M), for a matrix M on the mean's columns."""
        directions = self._directions[0]
        shares = np.einsum("ij,ij->j", directions, middle @ directions)
        return np.trace(self._solution.bread(middle)) - self._shrinkage @ shares

    @property
    def changes(self) -> tuple[Floats, Floats, Floats]:
        """D, and the rows s and m for each position: C⁻¹ falls by D diag(s) D', and β by Dm."""
        return self._directions[0], self._shrinkage, self._shrinkage * self._coordinates

    @property
    def residual_squares(self) -> Floats:
        """The values of r'Ṽ⁻¹r."""
        (directions, penalised), moves = self._directions, self._shrinkage * self._coordinates
        gram = np.eye(len(self._root)) - directions.T @ penalised
        rises = moves @ gram + 2 * self._solution.mean_coefficients @ penalised
        return self._solution.residual_squares + np.einsum("pj,pj->p", rises, moves)
