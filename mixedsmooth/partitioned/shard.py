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
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.strata import Stratum, stratify
from mixedsmooth.solver.sums import Derivatives, Products, Sums
from mixedsmooth.solver.system import Equations, Solution, System

ShardWork = Callable[["Shard"], Any]


@dataclass(frozen=True)
class Recipe:
    """What takes a partition to its working model: an engine with no rows to speak of, and η.

    The other attributes are those of `WorkingModel`.
    """

    engine: Engine
    predictor: LinearPredictor
    is_reported: bool
    held_back: Floats | None

    def run(self, bases: Sequence[Basis], work: ShardWork, frame: pd.DataFrame) -> Any:
        """Return the result of `work` on a partition's shard, or None if it has no usable row."""
        model = self.engine.model.on(frame)
        return None if model is None else work(Shard(self, model, bases))


class Shard:
    """A partition's working model. A design with no `bases` has only the fixed columns."""

    def __init__(self, recipe: Recipe, model: Model, bases: Sequence[Basis]) -> None:
        self._recipe, self.model, self._bases = recipe, model, bases

    def strata(self) -> dict[int, Stratum]:
        """Return the sufficient statistics, which are empty unless the covariance is uniform."""
        marginal = self._working.layout.marginal
        if not marginal.is_uniform:
            return {}
        pattern = Pattern.complete(self.matrix.shape[1])
        return stratify(self.matrix, self._working.response, marginal.tied_groups, pattern)

    def products(self, parameters: Floats) -> Products:
        """Return the cross-products under the whole of Ṽ, so no random effects reach the sum."""
        return self._products(MarginalCovariance(self._working.layout, parameters))

    def shares(self, state: "State", tasks: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
        """Return this partition's part of each `LinearMap.sum`.

        A task is a function and its arguments, among which the classes `Model` and `WorkingModel`
        stand for this shard's.
        """

        def local(argument: Any) -> Any:
            if argument is WorkingModel:
                return self._working
            return self.model if argument is Model else argument

        fit = self.map(state)
        return tuple(task(fit, *map(local, arguments)) for task, *arguments in tasks)

    def totals(self) -> tuple[float, float]:
        """Return the working model's deviance and log determinant."""
        return self._working.deviance, self._working.logdet

    def effect_scores(self, fit: PenalisedMap) -> Floats:
        """Return the vector that GZ' takes to the predicted random effects, given its `map`."""
        return self._working.scores_for_effects(fit)

    def map(self, state: "State") -> PenalisedMap:
        """Return the fit to all the rows, seen from these. The others act as one more penalty."""
        penalties, working = self._design.penalised if self._design else [], self._working
        system = System(self.matrix, penalties, working.layout, working.response, ties_mean=True)
        products, covariance = state.products, MarginalCovariance(system.layout, state.parameters)
        if len(system.layout.loose):  # then the system has columns for these clusters' effects
            joint = Equations(system, state.parameters, covariance)
            here = self._products(covariance)
            joint.gram[: len(here.gram)] += products.gram - here.gram
            joint.right[: len(here.right)] += products.right - here.right
            products = products._replace(gram=joint.gram, right=joint.right)
        system.sums = _Given(products)
        equations = Equations(system, state.parameters, covariance)
        return PenalisedMap(Solution(equations, state.log_weights))

    @property
    def matrix(self) -> Sparse:
        """The design W at this partition's rows."""
        return (self._design or self.model.fixed).matrix

    @cached_property
    def eta(self) -> Floats:
        """The linear predictor at this partition's rows, from the recipe's coefficients."""
        bases, coefficients = self._recipe.predictor
        design = self._design if bases == self._bases else self._design_with(bases)
        return self.model.offset + (design or self.model.fixed).matrix @ coefficients

    @cached_property
    def engine(self) -> Engine:
        """The client's engine, on this partition's rows."""
        return self._recipe.engine.on(self.model)

    @cached_property
    def _working(self) -> WorkingModel:
        recipe = self._recipe
        working = (self.engine.reported if recipe.is_reported else self.engine.at)(self.eta)
        if recipe.held_back is None:
            return working
        return working.without_step(self.matrix, recipe.held_back)

    @cached_property
    def _design(self) -> Design | None:
        return self._design_with(self._bases)

    def _design_with(self, bases: Sequence[Basis]) -> Design | None:
        curves = self.model.fixed.curves
        return Design(self.model.fixed, dict(zip(curves, bases, strict=True))) if bases else None

    def _products(self, covariance: MarginalCovariance) -> Products:
        response, gram = self._working.response, covariance.gram(self.matrix)
        weighted, lower = covariance.solve(response), gram[np.tri(len(gram), dtype=bool)]
        squares = float(response @ weighted)
        return Products(lower, self.matrix.T @ weighted, squares, covariance.logdet)


class State(NamedTuple):
    """The parameters, sums and λ that determine a solution for all the rows."""

    parameters: Floats
    products: Products
    log_weights: Floats

    @classmethod
    def of(cls, solution: Solution) -> "State":
        """Return the state of a solution on the client, to send to the workers."""
        sums = solution.equations
        products = Products(sums.gram, sums.right, sums.response_squares, sums.logdet)
        return cls(sums.parameters, products, solution.log_weights)


class _Given(Sums):
    """Cross-products that were already summed over all the partitions."""

    def __init__(self, products: Products) -> None:
        self._products = products

    def products(self, equations: Equations) -> Products:
        return self._products

    def derivatives(self, likelihood: Any) -> Derivatives:
        """Return this partition's share, under the whole of Ṽ as `Shard.products` is."""
        gradient, curvature, directions = likelihood.by_rows()
        weighted = likelihood.solution.equations.covariance.solve(directions)
        cross = likelihood.system.mean_design.T @ weighted
        return Derivatives(gradient, curvature, directions.T @ weighted, cross)
