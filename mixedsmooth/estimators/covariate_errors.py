"""From the user's `measurement_error` to the covariates that it names and their errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.mismeasured import ByMeasurement, ByOccasion, Noise
from mixedsmooth.data.groups import Groups
from mixedsmooth.estimators.estimator import Estimator
from mixedsmooth.exceptions import InputError, suggest
from mixedsmooth.model.model import Model
from mixedsmooth.model.specification import Specification
from mixedsmooth.options import require_number

_FORMS = (
    "measurement_error must be a dict of variances, such as {'w': 0.25}, or a square frame of "
    "covariances labelled by covariate, or by covariate and occasion."
)


def with_measurement_error(specification: Specification, given: Any) -> Specification:
    """Check the user's `measurement_error`, and add it to the specification."""
    covariance = as_covariance(given)
    refusal = InputError(
        "measurement_error is for a Gaussian response and a parametric covariance."
    )
    specification.family.require_linear(refusal)
    if isinstance(specification.covariance, Estimator):
        raise refusal
    columns = occasion_column(covariance)
    return replace(specification, measurement_error=covariance, other_columns=columns)


def as_covariance(given: Any) -> pd.DataFrame:
    """Return the errors' covariance as a frame, checked and labelled alike on both sides."""
    if isinstance(given, Mapping | pd.Series) and len(given):
        for name, variance in given.items():
            option = f"The measurement_error of {name!r}"
            require_number(option, variance, lambda v: 0 <= v < math.inf, "a variance")
        names = list(given.keys())
        return pd.DataFrame(np.diag([float(given[name]) for name in names]), names, names)
    if not isinstance(given, pd.DataFrame) or given.empty or given.index.nlevels > 2:
        raise InputError(_FORMS)
    has_same_labels = sorted(map(str, given.index)) == sorted(map(str, given.columns))
    if given.index.has_duplicates or not has_same_labels:
        raise InputError(f"{_FORMS} Its rows and columns need the same labels, once each.")
    try:
        frame = given[given.index.tolist()].astype(float)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{_FORMS} {error}.") from error
    matrix = frame.to_numpy()
    units = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    scaled = matrix / np.outer(units, units)
    is_valid = np.isfinite(scaled).all() and np.allclose(scaled, scaled.T, rtol=0, atol=1e-8)
    if not is_valid or np.linalg.eigvalsh(scaled)[0] < -1e-8:
        raise InputError(
            "measurement_error is not a covariance: it must be finite, symmetric and positive "
            "semidefinite."
        )
    return frame


def occasion_column(covariance: pd.DataFrame) -> list[str]:
    """Return the column of occasions that it needs besides the model's, if there is one."""
    if covariance.index.nlevels == 1:
        return []
    if not isinstance(name := covariance.index.names[1], str):
        raise InputError(
            "Name the second level of measurement_error's index after the column of occasions, as "
            "in pd.MultiIndex.from_product([['w'], [1, 2, 3]], names=[None, 'visit'])."
        )
    return [name]


@dataclass(frozen=True)
class Mismeasured:
    """The covariates that are measured with error, and their errors.

    `shared` names the grouping within which a covariate was measured only once.
    """

    names: list[str]
    noises: list[Noise]
    shared: dict[str, str]


def mismeasured(model: Model, covariance: pd.DataFrame) -> Mismeasured:
    """Match the errors' covariance to the model's covariates and rows."""
    names = covariance.index.get_level_values(0).unique().tolist()
    for name in names:
        _require_plain(model, name)
    if covariance.index.nlevels == 2:
        return Mismeasured(names, [_by_occasion(model, covariance, names)], {})

    # A covariate that repeats through a group was measured once, and so was its error.
    groupings = sorted([model.clusters, *(term.levels for term in model.random)], key=len)
    rows, matrix = Groups.each_row(len(model.table)), covariance.to_numpy()
    units = [next((g for g in groupings if _repeats(model, n, g)), rows) for n in names]
    for j, k in zip(*np.nonzero(matrix), strict=True):
        if units[j] is not units[k]:
            raise InputError(
                f"{names[j]!r} and {names[k]!r} are not measured equally often, so one covariance "
                "cannot link their errors. Give it by covariate and occasion."
            )
    noises: list[Noise] = []
    for grouping in dict.fromkeys(units):
        is_member = np.array([other is grouping for other in units])
        noises.append(ByMeasurement(grouping, matrix * np.outer(is_member, is_member)))
    shared = {n: g.name or "cluster" for n, g in zip(names, units, strict=True) if g is not rows}
    return Mismeasured(names, noises, shared)


def _require_plain(model: Model, name: str) -> None:
    fixed, terms = model.fixed, model.fixed.terms.each[""]
    if name not in terms.names or name not in terms.columns:
        raise InputError(
            f"measurement_error names {name!r}, which is not a numeric column with a slope of its "
            f"own. {suggest(name, set(terms.names) & set(terms.columns))}"
        )
    others = [term for term in terms.reading(name) if term != name]
    others += [curve.label for curve in fixed.curves if name in curve.smooth.columns]
    if name in [*model.slope_columns, *model.error_columns, *model.offset_columns]:
        others.append("a random term, an offset or the variance")
    if others:
        raise InputError(
            f"The correction is for a covariate with one plain slope, but {name!r} is also in "
            f"{others[0]}. Leave it out there."
        )
    if not fixed.is_kept[terms.names.index(name)]:
        raise InputError(f"{name!r} is a combination of the other terms, so it has no slope.")


def _by_occasion(model: Model, covariance: pd.DataFrame, names: list[str]) -> ByOccasion:
    (column,), clusters = occasion_column(covariance), model.clusters
    occasions = Groups.of(model.table, [column])
    if (visits := clusters.split_by(occasions)).sizes.max() > 1:
        row = visits.first_rows[np.argmax(visits.sizes)]
        raise InputError(
            f"{clusters.describe(row)} has {occasions.describe(row)} more than once, so "
            "measurement_error cannot tell those rows' errors apart. Check the occasions."
        )
    wanted = pd.MultiIndex.from_product([names, occasions.labels])
    places = covariance.index.get_indexer(wanted)
    for name, occasion in wanted[places < 0][:1]:
        raise InputError(f"measurement_error has no row for {name!r} at {column} = {occasion}.")
    tensor: Floats = covariance.to_numpy()[np.ix_(places, places)]
    return ByOccasion(occasions.codes, tensor.reshape((len(names), len(occasions)) * 2))


def _repeats(model: Model, name: str, groups: Groups) -> bool:
    """Say whether the covariate is constant within groups, some of which have several rows."""
    values = model.table.numbers(name, "a covariate")
    first_rows = groups.first_rows[groups.codes]
    return groups.sizes.max() > 1 and np.array_equal(values, values[first_rows])
