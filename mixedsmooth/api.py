"""`fit` and `fit_criterion`, which check their options, run the pipeline and wrap its estimate."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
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
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, suggest
from mixedsmooth.families import family_named
from mixedsmooth.families.by_cluster import OwnCriterion
from mixedsmooth.families.links import Identity
from mixedsmooth.inference.choice import REFERENCES, require_compatible
from mixedsmooth.inference.doubts import is_checked_at_once
from mixedsmooth.linalg.cholesky import cholesky_name
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.model.memory import naming_the_largest_term
from mixedsmooth.model.specification import Specification
from mixedsmooth.options import column_names, require_choice, require_number
from mixedsmooth.pipeline import conclude, estimate
from mixedsmooth.progress_bar import showing
from mixedsmooth.quiet import keeping_filters
from mixedsmooth.results.bootstrap import Bootstrap, require_options
from mixedsmooth.results.loading import loaded
from mixedsmooth.results.result import Result
from mixedsmooth.solver.sandwiches import EVERY_KIND

_REPLICATES = 200


def fit(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    covariance: Dependence | None = None,
    family: str = "gaussian",
    link: str | None = None,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    weights: str | None = None,
    select: str | None = None,
    smoothing: pd.Series | Mapping[str, float] | None = None,
    se: str = "auto",
    df: str = "auto",
    quadrature: int | None = None,
    measurement_error: Mapping[str, float] | pd.DataFrame | None = None,
    missing: str = "drop",
    progress: bool | str = "auto",
) -> Result:
    """Fit a semiparametric regression to clustered or longitudinal data.

    Parameters
    ----------
    formula : str
        The model, such as "y ~ x + s(t) + (1 + t | id)". The smooth terms are s, te, ti, tp,
        bspline, sur, local and piecewise. A formula can run Python, so it must be trusted.
    data : DataFrame, dict or path
        A pandas, Polars or Dask frame, an Arrow table, a dict of columns, or the path of a file.
    cluster : str or list of str, optional
        The column whose levels are independent of each other, or several that name them together,
        such as ["site", "id"]. By default it is the grouping that every random term is nested in.
    covariance : covariance structure, optional
        The covariance of the errors within a cluster, which is added to that of the random terms:
        `Independence()` (the default), `Exchangeable`, `AR1`, `ARMA`, `Toeplitz`, `Unstructured`,
        `Spatial`, `Nonparametric`, `Known` or `QIF`.
    family : str, default "gaussian"
        The distribution of the response: also "student_t", "gamma", "tweedie", "beta", "binomial",
        "ordinal", "poisson", "negative_binomial" or "negative_binomial_1". Random terms make a
        mixed model, and `cluster` without them a GEE. "conditional_logistic" is for the matched
        sets that `cluster` names.
    link : str, optional
        "binomial", "ordinal" and "beta" take "logit" (the default), "probit" or "cloglog", and
        "binomial" also "log" or "identity". "poisson" takes "log", "identity" or "sqrt", "gamma"
        "log", "inverse" or "identity", and "gaussian" "identity" or "log".
    zero : str, optional
        For counts, the right side of a formula for the logit of the chance of an extra zero, such
        as "1" or "x + s(t)".
    hurdle : str, optional
        The same for the chance of any zero, with the family left to describe the positive
        responses alone. It is for counts, "gamma" and "beta".
    dispersion : str, optional
        The same for the log of the family's `scale` or `alpha`, or of the beta's `precision`. For
        a Gaussian response that is the error variance.
    weights : str, optional
        A column of precision weights: an error's variance is divided by its weight. For a
        binomial proportion it holds the trials. By default every weight is one.
    select : str, optional
        How smoothness is chosen: "reml", "ml", "gcv", "cv" (leave one cluster out) and, for
        kernels, "ebbs" or "plugin". The default is "cv" for a bandwidth, for a GEE, and for
        clusters fitted as if their rows were independent; otherwise it is "reml".
    smoothing : Series or dict, optional
        Values of λ or h to hold fixed, by term, such as an earlier fit's `smoothing`. By default
        the data choose any that the formula does not fix.
    se : {"auto", "model", "robust", "jackknife", "cr2", "windmeijer"}, default "auto"
        The kind of standard error; "robust" is the cluster sandwich, and "cr2" its bias-reduced
        form. "auto" is "model" with random terms, matched sets or no clusters; otherwise "robust",
        or "jackknife" under 50 clusters. "windmeijer" is for `QIF`, and is its default.
    df : {"auto", "satterthwaite", "kenward-roger", "asymptotic"}, default "auto"
        The reference of every test and interval. "auto" is "satterthwaite" wherever that is
        defined. For a sandwich that is Bell and McCaffrey's, which "auto" lowers for the bias of
        "robust". "kenward-roger" takes the model-based errors of a Gaussian REML fit, and enlarges
        them. "asymptotic" is for large samples.
    quadrature : int, optional
        The number of adaptive Gauss-Hermite nodes for a single random effect of a model that is
        not Gaussian. The default is 15, and 1 is Laplace's approximation.
    measurement_error : dict or DataFrame, optional
        The known error variance of some covariates, such as {"w": 0.25}; or a frame of their
        covariances, labelled by covariate or by covariate and occasion. By default there is none.
    missing : {"drop", "raise"}, default "drop"
        "drop" leaves out incomplete rows and counts them, and "raise" refuses them.
    progress : bool or "auto", default "auto"
        Whether to show a bar. "auto" does after two seconds, at a terminal or in a notebook.

    Returns
    -------
    Result
        The fitted model. Its `summary()` is the place to start.

    Raises
    ------
    InputError
        If the data, formula or options cannot be used.

    Notes
    -----
    **Expressions.** A formula sees the data's columns, `np`, a column's pandas methods and the
    functions below, but not your variables: put those in with an f-string.

    - Of one row: `log`, `exp`, `sqrt`, `abs`, `sin`, `floor`, `round` and the like; `qlogis`,
      `plogis`, `qnorm`, `pnorm`; `pmin`, `pmax`, `ifelse` and `is.na`.
    - Learnt from the rows fitted, and kept for new ones: `center`, `scale`, `standardize`, `poly`,
      `bs`, `ns`, `cr` and `cc`.
    - Factors: `C`, `factor`, `as.factor` and `relevel`. An ordered one keeps its declared levels,
      unused ones too, in `dose >= 'mid'` and `dose.cat.codes`.
    - Constants: `TRUE`, `FALSE`, `NA`, `pi`, and `c(1, 2)` for a list.

    `^` is a power. Booleans count as 0 and 1, so `I(cough + fever)` is a count. `&`, `|`, `~` and
    `!` take booleans, or 0 and 1, and `x > 0 & z < 2` needs no brackets. Dates are days, and can be
    compared with text, as in `I(seen >= '2020-03-31')`.

    Missing values pass through as in R, and a row is dropped only if a term has no value there. So
    `x > 0` is missing where x is, while `x.fillna(0)` keeps the row. A value that arithmetic makes
    undefined is refused, unless `ifelse` or `fillna` puts another in its place.

    An expression that fills, lags, accumulates or groups, such as `x.groupby(id).shift()`, sees
    every row of the data in its order, even one that the fit drops. In any other, a summary such as
    `x.mean()` is of the rows fitted. A term that depends on other rows fits, but cannot predict new
    ones. A bootstrap keeps each row's value.

    **Clusters.** Several columns make a cluster of each combination, which is not two-way
    clustering. With no `cluster` and no random term, each row is one under `Independence`, and the
    blocks of a `Known` matrix are. The data are one series under `AR1` or `ARMA`, and one field
    under `Spatial`. Crossed effects make one cluster too, and then there is no `cv`, sandwich or
    jackknife. If some coefficient rests on a single cluster, the sandwich is far too small for it,
    and the defaults fall back to "reml" and "robust" with a warning.

    **Weights** divide the whole error variance, and never that of the random terms. In a family
    with no `scale`, they multiply the row's log likelihood.

    **Edges of a family.** `zero=` and `hurdle=` are refused with no zeros, as is a level with only
    zeros in a hurdle model's mean, and a binary response that never varies within a level of a
    random term. A category that nobody chose gets no threshold and a probability of zero. With no
    excess of zeros, spread or long tails, `zero=`, `alpha` or `df` is at its bound, and the rest is
    the simpler family's fit. `converged` is false if a covariate separates the outcomes or the
    categories, if `dispersion=` leaves some rows no variance, if a risk reaches one under the log
    link, or if positive counts are too skewed for a truncated family. Each has a message of its
    own.

    **Measurement error.** With a dict or a frame by covariate, each row is a measurement, except
    that a covariate which is constant within every cluster, or every level of a random term, has
    one error there. A frame by covariate and occasion names its second level after the column of
    occasions. The response is Gaussian, the covariance is not `Nonparametric` or `QIF`, and the
    covariate has one plain slope and is in no other term. Its errors are additive, independent of
    all else, and of known variance. The variances are corrected too, and each curve keeps the
    uncorrected fit's bandwidth or edf. The standard errors are a sandwich, and there is no
    jackknife, likelihood or test of a curve. The correction allows nothing for the other terms'
    degrees of freedom, and warns if that matters. `predict` takes the covariate's true value.

    Examples
    --------
    A partially linear model with a random intercept, whose true slopes are 0.5 and -0.3:

    >>> import mixedsmooth as ms
    >>> data = ms.simulate("cohort", 100, seed=0)
    >>> fit = ms.fit("y ~ x1 + x2 + s(t) + (1 | id)", data)
    >>> fit.params[["x1", "x2"]].round(2).to_dict()
    {'x1': 0.49, 'x2': -0.34}
    """
    given = {"zero": zero, "hurdle": hurdle, "dispersion": dispersion}
    parts = {name: text for name, text in given.items() if text is not None}
    response = family_named(family, link, parts)
    errors = Independence() if covariance is None else covariance
    specification = Specification(
        formula,
        response,
        _cluster_columns(cluster),
        errors,
        weights,
        select,
        smoothing,
        quadrature,
        missing=missing,
        parts=parts,
    )
    require_choice("select", "reml" if select is None else select, list(SELECTORS))
    require_choice("se", se, ["auto", *EVERY_KIND])
    require_choice("df", df, REFERENCES)
    require_compatible(se, df)
    if measurement_error is not None:
        specification = with_measurement_error(specification, measurement_error)
    backend, result_type = Backend(), Result
    if is_dask(data):  # Dask is an extra, so it loads only now
        from mixedsmooth.partitioned.dask_backend import DaskBackend
        from mixedsmooth.partitioned.lazy_rows import PartitionedResult

        backend, result_type = DaskBackend(), PartitionedResult
    return _finish(result_type, _run(specification, data, backend, progress), se, df)


def fit_criterion(
    criterion: Criterion,
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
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
    criterion : Criterion
        An instance of a subclass, which gives each cluster's log likelihood or estimating function.
    formula : str
        The response and the linear predictor, as for `fit` but with no random term and no `local`.
        `sur(t)` profiles, and `sur(t, algorithm="backfit")` backfits.
    data : DataFrame, dict or path
        A pandas or Polars frame, an Arrow table, a dict of columns, or the path of a file.
    cluster : str or list of str, optional
        The column whose levels are independent of each other, or several that name them together.
        By default each row is a cluster.
    preliminary : dict, optional
        Values at which to hold some of the criterion's parameters. By default all are estimated.
    influence : DataFrame, optional
        A column for each preliminary value that was estimated beforehand, indexed by cluster. The
        error of each estimate must be about the mean of its column. The standard errors then
        allow for it. Without a column, a value counts as known.
    select : {"cv", "reml"}, optional
        How smoothness is chosen. The default is "cv", which leaves out one cluster at a time.
        "reml" is for a spline and a true log likelihood.
    smoothing : Series or dict, optional
        Values of λ or h to hold fixed, by term, as for `fit`.
    se : {"auto", "model", "robust", "bootstrap"}, default "auto"
        The kind of standard error. "robust" is the sandwich, and "model" is for a true log
        likelihood. "auto" is "robust", or "bootstrap" for estimating functions.
    replicates : int, optional
        The number of bootstrap samples, by default 200.
    seed : int, optional
        The seed of the bootstrap, by default 0.
    jobs : int, default 1
        The number of processes for the bootstrap, or -1 for one on each core.
    missing : {"raise", "drop"}, default "raise"
        "raise" refuses incomplete rows. "drop" leaves them out, which is valid only if the
        criterion is still right for a cluster that lacks a row.
    progress : bool or "auto", default "auto"
        Whether to show a bar. "auto" does after two seconds, at a terminal or in a notebook.

    Returns
    -------
    Result
        The fitted model. Its `params` end with the criterion's parameters, and its `fittedvalues`
        and `predict` give η.

    Raises
    ------
    InputError
        If the criterion, data, formula or options cannot be used.

    Notes
    -----
    Before the fit, the derivatives are checked against differences, and each cluster's value for
    not depending on the others. Estimating functions must fall as η rises, as a residual does. With
    parameters of their own they cannot be profiled, so a kernel then needs `algorithm="backfit"`. A
    cluster may have 2,000 rows, but numerical derivatives cost the cube of that number. The search
    is local, so try other starting values if there may be several peaks.

    A criterion that ignores a constant added to a cluster's η is recognised, and treated as matched
    sets are. The result has no `resid`, `gcv`, `cv`, `llf`, jackknife or test of a curve.

    References
    ----------
    Lin and Carroll (2006). Semiparametric estimation in general repeated measures problems.
    JRSS B, equation (4) and Result 5.

    Examples
    --------
    A robust regression by the log-cosh loss, whose true slope is 1:

    >>> import mixedsmooth as ms
    >>> import numpy as np
    >>> class LogCosh(ms.Criterion):
    ...     def value(self, data, eta, params):
    ...         return -np.log(np.cosh(data.y - eta)).sum(axis=1)
    >>> data = ms.simulate("lin_carroll_2001", seed=0)
    >>> fit = ms.fit_criterion(LogCosh(), "y ~ x1 + x2 + bspline(t)", data, cluster="id")
    >>> round(float(fit.params["x1"]), 2)
    0.98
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
    family = OwnCriterion(Identity(), criterion, _held_values(criterion, preliminary), influence)
    specification = Specification(
        formula,
        family,
        _cluster_columns(cluster),
        select=select,
        smoothing=smoothing,
        missing=missing,
    )
    fitted = _run(specification, data, Backend(), progress)
    if se != "bootstrap" or fitted.failure:  # a failed fit has nothing to resample about
        return _finish(Result, fitted, se, "auto")
    with keeping_filters(), showing(progress):
        bootstrap = Bootstrap(fitted, *resampling)
    return _finish(Result, fitted, se, "auto", bootstrap)


def load(path: str | os.PathLike[str], *, criterion: Criterion | None = None) -> Result:
    """Open a fit that `Result.save` wrote, in this or any earlier release.

    Nothing is estimated again. Loading evaluates the fit's formula, which can run Python, so a file
    needs the same trust as a formula.

    Parameters
    ----------
    path : str or path
        The file to open.
    criterion : Criterion, optional
        For a fit by a criterion of your own that was saved with its rows, that criterion. A family,
        smooth term or covariance of your own needs only to have been imported.

    Returns
    -------
    Result
        The fit. If it was saved with `rows=False`, each member that needs the rows says so.

    Raises
    ------
    InputError
        If the file is damaged, is too large, has a newer format, or needs code that is not here.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> import os, tempfile
    >>> fit = ms.fit("y ~ x1 + s(t) + (1 | id)", ms.simulate("cohort", 100, seed=0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := os.path.join(folder, "cohort.fit"))
    ...     ms.load(path)
    <mixedsmooth fit of 'y ~ x1 + s(t) + (1 | id)' to 1,014 rows>
    """
    cholesky_name()
    return loaded(path, criterion)


def _cluster_columns(cluster: Any) -> tuple[str, ...]:
    return () if cluster is None else column_names("cluster", cluster)


def _run(specification: Specification, data: Any, backend: Backend, progress: object) -> Estimate:
    cholesky_name()  # a bad choice of Cholesky back end is refused before any work
    with one_thread(), showing(progress):
        return estimate(specification, data, backend)


def _finish(
    result_type: type[Result], fit: Estimate, se: str, df: str, replicates: Bootstrap | None = None
) -> Result:
    """Return the result, after giving its warnings at the line that called for the fit."""
    with one_thread(), naming_the_largest_term(fit.model):
        kind, messages = conclude(fit, se, df)
        messages += replicates._warnings() if replicates else []
        result = result_type(fit, kind, tuple(map(str, messages)), cholesky_name(), replicates, df)
        result._reference  # noqa: B018 (which refuses an se or a df that this fit cannot have)
    messages += map(MixedSmoothWarning, result._doubts if is_checked_at_once(fit, kind) else ())
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return result


def _held_values(criterion: Criterion, preliminary: Any) -> dict[str, float]:
    """Check `preliminary`, and return it as numbers by name."""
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
