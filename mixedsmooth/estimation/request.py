"""How each curve's smoothness is to be set."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.covariance.base import Covariance
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.estimation.deletion import why_not_left_out
from mixedsmooth.estimation.penalised_map import PenalisedMap
from mixedsmooth.estimation.pilot import Problem
from mixedsmooth.estimation.system import Equations, Solution, System
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, suggest
from mixedsmooth.formula.smooth_terms import Spline, require_smoothing

SELECTORS = ("reml", "ml", "gcv", "cv")


@dataclass(frozen=True)
class Request:
    """By `select`, except for the curves whose `lam` or `edf` is fixed."""

    select: str
    lam: Mapping[str, float]
    edf: Mapping[str, float]

    def is_free(self, label: str) -> bool:
        return label not in self.lam and label not in self.edf


def make_request(
    problem: Problem, covariance: Covariance, select: str | None, smoothing: Any
) -> tuple[Request, list[MixedSmoothWarning]]:
    splines = {c.label: c.term for c in problem.model.fixed.curves if isinstance(c.term, Spline)}
    held = _held(smoothing, list(splines))
    notes = [
        f"smoothing= takes the place of the lam that the formula gives {label}."
        for label, value in held.items()
        if splines[label].lam not in (None, value)
    ]
    lam = {label: term.lam for label, term in splines.items() if term.lam is not None} | held
    edf = {k: term.edf for k, term in splines.items() if term.edf is not None and k not in lam}
    any_free = len(lam) + len(edf) < len(splines)
    if select in ("gcv", "cv") and not splines:
        notes.append(f"select={select!r} has nothing to choose: the model has no s() term.")

    model = problem.model
    # REML takes correlated errors for signal unless the model describes them. CV does not.
    ignores_clusters = isinstance(covariance, Independence) and not model.random
    wants_cv = ignores_clusters and model.clusters.labels is not None and len(model.clusters) > 1
    chosen = select or ("cv" if wants_cv and any_free else "reml")
    if chosen == "cv" and any_free and (obstacle := _obstacle_to_cv(problem)):
        if select:
            raise InputError(f"select='cv' is impossible, because {obstacle}. Use 'reml' or 'gcv'.")
        chosen = "reml"
        notes.append(f"Smoothness was chosen by REML and not by CV, because {obstacle}.")
    return Request(chosen, lam, edf), [MixedSmoothWarning(note) for note in notes]


def _held(smoothing: Any, labels: list[str]) -> dict[str, float]:
    if smoothing is None:
        return {}
    if not isinstance(smoothing, Mapping | pd.Series):
        raise InputError(
            "smoothing must be an earlier fit's smoothing, or a dict such as {'s(t)': 0.1}, "
            f"not {smoothing!r}."
        )
    for label, value in smoothing.items():
        if label not in labels:
            raise InputError(
                f"smoothing names {label!r}, which is not a penalised curve of this model. "
                f"{suggest(label, labels)}"
            )
        require_smoothing(f"smoothing for {label}", value)
    return {label: float(value) for label, value in smoothing.items()}


def _obstacle_to_cv(problem: Problem) -> str | None:
    """A penalised column can always do without a cluster, so only the fixed ones are tried."""
    system = System(problem.model.fixed.matrix, [], problem.layout, problem.response)
    equations = Equations(system, problem.layout.marginal.box.start)
    return why_not_left_out(PenalisedMap(Solution(equations, np.empty(0))))
