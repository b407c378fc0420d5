"""The curves that a user names, and the points along them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.data.frames import as_frame, column_of
from mixedsmooth.data.table import Memory, Table
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, enumerate_few, suggest
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.variable import Variable

_GRID_SIDES = {1: 200, 2: 30}  # by the number of variables


def curves_named(fit: Estimate, term: str) -> list[Curve]:
    """Return the curves that `term` names: one, one for each level of a factor `by`, or none."""
    curves = fit.design.fixed.curves
    for spelling in (str, lambda label: str(label).replace(" ", "")):
        wanted = spelling(term)
        if named := [c for c in curves if wanted in map(spelling, (c.label, c.smooth.label))]:
            return named
    return []


def find_curves(fit: Estimate, term: str | None) -> list[Curve]:
    """Return the curves that `term` names, or all of them for None. Refuse if there are none."""
    curves = fit.design.fixed.curves
    if not curves:
        raise InputError("The model has no smooth term. Add one, such as s(t), to the formula.")
    if named := list(curves) if term is None else curves_named(fit, term):
        return named
    raise InputError(f"The model has no curve {term!r}. {suggest(term, [c.label for c in curves])}")


def find_curve(fit: Estimate, term: str | None) -> Curve:
    """Return the one curve that `term` names, or for None the model's only curve."""
    return _only(find_curves(fit, term))


def find_mean_curve(fit: Estimate, term: str | None) -> Curve:
    """Do as `find_curve` does, for a member that holds all the linear predictors but the mean's."""
    curves = find_curves(fit, term)
    if of_mean := [curve for curve in curves if not curve.smooth.place]:
        return _only(of_mean)
    raise InputError(
        f"The matrices are those of the mean, and {curves[0].label} is not one of its curves. "
        "curve() evaluates it."
    )


def find_groups(fit: Estimate, names: Sequence[Any]) -> list[Curve]:
    """Return curves by their labels, or by their levels alone where that leaves no doubt.

    A level alone is of the same term as a curve that is named in full, or else of the mean.
    """
    curves = fit.design.fixed.curves
    candidates = [
        [c for c in curves if c.label == f"{c.smooth.label}[{name}]"] or find_curves(fit, name)
        for name in names
    ]
    settled = [curves[0].smooth for curves in candidates if len(curves) == 1]

    def is_meant(curve: Curve) -> bool:
        return curve.smooth in settled if settled else not curve.smooth.place

    return [_only([*filter(is_meant, curves)] or curves) for curves in candidates]


def _only(curves: list[Curve]) -> Curve:
    if len(curves) > 1:
        raise InputError(f"Name one of the curves: {enumerate_few([c.label for c in curves])}.")
    return curves[0]


def require_level(fit: Estimate, curves: Sequence[Curve], centered: bool) -> None:
    """Refuse an uncentred curve, or difference of two, whose level the criterion ignores."""
    fixed, smooth = fit.design.fixed, curves[0].smooth
    if centered or fixed.within is None or (smooth.by and not smooth.levels and len(curves) == 1):
        return
    if len(curves) == 1 or not fixed.is_kept[fixed.main_effect(curves[0])].all():
        raise InputError(
            f"Comparisons within {fixed.within.name!r} determine {smooth.label} only up to a "
            "constant. Use centered=True."
        )


def positions(rows: Any, count: int) -> Ints:
    """Return the positions that `rows` names among so many, as `iloc` would read it."""
    try:
        places = np.arange(count)[rows if isinstance(rows, slice) else np.atleast_1d(rows)]
    except (IndexError, ValueError):
        places = np.empty((0, 0), dtype=int)
    if places.ndim != 1:
        raise InputError(
            f"rows must be positions among the {count:,} fitted rows: whole numbers from 0 to "
            f"{count - 1:,}. For a label, use fittedvalues.index.get_loc()."
        )
    return places


def labels(variable: Variable, t: Floats) -> pd.Index:
    """Return values of t as an index in the user's units: dates for dates."""
    return (variable.clock.display(t) if variable.clock else pd.Index(t)).rename(variable.name)


def values_of(variable: Variable, at: Any) -> tuple[Floats, pd.Index]:
    """Return the values `at` of one variable as numbers, and as an index."""
    if np.ndim(at) > 1 or isinstance(at, Mapping):
        raise InputError(f"at must be one value or a list of values of {variable.name}.")
    given = pd.DataFrame({"at": pd.Index(at if np.ndim(at) else [at])})
    table = Table(given, ["at"], memory=Memory({"at": variable.clock}))
    if len(table.dropped) or not len(table):
        raise InputError("at must have at least one value, and none missing.")
    t = table.numbers("at", "points on the curve")
    if table["at"].dtype.kind in "mM":
        return t, pd.Index(table["at"], name=variable.name)
    return t, labels(variable, t)


def points(curves: Sequence[Curve], at: Any) -> tuple[Floats, pd.Index]:
    """Return `at` as numbers and as an index. By default it is a grid over the shared data."""
    first, variables = curves[0], curves[0].variables
    if at is None:
        low = np.max([curve.distinct.min(axis=0) for curve in curves], axis=0)
        high = np.min([curve.distinct.max(axis=0) for curve in curves], axis=0)
        high = low + first.term.period if first.term.period else high
        if np.any(high <= low):
            both = f"{first.label} and {curves[-1].label}"
            raise InputError(f"The data of {both} do not overlap. Give at.")
        count = _GRID_SIDES.get(len(variables), 10)
        axes = np.linspace(low, high, count).reshape(count, -1).T
        columns = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
        pairs = [(t, labels(variable, t)) for variable, t in zip(variables, columns, strict=True)]
    else:
        pairs = [*map(values_of, variables, _coordinates(first, at) if variables[1:] else [at])]
    t, index = zip(*pairs, strict=True)
    return (np.column_stack(t), pd.MultiIndex.from_arrays(index)) if variables[1:] else pairs[0]


def _coordinates(curve: Curve, at: Any) -> list[Any]:
    """Split points on a surface into the values of each variable."""
    names = [variable.name for variable in curve.variables]
    if isinstance(at, Mapping | pd.DataFrame):
        frame = as_frame(at)
        return [column_of(frame, name) for name in names]
    pairs = np.atleast_2d(np.asarray(list(at) if np.iterable(at) else at, dtype=object))
    if pairs.shape[1:] != (2,):
        raise InputError(
            f"For {curve.label}, at must be a list of pairs, or a frame with the columns "
            f"{names[0]!r} and {names[1]!r}."
        )
    return pairs.T.tolist()
