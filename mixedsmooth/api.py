"""`fit`, which chains the stages: table, model, estimate, result."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from mixedsmooth.covariance.base import Covariance
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.known import Known
from mixedsmooth.covariance.qif import QIF
from mixedsmooth.covariance.smoothed import Nonparametric
from mixedsmooth.criteria.matched import ConditionalLogistic
from mixedsmooth.data.frames import as_frame, is_dask
from mixedsmooth.engines.choice import for_family, for_matched_sets
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.request import SELECTORS
from mixedsmooth.estimators.covariate_errors import as_covariance, mismeasured, occasion_column
from mixedsmooth.estimators.measurement_error import correct
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.families import MATCHED, family_named
from mixedsmooth.generalised_pipeline import estimate_generalised
from mixedsmooth.inference.fit_warnings import cautions
from mixedsmooth.inference.uncertainty import KINDS, choose_kind
from mixedsmooth.linalg.cholesky import backend_name
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.model.model import Model
from mixedsmooth.options import require_choice, require_column_name
from mixedsmooth.pipeline import estimate_model
from mixedsmooth.progress_bar import showing
from mixedsmooth.results.bootstrap import Bootstrap
from mixedsmooth.results.resampling import Call
from mixedsmooth.results.result import Result


def fit(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    covariance: Covariance | None = None,
    family: str = "gaussian",
    link: str | None = None,
    weights: str | None = None,
    select: str | None = None,
    smoothing: pd.Series | Mapping[str, float] | None = None,
    se: str = "auto",
    quadrature: int | None = None,
    measurement_error: Mapping[str, float] | pd.DataFrame | None = None,
    missing: str = "drop",
    progress: bool | str = "auto",
) -> Result:
    """Fit a semiparametric regression to clustered or longitudinal data.

    Parameters
    ----------
    formula : such as "y ~ x + s(t) + (1 + t | id)". The smooth terms are s, te, bspline, sur,
        local and piecewise. A formula can run Python, so it must be trusted.
    data : a pandas, Polars or Dask frame, an Arrow table, a dict of columns, or a file's path
    cluster : the column whose levels are independent of each other. By default it is the
        grouping that every random term is nested in.
    covariance : of the errors within a cluster, added to that of the random terms:
        `Independence()` (the default), `Exchangeable`, `AR1`, `Unstructured`, `Nonparametric`,
        `Known` or `QIF`
    family, link : "gaussian"; "binomial", with "logit", "probit" or "cloglog"; or "poisson",
        "gamma" or "negative_binomial", with "log". With random terms those make a mixed model,
        and with `cluster` and none, a GEE. "conditional_logistic" is for the matched sets that
        `cluster` names.
    weights : a column of precision weights: an error's variance is divided by its weight.
        For a binomial proportion, the trials.
    select : how smoothness is chosen: "reml", "ml", "gcv", "cv" (leave one cluster out) and, for
        kernels, "ebbs" or "plugin". The default is "cv" for a bandwidth, for a GEE, and for
        clusters fitted as if their rows were independent; otherwise it is "reml".
    smoothing : λ or h by term to hold fixed, such as an earlier fit's `smoothing`
    se : "model", "robust" (the cluster sandwich) or "jackknife". "auto" is "model" with random
        terms, matched sets or no clusters; otherwise "robust", or "jackknife" under 50 clusters.
    quadrature : the adaptive Gauss-Hermite nodes for a single random effect of a model that is not
        Gaussian. The default is 15, and 1 is Laplace's approximation.
    measurement_error : the known error variance of some covariates, such as {"w": 0.25}; or a
        frame of their covariances, labelled by covariate or by covariate and occasion
    missing : "drop" leaves out incomplete rows and counts them; "raise" refuses them
    progress : whether to show a bar. "auto" does after two seconds, at a terminal or in a notebook.

    Raises
    ------
    InputError : if the data, formula or options cannot be used
    """
    require_common_options(formula, {"cluster": cluster, "weights": weights}, missing)
    covariance = Independence() if covariance is None else covariance
    if isinstance(covariance, type):
        raise InputError(
            f"covariance must be a structure, not a class. Call it: ms.{covariance.__name__}(...)."
        )
    if not isinstance(covariance, Covariance):
        raise InputError(
            "covariance must be a structure such as ms.Exchangeable() or ms.AR1('time'), not "
            f"{str(covariance)[:60]!r}. A matrix goes in ms.Known(matrix)."
        )
    distribution = family_named(family, link)
    if quadrature is not None and distribution is None:
        raise InputError(f"quadrature is not needed for family={family!r}. Leave it out.")
    require_choice("select", "reml" if select is None else select, list(SELECTORS))
    require_choice("se", se, ["auto", *KINDS])
    if family == MATCHED:
        _require_matched_options(cluster, covariance, weights)
    if measurement_error is not None:
        measurement_error = as_covariance(measurement_error)
        if family != "gaussian" or isinstance(covariance, Nonparametric | QIF):
            raise InputError(
                "measurement_error is for a Gaussian response and a parametric covariance."
            )

    options: dict[str, Any] = {"formula": formula, "cluster": cluster, "weights": weights}
    options |= {"family": family, "link": link, "quadrature": quadrature, "missing": missing}
    options |= {"measurement_error": measurement_error, "covariance": covariance}
    estimate, kind = _for_dask() if is_dask(data) else (_estimate, Result)
    with one_thread(), showing(progress):
        fitted, notes = estimate(data, **options, select=select, smoothing=smoothing)
    if isinstance(covariance, Known):  # it may be a function, which would stop the fit pickling
        options["covariance"] = None
    return finish(fitted, Call(_estimate, options), se, notes, result=kind)


def _for_dask() -> tuple[Any, type[Result]]:
    from mixedsmooth.partitioned.lazy_rows import PartitionedResult
    from mixedsmooth.partitioned.stages import estimate_partitioned

    return estimate_partitioned, PartitionedResult


def require_common_options(formula: object, columns: Mapping[str, object], missing: object) -> None:
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be text, such as 'y ~ x + s(t)', not a {type(formula).__name__}. "
            "It comes before the data."
        )
    for option, column in columns.items():
        if column is not None:
            require_column_name(option, column)
    require_choice("missing", missing, ["drop", "raise"])
    backend_name()  # a bad choice of it is refused before any work


def _require_matched_options(cluster: object, covariance: Covariance, weights: object) -> None:
    if cluster is None:
        raise InputError(f"family={MATCHED!r} needs cluster=, the column of the matched sets.")
    if covariance != Independence() or weights is not None:
        raise InputError(f"family={MATCHED!r} takes no covariance and no weights. Leave them out.")


def _estimate(
    data: Any,
    *,
    formula: str,
    cluster: str | None,
    covariance: Covariance,
    family: str,
    link: str | None,
    weights: str | None,
    select: str | None,
    smoothing: Any,
    quadrature: int | None,
    measurement_error: pd.DataFrame | None,
    missing: str,
) -> tuple[Estimate, list[str]]:
    """The estimate, and notes on how the request was met."""
    frame = as_frame(data)
    criterion = ConditionalLogistic() if family == MATCHED else None
    occasions = [] if measurement_error is None else occasion_column(measurement_error)
    distribution = family_named(family, link)
    model = Model(
        formula, frame, cluster, covariance, weights, missing, distribution, criterion, occasions
    )
    if criterion:
        if model.random:
            raise InputError(f"family={MATCHED!r} takes no random term. Give the sets as cluster=.")
        model = model.within_clusters()
        return estimate_generalised(model, covariance, select, smoothing, for_matched_sets)
    if distribution:
        start = partial(for_family, covariance=covariance, frame=frame, quadrature=quadrature)
        return estimate_generalised(model, covariance, select, smoothing, start)
    errors = None if measurement_error is None else mismeasured(model, measurement_error)
    fitted, notes = estimate_model(model, covariance, frame, select, smoothing)
    return correct(fitted, errors) if errors else fitted, notes


def finish(
    fitted: Estimate,
    call: Call,
    se: str,
    notes: list[str],
    replicates: Bootstrap | None = None,
    result: type[Result] = Result,
) -> Result:
    """The result, once the caller's caller has been warned of all that it should know."""
    with one_thread():
        kind, about_errors = choose_kind(fitted, se)
        found = [*cautions(fitted), *map(MixedSmoothWarning, notes), *about_errors]
        found += map(MixedSmoothWarning, fitted.map.doubts(kind))
    found += replicates._cautions() if replicates else []
    for caution in found:
        warnings.warn(caution, stacklevel=3)
    return result(fitted, kind, tuple(map(str, found)), backend_name(), call, replicates)
