"""`fit`, which chains the stages: table, model, estimate, result."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mixedsmooth.covariance.base import Covariance, require_column_name
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.data.table import as_frame
from mixedsmooth.estimation.request import SELECTORS
from mixedsmooth.estimation.stages import estimate_model
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, require_choice
from mixedsmooth.formula.model import Model
from mixedsmooth.inference.cautions import cautions
from mixedsmooth.inference.uncertainty import KINDS, choose_kind
from mixedsmooth.linalg.cholesky import backend_name
from mixedsmooth.linalg.threads import one_thread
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
    missing: str = "drop",
) -> Result:
    """Fit a semiparametric regression to clustered or longitudinal data.

    Parameters
    ----------
    formula : such as "y ~ x + s(t) + (1 + t | id)". The smooth terms are s, te, bspline, sur,
        local and piecewise. A formula can run Python, so it must be trusted.
    data : a pandas DataFrame, a dict of columns, or the path of a CSV file
    cluster : the column whose levels are independent of each other. By default it is the
        grouping that every random term is nested in.
    covariance : of the errors within a cluster, added to that of the random terms:
        `Independence()` (the default), `Exchangeable`, `AR1`, `Unstructured`, `Nonparametric`,
        `Known` or `QIF`
    family, link : "gaussian" and "identity"
    weights : a column of precision weights: an error's variance is divided by its weight
    select : how smoothness is chosen: "reml", "ml", "gcv", "cv" (leave one cluster out) and, for
        kernels, "ebbs" or "plugin". The default is "cv" for a bandwidth, and for clusters fitted
        as if their rows were independent; otherwise it is "reml".
    smoothing : λ or h by term to hold fixed, such as an earlier fit's `smoothing`
    se : "model", "robust" (the cluster sandwich) or "jackknife". "auto" is "model" with random
        terms or without clusters; otherwise "robust", or "jackknife" under 50 clusters.
    missing : "drop" leaves out incomplete rows and counts them; "raise" refuses them

    Raises
    ------
    InputError : if the data, formula or options cannot be used
    """
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be text, such as 'y ~ x + s(t)', not a {type(formula).__name__}. "
            "It comes first: fit(formula, data)."
        )
    covariance = Independence() if covariance is None else covariance
    if not isinstance(covariance, Covariance):
        raise InputError(
            "covariance must be a structure such as ms.Exchangeable() or ms.AR1('time'), not "
            f"{str(covariance)[:60]!r}. A matrix goes in ms.Known(matrix)."
        )
    for option, column in {"cluster": cluster, "weights": weights}.items():
        if column is not None:
            require_column_name(option, column)
    require_choice("family", family, ["gaussian"])
    require_choice("link", "identity" if link is None else link, ["identity"])
    require_choice("select", "reml" if select is None else select, list(SELECTORS))
    require_choice("se", se, ["auto", *KINDS])
    require_choice("missing", missing, ["drop", "raise"])
    backend = backend_name()

    frame = as_frame(data)
    with one_thread():
        model = Model(formula, frame, cluster, covariance, weights, missing)
        fitted, notes = estimate_model(model, covariance, frame, select, smoothing)
        kind, about_errors = choose_kind(fitted.map, se)
        found = [*cautions(fitted), *map(MixedSmoothWarning, notes), *about_errors]
        found += map(MixedSmoothWarning, fitted.map.doubts(kind))
    for caution in found:
        warnings.warn(caution, stacklevel=2)
    return Result(fitted, kind, tuple(map(str, found)), backend)
