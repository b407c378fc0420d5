"""One partition's share of each pass, by the code that fits in memory. This runs on the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.gaussian import pair_sums
from mixedsmooth.engines.gee import GeeEngine
from mixedsmooth.inference.fit_warnings import neighbour_sums
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.deletion import Deletion
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.strata import Stratum, stratify
from mixedsmooth.solver.sums import Derivatives, Products
from mixedsmooth.solver.system import Equations, Shortcut, Solution, System


class Predictor(NamedTuple):
    """η less the offset. It has a basis for each curve."""

    bases: Sequence[Basis]
    coefficients: Floats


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
    """From a partition to its least-squares problem: Gaussian, or a GEE's working model.

    The response is y less the offset and the `predictor`, or the working one there.
    """

    model: Model
    errors: CovarianceModel | GeeEngine
    predictor: Predictor

    def run(
        self, bases: Sequence[Basis], work: Callable[["Shard"], Any], frame: pd.DataFrame
    ) -> Any:
        model = self.model.on(frame)
        return model and work(Shard(self, model, bases))


def marginal_on(marginal: CovarianceModel, model: Model) -> CovarianceModel:
    pairs = zip(marginal.terms, model.random, strict=False)  # the pilot's has no terms
    terms = [term.on(own.levels, own.matrix, model.clusters) for term, own in pairs]
    return CovarianceModel(marginal.errors.on(model.rows, model.clusters), terms, model.clusters)


class _Given(Shortcut):
    def __init__(self, products: Products) -> None:
        self._products = products

    def products(self, parameters: Floats) -> Products:
        return self._products


class Closing(NamedTuple):
    """What a finished fit needs. The meats are the sandwich's and the jackknife's Σ s_i s_i'."""

    residual_squares: float
    left_out_squares: float
    robust_meat: Floats
    jackknife_meat: Floats
    obstacles: list[str]
    neighbours: Floats  # for each curve


class Shard:
    """A design with no `bases` has only the fixed columns."""

    def __init__(self, recipe: Recipe, model: Model, bases: Sequence[Basis]) -> None:
        self._recipe, self.model, self._bases = recipe, model, bases

    def _design_with(self, bases: Sequence[Basis]) -> Design:
        return Design(self.model.fixed, dict(zip(self.model.fixed.curves, bases, strict=True)))

    @cached_property
    def _design(self) -> Design | None:
        return self._design_with(self._bases) if self._bases else None

    @property
    def matrix(self) -> Sparse:
        return (self._design or self.model.fixed).matrix

    @cached_property
    def eta(self) -> Floats:
        bases, coefficients = self._recipe.predictor
        if not bases:
            return self.model.offset + self.model.fixed.matrix @ coefficients
        matrix = self.matrix if bases == self._bases else self._design_with(bases).matrix
        return self.model.offset + matrix @ coefficients

    @cached_property
    def engine(self) -> GeeEngine:
        assert isinstance(self._recipe.errors, GeeEngine)
        return self._recipe.errors.on(self.model)

    @cached_property
    def _problem(self) -> tuple[Layout, Floats]:
        if isinstance(errors := self._recipe.errors, CovarianceModel):
            return Layout(marginal_on(errors, self.model)), self.model.response - self.eta
        working = self.engine.at(self.eta)
        return working.layout, working.response

    def strata(self) -> dict[int, Stratum]:
        """Empty unless the covariance is uniform."""
        (layout, response), marginal = self._problem, self._problem[0].marginal
        if not marginal.is_uniform:
            return {}
        batches = [*marginal.clusters.batches()] if len(layout.loose) else layout.by_size
        return stratify(self.matrix, response, batches)

    def products(self, parameters: Floats) -> tuple[Any, ...]:
        """With the whole of Ṽ, so that no partition's random effects reach the sum."""
        return tuple(self._products(MarginalCovariance(self._problem[0], parameters)))

    def _products(self, covariance: MarginalCovariance) -> Products:
        response, gram = self._problem[1], covariance.gram(self.matrix)
        weighted, lower = covariance.solve(response), gram[np.tri(len(gram), dtype=bool)]
        return Products(
            lower, self.matrix.T @ weighted, float(response @ weighted), covariance.logdet
        )

    def solution(self, state: State) -> Solution:
        """That of all the rows, seen from these. The others act on them as one more penalty."""
        penalties = self._design.penalised if self._design else []
        system = System(self.matrix, penalties, *self._problem, ties_mean=True)
        products, covariance = state.products, MarginalCovariance(system.layout, state.parameters)
        if len(system.layout.loose):  # then the system has columns for these clusters' effects
            joint, own = Equations(system, state.parameters, covariance), self._products(covariance)
            joint.gram[: len(own.gram)] += products.gram - own.gram
            joint.right[: len(own.right)] += products.right - own.right
            products = products._replace(gram=joint.gram, right=joint.right)
        system.shortcut = _Given(products)
        return Solution(Equations(system, state.parameters, covariance), state.log_weights)

    def residual_squares(self, state: State) -> float:
        return self.solution(state).residual_squares

    def pair_sums(self, coefficients: Floats) -> Floats:
        return pair_sums(self.model, self._problem[1] - self.matrix @ coefficients)

    def derivatives(self, state: State, to_fixed: Sparse | None) -> tuple[Any, ...]:
        solution = self.solution(state)
        gradient, curvature, directions = Likelihood(solution, to_fixed).by_rows()
        whitened = solution.equations.covariance.solve(directions)
        return Derivatives(gradient, curvature, directions.T @ whitened, self.matrix.T @ whitened)

    def left_out_squares(self, state: State) -> float:
        return _left_out(fit := PenalisedMap(self.solution(state)), Deletion(fit))[1]

    def obstacles(self, state: State) -> list[str]:
        return [*filter(None, [Deletion(PenalisedMap(self.solution(state))).obstacle()])]

    def closing(self, state: State) -> Closing:
        fit, curves = PenalisedMap(self.solution(state)), self.model.fixed.curves
        left_out, squares = _left_out(fit, deletion := Deletion(fit))
        meats = [
            (own.T @ own).toarray() for own in map(fit.cluster_scores, [fit.residuals, left_out])
        ]
        obstacles = [*filter(None, [deletion.obstacle()])]
        neighbours = np.array([neighbour_sums(fit, curves, k) for k in range(len(curves))])
        return Closing(fit.residual_squares, squares, meats[0], meats[1], obstacles, neighbours)


def _left_out(fit: PenalisedMap, deletion: Deletion) -> tuple[Floats, float]:
    errors, failed = deletion.residuals()
    return errors, np.inf if failed.any() else float(errors @ fit.covariance.solve(errors))
