"""From a model to its estimate. A term with a bandwidth first has a spline stand in for it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.covariance.base import Covariance
from mixedsmooth.covariance.known import Known
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.covariance.qif import QIF
from mixedsmooth.covariance.smoothed import Nonparametric, Smoothed
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.gaussian import prepare
from mixedsmooth.engines.penalised import PenalisedEstimate, estimate
from mixedsmooth.engines.request import held_smoothing, make_request
from mixedsmooth.estimators.bins import estimate_bins
from mixedsmooth.estimators.nonparametric import smooth_covariance
from mixedsmooth.estimators.qif import estimate_quadratic
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.beside import kernel_curves, with_one_bandwidth
from mixedsmooth.kernels.fitting import Pilot, estimate_kernel
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.piecewise import PiecewiseTerm
from mixedsmooth.smoothers.term import SmoothTerm


def estimate_model(
    model: Model, covariance: Covariance, frame: pd.DataFrame, select: str | None, smoothing: Any
) -> tuple[Estimate, list[str]]:
    """The estimate, and notes on how the request was met."""
    model, held, notes = with_smoothing(model, smoothing)
    failure = None
    if isinstance(covariance, Nonparametric | QIF) and model.random:
        raise InputError(
            f"{type(covariance).__name__} allows for all the correlation within a cluster, which "
            f"leaves none for a random term. Leave it out, and give cluster="
            f"{model.random[0].levels.name!r}."
        )
    if isinstance(covariance, Nonparametric):
        # Local lines replace the curves in time, so a rough fit of those will do.
        is_rough = covariance.residuals == "local" and all(
            curve in model.fixed.curves_in(covariance.time) for curve in model.fixed.curves
        )
        fit_with = partial(_least_squares, model, frame, "reml" if is_rough else None, held)
        covariance, failure = smooth_covariance(model, covariance, fit_with)
    if isinstance(covariance, QIF):
        _require_unpenalised(model)

    fit, about_request = _estimate(model, covariance, frame, select, held)
    if isinstance(covariance, QIF):
        assert isinstance(fit, PenalisedEstimate)
        fit = estimate_quadratic(fit, covariance)
    return replace(fit, failure=failure) if failure else fit, notes + about_request


def with_smoothing(model: Model, smoothing: Any) -> tuple[Model, dict[str, float], list[str]]:
    """The model with its given bins and shared bandwidth, what is held by label, and notes."""
    held, notes = held_smoothing(model, smoothing)
    model = model.with_terms(
        {
            curve.label: curve.term.holding(held[curve.label])
            for curve in model.fixed.curves
            if curve.label in held
        }
    )
    return *with_one_bandwidth(model, held), notes


def stand_ins_of(model: Model) -> dict[str, SmoothTerm]:
    splines = {curve.label: curve.term.stand_in(curve.distinct) for curve in model.fixed.curves}
    return {label: spline for label, spline in splines.items() if spline}


def _least_squares(
    model: Model,
    frame: pd.DataFrame,
    select: str | None,
    held: dict[str, float],
    covariance: Covariance,
) -> Estimate:
    stand_ins = stand_ins_of(model)
    held = {label: value for label, value in held.items() if label not in stand_ins}
    return _estimate(model.with_terms(stand_ins), covariance, frame, select, held)[0]


def _estimate(
    model: Model,
    covariance: Covariance,
    frame: pd.DataFrame,
    select: str | None,
    held: dict[str, float],
) -> tuple[Estimate, list[str]]:
    kernels, stand_ins = kernel_curves(model), stand_ins_of(model)
    is_known = isinstance(covariance, Known | Smoothed) and not model.random
    if kernels and is_known and held.get(kernels[0].label, getattr(kernels[0].term, "h", None)):
        stand_ins = {}  # there is nothing for a pilot to estimate
    problem = prepare(model.with_terms(stand_ins), covariance, frame)
    request, notes = make_request(model, problem, covariance, select, held)
    if not stand_ins:
        if not kernels:
            return estimate(problem, request), notes
        known = Pilot(MarginalCovariance(problem.layout, np.empty(0)), edf=0.0)
        return estimate_kernel(problem, request, kernels, known), notes

    pilot = estimate(problem, replace(request, select="ml" if select == "ml" else "reml"))
    if not kernels:
        terms = {
            c.label: c.term
            for c in model.fixed.curves
            if isinstance(c.term, PiecewiseTerm) and not c.term.h
        }
        again = partial(prepare, covariance=covariance, frame=frame)
        return estimate_bins(pilot, terms, request, again), notes
    edf = sum(pilot.edf_terms[curve.label] for curve in kernels)
    first = Pilot(pilot.map.covariance, edf, pilot.failure, pilot.identified)
    del pilot  # its design is as large as the kernel's
    problem = problem.for_model(model)
    return estimate_kernel(problem, request, kernels, first), notes


def _require_unpenalised(model: Model) -> None:
    for curve in model.fixed.curves:
        if curve.penalty_labels or curve.label in stand_ins_of(model):
            raise InputError(
                f"QIF has no way to set the smoothness of {curve.label}. Use "
                f"bspline({curve.term.variable}), or piecewise() with h, or another covariance."
            )
