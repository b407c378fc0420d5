"""One partition's share of each pass, by the code that fits in memory. This runs on the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.engine import Engine, LinearPredictor, WorkingModel
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.strata import Stratum, stratify
from mixedsmooth.solver.system import Equations, Products, Solution, Sums, System


class State(NamedTuple):
    """What determines a solution for all the rows."""

    parameters: Floats
    products: Products
    log_weights: Floats

    @classmethod
    def of(cls, solution: Solution) -> "State":
        own = solution.equations
        products = Products(own.gram, own.right, own.response_squares, own.logdet)
        return cls(own.parameters, products, solution.log_weights)


@dataclass(frozen=True)
class Recipe:
    """What takes a partition to its working model: an engine with no rows to speak of, and η."""

    engine: Engine
    predictor: LinearPredictor

    def run(
        self, bases: Sequence[Basis], task: Callable[["Shard"], Any], frame: pd.DataFrame
    ) -> Any:
        """Return the task's result for a partition, or None if it has no usable row."""
        model = self.engine.model.on(frame)
        return model and task(Shard(self, model, bases))


class _Given(Sums):
    def __init__(self, products: Products) -> None:
        self._products = products

    def products(self, equations: Equations) -> Products:
        return self._products


class Shard:
    """A partition's working model. A design with no `bases` has only the fixed columns."""

    def __init__(self, recipe: Recipe, model: Model, bases: Sequence[Basis]) -> None:
        self._recipe, self.model, self._bases = recipe, model, bases

    def _design_with(self, bases: Sequence[Basis]) -> Design | None:
        curves = self.model.fixed.curves
        return Design(self.model.fixed, dict(zip(curves, bases, strict=True))) if bases else None

    @cached_property
    def _design(self) -> Design | None:
        return self._design_with(self._bases)

    @property
    def matrix(self) -> Sparse:
        return (self._design or self.model.fixed).matrix

    @cached_property
    def eta(self) -> Floats:
        bases, coefficients = self._recipe.predictor
        design = self._design if bases == self._bases else self._design_with(bases)
        return self.model.offset + (design or self.model.fixed).matrix @ coefficients

    @cached_property
    def engine(self) -> Engine:
        return self._recipe.engine.on(self.model)

    @cached_property
    def _working(self) -> WorkingModel:
        return self.engine.at(self.eta)

    def strata(self) -> dict[int, Stratum]:
        """Return the sufficient statistics, which are empty unless the covariance is uniform."""
        layout, marginal = self._working.layout, self._working.layout.marginal
        if not marginal.is_uniform:
            return {}
        batches = [*marginal.clusters.batches()] if len(layout.loose) else layout.by_size
        return stratify(self.matrix, self._working.response, batches)

    def products(self, parameters: Floats) -> Products:
        """Use the whole of Ṽ, so that no partition's random effects reach the sum."""
        return self._products(MarginalCovariance(self._working.layout, parameters))

    def _products(self, covariance: MarginalCovariance) -> Products:
        response, gram = self._working.response, covariance.gram(self.matrix)
        weighted, lower = covariance.solve(response), gram[np.tri(len(gram), dtype=bool)]
        return Products(
            lower, self.matrix.T @ weighted, float(response @ weighted), covariance.logdet
        )

    def map(self, state: State) -> PenalisedMap:
        """Return the fit to all the rows, seen from these. The others act as one more penalty."""
        penalties, working = self._design.penalised if self._design else [], self._working
        system = System(self.matrix, penalties, working.layout, working.response, ties_mean=True)
        products, covariance = state.products, MarginalCovariance(system.layout, state.parameters)
        if len(system.layout.loose):  # then the system has columns for these clusters' effects
            joint, here = (
                Equations(system, state.parameters, covariance),
                self._products(covariance),
            )
            joint.gram[: len(here.gram)] += products.gram - here.gram
            joint.right[: len(here.right)] += products.right - here.right
            products = products._replace(gram=joint.gram, right=joint.right)
        system.sums = _Given(products)
        return PenalisedMap(
            Solution(Equations(system, state.parameters, covariance), state.log_weights)
        )

    def shares(self, state: State, tasks: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
        """Return its part of each `LinearMap.sum`. In a task, `Model` stands for its own."""
        fit = self.map(state)
        return tuple(
            task(fit, *(self.model if a is Model else a for a in rest)) for task, *rest in tasks
        )
