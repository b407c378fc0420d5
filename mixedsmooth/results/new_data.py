"""Predictions labelled like the frame that asked for them."""

import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.held import NO_OBSERVATION
from mixedsmooth.data.frames import as_frame, labels_for
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.families.links import Identity, Link, rule_for_means
from mixedsmooth.inference.prediction import Prediction
from mixedsmooth.inference.reference import Reference, critical_values
from mixedsmooth.inference.scales import Scale, limits

_IGNORES_RESIDUALS = (
    "These predictions use each cluster's random effects, but not its residuals, with which the "
    "new errors are correlated. To forecast a subject, fit (s(t) | id) or a random slope instead."
)


class NewData:
    """New rows to predict. Only the needed columns are read, and a row that lacks one gets NaN."""

    def __init__(
        self, fit: Estimate, data: Any, conditional: bool, scale: Scale, observation: bool = False
    ) -> None:
        self._fit, self._scale, self._observation, model = fit, scale, observation, fit.model
        if data is None:
            model.backend.require_rows("A prediction with no data", "Give it the rows to predict")
        frame = model.table.as_given() if data is None else as_frame(data)
        if conditional:
            remedy = "Use fittedvalues_conditional"
            model.backend.require_rows("A prediction with random_effects=True", remedy)
        self._family: Any = model.family
        is_link, conditional = scale.name == "link", conditional and not scale.of
        if observation and model.family.parts and (scale.of or not model.family.is_quadratic):
            raise InputError(NO_OBSERVATION)
        self._sets = () if is_link else model.family.columns_for_mean(model.clusters)
        if not all(labels_for(frame, name) for name in self._sets):
            raise InputError(
                f"Matched sets give only the chance of being a case within a set, so add "
                f"{self._sets[0]!r}. For log odds ratios, use scale='link'."
            )
        needs_slopes = conditional or observation or scale.name == "marginal"
        names = [*model.slope_inputs] if needs_slopes else []
        names += model.level_columns if conditional else []
        names += self._sets
        for name in model.error_columns if observation else []:
            if not labels_for(frame, name):
                raise InputError(f"A new observation's variance depends on {name!r}. Add it.")
        names += model.error_inputs if observation else []
        read = range(len(model.predictors)) if observation else scale.places
        self._index, self._table = frame.index, fit.predictor.table(frame, names, read)
        self._outcome = model.new_outcome(frame) if self._sets else None
        self._prediction = None
        if len(self._table):
            self._prediction = Prediction(fit, self._table, conditional, scale.places, is_link)
        if self._prediction and self._prediction.not_estimable:
            message = (
                f"{self._prediction.not_estimable:,} of these predictions depend on columns that "
                "the fit dropped as aliased, so the data do not determine them."
            )
            warnings.warn(message, MixedSmoothWarning, stacklevel=3)
        if conditional and observation and model.covariance.correlates_rows():
            warnings.warn(_IGNORES_RESIDUALS, MixedSmoothWarning, stacklevel=3)
        if self._prediction and not (is_link or scale.of) and model.family.link.is_bounded:
            warn_if_outside(model.family.link, self._prediction.mean())

    def _filled(self, count: int, compute: Callable[[Prediction], Any]) -> Floats:
        """Return `count` columns with an entry for every row that was asked for."""
        columns = np.full((count, len(self._index)), np.nan)
        if self._prediction:
            columns[:, self._table.used] = compute(self._prediction)
        return columns.T

    def mean(self) -> pd.Series:
        """Return each row's prediction, on the scale that was asked for."""
        return pd.Series(self._filled(1, self._on_scale)[:, 0], self._index, name="estimate")

    def _on_scale(self, prediction: Prediction) -> Floats:
        if self._sets:
            y = None if self._outcome is None else self._outcome[self._table.used]
            return self._family.mean(prediction.mean(), Groups.of(self._table, self._sets), y)
        return self._scale.values(prediction.predictors(), prediction.unknown_effects)

    def probabilities(self) -> pd.DataFrame:
        """Return each row's chance of each category."""
        fit, family = self._fit, self._family

        def compute(prediction: Prediction) -> Floats:
            eta, values = prediction.mean(), fit.engine.values_given(np.empty(0))
            if self._scale.name != "marginal":
                return family.probabilities(eta, values)
            deviations = np.sqrt(prediction.unknown_effects(fit.parameters))
            rule = rule_for_means(deviations)
            shares = (mass * family.probabilities(eta + x * deviations, values) for x, mass in rule)
            return reduce(np.add, shares)

        categories = pd.Index(family.categories, name=fit.model.response_name)
        return pd.DataFrame(self._filled(len(categories), compute), self._index, categories)

    def intervals(self, reference: Reference, level: float) -> pd.DataFrame:
        """Return each row's prediction, its standard error, and an interval that stays in range."""
        columns = self._filled(4, lambda prediction: self._intervals(prediction, reference, level))
        return pd.DataFrame(columns, self._index, ["estimate", "se", "lower", "upper"])

    def _intervals(
        self, prediction: Prediction, reference: Reference, level: float
    ) -> list[Floats]:
        fit, scale, eta = self._fit, self._scale, prediction.predictors()
        scaled = scale.linearised(eta, prediction.unknown_effects)
        values, in_eta, in_parameters = scaled
        variance, df = prediction.variance(
            reference, self._observation, scaled if scale.is_overall else None
        )
        critical = critical_values(level, df)
        if not (scale.is_overall or in_parameters.any()):
            link = Identity() if scale.name == "link" else scale.link
            ends = [link.inverse(eta[0] + side * critical * np.sqrt(variance)) for side in (-1, 1)]
            return [values, np.abs(in_eta[0]) * np.sqrt(variance), *np.sort(ends, axis=0)]
        variance = variance if scale.is_overall else in_eta[0] ** 2 * variance
        if prediction.is_conditional and scale.name == "marginal":
            # A new level's effects are averaged over, and so add no error.
            variance = variance - in_eta[0] ** 2 * prediction.unknown_effects(fit.parameters)
        variance = variance + prediction.variance_by_parameters(reference, scaled)
        errors = np.sqrt(np.maximum(variance, 0.0))
        return [values, errors, *limits(scale.link, values, errors, critical)]


def warn_if_outside(link: Link, eta: Floats) -> None:
    """Warn of predictions that a link with bounds has taken out of the mean's range."""
    if count := int(np.sum(~link.admits(eta))):
        message = (
            f"Under the {link.name} link, {count:,} of these predictions are outside the range "
            "that the mean can take. The model does not hold there."
        )
        warnings.warn(message, MixedSmoothWarning, stacklevel=4)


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
    if not fit.model.family.has_plain_mean:
        return Scale(fit, "response").values(fit.predictors(conditional), np.zeros_like)
    model, eta = fit.model, fit.eta(conditional)
    if model.fixed.within and not model.family.columns_for_mean(model.clusters):
        eta = Prediction(fit, model.table, conditional).mean()  # at the level that users see
    return model.family.mean(eta, model.clusters, model.outcome)
