"""Fitting a kernel curve: a bandwidth chosen at a pilot spline's covariance, and the fit there.

Holding that covariance is the pseudolikelihood of Lin and Carroll (2006), and `iterate` is their
section 5.1.2. Under a link or a criterion this linear fit is the start for `kernels.scoring`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.engine import Engine, WorkingModel
from mixedsmooth.engines.gaussian import refit_covariance
from mixedsmooth.engines.penalised import fit_pilot
from mixedsmooth.engines.pirls import PirlsEngine
from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.gaussian import Gaussian
from mixedsmooth.families.links import Identity
from mixedsmooth.kernels.bandwidth import choose_bandwidth
from mixedsmooth.kernels.finished import KernelEstimate
from mixedsmooth.kernels.problem import undersmoothing
from mixedsmooth.kernels.profile import Parametric
from mixedsmooth.kernels.random_intercept import InterceptEngine
from mixedsmooth.kernels.scoring import solve_equations
from mixedsmooth.kernels.support import support_of
from mixedsmooth.kernels.terms import kernel_terms
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.solver.system import Equations, System

_REMEDY = "Give h, or try another select"
_MOST_ROUNDS = 50
_SETTLED = 1e-6  # in the working parameters, which are of order one


class Pilot(NamedTuple):
    """What a kernel takes from a spline fit of the same model."""

    working: WorkingModel
    edf: float = 0.0
    failure: str | None = None
    information: Floats | None = None


def needs_pilot(model: Model, request: Request) -> bool:
    """Say whether a pilot would have anything to estimate."""
    has_h = any(request.h.get(curve.label, curve.term.h) for curve in kernel_terms(model))
    is_known = model.covariance.is_known and not model.random
    return not (has_h and is_known and model.family == Gaussian(Identity()))


def fit_kernel(model: Model, engine: Engine, request: Request) -> KernelEstimate:
    """Fit a model with a kernel term. In the engine's model a spline stands in for that term."""
    for term in kernel_terms(model).values():
        term.require_suits(engine)
    if request.select == "plugin" and (message := model.family.refusals.get("plugin")):
        raise InputError(message)
    pilot = (
        _pilot(model, engine, request)
        if needs_pilot(model, request)
        else Pilot(engine.first_working())
    )
    if not isinstance(engine, PirlsEngine):
        return _fit_linear(pilot, request, may_iterate=not (engine.is_exact or pilot.failure))
    return solve_equations(_fit_linear(pilot, request, may_iterate=False))


def _pilot(model: Model, engine: Engine, request: Request) -> Pilot:
    spline = fit_pilot(engine, request)
    engine, edf = spline.engine, sum(spline.edf_terms[curve.label] for curve in kernel_terms(model))
    if engine.is_conditional and model.random and not spline.failure:
        engine = InterceptEngine(engine)
    return Pilot(
        engine.for_bandwidth(model, spline.working), edf, spline.failure, spline.information
    )


def _fit_linear(pilot: Pilot, request: Request, may_iterate: bool) -> KernelEstimate:
    """Choose the bandwidth on the pilot's working model, and fit that model at it."""
    working, failure, model = pilot.working, pilot.failure, pilot.working.engine.model
    curves, (curve, term) = tuple(kernel_terms(model)), next(iter(kernel_terms(model).items()))
    parametric = Parametric.beside(curves, model.fixed, working.engine.target(working))
    support, covariance = support_of(curves), MarginalCovariance(working.layout, working.parameters)
    h = request.h.get(curve.label, term.h)
    is_free, chosen, search = h is None, set(), None
    factor = (
        undersmoothing(len(model.clusters))
        if term.undersmooths() and curve.label not in request.h
        else 1.0
    )
    for _ in range(_MOST_ROUNDS):
        problem = term.problem(support, term, parametric, covariance)
        if is_free:
            search = choose_bandwidth(problem, request.select, pilot.edf, curve.label, _REMEDY)
            # Two bandwidths can each favour the other's covariance. The first repeat is held.
            h, is_free = search.best, search.best not in chosen
            chosen.add(h)
        assert h is not None
        try:
            nodes, fit, move = problem.closely(factor * h, working.engine.is_exact)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"{curve.label} has no solution at h={factor * h:.4g}: {error}. Use a larger h, "
                f"and leave out any term that is a function of {term.variable}."
            ) from error
        if not (term.iterate and may_iterate):
            break
        # By REML, with the kernel's curve taken as known.
        system = System(model.fixed.matrix, [], working.layout, fit.residuals)
        updated = refit_covariance(
            working, Equations(system, covariance.parameters, covariance), None
        )
        if updated.failure:
            failure = "the kernel's residuals give the covariance no optimum. Use iterate=False"
            break
        covariance = updated.solution.equations.covariance
        if np.allclose(covariance.parameters, fit.covariance.parameters, rtol=0, atol=_SETTLED):
            break
    else:
        failure = (
            f"the covariance was still changing after {_MOST_ROUNDS} rounds. Use iterate=False"
        )

    design = Design(model.fixed, dict.fromkeys(curves, nodes))
    common = (
        replace(working, parameters=fit.covariance.parameters),
        request,
        design,
        np.empty(0),
        failure,
        pilot.information,
    )
    searches = {each.label: search for each in curves} if search else {}
    estimate = KernelEstimate(
        *common, curves, term, parametric, nodes, fit.smoother.window.h, move, searches=searches
    )
    vars(design)["matrix"], vars(estimate)["map"] = (
        fit.design,
        fit,
    )  # so that neither is built again
    return estimate
