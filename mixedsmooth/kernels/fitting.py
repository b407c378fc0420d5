"""A kernel estimate: a bandwidth chosen at the pilot's covariance, and the fit there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.gaussian import Problem
from mixedsmooth.engines.likelihood import maximise, onto_limits
from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.bandwidth import choose_bandwidth
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.problem import KernelProblem, undersmoothing
from mixedsmooth.kernels.profile import KernelCurve, Parametric, Profile
from mixedsmooth.kernels.support import support_of
from mixedsmooth.kernels.term import KernelTerm, Sur
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.solver.system import Equations, Solution, System

_REMEDY = "Give h, or try another select"
_MOST_ROUNDS = 50
_SETTLED = 1e-6  # in the working parameters, which are of order one


@dataclass(frozen=True)
class Pilot:
    """What a kernel takes from a spline fit of the same model."""

    covariance: MarginalCovariance
    edf: float
    failure: str | None = None
    identified: bool = True


@dataclass(frozen=True)
class KernelEstimate(Estimate):
    """The `curves` share one `term`, less its `by`.

    `last_move` is how far halving the grid last moved them, in standard errors.
    """

    curves: tuple[Curve, ...]
    term: KernelTerm
    parametric: Parametric
    nodes: Nodes
    h: float
    last_move: float

    @cached_property
    def map(self) -> Profile:
        covariance = MarginalCovariance(self.problem.layout, self.parameters)
        kernel = KernelProblem(support_of(self.curves), self.term, self.parametric, covariance)
        return kernel.at(self.h, self.nodes)

    @cached_property
    def coefficients(self) -> Floats:
        beyond = self.design.size - self.design.n_fixed
        return self.map.estimate + np.pad(self.parametric.baseline, (0, beyond))

    @property
    def why_no_likelihood(self) -> str:
        return "a kernel estimator maximises no likelihood"

    def kernel_curve(self, curve: Curve) -> KernelCurve | None:
        if curve not in self.curves:
            return None
        return KernelCurve(self.map, self.nodes, self.curves.index(curve))

    def _edf_beyond_fixed(self) -> dict[str, float]:
        shares = self.map.edf_at_nodes.reshape(len(self.curves), -1).sum(axis=1)
        fixed = self.nodes.order - (self.design.fixed.within is not None)
        return {c.label: own - fixed for c, own in zip(self.curves, shares, strict=True)}

    def _tuning(self) -> dict[str, float]:
        return {curve.label: self.h for curve in self.curves}


def estimate_kernel(
    problem: Problem, request: Request, curves: tuple[Curve, ...], pilot: Pilot
) -> KernelEstimate:
    curve, term, model = curves[0], curves[0].term, problem.model
    assert isinstance(term, KernelTerm)
    parametric = Parametric.beside(curves, model.fixed, model.response - model.offset)
    support = support_of(curves)
    covariance, failure = pilot.covariance, pilot.failure
    iterates = (
        isinstance(term, Sur)
        and term.iterate
        and model.is_gaussian
        and not (problem.is_exact or failure)
    )
    h = request.h.get(curve.label, term.h)
    is_free, chosen, search = h is None, set(), None
    factor = 1.0
    if term.undersmooths() and curve.label not in request.h:
        factor = undersmoothing(len(model.clusters))

    for _ in range(_MOST_ROUNDS):
        kernel = KernelProblem(support, term, parametric, covariance)
        if is_free:
            search = choose_bandwidth(kernel, request.select, pilot.edf, curve.label, _REMEDY)
            # Two bandwidths can each favour the other's covariance. The first repeat is held.
            h, is_free = search.best, search.best not in chosen
            chosen.add(h)
        assert h is not None
        try:
            nodes, fit, move = kernel.closely(factor * h, problem.is_exact)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"{curve.label} has no solution at h={factor * h:.4g}: {error}. Use a larger h, "
                f"and leave out any term that is a function of {term.variable}."
            ) from error
        if not iterates:
            break
        if (updated := _covariance_of(fit, problem)) is None:
            failure = "the kernel's residuals give the covariance no optimum. Use iterate=False"
            break
        covariance = updated
        if np.allclose(covariance.parameters, fit.covariance.parameters, rtol=0, atol=_SETTLED):
            break
    else:
        failure = (
            f"the covariance was still changing after {_MOST_ROUNDS} rounds. Use iterate=False"
        )

    result = KernelEstimate(
        problem,
        request,
        Design(model.fixed, dict.fromkeys(curves, nodes)),
        fit.covariance.parameters,
        np.empty(0),
        failure,
        pilot.identified,
        curves,
        term,
        parametric,
        nodes,
        fit.smoother.window.h,
        move,
        searches={own.label: search for own in curves} if search else {},
    )
    vars(result.design)["matrix"] = fit.design  # the same entries, so keep one copy
    vars(result)["map"] = fit
    return result


def _covariance_of(fit: Profile, problem: Problem) -> MarginalCovariance | None:
    """By REML, with the kernel's curve taken as known."""
    system = System(problem.model.fixed.matrix, [], problem.layout, fit.residuals)
    start = Solution(Equations(system, fit.covariance.parameters, fit.covariance), np.empty(0))
    found = maximise(start, np.empty(0, dtype=int), None)
    if not found.converged:
        return None
    return onto_limits(found.likelihood.solution, None).equations.covariance
