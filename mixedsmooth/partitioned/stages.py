"""From a Dask frame to its estimate."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixedsmooth.covariance.base import Covariance, Observed
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.engines.choice import for_family
from mixedsmooth.engines.gaussian import Problem, first_guesses, independent, prepare, rough_fit
from mixedsmooth.engines.penalised import PenalisedEstimate, estimate
from mixedsmooth.engines.request import held_smoothing, make_request
from mixedsmooth.families import MATCHED, family_named
from mixedsmooth.generalised_pipeline import estimate_generalised
from mixedsmooth.partitioned.all_rows import PartitionedModel, model_of, thinned
from mixedsmooth.partitioned.backend import PartitionedMap, PartitionedSource, bases_of
from mixedsmooth.partitioned.gee import PartitionedGee
from mixedsmooth.partitioned.refusals import refusal
from mixedsmooth.partitioned.shard import Predictor, Recipe, marginal_on

_KEPT_VALUES = 2**14


def estimate_partitioned(
    data: Any,
    *,
    formula: str,
    cluster: str | None,
    covariance: Covariance,
    family: str,
    link: str | None,
    weights: str | None,
    select: str | None,
    smoothing: Any,
    quadrature: int | None,
    measurement_error: object,
    missing: str,
) -> tuple[PenalisedEstimate, list[str]]:
    """The estimate, and notes on how the request was met."""
    if family == MATCHED:
        raise refusal(f"family={MATCHED!r}")
    if measurement_error is not None:
        raise refusal("measurement_error")
    distribution = family_named(family, link)
    model = model_of(data, formula, cluster, covariance, weights, missing, distribution)
    if distribution:
        options = {"covariance": covariance, "frame": model.frame, "quadrature": quadrature}
        start = partial(for_family, gee=PartitionedGee, **options)
        fit, notes = estimate_generalised(model, covariance, select, smoothing, start)
        assert isinstance(fit, PenalisedEstimate)
        return _finished(fit), notes
    held, notes = held_smoothing(model, smoothing)
    problem = _prepare(model, covariance)
    request, about_request = make_request(model, problem, covariance, select, held)
    return _finished(estimate(problem, request)), notes + about_request


def _prepare(model: PartitionedModel, covariance: Covariance) -> Problem:
    """The skeleton gives the starting values. The knots need a pilot on every row."""
    problem, light = prepare(model, covariance, model.frame), model.light()
    if problem.is_exact:
        raise refusal("A response that the unpenalised terms fit exactly")

    def source(marginal: CovarianceModel) -> PartitionedSource:
        recipe = Recipe(light, marginal_on(marginal, light), Predictor([], problem.baseline))
        return PartitionedSource(model, marginal, recipe)

    if problem.design.penalised:
        variance = np.mean(model.rows.weights * problem.response**2)
        rows = model.rows, None, model.clusters, problem.response
        pilot = source(independent(Observed(*rows, variance, model.tally.clusters)))
        rough = rough_fit(pilot.system(problem.design))
        sums = pilot.sum(bases_of(rough.system), "pair_sums", rough.coefficients)
        log_weights, edf = first_guesses(rough, sums)
        problem = replace(problem, log_weights=log_weights, edf=edf)
    return replace(problem, source=source(problem.layout.marginal))


def _finished(fit: PenalisedEstimate) -> PenalisedEstimate:
    """With every sum that its result can ask for, so that the cluster may then be closed."""
    source = fit.problem.source
    assert isinstance(source, PartitionedSource)
    assert isinstance(fit.map, PartitionedMap)
    fit.design.projections  # noqa: B018
    for curve in fit.design.fixed.curves:  # the knots are settled, and predict() ships the fit
        curve.distinct = thinned([curve.distinct], _KEPT_VALUES)
    kept = source.keeping(fit.solution, fit.map.closing)
    return replace(fit, problem=replace(fit.problem, source=kept))
