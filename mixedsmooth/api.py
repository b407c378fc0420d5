"""`fit` and `fit_criterion`, which check their options, run the pipeline and wrap its estimate."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mixedsmooth.covariance.base import Dependence
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.criteria.checks import require_criterion
from mixedsmooth.criteria.protocol import Criterion, supplies
from mixedsmooth.data.frames import is_dask
from mixedsmooth.engines.backend import Backend
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.request import SELECTORS
from mixedsmooth.estimators.covariate_errors import with_measurement_error
from mixedsmooth.exceptions import InputError, suggest
from mixedsmooth.families import family_named
from mixedsmooth.families.by_cluster import OwnCriterion
from mixedsmooth.families.links import Identity
from mixedsmooth.inference.uncertainty import KINDS
from mixedsmooth.linalg.cholesky import backend_name
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.model.specification import Specification
from mixedsmooth.options import require_choice, require_number
from mixedsmooth.pipeline import conclude, estimate
from mixedsmooth.progress_bar import showing
from mixedsmooth.results.bootstrap import Bootstrap, require_options
from mixedsmooth.results.result import Result

_REPLICATES = 200


def fit(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    covariance: Dependence | None = None,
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
    covariance = Independence() if covariance is None else covariance
    specification = Specification(
        formula,
        family_named(family, link),
        cluster,
        covariance,
        weights,
        select,
        smoothing,
        quadrature,
        missing=missing,
    )
    require_choice("select", "reml" if select is None else select, list(SELECTORS))
    require_choice("se", se, ["auto", *KINDS])
    if measurement_error is not None:
        specification = with_measurement_error(specification, measurement_error)
    backend, result = Backend(), Result
    if is_dask(data):  # Dask is an extra, so it loads only now
        from mixedsmooth.partitioned.dask_backend import DaskBackend
        from mixedsmooth.partitioned.lazy_rows import PartitionedResult

        backend, result = DaskBackend(), PartitionedResult
    return _finish(result, _estimate(specification, data, backend, progress), se)


def fit_criterion(
    criterion: Criterion,
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    preliminary: Mapping[str, float] | None = None,
    influence: pd.DataFrame | None = None,
    select: str | None = None,
    smoothing: pd.Series | Mapping[str, float] | None = None,
    se: str = "auto",
    replicates: int | None = None,
    seed: int | None = None,
    jobs: int = 1,
    missing: str = "raise",
    progress: bool | str = "auto",
) -> Result:
    """Fit a criterion of your own, whose η is the formula's linear predictor.

    Parameters
    ----------
    criterion : an instance of a subclass of `Criterion`
    formula, data, cluster, smoothing, progress : as for `fit`, but with no random term. `sur(t)`
        profiles, and `sur(t, algorithm="backfit")` backfits.
    preliminary : values for some of the criterion's parameters, which are then held
    influence : for those that were estimated beforehand, a column each, indexed by cluster. The
        error of each estimate must be about the mean of its column. The standard errors then
        allow for it. Without a column, a value counts as known.
    select : "cv", the default, or for a spline and a true log likelihood "reml"
    se : "robust" (the sandwich), "model" (for a true log likelihood) or "bootstrap". "auto" is
        "robust", or "bootstrap" for estimating functions.
    replicates, seed, jobs : for the bootstrap: by default 200, from the seed 0, in one process
    missing : "raise", or "drop" if the criterion is still right for a cluster that lacks a row

    Raises
    ------
    InputError : if the criterion, data, formula or options cannot be used
    """
    require_criterion(criterion)
    require_choice("select", "cv" if select is None else select, ["cv", "reml"])
    require_choice("se", se, ["auto", "model", "robust", "bootstrap"])
    if se == "auto":
        se = "robust" if supplies(criterion, "value") else "bootstrap"
    if se != "bootstrap" and (replicates, seed, jobs) != (None, None, 1):
        raise InputError("replicates, seed and jobs are for se='bootstrap'. Leave them out.")
    resampling = _REPLICATES if replicates is None else replicates, seed or 0, jobs
    require_options(*resampling)
    family = OwnCriterion(Identity(), criterion, _held(criterion, preliminary), influence)
    specification = Specification(
        formula, family, cluster, select=select, smoothing=smoothing, missing=missing
    )
    fitted = _estimate(specification, data, Backend(), progress)
    if se != "bootstrap" or fitted.failure:  # a failed fit has nothing to resample about
        return _finish(Result, fitted, se)
    with showing(progress):
        bootstrap = Bootstrap(fitted, *resampling)
    return _finish(Result, fitted, se, bootstrap)


def _estimate(
    specification: Specification, data: Any, backend: Backend, progress: object
) -> Estimate:
    backend_name()  # a bad choice of Cholesky back end is refused before any work
    with one_thread(), showing(progress):
        return estimate(specification, data, backend)


def _finish(
    result: type[Result], fit: Estimate, se: str, replicates: Bootstrap | None = None
) -> Result:
    """Return the result, once the caller's caller has been warned of all that it should know."""
    with one_thread():
        kind, messages = conclude(fit, se)
    messages += replicates._warnings() if replicates else []
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return result(fit, kind, tuple(map(str, messages)), backend_name(), replicates)


def _held(criterion: Criterion, preliminary: Any) -> dict[str, float]:
    if preliminary is None:
        return {}
    if not isinstance(preliminary, Mapping | pd.Series):
        raise InputError(f"preliminary must be a dict of values by name, not {preliminary!r:.60}.")
    for name, value in preliminary.items():
        if name not in criterion.parameters:
            raise InputError(
                f"preliminary names {name!r}, which is not one of the criterion's parameters. "
                f"{suggest(name, criterion.parameters)}"
            )
        require_number(f"The preliminary {name!r}", value, math.isfinite, "a finite number")
    return {name: float(value) for name, value in preliminary.items()}
