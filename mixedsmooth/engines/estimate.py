"""What every estimator hands on to inference."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.engines.engine import Engine, WorkingModel
from mixedsmooth.engines.request import SELECTORS, Request
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.model.predictor import Predictor
from mixedsmooth.solver.bandwidth_search import BandwidthSearch
from mixedsmooth.solver.linear_map import LinearMap


@dataclass(frozen=True)
class Estimate(ABC):
    """A finished fit. A pickle leaves out its cached properties, which the next use rebuilds.

    Attributes
    ----------
    working : the last working model, which holds the engine and through it the model
    log_weights : of each of the design's penalties
    failure : why the fit did not converge, if it did not
    information : about the covariance parameters, if the search found it
    searches : by label, for each bandwidth that was chosen
    refusals : for each feature of a result that this estimator rules out, the message
    """

    refusals: ClassVar[Mapping[str, str]] = {}
    working: WorkingModel
    request: Request
    design: Design
    log_weights: Floats
    failure: str | None
    information: Floats | None
    searches: dict[str, BandwidthSearch] = field(default_factory=dict, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def engine(self) -> Engine:
        return self.working.engine

    @property
    def model(self) -> Model:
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
        return Predictor(self.model, self.design)

    @cached_property
    @abstractmethod
    def map(self) -> LinearMap: ...

    @cached_property
    @abstractmethod
    def coefficients(self) -> Floats: ...

    def named(self) -> tuple[list[str], Floats]:
        """The ordinary coefficients, and then any parameters of a criterion's own."""
        (names, rows), route = self.design.parametric(), self.map.nuisance
        own = route.shown if route else {}
        return [*names, *own], np.append(rows @ self.coefficients, [v for _, v in own.values()])

    @property
    def error_kinds(self) -> tuple[str, ...]:
        """The kinds of standard error that are valid for it."""
        return self.engine.error_kinds

    @property
    def effect_scores(self) -> Floats:
        """What GZ' takes to the predicted random effects."""
        scores = self.working.effect_scores
        return self.map.weighted_residuals if scores is None else scores

    @property
    def residual_covariance(self) -> CovarianceModel:
        """Their covariance, from which the random effects are predicted."""
        return self.marginal

    def eta(self, conditional: bool) -> Floats:
        """η at the rows, with the predicted random effects if it is `conditional`."""
        eta = self.design.matrix @ self.coefficients + self.model.offset
        return eta + self.map.covariance.random_part(self.effect_scores) if conditional else eta

    def kernel_curve(self, curve: Curve) -> Any:
        """Return a `KernelCurve` if a kernel estimates that curve, and otherwise None."""
        return None

    @property
    def why_no_likelihood(self) -> str | None:
        return self.marginal.errors.why_no_likelihood

    def _edf_beyond_fixed(self) -> dict[str, float]:
        """By label, what each curve has besides its fixed columns."""
        return {}

    def _tuning(self) -> dict[str, float]:
        """λ or h by label, where the term itself does not hold it."""
        return {}

    @property
    def edf_terms(self) -> dict[str, float]:
        fixed, beyond = self.design.fixed, self._edf_beyond_fixed()
        shares = {term: float(fixed.is_kept[own].sum()) for term, own in fixed.terms.slices.items()}
        return {term: share for term, share in shares.items() if share} | {
            curve.label: fixed.unpenalised_edf(curve) + beyond.get(curve.label, 0.0)
            for curve in fixed.curves
        }

    @property
    def smoothing(self) -> dict[str, float]:
        """λ or h by label."""
        tuning = self._tuning()
        values = {
            label: tuning.get(label, curve.term.h)
            for curve in self.design.fixed.curves
            for label in curve.penalty_labels or [curve.label]
        }
        return {label: value for label, value in values.items() if value is not None}

    def was_chosen(self, label: str) -> bool:
        """Whether the data set that curve's smoothness."""
        own = [part.label for part in self.design.penalised if part.curve.label == label]
        return any(map(self.request.is_free, own)) or label in self.searches

    def at_parameters(self, parameters: Floats, like: Any) -> Self:
        """Return this Gaussian fit at another covariance, as smooth as the fit `like` it."""
        working = replace(
            self.working, engine=self.engine.with_parameters(parameters), parameters=parameters
        )
        return replace(self, working=working)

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
        return self.engine.describe(
            "ML" if self.request.select == "ml" else "REML", self._how_chosen()
        )

    def heading(self) -> dict[str, str]:
        """Return its lines at the head of the summary."""
        return self.engine.heading()

    def lack_of_fit(self) -> tuple[float, int] | None:
        """Return a chi-square for lack of fit and its degrees of freedom, if it has one."""
        return None

    @abstractmethod
    def warnings(self, checks_variance: bool = True) -> Iterator[MixedSmoothWarning]:
        """Yield what is peculiar to this estimator, and whether its residuals suit its Ṽ."""
