"""Penalised generalised least squares, C = W'V₀⁻¹W + penalty, in three stages.

A `System` holds what never changes: the design and the analysed pattern of C. `Equations` adds
covariance parameters, at the cost of one pass over the data. A `Solution` adds the penalties'
weights, at the cost of one factorisation and no pass.

Random effects that are not folded into V₀ are extra columns of W, with the identity as penalty.
The block of C⁻¹ for the model's own columns is the same either way.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.covariance.precision import Precision
from mixedsmooth.exceptions import require_room
from mixedsmooth.linalg.assembly import side_by_side
from mixedsmooth.linalg.cholesky import Analysis
from mixedsmooth.linalg.pattern import Pattern, as_index, lower_entries
from mixedsmooth.progress_bar import tick
from mixedsmooth.smoothers.basis import PenalisedBasis

# Up to this many columns, finding their true pattern costs more than treating it as dense.
_ALWAYS_DENSE = 400
# An infinite weight is this far, in logarithms, above the data's: it zeroes the coefficients.
_RIGID = 90.0
# Any further, and rounding error in a singular penalty would reach what it leaves free.
_STIFF = 18.0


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


@dataclass(frozen=True, eq=False)
class Penalty:
    """One of a basis's penalties, which stand together in the order of their `place`."""

    columns: slice
    basis: PenalisedBasis
    place: int

    @property
    def matrix(self) -> Sparse:
        return self.basis.matrices[self.place]

    @cached_property
    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    @property
    def is_penalised(self) -> Bools:
        """Which of the columns it penalises."""
        return self.diagonal > 0


class Sums:
    """The sums over clusters that estimation needs. This kind passes over the system's own rows.

    `Strata` has them from sufficient statistics instead, and Dask from its partitions.
    """

    def products(self, equations: "Equations") -> Products:
        """Return the weighted cross-products of the design and the response."""
        response, precision = equations.system.response, equations.precision
        gram = precision.gram(equations.design, equations.system.pattern)
        weighted = precision.times(response)
        return Products(
            gram, equations.design.T @ weighted, float(response @ weighted), precision.logdet
        )

    def residual_squares(self, solution: "Solution") -> float:
        """Return r'Ṽ⁻¹r."""
        effects = solution.coefficients[solution.system.n_mean :]
        return float(solution.joint_residuals @ solution.weighted_residuals + effects @ effects)

    def derivatives(self, likelihood: Any) -> Derivatives:
        """Return those of a `Likelihood` in the covariance parameters."""
        equations = likelihood.solution.equations
        gradient, curvature, directions = likelihood.by_rows()
        weighted = equations.precision.times(directions)
        return Derivatives(
            gradient, curvature, directions.T @ weighted, equations.design.T @ weighted
        )

    def linear_map(self, solution: "Solution") -> Any:
        """Return a `LinearMap` that takes its sums here, unless the plain one will do."""
        return None

    def require_rows(self) -> None:
        """Refuse, if the rows are held elsewhere."""


class System:
    """With `ties_mean`, the pattern links all the model's own columns, as other rows might."""

    def __init__(
        self,
        design: Sparse,
        penalties: Sequence[Penalty],
        layout: Layout,
        response: Floats,
        ties_mean: bool = False,
    ) -> None:
        self.mean_design, self.penalties = design, tuple(penalties)
        self.layout, self.response = layout, response
        self.n_mean = design.shape[1]
        # For each penalised basis, its first penalty and the places of them all.
        self.blocks = [
            (penalty, slice(place, place + len(penalty.basis.units)))
            for place, penalty in enumerate(penalties)
            if not penalty.place
        ]
        self.n_fixed = self.n_mean - sum(penalty.basis.size for penalty, _ in self.blocks)
        if len(layout.loose):
            design = side_by_side([design, layout.random_columns()])
        parts = (design.data, as_index(design.indices), as_index(design.indptr))
        self._design = sparse.csr_array(parts, shape=design.shape)
        effects = sum(len(term.names) for term in layout.marginal.terms)
        # Where each loose row's random-effect entries, which come last, lie in the design's data.
        self.random_entries = design.indptr[layout.loose + 1, None] + np.arange(-effects, 0)

        self.n_rows = len(response)
        self.sums = Sums()
        placed = [lower_entries(penalty.matrix, penalty.columns.start) for penalty in penalties]
        self.pattern = self._find_pattern(placed, ties_mean)
        self.analysis = Analysis(self.pattern)
        self.penalty_entries = [(self.pattern.locate(*own[:2]), own[2]) for own in placed]

    def _find_pattern(self, penalties: list[tuple[Ints, Ints, Floats]], ties_mean: bool) -> Pattern:
        size = self._design.shape[1]
        # With many rows, too, a factor costs less than the search for what it could leave out.
        if size <= _ALWAYS_DENSE or (
            size == self.n_mean and (ties_mean or size**2 < 2 * self.n_rows)
        ):
            return Pattern.complete(size)
        touched = self.layout.touched(self._design)
        widths = np.diff(touched.indptr).astype(float)
        require_room(
            widths.max() ** 2,
            f"The equations for one correlated series that touches {widths.max():,.0f} columns",
            "Split the series with within= or cluster=, or use fewer knots or random effects.",
        )
        if size <= 3 * _ALWAYS_DENSE and widths @ widths > 20.0 * size**2:
            return Pattern.complete(size)
        if ties_mean:
            penalties = [(*np.tril_indices(self.n_mean), np.empty(0))]
        return Pattern.of_entries(size, [lower_entries(touched.T @ touched), *penalties])

    def on(self, layout: Layout, response: Floats) -> "System":
        """For a layout that differs only in the values of its errors."""
        other = copy.copy(self)
        other.layout, other.response, other.sums = layout, response, Sums()
        return other

    def design_at(self, parameters: Floats) -> Sparse:
        if not len(self.layout.loose):
            return self._design
        data = self._design.data.copy()
        data[self.random_entries] = self.layout.random_values(parameters)
        parts = (data, self._design.indices, self._design.indptr)
        return sparse.csr_array(parts, shape=self._design.shape)


class Equations:
    """Raises `LinAlgError` if the parameters give no valid covariance.

    Another system on the same rows can lend its `covariance` for these parameters.
    """

    def __init__(
        self, system: System, parameters: Floats, covariance: MarginalCovariance | None = None
    ) -> None:
        self.system, self.parameters, self.known_covariance = system, parameters, covariance
        self.gram, self.right, self.response_squares, self.logdet = system.sums.products(self)

    @cached_property
    def design(self) -> Sparse:
        return self.system.design_at(self.parameters)

    @property
    def covariance(self) -> MarginalCovariance:
        if self.known_covariance is None:
            self.system.sums.require_rows()
            self.known_covariance = MarginalCovariance(self.system.layout, self.parameters)
        return self.known_covariance

    @property
    def precision(self) -> Precision:
        return self.covariance.precision

    @cached_property
    def balance(self) -> list[Floats]:
        """For each penalty, the weight at which it matches the data on each of its columns."""
        diagonal = self.gram[self.system.pattern.diagonal]
        return [
            diagonal[p.columns][p.is_penalised] / p.diagonal[p.is_penalised]
            for p in self.system.penalties
        ]

    @cached_property
    def gram_matrix(self) -> Sparse:
        return self.system.pattern.unpack(self.gram).tocsc()

    @cached_property
    def rigid(self) -> Floats:
        """The log weights that stand for infinite ones."""
        above = [_RIGID if p.basis.has_exact_limits else _STIFF for p in self.system.penalties]
        return np.log([ratios.max() + 1e-300 for ratios in self.balance]) + above

    @cached_property
    def limiting_edf(self) -> Floats:
        """For a huge weight, a penalty's degrees of freedom are this constant over the weight."""
        rigid = Solution(self, self.rigid)
        return rigid.penalised_edf * rigid.weights


class Solution:
    """`log_weights` holds the log of each penalty's multiplier, which may be infinite.

    Raises `LinAlgError` if C is not positive definite in floating point.
    """

    def __init__(self, equations: Equations, log_weights: Floats) -> None:
        self.equations, self.system = equations, equations.system
        self.log_weights = log_weights
        tick()
        system = self.system
        self.finite_log_weights = finite = np.minimum(log_weights, equations.rigid)
        self.weights = np.exp(finite)
        values = equations.gram.copy()
        values[system.pattern.diagonal[system.n_mean :]] += 1.0
        for weight, (places, entries) in zip(self.weights, system.penalty_entries, strict=True):
            values[places] += weight * entries
        self._diagonal = values[system.pattern.diagonal]
        self.factor = system.analysis.factor(values)
        self.coefficients = self.factor.solve(equations.right)
        prior = sum(first.basis.log_determinant(finite[own]) for first, own in system.blocks)
        # log|Ṽ| + log|C| - log|penalty|₊ of the REML criterion.
        self.logdets = equations.logdet + self.factor.logdet - prior

    def at(self, log_weights: Floats) -> "Solution":
        """Return the solution of the same equations at those weights."""
        is_same = np.array_equal(log_weights, self.log_weights)
        return self if is_same else Solution(self.equations, log_weights)

    @property
    def quick_squares(self) -> float:
        """y'Ṽ⁻¹r with no pass over the data. It loses digits when the fit is very close."""
        total = self.equations.response_squares
        return max(total - self.equations.right @ self.coefficients, 1e-14 * total)

    @cached_property
    def joint_residuals(self) -> Floats:
        """The response less the fit, including the random effects that are columns."""
        return self.system.response - self.equations.design @ self.coefficients

    @property
    def residuals(self) -> Floats:
        """r, with every random effect at zero."""
        system = self.system
        system.sums.require_rows()
        return system.response - system.mean_design @ self.coefficients[: system.n_mean]

    @cached_property
    def weighted_residuals(self) -> Floats:
        """Ṽ⁻¹r."""
        return self.equations.precision.times(self.joint_residuals)

    @cached_property
    def residual_squares(self) -> float:
        """r'Ṽ⁻¹r."""
        return self.system.sums.residual_squares(self)

    def penalty_squares(self, coefficients: Floats) -> Floats:
        """Each weighted penalty's quadratic form, summed over the columns of `coefficients`."""
        forms = [
            p.basis.quadratic_form(p.place, coefficients[p.columns]) for p in self.system.penalties
        ]
        return self.weights * np.array(forms)

    def penalty_times(self, matrix: Floats) -> Floats:
        """The weighted sum of the penalties, times a matrix."""
        product = np.zeros(matrix.shape)
        for weight, penalty in zip(self.weights, self.system.penalties, strict=True):
            product[penalty.columns] += weight * (penalty.matrix @ matrix[penalty.columns])
        return product

    @cached_property
    def penalised_edf(self) -> Floats:
        """Each penalty's share of tr H, beyond its polynomials."""
        system, edf = self.system, np.empty(len(self.weights))
        if not system.penalties:
            return edf
        shares = system.pattern.product_diagonal(self.factor.inverse, self.equations.gram)
        for first, own in system.blocks:
            if len(first.basis.units) == 1:
                edf[own] = shares[first.columns].sum()
                continue
            hat = self.factor.solve(self.equations.gram_matrix[:, first.columns].toarray())
            parts = first.basis.split(self.finite_log_weights[own], hat[first.columns])
            edf[own] = [np.trace(part) for part in parts]
        return edf

    def penalised_parts(self) -> Floats:
        """As columns, the part of the coefficients that each penalty answers for."""
        parts = np.zeros((len(self.coefficients), len(self.weights)))
        for first, own in self.system.blocks:
            split = first.basis.split(
                self.finite_log_weights[own], self.coefficients[first.columns]
            )
            parts[first.columns, own] = np.transpose(split)
        return parts

    @property
    def edf(self) -> float:
        return self.system.n_fixed + float(self.penalised_edf.sum())

    @property
    def variance_inflation(self) -> float:
        """The largest C_jj (C⁻¹)_jj: about the factor by which rounding errors grow."""
        return float(np.max(self._diagonal * self.factor.inverse[self.system.pattern.diagonal]))

    def bread(self, matrix: Floats) -> Floats:
        """The model's own block of C⁻¹, times a matrix."""
        padded = np.zeros((self.system.pattern.size, *matrix.shape[1:]), order="F")
        padded[: len(matrix)] = matrix
        return self.factor.solve(padded)[: len(matrix)]
