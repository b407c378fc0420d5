"""A finished kernel fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.estimate import ESTIMATES, Estimate
from mixedsmooth.exceptions import MixedSmoothWarning, SparseDataWarning
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.problem import KernelProblem
from mixedsmooth.kernels.profile import KernelCurve, Parametric, Profile
from mixedsmooth.kernels.support import support_of
from mixedsmooth.kernels.sur_system import LEVERAGE_ERROR
from mixedsmooth.kernels.terms import KernelTerm, kernel_terms
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record
from mixedsmooth.smoothers.basis import SETTLED

_ABSORBED = 0.01
_MISFIT = 2.0
_UNSTABLE = 6.0


@ESTIMATES.add
@dataclass(frozen=True)
class KernelEstimate(Estimate):
    """A fit with kernel `curves`, which share one `term` apart from its `by`.

    `grid_error` is about the most by which a grid makes them differ, in standard errors.
    """

    name = "kernel"
    why_no_likelihood = "a kernel estimator maximises no likelihood"
    curves: tuple[Curve, ...]
    term: KernelTerm
    parametric: Parametric
    nodes: Nodes
    h: float
    grid_error: float

    def record(self) -> Record:
        return super().record() | {"h": self.h, "grid_error": self.grid_error}

    @classmethod
    def _fields_of(cls, model: Model, record: Record) -> Record:
        fields = super()._fields_of(model, record)
        working, design = fields["working"], fields["design"]
        terms, target = kernel_terms(working.engine.model), working.engine.target(working)
        curves = tuple(terms)
        return fields | {
            "curves": curves,
            "term": terms[curves[0]],
            "parametric": Parametric.beside(curves, design.fixed, target),
            "nodes": design.bases[curves[0]],
            "h": record["h"],
            "grid_error": record["grid_error"],
        }

    @cached_property
    def problem(self) -> KernelProblem:
        """The kernel term at this fit's covariance."""
        covariance = MarginalCovariance(self.working.layout, self.parameters)
        return self.term.problem(support_of(self.curves), self.term, self.parametric, covariance)

    @cached_property
    def map(self) -> Profile:
        return self.problem.at(self.h, self.nodes)

    @cached_property
    def coefficients(self) -> Floats:
        beyond = self.design.size - self.design.n_fixed
        return self.map.estimate + np.pad(self.parametric.baseline, (0, beyond))

    def kernel_curve(self, curve: Curve) -> KernelCurve | None:
        if curve not in self.curves:
            return None
        return KernelCurve(self.map, self.nodes, self.curves.index(curve))

    def at_smoothness(self, label: str, value: float) -> tuple[Profile, None]:
        is_own = value == self.h
        return self.map if is_own else self.problem.closely(value, self.engine.is_exact)[1], None

    def of_higher_degree(self) -> "KernelEstimate | str":
        if self.problem.kernel.is_signed:
            return f"the {self.term.kernel} kernel has no fit of a higher degree"
        if min(len(curve.distinct) for curve in self.curves) < self.term.degree + 2:
            return f"{self.term.variable} has too few values for a fit of a higher degree"
        higher = replace(self, term=self.term.one_degree_higher())
        try:
            return higher.settled()
        except np.linalg.LinAlgError as error:
            return f"the fit of one degree higher has no solution: {error}"

    def settled(self) -> "KernelEstimate":
        """Return the fit that solves its term's equations. Raises `LinAlgError` if none does."""
        self.map  # noqa: B018
        return self

    def _edf_beyond_fixed(self) -> dict[str, float]:
        shares = self.map.edf_of_curves
        fixed = self.nodes.order - (self.design.fixed.within is not None)
        return {c.label: edf - fixed for c, edf in zip(self.curves, shares, strict=True)}

    def _tuning(self) -> dict[str, float]:
        return {curve.label: self.h for curve in self.curves}

    def describe(self) -> str:
        if self.marginal.errors.method:
            return super().describe()
        method = "ML" if self.request.select == "ml" else "REML"
        source = "the kernel's residuals" if self.term.iterate else "a pilot spline"
        origin = f"by {method} from {source}" if len(self.parameters) else "fixed"
        bandwidth = f"bandwidth by {self._how_chosen()}, " if self._how_chosen() else ""
        return f"{bandwidth}covariance {origin}"

    def warnings(self, checks_variance: bool = True) -> Iterator[MixedSmoothWarning]:
        label, variable, fit = self.curves[0].smooth.label, self.curves[0].smooth.variable, self.map
        if len(widened := fit.smoother.joint.widened()):
            yield SparseDataWarning(
                f"The window of {label} was widened beyond h={self.h:.4g} where the data have "
                f"gaps, first near {variable.describe(widened[0])}. See equivalent_bandwidth()."
            )
        if self.grid_error >= SETTLED:
            yield MixedSmoothWarning(
                f"{label} is solved on the finest grid allowed, which may leave an error of "
                f"{self.grid_error:.0%} of its standard error. Use a smoother kernel."
            )
        if (error := fit.smoother.leverage_error()) > LEVERAGE_ERROR:
            yield MixedSmoothWarning(
                f"With so many nodes, the leverages of {label} are approximate, and here some are "
                f"off by {error:.0%}. So, by less, are edf, gcv, cv and the jackknife. The curve "
                "and hat_rows() are exact. Use a larger h, or give a serial correlation a nugget."
            )
        if (total := fit.smoother.largest_total()) > _UNSTABLE:
            yield MixedSmoothWarning(
                f"Some local fits of {label} are nearly singular: their weights add up to "
                f"{total:.0f} in size, where about 1 is usual. Use degree=0, another weighting, "
                "or sur()."
            )
        if fit.least_share < _ABSORBED:
            yield MixedSmoothWarning(
                f"Some parametric term is nearly a function of {variable.name}, so it can hardly "
                f"be told from {label}. Its coefficient rests on smoothing bias: leave it out."
            )
        excess = fit.residual_squares / max(len(fit.residuals) - fit.edf, 1.0)
        is_estimated = checks_variance and self.marginal.has_free_scale and not self.engine.is_exact
        if excess > _MISFIT and is_estimated:
            yield MixedSmoothWarning(
                f"The residuals of {label} have {excess:.2g} times the variance that was estimated "
                "from its pilot spline, so model-based standard errors are too small. Either h is "
                "too large, or there are too few rows for this covariance."
            )
        yield from self.term.warnings(self, label)
