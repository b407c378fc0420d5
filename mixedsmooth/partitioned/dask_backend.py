"""Dask as a backend: each sum over the clusters is a map over the partitions, added up.

The pipeline runs on the client, on a model that holds only the schema sample: a few rows that show
every level and extreme. A fit goes through this file from top to bottom:

1. `DaskBackend.model` shuffles each cluster into one partition (`partitions.py`), draws the sample
   (`schema_sample.py`), and codes the model on it, with knots from every row (`model.py`).
2. `DaskBackend.system` gives the solver a system whose sums are `PartitionSums`. Each sum sends a
   `task` to the workers, where a `Shard` computes one partition's share (`shard.py`). With only a
   random intercept, one pass collects `Strata` instead, and the search needs no more.
3. `DaskBackend.close` takes the last sums, which `PartitionedMap` then serves to the inference.

The result's members with an entry for each row stay lazy (`lazy_rows.py`).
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
from mixedsmooth.engines.curvature import joint_meat
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.inference.adjusted_means import column_totals
from mixedsmooth.inference.fit_warnings import neighbour_sums
from mixedsmooth.inference.null_fit import curve_gram
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.model.specification import Specification
from mixedsmooth.partitioned.model import fewer_values, model_of
from mixedsmooth.partitioned.partitions import Partitions, PartitionTask
from mixedsmooth.partitioned.refusals import IN_MEMORY, refusal
from mixedsmooth.partitioned.score_sample import AMPLE_RATE, sampling_rate, score_sample
from mixedsmooth.partitioned.shard import Recipe, Shard, ShardWork, State
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.deletion import obstacles
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.sandwiches import SANDWICHES
from mixedsmooth.solver.strata import LEAST_UNEXPLAINED, Strata, Stratum, add_up, has_room
from mixedsmooth.solver.sums import Derivatives, Products, Sums
from mixedsmooth.solver.system import Equations, Solution, System
from mixedsmooth.solver.validation import left_out_squares

T = TypeVar("T")
_KEPT_VALUES = 2**14  # of a curve's distinct values, once the fit is finished


class DaskBackend(Backend):
    """The rows of one fit, on Dask."""

    partitions: Partitions
    last_sums: "Kept | None" = None

    def model(self, specification: Specification, data: Any) -> Model:
        """Put the rows on the cluster, and return the model of their schema sample."""
        model = model_of(specification, data, self)
        self._results: dict[str, Any] = {}
        self._light = model.light()
        return model

    def system(self, working: WorkingModel, design: Design | None) -> System:
        """Return a system whose sums are over the partitions.

        Its layout has no rows. Its design is the sample's, by which PIRLS judges a step.
        """
        model, marginal = working.engine.model, working.layout.marginal
        matrix, penalties = (design or model.fixed).matrix, design.penalised if design else []
        system = System(matrix, penalties, _no_rows(marginal), np.empty(0), ties_mean=True)
        bases = [*design.bases.values()] if design else []
        system.n_rows, system.sums = model.tally.rows, PartitionSums(self, working, bases)
        # With sufficient statistics, one pass serves for every value of the parameters.
        is_worth_it = design and not self.last_sums and marginal.is_uniform and len(marginal.box)
        if is_worth_it and has_room(len(model.tally.sizes), system.pattern):
            task = self.task(working, bases, Shard.strata)
            if strata := self.partitions.reduce(task, _all_strata):
                system.sums = Strata(strata, system)
        return system

    def task(self, working: WorkingModel, bases: Sequence[Basis], work: ShardWork) -> PartitionTask:
        """Return the function that does `work` on a partition's share of a working model."""
        assert working.predictor
        engine = working.engine.on(self._light)
        recipe = Recipe(engine, working.predictor, working.is_reported, working.held_back)
        return partial(recipe.run, bases, work)

    def with_totals(self, working: WorkingModel) -> WorkingModel:
        if np.isnan(working.deviance):
            return working
        deviance, logdet = self.partitions.sum(self.task(working, [], Shard.totals))
        return replace(working, deviance=deviance, logdet=logdet)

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

    def kept(self, key: str, compute: Callable[[], T]) -> T:
        if key not in self._results:
            self._results[key] = compute()
        return self._results[key]

    def close(self, fit: Any) -> Any:
        """Take the sums that errors and warnings need, so that the cluster may then be closed."""
        bases, curves = [*fit.design.bases.values()], fit.model.fixed.curves
        if fit.engine.is_linear:  # now, while any sufficient statistics are at hand
            fit.parameter_error  # noqa: B018
        tasks: list[tuple[Any, ...]] = [(_residual_squares,), (left_out_squares,), (obstacles,)]
        tasks += [(_meat, "robust"), (_meat, "jackknife"), (column_totals, Model)]
        tasks += [(neighbour_sums, Model, which) for which in range(len(curves))]
        penalised = [which for which, curve in enumerate(curves) if curve.penalty_labels]
        tasks += [(curve_gram, Model, which, bases[which]) for which in penalised]
        tasks += fit.engine.last_sums(fit.working, bool(fit.failure))
        state, tasks = State.of(fit.solution), [_portable(task, fit.working) for task in tasks]
        work = methodcaller("shares", state, tasks)
        sums = self.partitions.sum(self.task(fit.working, bases, work))
        self.last_sums = Kept(
            bases, _position(fit.working), state, [*zip(tasks, sums, strict=True)]
        )
        fit.design.projections  # noqa: B018 (cached now, because it takes a pass over the rows)
        for curve in curves:  # the knots are settled, and predict() ships the fit
            curve.distinct = fewer_values([curve.distinct], _KEPT_VALUES)
        return replace(fit)  # without its cached solution and map, which now come from `kept`

    def keep_errors(self, fit: Any, kind: str) -> None:
        assert self.last_sums
        fit.parameter_error  # noqa: B018
        if kind == "cr2":
            for_engine = fit.map.find_joint and (joint_meat, WorkingModel, kind)
            task = for_engine or (_meat, kind)
            self.last_sums.sums.append((task, fit.map.sum(*task)))
        if kind != "model" and not fit.has_diverged:
            rate = sampling_rate(fit)
            self.score_weights = score_sample(fit, kind, rate)
            self.has_thin_sample = rate < AMPLE_RATE / 2

    def require_rows(self, what: str, remedy: str = "") -> None:
        raise refusal(what, remedy or IN_MEMORY)


class PartitionSums(Sums):
    """The sums of one working model, for a design with those `bases`."""

    def __init__(self, backend: DaskBackend, working: WorkingModel, bases: Sequence[Basis]) -> None:
        self._backend, self.working, self._bases = backend, working, bases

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

    def expected_information(self, likelihood: Likelihood) -> None:
        return None

    def sum(self, solution: Solution, *task: Any) -> Any:
        """Return a `LinearMap.sum` at a solution. `task` is a function and its arguments."""
        kept = self._kept(solution.equations.parameters)
        if kept and np.array_equal(kept.state.log_weights, solution.log_weights):
            for other, total in kept.sums:
                if other[0] is task[0] and other == task:
                    return total
        return self._over_partitions("shares", State.of(solution), [task])[0]

    def linear_map(self, solution: Solution) -> "PartitionedMap":
        return PartitionedMap(solution, self)

    def require_rows(self) -> None:
        raise refusal("Anything that needs a weight for every row")

    def _over_partitions(self, method: str, *arguments: Any) -> Any:
        """Return the total, over the partitions, of that method of `Shard`."""
        task = self._backend.task(self.working, self._bases, methodcaller(method, *arguments))
        return self._backend.partitions.sum(task)

    def _kept(self, parameters: Floats) -> "Kept | None":
        """Return the finished fit's sums, if they are for this working model and parameters."""
        kept = self._backend.last_sums
        if not (kept and kept.bases == self._bases):
            return None
        here, there = (
            [parameters, *_position(self.working)],
            [kept.state.parameters, *kept.position],
        )
        return kept if _is_same(here, there) else None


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
        return self._sums.sum(self.solution, task, *_portable(arguments, self._sums.working))

    def special_covariance(self, kind: str) -> Floats | None:
        if (covariance := super().special_covariance(kind)) is not None or kind == "model":
            return covariance
        meat = self.sum(_meat, kind) * SANDWICHES[kind](self).multiple
        return self.solution.bread(self.solution.bread(meat).T)


class Kept(NamedTuple):
    """The sums at a finished fit's estimate, each after its task, and what they are for."""

    bases: Sequence[Basis]
    position: list[Any]
    state: State
    sums: list[tuple[tuple[Any, ...], Any]]


def _portable(task: Sequence[Any], working: WorkingModel) -> tuple[Any, ...]:
    """Put classes in the place of the model and the working model, as `Shard.shares` takes them."""
    model = working.engine.model
    return tuple(
        WorkingModel if isinstance(part, WorkingModel) else Model if part is model else part
        for part in task
    )


def _is_same(left: Sequence[Any], right: Sequence[Any]) -> bool:
    return len(left) == len(right) and all(map(np.array_equal, left, right))


def _position(working: WorkingModel) -> list[Any]:
    """Return what tells one of a fit's working models from another with the same bases."""
    assert working.predictor
    coefficients = working.predictor.coefficients
    return [working.engine.parameters, coefficients, working.is_reported, working.held_back]


def _no_rows(marginal: CovarianceModel) -> Layout:
    return Layout(marginal, chosen=np.zeros(len(marginal.clusters.codes), dtype=bool))


def _all_strata(parts: list[dict[int, Stratum]]) -> dict[int, Stratum]:
    """Add up the partitions' sufficient statistics, or return none if any partition lacks them."""
    return add_up(parts) if all(parts) else {}


def _at_eta(task: Callable[..., Any], arguments: tuple[Any, ...], shard: Shard) -> Any:
    return task(shard.engine, shard.eta)(*arguments)


def _residual_squares(fit: PenalisedMap) -> float:
    return fit.residual_squares


def _derivatives(fit: PenalisedMap, to_fixed: Sparse | None) -> Derivatives:
    return fit.solution.system.sums.derivatives(Likelihood(fit.solution, to_fixed))


def _meat(fit: PenalisedMap, kind: str) -> Floats:
    """Return Σ s_i s_i' for the clusters' scores, from that kind of residual."""
    scores = fit.cluster_scores(SANDWICHES[kind](fit).residuals())
    return (scores.T @ scores).toarray()
