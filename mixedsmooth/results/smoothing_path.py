"""The degrees of freedom and the criteria of a fit, as one λ or h varies and the rest is held."""

from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.progress_bar import counted
from mixedsmooth.results import lookup
from mixedsmooth.smoothers.term import require_smoothing
from mixedsmooth.smoothers.windowed import require_bandwidth
from mixedsmooth.solver import validation
from mixedsmooth.solver.deletion import why_not_left_out


def smoothing_path(fit: Estimate, term: str | None, values: Any) -> pd.DataFrame:
    """Return the frame of `Result.smoothing_path`."""
    fit.require("smoothing_path")
    fit.require("response", "smoothing_path")
    label = _label(fit, term)
    is_lambda = label in [part.label for part in fit.design.penalised]
    points = fit.smoothness_around(label) if values is None else _checked(values, is_lambda)
    rows = []
    for value in counted(points.tolist(), len(points), "Along the path"):
        try:
            linear, reml = fit.at_smoothness(label, value)
        except np.linalg.LinAlgError as error:
            if values is not None:
                raise InputError(f"{label} has no solution at {value:g}: {error}.") from error
            continue
        rows.append({"value": value, "edf": linear.edf})
        if not fit.why_not("prediction error"):
            cv = np.nan if why_not_left_out(linear) else validation.cv(linear)
            rows[-1] |= {"gcv": validation.gcv(linear), "cv": cv}
        rows[-1] |= {} if reml is None else {"reml": reml}
    return pd.DataFrame(rows).set_index("value").rename_axis("lam" if is_lambda else "h")


def _label(fit: Estimate, term: str | None) -> str:
    """Return the one label of `smoothing` that `term` names. A kernel's curves share theirs."""
    if not isinstance(term, str | None):
        raise InputError("term must be a label, such as 's(t)'. Give the numbers as values=.")
    if term in fit.smoothing:
        return str(term)
    curves = lookup.find_curves(fit, term)
    labels = [
        name for c in curves for name in c.penalty_labels or [c.label] if name in fit.smoothing
    ]
    if not labels:
        raise InputError(f"{curves[0].label} has no lambda or bandwidth to vary. Use s().")
    shared = {curve.label for curve in curves if fit.kernel_curve(curve)}
    if len(labels) > 1 and not shared.issuperset(labels):
        raise InputError(f"Name one of {enumerate_few(labels)}.")
    return labels[0]


def _checked(values: Any, is_lambda: bool) -> Floats:
    if np.ndim(values) > 1 or not np.size(values):
        raise InputError("values must be one number or a list of them.")
    listed = np.atleast_1d(np.asarray(values, dtype=object))
    for value in listed:
        (require_smoothing if is_lambda else require_bandwidth)("each of values", value)
    return listed.astype(float)
