"""What every estimator hands on to inference."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.engines.gaussian import Problem
from mixedsmooth.engines.request import Request
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.solver.bandwidth_search import Search
from mixedsmooth.solver.linear_map import LinearMap


@dataclass(frozen=True)
class Estimate(ABC):
    """Factors live in cached properties, which a pickle leaves out and the next use rebuilds.

    Attributes
    ----------
    parameters, log_weights : of the covariance, and of each of the design's penalties
    failure : why the fit did not converge, if it did not
    identified : whether the data determine every covariance parameter
    searches : by label, for each bandwidth that was chosen
    modal_scores : for a response that is not Gaussian, the rows' scores at the effects' modes
    """

    problem: Problem
    request: Request
    design: Design
    parameters: Floats
    log_weights: Floats
    failure: str | None
    identified: bool
    searches: dict[str, Search] = field(default_factory=dict, kw_only=True)
    modal_scores: Floats | None = field(default=None, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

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
        return ("model", "robust", "jackknife")

    @property
    def n_parameters(self) -> int:
        """Of the covariance, those that were estimated."""
        return len(self.parameters)

    @property
    def effect_scores(self) -> Floats:
        """What GZ' takes to the predicted random effects."""
        return self.map.weighted_residuals if self.modal_scores is None else self.modal_scores

    @property
    def of_residuals(self) -> CovarianceModel:
        """Their covariance, from which the random effects are predicted."""
        return self.problem.layout.marginal

    def predictor(self, conditional: bool) -> Floats:
        """η at the rows, with the predicted random effects if it is `conditional`."""
        eta = self.design.matrix @ self.coefficients + self.problem.model.offset
        return eta + self.map.covariance.random_part(self.effect_scores) if conditional else eta

    def kernel_curve(self, curve: Curve) -> Any:
        """Return a `KernelCurve` if a kernel estimates that curve, and otherwise None."""
        return None

    @property
    def why_no_likelihood(self) -> str | None:
        return self.problem.layout.marginal.errors.why_no_likelihood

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
