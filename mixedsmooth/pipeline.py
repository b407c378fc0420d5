"""The stages of every fit, in order. docs/architecture.md follows four fits through them."""

from typing import Any

import numpy as np

from mixedsmooth.engines.backend import Backend
from mixedsmooth.engines.choice import choose_selector, engine_for
from mixedsmooth.engines.estimate import ESTIMATES, Estimate
from mixedsmooth.engines.penalised import fit_penalised
from mixedsmooth.engines.request import Request, read_request
from mixedsmooth.estimators.bins import fit_bins
from mixedsmooth.estimators.estimator import Estimator
from mixedsmooth.estimators.measurement_error import MeasurementError
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.inference.choice import choose_kind
from mixedsmooth.inference.fit_warnings import fit_warnings
from mixedsmooth.kernels.beside import with_one_bandwidth
from mixedsmooth.kernels.fitting import fit_kernel, needs_pilot
from mixedsmooth.kernels.terms import kernel_terms
from mixedsmooth.model.memory import naming_the_largest_term
from mixedsmooth.model.model import Model
from mixedsmooth.model.specification import Specification
from mixedsmooth.records import Record


def estimate(specification: Specification, data: Any, backend: Backend) -> Estimate:
    """Take a specification and its data to a finished estimate."""
    # 1. Meet the formula with the data: codings, curves, random terms and clusters.
    model = backend.model(specification, data)
    # 2. Read which smoothing parameters are given, and which the data are to choose.
    model, request = with_one_bandwidth(*read_request(model))
    # 3. Fit the mean: once, unless QIF, Nonparametric or measurement error builds on that fit.
    with naming_the_largest_term(model):
        fit = _estimator_for(specification).estimate(model, request, fit_mean)
    # 4. Take any sums that the result will need once the rows are out of reach.
    return backend.close(fit)


def restore(model: Model, record: Record) -> Estimate:
    """Return a saved estimate. Its `record` takes the place of stage 3, and of every search."""
    model, _ = with_one_bandwidth(*read_request(model))
    return ESTIMATES[record["estimate"]].restored(model, record)


def fit_mean(model: Model, request: Request) -> Estimate:
    """Fit the coefficients, the variances and the smoothness."""
    # a. A term with a bandwidth first has a spline stand in for it, to estimate the covariance.
    splines = model.with_stand_ins() if needs_pilot(model, request) else model
    # b. The family and the random terms decide the engine, and the engine the default selector.
    engine = engine_for(splines)
    try:
        request = choose_selector(request, model, engine)
        # c. Fit. Kernels and bins begin with `fit_penalised` too, for their pilot.
        if kernel_terms(model):
            return fit_kernel(model, engine, request)
        if splines is not model:
            return fit_bins(model, engine, request)
        return fit_penalised(engine, request)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"The model cannot be fitted in floating point: {error}. {engine.no_solution}."
        ) from error


def conclude(fit: Estimate, se: str, df: str) -> tuple[str, list[MixedSmoothWarning]]:
    """Take the last stage, which the API calls once it has any bootstrap replicates."""
    # 5. Choose the kind of standard error, and gather all that the user must know.
    kind, about_errors = choose_kind(fit, se, df)
    fit.model.backend.keep_errors(fit, kind)
    notes = [MixedSmoothWarning(note) for note in fit.request.notes]
    doubts = [MixedSmoothWarning(doubt) for doubt in fit.map.error_warnings(kind)]
    return kind, [*fit_warnings(fit, df), *notes, *about_errors, *doubts]


def _estimator_for(specification: Specification) -> Estimator:
    if specification.measurement_error is not None:
        return MeasurementError(specification.measurement_error)
    covariance = specification.covariance
    return covariance if isinstance(covariance, Estimator) else Estimator()
