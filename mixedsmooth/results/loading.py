"""Opening a saved fit, and the result of one that was saved without its rows."""

import inspect
import os
from functools import cached_property, partial, wraps
from typing import Any, NoReturn

from mixedsmooth.arrays import Floats
from mixedsmooth.criteria.protocol import Criterion
from mixedsmooth.exceptions import InputError, cause_of
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.quiet import keeping_filters, warn
from mixedsmooth.records import Record
from mixedsmooth.results.bootstrap import Bootstrap
from mixedsmooth.results.estimates import Estimates
from mixedsmooth.results.result import Result
from mixedsmooth.results.saving import CRITERIA, estimate_of, question_about_kind
from mixedsmooth.saving.archive import damaged, unpacked
from mixedsmooth.saving.checks import first_change
from mixedsmooth.saving.saved_model import no_rows
from mixedsmooth.saving.values import contents_of

# The members that need no rows. Any other is refused, and so is any that is added later.
WITHOUT_ROWS = (
    *("formula", "nobs", "n_clusters", "converged", "backend", "summary", "report", "save"),
    *("params", "bse", "pvalues", "conf_int", "cov_params", "table", "anova", "test"),
    *("variance_components", "variance_table", "smoothing", "edf", "edf_terms", *CRITERIA),
    *("curve", "difference", "means", "slopes", "predict", "predict_interval", "probabilities"),
    *("plot", "plot_difference", "plot_coefficients"),
)


def loaded(path: str | os.PathLike[str], criterion: Criterion | None) -> Result:
    """Return the fit in a file, once it is seen to give the numbers that it was saved with."""
    members, name = unpacked(path), repr(os.fspath(path))
    try:
        with one_thread(), keeping_filters():
            contents = contents_of(members)
            result = _result_of(contents, criterion)
            change = first_change(result._fit, contents["checks"])
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if criterion is not None:  # the fault may well be the criterion's
            raise InputError(
                f"{name} does not load with this criterion: {cause_of(error)}."
            ) from error
        raise damaged(
            name, f"it describes no fit ({type(error).__name__}: {cause_of(error):.100})"
        ) from error
    if change:
        raise InputError(
            f"{name} no longer gives the {change} that it was saved with. Its criterion, an "
            "extension or a function in its formula has changed. Supply the one that made the fit."
        )
    return result


def _result_of(contents: Record, criterion: Criterion | None = None) -> Result:
    fit = estimate_of(contents, criterion)
    replicates = contents["bootstrap"] and Bootstrap._restored(fit, contents["bootstrap"])
    state = contents["se"], contents["notes"], contents["backend"], replicates, contents["df"]
    if "with_rows" in contents:
        return Result(fit, *state)
    result = ResultWithoutRows(fit, *state)
    vars(result)["_saved"] = contents
    return result


class ResultWithoutRows(Result):
    """A fit that was saved with `rows=False`. Each member that needs the rows says so."""

    _saved: Record

    def __reduce__(self) -> tuple[Any, ...]:
        return _result_of, (self._saved,)

    def _contents(self, rows: bool) -> Record:
        return self._saved

    @cached_property
    def _doubts(self) -> tuple[str, ...]:
        return self._saved["without_rows"]["doubts"]

    def _warn_of_tests(self) -> None:
        for doubt in self._doubts:  # a loaded fit has given no warnings
            warn(doubt, stacklevel=3)

    def _uncertainty(self, kind: str | None = None) -> Any:
        return self._fit.saved_reference.uncertainty

    def _covariance(self, kind: str | None) -> Floats:
        compute = partial(super()._covariance, kind)
        is_own = (kind := self._kind(kind)) == self._se
        return compute() if is_own else self._fit.recalled(question_about_kind(kind), compute)

    def _estimates(self, slope_of: str | None, *arguments: Any) -> Estimates:
        for curve in filter(self._fit.is_kernel, self._fit.design.fixed.curves):
            if slope_of in curve.smooth.variable.columns:
                raise no_rows(f"The slope of the kernel {curve.label}")
        return super()._estimates(slope_of, *arguments)


def _refusing(name: str) -> Any:
    """Return a method or a property that stands for that member of `Result`, and refuses."""
    member = inspect.getattr_static(Result, name)

    @wraps(getattr(member, "fget", member))
    def refuse(*arguments: Any, **options: Any) -> NoReturn:
        raise no_rows(f"{name}()" if callable(member) else name)

    return refuse if callable(member) else property(refuse)


for _name in dir(Result):
    if not _name.startswith("_") and _name not in WITHOUT_ROWS:
        setattr(ResultWithoutRows, _name, _refusing(_name))
