"""Predictions labelled like the frame that asked for them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.data.frames import as_frame, labels_for
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.families.links import Identity
from mixedsmooth.inference.prediction import Prediction
from mixedsmooth.inference.uncertainty import Uncertainty


class NewData:
    """Reads only the columns that the prediction needs. Rows that lack one get NaN."""

    def __init__(
        self,
        fit: Estimate,
        data: Any,
        conditional: bool,
        observation: bool = False,
        scale: str = "response",
    ) -> None:
        model, frame = fit.model, as_frame(data)
        if conditional:
            model.backend.require_rows(
                "A prediction with random_effects=True", "Use fittedvalues_conditional"
            )
        # A link that is linear has one scale.
        self._family, self._scale = (
            model.family,
            "link" if model.family.link == Identity() else scale,
        )
        names = (
            [*model.slope_columns]
            if conditional or observation or self._scale == "marginal"
            else []
        )
        names += model.level_columns if conditional else []
        self._sets = () if scale == "link" else model.family.columns_for_mean(model.clusters)
        if not all(labels_for(frame, name) for name in self._sets):
            raise InputError(
                f"Matched sets give only the chance of being a case within a set, so add "
                f"{self._sets[0]!r}. For log odds ratios, use scale='link'."
            )
        names += self._sets
        names += model.error_columns if observation else []
        for name in model.error_columns if observation else []:
            if not labels_for(frame, name):
                raise InputError(f"A new observation's variance depends on {name!r}. Add it.")
        table = fit.predictor.table(frame, names)
        self._table, self._outcome = table, model.new_outcome(frame) if self._sets else None
        self._index, self._used, self._observation = frame.index, table.used, observation
        self._prediction = Prediction(fit, table, conditional) if len(table) else None
        if self._prediction and self._prediction.not_estimable:
            message = (
                f"{self._prediction.not_estimable:,} of these predictions depend on columns that "
                "the fit dropped as aliased, so the data do not determine them."
            )
            warnings.warn(message, MixedSmoothWarning, stacklevel=3)

    def _series(self, compute: Callable[[Prediction], Floats]) -> pd.Series:
        values = np.full(len(self._index), np.nan)
        if self._prediction:
            values[self._used] = compute(self._prediction)
        return pd.Series(values, index=self._index, name="estimate")

    def mean(self) -> pd.Series:
        return self._series(self._on_scale)

    def _on_scale(self, prediction: Prediction) -> Floats:
        eta, family = prediction.mean(), self._family
        if self._sets:
            y = None if self._outcome is None else self._outcome[self._used]
            return family.mean(eta, Groups.of(self._table, self._sets), y)
        if self._scale == "marginal":
            return family.link.averaged(eta, prediction.unknown_effects())
        return eta if self._scale == "link" else family.mean(eta)

    def variance(self, spread: Uncertainty) -> pd.Series:
        return self._series(lambda prediction: prediction.variance(spread, self._observation))


def fitted_means(fit: Estimate, conditional: bool) -> Floats:
    """At the fit's own rows. For a user's criterion that is η."""
    model, eta = fit.model, fit.eta(conditional)
    if model.fixed.within and not model.family.columns_for_mean(model.clusters):
        eta = Prediction(fit, model.table, conditional).mean()  # at the level that users see
    return model.family.mean(eta, model.clusters, model.outcome)
