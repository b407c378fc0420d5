"""Penalised generalised least squares, C = W'V₀⁻¹W + penalty, in three stages.

This solves equation (6) of Lin, Wang, Welsh and Carroll (2004, Biometrika) in any basis W.

A `System` holds what never changes: the design and the analysed pattern of C. `Equations` adds
covariance parameters, at the cost of one pass over the data. A `Solution` adds the penalties'
weights, at the cost of one factorisation and no pass.

Random effects that are not folded into V₀ are extra columns of W, with the identity as penalty.
The block of C⁻¹ for the mean's columns is the same either way.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.covariance.precision import Precision
from mixedsmooth.exceptions import require_room
from mixedsmooth.linalg.assembly import side_by_side
from mixedsmooth.linalg.cholesky import Analysis
from mixedsmooth.linalg.pattern import LARGEST_MADE_DENSE, Pattern, add_at, as_index, lower_entries
from mixedsmooth.progress_bar import tick
from mixedsmooth.smoothers.knots import LARGEST_FACTOR, MOST_KNOTS, too_many_knots
from mixedsmooth.solver.coupling import CoupledDesign
from mixedsmooth.solver.penalty import Penalty
from mixedsmooth.solver.sums import Sums

# Up to this many columns, finding their true pattern costs more than treating it as dense.
_ALWAYS_DENSE = 400
# A sparse pattern holds the whole block of a basis up to this size, for `Solution.block_inverse`.
_LARGEST_WHOLE_BLOCK = 300
_LEAST_BY_DIFFERENCE = 0.01  # degrees of freedom


class System:
    """The design, the response and the analysed pattern of C, which no parameter changes.

    With `ties_mean`, the pattern links all the mean's columns, as rows held elsewhere might.
    Given the `factors` of several linear predictors, W is the `plain_design` coupled by them.
    """

    def __init__(
        self,
        design: Sparse,
        penalties: Sequence[Penalty],
        layout: Layout,
        response: Floats,
        ties_mean: bool = False,
        factors: Floats | None = None,
    ) -> None:
        self.plain_design, self.factors = design, factors
        if factors is not None:
            self._coupled = CoupledDesign(design, len(factors))
            design = self._coupled.at(factors)
        self.mean_design, self.penalties = design, tuple(penalties)
        self.layout, self.response = layout, response
        self.n_mean = design.shape[1]
        # For each penalised basis, its first penalty and the places of them all.
        firsts = [(k, penalty) for k, penalty in enumerate(penalties) if penalty.place == 0]
        self.blocks = [(first, slice(k, k + len(first.basis.units))) for k, first in firsts]
        self.tied = [(p.basis, slice(k, k + p.basis.tied)) for k, p in firsts if p.is_tied]
        self.n_fixed = self.n_mean - sum(first.basis.size for first, _ in self.blocks)
        design.sum_duplicates()  # which also puts each row's columns in order
        if len(layout.loose):
            design = side_by_side([design, layout.random_columns()])
        self._design = design = copy.copy(design)
        design.indices, design.indptr = as_index(design.indices), as_index(design.indptr)
        effects = layout.marginal.effects(layout.outer)
        # Where each loose row's random-effect entries, which come last, lie in the design's data.
        self.random_entries = design.indptr[layout.loose + 1, None] + np.arange(-effects, 0)

        self.n_rows = len(response)
        self.sums = Sums()
        # `Equations.limiting_edf` over the total balance, which its copies share during a search.
        self.known_limits: list[Floats] = []
        placed = [penalty.lower_entries for penalty in penalties]
        self.pattern = self._find_pattern(placed, ties_mean)
        self.analysis = Analysis(self.pattern)
        if self.has_many_knots and not self.analysis.is_within(LARGEST_FACTOR):
            raise too_many_knots(max(p.basis.size + p.basis.order for p in self.penalties))
        self.penalty_entries = [
            (self.pattern.locate(i, j).astype(np.intp), values) for i, j, values in placed
        ]

    def _find_pattern(self, penalties: list[tuple[Ints, Ints, Floats]], ties_mean: bool) -> Pattern:
        size = self._design.shape[1]
        if self.has_many_knots and ties_mean:
            raise too_many_knots(max(p.basis.size + p.basis.order for p in self.penalties))
        # With many rows, too, a factor costs less than the search for what it could leave out.
        is_cheaper_dense = size**2 < 2 * self.n_rows or (ties_mean and size == self.n_mean)
        is_modest = size <= LARGEST_MADE_DENSE
        lengths = np.diff(self._design.indptr).astype(float)
        is_well_filled = is_modest and lengths @ lengths > size**2 and lengths.mean() > 0.04 * size
        if size <= _ALWAYS_DENSE or is_cheaper_dense or is_well_filled:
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
        whole = [p.columns for p, _ in self.blocks if p.basis.size <= _LARGEST_WHOLE_BLOCK]
        entries = [lower_entries(touched.T @ touched), *penalties]
        for columns in [slice(0, self.n_mean)] if ties_mean else whole:
            first, second = np.tril_indices(columns.stop - columns.start)
            entries.append((columns.start + first, columns.start + second, np.empty(0)))
        return Pattern.of_entries(size, entries).filled_in()

    @property
    def has_many_knots(self) -> bool:
        """Whether some curve has so many knots that nothing may be dense in them."""
        return any(penalty.basis.size > MOST_KNOTS for penalty in self.penalties)

    def holds_block(self, penalty: Penalty) -> bool:
        """Say whether the pattern has an entry for every pair of that penalty's columns."""
        return self.pattern.is_complete or penalty.basis.size <= _LARGEST_WHOLE_BLOCK

    def on(self, layout: Layout, response: Floats, factors: Floats | None = None) -> "System":
        """Return the system for another response, and a layout that differs only in its errors."""
        other = copy.copy(self)
        other.layout, other.response, other.sums = layout, response, Sums()
        if factors is not None:
            other.factors, other.mean_design = factors, self._coupled.at(factors)
            other._design = copy.copy(self._design)
            other._design.data = self._design.data.copy()
            other._design.data[self._is_mean_entry] = other.mean_design.data
        return other

    @property
    def _is_mean_entry(self) -> Bools:
        return self._design.indices < self.n_mean

    def in_factors(self, in_entries: Floats) -> Floats:
        """Take a function's derivatives in W's stored entries to those in the `factors`' T."""
        return self._coupled.in_factors(in_entries[self._is_mean_entry])

    def design_at(self, parameters: Floats) -> Sparse:
        """Return W, with the random effects' columns at those covariance parameters."""
        if not len(self.layout.loose):
            return self._design
        design = copy.copy(self._design)
        design.data = design.data.copy()
        design.data[self.random_entries] = self.layout.random_values(parameters)
        return design


class Equations:
    """The normal equations of a system at given covariance parameters, before any penalty.

    Another system on the same rows can lend its `covariance` for these parameters. Raises
    `LinAlgError` if the parameters give no valid covariance.
    """

    def __init__(
        self, system: System, parameters: Floats, covariance: MarginalCovariance | None = None
    ) -> None:
        self.system, self.parameters, self.known_covariance = system, parameters, covariance
        self.gram, self.right, self.response_squares, self.logdet = system.sums.products(self)

    @cached_property
    def design(self) -> Sparse:
        """The design W at these parameters, including the random effects' columns."""
        return self.system.design_at(self.parameters)

    @property
    def covariance(self) -> MarginalCovariance:
        """The covariance Ṽ at these parameters, which needs the rows in memory."""
        if self.known_covariance is None:
            self.system.sums.require_rows()
            self.known_covariance = MarginalCovariance(self.system.layout, self.parameters)
        return self.known_covariance

    @property
    def precision(self) -> Precision:
        """The precision V₀⁻¹ at these parameters."""
        return self.covariance.precision

    def release(self) -> None:
        """Free what it holds for each row, which is found again if a search comes back here."""
        self.known_covariance = None
        vars(self).pop("design", None)

    @cached_property
    def balance(self) -> list[Floats]:
        """For each penalty, the weight at which it matches the data on each of its columns."""
        penalties = self.system.penalties
        diagonal = self.gram[self.system.pattern.diagonal]
        return [diagonal[p.columns][p.is_penalised] / p.diagonal[p.is_penalised] for p in penalties]

    @cached_property
    def gram_matrix(self) -> Sparse:
        """The Gram matrix W'V₀⁻¹W in sparse form."""
        return self.system.pattern.unpack(self.gram).tocsc()

    def gram_columns(self, columns: slice) -> Floats:
        """Return some columns of the Gram matrix, dense."""
        if self.system.pattern.is_complete:
            return self.system.pattern.dense(self.gram)[:, columns]
        return self.gram_matrix[:, columns].toarray()

    @cached_property
    def rigid(self) -> Floats:
        """The log weights that stand for infinite ones."""
        each = [first.basis.rigid(self.balance[places]) for first, places in self.system.blocks]
        return np.concatenate([np.empty(0), *each])

    @cached_property
    def limiting_edf(self) -> Floats:
        """For each penalty, the limit of its degrees of freedom times its weight, as that grows.

        It is only a landmark, so it is found once for a system and then scaled with the data.
        """
        if not self.system.known_limits:
            rigid = Solution(self, self.rigid)
            self.take_limits(rigid.penalised_edf * rigid.weights)
        return self.system.known_limits[0] * self._total_balance()

    def take_limits(self, limiting_edf: Floats) -> None:
        """Set the system's `limiting_edf`, as from the same equations on other knots."""
        self.system.known_limits[:] = [limiting_edf / self._total_balance()]

    def _total_balance(self) -> Floats:
        return np.array([ratios.sum() for ratios in self.balance]) + 1e-300

    @cached_property
    def ranges(self) -> "WeightRanges":
        """The landmarks on each penalty's log weight."""
        balance = [np.sort(ratios[ratios > 0]) for ratios in self.balance]
        stiff = np.log(np.maximum(self.limiting_edf, [1e-9 * ratios[-1] for ratios in balance]))
        slack = np.log([0.01 * ratios[len(ratios) // 10] for ratios in balance])
        slack = np.minimum(slack, stiff - 4)
        return WeightRanges(stiff, slack, slack - 40)


class WeightRanges(NamedTuple):
    """Landmarks on each penalty's log weight.

    Attributes
    ----------
    stiff : the spline has at most one degree of freedom beyond its polynomials
    slack : the data outweigh the penalty on nearly every column
    floor : the smallest weight to consider
    """

    stiff: Floats
    slack: Floats
    floor: Floats


class Solution:
    """The penalised fit of some equations, with the factor of C.

    `log_weights` holds the log of each penalty's weight, which is nλ in its basis's units and may
    be infinite. Raises `LinAlgError` if C is not positive definite in floating point.
    """

    def __init__(self, equations: Equations, log_weights: Floats) -> None:
        tick()
        self.equations, self.log_weights = equations, log_weights
        self.system = system = equations.system
        self.finite_log_weights = finite = np.minimum(log_weights, equations.rigid)
        self.weights = np.exp(finite)
        values = equations.gram.copy()
        values[system.pattern.diagonal[system.n_mean :]] += 1.0
        for weight, (places, entries) in zip(self.weights, system.penalty_entries, strict=True):
            add_at(values, places, weight, entries)
        self._diagonal = values[system.pattern.diagonal]
        self.factor = system.analysis.factor(values)
        self.coefficients = self.factor.solve(equations.right)
        prior = sum(first.basis.log_determinant(finite[places]) for first, places in system.blocks)
        # log|Ṽ| + log|C| - log|penalty|₊ of the REML criterion.
        self.logdets = equations.logdet + self.factor.logdet - prior

    def at(self, log_weights: Floats) -> "Solution":
        """Return the solution of the same equations at those weights."""
        is_same = np.array_equal(log_weights, self.log_weights)
        return self if is_same else Solution(self.equations, log_weights)

    @property
    def mean_coefficients(self) -> Floats:
        """The coefficients of the mean's columns, without the random effects that follow them."""
        return self.coefficients[: self.system.n_mean]

    @property
    def quick_squares(self) -> float:
        """The value of y'Ṽ⁻¹r with no pass over the data, which loses digits in a close fit."""
        total = self.equations.response_squares
        return max(total - self.equations.right @ self.coefficients, 1e-14 * total)

    @cached_property
    def joint_residuals(self) -> Floats:
        """The response less the fit, including the random effects that are columns."""
        return self.system.response - self.equations.design @ self.coefficients

    @property
    def residuals(self) -> Floats:
        """The residuals r, with every random effect at zero."""
        self.system.sums.require_rows()
        return self.system.response - self.system.mean_design @ self.mean_coefficients

    @cached_property
    def weighted_residuals(self) -> Floats:
        """The weighted residuals Ṽ⁻¹r."""
        return self.equations.precision.times(self.joint_residuals)

    @cached_property
    def residual_squares(self) -> float:
        """The weighted sum of squares r'Ṽ⁻¹r."""
        return self.system.sums.residual_squares(self)

    def penalty_squares(self, coefficients: Floats) -> Floats:
        """Return each weighted penalty's quadratic form, summed over the columns of a matrix."""
        penalties = self.system.penalties
        forms = [p.basis.quadratic_form(p.place, coefficients[p.columns]) for p in penalties]
        return self.weights * np.array(forms)

    def penalty_times(self, matrix: Floats) -> Floats:
        """Return the weighted sum of the penalties times a matrix."""
        product = np.zeros(matrix.shape)
        for weight, penalty in zip(self.weights, self.system.penalties, strict=True):
            product[penalty.columns] += weight * (penalty.matrix @ matrix[penalty.columns])
        return product

    def each_penalty_times(self, coefficients: Floats) -> Floats:
        """Return each weighted penalty times a vector, as columns."""
        products = np.zeros((len(coefficients), len(self.weights)))
        for index, penalty in enumerate(self.system.penalties):
            products[penalty.columns, index] = penalty.matrix @ coefficients[penalty.columns]
        return products * self.weights

    def times(self, coefficients: Floats) -> Floats:
        """Return C times some coefficients of the mean, with the random effects' columns held."""
        padded = np.zeros(self.system.pattern.size)
        padded[: len(coefficients)] = coefficients
        product = self.system.pattern.times(self.equations.gram[None], padded)[0]
        return product[: len(coefficients)] + self.penalty_times(coefficients)

    @cached_property
    def penalised_edf(self) -> Floats:
        """Each penalty's share of tr H, beyond its polynomials."""
        system, edf = self.system, np.empty(len(self.weights))
        if not system.penalties:
            return edf
        shares = system.pattern.product_diagonal(self.factor.inverse, self.equations.gram)
        for first, places in system.blocks:
            total = shares[first.columns].sum()
            edf[places] = (
                total if len(first.basis.units) == 1 else self._split(first, places, total)
            )
        return edf

    def _split(self, first: Penalty, places: slice, total: float) -> Floats:
        """Share a basis's `total` edf among its penalties, by a difference if that is accurate."""
        system, basis, log_weights = self.system, first.basis, self.finite_log_weights[places]
        pairs = zip(system.penalties[places], system.penalty_entries[places], strict=True)
        taken = [penalty.both_triangles @ self.factor.inverse[at] for penalty, (at, _) in pairs]
        edf = basis.ranks(log_weights) - self.weights[places] * taken
        if edf.min() > _LEAST_BY_DIFFERENCE and abs(edf.sum() - total) < 1e-9 * total:
            return edf
        hat = self.factor.solve(self.equations.gram_columns(first.columns))
        return np.array([*map(np.trace, basis.split(log_weights, hat[first.columns]))])

    def block_inverse(self, penalty: Penalty) -> Floats:
        """Return the block of C⁻¹ for a penalty's columns, which is free if the system holds it."""
        if self.system.holds_block(penalty):
            return self.system.pattern.block(self.factor.inverse, penalty.columns)
        picks = np.eye(penalty.columns.stop, penalty.basis.size, -penalty.columns.start)
        return self.bread(picks)[penalty.columns]

    @cached_property
    def mean_inverse(self) -> Floats:
        """The mean's block of C⁻¹, dense."""
        pattern, size = self.system.pattern, self.system.n_mean
        if pattern.is_complete:
            return pattern.block(self.factor.inverse, slice(0, size))
        return self.bread(np.eye(size))

    def penalised_parts(self) -> Floats:
        """Return, as columns, the part of the coefficients that each penalty answers for."""
        parts = np.zeros((len(self.coefficients), len(self.weights)))
        for first, places in self.system.blocks:
            block, log_weights = self.coefficients[first.columns], self.finite_log_weights[places]
            parts[first.columns, places] = np.transpose(first.basis.split(log_weights, block))
        return parts

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, tr H."""
        return self.system.n_fixed + float(self.penalised_edf.sum())

    @property
    def variance_inflation(self) -> float:
        """The largest C_jj (C⁻¹)_jj: about the factor by which rounding errors grow."""
        return float(np.max(self._diagonal * self.factor.inverse[self.system.pattern.diagonal]))

    def solve(self, matrix: Floats) -> Floats:
        """Return C⁻¹ times a matrix that has rows only for the mean, padded with zeros."""
        padded = np.zeros((self.system.pattern.size, *matrix.shape[1:]), order="F")
        padded[: len(matrix)] = matrix
        return self.factor.solve(padded)

    def bread(self, matrix: Floats) -> Floats:
        """Return the mean's block of C⁻¹ times a matrix."""
        return self.solve(matrix)[: len(matrix)]
