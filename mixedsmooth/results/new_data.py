"""Predictions labelled like the frame that asked for them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.data.table import as_frame
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.inference.prediction import Prediction
from mixedsmooth.inference.uncertainty import Uncertainty


class NewData:
    """Reads only the columns that the prediction needs. Rows that lack one get NaN."""

    def __init__(
        self, fit: Estimate, data: Any, conditional: bool, observation: bool = False
    ) -> None:
        model, frame = fit.problem.model, as_frame(data)
        names = list(model.mean_columns)
        names += model.slope_columns if conditional or observation else []
        names += model.level_columns if conditional else []
        names += model.error_columns if observation else []
        for name in model.error_columns if observation else []:
            if name not in frame.columns:
                raise InputError(f"A new observation's variance depends on {name!r}. Add it.")
        table = model.new_table(frame, names)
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
        return self._series(Prediction.mean)

    def variance(self, spread: Uncertainty) -> pd.Series:
        return self._series(lambda prediction: prediction.variance(spread, self._observation))
