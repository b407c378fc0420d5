"""Refits to clusters drawn with replacement."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.covariance.known import Known
from mixedsmooth.covariance.smoothed import SmoothedErrors
from mixedsmooth.data.table import CODINGS
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.off_nodes import OffNodes
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.solver.deletion import why_no_other_clusters


@dataclass(frozen=True)
class Call:
    """How to make the same fit to other rows: `estimate(frame, **options)`.

    `influence` holds each cluster's part in the error of a preliminary estimate.
    """

    estimate: Callable[..., tuple[Estimate, list[str]]]
    options: Mapping[str, Any]
    influence: Mapping[str, Floats] | None = None


class Replicate(NamedTuple):
    """`curves` holds each one's centred values, and last of all the level that centring took."""

    params: Floats
    curves: dict[str, Floats]


def curve_values(fit: Estimate, curve: Curve, t: Floats) -> Floats:
    """As `Replicate` holds them."""
    design, off_nodes = fit.design, OffNodes(fit, len(t), [(curve, t, np.ones(len(t)))])
    values = design.curve_functions(curve, t, 0) @ (design.to_curve(curve, True) @ fit.coefficients)
    return np.append(values + off_nodes.values(), design.level(curve) @ fit.coefficients)


class Resampler:
    """Each replicate keeps the fit's smoothness: a repeated cluster would predict itself.

    `points` says where to evaluate each curve, by label.
    """

    def __init__(self, fit: Estimate, call: Call, points: Mapping[str, Floats]) -> None:
        if obstacle := why_no_other_clusters(fit.map):
            raise InputError(f"There is no bootstrap, because {obstacle}.")
        model, errors = fit.problem.model, fit.problem.layout.marginal.errors
        self._call, self._points, self._names = call, points, fit.named()[0]
        self._frame, self._ids = model.table.as_frame(), _ids(model)
        self._frame.attrs[CODINGS] = model.table.codings
        self._rows, self._starts = model.clusters.ordered(np.ones(len(model.table), dtype=bool))
        select = "ml" if fit.request.select == "ml" else None
        self._options = {**call.options, "select": select, "smoothing": fit.smoothing}
        self._known = errors.given
        if isinstance(errors, SmoothedErrors):
            held: dict[str, Any] = errors.functions.bandwidths
            self._options["covariance"] = replace(errors.functions.spec, **held)

    def _sample(self, drawn: Ints) -> tuple[pd.DataFrame, dict[str, Any]]:
        sizes = np.diff(self._starts)[drawn]
        draws = np.repeat(np.arange(len(drawn)), sizes)
        places = np.arange(sizes.sum()) + (self._starts[drawn] - np.cumsum(sizes) + sizes)[draws]
        rows, options = self._rows[places], dict(self._options)
        frame = self._frame.iloc[rows].reset_index(drop=True)
        for name in self._ids:  # two draws of one cluster are two clusters
            codes, levels = pd.factorize(frame[name])
            frame[name] = draws * len(levels) + codes
        if self._known is not None:
            entries = self._known[rows][:, rows].tocoo()
            entries.data *= draws[entries.row] == draws[entries.col]
            options["covariance"] = Known(sparse.csr_array(entries))
        if self._call.influence:
            moves = {
                name: own[drawn].sum() - own.sum() for name, own in self._call.influence.items()
            }
            options["held"] = {k: v + moves.get(k, 0.0) for k, v in options["held"].items()}
        return frame, options

    def __call__(self, seed: np.random.SeedSequence) -> Replicate | str:
        """The replicate, or why there is none."""
        count = len(self._starts) - 1
        frame, options = self._sample(np.random.default_rng(seed).integers(count, size=count))
        try:
            with warnings.catch_warnings(), one_thread():
                warnings.simplefilter("ignore")
                fit = self._call.estimate(frame, **options)[0]
                if fit.failure:
                    return fit.failure.split(". ")[0]
                names, values = fit.named()
                curves = {curve.label: curve for curve in fit.design.fixed.curves}
                if names != self._names or curves.keys() != self._points.keys():
                    return "the sample cannot estimate every coefficient, as when it lacks a level"
                return Replicate(
                    values, {k: curve_values(fit, curves[k], t) for k, t in self._points.items()}
                )
        except (InputError, np.linalg.LinAlgError) as error:
            return str(error).split(". ")[0]


def _ids(model: Model) -> list[str]:
    """One column of each grouping, to be given new values in each draw."""
    read = {*model.mean_columns, *model.slope_columns, *model.error_columns}
    read |= set(model.criterion.columns if model.criterion else ())
    ids: list[str] = []
    for groups in (model.clusters, *(own.levels for own in model.random)):
        if groups.columns and not set(ids) & set(groups.columns):
            ids += [name for name in groups.columns if name not in read][:1]
            if not set(ids) & set(groups.columns):
                raise InputError(
                    f"The bootstrap gives each draw of {groups.name!r} a new label, but the model "
                    "also reads that column as a covariate. Give the grouping a copy of it."
                )
    return ids
