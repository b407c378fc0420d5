"""`fit_criterion`, which fits a user's own likelihood or estimating function."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.api import finish, require_common_options
from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.criteria.checks import require_criterion
from mixedsmooth.criteria.protocol import Criterion, supplies
from mixedsmooth.data.frames import as_frame
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.choice import bind_criterion, for_criterion
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, suggest
from mixedsmooth.generalised_pipeline import estimate_generalised
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.model.model import Model
from mixedsmooth.options import require_choice, require_number
from mixedsmooth.progress_bar import showing
from mixedsmooth.results.bootstrap import Bootstrap, require_options
from mixedsmooth.results.resampling import Call
from mixedsmooth.results.result import Result

_REPLICATES = 200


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
    require_common_options(formula, {"cluster": cluster}, missing)
    require_choice("select", "cv" if select is None else select, ["cv", "reml"])
    require_choice("se", se, ["auto", "model", "robust", "bootstrap"])
    if se == "auto":
        se = "robust" if supplies(criterion, "value") else "bootstrap"
    if se != "bootstrap" and (replicates, seed, jobs) != (None, None, 1):
        raise InputError("replicates, seed and jobs are for se='bootstrap'. Leave them out.")
    resampling = _REPLICATES if replicates is None else replicates, seed or 0, jobs
    require_options(*resampling)

    options = {"criterion": criterion, "formula": formula, "cluster": cluster, "missing": missing}
    options["held"] = _held(criterion, preliminary)
    with one_thread(), showing(progress):
        fitted, notes = _estimate(
            as_frame(data), **options, select=select, smoothing=smoothing, influence=influence
        )
    call = Call(_estimate, options, _by_cluster(influence, options["held"], fitted.problem.model))
    if se != "bootstrap":
        return finish(fitted, call, se, notes)
    if fitted.failure:  # and then there is nothing to resample about
        return finish(fitted, call, "bootstrap", notes)
    with showing(progress):
        found = Bootstrap(fitted, call, *resampling)
    return finish(fitted, call, se, notes, found)


def _estimate(
    frame: pd.DataFrame,
    *,
    criterion: Any,
    formula: Any,
    cluster: Any,
    missing: Any,
    held: Any,
    select: str | None,
    smoothing: Any,
    influence: pd.DataFrame | None = None,
) -> tuple[Estimate, list[str]]:
    model = Model(formula, frame, cluster, Independence(), None, missing, criterion=criterion)
    if model.random:
        raise InputError("A criterion's formula takes no random term. Integrate it out in value().")
    for name in set(criterion.parameters) & set(model.fixed.terms.names):
        raise InputError(
            f"{name!r} names both a coefficient and a parameter. Rename the parameter."
        )
    model, bound = bind_criterion(model, criterion, held)
    start = partial(
        for_criterion, bound=bound, held=held, influence=_by_cluster(influence, held, model)
    )
    return estimate_generalised(model, Independence(), select, smoothing, start)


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


def _by_cluster(influence: Any, held: Any, model: Model) -> dict[str, Floats]:
    """Each cluster's part in the error of each preliminary estimate."""
    if influence is None:
        return {}
    if not isinstance(influence, pd.DataFrame) or not set(influence) <= set(held):
        raise InputError(
            "influence must be a frame with a row for each cluster, and a column for each "
            "preliminary value that was estimated."
        )
    clusters: Groups = model.clusters
    labels = model.table.index if clusters.labels is None else clusters.labels
    if len(influence) != len(labels) or set(influence.index) != set(labels) or not labels.is_unique:
        raise InputError(
            f"influence must have one row for each of the {len(labels):,} clusters, indexed by "
            f"{repr(clusters.name) if clusters.name else 'the labels of the rows'}."
        )
    values = influence.reindex(labels).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if not np.isfinite(values).all():
        raise InputError("influence must hold a finite number for every cluster.")
    return dict(zip(influence, (values - values.mean(axis=0)).T / len(values), strict=True))
