"""What every engine provides: a working linear model, and a way to improve its parameters."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse
from mixedsmooth.box import Box
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.criteria.bound import CriterionDerivatives
from mixedsmooth.engines.request import CRITERIA, Request
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record
from mixedsmooth.registry import Registry
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.coupling import coupled
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.sandwiches import KINDS
from mixedsmooth.solver.system import Equations, Solution, System

NO_PSEUDO_OBSERVATIONS = "Pseudo-observations are for a Gaussian model with no measurement error."

NO_DELETION = "this estimator has no formula for leaving out a cluster"

# What needs each row to have a mean of its own, with nothing else linking the rows.
MARGINAL_ONLY = {
    "refine": "refine is for a Gaussian model or a GEE. Use sur({}).",
    "local": "{} is for a marginal model, with no random term and no criterion that links the "
    "rows.",
}


class LinearPredictor(NamedTuple):
    """The linear predictor less the offset, as a basis for each curve and the coefficients.

    With no bases, the coefficients are those of the fixed columns alone.
    """

    bases: Sequence[Basis]
    coefficients: Floats


@dataclass(frozen=True)
class WorkingModel:
    """The linear model whose penalised least-squares fit is a step of PIRLS from `eta`.

    Attributes
    ----------
    engine : the engine that made it, at the parameters that it had then
    eta : the linear predictor, with the offset and with the random effects at zero
    predictor : the bases and coefficients that give `eta`
    response : the working response, less the offset and the fixed columns times `baseline`
    weights : the rows' working weights
    layout, parameters : the structure and the working parameters of its covariance Ṽ
    deviance, logdet : -2 log likelihood and log|Ṽ|, where Laplace's approximation needs them
    effect_scores : what stands for Ṽ⁻¹r in the random effects' modes
    expansion : the derivatives of a criterion
    integral : the `Integral` over the random effects, while the search lasts
    is_reported : whether its weights are those for the standard errors, where PIRLS has others
    held_back : coefficients whose predictor was taken from the response, to cancel a step
    factors : with several linear predictors, how each row's are coupled. Everything here that is
        by row then has each predictor's rows in turn, and the response has been coupled.
    """

    engine: "Engine"
    eta: Floats
    response: Floats
    weights: Floats
    layout: Layout
    parameters: Floats
    deviance: float = np.nan
    logdet: float = np.nan
    effect_scores: Floats | None = None
    expansion: CriterionDerivatives | None = None
    integral: Any = None
    predictor: LinearPredictor | None = None
    baseline: Floats | float = 0.0
    is_reported: bool = False
    held_back: Floats | None = None
    factors: Floats | None = None

    def without_step(self, design: Sparse, step: Floats) -> "WorkingModel":
        """Return it with its response moved, so that its solution is less by `step`."""
        response = self.response - coupled(self.factors, design @ step)
        return replace(self, response=response, held_back=step)

    def scores_for_effects(self, fit: LinearMap) -> Floats:
        """Return the vector that GZ' takes to the predicted random effects, given its map."""
        return fit.weighted_residuals if self.effect_scores is None else self.effect_scores

    def system(self, design: Design | None) -> System:
        """Return its system for a design or, given None, for the fixed columns alone."""
        return self.engine.model.backend.system(self, design)

    def solve(self, system: System, log_weights: Floats) -> Solution:
        """Return its solution, reusing the system of another working model with the same design."""
        system = self.engine.model.backend.reuse(self, system)
        return Solution(Equations(system, self.parameters), log_weights)


@dataclass(frozen=True)
class Iterate:
    """A fit in progress. `solution` is that of `working`, whose η the `coefficients` give.

    Attributes
    ----------
    failure : why the search has stopped short, if it has
    heading : the last step's change in the coefficients, if they are running off
    information : the information matrix of the engine's parameters
    slack : if PIRLS made it, how many standard errors it was allowed to stop short
    doubt : why its λ may not be the criterion's minimum, though it is a fit at that λ
    """

    working: WorkingModel
    design: Design
    solution: Solution
    coefficients: Floats
    failure: str | None = None
    heading: Floats | None = None
    information: Floats | None = None
    slack: float | None = None
    doubt: str | None = None

    @property
    def engine(self) -> "Engine":
        """The engine at this iterate's parameters."""
        return self.working.engine

    @property
    def penalised_deviance(self) -> float:
        """The deviance plus the weighted penalties, which each step of PIRLS must lower."""
        return self.working.deviance + float(self.solution.penalty_squares(self.coefficients).sum())

    def at(self, engine: "Engine", coefficients: Floats, log_weights: Floats) -> "Iterate":
        """Return the iterate at coefficients that need not be the best ones."""
        self.solution.equations.release()
        working = engine.at_coefficients(self.design, coefficients)
        solution = working.solve(self.solution.system, log_weights)
        return Iterate(working, self.design, solution, coefficients)


class MarginalLikelihood(Protocol):
    """The likelihood with the random effects and the penalised coefficients integrated out."""

    @property
    def value(self) -> float:
        """The value of -2 log likelihood."""

    @property
    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The exact gradient, the information, and an approximation to the rest of the Hessian.

        They are in the engine's parameters and then in every log λ.
        """


class Engine(ABC):
    """How one kind of model is fitted. An engine never changes: new parameters make a new one.

    Attributes
    ----------
    name : by which a saved fit finds it among the `ENGINES`
    box, parameters : the variances and any other parameters, on their working scale
    has_likelihood : whether `likelihood` sets those, and can set λ. Otherwise `update` sets them.
    is_linear : whether the working model is the model itself, whatever the coefficients
    is_exact : whether the fixed columns fit the response exactly, which leaves nothing to find
    is_conditional : whether the family, and not Ṽ, describes the rows given their random effects
    can_profile : whether it has a criterion in which to profile any parameters of its own
    unit : a change in η that matters
    nodes : of the quadrature that integrates the random effects out
    tolerance : a change in degrees of freedom or in a working parameter too small to matter
    least_gain : a fall in -2 log likelihood too small to seek
    slack : the share of a step in the parameters by which a trial's coefficients may be off, if
        the likelihood allows for that
    rounds_before_holding : after which λ is held, if two values can each favour the other's weights
    most_iterations : of Newton's method on the likelihood
    most_renewals, never_renewed : how often to call `renewed`, and any failure if that is too few
    no_maximum, no_solution : the messages for a likelihood or for equations that have none
    error_kinds : the kinds of standard error that are valid
    refusals : for each feature of a result that it rules out, the message
    """

    name: ClassVar[str]
    has_likelihood = is_linear = is_exact = is_conditional = False
    can_profile = True
    unit, nodes, tolerance, most_iterations = 1.0, 1, 1e-6, 200
    least_gain, slack = 1e-11, 0.0
    rounds_before_holding: int | None = None
    most_renewals = 10
    never_renewed: str | None = None
    no_maximum: str
    no_solution: str
    error_kinds: tuple[str, ...] = KINDS
    refusals: Mapping[str, str] = MappingProxyType({})

    def __init__(self, model: Model) -> None:
        self.model, self.box, self.parameters = model, Box.empty(), np.empty(0)

    @property
    def units(self) -> Floats | float:
        """A change that matters in each entry of η, which may hold several linear predictors."""
        return self.unit

    def values_given(self, part_eta: Floats) -> dict[str, Any]:
        """Return the family's parameters, given a line of `part_eta` for each of its parts."""
        return {}

    def _with(self, **changes: Any) -> Self:
        """Return a shallow copy with those attributes changed."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def with_parameters(self, parameters: Floats) -> Self:
        """Return the engine at other parameters."""
        return self._with(parameters=parameters)

    def on(self, model: Model) -> Self:
        """Return the engine at the same parameters for other clusters, as Dask needs."""
        raise TypeError(f"{type(self).__name__} is tied to its rows")

    # The working model

    @abstractmethod
    def at(self, eta: Floats) -> WorkingModel:
        """Return the working model at η. Raises `LinAlgError` if there is none."""

    def at_coefficients(self, design: Design | None, coefficients: Floats) -> WorkingModel:
        """Return the working model at coefficients of a design, or of the fixed columns."""
        working = self.at(self.model.offset + (design or self.model.fixed).matrix @ coefficients)
        bases = [*design.bases.values()] if design else []
        working = replace(working, predictor=LinearPredictor(bases, coefficients))
        return self.model.backend.with_totals(working)

    def reported(self, eta: Floats) -> WorkingModel:
        """Return the working model whose weights the standard errors and edf should have."""
        return self.at(eta)

    @abstractmethod
    def first_working(self) -> WorkingModel:
        """Return the working model that a fit starts from."""

    def with_terms(self, model: Model, working: WorkingModel) -> WorkingModel:
        """Return one of its working models as the linear model of other terms."""
        return replace(working, engine=self._with(model=model), predictor=None)

    def target(self, working: WorkingModel) -> Floats:
        """Return the working response less the offset alone."""
        return working.response

    def for_bandwidth(self, model: Model, working: WorkingModel) -> WorkingModel:
        """Do as `with_terms` does for a pilot's working model, with weights that suit a search."""
        return self.with_terms(model, working)

    @abstractmethod
    def restarted(self, model: Model, eta: Floats) -> "Engine":
        """Return an engine for the same rows with other terms, whose fit may be near `eta`."""

    # The steps of a fit

    def prefers_cv(self) -> bool:
        """Say whether cross-validation is the default for λ."""
        return not self.has_likelihood and len(self.model.clusters) > 1

    def default_likelihood(self) -> str:
        """Return the default for `select` where cross-validation is not preferred."""
        return "reml"

    def pilot_select(self, select: str) -> str:
        """Return how a pilot spline's λ is chosen, given how the bandwidth is."""
        return "ml" if select == "ml" else "reml"

    def by_likelihood(self, request: Request, design: Design) -> Ints:
        """Return the places of the penalties whose λ the likelihood sets."""
        free = request.free(design)
        return free if self.has_likelihood and request.select not in CRITERIA else free[:0]

    @abstractmethod
    def start(self, request: Request) -> Iterate:
        """Choose the first knots and λ, and fit the coefficients there."""

    @abstractmethod
    def refit(self, iterate: Iterate, log_weights: Floats, **control: Any) -> Iterate:
        """Fit the coefficients at this engine's parameters and those weights, from `iterate`."""

    @abstractmethod
    def on_design(
        self, iterate: Iterate, design: Design, log_weights: Floats, equations: Equations | None
    ) -> Iterate:
        """Fit the coefficients of a design with other knots, given a `Refinement`."""

    def update(self, iterate: Iterate, trial: Solution, request: Request) -> tuple[Iterate, float]:
        """Refit at the weights of `trial`, after any step in parameters with no likelihood.

        The number returned is how far that step moved them.
        """
        if self.has_likelihood and trial is iterate.solution:  # `maximise` will refit
            return iterate, 0.0
        return self.refit(replace(iterate, solution=trial), trial.log_weights), 0.0

    @abstractmethod
    def likelihood(self, iterate: Iterate, to_fixed: Sparse | None) -> MarginalLikelihood:
        """Return the likelihood: restricted, unless `to_fixed` picks out the fixed effects."""

    @abstractmethod
    def noise(self, iterate: Iterate) -> float:
        """Return a change in the likelihood's value that may be only rounding error."""

    @abstractmethod
    def better_start(self, best: Iterate, free: Ints, to_fixed: Sparse | None) -> Iterate | None:
        """Return a point that may be on a higher peak of the likelihood, if a scan finds one."""

    def renewed(self, iterate: Iterate, to_fixed: Sparse | None) -> Iterate | None:
        """Bring up to date anything that a climb holds fixed, or return None if nothing moves."""
        return None

    def is_promising(self, now: Iterate, trial: Solution, design: Design, request: Request) -> bool:
        """Say whether to trust weights that a scan of the working model found on other knots."""
        return True

    def near_limits(self, iterate: Iterate) -> Iterator[tuple[slice, Floats]]:
        """Yield each part of the parameters that has all but reached a limit, and that limit."""
        return iter(())

    def finish(self, iterate: Iterate, request: Request) -> tuple[Iterate, float | None]:
        """Return the iterate to report, and the likelihood's value if that cannot give it."""
        return iterate, None

    # The finished fit

    def linear_map(self, working: WorkingModel, solution: Solution, failed: bool) -> LinearMap:
        """Return the map from which inference follows."""
        return map_of(solution)

    def of_mean(self, working: WorkingModel, residuals: Floats) -> WorkingModel:
        """Return a final working model for the mean alone, given its `residuals`."""
        return working

    def last_sums(self, working: WorkingModel, failed: bool) -> list[tuple[Any, ...]]:
        """List the arguments of each `LinearMap.sum` that its map and its warnings will take."""
        return []

    def is_free(self) -> Bools:
        """Mark the parameters that were estimated, and are not at the edge of their box."""
        inside = (self.box.lower < self.parameters) & (self.parameters < self.box.upper)
        return inside & (not self.is_exact)

    def under_independence(self, eta: Floats) -> tuple[float, Floats, Floats]:
        """Return the quasi-likelihood, squared Pearson residuals and weights, at a scale of 1."""
        weights = self.model.rows.weights
        squares = weights * (self.model.outcome - eta) ** 2
        return -float(squares.sum()) / 2, squares, weights

    def components(self, working: WorkingModel, parameters: Floats) -> dict[str, float]:
        """Return the variance components by name, at other values of its parameters."""
        return working.layout.marginal.components(parameters)

    def equations_at(self, working: WorkingModel, system: System, parameters: Floats) -> Equations:
        """Return a final working model's equations at other parameters, with η held."""
        return Equations(system, parameters)

    def parameter_covariance(self, fit: Any) -> Floats | None:
        """Return the covariance of its parameters in an `Estimate`, if it has a way of its own."""
        joint, size = fit.map.joint_covariance("model"), fit.map.design.shape[1]
        return None if joint is None else joint[size:, size:]

    def has_diverged(self, failure: str | None) -> bool:
        """Say whether that failure leaves the working model no guide to anything."""
        return False

    def covariance_to_hold(self, working: WorkingModel) -> Sparse | None:
        """Return the `Known` covariance that would give the same fit, if any would."""
        return None

    def trusts_model(self) -> bool:
        """Say whether the model describes the correlation, so that its errors are the default."""
        return bool(self.model.random)

    @abstractmethod
    def describe(self, method: str, smoothness: str) -> str:
        """Return the summary's words for a fit by "ML" or "REML", and how λ or h was chosen."""

    def heading(self) -> dict[str, str]:
        """Return its lines at the head of the summary."""
        return self.model.family.heading(repr(self.model.specification.covariance))

    def warnings(self, fit: Any) -> Iterator[MixedSmoothWarning]:
        """Yield what the user should know of an `Estimate` that it made."""
        return iter(())

    # Saving

    def record(self, working: WorkingModel) -> Record:
        """Return what its searches found, from which `restored` makes that final working model."""
        return {"engine": self.name, "parameters": self.parameters}

    @classmethod
    @abstractmethod
    def restored(cls, model: Model, record: Record) -> WorkingModel:
        """Return the working model of a `record`, with no search."""


ENGINES: Registry[type[Engine]] = Registry()
