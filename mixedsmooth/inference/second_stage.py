"""A local polynomial through a curve's partial residuals: equation (8) of Chen and Jin (2006)."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.estimation.kernel_bandwidth import choose_bandwidth
from mixedsmooth.estimation.kernel_problem import KernelProblem
from mixedsmooth.estimation.profile import Parametric
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.curves import Curve
from mixedsmooth.formula.windowed_terms import Local, PiecewiseTerm
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.smoothers import conventional
from mixedsmooth.smoothers.kernels import KERNELS
from mixedsmooth.smoothers.local_polynomial import Window


class SecondStage:
    def __init__(self, fit: Estimate, curve: Curve) -> None:
        self._fit, self._curve = fit, curve
        self.degree = curve.term.degree if isinstance(curve.term, PiecewiseTerm) else 1
        functions = fit.design.curve_functions(curve, curve.t, 0)
        self._functions = sparse.diags_array(curve.multiplier) @ functions
        self._to_curve = fit.design.to_curve(curve, centered=False)
        self._partial = fit.map.residuals + self._functions @ (self._to_curve @ fit.coefficients)

    @cached_property
    def bandwidth(self) -> float:
        """By CV of the ordinary local polynomial, whose error is the same to first order."""
        curve, covariance = self._curve, self._fit.map.covariance
        term, multiplier = Local(curve.term.variable, degree=self.degree), curve.multiplier
        level = multiplier * (multiplier @ self._partial) / (multiplier @ multiplier)
        problem = KernelProblem(curve, term, Parametric.none(self._partial - level), covariance)
        select = "cv" if len(np.unique(covariance.clusters.codes[multiplier != 0])) > 1 else "gcv"
        try:
            return choose_bandwidth(problem, select, self._fit.edf_terms[curve.label]).best
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"Cannot choose a bandwidth: {error}. Give refine a number."
            ) from error

    def at(
        self, t: Floats, h: float, derivative: int, centered: bool, spread: Uncertainty
    ) -> tuple[Floats, Floats]:
        """The curve's values and their variances."""
        fit, curve = self._fit, self._curve
        window = Window(KERNELS["epanechnikov"], h, self.degree, curve.distinct)
        level = fit.design.level(curve) * (centered and not derivative)
        values, variances = np.empty(len(t)), np.empty(len(t))
        for part in chunks(len(t), len(curve.t)):
            weights = conventional.local_weights(
                window,
                t[part],
                derivative,
                curve.t,
                curve.multiplier,
                fit.map.covariance,
                conventional.within,
            )
            values[part] = self._partial @ weights - level @ fit.coefficients
            rows = (self._functions.T @ weights).T @ self._to_curve - level
            variances[part] = spread.variances(rows, weights)
        return values, variances
