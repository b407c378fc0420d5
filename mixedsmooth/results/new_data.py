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
    """New rows to predict. Only the needed columns are read, and a row that lacks one gets NaN."""

    def __init__(
        self, fit: Estimate, data: Any, conditional: bool, scale: str, observation: bool = False
    ) -> None:
        model, frame = fit.model, as_frame(data)
        if conditional:
            remedy = "Use fittedvalues_conditional"
            model.backend.require_rows("A prediction with random_effects=True", remedy)
        self._family, self._observation = model.family, observation
        # Under the identity link every scale is the same.
        self._scale = "link" if model.family.link == Identity() else scale
        self._sets = () if scale == "link" else model.family.columns_for_mean(model.clusters)
        if not all(labels_for(frame, name) for name in self._sets):
            raise InputError(
                f"Matched sets give only the chance of being a case within a set, so add "
                f"{self._sets[0]!r}. For log odds ratios, use scale='link'."
            )
        needs_slopes = conditional or observation or self._scale == "marginal"
        names = [*model.slope_columns] if needs_slopes else []
        names += model.level_columns if conditional else []
        names += self._sets
        for name in model.error_columns if observation else []:
            if not labels_for(frame, name):
                raise InputError(f"A new observation's variance depends on {name!r}. Add it.")
            names.append(name)
        self._index, self._table = frame.index, fit.predictor.table(frame, names)
        self._outcome = model.new_outcome(frame) if self._sets else None
        self._prediction = Prediction(fit, self._table, conditional) if len(self._table) else None
        if self._prediction and self._prediction.not_estimable:
            message = (
                f"{self._prediction.not_estimable:,} of these predictions depend on columns that "
                "the fit dropped as aliased, so the data do not determine them."
            )
            warnings.warn(message, MixedSmoothWarning, stacklevel=3)

    def _series(self, compute: Callable[[Prediction], Floats]) -> pd.Series:
        values = np.full(len(self._index), np.nan)
        if self._prediction:
            values[self._table.used] = compute(self._prediction)
        return pd.Series(values, index=self._index, name="estimate")

    def mean(self) -> pd.Series:
        """Return each row's prediction, on the scale that was asked for."""
        return self._series(self._on_scale)

    def _on_scale(self, prediction: Prediction) -> Floats:
        eta, family = prediction.mean(), self._family
        if self._sets:
            y = None if self._outcome is None else self._outcome[self._table.used]
            return family.mean(eta, Groups.of(self._table, self._sets), y)
        if self._scale == "marginal":
            return family.link.averaged(eta, prediction.unknown_effects())
        return eta if self._scale == "link" else family.mean(eta)

    def variance(self, uncertainty: Uncertainty) -> pd.Series:
        """Return the variance of each row's prediction, on the scale of the linear predictor."""
        return self._series(lambda prediction: prediction.variance(uncertainty, self._observation))


def fitted_means(fit: Estimate, conditional: bool) -> Floats:
    """Return the mean at each of the fit's rows. For a user's criterion that is η."""
    model, eta = fit.model, fit.eta(conditional)
    if model.fixed.within and not model.family.columns_for_mean(model.clusters):
        eta = Prediction(fit, model.table, conditional).mean()  # at the level that users see
    return model.family.mean(eta, model.clusters, model.outcome)
