"""How each curve's smoothness is to be set."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.exceptions import InputError, enumerate_few, suggest
from mixedsmooth.model.design import Design, Penalised
from mixedsmooth.model.model import Model
from mixedsmooth.records import RecordedArguments
from mixedsmooth.smoothers.term import SmoothTerm, require_smoothing
from mixedsmooth.smoothers.windowed import require_bandwidth
from mixedsmooth.solver.line_search import SmoothnessCriterion
from mixedsmooth.solver.prediction_error import Cv, Gcv, PredictionError
from mixedsmooth.solver.reml import HeldLikelihood

SELECTORS = {
    "reml": "REML",
    "ml": "ML",
    "gcv": "GCV",
    "cv": "leave-one-cluster-out CV",
    "ebbs": "EBBS",
    "plugin": "the plug-in rule",
}


# The selectors that judge a solution of the working model, and need no likelihood.
CRITERIA: dict[str, PredictionError] = {"gcv": Gcv(), "cv": Cv()}


def read_request(model: Model) -> tuple[Model, "Request"]:
    """Check `select` and `smoothing`, and put any bins that they give into the model.

    `select` is "auto" if the user left it out, until `choose_selector` has settled it.
    """
    curves, select = model.fixed.curves, model.specification.select
    splines = {label: curve.term for curve in curves for label in curve.penalty_labels}
    windows = {curve.label: curve.term for curve in curves if curve.term.has_bandwidth}
    held, notes = _read_held(model.specification.smoothing, splines | windows)
    lam = {label: value for label, term in splines.items() if (value := held.get(label, term.lam))}
    without_lam = {label: term for label, term in splines.items() if label not in lam}
    edf = {label: term.edf for label, term in without_lam.items() if term.edf is not None}
    for curve in curves:
        if curve.term.edf is not None and len(curve.penalty_labels) > 1:
            raise InputError(f"{curve.label} has several penalties, which one edf cannot set.")
    for label, value in lam.items():
        require_smoothing(f"lam of {label}", value)
    h = {label: held[label] for label in windows if label in held}
    if select not in (None, "reml", "ml") and not splines and not windows:
        notes.append(f"select={select!r} has nothing to choose: no term has a lambda or bandwidth.")
    elif select in ("ebbs", "plugin") and not any(select in t.selectors for t in windows.values()):
        raise InputError(f"select={select!r} is for sur() and local(). Use 'cv' or 'gcv'.")
    model = model.with_terms({label: windows[label].holding(h[label]) for label in h})
    return model, Request(select or "auto", lam, edf, h, tuple(notes))


def _read_held(smoothing: Any, terms: dict[str, SmoothTerm]) -> tuple[dict[str, float], list[str]]:
    """Return the checked contents of `smoothing=`, and notes on what it overrides."""
    if smoothing is None:
        return {}, []
    if not isinstance(smoothing, Mapping | pd.Series):
        raise InputError(
            "smoothing must be an earlier fit's smoothing, or a dict such as {'s(t)': 0.1}, "
            f"not {smoothing!r}."
        )
    notes = []
    for label, value in smoothing.items():
        if parts := [name for name in terms if label not in terms and name.startswith(f"{label}[")]:
            raise InputError(
                f"smoothing names {label!r}, which has several values. Name them one by one: "
                f"{enumerate_few(parts)}."
            )
        if label not in terms:
            raise InputError(
                f"smoothing names {label!r}, which is not a curve of this model with a lambda or "
                f"a bandwidth. {suggest(label, terms)}"
            )
        key = "h" if terms[label].has_bandwidth else "lam"
        require = require_bandwidth if key == "h" else require_smoothing
        require(f"smoothing for {label}", value)
        if getattr(terms[label], key) not in (None, value):
            notes.append(f"smoothing= takes the place of the {key} that the formula gives {label}.")
    return {label: float(value) for label, value in smoothing.items()}, notes


@dataclass(frozen=True)
class Request(RecordedArguments, kind="request"):
    """How each curve's smoothness is to be set: by `select`, unless its `lam` or `edf` is fixed.

    `h` holds the bandwidths given by `smoothing=`, which are used as they stand. `notes` say where
    the user's request could not be met as it was written. `fallback` is the selector to try if this
    one, which was only the default, finds no fit.
    """

    recorded = ("select", "lam", "edf", "h", "notes", "fallback")
    select: str
    lam: Mapping[str, float]
    edf: Mapping[str, float]
    h: Mapping[str, float]
    notes: tuple[str, ...] = ()
    fallback: str | None = None

    def is_free(self, label: str) -> bool:
        """Say whether the data are to choose that λ."""
        return label not in self.lam and label not in self.edf

    def with_note(self, note: str) -> "Request":
        """Return the request with one more note."""
        return replace(self, notes=(*self.notes, note))

    def free(self, design: Design) -> Ints:
        """Return the places of the design's penalties whose λ the data are to choose."""
        return np.flatnonzero([self.is_free(part.label) for part in design.penalised])

    def to_fixed(self, design: Design) -> Sparse | None:
        """Return what `Likelihood` takes: the map to the fixed effects that are not integrated out.

        REML integrates only the mean's. The others' would reward a part for running to its limit.
        """
        return design.to_fixed if self.select == "ml" else design.to_parts

    def criterion(self, design: Design) -> SmoothnessCriterion:
        """Return what judges a solution with its covariance held."""
        return CRITERIA.get(self.select) or HeldLikelihood(self.to_fixed(design))

    def with_held(self, model: Model, design: Design, log_weights: Floats) -> Floats:
        """Return the log weights, with each λ that is fixed put in."""
        log_weights = log_weights.copy()
        for place, part in enumerate(design.penalised):
            if part.label in self.lam:
                log_weights[place] = np.log(self.lam[part.label]) + np.log(unit_weight(model, part))
        return log_weights


def unit_weight(model: Model, part: Penalised) -> float:
    """Return the penalty's weight when λ is 1."""
    return model.tally.clusters * part.basis.units[part.place]
