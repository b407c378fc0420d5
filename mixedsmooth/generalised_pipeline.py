"""From a model that is not Gaussian to its estimate, whatever its engine."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance
from mixedsmooth.engines.criterion import CriterionEngine
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.gee import GeeEngine
from mixedsmooth.engines.generalised import GeneralisedEstimate, estimate_penalised, working_problem
from mixedsmooth.engines.laplace import LaplaceEngine
from mixedsmooth.engines.pirls import Engine
from mixedsmooth.engines.request import Request, make_request
from mixedsmooth.estimators.bins import search_bins
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.beside import kernel_curves
from mixedsmooth.kernels.random_intercept import InterceptEngine
from mixedsmooth.kernels.scoring import with_kernel
from mixedsmooth.kernels.term import Sur
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.pipeline import stand_ins_of, with_smoothing
from mixedsmooth.smoothers.piecewise import PiecewiseTerm

_FEWEST_NODES = 9


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"The model cannot be fitted in floating point: {error}. A working correlation may be "
            "singular, an offset or a count far too large, or a criterion's start far off."
        ) from error


@_explaining()
def estimate_generalised(
    model: Model,
    covariance: Covariance,
    select: str | None,
    smoothing: Any,
    start: Callable[[Model], tuple[Engine, Floats]],
) -> tuple[Estimate, list[str]]:
    """The estimate, and notes on how the request was met. `start` gives an engine and its η."""
    model, held, notes = with_smoothing(model, smoothing)
    kernels, stand_ins = kernel_curves(model), stand_ins_of(model)
    engine, eta = start(model)
    if kernels:
        _require_kernel_suits(kernels[0], engine)
    first = model.with_terms(stand_ins)
    problem = working_problem(first, engine.at(eta))
    if not problem.design.size:
        raise InputError("The formula has no term for the mean that can be estimated. Add one.")
    request, about_request = make_request(model, problem, covariance, select, held)
    notes += about_request
    if engine.has_likelihood and not select and not (len(engine.box) or problem.design.penalised):
        request = replace(request, select="ml")  # REML would change nothing but the likelihood
    if not stand_ins:
        return estimate_penalised(model, engine, request, eta), notes

    pilot_select = "ml" if select == "ml" else "reml"
    if model.criterion and not engine.has_likelihood and len(model.clusters) > 1:
        pilot_select = "cv"  # REML would take the criterion's scale at its word
    if model.is_matched and request.select == "plugin":
        raise InputError("select='plugin' is not for matched sets. Use 'cv'.")
    pilot = estimate_penalised(first, engine, replace(request, select=pilot_select), eta)
    if not kernels:
        return _with_bins(pilot, model, engine, request), notes
    if isinstance(engine, LaplaceEngine) and model.random and not pilot.failure:
        engine = InterceptEngine(model, engine)
    fit, about_bandwidth = with_kernel(pilot, model, engine, request)
    return fit, notes + about_bandwidth


def _with_bins(
    pilot: GeneralisedEstimate, model: Model, engine: Engine, request: Request
) -> GeneralisedEstimate:
    """The pilot's working model chooses them."""
    terms = {
        curve.label: curve.term
        for curve in model.fixed.curves
        if isinstance(curve.term, PiecewiseTerm) and curve.term.h is None
    }
    searches = {
        label: search_bins(
            pilot.for_choosing(), label, term, request.select, pilot.edf_terms[label]
        )
        for label, term in terms.items()
    }
    # Narrow bins often hold no event, so the next best of the wider ones is tried.
    while True:
        chosen = {label: replace(term, h=searches[label].best) for label, term in terms.items()}
        fit = estimate_penalised(model.with_terms(chosen), engine, request, pilot.eta)
        wider = {label: search.without_best() for label, search in searches.items()}
        if not fit.failure or pilot.failure or not any(wider.values()):
            break
        searches = {label: wider[label] or searches[label] for label in terms}
    fit.searches.update(searches)
    return fit


def _require_kernel_suits(curve: Curve, engine: Engine) -> None:
    term, label, random = curve.term, curve.smooth.label, engine.model.random
    spline = f"s({term.variable})"
    if not isinstance(term, Sur):
        if random or isinstance(engine, CriterionEngine):
            raise InputError(
                f"{label} is for a marginal model, with no random term and no criterion that "
                f"links the rows. Use {spline}" + f" or sur({term.variable})" * (not term.by) + "."
            )
        return
    if term.one_step:
        raise InputError(f"one_step of {label} is for a Gaussian response. Leave it out.")
    if term.iterate and not isinstance(engine, GeeEngine):
        raise InputError(f"iterate=True of {label} is for a Gaussian model or a GEE. Leave it out.")
    if isinstance(engine, LaplaceEngine) and random:
        own, clusters = random[0], engine.model.clusters
        is_intercept = own.matrix.shape[1] == 1 and (own.matrix == 1).all()
        if len(random) > 1 or not is_intercept or not own.levels.same_as(clusters):
            raise InputError(
                f"With this family, {label} allows one random intercept for the cluster, and no "
                f"other random term. Use {spline}."
            )
        if engine.nodes < _FEWEST_NODES:
            raise InputError(f"{label} needs a quadrature of at least {_FEWEST_NODES} nodes.")
    if (
        isinstance(engine, CriterionEngine)
        and len(engine.free)
        and term.algorithm == "profile"
        and not engine.bound.has_value
    ):
        raise InputError(
            "Estimating functions give no criterion in which to profile their parameters. "
            f"Use sur({term.variable}, algorithm='backfit'), or {spline}."
        )
