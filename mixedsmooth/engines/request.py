"""How each curve's smoothness is to be set."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mixedsmooth.arrays import Sparse
from mixedsmooth.covariance.base import Covariance
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.engines.gaussian import Problem
from mixedsmooth.exceptions import InputError, suggest
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.term import SmoothTerm, require_smoothing
from mixedsmooth.smoothers.windowed import require_bandwidth

SELECTORS = {
    "reml": "REML",
    "ml": "ML",
    "gcv": "GCV",
    "cv": "leave-one-cluster-out CV",
    "ebbs": "EBBS",
    "plugin": "the plug-in rule",
}


@dataclass(frozen=True)
class Request:
    """By `select`, except for the splines whose `lam` or `edf` is fixed.

    `h` holds the bandwidths given by `smoothing=`, which are used as they stand.
    """

    select: str
    lam: Mapping[str, float]
    edf: Mapping[str, float]
    h: Mapping[str, float]

    def is_free(self, label: str) -> bool:
        return label not in self.lam and label not in self.edf

    def to_fixed(self, design: Design) -> Sparse | None:
        """What `Likelihood` takes: the map to the fixed effects for ML, and None for REML."""
        return design.to_fixed if self.select == "ml" else None


def _penalised(model: Model) -> dict[str, SmoothTerm]:
    return {label: curve.term for curve in model.fixed.curves for label in curve.penalty_labels}


def _windowed(model: Model) -> dict[str, SmoothTerm]:
    return {curve.label: curve.term for curve in model.fixed.curves if curve.term.has_bandwidth}


def held_smoothing(model: Model, smoothing: Any) -> tuple[dict[str, float], list[str]]:
    """The checked contents of `smoothing=`, and notes on what it overrides."""
    if smoothing is None:
        return {}, []
    if not isinstance(smoothing, Mapping | pd.Series):
        raise InputError(
            "smoothing must be an earlier fit's smoothing, or a dict such as {'s(t)': 0.1}, "
            f"not {smoothing!r}."
        )
    terms = _penalised(model) | _windowed(model)
    notes = []
    for label, value in smoothing.items():
        if label not in terms:
            raise InputError(
                f"smoothing names {label!r}, which is not a curve of this model with a lambda or "
                f"a bandwidth. {suggest(label, terms)}"
            )
        is_spline = not terms[label].has_bandwidth
        (require_smoothing if is_spline else require_bandwidth)(f"smoothing for {label}", value)
        option = "lam" if is_spline else "h"
        if getattr(terms[label], option) not in (None, value):
            notes.append(
                f"smoothing= takes the place of the {option} that the formula gives {label}."
            )
    return {label: float(value) for label, value in smoothing.items()}, notes


def make_request(
    model: Model,
    problem: Problem,
    covariance: Covariance,
    select: str | None,
    held: dict[str, float],
) -> tuple[Request, list[str]]:
    """`problem` may be that of a pilot for `model`."""
    splines, windows = _penalised(model), _windowed(model)
    lam = {label: held.get(label, term.lam) for label, term in splines.items()}
    fixed_lam = {label: value for label, value in lam.items() if value is not None}
    edf = {
        label: term.edf
        for label, term in splines.items()
        if term.edf is not None and label not in fixed_lam
    }
    free_windows = [term for label, term in windows.items() if not held.get(label, term.h)]
    any_free = bool(free_windows) or len(fixed_lam) + len(edf) < len(splines)
    notes = []
    if select not in (None, "reml", "ml") and not splines and not windows:
        notes.append(f"select={select!r} has nothing to choose: no term has a lambda or bandwidth.")
    elif select:
        _require_suitable(select, list(windows.values()), free_windows)
    iterates = any(getattr(term, "iterate", False) for term in windows.values())
    if iterates and not (len(problem.layout.marginal.box) or not model.is_gaussian):
        notes.append("iterate=True has nothing to do: the covariance has no parameter to estimate.")

    # REML takes correlated errors for signal unless the model describes them. CV does not.
    ignores_clusters = isinstance(covariance, Independence) and not model.random
    wants_cv = ignores_clusters and model.clusters.labels is not None and len(model.clusters) > 1
    if not model.is_gaussian:  # CV, unless there is a likelihood
        wants_cv = (
            bool(problem.layout.marginal.errors.why_no_likelihood) and len(model.clusters) > 1
        )
    chosen = select or ("cv" if free_windows or (wants_cv and any_free) else "reml")
    if chosen == "cv" and any_free and (obstacle := problem.obstacle_to_cv()):
        chosen = "gcv" if free_windows else "reml"
        if select:
            raise InputError(f"select='cv' is impossible, because {obstacle}. Use {chosen!r}.")
        notes.append(
            f"Smoothness was chosen by {chosen.upper()} and not by CV, because {obstacle}."
        )
    return Request(chosen, fixed_lam, edf, {k: h for k, h in held.items() if k in windows}), notes


def _require_suitable(select: str, terms: list[SmoothTerm], free: list[SmoothTerm]) -> None:
    if select in ("reml", "ml") and free:
        raise InputError(
            f"select={select!r} cannot choose the bandwidth of {free[0].label}. Leave select "
            "out, or give h."
        )
    if select in ("ebbs", "plugin") and not any(select in term.selectors for term in terms):
        raise InputError(f"select={select!r} is for sur() and local(). Use 'cv' or 'gcv'.")
    for term in terms:
        term.require_selector(select)
