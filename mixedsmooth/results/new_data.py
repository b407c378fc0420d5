"""Predictions labelled like the frame that asked for them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.data.frames import as_frame, labels_for
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.families.links import Identity
from mixedsmooth.inference.linearised import through_parameters
from mixedsmooth.inference.prediction import Prediction
from mixedsmooth.inference.reference import Reference, critical_values
from mixedsmooth.inference.scales import limits, on_scale


class NewData:
    """New rows to predict. Only the needed columns are read, and a row that lacks one gets NaN."""

    def __init__(
        self, fit: Estimate, data: Any, conditional: bool, scale: str, observation: bool = False
    ) -> None:
        self._fit, model = fit, fit.model
        if data is None:
            model.backend.require_rows("A prediction with no data", "Give it the rows to predict")
        frame = model.table.as_given() if data is None else as_frame(data)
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
        names = [*model.slope_inputs] if needs_slopes else []
        names += model.level_columns if conditional else []
        names += self._sets
        for name in model.error_columns if observation else []:
            if not labels_for(frame, name):
                raise InputError(f"A new observation's variance depends on {name!r}. Add it.")
        names += model.error_inputs if observation else []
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
            return family.link.averaged(eta, prediction.unknown_effects(self._fit.parameters))
        return eta if self._scale == "link" else family.mean(eta)

    def intervals(self, reference: Reference, level: float) -> pd.DataFrame:
        """Return each row's prediction, its standard error, and an interval that stays in range."""
        columns = np.full((4, len(self._index)), np.nan)
        if self._prediction:
            columns[:, self._table.used] = self._intervals(self._prediction, reference, level)
        return pd.DataFrame(columns.T, self._index, ["estimate", "se", "lower", "upper"])

    def _intervals(
        self, prediction: Prediction, reference: Reference, level: float
    ) -> list[Floats]:
        fit, eta = self._fit, prediction.mean()
        variance, df = prediction.variance(reference, self._observation)
        critical = critical_values(level, df)
        values, in_eta, in_parameters = on_scale(fit, eta, self._scale, prediction.unknown_effects)
        if not in_parameters.any():
            link = Identity() if self._scale == "link" else fit.predictor.link
            ends = [link.inverse(eta + side * critical * np.sqrt(variance)) for side in (-1, 1)]
            return [values, np.abs(in_eta) * np.sqrt(variance), *np.sort(ends, axis=0)]
        if (
            prediction.is_conditional
        ):  # a new level's effects are averaged over, and so add no error
            variance = variance - prediction.unknown_effects(fit.parameters)
        rows = sparse.diags_array(in_eta) @ prediction.design
        half = through_parameters(fit, reference.uncertainty, rows, in_parameters)
        errors = np.sqrt(in_eta**2 * variance + 2 * np.sum(half * in_parameters, axis=1))
        return [values, errors, *limits(fit.predictor.link, values, errors, critical)]


def design_at(fit: Estimate, data: Any) -> Sparse:
    """Return the design at the rows of `data`, or for None at the fit's own."""
    if kernels := [curve for curve in fit.design.fixed.curves if fit.kernel_curve(curve)]:
        raise InputError(
            f"{kernels[0].label} is a kernel, which has no basis and so no design matrix. Use "
            "smoother_matrix(), or s()."
        )
    if data is None:
        fit.model.backend.require_rows("A design matrix with no data", "Give it the rows")
        return fit.design.matrix.copy()
    frame = as_frame(data)
    table, shape = fit.predictor.table(frame), (len(frame), fit.design.size)
    used = np.arange(len(frame))[table.used]
    missing = np.setdiff1d(np.arange(len(frame)), used)
    design = sparse.csr_array((np.full(len(missing), np.nan), (missing, 0 * missing)), shape)
    if len(used):
        design += (
            sparse.eye_array(len(frame), format="csc")[:, used] @ fit.predictor.rows(table).design
        )
    return design


def fitted_means(fit: Estimate, conditional: bool) -> Floats:
    """Return the mean at each of the fit's rows. For a user's criterion that is η."""
    model, eta = fit.model, fit.eta(conditional)
    if model.fixed.within and not model.family.columns_for_mean(model.clusters):
        eta = Prediction(fit, model.table, conditional).mean()  # at the level that users see
    return model.family.mean(eta, model.clusters, model.outcome)
