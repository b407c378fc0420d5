"""The variances and a family's parameters, as functions of the working parameters near the fit.

Predictions need only their values and first derivatives, so that is what a file holds. It then
depends on no covariance's or family's own working scale.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Rows
from mixedsmooth.covariance.triangle import Multiple, Triangle
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.links import bounded_exp
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record, RecordedArguments
from mixedsmooth.saving.saved_model import no_rows

_STEP = 1e-5  # of a central difference in a working parameter
_MOST_OCCASIONS = 200


@dataclass(frozen=True)
class Tangent(RecordedArguments, kind="tangent"):
    """A function's `values` at some `parameters`, and its `derivatives` there."""

    recorded = ("parameters", "values", "derivatives")
    parameters: Floats
    values: Floats
    derivatives: Floats

    @classmethod
    def of(cls, function: Callable[[Floats], Any], parameters: Floats) -> "Tangent":
        """Return the tangent to a function, by central differences."""
        values = np.array(function(parameters), dtype=float)
        derivatives = np.zeros((len(values), len(parameters)))
        for place, move in enumerate(_STEP * np.eye(len(parameters))):
            change = np.subtract(function(parameters + move), function(parameters - move))
            derivatives[:, place] = change / (2 * _STEP)
        return cls(parameters, values, derivatives)

    def __call__(self, parameters: Floats) -> Floats:
        return self.values + self.derivatives @ (parameters - self.parameters)


def engine_record(fit: Estimate) -> Record:
    """Return what a `SavedEngine` needs."""
    engine, family = fit.engine, fit.model.family
    part_eta, modelled = np.zeros((len(family.parts), 1)), [*map(family.parameter_of, family.parts)]
    names = [name for name in engine.values_given(part_eta) if name not in modelled]

    def values_at(parameters: Floats) -> list[float]:
        values = engine.with_parameters(parameters).values_given(part_eta)
        return [values[name] for name in names]

    flags = ("is_linear", "is_exact", "is_conditional", "has_likelihood", "unit", "nodes")
    record = {name: getattr(engine, name) for name in flags}
    return record | {"names": names, "values": Tangent.of(values_at, engine.parameters)}


@dataclass(frozen=True)
class SavedEngine:
    """What results ask of a finished `Engine`. `values` gives the family's parameters' `names`."""

    model: Model
    parameters: Floats
    is_linear: bool
    is_exact: bool
    is_conditional: bool
    has_likelihood: bool
    unit: float
    nodes: int
    names: list[str]
    values: Tangent

    def with_parameters(self, parameters: Floats) -> "SavedEngine":
        """Return the engine at nearby parameters."""
        return replace(self, parameters=parameters)

    def values_given(self, part_eta: Floats) -> dict[str, Any]:
        """Return the family's parameters, given a line of `part_eta` for each of its parts."""
        family = self.model.family
        modelled = {  # a family takes the chance of a zero as its logit
            family.parameter_of(part): bounded_exp(eta) if part == "dispersion" else eta
            for part, eta in zip(family.parts, part_eta, strict=True)
        }
        return dict(zip(self.names, self.values(self.parameters).tolist(), strict=True)) | modelled


def covariance_record(fit: Estimate) -> Record:
    """Return what a `SavedCovariance` needs."""
    marginal = fit.marginal
    return {
        "parameters": fit.parameters,
        "components": marginal.components(fit.parameters),
        "remarks": marginal.errors.remarks(),
        "method": marginal.errors.method,
        "error_count": len(marginal.errors.box),
        "transforms": [term.transform for term in marginal.terms],
        "error_variance": _error_variance(fit),
    }


def _error_variance(fit: Estimate) -> Record:
    """Return a new row's error variance in the first form that gives it for the rows fitted."""
    model, errors, parameters = (
        fit.model,
        fit.marginal.errors,
        fit.parameters[fit.marginal.error_slice],
    )
    means = np.abs(model.outcome).mean() * (1 + np.arange(len(model.outcome)) % 3) + 1e-100
    rows = replace(model.rows, means=means)
    try:
        variances = errors.variance_at(parameters, rows)
    except InputError as refusal:
        return {"refusal": str(refusal)}

    def by_formula(parameters: Floats) -> Floats:
        named = errors.components(parameters)
        slopes = [named.get(f"log_variance({name})", 0.0) for name in rows.variance_names]
        log_scale = np.log(max(named.get("scale", 0.0), 1e-300))
        return np.nan_to_num([log_scale, named.get("nugget", 0), named.get("power", 0), *slopes])

    with np.errstate(all="ignore"):
        if np.allclose(_by_formula(by_formula(parameters), rows), variances, 1e-9, 0):
            return {"formula": Tangent.of(by_formula, parameters)}
    columns = model.covariance.variance_columns()
    if columns and len(occasions := Groups.of(model.table, columns)) <= _MOST_OCCASIONS:

        def by_occasion(parameters: Floats) -> Floats:
            return (errors.variance_at(parameters, rows) * rows.weights)[occasions.first_rows]

        if np.allclose(by_occasion(parameters)[occasions.codes], variances * rows.weights, 1e-9, 0):
            table = Tangent.of(by_occasion, parameters)
            return {"columns": columns, "occasions": occasions.labels, "table": table}
    return {"refusal": str(no_rows(f"A new observation's variance under {model.covariance!r}"))}


def _by_formula(values: Floats, rows: Rows) -> Floats:
    """Return the variance that a log scale, a nugget, a power and the slopes of its log give."""
    log_scale, nugget, power, *slopes = values
    variances = (np.exp(log_scale + rows.variance_terms @ slopes) + nugget) / rows.weights
    return variances * np.abs(np.asarray(rows.means)) ** (2 * power) if power else variances


class _SavedErrors:
    follows_mean = True  # or may do, so new rows always bring their means

    def __init__(self, record: Record) -> None:
        self._variance, self._remarks = record["error_variance"], record["remarks"]
        self.method = record["method"]

    def remarks(self) -> list[str]:
        return self._remarks

    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        if "refusal" in (form := self._variance):
            raise InputError(form["refusal"])
        if "formula" in form:
            return _by_formula(form["formula"](parameters), rows)
        labels: pd.Index = form["occasions"]
        codes = Groups(np.arange(len(labels)), form["columns"], labels).match(rows.table)
        for row in np.flatnonzero(codes < 0)[:1]:
            unseen = ", ".join(rows.table.describe(name, row) for name in form["columns"])
            raise no_rows(f"The errors' variance at {unseen}, where the fit had no row,")
        return form["table"](parameters)[codes] / rows.weights


@dataclass(frozen=True)
class _SavedTerm:
    """A random term, whose effects are `transform` times the `triangle`'s root times normals."""

    transform: Floats
    triangle: Triangle
    levels: Groups


class SavedCovariance:
    """What predictions and the summary ask of a `CovarianceModel`."""

    def __init__(self, model: Model, record: Record) -> None:
        self._components, self.errors = record["components"], _SavedErrors(record)
        self.error_slice = slice(record["error_count"])
        self.terms = [
            _SavedTerm(
                transform, (Multiple if term.curve else Triangle)(len(transform)), term.levels
            )
            for term, transform in zip(model.random, record["transforms"], strict=True)
        ]

    def components(self, parameters: Floats) -> dict[str, float]:
        """Return the variance components at the fit."""
        return self._components

    def each_term(self, parameters: Floats) -> Iterator[tuple[_SavedTerm, Floats]]:
        """Pair each random term with its part of the working parameters."""
        start = self.error_slice.stop
        for term in self.terms:
            count = len(term.triangle.entries(np.eye(len(term.transform))))
            yield term, parameters[start : start + count]
            start += count
