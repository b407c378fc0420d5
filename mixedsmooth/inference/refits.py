"""Real refits without one cluster, where the deletion formula is only approximate.

That formula holds a kernel's windows and a link's weights as they were with the cluster, and can
be a third out however many clusters there are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.engines.backend import Backend
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.request import read_request
from mixedsmooth.estimators.estimator import FitMean
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.prediction import Prediction
from mixedsmooth.model.model import Model
from mixedsmooth.quiet import ignoring
from mixedsmooth.solver.coupling import coupled


class Change(NamedTuple):
    """How the ordinary coefficients change without a cluster, and d'Ṽ⁻¹d for η's change d."""

    coefficients: Floats
    squares: float


class Refitter:
    """A callable that refits by `fit_mean` without one cluster, with nλ and h held.

    The covariance is held too, unless the engine finds it together with the coefficients. Making
    one raises `InputError` if that covariance is too large to write out.
    """

    def __init__(self, fit: Estimate, fit_mean: FitMean) -> None:
        self._fit, self._fit_mean, model = fit, fit_mean, fit.model
        count, penalised = len(model.clusters), [part.label for part in fit.design.penalised]
        smoothing = {
            label: value * (count / (count - 1) if label in penalised else 1)
            for label, value in fit.smoothing.items()
        }
        select = "ml" if fit.request.select == "ml" else None
        self._specification = replace(model.specification, select=select, smoothing=smoothing)
        self._covariance = fit.engine.covariance_to_hold(fit.working)
        if self._covariance is not None:  # which then takes the place of this
            self._specification = replace(self._specification, covariance=Independence())
        self._frame, self._eta = (
            model.table.resampled(np.arange(len(model.table))),
            fit.predictors(False),
        )

    def __call__(self, cluster: int) -> Change | None:
        """Return the change, which is NaN if the refit diverges. None means there is no refit."""
        fit, model = self._fit, self._fit.model
        rows = np.flatnonzero(model.clusters.codes != cluster)
        names, before = fit.named()
        try:
            with ignoring(Warning):
                rest = Model(self._specification, model.table.resampled(rows), Backend())
                if self._covariance is not None:
                    rest = rest.with_known(self._covariance[rows][:, rows])
                refit = self._fit_mean(*read_request(rest))
                if refit.has_diverged:
                    return Change(np.full(len(names), np.nan), np.nan)
                if refit.named()[0] != names:
                    return None
                places = range(len(self._eta))
                table = refit.predictor.table(self._frame, places=places)
                eta = Prediction(refit, table, False, places).predictors()
        except (InputError, np.linalg.LinAlgError):
            return None
        if fit.design.fixed.thresholds:  # each η is measured from its own fit's middle threshold
            anchor = np.argmin(np.abs(fit.thresholds(fit.engine.parameters)))
            eta -= refit.thresholds(refit.engine.parameters)[anchor]
        moved = coupled(fit.working.factors, np.ravel(eta - self._eta))
        return Change(refit.named()[1] - before, float(moved @ fit.map.covariance.solve(moved)))
