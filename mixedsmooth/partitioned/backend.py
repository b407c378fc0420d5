"""Systems whose sums come from the partitions. The estimation code treats them as any other."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, NoReturn

import numpy as np

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.inference.fit_warnings import neighbour_sums
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.model.design import Design
from mixedsmooth.partitioned.all_rows import PartitionedModel
from mixedsmooth.partitioned.refusals import refusal
from mixedsmooth.partitioned.shard import Closing, Recipe, Shard, State
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver import validation
from mixedsmooth.solver.deletion import why_indispensable
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.strata import LEAST_UNEXPLAINED, Strata, Stratum, add_up, has_room
from mixedsmooth.solver.sums import Derivatives, Products
from mixedsmooth.solver.system import Equations, Shortcut, Solution, System


@dataclass(frozen=True)
class PartitionedSource:
    """`marginal` is the skeleton's. A finished fit has `kept` the sums at its estimate, and
    the log weights at which they hold.
    """

    model: PartitionedModel
    marginal: CovarianceModel
    recipe: Recipe
    kept: tuple[Products, Closing, Floats] | None = None

    def task(self, bases: Sequence[Basis], work: Callable[[Shard], Any]) -> Callable[..., Any]:
        return partial(self.recipe.run, bases, work)

    def sum(self, bases: Sequence[Basis], method: str, *arguments: Any) -> Any:
        """Of a method of `Shard`."""
        return self.model.partitions.sum(self.task(bases, methodcaller(method, *arguments)))

    def system(self, design: Design | None) -> System:
        """Its layout has no rows. Its design is the skeleton's, by which scoring judges a step."""
        matrix, penalties = self.model.fixed.matrix, []
        if design:
            matrix, penalties = design.matrix, design.penalised
        system = System(matrix, penalties, self._layout(), np.empty(0), ties_mean=True)
        system.n_rows = self.model.tally.rows
        system.shortcut = Sums(self, [*design.bases.values()] if design else [], system.pattern)
        return system

    def _layout(self) -> Layout:
        return Layout(self.marginal, chosen=np.zeros(len(self.model.table), dtype=bool))

    def moved(self, system: System) -> System:
        other = copy.copy(system)
        other.layout, other.shortcut = self._layout(), Sums(self, bases_of(system), system.pattern)
        return other

    def obstacle_to_cv(self) -> str | None:
        solution = Solution(Equations(self.system(None), self.marginal.box.start), np.empty(0))
        return next(iter(self.sum([], "obstacles", State.of(solution))), None)

    def keeping(self, solution: Solution, closing: Closing) -> "PartitionedSource":
        return replace(self, kept=(State.of(solution).products, closing, solution.log_weights))

    def kept_at(self, solution: Solution) -> Closing | None:
        if self.kept and np.array_equal(self.kept[2], solution.log_weights):
            return self.kept[1]
        return None


def bases_of(system: System) -> Sequence[Basis]:
    assert isinstance(system.shortcut, Sums)
    return system.shortcut.bases


def _all_strata(parts: list[dict[int, Stratum]]) -> dict[int, Stratum]:
    return add_up(parts) if all(parts) else {}


class Sums(Shortcut):
    def __init__(self, source: PartitionedSource, bases: Sequence[Basis], pattern: Pattern) -> None:
        self.source, self.bases, self._pattern = source, bases, pattern

    def of(self, method: str, solution: Solution, *arguments: Any) -> Any:
        return self.source.sum(self.bases, method, State.of(solution), *arguments)

    @cached_property
    def _strata(self) -> Strata | None:
        """With them, one pass serves for every value of the parameters."""
        source, marginal = self.source, self.source.marginal
        if source.kept or not marginal.is_uniform or not len(marginal.box):
            return None
        if not has_room(len(source.model.tally.sizes), self._pattern):
            return None
        task = source.task(self.bases, Shard.strata)
        strata = source.model.partitions.reduce(task, _all_strata)
        return Strata(strata, marginal, self._pattern) if strata else None

    def products(self, parameters: Floats) -> Products:
        if self.source.kept:
            return self.source.kept[0]
        found = self._strata and self._strata.products(parameters)
        return found or Products(*self.source.sum(self.bases, "products", parameters))

    def residual_squares(self, solution: Solution) -> float:
        if kept := self.source.kept_at(solution):
            return kept.residual_squares
        squares = solution.quick_squares - solution.penalty_squares(solution.coefficients).sum()
        if squares > LEAST_UNEXPLAINED * solution.equations.response_squares:
            return squares
        return self.of("residual_squares", solution)

    def derivatives(
        self, solution: Solution, inverse: Floats, to_fixed: Sparse | None
    ) -> Derivatives:
        found = self._strata and self._strata.derivatives(solution, inverse, to_fixed)
        return found or Derivatives(*self.of("derivatives", solution, to_fixed))

    def linear_map(self, solution: Solution) -> "PartitionedMap":
        return PartitionedMap(solution, self)


class PartitionedMap(PenalisedMap):
    """It has no rows, so it refuses whatever is not a sum."""

    def __init__(self, solution: Solution, sums: Sums) -> None:
        super().__init__(solution)
        self._sums, self._tally = sums, sums.source.model.tally

    @property
    def rank(self) -> int:
        return self._tally.rows

    @property
    def n_clusters(self) -> int:
        return self._tally.clusters

    @cached_property
    def closing(self) -> Closing:
        kept = self._sums.source.kept_at(self._solution)
        return kept or Closing(*self._sums.of("closing", self._solution))

    def left_out_squares(self) -> float:
        kept = self._sums.source.kept_at(self._solution)
        return kept.left_out_squares if kept else self._sums.of("left_out_squares", self._solution)

    def own_covariance(self, kind: str) -> Floats | None:
        if kind == "model":
            return None
        jackknife = self.closing.jackknife_meat * (1 - 1 / self.n_clusters)
        return self._bread(
            self._bread(self.closing.robust_meat if kind == "robust" else jackknife).T
        )

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise refusal("Anything that needs a weight for every row")

    coefficients = weights = own_hat = leverage = cluster_scores = _refuse
    covariance = residuals = weighted_residuals = property(_refuse)


@validation.cv.register
def _cv(fit: PartitionedMap) -> float:
    return validation.per_row(fit, fit.left_out_squares())


@why_indispensable.register
def _why_indispensable(fit: PartitionedMap) -> str | None:
    return next(iter(fit.closing.obstacles), None)


@neighbour_sums.register
def _neighbour_sums(fit: PartitionedMap, curves: Any, which: int) -> Floats:
    return fit.closing.neighbours[which]
