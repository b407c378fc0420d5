"""Fitting a kernel curve: a bandwidth chosen at a pilot spline's covariance, and the fit there.

Holding that covariance is the pseudolikelihood of Lin and Carroll (2006, JRSS B), and `iterate` is
their section 5.1.2. Under a link or a criterion this linear fit is the start for `kernels.scoring`.

A `sur` fit goes on to `bandwidth` for h, to `problem` for the nodes, to `sur` for the curve's
smoother, to `profile` for the slopes, and to `finished` for the estimate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.engine import Engine, WorkingModel
from mixedsmooth.engines.gaussian import refit_covariance
from mixedsmooth.engines.penalised import fit_pilot
from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.gaussian import Gaussian
from mixedsmooth.families.links import Identity
from mixedsmooth.kernels.bandwidth import choose_bandwidth, without_spikes
from mixedsmooth.kernels.finished import KernelEstimate
from mixedsmooth.kernels.problem import undersmoothing
from mixedsmooth.kernels.profile import Parametric
from mixedsmooth.kernels.random_intercept import InterceptEngine
from mixedsmooth.kernels.scoring import solve_equations
from mixedsmooth.kernels.support import support_of
from mixedsmooth.kernels.terms import kernel_terms
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.solver.bandwidth_search import BandwidthSearch
from mixedsmooth.solver.system import Equations, System

_REMEDY = "Give h, or try another select"
_MOST_ROUNDS = 50
_UNSETTLED = f"the covariance was still changing after {_MOST_ROUNDS} rounds. Use iterate=False"
_SETTLED = 1e-6  # in the working parameters, which are of order one


def fit_kernel(model: Model, engine: Engine, request: Request) -> KernelEstimate:
    """Fit a model with a kernel term. In the engine's model a spline stands in for that term."""
    for term in kernel_terms(model).values():
        term.require_suits(engine)
    if request.select == "plugin" and (message := model.family.refusals.get("plugin")):
        raise InputError(message)
    pilot = _pilot(model, engine, request)
    if not engine.is_linear:
        return solve_equations(_fit_linear(pilot, request, may_iterate=False))
    return _fit_linear(pilot, request, may_iterate=not (engine.is_exact or pilot.failure))


def needs_pilot(model: Model, request: Request) -> bool:
    """Say whether a pilot would have anything to estimate."""
    has_h = any(request.h.get(curve.label, curve.term.h) for curve in kernel_terms(model))
    is_known = model.covariance.is_known and not model.random
    return not (has_h and is_known and model.family == Gaussian(Identity()))


class Pilot(NamedTuple):
    """What a kernel takes from a spline fit of the same model."""

    working: WorkingModel
    edf: float = 0.0
    failure: str | None = None
    information: Floats | None = None


def _pilot(model: Model, engine: Engine, request: Request) -> Pilot:
    """Fit the model with a spline in the kernel's place, if that has anything to estimate."""
    if not needs_pilot(model, request):
        return Pilot(engine.first_working())
    spline = fit_pilot(engine, request)
    has_intercept = spline.engine.is_conditional and model.random and not spline.failure
    engine = InterceptEngine(spline.engine) if has_intercept else spline.engine
    working = engine.for_bandwidth(model, spline.working)
    edf = sum(spline.edf_terms[curve.label] for curve in kernel_terms(model))
    return Pilot(working, edf, spline.failure, spline.information)


def _fit_linear(pilot: Pilot, request: Request, may_iterate: bool) -> KernelEstimate:
    """Choose the bandwidth on the pilot's working model, and fit that model at it."""
    working, failure, model = pilot.working, pilot.failure, pilot.working.engine.model
    curves, (curve, term) = tuple(kernel_terms(model)), next(iter(kernel_terms(model).items()))
    parametric = Parametric.beside(curves, model.fixed, working.engine.target(working))
    support, covariance = support_of(curves), MarginalCovariance(working.layout, working.parameters)
    h = request.h.get(curve.label, term.h)
    is_free, chosen, search = h is None, set(), None
    notes: tuple[str, ...] = ()
    undersmooths = term.undersmooths() and curve.label not in request.h
    factor = undersmoothing(len(model.clusters)) if undersmooths else 1.0
    for _ in range(_MOST_ROUNDS):
        problem = term.problem(support, term, parametric, covariance)
        if is_free:
            search = choose_bandwidth(problem, request.select, pilot.edf, curve.label, _REMEDY)
            if model.specification.select is None:
                by_rows, search = search, without_spikes(problem, search)
                notes = () if search.best == by_rows.best else (_bunched(curve, by_rows, search),)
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
        # The covariance is refitted by REML, with the kernel's curve taken as known.
        system = System(model.fixed.matrix, [], working.layout, fit.residuals)
        equations = Equations(system, covariance.parameters, covariance)
        updated = refit_covariance(working, equations, None)
        if updated.failure:
            failure = "the kernel's residuals give the covariance no optimum. Use iterate=False"
            break
        covariance = updated.solution.equations.covariance
        if np.allclose(covariance.parameters, fit.covariance.parameters, rtol=0, atol=_SETTLED):
            break
    else:
        failure = _UNSETTLED

    request = replace(request, notes=request.notes + notes)
    design = Design(model.fixed, dict.fromkeys(curves, nodes))
    if term.iterate and may_iterate:
        parameters = fit.covariance.parameters
        engine = working.engine.with_parameters(parameters)
        working = replace(working, engine=engine, parameters=parameters)
    common = working, request, design, np.empty(0), failure, pilot.information
    of_kernel = curves, term, parametric, nodes, fit.smoother.joint.window.h, move
    searches = {each.label: search for each in curves} if search else {}
    estimate = KernelEstimate(*common, *of_kernel, searches=searches)
    # Filling these two caches saves building either again.
    vars(design)["matrix"], vars(estimate)["map"] = fit.design, fit
    return estimate


def _bunched(curve: Curve, by_rows: BandwidthSearch, search: BandwidthSearch) -> str:
    return (
        f"The rows bunch at a few values of {curve.smooth.variable.name}, so {curve.smooth.label} "
        f"has h={search.best:.4g}. With select={search.select!r} it has h={by_rows.best:.4g}, and "
        "is spiky between the bunches."
    )
