"""Which engine a model needs, and how its smoothness is chosen by default."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixedsmooth.engines.criterion import CriterionEngine, MatchedEngine
from mixedsmooth.engines.engine import Engine
from mixedsmooth.engines.family_engine import family_start
from mixedsmooth.engines.gaussian import GaussianEngine
from mixedsmooth.engines.gee import GeeEngine
from mixedsmooth.engines.laplace import LaplaceEngine
from mixedsmooth.engines.request import CRITERIA, Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.family import Family
from mixedsmooth.model.model import Model
from mixedsmooth.options import require_number
from mixedsmooth.solver.deletion import why_not_left_out
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.system import Equations, Solution

_NODES = 15
# By family and link. Any other family takes a GEE or Laplace's approximation.
_ENGINES: dict[tuple[str, str], Callable[[Model], Engine]] = {
    ("gaussian", "identity"): GaussianEngine,
    ("conditional_logistic", "logit"): MatchedEngine,
    ("own criterion", "identity"): CriterionEngine,
}


def engine_for(model: Model) -> Engine:
    """Return the engine for a model, by its family and how its rows are correlated."""
    family, covariance = model.family, model.covariance
    if covariance.power is not None:
        _require_power(model)
    if not family.parts and (engine := _ENGINES.get((family.name, family.link.name))):
        _require_no_quadrature(model)
        return engine(model)
    assert isinstance(family, Family)
    y, name = model.outcome, model.response_name
    if np.ptp(y) == 0:
        raise InputError(f"{name} is {y[0]:g} in every row, which leaves nothing to fit.")
    is_plain = not (covariance.correlates_rows() or covariance.variance)
    if covariance.scale is not None:
        is_plain &= "dispersion" not in family.parts and any(
            parameter.is_dispersion for parameter in family_start(model)[1]
        )
    if not is_plain:
        _require_gee(model)
    nodes = _nodes(model, family)
    has_gee = not (family.parts or family.why_no_gee)
    if has_gee and not model.random and (model.clusters.labels is not None or not is_plain):
        return GeeEngine(model)
    family.require_possible(model)
    return LaplaceEngine(model, nodes)


def _require_power(model: Model) -> None:
    """Refuse `power`, unless the model is linear and has no other variance function."""
    family = model.family
    if family.parts:
        raise InputError(f"power= cannot go with {family.parts[0]}=. Leave out one of them.")
    family.require_linear(
        InputError(
            f"power= is for a Gaussian response under the identity link. Leave it out: the family "
            f"{family.name!r} has its own variance function, and 'tweedie' estimates a power."
        )
    )
    if model.specification.measurement_error is not None:
        raise InputError(
            "power= needs the true means, which measurement_error hides. Use variance= instead."
        )


def _require_gee(model: Model) -> None:
    """Refuse a covariance of the errors, unless the model can be a GEE."""
    family, covariance = model.family, model.covariance
    remedy = "Use random terms, or cluster= alone for robust errors"
    if family.parts:
        other = " Beside a covariance, give it variance=." if "dispersion" in family.parts else ""
        raise InputError(f"{family.parts[0]}= cannot go with {covariance!r}. {remedy}.{other}")
    if family.why_no_gee:
        raise InputError(
            f"family={family.name!r} cannot go with {covariance!r}, because {family.why_no_gee}. "
            f"{remedy}."
        )
    if model.random:
        raise InputError(
            f"A {family.name} mixed model has no errors for {covariance!r} to describe. Keep the "
            "random terms, or for a GEE keep the covariance and give cluster=."
        )


def _require_no_quadrature(model: Model) -> None:
    if model.specification.quadrature is not None:
        name = model.family.name
        raise InputError(f"quadrature is not needed for family={name!r}. Leave it out.")


def _nodes(model: Model, family: Family) -> int:
    """Check `quadrature`, and return the number of nodes. One node is Laplace's approximation."""
    quadrature = model.specification.quadrature
    is_scalar = sum(len(term.names) for term in model.random) == 1
    if quadrature is None:
        return _NODES if is_scalar and not (family.is_quadratic or family.link.is_bounded) else 1
    require_number("quadrature", quadrature, lambda n: n in range(1, 101), "a count up to 100")
    if not model.random:
        raise InputError("quadrature is for a random term, and the formula has none. Leave it out.")
    if quadrature > 1 and not is_scalar:
        raise InputError("quadrature is for one random effect, such as (1 | id). Leave it out.")
    if quadrature > 1 and family.is_quadratic:
        _require_no_quadrature(model)
    if quadrature > 1 and family.link.is_bounded:
        raise InputError(
            f"Under the {family.link.name} link, the nodes of a quadrature would put the mean out "
            "of its range. Leave out quadrature."
        )
    return int(quadrature)


def choose_selector(request: Request, model: Model, engine: Engine) -> Request:
    """Settle `select` for a model. The engine may be that of its pilot."""
    curves, select = model.fixed.curves, request.select
    windows = [curve for curve in curves if curve.term.has_bandwidth]
    free_windows = [curve.term for curve in windows if not request.h.get(curve.label, curve.term.h)]
    labels = [label for curve in curves for label in curve.penalty_labels]
    any_free = free_windows or any(map(request.is_free, labels))
    if select in ("reml", "ml") and free_windows:
        raise InputError(
            f"select={select!r} cannot choose the bandwidth of {free_windows[0].label}. Leave "
            "select out, or give h."
        )
    for curve in curves:
        curve.term.require_selector(select)
    if select in CRITERIA and (refusal := engine.refusals.get("prediction error")):
        raise InputError(refusal.format(f"select={select!r}"))
    if select == "auto":
        wants_cv = free_windows or (any_free and engine.prefers_cv())
        select = "cv" if wants_cv else engine.default_likelihood()
    if select == "cv" and any_free and (obstacle := _obstacle_to_cv(engine)):
        select = "gcv" if free_windows else "reml"
        if request.select == "cv":
            raise InputError(f"select='cv' is impossible, because {obstacle}. Use {select!r}.")
        note = f"Smoothness was chosen by {select.upper()} and not by CV, because {obstacle}."
        request = request.with_note(note)
    may_fail = request.select == "auto" and select == "cv" and not engine.is_linear
    return replace(request, select=select, fallback="reml" if may_fail and not windows else None)


def _obstacle_to_cv(engine: Engine) -> str | None:
    """Say why some cluster cannot be left out, if that is so.

    A penalised column can always do without a cluster, so only the fixed ones are tried.
    """
    working = engine.first_working()
    equations = Equations(working.system(None), working.parameters)
    return why_not_left_out(map_of(Solution(equations, np.empty(0))))
