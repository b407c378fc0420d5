"""What every estimator hands on to inference."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.engines.engine import ENGINES, Engine, WorkingModel
from mixedsmooth.engines.parameter_error import ParameterError, error_root
from mixedsmooth.engines.request import SELECTORS, Request
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.model.predictor import Predictor
from mixedsmooth.records import Record
from mixedsmooth.registry import Registry
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.bandwidth_search import BandwidthSearch
from mixedsmooth.solver.linear_map import LinearMap

T = TypeVar("T")
_WIDER = 1.25


@dataclass(frozen=True)
class Estimate(ABC):
    """A finished fit. A pickle leaves out its cached properties, which the next use rebuilds.

    Attributes
    ----------
    name : by which a saved fit finds it among the `ESTIMATES`
    working : the last working model, which holds the engine and through it the model
    log_weights : the log of the multiplier of each of the design's penalties
    failure : why the fit did not converge, if it did not
    information : the information matrix of the covariance parameters, if the search gave it
    searches : by label, the search for each bandwidth that was chosen
    refusals : for each feature of a result that this estimator rules out, the message
    saved_reference : the `Reference` of a fit saved without its rows, which can make no other
    """

    name: ClassVar[str]
    refusals: ClassVar[Mapping[str, str]] = {}
    saved_reference: ClassVar[Any] = None
    working: WorkingModel
    request: Request
    design: Design
    log_weights: Floats
    failure: str | None
    information: Floats | None
    searches: dict[str, BandwidthSearch] = field(default_factory=dict, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def engine(self) -> Engine:
        """The engine at the estimated parameters."""
        return self.working.engine

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.working.engine.model

    @property
    def marginal(self) -> CovarianceModel:
        """The model for Ṽ."""
        return self.working.layout.marginal

    @property
    def parameters(self) -> Floats:
        """The working parameters of Ṽ."""
        return self.working.parameters

    @cached_property
    def predictor(self) -> Predictor:
        """The predictor, which gives the design's rows for new data."""
        return Predictor(self.model, self.design)

    @cached_property
    @abstractmethod
    def map(self) -> LinearMap:
        """The fit as a linear map of the working response."""

    @cached_property
    @abstractmethod
    def coefficients(self) -> Floats:
        """The coefficients of the design's columns."""

    def named(self) -> tuple[list[str], Floats]:
        """Return the names and values of the ordinary coefficients and a criterion's parameters."""
        names, rows = self.design.parametric()
        shown = self.map.nuisance.shown if self.map.nuisance else {}
        parameters = [value for _, value in shown.values()]
        values = rows @ self.coefficients
        values[: len(self.design.fixed.thresholds)] += self.thresholds(self.engine.parameters)
        return [*names, *shown], np.append(values, parameters)

    def thresholds(self, parameters: Floats) -> Floats:
        """Return the family's share of any thresholds, at those parameters of the engine."""
        if not self.design.fixed.thresholds:
            return np.empty(0)
        family: Any = self.model.family
        return family.thresholds(self.engine.with_parameters(parameters).values_given(np.empty(0)))

    @property
    def of_mean(self) -> "Estimate":
        """The fit of the mean alone, with any other linear predictors held."""
        return self

    @property
    def error_kinds(self) -> tuple[str, ...]:
        """The kinds of standard error that are valid for this fit."""
        return self.engine.error_kinds

    @property
    def default_errors(self) -> str | None:
        """The kind of standard error for se="auto", if that does not depend on the clusters."""
        return None

    @property
    def smooths_partial_residuals(self) -> bool:
        """Whether each curve is what that term alone would make of y less the other terms."""
        return True

    @property
    def is_least_squares(self) -> bool:
        """Whether its working residuals carry all its error, so that it has a jackknife.

        That is not so under measurement error, or for a user's criterion that is not concave.
        """
        return "jackknife" in self.error_kinds

    def _error_root(self) -> Floats:
        given = None if self.has_diverged else self.engine.parameter_covariance(self)
        return error_root(self.working, self.information, given)

    @cached_property
    def parameter_error(self) -> ParameterError:
        """The error of the engine's parameters, as the degrees of freedom take it."""
        return ParameterError(self._error_root())

    @cached_property
    def parameter_root(self) -> Floats:
        """A root of the parameters' covariance, by the best means that the fit has."""
        return self.parameter_error.root

    @property
    def effect_scores(self) -> Floats:
        """The vector that GZ' takes to the predicted random effects."""
        return self.working.scores_for_effects(self.map)

    @property
    def residual_covariance(self) -> CovarianceModel:
        """The model for the residuals' covariance, from which the random effects are predicted."""
        return self.marginal

    def predictors(self, conditional: bool) -> Floats:
        """Return a line for each linear predictor, with the random effects if `conditional`."""
        eta = self.design.matrix @ self.coefficients + self.model.offset
        eta = eta + self.map.covariance.random_part(self.effect_scores) if conditional else eta
        return eta.reshape(len(self.design.fixed.terms), -1)

    def eta(self, conditional: bool) -> Floats:
        """Return the first of the `predictors`, which is the mean's."""
        return self.predictors(conditional)[0]

    def is_kernel(self, curve: Curve) -> bool:
        """Say whether a kernel estimated that curve."""
        return self.kernel_curve(curve) is not None

    def recalled(self, question: str, compute: Callable[[], T]) -> T:
        """Return `compute()`, which needs the rows. A fit saved without them has the answer."""
        return compute()

    def kernel_curve(self, curve: Curve) -> Any:
        """Return a `KernelCurve` if a kernel estimates that curve, and otherwise None."""
        return None

    @property
    def why_no_likelihood(self) -> str | None:
        """The reason that the fit has no likelihood, or None if it has one."""
        return self.marginal.errors.why_no_likelihood

    def _edf_beyond_fixed(self) -> dict[str, float]:
        """Return, by label, the edf that each curve has besides its fixed columns."""
        return {}

    def _tuning(self) -> dict[str, float]:
        """Return λ or h by label, where the term itself does not hold it."""
        return {}

    @property
    def edf_terms(self) -> dict[str, float]:
        """The effective degrees of freedom of each term, by label."""
        fixed, beyond = self.design.fixed, self._edf_beyond_fixed()
        kept = {term: fixed.is_kept[columns].sum() for term, columns in fixed.terms.slices.items()}
        hidden = {"Intercept": "thresholds"} if fixed.thresholds else {}
        edf = {hidden.get(term, term): float(count) for term, count in kept.items() if count}
        for curve in fixed.curves:
            edf[curve.label] = fixed.unpenalised_edf(curve) + beyond.get(curve.label, 0.0)
        return edf

    @property
    def smoothing(self) -> dict[str, float]:
        """Each curve's λ or h, by label."""
        tuning, curves = self._tuning(), self.design.fixed.curves
        terms = {label: c.term for c in curves for label in c.penalty_labels or [c.label]}
        values = {label: tuning.get(label, term.h) for label, term in terms.items()}
        return {label: value for label, value in values.items() if value is not None}

    def was_chosen(self, label: str) -> bool:
        """Say whether the data set that curve's smoothness."""
        penalties = [part.label for part in self.design.penalised if part.curve.label == label]
        return any(map(self.request.is_free, penalties)) or label in self.searches

    def smoothness_around(self, label: str) -> Floats:
        """Return some values of a λ or h in order, with the fit's own among them."""
        return self.smoothing[label] * _WIDER ** np.arange(-5.0, 8.0)

    def at_smoothness(self, label: str, value: float) -> tuple[LinearMap, float | None]:
        """Return the working model's map at that λ or h, and -2 log restricted likelihood if any.

        Raises `LinAlgError` if it has no solution there.
        """
        raise TypeError(f"{type(self).__name__} has no smoothness to vary")

    def of_higher_degree(self) -> "Estimate | str | None":
        """Return a kernel's fit of one degree higher at the same h, or the reason there is none."""
        return None

    def at_parameters(self, parameters: Floats, like: Any) -> Self:
        """Return this Gaussian fit at another covariance, as smooth as the fit `like` it."""
        engine = self.engine.with_parameters(parameters)
        return replace(self, working=replace(self.working, engine=engine, parameters=parameters))

    @property
    def has_diverged(self) -> bool:
        """Whether it failed in a way that leaves its working model no guide."""
        return self.engine.has_diverged(self.failure)

    def why_not(self, feature: str) -> str | None:
        """Return the message with which the family, engine or estimator refuses that feature."""
        return {**self.model.family.refusals, **self.engine.refusals, **self.refusals}.get(feature)

    def require(self, feature: str, detail: str = "") -> None:
        """Refuse a feature that this fit rules out. `detail` fills the gap in the message."""
        if message := self.why_not(feature):
            raise InputError(message.format(detail))

    def _how_chosen(self) -> str:
        """Name the selector, if it chose any curve's smoothness."""
        is_chosen = any(self.was_chosen(curve.label) for curve in self.design.fixed.curves)
        return SELECTORS[self.request.select] if is_chosen else ""

    def describe(self) -> str:
        """Return the summary's words for how it was fitted."""
        method = "ML" if self.request.select == "ml" else "REML"
        return self.engine.describe(method, self._how_chosen())

    def heading(self) -> dict[str, str]:
        """Return its lines at the head of the summary."""
        return self.engine.heading()

    def lack_of_fit(self) -> tuple[float, int] | None:
        """Return a chi-square for lack of fit and its degrees of freedom, if it has one."""
        return None

    @abstractmethod
    def warnings(self, checks_variance: bool = True) -> Iterator[MixedSmoothWarning]:
        """Yield this estimator's warnings, with any on how well its residuals suit its Ṽ."""

    # Saving

    def record(self) -> Record:
        """Return what the searches found. With the model, `restored` needs no more."""
        model, curves = self.model, self.design.fixed.curves
        is_as_stated = model.covariance is model.specification.covariance
        return {
            "estimate": self.name,
            "covariance": None if is_as_stated else model.covariance,
            "widths": {c.label: c.term.h for c in curves if c.term.h},
            "bases": [_basis_to_record(curve, basis) for curve, basis in self.design.bases.items()],
            "working": self.engine.record(self.working),
            "request": self.request,
            "log_weights": self.log_weights,
            "failure": self.failure,
            "information": self.information,
            "searches": self.searches,
        }

    @classmethod
    def restored(cls, model: Model, record: Record) -> "Estimate":
        """Return the estimate that gave that `record`, with no search."""
        return cls(**cls._fields_of(model, record))

    @classmethod
    def _fields_of(cls, model: Model, record: Record) -> Record:
        """Return the arguments of its constructor. A kind that has more adds its own."""
        if record["covariance"] is not None:
            model = model.with_covariance(record["covariance"])
        terms = {curve.label: curve.term for curve in model.fixed.curves}
        widths = {label: h for label, h in record["widths"].items() if terms[label].h != h}
        model = model.with_terms({label: terms[label].holding(h) for label, h in widths.items()})
        pairs = zip(model.fixed.curves, record["bases"], strict=True)
        bases = {c: basis.centred_over(c.centring_points) for c, basis in pairs if basis}
        working = ENGINES[record["working"]["engine"]].restored(model, record["working"])
        as_found = ("request", "log_weights", "failure", "information", "searches")
        return {name: record[name] for name in as_found} | {
            "working": working,
            "design": Design(model.fixed, bases),
        }


ESTIMATES: Registry[type[Estimate]] = Registry()


def _basis_to_record(curve: Curve, basis: Basis) -> Basis | None:
    """Return None for a user's basis that has no record, if its term will make it again."""
    return None if basis is curve.first_basis and not basis.recorded_as else basis
