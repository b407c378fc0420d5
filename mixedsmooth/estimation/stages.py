"""From a model to its estimate. A term with a bandwidth first has a spline stand in for it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.covariance.base import Covariance
from mixedsmooth.covariance.known import Known
from mixedsmooth.covariance.total import Total
from mixedsmooth.estimation.bins import estimate_bins
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.estimation.kernel import Pilot, estimate_kernel
from mixedsmooth.estimation.penalised import estimate
from mixedsmooth.estimation.pilot import prepare
from mixedsmooth.estimation.request import held_smoothing, make_request
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.curves import Curve
from mixedsmooth.formula.model import Model
from mixedsmooth.formula.smooth_terms import Spline
from mixedsmooth.formula.windowed_terms import KernelTerm, PiecewiseTerm, Windowed


def estimate_model(
    model: Model, covariance: Covariance, frame: pd.DataFrame, select: str | None, smoothing: Any
) -> tuple[Estimate, list[str]]:
    """The estimate, and notes on how the request was met."""
    held, notes = held_smoothing(model, smoothing)
    model = model.with_terms(
        {
            curve.label: replace(curve.term, h=held[curve.label])
            for curve in model.fixed.curves
            if isinstance(curve.term, PiecewiseTerm) and curve.label in held
        }
    )
    curves = model.fixed.curves
    kernel = _only_kernel(curves)
    stand_ins = {
        curve.label: curve.term.stand_in(curve.distinct)
        for curve in curves
        if isinstance(curve.term, Windowed) and (curve is kernel or curve.term.h is None)
    }
    is_known = isinstance(covariance, Known) and not model.random
    if kernel and is_known and held.get(kernel.label, getattr(kernel.term, "h", None)):
        stand_ins = {}  # there is nothing for a pilot to estimate

    problem = prepare(model.with_terms(stand_ins), covariance, frame)
    request, about_request = make_request(model, problem, covariance, select, held)
    notes += about_request
    if not stand_ins:
        if kernel is None:
            return estimate(problem, request), notes
        known = Pilot(Total(problem.layout, np.empty(0)), edf=0.0)
        return estimate_kernel(problem, request, kernel, known), notes

    pilot = estimate(problem, replace(request, select="ml" if select == "ml" else "reml"))
    if kernel is None:
        terms = {
            c.label: c.term for c in curves if isinstance(c.term, PiecewiseTerm) and not c.term.h
        }
        again = partial(prepare, covariance=covariance, frame=frame)
        return estimate_bins(pilot, terms, request, again), notes
    first = Pilot(
        pilot.map.covariance, pilot.edf_terms[kernel.label], pilot.failure, pilot.identified
    )
    del pilot  # its design is as large as the kernel's
    problem = problem.for_model(model)
    return estimate_kernel(problem, request, kernel, first), notes


def _only_kernel(curves: tuple[Curve, ...]) -> Curve | None:
    kernel = next((curve for curve in curves if isinstance(curve.term, KernelTerm)), None)
    for curve in curves:
        term = curve.term
        is_free = isinstance(term, Windowed) and term.h is None
        is_tuned = is_free or isinstance(term, Spline | KernelTerm)
        if kernel and curve is not kernel and is_tuned:
            raise InputError(
                f"{kernel.label} cannot be fitted beside {curve.label}: a kernel allows only "
                f"terms with no smoothness to choose. Use bspline({term.variable}) for that one, "
                "or s() for both."
            )
    return kernel
