"""A fit that is saved without its rows: what is left once they have all been summed over."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.parameter_error import ParameterError
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.inference.adjusted_means import column_totals
from mixedsmooth.inference.choice import reference_of_higher_degree
from mixedsmooth.inference.reference import Reference
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.specification import Specification
from mixedsmooth.quiet import collecting, warn
from mixedsmooth.records import Record
from mixedsmooth.saving.coordinates import Coordinates
from mixedsmooth.saving.saved_errors import SavedMap, errors_record, saved_reference
from mixedsmooth.saving.saved_model import SavedDesign, SavedModel, model_record, no_rows
from mixedsmooth.saving.saved_variances import (
    SavedCovariance,
    SavedEngine,
    covariance_record,
    engine_record,
)

T = TypeVar("T")


def record_without_rows(fit: Estimate, reference: Reference, df: str, answers: Record) -> Record:
    """Return what a `SavedEstimate` needs. `answers` has an `answer` for each question it keeps."""
    model, coordinates, curves = fit.model, Coordinates(fit), fit.design.fixed.curves
    totals, counts = fit.map.sum(column_totals, model)
    means = dict(zip(model.table.names, totals / np.maximum(counts, 1), strict=True))
    of_model = model_record(fit.design, model, coordinates.bases)
    return {
        "model": of_model,
        "column_means": np.array([means[name] for name in of_model["ranges"]]),
        "engine": engine_record(fit),
        "covariance": covariance_record(fit),
        "parameter_root": fit.parameter_error.root,
        "request": fit.request,
        "log_weights": fit.log_weights,
        "failure": fit.failure,
        "params": fit.named(),
        "edf_terms": fit.edf_terms,
        "smoothing": fit.smoothing,
        "chosen": [curve.label for curve in curves if fit.was_chosen(curve.label)],
        "kernels": [curve.label for curve in curves if fit.is_kernel(curve)],
        "method": fit.describe(),
        "heading": fit.heading(),
        "lack_of_fit": fit.lack_of_fit(),
        "why_no_likelihood": fit.why_no_likelihood,
        "has_diverged": fit.has_diverged,
        "error_kinds": fit.error_kinds,
        "refusals": {**model.family.refusals, **fit.engine.refusals, **fit.refusals},
        "answers": answers,
        "solution": _solution(fit, reference, coordinates),
        "higher": _of_higher_degree(fit, reference.uncertainty.kind, df, coordinates),
    }


def _solution(fit: Estimate, reference: Reference, coordinates: Coordinates) -> Record:
    errors = errors_record(fit, reference, coordinates)
    return {"coefficients": coordinates.coefficients(fit), "errors": errors}


def _of_higher_degree(
    fit: Estimate, kind: str, df: str, coordinates: Coordinates
) -> Record | str | None:
    """Return the solution that gives a kernel's bands, or the reason that there is none."""
    higher = None if kind == "bootstrap" else reference_of_higher_degree(fit, kind, df)
    if higher is None or isinstance(higher, str):
        return higher
    return _solution(*higher, coordinates)


def answer(compute: Callable[[], Any]) -> Record:
    """Return what something that needs the rows gives: a value and warnings, or a refusal."""
    with collecting() as messages:
        try:
            return {"value": compute(), "warnings": messages}
        except InputError as refusal:
            return {"refusal": str(refusal)}


@dataclass(frozen=True)
class SavedEstimate(Estimate):
    """The estimate of a `record_without_rows`, at one `solution` of it. It has no working model."""

    name = "without rows"
    saved_model: SavedModel
    saved: Record
    solution: Record

    @classmethod
    def of(cls, specification: Specification, record: Record) -> "SavedEstimate":
        """Return the estimate that the record describes."""
        model = SavedModel(specification, record["model"])
        common = record["request"], SavedDesign(model.fixed, record["model"]), record["log_weights"]
        return cls(None, *common, record["failure"], None, model, record, record["solution"])  # type: ignore[arg-type]

    @property
    def model(self) -> SavedModel:
        return self.saved_model

    @cached_property
    def engine(self) -> Any:
        record = self.saved["engine"]
        return SavedEngine(self.model, record["values"].parameters, **record)

    @cached_property
    def marginal(self) -> Any:
        return SavedCovariance(self.model, self.saved["covariance"])

    @property
    def parameters(self) -> Floats:
        return self.saved["covariance"]["parameters"]

    @cached_property
    def map(self) -> Any:
        return SavedMap(self, self.solution["errors"], self.saved["column_means"])

    @cached_property
    def coefficients(self) -> Floats:
        return self.solution["coefficients"]

    @cached_property
    def saved_reference(self) -> Reference:
        return saved_reference(self, self.solution["errors"])

    @cached_property
    def parameter_error(self) -> ParameterError:
        return ParameterError(self.saved["parameter_root"])

    def named(self) -> tuple[list[str], Floats]:
        names, values = self.saved["params"]
        return [*names], values.copy()

    def predictors(self, conditional: bool) -> Floats:
        raise no_rows("A prediction with no data")

    @property
    def error_kinds(self) -> tuple[str, ...]:
        return self.saved["error_kinds"]

    @property
    def why_no_likelihood(self) -> str | None:
        return self.saved["why_no_likelihood"]

    @property
    def has_diverged(self) -> bool:
        return self.saved["has_diverged"]

    @property
    def edf_terms(self) -> dict[str, float]:
        return self.saved["edf_terms"]

    @property
    def smoothing(self) -> dict[str, float]:
        return self.saved["smoothing"]

    def was_chosen(self, label: str) -> bool:
        return label in self.saved["chosen"]

    def is_kernel(self, curve: Curve) -> bool:
        return curve.label in self.saved["kernels"]

    def of_higher_degree(self) -> Estimate | str | None:
        higher = self.saved["higher"]
        return replace(self, solution=higher) if isinstance(higher, dict) else higher

    def recalled(self, question: str, compute: Callable[[], T]) -> T:
        if (kept := self.saved["answers"].get(question)) is None:
            raise no_rows(question)
        if "refusal" in kept:
            raise InputError(kept["refusal"])
        for message in kept["warnings"]:
            warn(message, stacklevel=5)
        return kept["value"]

    def why_not(self, feature: str) -> str | None:
        return self.saved["refusals"].get(feature)

    def describe(self) -> str:
        return self.saved["method"]

    def heading(self) -> dict[str, str]:
        return dict(self.saved["heading"])

    def lack_of_fit(self) -> tuple[float, int] | None:
        return self.saved["lack_of_fit"]

    def warnings(self, checks_variance: bool = True) -> Iterator[MixedSmoothWarning]:
        return iter(())  # the result keeps those that the fit gave
