"""Numbers that a file holds twice, so that a fit which would load wrongly is refused instead.

A user's criterion or extension may have changed since the fit was saved, and so may a function that
its formula calls.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.points import Fitted
from mixedsmooth.inference.prediction import Prediction
from mixedsmooth.inference.scales import Scale
from mixedsmooth.records import Record
from mixedsmooth.saving.saved_model import column_ranges

# Of a coefficient's standard error, or of the size of anything else. Another machine's rounding is
# far below this.
_TOLERANCE = 2e-3


def checks_record(fit: Estimate, errors: Floats) -> Record | None:
    """Return some of a fit's numbers, each with its tolerance. `errors` are those of the params."""
    if fit.failure or fit.engine.is_exact:  # then the numbers may be only rounding error
        return None
    ranges = column_ranges(fit.model)
    ends = pd.DataFrame(
        {name: c.dropna().array[[0, -1]] for name, c in ranges.items() if c.count()}, range(2)
    )
    numbers = _numbers(fit, ends)
    spread = np.ptp(fit.model.outcome) if fit.engine.is_linear else fit.engine.unit
    tolerances = {name: _TOLERANCE * (np.abs(values) + spread) for name, values in numbers.items()}
    tolerances["params"] = _TOLERANCE * np.nan_to_num(errors, nan=np.inf) + 1e-6 * np.abs(
        numbers["params"]
    )
    tolerances["edf"] = 10 * _TOLERANCE * numbers["edf"]
    components = np.nan_to_num(np.abs(numbers["variance components"]))
    tolerances["variance components"] = _TOLERANCE * components + 1e-9 * components.max(initial=0)
    return {"rows": ends, "numbers": numbers, "tolerances": tolerances}


def _numbers(fit: Estimate, ends: pd.DataFrame) -> dict[str, Floats]:
    """Return the numbers to check. `ends` has two made-up rows, at the columns' extremes."""
    numbers = {
        "params": fit.named()[1],
        "variance components": np.array([*fit.marginal.components(fit.parameters).values()], float),
        "edf": np.array([sum(fit.edf_terms.values())]),
    }
    for curve in fit.design.fixed.curves:
        t = np.array([curve.distinct.min(axis=0), curve.distinct.max(axis=0)])
        numbers[f"curve {curve.label}"] = Fitted(fit, curve, 0, centered=True).at(t).values
    scale = Scale(fit, "response")
    with suppress(InputError), np.errstate(all="ignore"):  # those rows may be no possible ones
        table = fit.predictor.table(ends, places=scale.places)
        if len(table):
            eta = Prediction(fit, table, False, scale.places).predictors()
            numbers["linear predictor"] = eta.ravel()
            numbers["mean"] = scale.values(eta, np.zeros_like)
    return numbers


def first_change(fit: Estimate, record: Record | None) -> str | None:
    """Name the first of a `checks_record`'s numbers that the fit does not give, if there is one."""
    numbers = _numbers(fit, record["rows"]) if record else {}
    for name, saved in record["numbers"].items() if record else ():
        now, is_finite = numbers.get(name, np.empty(0)), np.isfinite(saved)
        if now.shape != saved.shape:
            return name
        tolerances = np.asarray(record and record["tolerances"][name])
        if not np.all(np.abs(now[is_finite] - saved[is_finite]) <= tolerances[is_finite]):
            return name
    return None
