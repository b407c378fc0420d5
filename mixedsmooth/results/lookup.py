"""From the user's name for a curve, and points along it, to the fit's own."""

from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.data.table import Table
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.exceptions import InputError, enumerate_few, suggest
from mixedsmooth.formula.curves import Curve

_DEFAULT_POINTS = 200


def find_curves(fit: Estimate, term: str | None) -> list[Curve]:
    """Every curve, or those that `term` names: one, or one for each level of a factor `by`."""
    curves = fit.design.fixed.curves
    if not curves:
        raise InputError("The model has no smooth term. Add one, such as s(t), to the formula.")
    if term is None:
        return list(curves)
    for spelling in (str, lambda label: str(label).replace(" ", "")):
        named = [c for c in curves if spelling(term) in (spelling(c.label), spelling(c.term.label))]
        if named:
            return named
    raise InputError(f"The model has no curve {term!r}. {suggest(term, [c.label for c in curves])}")


def find_curve(fit: Estimate, term: str | None) -> Curve:
    curves = find_curves(fit, term)
    if len(curves) > 1:
        raise InputError(f"Name one of the curves: {enumerate_few([c.label for c in curves])}.")
    return curves[0]


def labels(curve: Curve, t: Floats) -> pd.Index:
    """Values of t as the user gave them: dates for dates."""
    variable = curve.smooth.variable
    return (variable.clock.display(t) if variable.clock else pd.Index(t)).rename(variable.name)


def points(curve: Curve, at: Any) -> tuple[Floats, pd.Index]:
    """`at` as numbers, and as an index."""
    if at is None:
        t = np.linspace(curve.distinct[0], curve.distinct[-1], _DEFAULT_POINTS)
        return t, labels(curve, t)
    if np.ndim(at) > 1:
        raise InputError(
            f"at must be one value or a list of values of {curve.smooth.variable.name}."
        )
    given = pd.DataFrame({"at": pd.Index(at if np.ndim(at) else [at])})
    table = Table(given, ["at"], clocks={"at": curve.smooth.variable.clock})
    if len(table.dropped) or not len(table):
        raise InputError("at must have at least one value, and none missing.")
    t = table.numbers("at", "points on the curve")
    if table["at"].dtype.kind in "mM":
        return t, pd.Index(table["at"], name=curve.smooth.variable.name)
    return t, labels(curve, t)
