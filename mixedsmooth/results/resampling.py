"""Refits to clusters drawn with replacement."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.data.table import columns_of, reads_other_rows
from mixedsmooth.engines.backend import Backend
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.off_nodes import OffNodes
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.model.specification import Specification
from mixedsmooth.pipeline import estimate
from mixedsmooth.quiet import ignoring
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.solver.deletion import why_no_other_clusters


class Replicate(NamedTuple):
    """The estimates from one refit. `curves` holds the `curve_values` of each, by label."""

    params: Floats
    curves: dict[str, Floats]


def curve_values(fit: Estimate, curve: Curve, t: Floats) -> Floats:
    """Return the centred curve at `t`, followed by the level that centring took."""
    design, off_nodes = fit.design, OffNodes(fit, len(t), [(curve, t, np.ones(len(t)))])
    values = design.curve_functions(curve, t, 0) @ (design.to_curve(curve, True) @ fit.coefficients)
    return np.append(values + off_nodes.values(), design.level(curve) @ fit.coefficients)


class Resampler:
    """A callable that draws one bootstrap sample from a seed, and refits the model to it.

    Each replicate keeps the fit's smoothness: a repeated cluster would predict itself.
    `points` says where to evaluate each curve, by label.
    """

    def __init__(self, fit: Estimate, points: Mapping[str, Floats]) -> None:
        if obstacle := why_no_other_clusters(fit.map):
            raise InputError(f"There is no bootstrap, because {obstacle}.")
        model, self._points, self._names = fit.model, points, fit.named()[0]
        self._table, self._ids = model.table, _id_columns(model)
        self._rows, self._starts = model.clusters.ordered(np.ones(len(model.table), dtype=bool))
        select = "ml" if fit.request.select == "ml" else None
        self._specification = replace(model.specification, select=select, smoothing=fit.smoothing)
        self._covariance, self._family = model.covariance, model.family
        self._kinds = [type(smooth.term) for smooth in model.smooths]

    def _sample(self, drawn: Ints) -> tuple[Specification, pd.DataFrame]:
        sizes = np.diff(self._starts)[drawn]
        draws = np.repeat(np.arange(len(drawn)), sizes)
        places = np.arange(sizes.sum()) + (self._starts[drawn] - np.cumsum(sizes) + sizes)[draws]
        rows = self._rows[places]
        frame = self._table.resampled(rows)
        for name in self._ids:  # two draws of one cluster are two clusters
            codes, levels = pd.factorize(frame[name])
            frame[name] = draws * len(levels) + codes
        covariance = self._covariance.resampled(rows, draws) or self._specification.covariance
        family = self._family.resampled(drawn)
        return replace(self._specification, covariance=covariance, family=family), frame

    def __call__(self, seed: np.random.SeedSequence) -> Replicate | str:
        """Return the replicate, or the reason there is none."""
        count = len(self._starts) - 1
        for kind in self._kinds:  # another process may not have registered a user's own
            SMOOTHS.add(kind)
        specification, frame = self._sample(np.random.default_rng(seed).integers(count, size=count))
        try:
            with ignoring(Warning), one_thread():
                fit = estimate(specification, frame, Backend())
                if fit.failure:
                    return fit.failure.split(". ")[0]
                names, params = fit.named()
                curves = {curve.label: curve for curve in fit.design.fixed.curves}
                if names != self._names or curves.keys() != self._points.keys():
                    return "the sample cannot estimate every coefficient, as when it lacks a level"
                on_grid = {k: curve_values(fit, curves[k], t) for k, t in self._points.items()}
                return Replicate(params, on_grid)
        except (InputError, np.linalg.LinAlgError) as error:
            return str(error).split(". ")[0]


def _id_columns(model: Model) -> list[str]:
    """Return one column of each grouping, to be given new values in each draw."""
    inputs = [*model.mean_inputs, *model.slope_inputs, *model.error_inputs, *model.family.columns]
    # A lag within a subject keeps its values in a sample, whatever the subject is then called.
    read = columns_of(source for source in inputs if not reads_other_rows(source))
    ids: list[str] = []
    for groups in (model.clusters, *(term.levels for term in model.random)):
        if groups.columns and not set(ids) & set(groups.columns):
            ids += [name for name in groups.columns if name not in read][:1]
            if not set(ids) & set(groups.columns):
                raise InputError(
                    f"The bootstrap gives each draw of {groups.name!r} a new label, but the model "
                    "also reads that column as a covariate. Give the grouping a copy of it."
                )
    return ids
