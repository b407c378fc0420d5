"""The information criterion for a GEE of Pan (2001, Biometrics)."""

import numpy as np
from scipy import sparse

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.uncertainty import Uncertainty


def qic(fit: Estimate) -> float:
    """Return -2Q + 2 tr(ΩV), where the trace counts the coefficients if independence holds."""
    model = fit.model
    has_means = fit.is_least_squares and not fit.design.fixed.within
    if model.random or fit.engine.is_conditional or not (model.specification.cluster and has_means):
        raise InputError("qic is for a GEE, which has cluster= and no random term. Use aic or cv.")
    quasi_likelihood, squares, weights = fit.engine.under_independence(fit.eta(conditional=False))
    information = fit.design.matrix.T @ sparse.diags_array(weights) @ fit.design.matrix
    sandwich = Uncertainty(fit.map, "robust").of_coefficients(sparse.eye_array(fit.design.size))
    return float(2 * np.sum(information * sandwich) / np.mean(squares) - 2 * quasi_likelihood)
