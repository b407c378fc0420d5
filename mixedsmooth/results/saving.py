"""Writing a result to a file. `loading` opens it, and the package `saving` has the format."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixedsmooth.criteria.protocol import Criterion
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, cause_of
from mixedsmooth.files.writing import require_writable, whole_file
from mixedsmooth.inference.curve_tests import against_null, question_about
from mixedsmooth.inference.smoothing_error import SMOOTHING_ERROR, smoothing_error_root
from mixedsmooth.inference.term_hypotheses import OF_TYPE_2, covariance_by_model
from mixedsmooth.inference.variance_intervals import question_about_variances, variance_intervals
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.options import require_flag
from mixedsmooth.quiet import ignoring, keeping_filters, warn
from mixedsmooth.records import Record
from mixedsmooth.results import lookup
from mixedsmooth.results.curve_tables import CurveOptions, CurveTables
from mixedsmooth.saving.anonymity import about_named_levels, anonymous
from mixedsmooth.saving.archive import packed
from mixedsmooth.saving.call import call_record, specification_of
from mixedsmooth.saving.checks import checks_record, first_change
from mixedsmooth.saving.values import contents_of, members_of
from mixedsmooth.saving.with_rows import estimate_with_rows, record_with_rows
from mixedsmooth.saving.without_rows import SavedEstimate, answer, record_without_rows

_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.975, 0.99, 0.999)  # of the variances' intervals
_SLIGHT = 0.05  # of a standard error
_TRIED = np.sin(np.linspace(0.05, 1.52, 30)) ** 2  # shares of a range, closer at its ends
CRITERIA = ("gcv", "cv", "llf")


def save(result: Any, path: str | os.PathLike[str], rows: bool) -> None:
    """Write a `Result` to a file, once it is known that the file will open."""
    require_flag("rows", rows)
    require_writable(path)
    data = file_bytes(result, rows)
    with whole_file(path) as file:
        file.write(data)


def file_bytes(result: Any, rows: bool) -> bytes:
    """Return the whole file for a `Result`."""
    if rows:
        result._fit.model.backend.require_rows("save with rows=True", "Give rows=False")
    with one_thread(), keeping_filters():
        members = members_of(result._contents(rows))
        fit = _tried(result, contents_of(members), rows)
        if not rows and (error := _table_error(result, fit)) > _SLIGHT:
            message = (
                "Without its rows a kernel is kept as a table, between whose points this one's "
                f"estimates or limits are off by up to {error:.2f} standard errors. Save it with "
                "its rows to keep them exact."
            )
            warn(message, stacklevel=4)
    return packed(members)


def _tried(result: Any, contents: Record, rows: bool) -> Estimate:
    """Return the estimate that a file would load as, or refuse to write one that would not."""
    needs_criterion = rows and contents["call"]["criterion"]
    criterion = result._fit.model.specification.family.criterion if needs_criterion else None
    try:
        fit = estimate_of(contents, criterion)
        if not (change := first_change(fit, contents["checks"])):
            return fit
        cause = f"its {change} would change when it was loaded"
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"it would not load ({cause_of(error)})"
    raise InputError(
        f"This fit cannot be saved with rows={rows}, because {cause}. An extension may keep more "
        f"than its record holds. Try rows={not rows}."
    )


def _table_error(result: Any, saved: Estimate) -> float:
    """Return the largest error of some points on a saved kernel's curves, in standard errors."""
    if result._replicates or result._fit.saved_reference or not result.converged:
        return 0.0
    tables, largest = CurveTables(saved, saved.saved_reference, result._df, None), 0.0
    options = CurveOptions(0.95, "pointwise", True, False, False, True)
    for curve, copy in zip(result._fit.design.fixed.curves, saved.design.fixed.curves, strict=True):
        if saved.is_kernel(copy):
            low, high = copy.distinct
            at = lookup.labels(copy.variables[0], low + (high - low) * _TRIED)
            with ignoring(MixedSmoothWarning):
                exact = result._tables.table([curve], at, options)
                errors = (tables.table([copy], at, options) - exact).abs().div(exact["se"], axis=0)
            largest = max(largest, errors.max(axis=None))
    return largest


def contents_of_result(result: Any, rows: bool) -> Record:
    """Return all that a file holds of a `Result`."""
    fit, replicates = result._fit, result._replicates
    contents = {
        "call": call_record(fit.model, rows),
        "se": result._se,
        "df": result._df,
        "backend": result.backend,
        "notes": result._notes,
        "bootstrap": replicates and replicates._record(),
        "checks": checks_record(fit, np.sqrt(np.abs(result._covariance(None).diagonal()))),
    }
    if rows:
        return contents | {"with_rows": record_with_rows(fit)}
    answers = {question: answer(compute) for question, compute in _questions(result).items()}
    record = record_without_rows(fit, result._reference, result._df, answers)
    record["doubts"] = result._doubts
    for name in ("answers", "failure", "doubts", "higher"):
        record[name] = anonymous(fit.model, record[name])
    record["request"] = replace(fit.request, notes=())
    if message := about_named_levels(fit.model):
        warn(message, stacklevel=6)
    return contents | {"notes": anonymous(fit.model, result._notes), "without_rows": record}


def _questions(result: Any) -> dict[str, Callable[[], Any]]:
    """Return what a fit's tables, summary and bands ask that only its rows can answer."""
    fit, curves = result._fit, result._fit.design.fixed.curves
    questions: dict[str, Callable[[], Any]] = {
        name: partial(getattr, result, name) for name in CRITERIA
    }
    for kind in {"model", "robust"} & {*fit.error_kinds}:
        questions[question_about_kind(kind)] = partial(result._covariance, kind)
    for level in () if fit.why_not("variance_table") else _LEVELS:
        questions[question_about_variances(level)] = partial(variance_intervals, fit, level)
    tests = [([curve], "zero") for curve in curves]
    for smooth in fit.model.smooths:
        together = [curve for curve in curves if curve.smooth is smooth]
        tests += [(together, "zero"), *([(together, "equal")] if smooth.meet is not None else [])]
    for tested, null in tests:
        questions[question_about(tested, null)] = partial(
            against_null, fit, tested, null, result._reference
        )
    questions[OF_TYPE_2] = partial(covariance_by_model, fit)
    questions[SMOOTHING_ERROR] = partial(smoothing_error_root, fit)
    return dict(sorted(questions.items()))


def question_about_kind(kind: str) -> str:
    """Return the words by which a fit saved without its rows keeps a covariance of the params."""
    return f"cov_params({kind!r})"


def estimate_of(contents: Record, criterion: Criterion | None) -> Estimate:
    """Return the estimate in a file's contents."""
    has_rows = "with_rows" in contents
    specification = specification_of(contents["call"], has_rows, criterion)
    if has_rows:
        return estimate_with_rows(specification, contents["with_rows"])
    return SavedEstimate.of(specification, contents["without_rows"])
