"""The criterion that chose a smoothing parameter, at other values of it."""

import pandas as pd

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.penalised import PenalisedEstimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.results import lookup


def tuned_labels(fit: Estimate, term: str | None) -> list[str]:
    """Return the labels of `smoothing` that `term` names and that have a criterion."""
    labels = [*fit.searches]
    if isinstance(fit, PenalisedEstimate) and not fit.engine.is_exact and not fit.failure:
        labels += [part.label for part in fit.design.penalised]
    if term in labels:
        return [str(term)]
    curves = lookup.find_curves(fit, term)
    named = [name for c in curves for name in c.penalty_labels or [c.label] if name in labels]
    if not named:
        raise InputError(
            f"No criterion chose the smoothness of {curves[0].label}. There is one for sur(), "
            "local() and piecewise() without h; and for s() and te() in a fit that converged, "
            "left some residual and has no measurement_error."
        )
    # A kernel's curves share one search.
    return list({id(fit.searches.get(name, name)): name for name in named[::-1]}.values())[::-1]


def criterion_path(fit: Estimate, label: str) -> pd.Series:
    """Return one smoothing parameter's criterion, named for the selector and indexed by h or λ."""
    if search := fit.searches.get(label):
        return pd.Series(search.values, name=search.select).rename_axis("h")
    assert isinstance(fit, PenalisedEstimate)
    select = fit.request.select
    name = select if select in ("gcv", "cv", "ml") else "reml"
    return pd.Series(fit.criterion_by_lambda(label), name=name).rename_axis("lam")
