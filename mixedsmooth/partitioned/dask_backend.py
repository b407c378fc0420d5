"""Dask as a backend: each sum over the clusters is a map over the partitions, added up.

The pipeline runs on the client, on a model that has only the schema sample's rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.engines.backend import Backend
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.inference.fit_warnings import neighbour_sums
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.model.specification import Specification
from mixedsmooth.partitioned.all_rows import fewer_values, model_of
from mixedsmooth.partitioned.partitions import Partitions
from mixedsmooth.partitioned.refusals import IN_MEMORY, refusal
from mixedsmooth.partitioned.shard import Recipe, Shard, State
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.deletion import Deletion, obstacles
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.strata import LEAST_UNEXPLAINED, Strata, Stratum, add_up, has_room
from mixedsmooth.solver.system import Derivatives, Equations, Products, Solution, Sums, System
from mixedsmooth.solver.validation import left_out_squares

T = TypeVar("T")
_KEPT_VALUES = 2**14


class Kept(NamedTuple):
    """The sums at a finished fit's estimate, by task."""

    bases: Sequence[Basis]
    state: State
    sums: dict[tuple[Any, ...], Any]


class DaskBackend(Backend):
    """The rows of one fit, on Dask."""

    partitions: Partitions
    kept: Kept | None = None

    def model(self, specification: Specification, data: Any) -> Model:
        model = model_of(specification, data, self)
        self._light = model.light()
        return model

    def task(
        self, working: WorkingModel, bases: Sequence[Basis], work: Callable[[Shard], Any]
    ) -> Callable[..., Any]:
        """Return the function that does `work` on a partition's share of a working model."""
        assert working.predictor
        return partial(Recipe(working.engine.on(self._light), working.predictor).run, bases, work)

    def system(self, working: WorkingModel, design: Design | None) -> System:
        """Its layout has no rows. Its design is the sample's, by which PIRLS judges a step."""
        model, marginal = working.engine.model, working.layout.marginal
        matrix, penalties = (design or model.fixed).matrix, design.penalised if design else []
        system = System(matrix, penalties, _no_rows(marginal), np.empty(0), ties_mean=True)
        system.n_rows, bases = model.tally.rows, [*design.bases.values()] if design else []
        system.sums = PartitionSums(self, working, bases)
        # With sufficient statistics, one pass serves for every value of the parameters.
        is_worth_it = design and not self.kept and marginal.is_uniform and len(marginal.box)
        if is_worth_it and has_room(len(model.tally.sizes), system.pattern):
            task = self.task(working, bases, Shard.strata)
            if strata := self.partitions.reduce(task, _all_strata):
                system.sums = Strata(strata, system)
        return system

    def reuse(self, working: WorkingModel, system: System) -> System:
        assert working.predictor
        other = system.on(_no_rows(working.layout.marginal), system.response)
        other.sums = PartitionSums(self, working, working.predictor.bases)
        return other

    def summed(
        self, working: WorkingModel, task: Callable[[Any, Floats], Callable[..., T]]
    ) -> Callable[..., T]:
        def total(*arguments: Any) -> T:
            return self.partitions.sum(self.task(working, [], partial(_at_eta, task, arguments)))

        return total

    def require_rows(self, what: str, remedy: str = "") -> None:
        raise refusal(what, remedy or IN_MEMORY)

    def close(self, fit: Any) -> Any:
        """Take every sum that a result can ask for, so that the cluster may then be closed."""
        bases, state, curves = (
            [*fit.design.bases.values()],
            State.of(fit.solution),
            fit.model.fixed.curves,
        )
        tasks: list[tuple[Any, ...]] = [(_residual_squares,), (left_out_squares,), (obstacles,)]
        tasks += [(_meat, "robust"), (_meat, "jackknife")]
        tasks += [(neighbour_sums, Model, which) for which in range(len(curves))]
        sums = self.partitions.sum(
            self.task(fit.working, bases, methodcaller("shares", state, tasks))
        )
        self.kept = Kept(bases, state, dict(zip(tasks, sums, strict=True)))
        fit.design.projections  # noqa: B018
        for curve in curves:  # the knots are settled, and predict() ships the fit
            curve.distinct = fewer_values([curve.distinct], _KEPT_VALUES)
        return replace(fit)


class PartitionSums(Sums):
    """The sums of one working model, for a design with those `bases`."""

    def __init__(self, backend: DaskBackend, working: WorkingModel, bases: Sequence[Basis]) -> None:
        self._backend, self.working, self._bases = backend, working, bases

    def _over_partitions(self, method: str, *arguments: Any) -> Any:
        task = self._backend.task(self.working, self._bases, methodcaller(method, *arguments))
        return self._backend.partitions.sum(task)

    def _kept(self, parameters: Floats) -> Kept | None:
        kept = self._backend.kept
        is_same = (
            kept and kept.bases == self._bases and np.array_equal(kept.state.parameters, parameters)
        )
        return kept if is_same else None

    def sum(self, solution: Solution, *task: Any) -> Any:
        """Return a `LinearMap.sum` at a solution."""
        kept = self._kept(solution.equations.parameters)
        if kept and np.array_equal(kept.state.log_weights, solution.log_weights):
            return kept.sums[task]
        return self._over_partitions("shares", State.of(solution), [task])[0]

    def products(self, equations: Equations) -> Products:
        if kept := self._kept(equations.parameters):
            return kept.state.products
        return Products(*self._over_partitions("products", equations.parameters))

    def residual_squares(self, solution: Solution) -> float:
        squares = solution.quick_squares - solution.penalty_squares(solution.coefficients).sum()
        if squares > LEAST_UNEXPLAINED * solution.equations.response_squares:
            return squares
        return self.sum(solution, _residual_squares)

    def derivatives(self, likelihood: Likelihood) -> Derivatives:
        state, task = State.of(likelihood.solution), (_derivatives, likelihood.to_fixed)
        return Derivatives(*self._over_partitions("shares", state, [task])[0])

    def linear_map(self, solution: Solution) -> "PartitionedMap":
        return PartitionedMap(solution, self)

    def require_rows(self) -> None:
        raise refusal("Anything that needs a weight for every row")


class PartitionedMap(PenalisedMap):
    """The linear map of all the rows, as far as sums can give it."""

    def __init__(self, solution: Solution, sums: PartitionSums) -> None:
        super().__init__(solution)
        self._sums, self._model = sums, sums.working.engine.model

    @property
    def rank(self) -> int:
        return self._model.tally.rows

    @property
    def n_clusters(self) -> int:
        return self._model.tally.clusters

    def sum(self, task: Callable[..., T], *arguments: Any) -> T:
        return self._sums.sum(
            self.solution, task, *(Model if a is self._model else a for a in arguments)
        )

    def special_covariance(self, kind: str) -> Floats | None:
        if kind == "model":
            return None
        meat = self.sum(_meat, kind) * (1 - 1 / self.n_clusters if kind == "jackknife" else 1)
        return self._bread(self._bread(meat).T)


def _no_rows(marginal: CovarianceModel) -> Layout:
    return Layout(marginal, chosen=np.zeros(len(marginal.clusters.codes), dtype=bool))


def _all_strata(parts: list[dict[int, Stratum]]) -> dict[int, Stratum]:
    return add_up(parts) if all(parts) else {}


def _at_eta(task: Callable[..., Any], arguments: tuple[Any, ...], shard: Shard) -> Any:
    return task(shard.engine, shard.eta)(*arguments)


def _residual_squares(fit: PenalisedMap) -> float:
    return fit.residual_squares


def _meat(fit: PenalisedMap, kind: str) -> Floats:
    """Return Σ s_i s_i' for the clusters' scores, from their plain or left-out residuals."""
    scores = fit.cluster_scores(fit.residuals if kind == "robust" else Deletion(fit).residuals()[0])
    return (scores.T @ scores).toarray()


def _derivatives(fit: PenalisedMap, to_fixed: Sparse | None) -> Derivatives:
    gradient, curvature, directions = Likelihood(fit.solution, to_fixed).by_rows()
    weighted = fit.covariance.solve(directions)
    return Derivatives(gradient, curvature, directions.T @ weighted, fit.design.T @ weighted)
