"""The working linear model at one linear predictor, and scoring until it stops moving."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Errors, Observed
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.criteria.bound import Expansion
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.gaussian import Source
from mixedsmooth.engines.step_control import MOST_STEPS, SEPARATION, UNSETTLED, StepControl
from mixedsmooth.families import Family
from mixedsmooth.model.model import Model
from mixedsmooth.solver.linear_map import LinearMap, NuisanceCorrection
from mixedsmooth.solver.system import Equations, Solution, System

LEAST_WEIGHT = 1e-30  # of a row's prior weight
POISSON = "alpha is at its bound, zero: the counts vary no more than Poisson ones."


@dataclass(frozen=True)
class WorkingModel:
    """Least squares on `response`, which excludes the offset, is a scoring step from `eta`.

    Attributes
    ----------
    eta : with the offset, and with the random effects at zero
    parameters : of the layout's random terms
    deviance : -2 log likelihood, or NaN if there is none
    logdet : of Ṽ, if there is a likelihood
    effect_scores : what stands for Ṽ⁻¹r in the random effects' modes
    expansion : of a criterion
    source : of the real rows, if these only stand for them
    """

    eta: Floats
    response: Floats
    weights: Floats
    layout: Layout
    parameters: Floats
    deviance: float = np.nan
    logdet: float = np.nan
    effect_scores: Floats | None = None
    expansion: Expansion | None = None
    source: Source | None = None


class Engine(ABC):
    """What turns a linear predictor into a working model.

    Attributes
    ----------
    has_likelihood : whether Laplace's approximation sets `parameters`, within `box`, and each λ.
        Otherwise `estimate` and the working model set them in turn.
    unit : a change in η that matters
    """

    has_likelihood = False
    unit = 1.0
    error_kinds: tuple[str, ...] = ("model", "robust", "jackknife")

    def __init__(self, model: Model) -> None:
        self.model, self.box, self.parameters = model, Box.empty(), np.empty(0)

    def with_parameters(self, parameters: Floats) -> Self:
        other = copy.copy(self)
        other.parameters = parameters
        return other

    @abstractmethod
    def at(self, eta: Floats) -> WorkingModel:
        """The working model to step by. Raises `LinAlgError` if there is none."""

    def at_coefficients(self, system: System, coefficients: Floats) -> WorkingModel:
        return self.at(self.model.offset + system.mean_design @ coefficients)

    def final(self, working: WorkingModel) -> WorkingModel:
        """`reported`, for the working model at convergence."""
        return self.reported(working.eta)

    def reported(self, eta: Floats) -> WorkingModel:
        """The one whose weights the standard errors and degrees of freedom should have."""
        return self.at(eta)

    def truer(self, working: WorkingModel) -> WorkingModel | None:
        """With the true curvature, if that of `at` was changed to keep it positive."""
        return None

    def steering(self) -> StepControl:
        return StepControl()

    def estimate(self, found: "Iterate") -> tuple[float, Floats]:
        """Update the parameters. Returns how far they moved, and a change in the coefficients."""
        return 0.0, np.zeros(len(found.coefficients))

    def near_limits(self, parameters: Floats) -> Iterator[tuple[slice, Floats]]:
        """Each part of the parameters that has all but reached a limit, and that limit."""
        return iter(())

    def shifted(self, eta: Floats, units: Groups, shifts: Floats) -> Floats:
        """For each shift, each row's score when the η of its own unit alone moves that far."""
        raise TypeError(f"{type(self).__name__} has no seemingly unrelated kernel")

    def failed_nuisance(self, fit: LinearMap) -> NuisanceCorrection | None:
        """`nuisance` for a fit that did not converge."""
        return None

    def nuisance(
        self, working: WorkingModel, fit: LinearMap, profiles: bool
    ) -> NuisanceCorrection | None:
        """How the error in the parameters reaches the coefficients, where that counts."""
        return None


class FamilyEngine(Engine):
    """For a response whose rows each follow a family."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.family
        self.family: Family = model.family
        self.y, self.prior = model.outcome, model.rows.weights

    @property
    @abstractmethod
    def dispersion(self) -> float:
        """The one that the family's weights take."""

    @abstractmethod
    def correlation(self) -> MarginalCovariance:
        """The covariance of the Pearson residuals."""

    def pearson(self, eta: Floats, rows: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The residuals of some rows, along the last axis, and the roots of their weights."""
        prior, family = self.prior[rows], self.family
        weights = family.information(prior, eta, self.dispersion)
        roots = np.sqrt(np.maximum(weights, LEAST_WEIGHT * prior))
        return family.expand(self.y[rows], prior, eta, self.dispersion)[1] / roots, roots

    def bound(self, covariance: Covariance, frame: object, residuals: Floats) -> Errors:
        """The structure for Pearson residuals."""
        rows = replace(self.model.rows, weights=np.ones(len(self.y)))
        variance = float(np.mean(residuals**2))
        return covariance.bind(
            Observed(
                rows, frame, self.model.clusters, residuals, variance, self.model.tally.clusters
            )
        )


@dataclass(frozen=True)
class Iterate:
    """`solution` is that of `working`, whose η the `coefficients` give.

    `heading` is the last step's change in them, if they are running off.
    """

    coefficients: Floats
    working: WorkingModel
    solution: Solution
    failure: str | None = None
    heading: Floats | None = None

    @property
    def penalised_deviance(self) -> float:
        return self.working.deviance + float(self.solution.penalty_squares(self.coefficients).sum())


def solve(system: System, working: WorkingModel, log_weights: Floats) -> Solution:
    source = working.source
    system = source.moved(system) if source else system.on(working.layout, working.response)
    return Solution(Equations(system, working.parameters), log_weights)


def pirls(
    engine: Engine,
    system: System,
    log_weights: Floats,
    coefficients: Floats,
    settled: float | None = None,
    most_steps: int = MOST_STEPS,
) -> Iterate:
    """Raises `LinAlgError` only if the first working model has no solution."""
    design, steering = system.mean_design, engine.steering()
    steering.settled = settled or steering.settled
    working = engine.at_coefficients(system, coefficients)
    found = Iterate(coefficients, working, solve(system, working, log_weights))
    for _ in range(most_steps):
        step = found.solution.coefficients[: system.n_mean] - found.coefficients
        change, weights = design @ step / engine.unit, found.working.weights * engine.unit**2
        if steering.is_over(change, weights):
            if steering.failure:
                return replace(found, failure=steering.failure, heading=step)
            return replace(found, coefficients=found.coefficients + step)
        # A row whose mean is at the edge of its range can safely go as much further as it likes.
        is_spent = (weights < 1e-3) & (change * found.working.eta > 0) & bool(engine.model.family)
        plain = steering.plain(step, change, weights, ~is_spent)
        mixed = steering.mixed(step, change, weights)
        bolder = [own for own in (_newton(engine, found), mixed) if own is not None]
        trials = bolder + [plain / 2**halvings for halvings in range(40)]
        moved = next(filter(None, (_attempt(engine, found, trial) for trial in trials)), None)
        if moved is None:
            return replace(found, failure="no step improves the fit, though it is not at its best")
        steering.took(moved.coefficients - found.coefficients)
        try:
            found = replace(moved, solution=solve(system, moved.working, log_weights))
        except np.linalg.LinAlgError:  # the weights of the rows that a column rests on are gone
            return replace(found, failure=SEPARATION, heading=step)
    return replace(found, failure=UNSETTLED)


def _newton(engine: Engine, found: Iterate) -> Floats | None:
    system, truer = found.solution.system, engine.truer(found.working)
    if truer is None:
        return None
    try:
        solution = solve(system, truer, found.solution.log_weights)
    except np.linalg.LinAlgError:  # this is not near a maximum
        return None
    return solution.coefficients[: system.n_mean] - found.coefficients


def _attempt(engine: Engine, found: Iterate, step: Floats) -> Iterate | None:
    """`found` moved by `step`, but for its solution. None if that is worse."""
    coefficients = found.coefficients + step
    try:
        working = engine.at_coefficients(found.solution.system, coefficients)
    except np.linalg.LinAlgError:
        return None
    moved, before = replace(found, coefficients=coefficients, working=working), found
    slack = 1e-9 * (len(working.eta) + abs(before.penalised_deviance))
    return None if moved.penalised_deviance > before.penalised_deviance + slack else moved
