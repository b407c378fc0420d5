"""Which engine a model needs, once its response and options have been checked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.qif import QIF
from mixedsmooth.covariance.smoothed import Nonparametric
from mixedsmooth.criteria.bound import Bound
from mixedsmooth.criteria.checks import ignores_level, require_sound
from mixedsmooth.criteria.protocol import Criterion
from mixedsmooth.engines.criterion import CriterionEngine, Matched
from mixedsmooth.engines.gee import GeeEngine
from mixedsmooth.engines.laplace import LaplaceEngine
from mixedsmooth.engines.pirls import Engine
from mixedsmooth.exceptions import InputError
from mixedsmooth.families import Family
from mixedsmooth.model.model import Model
from mixedsmooth.options import require_number

_NODES = 15


def for_family(
    model: Model,
    covariance: Covariance,
    frame: pd.DataFrame,
    quadrature: int | None,
    gee: type[GeeEngine] = GeeEngine,
) -> tuple[Engine, Floats]:
    """A mixed model, a GEE, or neither; and a linear predictor to start from."""
    family = model.family
    assert family
    if isinstance(covariance, Nonparametric | QIF):
        raise InputError(
            f"{type(covariance).__name__} is for a Gaussian response. Use Exchangeable(), AR1() or "
            "Unstructured()."
        )
    scale = covariance.scale if isinstance(covariance, Independence) else None
    is_plain = isinstance(covariance, Independence) and not covariance.variance
    is_plain &= scale is None or family.dispersion == "scale"
    if model.random and not is_plain:
        raise InputError(
            f"A {family.name} mixed model has no errors for {covariance!r} to describe. Keep the "
            "random terms, or for a GEE keep the covariance and give cluster=."
        )
    is_gee = not model.random and (model.clusters.labels is not None or not is_plain)
    _check_response(model, family, is_gee)
    if family.name == "binomial":
        _require_discord(model, covariance)
    nodes = _nodes(model, quadrature)
    level = family.predictor(np.average(model.outcome, weights=model.rows.weights))
    eta = level + model.offset - np.quantile(model.offset, 0.75)
    return gee(model, covariance, frame, eta) if is_gee else LaplaceEngine(
        model, eta, scale, nodes
    ), eta


def for_matched_sets(model: Model) -> tuple[Engine, Floats]:
    assert model.criterion
    bound = Bound(model.criterion, model.outcome, model.table, model.clusters)
    return Matched(model, bound), model.offset


def bind_criterion(
    model: Model, criterion: Criterion, held: Mapping[str, float]
) -> tuple[Model, Bound]:
    """The model loses every column that is constant within clusters, if the criterion must."""
    bound = Bound(criterion, model.outcome, model.table, model.clusters)
    parameters = np.array([*{**criterion.parameters, **held}.values()], dtype=float)
    require_sound(bound, model.offset, parameters)
    return model.within_clusters() if ignores_level(
        bound, model.offset, parameters
    ) else model, bound


def for_criterion(
    model: Model, bound: Bound, held: dict[str, float], influence: dict[str, Floats]
) -> tuple[Engine, Floats]:
    return CriterionEngine(model, bound, held, influence), model.offset


def _require_discord(model: Model, covariance: Covariance) -> None:
    """Without a group that has both outcomes, nothing bounds the likeness of its rows."""
    y, name = model.outcome, model.response_name
    groupings = [own.levels for own in model.random if (own.matrix == 1).all(axis=0).any()]
    if covariance.includes_intercept() and model.clusters.sizes.max() > 1:
        groupings.append(model.clusters)
    for groups in groupings:
        if np.isin(np.bincount(groups.codes, y) / groups.sizes, [0, 1]).all():
            raise InputError(
                f"No level of {groups.name!r} has both outcomes of {name}, so the variation "
                "between them cannot be estimated. Leave out that random term or correlation; for "
                f"robust errors, give cluster={groups.name!r}."
            )


def _nodes(model: Model, quadrature: int | None) -> int:
    is_scalar = sum(len(own.names) for own in model.random) == 1
    if quadrature is None:
        return _NODES if is_scalar else 1
    require_number("quadrature", quadrature, lambda n: n in range(1, 101), "a count up to 100")
    if not model.random:
        raise InputError("quadrature is for a random term, and the formula has none. Leave it out.")
    if quadrature > 1 and not is_scalar:
        raise InputError(
            "quadrature is for one random effect, such as (1 | id). Leave it out, for Laplace's "
            "approximation."
        )
    return int(quadrature)


def _check_response(model: Model, family: Family, is_gee: bool) -> None:
    y, name, index = model.outcome, model.response_name, model.table.index
    for row in np.flatnonzero(~family.is_in_range(y))[:1]:
        raise InputError(
            f"{name} is {y[row]:g} at the row labelled {index[row]}, but a {family.name} response "
            f"must be {family.wanted}."
        )
    if np.ptp(y) == 0:
        raise InputError(f"{name} is {y[0]:g} in every row, which leaves nothing to fit.")
    if is_gee or (counts := family.counts(y, model.rows.weights)) is None:
        return
    for row in np.flatnonzero(np.abs(counts - np.rint(counts)) > 0.01)[:1]:
        remedy = (
            "Give the trials as weights"
            if family.name == "binomial"
            else "For a rate, use an offset"
        )
        raise InputError(
            f"{name} is {y[row]:g} at the row labelled {index[row]}, which is not a whole number "
            f"of events. {remedy}. A GEE, with cluster=, takes any value in range."
        )
