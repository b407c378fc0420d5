"""Predictions labelled like the frame that asked for them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.criteria.matched import case_chances
from mixedsmooth.data.frames import as_frame, labels_for
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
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
        model, frame = fit.problem.model, as_frame(data)
        self._family, self._scale = model.family, scale
        averages, names = model.family and scale == "marginal", list(model.mean_columns)
        names += model.slope_columns if conditional or observation or averages else []
        names += model.level_columns if conditional else []
        self._sets = list(model.clusters.columns) if model.is_matched and scale != "link" else []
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
        table = model.new_table(frame, names)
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
            return self._within_sets(eta)
        if family is None or self._scale == "link":
            return eta
        if self._scale == "response":
            return family.mean(eta)
        return family.averaged(eta, prediction.unknown_effects())

    def _within_sets(self, eta: Floats) -> Floats:
        """Given the number of cases in each set, which is one if there is no response."""
        sets = Groups.of(self._table, self._sets)
        if self._outcome is None:
            return case_chances(eta, sets, np.ones(len(sets)))
        cases = self._outcome[self._used]
        if not np.isin(cases, [0, 1]).all():
            raise InputError(
                "The response must be 1 or 0 in every row, or be left out of the data."
            )
        return case_chances(eta, sets, np.bincount(sets.codes, cases))

    def variance(self, spread: Uncertainty) -> pd.Series:
        return self._series(lambda prediction: prediction.variance(spread, self._observation))


def fitted_means(fit: Estimate, conditional: bool) -> Floats:
    """At the fit's own rows. For a user's criterion that is η."""
    model, eta = fit.problem.model, fit.predictor(conditional)
    if model.is_matched:
        return case_chances(eta, model.clusters, np.bincount(model.clusters.codes, model.outcome))
    if model.fixed.within:
        return Prediction(fit, model.table, conditional).mean()
    return model.family.mean(eta) if model.family else eta
